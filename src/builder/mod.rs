//! The builder: its start, its three ways to finish, and its options.

mod validate;

use std::fmt;
use std::hash::{BuildHasher, Hash};
use std::sync::Arc;
use std::time::Duration;

use tokio::runtime::Handle;

use self::validate::Given;
use crate::cache::{AsyncCache, AsyncLoadingCache};
use crate::clock::{Clock, Timeline};
use crate::config_error::ConfigError;
use crate::context::CacheContext;
use crate::expiry::Expiry;
use crate::hasher::DefaultHashBuilder;
use crate::key::{Keys, Referent};
use crate::load::bulk::bulk_loader;
use crate::load::{AsyncBulkCacheLoader, AsyncCacheLoader, Driver, Loader};
use crate::maintenance::{Maintenance, PressureSignal};
use crate::runtime::Spawner;
use crate::settings::{EvictionPolicy, Settings};
use crate::shared_tier::TierOpener;
use crate::spec::CacheSpec;
use crate::store::{Hooks, RemovalCause, Store};
use crate::write::{CacheWriter, Writes};

/// Configures a cache. With no options it is unbounded, and nothing expires.
///
/// A builder is `Clone`, so one can make many independent caches. An option that is set twice keeps
/// its last value. One that conflicts with another, or lacks one that it needs, is a [`ConfigError`].
///
/// ```
/// use larder::CacheBuilder;
/// use std::time::Duration;
///
/// let squares = CacheBuilder::new()
///     .maximum_size(10_000)
///     .expire_after_write(Duration::from_secs(600))
///     .refresh_after_write(Duration::from_secs(60))
///     .build(|n: u64| async move { Ok(n * n) })?;
/// # Ok::<(), larder::ConfigError>(())
/// ```
#[must_use = "a builder does nothing until it is built"]
pub struct CacheBuilder<K, V, S = DefaultHashBuilder> {
    settings: Settings,
    parts: Parts<K, V>,
    hasher: S,
}

/// The options that are code, and so cannot be in a spec.
struct Parts<K, V> {
    hooks: Hooks<K, V>,
    writer: Option<Arc<dyn CacheWriter<K, V>>>,
    tier: Option<Arc<dyn TierOpener<K, V>>>,
    clock: Option<Arc<dyn Clock>>,
    runtime: Option<Handle>,
    pressure: Option<PressureSignal>,
    /// A bound whose kind depends on whether there is a weigher in the end.
    capacity: Option<u64>,
}

/// Gives the loader of the cache that has this store.
type MakeLoader<'a, K, V> = dyn Fn(&Arc<Store<K, V>>) -> Option<Loader<K, V>> + 'a;

impl<K, V> CacheBuilder<K, V> {
    /// A builder with no options set.
    pub fn new() -> Self {
        Self::from(CacheSpec::default())
    }

    /// A builder with the options of a [spec](CacheSpec). More can follow, and override these.
    ///
    /// ```
    /// let cache = larder::CacheBuilder::from_spec("maximumSize=500, expireAfterWrite=1h30m")?
    ///     .build(|n: u64| async move { Ok(n * n) })?;
    /// assert_eq!(cache.policy().maximum(), Some(500));
    /// # Ok::<(), larder::ConfigError>(())
    /// ```
    ///
    /// # Errors
    ///
    /// If the text is not a valid spec. The error quotes the item at fault.
    pub fn from_spec(spec: &str) -> Result<Self, ConfigError> {
        spec.parse::<CacheSpec>().map(Self::from)
    }
}

