//! The loader traits, and their implementations for closures of various shapes and for `Arc`.

use std::hash::Hash;
use std::sync::Arc;

use async_trait::async_trait;
use futures::future::{BoxFuture, TryFutureExt};

use super::batch::Batch;
use crate::error::BoxError;

/// The future of a load that borrows nothing.
pub(crate) type Fetch<V> = BoxFuture<'static, Result<Option<V>, BoxError>>;

/// Other crates cannot name this, so they can neither call nor implement a method that takes it.
#[derive(Debug)]
pub struct Sealed;

/// Fetches the value for one key.
///
/// A closure `Fn(K) -> impl Future<Output = Result<V, BoxError>>` is a loader, and the
/// [`loader`](crate::loader) module adapts other shapes. Implement the trait to make use of the old
/// value in a reload.
///
/// ```
/// use larder::{AsyncCacheLoader, BoxError, CacheBuilder, async_trait};
///
/// struct Directory(Vec<String>);
///
/// #[async_trait]
/// impl AsyncCacheLoader<usize, String> for Directory {
///     async fn load(&self, index: &usize) -> Result<Option<String>, BoxError> {
///         Ok(self.0.get(*index).cloned())
///     }
/// }
///
/// let names = CacheBuilder::new().build(Directory(vec!["first".into()]))?;
/// # Ok::<(), larder::ConfigError>(())
/// ```
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a loader of `{V}` values for `{K}` keys",
    label = "not a loader",
    note = "a loader closure takes the key by value and returns a future of `Result<V, BoxError>`: `move |key: {K}| async move {{ Ok(value) }}`",
    note = "for a closure that returns an `Option`, is not async or takes no key, see `larder::loader`; for one that takes a `Vec` of keys, call `build_bulk`"
)]
#[async_trait]
pub trait AsyncCacheLoader<K, V>: Send + Sync + 'static
where
    K: Send + Sync + 'static,
    V: Send + Sync + 'static,
{
    /// The value for `key`, or `None` if the source has no such key.
    ///
    /// # Errors
    ///
    /// An error reaches everyone who waits for this key, and is not cached.
    async fn load(&self, key: &K) -> Result<Option<V>, BoxError>;

    /// A new value for a key that is cached as `old`. `None` removes the entry. By default this
    /// calls [`load`](Self::load).
    ///
    /// # Errors
    ///
    /// After an error the cache keeps `old`, and tries again after a back-off.
    async fn reload(&self, key: &K, old: &V) -> Result<Option<V>, BoxError> {
        let _ = old;
        self.load(key).await
    }

    /// Not public API. A closure's future borrows nothing, so the cache need not wrap it in another
    /// that owns the key and the loader. Any other loader gives the key back.
    #[doc(hidden)]
    fn load_owned(&self, key: K, _: Sealed) -> Result<Fetch<V>, K> {
        Err(key)
    }
}

/// Fetches the values for many keys in one call.
///
/// A closure from `Vec<K>` to a future of `Result<impl IntoIterator<Item = (K, V)>, BoxError>` is a
/// bulk loader. Implement the trait to answer keys as they arrive, or to fail them one by one.
///
/// ```
/// use larder::{AsyncBulkCacheLoader, Batch, BoxError, CacheBuilder, async_trait};
///
/// struct Numbers;
///
/// #[async_trait]
/// impl AsyncBulkCacheLoader<String, u32> for Numbers {
///     async fn load_all(&self, batch: &Batch<String, u32>) -> Result<(), BoxError> {
///         for text in batch.keys() {
///             match text.parse() {
///                 Ok(number) => batch.complete(text.clone(), number),
///                 Err(error) => batch.fail(text, error),
///             }
///         }
///         Ok(())
///     }
/// }
///
/// let numbers = CacheBuilder::new().build_bulk(Numbers)?;
/// # Ok::<(), larder::ConfigError>(())
/// ```
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a bulk loader of `{V}` values for `{K}` keys",
    label = "not a bulk loader",
    note = "a bulk closure takes a `Vec` of keys and returns a future of pairs: `move |keys: Vec<{K}>| async move {{ Ok(vec![(key, value)]) }}`",
    note = "for a closure that takes one key, call `build`"
)]
#[async_trait]
pub trait AsyncBulkCacheLoader<K, V>: Send + Sync + 'static {
    /// Answers the keys of `batch`. After `Ok`, a key left unanswered is not found.
    ///
    /// # Errors
    ///
    /// An error goes to the keys left unanswered. Those answered before it stay cached.
    async fn load_all(&self, batch: &Batch<K, V>) -> Result<(), BoxError>;
}

#[async_trait]
impl<K, V, F, Fut> AsyncCacheLoader<K, V> for F
where
    K: Clone + Send + Sync + 'static,
    V: Send + Sync + 'static,
    F: Fn(K) -> Fut + Send + Sync + 'static,
    Fut: Future<Output = Result<V, BoxError>> + Send,
{
    async fn load(&self, key: &K) -> Result<Option<V>, BoxError> {
        self(key.clone()).await.map(Some)
    }

    fn load_owned(&self, key: K, _: Sealed) -> Result<Fetch<V>, K> {
        Ok(fetch_with(self, key))
    }
}

