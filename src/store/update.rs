//! The store's side of `update`, whose closure runs for a long time with no lock held.
//!
//! An update is filed as a flight that nobody can join. So every change that detaches a load also
//! detaches an update, and loads, expiry and eviction, which detach nothing, leave it alone.

use super::loading::flights::{FlightToken, Phase, Runner};
use super::{Key, Loaded, Probe, Store, Value};

/// An update in progress. Dropping it changes nothing.
pub(crate) struct OpenUpdate<'a, K: Key, V: Value> {
    store: &'a Store<K, V>,
    token: Option<FlightToken>,
}

impl<K: Key, V: Value> Store<K, V> {
    /// Starts to watch a key for changes. Returns its live value too, and counts no access.
    pub(crate) fn open_update(&self, probe: &Probe<'_, K>) -> (OpenUpdate<'_, K, V>, Option<V>) {
        let (key, old);
        key = probe.key.clone();
        let mut txn = self.lock(probe.hash);
        old = (txn.find_live(probe)).map(|slot| txn.state.entry(slot).value.clone());
        let phase = old.as_ref().map_or(Phase::Loading, |_| Phase::Reloading);
        let token = Some(txn.start_flight(key, probe.hash, (phase, Runner::Update)));
        (OpenUpdate { store: self, token }, old)
    }
}

impl<K: Key, V: Value> OpenUpdate<'_, K, V> {
    /// Stores a value, or with `None` removes the key, unless another change has come between.
    /// Returns whether it did.
    pub(crate) fn apply(mut self, new: Option<Loaded<V>>) -> bool {
        let (store, token) = (self.store, self.token.take().expect("taken only here"));
        let (flight, mut value);
        let mut txn = store.lock(token.id.hash);
        flight = txn.state.flights.take(token.id);
        let probe = store.keys.probe_hashed(&flight.key, token.id.hash);
        let is_current = match flight.phase {
            Phase::Detached => false,
            Phase::ReloadingIfKept => txn.find_live(&probe).is_some(),
            _ => true,
        };
        let mark = flight.extras.as_ref().and_then(|all| all.tag_mark.as_ref());
        match &new {
            _ if !is_current => false,
            None => {
                txn.invalidate(&probe);
                true
            }
            Some(loaded) if store.has_invalidated_tag(&loaded.tags, mark) => false,
            Some(loaded) => {
                let plan = txn.plan_insert(&probe, loaded);
                value = new.map(|loaded| loaded.value);
                txn.commit_unless_invalidated(&plan, flight.key, &mut value, mark)
            }
        }
    }
}

impl<K: Key, V: Value> Drop for OpenUpdate<'_, K, V> {
    fn drop(&mut self) {
        if let Some(token) = self.token.take() {
            let mut txn = self.store.lock(token.id.hash);
            let flight = txn.state.flights.take(token.id);
            txn.discard(flight.key);
        }
    }
}
