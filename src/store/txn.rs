//! A locked segment: what can be asked of its entries, and how one is removed.

use std::borrow::Borrow;
use std::cell::Cell;
use std::sync::MutexGuard;

use super::aftermath::Aftermath;
use super::records::Kind;
use super::segment::{Segment, State};
use super::{Key, KeyHash, Probe, RemovalCause, Store, Value};
use crate::clock::{NEVER, Nanos};
use crate::expiry::{Jitter, Wheel};
use crate::stats::Counter;
use crate::util::lists::Slot;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Status {
    Live,
    /// Expired, but kept for `stale_if_error`.
    Lapsed,
    /// Only waiting to be swept.
    Dead(RemovalCause),
}

pub(super) struct Txn<'a, K: Key, V: Value> {
    // Fields drop in order: the lock is released before the aftermath runs.
    pub state: MutexGuard<'a, State<K, V>>,
    pub aftermath: Aftermath<'a, K, V>,
    pub store: &'a Store<K, V>,
    pub segment: &'a Segment<K, V>,
    pub index: usize,
    /// Read at first use, so that the whole change happens at one time.
    now: Cell<Option<Nanos>>,
}

impl<K: Key, V: Value> Store<K, V> {
    #[inline]
    pub(super) fn lock(&self, hash: KeyHash) -> Txn<'_, K, V> {
        self.lock_segment(self.segment_index(hash))
    }

    #[inline]
    pub(super) fn lock_segment(&self, index: usize) -> Txn<'_, K, V> {
        let segment = &self.segments[index];
        Txn {
            state: segment.state.lock(),
            aftermath: Aftermath::new(self),
            store: self,
            segment,
            index,
            now: Cell::new(None),
        }
    }

    #[inline]
    pub(super) fn jitter(&self, hash: KeyHash, written_at: Nanos) -> Jitter {
        self.lifetimes.jitter(hash.wide() ^ written_at)
    }

    /// When an entry of this kind, written at this time, expires whether or not it is read.
    #[inline]
    pub(super) fn write_deadline(&self, kind: Kind, hash: KeyHash, written_at: Nanos) -> Nanos {
        let lifetime = match kind {
            Kind::Absence => self.lifetimes.of_absence,
            _ => self.lifetimes.after_write,
        };
        self.jitter(hash, written_at).deadline(written_at, lifetime)
    }

    /// When an entry with this deadline is of no more use.
    #[inline]
    pub(super) fn removal_time(&self, kind: Kind, deadline: Nanos) -> Nanos {
        match kind {
            Kind::Absence => deadline,
            _ => deadline.saturating_add(self.lifetimes.grace),
        }
    }
}

