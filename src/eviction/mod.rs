//! Chooses what to evict. Plain data structures: no async, no locks.
//!
//! Start with the design note in [`policy`]. A hit reaches only the entry's own [`Usage`].

mod clock;
mod cost;
mod ghosts;
mod policy;
mod queues;
mod rebuild;
mod share;
#[cfg(test)]
mod tests;
mod tick;
mod usage;
mod worth;

pub(crate) use policy::EvictionPolicy;
pub(crate) use rebuild::Donor;
pub(crate) use tick::Tick;
pub(crate) use usage::Usage;

use crate::util::slot::Slot;
use usage::History;

/// What the policy asks of the store, about any slot that it holds.
pub(crate) trait Residents {
    /// Costs a table look-up, so the policy asks sparingly.
    fn usage(&self, slot: Slot) -> &Usage;

    /// 1 in a cache bounded by count.
    fn weight(&self, slot: Slot) -> u64;

    /// What a miss of the entry would cost: 1 unless `miss_cost` is set.
    fn cost(&self, slot: Slot) -> u64;

    /// Well mixed, and independent of the segment.
    fn hash(&self, slot: Slot) -> u32;
}

impl dyn Residents + '_ {
    fn history(&self, slot: Slot) -> History {
        self.usage(slot).load()
    }

    /// Applies `change` to the entry's usage, and returns the history from before.
    fn update(&self, slot: Slot, change: impl Fn(&mut History)) -> History {
        self.usage(slot).update(change)
    }
}
