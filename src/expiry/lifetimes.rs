//! The cache-wide durations, and the arithmetic that turns them into deadlines.

use std::hash::BuildHasher;
use std::time::Duration;

use foldhash::quality::RandomState;

use crate::clock::{NEVER, Nanos, nanos};
use crate::settings::Settings;

const DEFAULT_BACKOFF: (Duration, Duration) = (Duration::from_millis(250), Duration::from_secs(60));

/// Spans of time. One that was not configured is [`NEVER`].
#[derive(Clone)]
pub(crate) struct Lifetimes {
    pub after_write: Nanos,
    pub after_access: Nanos,
    pub until_refresh: Nanos,
    /// How long absence is remembered; zero if it is not.
    pub of_absence: Nanos,
    /// How long an expired value is kept to answer failed loads; zero if it is not.
    pub grace: Nanos,
    pub refresh_backoff: Backoff,
    pub failure_backoff: Option<Backoff>,
    jitter: f64,
    jitter_seed: RandomState,
}

impl Lifetimes {
    pub(crate) fn new(settings: &Settings) -> Self {
        Self {
            after_write: settings.expire_after_write.map_or(NEVER, nanos),
            after_access: settings.expire_after_access.map_or(NEVER, nanos),
            until_refresh: settings.refresh_after_write.map_or(NEVER, nanos),
            of_absence: settings.cache_not_found_for.map_or(0, nanos),
            grace: settings.stale_if_error.map_or(0, nanos),
            refresh_backoff: Backoff::new(settings.refresh_backoff.unwrap_or(DEFAULT_BACKOFF)),
            failure_backoff: settings.failure_backoff.map(Backoff::new),
            jitter: settings.jitter.unwrap_or(0.0),
            jitter_seed: RandomState::default(),
        }
    }

    /// The same `salt` gives the same jitter, so a deadline is recomputed rather than stored.
    #[inline]
    pub(crate) fn jitter(&self, salt: u64) -> Jitter {
        if self.jitter == 0.0 {
            return Jitter(0);
        }
        Jitter((self.jitter_seed.hash_one(salt) as f64 * self.jitter) as u64)
    }

    /// How long a failure is remembered. It outlasts the longest back-off, so that a failure after
    /// that continues the run instead of starting a new one.
    pub(crate) fn of_failure(&self) -> Nanos {
        let backoff = self.failure_backoff;
        backoff.map_or(0, |backoff| backoff.longest.saturating_mul(2))
    }
}

/// A wait that doubles with each failure in a row, up to a limit.
#[derive(Clone, Copy)]
pub(crate) struct Backoff {
    first: Nanos,
    longest: Nanos,
}

impl Backoff {
    fn new((first, longest): (Duration, Duration)) -> Self {
        Self {
            first: nanos(first),
            longest: nanos(longest),
        }
    }

    pub(crate) fn after(self, failures: u32) -> Nanos {
        let factor = 2u64.saturating_pow(failures.saturating_sub(1));
        self.first.saturating_mul(factor).min(self.longest)
    }
}

/// The share by which one value's lifetimes are cut, out of 2^64.
#[derive(Clone, Copy)]
pub(crate) struct Jitter(u64);

impl Jitter {
    #[inline]
    pub(crate) fn deadline(self, start: Nanos, lifetime: Nanos) -> Nanos {
        if lifetime == NEVER {
            return NEVER;
        }
        let cut = (u128::from(lifetime) * u128::from(self.0)) >> 64;
        start.saturating_add(lifetime - cut as Nanos)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn backoff_doubles_up_to_its_limit() {
        let lifetimes = Lifetimes::new(&Settings {
            refresh_backoff: Some((Duration::from_nanos(10), Duration::from_nanos(50))),
            ..Settings::default()
        });
        let waits =
            [1, 2, 3, 4, u32::MAX].map(|failures| lifetimes.refresh_backoff.after(failures));
        assert_eq!(waits, [10, 20, 40, 50, 50]);
    }

    #[test]
    fn jitter_spreads_deadlines_over_its_share_and_only_shortens() {
        let lifetimes = Lifetimes::new(&Settings {
            jitter: Some(0.25),
            ..Settings::default()
        });
        let deadlines = (0..1000).map(|salt| lifetimes.jitter(salt).deadline(0, 1000));
        assert!((750..775).contains(&deadlines.clone().min().unwrap()));
        assert!((975..=1000).contains(&deadlines.max().unwrap()));
        assert_eq!(lifetimes.jitter(7).deadline(5, NEVER), NEVER);
    }
}
