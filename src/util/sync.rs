//! The seam between the cache and its threads.
//!
//! A normal build maps straight onto `std` and Tokio. In the crate's own tests each lock and each
//! [`interleave`] is also a point where shuttle may switch threads, so the schedule tests run the
//! real code on the real locks.

use std::sync::{MutexGuard, PoisonError};

/// Marks a spot between two atomic operations whose order against other threads matters.
#[inline(always)]
pub(crate) fn interleave() {
    #[cfg(test)]
    crate::tests::shuttle::switch();
}

/// Takes a lock. Under shuttle it retries `try_lock`, since blocking would stop every thread.
#[inline(always)]
#[cfg_attr(not(test), allow(unused_variables))]
pub(crate) fn acquire<G>(lock: impl FnOnce() -> G, try_lock: impl Fn() -> Option<G>) -> G {
    #[cfg(test)]
    crate::tests::work::count_lock();
    #[cfg(test)]
    if crate::tests::shuttle::is_running() {
        return crate::tests::shuttle::acquire(try_lock);
    }
    lock()
}

/// A mutex without poisoning. User code runs before a change starts, so a panic cannot leave a
/// partial update.
#[derive(Default)]
pub(crate) struct Mutex<T>(std::sync::Mutex<T>);

impl<T> Mutex<T> {
    pub(crate) const fn new(value: T) -> Self {
        Self(std::sync::Mutex::new(value))
    }

    #[inline]
    pub(crate) fn lock(&self) -> MutexGuard<'_, T> {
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
