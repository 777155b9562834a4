//! Divides the weight between probation (recency) and main (frequency).
//!
//! As in ARC, a returning ghost argues for the queue that evicted it. Unlike in ARC, near
//! misses count most: they measure what a little more room would gain, and both queues are measured
//! over the same number of evictions, so the share settles where the two gains are equal.

/// Shares are fixed-point fractions of this.
const WHOLE: u64 = 1 << 32;
const MIN_SHARE: u64 = WHOLE / 200;
const INITIAL_SHARE: u64 = WHOLE / 50;
const MAX_SHARE: u64 = WHOLE / 10 * 9;

/// How many entries' worth of room one near miss moves.
const STEP: u64 = 2;
/// Any ghost from probation is a hint, and this many move one entry's worth.
const HINTS_PER_STEP: u64 = 32;
/// Probation loses one entry's worth of room in this many misses.
const MISSES_PER_DECAY: u64 = 1024;

#[derive(Clone)]
pub(super) struct Balance {
    probation_share: u64,
}

impl Balance {
    pub fn new() -> Self {
        Self {
            probation_share: INITIAL_SHARE,
        }
    }

    /// How much of `total`, a sum of at most 2^32 weights, probation should hold.
    pub fn probation_target(&self, total: u128) -> u128 {
        total * u128::from(self.probation_share) / u128::from(WHOLE)
    }

    pub fn grow_probation(&mut self, residents: usize) {
        self.widen_probation(STEP * one_of(residents));
    }

    pub fn grow_main(&mut self, residents: usize) {
        self.shrink_probation(STEP * one_of(residents));
    }

    /// Keys that keep coming back too late to win a place are a loop, which only main can serve.
    pub fn hint(&mut self, ghost_won: bool, residents: usize) {
        let by = one_of(residents) / HINTS_PER_STEP;
        if ghost_won {
            self.widen_probation(by);
        } else {
            self.shrink_probation(by);
        }
    }

    /// In a loop main evicts nothing, so no ghost speaks for it. It gains slowly by default.
    pub fn decay(&mut self, misses: usize, residents: usize) {
        self.shrink_probation(one_of(residents).saturating_mul(misses as u64) / MISSES_PER_DECAY);
    }

    fn widen_probation(&mut self, by: u64) {
        self.probation_share = (self.probation_share + by).min(MAX_SHARE);
    }

    fn shrink_probation(&mut self, by: u64) {
        self.probation_share = self.probation_share.saturating_sub(by).max(MIN_SHARE);
    }
}

/// The share of one entry.
fn one_of(residents: usize) -> u64 {
    WHOLE / residents.max(1) as u64
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn neither_queue_is_squeezed_out() {
        let mut balance = Balance::new();
        (0..1000).for_each(|_| balance.grow_probation(100));
        assert_eq!(balance.probation_target(1001), 900);
        (0..1000).for_each(|_| balance.grow_main(100));
        assert_eq!(balance.probation_target(1001), 5);
    }
}
