//! Many keys at once: `get_all` and its kin, and calling a bulk loader.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use futures::channel::oneshot;
use futures::future::TryFutureExt;
use futures::stream::{FuturesUnordered, StreamExt};

use super::batch::Batch;
use super::call::Order;
use super::driver::{Attempt, BulkLoader, Driver, Loader, OpenBatch, Source, Tickets, Work};
use super::loader::AsyncBulkCacheLoader;
use super::window::{Admission, Departure, Window};
use crate::error::{BoxError, Error, catch};
use crate::flight::{Claim, Pending, Request, claim};
use crate::jobs::{Edge, Job, JobSet, Purpose};
use crate::key::{Key, KeyHash, KeyIndex, Probe, Value};
use crate::outcome::{Outcome, ReadKind, Reader};
use crate::store::{Moment, Store};

/// Each distinct key of a call, in order, with its outcome.
pub(crate) type Outcomes<K, V> =
    std::iter::Zip<std::vec::IntoIter<K>, std::vec::IntoIter<Outcome<V>>>;

/// With [`ReadKind::Refresh`] it reloads every key, whatever its age.
pub(crate) async fn get_all<K: Key, V: Value>(
    driver: &Arc<Driver<K, V>>,
    keys: Vec<K>,
    kind: ReadKind,
) -> Outcomes<K, V> {
    let purpose = Reader::new(kind).purpose();
    let claims = Claims::new(&driver.store, keys, kind, &mut |requests, order| {
        let ended = driver.is_bulk().then(|| CallsEnded::watch(order));
        driver.dispatch(requests, Source::Loader, order.clone());
        ended
    });
    claims.wait(|request| driver.lead(request, purpose)).await
}

pub(crate) async fn get_all_with<K: Key, V: Value, Fut, Pairs>(
    driver: &Arc<Driver<K, V>>,
    keys: Vec<K>,
    load: impl FnOnce(Vec<K>) -> Fut,
) -> Outcomes<K, V>
where
    Fut: Future<Output = Result<Pairs, BoxError>> + Send + 'static,
    Pairs: IntoIterator<Item = (K, V)>,
{
    let mut load = Some(load);
    // The closure may borrow from a caller who may leave, so it runs now. Its future is polled only if the
    // shared tier cannot answer every key. Once it has run, this gives the requests back.
    let mut dispatch = |requests: Vec<Request<K, V>>, order| {
        let Some(load) = load.take() else {
            return requests;
        };
        // The closure may read the source at once, so the batch has begun before it is called.
        let (store, began) = (driver.store.clone(), driver.store.moment(false));
        match catch(|| load(requests.iter().map(|it| it.key.clone()).collect())) {
            Ok(pairs) => {
                let load = |batch: Arc<Batch<K, V>>| async move {
                    pairs.await.map(|pairs| batch.complete_all(pairs))
                };
                let prepare = move |requests| Some(attempt((store, began), requests, None, load));
                driver.dispatch(requests, Source::Given(Box::new(prepare)), order);
            }
            Err(panic) => {
                (requests.into_iter()).for_each(|it| it.ticket.answer(Err(panic.clone())))
            }
        }
        Vec::new()
    };
    let load_leftovers = &mut |requests, order: &mut Order| {
        let ended = CallsEnded::watch(order);
        dispatch(requests, order.clone());
        Some(ended)
    };
    let claims = Claims::new(&driver.store, keys, ReadKind::GetOnce, load_leftovers);
    let take_over = |request: Request<K, V>| {
        let pending = request.ticket.pending();
        let order = Order::new(&driver.store.context, Purpose::Miss);
        let left = dispatch(vec![request], order).pop();
        left.map_or(pending, |request| driver.lead(request, Purpose::Miss))
    };
    claims.wait(take_over).await
}

/// One call of `load` with a batch of `requests`. Its job is in `calls` until it has ended.
fn attempt<K: Key, V: Value, Fut>(
    (store, began): (Arc<Store<K, V>>, Moment),
    requests: Vec<Request<K, V>>,
    calls: Option<&JobSet>,
    load: impl FnOnce(Arc<Batch<K, V>>) -> Fut,
) -> Attempt<K, V>
where
    Fut: Future<Output = Result<(), BoxError>> + Send + 'static,
{
    let batch = Arc::new(Batch::new(store, requests, began, Job::new()));
    let future = Box::pin(load(batch.clone()).map_ok(|()| None));
    let membership = calls.map(|calls| calls.insert(&batch.job));
    Attempt {
        work: Work { future, key: None },
        tickets: Tickets::Batch(Box::new((batch, membership))),
    }
}

