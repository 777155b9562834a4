//! A probation FIFO in front of a main queue, so that a hit moves nothing in any list.
//!
//! - **Probation** takes new keys, as in S3-FIFO. Most are never used again and leave quickly.
//!   One that is hit after the burst of requests that loaded it moves to main.
//! - **Main** holds the entries that have proved useful. A hand goes round it to find victims.
//! - **A ghost** is the trace of an evicted key. If the key returns, it is compared with the entry
//!   that main would evict next, its *rival*. It enters main if it wins, and probation otherwise.
//! - **The share** of probation adapts to the workload: see [`share`](super::share).
//!
//! This file moves entries between those parts. Which entry deserves its place is judged in
//! [`clock`](super::clock) by default, and in [`cost`](super::cost) if `miss_cost` is set.
//!
//! The size bound belongs to the whole cache and can change, so the policy is not told of it. Every
//! size here is a fraction of what the policy now holds.

use super::cost::CostState;
use super::ghosts::{Ghost, Ghosts};
use super::queues::Queue::{self, Main, Probation};
use super::queues::Queues;
use super::share::ProbationShare;
use super::tick::{TICKS_PER_TURNOVER, TickCounter};
use super::usage::{History, MAX_USES};
use super::{Residents, Tick, Usage};
use crate::util::slot::Slot;

/// Hits in the first third of probation belong to the burst that loaded the entry.
const BURST_DIVISOR: usize = 3;
/// After sparing this many in a row the hand takes the next, however fast hits race with it.
pub(super) const MAX_SPARED: u32 = 512;

/// Orders the entries of one segment for eviction.
pub(crate) struct EvictionPolicy {
    pub(super) queues: Queues,
    pub(super) ghosts: Ghosts,
    pub(super) share: ProbationShare,
    pub(super) ticks: TickCounter,
    /// Present if `miss_cost` is set.
    pub(super) by_cost: Option<CostState>,
    /// The greatest weight admitted lately.
    pub(super) heaviest_arrival: u64,
    /// For how long the hits on a new entry in probation are ignored.
    burst_ticks: u8,
    /// Whether an entry has had a hit in probation since that last grew for a near miss that lost
    /// to its rival.
    probation_paid_off: bool,
    spared_in_a_row: u32,
    /// The victim last named, which saves `evict` a look-up.
    victim: Option<(Slot, History)>,
}

/// What the hand has decided about one entry.
pub(super) struct Verdict {
    pub(super) slot: Slot,
    pub(super) history: History,
    pub(super) spared: bool,
}

impl EvictionPolicy {
    /// `by_cost` tells whether `miss_cost` is set. Allocates nothing.
    pub(crate) fn new(by_cost: bool) -> Self {
        Self {
            queues: Queues::default(),
            ghosts: Ghosts::default(),
            share: ProbationShare::new(),
            ticks: TickCounter::default(),
            by_cost: by_cost.then(CostState::default),
            heaviest_arrival: 0,
            burst_ticks: 0,
            probation_paid_off: false,
            spared_in_a_row: 0,
            victim: None,
        }
    }

    /// The time to give to [`Usage::touch`]. Only `admit` changes it.
    #[inline]
    pub(crate) fn now(&self) -> Tick {
        self.ticks.now()
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.queues.len(Probation) + self.queues.len(Main)
    }

    #[inline]
    pub(crate) fn weight(&self) -> u128 {
        self.queues.weight(Probation) + self.queues.weight(Main)
    }

    #[inline]
    pub(crate) fn contains(&self, slot: Slot) -> bool {
        self.queues.queue_of(slot).is_some()
    }

    /// Adds an entry of non-zero weight, and returns its first usage. `full` tells whether
    /// evictions follow. `residents` must know the weight and cost of `slot`, but not its usage.
    pub(crate) fn admit(
        &mut self,
        slot: Slot,
        hash: u32,
        weight: u64,
        full: bool,
        residents: &dyn Residents,
    ) -> Usage {
        self.count_miss(full);
        self.heaviest_arrival = self.heaviest_arrival.max(weight);
        // Probation is over its target while the cache fills, and after its share shrinks. It keeps
        // enough slack for a heavy arrival, which would otherwise take its room from main.
        let limit = self.probation_target() + u128::from(self.heaviest_arrival);
        if self.queues.weight(Probation) > limit {
            self.promote_oldest(residents);
        }

        if let Some(ghost) = self.ghosts.take(hash, self.len()) {
            return self.readmit(slot, weight, ghost, residents);
        }
        self.queues.push_back(Probation, slot, weight);
        Usage::new(History {
            last_used: self.now().stamp(),
            quiet_ticks: self.burst_ticks,
            uses: 0,
            referenced: false,
        })
    }

