//! The changes that users make to one key: inserting, computing and removing.

use equivalent::Equivalent;

use super::commit::{Plan, Writer};
use super::records::Record;
use super::txn::Txn;
use super::{Key, KeyHash, Loaded, Probe, RemovalCause, Store, Value};

impl<K: Key, V: Value> Store<K, V> {
    /// Readies a value to be stored. It runs the user's code, so call it with no lock held.
    #[inline]
    pub(crate) fn prepare(&self, key: &K, value: V) -> Loaded<V> {
        Loaded::new(key, value, self.measure.as_ref())
    }

    pub(crate) fn insert(&self, hash: KeyHash, key: K, value: V) {
        let segment = self.segments.of(hash.get());
        segment.hint.prefetch_for_change::<K, V>(hash);
        self.watch_for_contention(segment);
        let loaded = self.prepare(&key, value);
        self.insert_over(hash, key, loaded, None);
    }

    /// Inserts a value. With `expected`, it does so only if that is still the key's live version.
    fn insert_over(
        &self,
        hash: KeyHash,
        key: K,
        loaded: Loaded<V>,
        expected: Option<Option<Record>>,
    ) -> bool {
        let probe = self.keys.probe_hashed(&key, hash);
        // Declared before the lock is taken, so that a value that is not stored is dropped after it.
        let mut value;
        // The clock is read first, while the table's memory is on its way, and not under the lock.
        let now = self.now();
        now.get();
        let mut txn = self.lock(hash);
        txn.now = now;
        if expected.is_some_and(|version| version != txn.live_version(&probe)) {
            return false;
        }
        let plan = txn.plan_insert(&probe, &loaded);
        value = Some(loaded.value);
        txn.commit(&plan, key, &mut value);
        true
    }

    pub(crate) fn invalidate<Q: Equivalent<K> + ?Sized>(&self, probe: &Probe<'_, K, Q>) {
        self.lock(probe.hash).invalidate(probe);
    }

    /// Invalidates a key, and returns the value that a read would have returned.
    pub(crate) fn remove<Q: Equivalent<K> + ?Sized>(&self, probe: &Probe<'_, K, Q>) -> Option<V> {
        let value;
        let mut txn = self.lock(probe.hash);
        let Some(slot) = txn.find_live(probe) else {
            txn.invalidate(probe);
            return None;
        };
        if self.listeners.any() {
            value = Some(txn.state.entry(slot).value.clone());
            txn.invalidate(probe);
        } else {
            txn.detach_flights(probe);
            txn.release_weight(slot);
            let key;
            (key, value) = txn.unlink(slot);
            txn.discard(key);
        }
        value
    }

    /// Runs `condition` on a copy with no lock held, and again if the value changed meanwhile.
    pub(crate) fn remove_if<Q: Equivalent<K> + ?Sized>(
        &self,
        probe: &Probe<'_, K, Q>,
        mut condition: impl FnMut(&V) -> bool,
    ) -> Option<V> {
        loop {
            let (value, version) = self.copy_live(probe)?;
            if !condition(&value) {
                return None;
            }
            if self.invalidate_version(probe, Some(version)) {
                return Some(value);
            }
        }
    }

    /// Runs `update` with no lock held, and again if the entry changed meanwhile.
    pub(crate) fn compute(
        &self,
        probe: &Probe<'_, K>,
        update: &mut dyn FnMut(Option<V>) -> Option<V>,
    ) -> Option<V> {
        loop {
            let (old, version) = self.copy_live(probe).unzip();
            let new = update(old);
            let is_done = match &new {
                Some(new) => {
                    let loaded = self.prepare(probe.key, new.clone());
                    self.insert_over(probe.hash, probe.key.clone(), loaded, Some(version))
                }
                None => self.invalidate_version(probe, version),
            };
            if is_done {
                return new;
            }
        }
    }

    /// A copy of the key's live value, and its version.
    pub(super) fn copy_live<Q>(&self, probe: &Probe<'_, K, Q>) -> Option<(V, Record)>
    where
        Q: Equivalent<K> + ?Sized,
    {
        let state = self.read_segment(probe.hash.get());
        let slot = self.find_live(&state, probe, &self.now())?;
        Some((state.entry(slot).value.clone(), state.meta.records[slot]))
    }

    /// Invalidates a key if `version` is still its live version. Returns whether it was.
    fn invalidate_version<Q>(&self, probe: &Probe<'_, K, Q>, version: Option<Record>) -> bool
    where
        Q: Equivalent<K> + ?Sized,
    {
        let mut txn = self.lock(probe.hash);
        let is_unchanged = txn.live_version(probe) == version;
        if is_unchanged {
            txn.invalidate(probe);
        }
        is_unchanged
    }
}

impl<K: Key, V: Value> Txn<'_, K, V> {
    /// Plans a store by the user, and detaches the key's flights, whose values are older.
    #[inline]
    pub(super) fn plan_insert(&mut self, probe: &Probe<'_, K>, loaded: &Loaded<V>) -> Plan {
        let plan = self.plan(probe, Some(loaded), Writer::User);
        self.detach_flights(probe);
        plan
    }

    /// Makes sure that nothing that is being loaded for this key will be stored.
    #[inline]
    fn detach_flights<Q: Equivalent<K> + ?Sized>(&mut self, probe: &Probe<'_, K, Q>) {
        self.state.flights.detach_if(probe, |_| true);
        self.store.journal.note(probe.hash.wide());
    }

    pub(super) fn invalidate<Q: Equivalent<K> + ?Sized>(&mut self, probe: &Probe<'_, K, Q>) {
        self.detach_flights(probe);
        if let Some(slot) = self.state.find(probe) {
            self.remove(slot, RemovalCause::Explicit);
        }
    }

    /// It differs after any change to the key.
    pub(super) fn live_version<Q>(&self, probe: &Probe<'_, K, Q>) -> Option<Record>
    where
        Q: Equivalent<K> + ?Sized,
    {
        Some(self.state.meta.records[self.find_live(probe)?])
    }
}