impl<K: Key, V: Value> OpenBatch<K, V> for (Arc<Batch<K, V>>, Option<Edge>) {
    fn store(&self) -> &Store<K, V> {
        &self.0.store
    }

    fn job(&self) -> &Job {
        &self.0.job
    }

    fn key_count(&self) -> usize {
        self.0.keys().len()
    }

    fn has_failed_every_key(&self) -> bool {
        self.0.failed.load(Relaxed) == self.key_count()
    }

    fn conclude(self: Box<Self>, result: Result<(), Error>) {
        self.0.conclude(result);
    }
}

/// The bulk loader that a cache was built with. It is boxed, so that two loaders for one cache type
/// share this code.
struct UsersLoader<K, V> {
    loader: Arc<dyn AsyncBulkCacheLoader<K, V>>,
    store: Arc<Store<K, V>>,
    window: Option<Arc<Window<Request<K, V>>>>,
}

pub(crate) fn bulk_loader<K: Key, V: Value>(
    store: &Arc<Store<K, V>>,
    loader: Arc<dyn AsyncBulkCacheLoader<K, V>>,
) -> Loader<K, V> {
    Loader::Bulk(Box::new(UsersLoader {
        loader,
        store: store.clone(),
        window: Window::new(&store.context),
    }))
}

impl<K: Key, V: Value> BulkLoader<K, V> for UsersLoader<K, V> {
    fn prepare(&self, requests: Vec<Request<K, V>>) -> Attempt<K, V> {
        let (store, loader) = (self.store.clone(), self.loader.clone());
        let calls = self.window.as_ref().map(|window| &window.calls);
        let load = |batch: Arc<Batch<K, V>>| async move { (*loader).load_all(&batch).await };
        attempt((store, self.store.moment(false)), requests, calls, load)
    }

    fn hold_back(&self, driver: &Arc<Driver<K, V>>, miss: Request<K, V>) -> Option<Request<K, V>> {
        let Some(window) = self.window.as_ref().filter(|window| window.admits_caller()) else {
            return Some(miss);
        };
        match window.add(miss) {
            Admission::Joined => {}
            Admission::Filled(departure) => depart(driver, departure),
            Admission::Opened(timer) => {
                let owner = driver.clone();
                driver.store.context.spawner.spawn(async move {
                    if let Some(departure) = timer.wait().await {
                        depart(&owner, departure);
                    }
                });
            }
        }
        None
    }
}

/// Dispatches the misses that a window has gathered.
fn depart<K: Key, V: Value>(driver: &Arc<Driver<K, V>>, departure: Departure<Request<K, V>>) {
    // A key that was invalidated and missed again has two flights, but a call names it once.
    // So its first request goes into the first call, its second into the second, and so on.
    let mut calls: Vec<(KeyIndex, Vec<Request<K, V>>)> = Vec::new();
    for request in departure.misses {
        let probe = (driver.store.keys).probe_hashed(&request.key, request.ticket.hash());
        let repeats = calls.partition_point(|(index, requests)| {
            (index.find(&probe, |position| &requests[position].key)).is_some()
        });
        if repeats == calls.len() {
            calls.push(Default::default());
        }
        let (index, requests) = &mut calls[repeats];
        index.insert(probe.hash, requests.len());
        requests.push(request);
    }
    for (_, requests) in calls {
        driver.dispatch(requests, Source::Loader, departure.order.clone());
    }
}

/// The end of the bulk calls that one read has started. They may yet store keys that nobody asked for.
struct CallsEnded {
    ended: oneshot::Receiver<()>,
    calls: Option<JobSet>,
}

impl CallsEnded {
    fn watch(order: &mut Order) -> Self {
        let (sender, ended) = oneshot::channel();
        order.token = Some(Arc::new(sender));
        order.calls = Job::is_current().then(JobSet::default);
        let calls = order.calls.clone();
        Self { ended, calls }
    }

    async fn wait(self) {
        // If that wait would be a cycle, the caller has its own keys and can do without it.
        if let Ok(_edge) = self.calls.as_ref().map(JobSet::wait_for).transpose() {
            let _ = self.ended.await;
        }
    }
}

