//! Seeing a ticket to its end.
//!
//! [`Driver::drive`] is the one `async fn` that runs loads: it asks the tier, queues for a permit, and
//! ends in [`call_source`]. A single key is a batch of one, a refresh is a load with an old value, and an
//! `init` is a load whose caller awaits the driver, and then makes the call itself.
//!
//! The driver has its first poll in its caller, and moves to a task if it is not done by then. No caller
//! can cancel or stall that task. All that comes before the first poll is synchronous, so there is no
//! point at which a dropped caller could strand a flight.
//!
//! **An ordinary miss** has no limit, window or tier, and so nothing to wait for but the loader.
//! [`Driver::short_cut`] polls that once before anything else is built. A loader that is ready at once
//! costs no task, and no allocation but its own future. Any other goes straight to `call_source`.

use std::borrow::Borrow;
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use futures::future::{BoxFuture, Either, FutureExt};

use super::call::{Call, Order, drop_loader, leave_caller, poll_loader, within_limits};
#[cfg(feature = "redis")]
use super::inquiry::Inquiry;
use super::loader::{AsyncCacheLoader, Fetch, Sealed};
use crate::error::{BoxError, Error, ErrorKind, catch};
use crate::flight::{
    Answer, BorrowedStore, Claim, Pending, Request, Ticket, Waiter, claim, step_aside_later,
};
use crate::jobs::{Job, Limiter, Purpose};
use crate::key::{Key, Probe, Value};
use crate::outcome::{Outcome, Reader};
use crate::shared_tier::SharedTier;
use crate::stats::Recorder;
use crate::store::{Loaded, OldValue, Store};
use crate::util::forget_empty;

pub(crate) struct Driver<K, V> {
    pub store: Arc<Store<K, V>>,
    pub tier: Option<Arc<dyn SharedTier<K, V>>>,
    pub limiter: Option<Arc<Limiter>>,
    pub(super) loader: Option<Loader<K, V>>,
}

/// The loader that a cache was built with.
#[expect(private_interfaces, reason = "only this layer calls a loader")]
pub(crate) enum Loader<K, V> {
    Single(Arc<dyn AsyncCacheLoader<K, V>>),
    /// It is behind a trait, so that a cache with no bulk loader compiles none of that code.
    Bulk(Box<dyn BulkLoader<K, V>>),
}

pub(super) trait BulkLoader<K, V>: Send + Sync {
    /// Readies one call for all of `requests`.
    fn prepare(&self, requests: Vec<Request<K, V>>) -> Attempt<K, V>;

    /// Holds a miss back for `batch_window`, or gives it back if it is to go at once.
    fn hold_back(&self, driver: &Arc<Driver<K, V>>, miss: Request<K, V>) -> Option<Request<K, V>>;
}

/// The result of a `get`, or else what it has to wait for.
pub(crate) type ReadSoFar<'a, V> = Result<Result<Option<V>, Error>, Reading<'a, V>>;

/// A `get` that has to wait.
pub(crate) struct Reading<'a, V> {
    outcome: Either<Waiter<V>, BoxFuture<'a, Outcome<V>>>,
    stats: &'a Recorder,
}

impl<V: Value> Future for Reading<'_, V> {
    type Output = Result<Option<V>, Error>;

    #[inline(never)]
    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let outcome = self.outcome.poll_unpin(cx);
        outcome.map(|outcome| outcome.counted(self.stats).into_optional())
    }
}

/// A way to load some keys.
pub(super) enum Source<K, V> {
    /// The cache's own loader.
    Loader,
    /// The future that the closure of `get_with` or `get_all_with` has made. It can run only once.
    Given(Prepare<K, V>),
    /// The `init` of the caller who awaits the driver.
    Caller,
}

/// Readies one call for the requests that the shared tier has left.
type Prepare<K, V> = Box<dyn FnOnce(Vec<Request<K, V>>) -> Option<Attempt<K, V>> + Send>;

/// One call of a source that is ready to be made, and the tickets that it is to answer.
pub(super) struct Attempt<K, V> {
    // Fields drop in order, so the loader is gone by the time that its waiters hear of it.
    pub work: Work<K, V>,
    pub tickets: Tickets<K, V>,
}

pub(super) enum Tickets<K, V> {
    One(Ticket<K, V>),
    Batch(Box<dyn OpenBatch<K, V>>),
}

