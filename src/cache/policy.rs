//! Looking at, and resizing, a live cache.

use std::borrow::Borrow;
use std::fmt;
use std::hash::{BuildHasher, Hash};
use std::time::Duration;

use crate::hasher::DefaultHashBuilder;
use crate::settings::Settings;
use crate::spec::CacheSpec;
use crate::store::Store;

/// A cache's settings and its entries' times, from [`policy`](crate::AsyncCache::policy). Nothing here counts as an
/// access.
///
/// ```
/// # use std::time::Duration;
/// let (clock, minute) = (larder::ManualClock::new(), Duration::from_secs(60));
/// let cache = larder::CacheBuilder::new()
///     .clock(clock.clone())
///     .expire_after_write(10 * minute)
///     .build_manual()?;
/// cache.insert(1, "one");
/// clock.advance(minute);
///
/// assert_eq!(cache.policy().age_of(&1), Some(minute));
/// assert_eq!(cache.policy().time_left(&1), Some(9 * minute));
/// # Ok::<(), larder::ConfigError>(())
/// ```
pub struct Policy<'a, K, V, S = DefaultHashBuilder> {
    store: &'a Store<K, V>,
    hasher: &'a S,
}

impl<'a, K, V, S> Policy<'a, K, V, S> {
    pub(super) fn new(store: &'a Store<K, V>, hasher: &'a S) -> Self {
        Self { store, hasher }
    }

    /// The size bound now in force: a weight if there is a weigher, else a number of entries.
    #[must_use]
    #[doc(alias("max_capacity"))]
    pub fn maximum(&self) -> Option<u64> {
        self.store.budget.bound()
    }

    /// Whether [`maximum`](Self::maximum) is a weight.
    #[must_use]
    pub fn is_weighted(&self) -> bool {
        self.settings().maximum_weight.is_some()
    }

    /// The builder's [`expire_after_write`](crate::CacheBuilder::expire_after_write).
    #[must_use]
    #[doc(alias("time_to_live"))]
    pub fn expire_after_write(&self) -> Option<Duration> {
        self.settings().expire_after_write
    }

    /// The builder's [`expire_after_access`](crate::CacheBuilder::expire_after_access).
    #[must_use]
    #[doc(alias("time_to_idle"))]
    pub fn expire_after_access(&self) -> Option<Duration> {
        self.settings().expire_after_access
    }

    /// The builder's [`refresh_after_write`](crate::CacheBuilder::refresh_after_write).
    #[must_use]
    pub fn refresh_after_write(&self) -> Option<Duration> {
        self.settings().refresh_after_write
    }

    /// Every plain-valued setting, with the size bound now in force.
    #[must_use]
    pub fn spec(&self) -> CacheSpec {
        let mut settings = self.settings().clone();
        if self.is_weighted() {
            settings.maximum_weight = self.maximum();
        } else {
            settings.maximum_size = self.maximum();
        }
        CacheSpec::from_settings(settings)
    }

    fn settings(&self) -> &Settings {
        &self.store.context.settings
    }
}

impl<K, V, S> Policy<'_, K, V, S>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    S: BuildHasher,
{
    /// Changes the size bound, or gives an unbounded cache one. It evicts down to the new bound
    /// before it returns.
    ///
    /// ```
    /// let cache = larder::CacheBuilder::new().maximum_size(100).build_manual()?;
    /// cache.insert_all((0..100).map(|n| (n, n)));
    ///
    /// cache.policy().set_maximum(10);
    /// assert_eq!(cache.entry_count(), 10);
    /// # Ok::<(), larder::ConfigError>(())
    /// ```
    pub fn set_maximum(&self, maximum: u64) {
        self.store.set_maximum(maximum);
    }

    /// How long ago the key's value was stored, or `None` if it has none.
    #[must_use]
    pub fn age_of<Q>(&self, key: &Q) -> Option<Duration>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized + 'static,
    {
        let (age, _) = self.times(key)?;
        Some(age)
    }

    /// How long until the key's value expires if it is not used, or `None` if it has none. A value
    /// that never expires has [`Duration::MAX`].
    #[must_use]
    pub fn time_left<Q>(&self, key: &Q) -> Option<Duration>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized + 'static,
    {
        let (_, left) = self.times(key)?;
        Some(left.unwrap_or(Duration::MAX))
    }

    fn times<Q>(&self, key: &Q) -> Option<(Duration, Option<Duration>)>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized + 'static,
    {
        let probe = self.store.keys.probe_with(self.hasher, key);
        self.store.peek(&probe, |_, times| times)
    }
}

impl<K, V, S> Clone for Policy<'_, K, V, S> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<K, V, S> Copy for Policy<'_, K, V, S> {}

impl<K, V, S> fmt::Debug for Policy<'_, K, V, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Policy").field(&self.spec()).finish()
    }
}

// User code that panics never leaves a change half made.
impl<K, V, S> std::panic::UnwindSafe for Policy<'_, K, V, S> {}
impl<K, V, S> std::panic::RefUnwindSafe for Policy<'_, K, V, S> {}
