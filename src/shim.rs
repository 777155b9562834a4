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
            Self::Shuttle => drop(shuttle::future::spawn(task)),
        }
    }
}

#[cfg(test)]
pub(crate) mod schedule {
    use super::{CURRENT_JOB, Cell};

    thread_local! {
        /// Set by a schedule test for as long as shuttle runs on this thread.
        pub(crate) static RUNNING: Cell<bool> = const { Cell::new(false) };
    }

    pub(crate) fn is_running() -> bool {
        RUNNING.get() && !std::thread::panicking()
    }

    pub(super) fn switch() {
        if is_running() {
            keeping_job(|| shuttle::thread::sleep(std::time::Duration::ZERO));
        }
    }

    pub(super) fn acquire<G>(try_lock: impl Fn() -> Option<G>) -> G {
        switch();
        loop {
            match try_lock() {
                Some(guard) => return guard,
                None => keeping_job(shuttle::thread::yield_now),
            }
        }
    }

    fn keeping_job(switch: impl FnOnce()) {
        let job = CURRENT_JOB.replace(0);
        switch();
        CURRENT_JOB.set(job);
    }
}
