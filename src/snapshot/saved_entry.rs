//! An entry of a snapshot.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use crate::clock::{NEVER, Nanos, nanos, time_until};

/// A key and its value, with the age and the deadlines that they had in a cache. It is made by
/// [`snapshot`](crate::AsyncCache::snapshot), and taken back by [`restore`](crate::AsyncCache::restore).
///
/// ```
/// # use std::time::Duration;
/// let hour = Duration::from_secs(3600);
/// let cache = larder::CacheBuilder::new().expire_after_write(hour).build_manual()?;
/// cache.insert(1, "one");
///
/// let saved = cache.snapshot().next().unwrap();
/// assert_eq!((saved.key(), saved.value()), (&1, &"one"));
/// assert!(saved.time_left().is_some_and(|left| left <= hour));
/// # Ok::<(), larder::ConfigError>(())
/// ```
///
/// # Stored form
///
/// With the `serde` feature it is a struct of these fields, in this order. Every later version of this
/// crate reads it. Times are whole nanoseconds, as `u64`.
///
/// | Field | Holds |
/// |---|---|
/// | `version` | 1, as a `u32`. Any other version is an error that says so. |
/// | `saved_at` | the wall-clock time of saving, since the Unix epoch |
/// | `age` | the time from the value's write to its saving |
/// | `write_left` | the time that it had left under `expire_after_write`, or none |
/// | `access_left` | the same under `expire_after_access` |
/// | `custom_left` | the same under `expire_after` |
/// | `rank` | a `u16` that is higher for a more valuable entry |
/// | `key`, `value` | as their own types serialize |
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SavedEntry<K, V> {
    pub(super) key: K,
    pub(super) value: V,
    /// Nanoseconds since the Unix epoch.
    pub(super) saved_at: u64,
    pub(super) state: SavedState,
}

impl<K, V> SavedEntry<K, V> {
    /// The entry's key.
    #[must_use]
    pub fn key(&self) -> &K {
        &self.key
    }

    /// The entry's value.
    #[must_use]
    pub fn value(&self) -> &V {
        &self.value
    }

    /// When it was saved, by the wall clock.
    #[must_use]
    pub fn saved_at(&self) -> SystemTime {
        UNIX_EPOCH + Duration::from_nanos(self.saved_at)
    }

    /// How old the value was when it was saved.
    #[must_use]
    pub fn age(&self) -> Duration {
        Duration::from_nanos(self.state.age)
    }

    /// How long the value had left when it was saved, or `None` if it was never to expire.
    #[must_use]
    pub fn time_left(&self) -> Option<Duration> {
        time_until(self.state.time_left(), 0)
    }

    /// The key and the value, without their times.
    #[must_use]
    pub fn into_parts(self) -> (K, V) {
        (self.key, self.value)
    }

    pub(super) fn new(key: K, value: V, state: SavedState, now: SystemTime) -> Self {
        Self {
            key,
            value,
            saved_at: since_epoch(now),
            state,
        }
    }

    /// Tells the entry's times as they are whenever it is called. If the wall clock has gone back to
    /// before the saving, no time has passed.
    pub(super) fn state_now(&self) -> impl Fn() -> SavedState + use<K, V> {
        let (state, saved_at) = (self.state, self.saved_at);
        move || state.after(since_epoch(SystemTime::now()).saturating_sub(saved_at))
    }
}

fn since_epoch(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH).map_or(0, nanos)
}

/// What is saved of an entry besides its key and value. The times left are [`NEVER`] if there is no
/// such deadline.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct SavedState {
    pub age: Nanos,
    /// The time left until the deadline that no read moves.
    pub fixed_left: Nanos,
    /// The time left under `expire_after_access`.
    pub idle_left: Nanos,
    /// The time left of the lifetime that an `Expiry` chose.
    pub custom_left: Nanos,
    /// Higher for an entry that the eviction policy would keep longer.
    pub worth: u16,
}

impl SavedState {
    /// The same entry, `elapsed` later.
    pub(super) fn after(self, elapsed: Nanos) -> Self {
        let left = |time: Nanos| match time {
            NEVER => NEVER,
            _ => time.saturating_sub(elapsed),
        };
        Self {
            age: self.age.saturating_add(elapsed),
            fixed_left: left(self.fixed_left),
            idle_left: left(self.idle_left),
            custom_left: left(self.custom_left),
            worth: self.worth,
        }
    }

    pub(super) fn time_left(&self) -> Nanos {
        self.fixed_left.min(self.idle_left).min(self.custom_left)
    }
}
