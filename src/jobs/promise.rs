//! A result that one job owes to any number of waiters.

use std::pin::Pin;
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll, Waker};

use slab::Slab;

use super::demand::Waiters;
use super::graph::{Edge, Job};
use super::waits::add_wait;
use crate::error::{Error, ErrorKind};
use crate::util::sync::Mutex;

/// The giving end. If it is dropped, its waiters get `Shutdown`.
pub(crate) struct Promise<T>(Option<Arc<Shared<T>>>);

/// The one allocation of a promise. All that does not depend on `T` is in the waitlist.
struct Shared<T> {
    result: OnceLock<T>,
    waitlist: Waitlist,
}

impl<T> Promise<T> {
    pub(crate) fn new(owner: Job) -> Self {
        Self(Some(Arc::new(Shared {
            result: OnceLock::new(),
            waitlist: Waitlist::new(owner),
        })))
    }

    pub(crate) fn subscribe(&self) -> Subscription<T> {
        Subscription {
            shared: self.0.clone(),
            interest: Interest::Caller,
        }
    }

    /// Hands the promise to another job, with all its waiters, in constant time.
    ///
    /// `owner` must not have started or queued. It then waits for nothing, so this closes no cycle.
    pub(crate) fn reassign(&self, owner: Job) {
        if let Some(shared) = &self.0 {
            shared.waitlist.reassign(owner);
        }
    }

    /// Wakes the waiters, or gives `result` back if none is left. Only they hold it afterwards.
    pub(crate) fn keep(mut self, result: T) -> Result<(), T> {
        match &self.0 {
            Some(shared) if Arc::strong_count(shared) > 1 => shared.result.set(result)?,
            _ => return Err(result),
        }
        self.close();
        Ok(())
    }

    fn close(&mut self) {
        // The reference is given up before anyone wakes, so that the last waiter can take the result
        // in place of cloning it.
        if let Some(wakers) = self.0.take().map(|shared| shared.waitlist.close()) {
            wakers.wake_all();
        }
    }
}

impl<T> Drop for Promise<T> {
    fn drop(&mut self) {
        self.close();
    }
}

/// How much a waiter counts towards its job's place in the queue of loads.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Interest {
    None,
    Caller,
    Miss,
}

/// The right to wait for a promise. It is made under a lock, and turned into a [`Wait`] outside.
pub(crate) struct Subscription<T> {
    shared: Option<Arc<Shared<T>>>,
    interest: Interest,
}

impl<T> Subscription<T> {
    /// Says that the waiter is a miss. If the job is a queued refresh, it then goes as a miss does.
    pub(crate) fn join_as_miss(&mut self) {
        self.interest = Interest::Miss;
    }

    /// Says that this wait is no reason to run the job any sooner.
    pub(crate) fn without_priority(mut self) -> Self {
        self.interest = Interest::None;
        self
    }

    /// Fails if the caller is a job that the promise's owner is waiting for.
    pub(crate) fn wait(self) -> Result<Wait<T>, Error> {
        let waiter = match &self.shared {
            Some(shared) => shared.waitlist.join(self.interest)?,
            None => Waiter::default(),
        };
        Ok(Wait {
            shared: self.shared,
            waiter,
        })
    }
}

/// Resolves to the promised result, or to `Shutdown` if the promise was dropped.
pub(crate) struct Wait<T> {
    /// `None` once it has resolved.
    shared: Option<Arc<Shared<T>>>,
    waiter: Waiter,
}

impl<T: Clone> Future for Wait<T> {
    type Output = Result<T, Error>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let Self { shared, waiter } = self.get_mut();
        if let Some(shared) = shared
            && shared.result.get().is_none()
        {
            std::task::ready!(shared.waitlist.poll_closed(waiter, cx));
        }
        waiter.edge = None;
        let result = shared.take().and_then(|all| match Arc::try_unwrap(all) {
            Ok(last) => last.result.into_inner(),
            Err(all) => all.result.get().cloned(),
        });
        Poll::Ready(result.ok_or_else(|| Error::new(ErrorKind::Shutdown)))
    }
}

impl<T> Drop for Wait<T> {
    #[inline]
    fn drop(&mut self) {
        if let Some(shared) = &self.shared {
            shared.waitlist.leave(&self.waiter);
        }
    }
}

/// One waiter's traces in a waitlist and in the graph.
#[derive(Default)]
struct Waiter {
    is_counted: bool,
    slot: Option<Slot>,
    edge: Option<Edge>,
}

