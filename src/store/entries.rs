//! One segment's entries.
//!
//! An entry is one record in a hash table, and **its bucket is its name**. The eviction queues, the
//! timers and the [`Details`] all hold bucket numbers, so reaching a victim takes no search.
//!
//! Buckets are stable because the table is never allowed to grow or rehash by itself. The entries
//! are moved to a new table instead, which renumbers them. So a bucket number is good only until the next entry is
//! added or the lock is released. For longer than that, name an entry by its hash and its
//! [version](Details::version).

use equivalent::Equivalent;
use hashbrown::HashTable;
use smallvec::SmallVec;

use super::details::Details;

use super::timers::Timers;
use crate::clock::{NEVER, Nanos};
use crate::eviction::{Arrival, Evictor, Link, Residents, Standing};
use crate::expiry::{Lifetimes, Spans};
use crate::key::{KeyHash, Probe};
use crate::util::column::Bucket;

const IN_USE: &str = "a bucket that is named has an entry";

/// All that a hit needs: 32 bytes, for a key and a value of one word each.
pub(crate) struct Record<K, V> {
    pub key: K,
    /// The start of its life. The cache's own lifetimes count from here.
    pub written_at: Nanos,
    pub body: Body<V>,
}

/// There are two variants, each with the standing, so that the compiler can hide the variant in it.
pub(crate) enum Body<V> {
    Value(V, Standing),
    /// An absence, or if `written_at` is odd a failure. A field for that would make many entries larger.
    Negative(Standing),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Value,
    /// The source has no such key.
    Absence,
    /// The key's last load failed, and there is no other entry to note that on.
    Failure,
}

impl Kind {
    /// The `written_at` of an entry of this kind whose life starts at `time`. It is at most 1 ns earlier.
    pub(super) fn written_at(self, time: Nanos) -> Nanos {
        match self {
            Self::Value => time,
            Self::Absence => time & !1,
            Self::Failure => time.saturating_sub(1) | 1,
        }
    }
}

impl<K, V> Record<K, V> {
    /// An entry that is in no queue yet.
    #[inline(always)]
    pub(super) fn new(key: K, value: Option<V>, birth: Birth) -> Self {
        let body = match value {
            Some(value) => Body::Value(value, Standing::unqueued()),
            None => Body::Negative(Standing::unqueued()),
        };
        Self {
            key,
            written_at: birth.written_at,
            body,
        }
    }

    #[inline]
    pub(crate) fn value(&self) -> Option<&V> {
        match &self.body {
            Body::Value(value, _) => Some(value),
            _ => None,
        }
    }

    #[inline]
    pub(crate) fn kind(&self) -> Kind {
        match self.body {
            Body::Value(..) => Kind::Value,
            Body::Negative(_) if self.written_at % 2 == 1 => Kind::Failure,
            Body::Negative(_) => Kind::Absence,
        }
    }

    #[inline]
    pub(crate) fn standing(&self) -> &Standing {
        let (Body::Value(_, standing) | Body::Negative(standing)) = &self.body;
        standing
    }

    #[inline]
    fn standing_mut(&mut self) -> &mut Standing {
        let (Body::Value(_, standing) | Body::Negative(standing)) = &mut self.body;
        standing
    }

    #[inline]
    pub(crate) fn into_parts(self) -> (K, Option<V>) {
        match self.body {
            Body::Value(value, _) => (self.key, Some(value)),
            _ => (self.key, None),
        }
    }
}

impl<K, V> Residents for HashTable<Record<K, V>> {
    #[inline]
    fn standing(&mut self, bucket: Bucket) -> Option<&mut Standing> {
        Some(self.get_bucket_mut(bucket as usize)?.standing_mut())
    }
}

/// The part of an entry that decides its deadlines, without the key and value types.
#[derive(Clone, Copy)]
pub(crate) struct Birth {
    pub hash: KeyHash,
    pub kind: Kind,
    pub written_at: Nanos,
}

impl Birth {
    /// When a `lifetime` that began with the entry ends. The jitter is computed again each time.
    #[inline]
    pub(crate) fn after(self, lifetime: Nanos, lifetimes: &Lifetimes) -> Nanos {
        self.since(self.written_at, lifetime, lifetimes)
    }

