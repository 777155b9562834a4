//! The changes that users make directly: inserting, computing and invalidating.

use std::borrow::Borrow;

use super::commit::Origin;
use super::records::{Kind, Record};
use super::txn::{Status, Txn};
use super::{Key, KeyHash, Loaded, Probe, RemovalCause, Store, Value};
use crate::util::lists::Slot;

/// How many slots `invalidate_if` copies per turn of the lock.
const SLICE: Slot = 512;

/// One value of one key. It differs after any change to that key.
type Version = (Slot, Record);

impl<K: Key, V: Value> Store<K, V> {
    pub fn insert(&self, hash: KeyHash, key: K, value: V) {
        let loaded = Loaded::new(&key, value, self.weigher.as_ref());
        self.insert_when(hash, key, loaded, |_, _| true);
    }

    pub(super) fn insert_when(
        &self,
        hash: KeyHash,
        key: K,
        loaded: Loaded<V>,
        condition: impl FnOnce(&Txn<'_, K, V>, &Probe<'_, K>) -> bool,
    ) -> bool {
        let probe = self.keys.probe_hashed(&key, hash);
        let mut value;
        let mut txn = self.lock(probe.hash);
        if !condition(&txn, &probe) {
            return false;
        }
        let plan = txn.plan(&probe, Some(&loaded), Origin::User);
        txn.overrule_loads(&probe);
        value = Some(loaded.value);
        txn.commit(plan, key, &mut value);
        true
    }

    pub fn invalidate<Q>(&self, probe: &Probe<'_, K, Q>)
    where
        K: Borrow<Q>,
        Q: Eq + ?Sized + 'static,
    {
        self.lock(probe.hash).invalidate(probe);
    }

    /// Runs `update` with no lock held, and again if the entry changed meanwhile.
    pub fn compute(
        &self,
        probe: &Probe<'_, K>,
        mut update: impl FnMut(Option<V>) -> Option<V>,
    ) -> Option<V> {
        let key = probe.key;
        loop {
            let txn = self.lock(probe.hash);
            let version = txn.live_version(probe);
            let old = version.map(|(slot, _)| txn.with_value(slot, |_, value| value.clone()));
            drop(txn);

            let is_unchanged =
                |txn: &Txn<'_, K, V>, probe: &Probe<'_, K>| txn.live_version(probe) == version;
            if let Some(new) = update(old) {
                let loaded = Loaded::new(key, new.clone(), self.weigher.as_ref());
                if self.insert_when(probe.hash, key.clone(), loaded, is_unchanged) {
                    return Some(new);
                }
            } else {
                let mut txn = self.lock(probe.hash);
                if is_unchanged(&txn, probe) {
                    txn.invalidate(probe);
                    return None;
                }
            }
        }
    }

    pub fn invalidate_all(&self) {
        // Loads first, in every segment, so that none from before the call outlives a slow listener.
        self.overrule_all(|txn| txn.state.flights.detach_all());
        for segment in 0..self.segments.len() {
            let mut txn = self.lock_segment(segment);
            // Again, since a reload may have started from one of these values in between.
            txn.state.flights.detach_all();
            txn.remove_entries();
        }
    }

    /// Runs `predicate` on copies, with no lock held.
    pub fn invalidate_if(&self, mut predicate: impl FnMut(&K, &V) -> bool) {
        self.overrule_all(|txn| txn.state.flights.detach_unseen());
        for segment in 0..self.segments.len() {
            let slots = self.lock_segment(segment).state.records.slots();
            for start in slots.clone().step_by(SLICE as usize) {
                let mut candidates = Vec::new();
                let mut txn = self.lock_segment(segment);
                let slice = start..slots.end.min(start.saturating_add(SLICE));
                candidates.extend(slice.filter_map(|slot| txn.copy_for_judging(slot)));
                drop(txn);

                for (key, value, version) in candidates {
                    if predicate(&key, &value) {
                        self.invalidate_judged(&key, version, &mut predicate);
                    }
                }
            }
        }
    }

    /// A value that has replaced the condemned one is judged in its turn.
    fn invalidate_judged(
        &self,
        key: &K,
        judged: Version,
        predicate: &mut impl FnMut(&K, &V) -> bool,
    ) {
        let probe = self.keys.probe_hashed(key, judged.1.hash);
        let mut txn = self.lock(probe.hash);
        match txn.live_version(&probe) {
            Some(version) if version != judged => {
                let newer = txn.with_value(version.0, |_, value| value.clone());
                drop(txn);
                if predicate(key, &newer) {
                    self.invalidate(&probe);
                }
            }
            _ => txn.invalidate(&probe),
        }
    }

    fn overrule_all(&self, detach: impl Fn(&mut Txn<'_, K, V>)) {
        for segment in 0..self.segments.len() {
            let mut txn = self.lock_segment(segment);
            detach(&mut txn);
            txn.state.journal.note_all(self.open_batches.newest());
        }
    }
}

impl<K: Key, V: Value> Txn<'_, K, V> {
    /// A write beats a load: nothing that is being loaded for this key will be stored.
    #[inline]
    fn overrule_loads<Q>(&mut self, probe: &Probe<'_, K, Q>)
    where
        K: Borrow<Q>,
        Q: Eq + ?Sized + 'static,
    {
        if let Some(flight) = self.state.flights.find(probe) {
            self.state.flights.detach(flight);
        }
        self.state
            .journal
            .note(probe.hash, self.store.open_batches.newest());
    }

    fn invalidate<Q>(&mut self, probe: &Probe<'_, K, Q>)
    where
        K: Borrow<Q>,
        Q: Eq + ?Sized + 'static,
    {
        self.overrule_loads(probe);
        if let Some(slot) = self.find(probe) {
            self.remove(slot, RemovalCause::Explicit);
        }
    }

    pub fn remove_entries(&mut self) {
        for slot in self.state.records.slots() {
            if self.state.records.kind(slot) != Kind::Free {
                self.remove(slot, RemovalCause::Explicit);
            }
        }
    }

    fn live_version(&self, probe: &Probe<'_, K>) -> Option<Version> {
        let slot = self.find_live(probe)?;
        Some((slot, self.state.records[slot]))
    }

    /// Copies a value that could still be served. An absence has nothing to judge, so it just goes.
    fn copy_for_judging(&mut self, slot: Slot) -> Option<(K, V, Version)> {
        match self.state.records.kind(slot) {
            Kind::Free => None,
            Kind::Value if !matches!(self.status(slot), Status::Dead(_)) => {
                let version = (slot, self.state.records[slot]);
                Some(self.with_value(slot, |key, value| (key.clone(), value.clone(), version)))
            }
            Kind::Value | Kind::Absence => {
                self.remove(slot, RemovalCause::Explicit);
                None
            }
        }
    }
}
