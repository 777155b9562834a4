//! Telling the other processes of a change, now or as soon as the remote is back.

use std::sync::Arc;

use futures::channel::oneshot;
use tracing::Instrument;

use super::health::Health;
use super::remote::Fault;
use super::{KEYS_PER_CALL, Name, Tier};
use crate::error::{Error, ErrorKind, catch};
use crate::store::{Key, Value};

impl<K: Key, V: Value> Tier<K, V> {
    /// Drops the shared copies, and tells the other processes. It tries even while the tier is down.
    /// The caller drops the local copies afterwards, and calls [`owe`](Self::owe) if it is cut short.
    pub async fn invalidate(&self, keys: &[K]) -> Result<(), Error> {
        let names = self.names(keys);
        for (number, chunk) in names.chunks(KEYS_PER_CALL).enumerate() {
            if let Err(Fault(cause)) = self.call(self.remote.invalidate(chunk)).await {
                self.add_debts(&names[number * KEYS_PER_CALL..]);
                return Err(Error::caused_by(ErrorKind::Undelivered, cause.into()));
            }
        }
        if names.len() < keys.len() {
            let cause = "a key does not survive serialization";
            return Err(Error::caused_by(ErrorKind::Undelivered, cause.into()));
        }
        Ok(())
    }

    /// Leaves an invalidation to the keeper.
    pub fn owe(&self, keys: &[K]) {
        self.add_debts(&self.names(keys));
    }

    /// Drops a key here and everywhere else, on a task that no caller can cancel.
    pub async fn invalidate_everywhere(self: &Arc<Self>, key: K) -> Result<(), Error> {
        let (report, result) = oneshot::channel();
        let mut invalidation = Invalidation {
            tier: self.clone(),
            key: [key],
            was_tried: false,
        };
        let task = async move {
            // Any sooner, and the cache would take its own invalidation for one that it had missed.
            invalidation.tier.started().await;
            let delivered = invalidation.tier.invalidate(&invalidation.key).await;
            invalidation.was_tried = true;
            drop(invalidation);
            let _ = report.send(delivered);
        };
        self.context.spawner.spawn(task.in_current_span());
        result.await.unwrap_or(Err(Error::new(ErrorKind::Shutdown)))
    }

    fn names(&self, keys: &[K]) -> Vec<Name> {
        keys.iter().filter_map(|key| self.name(key)).collect()
    }

    fn add_debts(&self, names: &[Name]) {
        let mut state = self.state.lock();
        state.debts.add(names);
        self.health.send_replace(Health::Down);
    }
}

/// Drops the local copy when it ends, however it ends.
struct Invalidation<K: Key, V: Value> {
    tier: Arc<Tier<K, V>>,
    key: [K; 1],
    was_tried: bool,
}

impl<K: Key, V: Value> Drop for Invalidation<K, V> {
    fn drop(&mut self) {
        if !self.was_tried {
            self.tier.owe(&self.key);
        }
        let store = &self.tier.store;
        let _ = catch(|| store.invalidate(&store.keys.probe(&self.key[0])));
    }
}