impl<K, V, S> CacheBuilder<K, V, S>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    S: BuildHasher + Clone + Send + Sync + 'static,
{
    /// Builds a cache that loads one key at a time. It needs no runtime until it is used.
    ///
    /// A closure takes the key by value, and returns a future of `Result<V, BoxError>`. That future
    /// cannot borrow from the closure, so clone what it needs first. For other shapes, see
    /// [`loader`](crate::loader) and [`AsyncCacheLoader`].
    ///
    /// ```
    /// # #[derive(Clone)] struct Database;
    /// # impl Database { async fn name(&self, _: u64) -> std::io::Result<String> { Ok("".into()) } }
    /// # let db = Database;
    /// let names = larder::CacheBuilder::new().build(move |id: u64| {
    ///     let db = db.clone();
    ///     async move { Ok(db.name(id).await?) }
    /// })?;
    /// # Ok::<(), larder::ConfigError>(())
    /// ```
    ///
    /// # Errors
    ///
    /// If options conflict, are out of range, or lack others that they need. The error names them.
    pub fn build(
        self,
        loader: impl AsyncCacheLoader<K, V>,
    ) -> Result<AsyncLoadingCache<K, V, S>, ConfigError> {
        let loader: Arc<dyn AsyncCacheLoader<K, V>> = Arc::new(loader);
        let cache = self.assemble((true, false), &|_| Some(Loader::Single(loader.clone())));
        cache.map(AsyncLoadingCache)
    }

    /// Builds a cache that loads many keys in one call.
    ///
    /// ```
    /// let squares = larder::CacheBuilder::new().build_bulk(|numbers: Vec<u64>| async move {
    ///     Ok(numbers.into_iter().map(|n| (n, n * n)))
    /// })?;
    /// # Ok::<(), larder::ConfigError>(())
    /// ```
    ///
    /// # Errors
    ///
    /// As for [`build`](Self::build).
    pub fn build_bulk(
        self,
        loader: impl AsyncBulkCacheLoader<K, V>,
    ) -> Result<AsyncLoadingCache<K, V, S>, ConfigError> {
        let loader: Arc<dyn AsyncBulkCacheLoader<K, V>> = Arc::new(loader);
        let cache = self.assemble((true, true), &|store| {
            Some(bulk_loader(store, loader.clone()))
        });
        cache.map(AsyncLoadingCache)
    }

    /// Builds a cache with no loader, to be filled by `insert`, `write` and `get_with`.
    ///
    /// ```
    /// let sessions = larder::CacheBuilder::<u64, String>::new().build_manual()?;
    /// # Ok::<(), larder::ConfigError>(())
    /// ```
    ///
    /// # Errors
    ///
    /// As for [`build`](Self::build). The options for refreshing and batching need a loader.
    pub fn build_manual(self) -> Result<AsyncCache<K, V, S>, ConfigError> {
        self.assemble((false, false), &|_| None)
    }

    fn assemble(
        self,
        (has_loader, is_bulk): (bool, bool),
        loader: &MakeLoader<'_, K, V>,
    ) -> Result<AsyncCache<K, V, S>, ConfigError> {
        let (settings, parts, hasher) = (self.final_settings(), self.parts, self.hasher);
        let hooks = &parts.hooks;
        let given = Given {
            loader: has_loader,
            bulk_loader: is_bulk,
            weigher: hooks.weigher.is_some(),
            miss_cost: hooks.miss_cost.is_some(),
            expiry: hooks.expiry.is_some(),
            async_listener: hooks.async_listener.is_some(),
            weak_keys: hooks.weak_keys.is_some(),
            weak_values: hooks.weak_values.is_some(),
            pressure: parts.pressure.is_some(),
            writer: parts.writer.is_some(),
            tier: parts.tier.as_ref().map(|tier| tier.check()),
        };
        validate::check(&settings, given)?;
        let pressure = match parts.pressure {
            None if settings.soft_values => Some(validate::system_pressure()?),
            given => given,
        };

        let keys = Keys::new(hasher.clone(), parts.hooks.weak_keys);
        let (spawner, timeline) = (Spawner::new(parts.runtime), Timeline::new(parts.clock));
        let context = CacheContext::new(settings, spawner, timeline);
        let roles = (has_loader, parts.tier.is_some());
        let store = Arc::new(Store::new(context, hooks.clone(), keys, roles));
        let tier = parts.tier.map(|tier| tier.open(&store, hooks));
        let driver = Arc::new(Driver::new(store.clone(), loader(&store), tier.clone()));
        let writes = Writes::new(store, parts.writer, tier);
        let maintenance = Maintenance::start(driver.clone(), pressure);
        Ok(AsyncCache::from_layers(hasher, driver, writes, maintenance))
    }
}

