//! The reads whose load runs in the caller.

use std::borrow::Borrow;
use std::convert::Infallible;
use std::hash::{BuildHasher, Hash};
use std::pin::pin;
use std::sync::Arc;

use futures::FutureExt;

use super::AsyncCache;

/// # Loads that run in the caller
///
/// These work like Tokio's `OnceCell`, for each key. The load runs in the calling task, so it may
/// borrow, need not be `Send`, and sees the task's locals. It is shared with every other way of reading
/// the key, and an insert or an invalidation that lands meanwhile keeps its value from being stored.
///
/// - If the caller who is running the load is dropped or panics, one of those who are waiting takes
///   over at once. The panic reaches only its own caller.
/// - A caller who cannot return the outcome that it waited for, such as an error of another type, a
///   timeout or an absence, loads for itself.
/// - [`load_timeout`](crate::CacheBuilder::load_timeout) never cuts the load short. It limits how long
///   others wait for it: one of them then takes over, and the first result is not stored.
/// - The load queues under [`max_concurrent_loads`](crate::CacheBuilder::max_concurrent_loads), and is
///   never refused. It keeps its permit until it ends, so give a load that can hang a timeout of its own.
/// - A call that would wait for itself runs its own load without waiting, and does not store the result.
impl<K, V, S> AsyncCache<K, V, S>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    S: BuildHasher,
{
    /// Returns the value for `key`, awaiting `init` if it is neither cached nor loading.
    ///
    /// ```
    /// # #[tokio::main] async fn main() -> Result<(), larder::BoxError> {
    /// let lengths = larder::CacheBuilder::<String, usize>::new().build_manual()?;
    /// let text = String::from("borrowed");
    /// assert_eq!(lengths.get_or_init("text", async { text.len() }).await, 8);
    /// # Ok(()) }
    /// ```
    ///
    /// # Panics
    ///
    /// A panic in `init`, or in the weigher or another hook as its value is stored, carries on into this
    /// caller.
    ///
    /// # Cancellation
    ///
    /// Dropping the returned future drops `init`. If others are waiting for it, one of them takes over.
    #[inline]
    pub async fn get_or_init<Q>(&self, key: &Q, init: impl Future<Output = V>) -> V
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized + 'static,
    {
        let probe = match self.quick_hit(key) {
            Ok(value) => return value,
            Err(probe) => probe,
        };
        let init = pin!(init.map(Ok));
        infallible(self.0.loads.get_or_try_init(probe, init).await)
    }

    /// Like [`get_or_init`](Self::get_or_init), for a load that can fail with any type of error.
    ///
    /// ```
    /// use std::num::ParseIntError;
    /// use std::sync::Arc;
    ///
    /// # #[tokio::main] async fn main() -> Result<(), larder::BoxError> {
    /// let ports = larder::CacheBuilder::<String, u16>::new().build_manual()?;
    /// assert_eq!(ports.get_or_try_init("http", async { "80".parse() }).await?, 80);
    ///
    /// let failed: Result<u16, Arc<ParseIntError>> =
    ///     ports.get_or_try_init("ssh", async { "twenty-two".parse() }).await;
    /// assert!(failed.is_err());
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// The error of `init`, or of the `init` that this call waited for if that has the same type. It is
    /// not cached, except under [`failure_backoff`](crate::CacheBuilder::failure_backoff).
    ///
    /// # Panics
    ///
    /// As for [`get_or_init`](Self::get_or_init).
    ///
    /// # Cancellation
    ///
    /// As for [`get_or_init`](Self::get_or_init).
    #[inline]
    pub async fn get_or_try_init<Q, E>(
        &self,
        key: &Q,
        init: impl Future<Output = Result<V, E>>,
    ) -> Result<V, Arc<E>>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized + 'static,
        E: Send + Sync + 'static,
    {
        let probe = match self.quick_hit(key) {
            Ok(value) => return Ok(value),
            Err(probe) => probe,
        };
        self.0.loads.get_or_try_init(probe, pin!(init)).await
    }

    /// Like [`get_or_init`](Self::get_or_init), for code that is not async. It needs no runtime, and
    /// does not use a shared tier.
    ///
    /// It blocks the thread while another caller loads the key. So if async code reads the same keys,
    /// do not call it on a runtime's own threads, where it could block the load that it waits for.
    /// Inside a removal listener it never waits, and runs `init` instead.
    ///
    /// ```
    /// let squares = larder::CacheBuilder::new().build_manual()?;
    /// assert_eq!(squares.blocking_get_or_init(&12, || 12 * 12), 144);
    /// # Ok::<(), larder::ConfigError>(())
    /// ```
    ///
    /// # Panics
    ///
    /// As for [`get_or_init`](Self::get_or_init).
    #[inline]
    pub fn blocking_get_or_init<Q>(&self, key: &Q, init: impl FnOnce() -> V) -> V
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized + 'static,
    {
        infallible(self.blocking_get_or_try_init(key, || Ok(init())))
    }

    /// Like [`blocking_get_or_init`](Self::blocking_get_or_init), for a load that can fail.
    ///
    /// ```
    /// let ports = larder::CacheBuilder::<String, u16>::new().build_manual()?;
    /// assert_eq!(ports.blocking_get_or_try_init("http", || "80".parse())?, 80);
    /// # Ok::<(), larder::BoxError>(())
    /// ```
    ///
    /// # Errors
    ///
    /// As for [`get_or_try_init`](Self::get_or_try_init).
    ///
    /// # Panics
    ///
    /// As for [`get_or_init`](Self::get_or_init).
    #[inline]
    pub fn blocking_get_or_try_init<Q, E>(
        &self,
        key: &Q,
        init: impl FnOnce() -> Result<V, E>,
    ) -> Result<V, Arc<E>>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized + 'static,
        E: Send + Sync + 'static,
    {
        (self.quick_hit(key)).or_else(|probe| self.0.loads.blocking_get_or_try_init(probe, init))
    }
}

fn infallible<V>(result: Result<V, Arc<Infallible>>) -> V {
    result.unwrap_or_else(|never| match *never {})
}
