//! The cache with no loader of its own, which has most of the methods.

use std::borrow::Borrow;
use std::collections::HashMap;

use std::fmt;

use std::hash::{BuildHasher, Hash};
use std::pin::pin;
use std::sync::Arc;

use equivalent::Equivalent;
use futures::future::{FutureExt, TryFutureExt};

use super::policy::Policy;
use super::selector::EntrySelector;
use crate::error::{BatchWriteError, BoxError, Error, catch};
use crate::flight::{Claim, claim_one, wait_for_loads};
use crate::hasher::DefaultHashBuilder;
use crate::invalidate;

use crate::key::{Key, Probe, Value};
use crate::load::bulk::{self, Outcomes};
use crate::load::init::infallible;
use crate::load::{Driver, init, init_all};
use crate::maintenance::Maintenance;
use crate::outcome::{Outcome, Reader};
use crate::scan::Iter;
use crate::shared_tier::Scope;
use crate::snapshot::{self, SavedEntry};
use crate::stats::CacheStats;
use crate::store::{Condition, Store};
use crate::update::{self, Turns, Update};
use crate::util::log::log_warning;
use crate::write::{Change, Writes};

/// A cache with no loader of its own, made by [`build_manual`](crate::CacheBuilder::build_manual).
/// An [`AsyncLoadingCache`](crate::AsyncLoadingCache) has all these methods too.
///
/// Clones are cheap, and share one cache. Dropping the last frees every value without telling the
/// listeners, and cancels the loads that are still running.
///
/// ```
/// # #[tokio::main] async fn main() -> Result<(), larder::BoxError> {
/// let cache = larder::CacheBuilder::new().maximum_size(100).build_manual()?;
///
/// cache.insert("pi".to_owned(), 3.14);
/// assert_eq!(cache.get_if_present("pi"), Some(3.14));
/// assert_eq!(cache.get_with("e", || async { Ok(2.72) }).await?, 2.72);
/// # Ok(()) }
/// ```
pub struct AsyncCache<K, V, S = DefaultHashBuilder>(Arc<Layers<K, V, S>>);

/// What the handles share. Tasks hold the layers inside it, so it lives only as long as a handle.
struct Layers<K, V, S> {
    hasher: S,
    store: Arc<Store<K, V>>,
    driver: Arc<Driver<K, V>>,
    writes: Writes<K, V>,
    updates: Turns<K>,
    maintenance: Maintenance,
    /// A pointer, so that `Drop` needs no bounds, which would spread to the public types.
    close: fn(&Store<K, V>),
}

impl<K, V, S> Drop for Layers<K, V, S> {
    fn drop(&mut self) {
        (self.close)(&self.store);
    }
}

impl<K, V, S> AsyncCache<K, V, S>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    S: BuildHasher,
{
    pub(crate) fn from_layers(
        hasher: S,
        driver: Arc<Driver<K, V>>,
        writes: Writes<K, V>,
        maintenance: Maintenance,
    ) -> Self {
        Self(Arc::new(Layers {
            hasher,
            store: driver.store.clone(),
            driver,
            writes,
            updates: Turns::new(),
            maintenance,
            close: invalidate::close,
        }))
    }

    /// Selects a key, for a call that needs more than the other methods offer: the value's origin and age,
    /// a lifetime of its own, a reload if it is unfit, or an update that says what it did.
    ///
    /// ```
    /// use larder::{AsyncCache, Origin};
    /// use std::time::Duration;
    ///
    /// # #[tokio::main] async fn main() {
    /// let tokens = AsyncCache::<String, u32>::new(1000);
    /// let selected = tokens.entry("alice").expire_after(Duration::from_secs(60));
    /// assert_eq!(selected.or_init(async { 7 }).await.origin(), Origin::Loaded);
    /// # }
    /// ```
    #[doc(alias("entry_by_ref"))]
    pub fn entry<'a, Q>(&'a self, key: &'a Q) -> EntrySelector<'a, K, V, Q>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized + 'static,
    {
        self.select(key)
    }