/// # Size
impl<K, V, S> CacheBuilder<K, V, S> {
    /// Bounds the number of entries. Zero keeps nothing, and still coalesces loads.
    pub fn maximum_size(mut self, entries: u64) -> Self {
        (self.settings.maximum_size, self.parts.capacity) = (Some(entries), None);
        self
    }

    /// Bounds the total weight of the entries, as measured by the [`weigher`](Self::weigher).
    pub fn maximum_weight(mut self, weight: u64) -> Self {
        (self.settings.maximum_weight, self.parts.capacity) = (Some(weight), None);
        self
    }

    /// The bound as moka names it: [`maximum_weight`](Self::maximum_weight) if the builder gets a
    /// [`weigher`](Self::weigher), before or after this call, and otherwise [`maximum_size`](Self::maximum_size).
    pub fn max_capacity(mut self, capacity: u64) -> Self {
        self.parts.capacity = Some(capacity);
        self
    }

    fn final_settings(&self) -> Settings {
        let mut settings = self.settings.clone();
        let bound = match self.parts.hooks.weigher {
            Some(_) => &mut settings.maximum_weight,
            None => &mut settings.maximum_size,
        };
        *bound = self.parts.capacity.or(*bound);
        settings
    }

    /// Weighs each value once, as it is stored. A value heavier than the whole bound is not kept, and
    /// one of weight 0 is never evicted for size.
    ///
    /// ```
    /// let pages = larder::CacheBuilder::new()
    ///     .maximum_weight(64 << 20)
    ///     .weigher(|path: &String, page: &Vec<u8>| (path.len() + page.len()) as u64)
    ///     .build_manual()?;
    /// # Ok::<(), larder::ConfigError>(())
    /// ```
    pub fn weigher(mut self, weigher: impl Fn(&K, &V) -> u64 + Send + Sync + 'static) -> Self {
        self.parts.hooks.weigher = Some(Arc::new(weigher));
        self
    }

    /// Says how to choose what to evict. The default, [`Adaptive`](EvictionPolicy::Adaptive), hits more often
    /// on most traffic. Choose [`Lru`](EvictionPolicy::Lru) if you need to reason about what stays.
    pub fn eviction_policy(mut self, policy: EvictionPolicy) -> Self {
        self.settings.eviction_policy = Some(policy);
        self
    }

    /// Says what a miss of each value costs, in any unit, such as the microseconds that it took to load.
    /// The cache then evicts so as to save the most cost for its room, rather than the most misses.
    ///
    /// It runs once for each value, as it is stored. With a [`weigher`](Self::weigher), a cost of 1 for
    /// every value asks for the most hits, where the default saves the most weight.
    ///
    /// It needs [`maximum_size`](Self::maximum_size) or [`maximum_weight`](Self::maximum_weight).
    ///
    /// ```
    /// # #[derive(Clone)] struct Report { micros_to_build: u64 }
    /// let reports = larder::CacheBuilder::new()
    ///     .maximum_size(1000)
    ///     .miss_cost(|_: &String, report: &Report| report.micros_to_build)
    ///     .build_manual()?;
    /// # Ok::<(), larder::ConfigError>(())
    /// ```
    pub fn miss_cost(mut self, cost: impl Fn(&K, &V) -> u64 + Send + Sync + 'static) -> Self {
        self.parts.hooks.miss_cost = Some(Arc::new(cost));
        self
    }

