//! Changing a key's value with async code.

use std::future::poll_fn;
use std::hash::{BuildHasher, Hash};
use std::pin::pin;
use std::sync::Arc;

use super::AsyncCache;
use crate::jobs::Job;

/// What an [`update`](AsyncCache::update) does with its key. That method has an example.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Update<V> {
    /// Change nothing: not the value, its timers, or a load that is in flight.
    Keep,
    /// Store this value, as [`insert`](AsyncCache::insert) does.
    Put(V),
    /// Drop the key, as [`invalidate`](AsyncCache::invalidate) does.
    Remove,
}

impl<K, V, S> AsyncCache<K, V, S>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    S: BuildHasher,
{
    /// Gives `change` the key's value, or `None`, and does what it decides. Returns the value that the
    /// cache then holds. Like [`insert`](Self::insert), it changes this process's cache only.
    ///
    /// Updates of one key take turns, in order of arrival. Each `change` runs exactly once, in its
    /// caller and with no lock held, so it may borrow and may call the cache. Reads do not wait for it.
    ///
    /// An insert, a write or an invalidation of the key that lands while `change` runs wins, and the
    /// update is then dropped. An update that would have to wait for itself, such as one inside another
    /// of the same key, runs at once, and wins in the same way.
    ///
    /// ```
    /// use larder::{BoxError, Update};
    ///
    /// # #[tokio::main] async fn main() -> Result<(), BoxError> {
    /// let attempts = larder::CacheBuilder::new().build_manual()?;
    /// let count = attempts.update("alice", |count: Option<u32>| async move {
    ///     match count.unwrap_or(0) {
    ///         3.. => Err("locked out"),
    ///         count => Ok(Update::Put(count + 1)),
    ///     }
    /// });
    /// assert_eq!(count.await?, Some(1));
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// The error of `change`, which leaves the cache as it was.
    ///
    /// # Panics
    ///
    /// A panic in `change`, the weigher or another hook carries on into the caller, and leaves the cache
    /// as it was.
    ///
    /// # Cancellation
    ///
    /// Dropping the returned future changes nothing, and gives the next update its turn.
    pub async fn update<E, F>(
        &self,
        key: K,
        change: impl FnOnce(Option<V>) -> F,
    ) -> Result<Option<V>, E>
    where
        F: Future<Output = Result<Update<V>, E>>,
    {
        let (store, probe) = (&self.0.store, self.probe(&key));
        let (job, wanted) = (Job::new(), vec![(key.clone(), probe.hash)]);
        let queues = self.0.updates.get_or_init(Arc::default);
        // It fails only if waiting would be a deadlock, and the update then runs as part of its caller.
        let turn = (queues.enqueue(&store.keys, wanted, job.clone(), Job::wait_for)).ok();
        let job = match &turn {
            Some((turn, _)) => {
                turn.wait().await;
                job
            }
            None => Job::current().unwrap_or(job),
        };

        let (open, old) = store.open_update(&probe);
        let update = {
            let mut future = pin!(job.enter(|| change(old)));
            poll_fn(|cx| job.enter(|| future.as_mut().poll(cx))).await?
        };
        let (is_applied, new) = match update {
            Update::Keep => (false, None),
            Update::Remove => (open.apply(None), None),
            Update::Put(value) => (
                open.apply(Some(store.prepare(&key, value.clone()))),
                Some(value),
            ),
        };
        Ok(match is_applied {
            true => new,
            false => store.peek(&probe, V::clone),
        })
    }
}
