//! A segment that is locked for a change: what can be asked of its entries, and how one is removed.

use equivalent::Equivalent;

use super::after_unlock::AfterUnlock;
use super::metadata::{Now, Status};
use super::records::Kind;
use super::segment::{ReadGuard, Segment, State, WriteGuard};
use super::{Key, KeyHash, Probe, RemovalCause, Store, Value};
use crate::clock::Nanos;
use crate::stats::Counter;
use crate::util::slot::Slot;

pub(super) struct Txn<'a, K: Key, V: Value> {
    // Fields drop in order, so the lock is released before `after_unlock` does its work.
    pub state: WriteGuard<'a, K, V>,
    pub after_unlock: AfterUnlock<'a, K, V>,
    pub store: &'a Store<K, V>,
    pub segment: &'a Segment<K, V>,
    pub now: Now<'a>,
}

impl<K, V> Store<K, V> {
    /// Locks for reading the segment whose range has `hash`.
    pub(super) fn read_segment(&self, hash: u32) -> ReadGuard<'_, K, V> {
        loop {
            let state = self.segments.of(hash).read();
            if state.range.contains(hash) {
                return state;
            }
        }
    }

    #[inline]
    pub(super) fn write_segment(&self, hash: u32) -> (&Segment<K, V>, WriteGuard<'_, K, V>) {
        loop {
            let segment = self.segments.of(hash);
            let state = segment.write();
            if state.range.contains(hash) {
                return (segment, state);
            }
        }
    }

    #[inline]
    pub(super) fn now(&self) -> Now<'_> {
        Now::new(&self.context.timeline)
    }

    /// An entry's status, by the clock and by its weak references.
    #[inline]
    pub(super) fn status(&self, state: &State<K, V>, slot: Slot, now: &Now<'_>) -> Status {
        match (state.meta.status(slot, now), &self.weak) {
            (Status::Live | Status::Lapsed, Some(weak))
                if weak.is_abandoned(state.contents(slot)) =>
            {
                Status::Dead(RemovalCause::Collected)
            }
            (status, _) => status,
        }
    }

    /// Whether the slot has a value that a read would return.
    #[inline]
    pub(super) fn is_live_value(&self, state: &State<K, V>, slot: Slot, now: &Now<'_>) -> bool {
        state.meta.records.kind(slot) == Kind::Value
            && self.status(state, slot, now) == Status::Live
    }

    /// The slot of the value that a read would return.
    pub(super) fn find_live<Q: Equivalent<K> + ?Sized>(
        &self,
        state: &State<K, V>,
        probe: &Probe<'_, K, Q>,
        now: &Now<'_>,
    ) -> Option<Slot> {
        let slot = state.find(probe)?;
        self.is_live_value(state, slot, now).then_some(slot)
    }

    /// Counts a value that has left the cache, if it was evicted.
    #[inline]
    pub(super) fn count_removal(&self, cause: RemovalCause, weight: u64) {
        if self.context.stats.is_enabled() && cause.was_evicted() {
            self.context.stats.add(Counter::Evictions, 1);
            self.context.stats.add(Counter::EvictionWeight, weight);
        }
    }

    /// Whether anybody could notice what becomes of a removed entry.
    #[inline]
    pub(super) fn removals_matter(&self) -> bool {
        std::mem::needs_drop::<(K, V)>() || self.listeners.any()
    }
}

impl<K: Key, V: Value> Store<K, V> {
    #[inline]
    pub(super) fn lock(&self, hash: KeyHash) -> Txn<'_, K, V> {
        self.lock_range(hash.get())
    }

    /// Locks the segment whose range has `hash`, which need not be that of any key.
    pub(super) fn lock_range(&self, hash: u32) -> Txn<'_, K, V> {
        let (segment, state) = self.write_segment(hash);
        Txn {
            state,
            after_unlock: AfterUnlock::new(self, hash),
            store: self,
            segment,
            now: self.now(),
        }
    }
}

impl<K: Key, V: Value> Drop for Txn<'_, K, V> {
    fn drop(&mut self) {
        let (sizing, len) = (&self.store.sizing, self.state.meta.records.len());
        if sizing.has_drifted(self.state.reported_len, len) {
            sizing.report(&mut self.state.reported_len, len);
            self.after_unlock.needs_resize = true;
        }
    }
}

