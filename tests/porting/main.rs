//! What code that comes from other caches needs: loads that run in the caller, updates and removals.

#[path = "../support/mod.rs"]
mod support;

mod blocking;
mod call_sites;
mod calls;
mod cost;
mod init;
mod limits;
mod options;
mod outcomes;
mod removal;
mod takeover;
mod update;