impl<K: Key, V: Value> Txn<'_, K, V> {
    #[inline]
    pub fn now(&self) -> Nanos {
        let now = self
            .now
            .get()
            .unwrap_or_else(|| self.store.context.timeline.now());
        self.now.set(Some(now));
        now
    }

    /// The slot of a key's value or remembered absence, whatever its status.
    #[inline]
    pub fn find<Q>(&self, probe: &Probe<'_, K, Q>) -> Option<Slot>
    where
        K: Borrow<Q>,
        Q: Eq + ?Sized + 'static,
    {
        let of_absence = || {
            self.store
                .absences
                .as_ref()?
                .find(probe, |_, entry| entry.slot)
        };
        self.store
            .values
            .find(probe, |_, entry| entry.slot)
            .or_else(of_absence)
    }

    /// The slot of the value that a read would return.
    pub fn find_live<Q>(&self, probe: &Probe<'_, K, Q>) -> Option<Slot>
    where
        K: Borrow<Q>,
        Q: Eq + ?Sized + 'static,
    {
        self.find(probe).filter(|&slot| self.is_live_value(slot))
    }

    pub fn is_live_value(&self, slot: Slot) -> bool {
        self.state.records.kind(slot) == Kind::Value && self.status(slot) == Status::Live
    }

    /// The slot must hold a value.
    pub fn with_value<R>(&self, slot: Slot, visit: impl FnOnce(&K, &V) -> R) -> R {
        let hash = self.state.records[slot].hash;
        self.store
            .values
            .at(hash, slot, |key, entry| visit(key, &entry.value))
    }

    #[inline]
    pub fn write_deadline(&self, slot: Slot) -> Nanos {
        let record = &self.state.records[slot];
        self.store
            .write_deadline(record.kind, record.hash, record.written_at)
    }

    #[inline]
    pub fn deadline(&self, slot: Slot) -> Nanos {
        match self.state.records[slot].kind {
            Kind::Value => self
                .write_deadline(slot)
                .min(self.segment.sliding.deadline(slot)),
            _ => self.write_deadline(slot),
        }
    }

    #[inline]
    pub fn status(&self, slot: Slot) -> Status {
        let deadline = self.deadline(slot);
        let expired = deadline != NEVER && deadline <= self.now();
        let kind = self.state.records[slot].kind;
        if expired && self.store.removal_time(kind, deadline) <= self.now() {
            Status::Dead(RemovalCause::Expired)
        } else if self.is_abandoned(slot) {
            Status::Dead(RemovalCause::Collected)
        } else if expired {
            Status::Lapsed
        } else {
            Status::Live
        }
    }

    #[inline]
    fn is_abandoned(&self, slot: Slot) -> bool {
        let Some(references) = &self.store.references else {
            return false;
        };
        let record = &self.state.records[slot];
        match (record.kind, &self.store.absences) {
            (Kind::Absence, Some(absences)) => absences.at(record.hash, slot, |key, _| {
                references.is_abandoned(key, None)
            }),
            _ => self.with_value(slot, |key, value| references.is_abandoned(key, Some(value))),
        }
    }

    /// Sets the slot's timer to its present deadline.
    #[inline]
    pub fn schedule(&mut self, slot: Slot) {
        let time = self
            .store
            .removal_time(self.state.records[slot].kind, self.deadline(slot));
        if time != NEVER || self.state.timers.is_some() {
            let now = self.now();
            let timers = self.state.timers.get_or_insert_with(Wheel::new);
            timers.schedule(slot, time, now);
            self.aftermath.wake_at = self.aftermath.wake_at.min(time);
        }
    }

    /// Removes an entry. One that had already expired or been abandoned is reported as that.
    pub fn remove(&mut self, slot: Slot, cause: RemovalCause) {
        let weight = self.state.records.weight(slot);
        if weight > 0 {
            self.state.policy.remove(slot, weight);
        }
        self.store.budget.refund(weight);
        self.unlink(slot, cause);
    }

    /// The rest of a removal, once the policy and the budget have let go of the entry.
    #[inline]
    pub fn unlink(&mut self, slot: Slot, cause: RemovalCause) {
        // Only a listener can tell one kind of eviction from another.
        let is_moot = cause.was_evicted() && !self.store.listeners.any();
        let cause = if is_moot {
            cause
        } else {
            self.true_cause(slot, cause)
        };
        let state = &mut *self.state;
        let (record, weight) = (state.records[slot], state.records.weight(slot));
        let (key, value) = match (record.kind, &self.store.absences) {
            (Kind::Absence, Some(absences)) => (absences.remove(record.hash, slot).0, None),
            _ => {
                let (key, value) = self.store.values.remove(record.hash, slot);
                (key, Some(value))
            }
        };
        state.records.release(slot);
        if let Some(timers) = &mut state.timers {
            timers.cancel(slot);
        }
        self.call_off_reload(slot);
        if let Some(references) = &self.store.references {
            references.release(&key, value.as_ref());
        }
        match value {
            Some(value) => self.report(key, value, weight, cause),
            None => self.discard(key),
        }
    }

    fn true_cause(&self, slot: Slot, cause: RemovalCause) -> RemovalCause {
        match self.status(slot) {
            Status::Live => cause,
            Status::Lapsed => RemovalCause::Expired,
            Status::Dead(cause) => cause,
        }
    }

    /// Hands a value that has left the cache to the listeners, once the lock is released.
    #[inline]
    pub fn report(&mut self, key: K, value: V, weight: u64, cause: RemovalCause) {
        if cause.was_evicted() {
            self.store.context.stats.add(Counter::Evictions, 1);
            self.store
                .context
                .stats
                .add(Counter::EvictionWeight, weight);
        }
        if self.store.leftovers_matter() {
            let receipts = &mut self.state.receipts;
            self.aftermath
                .receipt
                .get_or_insert_with(|| receipts.guard());
            self.aftermath.leftovers.push((key, Some((value, cause))));
        }
    }

    /// Drops a key once the lock is released.
    #[inline]
    pub fn discard(&mut self, key: K) {
        if std::mem::needs_drop::<K>() {
            self.aftermath.leftovers.push((key, None));
        }
    }
}
