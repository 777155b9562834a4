//! The builder's options, one topic a file.

#[path = "../cache/support/mod.rs"]
mod support;

mod absence;
mod batch_window;
mod clock;
mod combined;
mod configuration;
mod expiry;
mod jitter;
mod load_limit;
mod load_timeout;
#[cfg(feature = "metrics")]
mod metrics;
mod nested_loads;
mod policy;
mod refresh_queue;
mod soft_values;
mod stale_if_error;
mod weak_references;
