//! Keeping the size bound.
//!
//! The bound is global and the policies are per segment. A writer evicts from its own segment while
//! that holds about its share. Otherwise it overdraws the budget, releases its lock, and trims all
//! the segments in turn before it returns. So the overshoot is at most one entry per writer.

use crate::eviction::{Residents, Usage};
use crate::store::txn::Txn;
use crate::store::{Key, KeyHash, RemovalCause, Store, Value};
use crate::util::slot::Slot;

/// With fewer entries than this, a segment alone would be a poor judge of what is cold.
const FEWEST_TO_CHOOSE_FROM: usize = 32;

/// Trimming passes over a segment with fewer entries than this, in proportion. Otherwise it would
/// come back to them much sooner than to the entries of other segments.
const ENTRIES_FOR_EVERY_TURN: usize = 16;

/// A weighted cache keeps this many absences and failures, or as many as it has values.
const NEGATIVES_ALWAYS_ALLOWED: usize = 10_000;

impl<K: Key, V: Value> Txn<'_, K, V> {
    /// Enters a slot into the policy, unless it weighs nothing and so is never evicted.
    #[inline]
    pub(in crate::store) fn admit(&mut self, slot: Slot, is_full: bool) -> Usage {
        let (policy, view) = self.state.policy_and_view();
        let usage = match view.weight(slot) {
            0 => Usage::default(),
            weight => policy.admit(slot, view.hash(slot), weight, is_full, &view),
        };
        self.state.tick = self.state.meta.policy.now();
        usage
    }

    /// Tells the policy that a value's weight has changed from `old`.
    pub(in crate::store) fn reweigh(&mut self, slot: Slot, old: u64) {
        match (old, self.state.meta.records.weight(slot)) {
            (old, 0) => self.state.meta.policy.remove(slot, old),
            (0, _) => self.state.entry_mut(slot).usage = self.admit(slot, false),
            (old, new) => self.state.meta.policy.reweigh(slot, old, new),
        }
    }

    /// Charges `owed` to the budget, evicting other entries than `newcomer` to pay for it. Returns whether
    /// the newcomer is kept.
    pub(in crate::store) fn make_room(&mut self, mut owed: u64, newcomer: Slot) -> bool {
        let budget = &self.store.budget;
        while owed > 0 && !budget.try_charge(owed) {
            if !self.should_evict_here(newcomer) && budget.overdraw(owed) {
                return true;
            }
            if !self.has_candidates(Some(newcomer)) {
                // The total would overflow, so the newcomer goes, and only what it paid is refunded.
                let weight = self.state.meta.records.weight(newcomer);
                budget.refund(weight - owed);
                self.evict(newcomer);
                return false;
            }
            if let Some(victim) = self.step(Some(newcomer)) {
                let freed = self.state.meta.records.weight(victim);
                self.evict(victim);
                budget.refund(freed.saturating_sub(owed));
                owed = owed.saturating_sub(freed);
            }
        }
        self.prefetch_next_victims();
        true
    }

    /// A victim is cold, and so is all that is known of it. Waiting for that memory would be a large
    /// part of a miss. It is fetched over two evictions, since the record says where the entry is.
    #[inline]
    fn prefetch_next_victims(&mut self) {
        let meta = &mut self.state.meta;
        for [next, after_next] in meta.policy.look_ahead().into_iter().flatten() {
            let hash = meta.records[next].hash;
            meta.policy.prefetch(hash.remixed());
            self.segment.hint.prefetch_for_change::<K, V>(hash);
            meta.records.prefetch(after_next);
        }
    }

    #[inline]
    fn should_evict_here(&self, newcomer: Slot) -> bool {
        if self.store.segments.count() == 1 {
            return self.has_candidates(Some(newcomer));
        }
        let policy = &self.state.meta.policy;
        let share = self.state.range.share_of(self.store.budget.maximum());
        policy.len() > FEWEST_TO_CHOOSE_FROM && policy.weight() >= u128::from(share - share / 8)
    }

    #[inline]
    fn has_candidates(&self, spared: Option<Slot>) -> bool {
        let policy = &self.state.meta.policy;
        policy.len() > 1 || policy.len() > usize::from(spared.is_some_and(|s| policy.contains(s)))
    }

    fn takes_its_turn(&mut self) -> bool {
        let meta = &mut self.state.meta;
        let credit = meta.turn_credit + meta.policy.len();
        meta.turn_credit = credit % ENTRIES_FOR_EVERY_TURN;
        credit >= ENTRIES_FOR_EVERY_TURN
    }

    #[inline]
    fn step(&mut self, spared: Option<Slot>) -> Option<Slot> {
        let (policy, view) = self.state.policy_and_view();
        policy.step(spared, &view)
    }

    fn evict(&mut self, victim: Slot) {
        let (policy, view) = self.state.policy_and_view();
        policy.evict(victim, &view);
        self.unlink_and_report(victim, RemovalCause::Size);
    }
}

