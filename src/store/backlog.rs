//! The calls of the async listener that have yet to finish.
//!
//! Calls start in order of arrival, up to `listener_concurrency` at a time. One whose key already
//! has a call running is set aside, and starts when that ends.
//!
//! The running calls belong to the backlog and not to a task, so they survive the task that happened
//! to be polling them. Normally that is the background task, but `clean_up` can stand in for it. A
//! poller takes the running calls out of the lock, polls them, and puts them back. Whatever may let
//! a call make progress wakes every poller, so one that leaves strands no work.

use std::collections::VecDeque;
use std::collections::hash_map;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::task::{Context, Poll, Wake, Waker};

use foldhash::HashMap;
use futures::future::{BoxFuture, FutureExt};
use futures::stream::{FuturesUnordered, StreamExt};
use tokio::sync::Notify;
use tokio::task::coop::consume_budget;
use tokio::task::yield_now;

use super::barrier::BarrierGuard;
use crate::context::CacheContext;
use crate::error::{Error, catch};
use crate::jobs::{Edge, Job};
use crate::util::log::log_warning;
use crate::util::sync::Mutex;

/// A backlog is worth a warning at this length, and again each time it doubles.
const LONG_BACKLOG: u64 = 1 << 14;

/// The most calls that are taken from the queue in one turn of its lock.
const SLICE: usize = 32;

/// The room for calls that an empty queue keeps.
const SPARE_CAPACITY: usize = 32;

pub(crate) struct Backlog {
    queue: Mutex<Calls>,
    /// The calls that are waiting, set aside or running.
    length: AtomicU64,
    concurrency: usize,
    pollers: Arc<Pollers>,
    /// All calls count as one job, which is what `clean_up` waits for.
    job: Job,
    context: Arc<CacheContext>,
}

#[derive(Default)]
struct Calls {
    waiting: VecDeque<ListenerCall>,
    /// `None` while somebody is polling them.
    running: Option<Running>,
    /// Another poller found `running` taken, and must be woken when it is back.
    is_contended: bool,
    /// A poller has left since the running calls were last all polled.
    may_have_lost_wakers: bool,
}

#[derive(Default)]
struct Running {
    calls: FuturesUnordered<ListenerCall>,
    /// By the hash of each running call's key: the later calls that were set aside for it.
    set_aside: HashMap<u64, VecDeque<ListenerCall>>,
}

/// One call of the listener, which begins at its first poll.
struct ListenerCall {
    future: BoxFuture<'static, ()>,
    job: Job,
    key_hash: Option<u64>,
    guard: Option<BarrierGuard>,
}

struct Finished {
    key_hash: Option<u64>,
    guard: Option<BarrierGuard>,
    panic: Option<Error>,
}

enum Headway {
    Progress,
    Blocked,
    Empty,
}

/// The waker of the running calls.
struct Pollers(Notify);

impl Wake for Pollers {
    fn wake(self: Arc<Self>) {
        self.0.notify_waiters();
    }
}

/// A call that yields leaves its waker with the runtime that polled it, which may end without using
/// it. So when a poller leaves, those that remain poll every running call once.
struct Poller<'a>(&'a Backlog);

impl Drop for Poller<'_> {
    fn drop(&mut self) {
        self.0.queue.lock().may_have_lost_wakers = true;
        self.0.pollers.0.notify_waiters();
    }
}

impl Backlog {
    pub(super) fn new(context: Arc<CacheContext>, concurrency: usize) -> Arc<Self> {
        Arc::new(Self {
            queue: Mutex::new(Calls {
                running: Some(Running::default()),
                ..Calls::default()
            }),
            length: AtomicU64::new(0),
            concurrency,
            pollers: Arc::new(Pollers(Notify::new())),
            job: Job::new(),
            context,
        })
    }

    pub(crate) fn len(&self) -> u64 {
        self.length.load(SeqCst)
    }

    /// Queues a call. Calls with the same `key_hash` never overlap.
    pub(super) fn push(
        &self,
        future: BoxFuture<'static, ()>,
        key_hash: Option<u64>,
        guard: Option<BarrierGuard>,
    ) {
        let length = self.length.fetch_add(1, SeqCst) + 1;
        let mut queue = self.queue.lock();
        let is_first = queue.waiting.is_empty();
        queue.waiting.push_back(ListenerCall {
            future,
            job: self.job.clone(),
            key_hash,
            guard,
        });
        drop(queue);

        // Behind other waiting calls, the pollers are either awake or have no room for this one.
        if is_first {
            self.pollers.0.notify_waiters();
            self.context.alarm.task.wake();
        }
        if length >= LONG_BACKLOG && length.is_power_of_two() {
            let (cache, backlog) = (self.context.settings.label(), length);
            log_warning!(
                cache,
                backlog,
                "the async removal listener is falling behind"
            );
        }
    }