    /// Gives each value tags, by which [`invalidate_tag`](crate::AsyncCache::invalidate_tag) can drop it.
    /// It runs with no lock held, whenever a value is stored. A panic in it fails that one operation.
    ///
    /// ```
    /// let orders = larder::CacheBuilder::new()
    ///     .tags(|&(tenant, _): &(u32, u64), _: &String| [format!("tenant:{tenant}")])
    ///     .build_manual()?;
    /// # Ok::<(), larder::ConfigError>(())
    /// ```
    pub fn tags<T>(mut self, tags: impl Fn(&K, &V) -> T + Send + Sync + 'static) -> Self
    where
        T: IntoIterator<Item: Into<String>>,
    {
        let tagger =
            move |key: &K, value: &V| tags(key, value).into_iter().map(Into::into).collect();
        self.parts.hooks.tagger = Some(Arc::new(tagger));
        self
    }

    /// Reserves room for this many entries. It is a hint, capped by `maximum_size` and at a few thousand:
    /// beyond that the cache grows in small steps, which reserving would not save.
    pub fn initial_capacity(mut self, entries: usize) -> Self {
        self.settings.initial_capacity = Some(entries);
        self
    }

    /// The number of threads that are expected to use the cache at once. When they contend, a small cache
    /// splits into up to eight separately locked segments for each. The default is the number of cores.
    pub fn concurrency_level(mut self, threads: usize) -> Self {
        self.settings.concurrency_level = Some(threads);
        self
    }

    /// Hashes keys with `hasher` in place of [`DefaultHashBuilder`].
    #[doc(alias("build_with_hasher"))]
    pub fn hasher<H>(self, hasher: H) -> CacheBuilder<K, V, H>
    where
        H: BuildHasher + Clone + Send + Sync + 'static,
    {
        CacheBuilder {
            settings: self.settings,
            parts: self.parts,
            hasher,
        }
    }
}

/// # Time
impl<K, V, S> CacheBuilder<K, V, S> {
    /// Expires a value this long after it was stored.
    pub fn expire_after_write(mut self, lifetime: Duration) -> Self {
        self.settings.expire_after_write = Some(lifetime);
        self
    }

    /// Expires a value this long after it was first stored, or last read or inserted. A reload is not
    /// an access.
    pub fn expire_after_access(mut self, idle: Duration) -> Self {
        self.settings.expire_after_access = Some(idle);
        self
    }

    /// Gives each entry its own lifetime and refresh time.
    ///
    /// ```
    /// # use std::time::Duration;
    /// let answers = larder::CacheBuilder::new()
    ///     .expire_after(|_: &String, status: &u16| {
    ///         Some(Duration::from_secs(if *status == 200 { 300 } else { 5 }))
    ///     })
    ///     .build_manual()?;
    /// # Ok::<(), larder::ConfigError>(())
    /// ```
    pub fn expire_after(mut self, expiry: impl Expiry<K, V>) -> Self {
        self.parts.hooks.expiry = Some(Arc::new(expiry));
        self
    }

    /// Once a value is this old, the next read returns it and has it reloaded in the background. A
    /// value that nobody reads is not reloaded.
    pub fn refresh_after_write(mut self, age: Duration) -> Self {
        self.settings.refresh_after_write = Some(age);
        self
    }

    /// After a failed reload, reads start no other for `min`, which doubles with each failure up to
    /// `max`. The default is from 250 ms to a minute.
    pub fn refresh_backoff(mut self, min: Duration, max: Duration) -> Self {
        self.settings.refresh_backoff = Some((min, max));
        self
    }

    /// Shortens each value's lifetime and refresh time by a random share, of at most `fraction` (0 to
    /// 1), so that values that were loaded together do not fall due together.
    pub fn jitter(mut self, fraction: f64) -> Self {
        self.settings.jitter = Some(fraction);
        self
    }

    /// Keeps a value for this long past its expiry, to answer with if loading its key fails, panics,
    /// times out or is refused. It is visible in no other way, but still counts against the size bound.
    ///
    /// Every error counts, even one that means "no such row". Report a missing row as `None`, or its old
    /// value is served.
    pub fn stale_if_error(mut self, grace: Duration) -> Self {
        self.settings.stale_if_error = Some(grace);
        self
    }

