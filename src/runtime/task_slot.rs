//! Keeping a long-lived task running, on a runtime that is alive.
//!
//! A cache can outlive a runtime, and several runtimes can use it at once. Any of them may shut
//! down, and a current-thread one is idle whenever nobody blocks on it. Tokio announces neither, so
//! each runtime that uses the cache gets a task. One of these is **active**, and does the [`Duties`].
//! The others are **standbys**. With one runtime, there is one task and no more to know.
//!
//! 1. A caller whose runtime has no task spawns one, in [`TaskSlot::ensure_running`]. It becomes
//!    active if no other is. A newcomer never displaces a task that is running, so a short-lived
//!    runtime cannot take the work away with it.
//! 2. A runtime that shuts down drops its task. If that was the active one, every standby is woken,
//!    and the first to run takes over: having run shows that its runtime is not idle. With no standby,
//!    the next caller starts again at step 1.
//! 3. While the active task is on a current-thread runtime, the standbys watch it. When work is due,
//!    a standby wakes it, waits a little, and takes over if it has not been polled meanwhile. A
//!    standby on a multi-thread runtime takes over after that wait in any case, since it cannot go idle.
//! 4. A caller need not wait if the active task last ran on the caller's own thread, under another
//!    current-thread runtime. That runtime must be idle, so the caller's task takes over at once.
//!
//! Each change of the active task starts a new [`Term`]. The invariants are:
//!
//! - **A runtime has at most one task, and at most one task is active.** Both change only under the
//!   slot's lock.
//! - **The work's future belongs to one term.** It is not polled again once that has ended. A poll
//!   that is under way does finish, so the work must tolerate that much overlap with its successor,
//!   and must keep in the cache, not in the future, whatever has to survive a move.
//! - **No wake-up is lost.** A waker changes some state and then calls [`TaskSlot::wake`]. The
//!   active task clears its `is_woken` flag before it polls the work, which then reads that state.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::sync::{Arc, OnceLock, Weak};
use std::task::Poll;
use std::time::Duration;

use futures::future::{BoxFuture, FutureExt, select};
use futures::task::AtomicWaker;
use smallvec::SmallVec;
use tokio::sync::Notify;

use super::spawner::Spawner;
use crate::util::runtime::{Runtime, release_woken_task};
use crate::util::striped::thread_number;
use crate::util::sync::{Mutex, interleave};

/// What the active task of a [`TaskSlot`] does.
pub(crate) trait Duties: Send + Sync {
    /// The work of one term. It is polled after each [`TaskSlot::wake`], and dropped when the term
    /// ends. If it returns, the slot closes.
    fn run(self: Arc<Self>, term: Term) -> BoxFuture<'static, ()>;

    /// How long from now a standby should check on the active task, if no wake-up comes first.
    fn next_check(&self) -> Option<Duration>;

    /// How long the active task may leave a standby's wake-up unanswered.
    fn patience(&self) -> Duration;

    /// Reports that the active task has started, moved or died. It is called under the slot's lock,
    /// so it must not run the user's code.
    fn moved(&self, from: Option<&Runtime>, to: Option<&Runtime>);
}

pub(crate) struct TaskSlot {
    tasks: Mutex<Tasks>,
    /// The number of the current term. It changes under the lock.
    term: AtomicU64,
    term_ended: Notify,
    /// The callers that need not take the lock, as their runtime has a task: one bit for each number
    /// modulo 64. Both sets are emptied when a task leaves. A clash of numbers costs only a standby.
    known_runtimes: AtomicU64,
    /// Cheaper to test, but a thread can change runtimes. So it is used only while the active task
    /// cannot go idle.
    known_threads: AtomicU64,
    work: OnceLock<Weak<dyn Duties>>,
    spawner: Arc<Spawner>,
}

#[derive(Default)]
struct Tasks {
    all: SmallVec<[Arc<TaskHandle>; 1]>,
    active: Option<Arc<TaskHandle>>,
    is_closed: bool,
}

impl Tasks {
    fn is_active(&self, task: &TaskHandle) -> bool {
        let active = self.active.as_deref();
        active.is_some_and(|active| std::ptr::eq(active, task))
    }

    /// The active task, if it is on a runtime that can go idle.
    fn watched(&self) -> Option<&Arc<TaskHandle>> {
        let active = self.active.as_ref();
        active.filter(|active| active.runtime.is_current_thread())
    }
}

