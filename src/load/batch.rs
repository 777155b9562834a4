//! The keys of one bulk call, and the way to answer them.

use std::fmt;
use std::hash::Hash;
use std::sync::Arc;

use super::call::Work;
use crate::error::{BoxError, Error, ErrorKind, catch};
use crate::jobs::Job;
use crate::store::{BatchStart, KeyIndex, OldValue, Store};
use crate::store::{FlightGuard, Request};
use crate::util::log::log_warning;
use crate::util::sync::Mutex;

/// The keys that an [`AsyncBulkCacheLoader`](crate::AsyncBulkCacheLoader) is asked for.
///
/// Each answer is stored, and wakes that key's waiters, at once. A key's first answer is the one
/// that counts.
pub struct Batch<K, V> {
    store: Arc<Store<K, V>>,
    keys: Vec<K>,
    old_values: Vec<Option<OldValue<V>>>,
    positions: KeyIndex,
    unanswered: Mutex<Vec<Option<FlightGuard<K, V>>>>,
    start: BatchStart,
}

impl<K, V> Batch<K, V> {
    /// The keys to load. There is at least one, and none appears twice.
    #[must_use]
    pub fn keys(&self) -> &[K] {
        &self.keys
    }
}

impl<K, V> Batch<K, V>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
{
    /// The cached value of a key that is being refreshed, or `None` for a first load.
    #[must_use]
    pub fn old_value(&self, key: &K) -> Option<&V> {
        self.old_values[self.position(key)?].as_deref()
    }

    /// Answers a key. One that was not asked for is cached too, unless it has been written or
    /// invalidated since the batch started.
    pub fn complete(&self, key: K, value: V) {
        match self.position(&key) {
            Some(position) => self.answer(position, value),
            None => self.offer(key, value),
        }
    }

    /// Fails one key, with [`ErrorKind::Load`], and leaves the others as they are.
    pub fn fail(&self, key: &K, error: impl Into<BoxError>) {
        let error = Error::caused_by(ErrorKind::Load, error.into());
        match self
            .position(key)
            .and_then(|position| self.take_guard(position))
        {
            Some(guard) => guard.answer(Err(error)),
            None => self.warn(&error, "a bulk loader failed a key that was not waiting"),
        }
    }

    pub(super) fn new(
        store: &Arc<Store<K, V>>,
        requests: Vec<Request<K, V>>,
        job: &Job,
        start: BatchStart,
    ) -> Self {
        let count = requests.len();
        let (mut keys, mut old_values) = (Vec::with_capacity(count), Vec::with_capacity(count));
        let mut guards = Vec::with_capacity(count);
        let mut positions = KeyIndex::with_capacity(count);
        for mut request in requests {
            request.guard.assign(job.clone());
            positions.insert(request.hash, keys.len());
            keys.push(request.key);
            old_values.push(request.old);
            guards.push(Some(request.guard));
        }
        Self {
            store: store.clone(),
            keys,
            old_values,
            positions,
            unanswered: Mutex::new(guards),
            start,
        }
    }

    /// Stores the keys that were not asked for first, so that every waiter finds them cached.
    pub(super) fn complete_all(&self, pairs: impl IntoIterator<Item = (K, V)>) {
        let mut answers = Vec::with_capacity(self.keys.len());
        for (key, value) in pairs {
            match self.position(&key) {
                Some(position) => answers.push((position, value)),
                None => self.offer(key, value),
            }
        }
        for (position, value) in answers {
            self.answer(position, value);
        }
    }

    /// The work of answering this batch with what `pairs` comes to.
    pub(super) fn completed_by<Pairs: IntoIterator<Item = (K, V)>>(
        self: Arc<Self>,
        pairs: impl Future<Output = Result<Pairs, BoxError>> + Send + 'static,
    ) -> Work<()> {
        Box::pin(async move {
            self.complete_all(pairs.await?);
            Ok(())
        })
    }

    /// Gives the keys still unanswered the result of the call as a whole.
    pub(super) fn conclude(&self, result: Result<(), Error>) {
        let mut guards = std::mem::take(&mut *self.unanswered.lock());
        guards.retain(Option::is_some);
        if let (Err(error), []) = (&result, &guards[..]) {
            self.warn(
                error,
                "a bulk loader failed after it had answered every key",
            );
        }
        for (position, mut guard) in guards.into_iter().flatten().enumerate() {
            if position > 0 && result.is_err() {
                guard.suppress_log();
            }
            guard.answer(result.clone().map(|()| None));
        }
    }

    fn position(&self, key: &K) -> Option<usize> {
        let probe = self.store.keys.probe(key);
        self.positions.find(&probe, |position| &self.keys[position])
    }

    fn take_guard(&self, position: usize) -> Option<FlightGuard<K, V>> {
        self.unanswered.lock().get_mut(position)?.take()
    }

    fn answer(&self, position: usize, value: V) {
        if let Some(guard) = self.take_guard(position) {
            guard.answer(catch(|| {
                Some(self.store.prepare(&self.keys[position], value))
            }));
        }
    }

    fn offer(&self, key: K, value: V) {
        let offered = catch(|| {
            let loaded = self.store.prepare(&key, value);
            self.store.offer(key, loaded, &self.start);
        });
        if let Err(error) = offered {
            self.warn(&error, "a key that nobody asked for could not be stored");
        }
    }

    fn warn(&self, error: &Error, message: &str) {
        log_warning!(cache = self.store.label(), %error, "{message}");
    }
}

impl<K, V> fmt::Debug for Batch<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut batch = f.debug_struct("Batch");
        batch
            .field("keys", &self.keys.len())
            .finish_non_exhaustive()
    }
}
