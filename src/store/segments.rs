//! The segments of the key space, each under one lock, and how their number follows the contents.
//!
//! This is Litwin's linear hashing. With `n` segments, a hash belongs to the segment that its low bits
//! name, using one bit fewer if that segment does not exist yet. So adding a segment splits exactly
//! one other, and removing the last merges it back. A segment never moves in memory, so finding one
//! takes no lock.
//!
//! A cache starts with one segment. It gains one for every few thousand entries, which keeps each
//! change to a segment short, and more if threads keep meeting at a lock. It merges them again once
//! it has lost two thirds of its entries, so a cache whose size wavers does not split and merge by
//! turns. The thread whose change calls for that does it, after it has released its lock. Nothing
//! else holds two segments' locks, and it takes the one with the lower index first.

use std::hint::select_unpredictable;
use std::mem::offset_of;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicIsize, AtomicU8, AtomicU32, AtomicU64, AtomicUsize};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use hashbrown::HashTable;
use parking_lot::{RwLock, RwLockReadGuard, RwLockWriteGuard};

use super::barrier::RemovalBarrier;
use super::entries::{Entries, Record, rebuild};
use super::flights::Flights;
use crate::context::CacheContext;
use crate::key::KeyHash;
use crate::util::column::Bucket;
use crate::util::prefetch::{CACHE_LINE, prefetch, prefetch_to_write};
use crate::util::striped::CORES;
use crate::util::sync::{Mutex, acquire};

/// An evictor learns well from this many entries, and they are quick to move.
pub(super) const ENTRIES_PER_SEGMENT: usize = 3072;

/// The segments on one page of the directory. Beyond the first page each segment may hold four times
/// as much, to keep passes over all of them short.
const PAGE: usize = 64;
const MAX_PAGES: usize = 512;

/// However much threads contend, each segment's evictor is left this many entries on average.
const FEWEST_PER_SEGMENT: usize = 60;
const SEGMENTS_PER_THREAD: usize = 8;

/// A cache is contended if threads meet at its locks this many times within [`CONTENTION_WINDOW`].
const COLLISIONS: u32 = 256;
const CONTENTION_WINDOW: Duration = Duration::from_millis(20);

/// How many cache lines of entries are prefetched for a search.
const LINES_AHEAD: usize = 3;

pub(crate) type ReadGuard<'a, K, V> = RwLockReadGuard<'a, State<K, V>>;
pub(crate) type WriteGuard<'a, K, V> = RwLockWriteGuard<'a, State<K, V>>;

/// The hashes whose low bits are the same as a segment's index.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct HashRange {
    pub index: u32,
    mask: u32,
}

impl HashRange {
    const ALL: Self = Self { index: 0, mask: 0 };

    /// The range of a segment that is not in use.
    const EMPTY: Self = Self { index: 1, mask: 0 };

    #[inline]
    pub(crate) fn contains(self, hash: KeyHash) -> bool {
        hash.get() & self.mask == self.index
    }

    /// This range's part of an amount that is spread evenly over all hashes.
    #[inline]
    pub(super) fn share_of(self, amount: u64) -> u64 {
        amount >> self.mask.trailing_ones()
    }

    /// The part that the segment keeps when it splits, and the part that it gives away.
    fn halves(self) -> [Self; 2] {
        let mask = self.mask << 1 | 1;
        [self.index, self.index + self.mask + 1].map(|index| Self { index, mask })
    }

    /// The range that this is the first half of.
    fn doubled(self) -> Self {
        let mask = self.mask >> 1;
        Self { mask, ..self }
    }
}

/// A position in a pass over all hashes. It orders them by their bits reversed, so that each segment
/// is one interval, and a pass neither misses nor repeats a hash when segments split or merge under it.
#[derive(Clone, Copy, Default)]
pub(crate) struct Cursor(u64);

impl Cursor {
    /// The first hash that the pass has not covered.
    pub(crate) fn hash(self) -> Option<KeyHash> {
        let position = u32::try_from(self.0).ok()?;
        Some(KeyHash::from_bits(position.reverse_bits()))
    }

