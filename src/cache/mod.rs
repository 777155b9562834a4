//! The public handles. They hash the key, and leave the rest to the layers below.
//!
//! A method that takes an iterator drains it before making its future, which is then `Send` whatever
//! the iterator is. Nothing else happens until that future is polled.

mod in_memory;
mod init;
mod iter;
mod loading;
mod policy;
mod shared_tier;
mod update;
mod warm_start;
mod write_through;

use std::borrow::Borrow;
use std::collections::HashMap;
use std::fmt;
use std::hash::{BuildHasher, Hash};
use std::sync::{Arc, OnceLock};

pub use iter::Iter;
pub use loading::AsyncLoadingCache;
pub use policy::Policy;
pub use update::Update;

use crate::context::CacheContext;
use crate::error::{BoxError, Error};
use crate::hasher::DefaultHashBuilder;
use crate::load::{Loads, Outcomes, Pending};
use crate::maintenance::Maintenance;
use crate::stats::CacheStats;
use crate::store::{Key, Outcome, Probe, Store, Value};
use crate::write::{KeyQueues, Writes};

/// A cache with no loader of its own, made by [`build_manual`](crate::CacheBuilder::build_manual).
/// An [`AsyncLoadingCache`] has all these methods too.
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
pub struct AsyncCache<K, V, S = DefaultHashBuilder>(Arc<Shared<K, V, S>>);

/// What the handles share. Tasks hold the layers inside it, so it lives only as long as a handle.
struct Shared<K, V, S> {
    hasher: S,
    context: Arc<CacheContext>,
    store: Arc<Store<K, V>>,
    loads: Arc<Loads<K, V>>,
    writes: Writes<K, V>,
    /// The order of the updates of each key. It is made by the first.
    updates: OnceLock<Arc<KeyQueues<K>>>,
    maintenance: Maintenance,
    /// A pointer, so that `Drop` needs no bounds, which would spread to the public types.
    close: fn(&Store<K, V>),
}

impl<K, V, S> Drop for Shared<K, V, S> {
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
    pub(crate) fn new(
        hasher: S,
        loads: Arc<Loads<K, V>>,
        writes: Writes<K, V>,
        maintenance: Maintenance,
    ) -> Self {
        Self(Arc::new(Shared {
            hasher,
            context: loads.context.clone(),
            store: loads.store.clone(),
            loads,
            writes,
            updates: OnceLock::new(),
            maintenance,
            close: Store::close,
        }))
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
    /// As for [`AsyncLoadingCache::get`]. It can be `NotFound` if this call joins another's load, or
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
        let (loads, mut load) = (&self.0.loads, Some(load));
        let pending = match self.quick_hit(key) {
            Ok(value) => return Ok(value),
            Err(probe) => match loads.get_with(probe, &mut load) {
                Pending::Ready(outcome) => return self.served(outcome).into_required(),
                pending => pending,
            },
        };
        let outcome = pending.outcome(|start| loads.load_with_closure(start, &mut load));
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
    /// As for [`AsyncLoadingCache::get_all`].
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
            let outcomes = self.0.loads.get_all_with(keys, load).await;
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
        self.0.store.weighted_size()
    }

    /// The number of keys that are being loaded or reloaded, or are queued for the loader.
    #[must_use]
    pub fn loads_in_flight(&self) -> u64 {
        self.0.store.loads_in_flight()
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
        self.0.context.stats.snapshot()
    }

    /// The name given to [`CacheBuilder::name`](crate::CacheBuilder::name).
    #[must_use]
    pub fn name(&self) -> Option<&str> {
        self.0.context.settings.name.as_deref()
    }

    /// The cache's settings, its entries' times, and the way to change its size bound.
    #[must_use]
    pub fn policy(&self) -> Policy<'_, K, V, S> {
        Policy::new(self)
    }

    #[inline]
    fn probe<'a, Q: Hash + ?Sized + 'static>(&self, key: &'a Q) -> Probe<'a, K, Q> {
        self.0.store.keys.probe_with(&self.0.hasher, key)
    }

    /// Counts the outcome that a read is about to return.
    #[inline]
    fn served(&self, outcome: Outcome<V>) -> Outcome<V> {
        outcome.counted(&self.0.context.stats)
    }

    /// A fresh value, or else the probe with which to go on.
    #[inline(always)]
    fn quick_hit<'a, Q>(&self, key: &'a Q) -> Result<V, Probe<'a, K, Q>>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized + 'static,
    {
        let probe = self.probe(key);
        self.0.store.quick_hit(&probe).ok_or(probe)
    }
}

/// The values that were found, or the error of the first key that failed.
fn collect_found<K: Key, V: Value>(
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
    fn describe(&self, type_name: &str, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct(type_name)
            .field("name", &self.0.context.settings.name)
            .field("entry_count", &self.0.store.entry_count())
            .field("weighted_size", &self.0.store.weighted_size())
            .finish_non_exhaustive()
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
        self.0.store.validate_at_rest();
        self.0.loads.validate_at_rest();
        assert_eq!(
            self.keys_being_written(),
            0,
            "a key's queue outlived its writes"
        );
    }
}
