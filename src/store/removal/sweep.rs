//! Finding the entries that have expired or been abandoned, a bounded slice at a time.

use crate::clock::{NEVER, Nanos};
use crate::error::catch;
use crate::expiry::sweep_time;
use crate::store::metadata::Status;
use crate::store::records::Kind;
use crate::store::scan::Scan;
use crate::store::segments::Cursor;
use crate::store::txn::Txn;
use crate::store::{Epoch, Key, RemovalCause, Store, Value};
use crate::util::slot::Slot;

/// How soon after a store the entries are checked for abandoned references and memory pressure.
pub(crate) const SCAN_PERIOD: Nanos = 1_000_000_000;

/// The most blocks of timers that are looked at in one slice.
const BLOCKS_PER_SLICE: usize = 16;
/// The most entries that are looked at in one slice.
const ENTRIES_PER_SLICE: usize = 256;

/// A pass over the timers of the whole cache.
pub(crate) struct ExpiryScan {
    cursor: Cursor,
    next_due: Nanos,
}

impl ExpiryScan {
    pub(crate) fn new() -> Self {
        Self {
            cursor: Cursor::default(),
            next_due: NEVER,
        }
    }

    /// Once the pass has ended: when the next one is due.
    pub(crate) fn next_due(&self) -> Nanos {
        sweep_time(self.next_due)
    }
}

/// Says whether to remove an entry, and for what cause.
type Verdict<'a, K, V> = dyn FnMut(&Txn<'_, K, V>, Slot) -> Option<RemovalCause> + 'a;

impl<K: Key, V: Value> Txn<'_, K, V> {
    /// Checks one block of entries, if any is due.
    #[inline]
    pub(in crate::store) fn expire_block(&mut self) {
        let next_due = self.state.meta.timers.next_due();
        if next_due != NEVER && next_due <= self.now.get() {
            self.expire_due_block();
        }
    }

    fn expire_due_block(&mut self) {
        let now = self.now.get();
        for slot in self.state.meta.timers.take_due(now).unwrap_or_default() {
            if self.state.meta.records.kind(slot) != Kind::Free {
                match self.state.meta.removal_time(slot) {
                    time if time <= now => self.remove_dead(slot, RemovalCause::Expired),
                    time => self.state.meta.timers.schedule(slot, time),
                }
            }
        }
    }

    /// Removes an entry that is of no more use. If its key is backing off after a failure, the record
    /// of that stays, in an entry of its own.
    pub(in crate::store) fn remove_dead(&mut self, slot: Slot, cause: RemovalCause) {
        let failure = self.state.meta.failures.get(&slot);
        let is_backing_off = failure.is_some_and(|failure| self.now.get() < failure.retry_at);
        if is_backing_off
            && let Ok(key) = catch(|| self.state.contents(slot).0.clone())
            && let Some(failure) = self.state.meta.failures.remove(&slot)
        {
            let hash = self.state.meta.records[slot].hash;
            self.remove(slot, cause);
            return self.create_failure(key, hash, failure);
        }
        self.remove(slot, cause);
    }
}

impl<K: Key, V: Value> Store<K, V> {
    /// Whether a cache that has entries has work that no timer announces.
    #[inline]
    pub(crate) fn needs_periodic_scan(&self) -> bool {
        self.weak.is_some() || self.context.settings.soft_values
    }

    pub(crate) fn has_weak_references(&self) -> bool {
        self.weak.is_some()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.weighted_size() == 0 && self.entry_count() == 0
    }

    /// Removes a bounded number of expired entries. Returns whether the pass has more to do.
    pub(crate) fn expire_slice(&self, scan: &mut ExpiryScan) -> bool {
        let (now, mut blocks_left) = (self.now(), BLOCKS_PER_SLICE);
        while let Some(hash) = scan.cursor.hash() {
            let state = self.read_segment(hash);
            let (next_due, range) = (state.meta.timers.next_due(), state.range);
            drop(state);
            if next_due != NEVER && next_due <= now.get() {
                // One block for each turn of the lock, since the segment's hits wait meanwhile.
                self.lock_range(hash).expire_block();
                blocks_left -= 1;
                if blocks_left == 0 {
                    return true;
                }
                continue;
            }
            scan.next_due = scan.next_due.min(next_due);
            scan.cursor.skip(range);
        }
        false
    }

    /// Removes a bounded number of entries whose weak key or value has no other owner. Returns whether
    /// the pass has more to do.
    pub(crate) fn collect_abandoned(&self, scan: &mut Scan) -> bool {
        let has_more = self.sweep_slice(scan, &mut |txn, slot| match txn.status(slot) {
            Status::Dead(cause) => Some(cause),
            Status::Live | Status::Lapsed => None,
        });
        if let (false, Some(weak)) = (has_more, &self.weak) {
            weak.shrink();
        }
        has_more
    }

    /// Puts a slice of the entries to `verdict`. Returns whether the pass has more to do.
    pub(in crate::store) fn sweep_slice(
        &self,
        scan: &mut Scan,
        verdict: &mut Verdict<'_, K, V>,
    ) -> bool {
        for _ in 0..ENTRIES_PER_SLICE {
            let Some(hash) = self.next_hash(scan) else {
                return false;
            };
            let mut txn = self.lock(hash);
            for slot in txn.state.slots_with(hash) {
                if let Some(cause) = verdict(&txn, slot) {
                    txn.remove(slot, cause);
                }
            }
        }
        true
    }

    /// They have all resolved once every removal made before this call has been reported and dropped.
    pub(crate) fn open_epochs(&self) -> Vec<Epoch> {
        let mut epochs = Vec::new();
        // A segment that has been merged away can still have removals that are being reported.
        for segment in self.segments.iter() {
            epochs.append(&mut segment.write().barrier.open_epochs());
        }
        epochs
    }
}
