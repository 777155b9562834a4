//! The policy's time, which is counted in misses.

/// Each tick makes every hot entry be written once more, so ticks are coarse.
const TICKS_PER_TURNOVER: usize = 256;

/// A reading of the policy's time. It wraps.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Default)]
pub(crate) struct Tick(pub u32);

impl Tick {
    /// The part that entries and ghosts keep.
    #[inline]
    pub(super) fn stamp(self) -> u16 {
        self.0 as u16
    }

    /// The ticks since `stamp`. After some 256 turnovers this wraps, and may misjudge one entry.
    #[inline]
    pub(super) fn since(self, stamp: u16) -> u16 {
        self.stamp().wrapping_sub(stamp)
    }
}

/// Ticks at most 256 times in a turnover, which is as many misses as there are residents.
#[derive(Clone, Default)]
pub(super) struct Ticker {
    now: Tick,
    misses: usize,
}

impl Ticker {
    pub fn now(&self) -> Tick {
        self.now
    }

    /// If this miss ends a tick, returns how many misses that tick lasted.
    pub fn count_miss(&mut self, residents: usize) -> Option<usize> {
        self.misses += 1;
        (self.misses >= Self::misses_per_tick(residents)).then(|| {
            self.now = Tick(self.now.0.wrapping_add(1));
            std::mem::take(&mut self.misses)
        })
    }

    pub fn misses_per_tick(residents: usize) -> usize {
        residents / TICKS_PER_TURNOVER + 1
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ticks_are_rare_in_a_large_cache() {
        let mut ticker = Ticker::default();
        let ticks = (0..100_000).filter_map(|_| ticker.count_miss(100_000));
        assert!((250..=256).contains(&ticks.count()));
    }

    #[test]
    fn ages_hold_across_the_wrap() {
        let before = Tick(u32::MAX);
        let mut ticker = Ticker {
            now: before,
            misses: 0,
        };
        ticker.count_miss(1);
        ticker.count_miss(1);
        assert_eq!(ticker.now().since(before.stamp()), 2);
    }
}