/// The keys of a bulk call. It is a trait, so that a cache that makes none compiles none of that code.
pub(super) trait OpenBatch<K, V>: Send + Sync {
    fn store(&self) -> &Store<K, V>;
    fn job(&self) -> &Job;
    fn key_count(&self) -> usize;
    fn has_failed_every_key(&self) -> bool;

    /// Gives the keys that the loader has not answered the result of the call as a whole.
    fn conclude(self: Box<Self>, result: Result<(), Error>);
}

/// A source's future. For a batch, `None` is the answer to the keys that are left.
pub(super) struct Work<K, V> {
    pub future: Fetch<V>,
    /// Only kept if there are hooks that measure the value.
    pub key: Option<K>,
}

impl<K: Key, V: Value> Work<K, V> {
    /// `fetch` is given the key, and makes the future.
    #[inline(always)]
    fn for_key(store: &Store<K, V>, key: K, fetch: impl FnOnce(K) -> Fetch<V>) -> Self {
        let copy = store.has_measures.then(|| key.clone());
        Self {
            future: fetch(key),
            key: copy,
        }
    }

    #[inline(always)]
    fn poll(
        &mut self,
        store: &Store<K, V>,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Option<Loaded<V>>, BoxError>> {
        let measure = |value| match &self.key {
            Some(key) => store.measure(key, value),
            None => Loaded::new(value),
        };
        (self.future.poll_unpin(cx)).map_ok(|value| value.map(measure))
    }
}

impl<K, V> Driver<K, V> {
    pub(crate) fn new(
        store: Arc<Store<K, V>>,
        loader: Option<Loader<K, V>>,
        tier: Option<Arc<dyn SharedTier<K, V>>>,
    ) -> Self {
        Self {
            limiter: Limiter::new(&store.context),
            store,
            tier,
            loader,
        }
    }

    pub(crate) fn loads_queued(&self) -> usize {
        self.limiter.as_ref().map_or(0, |it| it.queue_length())
    }

    pub(super) fn is_bulk(&self) -> bool {
        matches!(self.loader, Some(Loader::Bulk(_)))
    }

    /// The most keys that one call of the cache's loader takes.
    pub(super) fn keys_per_call(&self) -> usize {
        match self.is_bulk() {
            true => (self.store.context.settings.max_batch_size).unwrap_or(usize::MAX),
            false => 1,
        }
    }
}

impl<K: Key, V: Value> Driver<K, V> {
    // ---- A miss of one key ----

    /// The rest of `get` after [`Store::hit`]. It is never inlined, so that a hit stays small.
    #[inline(never)]
    pub(crate) fn read<Q>(self: &Arc<Self>, probe: &Probe<'_, K, Q>) -> ReadSoFar<'_, V>
    where
        K: Borrow<Q>,
        Q: Eq + ToOwned<Owned = K> + ?Sized,
    {
        let context = &self.store.context;
        let mut bell = context.alarm.reload_bell();
        let (key, mut ticket) = match claim(&self.store, probe, &Reader::GET, &mut bell.is_wanted) {
            Claim::Follow(pending) => return self.follow(pending),
            Claim::Lead(Request { key, old, ticket }) => {
                // Only a reload has an old value.
                forget_empty(old);
                (key, ticket)
            }
        };
        match &self.loader {
            Some(Loader::Single(loader)) if self.has_short_cut() => {
                let work = || Work::for_key(&self.store, key, |key| fetch(loader, key, None));
                let ready = |outcome| match outcome {
                    Outcome::Found(served) => Ok(Ok(Some(served.value))),
                    other => self.follow(Pending::Ready(other)),
                };
                self.short_cut(&mut ticket, work, ready, |pending| self.follow(pending))
            }
            _ => {
                let (old, ticket) = (None, ticket.hand_over());
                self.follow(self.lead_in_window(Request { key, old, ticket }))
            }
        }
    }

    #[inline(never)]
    fn follow(self: &Arc<Self>, pending: Pending<K, V>) -> ReadSoFar<'_, V> {
        let stats = &self.store.context.stats;
        let outcome = match pending {
            Pending::Ready(outcome) => return Ok(outcome.counted(stats).into_optional()),
            Pending::Waiting(waiter) => Either::Left(waiter),
            pending => Either::Right(self.finish_read(pending, Purpose::Miss)),
        };
        Err(Reading { outcome, stats })
    }

