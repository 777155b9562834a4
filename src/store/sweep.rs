//! Finding the entries that should go, a bounded slice at a time.

use std::ops::Range;

use super::records::Kind;
use super::removal::barrier::Epoch;
use super::txn::{Status, Txn};
use super::{Key, RemovalCause, Store, Value};
use crate::clock::{NEVER, Nanos};
use crate::expiry::Wheel;
use crate::util::lists::Slot;

/// How soon after a store the entries are checked for abandoned references and memory pressure.
pub(crate) const SCAN_PERIOD: Nanos = 1_000_000_000;

/// The most timers or slots that are looked at per turn of the lock.
const SLICE: usize = 256;

/// Coldest first: by last use, then unread before read.
type Warmth = (Nanos, bool);

/// How far a pass over the whole cache has come. It starts at its default.
#[derive(Default)]
pub(crate) struct Scan {
    segment: usize,
    slot: Slot,
}

/// A pass over the timers of the whole cache.
pub(crate) struct ExpiryScan {
    segment: usize,
    is_exact: bool,
    next_due: Nanos,
}

impl ExpiryScan {
    /// An exact pass also removes what expired within the last millisecond, as `clean_up` must.
    pub fn new(is_exact: bool) -> Self {
        Self {
            segment: 0,
            is_exact,
            next_due: NEVER,
        }
    }

    /// Once the pass has ended: when the next timer is due.
    pub fn next_due(&self) -> Nanos {
        self.next_due
    }
}

impl<K: Key, V: Value> Txn<'_, K, V> {
    /// Looks at up to `limit` timers that are due. Returns whether that was all of them.
    #[inline]
    pub fn expire(&mut self, limit: usize) -> bool {
        if self.state.timers.is_none() {
            return true;
        }
        let now = self.now();
        for _ in 0..limit {
            let Some(slot) = self
                .state
                .timers
                .as_mut()
                .and_then(|timers| timers.pop(now))
            else {
                return true;
            };
            match self.status(slot) {
                Status::Dead(cause) => self.remove(slot, cause),
                Status::Live | Status::Lapsed => self.schedule(slot),
            }
        }
        false
    }

    /// `None` for all but the values that memory pressure may release.
    fn warmth(&self, slot: Slot) -> Option<Warmth> {
        let records = &self.state.records;
        let last_read = self.segment.sliding.last_read.as_ref()?;
        (records.kind(slot) == Kind::Value && records.weight(slot) > 0).then(|| {
            let last_read = last_read.of(slot).get();
            (last_read.max(records[slot].written_at), last_read > 0)
        })
    }
}

impl<K: Key, V: Value> Store<K, V> {
    /// Whether a cache that has entries has work that no timer announces.
    #[inline]
    pub fn needs_periodic_scan(&self) -> bool {
        self.references.is_some() || self.context.settings.soft_values
    }

    pub fn is_empty(&self) -> bool {
        self.weighted_size() == 0 && self.entry_count() == 0
    }

    /// Removes a bounded number of expired entries. Returns whether the pass has more to do.
    pub fn expire_slice(&self, scan: &mut ExpiryScan) -> bool {
        while scan.segment < self.segments.len() {
            let mut txn = self.lock_segment(scan.segment);
            let mut finished = txn.expire(SLICE);
            if finished
                && scan.is_exact
                && let Some(timers) = &mut txn.state.timers
            {
                timers.open_current_tick();
                finished = txn.expire(usize::MAX);
            }
            // The caller learns of the timers that were set again from the scan.
            txn.aftermath.wake_at = NEVER;
            if !finished {
                return true;
            }
            scan.next_due = scan
                .next_due
                .min(txn.state.timers.as_ref().map_or(NEVER, Wheel::next_due));
            scan.segment += 1;
        }
        false
    }

    fn next_slice(&self, scan: &mut Scan) -> Option<(Txn<'_, K, V>, Range<Slot>)> {
        while scan.segment < self.segments.len() {
            let txn = self.lock_segment(scan.segment);
            let end = txn.state.records.slots().end.min(scan.slot + SLICE as Slot);
            if scan.slot < end {
                return Some((txn, std::mem::replace(&mut scan.slot, end)..end));
            }
            *scan = Scan {
                segment: scan.segment + 1,
                slot: 0,
            };
        }
        None
    }

    pub fn has_weak_references(&self) -> bool {
        self.references.is_some()
    }

    /// Removes the entries whose weak key or value has no other owner.
    /// Returns whether the pass has more to do.
    pub fn collect_abandoned(&self, scan: &mut Scan) -> bool {
        let Some((mut txn, slots)) = self.next_slice(scan) else {
            return false;
        };
        for slot in slots {
            if txn.state.records.kind(slot) != Kind::Free
                && let Status::Dead(cause) = txn.status(slot)
            {
                txn.remove(slot, cause);
            }
        }
        true
    }

    /// The coldest quarter of the soft values, judged from an even sample.
    pub fn coldest_quarter(&self) -> Option<ColdValues> {
        const SAMPLE: u64 = 4096;
        let count = self.entry_count();
        let stride = count.div_ceil(SAMPLE).max(1) as usize;
        let mut sample = Vec::new();
        for segment in 0..self.segments.len() {
            let txn = self.lock_segment(segment);
            let slots = txn.state.records.slots().step_by(stride);
            sample.extend(slots.filter_map(|slot| txn.warmth(slot)));
        }
        sample.sort_unstable();
        let quarter = sample.len().div_ceil(4);
        let limit = *sample.get(quarter.checked_sub(1)?)?;
        let colder = sample.partition_point(|&warmth| warmth < limit);
        Some(ColdValues {
            limit,
            ties_left: (quarter - colder) * stride,
        })
    }

    /// Returns whether the pass has more to do.
    pub fn release_cold(&self, scan: &mut Scan, cold: &mut ColdValues) -> bool {
        let Some((mut txn, slots)) = self.next_slice(scan) else {
            return false;
        };
        for slot in slots {
            if txn.warmth(slot).is_some_and(|warmth| cold.take(warmth)) {
                txn.remove(slot, RemovalCause::Collected);
            }
        }
        true
    }

    /// These resolve once every removal made before this call has been reported and dropped.
    pub fn open_epochs(&self) -> Vec<Epoch> {
        let open = |segment| self.lock_segment(segment).state.receipts.open_epochs();
        (0..self.segments.len()).flat_map(open).collect()
    }
}

/// The values that one round of memory pressure releases.
pub(crate) struct ColdValues {
    limit: Warmth,
    /// Many values can be exactly as warm as the limit, and only so many of them belong.
    ties_left: usize,
}

impl ColdValues {
    fn take(&mut self, warmth: Warmth) -> bool {
        let is_tie = warmth == self.limit && self.ties_left > 0;
        self.ties_left -= usize::from(is_tie);
        warmth < self.limit || is_tie
    }
}