    pub(crate) fn has_covered(self, hash: KeyHash) -> bool {
        u64::from(hash.get().reverse_bits()) < self.0
    }

    /// Moves past `range`, which must contain [`hash`](Self::hash).
    pub(crate) fn skip(&mut self, range: HashRange) {
        self.0 = (self.0 | u64::from(!range.mask.reverse_bits())) + 1;
    }
}

/// All that a segment's lock covers. Storing a value and ending its flight are therefore one step.
#[repr(C)]
pub(crate) struct State<K, V> {
    pub range: HashRange,
    pub entries: Entries<K, V>,
    pub flights: Flights<K>,
    pub barrier: RemovalBarrier,
    /// How many entries this segment counts for in the cache's estimate of its population.
    pub reported_len: usize,
    /// How near it is to its next turn at being trimmed.
    pub turn_credit: f32,
}

/// A segment's place in the directory.
pub(crate) struct Segment<K, V> {
    /// It is made when the segment is first used.
    lock: OnceLock<Box<AlignedLock<K, V>>>,
    hint: TableHint,
}

/// New readers wait behind a waiting writer, so readers cannot hold off a change.
#[repr(align(64))]
struct AlignedLock<K, V>(RwLock<State<K, V>>);

/// Where a table was last seen, so that a bucket can be prefetched before the lock is taken, even while
/// another core has the lock's cache line.
///
/// It relies on hashbrown keeping its buckets below one address, in reverse, and their control bytes
/// above it. A hint that is wrong or out of date costs only time.
#[derive(Default)]
struct TableHint {
    middle: AtomicUsize,
    mask: AtomicUsize,
}

impl<K, V> Segment<K, V> {
    /// Does nothing if the segment has been used before.
    fn make(&self, range: HashRange, entries: Entries<K, V>) {
        self.lock.get_or_init(|| {
            Box::new(AlignedLock(RwLock::new(State {
                range,
                entries,
                flights: Flights::default(),
                barrier: RemovalBarrier::default(),
                reported_len: 0,
                turn_credit: 0.0,
            })))
        });
    }

    #[inline(always)]
    fn lock(&self) -> &RwLock<State<K, V>> {
        &self.lock.get().expect("the segment was made").0
    }

    #[inline(always)]
    pub(crate) fn read(&self) -> ReadGuard<'_, K, V> {
        let read = || (self.lock().try_read()).unwrap_or_else(|| self.wait_to_read());
        acquire(read, || self.lock().try_read())
    }

    #[inline(always)]
    pub(crate) fn write(&self) -> WriteGuard<'_, K, V> {
        let write = || (self.lock().try_write()).unwrap_or_else(|| self.wait_to_write());
        acquire(write, || self.lock().try_write())
    }

    #[cold]
    fn wait_to_read(&self) -> ReadGuard<'_, K, V> {
        spin_while(&|| self.lock().is_locked_exclusive());
        self.lock().read()
    }

    #[cold]
    fn wait_to_write(&self) -> WriteGuard<'_, K, V> {
        spin_while(&|| self.lock().is_locked());
        self.lock().write()
    }

    /// Prefetches where a search for `hash` begins. The entry is there, or seldom far behind.
    #[inline(always)]
    pub(crate) fn prefetch(&self, hash: KeyHash) {
        let home = hash.wide() as usize & self.hint.mask.load(Relaxed);
        let middle = self.hint.middle.load(Relaxed);
        let end = middle.wrapping_sub(home * size_of::<Record<K, V>>());
        prefetch(middle.wrapping_add(home));
        for line in 0..LINES_AHEAD {
            prefetch(end.wrapping_sub(1 + line * CACHE_LINE));
        }
    }

    #[inline(always)]
    fn address(&self) -> usize {
        std::ptr::from_ref(self.lock()).addr()
    }

    /// Prefetches the lines of the segment's own state that a miss writes: the evictor's and the flights'.
    #[inline(always)]
    pub(crate) fn prefetch_for_miss(&self) {
        let flights = size_of::<RwLock<()>>() + offset_of!(State<K, V>, flights);
        for offset in [CACHE_LINE, 2 * CACHE_LINE, 3 * CACHE_LINE, flights] {
            prefetch_to_write(self.address() + offset);
        }
    }

    /// Prefetches a control byte, and both ends of its entry, which may lie across two cache lines.
    #[inline(always)]
    pub(super) fn prefetch_entry(&self, bucket: Bucket) {
        let offset = (bucket as usize).wrapping_mul(size_of::<Record<K, V>>());
        let middle = self.hint.middle.load(Relaxed);
        let end = middle.wrapping_sub(offset);
        prefetch_to_write(middle.wrapping_add(bucket as usize));
        prefetch_to_write(end.wrapping_sub(1));
        prefetch_to_write(end.wrapping_sub(size_of::<Record<K, V>>()));
    }

    /// Call it once a new table has its first entry.
    pub(super) fn update_hint(&self, table: &HashTable<Record<K, V>>) {
        if let Some(bucket) = table.iter_buckets().next()
            && let Some(entry) = table.get_bucket(bucket)
        {
            let middle = std::ptr::from_ref(entry).addr() + (bucket + 1) * size_of_val(entry);
            self.hint.middle.store(middle, Relaxed);
            self.hint.mask.store(table.num_buckets() - 1, Relaxed);
        }
    }
}

