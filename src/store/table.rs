//! A segment's hash table: open addressing with linear probing.
//!
//! A general-purpose table would do, but for two things. Its size is a power of two, and under constant
//! eviction its tombstones double that, while this one grows by a third and has none. And it does not
//! say where a key will be, so that cannot be prefetched before the lock is taken.
//!
//! As in Google's SwissTable, each bucket has a byte with seven bits of its hash, and a search compares
//! eight of those at once. That leaves it few branches for the processor to mispredict.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use equivalent::Equivalent;

use super::key::{KeyHash, Probe};
use crate::clock::Nanos;
use crate::eviction::Usage;
use crate::util::prefetch::prefetch_address;
use crate::util::slot::Slot;

const CACHE_LINE: usize = 64;

/// All that a hit needs. The rest of an entry's state is in its segment's metadata, under its slot.
pub(super) struct Entry<K, T> {
    pub key: K,
    pub value: T,
    /// Until this time a read may return the value without further checks. It starts as the earlier
    /// of the value's expiry and its refresh time. It is moved later, though never past the expiry,
    /// while a reload is under way or is backing off after a failure.
    pub fresh_until: Nanos,
    pub hash: KeyHash,
    pub usage: Usage,
}

/// The fields that a hit reads come first, so that they share a cache line with the segment's lock.
#[repr(C)]
pub(super) struct Table<K, T> {
    /// An entry is at its home bucket or after it, with no empty bucket in between. A run of entries
    /// that reaches the end makes the table longer, rather than wrapping around.
    buckets: Box<[Option<Entry<K, T>>]>,
    /// The fingerprint of each bucket's entry, or zero. It has [`GROUP`] more zeroes at its end.
    fingerprints: Box<[u8]>,
    /// How many of the buckets can be an entry's home.
    homes: usize,
    /// The slot of each bucket's entry. Most hits do not need it, so it is kept out of their way.
    slots: Box<[Slot]>,
    len: usize,
}

/// The high bits of a hash choose the bucket, since the low bits choose the segment.
#[inline]
fn home(hash: KeyHash, homes: usize) -> usize {
    ((u64::from(hash.get()) * homes as u64) >> 32) as usize
}

/// Seven bits that are neither among the first to choose the bucket, nor the segment.
#[inline]
fn fingerprint(hash: KeyHash) -> u8 {
    (hash.get() >> 10) as u8 | 0x80
}

const GROUP: usize = 8;
const LOW_BITS: u64 = u64::from_le_bytes([0x01; GROUP]);
const HIGH_BITS: u64 = u64::from_le_bytes([0x80; GROUP]);

/// The fingerprints of [`GROUP`] buckets in a row. Its methods mark a bucket by the high bit of its byte.
#[derive(Clone, Copy)]
struct Group(u64);

impl Group {
    #[inline]
    fn at(fingerprints: &[u8], bucket: usize) -> Self {
        let bytes = fingerprints
            .get(bucket..bucket + GROUP)
            .and_then(<[u8]>::first_chunk);
        Self(bytes.map_or(0, |&bytes| u64::from_le_bytes(bytes)))
    }

    /// It may mark a few buckets too many, but never an empty one.
    #[inline]
    fn matching(self, fingerprint: u8) -> u64 {
        let differences = self.0 ^ (LOW_BITS * u64::from(fingerprint));
        differences.wrapping_sub(LOW_BITS) & !differences & HIGH_BITS
    }

    #[inline]
    fn empty(self) -> u64 {
        !self.0 & HIGH_BITS
    }
}

#[inline]
fn first_marked(marks: u64) -> usize {
    marks.trailing_zeros() as usize / 8
}

impl<K, T> Default for Table<K, T> {
    fn default() -> Self {
        Self {
            buckets: Box::default(),
            fingerprints: Box::default(),
            slots: Box::default(),
            homes: 0,
            len: 0,
        }
    }
}

impl<K, T> Table<K, T> {
    /// An empty table in which `count` entries leave room to grow.
    pub(super) fn with_capacity(count: usize) -> Self {
        if count == 0 {
            return Self::default();
        }
        let homes = count * 7 / 4 + 4;
        let capacity = homes + (homes / 8).min(16);
        let mut table = Self {
            homes,
            ..Self::default()
        };
        table.set_length(capacity);
        table
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.len
    }

