//! Remembers keys that were evicted lately, in about nine bytes for each resident.
//!
//! The table is set-associative, so a look-up compares one row of fingerprints. A full set loses a
//! ghost at random rather than its oldest: a few then live long enough to reveal a loop many times
//! the size of the cache. Fingerprints have 16 bits, so about one new key in 8,000 is mistaken for
//! a ghost, which costs only accuracy.

use std::sync::atomic::{AtomicU16, Ordering::Relaxed};

use super::queue::Region;
use super::usage::{History, MAX_USES, Tick};
use crate::key::KeyHash;
use crate::util::prefetch::{address_of, prefetch_to_write};

const WAYS: usize = 8;
/// How the fingerprint of a free way begins.
const VACANT: u8 = 0;

/// Evictions are numbered per queue, in batches of this fraction of the residents.
const BATCHES_PER_TURNOVER: u32 = 128;
/// A ghost is a near miss if its queue has since evicted at most this fraction of the residents.
const NEAR_DIVISOR: u32 = 16;

/// A way's details are, from the top: 10 bits of batch number, whether a read has asked for the key, the
/// queue, and 4 bits of uses.
const BATCH_SHIFT: u32 = 6;
const ASKED_FOR: u16 = 1 << 5;
const FROM_MAIN: u16 = 1 << 4;

/// What is remembered of an evicted key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Ghost {
    pub(super) last_used: Tick,
    pub(super) uses: u8,
    pub(super) region: Region,
    /// Whether it would still be resident had its queue been a little longer.
    pub(super) near_miss: bool,
    /// Whether [`Ghosts::ask_for`] has noted it.
    pub(super) was_asked_for: bool,
}

/// Aligned so that the fingerprints never straddle two cache lines.
#[derive(Default)]
#[repr(C, align(16))]
struct Set {
    /// The first byte of each way's fingerprint, and then the second.
    fingerprints: [[u8; WAYS]; 2],
    last_used: [u16; WAYS],
    details: [AtomicU16; WAYS],
}

impl Clone for Set {
    fn clone(&self) -> Self {
        let details = self.details.each_ref().map(|it| it.load(Relaxed).into());
        Self { details, ..*self }
    }
}

impl Set {
    /// The way with this fingerprint. All are compared at once, as the bytes of one integer.
    #[inline(always)]
    fn find(&self, [first, second]: [u8; 2]) -> Option<usize> {
        let [firsts, seconds] = self.fingerprints.map(u64::from_le_bytes);
        let spread = |byte| u64::from_le_bytes([byte; WAYS]);
        first_zero_byte(firsts ^ spread(first) | seconds ^ spread(second))
    }

    #[inline(always)]
    fn vacancy(&self) -> Option<usize> {
        first_zero_byte(u64::from_le_bytes(self.fingerprints[0]))
    }
}

#[inline(always)]
fn first_zero_byte(bytes: u64) -> Option<usize> {
    const ONES: u64 = u64::from_le_bytes([1; WAYS]);
    // Subtracting one sets the top bit of a byte that was zero.
    let zeros = bytes.wrapping_sub(ONES) & !bytes & ONES << 7;
    (zeros != 0).then(|| (zeros.trailing_zeros() / u8::BITS) as usize)
}

/// Counts the evictions from one queue.
#[derive(Clone, Copy, Default)]
struct Evictions {
    /// The details of the ghosts of the present batch, but for their uses.
    details: u16,
    left_in_batch: u16,
}

/// Allocates nothing until the first eviction.
#[derive(Default)]
pub(super) struct Ghosts {
    sets: Box<[Set]>,
    evictions: [Evictions; 2],
    /// Goes round the ways. Sets are hit in random order, so to each set the choice is random.
    next_way: u8,
    /// How many ghosts reads have asked for lately, and in the low byte how long the last of those had waited.
    asks: AtomicU16,
}

impl Ghosts {
    #[inline(always)]
    pub(super) fn insert(
        &mut self,
        hash: KeyHash,
        history: History,
        region: Region,
        residents: u32,
    ) {
        let origin = usize::from(region == Region::Main);
        if self.evictions[origin].left_in_batch == 0 {
            self.begin_batch(origin, residents);
        }
        let evictions = &mut self.evictions[origin];
        evictions.left_in_batch -= 1;
        let details = evictions.details | u16::from(history.uses);
        self.next_way = self.next_way.wrapping_add(1);
        let set = &mut self.sets[self.set_of(hash)];
        let way = set.vacancy().unwrap_or(usize::from(self.next_way) % WAYS);
        [set.fingerprints[0][way], set.fingerprints[1][way]] = fingerprint(hash);
        set.last_used[way] = history.last_used;
        *set.details[way].get_mut() = details;
    }

    /// Returns the key's ghost, and forgets it.
    #[inline(always)]
    pub(super) fn take(&mut self, hash: KeyHash, residents: u32) -> Option<Ghost> {
        let set = self.sets.get_mut(self.set_of(hash))?;
        let way = set.find(fingerprint(hash))?;
        set.fingerprints[0][way] = VACANT;

        let details = *set.details[way].get_mut();
        let region = match details & FROM_MAIN {
            0 => Region::Probation,
            _ => Region::Main,
        };
        let latest = self.evictions[usize::from(region == Region::Main)].details;
        let batches_ago =
            latest.wrapping_sub(details & !(ASKED_FOR | u16::from(MAX_USES))) >> BATCH_SHIFT;
        let evictions_ago = u32::from(batches_ago).saturating_mul(batch_len(residents));
        Some(Ghost {
            last_used: set.last_used[way],
            uses: details as u8 & MAX_USES,
            region,
            near_miss: evictions_ago <= residents / NEAR_DIVISOR,
            was_asked_for: details & ASKED_FOR != 0,
        })
    }