impl<K: Key, V: Value> Store<K, V> {
    pub(crate) fn set_maximum(&self, maximum: u64) {
        self.budget.set_maximum(maximum);
        self.trim(None);
    }

    /// Evicts until the bound holds. `newcomer` goes only if the bound has shrunk below its weight.
    ///
    /// It visits hashes in order rather than segments, so a segment that has twice the range of
    /// another gets twice the turns.
    #[cold]
    pub(in crate::store) fn trim(&self, newcomer: Option<KeyHash>) {
        let mut hash = self.budget.advance_hand();
        for spared in [newcomer, None] {
            let mut empty_handed = 0;
            while empty_handed < self.segments.count().next_power_of_two()
                && self.budget.is_exceeded()
            {
                let count = self.segments.count();
                let had_candidates = self.trim_step(hash, spared);
                let may_have_missed_some = had_candidates || count != self.segments.count();
                empty_handed = if may_have_missed_some {
                    0
                } else {
                    empty_handed + 1
                };
                hash = hash.wrapping_add(1);
            }
        }
    }

    /// Moves one segment's hand one step, if it is due. Returns whether it has anything to evict.
    fn trim_step(&self, hash: u32, spared: Option<KeyHash>) -> bool {
        let mut txn = self.lock_range(hash);
        let spared = spared.and_then(|hash| txn.state.newest_with(hash));
        if !txn.has_candidates(spared) {
            return false;
        }
        if txn.takes_its_turn()
            && let Some(victim) = txn.step(spared)
            && (self.budget).refund_excess(txn.state.meta.records.weight(victim))
        {
            txn.evict(victim);
        }
        true
    }

    /// Drops absences and failures at random, while a weighted cache has too many.
    #[inline]
    pub(in crate::store) fn limit_negatives(&self) {
        if self.budget.negatives() > NEGATIVES_ALWAYS_ALLOWED {
            self.drop_excess_negatives();
        }
    }

    #[cold]
    fn drop_excess_negatives(&self) {
        let is_excessive = || {
            // The population is an estimate, so the values are counted on the low side.
            let (negatives, population) = (self.budget.negatives(), self.sizing.population());
            let values = (population - population / 8).saturating_sub(negatives);
            negatives > values.max(NEGATIVES_ALWAYS_ALLOWED)
        };
        let mut empty_handed = 0;
        while empty_handed < 2 * self.segments.count() && is_excessive() {
            let hash = self.budget.advance_hand();
            let mut txn = self.lock_range(hash);
            // This loop is what a resize would call, so calling it again could nest without limit.
            txn.after_unlock.limits_negatives = false;
            let anywhere = KeyHash::from_bits(KeyHash::from_bits(hash).remixed());
            empty_handed += 1;
            if let Some(slot) = txn.state.negatives.slot_near(anywhere) {
                txn.remove(slot, RemovalCause::Size);
                empty_handed = 0;
            }
        }
    }
}
