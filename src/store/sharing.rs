//! What a shared tier needs to ask of the store.

#![cfg_attr(not(feature = "redis"), allow(dead_code))]

use std::time::Duration;

use super::loading::flights::Phase;
use super::{FlightToken, Key, Store, Value};

impl<K: Key, V: Value> Store<K, V> {
    /// How long a new value may live, before jitter and whether or not it is read.
    pub(crate) fn lifetime_of(&self, key: &K, value: &V) -> Duration {
        let expiry = self.expiry.as_ref();
        let own = expiry.and_then(|expiry| expiry.expire_after_create(key, value));
        let limits = own
            .into_iter()
            .chain(self.context.settings.expire_after_write);
        limits.min().unwrap_or(Duration::MAX)
    }

    /// Whether a write or an invalidation has come between a flight's start and now.
    pub(crate) fn is_detached(&self, token: &FlightToken) -> bool {
        let mut state = self.write_segment(token.id.hash.get()).1;
        state.flights.get(token.id).phase == Phase::Detached
    }
}
