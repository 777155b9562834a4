//! The store's side of refreshing: queueing stale entries, and backing off after a failure.

use tracing::Span;

use super::flights::Phase;
use super::txn::Txn;
use super::{Key, Start, Store, Value};
use crate::clock::Nanos;
use crate::error::catch;
use crate::runtime::Alarm;
use crate::stats::Counter;
use crate::util::lists::Slot;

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
    pub fn new(alarm: &'a Alarm) -> Self {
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
    /// The slot must hold a live value.
    pub fn refresh_if_stale(&mut self, slot: Slot, in_flight: bool, wake: &mut WakeOnDrop<'_>) {
        let hash = self.state.records[slot].hash;
        if self.now()
            < self
                .store
                .values
                .at(hash, slot, |_, entry| entry.fresh_until)
        {
            return;
        }
        self.serve_as_fresh(slot, RECHECK);
        if in_flight {
            self.state.stale.mark(slot);
        } else {
            self.state.stale.enqueue(slot);
            wake.has_queued = true;
        }
    }

    /// After a failed reload, puts off the next one. The value's deadline stays as it was.
    pub fn back_off(&mut self, slot: Slot) {
        self.aftermath.spans.extend(self.state.stale.dequeue(slot));
        if let Some(failures) = self.state.stale.fail(slot) {
            self.serve_as_fresh(slot, self.store.lifetimes.backoff(failures));
        }
    }

    /// For a slot whose value has been replaced or removed.
    #[inline]
    pub fn call_off_reload(&mut self, slot: Slot) {
        if !self.state.stale.is_empty() {
            self.aftermath.spans.extend(self.state.stale.forget(slot));
        }
    }

    fn serve_as_fresh(&self, slot: Slot, period: Nanos) {
        let until = self
            .now()
            .saturating_add(period)
            .min(self.write_deadline(slot));
        let hash = self.state.records[slot].hash;
        self.store
            .values
            .update(hash, slot, |entry| entry.fresh_until = until);
    }

    /// The slot must hold a live value, whose key has no flight.
    pub fn start_reload(&mut self, slot: Slot) -> Start<K, V> {
        let hash = self.state.records[slot].hash;
        let (key, old) = self.with_value(slot, |key, value| (key.clone(), Some(value.clone())));
        let token = self
            .state
            .flights
            .start(key.clone(), hash, Phase::Reloading);
        self.store.context.stats.add(Counter::Refreshes, 1);
        Start { token, key, old }
    }

    /// A queued entry may have expired since, or been taken up by `refresh`.
    fn still_needs_reload(&self, slot: Slot) -> bool {
        let hash = self.state.records[slot].hash;
        let flight_of = |key: &K| {
            self.state
                .flights
                .find(&self.store.keys.probe_hashed(key, hash))
        };
        self.is_live_value(slot) && self.with_value(slot, |key, _| flight_of(key).is_none())
    }
}

impl<K: Key, V: Value> Store<K, V> {
    /// Starts flights for at most `limit` queued entries. `turn` varies where the search begins.
    pub fn take_reloads(&self, turn: usize, limit: usize) -> Vec<Reload<K, V>> {
        let (mut reloads, segments) = (Vec::new(), self.segments.len());
        for offset in 0..segments {
            self.take_from(turn.wrapping_add(offset) % segments, &mut reloads, limit);
        }
        reloads
    }

    fn take_from(&self, segment: usize, reloads: &mut Vec<Reload<K, V>>, limit: usize) {
        let mut panics = Vec::new();
        let mut txn = self.lock_segment(segment);
        while reloads.len() < limit
            && let Some((slot, reader)) = txn.state.stale.pop()
        {
            match catch(|| txn.still_needs_reload(slot).then(|| txn.start_reload(slot))) {
                Ok(Some(start)) => reloads.push((start, reader)),
                Ok(None) => txn.aftermath.spans.push(reader),
                Err(error) => {
                    txn.aftermath.spans.push(reader);
                    txn.back_off(slot);
                    panics.push(error);
                }
            }
        }
        drop(txn);
        for error in panics {
            tracing::warn!(cache = self.context.settings.label(), %error, "a reload could not be started");
        }
    }
}
