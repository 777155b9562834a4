//! Loaders made from closures of other shapes.

use async_trait::async_trait;

use super::AsyncCacheLoader;
use crate::error::BoxError;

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
