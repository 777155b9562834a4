//! Finding the entries that have expired, been abandoned or gone cold, a bounded slice at a time.
//!
//! The rest of the maintenance sees a cache through [`Contents`], so it is compiled once for all types.

use std::sync::Arc;

use crate::clock::{NEVER, Nanos};
use crate::expiry::sweep_time;
use crate::key::{Key, Value};
use crate::load::{Driver, Reloads};
#[cfg(feature = "metrics")]
use crate::metrics::Levels;
use crate::scan::Scan;
use crate::store::{Cursor, Entries, Epoch, Locked, RemovalCause, Status, Store};
use crate::util::column::Bucket;

/// The most blocks of timers that are looked at in one slice.
const BLOCKS_PER_SLICE: usize = 16;

/// The most entries that are looked at in one slice.
const ENTRIES_PER_SLICE: usize = 256;

/// About how many soft values are looked at to judge what counts as cold.
const SAMPLE: u64 = 4096;

/// A cache, with the key and value types erased. The methods that take a scan do one slice of it, and
/// return whether there is more.
pub(super) trait Contents: Send + Sync {
    fn start_reloads(self: Arc<Self>, reloads: &Reloads, turn: usize) -> bool;
    fn expire_slice(&self, scan: &mut ExpiryScan) -> bool;
    fn needs_periodic_scan(&self) -> bool;
    fn has_weak_references(&self) -> bool;
    /// Removes the entries whose weak key or value has no other owner.
    fn collect_abandoned(&self, scan: &mut Scan) -> bool;
    /// The coldest quarter of the soft values, judged from an even sample.
    fn coldest_quarter(&self) -> Option<ColdValues>;
    fn release_cold(&self, scan: &mut Scan, cold: &mut ColdValues) -> bool;
    /// They have all resolved once every removal made before this call has been reported and dropped.
    fn open_epochs(&self) -> Vec<Epoch>;
    fn is_empty(&self) -> bool;
    fn entry_count(&self) -> u64;
    #[cfg(feature = "metrics")]
    fn levels(&self) -> Levels;
}

impl<K: Key, V: Value> Contents for Driver<K, V> {
    fn start_reloads(self: Arc<Self>, reloads: &Reloads, turn: usize) -> bool {
        self.store.has_loader && reloads.start(&self, turn)
    }

    fn expire_slice(&self, scan: &mut ExpiryScan) -> bool {
        let (now, mut blocks_left) = (self.store.now(), BLOCKS_PER_SLICE);
        while let Some(hash) = scan.cursor.hash() {
            let state = self.store.segments.read(hash);
            let (next_due, range) = (state.entries.timers.next_due(), state.range);
            drop(state);
            if next_due > now {
                scan.next_due = scan.next_due.min(next_due);
                scan.cursor.skip(range);
                continue;
            }
            // One block for each turn of the lock, since the segment's hits wait meanwhile.
            self.store.lock(hash).expire_block();
            blocks_left -= 1;
            if blocks_left == 0 {
                return true;
            }
        }
        false
    }

    fn needs_periodic_scan(&self) -> bool {
        self.store.needs_periodic_scan()
    }

    fn has_weak_references(&self) -> bool {
        self.store.weak.is_some()
    }

    fn collect_abandoned(&self, scan: &mut Scan) -> bool {
        let has_more = sweep_slice(&self.store, scan, &mut |locked, bucket| match locked
            .status(bucket)
        {
            Status::Dead(cause) => Some(cause),
            Status::Live | Status::Lapsed => None,
        });
        if !has_more {
            self.store.shrink_side_tables();
        }
        has_more
    }

    fn coldest_quarter(&self) -> Option<ColdValues> {
        let stride = self.entry_count().div_ceil(SAMPLE).max(1) as usize;
        let (mut sample, mut cursor) = (Vec::new(), Cursor::default());
        while let Some(state) = self.store.segments.read_next(&mut cursor) {
            for bucket in state.entries.table.iter_buckets().step_by(stride) {
                sample.extend(warmth(&state.entries, bucket as Bucket));
            }
        }
        ColdValues::of_sample(sample, stride)
    }

