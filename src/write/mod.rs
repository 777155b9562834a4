//! Write-through: the writer first, then the cache, in the same order for every key. A shared
//! tier is told in between.
//!
//! [`Writes`] queues a [`Change`], and a [`Write`] takes it through the writer when its turn comes.

mod key_queues;
mod writer;

use std::sync::Arc;

use futures::channel::oneshot;
use futures::future::FutureExt;
use tracing::Span;

pub(crate) use key_queues::{KeyQueues, Turn};
pub use writer::CacheWriter;

use crate::context::CacheContext;
use crate::error::{BatchWriteError, BoxError, Error, ErrorKind, catch};
use crate::jobs::{Edge, Job};
use crate::key::{Key, KeyHash, KeyIndex, Keys, Value};
use crate::shared_tier::SharedTier;
use crate::stats::Counter;
use crate::store::{Condition, Moment, Store, Stored};
use crate::util::log::{in_span, log_warning, span};

type WriteResult<K> = Result<(), BatchWriteError<K>>;

pub(crate) struct Writes<K, V> {
    store: Arc<Store<K, V>>,
    writer: Option<QueuedWriter<K, V>>,
    tier: Option<Arc<dyn SharedTier<K, V>>>,
}

/// The writer, and the queues in which changes to a key wait for it.
type QueuedWriter<K, V> = (Arc<dyn CacheWriter<K, V>>, Arc<KeyQueues<K>>);

impl<K: Key, V: Value> Writes<K, V> {
    pub(crate) fn new(
        store: Arc<Store<K, V>>,
        writer: Option<Arc<dyn CacheWriter<K, V>>>,
        tier: Option<Arc<dyn SharedTier<K, V>>>,
    ) -> Self {
        let writer = writer.map(|writer| (writer, Arc::default()));
        Self {
            store,
            writer,
            tier,
        }
    }

    #[cfg(test)]
    pub(crate) fn queue_count(&self) -> usize {
        let writer = self.writer.as_ref();
        writer.map_or(0, |(_, queues)| queues.queue_count())
    }

    /// Returns once the writes that have begun have ended.
    pub(crate) async fn drained(&self) {
        if let Some((_, queues)) = &self.writer {
            queues.drained().await;
        }
    }

    /// Joins its keys' queues at the first poll, and from then on needs no caller.
    pub(crate) async fn submit(&self, change: Change<K, V>) -> WriteResult<K> {
        let keys = change.keys();
        let (report, result) = oneshot::channel();
        let result = match self.start(change, report) {
            Ok(_waiting) => result.await.map_err(|_| Error::new(ErrorKind::Shutdown)),
            Err(refusal) => Err(refusal),
        };
        result.unwrap_or_else(|error| Err(BatchWriteError::new(keys, error)))
    }

    /// Queues the change and sets it going. If the caller is a job, this returns its wait for the change.
    fn start(&self, change: Change<K, V>, report: WriteReport<K>) -> Result<Option<Edge>, Error> {
        let Some((writer, queues)) = &self.writer else {
            return Err(Error::new(ErrorKind::NoWriter));
        };
        let (context, wanted) = (&self.store.context, change.hashed_keys());
        let (turn, edge) = queues.enqueue(&self.store.keys, wanted, Job::new(), Job::wait_for)?;
        let span = span(|| change.span(context.settings.label()).or_current());
        let write = Write {
            store: self.store.clone(),
            tier: self.tier.clone(),
            change,
            in_doubt: false,
        };
        let writer = writer.clone();
        let mut task = in_span(span, || write.run(writer, turn, report)).boxed();
        // As with loads, a writer that is ready at once costs no task.
        let may_poll = self.tier.is_none() && !Job::is_current() && context.spawner.may_poll_here();
        if !may_poll || task.as_mut().now_or_never().is_none() {
            context.spawner.spawn_as_is(task);
        }
        Ok(edge)
    }
}

/// Tells a write's caller how it went.
type WriteReport<K> = oneshot::Sender<WriteResult<K>>;

/// One change on its way through the writer.
struct Write<K: Key, V: Value> {
    store: Arc<Store<K, V>>,
    tier: Option<Arc<dyn SharedTier<K, V>>>,
    change: Change<K, V>,
    /// The writer has been called, and the cache has not yet been brought into line.
    in_doubt: bool,
}

impl<K: Key, V: Value> Write<K, V> {
    async fn run(self, writer: Arc<dyn CacheWriter<K, V>>, turn: Turn<K>, report: WriteReport<K>) {
        turn.wait().await;
        // Declared after `turn`, so that if the task dies its keys are dropped from the cache first.
        let mut write = self;
        let result = write.write_through(&*writer, turn.job()).await;
        let context = write.store.context.clone();
        drop(write);
        drop(turn);
        if let Err(Err(error)) = report.send(result) {
            let cache = context.settings.label();
            log_warning!(cache, %error, "a write failed after its caller had left");
        }
    }

