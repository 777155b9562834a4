//! Loaders made from closures of other shapes.

use std::sync::Arc;

use async_trait::async_trait;
use tokio::runtime::Handle;
use tokio::task::AbortHandle;
use tracing::Span;

use super::AsyncCacheLoader;
use crate::error::BoxError;
use crate::jobs::JobId;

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

/// A loader from a synchronous function, which runs on Tokio's blocking pool.
///
/// A call that is still waiting for a thread when its load times out, or its cache is dropped, never
/// starts. One that has started cannot be interrupted: it runs on, no longer counted by
/// `max_concurrent_loads`, and its result is dropped.
///
/// ```
/// use larder::{CacheBuilder, loader};
/// use std::path::PathBuf;
///
/// let files = CacheBuilder::new()
///     .build(loader::blocking(|path: PathBuf| Ok(std::fs::read_to_string(path)?)))?;
/// # Ok::<(), larder::ConfigError>(())
/// ```
pub fn blocking<K, V, F>(load: F) -> impl AsyncCacheLoader<K, V>
where
    K: Clone + Send + Sync + 'static,
    V: Send + Sync + 'static,
    F: Fn(K) -> Result<V, BoxError> + Send + Sync + 'static,
{
    let load = Arc::new(load);
    move |key: K| {
        let load = load.clone();
        async move {
            // The function is still part of this load, wherever it runs.
            let (job, span) = (JobId::current().unwrap_or_else(JobId::new), Span::current());
            let thread = Handle::try_current()?
                .spawn_blocking(move || span.in_scope(|| job.enter(|| load(key))));
            let _abort = AbortOnDrop(thread.abort_handle());
            match thread.await.map_err(tokio::task::JoinError::try_into_panic) {
                Ok(result) => result,
                Err(Ok(panic)) => std::panic::resume_unwind(panic),
                // The runtime is shutting down, and is about to drop this load too.
                Err(Err(_)) => std::future::pending().await,
            }
        }
    }
}

/// Keeps a blocking call from starting. It has no effect on one that has started.
struct AbortOnDrop(AbortHandle);

impl Drop for AbortOnDrop {
    fn drop(&mut self) {
        self.0.abort();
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
