//! Routing the keys that need a load: to the shared tier if there is one, and then to a loader.

use std::sync::Arc;
use std::time::Duration;

use super::background::BackgroundCall;
use super::call::{CallInfo, Work};
use super::{Loader, Loads};
use crate::jobs::{Job, Subscription};
use crate::shared_tier::{Purpose, Source};
use crate::store::{FlightGuard, Key, Loaded, Request, Value};

/// The bulk calls that some requests were handed to. Each resolves when its call has ended.
pub(super) type BulkCalls = Vec<Subscription<()>>;

/// Starts the work of one `get_with` or `get_all_with`, in place of the cache's loader.
pub(super) type GivenWork<K, V> =
    Box<dyn FnOnce(&Arc<Loads<K, V>>, Vec<Request<K, V>>, &CallInfo) -> BulkCalls + Send>;

impl<K: Key, V: Value> Loads<K, V> {
    /// Has requests answered by the shared tier, or else by the cache's loader.
    pub(super) fn dispatch(
        self: &Arc<Self>,
        requests: Vec<Request<K, V>>,
        info: &CallInfo,
    ) -> BulkCalls {
        self.route(requests, info, None)
    }

    /// Has a request answered by the shared tier, or else by `work`.
    pub(super) fn dispatch_to_work(
        self: &Arc<Self>,
        request: Request<K, V>,
        work: Work<Option<Loaded<V>>>,
    ) {
        let given: GivenWork<K, V> = Box::new(|loads, mut requests, info| {
            if let Some(request) = requests.pop() {
                loads.call_single(request.guard, work, info);
            }
            Vec::new()
        });
        self.route(vec![request], &self.call_info(Purpose::Miss), Some(given));
    }

    /// Holds a miss back for `batch_window`, and then dispatches it with the others that have come.
    pub(super) fn join_window(self: &Arc<Self>, request: Request<K, V>, window: Duration) {
        match &self.loader {
            Some(Loader::Bulk(loader)) => loader.join_window(self, request, window),
            _ => debug_assert!(false, "only a cache with a bulk loader has a window"),
        }
    }

    pub(super) fn route(
        self: &Arc<Self>,
        requests: Vec<Request<K, V>>,
        info: &CallInfo,
        given: Option<GivenWork<K, V>>,
    ) -> BulkCalls {
        #[cfg(feature = "redis")]
        if let Some(tier) = self.tier.clone() {
            let is_limited = self.limiter.is_some() && info.purpose == Purpose::Background;
            let source = Box::new(AfterTier {
                loads: self.clone(),
                info: info.clone(),
                given,
                _background: is_limited.then(|| BackgroundCall::new(self)),
            });
            return vec![tier.load(requests, info.purpose, info.asked_at, source)];
        }
        self.call_source(requests, info, given)
    }

    fn call_source(
        self: &Arc<Self>,
        requests: Vec<Request<K, V>>,
        info: &CallInfo,
        given: Option<GivenWork<K, V>>,
    ) -> BulkCalls {
        match (given, &self.loader) {
            (Some(work), _) => return work(self, requests, info),
            (None, Some(Loader::Bulk(loader))) => {
                return loader.clone().call(self, requests, info);
            }
            (None, Some(Loader::Single(fetcher))) => {
                for request in requests {
                    let work = fetcher.fetch(request.key, request.old);
                    self.call_single(request.guard, work, info);
                }
            }
            (None, None) => debug_assert!(false, "only a cache with a loader dispatches"),
        }
        Vec::new()
    }

    fn call_single(
        self: &Arc<Self>,
        mut guard: FlightGuard<K, V>,
        work: Work<Option<Loaded<V>>>,
        info: &CallInfo,
    ) {
        let job = Job::new();
        guard.assign(job.clone());
        let call = self.call(info, job, 1, work);
        self.run(call, |answer| guard.answer(answer));
    }
}

/// The loader or the closure that gets the keys which the shared tier cannot answer.
#[cfg_attr(not(feature = "redis"), allow(dead_code))]
struct AfterTier<K, V> {
    loads: Arc<Loads<K, V>>,
    info: CallInfo,
    given: Option<GivenWork<K, V>>,
    _background: Option<BackgroundCall<K, V>>,
}

impl<K: Key, V: Value> Source<K, V> for AfterTier<K, V> {
    fn load(&mut self, requests: Vec<Request<K, V>>) -> BulkCalls {
        (self.loads).call_source(requests, &self.info, self.given.take())
    }

    fn is_single_use(&self) -> bool {
        self.given.is_some()
    }

    fn is_held_up_by(&self, job: &Job) -> bool {
        let limiter = self.loads.limiter.as_ref();
        limiter.is_some_and(|limiter| limiter.is_held_up_by(job))
    }
}