    /// The same, for a lifetime that began at `start`.
    #[inline]
    pub(crate) fn since(self, start: Nanos, lifetime: Nanos, lifetimes: &Lifetimes) -> Nanos {
        let salt = u64::from(self.hash.get()) ^ self.written_at;
        lifetimes.deadline(salt, start, lifetime)
    }

    /// When the cache's settings end the entry's life, whether or not it is read.
    #[inline]
    pub(crate) fn deadline(self, spans: &Spans, lifetimes: &Lifetimes) -> Nanos {
        match self.kind {
            Kind::Value => self.after(spans.after_write, lifetimes),
            Kind::Absence => self.after(lifetimes.of_absence, lifetimes),
            Kind::Failure => self.written_at.saturating_add(lifetimes.of_failure()),
        }
    }

    /// When the entry is of no more use, given that it expires at `deadline`.
    #[inline]
    pub(crate) fn removal_time(self, deadline: Nanos, lifetimes: &Lifetimes) -> Nanos {
        match self.kind {
            Kind::Value => deadline.saturating_add(lifetimes.grace),
            _ => deadline,
        }
    }
}

/// The fields that a hit reads come first, so that they share a cache line with the segment's lock.
#[repr(C)]
pub(crate) struct Entries<K, V> {
    pub table: HashTable<Record<K, V>>,
    pub evictor: Evictor,
    pub details: Details,
    pub timers: Timers,
    /// How many of the entries are absences and failures.
    pub negatives: u32,
}

impl<K, V> Entries<K, V> {
    #[inline(never)]
    pub(super) fn new(capacity: usize, evictor: Evictor, details: Details) -> Self {
        Self {
            table: HashTable::with_capacity(capacity),
            negatives: 0,

            evictor,
            timers: Timers::default(),
            details,
        }
    }

    /// No entries, for the same cache.
    #[inline(never)]
    pub(crate) fn blank(&self) -> Self {
        Self::new(0, self.evictor.blank(), self.details.blank())
    }

