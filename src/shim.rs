//! The seam between the cache and its threads.
//!
//! A normal build maps straight onto `std` and Tokio. In the crate's own tests each lock and each
//! [`interleave`] is also a point where shuttle may switch threads, so the schedule tests run the
//! real code on the real locks.

use std::cell::Cell;
use std::sync::{MutexGuard, PoisonError};

use tokio::runtime::{Handle, RuntimeFlavor};

thread_local! {
    /// The job that this thread is polling, or zero. It lives here because shuttle runs all its
    /// threads on one real thread, so a switch has to save it.
    pub(crate) static CURRENT_JOB: Cell<u64> = const { Cell::new(0) };
}

/// Marks a spot between two atomic operations whose order against other threads matters.
#[inline(always)]
pub(crate) fn interleave() {
    #[cfg(test)]
    schedule::switch();
}

/// Takes a lock. Under shuttle it retries `try_lock`, since blocking would stop every thread.
#[inline(always)]
#[cfg_attr(not(test), allow(unused_variables))]
pub(crate) fn acquire<G>(lock: impl FnOnce() -> G, try_lock: impl Fn() -> Option<G>) -> G {
    #[cfg(test)]
    if schedule::is_running() {
        return schedule::acquire(try_lock);
    }
    lock()
}

/// A mutex without poisoning: user code runs before a change starts, so a panic leaves no half.
#[derive(Default)]
pub(crate) struct Mutex<T>(std::sync::Mutex<T>);

impl<T> Mutex<T> {
    pub const fn new(value: T) -> Self {
        Self(std::sync::Mutex::new(value))
    }

    #[inline]
    pub fn lock(&self) -> MutexGuard<'_, T> {
        acquire(
            || self.0.lock().unwrap_or_else(PoisonError::into_inner),
            || match self.0.try_lock() {
                Ok(guard) => Some(guard),
                Err(std::sync::TryLockError::Poisoned(poisoned)) => Some(poisoned.into_inner()),
                Err(std::sync::TryLockError::WouldBlock) => None,
            },
        )
    }
}

/// Somewhere to spawn tasks.
#[derive(Clone)]
pub(crate) enum Runtime {
    Tokio(Handle),
    #[cfg(test)]
    Shuttle,
}

impl Runtime {
    /// The runtime of the calling thread.
    pub fn current() -> Option<Self> {
        #[cfg(test)]
        if schedule::is_running() {
            return Some(Self::Shuttle);
        }
        Handle::try_current().ok().map(Self::Tokio)
    }

    /// Whether [`current`](Self::current) would find one. Inside a task this avoids cloning the
    /// handle, whose reference count every worker shares.
    pub fn is_present() -> bool {
        tokio::task::try_id().is_some() || Self::current().is_some()
    }

    pub fn handle(&self) -> Option<&Handle> {
        match self {
            Self::Tokio(handle) => Some(handle),
            #[cfg(test)]
            Self::Shuttle => None,
        }
    }

    pub fn is(&self, other: &Self) -> bool {
        self.handle().map(Handle::id) == other.handle().map(Handle::id)
    }

    /// Such a runtime can have paused time, and runs tasks only while somebody blocks on it.
    pub fn is_current_thread(&self) -> bool {
        self.handle().map(Handle::runtime_flavor) == Some(RuntimeFlavor::CurrentThread)
    }

    /// Never call this under a lock: a runtime that has shut down drops `task` on the spot.
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        match self {
            Self::Tokio(handle) => drop(handle.spawn(task)),
            #[cfg(test)]
            Self::Shuttle => drop(schedule::keeping_locals(|| shuttle::future::spawn(task))),
        }
    }
}

/// What stands in for threads, timers and statics while shuttle runs.
#[cfg(test)]
pub(crate) mod schedule {
    use std::any::Any;
    use std::cell::RefCell;

    use futures::channel::oneshot;

    use super::{CURRENT_JOB, Cell, Mutex, MutexGuard};

    thread_local! {
        static RUNNING: Cell<bool> = const { Cell::new(false) };
        /// How deep this thread is in removal listeners. A switch has to save it.
        pub(crate) static NESTING: Cell<u32> = const { Cell::new(0) };
        static SLEEPERS: RefCell<Vec<oneshot::Sender<()>>> = const { RefCell::new(Vec::new()) };
        static GLOBALS: RefCell<Vec<&'static dyn Any>> = const { RefCell::new(Vec::new()) };
    }

    /// Has this thread use shuttle, for as long as it lives.
    pub(crate) struct Running(());

    impl Running {
        pub fn start() -> Self {
            RUNNING.set(true);
            Self(())
        }
    }

    impl Drop for Running {
        fn drop(&mut self) {
            RUNNING.set(false);
            // A failed schedule leaves sleepers, and waking one now would abort the process.
            let sleepers = SLEEPERS.take().into_iter();
            sleepers
                .filter(|sleeper| !sleeper.is_canceled())
                .for_each(std::mem::forget);
        }
    }

    pub(crate) fn is_running() -> bool {
        RUNNING.get()
    }

    /// A process-wide mutex, of which each schedule test has its own copy. Otherwise tests that run
    /// side by side would wake each other's tasks, and no schedule could be replayed.
    #[derive(Default)]
    pub(crate) struct Global<T>(pub Mutex<T>);

    impl<T: Default + 'static> Global<T> {
        pub fn lock(&self) -> MutexGuard<'_, T> {
            if !is_running() {
                return self.0.lock();
            }
            let copy = GLOBALS.with_borrow_mut(|all| {
                let known = all.iter().find_map(|&any| any.downcast_ref::<Mutex<T>>());
                known.unwrap_or_else(|| {
                    let new: &Mutex<T> = Box::leak(Box::default());
                    all.push(new);
                    new
                })
            });
            copy.lock()
        }
    }

    /// A timer of any length. It ends at the next [`fire_timers`].
    pub(crate) async fn sleep() {
        let (timer, fired) = oneshot::channel();
        SLEEPERS.with_borrow_mut(|sleepers| {
            sleepers.retain(|sleeper| !sleeper.is_canceled());
            sleepers.push(timer);
        });
        let _ = fired.await;
    }

    pub(crate) fn fire_timers() {
        switch();
        drop(SLEEPERS.take());
    }

    /// A panic belongs to the real thread, so one that is unwinding switches only if it must.
    pub(super) fn switch() {
        if is_running() && !std::thread::panicking() {
            keeping_locals(|| shuttle::thread::sleep(std::time::Duration::ZERO));
        }
    }

    pub(super) fn acquire<G>(try_lock: impl Fn() -> Option<G>) -> G {
        switch();
        loop {
            match try_lock() {
                Some(guard) => return guard,
                None => keeping_locals(shuttle::thread::yield_now),
            }
        }
    }

    /// Hides this thread's locals from those that run during `switch`.
    pub(super) fn keeping_locals<T>(switch: impl FnOnce() -> T) -> T {
        let (job, nesting) = (CURRENT_JOB.take(), NESTING.take());
        let result = switch();
        CURRENT_JOB.set(job);
        NESTING.set(nesting);
        result
    }
}
