//! `batch_window`: single misses that wait a moment, so that they can share a bulk call.
//!
//! The first miss opens a batch and starts its timer. The batch is dispatched when the timer fires
//! or the batch is full. Each runtime has its own open batch, because a timer and a call live on one
//! runtime: if that dies or goes idle, only the keys that were asked for there are affected.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use futures::channel::oneshot;
use futures::future::select;
use tracing::Span;

use super::Loads;
use super::call::CallInfo;
use crate::context::CacheContext;
use crate::jobs::{Edge, Job, JobSet};
use crate::shared_tier::Purpose;
use crate::store::{Key, KeyIndex, Request, Value};
use crate::util::runtime::Runtime;
use crate::util::sync::Mutex;

/// The [number](Runtime::number) of a runtime, or `None` for callers who have none.
type RuntimeNumber = Option<u64>;

pub(super) struct Window<K, V> {
    batches: Mutex<OpenBatches<K, V>>,
    /// The cache's bulk calls that have yet to end.
    calls: JobSet,
}

struct OpenBatches<K, V> {
    by_runtime: HashMap<RuntimeNumber, OpenBatch<K, V>>,
    opened: u64,
}

struct OpenBatch<K, V> {
    /// Tells it from the later batches of its runtime.
    number: u64,
    requests: Vec<Request<K, V>>,
    info: CallInfo,
    /// Dropped when the batch leaves, which ends its timer.
    _stop_timer: oneshot::Sender<()>,
}

impl<K, V> Default for Window<K, V> {
    fn default() -> Self {
        Self {
            batches: Mutex::new(OpenBatches {
                by_runtime: HashMap::default(),
                opened: 0,
            }),
            calls: JobSet::default(),
        }
    }
}

impl<K, V> Window<K, V> {
    /// Whether a miss of the calling code may join a batch. One that the cache's own loader waits
    /// for may not, since another key of that batch could need that loader's answer.
    pub(super) fn admits_caller(&self) -> bool {
        Job::current().is_none_or(|job| !self.calls.waits_for(&job))
    }

    /// The window knows of a bulk call for as long as the result lives.
    pub(super) fn note_call(&self, job: &Job) -> Edge {
        self.calls.insert(job)
    }

    /// `None` if that batch has left already.
    fn take(&self, runtime: RuntimeNumber, number: u64) -> Option<OpenBatch<K, V>> {
        let mut batches = self.batches.lock();
        let open = &mut batches.by_runtime;
        let is_open = open.get(&runtime)?.number == number;
        is_open.then(|| open.remove(&runtime))?
    }
}

/// A timer's hold on its batch. If the timer dies with its runtime, the batch's keys get `Shutdown`.
struct BatchGuard<K, V> {
    loads: Arc<Loads<K, V>>,
    runtime: RuntimeNumber,
    number: u64,
}

impl<K, V> BatchGuard<K, V> {
    fn take(&self) -> Option<OpenBatch<K, V>> {
        self.loads.window.take(self.runtime, self.number)
    }
}

impl<K, V> Drop for BatchGuard<K, V> {
    fn drop(&mut self) {
        drop(self.take());
    }
}

impl<K: Key, V: Value> Loads<K, V> {
    pub(super) fn add_to_window(self: &Arc<Self>, request: Request<K, V>, window: Duration) {
        let target = self.context.spawner.target();
        let (runtime, asker) = (target.as_ref().map(Runtime::number), Span::current());
        let mut new_timer = None;

        let mut batches = self.window.batches.lock();
        let OpenBatches { by_runtime, opened } = &mut *batches;
        let batch = by_runtime.entry(runtime).or_insert_with(|| {
            let (stop, stopped) = oneshot::channel();
            *opened += 1;
            new_timer = Some((*opened, stopped));
            OpenBatch {
                number: *opened,
                requests: Vec::new(),
                info: self.call_info(Purpose::Miss),
                _stop_timer: stop,
            }
        });
        batch.requests.push(request);
        batch
            .info
            .askers
            .extend((!asker.is_none()).then_some(asker));
        let is_full = batch.requests.len() >= self.keys_per_call();
        let full = is_full.then(|| by_runtime.remove(&runtime)).flatten();
        drop(batches);

        if let Some(batch) = full {
            self.dispatch_batch(batch);
        } else if let Some((number, stopped)) = new_timer {
            let guard = BatchGuard {
                loads: self.clone(),
                runtime,
                number,
            };
            let dispatch = Box::new(move || {
                if let Some(batch) = guard.take() {
                    guard.loads.dispatch_batch(batch);
                }
            });
            start_timer(&self.context, target, window, stopped, dispatch);
        }
    }

    fn dispatch_batch(self: &Arc<Self>, batch: OpenBatch<K, V>) {
        // A key that was invalidated and missed again has two flights, but a call names it once.
        // So its first request goes into the first call, its second into the second, and so on.
        let mut calls: Vec<(KeyIndex, Vec<Request<K, V>>)> = Vec::new();
        for request in batch.requests {
            let probe = self.store.keys.probe_hashed(&request.key, request.hash);
            let repeats = calls.partition_point(|(index, requests)| {
                index
                    .find(&probe, |position| &requests[position].key)
                    .is_some()
            });
            if repeats == calls.len() {
                calls.push(Default::default());
            }
            let (index, requests) = &mut calls[repeats];
            index.insert(request.hash, requests.len());
            requests.push(request);
        }
        for (_, requests) in calls {
            self.dispatch(requests, &batch.info);
        }
    }
}

/// Calls `dispatch` when the window ends. It is dropped instead if the cache or the runtime has gone.
fn start_timer(
    context: &Arc<CacheContext>,
    runtime: Option<Runtime>,
    window: Duration,
    stopped: oneshot::Receiver<()>,
    dispatch: Box<dyn FnOnce() + Send>,
) {
    let Some(runtime) = runtime else { return };
    let context = context.clone();
    runtime.spawn(async move {
        let wait = window.min(context.settings.load_timeout.unwrap_or(window));
        let closed = pin!(context.shutdown.closed());
        select(pin!(context.spawner.sleep(wait)), select(stopped, closed)).await;
        if !context.shutdown.is_closed() {
            dispatch();
        }
    });
}