    pub(super) fn select<'a, Q: Hash + ?Sized + 'static, const LOADS: bool>(
        &'a self,
        key: &'a Q,
    ) -> EntrySelector<'a, K, V, Q, LOADS> {
        EntrySelector::new(&self.0.driver, &self.0.updates, self.probe(key))
    }

    /// Returns the value for `key`, loading it with `load` if it is neither cached nor loading.
    ///
    /// The closure runs only if this call starts the load, and may borrow. The future that it returns
    /// belongs to the cache. With a shared tier that future is polled only if the tier has no value, so
    /// read the source in the future, not in the closure.
    ///
    /// ```
    /// # #[tokio::main] async fn main() -> Result<(), larder::BoxError> {
    /// # let cache = larder::CacheBuilder::<String, usize>::new().build_manual()?;
    /// let text = String::from("borrowed");
    /// let length = cache.get_with("length", || {
    ///     let text = text.clone();
    ///     async move { Ok(text.len()) }
    /// });
    /// assert_eq!(length.await?, 8);
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// As for [`AsyncLoadingCache::get`](crate::AsyncLoadingCache::get). It can be `NotFound` if this call joins another's load, or
    /// if the cache [remembers](crate::CacheBuilder::cache_not_found_for) that the key is absent.
    ///
    /// # Cancellation
    ///
    /// Dropping the returned future does not stop the load.
    pub async fn get_with<Q, Fut>(&self, key: &Q, load: impl FnOnce() -> Fut) -> Result<V, Error>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized + 'static,
        Fut: Future<Output = Result<V, BoxError>> + Send + 'static,
    {
        let (driver, mut load) = (&self.0.driver, Some(load));
        // The closure is left in place unless this call starts the load, since it may have to take one over.
        let mut lead = |request| {
            let load = load.take().expect("a call starts at most one load");
            driver.lead_with(request, catch(|| load().map_ok(Some).boxed()))
        };
        let pending = match self.hit(key) {
            Ok(value) => return Ok(value),
            Err(probe) => match claim_one(&driver.store, &probe, &Reader::GET) {
                Claim::Follow(pending) => pending,
                Claim::Lead(request) => lead(request),
            },
        };
        let outcome = pending.outcome(|request| lead(request.borrowing(&driver.store)));
        self.served(outcome.await).into_required()
    }

    /// Returns the values for `keys`. Those that are neither cached nor loading go to `load`, all in
    /// one call; with none of those it does not run. Keys that it does not return are left out.
    ///
    /// With a shared tier `load` is still given all those keys, and its future is polled only if the
    /// tier lacks any of them.
    ///
    /// ```
    /// # #[tokio::main] async fn main() -> Result<(), larder::BoxError> {
    /// # let cache = larder::CacheBuilder::<u32, u32>::new().build_manual()?;
    /// cache.insert(1, 10);
    /// let values = cache.get_all_with([1, 2], |missing| async move {
    ///     assert_eq!(missing, [2]);
    ///     Ok([(2, 20)])
    /// });
    /// assert_eq!(values.await?, [(1, 10), (2, 20)].into());
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// As for [`AsyncLoadingCache::get_all`](crate::AsyncLoadingCache::get_all).
    ///
    /// # Cancellation
    ///
    /// Dropping the returned future does not stop the load.
    pub fn get_all_with<Fut, Pairs>(
        &self,
        keys: impl IntoIterator<Item = K>,
        load: impl FnOnce(Vec<K>) -> Fut,
    ) -> impl Future<Output = Result<HashMap<K, V>, Error>>
    where
        Fut: Future<Output = Result<Pairs, BoxError>> + Send + 'static,
        Pairs: IntoIterator<Item = (K, V)>,
    {
        let keys = Vec::from_iter(keys);
        async {
            let outcomes = bulk::get_all_with(&self.0.driver, keys, load).await;
            collect_found(outcomes, |outcome| self.served(outcome).into_optional())
        }
    }

    /// Removes all that is due, and returns once the listeners have been told of every removal so far
    /// and the cache has dropped those values.
    ///
    /// The cache does this by itself in the background. Call it to get exact counts, in a test or
    /// before shutting down. Called from a listener, it does not wait for the listeners.
    ///
    /// ```
    /// # use std::time::Duration;
    /// # #[tokio::main(flavor = "current_thread", start_paused = true)]
    /// # async fn main() -> Result<(), larder::BoxError> {
    /// let minute = Duration::from_secs(60);
    /// let cache = larder::CacheBuilder::new().expire_after_write(minute).build_manual()?;
    /// cache.insert(1, "one");
    ///
    /// tokio::time::advance(minute).await;
    /// cache.clean_up().await;
    /// assert_eq!(cache.entry_count(), 0);
    /// # Ok(()) }
    /// ```
    ///
    /// # Cancellation
    ///
    /// Dropping the returned future leaves the rest to the background task.
    pub async fn clean_up(&self) {
        self.0.maintenance.clean_up().await;
    }

    /// Winds the cache down, for a shutdown. It waits for the writes and the cache's own loads that began
    /// before it, though not for `init`s. It then empties the cache as [`invalidate_all`](Self::invalidate_all)
    /// does, waits for the listeners, and publishes the last metrics. Take any
    /// [`snapshot`](Self::snapshot) first.
    ///
    /// From then on the cache keeps nothing, like one of size zero, so a late request is still answered.
    ///
    /// ```
    /// # #[tokio::main] async fn main() -> Result<(), larder::BoxError> {
    /// let squares = larder::CacheBuilder::new().build(|n: u64| async move { Ok(n * n) })?;
    /// tokio::time::timeout(std::time::Duration::from_secs(5), squares.close()).await?;
    /// assert_eq!((squares.get(&12).await?, squares.entry_count()), (144, 0));
    /// # Ok(()) }
    /// ```
    ///
    /// # Cancellation
    ///
    /// The returned future can be dropped, as when a load hangs, and `close` can be called again.
    pub async fn close(&self) {
        let store = &self.0.store;
        futures::future::join(self.0.writes.drained(), wait_for_loads(store)).await;
        store.context.shutdown.stop_keeping();
        self.invalidate_all();
        self.clean_up().await;
    }

    /// The number of values held. It includes those that have expired and are not yet swept, or are
    /// kept for [`stale_if_error`](crate::CacheBuilder::stale_if_error).
    #[must_use]
    pub fn entry_count(&self) -> u64 {
        self.0.store.entry_count()
    }

    /// What counts against the size bound: each value's weight (1 without a weigher), and 1 for each
    /// remembered absence or failure.
    #[must_use]
    pub fn weighted_size(&self) -> u64 {
        self.0.store.budget.used()
    }

    /// The number of keys that are being loaded or reloaded, or are queued for the loader.
    #[must_use]
    pub fn loads_in_flight(&self) -> u64 {
        self.0.store.loads_in_flight()
    }

    /// The number of calls of the source that are waiting for a permit under
    /// [`max_concurrent_loads`](crate::CacheBuilder::max_concurrent_loads). A bulk call counts once.
    #[must_use]
    pub fn loads_queued(&self) -> usize {
        self.0.driver.loads_queued()
    }

    /// The number of removals that the
    /// [`async_removal_listener`](crate::CacheBuilder::async_removal_listener) has yet to finish with.
    #[must_use]
    pub fn listener_backlog(&self) -> u64 {
        self.0.store.listeners.backlog()
    }

    /// A snapshot of the counters.
    #[must_use]
    pub fn stats(&self) -> CacheStats {
        let context = &self.0.store.context;
        match context.settings.record_stats {
            true => context.stats.snapshot(),
            // The hit rate curve may be keeping counts of its own.
            false => CacheStats::default(),
        }
    }

    /// The name given to [`CacheBuilder::name`](crate::CacheBuilder::name).
    #[must_use]
    pub fn name(&self) -> Option<&str> {
        self.0.store.context.settings.name.as_deref()
    }

    /// The cache's settings, its entries' times, and the way to change it while it runs.
    #[must_use]
    pub fn policy(&self) -> Policy<'_, K, V, S> {
        Policy::new(&self.0.driver, &self.0.hasher)
    }

    #[inline]
    pub(super) fn probe<'a, Q: Hash + ?Sized + 'static>(&self, key: &'a Q) -> Probe<'a, K, Q> {
        self.0.store.keys.probe_with(&self.0.hasher, key)
    }

    #[inline]
    pub(super) fn driver(&self) -> &Arc<Driver<K, V>> {
        &self.0.driver
    }

    /// Counts the outcome that a read is about to return.
    #[inline]
    pub(super) fn served(&self, outcome: Outcome<V>) -> Outcome<V> {
        outcome.counted(&self.0.store.context.stats)
    }

    /// A fresh value, or else the probe with which to go on.
    #[inline(always)]
    pub(super) fn hit<'a, Q>(&self, key: &'a Q) -> Result<V, Probe<'a, K, Q>>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized + 'static,
    {
        let probe = self.probe(key);
        self.0.store.hit(&probe).map_err(|_| probe)
    }
}