    /// Notes that a value was replaced in place.
    #[inline]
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
        if self.queues.weight(Probation) > self.probation_target()
            && let Some(front) = self.queues.front_except(Probation, protected)
        {
            return self.visit(Probation, front, protected, residents);
        }
        self.step_main_first(protected, residents)
    }

    /// Removes the victim just named, which is still visible in `residents`, and keeps its ghost.
    pub(crate) fn evict(&mut self, slot: Slot, residents: &dyn Residents) {
        let history = match self.victim.take() {
            Some((named, history)) if named == slot => history,
            _ => residents.history(slot),
        };
        if let Some(queue) = self.queues.remove(slot, residents.weight(slot)) {
            let hash = residents.hash(slot);
            self.ghosts.insert(hash, history, queue, self.len());
        }
    }

    /// Asserts that links, counts and weights agree.
    #[cfg(test)]
    pub(crate) fn validate(&self, residents: &dyn Residents) {
        self.queues.validate(residents);
    }

    /// Gets ready to admit or evict the key with this hash.
    #[inline]
    pub(crate) fn prefetch(&self, hash: u32) {
        self.ghosts.prefetch(hash);
    }

    /// For each queue whose front has changed since the last call, its first two slots.
    #[inline]
    pub(crate) fn look_ahead(&mut self) -> [Option<[Slot; 2]>; 2] {
        [Probation, Main].map(|queue| self.queues.look_ahead(queue))
    }

    #[inline]
    fn probation_target(&self) -> u128 {
        self.share.of(self.weight())
    }

    /// Most steps are in probation, and they are cheaper with this case kept out of line.
    #[inline(never)]
    fn step_main_first(
        &mut self,
        protected: Option<Slot>,
        residents: &dyn Residents,
    ) -> Option<Slot> {
        let (queue, front) = match self.queues.front_except(Main, protected) {
            Some(front) => (Main, front),
            None => (Probation, self.queues.front_except(Probation, protected)?),
        };
        self.visit(queue, front, protected, residents)
    }

    /// Names a victim from `queue`, or spares the entry at its front.
    #[inline(always)]
    fn visit(
        &mut self,
        queue: Queue,
        front: Slot,
        protected: Option<Slot>,
        residents: &dyn Residents,
    ) -> Option<Slot> {
        let verdict = match self.by_cost {
            None => self.judge_by_use(queue, front, residents),
            Some(_) => self.judge_by_cost(queue, front, protected, residents),
        };
        self.probation_paid_off |= queue == Probation && verdict.history.referenced;
        if verdict.spared && self.spared_in_a_row < MAX_SPARED {
            self.spared_in_a_row += 1;
            match queue {
                Probation => self.promote_oldest(residents),
                Main => _ = self.queues.rotate(Main),
            }
            return None;
        }
        self.spared_in_a_row = 0;
        self.victim = Some((verdict.slot, verdict.history));
        Some(verdict.slot)
    }

    /// Advances the time, and once in each tick updates whatever changes slowly.
    #[inline]
    fn count_miss(&mut self, full: bool) {
        let per_turnover = usize::from(TICKS_PER_TURNOVER);
        // A cache that has just begun to fill is not a tiny cache, whose entries age quickly.
        let turnover = self.len().max(if full { 1 } else { per_turnover });
        let ticks = self.ticks.count_miss(turnover);
        if ticks == 0 {
            return;
        }
        if full {
            self.share.decay(ticks);
        }
        self.heaviest_arrival -= self.heaviest_arrival.div_ceil(per_turnover as u64);
        // However short probation is, hits within one tick are a burst.
        let burst = (self.queues.len(Probation) / BURST_DIVISOR).max(self.len() / per_turnover);
        self.burst_ticks = match burst {
            0 => 0,
            // The present tick may be about to end, so it does not count.
            burst => (burst * per_turnover).div_ceil(turnover) as u8 + 1,
        };
    }

    /// Moves the front of probation to main.
    fn promote_oldest(&mut self, residents: &dyn Residents) {
        if let Some(slot) = self.queues.front(Probation) {
            self.queues.promote(slot, residents.weight(slot));
            if self.by_cost.is_some() {
                self.entered_main(slot, residents.history(slot), residents);
            }
        }
    }

    /// Admits a key that has returned, to main if it beats its rival, and adjusts the share of probation.
    #[inline(never)]
    fn readmit(
        &mut self,
        slot: Slot,
        weight: u64,
        ghost: Ghost,
        residents: &dyn Residents,
    ) -> Usage {
        let wins = match self.by_cost {
            None => self.beats_rival_by_use(ghost, weight, residents),
            Some(_) => self.beats_rival_by_cost(ghost, slot, residents),
        };
        if ghost.queue == Probation {
            self.share.key_returned(wins, self.len());
        }
        // A loop just too long for the cache makes near misses at any size of probation. It is told
        // apart by making neither winners nor hits in probation.
        if ghost.near_miss
            && (ghost.queue == Main || wins || std::mem::take(&mut self.probation_paid_off))
        {
            let importance = match &mut self.by_cost {
                None => 1.0,
                Some(state) => state.weigh_near_miss(slot, residents),
            };
            self.share.near_miss(ghost.queue, importance, self.len());
        }

        let history = History {
            last_used: self.now().stamp(),
            quiet_ticks: 0,
            uses: (ghost.uses + 1).min(MAX_USES),
            referenced: false,
        };
        if wins {
            self.entered_main(slot, history, residents);
        }
        self.queues
            .push_back(if wins { Main } else { Probation }, slot, weight);
        Usage::new(history)
    }
}
