//! How entries are judged when `miss_cost` is set: by the cost that they save for their room.
//!
//! An entry's *value* is `uses × cost / (weight × idle time)`, much as in Hyperbolic Caching.
//! Values change with every tick, so they cannot be kept in order. Instead a few entries of main are
//! sampled at a time, and the lowest seen wait on a shortlist, as in Redis's eviction pool. The
//! lowest of all is main's next victim, and the rival of any entry that wants a place in main.
//!
//! When costs and weights are all equal, this hits about as often as the default does.

use super::ghosts::Ghost;
use super::policy::Verdict;
use super::queues::Queue::{self, Main};
use super::tick::TICKS_PER_TURNOVER;
use super::usage::History;
use super::{EvictionPolicy, Residents};
use crate::util::slot::Slot;

const SHORTLIST_LEN: usize = 8;
/// How many entries are sampled for each victim that main gives up.
const SAMPLES_PER_VICTIM: usize = 8;
/// How many are sampled for each entry that leaves probation, so that an idle entry is found even
/// while main evicts nothing.
const SAMPLES_PER_CANDIDATE: usize = 2;

/// The mean density of near misses is taken over about this many.
const NEAR_MISS_MEMORY: f32 = 32.0;
/// One near miss counts for at most this many of average density.
const MAX_IMPORTANCE: f32 = 8.0;

/// Added to every idle time, so that an entry that was just used has a finite value.
pub(super) const MIN_IDLE: f32 = 4.0;
/// Besides falling with the idle time, a value halves each time that this many ticks pass.
pub(super) const HALF_LIFE: u16 = 16 * TICKS_PER_TURNOVER;
/// An entry that has been idle for longer than this is worth nothing, whatever its cost.
const MAX_IDLE: u16 = 128 * TICKS_PER_TURNOVER;
/// Stands in for a cost of 0, so that such entries are still ranked among themselves.
const MIN_COST: f32 = 1e-9;

/// The cost of a miss of the entry, for each unit of its weight.
pub(super) fn density(slot: Slot, residents: &dyn Residents) -> f32 {
    (residents.cost(slot) as f32).max(MIN_COST) / residents.weight(slot) as f32
}

/// The value of an entry that was used `uses` times after its first, and last `idle` ticks ago.
pub(super) fn value(density: f32, uses: u8, idle: u16) -> f32 {
    if idle > MAX_IDLE {
        return 0.0;
    }
    let fading = f32::from(1_u16 << (idle / HALF_LIFE));
    density * f32::from(uses + 1) / ((f32::from(idle) + MIN_IDLE) * fading)
}

/// What only a policy with `miss_cost` keeps.
#[derive(Default)]
pub(super) struct CostState {
    /// The least valuable entries of main sampled so far, with the lowest last. The list is
    /// not told of hits or removals, so an entry is scored again before it is relied on.
    shortlist: Vec<(f32, Slot)>,
    mean_near_miss_density: f32,
    /// Where the last draw fell among the slots, as a fraction of 2^32.
    cursor: u32,
}

impl CostState {
    /// How much the near miss of the key now in `slot` matters, where 1 is the recent average.
    /// Without this, many cheap near misses would take room from a few costly entries.
    pub(super) fn weigh_near_miss(&mut self, slot: Slot, residents: &dyn Residents) -> f32 {
        let (density, mean) = (density(slot, residents), &mut self.mean_near_miss_density);
        *mean += (density - *mean) / NEAR_MISS_MEMORY;
        (density / *mean).min(MAX_IMPORTANCE)
    }

    /// The next of `slots` slots to look at. Steps of the golden ratio cover them evenly.
    fn draw(&mut self, slots: usize) -> Slot {
        self.cursor = self.cursor.wrapping_add(0x9e37_79b9);
        ((u64::from(self.cursor) * slots as u64) >> u32::BITS) as Slot
    }

    fn offer(&mut self, value: f32, slot: Slot) {
        let list = &mut self.shortlist;
        if list.len() == SHORTLIST_LEN && value >= list[0].0 {
            return;
        }
        list.retain(|&(_, listed)| listed != slot);
        if list.len() == SHORTLIST_LEN {
            list.remove(0);
        }
        let place = list.partition_point(|&(listed, _)| listed > value);
        list.insert(place, (value, slot));
    }
}