    /// Once a load has run for this long, answers its waiters and later readers with the key's expired
    /// value, if [`stale_if_error`](Self::stale_if_error) has kept one. The load goes on, and is stored.
    ///
    /// It needs `stale_if_error`, and must be shorter than any [`load_timeout`](Self::load_timeout).
    ///
    /// ```
    /// # use std::time::Duration;
    /// let prices = larder::CacheBuilder::new()
    ///     .expire_after_write(Duration::from_secs(60))
    ///     .stale_if_error(Duration::from_secs(3600))
    ///     .stale_if_slow(Duration::from_millis(200))
    ///     .build(|item: u64| async move { Ok(item * 3) })?;
    /// # Ok::<(), larder::ConfigError>(())
    /// ```
    pub fn stale_if_slow(mut self, patience: Duration) -> Self {
        self.settings.stale_if_slow = Some(patience);
        self
    }

    /// After a key's load fails, gives the same outcome for `min` without calling the source: the
    /// key's expired value if there is one, or else the error. The wait doubles with each failure, up
    /// to `max`. `min` must be longer than zero, and no longer than `max`.
    ///
    /// The record of a failure counts against the size bound, and any write or invalidation of the key
    /// ends it.
    ///
    /// ```
    /// # use std::time::Duration;
    /// let prices = larder::CacheBuilder::new()
    ///     .failure_backoff(Duration::from_millis(100), Duration::from_secs(30))
    ///     .build(|item: u64| async move { Ok(item * 3) })?;
    /// # Ok::<(), larder::ConfigError>(())
    /// ```
    pub fn failure_backoff(mut self, min: Duration, max: Duration) -> Self {
        self.settings.failure_backoff = Some((min, max));
        self
    }

    /// Remembers for this long that the source has no such key. Each absence weighs 1 against the size
    /// bound, and any write or invalidation of the key ends it.
    pub fn cache_not_found_for(mut self, lifetime: Duration) -> Self {
        self.settings.cache_not_found_for = Some(lifetime);
        self
    }

    /// Measures expiry and refresh on `clock`, such as a [`ManualClock`](crate::ManualClock).
    pub fn clock(mut self, clock: impl Clock) -> Self {
        self.parts.clock = Some(Arc::new(clock));
        self
    }
}

/// # Loading
impl<K, V, S> CacheBuilder<K, V, S> {
    /// Ends a load with [`TimedOut`](crate::ErrorKind::TimedOut) this long after it was asked for,
    /// time in a queue or a batch window included. The loader's future is dropped.
    pub fn load_timeout(mut self, timeout: Duration) -> Self {
        self.settings.load_timeout = Some(timeout);
        self
    }

    /// Runs at most this many loader calls at once. The others queue in order of arrival, misses ahead
    /// of refreshes, and those ahead of loads that nobody waits for. None is starved. A loader that
    /// waits for a queued load lends it its permit.
    ///
    /// Set [`load_timeout`](Self::load_timeout) too. Under overload the queue then serves the calls
    /// that can still finish, and the others time out without reaching the source.
    ///
    /// ```
    /// # use std::time::Duration;
    /// let prices = larder::CacheBuilder::new()
    ///     .max_concurrent_loads(16)
    ///     .load_timeout(Duration::from_secs(1))
    ///     .build(|item: u64| async move { Ok(item * 3) })?;
    /// # Ok::<(), larder::ConfigError>(())
    /// ```
    pub fn max_concurrent_loads(mut self, calls: usize) -> Self {
        self.settings.max_concurrent_loads = Some(calls);
        self
    }

    /// Lets at most this many loader calls queue for
    /// [`max_concurrent_loads`](Self::max_concurrent_loads). A further one fails at once with
    /// [`Overloaded`](crate::ErrorKind::Overloaded), to which [`stale_if_error`](Self::stale_if_error)
    /// applies. With zero, a call either starts at once or fails.
    ///
    /// A read that joins a load in flight is never refused.
    ///
    /// ```
    /// let prices = larder::CacheBuilder::new()
    ///     .max_concurrent_loads(16)
    ///     .max_queued_loads(1_000)
    ///     .build(|item: u64| async move { Ok(item * 3) })?;
    /// # Ok::<(), larder::ConfigError>(())
    /// ```
    pub fn max_queued_loads(mut self, calls: usize) -> Self {
        self.settings.max_queued_loads = Some(calls);
        self
    }

