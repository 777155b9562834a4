//! The background task, and the runtimes and threads that a cache may find itself on.

#[path = "../support/mod.rs"]
mod support;

mod background;
mod runtimes;
