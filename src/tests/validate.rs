//! Asserting that the store's structures agree with each other.

use std::collections::BTreeSet;
use std::sync::atomic::Ordering::Relaxed;

use crate::clock::NEVER;
use crate::key::{Key, Value};
use crate::store::sweep_time;
use crate::store::{Entries, Keyed, Kind, Phase, Runner, Store};

impl<K: Key, V: Value> Store<K, V> {
    /// From now on, segments split and merge with every few entries that come and go.
    pub(crate) fn use_tiny_segments(&self) {
        self.segments.sizing.tiny_segments.store(true, Relaxed);
    }

    /// Loads may be in flight, but no thread may be inside the cache.
    pub(crate) fn validate(&self) {
        let (mut weight, mut tags, mut reported) = (0, 0, 0);
        for index in 0..self.segments.count() {
            let state = &mut *self.segments.at(index).write();
            assert_eq!(state.range.index, index, "segment {index} is in use");
            state.entries.evictor.validate(&mut state.entries.table);
            self.validate_entries(&state.entries);
            validate_notes(&state.entries);
            for link in state.entries.evictor.links() {
                assert!(state.range.contains(link.hash), "{link:?} is out of range");
                if let Some(hold) = state.entries.details.hold(link.bucket) {
                    let mut flights = state.flights.with_hash(link.hash);
                    let is_open = flights.any(|it| it.flight.number == hold.update);
                    assert!(is_open, "{link:?} is held by an update that has ended");
                }
                let own = state.entries.details.tags(link.bucket);
                tags += own.map_or(0, |tags| tags.len());
            }
            if state.entries.evictor.len() > 0 {
                let next = self.segments.next_evictable(index).map(|(next, _)| next);
                assert_eq!(next, Some(index), "trimming would pass the segment by");
            }
            for Keyed { key, flight } in state.flights.iter() {
                let probe = self.keys.probe(key);
                assert_eq!(probe.hash, flight.hash, "the hash of a flight");
                assert!(state.range.contains(probe.hash));
                let is_joinable = flight.phase != Phase::Detached && flight.is_joinable();
                let found = state.flights.joinable(&probe);
                assert_eq!(
                    found == Some(flight.id()),
                    is_joinable,
                    "{:?}",
                    flight.phase
                );
                if flight.phase == Phase::Loading && flight.runner != Runner::Update {
                    let is_live = |it| self.live_value(&state.entries, it, self.now()).is_some();
                    let entry = state.entries.find(&probe);
                    assert!(!entry.is_some_and(is_live), "a load would undo a write");
                    assert!(
                        entry.is_none() || !flight.began_vacant,
                        "a key would get two entries"
                    );
                }
            }
            let updates = state
                .flights
                .iter()
                .filter(|it| it.flight.runner == Runner::Update);
            assert_eq!(state.flights.updates, updates.count(), "open updates");
            weight += state.entries.evictor.weight();
            reported += state.reported_len;
        }
        assert_eq!(self.segments.sizing.population(), reported, "population");
        let indexed = self.tags.as_ref().map_or(0, |index| index.len());
        assert_eq!(indexed, tags, "tags in the index");
        assert_eq!(self.budget.used(), weight, "the weight that is charged");
        assert!(weight <= self.budget.maximum(), "the bound is exceeded");
    }

    /// For when every load has ended, and the background task is asleep.
    pub(crate) fn validate_at_rest(&self) {
        self.validate();
        assert!(!self.journal.has_marks(), "a batch is still open");
        let watches_tags = self.tags.as_ref().map(|it| it.invalidations.has_marks());
        assert_ne!(watches_tags, Some(true), "a load still watches tags");
        assert_eq!(self.listeners.backlog(), 0, "removals that nobody heard");
        for segment in self.segments.iter() {
            let state = segment.read();
            let entries = &state.entries;
            assert!(state.flights.is_empty(), "flights that never ended");
            assert!(!entries.details.has_reloads(), "reloads never started");
            let links = entries.evictor.links();
            let times = links.map(|link| entries.removal_time(link.bucket, &self.lifetimes));
            let due = times.min().unwrap_or(NEVER).max(self.now());
            assert!(
                self.context.alarm.wake_at() <= sweep_time(due.saturating_add(1)),
                "the background task will oversleep a deadline"
            );
        }
    }

    /// Whether the key's absence takes up room, expired or not. No listener hears of its removal.
    pub(crate) fn holds_absence(&self, key: &K) -> bool {
        let probe = self.keys.probe(key);
        let entries = &self.segments.read(probe.hash).entries;
        (entries.find(&probe)).is_some_and(|bucket| entries.at(bucket).kind() == Kind::Absence)
    }

    /// Whether the key's value was chosen for eviction while an update held it. No listener hears of that.
    pub(crate) fn has_waived(&self, key: &K) -> bool {
        let probe = self.keys.probe(key);
        let entries = &self.segments.read(probe.hash).entries;
        let hold = entries.find(&probe).and_then(|it| entries.details.hold(it));
        hold.is_some_and(|hold| hold.waived > 0)
    }

    fn validate_entries(&self, entries: &Entries<K, V>) {
        assert_eq!(entries.evictor.links().count(), entries.len(), "links");
        let negatives = entries.table.iter().filter(|it| it.value().is_none());
        assert_eq!(entries.negatives as usize, negatives.count(), "negatives");

        for link in entries.evictor.links() {
            let (bucket, entry) = (link.bucket, entries.at(link.bucket));
            let probe = self.keys.probe(&entry.key);
            assert_eq!(probe.hash, link.hash, "the hash of {link:?}");
            assert_eq!(entries.find(&probe), Some(bucket), "a key has one entry");
            let removal_time = entries.removal_time(bucket, &self.lifetimes);
            let is_in_time = entries.timers.due_at(bucket) <= removal_time;
            assert!(is_in_time, "{link:?} will be checked late");
            assert!(entry.kind() != Kind::Failure || entries.details.failure(bucket).is_some());
            let times = entries.details.times(bucket);
            assert!(
                entries.details.has_own_times
                    || self.has_read_hooks
                    || times.fixed.min(times.custom) == NEVER && times.chosen.is_none(),
                "{link:?} would be served after it expires"
            );
        }
    }
}

fn validate_notes<K, V>(entries: &Entries<K, V>) {
    let Some(notes) = &entries.details.notes else {
        return;
    };
    let is_in_use = |&bucket| entries.get(bucket).is_some();
    assert!(notes.failures.keys().all(is_in_use), "a stray failure");
    let holds_value = |&bucket| entries.get(bucket).is_some_and(|it| it.value().is_some());
    assert!(notes.stale.keys().all(holds_value), "a stray stale mark");
    assert!(notes.holds.keys().all(holds_value), "a stray hold");
    let queued = notes.queued();
    let distinct = BTreeSet::from_iter(queued.iter().copied());
    assert_eq!(distinct.len(), queued.len(), "an entry is queued twice");
    let is_stale = |bucket| notes.stale.contains_key(bucket);
    assert!(queued.iter().all(is_stale), "a queued entry is not stale");
}