/// `None` once the promise has been kept or dropped.
struct Waitlist(Mutex<Option<Open>>);

struct Open {
    owner: Job,
    waiters: Waiters,
    wakers: Wakers,
    /// The promise's edge to its owner, made when a job first waits. Jobs wait for the promise and not
    /// for its owner, so a batch that has answered a key is no longer waited for on that key's account.
    edge: Option<Edge>,
}

impl Waitlist {
    #[inline]
    fn new(owner: Job) -> Self {
        Self(Mutex::new(Some(Open {
            owner,
            waiters: Waiters::default(),
            wakers: Wakers::default(),
            edge: None,
        })))
    }

    fn join(&self, interest: Interest) -> Result<Waiter, Error> {
        let mut waiter = Waiter::default();
        if let Some(job) = Job::current()
            && let Some(node) = self.node()
        {
            waiter.edge = Some(add_wait(&job, &node)?);
        }
        if interest != Interest::None
            && let Some(open) = &mut *self.0.lock()
        {
            let has_miss = interest == Interest::Miss;
            waiter.is_counted = true;
            open.waiters.count += 1;
            open.waiters.has_miss |= has_miss;
            open.owner.add_waiters(Waiters { count: 1, has_miss });
        }
        Ok(waiter)
    }

    /// What stands for the promise in the graph, if it is still open.
    fn node(&self) -> Option<Job> {
        let mut open = self.0.lock();
        let Open { owner, edge, .. } = open.as_mut()?;
        let edge = edge.get_or_insert_with(|| Edge::unchecked(&Job::new(), owner));
        Some(edge.hop().from.clone())
    }

    fn poll_closed(&self, waiter: &mut Waiter, cx: &Context<'_>) -> Poll<()> {
        let _former = match &mut *self.0.lock() {
            Some(open) => open.wakers.register(&mut waiter.slot, cx.waker()),
            None => return Poll::Ready(()),
        };
        Poll::Pending
    }

    fn leave(&self, waiter: &Waiter) {
        let _waker = self.0.lock().as_mut().and_then(|open| {
            open.waiters.count -= usize::from(waiter.is_counted);
            open.owner.remove_waiters(waiter.is_counted.into());
            open.wakers.remove(waiter.slot?)
        });
    }

    fn reassign(&self, owner: Job) {
        if let Some(open) = &mut *self.0.lock()
            && open.owner != owner
        {
            open.owner.remove_waiters(open.waiters.count);
            owner.add_waiters(open.waiters);
            if let Some(edge) = &mut open.edge {
                *edge = Edge::unchecked(&edge.hop().from, &owner);
            }
            open.owner = owner;
        }
    }

    fn close(&self) -> Wakers {
        let Some(open) = self.0.lock().take() else {
            return Wakers::default();
        };
        // The waiters stay counted, which tells the limiter that the job's work was not in vain.
        if let Some(edge) = open.edge {
            edge.hop().from.release_waiters();
        }
        open.wakers
    }
}

/// The wakers of a promise. Most have one waiter, whose waker needs no allocation.
///
/// Dropping a waker can drop a task, so those that are replaced or removed are returned, to be dropped
/// outside the lock.
#[derive(Default)]
struct Wakers {
    first: Option<Waker>,
    others: Option<Box<Slab<Waker>>>,
}

#[derive(Clone, Copy)]
enum Slot {
    First,
    Other(u32),
}

impl Wakers {
    fn register(&mut self, slot: &mut Option<Slot>, waker: &Waker) -> Option<Waker> {
        let known = match *slot {
            Some(Slot::First) => self.first.as_mut()?,
            Some(Slot::Other(index)) => self.others.as_mut()?.get_mut(index as usize)?,
            None if self.first.is_none() => {
                *slot = Some(Slot::First);
                return self.first.replace(waker.clone());
            }
            None => {
                let index = self.others.get_or_insert_default().insert(waker.clone());
                *slot = Some(Slot::Other(index as u32));
                return None;
            }
        };
        (!known.will_wake(waker)).then(|| std::mem::replace(known, waker.clone()))
    }

    fn remove(&mut self, slot: Slot) -> Option<Waker> {
        match slot {
            Slot::First => self.first.take(),
            Slot::Other(index) => self.others.as_mut()?.try_remove(index as usize),
        }
    }

    fn wake_all(self) {
        if let Some(first) = self.first {
            first.wake();
        }
        if let Some(mut others) = self.others {
            others.drain().for_each(Waker::wake);
        }
    }
}