    fn release_cold(&self, scan: &mut Scan, cold: &mut ColdValues) -> bool {
        sweep_slice(&self.store, scan, &mut |locked, bucket| {
            let is_cold = cold.take(warmth(locked.entries(), bucket)?);
            is_cold.then_some(RemovalCause::Collected)
        })
    }

    fn open_epochs(&self) -> Vec<Epoch> {
        let mut epochs = Vec::new();
        // A segment that has been merged away can still have removals that are being reported.
        for segment in self.store.segments.iter() {
            epochs.append(&mut segment.write().barrier.open_epochs());
        }
        epochs
    }

    fn is_empty(&self) -> bool {
        self.store.budget.used() == 0 && self.store.entry_count() == 0
    }

    fn entry_count(&self) -> u64 {
        self.store.entry_count()
    }

    #[cfg(feature = "metrics")]
    fn levels(&self) -> Levels {
        Levels {
            entries: self.store.entry_count(),
            weighted_size: self.store.budget.used(),
            loads_in_flight: self.store.loads_in_flight(),
            listener_backlog: self.store.listeners.backlog(),
            is_shared_tier_up: self.tier.as_ref().map(|tier| tier.is_up()),
        }
    }
}

/// Says whether to remove an entry, and for what cause.
type Sentence<'a, K, V> = dyn FnMut(&mut Locked<'_, K, V>, Bucket) -> Option<RemovalCause> + 'a;

/// Puts a slice of the entries to `sentence`. Returns whether the pass has more to do.
fn sweep_slice<K: Key, V: Value>(
    store: &Store<K, V>,
    scan: &mut Scan,
    sentence: &mut Sentence<'_, K, V>,
) -> bool {
    for _ in 0..ENTRIES_PER_SLICE {
        let Some(hash) = scan.next_hash(store) else {
            return false;
        };
        let mut locked = store.lock(hash);
        for bucket in locked.entries().buckets_with(hash) {
            if let Some(cause) = sentence(&mut locked, bucket) {
                locked.remove(bucket, cause);
            }
        }
    }
    true
}

/// A pass over the timers of the whole cache.
pub(super) struct ExpiryScan {
    cursor: Cursor,
    next_due: Nanos,
}

impl ExpiryScan {
    pub(super) fn new() -> Self {
        Self {
            cursor: Cursor::default(),
            next_due: NEVER,
        }
    }

    /// Once the pass has ended: when the next one is due.
    pub(super) fn next_due(&self) -> Nanos {
        sweep_time(self.next_due)
    }
}

/// Coldest first: by last use, then unread before read.
type Warmth = (Nanos, bool);

/// `None` for all but the values that memory pressure may release.
fn warmth<K, V>(entries: &Entries<K, V>, bucket: Bucket) -> Option<Warmth> {
    let (entry, last_read) = (entries.at(bucket), entries.details.last_reads.get(bucket));
    let is_soft = entry.value().is_some() && entries.evictor.weight_of(bucket) > 0;
    is_soft.then_some((last_read.max(entry.written_at), last_read > 0))
}

/// The values that one round of memory pressure releases.
pub(super) struct ColdValues {
    limit: Warmth,
    /// Many values can be exactly as warm as the limit, and only so many of them belong.
    ties_left: usize,
}

impl ColdValues {
    /// The coldest quarter, given the warmth of one value in every `stride`.
    fn of_sample(mut sample: Vec<Warmth>, stride: usize) -> Option<Self> {
        sample.sort_unstable();
        let quarter = sample.len().div_ceil(4);
        let limit = *sample.get(quarter.checked_sub(1)?)?;
        let colder = sample.partition_point(|&warmth| warmth < limit);
        let ties_left = (quarter - colder) * stride;
        Some(Self { limit, ties_left })
    }

    fn take(&mut self, warmth: Warmth) -> bool {
        let is_tie = warmth == self.limit && self.ties_left > 0;
        self.ties_left -= usize::from(is_tie);
        warmth < self.limit || is_tie
    }
}
