//! A segment's entries that a read has found due for a refresh.
//!
//! A slot is queued at most once, and leaves when its entry changes, so the queue is bounded by the
//! size of the cache.

use std::collections::BTreeMap;

use foldhash::HashMap;
use tracing::Span;

use crate::util::lists::Slot;

#[derive(Default)]
pub(super) struct StaleEntries {
    entries: HashMap<Slot, Stale>,
    /// In order of arrival, each with the span of the read that queued it.
    queue: BTreeMap<u64, (Slot, Span)>,
    arrivals: u64,
}

#[derive(Default)]
struct Stale {
    failures: u32,
    place: Option<u64>,
}

impl StaleEntries {
    /// Notes that `slot` is stale, and has a reload under way.
    pub fn mark(&mut self, slot: Slot) {
        self.entries.entry(slot).or_default();
    }

    pub fn enqueue(&mut self, slot: Slot) {
        let stale = self.entries.entry(slot).or_default();
        if stale.place.is_none() {
            self.arrivals += 1;
            stale.place = Some(self.arrivals);
            self.queue.insert(self.arrivals, (slot, Span::current()));
        }
    }

    pub fn pop(&mut self) -> Option<(Slot, Span)> {
        let (_, (slot, reader)) = self.queue.pop_first()?;
        self.entries.get_mut(&slot)?.place = None;
        Some((slot, reader))
    }

    /// Takes `slot` out of the queue. The span is the caller's to drop, after the lock.
    pub fn dequeue(&mut self, slot: Slot) -> Option<Span> {
        let place = self.entries.get_mut(&slot)?.place.take()?;
        self.queue.remove(&place).map(|(_, reader)| reader)
    }

    /// Counts a failed reload. Returns the failures in a row, or `None` if `slot` is not stale.
    pub fn fail(&mut self, slot: Slot) -> Option<u32> {
        let stale = self.entries.get_mut(&slot)?;
        stale.failures = stale.failures.saturating_add(1);
        Some(stale.failures)
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// Like [`dequeue`](Self::dequeue), and forgets the failures too.
    pub fn forget(&mut self, slot: Slot) -> Option<Span> {
        let reader = self.dequeue(slot);
        self.entries.remove(&slot);
        reader
    }
}

#[cfg(test)]
impl StaleEntries {
    pub fn marked(&self) -> impl Iterator<Item = Slot> {
        self.entries.keys().copied()
    }

    pub fn queued(&self) -> Vec<Slot> {
        self.queue.values().map(|&(slot, _)| slot).collect()
    }
}
