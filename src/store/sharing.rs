//! What a shared tier needs to ask of the store.

use std::time::Duration;

use super::flights::Phase;
use super::{BatchStart, FlightToken, Key, KeyHash, Loaded, Store, Value};

impl<K: Key, V: Value> Store<K, V> {
    /// How long a new value may live, before jitter and whether or not it is read.
    pub fn lifetime_of(&self, key: &K, value: &V) -> Duration {
        let expiry = self.expiry.as_ref();
        let own = expiry.and_then(|expiry| expiry.expire_after_create(key, value));
        let limits = own
            .into_iter()
            .chain(self.context.settings.expire_after_write);
        limits.min().unwrap_or(Duration::MAX)
    }

    /// Whether a write or an invalidation has come between a flight's start and now.
    pub fn is_detached(&self, token: &FlightToken) -> bool {
        self.lock(token.hash).state.flights.phase(token.index) == Phase::Detached
    }

    /// Inserts a value, or invalidates its key if anything has changed that since `start`.
    pub fn insert_unless_changed(&self, hash: KeyHash, key: &K, value: V, start: &BatchStart) {
        let loaded = Loaded::new(key, value, self.weigher.as_ref());
        let is_stored = self.insert_when(hash, key.clone(), loaded, |txn, _| {
            txn.state.journal.is_untouched_since(hash, start)
        });
        if !is_stored {
            self.invalidate(&self.keys.probe_hashed(key, hash));
        }
    }

    /// Removes every entry, and leaves the loads in flight as they are.
    pub fn remove_entries(&self) {
        for segment in 0..self.segments.len() {
            self.lock_segment(segment).remove_entries();
        }
    }
}