/// Waits for about as long as a change takes. The lock by itself would yield the thread much sooner,
/// which costs more than the wait.
fn spin_while(is_locked: &dyn Fn() -> bool) {
    for _ in (0..100).take_while(|_| is_locked()) {
        std::hint::spin_loop();
    }
}

/// A page of the directory.
struct Page<K, V> {
    segments: [Segment<K, V>; PAGE],
    /// A bit for each segment that may have an entry to evict. It changes under that segment's lock.
    evictable: AtomicU64,
}

impl<K, V> Default for Page<K, V> {
    fn default() -> Self {
        Self {
            segments: std::array::from_fn(|_| Segment {
                lock: OnceLock::new(),
                hint: TableHint::default(),
            }),
            evictable: AtomicU64::new(0),
        }
    }
}

/// It is an `Arc` only because a program then has one copy of the code that drops it.
type LaterPages<K, V> = Arc<[OnceLock<Box<Page<K, V>>>]>;

/// The directory of segments.
pub(crate) struct Segments<K, V> {
    /// It changes under the locks of the two segments that split or merge, as do the `owners`.
    count: AtomicU32,
    /// For each value of a hash's lowest bits, its segment on the first page. That is quicker to look up
    /// than to work out. Where it is no index on that page, more of the hash is needed.
    owners: [AtomicU8; PAGE],
    /// Whether contention could call for more segments than there are.
    may_split: AtomicBool,
    /// All but the largest caches need only this page, which a hit reaches with no pointer to follow.
    first_page: Page<K, V>,
    later_pages: OnceLock<LaterPages<K, V>>,
    pub sizing: Sizing,
    context: Arc<CacheContext>,
}

impl<K, V> Segments<K, V> {
    pub(super) fn new(entries: Entries<K, V>, context: Arc<CacheContext>) -> Self {
        let first_page = Page::default();
        first_page.segments[0].make(HashRange::ALL, entries);
        Self {
            count: AtomicU32::new(1),
            owners: std::array::from_fn(|_| AtomicU8::new(0)),
            may_split: AtomicBool::new(false),
            first_page,
            later_pages: OnceLock::new(),
            sizing: Sizing::new(context.settings.concurrency_level),
            context,
        }
    }

    #[inline]
    pub(crate) fn count(&self) -> u32 {
        self.count.load(Acquire)
    }

    /// The segment for `hash`. It can split or merge before its lock is taken, so check its range then.
    #[inline(always)]
    pub(crate) fn of(&self, hash: KeyHash) -> &Segment<K, V> {
        let owner = self.owners[hash.get() as usize % PAGE].load(Acquire);
        let segment = self.first_page.segments.get(usize::from(owner));
        segment.unwrap_or_else(|| self.of_many(hash))
    }

    #[inline(never)]
    fn of_many(&self, hash: KeyHash) -> &Segment<K, V> {
        self.at(index_of(hash.get(), self.count()))
    }

