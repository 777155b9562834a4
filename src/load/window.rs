//! `batch_window`: single misses that wait a moment, so that they can share a bulk call.
//!
//! The first miss opens a batch and starts its timer. The batch departs when the timer fires or the
//! batch is full. Each runtime has its own open batch, because a timer and a call live on one runtime:
//! if that dies or goes idle, only the keys that were asked for there are affected.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use futures::channel::oneshot;
use futures::future::select;
use tracing::Span;

use super::call::Order;
use crate::context::CacheContext;
use crate::jobs::{Job, JobSet, Purpose};
use crate::util::runtime::Runtime;
use crate::util::sync::Mutex;

/// The [number](Runtime::number) of a runtime, or `None` for callers who have none.
type RuntimeNumber = Option<u64>;

/// It gathers misses of the type `T`.
pub(super) struct Window<T> {
    context: Arc<CacheContext>,
    length: Duration,
    batches: Mutex<OpenBatches<T>>,
    /// The cache's bulk calls that have yet to end.
    pub calls: JobSet,
}

struct OpenBatches<T> {
    by_runtime: HashMap<RuntimeNumber, Departure<T>>,
    opened: u64,
}

/// The misses that leave together.
pub(super) struct Departure<T> {
    pub misses: Vec<T>,
    pub order: Order,
    /// Tells it from the later batches of its runtime.
    number: u64,
    /// Dropped when the batch leaves, which ends its timer.
    _stop_timer: oneshot::Sender<()>,
}

/// What a miss has done to its batch, and so what its caller is to do.
pub(super) enum Admission<T> {
    Opened(WindowTimer<T>),
    Joined,
    Filled(Departure<T>),
}

/// A timer's hold on its batch. If the timer dies with its runtime, the batch's misses are dropped.
pub(super) struct WindowTimer<T> {
    window: Arc<Window<T>>,
    runtime: RuntimeNumber,
    number: u64,
    stopped: oneshot::Receiver<()>,
}

impl<T> Window<T> {
    /// `None` if the cache has no `batch_window`.
    pub(super) fn new(context: &Arc<CacheContext>) -> Option<Arc<Self>> {
        let length = context.settings.batch_window?;
        Some(Arc::new(Self {
            context: context.clone(),
            length,
            batches: Mutex::new(OpenBatches {
                by_runtime: HashMap::default(),
                opened: 0,
            }),
            calls: JobSet::default(),
        }))
    }

    /// Whether a miss of the calling code may join a batch. One that the cache's own loader waits
    /// for may not, since another key of that batch could need that loader's answer.
    pub(super) fn admits_caller(&self) -> bool {
        Job::current().is_none_or(|job| !self.calls.waits_for(&job))
    }

    pub(super) fn add(self: &Arc<Self>, miss: T) -> Admission<T> {
        let runtime = self.context.spawner.target().as_ref().map(Runtime::number);
        let (asker, mut stopped) = (Span::current(), None);
        let mut batches = self.batches.lock();
        let OpenBatches { by_runtime, opened } = &mut *batches;
        let batch = by_runtime.entry(runtime).or_insert_with(|| {
            let (stop, receiver) = oneshot::channel();
            (*opened, stopped) = (*opened + 1, Some(receiver));
            Departure {
                misses: Vec::new(),
                order: Order::new(&self.context, Purpose::Miss),
                number: *opened,
                _stop_timer: stop,
            }
        });
        batch.misses.push(miss);
        (batch.order.askers).extend((!asker.is_none()).then_some(asker));
        let (number, size) = (batch.number, Some(batch.misses.len()));
        if size == self.context.settings.max_batch_size
            && let Some(full) = by_runtime.remove(&runtime)
        {
            return Admission::Filled(full);
        }
        stopped.map_or(Admission::Joined, |stopped| {
            Admission::Opened(WindowTimer {
                window: self.clone(),
                runtime,
                number,
                stopped,
            })
        })
    }
}

impl<T> WindowTimer<T> {
    /// Returns the batch when the window ends, unless it has left already or the cache has gone.
    pub(super) async fn wait(mut self) -> Option<Departure<T>> {
        let (context, length) = (self.window.context.clone(), self.window.length);
        let length = length.min(context.load_timeout().unwrap_or(length));
        let called_off = pin!(context.shutdown.closed());
        let stopped = select(&mut self.stopped, called_off);
        select(pin!(context.spawner.sleep(length)), stopped).await;
        self.take().filter(|_| !context.shutdown.is_closed())
    }

    fn take(&self) -> Option<Departure<T>> {
        let open = &mut self.window.batches.lock().by_runtime;
        let is_open = open.get(&self.runtime)?.number == self.number;
        is_open.then(|| open.remove(&self.runtime))?
    }
}

impl<T> Drop for WindowTimer<T> {
    fn drop(&mut self) {
        drop(self.take());
    }
}
