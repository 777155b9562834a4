//! Listeners, spans, statistics and metrics.

#[path = "../support/mod.rs"]
mod support;

mod listener_concurrency;
mod listeners;
#[cfg(feature = "metrics")]
mod metrics;
mod spans;
mod stats;