    /// Like [`of`](Self::of), for a caller who is about to search it and holds no lock.
    #[inline(always)]
    pub(super) fn approach(&self, hash: KeyHash) -> &Segment<K, V> {
        let segment = self.of(hash);

        prefetch_to_write(segment.address());
        segment.prefetch(hash);
        if self.may_split.load(Relaxed) && segment.lock().is_locked() {
            self.note_collision();
        }
        segment
    }

    /// The segment with this index, which must have been in use at some time.
    pub(crate) fn at(&self, index: u32) -> &Segment<K, V> {
        &self.page_of(index).segments[index as usize % PAGE]
    }

    /// Every segment that has been made, whether or not it is in use.
    pub(crate) fn iter(&self) -> impl Iterator<Item = &Segment<K, V>> {
        let slots = self.pages().flat_map(|page| &page.segments);
        slots.take_while(|segment| segment.lock.get().is_some())
    }

    /// Locks for reading the segment whose range has `hash`.
    #[inline(never)]
    pub(crate) fn read(&self, hash: KeyHash) -> ReadGuard<'_, K, V> {
        loop {
            let state = self.of(hash).read();
            if state.range.contains(hash) {
                return state;
            }
        }
    }

    /// The same for writing. It is for the rarer changes, which all share this one copy of its code.
    #[inline(never)]
    pub(crate) fn write(&self, hash: KeyHash) -> (&Segment<K, V>, WriteGuard<'_, K, V>) {
        loop {
            let segment = self.of(hash);
            let state = segment.write();
            if state.range.contains(hash) {
                return (segment, state);
            }
        }
    }

    /// Locks for reading the segment at the cursor, and moves the cursor past it.
    #[inline(never)]
    pub(crate) fn read_next(&self, cursor: &mut Cursor) -> Option<ReadGuard<'_, K, V>> {
        let state = self.read(cursor.hash()?);
        cursor.skip(state.range);
        Some(state)
    }

    #[inline(never)]
    pub(super) fn sum(&self, count: fn(&State<K, V>) -> usize) -> u64 {
        // An entry that moved between segments could be counted twice, or not at all.
        let _no_resize = self.sizing.lock.lock();
        let counts = (0..self.count()).map(|index| count(&self.read(KeyHash::from_bits(index))));
        counts.sum::<usize>() as u64
    }

    fn page_of(&self, index: u32) -> &Page<K, V> {
        let Some(later) = (index as usize / PAGE).checked_sub(1) else {
            return &self.first_page;
        };
        let empty = || (1..MAX_PAGES).map(|_| OnceLock::new()).collect();
        self.later_pages.get_or_init(empty)[later].get_or_init(Box::default)
    }

    fn pages(&self) -> impl Iterator<Item = &Page<K, V>> {
        let later = self.later_pages.get().map_or(&[][..], |it| it).iter();
        std::iter::once(&self.first_page).chain(later.map_while(|page| Some(&**page.get()?)))
    }

    /// Says whether a segment, which the caller has locked, has an entry to evict.
    #[cold]
    pub(super) fn set_evictable(&self, index: u32, is_evictable: bool) {
        let (bits, bit) = (&self.page_of(index).evictable, 1 << (index as usize % PAGE));
        match is_evictable {
            true => bits.fetch_or(bit, SeqCst),
            false => bits.fetch_and(!bit, SeqCst),
        };
    }

    /// The first segment from `start` on, going round, that may have an entry to evict, and the number
    /// of such segments. Trimming goes by this, so entries of weight 0 do not slow it down.
    pub(crate) fn next_evictable(&self, start: u32) -> Option<(u32, u32)> {
        let (mut first, mut next, mut count) = (None, None, 0);
        for (base, page) in (0..).step_by(PAGE).zip(self.pages()) {
            let bits = page.evictable.load(SeqCst);
            let lowest = |bits: u64| (bits != 0).then(|| base + bits.trailing_zeros());
            let from_start = u64::MAX.checked_shl(start.saturating_sub(base));
            first = first.or(lowest(bits));
            next = next.or(lowest(bits & from_start.unwrap_or(0)));
            count += bits.count_ones();
        }
        Some((next.or(first)?, count))
    }

    #[cold]
    fn note_collision(&self) {
        if self.sizing.note_collision(self.count()) {
            while self.split_or_merge() {}
        }
    }

    /// Follows up a report from the segment that holds `hash`. No lock may be held.
    ///
    /// It makes at most one split or merge, so that no one change pays for many. Reports come more
    /// often than those are needed.
    #[cold]
    pub(super) fn resize(&self, hash: KeyHash, has_shrunk: bool) {
        self.split_or_merge();
        if has_shrunk {
            self.compact(self.of(hash));
        }
    }

    /// Catches up with a change to many segments. No lock may be held.
    #[cold]
    pub(crate) fn resize_all(&self) {
        while self.split_or_merge() {}
        (0..self.count()).for_each(|index| self.compact(self.at(index)));
    }

    /// Rebuilds a table that is mostly empty in less memory.
    fn compact(&self, segment: &Segment<K, V>) {
        let entries = &mut segment.write().entries;
        if entries.table.num_buckets() > 32 + 6 * entries.len() {
            rebuild(&mut [entries], &|_| 0);
            segment.update_hint(&entries.table);
        }
    }

    /// Makes one split or merge, if one is called for. Returns whether it was.
    fn split_or_merge(&self) -> bool {
        let may_split = self.sizing.may_split(self.count());
        if self.may_split.load(Relaxed) != may_split {
            self.may_split.store(may_split, Relaxed);
        }
        if self.sizing.next_count(self.count()) == self.count() {
            return false;
        }
        let resizing = self.sizing.lock.lock();
        let count = self.count();
        let next = self.sizing.next_count(count);
        let has_reloads = if next == count {
            Some(false)
        } else {
            self.change_count(count, next)
        };
        drop(resizing);
        // The background task may have passed the segment that the reloads have moved to.
        if has_reloads == Some(true) {
            self.context.alarm.ring_for_reloads();
        }
        has_reloads.is_some()
    }

    /// Returns whether the two segments have reloads queued, or `None` if they cannot merge yet.
    fn change_count(&self, count: u32, next: u32) -> Option<bool> {
        let index = count.min(next);
        let parent_index = index - (1 << index.ilog2());
        let mut parent = self.at(parent_index).write();
        (self.at(index)).make(HashRange::EMPTY, parent.entries.blank());
        let mut child = self.at(index).write();
        let (parent, child) = (&mut *parent, &mut *child);

        // `apply` may have reached one of the two, and not yet the other.
        if next < count && parent.entries.details.spans != child.entries.details.spans {
            return None;
        }
        child.entries.details.spans = parent.entries.details.spans;
        [parent.range, child.range] = match next > count {
            true => parent.range.halves(),
            false => [parent.range.doubled(), HashRange::EMPTY],
        };
        let is_childs = |hash| child.range.contains(hash);
        let both = &mut [&mut parent.entries, &mut child.entries];
        rebuild(both, &|hash| is_childs(hash).into());
        if next > count {
            parent.flights.hand_over(&mut child.flights, &is_childs);
        } else {
            child.flights.hand_over(&mut parent.flights, &|_| true);
            child.entries = child.entries.blank();
            self.sizing.for_contention.fetch_min(next, Relaxed);
        }
        self.count.store(next, Release);
        for (bits, owner) in (0..).zip(&self.owners) {
            let is_whole = next <= PAGE as u32;
            owner.store(
                if is_whole {
                    index_of(bits, next) as u8
                } else {
                    u8::MAX
                },
                Release,
            );
        }

        let mut has_reloads = false;
        for (index, state) in [(parent_index, parent), (index, child)] {
            self.at(index).update_hint(&state.entries.table);
            // A bit is cleared only by whoever trims, who would otherwise miss entries that have moved.
            if state.entries.evictor.len() > 0 {
                self.set_evictable(index, true);
            }
            (self.sizing).report(&mut state.reported_len, state.entries.len());
            has_reloads |= state.entries.details.has_reloads();
        }
        Some(has_reloads)
    }
}