/// # Loads that run in the caller
///
/// These work like Tokio's `OnceCell`, for each key. The load runs in the calling task, so it may
/// borrow, need not be `Send`, and sees the task's locals. It is shared with every other way of reading
/// the key, and an insert or an invalidation that lands meanwhile keeps its value from being stored.
///
/// - If the caller who is running the load is dropped or panics, one of those who are waiting takes
///   over at once. The panic reaches only its own caller.
/// - A caller who cannot return the outcome that it waited for, such as an error of another type, a
///   timeout or an absence, loads for itself.
/// - [`load_timeout`](crate::CacheBuilder::load_timeout) never cuts the load short. It limits how long
///   others wait for it. One of them then starts its own load, and whichever succeeds first answers the rest.
/// - The load queues under [`max_concurrent_loads`](crate::CacheBuilder::max_concurrent_loads), and is
///   never refused. It keeps its permit until it ends, so give a load that can hang a timeout of its own.
/// - A call that would wait for itself runs its own load without waiting, and does not store the result.
impl<K, V, S> AsyncCache<K, V, S>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    S: BuildHasher,
{
    /// Returns the value for `key`, awaiting `init` if it is neither cached nor loading.
    ///
    /// ```
    /// # #[tokio::main] async fn main() -> Result<(), larder::BoxError> {
    /// let lengths = larder::CacheBuilder::<String, usize>::new().build_manual()?;
    /// let text = String::from("borrowed");
    /// assert_eq!(lengths.get_or_init("text", async { text.len() }).await, 8);
    /// # Ok(()) }
    /// ```
    ///
    /// # Panics
    ///
    /// A panic in `init`, or in the weigher or another hook as its value is stored, carries on into this
    /// caller.
    ///
    /// # Cancellation
    ///
    /// Dropping the returned future drops `init`. If others are waiting for it, one of them takes over.
    #[inline]
    pub async fn get_or_init<Q>(&self, key: &Q, init: impl Future<Output = V>) -> V
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized + 'static,
    {
        let probe = match self.hit(key) {
            Ok(value) => return value,
            Err(probe) => probe,
        };
        let init = pin!(init.map(Ok));
        infallible(init::get_or_try_init(&self.0.driver, &probe, (None, false), init).await).value
    }

    /// Like [`get_or_init`](Self::get_or_init), for a load that can fail with any type of error.
    ///
    /// ```
    /// use std::num::ParseIntError;
    /// use std::sync::Arc;
    ///
    /// # #[tokio::main] async fn main() -> Result<(), larder::BoxError> {
    /// let ports = larder::CacheBuilder::<String, u16>::new().build_manual()?;
    /// assert_eq!(ports.get_or_try_init("http", async { "80".parse() }).await?, 80);
    ///
    /// let failed: Result<u16, Arc<ParseIntError>> =
    ///     ports.get_or_try_init("ssh", async { "twenty-two".parse() }).await;
    /// assert!(failed.is_err());
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// The error of `init`, or of the `init` that this call waited for if that has the same type. It is
    /// not cached, except under [`failure_backoff`](crate::CacheBuilder::failure_backoff).
    ///
    /// # Panics
    ///
    /// As for [`get_or_init`](Self::get_or_init).
    ///
    /// # Cancellation
    ///
    /// As for [`get_or_init`](Self::get_or_init).
    #[inline]
    #[doc(alias("optionally_get_with", "optionally_get_with_by_ref"))]
    pub async fn get_or_try_init<Q, E>(
        &self,
        key: &Q,
        init: impl Future<Output = Result<V, E>>,
    ) -> Result<V, Arc<E>>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized + 'static,
        E: Send + Sync + 'static,
    {
        let probe = match self.hit(key) {
            Ok(value) => return Ok(value),
            Err(probe) => probe,
        };
        let init = pin!(init);
        Ok(
            init::get_or_try_init(&self.0.driver, &probe, (None, false), init)
                .await?
                .value,
        )
    }

    /// Like [`get_or_try_init`](Self::get_or_try_init), for many keys. It calls `init` with the keys that
    /// are neither cached, loading nor in the shared tier, if there are any. It calls it again only for keys
    /// whose other loader has given up. A key that `init` leaves out is absent, and is left out of the result.
    ///
    /// ```
    /// # #[tokio::main] async fn main() -> Result<(), larder::BoxError> {
    /// let (names, table) = (larder::AsyncCache::new(100), &["zero", "one"]);
    /// let found = names.get_all_or_try_init([1_usize, 5], |missing| async move {
    ///     Ok::<_, std::io::Error>(missing.into_iter().filter_map(|n| Some((n, *table.get(n)?))))
    /// });
    /// assert_eq!(found.await?, [(1, "one")].into());
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// Once every key has an outcome, the error of the first that failed. The other keys stay cached.
    ///
    /// # Panics
    ///
    /// As for [`get_or_init`](Self::get_or_init).
    ///
    /// # Cancellation
    ///
    /// Dropping the returned future drops `init`. Those who are waiting for its keys take them over.
    pub fn get_all_or_try_init<E, F, I>(
        &self,
        keys: impl IntoIterator<Item = K>,
        init: impl FnMut(Vec<K>) -> F,
    ) -> impl Future<Output = Result<HashMap<K, V>, Arc<E>>>
    where
        E: Send + Sync + 'static,
        F: Future<Output = Result<I, E>>,
        I: IntoIterator<Item = (K, V)>,
    {
        init_all::get_all_or_try_init(&self.0.driver, Vec::from_iter(keys), init)
    }