    /// The rest of a read that has to wait for more than one flight's outcome.
    #[inline(never)]
    pub(crate) fn finish_read(
        self: &Arc<Self>,
        pending: Pending<K, V>,
        purpose: Purpose,
    ) -> BoxFuture<'_, Outcome<V>> {
        Box::pin(pending.outcome(move |request| self.lead(request, purpose)))
    }

    /// Loads a key that has just missed, in company if there is a `batch_window`.
    #[inline(never)]
    pub(crate) fn lead_in_window(self: &Arc<Self>, miss: Request<K, V>) -> Pending<K, V> {
        let Some(Loader::Bulk(loader)) = &self.loader else {
            return self.lead(miss, Purpose::Miss);
        };
        let pending = miss.ticket.pending();
        if let Some(miss) = loader.hold_back(self, miss) {
            let order = Order::new(&self.store.context, Purpose::Miss);
            self.dispatch(vec![miss], Source::Loader, order);
        }
        pending
    }

    /// Loads a key with the cache's loader at once: for a refresh, or for a waiter who has taken over.
    #[inline(never)]
    pub(crate) fn lead(
        self: &Arc<Self>,
        request: Request<K, V>,
        purpose: Purpose,
    ) -> Pending<K, V> {
        if self.loader.is_none() {
            // Only `get_all_with` gets here, if its closure has already run for other keys. That is no
            // failure of the source, so the ticket is dropped, for a waiter who can run the flight.
            let cause = "the load that this call joined gave no value, and the cache has no loader";
            let error = Error::caused_by(ErrorKind::Load, cause.into());
            return Pending::Ready(Outcome::Failed(error));
        }
        self.lead_from(Source::Loader, request, purpose)
    }

    pub(super) fn lead_from(
        self: &Arc<Self>,
        source: Source<K, V>,
        request: Request<K, V>,
        purpose: Purpose,
    ) -> Pending<K, V> {
        let pending = request.ticket.pending();
        self.dispatch(
            vec![request],
            source,
            Order::new(&self.store.context, purpose),
        );
        pending
    }

    /// Loads a key with the future that the closure of `get_with` has made, or failed to.
    #[inline(never)]
    pub(crate) fn lead_with(
        self: &Arc<Self>,
        mut request: Request<K, V, BorrowedStore<'_, K, V>>,
        future: Result<Fetch<V>, Error>,
    ) -> Pending<K, V> {
        let (key, ticket) = (&request.key, &mut request.ticket);
        let work = |future| Ok(Work::for_key(&self.store, key.clone(), |_| future));
        let work = match future.and_then(|future| catch(|| work(future))?) {
            Ok(work) => work,
            Err(panic) => return Pending::Ready(ticket.finish(Err(panic))),
        };
        if self.has_short_cut() {
            return self.short_cut(ticket, || work, Pending::Ready, |pending| pending);
        }

        let source = Source::Given(Box::new(|mut requests| {
            let tickets = Tickets::One(requests.pop()?.ticket);
            Some(Attempt { work, tickets })
        }));
        self.lead_from(source, request.into_owned(), Purpose::Miss)
    }

    #[inline]
    fn has_short_cut(&self) -> bool {
        self.tier.is_none() && Call::may_start_here(&self.store.context)
    }

    /// Polls a loader once, and leaves it to the driver only if it is not ready.
    #[inline(always)]
    fn short_cut<T>(
        self: &Arc<Self>,
        ticket: &mut Ticket<K, V, BorrowedStore<'_, K, V>>,
        make_work: impl FnOnce() -> Work<K, V>,
        if_ready: impl FnOnce(Outcome<V>) -> T,
        if_pending: impl FnOnce(Pending<K, V>) -> T,
    ) -> T {
        let (store, context) = (&*self.store, &self.store.context);
        let (mut call, mut work) = (Call::new(context, Purpose::Miss), None);
        call.start(context);
        let entered = call.enter_span();
        let cx = &mut Context::from_waker(Waker::noop());
        let poll = || ticket.enter(|| work.get_or_insert_with(make_work).poll(store, cx));
        let Poll::Ready(answer) = poll_loader(poll) else {
            drop(entered);
            let work = work.expect("only a future can be pending");
            return if_pending(self.go_on_in_task(call, work, ticket.hand_over()));
        };
        drop_loader(work);
        call.count(context, failure_of(&answer));
        let outcome = ticket.finish(answer);
        drop(entered);
        call.discard();
        if_ready(outcome)
    }

