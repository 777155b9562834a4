//! Removing every entry. A segment's lock is held only to swap its contents for empty ones.

use crate::error::catch;
use crate::store::after_unlock::warn_of_panic;
use crate::store::metadata::Now;
use crate::store::removal::barrier::BarrierGuard;
use crate::store::segment::State;
use crate::store::segments::Cursor;
use crate::store::{Key, RemovalCause, Store, Value};

impl<K: Key, V: Value> Store<K, V> {
    pub fn invalidate_all(&self) {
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
    pub fn remove_entries(&self) {
        self.clear(false);
    }

    /// Frees every entry, reports none, and stores nothing from now on.
    pub fn close(&self) {
        self.context.shutdown.close();
        self.context.alarm.close();
        self.listeners.start_delivery();
        self.clear(true);
    }

    fn clear(&self, detaches_flights: bool) {
        let mut cursor = Cursor::default();
        while let Some(hash) = cursor.hash() {
            let mut state = self.write_segment(hash).1;
            cursor.skip(state.range);
            if detaches_flights {
                state.flights.detach_all();
            }
            let taken = state.take_entries();
            let weight = u64::try_from(taken.meta.policy.weight());
            self.budget.refund(weight.unwrap_or(u64::MAX));
            self.budget
                .count_negatives(-(taken.negatives.len() as isize));
            self.sizing.report(&mut state.reported_len, 0);
            let barrier = self.removals_matter().then(|| state.barrier.guard());
            drop(state);
            self.dispose_of_all(taken, &barrier);
        }
        if !self.context.shutdown.is_closed() {
            self.adjust_segment_count();
        }
        if let Some(weak) = &self.weak {
            weak.shrink();
        }
    }

    fn dispose_of_all(&self, taken: State<K, V>, barrier: &Option<BarrierGuard>) {
        let (now, is_open) = (self.now(), !self.context.shutdown.is_closed());
        let causes = self.causes(&taken, &now, is_open);
        if let Some(index) = &self.tags {
            taken.meta.records.remove_from(index);
        }
        if self.removals_matter() {
            for (slot, entry) in taken.values.into_entries() {
                self.release_weak(&entry.key, Some(&entry.value));
                if is_open {
                    let cause = causes.get(slot as usize).copied();
                    let removed = (entry.value, cause.unwrap_or(RemovalCause::Explicit));
                    self.dispose((entry.key, Some(removed)), barrier);
                } else {
                    warn_of_panic(catch(|| drop(entry.value)), self.label());
                    self.dispose((entry.key, None), barrier);
                }
            }
            for (_, entry) in taken.negatives.into_entries() {
                self.release_weak(&entry.key, None);
                self.dispose((entry.key, None), barrier);
            }
            self.listeners.start_delivery();
        }
        warn_of_panic(catch(|| drop(taken.meta)), self.label());
    }

    /// Why each slot's value leaves, which it also counts. It is empty if nobody would ask, or if every
    /// cause is sure to be `Explicit`, so that clearing need not look at the entries at all.
    fn causes(&self, taken: &State<K, V>, now: &Now<'_>, is_open: bool) -> Vec<RemovalCause> {
        let is_asked = self.listeners.any() || self.context.stats.is_enabled();
        let first_expiry = (taken.meta.timers.next_due()).saturating_sub(self.lifetimes.grace);
        if !(is_open && is_asked && (self.weak.is_some() || first_expiry <= now.get())) {
            return Vec::new();
        }
        let records = &taken.meta.records;
        let mut causes = vec![RemovalCause::Explicit; records.slots().len()];
        for slot in records.slots().filter(|&slot| records.holds_value(slot)) {
            let cause = self
                .status(taken, slot, now)
                .true_cause(RemovalCause::Explicit);
            self.count_removal(cause, records.weight(slot));
            causes[slot as usize] = cause;
        }
        causes
    }

    fn release_weak(&self, key: &K, value: Option<&V>) {
        if let Some(weak) = &self.weak {
            weak.release((key, value));
        }
    }
}