impl<K: Key, V: Value> Txn<'_, K, V> {
    #[inline]
    pub(super) fn status(&self, slot: Slot) -> Status {
        self.store.status(&self.state, slot, &self.now)
    }

    #[inline]
    pub(super) fn is_live_value(&self, slot: Slot) -> bool {
        self.store.is_live_value(&self.state, slot, &self.now)
    }

    pub(super) fn find_live<Q: Equivalent<K> + ?Sized>(
        &self,
        probe: &Probe<'_, K, Q>,
    ) -> Option<Slot> {
        self.store.find_live(&self.state, probe, &self.now)
    }

    /// Has the slot checked no later than `time`.
    #[inline]
    pub(super) fn schedule(&mut self, slot: Slot, time: Nanos) {
        self.state.meta.timers.schedule(slot, time);
        self.after_unlock.wake_at = self.after_unlock.wake_at.min(time);
    }

    /// Removes an entry. One that had already expired or been abandoned is reported as that.
    pub(super) fn remove(&mut self, slot: Slot, cause: RemovalCause) {
        self.release_weight(slot);
        self.unlink_and_report(slot, cause);
    }

    /// Takes an entry out of the eviction policy and the budget.
    pub(super) fn release_weight(&mut self, slot: Slot) {
        let weight = self.state.meta.records.weight(slot);
        if weight > 0 {
            self.state.meta.policy.remove(slot, weight);
            self.store.budget.refund(weight);
        }
    }

    /// The rest of a removal, once the policy and the budget have let go of the entry.
    pub(super) fn unlink_and_report(&mut self, slot: Slot, cause: RemovalCause) {
        // Only a listener can tell one kind of eviction from another.
        let cause = match cause.was_evicted() && !self.store.listeners.any() {
            true => cause,
            false => self.status(slot).true_cause(cause),
        };
        let weight = self.state.meta.records.weight(slot);
        match self.unlink(slot) {
            (key, Some(value)) => self.report(key, value, weight, cause),
            (key, None) => self.discard(key),
        }
    }

    /// Takes an entry out of its table, and frees its slot.
    pub(super) fn unlink(&mut self, slot: Slot) -> (K, Option<V>) {
        self.forget_value(slot);
        let (store, state) = (self.store, &mut *self.state);
        let record = state.meta.records[slot];
        state.meta.records.release(slot);
        let (key, value) = if record.kind == Kind::Value {
            let entry = state.values.remove(record.hash, slot);
            (entry.key, Some(entry.value))
        } else {
            store.budget.count_negatives(-1);
            (state.negatives.remove(record.hash, slot).key, None)
        };
        if let Some(weak) = &store.weak {
            weak.release((&key, value.as_ref()));
        }
        (key, value)
    }

    /// Drops all that is noted about a slot's present value: its tags, its failures and its reload.
    #[inline]
    pub(super) fn forget_value(&mut self, slot: Slot) {
        let meta = &mut self.state.meta;
        if let (Some(index), Some(tags)) = (&self.store.tags, meta.records.tags(slot)) {
            index.remove(tags, meta.records[slot].hash);
        }
        if !(meta.stale.is_empty() && meta.failures.is_empty()) {
            let deferred = &mut self.after_unlock.deferred;
            deferred.drop_later(meta.stale.forget(slot));
            deferred.drop_later(meta.failures.remove(&slot));
        }
    }

    /// Hands a value that has left the cache to the listeners, once the lock is released.
    #[inline]
    pub(super) fn report(&mut self, key: K, value: V, weight: u64, cause: RemovalCause) {
        self.store.count_removal(cause, weight);
        if self.store.removals_matter() {
            let barrier = &mut self.state.barrier;
            (self.after_unlock.barrier).get_or_insert_with(|| barrier.guard());
            self.after_unlock.removed.push((key, Some((value, cause))));
        }
    }

    /// Drops a key once the lock is released.
    #[inline]
    pub(super) fn discard(&mut self, key: K) {
        if std::mem::needs_drop::<K>() {
            self.after_unlock.removed.push((key, None));
        }
    }
}
