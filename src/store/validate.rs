//! For tests: asserting that the store's structures agree with each other.

use std::collections::BTreeSet;
use std::sync::atomic::Ordering::Relaxed;

use super::loading::flights::{Phase, Runner};
use super::records::Kind;
use super::segment::State;
use super::{Key, Store, Value};
use crate::clock::NEVER;
use crate::expiry::sweep_time;

impl<K: Key, V: Value> Store<K, V> {
    /// From now on, segments split and merge with every few entries that come and go.
    pub(crate) fn use_tiny_segments(&self) {
        self.sizing.tiny_segments.store(true, Relaxed);
    }

    /// Loads may be in flight, but no thread may be inside the cache.
    pub(crate) fn validate(&self) {
        let (mut weight, mut tags, mut reported) = (0, 0, 0);
        for index in 0..self.segments.count() {
            let state = self.segments.at(index).read();
            assert!(state.range.contains(index), "segment {index} is in use");
            self.validate_entries(&state);
            self.validate_flights(&state);
            validate_metadata(&state);
            let records = &state.meta.records;
            for (slot, _) in records.in_use() {
                weight += records.weight(slot);
                tags += records.tags(slot).map_or(0, |tags| tags.len());
            }
            reported += state.reported_len;
        }
        assert_eq!(self.sizing.population(), reported, "the population");
        let indexed = self.tags.as_ref().map_or(0, |index| index.len());
        assert_eq!(indexed, tags, "tags in the index");
        assert_eq!(self.budget.used(), weight, "the weight that is charged");
        assert!(weight <= self.budget.maximum(), "the bound is exceeded");
    }

    /// For when every load has ended, and the background task is asleep.
    pub(crate) fn validate_at_rest(&self) {
        self.validate();
        assert!(!self.journal.has_marks(), "a batch is still open");
        let watches_tags = self
            .tags
            .as_ref()
            .map(|tags| tags.invalidations.has_marks());
        assert_ne!(watches_tags, Some(true), "a load still watches tags");
        assert_eq!(self.listeners.backlog(), 0, "removals that nobody heard");
        for segment in self.segments.iter() {
            let state = segment.read();
            let meta = &state.meta;
            assert_eq!(state.flights.iter().count(), 0, "flights that never ended");
            assert_eq!(meta.stale.queued(), [], "reloads that never started");
            let times = meta
                .records
                .in_use()
                .map(|(slot, _)| meta.removal_time(slot));
            let due = times.min().unwrap_or(NEVER).max(self.now().get());
            assert!(
                self.context.alarm.wake_at() <= sweep_time(due.saturating_add(1)),
                "the background task will oversleep a deadline"
            );
        }
    }

    /// Whether the key's absence takes up room, expired or not. No listener hears of its removal.
    pub(crate) fn holds_absence(&self, key: &K) -> bool {
        let probe = self.keys.probe(key);
        let state = self.read_segment(probe.hash.get());
        (state.find(&probe)).is_some_and(|slot| state.meta.records.kind(slot) == Kind::Absence)
    }

    fn validate_entries(&self, state: &State<K, V>) {
        let records = &state.meta.records;
        assert_eq!(records.in_use().count(), records.len(), "slots in use");
        assert_eq!(state.values.len() + state.negatives.len(), records.len());
        for (slot, record) in records.in_use() {
            let probe = self.keys.probe(state.contents(slot).0);
            assert_eq!(probe.hash, record.hash, "the hash of slot {slot}");
            assert!(state.range.contains(record.hash.get()), "slot {slot}");
            assert_eq!(state.find(&probe), Some(slot), "a key has one entry");
            assert!(
                record.kind != Kind::Value
                    || state.entry(slot).fresh_until <= state.meta.deadlines(slot).fixed,
                "slot {slot} would be served after it expires"
            );
        }
    }

    fn validate_flights(&self, state: &State<K, V>) {
        for flight in state.flights.iter() {
            let probe = self.keys.probe(&flight.key);
            assert_eq!(probe.hash, flight.id.hash, "the hash of a flight");
            assert!(state.range.contains(probe.hash.get()));
            let is_joinable = flight.phase != Phase::Detached && flight.is_joinable();
            let found = state.flights.find_if(&probe, |other| other.is_joinable());
            assert_eq!(found == Some(flight.id), is_joinable, "{:?}", flight.phase);
            if flight.phase == Phase::Loading && flight.runner != Runner::Update {
                let live = self.find_live(state, &probe, &self.now());
                assert_eq!(live, None, "a load would undo a write");
            }
        }
    }
}

fn validate_metadata<K, V>(state: &State<K, V>) {
    let (meta, records) = (&state.meta, &state.meta.records);
    meta.policy.validate(&state.policy_view());
    for slot in records.slots() {
        let is_evictable = records.kind(slot) != Kind::Free && records.weight(slot) > 0;
        assert_eq!(meta.policy.contains(slot), is_evictable, "slot {slot}");
    }
    for (slot, record) in records.in_use() {
        let is_in_time = meta.timers.due_at(slot) <= meta.removal_time(slot);
        assert!(is_in_time, "slot {slot} will be checked late");
        assert!(record.kind != Kind::Failure || meta.failures.contains_key(&slot));
    }
    for &slot in meta.failures.keys() {
        assert_ne!(records.kind(slot), Kind::Free, "slot {slot} has a failure");
    }

    let marked: BTreeSet<_> = meta.stale.marked().collect();
    assert!(marked.iter().all(|&slot| records.holds_value(slot)));
    let queued = meta.stale.queued();
    let distinct: BTreeSet<_> = queued.iter().copied().collect();
    assert_eq!(distinct.len(), queued.len(), "a slot is queued twice");
    assert!(distinct.is_subset(&marked), "a queued slot is not stale");
}
