//! The cache that has a loader.

use std::borrow::Borrow;
use std::collections::HashMap;
use std::fmt;
use std::hash::{BuildHasher, Hash};
use std::ops::Deref;

use super::manual::{AsyncCache, collect_found};
use super::selector::EntrySelector;
use crate::error::Error;
use crate::flight::{Claim, claim_one};
use crate::hasher::DefaultHashBuilder;
use crate::jobs::Purpose;
use crate::load::bulk;
use crate::outcome::{Outcome, ReadKind, Reader, required};
use crate::scan::Iter;

/// A cache that loads what it lacks, made by [`build`](crate::CacheBuilder::build) or
/// [`build_bulk`](crate::CacheBuilder::build_bulk). It dereferences to [`AsyncCache`], which has the
/// methods that need no loader.
///
/// Clones are cheap, and share one cache.
///
/// ```
/// use larder::{AsyncLoadingCache, CacheBuilder};
///
/// # #[tokio::main] async fn main() -> Result<(), larder::BoxError> {
/// let lengths: AsyncLoadingCache<String, usize> = CacheBuilder::new()
///     .maximum_size(10_000)
///     .build(|word: String| async move { Ok(word.len()) })?;
///
/// assert_eq!(lengths.get("larder").await?, 6);
/// lengths.invalidate("larder");
/// # Ok(()) }
/// ```
pub struct AsyncLoadingCache<K, V, S = DefaultHashBuilder>(pub(crate) AsyncCache<K, V, S>);

impl<K, V, S> AsyncLoadingCache<K, V, S>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    S: BuildHasher,
{
    /// Returns the value for `key`, loading it if need be. Concurrent calls share one load and its
    /// outcome. A value that is due for a refresh is returned at once, and reloaded in the background.
    ///
    /// ```
    /// # #[tokio::main] async fn main() -> Result<(), larder::BoxError> {
    /// let squares = larder::CacheBuilder::new().build(|n: u64| async move { Ok(n * n) })?;
    /// assert_eq!(squares.get(&12).await?, 144);
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// An error is not cached. Its [kind](Error::kind) is one of:
    ///
    /// - `NotFound`: the source has no such key.
    /// - `Load`, `Panicked` or `TimedOut`: the load failed.
    /// - `Overloaded`: the queue of loads was full.
    /// - `Recursive`: a loader asked for a key that is waiting for that loader.
    /// - `Shutdown`: the load's runtime is gone.
    ///
    /// # Cancellation
    ///
    /// Dropping the returned future does not stop the load, which finishes and is stored.
    #[inline]
    pub async fn get<Q>(&self, key: &Q) -> Result<V, Error>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized + 'static,
    {
        let wait = match self.hit(key) {
            Ok(value) => return Ok(value),
            Err(probe) => match self.driver().read(&probe) {
                Ok(result) => return required(result),
                Err(reading) => reading,
            },
        };
        required(wait.await)
    }

    /// Like [`get`](Self::get), but a key that the source lacks is `Ok(None)`.
    ///
    /// ```
    /// # #[tokio::main] async fn main() -> Result<(), larder::BoxError> {
    /// let digits = larder::CacheBuilder::new()
    ///     .build(larder::loader::optional(|c: char| async move { Ok(c.to_digit(10)) }))?;
    /// assert_eq!(digits.get_optional(&'x').await?, None);
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// As for [`get`](Self::get), `NotFound` aside.
    ///
    /// # Cancellation
    ///
    /// Dropping the returned future does not stop the load.
    #[inline]
    pub async fn get_optional<Q>(&self, key: &Q) -> Result<Option<V>, Error>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized + 'static,
    {
        let wait = match self.hit(key) {
            Ok(value) => return Ok(Some(value)),
            Err(probe) => match self.driver().read(&probe) {
                Ok(result) => return result,
                Err(reading) => reading,
            },
        };
        wait.await
    }

    /// Like [`AsyncCache::entry`], but the selector can also [`get`](EntrySelector::get) through the loader.
    ///
    /// ```
    /// # #[tokio::main] async fn main() -> Result<(), larder::BoxError> {
    /// let squares = larder::CacheBuilder::new().build(|n: u64| async move { Ok(n * n) })?;
    /// squares.get(&12).await?;
    /// assert_eq!(squares.entry(&12).get().await?.origin(), larder::Origin::Hit);
    /// # Ok(()) }
    /// ```
    pub fn entry<'a, Q>(&'a self, key: &'a Q) -> EntrySelector<'a, K, V, Q, true>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized + 'static,
    {
        self.select(key)
    }

    /// Returns the values for `keys`, leaving out those that the source lacks.
    ///
    /// It serves the hits, joins the loads in flight, and loads only the rest: in bulk calls, or
    /// concurrently if the loader takes one key.
    ///
    /// ```
    /// # #[tokio::main] async fn main() -> Result<(), larder::BoxError> {
    /// let squares = larder::CacheBuilder::new().build_bulk(|numbers: Vec<u64>| async move {
    ///     Ok(numbers.into_iter().map(|n| (n, n * n)))
    /// })?;
    /// assert_eq!(squares.get_all([2, 3]).await?, [(2, 4), (3, 9)].into());
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// Once every key has an outcome, the error of the first that failed; see [`get`](Self::get). The
    /// other keys stay cached.
    ///
    /// # Cancellation
    ///
    /// Dropping the returned future stops none of the loads.
    pub fn get_all(
        &self,
        keys: impl IntoIterator<Item = K>,
    ) -> impl Future<Output = Result<HashMap<K, V>, Error>> {
        let keys = Vec::from_iter(keys);
        async {
            let outcomes = bulk::get_all(self.driver(), keys, ReadKind::Get).await;
            collect_found(outcomes, |outcome| self.served(outcome).into_optional())
        }
    }