    /// Gives the cache's loader at most this many keys in one call. A plain loader always gets one.
    pub fn max_batch_size(mut self, keys: usize) -> Self {
        self.settings.max_batch_size = Some(keys);
        self
    }

    /// Holds a miss of `get` for up to this long, so that the misses that follow share its bulk call.
    /// A batch that reaches [`max_batch_size`](Self::max_batch_size) leaves at once.
    ///
    /// Background reloads gather for as long, but for 100 ms at most. The window counts against
    /// [`load_timeout`](Self::load_timeout), so keep it well under that.
    pub fn batch_window(mut self, window: Duration) -> Self {
        self.settings.batch_window = Some(window);
        self
    }

    /// Runs loads, writes and the background task on this runtime, in place of the caller's. Once it
    /// has shut down, misses and writes fail with [`Shutdown`](crate::ErrorKind::Shutdown).
    pub fn runtime(mut self, runtime: Handle) -> Self {
        self.parts.runtime = Some(runtime);
        self
    }
}

/// # Watching
impl<K, V, S> CacheBuilder<K, V, S> {
    /// Names the cache in spans, warnings and metrics. Give each cache its own name.
    pub fn name(mut self, name: impl Into<String>) -> Self {
        self.settings.name = Some(name.into());
        self
    }

    /// Keeps the counters of [`CacheStats`](crate::CacheStats). With the `metrics` feature, a cache
    /// that has a [`name`](Self::name) also publishes them, once a second.
    pub fn record_stats(mut self) -> Self {
        self.settings.record_stats = true;
        self
    }

    /// Has the cache work out what its hit rate would be at other sizes, for
    /// [`estimated_hit_rate`](crate::Policy::estimated_hit_rate). It needs a size bound.
    ///
    /// It follows a sample of the keys by their hashes, in a few megabytes at most, and keeps no key or value.
    pub fn record_hit_rate_curve(mut self) -> Self {
        self.settings.record_hit_rate_curve = true;
        self
    }

    /// Calls `listener` exactly once for each value that leaves the cache, other than by the cache's
    /// being dropped.
    ///
    /// It runs on the thread that removed the value, with no lock held, so it may call the cache. A
    /// slow listener slows that thread. A panic in it is logged.
    ///
    /// ```
    /// let cache = larder::CacheBuilder::new()
    ///     .removal_listener(|id: u64, _name: String, cause| println!("{id} left: {cause:?}"))
    ///     .build_manual()?;
    /// # Ok::<(), larder::ConfigError>(())
    /// ```
    #[doc(alias("eviction_listener"))]
    pub fn removal_listener(
        mut self,
        listener: impl Fn(K, V, RemovalCause) + Send + Sync + 'static,
    ) -> Self {
        self.parts.hooks.listener = Some(Arc::new(listener));
        self
    }

    /// Like [`removal_listener`](Self::removal_listener), but awaited by the background task, one
    /// removal at a time unless [`listener_concurrency`](Self::listener_concurrency) is set.
    ///
    /// None is ever skipped, so a listener that cannot keep up has a backlog that grows, and holds its
    /// values. Watch [`listener_backlog`](crate::AsyncCache::listener_backlog).
    ///
    /// ```
    /// # async fn close(_connection: String) {}
    /// let connections = larder::CacheBuilder::new()
    ///     .async_removal_listener(async |_id: u64, connection, _cause| close(connection).await)
    ///     .build_manual()?;
    /// # Ok::<(), larder::ConfigError>(())
    /// ```
    #[doc(alias("async_eviction_listener"))]
    pub fn async_removal_listener<Fut>(
        mut self,
        listener: impl Fn(K, V, RemovalCause) -> Fut + Send + Sync + 'static,
    ) -> Self
    where
        Fut: Future<Output = ()> + Send + 'static,
    {
        let boxed = move |key, value, cause| Box::pin(listener(key, value, cause)) as _;
        self.parts.hooks.async_listener = Some(Arc::new(boxed));
        self
    }

