//! What happens when a value leaves the cache.

pub(super) mod backlog;
pub(super) mod barrier;
pub(super) mod cause;
mod clear;
pub(super) mod listeners;
mod select;
pub(super) mod sweep;
