//! What `entry` returns: the options of one call, and then the call.
//!
//! The loads here are those of `get` and `get_or_try_init`, with a [`Reader`] that has [`Wishes`].

use std::borrow::Borrow;
use std::fmt;
use std::hash::Hash;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures::future::FutureExt;

use crate::clock::nanos;
use crate::entry::{Entry, Origin, Stamp, Wishes};
use crate::error::{Error, catch};
use crate::flight::{Claim, claim_one};
use crate::jobs::Purpose;
use crate::key::Probe;
use crate::load::Driver;
use crate::load::init::{get_or_try_init, infallible};
use crate::outcome::{Reader, Served, required};
use crate::store::Condition;
use crate::update::{self, Turns, Update, Updated};

/// One key of a cache, from [`entry`](crate::AsyncCache::entry). Set the options of this one call, and then
/// make the call. `LOADS` says whether the cache has a loader.
#[must_use = "a selector does nothing until one of its calls is made"]
pub struct EntrySelector<'a, K, V, Q: ?Sized, const LOADS: bool = false> {
    driver: &'a Arc<Driver<K, V>>,
    turns: &'a Turns<K>,
    probe: Probe<'a, K, Q>,
    wishes: Wishes,
}

/// An [`EntrySelector`] that has been given [`reload_if`](EntrySelector::reload_if).
#[must_use = "a selector does nothing until one of its calls is made"]
pub struct ReloadSelector<'a, K, V, Q: ?Sized, U, const LOADS: bool = false> {
    selector: EntrySelector<'a, K, V, Q, LOADS>,
    is_unfit: U,
}

/// The type of `is_unfit` for a call that has none.
type NoJudge<V> = fn(&V) -> bool;

impl<'a, K, V, Q: ?Sized, const LOADS: bool> EntrySelector<'a, K, V, Q, LOADS> {
    pub(super) fn new(
        driver: &'a Arc<Driver<K, V>>,
        turns: &'a Turns<K>,
        probe: Probe<'a, K, Q>,
    ) -> Self {
        let wishes = Wishes::default();
        Self {
            driver,
            turns,
            probe,
            wishes,
        }
    }

    /// Gives the value that this call stores a lifetime, in place of `expire_after_write` and the
    /// [`Expiry`](crate::Expiry). It may be longer or shorter, and works on any cache. It changes nothing if
    /// the call finds a value, or joins another's load.
    ///
    /// `expire_after_access`, `jitter` and `stale_if_error` still apply. A refresh gives the new value the
    /// cache's usual lifetime. Neither a snapshot nor a copy in the shared tier outlives it.
    ///
    /// ```
    /// # use std::time::Duration;
    /// # let (codes, minute) = (larder::AsyncCache::<String, u32>::new(100), Duration::from_secs(60));
    /// codes.entry("alice").expire_after(minute).insert(493_817);
    /// assert!(codes.policy().time_left("alice") <= Some(minute));
    /// ```
    pub fn expire_after(mut self, lifetime: Duration) -> Self {
        self.wishes.lifetime = Some(lifetime);
        self
    }

    /// Drops the cached value first if `is_unfit` says so, as [`remove_if`](crate::AsyncCache::remove_if)
    /// does. So callers who reject one value share one load, and the value is no fallback if that fails.
    ///
    /// A copy from the shared tier is judged too, and replaced if it is unfit. What the source gives is not
    /// judged. `is_unfit` runs with no lock held, and again if the value changes meanwhile.
    ///
    /// ```
    /// # #[tokio::main] async fn main() {
    /// # let schemas = larder::AsyncCache::<String, u32>::new(100);
    /// schemas.insert("orders".to_owned(), 6);
    /// let schema = schemas.entry("orders").reload_if(|&version| version < 7).or_init(async { 7 });
    /// assert_eq!(schema.await.into_value(), 7);
    /// # }
    /// ```
    #[doc(alias("or_insert_with_if"))]
    pub fn reload_if<U: FnMut(&V) -> bool>(
        self,
        is_unfit: U,
    ) -> ReloadSelector<'a, K, V, Q, U, LOADS> {
        let selector = self;
        ReloadSelector { selector, is_unfit }
    }
}

