//! The store's side of refreshing: queueing stale entries, and backing off after a failure.

use tracing::Span;

use super::flights::{Phase, Runner};
use super::lookup::Start;
use crate::clock::Nanos;
use crate::error::catch;
use crate::runtime::Alarm;
use crate::stats::Counter;
use crate::store::segments::Cursor;
use crate::store::txn::Txn;
use crate::store::{Key, OldValue, Store, Value};
use crate::util::log::log_warning;
use crate::util::slot::Slot;

/// How long reads take a stale entry for fresh once its reload is arranged. The read after that
/// checks again, which restarts a background task that has died or stalled in the meantime.
const RECHECK: Nanos = 100_000_000;

/// A reload for the background task, with the span of the read that found the entry stale.
pub(crate) type Reload<K, V> = (Start<K, V>, Span);

/// Wakes the background task when dropped, if reloads were queued. A call that reads many keys holds
/// one throughout, so that their reloads are picked up together.
pub(crate) struct WakeOnDrop<'a> {
    alarm: &'a Alarm,
    has_queued: bool,
}

impl<'a> WakeOnDrop<'a> {
    #[inline]
    pub(crate) fn new(alarm: &'a Alarm) -> Self {
        Self {
            alarm,
            has_queued: false,
        }
    }
}

impl Drop for WakeOnDrop<'_> {
    #[inline]
    fn drop(&mut self) {
        if self.has_queued {
            self.alarm.ring_for_reloads();
        }
    }
}

impl<K: Key, V: Value> Txn<'_, K, V> {
    /// Arranges a reload for a live value that is past its refresh time.
    pub(in crate::store) fn refresh(&mut self, slot: Slot, wake: &mut WakeOnDrop<'_>) {
        let is_in_flight = self.is_in_flight(slot);
        self.serve_as_fresh(slot, RECHECK);
        if is_in_flight {
            self.state.meta.stale.mark(slot);
        } else {
            self.state.meta.stale.enqueue(slot, Span::current);
            wake.has_queued = true;
        }
    }

    /// After a failed reload, puts off the next one. The value's deadline stays as it was.
    pub(super) fn back_off_reload(&mut self, slot: Slot) {
        let stale = &mut self.state.meta.stale;
        self.after_unlock.deferred.drop_later(stale.dequeue(slot));
        if let Some(failures) = stale.fail(slot) {
            self.serve_as_fresh(slot, self.store.lifetimes.refresh_backoff.after(failures));
        }
    }

    fn serve_as_fresh(&mut self, slot: Slot, period: Nanos) {
        let expiry = self.state.meta.deadlines(slot).fixed;
        self.state.entry_mut(slot).fresh_until = self.now.get().saturating_add(period).min(expiry);
    }

    /// The slot must hold a live value, whose key has no flight to join.
    pub(super) fn start_reload(&mut self, slot: Slot) -> Start<K, V> {
        let entry = self.state.entry(slot);
        let (key, hash) = (entry.key.clone(), entry.hash);
        let old = OldValue::new(entry.value.clone(), self.store.weak.as_ref());
        let token = self.start_flight(key.clone(), hash, (Phase::Reloading, Runner::Cache));
        self.store.context.stats.add(Counter::Refreshes, 1);
        Start {
            token,
            key,
            old: Some(old),
            has_fallback: false,
        }
    }

    /// Whether the key of a slot that holds a value has a flight that a reader could join.
    pub(in crate::store) fn is_in_flight(&self, slot: Slot) -> bool {
        let entry = self.state.entry(slot);
        let probe = self.store.keys.probe_hashed(&entry.key, entry.hash);
        let found = (self.state.flights).find_if(&probe, |flight| flight.is_joinable());
        found.is_some()
    }
}

impl<K: Key, V: Value> Store<K, V> {
    /// Starts flights for at most `limit` queued entries. `turn` varies where the search begins.
    pub(crate) fn take_reloads(&self, turn: usize, limit: usize) -> Vec<Reload<K, V>> {
        let (mut reloads, count) = (Vec::new(), self.segments.count());
        // A segment's index is one of the hashes in its range.
        for hash in (0..count).map(|offset| (turn as u32 % count + offset) % count) {
            if reloads.len() < limit && self.read_segment(hash).meta.stale.has_queued() {
                self.take_reloads_from(hash, &mut reloads, limit);
            }
        }
        reloads
    }

    fn take_reloads_from(&self, hash: u32, reloads: &mut Vec<Reload<K, V>>, limit: usize) {
        let mut panics = Vec::new();
        let mut txn = self.lock_range(hash);
        while reloads.len() < limit
            && let Some((slot, reader)) = txn.state.meta.stale.pop()
        {
            // A queued entry may have expired since, or been taken up by `refresh`.
            let start = catch(|| {
                let is_needed = txn.is_live_value(slot) && !txn.is_in_flight(slot);
                is_needed.then(|| txn.start_reload(slot))
            });
            if let Ok(Some(start)) = start {
                reloads.push((start, reader));
                continue;
            }
            txn.after_unlock.deferred.drop_later(Some(reader));
            if let Err(panic) = start {
                txn.back_off_reload(slot);
                panics.push(panic);
            }
        }
        drop(txn);
        for error in panics {
            log_warning!(cache = self.label(), %error, "a reload could not be started");
        }
    }

    /// Lets go of the spans of the reads that queued reloads, for when those have to wait. Otherwise
    /// the spans would stay open for as long as that takes.
    pub(crate) fn release_reader_spans(&self) {
        let mut cursor = Cursor::default();
        while let Some(mut txn) = self.lock_next(&mut cursor) {
            let spans = txn.state.meta.stale.take_spans();
            (txn.after_unlock.deferred).drop_later(Some(spans).filter(|all| !all.is_empty()));
        }
    }
}