    /// A key's entry, and its bucket.
    #[inline]
    pub(super) fn find<Q>(&self, probe: &Probe<'_, K, Q>) -> Option<(&Entry<K, T>, usize)>
    where
        Q: Equivalent<K> + ?Sized,
    {
        let hash = probe.hash;
        let mut start = home(hash, self.homes);
        loop {
            let group = Group::at(&self.fingerprints, start);
            let mut candidates = group.matching(fingerprint(hash));
            while candidates != 0 {
                let bucket = start + first_marked(candidates);
                if let Some(Some(entry)) = self.buckets.get(bucket)
                    && entry.hash == hash
                    && probe.matches(&entry.key)
                {
                    return Some((entry, bucket));
                }
                candidates &= candidates - 1;
            }
            if group.empty() != 0 {
                return None;
            }
            start += GROUP;
        }
    }

    /// The first entry with this hash that a search would look at. It is nearly always the one wanted.
    /// This has no loop, so that a hit is small enough to inline.
    #[inline(always)]
    pub(super) fn first_candidate(&self, hash: KeyHash) -> Option<&Entry<K, T>> {
        let home = home(hash, self.homes);
        let candidates = Group::at(&self.fingerprints, home).matching(fingerprint(hash));
        let candidates = std::num::NonZeroU64::new(candidates)?;
        let entry = self
            .buckets
            .get(home + first_marked(candidates.get()))?
            .as_ref()?;
        (entry.hash == hash).then_some(entry)
    }

    #[inline]
    pub(super) fn slot_at(&self, bucket: usize) -> Slot {
        self.slots[bucket]
    }

    /// The slots of the entries that have this hash. There is seldom more than one.
    pub(super) fn slots_with(&self, hash: KeyHash) -> impl Iterator<Item = Slot> {
        let home = home(hash, self.homes);
        let run = self.buckets[home..].iter().map_while(Option::as_ref);
        run.zip(&self.slots[home..])
            .filter_map(move |(entry, &slot)| (entry.hash == hash).then_some(slot))
    }

    /// The slot of the first entry at or around where `hash` would be.
    pub(super) fn slot_near(&self, hash: KeyHash) -> Option<Slot> {
        let home = home(hash, self.homes);
        let mut buckets = (home..self.buckets.len()).chain(0..home);
        let bucket = buckets.find(|&bucket| self.buckets[bucket].is_some())?;
        Some(self.slots[bucket])
    }

    /// The entry of a slot that is in this table.
    #[inline]
    pub(super) fn get(&self, hash: KeyHash, slot: Slot) -> &Entry<K, T> {
        let bucket = self.bucket_of(hash, slot);
        self.buckets[bucket].as_ref().expect(IN_USE)
    }

    #[inline]
    pub(super) fn get_mut(&mut self, hash: KeyHash, slot: Slot) -> &mut Entry<K, T> {
        let bucket = self.bucket_of(hash, slot);
        self.buckets[bucket].as_mut().expect(IN_USE)
    }

    /// Adds an entry whose key is not in the table.
    #[inline]
    pub(super) fn insert(&mut self, slot: Slot, entry: Entry<K, T>) {
        // Beyond three quarters full, the runs that a miss has to walk get long quickly.
        if self.len >= self.homes - self.homes / 4 {
            self.grow();
        }
        self.place(slot, entry);
    }

    /// Takes out the entry of a slot that is in this table, and closes the gap that it leaves.
    pub(super) fn remove(&mut self, hash: KeyHash, slot: Slot) -> Entry<K, T> {
        let mut gap = self.bucket_of(hash, slot);
        let removed = self.buckets[gap].take().expect(IN_USE);
        self.len -= 1;
        let mut bucket = gap + 1;
        while let Some(Some(entry)) = self.buckets.get(bucket) {
            if home(entry.hash, self.homes) <= gap {
                self.buckets.swap(gap, bucket);
                self.fingerprints[gap] = self.fingerprints[bucket];
                self.slots[gap] = self.slots[bucket];
                gap = bucket;
            }
            bucket += 1;
        }
        self.fingerprints[gap] = 0;
        removed
    }

    /// Gives up every entry, with its slot.
    pub(super) fn into_entries(self) -> impl Iterator<Item = (Slot, Entry<K, T>)> {
        let buckets = self.slots.into_iter().zip(self.buckets);
        buckets.filter_map(|(slot, entry)| Some((slot, entry?)))
    }

    #[inline]
    fn bucket_of(&self, hash: KeyHash, slot: Slot) -> usize {
        let mut bucket = home(hash, self.homes);
        // An empty bucket keeps its last slot, but there is none between a home and its entry.
        while self.slots[bucket] != slot {
            bucket += 1;
        }
        bucket
    }

    #[inline]
    fn place(&mut self, slot: Slot, entry: Entry<K, T>) {
        let mut bucket = home(entry.hash, self.homes);
        while Group::at(&self.fingerprints, bucket).empty() == 0 {
            bucket += GROUP;
        }
        bucket += first_marked(Group::at(&self.fingerprints, bucket).empty());
        if bucket == self.buckets.len() {
            self.set_length(2 * bucket - self.homes + 2);
        }
        self.fingerprints[bucket] = fingerprint(entry.hash);
        self.buckets[bucket] = Some(entry);
        self.slots[bucket] = slot;
        self.len += 1;
    }

    #[cold]
    fn set_length(&mut self, buckets: usize) {
        lengthen(&mut self.buckets, buckets, || None);
        lengthen(&mut self.fingerprints, buckets + GROUP, u8::default);
        lengthen(&mut self.slots, buckets, Slot::default);
    }

    #[cold]
    fn grow(&mut self) {
        let larger = Self::with_capacity(self.len + 1);
        for (slot, entry) in std::mem::replace(self, larger).into_entries() {
            self.place(slot, entry);
        }
    }
}

fn lengthen<T>(items: &mut Box<[T]>, length: usize, fill: impl FnMut() -> T) {
    let mut longer = std::mem::take(items).into_vec();
    longer.reserve_exact(length - longer.len());
    longer.resize_with(length, fill);
    *items = longer.into_boxed_slice();
}

const IN_USE: &str = "a slot in use has an entry";

/// Where a table's buckets were last seen, so that one can be prefetched before the table's lock is
/// taken. A hint that is out of date costs only time.
#[derive(Default)]
#[repr(align(64))]
pub(super) struct PrefetchHint {
    buckets: AtomicUsize,
    fingerprints: AtomicUsize,
    slots: AtomicUsize,
    homes: AtomicUsize,
}

impl PrefetchHint {
    #[inline]
    pub(super) fn update<K, T>(&self, table: &Table<K, T>) {
        let buckets = table.buckets.as_ptr().addr();
        if (self.buckets.load(Relaxed), self.homes.load(Relaxed)) != (buckets, table.homes) {
            self.buckets.store(buckets, Relaxed);
            (self.fingerprints).store(table.fingerprints.as_ptr().addr(), Relaxed);
            self.slots.store(table.slots.as_ptr().addr(), Relaxed);
            self.homes.store(table.homes, Relaxed);
        }
    }

