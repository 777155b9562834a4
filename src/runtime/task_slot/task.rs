//! One runtime's task, which does the work while it is active, and otherwise stands by.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::task::Poll;

use futures::future::{BoxFuture, select};
use futures::task::AtomicWaker;

use super::{TaskSlot, Term, Work};
use crate::util::runtime::{Runtime, is_in_task};
use crate::util::striped::thread_number;

/// What the slot knows of one runtime's task.
pub(super) struct TaskHandle {
    pub runtime: Runtime,
    pub waker: AtomicWaker,
    /// A wake-up is on its way, so another would add nothing.
    pub is_woken: AtomicBool,
    polls: AtomicU64,
    /// The number of the thread that last polled the task, or that made it the active one.
    pub thread: AtomicUsize,
}

impl TaskHandle {
    pub(super) fn new(runtime: Runtime) -> Arc<Self> {
        Arc::new(Self {
            runtime,
            waker: AtomicWaker::new(),
            is_woken: AtomicBool::new(false),
            polls: AtomicU64::new(0),
            thread: AtomicUsize::new(thread_number()),
        })
    }

    pub(super) fn wake(&self) {
        if !self.is_woken.swap(true, SeqCst) {
            self.waker.wake();
        }
    }

    /// Tokio keeps the task that a worker woke last in a slot that other workers cannot steal from.
    /// If the caller then loops on the cache without yielding, the task would never run. Spawning an
    /// empty task moves it out of that slot, and wakes an idle worker for it.
    pub(super) fn release_from_this_worker(&self) {
        let is_own = |current: Runtime| current.is(&self.runtime);
        if is_in_task()
            && !self.runtime.is_current_thread()
            && Runtime::current().is_some_and(is_own)
        {
            let nothing: BoxFuture<'static, ()> = Box::pin(async {});
            self.runtime.spawn(nothing);
        }
    }
}

/// One runtime's task. It leaves the slot when it is dropped, whether or not it ever ran.
pub(super) struct Task {
    pub slot: Arc<TaskSlot>,
    pub handle: Arc<TaskHandle>,
    pub work: Arc<dyn Work>,
}

impl Task {
    pub(super) fn run(self) -> BoxFuture<'static, ()> {
        Box::pin(async move {
            while let Some((term, is_active)) = self.next_role() {
                if !is_active {
                    self.poll_during(&term, false, Box::pin(self.stand_by(&term)))
                        .await;
                } else if self
                    .poll_during(&term, true, self.work.clone().run(term.clone()))
                    .await
                {
                    return self.slot.close();
                }
            }
        })
    }

    /// The current term, and whether this task is the active one. `None` if it should end.
    fn next_role(&self) -> Option<(Term, bool)> {
        let mut tasks = self.slot.tasks.lock();
        if tasks.active.is_none() && !tasks.is_closed {
            self.slot
                .start_term(&mut tasks, Some(&self.handle), &*self.work);
        }
        let is_active = tasks.is_active(&self.handle);
        (is_active || !tasks.is_closed).then(|| (self.slot.current_term(), is_active))
    }

    /// Polls `role` until it returns, which gives true, or until this task's role may have changed.
    fn poll_during<'a>(
        &'a self,
        term: &'a Term,
        is_active: bool,
        mut role: BoxFuture<'a, ()>,
    ) -> impl Future<Output = bool> {
        poll_fn(move |cx| {
            let handle = &self.handle;
            handle.waker.register(cx.waker());
            handle.polls.fetch_add(1, Relaxed);
            handle.thread.store(thread_number(), Relaxed);
            if is_active {
                handle.is_woken.store(false, SeqCst);
            } else if self.slot.tasks.lock().is_closed {
                return Poll::Ready(false);
            }
            if term.is_current() && role.as_mut().poll(cx).is_ready() {
                return Poll::Ready(true);
            }
            // Checked again, because this runtime may go idle before the next poll.
            if term.is_current() {
                Poll::Pending
            } else {
                Poll::Ready(false)
            }
        })
    }

    /// Watches the active task, and returns after taking over from it.
    async fn stand_by(&self, term: &Term) {
        let (slot, own) = (&*self.slot, &self.handle);
        let Some(active) = slot.tasks.lock().watched().cloned() else {
            return std::future::pending().await;
        };
        loop {
            // The flag stays set during the check, so a busy cache wakes a standby only now and then.
            own.is_woken.store(true, SeqCst);
            let polls = active.polls.load(Relaxed);
            active.waker.wake();
            slot.spawner.sleep(self.work.patience()).await;
            if active.polls.load(Relaxed) == polls || !own.runtime.is_current_thread() {
                break;
            }

            own.is_woken.store(false, SeqCst);
            let woken = poll_fn(|_| match own.is_woken.load(SeqCst) {
                true => Poll::Ready(()),
                false => Poll::Pending,
            });
            match self.work.next_check() {
                Some(wait) => _ = select(woken, pin!(slot.spawner.sleep(wait))).await,
                None => woken.await,
            }
        }
        let mut tasks = slot.tasks.lock();
        if slot.term.load(SeqCst) == term.number && !tasks.is_closed {
            slot.start_term(&mut tasks, Some(own), &*self.work);
        }
    }
}

impl Drop for Task {
    fn drop(&mut self) {
        let mut tasks = self.slot.tasks.lock();
        tasks.all.retain(|task| !Arc::ptr_eq(task, &self.handle));
        self.slot.forget_callers();
        if tasks.is_active(&self.handle) {
            self.slot.start_term(&mut tasks, None, &*self.work);
        }
    }
}
