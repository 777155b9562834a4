//! A probation FIFO in front of a CLOCK, so that a hit moves nothing in any list.
//!
//! - **Probation** takes new keys, as in S3-FIFO. Most are never used again and leave quickly.
//!   One that is hit after its first burst moves to main.
//! - **Main** is a CLOCK. The hand spares an entry that was hit since its last visit. It also
//!   spares a frequent one, but halves its count of uses, so that old fame fades.
//! - **A returning ghost** enters main only if it was used later than the entry at the hand, which
//!   is the test of LIRS, or clearly more often, which is that of TinyLFU. A key in a loop too
//!   long for the cache passes neither, so main holds on to a part of the loop.
//! - **The split** between the two queues adapts, after ARC: see `balance`.
//!
//! The bound belongs to the whole cache and can change, so the policy is not told of it. Every
//! size here is a fraction of what the policy now holds.

use super::balance::Balance;
use super::ghosts::{Ghost, Ghosts};
use super::queues::Queue::{self, Main, Probation};
use super::queues::Queues;
use super::ticker::Ticker;
use super::usage::{MAX_USES, Record};
use super::{Residents, Tick, Usage};
use crate::util::lists::Slot;

/// With this many uses, an entry in main survives a lap without a hit.
const FREQUENT: u8 = 4;
/// A ghost needs this many more uses than its rival to win on frequency alone.
const CLEAR_LEAD: u8 = 2;
/// Hits in the first third of probation belong to the burst that loaded the entry.
const BURST_DIVISOR: usize = 3;
/// How far the hand looks for a ghost's rival. If all it sees is in use, the ghost loses.
const MAX_RIVAL_SEARCH: usize = 8;
/// The memory of a heavy arrival fades over about this many ticks.
const HEAVIEST_FADE_TICKS: u64 = 256;
/// After sparing this many in a row the hand takes the next, however fast hits race with it.
pub(super) const MAX_SPARED: u32 = 512;

/// Orders the entries of one segment for eviction.
pub(crate) struct EvictionPolicy {
    pub(super) by_cost: bool,
    pub(super) queues: Queues,
    pub(super) ghosts: Ghosts,
    pub(super) balance: Balance,
    pub(super) ticker: Ticker,
    /// Whether probation has promoted an entry since it last grew for a ghost that lost.
    pub(super) probation_paid_off: bool,
    /// The greatest weight admitted lately.
    pub(super) heaviest_arrival: u64,
    pub(super) spared_in_a_row: u32,
    /// The victim last named, which saves `evict` a look-up.
    pub(super) victim: Option<(Slot, Record)>,
}

impl EvictionPolicy {
    /// `by_cost` tells whether `miss_cost` is set. Allocates nothing.
    pub(crate) fn new(by_cost: bool) -> Self {
        Self {
            by_cost,
            queues: Queues::default(),
            ghosts: Ghosts::default(),
            balance: Balance::new(),
            ticker: Ticker::default(),
            probation_paid_off: false,
            heaviest_arrival: 0,
            spared_in_a_row: 0,
            victim: None,
        }
    }

    /// The time to give to [`Usage::touch`]. Only `admit` changes it.
    pub(crate) fn now(&self) -> Tick {
        self.ticker.now()
    }

    pub(crate) fn len(&self) -> usize {
        self.queues.len(Probation) + self.queues.len(Main)
    }

    pub(crate) fn weight(&self) -> u128 {
        self.queues.weight(Probation) + self.queues.weight(Main)
    }

    pub(crate) fn contains(&self, slot: Slot) -> bool {
        self.queues.queue_of(slot).is_some()
    }

    /// Adds an entry of non-zero weight, and returns its first usage. `full` tells whether
    /// evictions follow. `slot` need not be visible through `residents` yet.
    pub(crate) fn admit(
        &mut self,
        slot: Slot,
        hash: u32,
        weight: u64,
        full: bool,
        residents: &dyn Residents,
    ) -> Usage {
        if let Some(misses) = self.ticker.count_miss(self.len()) {
            self.heaviest_arrival -= self.heaviest_arrival.div_ceil(HEAVIEST_FADE_TICKS);
            if full {
                self.balance.decay(misses, self.len());
            }
        }
        self.heaviest_arrival = self.heaviest_arrival.max(weight);
        self.spill_probation(residents);

        let (queue, uses) = match self.ghosts.take(hash, self.len()) {
            Some(ghost) => self.readmit(ghost, residents),
            None => (Probation, 0),
        };
        self.queues.push_back(queue, slot, weight);
        Usage::new(Record {
            last_used: self.now().stamp(),
            quiet_ticks: self.quiet_ticks(queue),
            uses,
            referenced: false,
        })
    }

    /// Notes that a value was replaced in place.
    pub(crate) fn reweigh(&mut self, slot: Slot, old: u64, new: u64) {
        self.queues.reweigh(slot, old, new);
    }