    #[inline(never)]
    fn go_on_in_task(
        self: &Arc<Self>,
        mut call: Call,
        work: Work<K, V>,
        ticket: Ticket<K, V>,
    ) -> Pending<K, V> {
        let (pending, tickets) = (ticket.pending(), Tickets::One(ticket));
        call.set_cutoff(&self.store.context, tickets.job());
        call.note_pending(&self.store.context);
        call.adopt_current_span();
        (self.store.context.spawner).spawn_as_is(call_source(call, Attempt { work, tickets }));
        pending
    }

    // ---- Every load ----

    /// Has requests answered: by the shared tier if it can, and otherwise by `source`, in as many calls
    /// as that takes.
    pub(super) fn dispatch(
        self: &Arc<Self>,
        requests: Vec<Request<K, V>>,
        source: Source<K, V>,
        order: Order,
    ) {
        let launch = |requests, source, order| {
            let mut task = (self.clone().drive(requests, source, order).map(drop)).boxed();
            if (&mut task).now_or_never().is_none() {
                self.store.context.spawner.spawn_as_is(task);
            }
        };
        let asks_tier = self.tier.is_some() && !order.skips_tier;
        if asks_tier || !matches!(source, Source::Loader) || requests.len() <= self.keys_per_call()
        {
            return launch(requests, source, order);
        }
        let mut requests = requests.into_iter();
        while requests.len() > 0 {
            let some = requests.by_ref().take(self.keys_per_call()).collect();
            launch(some, Source::Loader, order.clone());
        }
    }

    /// Runs a load from start to end. For a [`Source::Caller`] it stops where the source would be called,
    /// and returns the requests, which must share one job, with the call, which has its permit.
    ///
    /// If this future is dropped, as by a runtime that shuts down, so are its tickets.
    pub(super) async fn drive(
        self: Arc<Self>,
        requests: Vec<Request<K, V>>,
        source: Source<K, V>,
        order: Order,
    ) -> Option<(Call, Vec<Request<K, V>>)> {
        // 1. Ask the shared tier. What it cannot answer is left for the source.
        #[cfg(feature = "redis")]
        let (requests, order) = {
            let runs_once = !matches!(source, Source::Loader);
            self.ask_tier(requests, runs_once, order).await?
        };

        // 2. Join the queue for a permit.
        let (context, limiter) = (&self.store.context, self.limiter.as_ref());
        let attempt = match source {
            Source::Loader => self.prepare(requests)?,
            Source::Given(prepare) => prepare(requests)?,
            Source::Caller => {
                let job = requests.first()?.ticket.job();
                let mut call = Call::for_order(context, &order, job, requests.len());
                (call.join_queue(context, limiter, (job, order.is_blocking))).ok()?;
                if let Some(permit) = call.permit() {
                    permit.on_stall(step_aside_later(&requests));
                }
                call.wait_for_permit().await;
                return Some((call, requests));
            }
        };
        let (job, keys) = (attempt.tickets.job(), attempt.tickets.len());
        let mut call = Call::for_order(context, &order, job, keys);
        call.adopt_current_span();
        if let Err(refusal) = call.join_queue(context, limiter, (job, false)) {
            attempt.refuse(&call, refusal);
            return None;
        }
        let stays_here = order.purpose != Purpose::Reload && Call::may_start_here(context);
        drop(order);
        if !stays_here {
            leave_caller().await;
        }

        // 3. Call the source, and answer.
        call_source(call, attempt).await;
        None
    }

    /// Goes round with the tier for as long as other processes have leases on some of the keys. The keys
    /// that are left for the source meanwhile are dispatched at once, so overlapping batches cannot
    /// deadlock. For a source that `runs_once`, it returns them instead.
    #[cfg(feature = "redis")]
    async fn ask_tier(
        self: &Arc<Self>,
        requests: Vec<Request<K, V>>,
        runs_once: bool,
        mut order: Order,
    ) -> Option<(Vec<Request<K, V>>, Order)> {
        let Some(tier) = self.tier.as_deref().filter(|_| !order.skips_tier) else {
            return Some((requests, order));
        };
        let mut inquiry = Box::new(Inquiry::new(&self.store, tier, requests, &mut order));
        if order.purpose != Purpose::InCaller {
            leave_caller().await;
        }
        while !inquiry.is_over() {
            let left = inquiry.next_round(self.limiter.as_deref(), runs_once).await;
            match left.is_empty() {
                true => {}
                false if inquiry.is_over() && runs_once => return Some((left, order)),
                false => self.dispatch(left, Source::Loader, order.clone()),
            }
        }
        None
    }

