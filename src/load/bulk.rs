//! Calls for many keys: `get_all` and its kin, and handing requests to the cache's loader.

use std::sync::Arc;

use super::call::{Order, Purpose, Work};
use super::claim::Request;
use super::single::follow;
use super::{Batch, Loader, Loads, Pending};
use crate::error::{BoxError, catch};
use crate::jobs::{JobId, Promise, Subscription};
use crate::store::{Key, KeyHash, KeyIndex, Lookup, Nudge, Outcome, Probe, Value};

/// The distinct keys of a call, in order, each with what it waits for.
pub(crate) struct Outcomes<K, V> {
    keys: Vec<K>,
    pending: Vec<Pending<V>>,
    /// The bulk calls that it started. They may yet store keys that nobody asked for.
    calls: Vec<Subscription<()>>,
}

impl<K, V: Value> Outcomes<K, V> {
    pub async fn wait(self) -> impl ExactSizeIterator<Item = (K, Outcome<V>)> {
        let mut outcomes = Vec::with_capacity(self.pending.len());
        for pending in self.pending {
            outcomes.push(pending.outcome().await);
        }
        for call in self.calls {
            // If that wait would be a cycle, the caller has its own keys and can do without it.
            if let Ok(call) = call.wait() {
                let _ = call.await;
            }
        }
        self.keys.into_iter().zip(outcomes)
    }
}

impl<K: Key, V: Value> Loads<K, V> {
    pub fn get_all(self: &Arc<Self>, keys: Vec<K>) -> Outcomes<K, V> {
        let order = self.order(Purpose::Miss);
        self.read_all(keys, |requests| self.dispatch(requests, &order))
    }

    pub fn get_all_with<Fut, Pairs>(
        self: &Arc<Self>,
        keys: Vec<K>,
        load: impl FnOnce(Vec<K>) -> Fut,
    ) -> Outcomes<K, V>
    where
        Fut: Future<Output = Result<Pairs, BoxError>> + Send + 'static,
        Pairs: IntoIterator<Item = (K, V)>,
    {
        if let Some(tier) = &self.tier {
            return self.read_all(keys, |requests| self.relay_with(tier, requests, load));
        }
        let work_for = |batch: Arc<Batch<K, V>>| {
            let future = load(batch.keys().to_vec());
            batch.completed_by(future)
        };
        let order = self.order(Purpose::Miss);
        self.read_all(keys, |requests| {
            vec![self.call_bulk(requests, &order, work_for)]
        })
    }

    pub fn refresh_all(self: &Arc<Self>, keys: Vec<K>) -> Outcomes<K, V> {
        let order = self.order(Purpose::Refresh);
        let lookup = |probe: &Probe<'_, K>| self.store.lookup_for_refresh(probe);
        self.look_up_all(keys, lookup, |requests| self.dispatch(requests, &order))
    }

    fn read_all(
        &self,
        keys: Vec<K>,
        load: impl FnOnce(Vec<Request<K, V>>) -> Vec<Subscription<()>>,
    ) -> Outcomes<K, V> {
        let mut nudge = Nudge::new(&self.store.alarm);
        let lookup = |probe: &Probe<'_, K>| match self.store.quick_hit(probe) {
            Some(value) => Lookup::Known(Outcome::Found(value)),
            None => self.store.lookup(probe, &mut nudge),
        };
        self.look_up_all(keys, lookup, load)
    }

    /// Looks up each distinct key, and calls `load` with the leftovers, if there are any.
    fn look_up_all(
        &self,
        keys: Vec<K>,
        mut lookup: impl FnMut(&Probe<'_, K>) -> Lookup<K, V>,
        load: impl FnOnce(Vec<Request<K, V>>) -> Vec<Subscription<()>>,
    ) -> Outcomes<K, V> {
        let (keys, hashes) = self.distinct(keys);
        let mut leftovers = Vec::new();
        let mut pending = Vec::with_capacity(keys.len());
        for (key, hash) in keys.iter().zip(hashes) {
            let probe = self.store.keys.probe_hashed(key, hash);
            pending.push(follow(catch(|| lookup(&probe)), |start| {
                let (pending, request) = self.request(start);
                leftovers.push(request);
                pending
            }));
        }
        let calls = if leftovers.is_empty() {
            Vec::new()
        } else {
            load(leftovers)
        };
        Outcomes {
            keys,
            pending,
            calls,
        }
    }

    fn distinct(&self, given: Vec<K>) -> (Vec<K>, Vec<KeyHash>) {
        let count = given.len();
        let (mut keys, mut hashes) = (Vec::with_capacity(count), Vec::with_capacity(count));
        let mut seen = KeyIndex::with_capacity(count);
        for key in given {
            let probe = self.store.keys.probe(&key);
            if seen.find(&probe, |position| &keys[position]).is_none() {
                seen.insert(probe.hash, keys.len());
                hashes.push(probe.hash);
                self.store.prefetch(probe.hash);
                keys.push(key);
            }
        }
        (keys, hashes)
    }

    /// Hands requests to the shared tier, or else to the loader. Returns the calls that this took.
    pub(super) fn dispatch(
        self: &Arc<Self>,
        requests: Vec<Request<K, V>>,
        order: &Order,
    ) -> Vec<Subscription<()>> {
        match &self.tier {
            Some(tier) => vec![self.relay(tier, requests, order, None)],
            None => self.call_loader(requests, order),
        }
    }

    /// Hands requests to the cache's loader. Returns the bulk calls that this took.
    pub(super) fn call_loader(
        self: &Arc<Self>,
        requests: Vec<Request<K, V>>,
        order: &Order,
    ) -> Vec<Subscription<()>> {
        let mut requests = requests.into_iter();
        let mut calls = Vec::new();
        match &self.loader {
            Some(Loader::Single(fetcher)) => {
                requests.for_each(|request| self.call_single(fetcher, request, order));
            }
            Some(Loader::Bulk(loader)) => {
                while requests.len() > 0 {
                    let chunk = requests.by_ref().take(self.keys_per_call()).collect();
                    let loader = loader.clone();
                    calls.push(self.call_bulk(chunk, order, |batch| {
                        Box::pin(async move { (*loader).load_all(&batch).await })
                    }));
                }
            }
            None => debug_assert!(false, "only a cache with a loader dispatches"),
        }
        calls
    }

    pub(super) fn call_bulk(
        self: &Arc<Self>,
        requests: Vec<Request<K, V>>,
        order: &Order,
        work_for: impl FnOnce(Arc<Batch<K, V>>) -> Work<()>,
    ) -> Subscription<()> {
        let job = JobId::new();
        let batch = Arc::new(Batch::new(&self.store, requests, job));
        let ended = Promise::new(job);
        let subscription = ended.subscribe();
        let noted = (self.store.settings.batch_window).map(|_| self.window.note_call(job));
        match catch(|| work_for(batch.clone())) {
            Ok(work) => self.run(
                self.call(order, job, batch.keys().len(), work),
                move |result| {
                    batch.conclude(result);
                    drop((batch, noted));
                    let _ = ended.keep(());
                },
            ),
            Err(panic) => batch.conclude(Err(panic)),
        }
        subscription
    }
}