    /// The number of entries of every kind.
    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.table.len()
    }

    /// The bucket of a key's entry, whatever its kind and its age.
    #[inline(never)]
    pub(crate) fn find<Q>(&self, probe: &Probe<'_, K, Q>) -> Option<Bucket>
    where
        Q: Equivalent<K> + ?Sized,
    {
        self.find_by(probe.hash, |key| probe.matches(key))
    }

    /// The same for the paths that have to be fast. With a closure of its own, each has the search inlined.
    #[inline(always)]
    pub(crate) fn find_by(&self, hash: KeyHash, is_it: impl Fn(&K) -> bool) -> Option<Bucket> {
        let found = (self.table).find_bucket_index(hash.wide(), |entry| is_it(&entry.key));
        found.map(|bucket| bucket as Bucket)
    }

    /// The buckets of the entries that have this hash. There is seldom more than one.
    pub(crate) fn buckets_with(&self, hash: KeyHash) -> SmallVec<[Bucket; 4]> {
        let mut buckets = SmallVec::new();
        for bucket in self.table.iter_hash_buckets(hash.wide()) {
            let link = self.link(bucket as Bucket);
            // A search can come by one bucket twice.
            if link.hash == hash && !buckets.contains(&link.bucket) {
                buckets.push(link.bucket);
            }
        }
        buckets
    }

    #[inline]
    pub(crate) fn get(&self, bucket: Bucket) -> Option<&Record<K, V>> {
        self.table.get_bucket(bucket as usize)
    }

    #[inline]
    pub(crate) fn at(&self, bucket: Bucket) -> &Record<K, V> {
        self.get(bucket).expect(IN_USE)
    }

    #[inline]
    pub(crate) fn link(&self, bucket: Bucket) -> Link {
        self.evictor.link_of(self.at(bucket).standing())
    }

    pub(crate) fn birth(&self, bucket: Bucket) -> Birth {
        let entry = self.at(bucket);
        Birth {
            hash: self.evictor.link_of(entry.standing()).hash,
            kind: entry.kind(),
            written_at: entry.written_at,
        }
    }

    /// Until when a value with no times of its own is sure to be fresh, whatever its jitter.
    #[inline(always)]
    pub(super) fn fresh_until(&self, entry: &Record<K, V>) -> Nanos {
        (entry.written_at).saturating_add(self.details.spans.fresh_for)
    }

    /// When an entry expires if it is not read.
    pub(crate) fn deadline(&self, bucket: Bucket, lifetimes: &Lifetimes) -> Nanos {
        let by_settings = self.birth(bucket).deadline(&self.details.spans, lifetimes);
        self.details.times(bucket).deadline(by_settings)
    }

    /// When an entry is to be swept.
    #[inline(never)]
    pub(crate) fn removal_time(&self, bucket: Bucket, lifetimes: &Lifetimes) -> Nanos {
        let deadline = match self.details.hold(bucket) {
            Some(_) => NEVER,
            None => self.deadline(bucket, lifetimes),
        };
        self.birth(bucket).removal_time(deadline, lifetimes)
    }

    /// From this time on, a read of the value has to see to its reload.
    #[inline(never)]
    pub(crate) fn refresh_time(&self, bucket: Bucket, lifetimes: &Lifetimes) -> Nanos {
        let by_settings = || {
            self.birth(bucket)
                .after(self.details.spans.until_refresh, lifetimes)
        };
        match self.details.staleness(bucket) {
            Some(stale) => stale.quiet_until,
            None => (self.details.times(bucket).refresh).unwrap_or_else(by_settings),
        }
    }

    /// Whether the table needs [renewing](Self::renew_table) before another entry is added. Removals can leave
    /// tombstones, which use up its room too.
    #[inline]
    pub(super) fn is_full(&self) -> bool {
        self.table.len() == self.table.capacity()
    }

    /// Moves the entries to a table that has room for more, and no tombstones. Unlike a [`rebuild`] it
    /// keeps the queues, since a busy segment needs this every few thousand evictions.
    #[cold]
    pub(super) fn renew_table(&mut self) {
        let mut old = self.replace_table(self.len(), self.evictor.blank());
        let new_buckets = old.move_to(&mut [self], &|_| 0, 0);
        self.evictor = old.evictor;
        self.evictor.renumber(&new_buckets);
    }

    /// Starts afresh with room for `count` entries, and returns what there was.
    fn replace_table(&mut self, count: usize, evictor: Evictor) -> Self {
        // With less room than this to spare, tombstones would soon fill the table again.
        let new = Self::new(count + count / 8 + 1, evictor, self.details.blank());
        std::mem::replace(self, new)
    }

    /// Moves each entry to its owner's table, with its details and its timer, but puts it in no queue.
    /// Returns the new bucket for each old one.
    fn move_to(
        &mut self,
        segments: &mut [&mut Self],
        owner: &dyn Fn(KeyHash) -> usize,
        earlier_arrivals: u64,
    ) -> Vec<Bucket> {
        for segment in segments.iter_mut() {
            (segment.details).prepare_to_adopt(&self.details, earlier_arrivals);
        }
        let mut new_buckets = vec![0; self.table.num_buckets()];
        // The order of the buckets goes through both tables from end to end. In that of the queues, most
        // of the time would be spent waiting for memory.
        for old in Vec::from_iter(self.table.iter_buckets().map(|it| it as Bucket)) {
            let entry = self.take(old);
            let hash = self.evictor.link_of(entry.standing()).hash;
            let new = &mut *segments[owner(hash)];
            new.negatives += u32::from(entry.value().is_none());
            let (bucket, _) = insert(&mut new.table, hash, entry);
            new_buckets[old as usize] = bucket;
            (new.details).adopt(bucket, &mut self.details, old, earlier_arrivals);

            // The old timer is no later than the entry's deadline, which is all that a timer has to be.
            new.timers.schedule(bucket, self.timers.due_at(old));
        }
        new_buckets
    }

    /// Adds an entry whose key has none, to a table that is not full.
    #[inline(always)]
    pub(super) fn add(&mut self, hash: KeyHash, entry: Record<K, V>, arrival: Arrival) -> Bucket {
        self.evictor.reserve(&arrival, &mut self.table);
        // Adding zero would take the count's cache line from the other cores.
        if entry.value().is_none() {
            self.negatives += 1;
        }
        let (bucket, standing) = insert(&mut self.table, hash, entry);
        (self.evictor).enqueue(Link { hash, bucket }, arrival, standing);
        bucket
    }

    /// Swaps a value in place, so that its entry keeps its standing. `size` is its weight and its cost.
    #[inline(always)]
    pub(super) fn replace(
        &mut self,
        bucket: Bucket,
        new: V,
        time: Nanos,
        size: (u64, u64),
        is_use: bool,
    ) -> V {
        let entry = self.table.get_bucket_mut(bucket as usize).expect(IN_USE);
        let Body::Value(value, standing) = &mut entry.body else {
            unreachable!("only a value is replaced");
        };
        if is_use {
            self.evictor.touch(standing);
        }
        self.evictor.reweigh(bucket, standing, size);
        entry.written_at = time;
        std::mem::replace(value, new)
    }

    /// Changes an entry's weight to or from 0, which moves it to another queue.
    #[cold]
    pub(super) fn requeue(&mut self, link: Link, weight: u64) {
        let standing = self.table.standing(link.bucket).expect(IN_USE);
        let arrival = self.evictor.withdraw(link, standing, weight);
        self.evictor.reserve(&arrival, &mut self.table);
        let standing = self.table.standing(link.bucket).expect(IN_USE);
        self.evictor.enqueue(link, arrival, standing);
    }

    /// Takes an entry out of the table and its queue. Only one that `was_evicted` leaves a ghost.
    #[inline(always)]
    pub(super) fn remove(&mut self, link: Link, was_evicted: bool) -> Record<K, V> {
        let entry = self.take(link.bucket);
        if entry.value().is_none() {
            self.negatives -= 1;
        }
        self.evictor.remove(link, entry.standing(), was_evicted);
        entry
    }

    #[inline(always)]
    fn take(&mut self, bucket: Bucket) -> Record<K, V> {
        let found = self.table.get_bucket_entry(bucket as usize);
        found.ok().expect(IN_USE).remove().0
    }
}

