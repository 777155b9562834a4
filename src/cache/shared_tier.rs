//! The methods that speak to the other processes.

use std::borrow::Borrow;
use std::hash::{BuildHasher, Hash};

use super::AsyncCache;
use crate::error::Error;
use crate::shared_tier::Scope;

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
        self.0.loads.tier.as_ref().map(|tier| tier.is_up())
    }

    async fn invalidate_everywhere(&self, scope: Scope<K>) -> Result<(), Error> {
        match &self.0.loads.tier {
            Some(tier) => tier.invalidate_everywhere(scope).await?,
            None => scope.invalidate_in(&self.0.loads.store),
        }
        Ok(())
    }
}
