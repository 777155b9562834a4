//! How long entries live: by the user's [`Expiry`], and by the cache's own durations.

use std::hash::BuildHasher;
use std::sync::Arc;
use std::time::Duration;

use foldhash::quality::RandomState;

use crate::clock::{NEVER, Nanos, nanos};
use crate::settings::{DEFAULT_BACKOFF, Settings};

/// Gives each entry its own lifetime and refresh time. A lifetime of `None` means for ever.
///
/// A closure `Fn(&K, &V) -> Option<Duration>` is an `Expiry` that applies on create and update. Both
/// its parameters must be annotated as references, if only with `&_`.
///
/// With `expire_after_write` or `expire_after_access` also set, the earliest deadline wins.
///
/// These methods run while part of the cache is locked: keep them quick, and do not call the cache
/// from them.
///
/// ```
/// use larder::{CacheBuilder, Expiry};
/// use std::time::{Duration, Instant};
///
/// #[derive(Clone)]
/// struct Token { valid_until: Instant }
///
/// struct TokenLife;
///
/// impl Expiry<String, Token> for TokenLife {
///     fn expire_after_create(&self, _: &String, token: &Token) -> Option<Duration> {
///         Some(token.valid_until.saturating_duration_since(Instant::now()))
///     }
///
///     fn refresh_after(&self, client: &String, token: &Token) -> Option<Duration> {
///         Some(self.expire_after_create(client, token)? / 2)
///     }
/// }
///
/// let tokens = CacheBuilder::new().expire_after(TokenLife).build(|_client: String| async {
///     Ok(Token { valid_until: Instant::now() + Duration::from_secs(3600) })
/// })?;
/// # Ok::<(), larder::ConfigError>(())
/// ```
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot choose lifetimes for a cache of `{K}` to `{V}`",
    note = "implement `Expiry`, or pass a closure like `|key: &{K}, value: &{V}| Some(Duration::from_secs(60))`"
)]
pub trait Expiry<K, V>: Send + Sync + 'static {
    /// The lifetime of a value stored under a key that had none, or had an expired one.
    fn expire_after_create(&self, key: &K, value: &V) -> Option<Duration>;

    /// The lifetime of a value that replaces a live one, which had `remaining` left. By default,
    /// the same as on create.
    fn expire_after_update(
        &self,
        key: &K,
        value: &V,
        remaining: Option<Duration>,
    ) -> Option<Duration> {
        let _ = remaining;
        self.expire_after_create(key, value)
    }

    /// The lifetime of a value from a read on. By default `remaining`, which changes nothing.
    fn expire_after_read(
        &self,
        key: &K,
        value: &V,
        remaining: Option<Duration>,
    ) -> Option<Duration> {
        let _ = (key, value);
        remaining
    }

    /// How long after it is stored a read should reload the value. `None`, the default, leaves that
    /// to `refresh_after_write`. A cache without a loader never asks.
    fn refresh_after(&self, key: &K, value: &V) -> Option<Duration> {
        let _ = (key, value);
        None
    }
}

impl<K, V, F> Expiry<K, V> for F
where
    F: Fn(&K, &V) -> Option<Duration> + Send + Sync + 'static,
{
    fn expire_after_create(&self, key: &K, value: &V) -> Option<Duration> {
        self(key, value)
    }
}

#[diagnostic::do_not_recommend]
impl<K, V, E: Expiry<K, V> + ?Sized> Expiry<K, V> for Arc<E> {
    fn expire_after_create(&self, key: &K, value: &V) -> Option<Duration> {
        (**self).expire_after_create(key, value)
    }

    fn expire_after_update(
        &self,
        key: &K,
        value: &V,
        remaining: Option<Duration>,
    ) -> Option<Duration> {
        (**self).expire_after_update(key, value, remaining)
    }

    fn expire_after_read(
        &self,
        key: &K,
        value: &V,
        remaining: Option<Duration>,
    ) -> Option<Duration> {
        (**self).expire_after_read(key, value, remaining)
    }

