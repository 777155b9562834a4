//! Decides how much of the weight goes to probation, which serves recency, and how much to main,
//! which serves frequency.
//!
//! As in ARC, a key that returns soon after its eviction enlarges the queue that evicted it. Unlike
//! in ARC, *near misses* count most. These are keys that a slightly longer queue would have kept,
//! so they measure what more room would gain. Both queues are measured over the same number of
//! evictions, and the share therefore settles where their gains are equal.

use super::queue::Region;
use super::usage::TICKS_PER_TURNOVER;

/// Shares are fixed-point fractions of this.
const WHOLE: u64 = 1 << 32;
const MIN_SHARE: u64 = WHOLE / 500;
const INITIAL_SHARE: u64 = WHOLE / 100;
const MAX_SHARE: u64 = WHOLE / 20 * 19;
/// Probation grows past this share only when recent use predicts better than frequent use.
const RECENCY_SHARE: u64 = WHOLE / 4;

/// A near miss of average importance moves the room of this many entries between the queues.
const ENTRIES_PER_NEAR_MISS: f32 = 2.0;
/// Probation gains the room of one entry for this many keys that it evicted and main then took,
const WINNERS_PER_ENTRY: u64 = 32;
/// and loses it for this many that main turned away.
const LOSERS_PER_ENTRY: u64 = 8;
/// With nothing to enlarge it, probation would shrink from the whole to nothing in this time.
const DECAY_TURNOVERS: u64 = 256;

/// The fraction of the evictor's weight that probation should hold.
#[derive(Clone, Copy)]
pub(super) struct ProbationShare(u32);

impl ProbationShare {
    pub(super) fn new() -> Self {
        Self(INITIAL_SHARE as u32)
    }

    /// This share of `total`.
    #[inline]
    pub(super) fn of(self, total: u64) -> u64 {
        (u128::from(total) * u128::from(self.0) / u128::from(WHOLE)) as u64
    }

    /// Whether the workload has shown that past popularity says little, as when the working set
    /// keeps moving.
    #[inline]
    pub(super) fn favours_recency(self) -> bool {
        u64::from(self.0) > RECENCY_SHARE
    }

    /// Enlarges `region` for a near miss. An `importance` of 1 is the average.
    pub(super) fn near_miss(&mut self, region: Region, importance: f32, residents: u32) {
        let by = (ENTRIES_PER_NEAR_MISS * importance * share_of_one(residents) as f32) as u64;
        match region {
            Region::Probation => self.grow(by),
            _ => self.shrink(by),
        }
    }

    /// Notes the return of any key that probation evicted. Keys that keep returning too late to be
    /// let into main belong to a loop, and only a larger main can serve more of a loop.
    pub(super) fn key_returned(&mut self, entered_main: bool, residents: u32) {
        if entered_main {
            self.grow(share_of_one(residents) / WINNERS_PER_ENTRY);
        } else {
            self.shrink(share_of_one(residents) / LOSERS_PER_ENTRY);
        }
    }

    /// Shrinks probation slowly as time passes. During a loop main evicts nothing, so it has no
    /// near misses with which to win room back.
    pub(super) fn decay(&mut self, ticks: u32) {
        const PER_TICK: u64 = WHOLE / DECAY_TURNOVERS / TICKS_PER_TURNOVER as u64;
        self.shrink(u64::from(ticks) * PER_TICK);
    }

    fn grow(&mut self, by: u64) {
        self.0 = u64::from(self.0).saturating_add(by).min(MAX_SHARE) as u32;
    }

    fn shrink(&mut self, by: u64) {
        self.0 = u64::from(self.0).saturating_sub(by).max(MIN_SHARE) as u32;
    }
}

fn share_of_one(residents: u32) -> u64 {
    WHOLE / u64::from(residents.max(1))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn neither_queue_is_squeezed_out() {
        let mut share = ProbationShare::new();
        (0..1000).for_each(|_| share.near_miss(Region::Probation, 1.0, 100));
        assert_eq!(share.of(1001), 950);
        (0..1000).for_each(|_| share.near_miss(Region::Main, 1.0, 100));
        assert_eq!(share.of(1001), 2);
    }
}
