//! An entry of a snapshot.

#[cfg(feature = "serde")]
mod serialization;

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use crate::clock::{nanos, time_until};
use crate::store::SavedState;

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
    key: K,
    value: V,
    /// Nanoseconds since the Unix epoch.
    saved_at: u64,
    state: SavedState,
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

    pub(crate) fn new(key: K, value: V, state: SavedState, now: SystemTime) -> Self {
        Self {
            key,
            value,
            saved_at: since_epoch(now),
            state,
        }
    }

    /// Tells the entry's times as they are whenever it is called. If the wall clock has gone back to
    /// before the saving, no time has passed.
    pub(crate) fn state_now(&self) -> impl Fn() -> SavedState + use<K, V> {
        let (state, saved_at) = (self.state, self.saved_at);
        move || state.after(since_epoch(SystemTime::now()).saturating_sub(saved_at))
    }
}

fn since_epoch(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH).map_or(0, nanos)
}
