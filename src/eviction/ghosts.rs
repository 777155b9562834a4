//! Remembers keys that were evicted lately, in about nine bytes for each resident.
//!
//! The table is set-associative, so a look-up compares one row of fingerprints. A full set loses a
//! ghost at random rather than its oldest: a few then live long enough to reveal a loop many times
//! the size of the cache. Fingerprints have 16 bits, so about one new key in 8,000 is mistaken for
//! a ghost, which costs only accuracy.

use super::queues::Queue;
use super::usage::{History, MAX_USES};
use crate::util::prefetch::prefetch;

const WAYS: usize = 8;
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
    pub(super) last_used: u16,
    pub(super) uses: u8,
    pub(super) queue: Queue,
    /// Whether it would still be resident had its queue been a little longer.
    pub(super) near_miss: bool,
}

/// Aligned so that the fingerprints never straddle two cache lines.
#[derive(Clone, Copy, Default)]
#[repr(C, align(16))]
struct Set {
    fingerprints: [[u8; 2]; WAYS],
    last_used: [u16; WAYS],
    details: [u16; WAYS],
}

impl Set {
    /// The first way with this fingerprint. All are compared at once, as lanes of one integer.
    #[inline]
    fn find(&self, fingerprint: u16) -> Option<usize> {
        const ONES: u128 = u128::MAX / u16::MAX as u128;
        let bytes = self.fingerprints.as_flattened().try_into();
        let lanes = u128::from_le_bytes(bytes.expect("eight lanes of two bytes"));
        let differences = lanes ^ (ONES * u128::from(fingerprint));
        // Subtracting one sets the top bit of a lane that was zero.
        let matches = differences.wrapping_sub(ONES) & !differences & (ONES << 15);
        (matches != 0).then(|| (matches.trailing_zeros() / u16::BITS) as usize)
    }
}

/// Counts the evictions from one queue.
#[derive(Clone, Copy, Default)]
struct Evictions {
    batch: u16,
    in_batch: u32,
}

/// Allocates nothing until the first eviction.
#[derive(Default)]
pub(super) struct Ghosts {
    sets: Box<[Set]>,
    evictions: [Evictions; 2],
    /// Goes round the ways. Sets are hit in random order, so to each set the choice is random.
    next_way: u8,
}

impl Ghosts {
    #[inline]
    pub(super) fn insert(&mut self, hash: u32, history: History, queue: Queue, residents: usize) {
        let evictions = &mut self.evictions[queue as usize];
        evictions.in_batch += 1;
        let batch_ended = evictions.in_batch as usize >= batch_len(residents);
        if batch_ended {
            evictions.in_batch = 0;
            evictions.batch = evictions.batch.wrapping_add(1);
        }
        let origin = if queue == Queue::Main { FROM_MAIN } else { 0 };
        let details = evictions.batch << BATCH_SHIFT | origin | u16::from(history.uses);

        if batch_ended || self.sets.is_empty() {
            self.fit(residents);
        }
        self.next_way = self.next_way.wrapping_add(1);
        let set = &mut self.sets[self.set_of(hash)];
        let way = set
            .find(VACANT)
            .unwrap_or(usize::from(self.next_way) % WAYS);
        set.fingerprints[way] = fingerprint(hash).to_le_bytes();
        set.last_used[way] = history.last_used;
        set.details[way] = details;
    }

    /// Returns the key's ghost, and forgets it.
    #[inline]
    pub(super) fn take(&mut self, hash: u32, residents: usize) -> Option<Ghost> {
        let set = self.sets.get_mut(self.set_of(hash))?;
        let way = set.find(fingerprint(hash))?;
        set.fingerprints[way] = VACANT.to_le_bytes();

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

    #[inline]
    pub(super) fn prefetch(&self, hash: u32) {
        // A set can lie across two cache lines.
        prefetch(&self.sets, self.set_of(hash));
        prefetch(&self.sets, self.set_of(hash) + 1);
    }

    /// A copy for a policy with this many residents.
    ///
    /// A fingerprint is too short to tell which set it belongs to at another size. So each new set
    /// starts as the old one that covered the middle of its range of hashes. The ghosts that belong
    /// elsewhere are never found, and are overwritten in time.
    pub(super) fn resized(&self, residents: usize) -> Self {
        let old = self.sets.len() as u64;
        let new = match old {
            0 => 0,
            _ => sets_for(residents) as u64,
        };
        let sets = (0..new).map(|set| self.sets[((2 * set + 1) * old / (2 * new)) as usize]);
        Self {
            sets: sets.collect(),
            ..*self
        }
    }

    /// Follows the number of residents. Resizing loses ghosts, so it waits for a large change.
    #[inline(never)]
    fn fit(&mut self, residents: usize) {
        let (sets, wanted) = (self.sets.len(), sets_for(residents));
        if sets == 0 {
            self.sets = vec![Set::default(); wanted].into();
        } else if wanted > sets + sets / 2 + 2 || wanted + 2 < sets / 2 {
            *self = self.resized(residents);
        }
    }

    /// Uses the high bits of the hash, and leaves the low ones to the fingerprint.
    fn set_of(&self, hash: u32) -> usize {
        ((u64::from(hash) * self.sets.len() as u64) >> u32::BITS) as usize
    }
}

/// Room for about three ghosts for every two residents.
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

    const HISTORY: History = History {
        last_used: 77,
        quiet_ticks: 1,
        uses: MAX_USES,
        referenced: false,
    };

    #[test]
    fn a_ghost_returns_once() {
        let mut ghosts = Ghosts::default();
        assert_eq!(ghosts.take(0, 100), None);
        ghosts.insert(0, HISTORY, Queue::Main, 100);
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
        ghosts.insert(hash_of(0), HISTORY, Queue::Main, 10_000);
        for key in 1..=1000 {
            ghosts.insert(hash_of(key), HISTORY, Queue::Probation, 10_000);
        }
        let near = [0, 1, 900].map(|key| ghosts.take(hash_of(key), 10_000).unwrap().near_miss);
        assert_eq!(near, [true, false, true]);
    }

    #[test]
    fn the_table_follows_only_large_changes_in_size() {
        let mut ghosts = Ghosts::default();
        let bytes = [10_000, 12_000, 8_000, 100_000, 1_000].map(|residents| {
            for _ in 0..batch_len(residents) {
                ghosts.insert(0, HISTORY, Queue::Main, residents);
            }
            size_of_val(&*ghosts.sets)
        });
        assert_eq!(bytes, [90_048, 90_048, 90_048, 900_048, 9_024]);
    }
}
