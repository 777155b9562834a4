//! Passes over every entry, which hold no lock for long and copy one entry at a time.
//!
//! A pass notes the hashes in one segment, and then looks each of them up. Buckets change as the cache
//! is used, but hashes do not, so an entry that stays throughout is seen exactly once.

use std::fmt;
use std::hash::Hash;
use std::iter::FusedIterator;

use smallvec::SmallVec;

use crate::clock::Nanos;
use crate::eviction::Evictor;
use crate::key::KeyHash;
use crate::store::{Cursor, Entries, Phase, Store};
use crate::util::column::Bucket;

/// The entries that have one hash. There is seldom more than one.
pub(crate) type Copies<T> = SmallVec<[T; 1]>;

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
    pub(crate) fn with_flights() -> Self {
        Self {
            includes_flights: true,
            ..Self::default()
        }
    }

    /// `None` ends the pass.
    pub(crate) fn next_hash<K, V>(&mut self, store: &Store<K, V>) -> Option<KeyHash> {
        while self.hashes.is_empty() {
            let covered = self.cursor;
            let state = store.segments.read_next(&mut self.cursor)?;
            self.note_entries(&state.entries.evictor);
            if self.includes_flights {
                let flights = state.flights.iter().map(|it| &it.flight);
                let attached = flights.filter(|it| it.phase != Phase::Detached);
                self.hashes.extend(attached.map(|it| it.hash));
            }
            drop(state);
            self.drop_repeats(covered);
        }
        self.hashes.pop()
    }

    fn note_entries(&mut self, evictor: &Evictor) {
        self.hashes.extend(evictor.links().map(|link| link.hash));
    }

    /// Leaves each hash once, and none that the pass covered before two segments merged.
    fn drop_repeats(&mut self, covered: Cursor) {
        self.hashes.retain(|&hash| !covered.has_covered(hash));
        self.hashes.sort_unstable();
        self.hashes.dedup();
    }
}

/// Copies each live entry that has this hash, with what `describe` makes of it at this time.
pub(crate) fn copy_live<K: Clone, V: Clone, T>(
    store: &Store<K, V>,
    hash: KeyHash,
    describe: impl Fn(&Entries<K, V>, Bucket, Nanos) -> T,
) -> Copies<(K, V, T)> {
    // Declared before the guard, so that if a clone panics the copies are dropped after it.
    let mut copies = Copies::new();
    let state = store.segments.read(hash);
    let (entries, now) = (&state.entries, store.now());
    for bucket in entries.buckets_with(hash) {
        if let Some(value) = store.live_value(entries, bucket, now) {
            let key = &entries.at(bucket).key;
            copies.push((key.clone(), value.clone(), describe(entries, bucket, now)));
        }
    }
    drop(state);
    copies
}

/// The iterator of [`AsyncCache::iter`](crate::AsyncCache::iter). It clones one entry at a time.
#[must_use = "iterators are lazy"]
pub struct Iter<'a, K, V> {
    store: &'a Store<K, V>,
    scan: Scan,
    copied: Vec<(K, V, ())>,
}

impl<'a, K, V> Iter<'a, K, V> {
    pub(crate) fn new(store: &'a Store<K, V>) -> Self {
        Self {
            store,
            scan: Scan::default(),
            copied: Vec::new(),
        }
    }
}

impl<K, V> Iterator for Iter<'_, K, V>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
{
    type Item = (K, V);

    fn next(&mut self) -> Option<(K, V)> {
        while self.copied.is_empty() {
            let hash = self.scan.next_hash(self.store)?;
            (self.copied).extend(copy_live(self.store, hash, |_, _, _| ()));
        }
        self.copied.pop().map(|(key, value, ())| (key, value))
    }
}

impl<K, V> FusedIterator for Iter<'_, K, V> where Self: Iterator {}

impl<K, V> fmt::Debug for Iter<'_, K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Iter").finish_non_exhaustive()
    }
}
