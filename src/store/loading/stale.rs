//! A segment's entries that a read has found due for a refresh.
//!
//! A slot is queued at most once, and leaves when its entry changes, so the queue is bounded by the
//! size of the cache.

use std::collections::BTreeMap;

use foldhash::HashMap;
use tracing::Span;

use crate::util::slot::Slot;

#[derive(Default)]
pub(crate) struct StaleEntries {
    entries: HashMap<Slot, Stale>,
    /// In order of arrival, each with the span of the read that queued it.
    queue: BTreeMap<u64, (Slot, Span)>,
    arrivals: u64,
    /// The arrivals up to this one no longer have their spans.
    spans_released: u64,
}

#[derive(Default)]
struct Stale {
    failures: u32,
    arrival: Option<u64>,
}

impl StaleEntries {
    /// Notes that `slot` is stale, and has a reload under way.
    pub(crate) fn mark(&mut self, slot: Slot) {
        self.entries.entry(slot).or_default();
    }

    pub(crate) fn enqueue(&mut self, slot: Slot, reader: impl FnOnce() -> Span) {
        let stale = self.entries.entry(slot).or_default();
        if stale.arrival.is_none() {
            self.arrivals += 1;
            stale.arrival = Some(self.arrivals);
            self.queue.insert(self.arrivals, (slot, reader()));
        }
    }

    pub(crate) fn pop(&mut self) -> Option<(Slot, Span)> {
        let (_, (slot, reader)) = self.queue.pop_first()?;
        self.entries.get_mut(&slot)?.arrival = None;
        Some((slot, reader))
    }

    /// Takes `slot` out of the queue. The span is the caller's to drop, after the lock.
    pub(crate) fn dequeue(&mut self, slot: Slot) -> Option<Span> {
        let arrival = self.entries.get_mut(&slot)?.arrival.take()?;
        self.queue.remove(&arrival).map(|(_, reader)| reader)
    }

    /// Counts a failed reload. Returns the failures in a row, or `None` if `slot` is not stale.
    pub(crate) fn fail(&mut self, slot: Slot) -> Option<u32> {
        let stale = self.entries.get_mut(&slot)?;
        stale.failures = stale.failures.saturating_add(1);
        Some(stale.failures)
    }

    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    pub(crate) fn has_queued(&self) -> bool {
        !self.queue.is_empty()
    }

    /// Takes the spans of the queued reloads, for the caller to drop after the lock.
    pub(crate) fn take_spans(&mut self) -> Vec<Span> {
        let first = std::mem::replace(&mut self.spans_released, self.arrivals) + 1;
        let queued = self.queue.range_mut(first..);
        queued
            .map(|(_, (_, span))| std::mem::replace(span, Span::none()))
            .collect()
    }

    /// Moves to `other` the slots for which `new_slot` has a number, keeping their order.
    pub(crate) fn hand_over(&mut self, other: &mut Self, new_slot: impl Fn(Slot) -> Option<Slot>) {
        let mut queued = BTreeMap::new();
        for (slot, stale) in self.entries.extract_if(|&slot, _| new_slot(slot).is_some()) {
            let slot = new_slot(slot).expect("it was extracted for having one");
            other.entries.entry(slot).or_default().failures = stale.failures;
            if let Some(arrival) = stale.arrival {
                queued.extend(
                    self.queue
                        .remove(&arrival)
                        .map(|(_, span)| (arrival, (slot, span))),
                );
            }
        }
        for (slot, span) in queued.into_values() {
            other.enqueue(slot, || span);
        }
    }

    /// Like [`dequeue`](Self::dequeue), and forgets the failures too.
    pub(crate) fn forget(&mut self, slot: Slot) -> Option<Span> {
        let reader = self.dequeue(slot);
        self.entries.remove(&slot);
        reader
    }
}

#[cfg(test)]
impl StaleEntries {
    pub(crate) fn marked(&self) -> impl Iterator<Item = Slot> {
        self.entries.keys().copied()
    }

    pub(crate) fn queued(&self) -> Vec<Slot> {
        self.queue.values().map(|&(slot, _)| slot).collect()
    }
}