/// The distinct keys of a read, in order, each with what it waits for.
struct Claims<K, V> {
    keys: Vec<K>,
    pending: Vec<Pending<K, V>>,
    calls: Option<CallsEnded>,
}

/// Starts the loads of the keys that a read has found neither cached nor loading.
type LoadLeftovers<'a, K, V> = dyn FnMut(Vec<Request<K, V>>, &mut Order) -> Option<CallsEnded> + 'a;

impl<K: Key, V: Value> Claims<K, V> {
    fn new(
        store: &Arc<Store<K, V>>,
        keys: Vec<K>,
        kind: ReadKind,
        load: &mut LoadLeftovers<'_, K, V>,
    ) -> Self {
        let (reader, mut bell) = (Reader::new(kind), store.context.alarm.reload_bell());
        let mut order = Order::new(&store.context, reader.purpose());
        let (keys, hashes) = distinct(store, keys);
        let (mut leftovers, mut pending) = (Vec::new(), Vec::with_capacity(keys.len()));
        for (key, hash) in keys.iter().zip(hashes) {
            let probe = store.keys.probe_hashed(key, hash);
            pending.push(
                match hit_or_claim(store, &probe, &reader, &mut bell.is_wanted) {
                    Claim::Follow(pending) => pending,
                    Claim::Lead(request) => {
                        let request = request.into_owned();
                        let pending = request.ticket.pending();
                        leftovers.push(request);
                        pending
                    }
                },
            );
        }
        let leftovers = Some(leftovers).filter(|it| !it.is_empty());
        let calls = leftovers.and_then(|leftovers| load(leftovers, &mut order));
        Self {
            keys,
            pending,
            calls,
        }
    }

    /// `load` is called for a key whose flight this read has to take over.
    async fn wait(
        mut self,
        mut load: impl FnMut(Request<K, V>) -> Pending<K, V>,
    ) -> Outcomes<K, V> {
        // A waiter that can be offered a flight has to be polled at once, so these go first, together.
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
                Err(request) => watching.push(watch(position, load(request))),
                Ok(outcome) => {
                    // A caller who has stopped waiting for a slow key must not wait for its call.
                    (self.calls).take_if(|_| matches!(outcome, Outcome::Fallback(..)));
                    self.pending[position] = Pending::Ready(outcome);
                }
            }
        }
        let mut outcomes = Vec::with_capacity(self.pending.len());
        for pending in self.pending {
            outcomes.push(match pending {
                Pending::Ready(outcome) => outcome,
                Pending::Waiting(waiter) => waiter.await,
                Pending::Watching(_) => unreachable!("those were awaited above"),
            });
        }
        if let Some(calls) = self.calls {
            calls.wait().await;
        }
        self.keys.into_iter().zip(outcomes)
    }
}

/// Looks up one key of many. The caller rings the bell for all the reloads that they queue.
#[inline]
pub(super) fn hit_or_claim<'a, K: Key, V: Value>(
    store: &'a Arc<Store<K, V>>,
    probe: &Probe<'_, K>,
    reader: &Reader,
    has_queued: &mut bool,
) -> Claim<'a, K, V> {
    let hit = || (reader.kind != ReadKind::Refresh).then(|| store.hit(probe).ok())?;
    match catch(hit) {
        Ok(Some(value)) => Claim::Follow(Pending::Ready(Outcome::found(value))),
        Err(panic) => Claim::Follow(Pending::Ready(Outcome::Failed(panic))),
        Ok(None) => claim(store, probe, reader, has_queued),
    }
}

pub(super) fn distinct<K: Key, V>(store: &Store<K, V>, given: Vec<K>) -> (Vec<K>, Vec<KeyHash>) {
    let count = given.len();
    let (mut keys, mut hashes) = (Vec::with_capacity(count), Vec::with_capacity(count));
    let mut seen = KeyIndex::with_capacity(count);
    for key in given {
        let probe = store.keys.probe(&key);
        if seen.find(&probe, |position| &keys[position]).is_none() {
            seen.insert(probe.hash, keys.len());
            hashes.push(probe.hash);
            store.segments.of(probe.hash).prefetch(probe.hash);
            keys.push(key);
        }
    }
    (keys, hashes)
}
