//! The writer trait.

use std::sync::Arc;

use async_trait::async_trait;

use crate::error::BoxError;

/// Carries [`write`](crate::AsyncCache::write), [`delete`](crate::AsyncCache::delete) and their
/// batch forms to the source behind the cache. Nothing else calls it.
///
/// Calls that share a key never overlap. A writer may read the cache; if it writes a key that it is
/// itself writing, it gets [`Recursive`](crate::ErrorKind::Recursive).
///
/// ```
/// use larder::{BoxError, CacheBuilder, CacheWriter, async_trait};
/// use std::{collections::HashMap, sync::Mutex};
///
/// #[derive(Default)]
/// struct Table(Mutex<HashMap<u64, String>>);
///
/// #[async_trait]
/// impl CacheWriter<u64, String> for Table {
///     async fn write(&self, id: &u64, name: &String) -> Result<(), BoxError> {
///         self.0.lock().unwrap().insert(*id, name.clone());
///         Ok(())
///     }
///
///     async fn delete(&self, id: &u64) -> Result<(), BoxError> {
///         self.0.lock().unwrap().remove(id);
///         Ok(())
///     }
/// }
///
/// let names = CacheBuilder::new().writer(Table::default()).build_manual()?;
/// # Ok::<(), larder::ConfigError>(())
/// ```
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a writer of `{V}` values for `{K}` keys",
    label = "not a writer",
    note = "implement `CacheWriter<{K}, {V}>` for it, under `#[larder::async_trait]`"
)]
#[async_trait]
pub trait CacheWriter<K, V>: Send + Sync + 'static
where
    K: Send + Sync + 'static,
    V: Send + Sync + 'static,
{
    /// Stores one entry.
    ///
    /// # Errors
    ///
    /// An error reaches the caller, and the cache keeps its old value.
    async fn write(&self, key: &K, value: &V) -> Result<(), BoxError>;

    /// Deletes one key, which need not exist.
    ///
    /// # Errors
    ///
    /// An error reaches the caller, and the cache keeps its old value.
    async fn delete(&self, key: &K) -> Result<(), BoxError>;

    /// Stores entries with distinct keys. The default calls [`write`](Self::write) for each, and
    /// goes on after a failure.
    ///
    /// # Errors
    ///
    /// On an error, leave in `entries` exactly those that failed. If none is left, the cache cannot
    /// tell what happened: it invalidates them all, and reports them all as failed.
    async fn write_all(&self, entries: &mut Vec<(K, V)>) -> Result<(), BoxError> {
        let mut first_error = None;
        for (key, value) in std::mem::take(entries) {
            if let Err(error) = self.write(&key, &value).await {
                first_error.get_or_insert(error);
                entries.push((key, value));
            }
        }
        first_error.map_or(Ok(()), Err)
    }

    /// Deletes distinct keys. The default calls [`delete`](Self::delete) for each, and goes on after
    /// a failure.
    ///
    /// # Errors
    ///
    /// As for [`write_all`](Self::write_all): leave in `keys` exactly those that failed.
    async fn delete_all(&self, keys: &mut Vec<K>) -> Result<(), BoxError> {
        let mut first_error = None;
        for key in std::mem::take(keys) {
            if let Err(error) = self.delete(&key).await {
                first_error.get_or_insert(error);
                keys.push(key);
            }
        }
        first_error.map_or(Ok(()), Err)
    }
}

#[diagnostic::do_not_recommend]
#[async_trait]
impl<K, V, W> CacheWriter<K, V> for Arc<W>
where
    K: Send + Sync + 'static,
    V: Send + Sync + 'static,
    W: CacheWriter<K, V> + ?Sized,
{
    async fn write(&self, key: &K, value: &V) -> Result<(), BoxError> {
        (**self).write(key, value).await
    }

    async fn delete(&self, key: &K) -> Result<(), BoxError> {
        (**self).delete(key).await
    }

    async fn write_all(&self, entries: &mut Vec<(K, V)>) -> Result<(), BoxError> {
        (**self).write_all(entries).await
    }

    async fn delete_all(&self, keys: &mut Vec<K>) -> Result<(), BoxError> {
        (**self).delete_all(keys).await
    }
}
