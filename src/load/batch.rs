//! The keys of one bulk call, and the way to answer them.

use std::fmt;
use std::hash::Hash;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::error::{BoxError, Error, ErrorKind, catch};
use crate::flight::{Heard, Request, Ticket};
use crate::jobs::Job;
use crate::key::KeyIndex;
use crate::store::{Condition, Moment, OldValue, Store};

use crate::util::sync::Mutex;

/// The keys that an [`AsyncBulkCacheLoader`](crate::AsyncBulkCacheLoader) is asked for.
///
/// Each answer is stored, and wakes that key's waiters, at once. A key's first answer is the one
/// that counts.
pub struct Batch<K, V> {
    pub(super) store: Arc<Store<K, V>>,
    /// The job that the waiters of all its keys wait for.
    pub(super) job: Job,
    keys: Vec<K>,
    old_values: Vec<Option<Box<OldValue<V>>>>,
    positions: KeyIndex,
    unanswered: Mutex<Vec<Option<Ticket<K, V>>>>,
    /// How many keys the loader has failed one by one.
    pub(super) failed: AtomicUsize,
    began: Moment,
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
        Some(self.old_values[self.position(key)?].as_deref()?)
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
        match self.position(key).and_then(|at| self.take_ticket(at)) {
            Some(ticket) => {
                self.failed.fetch_add(1, Relaxed);
                ticket.answer(Err(error));
            }
            None => self.warn(&error, "a bulk loader failed a key that was not waiting"),
        }
    }

    /// Says at once that the source has no such key. A key that is left unanswered counts as absent too,
    /// but only when the call has ended well.
    ///
    /// ```
    /// # use larder::{AsyncBulkCacheLoader, Batch, BoxError, async_trait};
    /// struct Halves;
    ///
    /// #[async_trait]
    /// impl AsyncBulkCacheLoader<u32, u32> for Halves {
    ///     async fn load_all(&self, batch: &Batch<u32, u32>) -> Result<(), BoxError> {
    ///         for key in batch.keys() {
    ///             if key % 2 == 0 { batch.complete(*key, key / 2) } else { batch.not_found(key) }
    ///         }
    ///         Ok(())
    ///     }
    /// }
    /// ```
    pub fn not_found(&self, key: &K) {
        if let Some(ticket) = self.position(key).and_then(|at| self.take_ticket(at)) {
            ticket.answer(Ok(None));
        }
    }

    pub(super) fn new(
        store: Arc<Store<K, V>>,
        requests: Vec<Request<K, V>>,
        began: Moment,
        job: Job,
    ) -> Self {
        let count = requests.len();
        let (mut keys, mut old_values) = (Vec::with_capacity(count), Vec::with_capacity(count));
        let mut tickets = Vec::with_capacity(count);
        let mut positions = KeyIndex::with_capacity(count);
        for mut request in requests {
            request.ticket.assign(job.clone());
            positions.insert(request.ticket.hash(), keys.len());
            keys.push(request.key);
            old_values.push(request.old);
            tickets.push(Some(request.ticket));
        }
        Self {
            store,
            job,
            keys,
            old_values,
            positions,
            unanswered: Mutex::new(tickets),
            failed: AtomicUsize::new(0),
            began,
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

    /// Gives the keys still unanswered the result of the call as a whole.
    pub(super) fn conclude(&self, result: Result<(), Error>) {
        let mut tickets = std::mem::take(&mut *self.unanswered.lock());
        tickets.retain(Option::is_some);
        if let (Err(error), []) = (&result, &tickets[..]) {
            self.warn(
                error,
                "a bulk loader failed after it had answered every key",
            );
        }
        for (position, mut ticket) in tickets.into_iter().flatten().enumerate() {
            if position > 0 && result.is_err() {
                ticket.heard = Heard::InTheLog;
            }
            ticket.answer(result.clone().map(|()| None));
        }
    }

    fn position(&self, key: &K) -> Option<usize> {
        let probe = self.store.keys.probe(key);
        self.positions.find(&probe, |position| &self.keys[position])
    }

    fn take_ticket(&self, position: usize) -> Option<Ticket<K, V>> {
        self.unanswered.lock().get_mut(position)?.take()
    }

    fn answer(&self, position: usize, value: V) {
        if let Some(ticket) = self.take_ticket(position) {
            ticket.answer(catch(|| {
                Some(self.store.measure(&self.keys[position], value))
            }));
        }
    }

    fn offer(&self, key: K, value: V) {
        let offered = catch(|| {
            let hash = self.store.keys.probe(&key).hash;
            (self.store).store_if(hash, key, value, Condition::Unasked(&self.began));
        });
        if let Err(error) = offered {
            self.warn(&error, "a key that nobody asked for could not be stored");
        }
    }

    fn warn(&self, error: &Error, message: &str) {
        self.store.context.warn(error, message);
    }
}

impl<K, V> fmt::Debug for Batch<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut batch = f.debug_struct("Batch");
        (batch.field("keys", &self.keys.len())).finish_non_exhaustive()
    }
}