    /// Like [`get_or_init`](Self::get_or_init), for code that is not async. It needs no runtime, and
    /// does not use a shared tier.
    ///
    /// It blocks the thread while another caller loads the key. So if async code reads the same keys,
    /// do not call it on a runtime's own threads, where it could block the load that it waits for.
    /// Inside a removal listener it never waits, and runs `init` instead.
    ///
    /// ```
    /// let squares = larder::CacheBuilder::new().build_manual()?;
    /// assert_eq!(squares.blocking_get_or_init(&12, || 12 * 12), 144);
    /// # Ok::<(), larder::ConfigError>(())
    /// ```
    ///
    /// # Panics
    ///
    /// As for [`get_or_init`](Self::get_or_init).
    #[inline]
    pub fn blocking_get_or_init<Q>(&self, key: &Q, init: impl FnOnce() -> V) -> V
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized + 'static,
    {
        infallible(self.blocking_get_or_try_init(key, || Ok(init())))
    }

    /// Like [`blocking_get_or_init`](Self::blocking_get_or_init), for a load that can fail.
    ///
    /// ```
    /// let ports = larder::CacheBuilder::<String, u16>::new().build_manual()?;
    /// assert_eq!(ports.blocking_get_or_try_init("http", || "80".parse())?, 80);
    /// # Ok::<(), larder::BoxError>(())
    /// ```
    ///
    /// # Errors
    ///
    /// As for [`get_or_try_init`](Self::get_or_try_init).
    ///
    /// # Panics
    ///
    /// As for [`get_or_init`](Self::get_or_init).
    #[inline]
    pub fn blocking_get_or_try_init<Q, E>(
        &self,
        key: &Q,
        init: impl FnOnce() -> Result<V, E>,
    ) -> Result<V, Arc<E>>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized + 'static,
        E: Send + Sync + 'static,
    {
        (self.hit(key)).or_else(|probe| init::blocking_get_or_try_init(&self.0.driver, probe, init))
    }
}

