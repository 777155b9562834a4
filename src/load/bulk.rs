//! Calls for many keys: `get_all` and its kin.

use std::sync::Arc;

use super::single::follow;
use super::{Loads, Pending};
use crate::error::{BoxError, catch};
use crate::jobs::Subscription;
use crate::shared_tier::Purpose;
use crate::store::{Key, KeyHash, KeyIndex, Lookup, Outcome, Probe, Request, Value, WakeOnDrop};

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
        self.read_all(keys, |requests| self.dispatch_to_closure(requests, load))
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
        let mut wake = WakeOnDrop::new(&self.context.alarm);
        let lookup = |probe: &Probe<'_, K>| match self.store.quick_hit(probe) {
            Some(value) => Lookup::Known(Outcome::Found(value)),
            None => self.store.lookup(probe, &mut wake),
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
}
