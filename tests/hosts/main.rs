//! The background task, and the runtimes and threads that a cache may find itself on.

#[path = "../support/mod.rs"]
mod support;

mod background;
mod blocking_pool;
mod busy_tasks;
mod ending_threads;
mod other_runtimes;
mod runtimes;
