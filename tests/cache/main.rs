//! The cache's behaviour, through its public API. One binary, a module a topic.

mod support;

mod api;
mod background;
mod bulk;
mod cancellation;
mod coalescing;
mod errors;
mod expiry;
mod extra_keys;
mod in_memory;
mod listeners;
mod locks;
mod panics;
mod recursion;
mod refresh;
mod size;
mod spans;
mod stats;
mod write_races;
