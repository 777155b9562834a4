//! The cache-wide size bound.
//!
//! In a full cache a new entry takes over the weight of its victim, so with equal weights the total
//! is only read, and writers in different segments do not contend for it.

use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::SeqCst};

use crossbeam_utils::CachePadded;

use crate::util::sync::interleave;

pub(super) struct Budget {
    bounded: AtomicBool,
    maximum: AtomicU64,
    used: CachePadded<AtomicU64>,
    /// The next segment to give up an entry for the sake of another.
    hand: CachePadded<AtomicUsize>,
}

impl Budget {
    pub fn new(bound: Option<u64>) -> Self {
        Self {
            bounded: AtomicBool::new(bound.is_some()),
            maximum: AtomicU64::new(bound.unwrap_or(u64::MAX)),
            used: CachePadded::default(),
            hand: CachePadded::default(),
        }
    }

    pub fn bound(&self) -> Option<u64> {
        self.bounded.load(SeqCst).then(|| self.maximum())
    }

    #[inline]
    pub fn maximum(&self) -> u64 {
        self.maximum.load(SeqCst)
    }

    pub fn set_maximum(&self, maximum: u64) {
        self.maximum.store(maximum, SeqCst);
        self.bounded.store(true, SeqCst);
    }

    #[inline]
    pub fn used(&self) -> u64 {
        self.used.load(SeqCst)
    }

    #[inline]
    pub fn is_exceeded(&self) -> bool {
        interleave();
        self.used() > self.maximum()
    }

    /// Adds `weight` if it fits.
    #[inline]
    pub fn try_charge(&self, weight: u64) -> bool {
        self.update(|used| {
            used.checked_add(weight)
                .filter(|&sum| sum <= self.maximum())
        })
    }

    /// Adds `weight` even so. The caller must then trim the cache.
    pub fn overdraw(&self, weight: u64) {
        self.update(|used| Some(used.saturating_add(weight)));
    }

    #[inline]
    pub fn refund(&self, weight: u64) {
        if weight > 0 {
            self.update(|used| Some(used.saturating_sub(weight)));
        }
    }

    /// Refunds only while the bound is exceeded, so two writers never evict for the same excess.
    pub fn refund_excess(&self, weight: u64) -> bool {
        self.update(|used| (used > self.maximum()).then(|| used.saturating_sub(weight)))
    }

    pub fn advance_hand(&self) -> usize {
        self.hand.fetch_add(1, SeqCst)
    }

    #[inline]
    fn update(&self, change: impl FnMut(u64) -> Option<u64>) -> bool {
        interleave();
        self.used.fetch_update(SeqCst, SeqCst, change).is_ok()
    }
}
