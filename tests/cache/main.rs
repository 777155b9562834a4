//! The cache's behaviour, through its public API. One binary, a module a topic.

mod support;

mod bulk;
mod cancellation;
mod coalescing;
mod expiry;
mod extra_keys;
mod locks;
mod panics;
mod recursion;
mod refresh;
mod write_races;
