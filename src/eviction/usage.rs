//! What a hit records: four bytes in the entry, which the policy reads when the hand comes by.
//!
//! Hits close together say no more about the future than one does (the "correlated references" of
//! LRU-K and 2Q). So each recorded use starts a quiet period, in which a hit is ignored. That
//! also keeps a hot entry's cache line shared between cores.
//!
//! Time is counted in misses, so in a cache that no longer misses a quiet period never ends. A
//! snapshot must still tell hot entries from idle ones. For that alone, an entry's first few hits
//! are all counted.
//!
//! Updates are a relaxed load and store. A race loses one of them, which costs only accuracy.

use std::hint::select_unpredictable;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use super::Tick;

/// Uses are counted in four bits.
pub(super) const MAX_USES: u8 = 15;
const REFERENCED: u8 = 0x80;
/// The first hits are counted in the three bits that a [`History`] leaves free.
pub(super) const MAX_HITS: u8 = 7;
const HITS_SHIFT: u32 = 28;
const HITS_MASK: u32 = (MAX_HITS as u32) << HITS_SHIFT;

/// When an entry was last used, and how often.
#[derive(Default)]
pub(crate) struct Usage(AtomicU32);

/// The unpacked contents of a [`Usage`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct History {
    pub(super) last_used: u16,
    /// For how many ticks after `last_used` hits are ignored.
    pub(super) quiet_ticks: u8,
    /// Uses after the first, less what the hand has aged away.
    pub(super) uses: u8,
    /// Whether there was a hit since the hand last came by.
    pub(super) referenced: bool,
}

impl Usage {
    pub(super) fn new(history: History) -> Self {
        Self(AtomicU32::new(history.pack()))
    }

    /// The same usage, with a count of [`hits`](Self::hits) up to [`MAX_HITS`].
    pub(super) fn with_hits(self, hits: u8) -> Self {
        Self(AtomicU32::new(
            self.load().pack() | u32::from(hits) << HITS_SHIFT,
        ))
    }

    /// Records a hit.
    #[inline]
    pub(crate) fn touch(&self, now: Tick) {
        let word = self.0.load(Relaxed);
        let history = History::unpack(word);
        let is_use = now.since(history.last_used) >= u16::from(history.quiet_ticks);
        // One test for both reasons to store, so that a hit has one branch to mispredict.
        if is_use | (word & HITS_MASK != HITS_MASK) {
            let hits = ((word & HITS_MASK) + (1 << HITS_SHIFT)).min(HITS_MASK);
            let used = History {
                last_used: now.stamp(),
                quiet_ticks: 1,
                uses: (history.uses + 1).min(MAX_USES),
                referenced: true,
            };
            let rest = select_unpredictable(is_use, used.pack(), word & !HITS_MASK);
            self.0.store(rest | hits, Relaxed);
        }
    }

    /// How many hits the entry has had, in quiet periods too, up to [`MAX_HITS`].
    pub(super) fn hits(&self) -> u8 {
        ((self.0.load(Relaxed) & HITS_MASK) >> HITS_SHIFT) as u8
    }

    /// Applies `change`, storing only if it makes a difference. Returns the history from before.
    pub(super) fn update(&self, change: impl FnOnce(&mut History)) -> History {
        let before = self.load();
        let mut after = before;
        change(&mut after);
        if after != before {
            self.store(after);
        }
        before
    }

    #[inline]
    pub(super) fn load(&self) -> History {
        History::unpack(self.0.load(Relaxed))
    }

    #[inline]
    fn store(&self, history: History) {
        let hits = self.0.load(Relaxed) & HITS_MASK;
        self.0.store(history.pack() | hits, Relaxed);
    }
}

impl History {
    #[inline]
    fn pack(self) -> u32 {
        let [low, high] = self.last_used.to_le_bytes();
        let flag = if self.referenced { REFERENCED } else { 0 };
        u32::from_le_bytes([low, high, self.quiet_ticks, self.uses | flag])
    }

    #[inline]
    fn unpack(word: u32) -> Self {
        let [low, high, quiet_ticks, rest] = word.to_le_bytes();
        Self {
            last_used: u16::from_le_bytes([low, high]),
            quiet_ticks,
            uses: rest & MAX_USES,
            referenced: rest & REFERENCED != 0,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn usage_is_four_bytes() {
        assert_eq!(size_of::<Usage>(), 4);
    }

    #[test]
    fn hits_count_once_a_tick_up_to_a_limit() {
        let usage = Usage::default();
        for tick in [7, 7, 7, 8, 8] {
            usage.touch(Tick(tick));
        }
        assert_eq!(usage.load().uses, 2);
        (9..99).for_each(|tick| usage.touch(Tick(tick)));
        assert_eq!(usage.load().uses, MAX_USES);
    }

    #[test]
    fn the_quiet_period_ends_on_time_across_the_wrap() {
        let arrival = History {
            last_used: Tick(u32::MAX - 1).stamp(),
            quiet_ticks: 5,
            uses: 0,
            referenced: false,
        };
        let usage = Usage::new(arrival);
        usage.touch(Tick(2));
        assert_eq!(usage.load(), arrival);
        usage.touch(Tick(3));
        assert!(usage.load().referenced);
    }
}
