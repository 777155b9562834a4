//! Which segment holds which hashes, when the number of segments changes at run time.
//!
//! This is Litwin's linear hashing. With `n` segments, a hash belongs to the segment that its low bits
//! name, using one bit fewer if that segment does not exist yet. So adding a segment splits exactly
//! one other, and removing the last merges it back. A segment never moves in memory, so finding one
//! takes no lock.

use std::hint::select_unpredictable;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::{Arc, OnceLock};

const DIRECTORIES: usize = 16;
pub(super) const MAX_SEGMENTS: u32 = 1 << (DIRECTORIES - 1);

/// The hashes whose low bits are the same as a segment's index.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct HashRange {
    index: u32,
    mask: u32,
}

impl HashRange {
    pub(super) const ALL: Self = Self { index: 0, mask: 0 };
    /// The range of a segment that is not in use.
    pub(super) const EMPTY: Self = Self { index: 1, mask: 0 };

    #[inline]
    pub(super) fn contains(self, hash: u32) -> bool {
        hash & self.mask == self.index
    }

    /// This range's part of an amount that is spread evenly over all hashes.
    #[inline]
    pub(super) fn share_of(self, amount: u64) -> u64 {
        amount >> self.mask.trailing_ones()
    }

    /// The part that the segment keeps when it splits, and the part that it gives away.
    pub(super) fn halves(self) -> [Self; 2] {
        let mask = self.mask << 1 | 1;
        [self.index, self.index + self.mask + 1].map(|index| Self { index, mask })
    }

    /// The range that this is the first half of.
    pub(super) fn doubled(self) -> Self {
        let mask = self.mask >> 1;
        Self { mask, ..self }
    }
}

/// A position in a pass over all hashes. It orders them by their bits reversed, so that each segment
/// is one interval, and a pass neither misses nor repeats a hash when segments split or merge under it.
#[derive(Clone, Copy, Default)]
pub(super) struct Cursor(u64);

impl Cursor {
    /// The first hash that the pass has not covered.
    pub(super) fn hash(self) -> Option<u32> {
        u32::try_from(self.0).ok().map(u32::reverse_bits)
    }

    pub(super) fn has_covered(self, hash: u32) -> bool {
        u64::from(hash.reverse_bits()) < self.0
    }

    /// Moves past `range`, which must contain [`hash`](Self::hash).
    pub(super) fn skip(&mut self, range: HashRange) {
        self.0 = (self.0 | u64::from(!range.mask.reverse_bits())) + 1;
    }
}

pub(super) struct Segments<T> {
    count: AtomicU32,
    /// Directory `n` has the first `2^n` segments. A directory cannot grow under its readers, so each
    /// doubling makes a new one, which shares the segments of the last.
    directories: [OnceLock<Box<[Arc<T>]>>; DIRECTORIES],
}

impl<T> Segments<T> {
    pub(super) fn new(first: T) -> Self {
        let directories: [OnceLock<Box<[_]>>; DIRECTORIES] = Default::default();
        directories[0].get_or_init(|| Box::new([Arc::new(first)]));
        Self {
            count: AtomicU32::new(1),
            directories,
        }
    }

    #[inline]
    pub(super) fn count(&self) -> u32 {
        self.count.load(Acquire)
    }

    /// Call it while holding the locks of the two segments that have split or merged.
    pub(super) fn set_count(&self, count: u32) {
        self.count.store(count, Release);
    }

    /// The segment for `hash`. It can split or merge before its lock is taken, so check its range then.
    #[inline]
    pub(super) fn of(&self, hash: u32) -> &T {
        let count = self.count() as usize;
        let directory = self.directory(count);
        let mask = directory.len() - 1;
        let mask = select_unpredictable(hash as usize & mask < count, mask, mask / 2);
        &directory[hash as usize & mask]
    }

    /// The segment with this index, which must have been made.
    pub(super) fn at(&self, index: u32) -> &T {
        &self.directory(index as usize + 1)[index as usize]
    }

    /// Makes sure that the segment with this index exists. Those before it must.
    pub(super) fn make(&self, index: u32, make: impl Fn() -> T) -> &T {
        let index = index as usize;
        let directory = self.directories[depth(index + 1)].get_or_init(|| {
            let mut segments = self.directory(index).to_vec();
            segments.resize_with(2 * segments.len(), || Arc::new(make()));
            segments.into()
        });
        &directory[index]
    }

    /// Every segment that has been made, whether or not it is in use.
    pub(super) fn iter(&self) -> impl Iterator<Item = &T> {
        let largest = self.directories.iter().map_while(OnceLock::get).last();
        largest.into_iter().flatten().map(|segment| &**segment)
    }

    /// The smallest directory that has `count` segments.
    #[inline]
    fn directory(&self, count: usize) -> &[Arc<T>] {
        let directory = self.directories[depth(count)].get();
        directory.expect("the directory was made")
    }
}

/// The number of bits that it takes to name one of `count` segments.
#[inline]
fn depth(count: usize) -> usize {
    ((2 * count - 1) | 1).ilog2() as usize % DIRECTORIES
}

/// The segment that the one with this index, which is not zero, splits from and merges into.
pub(super) fn parent_of(index: u32) -> u32 {
    index - (1 << index.ilog2())
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use super::*;

    #[test]
    fn at_every_count_a_hash_finds_its_range_and_a_pass_visits_each_segment_once() {
        let segments = Segments::new(Cell::new(HashRange::ALL));
        for index in 1..70 {
            let parent = segments.at(parent_of(index));
            let [kept, given] = parent.get().halves();
            assert_eq!(kept.doubled(), parent.replace(kept));
            segments.make(index, || HashRange::EMPTY.into()).set(given);
            segments.set_count(index + 1);

            assert!((0..1000).all(|hash| segments.of(hash).get().contains(hash)));
            let (mut cursor, mut visited) = (Cursor::default(), Vec::new());
            while let Some(hash) = cursor.hash() {
                visited.push(segments.of(hash).get().index);
                cursor.skip(segments.of(hash).get());
            }
            visited.sort_unstable();
            assert_eq!(visited, Vec::from_iter(0..=index));
        }
    }
}
