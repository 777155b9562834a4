//! Calls for many keys: `get_all` and its kin.

use std::sync::Arc;

use futures::stream::{FuturesUnordered, StreamExt};

use super::Loads;
use super::dispatch::BulkCalls;
use super::pending::{Pending, Step};
use crate::error::{BoxError, catch};
use crate::shared_tier::Purpose;
use crate::store::{
    Key, KeyHash, KeyIndex, Outcome, ReadKind, Reader, Request, Start, Value, WakeOnDrop,
};

/// Each distinct key of a call, in order, with its outcome.
pub(crate) type Outcomes<K, V> =
    std::iter::Zip<std::vec::IntoIter<K>, std::vec::IntoIter<Outcome<V>>>;

/// The distinct keys of a call, in order, each with what it waits for.
struct Lookups<K, V> {
    keys: Vec<K>,
    pending: Vec<Pending<K, V>>,
    /// The bulk calls that it started. They may yet store keys that nobody asked for.
    calls: BulkCalls,
}

impl<K: Key, V: Value> Lookups<K, V> {
    /// `load` is called for a key whose flight this call has to take over.
    async fn wait(mut self, mut load: impl FnMut(Start<K, V>) -> Pending<K, V>) -> Outcomes<K, V> {
        // A waiter that can be given a flight has to be polled at once, so these go first, together.
        let watch =
            |position, pending: Pending<K, V>| async move { (position, pending.step().await) };
        let mut watching = FuturesUnordered::new();
        for (position, pending) in self.pending.iter_mut().enumerate() {
            if let Pending::Watching(_) = pending {
                let placeholder = Pending::Ready(Outcome::Abandoned);
                watching.push(watch(position, std::mem::replace(pending, placeholder)));
            }
        }
        while let Some((position, step)) = watching.next().await {
            match step {
                Step::Load(start) => watching.push(watch(position, load(start))),
                Step::Done(outcome) => {
                    // A caller who has stopped waiting for a slow key must not wait for its call.
                    if let Outcome::Fallback(..) = outcome {
                        self.calls.clear();
                    }
                    self.pending[position] = Pending::Ready(outcome);
                }
            }
        }

        let mut outcomes = Vec::with_capacity(self.pending.len());
        for pending in self.pending {
            outcomes.push(match pending {
                Pending::Ready(outcome) => outcome,
                waiting => waiting.outcome(&mut load).await,
            });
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
    /// With `Purpose::Refresh` it reloads every key, whatever its age.
    pub(crate) async fn get_all(
        self: &Arc<Self>,
        keys: Vec<K>,
        purpose: Purpose,
    ) -> Outcomes<K, V> {
        let kind = match purpose {
            Purpose::Miss => ReadKind::Get,
            _ => ReadKind::Refresh,
        };
        let lookups = {
            let info = self.call_info(purpose);
            self.look_up_all(keys, kind, &mut |requests| self.dispatch(requests, &info))
        };
        lookups.wait(|start| self.load(start, purpose)).await
    }

    pub(crate) async fn get_all_with<Fut, Pairs>(
        self: &Arc<Self>,
        keys: Vec<K>,
        load: impl FnOnce(Vec<K>) -> Fut,
    ) -> Outcomes<K, V>
    where
        Fut: Future<Output = Result<Pairs, BoxError>> + Send + 'static,
        Pairs: IntoIterator<Item = (K, V)>,
    {
        let mut load = Some(load);
        let lookups = self.look_up_all(keys, ReadKind::GetOnce, &mut |requests| {
            let load = load.take().expect("the leftovers are loaded once");
            self.dispatch_to_closure(requests, load)
        });
        let take_over = |start| match load.take() {
            Some(load) => {
                let impatient = self.impatient_waiter(&start);
                let (pending, request) = self.request(start);
                self.dispatch_to_closure(vec![request], load);
                Self::until_slow(pending, impatient)
            }
            None => self.load(start, Purpose::Miss),
        };
        lookups.wait(take_over).await
    }

    /// Looks up each distinct key, and calls `load` with the leftovers, if there are any.
    fn look_up_all(
        &self,
        keys: Vec<K>,
        kind: ReadKind,
        load: &mut dyn FnMut(Vec<Request<K, V>>) -> BulkCalls,
    ) -> Lookups<K, V> {
        let mut wake = WakeOnDrop::new(&self.context.alarm);
        let (keys, hashes) = self.distinct(keys);
        let mut leftovers = Vec::new();
        let mut pending = Vec::with_capacity(keys.len());
        for (key, hash) in keys.iter().zip(hashes) {
            let probe = self.store.keys.probe_hashed(key, hash);
            let hit = || (kind != ReadKind::Refresh).then(|| self.store.quick_hit(&probe))?;
            let found = match catch(hit) {
                Ok(Some(value)) => {
                    pending.push(Pending::Ready(Outcome::Found(value)));
                    continue;
                }
                Ok(None) => self.look_up(&probe, Reader::new(kind), &mut wake),
                Err(panic) => Ok(Pending::Ready(Outcome::Failed(panic))),
            };
            pending.push(found.unwrap_or_else(|start| {
                let impatient = self.impatient_waiter(&start);
                let (pending, request) = self.request(start);
                leftovers.push(request);
                Self::until_slow(pending, impatient)
            }));
        }
        let calls = match leftovers.is_empty() {
            true => Vec::new(),
            false => load(leftovers),
        };
        Lookups {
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
