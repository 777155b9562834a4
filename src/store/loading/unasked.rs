//! Storing a value that has no flight: a key that a bulk loader returns unasked, or one that is being
//! written through to a shared tier. The [journal](super::journal) says whether it is still current.

use super::journal::Mark;
use crate::clock::Nanos;
use crate::store::commit::Writer;
use crate::store::{Key, KeyHash, Loaded, Store, Value};

/// When a bulk load or a write began. Changes are noted for as long as it lives.
pub(crate) struct BatchStart {
    keys: Mark,
    tags: Option<Mark>,
    time: Nanos,
}

impl<K: Key, V: Value> Store<K, V> {
    pub(crate) fn open_batch(&self) -> BatchStart {
        BatchStart {
            time: self.context.timeline.now(),
            keys: self.journal.mark(),
            tags: self.tags.as_ref().map(|tags| tags.invalidations.mark()),
        }
    }

    /// Stores a key that a batch was not asked for, unless anything newer has happened to it.
    pub(crate) fn offer(&self, key: K, loaded: Loaded<V>, batch: &BatchStart) {
        let probe = self.keys.probe(&key);
        let mut value;
        let mut txn = self.lock(probe.hash);
        let is_newer = |slot| txn.state.meta.records[slot].written_at > batch.time;
        if self.is_current(probe.hash, &loaded, batch)
            && !txn.state.find(&probe).is_some_and(is_newer)
            && txn.state.flights.find(&probe).is_none()
        {
            let plan = txn.plan(&probe, Some(&loaded), Writer::Loader);
            value = Some(loaded.value);
            txn.commit_unless_invalidated(&plan, key, &mut value, batch.tags.as_ref());
        }
    }

    /// Inserts a value, or invalidates its key if anything has changed that since `start`.
    pub(crate) fn insert_unless_changed(
        &self,
        hash: KeyHash,
        key: &K,
        value: V,
        start: &BatchStart,
    ) {
        let (loaded, copy) = (self.prepare(key, value), key.clone());
        let probe = self.keys.probe_hashed(key, hash);
        let mut value;
        let mut txn = self.lock(hash);
        if !self.is_current(hash, &loaded, start) {
            return txn.invalidate(&probe);
        }
        let plan = txn.plan_insert(&probe, &loaded);
        value = Some(loaded.value);
        txn.commit_unless_invalidated(&plan, copy, &mut value, start.tags.as_ref());
    }

    fn is_current(&self, hash: KeyHash, loaded: &Loaded<V>, start: &BatchStart) -> bool {
        !self.journal.may_have_changed(hash.wide(), &start.keys)
            && !self.has_invalidated_tag(&loaded.tags, start.tags.as_ref())
    }
}
