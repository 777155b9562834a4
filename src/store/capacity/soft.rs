//! Soft values: releasing the coldest quarter when memory is short.

use crate::clock::Nanos;
use crate::store::records::{Kind, Records};
use crate::store::scan::Scan;
use crate::store::segments::Cursor;
use crate::store::{Key, RemovalCause, Store, Value};
use crate::util::slot::Slot;

/// About how many values are looked at to judge what counts as cold.
const SAMPLE: u64 = 4096;

/// Coldest first: by last use, then unread before read.
type Warmth = (Nanos, bool);

/// `None` for all but the values that memory pressure may release.
fn warmth(records: &Records, slot: Slot) -> Option<Warmth> {
    (records.kind(slot) == Kind::Value && records.weight(slot) > 0).then(|| {
        let last_read = records.last_reads.get(slot);
        (last_read.max(records[slot].written_at), last_read > 0)
    })
}

fn add_to_sample(sample: &mut Vec<Warmth>, records: &Records, stride: usize) {
    let slots = records.slots().step_by(stride);
    sample.extend(slots.filter_map(|slot| warmth(records, slot)));
}

/// The values that one round of memory pressure releases.
pub(crate) struct ColdValues {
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

    fn take(&mut self, records: &Records, slot: Slot) -> bool {
        warmth(records, slot).is_some_and(|warmth| {
            let is_tie = warmth == self.limit && self.ties_left > 0;
            self.ties_left -= usize::from(is_tie);
            warmth < self.limit || is_tie
        })
    }
}

impl<K: Key, V: Value> Store<K, V> {
    /// The coldest quarter of the soft values, judged from an even sample.
    pub(crate) fn coldest_quarter(&self) -> Option<ColdValues> {
        let stride = self.entry_count().div_ceil(SAMPLE).max(1) as usize;
        let (mut sample, mut cursor) = (Vec::new(), Cursor::default());
        while let Some(state) = self.read_next(&mut cursor) {
            add_to_sample(&mut sample, &state.meta.records, stride);
        }
        ColdValues::of_sample(sample, stride)
    }

    /// Releases a bounded number of cold values. Returns whether the pass has more to do.
    pub(crate) fn release_cold(&self, scan: &mut Scan, cold: &mut ColdValues) -> bool {
        self.sweep_slice(scan, &mut |txn, slot| {
            let is_cold = cold.take(&txn.state.meta.records, slot);
            is_cold.then_some(RemovalCause::Collected)
        })
    }
}
