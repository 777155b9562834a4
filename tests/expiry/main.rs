//! Expiry and refresh.

#[path = "../support/mod.rs"]
mod support;

mod clock;
mod failure_backoff;
mod jitter;
mod lifetimes;
mod outlived_reloads;
mod per_entry;
mod refresh;
mod refresh_queue;
mod stale_if_error;
mod stale_if_slow;