/// # In memory
///
/// These methods are not async, and work on a thread with no runtime. They never wait for a load, and
/// never call the writer or a shared tier. A change wins over a load in flight for its key: those
/// already waiting get the loaded value, but it is not stored.
impl<K, V, S> AsyncCache<K, V, S>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    S: BuildHasher,
{
    /// Returns the cached value, without loading. It counts as an access and as a hit or a miss, and
    /// queues a reload if the value is due for one.
    ///
    /// ```
    /// # let cache = larder::CacheBuilder::new().build_manual()?;
    /// cache.insert("a".to_owned(), 1);
    /// assert_eq!(cache.get_if_present("a"), Some(1));
    /// assert_eq!(cache.get_if_present("b"), None);
    /// # Ok::<(), larder::ConfigError>(())
    /// ```
    #[inline]
    #[doc(alias("get"))]
    pub fn get_if_present<Q>(&self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized + 'static,
    {
        self.0.store.get_if_present(&self.probe(key))
    }

    /// Like [`get_if_present`](Self::get_if_present), for any type that is [`Equivalent`] to the key. This
    /// looks up a composite key by its borrowed parts, with no allocation. The type must hash as the key
    /// does. Under [`weak_keys`](crate::CacheBuilder::weak_keys) it must be the `T` inside the key's `Arc`.
    ///
    /// ```
    /// #[derive(Hash)]
    /// struct Parts<'a>(&'a str, &'a str);
    ///
    /// impl larder::Equivalent<(String, String)> for Parts<'_> {
    ///     fn equivalent(&self, key: &(String, String)) -> bool {
    ///         self.0 == key.0 && self.1 == key.1
    ///     }
    /// }
    ///
    /// # let cache = larder::CacheBuilder::new().build_manual()?;
    /// cache.insert(("eu".to_owned(), "fr".to_owned()), "Paris");
    /// assert_eq!(cache.get_equivalent(&Parts("eu", "fr")), Some("Paris"));
    /// # Ok::<(), larder::ConfigError>(())
    /// ```
    #[inline]
    pub fn get_equivalent<Q>(&self, key: &Q) -> Option<V>
    where
        Q: Hash + Equivalent<K> + ?Sized,
    {
        let store = &self.0.store;
        store.get_if_present(&store.keys.probe_equivalent(&self.0.hasher, key))
    }

    /// Returns the cached value and leaves no trace: no access, no statistic and no reload.
    ///
    /// ```
    /// # let cache = larder::CacheBuilder::new().record_stats().build_manual()?;
    /// cache.insert(1, "one");
    /// assert_eq!(cache.peek(&1), Some("one"));
    /// assert_eq!(cache.stats().requests(), 0);
    /// # Ok::<(), larder::ConfigError>(())
    /// ```
    #[must_use]
    pub fn peek<Q>(&self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized + 'static,
    {
        (self.0.store).peek(&self.probe(key), |value, _| value.clone())
    }

    /// Whether [`peek`](Self::peek) would return a value.
    #[must_use]
    pub fn contains_key<Q>(&self, key: &Q) -> bool
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized + 'static,
    {
        (self.0.store.peek(&self.probe(key), |_, _| ())).is_some()
    }

    /// Clones of the live entries, in no order. Like [`peek`](Self::peek), it leaves no trace.
    ///
    /// No lock is held between items, so the loop may change the cache. A key appears at most once,
    /// and one that stays cached throughout is not missed.
    ///
    /// ```
    /// # let cache = larder::CacheBuilder::new().build_manual()?;
    /// cache.insert_all([(1, 10), (2, 20)]);
    /// assert_eq!(cache.iter().map(|(_, value)| value).sum::<u32>(), 30);
    /// # Ok::<(), larder::ConfigError>(())
    /// ```
    pub fn iter(&self) -> Iter<'_, K, V> {
        Iter::new(&self.0.store)
    }

    /// Stores a value, in the cache only. To store it behind the cache too, use
    /// [`write`](Self::write).
    ///
    /// ```
    /// # let cache = larder::CacheBuilder::new().build_manual()?;
    /// cache.insert(1, "one");
    /// cache.insert(1, "uno");
    /// assert_eq!(cache.peek(&1), Some("uno"));
    /// # Ok::<(), larder::ConfigError>(())
    /// ```
    ///
    /// # Panics
    ///
    /// A panic in the weigher or the [`Expiry`](crate::Expiry) carries on into the caller, and leaves
    /// the cache as it was.
    pub fn insert(&self, key: K, value: V) {
        let hash = self.probe(&key).hash;
        self.0.store.store_if(hash, key, value, Condition::Always);
    }

    /// Calls [`insert`](Self::insert) for each entry in turn.
    ///
    /// ```
    /// # let cache = larder::CacheBuilder::new().build_manual()?;
    /// cache.insert_all([(1, "one"), (2, "two")]);
    /// assert_eq!(cache.entry_count(), 2);
    /// # Ok::<(), larder::ConfigError>(())
    /// ```
    ///
    /// # Panics
    ///
    /// As for [`insert`](Self::insert). The entries before the one at fault stay.
    pub fn insert_all(&self, entries: impl IntoIterator<Item = (K, V)>) {
        for (key, value) in entries {
            self.insert(key, value);
        }
    }

    /// Atomically replaces a key's value with what `update` makes of it, and returns the result.
    /// `None` stands for no value, both ways.
    ///
    /// `update` runs with no lock held. If the key changes meanwhile it runs again, so it should have
    /// no side effects, and must not itself change this key. Returning the old value stores it again, and
    /// restarts its timers. To leave it alone, or to await, use [`update`](Self::update).
    ///
    /// ```
    /// # let visits = larder::CacheBuilder::new().build_manual()?;
    /// let count = |old: Option<u32>| Some(old.unwrap_or(0) + 1);
    /// visits.compute("home", count);
    /// assert_eq!(visits.compute("home", count), Some(2));
    /// # Ok::<(), larder::ConfigError>(())
    /// ```
    ///
    /// # Panics
    ///
    /// As for [`insert`](Self::insert), and likewise if `update` panics.
    pub fn compute(&self, key: K, mut update: impl FnMut(Option<V>) -> Option<V>) -> Option<V> {
        update::compute(&self.0.store, &self.probe(&key), &mut update)
    }

    /// Drops a key, from the cache only. No `get` that begins after this returns sees the old value,
    /// nor the result of a load that began before.
    ///
    /// ```
    /// # let cache = larder::CacheBuilder::new().build_manual()?;
    /// cache.insert(1, "one");
    /// cache.invalidate(&1);
    /// assert!(!cache.contains_key(&1));
    /// # Ok::<(), larder::ConfigError>(())
    /// ```
    pub fn invalidate<Q>(&self, key: &Q)
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized + 'static,
    {
        self.0.store.invalidate(&self.probe(key));
    }

    /// Like [`invalidate`](Self::invalidate), and returns the value that was cached. Of any number of
    /// callers, exactly one gets it.
    ///
    /// ```
    /// # let tokens = larder::CacheBuilder::new().build_manual()?;
    /// tokens.insert("x7f3", "alice");
    /// assert_eq!(tokens.remove(&"x7f3"), Some("alice"));
    /// assert_eq!(tokens.remove(&"x7f3"), None);
    /// # Ok::<(), larder::ConfigError>(())
    /// ```
    pub fn remove<Q>(&self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized + 'static,
    {
        self.0.store.remove(&self.probe(key))
    }

    /// Like [`remove`](Self::remove), if the key has a value for which `condition` is true. Otherwise it
    /// changes nothing, and a load in flight goes on.
    ///
    /// `condition` runs with no lock held, and again if the value changes meanwhile.
    ///
    /// ```
    /// # let versions = larder::CacheBuilder::new().build_manual()?;
    /// versions.insert("schema", 7);
    /// assert_eq!(versions.remove_if(&"schema", |&version| version < 7), None);
    /// assert_eq!(versions.remove_if(&"schema", |&version| version < 8), Some(7));
    /// # Ok::<(), larder::ConfigError>(())
    /// ```
    pub fn remove_if<Q>(&self, key: &Q, condition: impl FnMut(&V) -> bool) -> Option<V>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized + 'static,
    {
        update::remove_if(&self.0.store, &self.probe(key), condition)
    }

    /// Calls [`invalidate`](Self::invalidate) for each key in turn. It takes `K` or `&K`.
    ///
    /// ```
    /// # let cache = larder::CacheBuilder::new().build_manual()?;
    /// cache.insert_all([(1, "one"), (2, "two"), (3, "three")]);
    /// cache.invalidate_keys([1, 3]);
    /// assert_eq!(Vec::from_iter(&cache), [(2, "two")]);
    /// # Ok::<(), larder::ConfigError>(())
    /// ```
    pub fn invalidate_keys(&self, keys: impl IntoIterator<Item = impl Borrow<K>>) {
        for key in keys {
            self.invalidate::<K>(key.borrow());
        }
    }

    /// Drops every entry for which `predicate` is true, before it returns.
    ///
    /// The predicate runs with no lock held. It cannot see a value that is still loading, so no first
    /// load in flight is stored, and remembered absences are dropped too. [`invalidate_keys_if`](Self::invalidate_keys_if)
    /// and [`invalidate_tag`](Self::invalidate_tag) leave other loads alone.
    ///
    /// ```
    /// # let cache = larder::CacheBuilder::new().build_manual()?;
    /// cache.insert_all([(1, "odd"), (2, "even")]);
    /// cache.invalidate_if(|_, &parity| parity == "odd");
    /// assert_eq!(cache.entry_count(), 1);
    /// # Ok::<(), larder::ConfigError>(())
    /// ```
    pub fn invalidate_if(&self, mut predicate: impl FnMut(&K, &V) -> bool) {
        invalidate::matching(&self.0.store, &mut predicate);
    }

    /// Invalidates every key for which `condition` is true, cached or loading, before it returns.
    ///
    /// Unlike [`invalidate_if`](Self::invalidate_if) it clones no value, and the loads of other keys are
    /// stored as usual. The condition runs with no lock held.
    ///
    /// It has no shared form. To drop a group from other processes too, use
    /// [`invalidate_tag_shared`](Self::invalidate_tag_shared).
    ///
    /// ```
    /// # let cache = larder::CacheBuilder::new().build_manual()?;
    /// cache.insert_all([(("acme", 1), "a"), (("zenith", 1), "z")]);
    /// cache.invalidate_keys_if(|&(tenant, _)| tenant == "acme");
    /// assert_eq!(cache.entry_count(), 1);
    /// # Ok::<(), larder::ConfigError>(())
    /// ```
    pub fn invalidate_keys_if(&self, mut condition: impl FnMut(&K) -> bool) {
        invalidate::keys_matching(&self.0.store, &mut condition);
    }

    /// Drops every value that has `tag` among its [`tags`](crate::CacheBuilder::tags), in a time that
    /// depends on their number and not on the size of the cache.
    ///
    /// No read that begins after this returns gets such a value from a load that began before. The loads
    /// of other values are stored as usual. On a cache without `tags` it drops nothing.
    ///
    /// ```
    /// let users = larder::CacheBuilder::new()
    ///     .tags(|_: &u64, team: &&'static str| [*team])
    ///     .build_manual()?;
    /// users.insert_all([(1, "red"), (2, "blue"), (3, "red")]);
    ///
    /// users.invalidate_tag("red");
    /// assert_eq!(Vec::from_iter(&users), [(2, "blue")]);
    /// # Ok::<(), larder::ConfigError>(())
    /// ```
    pub fn invalidate_tag(&self, tag: &str) {
        invalidate::tagged(&self.0.store, tag);
    }

    /// Drops every entry, before it returns. No load in flight is stored.
    ///
    /// ```
    /// # let cache = larder::CacheBuilder::new().build_manual()?;
    /// cache.insert(1, "one");
    /// cache.invalidate_all();
    /// assert_eq!(cache.entry_count(), 0);
    /// # Ok::<(), larder::ConfigError>(())
    /// ```
    pub fn invalidate_all(&self) {
        invalidate::everything(&self.0.store);
    }
}

/// # Updates
impl<K, V, S> AsyncCache<K, V, S>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    S: BuildHasher,
{
    /// Gives `change` the key's value, or `None`, and does what it decides. Returns the value that the
    /// cache then holds. Like [`insert`](Self::insert), it changes this process's cache only.
    ///
    /// Updates of one key take turns, in order of arrival. Each `change` runs exactly once, in its
    /// caller and with no lock held, so it may borrow and may call the cache. Reads do not wait for it.
    ///
    /// An insert, a write or an invalidation of the key that lands while `change` runs wins, and the
    /// update is then dropped. An update that would have to wait for itself, such as one inside another
    /// of the same key, runs at once, and wins in the same way. To learn which happened, use
    /// [`entry`](Self::entry).
    ///
    /// While `change` runs, the value that it was given is neither evicted nor reported as expired, though
    /// reads do not see it once it has expired. A `Put` is an update of that value, even then.
    ///
    /// ```
    /// use larder::{BoxError, Update};
    ///
    /// # #[tokio::main] async fn main() -> Result<(), BoxError> {
    /// let attempts = larder::CacheBuilder::new().build_manual()?;
    /// let count = attempts.update("alice", |count: Option<u32>| async move {
    ///     match count.unwrap_or(0) {
    ///         3.. => Err("locked out"),
    ///         count => Ok(Update::Put(count + 1)),
    ///     }
    /// });
    /// assert_eq!(count.await?, Some(1));
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// The error of `change`, which leaves the cache as it was.
    ///
    /// # Panics
    ///
    /// A panic in `change`, the weigher or another hook carries on into the caller, and leaves the cache
    /// as it was.
    ///
    /// # Cancellation
    ///
    /// Dropping the returned future changes nothing, and gives the next update its turn.
    pub async fn update<E, F>(
        &self,
        key: K,
        change: impl FnOnce(Option<V>) -> F,
    ) -> Result<Option<V>, E>
    where
        F: Future<Output = Result<Update<V>, E>>,
    {
        let (store, probe) = (&self.0.store, self.probe(&key));
        let updated =
            update::update((store, &self.0.updates), probe, (None, false), change).await?;
        Ok(match updated.is_applied() {
            true => updated.into_value(),
            false => self.peek(&key),
        })
    }
}

/// # Through the writer
///
/// The [`CacheWriter`](crate::CacheWriter) runs first, and the cache changes only if it succeeds.
/// Writes to one key reach both in the order of their first poll, batches included. Reads never wait
/// for a write: until it ends they see the old value.
impl<K, V, S> AsyncCache<K, V, S>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    S: BuildHasher,
{
    /// Stores a value through the writer, and then in the cache.
    ///
    /// ```
    /// # async fn rename(users: larder::AsyncCache<u64, String>) -> Result<(), larder::Error> {
    /// users.write(7, "new name".to_owned()).await?;
    /// assert_eq!(users.get_if_present(&7).as_deref(), Some("new name"));
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// - `Write`: the writer failed. The old value stays, unless the cache was built with
    ///   [`invalidate_on_write_error`](crate::CacheBuilder::invalidate_on_write_error).
    /// - `Panicked` or `Shutdown`: if the writer had been called, the store's state is unknown, so the
    ///   key is invalidated. So it is if the weigher or the [`Expiry`](crate::Expiry) panics, though
    ///   the store then has the new value.
    /// - `Recursive`: the writer called this, and would have waited for itself, as for its own key.
    /// - `NoWriter`: the cache has none.
    /// - `Undelivered`: the write succeeded, but the shared tier could not be told; see
    ///   [`invalidate_shared`](Self::invalidate_shared).
    ///
    /// # Cancellation
    ///
    /// Once the returned future has been polled, the write finishes even if it is dropped.
    pub async fn write(&self, key: K, value: V) -> Result<(), Error> {
        let change = Change::write(&self.0.store.keys, key, value);
        Ok(self.0.writes.submit(change).await?)
    }

    /// Deletes a key through the writer, whether or not it is cached, and then from the cache.
    ///
    /// ```
    /// # async fn remove(users: larder::AsyncCache<u64, String>) -> Result<(), larder::Error> {
    /// users.delete(&7).await?;
    /// assert!(!users.contains_key(&7));
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// As for [`write`](Self::write).
    ///
    /// # Cancellation
    ///
    /// Once the returned future has been polled, the delete finishes even if it is dropped.
    pub async fn delete<Q>(&self, key: &Q) -> Result<(), Error>
    where
        K: Borrow<Q>,
        Q: ToOwned<Owned = K> + ?Sized,
    {
        let change = Change::delete(&self.0.store.keys, key.to_owned());
        Ok(self.0.writes.submit(change).await?)
    }

    /// Stores entries in one call of the writer. A key given twice keeps its last value, and an empty
    /// batch makes no call.
    ///
    /// ```
    /// # async fn import(users: larder::AsyncCache<u64, String>, rows: Vec<(u64, String)>) {
    /// if let Err(error) = users.write_all(rows).await {
    ///     eprintln!("not imported: {:?}", error.failed_keys());
    /// }
    /// # }
    /// ```
    ///
    /// # Errors
    ///
    /// The error names the keys that failed, for a reason listed under [`write`](Self::write). The
    /// others are in both the store and the cache.
    ///
    /// `Undelivered` names every key, though all were written. If the writer also refused some, the
    /// error is the writer's, and names those alone.
    ///
    /// # Cancellation
    ///
    /// Once the returned future has been polled, the batch finishes even if it is dropped.
    pub fn write_all(
        &self,
        entries: impl IntoIterator<Item = (K, V)>,
    ) -> impl Future<Output = Result<(), BatchWriteError<K>>> {
        let change = Change::write_all(&self.0.store.keys, entries);
        self.0.writes.submit(change)
    }

    /// Deletes keys in one call of the writer.
    ///
    /// ```
    /// # async fn purge(users: larder::AsyncCache<u64, String>) -> Result<(), larder::Error> {
    /// users.delete_all([7, 8, 9]).await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// As for [`write_all`](Self::write_all).
    ///
    /// # Cancellation
    ///
    /// Once the returned future has been polled, the batch finishes even if it is dropped.
    pub fn delete_all(
        &self,
        keys: impl IntoIterator<Item = K>,
    ) -> impl Future<Output = Result<(), BatchWriteError<K>>> {
        let change = Change::delete_all(&self.0.store.keys, keys);
        self.0.writes.submit(change)
    }
}

/// # With a shared tier
impl<K, V, S> AsyncCache<K, V, S>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    S: BuildHasher,
{
    /// Drops a key from the shared tier, from this cache, and from every other process's. Call it
    /// after changing the source by other means than [`write`](Self::write).
    ///
    /// Once it has returned, no `get` in this process sees the old value, and no load that began
    /// before can put it back in the tier. Other processes follow as the message reaches them. On a
    /// cache with no shared tier, this is [`invalidate`](Self::invalidate).
    ///
    /// ```
    /// # async fn renamed(users: larder::AsyncCache<u64, String>) -> Result<(), larder::Error> {
    /// users.invalidate_shared(&7).await?;
    /// assert!(!users.contains_key(&7));
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// The key is dropped from this cache whatever the result.
    ///
    /// - `Undelivered`: the tier failed or timed out. The cache delivers the invalidation once the
    ///   tier is back, if it is itself still alive. It is also the error for a key that does not
    ///   survive serialization, which is never delivered.
    /// - `Shutdown`: there was no runtime to send it on.
    ///
    /// # Cancellation
    ///
    /// Once the returned future has been polled, the invalidation finishes even if it is dropped.
    pub async fn invalidate_shared<Q>(&self, key: &Q) -> Result<(), Error>
    where
        K: Borrow<Q>,
        Q: ToOwned<Owned = K> + ?Sized,
    {
        let keys = vec![key.to_owned()];
        self.invalidate_everywhere(Scope::Keys(keys)).await
    }

    /// Like [`invalidate_shared`](Self::invalidate_shared), for many keys. They share round trips.
    ///
    /// ```
    /// # async fn imported(users: larder::AsyncCache<u64, String>) -> Result<(), larder::Error> {
    /// users.invalidate_keys_shared([7, 8, 9]).await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// As for `invalidate_shared`. A failure for some keys does not keep the others from being
    /// delivered.
    pub async fn invalidate_keys_shared(
        &self,
        keys: impl IntoIterator<Item = K>,
    ) -> Result<(), Error> {
        let keys = keys.into_iter().collect();
        self.invalidate_everywhere(Scope::Keys(keys)).await
    }

    /// Like [`invalidate_shared`](Self::invalidate_shared), for every value that has `tag` among its
    /// [`tags`](crate::CacheBuilder::tags), whichever process loaded it.
    ///
    /// It costs the same in Redis however many values have the tag. The copies stay in Redis until
    /// they are replaced or expire, and no cache that has `tags` takes them.
    ///
    /// ```
    /// # async fn closed(users: larder::AsyncCache<u64, String>) -> Result<(), larder::Error> {
    /// users.invalidate_tag_shared("tenant 7").await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// As for `invalidate_shared`.
    pub async fn invalidate_tag_shared(&self, tag: &str) -> Result<(), Error> {
        self.invalidate_everywhere(Scope::Tag(tag.to_owned())).await
    }

    /// Like [`invalidate_shared`](Self::invalidate_shared), for every key of the tier's namespace.
    ///
    /// It scans Redis's keys a thousand at a time, so its cost follows the size of the whole database.
    ///
    /// ```
    /// # async fn restored(users: larder::AsyncCache<u64, String>) -> Result<(), larder::Error> {
    /// users.invalidate_all_shared().await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// As for `invalidate_shared`.
    pub async fn invalidate_all_shared(&self) -> Result<(), Error> {
        self.invalidate_everywhere(Scope::Everything).await
    }

    /// Whether the shared tier is working, or `None` for a cache that has none.
    ///
    /// It is up when every primary answers, this cache hears their invalidations, and none of its own
    /// is waiting to be delivered. It is down until the cache has first connected. Reads go on
    /// either way, so this is for health pages and alerts.
    ///
    /// ```
    /// # fn report(users: larder::AsyncCache<u64, String>) {
    /// if users.is_shared_tier_up() == Some(false) {
    ///     eprintln!("this replica is loading for itself, and may be serving old values");
    /// }
    /// # }
    /// ```
    #[must_use]
    pub fn is_shared_tier_up(&self) -> Option<bool> {
        self.0.driver.tier.as_ref().map(|tier| tier.is_up())
    }

    async fn invalidate_everywhere(&self, scope: Scope<K>) -> Result<(), Error> {
        match &self.0.driver.tier {
            Some(tier) => tier.invalidate_everywhere(scope).await?,
            None => scope.invalidate_in(&self.0.store),
        }
        Ok(())
    }
}

/// # Warm starts
///
/// The cache does no file I/O. With the `serde` feature a [`SavedEntry`] can be given to any format.
impl<K, V, S> AsyncCache<K, V, S>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    S: BuildHasher,
{
    /// The live entries with their ages and deadlines, most valuable first, so that the first `n` are
    /// the best `n` to keep. Like [`peek`](Self::peek), it leaves no trace.
    ///
    /// It ranks the entries when it is called, in eight bytes each, and then clones them one at a time
    /// as it goes. An entry that is removed meanwhile is left out, and one that is added may be too.
    ///
    /// ```
    /// let builder = larder::CacheBuilder::new().maximum_size(1000);
    /// let (old, new) = (builder.clone().build_manual()?, builder.build_manual()?);
    /// old.insert(1, "one");
    ///
    /// assert_eq!(new.restore(old.snapshot()), 1);
    /// assert_eq!(new.peek(&1), Some("one"));
    /// # Ok::<(), larder::ConfigError>(())
    /// ```
    pub fn snapshot(&self) -> impl Iterator<Item = SavedEntry<K, V>> {
        snapshot::take(&self.0.store)
    }

    /// Stores the entries of a [`snapshot`](Self::snapshot), and returns how many it stored.
    ///
    /// Each keeps its age and its deadlines, and the time since it was saved counts, by the wall clock.
    /// This cache's own settings can shorten its life, but never lengthen it. One that is due for a
    /// refresh is served, and reloaded, as usual.
    ///
    /// An entry is skipped if it has expired, if the cache is too full for it, or if the cache already
    /// has its key or is loading it. So a restore replaces nothing and evicts nothing. It also skips a
    /// key that is invalidated while it runs, but knows nothing of invalidations before that.
    ///
    /// A cache with a shared tier stores none, and logs a warning, because the entries may have missed
    /// invalidations. It warms up from the tier instead.
    ///
    /// ```
    /// # let builder = larder::CacheBuilder::new();
    /// # let (old, new) = (builder.clone().build_manual()?, builder.build_manual()?);
    /// old.insert_all([(1, "saved"), (2, "saved")]);
    /// new.insert(1, "newer");
    ///
    /// assert_eq!(new.restore(old.snapshot()), 1);
    /// assert_eq!(new.peek(&1), Some("newer"));
    /// # Ok::<(), larder::ConfigError>(())
    /// ```
    ///
    /// # Panics
    ///
    /// As for [`insert_all`](Self::insert_all).
    pub fn restore(&self, entries: impl IntoIterator<Item = SavedEntry<K, V>>) -> u64 {
        let store = &self.0.store;
        if self.0.driver.tier.is_some() {
            log_warning!(
                cache = store.label(),
                "nothing is restored, because saved entries may have missed the shared tier's invalidations"
            );
            return 0;
        }
        snapshot::restore(store, &mut entries.into_iter())
    }
}

/// The values that were found, or the error of the first key that failed.
pub(super) fn collect_found<K: Key, V: Value>(
    outcomes: Outcomes<K, V>,
    interpret: impl Fn(Outcome<V>) -> Result<Option<V>, Error>,
) -> Result<HashMap<K, V>, Error> {
    let mut found = HashMap::with_capacity(outcomes.len());
    for (key, outcome) in outcomes {
        if let Some(value) = interpret(outcome)? {
            found.insert(key, value);
        }
    }
    Ok(found)
}

impl<K, V, S> AsyncCache<K, V, S> {
    /// Shows no key or value.
    pub(super) fn describe(&self, type_name: &str, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct(type_name)
            .field("name", &self.0.store.context.settings.name)
            .field("entry_count", &self.0.store.entry_count())
            .field("weighted_size", &self.0.store.budget.used())
            .finish_non_exhaustive()
    }
}

impl<'a, K, V, S> IntoIterator for &'a AsyncCache<K, V, S>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    S: BuildHasher,
{
    type Item = (K, V);
    type IntoIter = Iter<'a, K, V>;

    fn into_iter(self) -> Self::IntoIter {
        self.iter()
    }
}

impl<K, V, S> Clone for AsyncCache<K, V, S> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<K, V, S> fmt::Debug for AsyncCache<K, V, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.describe("AsyncCache", f)
    }
}

// User code that panics never leaves a change half made.
impl<K, V, S> std::panic::UnwindSafe for AsyncCache<K, V, S> {}
impl<K, V, S> std::panic::RefUnwindSafe for AsyncCache<K, V, S> {}

#[cfg(test)]
impl<K, V, S> AsyncCache<K, V, S>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
{
    pub(crate) fn store(&self) -> &Arc<Store<K, V>> {
        &self.0.store
    }

    /// The number of keys that have a write under way.
    pub(crate) fn keys_being_written(&self) -> usize {
        self.0.writes.queue_count()
    }

    /// Asserts that the layers agree, and that finished work has left nothing behind.
    pub(crate) fn validate_at_rest(&self) {
        let limiter = self.0.driver.limiter.as_ref();
        assert!(limiter.is_none_or(|it| it.is_idle()), "a permit was kept");
        assert!(!self.0.maintenance.has_reloads_under_way());
        self.0.store.validate_at_rest();
        assert_eq!(
            self.keys_being_written(),
            0,
            "a key's queue outlived its writes"
        );
    }
}