    /// Notes that a read has missed a key, if the key was evicted and was last used at most `limit` ticks
    /// before `now`. It does so once for each ghost.
    pub(super) fn ask_for(&self, hash: KeyHash, now: Tick, limit: Tick) {
        if let Some(set) = self.sets.get(self.set_of(hash))
            && let Some(way) = set.find(fingerprint(hash))
            && let (wait, details) = (
                now.wrapping_sub(set.last_used[way]),
                set.details[way].load(Relaxed),
            )
            && wait <= limit
            && details & ASKED_FOR == 0
        {
            set.details[way].store(details | ASKED_FOR, Relaxed);
            let [_, count] = self.asks.load(Relaxed).to_le_bytes();
            (self.asks).store(
                u16::from_le_bytes([wait as u8, count.saturating_add(1)]),
                Relaxed,
            );
        }
    }

    #[inline]
    pub(super) fn has_asks(&mut self) -> bool {
        *self.asks.get_mut() != 0
    }

    /// How long the last ask's key had waited, and how many asks there have been since the last call.
    pub(super) fn take_asks(&mut self) -> [u8; 2] {
        std::mem::take(self.asks.get_mut()).to_le_bytes()
    }

    #[inline]
    pub(super) fn prefetch(&self, hash: KeyHash) {
        // A set can lie across two cache lines.
        let start = address_of(&self.sets, self.set_of(hash));
        prefetch_to_write(start);
        prefetch_to_write(start.wrapping_add(size_of::<Set>() - 1));
    }

    /// A copy for an evictor with this many residents. Resizing loses ghosts, so it keeps the size
    /// unless that is far out.
    ///
    /// A fingerprint is too short to tell which set it belongs to at another size. So each new set
    /// starts as the old one that covered the middle of its range of hashes. The ghosts that belong
    /// elsewhere are never found, and are overwritten in time.
    pub(super) fn fitted(&self, residents: u32) -> Self {
        let old = self.sets.len() as u64;
        let new = match old == 0 || self.suits(residents) {
            true => old,
            false => sets_for(residents) as u64,
        };
        let sets =
            (0..new).map(|set| self.sets[((2 * set + 1) * old / (2 * new)) as usize].clone());
        Self {
            sets: sets.collect(),
            asks: AtomicU16::new(0),
            ..*self
        }
    }

    /// Whether nothing has been evicted yet.
    pub(super) fn is_unused(&self) -> bool {
        self.sets.is_empty()
    }

    fn suits(&self, residents: u32) -> bool {
        let (sets, wanted) = (self.sets.len(), sets_for(residents));
        wanted <= sets + sets / 2 + 2 && sets <= wanted + wanted / 2 + 2
    }

    #[inline(never)]
    fn begin_batch(&mut self, origin: usize, residents: u32) {
        let details = self.evictions[origin]
            .details
            .wrapping_add(1 << BATCH_SHIFT);
        self.evictions[origin] = Evictions {
            details: details | (origin as u16 * FROM_MAIN),
            left_in_batch: batch_len(residents) as u16,
        };
        if self.sets.is_empty() {
            self.sets = vec![Set::default(); sets_for(residents)].into();
        } else if !self.suits(residents) {
            *self = self.fitted(residents);
        }
    }

    /// Uses the high bits of the hash, and leaves the low ones to the fingerprint.
    #[inline]
    fn set_of(&self, hash: KeyHash) -> usize {
        ((u64::from(hash.remixed()) * self.sets.len() as u64) >> u32::BITS) as usize
    }
}

/// Room for about three ghosts for every two residents.
fn sets_for(residents: u32) -> usize {
    (residents + residents / 2) as usize / WAYS + 1
}

#[inline]
fn batch_len(residents: u32) -> u32 {
    (residents / BATCHES_PER_TURNOVER + 1).min(u16::MAX.into())
}

#[inline]
fn fingerprint(hash: KeyHash) -> [u8; 2] {
    let [first, second, ..] = hash.remixed().to_le_bytes();
    [first.max(VACANT + 1), second]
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
        assert_eq!(ghosts.take(hash_of(0), 100), None);
        ghosts.insert(hash_of(0), HISTORY, Region::Main, 100);
        let ghost = Ghost {
            last_used: 77,
            uses: MAX_USES,
            region: Region::Main,
            near_miss: true,
            was_asked_for: false,
        };
        assert_eq!(ghosts.take(hash_of(0), 100), Some(ghost));
        assert_eq!(ghosts.take(hash_of(0), 100), None);
    }

    #[test]
    fn nearness_counts_evictions_from_the_same_queue() {
        let mut ghosts = Ghosts::default();
        ghosts.insert(hash_of(0), HISTORY, Region::Main, 10_000);
        for key in 1..=1000 {
            ghosts.insert(hash_of(key), HISTORY, Region::Probation, 10_000);
        }
        let near = [0, 1, 900].map(|key| ghosts.take(hash_of(key), 10_000).unwrap().near_miss);
        assert_eq!(near, [true, false, true]);
    }

    #[test]
    fn the_table_follows_only_large_changes_in_size() {
        let mut ghosts = Ghosts::default();
        let bytes = [10_000, 12_000, 8_000, 100_000, 1_000].map(|residents| {
            for _ in 0..batch_len(100_000) {
                ghosts.insert(hash_of(0), HISTORY, Region::Main, residents);
            }
            size_of_val(&*ghosts.sets)
        });
        assert_eq!(bytes, [90_048, 90_048, 90_048, 900_048, 9_024]);
    }
}