    pub(super) fn start_delivery(self: &Arc<Self>) {
        if self.len() == 0 {
            return;
        }
        if self.context.shutdown.is_closed() {
            // There may be no background task, or it may have finished already.
            let backlog = self.clone();
            (self.context.spawner).spawn(async move { backlog.deliver(true).await });
        } else {
            self.context.alarm.task.ensure_running();
        }
    }

    /// Records that the caller is about to wait for the listener. Fails if the listener is the
    /// caller, or is waiting for it.
    pub(crate) fn wait_for(&self) -> Result<Option<Edge>, Error> {
        self.job.wait_for()
    }

    /// Calls the listener. Unless it is to `stop_when_empty`, it never returns.
    pub(crate) async fn deliver(&self, stop_when_empty: bool) {
        let _poller = Poller(self);
        loop {
            let mut woken = pin!(self.pollers.0.notified());
            match self.step() {
                // A listener that never waits must not keep the runtime from its other tasks.
                Headway::Progress => consume_budget().await,
                Headway::Empty if stop_when_empty => return,
                // Nor must one that wakes itself.
                _ if woken.as_mut().now_or_never().is_some() => yield_now().await,
                _ => woken.await,
            }
        }
    }

    /// Starts the calls that there is room for, and polls until one has finished or none is ready.
    fn step(&self) -> Headway {
        let mut queue = self.queue.lock();
        let Some(mut running) = queue.running.take() else {
            queue.is_contended = true;
            return Headway::Blocked;
        };
        if std::mem::take(&mut queue.may_have_lost_wakers) {
            // A call that is added anew is polled without having been woken.
            running.calls = std::mem::take(&mut running.calls).into_iter().collect();
        }
        let mut taken = 0;
        while taken < SLICE
            && running.calls.len() < self.concurrency
            && let Some(call) = queue.waiting.pop_front()
        {
            running.start(call);
            taken += 1;
        }
        if running.calls.is_empty() {
            queue.waiting.shrink_to(SPARE_CAPACITY);
        }
        drop(queue);

        let waker = Waker::from(self.pollers.clone());
        let cx = &mut Context::from_waker(&waker);
        let step = match running.calls.poll_next_unpin(cx) {
            Poll::Ready(Some(finished)) => {
                running.start_next_for(finished.key_hash);
                self.finish(finished);
                Headway::Progress
            }
            Poll::Ready(None) => Headway::Empty,
            Poll::Pending if taken == SLICE => Headway::Progress,
            Poll::Pending => Headway::Blocked,
        };

        let mut queue = self.queue.lock();
        queue.running = Some(running);
        let is_contended = std::mem::take(&mut queue.is_contended);
        drop(queue);
        if is_contended {
            self.pollers.0.notify_waiters();
        }
        step
    }

    fn finish(&self, finished: Finished) {
        if let Some(error) = finished.panic {
            self.context.warn(&error, "the removal listener panicked");
        }
        // In this order, so that the backlog reads zero once `clean_up` has returned.
        self.length.fetch_sub(1, SeqCst);
        drop(finished.guard);
    }
}

impl Running {
    /// Starts `call`, or sets it aside if its key has a call running.
    fn start(&mut self, call: ListenerCall) {
        match call.key_hash.map(|hash| self.set_aside.entry(hash)) {
            Some(hash_map::Entry::Occupied(later)) => return later.into_mut().push_back(call),
            Some(hash_map::Entry::Vacant(key)) => drop(key.insert(VecDeque::new())),
            None => {}
        }
        self.calls.push(call);
    }

    /// Gives a finished call's place to the next call for its key. That one is older than any in
    /// the queue, so a key that is removed often cannot starve the others.
    fn start_next_for(&mut self, key_hash: Option<u64>) {
        if let Some(hash_map::Entry::Occupied(mut later)) =
            key_hash.map(|hash| self.set_aside.entry(hash))
        {
            match later.get_mut().pop_front() {
                Some(call) => self.calls.push(call),
                None => drop(later.remove()),
            }
        }
    }
}

impl Drop for ListenerCall {
    /// A call that never ran still holds its key and value. If those of two calls panicked as a backlog
    /// was dropped, the process would abort.
    fn drop(&mut self) {
        let future = std::mem::replace(&mut self.future, Box::pin(std::future::pending()));
        if let Err(error) = catch(|| drop(future)) {
            log_warning!(%error, "a removed key or value panicked");
        }
    }
}

impl Future for ListenerCall {
    type Output = Finished;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Finished> {
        let Self { job, future, .. } = &mut *self;
        let panic = match job.run(|| future.as_mut().poll(cx)) {
            Ok(Poll::Pending) => return Poll::Pending,
            result => result.err(),
        };
        Poll::Ready(Finished {
            key_hash: self.key_hash,
            guard: self.guard.take(),
            panic,
        })
    }
}
