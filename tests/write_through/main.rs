//! Write-through, through the public API. One binary, a module a topic.

mod method;
#[path = "../support/mod.rs"]
mod support;
mod table;

mod batches;
mod failures;
mod lifecycle;
mod loads;
mod observing;
mod options;
mod ordering;
mod reentry;
mod single;
mod sqlite;
