//! Decides how much of the weight goes to probation, which serves recency, and how much to main,
//! which serves frequency.
//!
//! As in ARC, a key that returns soon after its eviction enlarges the queue that evicted it. Unlike
//! in ARC, *near misses* count most. These are keys that a slightly longer queue would have kept,
//! so they measure what more room would gain. Both queues are measured over the same number of
//! evictions, and the share therefore settles where their gains are equal.
//!
//! Those small steps cannot cross a cliff. If keys are read a long way behind the end of probation, a little
//! more room gains nothing, and main keeps its old entries for ever. So two kinds of [`Evidence`] *stretch*
//! probation toward the length that would have kept a key:
//!
//! - **A lost entry** was asked for soon after it was evicted, and was not stored again. It is data with
//!   no source, such as a one-time code, so a few are enough.
//! - **A regret** is a key that returns while main holds an entry that has been idle for clearly longer, so
//!   that LRU would have kept it. Against regrets stand *late hits*, which LRU would have missed. They show
//!   that idle entries do come back, as they do on a disk, and main is then worth its room.

use super::queue::Region;
use super::usage::{TICKS_PER_TURNOVER, Tick};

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

/// An entry that is asked for later than this after its last use is not one that probation could keep.
pub(super) const LONGEST_WAIT: Tick = TICKS_PER_TURNOVER / 8 * 7;
/// A lost entry stretches probation this part of the way,
const STRETCH_PER_LOST_ENTRY: f32 = 0.35;
/// and a turnover's worth of regrets would stretch it all the way this many times over.
pub(super) const STRETCHES_PER_TURNOVER_OF_REGRETS: f32 = 4.0;

/// Regrets and late hits are added up over about this many turnovers.
const MEMORY_TURNOVERS: f32 = 4.0;
/// A late hit outweighs this many regrets, since an idle entry that is evicted never shows what it was worth.
const REGRETS_PER_LATE_HIT: f32 = 32.0;
/// No number of late hits outweighs regrets at this share of the misses.
const OVERWHELMING_REGRETS: f32 = 0.17;

/// Credit is counted in eighths of an ask.
const CREDIT_PER_ASK: u32 = 8;
/// The first few asks are never taken for lost entries.
const FIRST_CREDIT: u32 = 4 * CREDIT_PER_ASK;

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

    /// Moves `part` of the way up to the fraction `needed`.
    pub(super) fn stretch(&mut self, needed: f32, part: f32) {
        let lacking = needed * WHOLE as f32 - self.0 as f32;
        self.grow((lacking * part.min(1.0)) as u64);
    }

    fn grow(&mut self, by: u64) {
        self.0 = u64::from(self.0).saturating_add(by).min(MAX_SHARE) as u32;
    }

    fn shrink(&mut self, by: u64) {
        self.0 = u64::from(self.0).saturating_sub(by).max(MIN_SHARE) as u32;
    }
}

/// What a segment has lately seen of probation being far too short.
#[derive(Clone, Copy)]
pub(super) struct Evidence {
    regrets: f32,
    late_hits: f32,
    /// A caller who loads for itself asks for a key first, and stores it some time later. So each key that is
    /// stored after it was asked for excuses a later ask, and only the asks beyond those are lost entries.
    credit: u32,
}

impl Evidence {
    pub(super) fn new() -> Self {
        Self {
            regrets: 0.0,
            late_hits: 0.0,
            credit: FIRST_CREDIT,
        }
    }

    /// Takes in the late hits of the last `ticks`, and lets the past fade.
    pub(super) fn pass_time(&mut self, ticks: u32, late_hits: u32) {
        let kept = 1.0 - ticks as f32 / (MEMORY_TURNOVERS * f32::from(TICKS_PER_TURNOVER));
        self.regrets *= kept;
        self.late_hits = self.late_hits * kept + late_hits as f32;
    }

    /// Notes that `count` evicted keys were asked for. A share of `needed` would have kept the last of them.
    pub(super) fn asked(&mut self, count: u32, needed: f32, share: &mut ProbationShare) {
        let excused = count.min(self.credit / CREDIT_PER_ASK);
        self.credit -= excused * CREDIT_PER_ASK;
        share.stretch(needed, (count - excused) as f32 * STRETCH_PER_LOST_ENTRY);
    }

    /// Notes that a key that was asked for has been stored. It excuses a little more than one ask, since some
    /// ghosts are overwritten before their keys come.
    pub(super) fn stored_after_ask(&mut self, residents: u32) {
        self.credit = (self.credit + CREDIT_PER_ASK + 1).min(FIRST_CREDIT + 2 * residents);
    }

    /// Notes a key that is back from probation after `away` ticks, while main's next victim is `rival_idle`.
    /// Returns whether that is a regret, and regrets outweigh late hits.
    pub(super) fn note_return(&mut self, away: Tick, rival_idle: Tick, residents: u32) -> bool {
        if away > TICKS_PER_TURNOVER || rival_idle < away + away / 4 {
            return false;
        }
        self.regrets += 1.0;
        let overwhelming = OVERWHELMING_REGRETS * MEMORY_TURNOVERS * residents as f32;
        self.regrets > overwhelming.min(REGRETS_PER_LATE_HIT * self.late_hits)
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
