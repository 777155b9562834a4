//! What happens when a value leaves the cache.

pub(super) mod backlog;
pub(super) mod barrier;
pub(super) mod cause;
pub(super) mod listeners;
