//! Chooses what to evict. Plain data structures: no async, no locks.
//!
//! The design note is in `policy`. A hit reaches only the entry's own [`Usage`].

mod balance;
mod ghosts;
mod policy;
mod queues;
#[cfg(test)]
mod tests;
mod ticker;
mod usage;

pub(crate) use policy::Policy;
pub(crate) use ticker::Tick;
pub(crate) use usage::Usage;

use crate::util::lists::Slot;

/// What the policy asks of the store, about any slot that it holds.
pub(crate) trait Residents {
    /// Costs a lock and a table look-up, so the policy asks sparingly.
    fn usage<R>(&self, slot: Slot, visit: impl FnOnce(&Usage) -> R) -> R;

    /// 1 in a cache bounded by count.
    fn weight(&self, slot: Slot) -> u64;

    /// Well mixed, and independent of the segment.
    fn hash(&self, slot: Slot) -> u32;
}