impl<K, V, Q, const LOADS: bool> EntrySelector<'_, K, V, Q, LOADS>
where
    K: Borrow<Q> + Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    Q: Eq + ToOwned<Owned = K> + ?Sized,
{
    /// Like [`AsyncCache::get_if_present`](crate::AsyncCache::get_if_present).
    ///
    /// ```
    /// # let pages = larder::AsyncCache::<String, &str>::new(100);
    /// pages.insert("/".to_owned(), "home");
    /// let age = pages.entry("/").get_if_present().map(|page| page.age());
    /// assert!(age.is_some());
    /// ```
    #[must_use]
    pub fn get_if_present(self) -> Option<Entry<V>> {
        let found = self.hit();
        if found.is_none() {
            self.driver.store.count_lone_miss(self.probe.hash);
        }
        found
    }

    /// Like [`AsyncCache::get_or_init`](crate::AsyncCache::get_or_init), which says when it panics.
    ///
    /// ```
    /// # #[tokio::main] async fn main() {
    /// # let seen = larder::AsyncCache::<String, ()>::new(100);
    /// let is_first = seen.entry("request 7").or_init(async {}).await.origin() == larder::Origin::Loaded;
    /// assert!(is_first);
    /// # }
    /// ```
    ///
    /// # Cancellation
    ///
    /// Dropping the returned future drops `init`. If others are waiting for it, one of them takes over.
    pub async fn or_init(self, init: impl Future<Output = V>) -> Entry<V> {
        infallible(self.init(None::<NoJudge<V>>, init.map(Ok)).await)
    }

    /// Like [`AsyncCache::get_or_try_init`](crate::AsyncCache::get_or_try_init).
    ///
    /// ```
    /// # #[tokio::main] async fn main() -> Result<(), larder::BoxError> {
    /// # let ports = larder::AsyncCache::<String, u16>::new(100);
    /// assert_eq!(ports.entry("http").or_try_init(async { "80".parse() }).await?.into_value(), 80);
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// The error of `init`, or of the `init` that this call waited for if that has the same type.
    ///
    /// # Cancellation
    ///
    /// As for [`or_init`](Self::or_init).
    pub async fn or_try_init<E: Send + Sync + 'static>(
        self,
        init: impl Future<Output = Result<V, E>>,
    ) -> Result<Entry<V>, Arc<E>> {
        self.init(None::<NoJudge<V>>, init).await
    }

    /// Like [`AsyncCache::insert`](crate::AsyncCache::insert). [`expire_after`](Self::expire_after) has an example.
    pub fn insert(self, value: V) {
        let (store, key) = (&self.driver.store, self.probe.key.to_owned());
        // These are declared before the lock is taken, so what is not stored is dropped after it.
        let mut new = store.measure(&key, value);
        new.set_lifetime(self.wishes.lifetime);
        let (mut key, mut new, hash) = (Some(key), Some(new), self.probe.hash);
        (store.lock(hash)).store_if(hash, &mut key, &mut new, Condition::Always);
    }

    /// Like [`AsyncCache::update`](crate::AsyncCache::update), but it cannot fail, and says what it did.
    ///
    /// ```
    /// use larder::Update;
    ///
    /// # #[tokio::main] async fn main() {
    /// # let attempts = larder::AsyncCache::<String, u32>::new(100);
    /// let updated = attempts.entry("alice").update(|count| async move {
    ///     match count.unwrap_or(0) {
    ///         3.. => Update::Keep,
    ///         count => Update::Put(count + 1),
    ///     }
    /// });
    /// let updated = updated.await;
    /// assert!(updated.is_applied() && updated.previous().is_none());
    /// assert_eq!(updated.into_value(), Some(1));
    /// # }
    /// ```
    ///
    /// # Cancellation
    ///
    /// Dropping the returned future changes nothing, and gives the next update its turn.
    #[doc(alias("and_compute_with", "and_upsert_with"))]
    pub async fn update<F: Future<Output = Update<V>>>(
        self,
        change: impl FnOnce(Option<V>) -> F,
    ) -> Updated<V> {
        let Ok(updated) = self
            .try_update::<std::convert::Infallible, _>(|old| change(old).map(Ok))
            .await;
        updated
    }

    /// Like [`update`](Self::update), for a change that can fail.
    ///
    /// ```
    /// # #[tokio::main] async fn main() {
    /// # let stock = larder::AsyncCache::<String, u32>::new(100);
    /// let sale = stock.entry("lamp").try_update(|left| async move {
    ///     left.and_then(|left| left.checked_sub(1)).map(larder::Update::Put).ok_or("sold out")
    /// });
    /// assert!(sale.await.is_err());
    /// # }
    /// ```
    ///
    /// # Errors
    ///
    /// The error of `change`, which leaves the cache as it was.
    ///
    /// # Cancellation
    ///
    /// As for [`update`](Self::update).
    #[doc(alias("and_try_compute_with"))]
    pub async fn try_update<E, F>(
        self,
        change: impl FnOnce(Option<V>) -> F,
    ) -> Result<Updated<V>, E>
    where
        F: Future<Output = Result<Update<V>, E>>,
    {
        let (store, key) = (&*self.driver.store, self.probe.key.to_owned());
        let probe = store.keys.probe_hashed(&key, self.probe.hash);
        update::update(
            (store, self.turns),
            probe,
            (self.wishes.lifetime, true),
            change,
        )
        .await
    }

    /// Has the cached value expire after `left`, in place of `expire_after_write` and the
    /// [`Expiry`](crate::Expiry). Returns false if the key has no live value.
    ///
    /// Zero expires it now, but unlike an invalidation keeps it as the fallback under
    /// [`stale_if_error`](crate::CacheBuilder::stale_if_error). Like `insert`, this changes only this
    /// process's cache, and not a copy that the shared tier already has.
    ///
    /// ```
    /// # let rates = larder::AsyncCache::<String, f64>::new(100);
    /// rates.insert("EUR".to_owned(), 1.08);
    /// assert!(rates.entry("EUR").set_time_left(std::time::Duration::ZERO));
    /// assert!(!rates.contains_key("EUR"));
    /// ```
    #[expect(clippy::must_use_candidate, reason = "it is called for its effect")]
    pub fn set_time_left(self, left: Duration) -> bool {
        let mut locked = self.driver.store.lock(self.probe.hash);
        let bucket = locked.find_live(&self.probe);
        (bucket.map(|bucket| locked.set_time_left(bucket, nanos(left)))).is_some()
    }

    /// It counts a hit, unless this call has been counted before.
    fn hit(&self) -> Option<Entry<V>> {
        let store = &self.driver.store;
        let (value, stamp) = store.get_if_live(&self.probe)?;
        if !self.wishes.refuses_copy {
            store.count_read(self.probe.hash, true);
        }
        Some(Entry::new(value, stamp, store.now()))
    }

    fn drop_if_unfit(&self, is_unfit: &mut Option<impl FnMut(&V) -> bool>) {
        if let Some(is_unfit) = is_unfit {
            update::drop_if_unfit(&self.driver.store, &self.probe, is_unfit);
        }
    }

    /// Returns what a load gave, unless that is an unfit copy from the shared tier. The call then starts
    /// again, and has the tier pass over its copy. `is_unfit` may borrow, so the tier cannot be given it.
    fn accept(
        &mut self,
        Served { value, stamp }: Served<V>,
        is_unfit: &mut Option<impl FnMut(&V) -> bool>,
    ) -> Option<Entry<V>> {
        let now = self.driver.store.now();
        let stamp = stamp.map_or(Stamp::unkept(now), |stamp| *stamp);
        let is_new = self.wishes.refuses_copy && stamp.origin == Origin::Shared;
        if stamp.is_copy && !is_new && is_unfit.as_mut().is_some_and(|is_unfit| is_unfit(&value)) {
            self.wishes.refuses_copy = true;
            return None;
        }
        Some(Entry::new(value, stamp, now))
    }

    async fn init<E: Send + Sync + 'static>(
        mut self,
        mut is_unfit: Option<impl FnMut(&V) -> bool>,
        init: impl Future<Output = Result<V, E>>,
    ) -> Result<Entry<V>, Arc<E>> {
        let mut init = pin!(init);
        loop {
            self.drop_if_unfit(&mut is_unfit);
            if let Some(entry) = self.hit() {
                return Ok(entry);
            }
            let wishes = (Some(self.wishes), self.wishes.refuses_copy);
            let served = get_or_try_init(self.driver, &self.probe, wishes, init.as_mut()).await?;
            if let Some(entry) = self.accept(served, &mut is_unfit) {
                return Ok(entry);
            }
        }
    }

    async fn load(
        mut self,
        mut is_unfit: Option<impl FnMut(&V) -> bool>,
    ) -> Result<Entry<V>, Error> {
        let (driver, store) = (self.driver, &self.driver.store);
        loop {
            self.drop_if_unfit(&mut is_unfit);
            if let Some(entry) = catch(|| self.hit())? {
                return Ok(entry);
            }
            let reader = Reader {
                wishes: Some(self.wishes),
                retries: self.wishes.refuses_copy.into(),
                ..Reader::GET
            };
            let pending = match claim_one(store, &self.probe, &reader) {
                Claim::Follow(pending) => pending,
                Claim::Lead(request) => driver.lead_in_window(request.into_owned()),
            };
            let outcome = driver.finish_read(pending, Purpose::Miss).await;
            let served = required(outcome.counted(&store.context.stats).into_served())?;
            if let Some(entry) = self.accept(served, &mut is_unfit) {
                return Ok(entry);
            }
        }
    }
}

