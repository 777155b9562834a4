//! How long entries live, and the timers that find the ones whose time is up.

mod lifetimes;
mod per_entry;
mod timers;

pub(crate) use lifetimes::Lifetimes;
pub use per_entry::Expiry;
pub(crate) use timers::{Timers, sweep_time};
