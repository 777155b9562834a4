//! Small building blocks that know nothing about caching.

pub(crate) mod column;
pub(crate) mod log;
pub(crate) mod prefetch;
pub(crate) mod runtime;
pub(crate) mod striped;
pub(crate) mod sync;

/// Ends the life of something that is known to hold nothing. On a hot path, that spares the call to its
/// drop code which would find the same out.
#[inline(always)]
pub(crate) fn forget_empty<T>(empty: T) {
    std::mem::forget(empty);
}
