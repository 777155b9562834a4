//! What a hit records: four bytes in the entry, which the evictor reads when its hand comes by.
//!
//! Time is counted in misses. A *turnover* is as many misses as there are entries, and a [`Tick`] is a
//! fixed fraction of one, so an age means the same in a segment of any size.
//!
//! Hits close together say no more about the future than one does (the "correlated references" of
//! LRU-K and 2Q). So each recorded use starts a quiet period, in which a hit is ignored. That
//! also keeps a hot entry's cache line shared between cores.
//!
//! In a cache that no longer misses, a quiet period never ends. A snapshot must still tell hot entries
//! from idle ones. For that alone, an entry's first few hits are all counted while nothing is evicted.
//!
//! Under LRU the four bytes are a *stamp* instead: the segment's count of uses when the entry was last used.
//!
//! Updates are a relaxed load and store. A race loses one of them, which costs only accuracy.

use std::hint::select_unpredictable;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

/// What decides which entries an evictor keeps.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Ranking {
    /// How often and how lately they were used, which is the default.
    Use,
    /// The same, and the `miss_cost` that they save for their weight.
    Cost,
    /// Only how lately they were used, which is LRU.
    Recency,
}

/// A reading of an evictor's time. It wraps after 512 turnovers, when a very old entry looks new for a
/// while, which costs only accuracy.
pub(crate) type Tick = u16;

/// Every warm entry is written once in each tick, so ticks are coarse.
pub(super) const TICKS_PER_TURNOVER: Tick = 128;

/// Uses are counted in four bits.
pub(super) const MAX_USES: u8 = 15;
const REFERENCED: u8 = 0x80;

/// The first hits are counted in the three bits that a [`History`] leaves free.
pub(super) const MAX_HITS: u8 = 7;
const HITS_SHIFT: u32 = 28;
const HITS_MASK: u32 = (MAX_HITS as u32) << HITS_SHIFT;

/// The quiet period of an entry that has all the uses that can be counted. In a small segment each miss
/// is a tick, so nearly every hit would otherwise write to its entry. The hand ends this period early.
const QUIET_TICKS_WHEN_HOT: u8 = 255;

/// Under LRU, a hit leaves its entry alone while that is among this fraction of the most recently used.
const RECENT_DIVISOR: u32 = 16;

/// When an entry was last used, and how often.
#[derive(Default)]
pub(super) struct Usage(AtomicU32);

/// The unpacked contents of a [`Usage`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct History {
    pub last_used: Tick,
    /// For how many ticks after `last_used` hits are ignored.
    pub quiet_ticks: u8,
    /// Uses after the first, less what the hand has aged away.
    pub uses: u8,
    /// Whether there was a hit since the hand last came by.
    pub referenced: bool,
}

impl Usage {
    /// `hits` is at most [`MAX_HITS`].
    #[inline]
    pub(super) fn new(history: History, hits: u8) -> Self {
        let word = history.pack() | u32::from(hits) << HITS_SHIFT;
        Self(AtomicU32::new(word))
    }

    /// Records a hit.
    #[inline]
    pub(super) fn touch(&self, ticks: &TickCounter) {
        let (word, now) = (self.0.load(Relaxed), ticks.now);
        let history = History::unpack(word);
        let is_use = history.idle_at(now) >= u16::from(history.quiet_ticks);
        // One test for both reasons to store, so that a hit has one branch to mispredict.
        if is_use | (word & HITS_MASK < u32::from(ticks.hits_to_count) << HITS_SHIFT) {
            if ticks.is_lru() {
                return self.touch_lru(ticks);
            } else if history.idle_at(now) >= u16::from(history.quiet_ticks) + TICKS_PER_TURNOVER {
                ticks
                    .uses
                    .store(ticks.uses.load(Relaxed).wrapping_add(1), Relaxed);
            }
            let hits = ((word & HITS_MASK) + (1 << HITS_SHIFT)).min(HITS_MASK);
            let uses = (history.uses + 1).min(MAX_USES);
            let used = History {
                last_used: now,
                quiet_ticks: select_unpredictable(uses == MAX_USES, ticks.quiet_when_hot, 1),
                uses,
                referenced: true,
            };
            let rest = select_unpredictable(is_use, used.pack(), word & !HITS_MASK);
            self.0.store(rest | hits, Relaxed);
        }
    }

    #[inline(never)]
    fn touch_lru(&self, ticks: &TickCounter) {
        if self.age(ticks) > u32::from(ticks.recent_uses) {
            self.0
                .store(ticks.uses.fetch_add(1, Relaxed).wrapping_add(1), Relaxed);
        }
    }

    /// Under LRU: the usage of an entry that was last used `age` uses ago.
    pub(super) fn aged(age: u32, ticks: &TickCounter) -> Self {
        Self(ticks.uses.load(Relaxed).wrapping_sub(age).into())
    }

    /// Under LRU: how many uses of other entries there have been since its last.
    #[inline]
    pub(super) fn age(&self, ticks: &TickCounter) -> u32 {
        ticks.uses.load(Relaxed).wrapping_sub(self.0.load(Relaxed))
    }

    /// How many hits the entry has had, in quiet periods too, up to [`MAX_HITS`].
    #[inline]
    pub(super) fn hits(&self) -> u8 {
        ((self.0.load(Relaxed) & HITS_MASK) >> HITS_SHIFT) as u8
    }