/// The index of the segment that has `hash`, when there are `count` of them.
#[inline]
fn index_of(hash: u32, count: u32) -> u32 {
    let mask = count.next_power_of_two() - 1;
    hash & select_unpredictable(hash & mask < count, mask, mask / 2)
}

/// What decides the number of segments.
#[derive(Default)]
pub(crate) struct Sizing {
    /// The number of entries. Segments report in steps, so it can be out by a sixteenth.
    population: AtomicIsize,
    /// The number of segments that contention has called for, and the most that it may.
    for_contention: AtomicU32,
    most_for_contention: u32,
    collisions: AtomicU32,
    /// Held while segments split or merge. It has the time at which collisions were last added up.
    lock: Mutex<Option<Instant>>,
    /// Lets tests see splits and merges with a handful of entries.
    #[cfg(test)]
    pub tiny_segments: AtomicBool,
}

impl Sizing {
    fn new(concurrency_level: Option<usize>) -> Self {
        let threads = concurrency_level.unwrap_or(*CORES).clamp(1, 256);
        Self {
            for_contention: AtomicU32::new(1),
            most_for_contention: (threads * SEGMENTS_PER_THREAD).next_power_of_two() as u32,
            ..Self::default()
        }
    }

    pub(crate) fn population(&self) -> usize {
        self.population.load(Relaxed).max(0) as usize
    }