    /// Runs up to this many calls of the [`async_removal_listener`](Self::async_removal_listener) at
    /// once. The removals of any one key are still heard one at a time, in order. The default is 1.
    ///
    /// ```
    /// # async fn close(_connection: String) {}
    /// let connections = larder::CacheBuilder::new()
    ///     .async_removal_listener(async |_id: u64, connection, _cause| close(connection).await)
    ///     .listener_concurrency(32)
    ///     .build_manual()?;
    /// # Ok::<(), larder::ConfigError>(())
    /// ```
    pub fn listener_concurrency(mut self, calls: usize) -> Self {
        self.settings.listener_concurrency = Some(calls);
        self
    }
}

/// # References
impl<K, V, S> CacheBuilder<K, V, S> {
    /// While memory is short, releases the coldest quarter of the values each second, as
    /// [`Collected`](RemovalCause::Collected). Values of weight 0 stay.
    ///
    /// By default memory is short when under a tenth of the cgroup's limit, or else of the system's
    /// memory, is available. That needs Linux; elsewhere set [`memory_pressure`](Self::memory_pressure).
    pub fn soft_values(mut self) -> Self {
        self.settings.soft_values = true;
        self
    }

    /// Tells [`soft_values`](Self::soft_values) when memory is short. It is asked once a second while
    /// the cache has entries, and by `clean_up`.
    pub fn memory_pressure(mut self, is_short: impl Fn() -> bool + Send + Sync + 'static) -> Self {
        self.parts.pressure = Some(Arc::new(is_short));
        self
    }
}

impl<T: ?Sized, V, S> CacheBuilder<Arc<T>, V, S> {
    /// Compares keys by identity, and keeps an entry only while its key has an `Arc` outside the cache.
    ///
    /// The limits of [`weak_values`](Self::weak_values) apply. A value that holds its own key keeps the
    /// entry alive, and the map that `get_all` returns still compares keys by value.
    pub fn weak_keys(mut self) -> Self {
        self.settings.weak_keys = true;
        self.parts.hooks.weak_keys = Some(Referent::of);
        self
    }
}

impl<K, T: ?Sized, S> CacheBuilder<K, Arc<T>, S> {
    /// Keeps an entry only while its value has an `Arc` outside the cache. After that it is never
    /// returned, and the next sweep frees it and reports it as [`Collected`](RemovalCause::Collected).
    ///
    /// Sweeps are a second apart, and further in a cache of over 200,000 entries. Until then the cache
    /// holds a strong `Arc`. So a `Weak` can still be upgraded, and two caches that hold the same `Arc`
    /// keep it alive for each other.
    ///
    /// ```
    /// # use std::sync::Arc;
    /// let cache = larder::CacheBuilder::new().weak_values().build_manual()?;
    /// let value = Arc::new("in use");
    /// cache.insert(1, value.clone());
    /// assert!(cache.contains_key(&1));
    ///
    /// drop(value);
    /// assert!(!cache.contains_key(&1));
    /// # Ok::<(), larder::ConfigError>(())
    /// ```
    pub fn weak_values(mut self) -> Self {
        self.settings.weak_values = true;
        self.parts.hooks.weak_values = Some(Referent::of);
        self
    }
}

/// # Beyond memory
impl<K: Send + Sync + 'static, V: Send + Sync + 'static, S> CacheBuilder<K, V, S> {
    /// Sends [`write`](crate::AsyncCache::write), [`delete`](crate::AsyncCache::delete) and their batch
    /// forms through `writer`. `insert`, `compute` and the `invalidate` family still change the cache
    /// alone.
    pub fn writer(mut self, writer: impl CacheWriter<K, V>) -> Self {
        self.parts.writer = Some(Arc::new(writer));
        self
    }