    /// Like [`get_all`](Self::get_all), but gives each distinct key its own outcome, in the order
    /// asked. An outcome is what [`get`](Self::get) would have returned.
    ///
    /// ```
    /// # #[tokio::main] async fn main() -> Result<(), larder::BoxError> {
    /// let bytes = larder::CacheBuilder::new().build(|n: u32| async move { Ok(u8::try_from(n)?) })?;
    ///
    /// let outcomes = bytes.get_each([300, 7]).await;
    /// assert!(matches!(outcomes[..], [(300, Err(_)), (7, Ok(7))]));
    /// # Ok(()) }
    /// ```
    ///
    /// # Cancellation
    ///
    /// Dropping the returned future stops none of the loads.
    pub fn get_each(
        &self,
        keys: impl IntoIterator<Item = K>,
    ) -> impl Future<Output = Vec<(K, Result<V, Error>)>> {
        let keys = Vec::from_iter(keys);
        async {
            let outcomes = bulk::get_all(self.driver(), keys, ReadKind::Get).await;
            outcomes
                .map(|(key, outcome)| (key, self.served(outcome).into_required()))
                .collect()
        }
    }

    /// Reloads a key now, whatever its age, or loads it if it is not cached. It returns once the cache
    /// is updated; until then reads get the old value. `None` means that the key no longer exists.
    ///
    /// It joins a load that is already in flight, which may have read the source before this call. To
    /// rule that out, [`invalidate`](AsyncCache::invalidate) and then [`get`](Self::get). With a shared
    /// tier it also takes a fresher copy from there, which
    /// [`invalidate_shared`](AsyncCache::invalidate_shared) rules out.
    ///
    /// ```
    /// # #[tokio::main] async fn main() -> Result<(), larder::BoxError> {
    /// # let squares = larder::CacheBuilder::new().build(|n: u64| async move { Ok(n * n) })?;
    /// squares.insert(3, 0);
    /// assert_eq!(squares.refresh(&3).await?, Some(9));
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// As for [`get_optional`](Self::get_optional). The old value is kept.
    ///
    /// # Cancellation
    ///
    /// Dropping the returned future does not stop the reload.
    pub async fn refresh<Q>(&self, key: &Q) -> Result<Option<V>, Error>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized + 'static,
    {
        let (driver, reader) = (self.driver(), Reader::new(ReadKind::Refresh));
        let pending = match claim_one(&driver.store, &self.probe(key), &reader) {
            Claim::Follow(pending) => pending,
            Claim::Lead(request) => driver.lead(request.into_owned(), Purpose::Refresh),
        };
        let outcome = driver.finish_read(pending, Purpose::Refresh).await;
        outcome.into_refreshed()
    }

    /// Calls [`refresh`](Self::refresh) for many keys at once, in bulk if the loader allows. It returns
    /// the new values, leaving out the keys that no longer exist.
    ///
    /// ```
    /// # #[tokio::main] async fn main() -> Result<(), larder::BoxError> {
    /// # let squares = larder::CacheBuilder::new().build(|n: u64| async move { Ok(n * n) })?;
    /// squares.insert_all([(2, 0), (3, 0)]);
    /// let cached = squares.iter().map(|(key, _)| key);
    /// assert_eq!(squares.refresh_all(cached).await?, [(2, 4), (3, 9)].into());
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// As for [`get_all`](Self::get_all). A key that fails keeps its old value.
    ///
    /// # Cancellation
    ///
    /// Dropping the returned future stops none of the reloads.
    pub fn refresh_all(
        &self,
        keys: impl IntoIterator<Item = K>,
    ) -> impl Future<Output = Result<HashMap<K, V>, Error>> {
        let keys = Vec::from_iter(keys);
        async {
            let outcomes = bulk::get_all(self.driver(), keys, ReadKind::Refresh).await;
            collect_found(outcomes, Outcome::into_refreshed)
        }
    }
}

impl<K, V, S> Deref for AsyncLoadingCache<K, V, S> {
    type Target = AsyncCache<K, V, S>;

    #[inline]
    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

impl<K, V, S> From<AsyncLoadingCache<K, V, S>> for AsyncCache<K, V, S> {
    fn from(cache: AsyncLoadingCache<K, V, S>) -> Self {
        cache.0
    }
}

impl<'a, K, V, S> IntoIterator for &'a AsyncLoadingCache<K, V, S>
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

impl<K, V, S> Clone for AsyncLoadingCache<K, V, S> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<K, V, S> fmt::Debug for AsyncLoadingCache<K, V, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.describe("AsyncLoadingCache", f)
    }
}