    /// Forgets an entry that was invalidated or has expired. It leaves no ghost.
    pub(crate) fn remove(&mut self, slot: Slot, weight: u64) {
        self.queues.remove(slot, weight);
    }

    /// Moves the hand once: names a victim and leaves it in place, or spares one entry.
    ///
    /// Never names `protected`. If there is any other entry, repeated calls reach a victim.
    pub(crate) fn step(
        &mut self,
        protected: Option<Slot>,
        residents: &dyn Residents,
    ) -> Option<Slot> {
        let order = if self.queues.weight(Probation) > self.probation_target() {
            [Probation, Main]
        } else {
            [Main, Probation]
        };
        let (queue, slot) = order
            .into_iter()
            .find_map(|queue| Some((queue, self.queues.front_except(queue, protected)?)))?;

        let record = residents.update(slot, |record| age(record, queue));
        if is_spared(record, queue) && self.spared_in_a_row < MAX_SPARED {
            self.spared_in_a_row += 1;
            match queue {
                Probation => {
                    self.probation_paid_off = true;
                    self.queues.promote(slot, residents.weight(slot));
                }
                Main => self.queues.rotate(Main),
            }
            return None;
        }
        self.spared_in_a_row = 0;
        self.victim = Some((slot, record));
        Some(slot)
    }

    /// Removes the victim just named, which is still visible in `residents`, and keeps its ghost.
    pub(crate) fn evict(&mut self, slot: Slot, residents: &dyn Residents) {
        let record = match self.victim.take() {
            Some((named, record)) if named == slot => record,
            _ => residents.record(slot),
        };
        if let Some(queue) = self.queues.remove(slot, residents.weight(slot)) {
            let hash = residents.hash(slot);
            self.ghosts.insert(hash, record, queue, self.len());
        }
    }

    /// Asserts that lists, tags, counts and weights agree.
    #[cfg(test)]
    pub(crate) fn validate(&self, residents: &dyn Residents) {
        self.queues.validate(residents);
    }

    fn probation_target(&self) -> u128 {
        self.balance.probation_target(self.weight())
    }

    /// Gives main the oldest entry on probation if that is well over its target, as it is while
    /// the cache fills and after the target shrinks. Probation keeps enough slack for a heavy
    /// arrival, which would otherwise take its room from main.
    fn spill_probation(&mut self, residents: &dyn Residents) {
        let limit = self.probation_target() + u128::from(self.heaviest_arrival);
        if self.queues.weight(Probation) > limit
            && let Some(oldest) = self.queues.front(Probation)
        {
            self.queues.promote(oldest, residents.weight(oldest));
        }
    }

    /// Chooses the queue and the count of uses for a key that is back, and learns from its return.
    fn readmit(&mut self, ghost: Ghost, residents: &dyn Residents) -> (Queue, u8) {
        let wins = self.beats_rival(ghost, residents);
        if ghost.queue == Probation {
            self.balance.hint(wins, self.len());
        }
        if ghost.near_miss {
            match ghost.queue {
                Main => self.balance.grow_main(self.len()),
                // A loop just too long for the cache makes near misses at any size of probation,
                // but neither winners nor promotions.
                Probation if wins || std::mem::take(&mut self.probation_paid_off) => {
                    self.balance.grow_probation(self.len());
                }
                Probation => {}
            }
        }
        let queue = if wins { Main } else { Probation };
        (queue, (ghost.uses + 1).min(MAX_USES))
    }

    /// Moves the hand to an entry of main with no fresh hit, and compares the ghost with it.
    fn beats_rival(&mut self, ghost: Ghost, residents: &dyn Residents) -> bool {
        let now = self.now();
        for _ in 0..MAX_RIVAL_SEARCH {
            let Some(slot) = self.queues.front(Main) else {
                return true;
            };
            let rival = residents.update(slot, |record| record.referenced = false);
            if !rival.referenced {
                return now.since(ghost.last_used) < now.since(rival.last_used)
                    || ghost.uses >= rival.uses + CLEAR_LEAD;
            }
            self.queues.rotate(Main);
        }
        false
    }

    /// For how long the hits on a new arrival in `queue` are ignored.
    fn quiet_ticks(&self, queue: Queue) -> u8 {
        let burst = self.queues.len(Probation) / BURST_DIVISOR;
        if queue == Main || burst == 0 {
            return 0;
        }
        // A tick of many misses may be about to end, so it does not count.
        let misses_per_tick = Ticker::misses_per_tick(self.len());
        let ticks = burst.div_ceil(misses_per_tick) + usize::from(misses_per_tick > 1);
        u8::try_from(ticks).unwrap_or(u8::MAX)
    }
}

fn is_spared(record: Record, queue: Queue) -> bool {
    record.referenced || (queue == Main && record.uses >= FREQUENT)
}

/// Takes from an entry what it is spared for.
fn age(record: &mut Record, queue: Queue) {
    if record.referenced {
        record.referenced = false;
    } else if is_spared(*record, queue) {
        record.uses /= 2;
    }
}
