//! The cache-wide size bound.
//!
//! In a full cache a new entry takes over the weight of its victim, so with equal weights the total
//! is only read, and writers in different segments do not contend for it.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicIsize, AtomicU32, AtomicU64};

use crate::key::KeyHash;
use crate::util::sync::interleave;

pub(crate) struct Budget {
    bounded: AtomicBool,
    maximum: AtomicU64,
    tally: Tally,
    lots: AtomicU32,
    /// The number of absences and failures. Only a weighted cache counts them, since only there can
    /// their weight of 1 be far less than their memory.
    negatives: Option<AtomicIsize>,
}

/// What writers change. It has a cache line to itself, since hits read its neighbours.
#[derive(Default)]
#[repr(align(64))]
struct Tally {
    used: AtomicU64,
    /// The index of the next segment to give up an entry for the sake of another.
    hand: AtomicU32,
}

impl Budget {
    pub(crate) fn new(bound: Option<u64>, is_weighted: bool) -> Self {
        Self {
            bounded: AtomicBool::new(bound.is_some()),
            maximum: AtomicU64::new(bound.unwrap_or(u64::MAX)),
            tally: Tally::default(),
            lots: AtomicU32::new(0),
            negatives: is_weighted.then(AtomicIsize::default),
        }
    }

    pub(crate) fn bound(&self) -> Option<u64> {
        self.bounded.load(SeqCst).then(|| self.maximum())
    }

    #[inline]
    pub(crate) fn maximum(&self) -> u64 {
        self.maximum.load(SeqCst)
    }

    pub(crate) fn set_maximum(&self, maximum: u64) {
        self.maximum.store(maximum, SeqCst);
        self.bounded.store(true, SeqCst);
    }

    #[inline]
    pub(crate) fn used(&self) -> u64 {
        self.tally.used.load(SeqCst)
    }

    #[inline]
    pub(crate) fn is_exceeded(&self) -> bool {
        interleave();
        self.used() > self.maximum()
    }

    /// Adds `weight` if it fits.
    #[inline]
    pub(crate) fn try_charge(&self, weight: u64) -> bool {
        self.update(|used| {
            used.checked_add(weight)
                .filter(|&sum| sum <= self.maximum())
        })
    }

    /// Adds `weight` even if it does not fit, and the caller must then trim the cache. It fails only if
    /// the total would overflow.
    pub(crate) fn overdraw(&self, weight: u64) -> bool {
        self.update(|used| used.checked_add(weight))
    }

    #[inline]
    pub(crate) fn refund(&self, weight: u64) {
        if weight > 0 {
            self.update(|used| Some(used.saturating_sub(weight)));
        }
    }

    /// Refunds only while the bound is exceeded, so two writers never evict for the same excess.
    pub(crate) fn refund_excess(&self, weight: u64) -> bool {
        self.update(|used| (used > self.maximum()).then(|| used.saturating_sub(weight)))
    }

    pub(crate) fn hand(&self) -> u32 {
        self.tally.hand.load(Relaxed)
    }

    pub(crate) fn move_hand(&self, to: u32) {
        self.tally.hand.store(to, Relaxed);
    }

    /// A hash in the next segment to give up an absence or a failure.
    pub(crate) fn next_lot(&self) -> KeyHash {
        KeyHash::from_bits(self.lots.fetch_add(1, Relaxed))
    }

    #[inline]
    pub(crate) fn count_negatives(&self, change: isize) {
        if let Some(negatives) = &self.negatives {
            negatives.fetch_add(change, SeqCst);
        }
    }

    /// Zero in a cache that is not weighted.
    #[inline]
    pub(crate) fn negatives(&self) -> usize {
        let negatives = self.negatives.as_ref();
        negatives.map_or(0, |count| count.load(SeqCst).max(0) as usize)
    }

    #[inline]
    fn update(&self, change: impl FnMut(u64) -> Option<u64>) -> bool {
        interleave();
        self.tally.used.fetch_update(SeqCst, SeqCst, change).is_ok()
    }
}
