//! The DashMap of entries.
//!
//! It is used through its shards, with a hash that the caller supplies. That way a key is hashed
//! once per call, and the eviction policy can name an entry by its slot instead of a copy of its key.

use std::borrow::Borrow;
use std::hash::{BuildHasherDefault, DefaultHasher};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use dashmap::{DashMap, RwLockReadGuard, RwLockWriteGuard, SharedValue};
use hashbrown::raw::RawTable;

use super::{Key, KeyHash, Probe};
use crate::clock::Nanos;
use crate::eviction::Usage;
use crate::util::lists::Slot;
use crate::util::prefetch::prefetch_address;
use crate::util::sync::acquire;

/// `initial_capacity` is a hint, and reserves room for no more than this many bytes of entries.
const LARGEST_RESERVATION: usize = 16 << 20;

const CACHE_LINE: usize = 64;
const PREFETCHED_LINES: usize = 3;

/// All that a hit needs. The rest of an entry's state is in its segment, under its slot.
pub(super) struct Entry<T> {
    pub value: T,
    /// Before this time the value is neither expired since its write nor due for a refresh.
    pub fresh_until: Nanos,
    pub slot: Slot,
    pub usage: Usage,
}

type Shard<K, T> = RawTable<(K, SharedValue<Entry<T>>)>;

pub(super) struct Table<K, T> {
    map: DashMap<K, Entry<T>, BuildHasherDefault<DefaultHasher>>,
    whereabouts: Box<[Whereabouts]>,
}

/// Where a shard's buckets were last seen, so that one can be prefetched before the lock is taken.
/// A wrong guess costs only time.
#[derive(Default)]
struct Whereabouts {
    /// Buckets lie below this address, and their tag bytes above.
    middle: AtomicUsize,
    mask: AtomicUsize,
}

impl Whereabouts {
    #[inline]
    fn update<K, T>(&self, shard: &Shard<K, T>) {
        let middle = shard.data_end().addr().get();
        if self.middle.load(Relaxed) != middle {
            self.middle.store(middle, Relaxed);
            self.mask.store(shard.buckets() - 1, Relaxed);
        }
    }
}

impl<K: Key, T> Table<K, T> {
    pub fn new(capacity: u64, shards: usize) -> Self {
        let most = LARGEST_RESERVATION / size_of::<(K, Entry<T>)>();
        let capacity = capacity.min(most as u64) as usize;
        let unused_hasher = BuildHasherDefault::new();
        Self {
            map: DashMap::with_capacity_and_hasher_and_shard_amount(
                capacity,
                unused_hasher,
                shards,
            ),
            whereabouts: (0..shards).map(|_| Whereabouts::default()).collect(),
        }
    }

    pub fn shard_count(&self) -> usize {
        self.map.shards().len()
    }

    #[inline]
    pub fn shard_of(&self, hash: KeyHash) -> usize {
        // DashMap picks a shard by high bits, so keep those where a `usize` is narrower.
        let high_bits = hash.wide() >> (u64::BITS - usize::BITS);
        self.map.determine_shard(high_bits as usize)
    }

    /// Visits the entry for a key, if there is one, under the shard's read lock.
    #[inline]
    pub fn find<Q, R>(
        &self,
        probe: &Probe<'_, K, Q>,
        visit: impl FnOnce(&K, &Entry<T>) -> R,
    ) -> Option<R>
    where
        K: Borrow<Q>,
        Q: Eq + ?Sized + 'static,
    {
        let shard = self.read(self.shard_of(probe.hash));
        let (key, entry) = shard.get(probe.hash.wide(), |(key, _)| probe.matches(key))?;
        Some(visit(key, entry.get()))
    }

    /// Prefetches where a search for `hash` begins. The entry is there, or seldom far behind.
    #[inline]
    pub fn prefetch(&self, hash: KeyHash) {
        let Whereabouts { middle, mask } = &self.whereabouts[self.shard_of(hash)];
        let (middle, bucket) = (
            middle.load(Relaxed),
            hash.wide() as usize & mask.load(Relaxed),
        );
        let first = middle.wrapping_sub(bucket * size_of::<(K, Entry<T>)>() + 1);
        for line in 0..PREFETCHED_LINES {
            prefetch_address(first.wrapping_sub(line * CACHE_LINE));
        }
        prefetch_address(middle.wrapping_add(bucket));
    }

    // The methods below are for whoever holds the segment, and so knows that the slot is in use.

    #[inline]
    pub fn at<R>(&self, hash: KeyHash, slot: Slot, visit: impl FnOnce(&K, &Entry<T>) -> R) -> R {
        let shard = self.read(self.shard_of(hash));
        let (key, entry) = shard.get(hash.wide(), is_in(slot)).expect(IN_USE);
        visit(key, entry.get())
    }

    pub fn update<R>(&self, hash: KeyHash, slot: Slot, edit: impl FnOnce(&mut Entry<T>) -> R) -> R {
        let mut shard = self.write(self.shard_of(hash));
        let (_, entry) = shard.get_mut(hash.wide(), is_in(slot)).expect(IN_USE);
        edit(entry.get_mut())
    }

    #[inline]
    pub fn insert(
        &self,
        hash: KeyHash,
        key: K,
        entry: Entry<T>,
        hash_of: impl Fn(Slot) -> KeyHash,
    ) {
        let mut shard = self.write(self.shard_of(hash));
        shard.insert(hash.wide(), (key, SharedValue::new(entry)), |(_, other)| {
            hash_of(other.get().slot).wide()
        });
        self.whereabouts[self.shard_of(hash)].update(&shard);
    }

    #[inline]
    pub fn remove(&self, hash: KeyHash, slot: Slot) -> (K, T) {
        let mut shard = self.write(self.shard_of(hash));
        let (key, entry) = shard.remove_entry(hash.wide(), is_in(slot)).expect(IN_USE);
        (key, entry.into_inner().value)
    }

    /// Empties a shard, and returns its contents to be dropped.
    pub fn take(&self, shard: usize) -> impl Sized + use<K, T> {
        std::mem::take(&mut *self.write(shard))
    }

    #[cfg(test)]
    pub fn len(&self) -> usize {
        (0..self.shard_count())
            .map(|shard| self.read(shard).len())
            .sum()
    }

    #[inline]
    fn read(&self, shard: usize) -> RwLockReadGuard<'_, Shard<K, T>> {
        let lock = &self.map.shards()[shard];
        acquire(|| lock.read(), || lock.try_read())
    }

    #[inline]
    fn write(&self, shard: usize) -> RwLockWriteGuard<'_, Shard<K, T>> {
        let lock = &self.map.shards()[shard];
        acquire(|| lock.write(), || lock.try_write())
    }
}

const IN_USE: &str = "a slot in use has an entry";

#[inline]
fn is_in<K, T>(slot: Slot) -> impl Fn(&(K, SharedValue<Entry<T>>)) -> bool {
    move |(_, entry)| entry.get().slot == slot
}
