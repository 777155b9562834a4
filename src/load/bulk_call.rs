//! Calling a bulk loader, or the closure of `get_all_with`.
//!
//! The rest of the cache reaches this code only through a trait object or a boxed closure. So a cache
//! type that makes no bulk calls compiles none of it, nor any of the batch window's.

use std::sync::Arc;
use std::time::Duration;

use super::call::{CallInfo, Work};
use super::dispatch::{BulkCalls, GivenWork};
use super::{AsyncBulkCacheLoader, Batch, Loader, Loads};
use crate::error::{BoxError, catch};
use crate::jobs::{Job, Promise, Subscription};
use crate::shared_tier::Purpose;
use crate::store::{BatchStart, Key, Request, Value};

/// What a cache asks of the bulk loader that it was built with.
pub(super) trait BulkLoader<K, V>: Send + Sync {
    /// Loads the requests, in calls of at most `max_batch_size`.
    fn call(
        self: Arc<Self>,
        loads: &Arc<Loads<K, V>>,
        requests: Vec<Request<K, V>>,
        info: &CallInfo,
    ) -> BulkCalls;

    fn join_window(&self, loads: &Arc<Loads<K, V>>, request: Request<K, V>, window: Duration);
}

impl<K: Key, V: Value> Loader<K, V> {
    pub(crate) fn bulk(loader: impl AsyncBulkCacheLoader<K, V>) -> Self {
        Self::Bulk(Arc::new(UsersLoader(Box::new(loader))))
    }
}

/// The loader is boxed, so that two loaders for one cache type share this code.
struct UsersLoader<K, V>(Box<dyn AsyncBulkCacheLoader<K, V>>);

impl<K: Key, V: Value> BulkLoader<K, V> for UsersLoader<K, V> {
    fn call(
        self: Arc<Self>,
        loads: &Arc<Loads<K, V>>,
        requests: Vec<Request<K, V>>,
        info: &CallInfo,
    ) -> BulkCalls {
        let (mut requests, mut calls) = (requests.into_iter(), Vec::new());
        while requests.len() > 0 {
            let chunk = requests.by_ref().take(loads.keys_per_call()).collect();
            let loader = self.clone();
            let work: BatchWork<K, V> =
                Box::new(|batch| Box::pin(async move { loader.0.load_all(&batch).await }));
            calls.push(loads.call_bulk(chunk, info, loads.store.open_batch(), work));
        }
        calls
    }

    fn join_window(&self, loads: &Arc<Loads<K, V>>, request: Request<K, V>, window: Duration) {
        loads.add_to_window(request, window);
    }
}

/// Makes the future that answers a batch.
type BatchWork<K, V> = Box<dyn FnOnce(Arc<Batch<K, V>>) -> Work<()> + Send>;

impl<K: Key, V: Value> Loads<K, V> {
    /// Hands requests to the closure of `get_all_with`. The closure may borrow from a caller who may
    /// leave, so it runs now. Its future is polled only if the shared tier cannot answer every key.
    pub(super) fn dispatch_to_closure<Fut, Pairs>(
        self: &Arc<Self>,
        requests: Vec<Request<K, V>>,
        load: impl FnOnce(Vec<K>) -> Fut,
    ) -> BulkCalls
    where
        Fut: Future<Output = Result<Pairs, BoxError>> + Send + 'static,
        Pairs: IntoIterator<Item = (K, V)>,
    {
        // The closure may read the source at once, so the batch has begun before it is called.
        let (info, start) = (self.call_info(Purpose::Miss), self.store.open_batch());
        let keys = || requests.iter().map(|request| request.key.clone()).collect();
        match catch(|| load(keys())) {
            Ok(future) => {
                let work = Box::new(|batch| Batch::completed_by(batch, future));
                self.route(requests, &info, Some(Self::one_bulk_call(start, work)))
            }
            Err(panic) => {
                for request in requests {
                    request.guard.answer(Err(panic.clone()));
                }
                Vec::new()
            }
        }
    }

    fn one_bulk_call(start: BatchStart, work: BatchWork<K, V>) -> GivenWork<K, V> {
        Box::new(|loads, requests, info| vec![loads.call_bulk(requests, info, start, work)])
    }

    fn call_bulk(
        self: &Arc<Self>,
        requests: Vec<Request<K, V>>,
        info: &CallInfo,
        start: BatchStart,
        work: BatchWork<K, V>,
    ) -> Subscription<()> {
        let job = Job::new();
        let batch = Arc::new(Batch::new(&self.store, requests, &job, start));
        let ended = Promise::new(job.clone());
        // Those who want the values wait for the keys' flights, and count there.
        let subscription = ended.subscribe().without_priority();
        let noted = (self.context.settings.batch_window).map(|_| self.window.note_call(&job));
        let call = self.call(info, job, batch.keys().len(), work(batch.clone()));
        self.run(call, move |result| {
            batch.conclude(result);
            drop((batch, noted));
            let _ = ended.keep(());
        });
        subscription
    }
}
