//! Reading entries.
//!
//! A read first tries to prove the entry fresh under its shard's read lock alone. Only if it cannot
//! does it lock the segment, to tell a stale entry from an expired one.

use std::borrow::Borrow;
use std::time::Duration;

use super::records::Kind;
use super::segment::Segment;
use super::table::Entry;
use super::txn::{Status, Txn};
use super::{Key, KeyHash, Probe, Store, Value, WakeOnDrop};
use crate::clock::{NEVER, Nanos, nanos, time_until};
use crate::stats::Counter;
use crate::util::lists::Slot;

/// What the cache knows of a key.
pub(super) enum Known<V> {
    Value(V),
    Absent,
    Nothing,
}

/// A value that was read, and its slot if the read brought its deadline forward.
type Served<V> = (V, Option<Slot>);

impl<K: Key, V: Value> Store<K, V> {
    /// The whole of a hit, unless an option has to look at the entry. `None` decides nothing.
    #[inline]
    pub fn quick_hit<Q>(&self, probe: &Probe<'_, K, Q>) -> Option<V>
    where
        K: Borrow<Q>,
        Q: Eq + ?Sized + 'static,
    {
        if !self.plain_reads {
            return None;
        }
        self.prefetch(probe.hash);
        let segment = &self.segments[self.segment_index(probe.hash)];
        let value = self.values.find(probe, |_, entry| {
            if let Some(idle) = &segment.sliding.idle {
                let idle = idle.of(entry.slot);
                let deadline = entry.fresh_until.min(idle.get());
                let now = self.context.timeline.now_if_before(deadline)?;
                idle.raise(now.saturating_add(self.lifetimes.after_access));
            } else if entry.fresh_until != NEVER {
                self.context.timeline.now_if_before(entry.fresh_until)?;
            }
            entry.usage.touch(segment.tick());
            Some(entry.value.clone())
        })??;
        self.context.stats.add(Counter::Hits, 1);
        Some(value)
    }

    /// Gets ready for a read of the key with this hash.
    #[inline]
    pub fn prefetch(&self, hash: KeyHash) {
        self.values.prefetch(hash);
    }

    /// The hits that [`quick_hit`](Self::quick_hit) leaves, and that still need no segment lock.
    #[inline]
    pub(super) fn unlocked_hit<Q>(&self, probe: &Probe<'_, K, Q>) -> Known<V>
    where
        K: Borrow<Q>,
        Q: Eq + ?Sized + 'static,
    {
        let segment = &self.segments[self.segment_index(probe.hash)];
        let serve_if_fresh = |key: &K, entry: &Entry<V>| {
            let now = self.now_if_fresh(segment, key, entry)?;
            Some(self.serve(segment, key, entry, now))
        };
        if !self.plain_reads
            && let Some(Some((value, hastened))) = self.values.find(probe, serve_if_fresh)
        {
            if let Some(slot) = hastened {
                self.lock(probe.hash).reschedule(slot);
            }
            return Known::Value(value);
        }
        let touch_if_fresh = |_: &K, entry: &Entry<()>| {
            self.context.timeline.now_if_before(entry.fresh_until)?;
            entry.usage.touch(segment.tick());
            Some(Known::Absent)
        };
        let absence = self
            .absences
            .as_ref()
            .and_then(|table| table.find(probe, touch_if_fresh));
        absence.flatten().unwrap_or(Known::Nothing)
    }

    #[inline]
    fn now_if_fresh(&self, segment: &Segment<K, V>, key: &K, entry: &Entry<V>) -> Option<Nanos> {
        if let Some(references) = &self.references
            && references.is_abandoned(key, Some(&entry.value))
        {
            return None;
        }
        let deadline = entry.fresh_until.min(segment.sliding.deadline(entry.slot));
        match self.expiry {
            // An `Expiry` is told the time that remains, so the rough time will not do.
            Some(_) => Some(self.context.timeline.now()).filter(|&now| now < deadline),
            None => self.context.timeline.now_if_before(deadline),
        }
    }

    /// Records an access to a live entry, and clones its value.
    #[inline]
    fn serve(&self, segment: &Segment<K, V>, key: &K, entry: &Entry<V>, now: Nanos) -> Served<V> {
        let (sliding, slot) = (&segment.sliding, entry.slot);
        let mut hastened = None;
        if let (Some(expiry), Some(custom)) = (&self.expiry, &sliding.custom) {
            let deadline = custom.of(slot).get();
            let remaining = time_until(deadline, now);
            let lifetime = expiry.expire_after_read(key, &entry.value, remaining);
            if lifetime != remaining {
                let new_deadline = now.saturating_add(lifetime.map_or(NEVER, nanos));
                custom.of(slot).set(new_deadline);
                hastened = (new_deadline < deadline).then_some(slot);
            }
        }
        if let Some(idle) = &sliding.idle {
            idle.of(slot)
                .raise(now.saturating_add(self.lifetimes.after_access));
        }
        if let Some(last_read) = &sliding.last_read {
            last_read.of(slot).raise(now);
        }
        entry.usage.touch(segment.tick());
        (entry.value.clone(), hastened)
    }

    pub fn get_if_present<Q>(&self, probe: &Probe<'_, K, Q>) -> Option<V>
    where
        K: Borrow<Q>,
        Q: Eq + ?Sized + 'static,
    {
        if let Some(value) = self.quick_hit(probe) {
            return Some(value);
        }
        let mut wake = WakeOnDrop::new(&self.context.alarm);
        let known = match self.unlocked_hit(probe) {
            Known::Nothing if self.values.find(probe, |_, _| ()).is_some() => {
                self.lock(probe.hash).read(probe, &mut wake)
            }
            known => known,
        };
        let Known::Value(value) = known else {
            self.context.stats.add(Counter::Misses, 1);
            return None;
        };
        self.context.stats.add(Counter::Hits, 1);
        Some(value)
    }

    /// Visits a live value without counting an access.
    pub fn peek<Q, R>(&self, probe: &Probe<'_, K, Q>, visit: impl Fn(&V) -> R) -> Option<R>
    where
        K: Borrow<Q>,
        Q: Eq + ?Sized + 'static,
    {
        let segment = &self.segments[self.segment_index(probe.hash)];
        let if_fresh = self.values.find(probe, |key, entry| {
            self.now_if_fresh(segment, key, entry)
                .map(|_| visit(&entry.value))
        })?;
        if_fresh.or_else(|| {
            let txn = self.lock(probe.hash);
            Some(txn.with_value(txn.find_live(probe)?, |_, value| visit(value)))
        })
    }

    /// A live value's age, and its time left if it expires.
    pub fn times<Q>(&self, probe: &Probe<'_, K, Q>) -> Option<(Duration, Option<Duration>)>
    where
        K: Borrow<Q>,
        Q: Eq + ?Sized + 'static,
    {
        let txn = self.lock(probe.hash);
        let slot = txn.find_live(probe)?;
        let age = txn.now().saturating_sub(txn.state.records[slot].written_at);
        Some((
            Duration::from_nanos(age),
            time_until(txn.deadline(slot), txn.now()),
        ))
    }

    /// Copies of one segment's live entries.
    pub fn snapshot(&self, segment: usize) -> Vec<(K, V)> {
        let mut entries = Vec::new();
        let txn = self.lock_segment(segment);
        for slot in txn
            .state
            .records
            .slots()
            .filter(|&slot| txn.is_live_value(slot))
        {
            entries.push(txn.with_value(slot, |key, value| (key.clone(), value.clone())));
        }
        entries
    }
}

impl<K: Key, V: Value> Txn<'_, K, V> {
    /// The exact read: it removes a dead entry, and queues a reload for a stale one.
    #[inline]
    pub fn read<Q>(&mut self, probe: &Probe<'_, K, Q>, wake: &mut WakeOnDrop<'_>) -> Known<V>
    where
        K: Borrow<Q>,
        Q: Eq + ?Sized + 'static,
    {
        let Some(slot) = self.find(probe) else {
            return Known::Nothing;
        };
        match self.status(slot) {
            Status::Dead(cause) => {
                self.remove(slot, cause);
                Known::Nothing
            }
            Status::Lapsed => Known::Nothing,
            Status::Live if self.state.records[slot].kind == Kind::Absence => Known::Absent,
            Status::Live => {
                self.refresh_if_stale(slot, self.state.flights.find(probe).is_some(), wake);
                let (store, segment, now) = (self.store, self.segment, self.now());
                let serve = |key: &K, entry: &Entry<V>| store.serve(segment, key, entry, now);
                let (value, hastened) = store.values.at(probe.hash, slot, serve);
                if let Some(slot) = hastened {
                    self.reschedule(slot);
                }
                Known::Value(value)
            }
        }
    }

    /// The slot may have changed hands since it was noted, which does no harm.
    fn reschedule(&mut self, slot: Slot) {
        if self.state.records.kind(slot) != Kind::Free {
            self.schedule(slot);
        }
    }
}
