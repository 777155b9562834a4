//! Fitting the number of segments, and the memory of each, to what the cache holds.
//!
//! A cache starts with one segment. It gains one for every few thousand entries, which keeps each
//! change to a segment short, and more if threads keep meeting at a lock. It merges them again once
//! it has lost two thirds of its entries, so a cache whose size wavers does not split and merge by
//! turns. A segment that is mostly free slots is rebuilt in less memory.
//!
//! The thread whose change calls for a resize does it, after it has released its lock.

use std::sync::atomic::{AtomicIsize, AtomicU32, Ordering::Relaxed};
use std::time::{Duration, Instant};

use super::redistribute::redistribute;
use super::segment::State;
use super::segments::{HashRange, MAX_SEGMENTS, parent_of};
use super::{Segment, Store};
use crate::util::striped::CORES;
use crate::util::sync::Mutex;

/// An eviction policy learns well from this many entries, and they are quick to move.
pub(super) const ENTRIES_PER_SEGMENT: usize = 3072;
/// Beyond this many segments each may hold four times as much, to keep passes over all of them short.
const MANY_SEGMENTS: usize = 64;
/// However much threads contend, each segment's policy is left this many entries on average.
const FEWEST_PER_SEGMENT: usize = 60;
const SEGMENTS_PER_THREAD: usize = 8;
/// A cache is contended if threads meet at its locks this many times within [`CONTENTION_WINDOW`].
const COLLISIONS: u32 = 256;
const CONTENTION_WINDOW: Duration = Duration::from_millis(20);

/// What decides the number of segments.
pub(super) struct Sizing {
    /// The number of entries. Segments report in steps, so it can be out by a sixteenth.
    population: AtomicIsize,
    /// The number of segments that contention has called for, and the most that it may.
    for_contention: AtomicU32,
    most_for_contention: u32,
    collisions: AtomicU32,
    /// Held while segments split or merge. It has the time at which collisions were last added up.
    pub lock: Mutex<Option<Instant>>,
    /// Lets tests see splits and merges with a handful of entries.
    #[cfg(test)]
    pub tiny_segments: std::sync::atomic::AtomicBool,
}

impl Sizing {
    pub(super) fn new(concurrency_level: Option<usize>) -> Self {
        let threads = concurrency_level.unwrap_or(*CORES).clamp(1, 256);
        Self {
            population: AtomicIsize::new(0),
            for_contention: AtomicU32::new(1),
            most_for_contention: (threads * SEGMENTS_PER_THREAD).next_power_of_two() as u32,
            collisions: AtomicU32::new(0),
            lock: Mutex::new(None),
            #[cfg(test)]
            tiny_segments: false.into(),
        }
    }

    pub(super) fn population(&self) -> usize {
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

    pub(super) fn report(&self, reported: &mut usize, len: usize) {
        let change = len as isize - std::mem::replace(reported, len) as isize;
        self.population.fetch_add(change, Relaxed);
    }

    fn segments_for(&self, population: usize) -> u32 {
        #[cfg(test)]
        if self.tiny_segments.load(Relaxed) {
            return population.clamp(1, 8) as u32;
        }
        let by_size = population / ENTRIES_PER_SEGMENT;
        let by_size = by_size.min(MANY_SEGMENTS).max(by_size / 4);
        let for_contention = self.for_contention.load(Relaxed) as usize;
        let wanted = by_size.max(for_contention.min(population / FEWEST_PER_SEGMENT));
        wanted.clamp(1, MAX_SEGMENTS as usize) as u32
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

    /// Notes that two threads met at a lock. Returns whether that calls for more segments.
    fn note_collision(&self, count: u32) -> bool {
        if self.population() < (count as usize + 1) * FEWEST_PER_SEGMENT
            || self.collisions.fetch_add(1, Relaxed) % COLLISIONS != COLLISIONS - 1
        {
            return false;
        }
        let now = Instant::now();
        let since = self.lock.lock().replace(now);
        let is_contended = since.is_some_and(|since| now - since < CONTENTION_WINDOW);
        if is_contended {
            let doubled = (count + 1).next_power_of_two();
            self.for_contention.store(doubled, Relaxed);
        }
        is_contended
    }
}

impl<K, V> Store<K, V> {
    /// Call it before taking a segment's lock, with no lock held.
    #[inline]
    pub(super) fn watch_for_contention(&self, segment: &Segment<K, V>) {
        if self.segments.count() < self.sizing.most_for_contention && segment.is_busy() {
            self.note_collision();
        }
    }

    #[cold]
    fn note_collision(&self) {
        if self.sizing.note_collision(self.segments.count()) {
            self.adjust_segment_count();
        }
    }

    /// Follows up a report from the segment that holds `hash`. No lock may be held.
    ///
    /// It makes at most one split or merge, so that no one change pays for many. Reports come more
    /// often than those are needed.
    #[cold]
    pub(super) fn resize(&self, hash: u32) {
        self.step_segment_count();
        let mut state = self.write_segment(hash).1;
        let records = &state.meta.records;
        if records.slots().len() > 16 + 3 * records.len() {
            let range = state.range;
            redistribute(&mut [&mut state], &[range]);
            self.segments.of(hash).hint.update(&state.values);
        }
    }

    pub(super) fn adjust_segment_count(&self) {
        while self.step_segment_count() {}
    }

    /// Makes one split or merge, if one is called for. Returns whether it was.
    fn step_segment_count(&self) -> bool {
        if self.sizing.next_count(self.segments.count()) == self.segments.count() {
            return false;
        }
        let resizing = self.sizing.lock.lock();
        let count = self.segments.count();
        let next = self.sizing.next_count(count);
        let has_reloads = next != count && self.split_or_merge(count, next);
        drop(resizing);
        // The background task may have passed the segment that the reloads have moved to.
        if has_reloads {
            self.context.alarm.ring_for_reloads();
        }
        true
    }

    /// Returns whether the two segments have reloads queued.
    fn split_or_merge(&self, count: u32, next: u32) -> bool {
        let index = count.min(next);
        let parent_segment = self.segments.at(parent_of(index));
        let mut parent = parent_segment.write();
        let unused = || Segment::new(State::new(HashRange::EMPTY, parent.meta.empty_copy()));
        let child_segment = self.segments.make(index, unused);
        let mut child = child_segment.write();

        let ranges = match next > count {
            true => parent.range.halves(),
            false => [parent.range.doubled(), HashRange::EMPTY],
        };
        redistribute(&mut [&mut parent, &mut child], &ranges);
        self.segments.set_count(next);
        if next < count {
            self.sizing.for_contention.fetch_min(next, Relaxed);
        }
        let mut has_reloads = false;
        for (segment, state) in [(parent_segment, &mut *parent), (child_segment, &mut *child)] {
            segment.hint.update(&state.values);
            let len = state.meta.records.len();
            self.sizing.report(&mut state.reported_len, len);
            has_reloads |= state.meta.stale.has_queued();
        }
        has_reloads
    }
}
