//! For tests: asserting that the store's structures agree with each other.

use std::collections::BTreeSet;

use super::flights::Phase;
use super::records::Kind;
use super::room::Census;
use super::txn::Txn;
use super::{Key, Store, Value};
use crate::clock::{NEVER, Nanos};
use crate::expiry::Wheel;
use crate::util::lists::Slot;

/// A timer may fire one tick of the wheel late.
const TIMER_SLACK: Nanos = 1_000_000;

impl<K: Key, V: Value> Store<K, V> {
    /// Loads may be in flight, but no thread may be inside the cache.
    pub fn validate(&self) {
        let (mut values, mut absences, mut weight) = (0, 0, 0);
        for index in 0..self.segments.len() {
            let txn = self.lock_segment(index);
            txn.validate_records();
            txn.validate_policy();
            txn.validate_timers();
            txn.validate_flights();
            txn.validate_stale_entries();
            for slot in txn.slots_in_use() {
                match txn.state.records.kind(slot) {
                    Kind::Value => values += 1,
                    _ => absences += 1,
                }
                weight += txn.state.records.weight(slot);
            }
        }
        assert_eq!(self.values.len(), values, "values in the map");
        assert_eq!(self.entry_count(), values as u64, "the count of values");
        let in_map = self.absences.as_ref().map_or(0, |table| table.len());
        assert_eq!(in_map, absences, "absences in the map");
        assert_eq!(self.budget.used(), weight, "the weight that is charged");
        assert!(weight <= self.budget.maximum(), "the bound is exceeded");
    }

    /// For when every load has ended, and the background task is asleep.
    pub fn validate_at_rest(&self) {
        self.validate();
        assert_eq!(self.loads_in_flight(), 0, "flights that never ended");
        assert_eq!(self.open_batches.newest(), None, "a batch is still open");
        assert_eq!(self.listeners.backlog(), 0, "removals that nobody heard");
        for index in 0..self.segments.len() {
            let txn = self.lock_segment(index);
            assert_eq!(txn.state.stale.queued(), [], "reloads that never started");
            assert!(
                self.context.alarm.wake_at() <= txn.latest_sweep(),
                "the background task will oversleep a deadline"
            );
        }
    }

    /// Whether the key's absence takes up room, expired or not. No listener hears of its removal.
    pub fn holds_absence(&self, key: &K) -> bool {
        let txn = self.lock(self.keys.probe(key).hash);
        let slot = txn.find(&self.keys.probe(key));
        slot.is_some_and(|slot| txn.state.records.kind(slot) == Kind::Absence)
    }
}

impl<K: Key, V: Value> Txn<'_, K, V> {
    fn slots_in_use(&self) -> impl Iterator<Item = Slot> {
        let records = &self.state.records;
        records
            .slots()
            .filter(|&slot| records.kind(slot) != Kind::Free)
    }

    fn validate_records(&self) {
        let (store, records) = (self.store, &self.state.records);
        let mut slots: Vec<_> = self.slots_in_use().collect();
        slots.extend(records.free_slots());
        slots.sort_unstable();
        assert!(
            slots.into_iter().eq(records.slots()),
            "a slot is either in use or free, once"
        );

        for slot in self.slots_in_use() {
            let hash = records[slot].hash;
            let (key, fresh_until) = match (records.kind(slot), &store.absences) {
                (Kind::Absence, Some(table)) => {
                    table.at(hash, slot, |key, entry| (key.clone(), entry.fresh_until))
                }
                _ => (store.values).at(hash, slot, |key, entry| (key.clone(), entry.fresh_until)),
            };
            let probe = store.keys.probe(&key);
            assert_eq!(probe.hash, hash, "the hash of slot {slot}");
            assert_eq!(store.segment_index(hash), self.index, "slot {slot}");
            assert_eq!(self.find(&probe), Some(slot), "a key has one entry");
            assert!(
                fresh_until <= self.write_deadline(slot),
                "slot {slot} would be served after it expires"
            );
        }
    }

    fn validate_policy(&self) {
        let (policy, records) = (&self.state.policy, &self.state.records);
        policy.validate(&Census {
            store: self.store,
            records,
        });
        for slot in records.slots() {
            let evictable = records.kind(slot) != Kind::Free && records.weight(slot) > 0;
            assert_eq!(policy.contains(slot), evictable, "slot {slot} in a queue");
        }
    }

    fn removal_time(&self, slot: Slot) -> Nanos {
        let kind = self.state.records.kind(slot);
        self.store.removal_time(kind, self.deadline(slot))
    }

    /// The time by which this segment's next entry must have been swept.
    fn latest_sweep(&self) -> Nanos {
        let earliest = self.slots_in_use().map(|s| self.removal_time(s)).min();
        let due = earliest.unwrap_or(NEVER).max(self.now());
        due.saturating_add(TIMER_SLACK)
    }

    fn validate_timers(&self) {
        let (records, timers) = (&self.state.records, self.state.timers.as_ref());
        for slot in records.slots() {
            let has_timer = timers.is_some_and(|timers| timers.contains(slot));
            if records.kind(slot) == Kind::Free {
                assert!(!has_timer, "free slot {slot} has a timer");
            } else if self.removal_time(slot) != NEVER {
                assert!(has_timer, "slot {slot} has no timer");
            }
        }
        let next_due = timers.map_or(NEVER, Wheel::next_due);
        assert!(next_due <= self.latest_sweep(), "a timer is set too late");
    }

    fn validate_flights(&self) {
        let (store, flights) = (self.store, &self.state.flights);
        let mut attached = 0;
        for (index, flight) in flights.iter() {
            let probe = store.keys.probe(&flight.key);
            assert_eq!(probe.hash, flight.hash, "the hash of a flight");
            assert_eq!(store.segment_index(flight.hash), self.index);
            let is_attached = flight.phase != Phase::Detached;
            let is_found = flights.find(&probe) == Some(index);
            assert_eq!(is_found, is_attached, "a {:?} flight", flight.phase);
            attached += usize::from(is_attached);
            if flight.phase == Phase::Loading {
                assert_eq!(self.find_live(&probe), None, "a load would undo a write");
            }
        }
        assert_eq!(flights.attached_count(), attached, "flights in the index");
    }

    fn validate_stale_entries(&self) {
        let stale = &self.state.stale;
        let marked: BTreeSet<_> = stale.marked().collect();
        for &slot in &marked {
            let kind = self.state.records.kind(slot);
            assert_eq!(kind, Kind::Value, "slot {slot} is marked stale");
        }
        let queued = stale.queued();
        let distinct: BTreeSet<_> = queued.iter().copied().collect();
        assert_eq!(distinct.len(), queued.len(), "a slot is queued twice");
        assert!(distinct.is_subset(&marked), "a queued slot is not stale");
    }
}
