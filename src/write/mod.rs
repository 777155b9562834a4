//! Write-through: the writer first, then the cache, in the same order for every key. A shared
//! tier is told in between.

mod change;
mod key_queues;
mod writer;

use std::sync::Arc;
use std::task::{Context, Waker};

use futures::channel::oneshot;
use futures::future::BoxFuture;

pub(crate) use change::Change;
pub(crate) use key_queues::{KeyQueues, Turn};
pub use writer::CacheWriter;

use self::change::{WriteResult, WriterVerdict};
use crate::error::{BatchWriteError, Error, ErrorKind, catch};
use crate::jobs::Job;
use crate::key::{Key, Value};
use crate::shared_tier::SharedTier;
use crate::stats::Counter;
use crate::store::Store;
use crate::util::log::{in_span, log_warning};

pub(crate) struct Writes<K, V> {
    store: Arc<Store<K, V>>,
    writer: Option<QueuedWriter<K, V>>,
    tier: Option<Arc<dyn SharedTier<K, V>>>,
}

struct QueuedWriter<K, V> {
    writer: Arc<dyn CacheWriter<K, V>>,
    queues: Arc<KeyQueues<K>>,
}

impl<K: Key, V: Value> Writes<K, V> {
    pub(crate) fn new(
        store: Arc<Store<K, V>>,
        writer: Option<Arc<dyn CacheWriter<K, V>>>,
        tier: Option<Arc<dyn SharedTier<K, V>>>,
    ) -> Self {
        Self {
            store,
            writer: writer.map(|writer| QueuedWriter {
                writer,
                queues: Arc::default(),
            }),
            tier,
        }
    }

    #[cfg(test)]
    pub(crate) fn queue_count(&self) -> usize {
        (self.writer.as_ref()).map_or(0, |writer| writer.queues.queue_count())
    }

    /// Joins its keys' queues at the first poll, and from then on needs no caller.
    pub(crate) async fn submit(&self, change: Change<K, V>) -> WriteResult<K> {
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
        let Some(QueuedWriter { writer, queues }) = &self.writer else {
            return Err(Error::new(ErrorKind::NoWriter));
        };
        let (wanted, (report, result)) = (change.hashed_keys(), oneshot::channel());
        let (turn, edge) = queues.enqueue(&self.store.keys, wanted, Job::new(), Job::wait_for)?;
        let span = crate::util::log::span(|| {
            change
                .span(self.store.context.settings.label())
                .or_current()
        });
        let write = Write {
            store: self.store.clone(),
            tier: self.tier.clone(),
            change,
            in_doubt: false,
        };
        let writer = writer.clone();
        let mut task: BoxFuture<'static, ()> =
            Box::pin(in_span(span, || write.run(writer, turn, report)));
        // As with loads, a writer that is ready at once costs no task.
        let spawner = &self.store.context.spawner;
        let ended = self.tier.is_none()
            && !Job::is_current()
            && spawner.may_poll_here()
            && task
                .as_mut()
                .poll(&mut Context::from_waker(Waker::noop()))
                .is_ready();
        if !ended {
            spawner.spawn_as_is(task);
        }
        Ok(async move {
            let _waiting = edge;
            result.await.map_err(|_| Error::new(ErrorKind::Shutdown))
        })
    }
}

/// One change on its way through the writer.
struct Write<K: Key, V: Value> {
    store: Arc<Store<K, V>>,
    tier: Option<Arc<dyn SharedTier<K, V>>>,
    change: Change<K, V>,
    /// The writer has been called, and the cache has not yet been brought into line.
    in_doubt: bool,
}

impl<K: Key, V: Value> Write<K, V> {
    async fn run(
        self,
        writer: Arc<dyn CacheWriter<K, V>>,
        turn: Turn<K>,
        report: oneshot::Sender<WriteResult<K>>,
    ) {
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
        if self.change.is_empty() {
            return Ok(());
        }
        let store = &*self.store;
        let mut start = None;
        if let Some(tier) = &self.tier {
            tier.started().await;
            start = Some(store.moment(false));
        }
        let started_at = self.store.context.timeline.now();
        self.in_doubt = true;
        let called = job.drive(self.change.send_to(writer, &store.keys)).await;
        let verdict = called.unwrap_or_else(WriterVerdict::Unknown);
        self.store.context.stats.add(
            Counter::WriteNanos,
            self.store.context.timeline.now().saturating_sub(started_at),
        );

        let mut delivered = Ok(());
        if let Some(tier) = &self.tier {
            let keys = self.change.changed_keys(&self.store.context, &verdict);
            let result = tier.invalidate(&keys).await;
            delivered = result.map_err(|error| BatchWriteError::new(keys, error));
        }
        let applied = self
            .change
            .apply(&self.store.context, store, &verdict, start.as_ref());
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
            let _ = catch(|| {
                self.change
                    .apply(&self.store.context, &self.store, &unknown, None)
            });
        }
    }
}
