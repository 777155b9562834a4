//! The methods that go through the writer.

use std::borrow::Borrow;
use std::hash::{BuildHasher, Hash};

use super::AsyncCache;
use crate::error::{BatchWriteError, Error};
use crate::write::Change;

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