/// An entry of main, as it was just scored.
struct Scored {
    slot: Slot,
    history: History,
    value: f32,
}

impl EvictionPolicy {
    /// Names the victim of main, or judges whether the front of probation is worth more than it.
    #[inline(never)]
    pub(super) fn judge_by_cost(
        &mut self,
        queue: Queue,
        front: Slot,
        protected: Option<Slot>,
        residents: &dyn Residents,
    ) -> Verdict {
        let count = match queue {
            Main => SAMPLES_PER_VICTIM,
            Queue::Probation => SAMPLES_PER_CANDIDATE,
        };
        self.sample(count, residents);
        let rival = self.least_valuable(protected, residents);
        if let (Main, Some(victim)) = (queue, &rival) {
            return Verdict {
                slot: victim.slot,
                history: victim.history,
                spared: false,
            };
        }

        let (now, history) = (self.now(), residents.history(front));
        let spared = rival.map_or(history.referenced, |rival| {
            // An entry with no hit is recent only because it is new, which says nothing about its
            // next use. It must win on its cost, weight and uses alone.
            let mut idle = now.since(rival.history.last_used).min(MAX_IDLE);
            if history.referenced {
                idle = idle.min(now.since(history.last_used));
            }
            value(density(front, residents), history.uses, idle) > rival.value
        });
        Verdict {
            slot: front,
            history,
            spared,
        }
    }

    /// Compares the key that has returned to `slot` with main's next victim. The time for which the
    /// key was away stands for its idle time. The use that brought it back is not counted, or in a
    /// loop it would beat a rival whose own turn is about to come.
    pub(super) fn beats_rival_by_cost(
        &mut self,
        ghost: Ghost,
        slot: Slot,
        residents: &dyn Residents,
    ) -> bool {
        let away = self.now().since(ghost.last_used);
        let value = value(density(slot, residents), ghost.uses, away);
        self.least_valuable(None, residents)
            .is_none_or(|rival| value > rival.value)
    }

    /// Shortlists a newcomer to main if its value is low, since the hand reaches it last.
    pub(super) fn entered_main(&mut self, slot: Slot, history: History, residents: &dyn Residents) {
        let idle = self.now().since(history.last_used);
        if let Some(state) = &mut self.by_cost {
            state.offer(value(density(slot, residents), history.uses, idle), slot);
        }
    }

    fn score(&self, slot: Slot, residents: &dyn Residents) -> Scored {
        let history = residents.history(slot);
        let idle = self.now().since(history.last_used);
        // While the working set keeps moving, many past uses are no better a sign than one.
        let uses = if self.share.favours_recency() {
            history.uses.min(1)
        } else {
            history.uses
        };
        Scored {
            slot,
            history,
            value: value(density(slot, residents), uses, idle),
        }
    }

    /// Offers `count` entries of main to the shortlist.
    ///
    /// They are drawn from all over the segment, because neighbours in a queue often have like
    /// costs. A draw that is not in main gives way to the entry at the hand.
    fn sample(&mut self, count: usize, residents: &dyn Residents) {
        for _ in 0..count.min(self.queues.len(Main)) {
            let slots = self.queues.slot_count();
            let drawn = self.by_cost.as_mut().map(|state| state.draw(slots));
            let slot = drawn
                .filter(|&slot| self.queues.queue_of(slot) == Some(Main))
                .unwrap_or_else(|| self.queues.rotate(Main));
            let value = self.score(slot, residents).value;
            if let Some(state) = &mut self.by_cost {
                state.offer(value, slot);
            }
        }
    }

    /// The lowest entry on the shortlist that is still in main and has had no hit since it was
    /// listed, or else the entry at the hand. `None` if main has nothing but `protected`.
    fn least_valuable(
        &mut self,
        protected: Option<Slot>,
        residents: &dyn Residents,
    ) -> Option<Scored> {
        while let Some(&(listed_value, slot)) = self.by_cost.as_ref()?.shortlist.last() {
            if Some(slot) != protected && self.queues.queue_of(slot) == Some(Main) {
                let scored = self.score(slot, residents);
                if scored.value <= listed_value {
                    return Some(scored);
                }
            }
            self.by_cost.as_mut()?.shortlist.pop();
        }
        let slot = self.queues.front_except(Main, protected)?;
        Some(self.score(slot, residents))
    }
}
