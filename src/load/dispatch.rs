//! Routing the keys that need a load: to the shared tier if there is one, and then to a loader.

use std::sync::Arc;

use super::background::BackgroundCall;
use super::call::{Order, Work};
use super::{Batch, Fetcher, Loader, Loads};
use crate::error::{BoxError, catch};
use crate::jobs::{Job, Promise, Subscription};
use crate::shared_tier::{Purpose, Source};
use crate::store::{Key, Request, Value};

/// The work of one `get_with` or `get_all_with`, in place of the cache's loader.
type GivenWork<K, V> = Box<dyn FnOnce(Arc<Batch<K, V>>) -> Work<()> + Send>;

/// The loader or the closure that gets the keys which the shared tier cannot answer.
struct AfterTier<K, V> {
    loads: Arc<Loads<K, V>>,
    order: Order,
    given: Option<GivenWork<K, V>>,
    _background: Option<BackgroundCall<K, V>>,
}

impl<K: Key, V: Value> Source<K, V> for AfterTier<K, V> {
    fn load(&mut self, requests: Vec<Request<K, V>>) -> Vec<Subscription<()>> {
        match self.given.take() {
            Some(work) => vec![self.loads.call_bulk(requests, &self.order, work)],
            None => self.loads.call_loader(requests, &self.order),
        }
    }

    fn is_single_use(&self) -> bool {
        self.given.is_some()
    }

    fn is_held_up_by(&self, job: &Job) -> bool {
        let limiter = self.loads.limiter.as_ref();
        limiter.is_some_and(|limiter| limiter.is_held_up_by(job))
    }
}

impl<K: Key, V: Value> Loads<K, V> {
    /// Hands requests to the closure of `get_with` or `get_all_with`. The closure may borrow from a
    /// caller who may leave, so it runs now. Its future is polled only if no tier answers every key.
    pub(super) fn dispatch_to_closure<Fut, Pairs>(
        self: &Arc<Self>,
        requests: Vec<Request<K, V>>,
        load: impl FnOnce(Vec<K>) -> Fut,
    ) -> Vec<Subscription<()>>
    where
        Fut: Future<Output = Result<Pairs, BoxError>> + Send + 'static,
        Pairs: IntoIterator<Item = (K, V)>,
    {
        let order = self.order(Purpose::Miss);
        let keys = || requests.iter().map(|request| request.key.clone()).collect();
        let given: GivenWork<K, V> = match catch(|| load(keys())) {
            Ok(future) => Box::new(|batch| Batch::completed_by(batch, future)),
            Err(panic) => {
                for request in requests {
                    request.guard.answer(Err(panic.clone()));
                }
                return Vec::new();
            }
        };
        match &self.tier {
            Some(tier) => {
                let source = self.after_tier(&order, Some(given));
                vec![
                    tier.clone()
                        .load(requests, order.purpose, order.placed_at, source),
                ]
            }
            None => vec![self.call_bulk(requests, &order, given)],
        }
    }

    fn after_tier(
        self: &Arc<Self>,
        order: &Order,
        given: Option<GivenWork<K, V>>,
    ) -> Box<dyn Source<K, V>> {
        let is_limited = self.limiter.is_some() && order.purpose == Purpose::Background;
        Box::new(AfterTier {
            loads: self.clone(),
            order: order.clone(),
            given,
            _background: is_limited.then(|| BackgroundCall::new(self)),
        })
    }

    /// Hands requests to the shared tier, or else to the loader. Returns the calls that this took.
    pub(super) fn dispatch(
        self: &Arc<Self>,
        requests: Vec<Request<K, V>>,
        order: &Order,
    ) -> Vec<Subscription<()>> {
        match &self.tier {
            Some(tier) => {
                let source = self.after_tier(order, None);
                vec![
                    tier.clone()
                        .load(requests, order.purpose, order.placed_at, source),
                ]
            }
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
        let job = Job::new();
        let batch = Arc::new(Batch::new(&self.store, requests, &job));
        let ended = Promise::new(job.clone());
        let subscription = ended.subscribe().without_priority();
        let noted = (self.context.settings.batch_window).map(|_| self.window.note_call(&job));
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

    pub(super) fn call_single(
        self: &Arc<Self>,
        fetcher: &Fetcher<K, V>,
        request: Request<K, V>,
        order: &Order,
    ) {
        let Request {
            key,
            old,
            mut guard,
            ..
        } = request;
        let job = Job::new();
        guard.assign(job.clone());
        let call = self.call(order, job, 1, fetcher.fetch(key, old));
        self.run(call, |answer| guard.answer(answer));
    }
}
