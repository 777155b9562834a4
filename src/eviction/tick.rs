//! The policy's time, which is counted in misses.
//!
//! A *turnover* is as many misses as there are residents. Measuring ages in fractions of a turnover
//! makes them mean the same in a segment of any size.

/// Every hot entry is written once in each tick, so ticks are coarse.
pub(super) const TICKS_PER_TURNOVER: u16 = 128;

/// A reading of the policy's time. It wraps.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Default)]
pub(crate) struct Tick(pub(crate) u32);

impl Tick {
    /// The part of a reading that entries and ghosts keep.
    #[inline]
    pub(super) fn stamp(self) -> u16 {
        self.0 as u16
    }

    /// The ticks since `stamp`. This wraps after 512 turnovers, when a very old entry looks new
    /// for a while, which costs only accuracy.
    #[inline]
    pub(super) fn since(self, stamp: u16) -> u16 {
        self.stamp().wrapping_sub(stamp)
    }
}

/// Turns misses into ticks.
#[derive(Clone, Default)]
pub(super) struct TickCounter {
    now: Tick,
    /// The misses since the last tick, times [`TICKS_PER_TURNOVER`].
    progress: usize,
}

impl TickCounter {
    #[inline]
    pub(super) fn now(&self) -> Tick {
        self.now
    }

    /// Counts one miss of a turnover of `turnover`, and returns how many ticks that completes.
    #[inline]
    pub(super) fn count_miss(&mut self, turnover: usize) -> u32 {
        self.progress += usize::from(TICKS_PER_TURNOVER);
        if self.progress < turnover {
            return 0;
        }
        let turnover = turnover.max(1);
        let ticks = (self.progress / turnover) as u32;
        self.progress %= turnover;
        self.now = Tick(self.now.0.wrapping_add(ticks));
        ticks
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_turnover_takes_as_many_ticks_at_any_size() {
        for residents in [1, 3, 100, 129, 100_000] {
            let mut counter = TickCounter::default();
            let ticks: u32 = (0..residents).map(|_| counter.count_miss(residents)).sum();
            assert_eq!(ticks, u32::from(TICKS_PER_TURNOVER));
        }
    }

    #[test]
    fn ages_hold_across_the_wrap() {
        let before = Tick(u32::MAX);
        let mut counter = TickCounter {
            now: before,
            progress: 0,
        };
        counter.count_miss(1);
        assert_eq!(counter.now().since(before.stamp()), TICKS_PER_TURNOVER);
    }
}
