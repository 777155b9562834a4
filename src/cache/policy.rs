//! Looking at, and retuning, a live cache.

use std::borrow::Borrow;
use std::fmt;
use std::hash::{BuildHasher, Hash};
use std::sync::Arc;
use std::time::Duration;

use crate::config_error::ConfigError;
use crate::hasher::DefaultHashBuilder;
use crate::jobs::Limiter;
use crate::load::Driver;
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
    limiter: Option<&'a Arc<Limiter>>,
    hasher: &'a S,
}

impl<'a, K, V, S> Policy<'a, K, V, S> {
    pub(super) fn new(driver: &'a Driver<K, V>, hasher: &'a S) -> Self {
        let (store, limiter) = (&*driver.store, driver.limiter.as_ref());
        Self {
            store,
            limiter,
            hasher,
        }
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
        self.store.context.settings.maximum_weight.is_some()
    }

    /// The [`expire_after_write`](crate::CacheBuilder::expire_after_write) now in force.
    #[must_use]
    #[doc(alias("time_to_live"))]
    pub fn expire_after_write(&self) -> Option<Duration> {
        self.store
            .context
            .current(|settings| settings.expire_after_write)
    }

    /// The [`expire_after_access`](crate::CacheBuilder::expire_after_access) now in force.
    #[must_use]
    #[doc(alias("time_to_idle"))]
    pub fn expire_after_access(&self) -> Option<Duration> {
        self.store
            .context
            .current(|settings| settings.expire_after_access)
    }

    /// The [`refresh_after_write`](crate::CacheBuilder::refresh_after_write) now in force.
    #[must_use]
    pub fn refresh_after_write(&self) -> Option<Duration> {
        self.store
            .context
            .current(|settings| settings.refresh_after_write)
    }

    /// Every plain-valued setting, as it is now in force.
    #[must_use]
    pub fn spec(&self) -> CacheSpec {
        CacheSpec::from_settings(self.store.context.current(|it| self.with_bound(it)))
    }

    /// The hit rate, from 0 to 1, that the cache would have had with `maximum` as its bound. It needs
    /// [`record_hit_rate_curve`](crate::CacheBuilder::record_hit_rate_curve).
    ///
    /// It is `None` outside a quarter to four times the bound, and until there has been enough traffic. It
    /// counts from the start, or from the last change of the bound, and older reads count for less once there
    /// have been many millions.
    ///
    /// ```
    /// let cache = larder::CacheBuilder::new().maximum_size(100).record_hit_rate_curve().build_manual()?;
    /// for time in 0..10_000 {
    ///     cache.blocking_get_or_init(&(time % 150), || ());
    /// }
    /// assert!(cache.policy().estimated_hit_rate(100) < Some(0.7));
    /// assert!(cache.policy().estimated_hit_rate(200) > Some(0.9));
    /// # Ok::<(), larder::ConfigError>(())
    /// ```
    #[must_use]
    pub fn estimated_hit_rate(&self, maximum: u64) -> Option<f64> {
        self.store.estimated_hit_rate(maximum)
    }

    /// `set_maximum` changes the bound, but not the settings.
    fn with_bound(&self, settings: &Settings) -> Settings {
        let mut settings = settings.clone();

        if self.is_weighted() {
            settings.maximum_weight = self.maximum();
        } else {
            settings.maximum_size = self.maximum();
        }
        settings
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

    /// Changes the settings of the running cache, and keeps its entries.
    ///
    /// It can change the size bound, `expireAfterWrite`, `expireAfterAccess`, `refreshAfterWrite`,
    /// `loadTimeout`, `maxConcurrentLoads` and `maxQueuedLoads`, if the cache was built with them. A key that is
    /// absent stays as it is, and so does a flag that the spec turns off. Any other key must have the value
    /// that it has, so a whole configuration can be applied again after an edit.
    ///
    /// A new lifetime applies to the values that are already stored too, but for those with a lifetime of
    /// their own. It revives none that has expired. Loads that are running or queued go on.
    ///
    /// ```
    /// let cache = larder::CacheBuilder::from_spec("maximumSize=100,expireAfterWrite=1m")?.build_manual()?;
    /// cache.insert(1, "one");
    ///
    /// cache.policy().apply(&"expireAfterWrite=1h".parse()?)?;
    /// assert!(cache.policy().time_left(&1).unwrap().as_secs() > 3000);
    /// # Ok::<(), larder::ConfigError>(())
    /// ```
    ///
    /// # Errors
    ///
    /// The error names a key that cannot be applied, and nothing has changed.
    pub fn apply(&self, spec: &CacheSpec) -> Result<(), ConfigError> {
        let context = &self.store.context;
        context.retune(|settings| {
            let old = self.with_bound(settings);
            *settings = spec.applied_to(old.clone())?;
            if let Some(maximum) = settings.maximum().filter(|&new| Some(new) != old.maximum()) {
                self.store.budget.set_maximum(maximum);
            }
            Ok::<_, ConfigError>(())
        })?;
        if let Some(limiter) = self.limiter {
            limiter.retune();
            // More of the queued reloads may start.
            context.alarm.set(0);
        }
        self.store.retune();
        Ok(())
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