impl<K, V, Q> EntrySelector<'_, K, V, Q, true>
where
    K: Borrow<Q> + Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    Q: Eq + ToOwned<Owned = K> + ?Sized,
{
    /// Like [`AsyncLoadingCache::get`](crate::AsyncLoadingCache::get).
    /// [`AsyncLoadingCache::entry`](crate::AsyncLoadingCache::entry) has an example.
    ///
    /// # Errors
    ///
    /// As for that `get`.
    ///
    /// # Cancellation
    ///
    /// Dropping the returned future does not stop the load, which is stored with this call's lifetime.
    pub async fn get(self) -> Result<Entry<V>, Error> {
        self.load(None::<NoJudge<V>>).await
    }
}

/// These are as on an [`EntrySelector`], once an unfit value has been dropped.
/// [`reload_if`](EntrySelector::reload_if) has an example.
///
/// # Cancellation
///
/// A value that has been dropped stays dropped. The rest is as for the method of the same name.
impl<K, V, Q, U: FnMut(&V) -> bool, const LOADS: bool> ReloadSelector<'_, K, V, Q, U, LOADS>
where
    K: Borrow<Q> + Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    Q: Eq + ToOwned<Owned = K> + ?Sized,
{
    /// See [`EntrySelector::expire_after`].
    pub fn expire_after(mut self, lifetime: Duration) -> Self {
        self.selector = self.selector.expire_after(lifetime);
        self
    }

    /// See [`EntrySelector::or_init`].
    pub async fn or_init(self, init: impl Future<Output = V>) -> Entry<V> {
        infallible(self.or_try_init(init.map(Ok)).await)
    }

    /// See [`EntrySelector::or_try_init`].
    ///
    /// # Errors
    ///
    /// As for that method.
    pub async fn or_try_init<E: Send + Sync + 'static>(
        self,
        init: impl Future<Output = Result<V, E>>,
    ) -> Result<Entry<V>, Arc<E>> {
        self.selector.init(Some(self.is_unfit), init).await
    }
}

impl<K, V, Q, U: FnMut(&V) -> bool> ReloadSelector<'_, K, V, Q, U, true>
where
    K: Borrow<Q> + Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    Q: Eq + ToOwned<Owned = K> + ?Sized,
{
    /// See [`EntrySelector::get`], which also says what cancelling it does.
    ///
    /// # Errors
    ///
    /// As for that method.
    pub async fn get(self) -> Result<Entry<V>, Error> {
        self.selector.load(Some(self.is_unfit)).await
    }
}

/// Shows no key.
impl<K, V, Q: ?Sized, const LOADS: bool> fmt::Debug for EntrySelector<'_, K, V, Q, LOADS> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut selector = f.debug_struct("EntrySelector");
        (selector.field("expire_after", &self.wishes.lifetime)).finish_non_exhaustive()
    }
}

impl<K, V, Q: ?Sized, U, const LOADS: bool> fmt::Debug for ReloadSelector<'_, K, V, Q, U, LOADS> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("ReloadSelector")
            .field(&self.selector)
            .finish()
    }
}
