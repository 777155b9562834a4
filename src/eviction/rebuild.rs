//! Carries what a policy knows across a split, a merge or a compaction of its segment.

use super::queues::Queue;
use super::{EvictionPolicy, Residents};
use crate::util::slot::Slot;

/// A segment that gives some or all of its entries to a new one.
pub(crate) struct Donor<'a> {
    pub(crate) policy: &'a EvictionPolicy,
    /// The entries, under their old slots.
    pub(crate) residents: &'a dyn Residents,
    /// An entry's slot in the new segment, or `None` if it goes elsewhere.
    pub(crate) new_slot: &'a dyn Fn(Slot) -> Option<Slot>,
}

impl EvictionPolicy {
    /// Makes the policy of a new segment from those of the segments that its entries come from.
    ///
    /// Call it while the entries are still in the donors, of which there must be at least one.
    /// With more than one it rewrites the [`Usage`](super::Usage) of entries, so the donors must
    /// not be used afterwards.
    pub(crate) fn rebuild(donors: &[Donor<'_>]) -> Self {
        let largest = donors.iter().max_by_key(|donor| donor.policy.len());
        let largest = largest.expect("a donor").policy;
        let mut rebuilt = Self::new(largest.by_cost.is_some());
        rebuilt.share = largest.share;
        rebuilt.ticks = largest.ticks.clone();
        rebuilt.heaviest_arrival = largest.heaviest_arrival;
        for queue in [Queue::Probation, Queue::Main] {
            for (donor, old, new) in interleave(donors, queue) {
                let weight = donor.residents.weight(old);
                rebuilt.queues.push_back(queue, new, weight);
                // Each donor has counted its own time, and an entry must keep its age.
                let shift = rebuilt.now().since(donor.policy.now().stamp());
                if shift != 0 {
                    donor.residents.update(old, |history| {
                        history.last_used = history.last_used.wrapping_add(shift);
                    });
                }
            }
        }
        rebuilt.ghosts = largest.ghosts.resized(rebuilt.len());
        rebuilt
    }
}

/// The entries that leave each donor's `queue`, with their old and new slots. An entry that was a
/// third of the way along its queue is a third of the way along the result.
fn interleave<'a>(donors: &'a [Donor<'a>], queue: Queue) -> Vec<(&'a Donor<'a>, Slot, Slot)> {
    let lens: Vec<_> = donors.iter().map(|d| d.policy.queues.len(queue)).collect();
    let mut slots: Vec<_> = donors.iter().map(|d| d.policy.queues.iter(queue)).collect();
    let rounds = lens.iter().copied().max().unwrap_or(0);
    let mut credits = vec![0; donors.len()];
    let mut moved = Vec::new();
    for _ in 0..rounds {
        for (index, donor) in donors.iter().enumerate() {
            credits[index] += lens[index];
            if credits[index] >= rounds {
                credits[index] -= rounds;
                let old = slots[index].next();
                moved.extend(old.and_then(|old| Some((donor, old, (donor.new_slot)(old)?))));
            }
        }
    }
    moved
}