    #[inline]
    pub(super) fn history(&self) -> History {
        History::unpack(self.0.load(Relaxed))
    }

    #[inline]
    pub(super) fn set_history(&mut self, history: History) {
        *self = Self::new(history, self.hits());
    }
}

impl History {
    /// The ticks since the last use.
    #[inline]
    pub(super) fn idle_at(self, now: Tick) -> Tick {
        now.wrapping_sub(self.last_used)
    }

    /// The history once the hand has taken note of its hit.
    #[inline]
    pub(super) fn seen(self) -> Self {
        Self {
            referenced: false,
            quiet_ticks: 1,
            ..self
        }
    }

    #[inline]
    fn pack(self) -> u32 {
        let flag = if self.referenced { REFERENCED } else { 0 };
        u32::from(self.last_used)
            | u32::from(self.quiet_ticks) << 16
            | u32::from(self.uses | flag) << 24
    }

    #[inline]
    fn unpack(word: u32) -> Self {
        let last_byte = (word >> 24) as u8;
        Self {
            last_used: word as Tick,
            quiet_ticks: (word >> 16) as u8,
            uses: last_byte & MAX_USES,
            referenced: last_byte & REFERENCED != 0,
        }
    }
}

/// Turns misses into ticks. It has all of a segment's policy that a hit reads or writes.
pub(super) struct TickCounter {
    pub now: Tick,
    quiet_when_hot: u8,
    /// How many of an entry's hits are recorded even in a quiet period. Under LRU that is all of them.
    hits_to_count: u8,
    /// The misses since the last tick, times [`TICKS_PER_TURNOVER`].
    progress: u32,
    /// Counts the *late hits*: those on entries that had been idle for over a turnover, which LRU would not
    /// have kept. Under LRU it counts all the uses that are recorded.
    uses: AtomicU32,
    /// Under LRU, the age up to which an entry is recent enough.
    recent_uses: u16,
}

impl Clone for TickCounter {
    fn clone(&self) -> Self {
        let uses = self.uses.load(Relaxed).into();
        Self { uses, ..*self }
    }
}

impl TickCounter {
    pub(super) fn new(ranking: Ranking) -> Self {
        Self {
            now: 0,
            // Values by cost go by the exact time of the last use.
            quiet_when_hot: if ranking == Ranking::Cost {
                1
            } else {
                QUIET_TICKS_WHEN_HOT
            },
            hits_to_count: MAX_HITS + u8::from(ranking == Ranking::Recency),
            progress: 0,
            uses: AtomicU32::new(0),
            recent_uses: 0,
        }
    }

    #[inline]
    pub(super) fn is_lru(&self) -> bool {
        self.hits_to_count > MAX_HITS
    }

    /// The late hits since this was last called.
    pub(super) fn take_late_hits(&mut self) -> u32 {
        std::mem::take(self.uses.get_mut())
    }

    /// Under LRU: counts the arrival of an entry among `residents` others, and gives its usage.
    pub(super) fn count_arrival(&mut self, residents: u32) -> Usage {
        self.recent_uses = u16::try_from(residents / RECENT_DIVISOR).unwrap_or(u16::MAX);
        *self.uses.get_mut() = self.uses.get_mut().wrapping_add(1);
        Usage::aged(0, self)
    }

    /// Says whether entries are being evicted, in which case time passes by itself.
    pub(super) fn set_full(&mut self, is_full: bool) {
        self.hits_to_count = if is_full { 1 } else { MAX_HITS };
    }

    /// Counts one miss of a turnover of `turnover`, and returns how many ticks that completes.
    #[inline]
    pub(super) fn count_miss(&mut self, turnover: u32) -> u32 {
        self.progress += u32::from(TICKS_PER_TURNOVER);
        if self.progress < turnover {
            return 0;
        }
        let turnover = turnover.max(1);
        let ticks = self.progress / turnover;
        self.progress %= turnover;
        self.now = self.now.wrapping_add(ticks as Tick);
        ticks
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(now: Tick) -> TickCounter {
        TickCounter {
            now,
            ..TickCounter::new(Ranking::Use)
        }
    }

    #[test]
    fn hits_count_once_a_tick_up_to_a_limit() {
        let usage = Usage::default();
        for tick in [7, 7, 7, 8, 8] {
            usage.touch(&at(tick));
        }
        assert_eq!(usage.history().uses, 2);
        (9..99).for_each(|tick| usage.touch(&at(tick)));
        assert_eq!(usage.history().uses, MAX_USES);
    }

    #[test]
    fn the_quiet_period_ends_on_time_across_the_wrap() {
        let arrival = History {
            last_used: Tick::MAX - 1,
            quiet_ticks: 5,
            ..History::default()
        };
        let usage = Usage::new(arrival, 0);
        usage.touch(&at(2));
        assert_eq!(usage.history(), arrival);
        usage.touch(&at(3));
        assert!(usage.history().referenced);
    }

    #[test]
    fn a_turnover_takes_as_many_ticks_at_any_size() {
        for entries in [1, 3, 100, 129, 100_000] {
            let mut counter = at(0);
            let ticks: u32 = (0..entries).map(|_| counter.count_miss(entries)).sum();
            assert_eq!(ticks, u32::from(TICKS_PER_TURNOVER));
        }
    }
}
