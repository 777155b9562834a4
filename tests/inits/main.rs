//! Loads that run in their caller: `get_or_init` and its kin.

#[path = "../support/mod.rs"]
mod support;

mod blocking;
mod cost;
mod limits;
mod options;
mod outcomes;
mod sharing;
mod slow;
mod takeover;
mod unpolled;