    fn refresh_after(&self, key: &K, value: &V) -> Option<Duration> {
        (**self).refresh_after(key, value)
    }
}

/// The durations that `apply` can change. One that was not configured is [`NEVER`].
///
/// Each segment has its own copy, which changes under its lock together with its entries' times.
#[derive(Clone, Copy, Default, PartialEq)]
#[repr(C)]
pub(crate) struct Spans {
    /// Whatever its jitter, a value with no times of its own is fresh for this long after its write.
    pub fresh_for: Nanos,
    pub after_access: Nanos,
    pub after_write: Nanos,
    pub until_refresh: Nanos,
}

/// The cache's other spans of time, and its jitter.
#[derive(Clone)]
pub(crate) struct Lifetimes {
    /// How long absence is remembered; zero if it is not.
    pub of_absence: Nanos,
    /// How long an expired value is kept to answer failed loads; zero if it is not.
    pub grace: Nanos,
    pub refresh_backoff: Backoff,
    pub failure_backoff: Option<Backoff>,
    /// The most by which a lifetime is cut, as a fraction of 2^64.
    jitter: u64,
    jitter_seed: RandomState,
}

impl Lifetimes {
    pub(crate) fn new(settings: &Settings) -> Self {
        Self {
            of_absence: settings.cache_not_found_for.map_or(0, nanos),
            grace: settings.stale_if_error.map_or(0, nanos),
            refresh_backoff: Backoff::new(settings.refresh_backoff.unwrap_or(DEFAULT_BACKOFF)),
            failure_backoff: settings.failure_backoff.map(Backoff::new),
            jitter: (settings.jitter.unwrap_or(0.0) * u64::MAX as f64) as u64,
            jitter_seed: RandomState::default(),
        }
    }

    /// When a `lifetime` that begins at `start` ends. The same `salt` gives the same jitter, so a
    /// deadline is computed again, and not stored.
    #[inline]
    pub(crate) fn deadline(&self, salt: u64, start: Nanos, lifetime: Nanos) -> Nanos {
        match self.jitter {
            0 => start.saturating_add(lifetime),
            _ => start.saturating_add(self.cut(lifetime, self.jitter_seed.hash_one(salt))),
        }
    }

    /// What is left of `lifetime` once it has lost `fraction` of 2^64 of the most that jitter takes.
    fn cut(&self, lifetime: Nanos, fraction: u64) -> Nanos {
        let part = |whole: u64, of: u64| ((u128::from(whole) * u128::from(of)) >> 64) as u64;
        match lifetime {
            NEVER => NEVER,
            _ => lifetime - part(lifetime, part(self.jitter, fraction)),
        }
    }

    pub(crate) fn spans(&self, settings: &Settings) -> Spans {
        let after_write = settings.expire_after_write.map_or(NEVER, nanos);
        let until_refresh = settings.refresh_after_write.map_or(NEVER, nanos);
        Spans {
            fresh_for: self.cut(after_write.min(until_refresh), u64::MAX),

            after_access: settings.expire_after_access.map_or(NEVER, nanos),
            after_write,
            until_refresh,
        }
    }

    /// The shortest time that these settings give to any entry that is kept.
    pub(crate) fn shortest(&self, spans: &Spans) -> Nanos {
        let of_absence = Some(self.of_absence).filter(|&time| time > 0);
        let others = spans.after_access.min(of_absence.unwrap_or(NEVER));
        spans.fresh_for.min(self.cut(others, u64::MAX))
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
        let deadlines = (0..1000).map(|salt| lifetimes.deadline(salt, 0, 1000));
        assert!((750..775).contains(&deadlines.clone().min().unwrap()));
        assert!((975..=1000).contains(&deadlines.max().unwrap()));
        assert_eq!(lifetimes.deadline(7, 5, NEVER), NEVER);
    }
}