    /// Readies one call of the cache's loader.
    fn prepare(&self, mut requests: Vec<Request<K, V>>) -> Option<Attempt<K, V>> {
        let loader = match self.loader.as_ref()? {
            Loader::Bulk(loader) => return Some(loader.prepare(requests)),
            Loader::Single(loader) => loader.clone(),
        };
        let Request { key, old, ticket } = requests.pop()?;
        // The loader must not be called before the call has its permit.
        let later = |key| async move { fetch(&loader, key, old).await }.boxed();
        match catch(|| Work::for_key(&self.store, key, later)) {
            Ok(work) => {
                let tickets = Tickets::One(ticket);
                Some(Attempt { work, tickets })
            }
            Err(panic) => {
                ticket.answer(Err(panic));
                None
            }
        }
    }
}

/// The last step of every load that the cache runs, and all that the short cut leaves to be done.
#[inline(never)]
fn call_source<K: Key, V: Value>(
    mut call: Call,
    mut attempt: Attempt<K, V>,
) -> BoxFuture<'static, ()> {
    Box::pin(async move {
        let (work, tickets) = (&mut attempt.work, &attempt.tickets);
        let (store, job, asked_at) = (tickets.store(), tickets.job(), call.asked_at());
        let context = &store.context;
        let answer = {
            let steps = pin!(async {
                call.wait_for_permit().await;
                call.check_in_time(context)?;
                poll_fn(|cx| {
                    let poll =
                        poll_loader(|| call.enter(context, || job.enter(|| work.poll(store, cx))));
                    call.set_cutoff(context, job);
                    if poll.is_pending() {
                        call.note_pending(context);
                    }
                    poll
                })
                .await
            });
            within_limits(context, asked_at, steps).await
        };
        call.in_span(|| drop_loader(attempt.work));
        let has_failed_all =
            matches!(tickets, Tickets::Batch(batch) if batch.has_failed_every_key());
        call.end(
            context,
            failure_of(&answer).or(has_failed_all.then_some(ErrorKind::Load)),
        );
        call.in_span(|| attempt.tickets.answer(answer));
    })
}

impl<K: Key, V: Value> Attempt<K, V> {
    /// Turns down a call that was never made.
    #[cold]
    fn refuse(self, call: &Call, refusal: Error) {
        let _entered = call.enter_span();
        drop_loader(self.work);
        self.tickets.answer(Err(refusal));
    }
}

impl<K: Key, V: Value> Tickets<K, V> {
    fn store(&self) -> &Store<K, V> {
        match self {
            Self::One(ticket) => ticket.store(),
            Self::Batch(batch) => batch.store(),
        }
    }

    fn job(&self) -> &Job {
        match self {
            Self::One(ticket) => ticket.job(),
            Self::Batch(batch) => batch.job(),
        }
    }

    fn len(&self) -> usize {
        match self {
            Self::One(_) => 1,
            Self::Batch(batch) => batch.key_count(),
        }
    }

    #[inline(never)]
    fn answer(self, answer: Answer<V>) {
        match self {
            Self::One(ticket) => ticket.answer(answer),
            Self::Batch(batch) => batch.conclude(answer.map(drop)),
        }
    }
}

#[inline]
fn failure_of<V>(answer: &Answer<V>) -> Option<ErrorKind> {
    answer.as_ref().err().map(Error::kind)
}

/// A future that loads `key`, or with `old` reloads it, and that owns all that it needs.
#[inline(always)]
fn fetch<K: Key, V: Value>(
    loader: &Arc<dyn AsyncCacheLoader<K, V>>,
    key: K,
    old: Option<Box<OldValue<V>>>,
) -> Fetch<V> {
    // Not through `Arc`'s own implementation of the trait, which would box the future once more.
    (**loader).load_owned(key, Sealed).unwrap_or_else(|key| {
        let loader = loader.clone();
        Box::pin(async move {
            match &old {
                Some(old) => (*loader).reload(&key, old).await,
                None => (*loader).load(&key).await,
            }
        })
    })
}
