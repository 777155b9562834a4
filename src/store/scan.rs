//! Passes over every entry, which hold no lock for long and copy one entry at a time.
//!
//! A pass notes the hashes in one segment, and then looks each of them up. Slots and buckets change as
//! the cache is used, but hashes do not, so an entry that stays throughout is seen exactly once.

use smallvec::SmallVec;

use super::metadata::{Metadata, Now};
use super::records::Records;
use super::segment::ReadGuard;
use super::segments::Cursor;
use super::table::Entry;
use super::txn::Txn;
use super::{Key, KeyHash, Store, Value};
use crate::util::slot::Slot;

/// How far a pass has come. It starts at its default.
#[derive(Default)]
pub(crate) struct Scan {
    cursor: Cursor,
    /// The hashes still to visit in the segment before the cursor.
    hashes: Vec<KeyHash>,
    includes_flights: bool,
}

impl Scan {
    /// A pass that also visits the hashes of the keys that are loading.
    pub(super) fn with_flights() -> Self {
        Self {
            includes_flights: true,
            ..Self::default()
        }
    }

    fn note_entries(&mut self, records: &Records) {
        (self.hashes).extend(records.in_use().map(|(_, record)| record.hash));
    }

    /// Leaves each hash once, and none that the pass covered before two segments merged.
    fn drop_repeats(&mut self, covered: Cursor) {
        self.hashes.retain(|hash| !covered.has_covered(hash.get()));
        self.hashes.sort_unstable();
        self.hashes.dedup();
    }
}

/// The entries that have one hash. There is seldom more than one.
pub(crate) type Copies<T> = SmallVec<[T; 1]>;

impl<K, V> Store<K, V> {
    /// Locks for reading the segment at the cursor, and moves the cursor past it.
    pub(super) fn read_next(&self, cursor: &mut Cursor) -> Option<ReadGuard<'_, K, V>> {
        let state = self.read_segment(cursor.hash()?);
        cursor.skip(state.range);
        Some(state)
    }

    pub(super) fn next_hash(&self, scan: &mut Scan) -> Option<KeyHash> {
        while scan.hashes.is_empty() {
            let covered = scan.cursor;
            let state = self.read_next(&mut scan.cursor)?;
            scan.note_entries(&state.meta.records);
            if scan.includes_flights {
                scan.hashes.extend(state.flights.attached_hashes());
            }
            drop(state);
            scan.drop_repeats(covered);
        }
        scan.hashes.pop()
    }
}

impl<K: Key, V: Value> Store<K, V> {
    /// Locks for a change the segment at the cursor, and moves the cursor past it.
    pub(super) fn lock_next(&self, cursor: &mut Cursor) -> Option<Txn<'_, K, V>> {
        let txn = self.lock_range(cursor.hash()?);
        cursor.skip(txn.state.range);
        Some(txn)
    }

    /// Copies of the live entries that have the pass's next hash. `None` ends the pass.
    pub(crate) fn copy_next(&self, scan: &mut Scan) -> Option<Copies<(K, V)>> {
        let hash = self.next_hash(scan)?;
        Some(self.copy_live_with(hash, |entry, _, _, _| {
            (entry.key.clone(), entry.value.clone())
        }))
    }

    /// Calls `copy` for each live value that has this hash, with its metadata, its slot and the time.
    pub(super) fn copy_live_with<T>(
        &self,
        hash: KeyHash,
        copy: impl Fn(&Entry<K, V>, &Metadata, Slot, &Now<'_>) -> T,
    ) -> Copies<T> {
        // Declared before the guard, so that if a clone panics the copies are dropped after it.
        let mut copies = Copies::new();
        let (state, now) = (self.read_segment(hash.get()), self.now());
        for slot in state.values.slots_with(hash) {
            if self.is_live_value(&state, slot, &now) {
                copies.push(copy(state.entry(slot), &state.meta, slot, &now));
            }
        }
        drop(state);
        copies
    }
}
