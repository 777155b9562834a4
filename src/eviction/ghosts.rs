//! Remembers keys that were evicted lately, in under ten bytes a resident.
//!
//! The table is set-associative, so a look-up reads one cache line. A full set loses a ghost at
//! random rather than its oldest: a few then live long enough to reveal a loop many times the size
//! of the cache. Keys are known by a 16-bit fingerprint, so about one new key in 6,500 is mistaken
//! for a ghost, which costs only accuracy.

use super::queues::Queue;
use super::usage::{MAX_USES, Record};

const WAYS: usize = 10;
/// The fingerprint of a free way.
const VACANT: u16 = 0;

/// Evictions are numbered per queue, in batches of this fraction of the residents.
const BATCHES_PER_TURNOVER: usize = 128;
/// A ghost is a near miss if its queue has since evicted at most this fraction of the residents.
const NEAR_DIVISOR: usize = 16;

/// A way's details are, from the top: 11 bits of batch number, the queue, and 4 bits of uses.
const BATCH_SHIFT: u32 = 5;
const FROM_MAIN: u16 = 1 << 4;

/// What is remembered of an evicted key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Ghost {
    pub last_used: u16,
    pub uses: u8,
    pub queue: Queue,
    /// Whether it would still be resident had its queue been a little longer.
    pub near_miss: bool,
}

#[derive(Clone, Copy, Default)]
#[repr(align(64))]
struct Set {
    fingerprints: [u16; WAYS],
    last_used: [u16; WAYS],
    details: [u16; WAYS],
}

impl Set {
    /// Compares every way, so that there is no early exit to mispredict.
    #[inline]
    fn find(&self, fingerprint: u16) -> Option<usize> {
        let ways = self.fingerprints.iter().enumerate();
        let matches = ways.fold(0u16, |bits, (way, &f)| {
            bits | u16::from(f == fingerprint) << way
        });
        (matches != 0).then(|| matches.trailing_zeros() as usize)
    }
}

/// Counts the evictions from one queue.
#[derive(Clone, Copy, Default)]
struct Evictions {
    batch: u16,
    in_batch: usize,
}

/// Allocates nothing until the first eviction.
#[derive(Default)]
pub(super) struct Ghosts {
    sets: Box<[Set]>,
    evictions: [Evictions; 2],
    /// Goes round the ways. Sets are hit in random order, so to each set the choice is random.
    next_way: usize,
}

impl Ghosts {
    #[inline]
    pub fn insert(&mut self, hash: u32, record: Record, queue: Queue, residents: usize) {
        self.fit(residents);
        let evictions = &mut self.evictions[queue as usize];
        evictions.in_batch += 1;
        if evictions.in_batch >= batch_len(residents) {
            evictions.in_batch = 0;
            evictions.batch = evictions.batch.wrapping_add(1);
        }
        let origin = if queue == Queue::Main { FROM_MAIN } else { 0 };
        let details = evictions.batch << BATCH_SHIFT | origin | u16::from(record.uses);

        self.next_way = (self.next_way + 1) % WAYS;
        let set = &mut self.sets[self.set_of(hash)];
        let way = set.find(VACANT).unwrap_or(self.next_way);
        set.fingerprints[way] = fingerprint(hash);
        set.last_used[way] = record.last_used;
        set.details[way] = details;
    }

    /// Returns the key's ghost, and forgets it.
    #[inline]
    pub fn take(&mut self, hash: u32, residents: usize) -> Option<Ghost> {
        let set = self.sets.get_mut(self.set_of(hash))?;
        let way = set.find(fingerprint(hash))?;
        set.fingerprints[way] = VACANT;

        let details = set.details[way];
        let queue = match details & FROM_MAIN {
            0 => Queue::Probation,
            _ => Queue::Main,
        };
        let batch = self.evictions[queue as usize].batch;
        let batches_ago = batch.wrapping_sub(details >> BATCH_SHIFT) & (u16::MAX >> BATCH_SHIFT);
        let evictions_ago = usize::from(batches_ago).saturating_mul(batch_len(residents));
        Some(Ghost {
            last_used: set.last_used[way],
            uses: details as u8 & MAX_USES,
            queue,
            near_miss: evictions_ago <= residents / NEAR_DIVISOR,
        })
    }

    /// A copy for a policy with this many residents. Each new set starts as the old one that
    /// covered the middle of its hashes, so a table that shrinks keeps its share of the ghosts.
    pub fn resized(&self, residents: usize) -> Self {
        let old = self.sets.len();
        let new = if old == 0 || residents == 0 {
            0
        } else {
            sets_for(residents)
        };
        let sets = (0..new).map(|set| self.sets[(2 * set + 1) * old / (2 * new)]);
        Self {
            sets: sets.collect(),
            ..*self
        }
    }

    /// Keeps about three ghosts for two residents. Fingerprints cannot be rehashed, so a new size
    /// starts empty, and only a large change is worth that.
    #[inline]
    fn fit(&mut self, residents: usize) {
        let wanted = sets_for(residents);
        let sets = self.sets.len();
        if sets == 0 || wanted > sets + sets / 2 + 2 || wanted + 2 < sets / 2 {
            self.sets = vec![Set::default(); wanted].into();
        }
    }

    /// Uses the high bits of the hash, and leaves the low ones to the fingerprint.
    fn set_of(&self, hash: u32) -> usize {
        ((u64::from(hash) * self.sets.len() as u64) >> u32::BITS) as usize
    }
}

fn sets_for(residents: usize) -> usize {
    (residents + residents / 2) / WAYS + 1
}

fn batch_len(residents: usize) -> usize {
    residents / BATCHES_PER_TURNOVER + 1
}

fn fingerprint(hash: u32) -> u16 {
    (hash as u16).max(VACANT + 1)
}

#[cfg(test)]
mod tests {
    use super::super::tests::hash_of;
    use super::*;

    const RECORD: Record = Record {
        last_used: 77,
        quiet_ticks: 1,
        uses: MAX_USES,
        referenced: false,
    };

    #[test]
    fn a_ghost_returns_once() {
        let mut ghosts = Ghosts::default();
        assert_eq!(ghosts.take(0, 100), None);
        ghosts.insert(0, RECORD, Queue::Main, 100);
        let ghost = Ghost {
            last_used: 77,
            uses: MAX_USES,
            queue: Queue::Main,
            near_miss: true,
        };
        assert_eq!(ghosts.take(0, 100), Some(ghost));
        assert_eq!(ghosts.take(0, 100), None);
    }

    #[test]
    fn nearness_counts_evictions_from_the_same_queue() {
        let mut ghosts = Ghosts::default();
        ghosts.insert(hash_of(0), RECORD, Queue::Main, 10_000);
        for key in 1..=1000 {
            ghosts.insert(hash_of(key), RECORD, Queue::Probation, 10_000);
        }
        let near = [0, 1, 900].map(|key| ghosts.take(hash_of(key), 10_000).unwrap().near_miss);
        assert_eq!(near, [true, false, true]);
    }

    #[test]
    fn the_table_follows_only_large_changes_in_size() {
        let mut ghosts = Ghosts::default();
        let bytes = [10_000, 12_000, 8_000, 100_000, 1_000].map(|residents| {
            ghosts.insert(0, RECORD, Queue::Main, residents);
            size_of_val(&*ghosts.sets)
        });
        assert_eq!(bytes, [96_064, 96_064, 96_064, 960_064, 9_664]);
    }
}
