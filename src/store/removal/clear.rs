//! Removing every entry.
//!
//! With no listener, a segment's lock is held only to swap its contents for empty ones. With one, the
//! entries go one at a time, so that it is told of each as it would be by `invalidate`.

use crate::error::catch;
use crate::store::after_unlock::warn_of_panic;
use crate::store::metadata::Metadata;
use crate::store::scan::Scan;
use crate::store::segment::State;
use crate::store::segments::Cursor;
use crate::store::tags::TagIndex;
use crate::store::{Key, RemovalCause, Store, Value};

impl<K: Key, V: Value> Store<K, V> {
    pub(crate) fn invalidate_all(&self) {
        // Loads first, in every segment, so that none from before the call outlives a slow listener.
        self.journal.note_all();
        let mut cursor = Cursor::default();
        while let Some(mut txn) = self.lock_next(&mut cursor) {
            txn.state.flights.detach_all();
        }
        // And again, since a reload may start from one of the values in between.
        self.clear(true);
    }

    /// Removes every entry, and leaves the loads in flight as they are.
    #[cfg_attr(not(feature = "redis"), allow(dead_code))]
    pub(crate) fn remove_entries(&self) {
        self.clear(false);
    }

    /// Frees every entry, reports none, and stores nothing from now on.
    pub(crate) fn close(&self) {
        self.context.shutdown.close();
        self.context.alarm.close();
        self.listeners.start_delivery();
        self.clear(true);
    }

    fn clear(&self, detaches_flights: bool) {
        if self.listeners.any() && !self.context.shutdown.is_closed() {
            self.remove_one_by_one(detaches_flights);
        } else {
            self.swap_out_segments(detaches_flights);
        }
        if let Some(weak) = &self.weak {
            weak.shrink();
        }
    }

    fn remove_one_by_one(&self, detaches_flights: bool) {
        let mut scan = Scan::with_flights();
        while let Some(hash) = self.next_hash(&mut scan) {
            let mut txn = self.lock(hash);
            if detaches_flights {
                txn.state.flights.detach_hash(hash);
            }
            for slot in txn.state.slots_with(hash) {
                txn.remove(slot, RemovalCause::Explicit);
            }
        }
    }

    fn swap_out_segments(&self, detaches_flights: bool) {
        let mut cursor = Cursor::default();
        while let Some(hash) = cursor.hash() {
            let mut state = self.write_segment(hash).1;
            cursor.skip(state.range);
            if detaches_flights {
                state.flights.detach_all();
            }
            if self.context.stats.is_enabled() && !self.context.shutdown.is_closed() {
                self.count_evictions(&state);
            }
            let values = std::mem::take(&mut state.values);
            let negatives = std::mem::take(&mut state.negatives);
            let meta = state.meta.take();
            state.tick = state.meta.policy.now();
            let weight = u64::try_from(meta.policy.weight());
            self.budget.refund(weight.unwrap_or(u64::MAX));
            self.budget.count_negatives(-(negatives.len() as isize));
            self.sizing.report(&mut state.reported_len, 0);
            // `clean_up` waits for this, until the values have been dropped.
            let _barrier = self.removals_matter().then(|| state.barrier.guard());
            drop(state);

            drop_metadata(meta, self.tags.as_deref(), self.label());
            if std::mem::needs_drop::<(K, V)>() {
                for (_, entry) in values.into_entries() {
                    self.drop_entry(entry.key, Some(entry.value));
                }
                for (_, entry) in negatives.into_entries() {
                    self.drop_entry(entry.key, None);
                }
            }
        }
        if !self.context.shutdown.is_closed() {
            self.adjust_segment_count();
        }
    }

    /// Each is dropped by itself, since a second panic while the first unwinds would abort the process.
    #[inline(never)]
    fn drop_entry(&self, key: K, value: Option<V>) {
        if let Some(weak) = &self.weak {
            weak.release((&key, value.as_ref()));
        }
        warn_of_panic(catch(|| drop(value)), self.label());
        warn_of_panic(catch(|| drop(key)), self.label());
    }

    /// Counts the values that had already expired or been abandoned, if there can be any.
    fn count_evictions(&self, state: &State<K, V>) {
        let (now, records) = (self.now(), &state.meta.records);
        let first_expiry = (state.meta.timers.next_due()).saturating_sub(self.lifetimes.grace);
        if self.weak.is_some() || first_expiry <= now.get() {
            for slot in records.slots().filter(|&slot| records.holds_value(slot)) {
                let cause = self
                    .status(state, slot, &now)
                    .true_cause(RemovalCause::Explicit);
                self.count_removal(cause, records.weight(slot));
            }
        }
    }
}

fn drop_metadata(meta: Box<Metadata>, tags: Option<&TagIndex>, cache: &str) {
    if let Some(index) = tags {
        meta.records.remove_from(index);
    }
    warn_of_panic(catch(|| drop(meta)), cache);
}