/// Puts an entry in a table that is not full.
#[inline(always)]
fn insert<K, V>(
    table: &mut HashTable<Record<K, V>>,
    hash: KeyHash,
    entry: Record<K, V>,
) -> (Bucket, &mut Standing) {
    let never_grows = |_: &_| unreachable!("the table has room");
    let inserted = table.insert_unique(hash.wide(), entry, never_grows);
    let bucket = inserted.bucket_index() as Bucket;
    (bucket, inserted.into_mut().standing_mut())
}

/// Moves the entries of one or two segments to new tables and queues that fit them. `owner` says which of
/// the segments is to have a hash. It runs none of the user's code.
#[cold]
pub(super) fn rebuild<K, V>(segments: &mut [&mut Entries<K, V>], owner: &dyn Fn(KeyHash) -> usize) {
    let evictors: SmallVec<[&Evictor; 2]> = segments.iter().map(|it| &it.evictor).collect();
    let order = Evictor::moving_order(&evictors);
    let successors = Evictor::successors(&evictors, &order, owner);
    drop(evictors);

    let mut donors = Vec::with_capacity(2);
    for (segment, (evictor, count)) in segments.iter_mut().zip(successors) {
        donors.push(segment.replace_table(count, evictor));
    }
    let mut new_buckets = SmallVec::<[Vec<Bucket>; 2]>::new();
    let mut earlier_arrivals = 0;
    for donor in &mut donors {
        let arrivals = donor.details.arrivals();
        new_buckets.push(donor.move_to(segments, owner, earlier_arrivals));
        earlier_arrivals += arrivals;
    }
    for (number, old) in order {
        let new = &mut *segments[owner(old.hash)];
        let bucket = new_buckets[number][old.bucket as usize];
        let donor = (&donors[number].evictor, old.bucket);
        (new.evictor).adopt(Link { bucket, ..old }, donor, &mut new.table);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    #[cfg(target_pointer_width = "64")]
    fn an_entry_of_two_words_is_half_a_cache_line() {
        assert_eq!(size_of::<Record<u64, u64>>(), 32);
        assert_eq!(size_of::<Record<u64, std::sync::Arc<u64>>>(), 32);
    }
}