impl TaskSlot {
    pub(crate) fn new(spawner: Arc<Spawner>) -> Arc<Self> {
        Arc::new(Self {
            tasks: Mutex::default(),
            term: AtomicU64::new(0),
            term_ended: Notify::new(),
            known_runtimes: AtomicU64::new(0),
            known_threads: AtomicU64::new(0),
            work: OnceLock::new(),
            spawner,
        })
    }

    /// Says what the task does. The layers that wake it do not know that.
    pub(crate) fn install(&self, work: Weak<dyn Duties>) {
        let _ = self.work.set(work);
    }

    /// Makes sure that the caller's runtime has a task. It is cheap enough for every write.
    #[inline]
    pub(crate) fn ensure_running(self: &Arc<Self>) {
        if !self.knows_thread() {
            self.ensure_running_by_runtime();
        }
    }

    /// Whether the calling thread is known to need no new task.
    #[inline]
    pub(super) fn knows_thread(&self) -> bool {
        self.known_threads.load(Relaxed) & thread_bit() != 0
    }

    fn ensure_running_by_runtime(self: &Arc<Self>) {
        if let Some(runtime) = self.spawner.preferred()
            && self.known_runtimes.load(Relaxed) & runtime_bit(&runtime) == 0
        {
            self.visit(Some(runtime), false);
        }
    }

    /// Has the work polled soon, starting a task if need be.
    pub(crate) fn wake(self: &Arc<Self>) {
        self.visit(self.spawner.preferred(), true);
    }

    /// Ends the standbys and starts no more tasks. The active task is woken, and should return.
    pub(crate) fn close(&self) {
        let mut tasks = self.tasks.lock();
        tasks.is_closed = true;
        self.known_threads.store(u64::MAX, Relaxed);
        tasks.all.iter().for_each(|task| task.waker.wake());
    }

    /// The current term, if the caller can count on its task to run.
    pub(crate) fn reliable_term(self: &Arc<Self>) -> Option<Term> {
        self.wake();
        let tasks = self.tasks.lock();
        let is_reliable = self.spawner.can_rely_on(&tasks.active.as_ref()?.runtime);
        is_reliable.then(|| self.current_term())
    }

    fn current_term(self: &Arc<Self>) -> Term {
        Term {
            slot: self.clone(),
            number: self.term.load(SeqCst),
        }
    }

    /// Gives the caller's runtime a task if it has none, and then wakes the tasks if asked to.
    fn visit(self: &Arc<Self>, caller: Option<Runtime>, should_wake: bool) {
        let Some(work) = self.work.get().and_then(Weak::upgrade) else {
            return;
        };
        let mut tasks = self.tasks.lock();
        let caller = caller.filter(|_| !tasks.is_closed);
        let own = caller.map(|runtime| self.register(&mut tasks, runtime, &*work));
        // The caller's worker is about to wake the active task, and may then keep it to itself.
        let wakes_locally = should_wake
            && (own.iter()).any(|(own, _)| tasks.is_active(own) && !own.is_woken.load(SeqCst));
        if should_wake {
            // Standbys have nothing to watch unless the active task can go idle.
            match tasks.watched() {
                Some(_) => tasks.all.iter().for_each(|task| task.wake()),
                None => tasks.active.iter().for_each(|task| task.wake()),
            }
        }
        drop(tasks);

        let Some((own, is_new)) = own else { return };
        if is_new {
            let task = Task {
                slot: self.clone(),
                handle: own.clone(),
                work,
            };
            own.runtime.spawn(task.run().boxed());
        }
        if is_new || wakes_locally {
            release_woken_task();
        }
    }

    /// Returns the task of the caller's runtime, and whether the caller has to spawn it.
    fn register(
        &self,
        tasks: &mut Tasks,
        runtime: Runtime,
        work: &dyn Duties,
    ) -> (Arc<TaskHandle>, bool) {
        let existing = tasks.all.iter().find(|task| task.runtime.is(&runtime));
        let (own, is_new) = match existing {
            Some(task) => (task.clone(), false),
            None => (TaskHandle::new(runtime), true),
        };
        if is_new {
            tasks.all.push(own.clone());
        }

        let ran_here = |active: &Arc<TaskHandle>| active.thread.load(Relaxed) == thread_number();
        let is_idle = tasks.watched().is_some_and(ran_here) && !tasks.is_active(&own);
        if is_idle || tasks.active.is_none() {
            own.thread.store(thread_number(), Relaxed);
            self.start_term(tasks, Some(&own), work);
        }

        if self.spawner.is_pinned() {
            self.known_threads.store(u64::MAX, Relaxed);
        } else if tasks.watched().is_some() {
            remember(&self.known_runtimes, runtime_bit(&own.runtime));
        } else {
            remember(&self.known_threads, thread_bit());
        }
        (own, is_new)
    }

