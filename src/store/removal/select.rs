//! Invalidating the entries that a predicate or a tag selects.

use crate::store::loading::flights::Runner;
use crate::store::metadata::Status;
use crate::store::records::Record;
use crate::store::scan::{Copies, Scan};
use crate::store::segments::Cursor;
use crate::store::tags::TagId;
use crate::store::txn::Txn;
use crate::store::{Key, RemovalCause, Store, Value};
use crate::util::slot::Slot;

impl<K: Key, V: Value> Store<K, V> {
    /// Runs `predicate` on copies, with no lock held.
    pub(crate) fn invalidate_if(&self, predicate: &mut dyn FnMut(&K, &V) -> bool) {
        self.journal.note_all();
        let mut cursor = Cursor::default();
        while let Some(mut txn) = self.lock_next(&mut cursor) {
            txn.state.flights.detach_unseen();
        }

        let mut scan = Scan::default();
        while let Some(hash) = self.next_hash(&mut scan) {
            let mut copies = Copies::new();
            let mut txn = self.lock(hash);
            for slot in txn.state.slots_with(hash) {
                copies.extend(txn.copy_or_remove(slot));
            }
            drop(txn);
            for (key, value, version) in copies {
                if predicate(&key, &value) {
                    self.invalidate_selected(&key, version, predicate);
                }
            }
        }
    }

    /// If the value has changed since the predicate saw it, this runs the predicate again.
    fn invalidate_selected(
        &self,
        key: &K,
        seen: Record,
        predicate: &mut dyn FnMut(&K, &V) -> bool,
    ) {
        let probe = self.keys.probe_hashed(key, seen.hash);
        let mut txn = self.lock(probe.hash);
        match txn.find_live(&probe) {
            Some(slot) if txn.state.meta.records[slot] != seen => {
                let newer = txn.state.entry(slot).value.clone();
                drop(txn);
                if predicate(key, &newer) {
                    self.invalidate(&probe);
                }
            }
            _ => txn.invalidate(&probe),
        }
    }

    /// Runs `condition` on copies of the keys that have an entry or a flight, with no lock held.
    pub(crate) fn invalidate_keys_if(&self, condition: &mut dyn FnMut(&K) -> bool) {
        // The keys that a bulk loader will return unasked cannot be put to the condition.
        self.journal.note_all();
        let mut scan = Scan::with_flights();
        while let Some(hash) = self.next_hash(&mut scan) {
            let mut keys = Copies::<K>::new();
            let state = self.read_segment(hash.get());
            for slot in state.slots_with(hash) {
                keys.push(state.contents(slot).0.clone());
            }
            state.flights.for_each_with(hash, |flight| {
                let probe = self.keys.probe_hashed(&flight.key, hash);
                if !keys.iter().any(|key| probe.matches(key)) {
                    keys.push(flight.key.clone());
                }
            });
            drop(state);
            for key in keys.iter().filter(|key| condition(key)) {
                self.invalidate(&self.keys.probe_hashed(key, hash));
            }
        }
    }

    /// Removes the values that have `tag`. A load in flight is judged by its own value, when it ends.
    pub(crate) fn invalidate_tag(&self, tag: &str) {
        let Some(index) = &self.tags else { return };
        let (tag, mut last) = (TagId::of(tag), None);
        index.note_invalidation(tag);
        loop {
            let hashes = index.hashes(tag, last);
            hashes
                .iter()
                .for_each(|&hash| self.prefetch_for_change(hash));
            for &hash in &hashes {
                let mut txn = self.lock(hash);
                for slot in txn.state.slots_with(hash) {
                    let tags = txn.state.meta.records.tags(slot);
                    if tags.is_some_and(|tags| tags.contains(tag)) {
                        txn.detach_updates(slot);
                        // A reload may have started from this value since the tag was noted.
                        if txn.is_in_flight(slot) {
                            index.note_invalidation(tag);
                        }
                        txn.remove(slot, RemovalCause::Explicit);
                    }
                }
            }
            last = hashes.last().copied();
            if last.is_none() {
                return;
            }
        }
    }

    /// The text of a value's tags. It runs the user's code, so call it with no lock held.
    #[cfg_attr(not(feature = "redis"), allow(dead_code))]
    pub(crate) fn tags_of(&self, key: &K, value: &V) -> Vec<String> {
        let tagger = self.measure.as_ref().and_then(|all| all.tagger.as_ref());
        tagger.map_or_else(Vec::new, |tagger| tagger(key, value))
    }
}

impl<K: Key, V: Value> Txn<'_, K, V> {
    /// Copies a value that could still be served. Any other entry has nothing to judge, so it goes.
    fn copy_or_remove(&mut self, slot: Slot) -> Option<(K, V, Record)> {
        let records = &self.state.meta.records;
        if !records.holds_value(slot) || matches!(self.status(slot), Status::Dead(_)) {
            self.remove(slot, RemovalCause::Explicit);
            return None;
        }
        let entry = self.state.entry(slot);
        Some((entry.key.clone(), entry.value.clone(), records[slot]))
    }

    /// An update in progress works from the slot's value, so what it makes of that must not be stored.
    fn detach_updates(&mut self, slot: Slot) {
        let state = &mut *self.state;
        let entry = state.values.get(state.meta.records[slot].hash, slot);
        let probe = self.store.keys.probe_hashed(&entry.key, entry.hash);
        (state.flights).detach_if(&probe, |flight| flight.runner == Runner::Update);
    }
}
