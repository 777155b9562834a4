//! How entries are judged by default: by how lately and how often they were used.
//!
//! Main is a CLOCK. Its hand spares an entry that was hit since the last visit. It also spares a
//! frequently used one, but halves its count of uses, so that past popularity fades.
//!
//! A returning key beats its rival if it was used more recently, which is the test of LIRS, or
//! clearly more often, which is that of TinyLFU. A key in a loop too long for the cache passes
//! neither, so main holds on to a part of the loop.

use super::ghosts::Ghost;
use super::policy::Verdict;
use super::queues::Queue::{self, Main, Probation};
use super::{EvictionPolicy, Residents};
use crate::util::slot::Slot;

/// With this many uses, an entry in main survives a lap of the hand without a hit.
const FREQUENT: u8 = 3;
/// A ghost needs this many more uses than its rival to win on frequency alone.
const CLEAR_LEAD: u8 = 2;
/// How far the hand looks for a ghost's rival. If all that it sees are in use, the ghost loses.
const MAX_RIVAL_SEARCH: usize = 8;
/// An entry this many times lighter than the mean of main is cheap enough to keep without a hit.
const LIGHT_DIVISOR: u128 = 8;

impl EvictionPolicy {
    /// Judges the front of `queue`, and uses up the hit or the uses for which it is spared.
    #[inline(always)]
    pub(super) fn judge_by_use(
        &self,
        queue: Queue,
        slot: Slot,
        residents: &dyn Residents,
    ) -> Verdict {
        let frequency_counts = queue == Main && !self.share.favours_recency();
        let history = residents.update(slot, |history| {
            if history.referenced {
                history.referenced = false;
            } else if frequency_counts && history.uses >= FREQUENT {
                history.uses /= 2;
            }
        });
        let spared = history.referenced
            || (frequency_counts && history.uses >= FREQUENT)
            || (queue == Probation && self.is_light(slot, residents));
        Verdict {
            slot,
            history,
            spared,
        }
    }

    /// Moves the hand to an entry of main with no fresh hit, and compares the ghost with it.
    pub(super) fn beats_rival_by_use(
        &mut self,
        ghost: Ghost,
        weight: u64,
        residents: &dyn Residents,
    ) -> bool {
        let now = self.now();
        // The room that an entry would have taken up while it waited for its next use.
        let occupancy = |weight, last_used| u128::from(weight) * u128::from(now.since(last_used));
        for _ in 0..MAX_RIVAL_SEARCH {
            let Some(slot) = self.queues.front(Main) else {
                return true;
            };
            let rival = residents.update(slot, |history| history.referenced = false);
            if !rival.referenced {
                return ghost.uses >= rival.uses + CLEAR_LEAD
                    || occupancy(weight, ghost.last_used)
                        < occupancy(residents.weight(slot), rival.last_used);
            }
            self.queues.rotate(Main);
        }
        false
    }

    #[inline]
    fn is_light(&self, slot: Slot, residents: &dyn Residents) -> bool {
        let scale = self.queues.len(Main) as u128 * LIGHT_DIVISOR;
        let total = self.queues.weight(Main);
        // The first test spares a cache that is bounded by count the call.
        scale < total && scale * u128::from(residents.weight(slot)) < total
    }
}
