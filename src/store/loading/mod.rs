//! The store's side of loading.
//!
//! A read that finds no value joins its key's [flight](flights) or starts one, in [`lookup`]. Whoever
//! starts a flight gets its token, and ends it in [`completion`], which stores the value and ends the
//! flight under one lock. So a reader sees either the flight or the value, and never neither.

pub(super) mod completion;
pub(super) mod flights;
pub(super) mod guard;
pub(super) mod journal;
pub(super) mod lookup;
pub(super) mod outcome;
pub(super) mod refresh;
pub(super) mod stale;
pub(super) mod unasked;