/// A closure that loads. With its future as an associated type, the compiler can tell that the future
/// of a `'static` closure is `'static` too.
trait LoadFn<K> {
    type Found;
    type Future: Future<Output = Result<Self::Found, BoxError>> + Send;

    fn start(&self, key: K) -> Self::Future;
}

impl<K, T, F, Fut> LoadFn<K> for F
where
    F: Fn(K) -> Fut,
    Fut: Future<Output = Result<T, BoxError>> + Send,
{
    type Found = T;
    type Future = Fut;

    fn start(&self, key: K) -> Fut {
        self(key)
    }
}

#[inline]
fn fetch_with<K: 'static, V: 'static, F>(load: &F, key: K) -> Fetch<V>
where
    F: LoadFn<K, Found: Into<Option<V>>> + 'static,
{
    Box::pin(load.start(key).map_ok(Into::into))
}

#[async_trait]
impl<K, V, F, Fut, Pairs> AsyncBulkCacheLoader<K, V> for F
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    F: Fn(Vec<K>) -> Fut + Send + Sync + 'static,
    Fut: Future<Output = Result<Pairs, BoxError>> + Send,
    Pairs: IntoIterator<Item = (K, V)>,
{
    async fn load_all(&self, batch: &Batch<K, V>) -> Result<(), BoxError> {
        batch.complete_all(self(batch.keys().to_vec()).await?);
        Ok(())
    }
}

#[diagnostic::do_not_recommend]
#[async_trait]
impl<K, V, L> AsyncCacheLoader<K, V> for Arc<L>
where
    K: Send + Sync + 'static,
    V: Send + Sync + 'static,
    L: AsyncCacheLoader<K, V> + ?Sized,
{
    async fn load(&self, key: &K) -> Result<Option<V>, BoxError> {
        (**self).load(key).await
    }

    async fn reload(&self, key: &K, old: &V) -> Result<Option<V>, BoxError> {
        (**self).reload(key, old).await
    }

    fn load_owned(&self, key: K, sealed: Sealed) -> Result<Fetch<V>, K> {
        (**self).load_owned(key, sealed)
    }
}

#[diagnostic::do_not_recommend]
#[async_trait]
impl<K, V, L> AsyncBulkCacheLoader<K, V> for Arc<L>
where
    K: Send + Sync + 'static,
    V: Send + Sync + 'static,
    L: AsyncBulkCacheLoader<K, V> + ?Sized,
{
    async fn load_all(&self, batch: &Batch<K, V>) -> Result<(), BoxError> {
        (**self).load_all(batch).await
    }
}

/// A loader from a closure that returns `None` for a key that does not exist.
///
/// ```
/// use larder::{CacheBuilder, loader};
///
/// # #[tokio::main] async fn main() -> Result<(), larder::BoxError> {
/// let halves = CacheBuilder::new()
///     .build(loader::optional(|n: u32| async move { Ok((n % 2 == 0).then_some(n / 2)) }))?;
///
/// assert_eq!(halves.get_optional(&7).await?, None);
/// # Ok(()) }
/// ```
pub fn optional<K, V, F, Fut>(load: F) -> impl AsyncCacheLoader<K, V>
where
    K: Clone + Send + Sync + 'static,
    V: Send + Sync + 'static,
    F: Fn(K) -> Fut + Send + Sync + 'static,
    Fut: Future<Output = Result<Option<V>, BoxError>> + Send,
{
    Optional(load)
}

struct Optional<F>(F);

#[async_trait]
impl<K, V, F, Fut> AsyncCacheLoader<K, V> for Optional<F>
where
    K: Clone + Send + Sync + 'static,
    V: Send + Sync + 'static,
    F: Fn(K) -> Fut + Send + Sync + 'static,
    Fut: Future<Output = Result<Option<V>, BoxError>> + Send,
{
    async fn load(&self, key: &K) -> Result<Option<V>, BoxError> {
        self.0(key.clone()).await
    }

    fn load_owned(&self, key: K, _: Sealed) -> Result<Fetch<V>, K> {
        Ok(fetch_with(&self.0, key))
    }
}

/// A loader from a closure that needs no key, as for a cache of one value under the key `()`.
///
/// ```
/// use larder::{CacheBuilder, loader};
///
/// # #[tokio::main] async fn main() -> Result<(), larder::BoxError> {
/// let motto = CacheBuilder::new().build(loader::supplier(|| async { Ok("keep cool") }))?;
///
/// assert_eq!(motto.get(&()).await?, "keep cool");
/// # Ok(()) }
/// ```
pub fn supplier<K, V, F, Fut>(supply: F) -> impl AsyncCacheLoader<K, V>
where
    K: Clone + Send + Sync + 'static,
    V: Send + Sync + 'static,
    F: Fn() -> Fut + Send + Sync + 'static,
    Fut: Future<Output = Result<V, BoxError>> + Send,
{
    move |_: K| supply()
}
