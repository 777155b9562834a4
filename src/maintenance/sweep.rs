//! Finding the entries that have expired, been abandoned or gone cold, a bounded slice at a time.
//!
//! The rest of the maintenance sees a cache through [`Contents`], so it is compiled once for all types.

use std::sync::Arc;

use crate::clock::Nanos;

use crate::key::{Key, Value};
use crate::load::{Driver, Reloads};
#[cfg(feature = "metrics")]
use crate::metrics::Levels;
use crate::scan::Scan;
use crate::store::{Cursor, Entries, Epoch, Locked, RemovalCause, SCAN_PERIOD, Status, Store};
use crate::util::column::Bucket;

/// The most blocks of timers that are looked at in one slice.
const BLOCKS_PER_SLICE: usize = 16;

/// The most entries that are looked at in one slice.
const ENTRIES_PER_SLICE: usize = 256;

/// Scans of every entry are spaced out so that they take a small share of one core.
const SCAN_PERIOD_PER_WEAK_ENTRY: Nanos = 5_000;

/// About how many soft values are looked at to judge what counts as cold.
const SAMPLE: u64 = 4096;

/// A cache, with the key and value types erased. The methods that take a scan do one slice of it, and
/// return whether there is more.
pub(super) trait Contents: Send + Sync {
    fn start_reloads(self: Arc<Self>, reloads: &Reloads, turn: usize) -> bool;
    /// It lowers `next_due` to the earliest timer that it leaves.
    fn expire_slice(&self, cursor: &mut Cursor, next_due: &mut Nanos) -> bool;
    /// The time between scans for what no timer announces, if there is anything to scan.
    fn scan_period(&self) -> Option<Nanos>;
    /// Removes the entries whose weak key or value has no other owner.
    fn collect_abandoned(&self, scan: &mut Scan) -> bool;
    /// The coldest quarter of the soft values, judged from an even sample.
    fn coldest_quarter(&self) -> Option<ColdValues>;
    fn release_cold(&self, scan: &mut Scan, cold: &mut ColdValues) -> bool;
    /// They have all resolved once every removal made before this call has been reported and dropped.
    fn open_epochs(&self) -> Vec<Epoch>;

    #[cfg(feature = "metrics")]
    fn levels(&self) -> Levels;
}

impl<K: Key, V: Value> Contents for Driver<K, V> {
    fn start_reloads(self: Arc<Self>, reloads: &Reloads, turn: usize) -> bool {
        self.store.has_loader && reloads.start(&self, turn)
    }

    fn expire_slice(&self, cursor: &mut Cursor, next_due: &mut Nanos) -> bool {
        let (now, mut blocks_left) = (self.store.now(), BLOCKS_PER_SLICE);
        while let Some(hash) = cursor.hash() {
            let state = self.store.segments.read(hash);
            let (due, range) = (state.entries.timers.next_due(), state.range);
            drop(state);
            if due > now {
                *next_due = due.min(*next_due);
                cursor.skip(range);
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

    fn scan_period(&self) -> Option<Nanos> {
        let store = Some(&self.store).filter(|it| it.needs_periodic_scan())?;
        let entries = store.entry_count();
        let weak_entries = store.weak.as_ref().map_or(0, |_| entries);
        let period = SCAN_PERIOD.max(weak_entries * SCAN_PERIOD_PER_WEAK_ENTRY);
        (entries > 0 || store.budget.used() > 0).then_some(period)
    }

    fn collect_abandoned(&self, scan: &mut Scan) -> bool {
        let cause_of_death = |status| match status {
            Status::Dead(cause) => Some(cause),
            _ => None,
        };
        let has_more = self.store.weak.is_some()
            && sweep_slice(&self.store, scan, &mut |locked, it| {
                cause_of_death(locked.status(it))
            });
        if !has_more {
            self.store.shrink_side_tables();
        }
        has_more
    }

    fn coldest_quarter(&self) -> Option<ColdValues> {
        let stride = self.store.entry_count().div_ceil(SAMPLE).max(1) as usize;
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
            epochs.extend(segment.write().barrier.open_epochs());
        }
        epochs
    }

    #[cfg(feature = "metrics")]
    fn levels(&self) -> Levels {
        let bound = self.store.budget.maximum();
        Levels {
            entries: self.store.entry_count(),
            weighted_size: self.store.budget.used(),
            loads_in_flight: self.store.loads_in_flight(),
            loads_queued: self.loads_queued() as u64,
            estimated_hit_rates: [bound / 2, bound.saturating_mul(2)]
                .map(|it| self.store.estimated_hit_rate(it)),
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
            if !locked.is_held(bucket)
                && let Some(cause) = sentence(&mut locked, bucket)
            {
                locked.remove(bucket, cause);
            }
        }
    }
    true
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