    /// Prefetches where a search for `hash` begins. The entry is there, or seldom far behind.
    #[inline]
    pub(super) fn prefetch_for_read<K, T>(&self, hash: KeyHash) {
        self.prefetch_buckets(hash, size_of::<Option<Entry<K, T>>>(), 3);
    }

    /// Prefetches what it takes to add, change or remove the entry for `hash`.
    #[inline]
    pub(super) fn prefetch_for_change<K, T>(&self, hash: KeyHash) {
        self.prefetch_buckets(hash, size_of::<Option<Entry<K, T>>>(), 4);
        self.prefetch_slot(hash);
    }

    #[inline]
    pub(super) fn prefetch_slot(&self, hash: KeyHash) {
        let offset = home(hash, self.homes.load(Relaxed)) * size_of::<Slot>();
        prefetch_address(self.slots.load(Relaxed).wrapping_add(offset));
    }

    #[inline]
    fn prefetch_buckets(&self, hash: KeyHash, bucket_size: usize, lines: usize) {
        let home = home(hash, self.homes.load(Relaxed));
        let address = self.buckets.load(Relaxed).wrapping_add(home * bucket_size);
        prefetch_address(self.fingerprints.load(Relaxed).wrapping_add(home));
        (0..lines).for_each(|line| prefetch_address(address.wrapping_add(line * CACHE_LINE)));
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use super::*;

    #[test]
    fn entries_stay_findable_through_growth_and_removal_however_their_hashes_collide() {
        for spread in [1, 7, u32::MAX] {
            let mut random = fastrand::Rng::with_seed(1);
            let hash = |key: u32| KeyHash::from_bits(!(key % spread).wrapping_mul(0x9E37_79B9));
            let (mut table, mut model) = (Table::default(), HashMap::new());
            for slot in 0..5000 {
                let key = random.u32(..300);
                let probe = Probe::by_value(&key, hash(key));
                let found = table.find(&probe).map(|(_, bucket)| table.slot_at(bucket));
                assert_eq!(found, model.get(&key).copied());
                if let Some(slot) = model.remove(&key) {
                    assert!(table.slots_with(hash(key)).any(|other| other == slot));
                    assert_eq!(table.remove(hash(key), slot).key, key);
                } else {
                    let entry = Entry {
                        key,
                        value: (),
                        fresh_until: 0,
                        hash: hash(key),
                        usage: Usage::default(),
                    };
                    table.insert(slot, entry);
                    model.insert(key, slot);
                }
                assert_eq!(table.len(), model.len());
            }
        }
    }

    #[test]
    fn a_bucket_for_two_words_is_half_a_cache_line() {
        assert_eq!(size_of::<Option<Entry<u64, u64>>>(), CACHE_LINE / 2);
    }
}