    async fn write_through(&mut self, writer: &dyn CacheWriter<K, V>, job: &Job) -> WriteResult<K> {
        if self.change.items.is_empty() {
            return Ok(());
        }
        let (store, context) = (&*self.store, &self.store.context);
        let mut start = None;
        if let Some(tier) = &self.tier {
            tier.started().await;
            start = Some(store.moment(false));
        }
        let started_at = context.timeline.now();
        self.in_doubt = true;
        let called = job.drive(self.change.send_to(writer, &store.keys)).await;
        let verdict = called.unwrap_or_else(WriterVerdict::Unknown);
        let elapsed = context.timeline.now().saturating_sub(started_at);
        context.stats.add(Counter::WriteNanos, elapsed);

        let mut delivered = Ok(());
        if let Some(tier) = &self.tier {
            let keys = self.change.changed_keys(context, &verdict);
            let result = tier.invalidate(&keys).await;
            delivered = result.map_err(|error| BatchWriteError::new(keys, error));
        }
        let applied = self.change.apply(store, &verdict, start.as_ref());
        self.in_doubt = false;
        applied.and(delivered)
    }
}

impl<K: Key, V: Value> Drop for Write<K, V> {
    /// A write that dies with its runtime may or may not have reached the source.
    fn drop(&mut self) {
        if self.in_doubt {
            if let Some(tier) = &self.tier {
                let _ = catch(|| tier.defer(&self.change.keys()));
            }
            let unknown = WriterVerdict::Unknown(Error::new(ErrorKind::Shutdown));
            let _ = catch(|| self.change.apply(&self.store, &unknown, None));
        }
    }
}

#[derive(Clone, Copy)]
enum Method {
    Write,
    Delete,
    WriteAll,
    DeleteAll,
}

struct KeyChange<K, V> {
    key: K,
    hash: KeyHash,
    /// `None` for a delete.
    value: Option<V>,
}

/// What a write or a delete asks for, each key once.
pub(crate) struct Change<K, V> {
    method: Method,
    items: Vec<KeyChange<K, V>>,
    positions: KeyIndex,
}

/// What the writer did.
enum WriterVerdict {
    Done,
    /// It refused the items that are marked, and did the rest.
    Refused(Vec<bool>, Error),
    /// There is no telling what the source now holds.
    Unknown(Error),
}

impl<K: Key, V: Value> Change<K, V> {
    pub(crate) fn write(keys: &Keys<K>, key: K, value: V) -> Self {
        Self::new(keys, Method::Write, [(key, Some(value))])
    }

    pub(crate) fn delete(keys: &Keys<K>, key: K) -> Self {
        Self::new(keys, Method::Delete, [(key, None)])
    }

    pub(crate) fn write_all(keys: &Keys<K>, entries: impl IntoIterator<Item = (K, V)>) -> Self {
        let items = entries.into_iter().map(|(key, value)| (key, Some(value)));
        Self::new(keys, Method::WriteAll, items)
    }

    pub(crate) fn delete_all(keys: &Keys<K>, doomed: impl IntoIterator<Item = K>) -> Self {
        let items = doomed.into_iter().map(|key| (key, None));
        Self::new(keys, Method::DeleteAll, items)
    }

    /// A key that is given twice keeps its first place and its last value.
    fn new(
        keys: &Keys<K>,
        method: Method,
        given: impl IntoIterator<Item = (K, Option<V>)>,
    ) -> Self {
        let mut change = Self {
            method,
            items: Vec::new(),
            positions: KeyIndex::default(),
        };
        for (key, value) in given {
            match change.locate(keys, &key) {
                (_, Some(position)) => change.items[position].value = value,
                (hash, None) => {
                    change.positions.insert(hash, change.items.len());
                    change.items.push(KeyChange { key, hash, value });
                }
            }
        }
        change
    }

    fn locate(&self, keys: &Keys<K>, key: &K) -> (KeyHash, Option<usize>) {
        let probe = keys.probe(key);
        let position = self.positions.find(&probe, |at| &self.items[at].key);
        (probe.hash, position)
    }

    fn keys(&self) -> Vec<K> {
        self.items.iter().map(|item| item.key.clone()).collect()
    }

    fn hashed_keys(&self) -> Vec<(K, KeyHash)> {
        Vec::from_iter(self.items.iter().map(|item| (item.key.clone(), item.hash)))
    }

