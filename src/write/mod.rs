//! Write-through: the writer first, then the cache, in the same order for every key. A shared
//! tier is told in between.

mod change;
mod order;
mod writer;

use std::sync::Arc;
use std::task::{Context, Waker};

use tracing::Instrument;

pub(crate) use change::Change;
pub use writer::CacheWriter;

use self::change::Verdict;
use self::order::{Order, Turn};
use crate::error::{BatchWriteError, Error, ErrorKind, catch};
use crate::jobs::{JobId, Promise};
use crate::stats::Counter;
use crate::store::{Key, Store, Value};
use crate::tier::Tier;

pub(crate) type WriteResult<K> = Result<(), BatchWriteError<K>>;

pub(crate) struct Writes<K, V> {
    store: Arc<Store<K, V>>,
    writer: Option<Arc<dyn CacheWriter<K, V>>>,
    tier: Option<Arc<Tier<K, V>>>,
    order: Arc<Order<K>>,
}

impl<K: Key, V: Value> Writes<K, V> {
    pub fn new(
        store: Arc<Store<K, V>>,
        writer: Option<Arc<dyn CacheWriter<K, V>>>,
        tier: Option<Arc<Tier<K, V>>>,
    ) -> Self {
        Self {
            store,
            writer,
            tier,
            order: Arc::default(),
        }
    }

    #[cfg(test)]
    pub fn line_count(&self) -> usize {
        self.order.line_count()
    }

    /// Takes its place in the order at the first poll, and from then on needs no caller.
    pub async fn submit(&self, change: Change<K, V>) -> WriteResult<K> {
        let keys = change.keys();
        let result = match self.start(change) {
            Ok(result) => result.await,
            Err(refusal) => Err(refusal),
        };
        result.unwrap_or_else(|error| Err(BatchWriteError::new(keys, error)))
    }

    fn start(
        &self,
        change: Change<K, V>,
    ) -> Result<impl Future<Output = Result<WriteResult<K>, Error>> + use<K, V>, Error> {
        let writer = self.writer.clone().ok_or(Error::new(ErrorKind::NoWriter))?;
        let job = JobId::new();
        let promise = Promise::new(job);
        let subscription = promise.subscribe();
        let (turn, wait) = self.order.enqueue(
            &self.store.keys,
            change.hashed_keys(),
            job,
            promise.owner(),
            || subscription.wait(),
        )?;

        let span = change.span(self.store.settings.label()).or_current();
        let write = Write {
            store: self.store.clone(),
            tier: self.tier.clone(),
            change,
            in_doubt: false,
        };
        let mut task = Box::pin(write.run(writer, turn, job, promise).instrument(span));
        // As with loads, a writer that is ready at once costs no task.
        let host = &self.store.host;
        let ended = self.tier.is_none()
            && JobId::current().is_none()
            && host.may_poll_here()
            && task
                .as_mut()
                .poll(&mut Context::from_waker(Waker::noop()))
                .is_ready();
        if !ended {
            host.spawn(task);
        }
        Ok(wait)
    }
}

/// One change on its way through the writer.
struct Write<K: Key, V: Value> {
    store: Arc<Store<K, V>>,
    tier: Option<Arc<Tier<K, V>>>,
    change: Change<K, V>,
    /// The writer has been called, and the cache has not yet been brought into line.
    in_doubt: bool,
}

impl<K: Key, V: Value> Write<K, V> {
    async fn run(
        self,
        writer: Arc<dyn CacheWriter<K, V>>,
        turn: Turn<K>,
        job: JobId,
        promise: Promise<WriteResult<K>>,
    ) {
        turn.wait().await;
        // Declared after `turn`, so that if the task dies its keys are dropped from the cache first.
        let mut write = self;
        let result = write.write_through(&*writer, job).await;
        let store = write.store.clone();
        drop(write);
        drop(turn);
        if let Err(Err(error)) = promise.keep(result) {
            let cache = store.settings.label();
            tracing::warn!(cache, %error, "a write failed after its caller had left");
        }
    }

    async fn write_through(
        &mut self,
        writer: &dyn CacheWriter<K, V>,
        job: JobId,
    ) -> WriteResult<K> {
        if self.change.is_empty() {
            return Ok(());
        }
        let store = &*self.store;
        let mut start = None;
        if let Some(tier) = &self.tier {
            // Boxed, as below, to keep the tier's size out of the writes of caches that have none.
            Box::pin(tier.started()).await;
            start = Some(store.open_batch());
        }
        let started_at = store.timeline.now();
        self.in_doubt = true;
        let called = job.drive(self.change.send_to(writer, &store.keys)).await;
        let verdict = called.unwrap_or_else(Verdict::Unknown);
        store.stats.add(
            Counter::WriteNanos,
            store.timeline.now().saturating_sub(started_at),
        );

        let mut delivered = Ok(());
        if let Some(tier) = &self.tier {
            let keys = self.change.changed_keys(store, &verdict);
            let result = Box::pin(tier.invalidate(&keys)).await;
            delivered = result.map_err(|error| BatchWriteError::new(keys, error));
        }
        let applied = self.change.apply(store, &verdict, start.as_ref());
        self.in_doubt = false;
        applied.and(delivered)
    }
}

impl<K: Key, V: Value> Drop for Write<K, V> {
    /// A write that dies with its runtime may or may not have reached the store.
    fn drop(&mut self) {
        if self.in_doubt {
            if let Some(tier) = &self.tier {
                let _ = catch(|| tier.owe(&self.change.keys()));
            }
            let unknown = Verdict::Unknown(Error::new(ErrorKind::Shutdown));
            let _ = catch(|| self.change.apply(&self.store, &unknown, None));
        }
    }
}