    /// Invalidates a key when the writer fails on it, in place of keeping its old value. Use it for a
    /// source whose errors can follow a commit, as a timeout can.
    pub fn invalidate_on_write_error(mut self) -> Self {
        self.settings.invalidate_on_write_error = true;
        self
    }
}

#[cfg(feature = "redis")]
impl<K, V, S> CacheBuilder<K, V, S>
where
    K: serde::Serialize + serde::de::DeserializeOwned,
    V: serde::Serialize + serde::de::DeserializeOwned,
{
    /// Shares loads and invalidations with other processes, through Redis.
    ///
    /// A miss asks Redis before the loader, and of all the processes that miss a key, one loads it.
    /// `write`, `delete` and [`invalidate_shared`](crate::AsyncCache::invalidate_shared) reach every
    /// process. A hit does no I/O, and while Redis is down a miss goes straight to the loader.
    ///
    /// Equal keys must serialize to the same bytes. The cache drops its local entries each time it
    /// subscribes to invalidations again. What `insert` stores before the first subscription can be
    /// dropped too, so warm it with `get_all`.
    ///
    /// ```no_run
    /// use larder::{CacheBuilder, RedisTier};
    ///
    /// # #[tokio::main] async fn main() -> Result<(), larder::BoxError> {
    /// let squares = CacheBuilder::new()
    ///     .shared_tier(RedisTier::new("redis://cache.internal", "squares.v1")?)
    ///     .build(|n: u64| async move { Ok(n * n) })?;
    ///
    /// assert_eq!(squares.get(&12).await?, 144);
    /// squares.invalidate_shared(&12).await?;
    /// # Ok(()) }
    /// ```
    pub fn shared_tier(mut self, tier: crate::tier::RedisTier) -> Self {
        self.parts.tier = Some(Arc::new(tier));
        self
    }
}

// It is here because a cache is made only by the builder, which the cache's own module cannot import.
impl<K, V> AsyncCache<K, V>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
{
    /// A cache of at most `maximum_size` entries, with no other option. For those, use a [`CacheBuilder`].
    ///
    /// ```
    /// let cache = larder::AsyncCache::new(10_000);
    /// cache.insert("pi", 3.14);
    /// ```
    #[must_use]
    pub fn new(maximum_size: u64) -> Self {
        let builder = CacheBuilder::new().maximum_size(maximum_size);
        builder.build_manual().expect("any size is valid")
    }
}

impl<K, V> Default for CacheBuilder<K, V> {
    fn default() -> Self {
        Self::new()
    }
}

impl<K, V> From<CacheSpec> for CacheBuilder<K, V> {
    fn from(spec: CacheSpec) -> Self {
        Self {
            settings: spec.into_settings(),
            parts: Parts {
                hooks: Hooks::default(),
                writer: None,
                tier: None,
                clock: None,
                runtime: None,
                pressure: None,
                capacity: None,
            },
            hasher: DefaultHashBuilder::default(),
        }
    }
}

impl<K, V, S: Clone> Clone for CacheBuilder<K, V, S> {
    fn clone(&self) -> Self {
        let parts = &self.parts;
        Self {
            settings: self.settings.clone(),
            parts: Parts {
                hooks: parts.hooks.clone(),
                writer: parts.writer.clone(),
                tier: parts.tier.clone(),
                clock: parts.clock.clone(),
                runtime: parts.runtime.clone(),
                pressure: parts.pressure.clone(),
                capacity: parts.capacity,
            },
            hasher: self.hasher.clone(),
        }
    }
}

/// Shows the options that are set, by their method names.
impl<K, V, S> fmt::Debug for CacheBuilder<K, V, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (parts, hooks) = (&self.parts, &self.parts.hooks);
        let mut builder = f.debug_struct("CacheBuilder");
        self.final_settings().show(&mut builder);
        for (option, is_set) in [
            ("weigher", hooks.weigher.is_some()),
            ("miss_cost", hooks.miss_cost.is_some()),
            ("tags", hooks.tagger.is_some()),
            ("expire_after", hooks.expiry.is_some()),
            ("removal_listener", hooks.listener.is_some()),
            ("async_removal_listener", hooks.async_listener.is_some()),
            ("writer", parts.writer.is_some()),
            ("shared_tier", parts.tier.is_some()),
            ("clock", parts.clock.is_some()),
            ("runtime", parts.runtime.is_some()),
            ("memory_pressure", parts.pressure.is_some()),
        ] {
            if is_set {
                builder.field(option, &format_args!(".."));
            }
        }
        builder.finish()
    }
}
