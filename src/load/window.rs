//! `batch_window`: single misses that wait a moment for company.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashSet;
use futures::channel::oneshot;
use futures::future::select;
use tracing::Span;

use super::Loads;
use super::call::Order;
use crate::jobs::{JobId, is_awaited_by};
use crate::shared_tier::Purpose;
use crate::store::Request;
use crate::store::{Key, KeyIndex, Value};
use crate::util::sync::Mutex;

pub(super) struct Window<K, V> {
    open: Mutex<Option<Gathering<K, V>>>,
    /// The cache's bulk calls that have yet to end.
    calls: Arc<Mutex<HashSet<JobId>>>,
}

impl<K, V> Default for Window<K, V> {
    fn default() -> Self {
        Self {
            open: Mutex::new(None),
            calls: Arc::default(),
        }
    }
}

impl<K, V> Window<K, V> {
    /// Whether a miss of the calling code may wait for company. One that the cache's own loader
    /// waits for may not: another key of the batch that it joined could need that loader's answer.
    pub fn admits_caller(&self) -> bool {
        JobId::current().is_none_or(|job| !is_awaited_by(job, &self.calls.lock()))
    }

    pub fn note_call(&self, job: JobId) -> NotedCall {
        self.calls.lock().insert(job);
        let calls = self.calls.clone();
        NotedCall { calls, job }
    }
}

/// The window knows of a bulk call for as long as this lives.
pub(super) struct NotedCall {
    calls: Arc<Mutex<HashSet<JobId>>>,
    job: JobId,
}

impl Drop for NotedCall {
    fn drop(&mut self) {
        self.calls.lock().remove(&self.job);
    }
}

struct Gathering<K, V> {
    id: JobId,
    requests: Vec<Request<K, V>>,
    order: Order,
    /// Dropped when the batch leaves, which ends its timer.
    _stop_timer: oneshot::Sender<()>,
}

/// A gathering's timer task. If that dies with its runtime, the gathering fails with it.
struct Timer<K, V> {
    loads: Arc<Loads<K, V>>,
    gathering: JobId,
}

impl<K, V> Timer<K, V> {
    fn take_gathering(&self) -> Option<Gathering<K, V>> {
        self.loads
            .window
            .open
            .lock()
            .take_if(|open| open.id == self.gathering)
    }
}

impl<K, V> Drop for Timer<K, V> {
    fn drop(&mut self) {
        drop(self.take_gathering());
    }
}

impl<K: Key, V: Value> Loads<K, V> {
    pub(super) fn join_window(self: &Arc<Self>, request: Request<K, V>, window: Duration) {
        let asker = Span::current();
        let mut new_timer = None;
        let mut open = self.window.open.lock();
        let gathering = open.get_or_insert_with(|| {
            let (id, (stop, stopped)) = (JobId::new(), oneshot::channel());
            new_timer = Some((id, stopped));
            Gathering {
                id,
                requests: Vec::new(),
                order: self.order(Purpose::Miss),
                _stop_timer: stop,
            }
        });
        gathering.requests.push(request);
        gathering
            .order
            .askers
            .extend((!asker.is_none()).then_some(asker));
        let full = open.take_if(|gathering| gathering.requests.len() >= self.keys_per_call());
        drop(open);

        if let Some(gathering) = full {
            self.send_off(gathering);
        } else if let Some((gathering, stopped)) = new_timer {
            let timer = Timer {
                loads: self.clone(),
                gathering,
            };
            self.context.spawner.spawn(async move {
                let context = &timer.loads.context;
                let wait = window.min(context.settings.load_timeout.unwrap_or(window));
                let interrupted = select(stopped, Box::pin(context.shutdown.closed()));
                select(pin!(context.spawner.sleep(wait)), interrupted).await;
                if let Some(gathering) = timer
                    .take_gathering()
                    .filter(|_| !context.shutdown.is_closed())
                {
                    timer.loads.send_off(gathering);
                }
            });
        }
    }

    fn send_off(self: &Arc<Self>, gathering: Gathering<K, V>) {
        // A key that was invalidated and missed again has two flights, but a batch names it once.
        let mut rounds: Vec<(KeyIndex, Vec<Request<K, V>>)> = Vec::new();
        for request in gathering.requests {
            let probe = self.store.keys.probe_hashed(&request.key, request.hash);
            let repeats = rounds.partition_point(|(index, requests)| {
                index
                    .find(&probe, |position| &requests[position].key)
                    .is_some()
            });
            if repeats == rounds.len() {
                rounds.push(Default::default());
            }
            let (index, requests) = &mut rounds[repeats];
            index.insert(request.hash, requests.len());
            requests.push(request);
        }
        for (_, requests) in rounds {
            self.dispatch(requests, &gathering.order);
        }
    }
}
