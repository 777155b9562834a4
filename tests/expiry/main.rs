//! Expiry and refresh.

#[path = "../support/mod.rs"]
mod support;

mod clock;
mod jitter;
mod lifetimes;
mod per_entry;
mod refresh;
mod refresh_queue;
mod stale_if_error;