    /// Makes `next` the active task, and has every task look at its role again.
    fn start_term(&self, tasks: &mut Tasks, next: Option<&Arc<TaskHandle>>, work: &dyn Duties) {
        let previous = std::mem::replace(&mut tasks.active, next.cloned());
        self.term.fetch_add(1, SeqCst);
        self.forget_callers();
        let from = previous.as_ref().map(|task| &task.runtime);
        work.moved(from, next.map(|task| &task.runtime));
        tasks.all.iter().for_each(|task| task.waker.wake());
        self.term_ended.notify_waiters();
    }

    fn forget_callers(&self) {
        self.known_runtimes.store(0, Relaxed);
        self.known_threads.store(0, Relaxed);
    }
}

#[inline]
fn thread_bit() -> u64 {
    1 << (thread_number() % 64)
}

fn runtime_bit(runtime: &Runtime) -> u64 {
    1 << (runtime.number() % 64)
}

/// Writes only if it must, since every writer of the cache reads these sets.
fn remember(callers: &AtomicU64, bit: u64) {
    if callers.load(Relaxed) & bit == 0 {
        callers.fetch_or(bit, Relaxed);
    }
}

/// The time for which one task is the active one.
#[derive(Clone)]
pub(crate) struct Term {
    slot: Arc<TaskSlot>,
    number: u64,
}

impl Term {
    /// When the work's future is dropped, this is false if another task has taken over, and true if
    /// the work has returned or its runtime has shut down.
    pub(crate) fn is_current(&self) -> bool {
        interleave();
        self.slot.term.load(SeqCst) == self.number
    }

    pub(crate) async fn ended(&self) {
        let notified = self.slot.term_ended.notified();
        if self.is_current() {
            notified.await;
        }
    }

    /// Wakes the task that is active now, without offering the caller's runtime for the work.
    pub(crate) fn wake_successor(&self) {
        self.slot.visit(None, true);
    }
}

/// What the slot knows of one runtime's task.
struct TaskHandle {
    runtime: Runtime,
    waker: AtomicWaker,
    /// A wake-up is on its way, so another would add nothing.
    is_woken: AtomicBool,
    polls: AtomicU64,
    /// The number of the thread that last polled the task, or that made it the active one.
    thread: AtomicUsize,
}

impl TaskHandle {
    fn new(runtime: Runtime) -> Arc<Self> {
        Arc::new(Self {
            runtime,
            waker: AtomicWaker::new(),
            is_woken: AtomicBool::new(false),
            polls: AtomicU64::new(0),
            thread: AtomicUsize::new(thread_number()),
        })
    }

    fn wake(&self) {
        if !self.is_woken.swap(true, SeqCst) {
            self.waker.wake();
        }
    }
}

/// One runtime's task. It leaves the slot when it is dropped, whether or not it ever ran.
struct Task {
    slot: Arc<TaskSlot>,
    handle: Arc<TaskHandle>,
    work: Arc<dyn Duties>,
}

impl Task {
    async fn run(self) {
        while let Some((term, is_active)) = self.next_role() {
            let role = match is_active {
                true => self.work.clone().run(term.clone()),
                false => self.stand_by(&term).boxed(),
            };
            let has_returned = self.poll_during(&term, is_active, role).await;
            if has_returned && is_active {
                return self.slot.close();
            }
        }
    }

    /// The current term, and whether this task is the active one. `None` if it should end.
    fn next_role(&self) -> Option<(Term, bool)> {
        let (slot, own) = (&self.slot, &self.handle);
        let mut tasks = slot.tasks.lock();
        if tasks.active.is_none() && !tasks.is_closed {
            slot.start_term(&mut tasks, Some(own), &*self.work);
        }
        let is_active = tasks.is_active(own);
        (is_active || !tasks.is_closed).then(|| (slot.current_term(), is_active))
    }

    /// Polls `role` until it returns, which gives true, or until this task's role may have changed.
    async fn poll_during(&self, term: &Term, is_active: bool, mut role: BoxFuture<'_, ()>) -> bool {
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
        .await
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