    /// Whether a segment's size has moved far enough from what it last reported to report again.
    #[inline]
    pub(super) fn has_drifted(&self, reported: usize, len: usize) -> bool {
        #[cfg(test)]
        if self.tiny_segments.load(Relaxed) {
            return reported != len;
        }
        reported.abs_diff(len) >= 8 + reported / 16
    }

    pub(crate) fn report(&self, reported: &mut usize, len: usize) {
        let change = len as isize - std::mem::replace(reported, len) as isize;
        self.population.fetch_add(change, Relaxed);
    }

    fn segments_for(&self, population: usize) -> u32 {
        #[cfg(test)]
        if self.tiny_segments.load(Relaxed) {
            return population.clamp(1, 8) as u32;
        }
        let by_size = population / ENTRIES_PER_SEGMENT;
        let by_size = by_size.min(PAGE).max(by_size / 4);
        let for_contention = self.for_contention.load(Relaxed) as usize;
        let wanted = by_size.max(for_contention.min(population / FEWEST_PER_SEGMENT));
        wanted.clamp(1, PAGE * MAX_PAGES) as u32
    }

    /// The number of segments to have next, which is at most one away from `count`.
    fn next_count(&self, count: u32) -> u32 {
        let population = self.population();
        if count < self.segments_for(population) {
            count + 1
        } else if count > self.segments_for(population.saturating_mul(3)) {
            count - 1
        } else {
            count
        }
    }

    fn may_split(&self, count: u32) -> bool {
        count < self.most_for_contention
            && self.population() >= (count as usize + 1) * FEWEST_PER_SEGMENT
    }

    /// Notes that two threads met at a lock. Returns whether that calls for more segments.
    fn note_collision(&self, count: u32) -> bool {
        if self.collisions.fetch_add(1, Relaxed) % COLLISIONS != COLLISIONS - 1 {
            return false;
        }
        let now = Instant::now();
        let since = self.lock.lock().replace(now);
        let is_contended = since.is_some_and(|since| now - since < CONTENTION_WINDOW);
        if is_contended && self.may_split(count) {
            let doubled = (count + 1).next_power_of_two();
            self.for_contention.store(doubled, Relaxed);
        }
        is_contended
    }
}

#[cfg(test)]
mod tests {

    use super::*;
    use crate::store::Keyed;

    #[test]
    #[cfg(target_pointer_width = "64")]
    fn a_miss_writes_one_cache_line_for_its_flight() {
        let lock = size_of::<RwLock<()>>();
        assert_eq!(
            (lock + offset_of!(State<u64, u64>, flights)) % CACHE_LINE,
            0
        );
        assert!(size_of::<(u64, Option<Keyed<u64>>)>() <= CACHE_LINE);
    }
}
