//! Loading: coalescing, bulk calls, failures and races with writes.

#[path = "../support/mod.rs"]
mod support;

mod absence;
mod batch_window;
mod bulk;
mod cancellation;
mod coalescing;
mod combined;
mod errors;
mod extra_keys;
mod panics;
mod write_races;
