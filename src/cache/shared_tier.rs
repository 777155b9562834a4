//! The method that speaks to the other processes.

use std::borrow::Borrow;
use std::hash::{BuildHasher, Hash};

use super::AsyncCache;
use crate::error::Error;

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
        let key = key.to_owned();
        match &self.0.loads.tier {
            Some(tier) => tier.clone().invalidate_everywhere(key).await?,
            None => self.invalidate::<K>(&key),
        }
        Ok(())
    }
}