    fn span(&self, cache: &str) -> Span {
        let keys = self.items.len();
        match self.method {
            Method::Write | Method::WriteAll => tracing::info_span!("write", cache, keys),
            Method::Delete | Method::DeleteAll => tracing::info_span!("delete", cache, keys),
        }
    }

    /// The writer gets clones, so nothing that it does to them reaches the cache.
    async fn send_to(&self, writer: &dyn CacheWriter<K, V>, keys: &Keys<K>) -> WriterVerdict {
        let entry = |item: &KeyChange<K, V>| Some((item.key.clone(), item.value.clone()?));
        let entries = || Vec::from_iter(self.items.iter().filter_map(entry));
        match self.method {
            Method::Write => {
                let entries = entries();
                let result = writer.write(&entries[0].0, &entries[0].1).await;
                self.verdict(keys, result, entries.iter().map(|(key, _)| key))
            }
            Method::Delete => {
                let doomed = self.keys();
                self.verdict(keys, writer.delete(&doomed[0]).await, doomed.iter())
            }
            Method::WriteAll => {
                let mut entries = entries();
                let result = writer.write_all(&mut entries).await;
                self.verdict(keys, result, entries.iter().map(|(key, _)| key))
            }
            Method::DeleteAll => {
                let mut doomed = self.keys();
                let result = writer.delete_all(&mut doomed).await;
                self.verdict(keys, result, doomed.iter())
            }
        }
    }

    fn verdict<'a>(
        &self,
        keys: &Keys<K>,
        result: Result<(), BoxError>,
        left: impl Iterator<Item = &'a K>,
    ) -> WriterVerdict {
        let Err(cause) = result else {
            return WriterVerdict::Done;
        };
        let error = Error::caused_by(ErrorKind::Write, cause);
        let mut refused = vec![false; self.items.len()];
        for key in left {
            match self.locate(keys, key).1 {
                Some(position) => refused[position] = true,
                None => return WriterVerdict::Unknown(error),
            }
        }
        // An error with nothing left is what `drain(..)` and an early `?` make of any failure.
        if refused.contains(&true) {
            WriterVerdict::Refused(refused, error)
        } else {
            WriterVerdict::Unknown(error)
        }
    }

    /// The keys of which any copy may now differ from the source.
    fn changed_keys(&self, context: &CacheContext, verdict: &WriterVerdict) -> Vec<K> {
        let is_changed = |position: usize| match verdict {
            WriterVerdict::Refused(refused, _) if refused[position] => {
                context.settings.invalidate_on_write_error
            }
            _ => true,
        };
        let items = self.items.iter().enumerate();
        let changed = items.filter(|&(position, _)| is_changed(position));
        changed.map(|(_, item)| item.key.clone()).collect()
    }

    /// Brings the cache into line with the source.
    ///
    /// With a shared tier, `start` is from before the writer was called. A key that has been
    /// invalidated since is not stored, because another process's write may have been the later one.
    fn apply(
        &mut self,
        store: &Store<K, V>,
        verdict: &WriterVerdict,
        start: Option<&Moment>,
    ) -> WriteResult<K> {
        let context = &store.context;
        let mut failed_keys = Vec::new();
        let mut first_error = None;
        for (position, KeyChange { key, hash, value }) in self.items.iter_mut().enumerate() {
            let invalidate = || store.invalidate(&store.keys.probe_hashed(&*key, *hash));
            let insert = |value| {
                let condition = start.map_or(Condition::Always, Condition::Written);
                if store.store_if(*hash, key.clone(), value, condition) != Stored::Yes {
                    invalidate();
                }
            };
            let (error, in_doubt) = match (verdict, value.take()) {
                (WriterVerdict::Unknown(error), _) => (error.clone(), true),
                (WriterVerdict::Refused(refused, error), _) if refused[position] => {
                    (error.clone(), context.settings.invalidate_on_write_error)
                }
                (_, None) => {
                    context.stats.add(Counter::Deletes, 1);
                    invalidate();
                    continue;
                }
                (_, Some(value)) => match catch(|| insert(value)) {
                    Ok(()) => {
                        context.stats.add(Counter::Writes, 1);
                        continue;
                    }
                    // The source has the new value, so the cache must not keep the old one.
                    Err(panic) => (panic, true),
                },
            };
            if in_doubt {
                invalidate();
            }
            context.stats.add(Counter::WriteFailures, 1);
            failed_keys.push(key.clone());
            first_error.get_or_insert(error);
        }
        let failure = first_error.map(|error| BatchWriteError::new(failed_keys, error));
        failure.map_or(Ok(()), Err)
    }
}
