//! Keeping the size bound.
//!
//! The bound is global and the policies are per segment. A writer evicts from its own segment while
//! that holds about its share. Otherwise it overdraws the budget, releases its lock, and trims all
//! the segments in turn before it returns. So the overshoot is at most one entry per writer.

use super::records::{Kind, Records};
use super::segment::State;
use super::txn::Txn;
use super::{Key, RemovalCause, Store, Value};
use crate::eviction::{EvictionPolicy, Residents, Usage};
use crate::util::lists::Slot;

/// With fewer entries than this, a segment alone would be a poor judge of what is cold.
const FEWEST_TO_CHOOSE_FROM: usize = 32;

/// Trimming passes over a segment with fewer entries than this, in proportion. Otherwise it would
/// come back to them much sooner than to the entries of other segments.
const ENTRIES_FOR_EVERY_TURN: usize = 16;

/// Where an entry is.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Place {
    pub segment: usize,
    pub slot: Slot,
}

/// A segment's entries, as its policy sees them.
pub(super) struct Census<'a, K, V> {
    pub store: &'a Store<K, V>,
    pub records: &'a Records,
}

impl<K: Key, V: Value> Residents for Census<'_, K, V> {
    #[inline]
    fn usage(&self, slot: Slot, visit: &mut dyn FnMut(&Usage)) {
        let record = &self.records[slot];
        match (record.kind, &self.store.absences) {
            (Kind::Absence, Some(absences)) => {
                absences.at(record.hash, slot, |_, entry| visit(&entry.usage))
            }
            _ => self
                .store
                .values
                .at(record.hash, slot, |_, entry| visit(&entry.usage)),
        }
    }

    #[inline]
    fn weight(&self, slot: Slot) -> u64 {
        self.records.weight(slot)
    }

    fn cost(&self, _: Slot) -> u64 {
        1
    }

    #[inline]
    fn hash(&self, slot: Slot) -> u32 {
        self.records[slot].hash.0
    }
}

impl<K: Key, V: Value> Txn<'_, K, V> {
    #[inline]
    fn with_policy<R>(
        &mut self,
        act: impl FnOnce(&mut EvictionPolicy, &Census<'_, K, V>) -> R,
    ) -> R {
        let State {
            policy, records, ..
        } = &mut *self.state;
        let result = act(
            policy,
            &Census {
                store: self.store,
                records,
            },
        );
        self.segment.publish_tick(policy.now());
        result
    }

    /// Enters a slot into the policy, unless it weighs nothing and so is never evicted.
    #[inline]
    pub fn admit(&mut self, slot: Slot, has_room: bool) -> Usage {
        self.with_policy(|policy, census| match census.weight(slot) {
            0 => Usage::default(),
            weight => policy.admit(slot, census.hash(slot), weight, !has_room, census),
        })
    }

    /// Tells the policy that a slot's weight has changed from `old`.
    pub fn reweigh(&mut self, slot: Slot, old: u64) {
        match (old, self.state.records.weight(slot)) {
            (old, new) if old == new => {}
            (old, 0) => self.state.policy.remove(slot, old),
            (0, _) => {
                let usage = self.admit(slot, true);
                let hash = self.state.records[slot].hash;
                self.store
                    .values
                    .update(hash, slot, |entry| entry.usage = usage);
            }
            (old, new) => self.state.policy.reweigh(slot, old, new),
        }
    }

    /// Charges `owed` to the budget, evicting other entries than `newcomer` to pay for it.
    #[inline]
    pub fn make_room(&mut self, mut owed: u64, newcomer: Slot) {
        let budget = &self.store.budget;
        while owed > 0 && !budget.try_charge(owed) {
            if !self.should_evict_here(newcomer) {
                return budget.overdraw(owed);
            }
            if let Some(victim) = self.step(Some(newcomer)) {
                let freed = self.state.records.weight(victim);
                self.evict(victim);
                budget.refund(freed.saturating_sub(owed));
                owed = owed.saturating_sub(freed);
            }
        }
    }

    #[inline]
    fn should_evict_here(&self, newcomer: Slot) -> bool {
        let (policy, segments) = (&self.state.policy, self.store.segments.len());
        if segments == 1 {
            return self.has_candidates(Some(newcomer));
        }
        let share = self.store.budget.maximum() >> segments.ilog2();
        policy.len() > FEWEST_TO_CHOOSE_FROM && policy.weight() >= u128::from(share - share / 8)
    }

    fn has_candidates(&self, spared: Option<Slot>) -> bool {
        let policy = &self.state.policy;
        policy.len() > usize::from(spared.is_some_and(|slot| policy.contains(slot)))
    }

    fn takes_its_turn(&mut self) -> bool {
        let credit = self.state.turn_credit + self.state.policy.len();
        self.state.turn_credit = credit % ENTRIES_FOR_EVERY_TURN;
        credit >= ENTRIES_FOR_EVERY_TURN
    }

    #[inline]
    fn step(&mut self, spared: Option<Slot>) -> Option<Slot> {
        self.with_policy(|policy, census| policy.step(spared, census))
    }

    #[inline]
    fn evict(&mut self, victim: Slot) {
        self.with_policy(|policy, census| policy.evict(victim, census));
        self.unlink(victim, RemovalCause::Size);
    }
}

impl<K: Key, V: Value> Store<K, V> {
    pub fn set_maximum(&self, maximum: u64) {
        self.budget.set_maximum(maximum);
        self.trim(None);
    }

    /// Evicts until the bound holds. `newcomer` goes only if the bound has shrunk below its weight.
    #[cold]
    pub(super) fn trim(&self, newcomer: Option<Place>) {
        let segments = self.segments.len();
        let mut index = self.budget.advance_hand();
        for spared in [newcomer, None] {
            let mut empty_handed = 0;
            while empty_handed < segments && self.budget.is_exceeded() {
                let had_candidates = self.trim_step(index % segments, spared);
                empty_handed = if had_candidates { 0 } else { empty_handed + 1 };
                index = index.wrapping_add(1);
            }
        }
    }

    /// Moves one segment's hand one step, if it is due. Returns whether it has anything to evict.
    fn trim_step(&self, segment: usize, spared: Option<Place>) -> bool {
        let spared = spared
            .filter(|place| place.segment == segment)
            .map(|place| place.slot);
        let mut txn = self.lock_segment(segment);
        if !txn.has_candidates(spared) {
            return false;
        }
        if txn.takes_its_turn()
            && let Some(victim) = txn.step(spared)
            && self.budget.refund_excess(txn.state.records.weight(victim))
        {
            txn.evict(victim);
        }
        true
    }
}
