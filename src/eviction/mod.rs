//! Chooses what to evict. Plain data structures: no async, no locks.
//!
//! Start with the design note in [`evictor`]. A hit reaches only the entry's own [`Usage`].

mod cost;
mod curve;
mod evictor;
mod ghosts;
mod queue;
mod share;
#[cfg(test)]
mod tests;
mod usage;

pub(crate) use curve::{Curve, Profile};
pub(crate) use evictor::{Arrival, Evictor};
pub(crate) use queue::{Link, Residents, Standing};
pub(crate) use usage::Ranking;
#[cfg(doc)]
use usage::Usage;
