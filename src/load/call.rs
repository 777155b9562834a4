//! What surrounds every call of a source: its permit, job, span, timeout and statistics.
//!
//! None of it depends on the key or value type, so it is compiled once.

use std::any::Any;
use std::future::poll_fn;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::Poll;

use futures::future::{Either, select};
use tokio::time::Instant;
use tracing::level_filters::LevelFilter;
use tracing::span::Entered;
use tracing::{Level, Span};

use super::blocking::set_cutoff;
use crate::clock::{Nanos, tokio_now};
use crate::context::CacheContext;
use crate::error::{BoxError, Error, ErrorKind, catch};
use crate::jobs::{CallEnd, Edge, Job, JobSet, Limiter, Permit, Purpose};
use crate::stats::Counter;
use crate::util::log::{self, enter, log_warning};

/// Why, when and for whom some keys were asked for. It can lead to several calls.
#[derive(Clone)]
pub(super) struct Order {
    pub purpose: Purpose,
    /// When `load_timeout` began to run, if there is one.
    pub asked_at: Option<Instant>,
    /// The spans of those who asked, if that was somewhere else than where the call is made.
    pub askers: Vec<Span>,
    /// The span of the call, if it has been made already.
    pub span: Option<Span>,
    /// The job of each call joins these, for an asker that is a job and may wait for them all.
    pub calls: Option<JobSet>,
    /// Kept until the last call has ended, which its destructor can make known.
    pub token: Option<Arc<dyn Any + Send + Sync>>,
    /// The asker blocks its thread, which may be the one that drives Tokio's timers.
    pub is_blocking: bool,
    pub skips_tier: bool,
}

impl Order {
    pub(super) fn new(context: &CacheContext, purpose: Purpose) -> Self {
        Self {
            purpose,
            asked_at: context.settings.load_timeout.map(|_| tokio_now()),
            askers: Vec::new(),
            span: None,
            calls: None,
            token: None,
            is_blocking: false,
            skips_tier: false,
        }
    }

    fn span(&self, cache: &str, keys: usize) -> Span {
        let here = || span_for(self.purpose, cache, keys);
        match (&self.span, self.askers.split_first()) {
            (Some(span), _) => span.clone(),
            (None, None) => here(),
            (None, Some((first, others))) => {
                let span = first.in_scope(|| here().or_current());
                others.iter().for_each(|other| _ = span.follows_from(other));
                span
            }
        }
    }
}

#[inline]
fn span_for(purpose: Purpose, cache: &str, keys: usize) -> Span {
    match purpose {
        Purpose::Miss | Purpose::InCaller => tracing::info_span!("load", cache, keys),
        Purpose::Refresh | Purpose::Reload => tracing::info_span!("refresh", cache, keys),
    }
}

/// One call of a source. Dropping it gives up its permit, or its place in the queue.
pub(super) struct Call {
    asked_at: Option<Instant>,
    /// When the source was first polled. It is zero if there are no statistics to record that in.
    started_at: Option<Nanos>,
    purpose: Purpose,
    /// Only a call that is traced, is under a limit, is inside another load or could be cancelled has this.
    ties: Option<Box<Ties>>,
}

#[derive(Default)]
struct Ties {
    span: Option<Span>,
    permit: Option<Permit>,
    /// From the job, or the set of jobs, that waits for this one.
    edge: Option<Edge>,
    _token: Option<Arc<dyn Any + Send + Sync>>,
    unfinished: Unfinished,
    /// When it joined the queue, if its wait is to be published.
    #[cfg(feature = "metrics")]
    queued_at: Option<Nanos>,
}

/// A call that has begun and not ended, and when it began. Dropping it counts it as cancelled.
#[derive(Default)]
struct Unfinished(Option<(Arc<CacheContext>, Option<Nanos>)>);

impl Drop for Unfinished {
    fn drop(&mut self) {
        if let Some((context, started_at)) = &self.0 {
            // The user's clock must not panic in a destructor.
            let _ = catch(|| count(context, *started_at, Counter::LoadsCancelled));
        }
    }
}

#[inline(never)]
fn count(context: &CacheContext, started_at: Option<Nanos>, counter: Counter) {
    context.stats.add(counter, 1);
    if let Some(start) = started_at {
        let elapsed = context.timeline.now().saturating_sub(start);
        context.stats.add(Counter::LoadNanos, elapsed);
        #[cfg(feature = "metrics")]
        context.record_time(crate::metrics::LOAD_LATENCY, elapsed);
    }
}

impl Ties {
    #[inline(never)]
    fn for_span(make: &dyn Fn() -> Span) -> Option<Box<Self>> {
        let span = Some(log::span(make)).filter(|span| !span.is_disabled())?;
        Some(Box::new(Self {
            span: Some(span),
            ..Self::default()
        }))
    }
}

impl Call {
    /// A call for one key that was asked for here and now.
    #[inline(always)]
    pub(super) fn new(context: &CacheContext, purpose: Purpose) -> Self {
        let mut call = Self {
            asked_at: context.settings.load_timeout.map(|_| tokio_now()),
            started_at: None,
            purpose,
            ties: None,
        };
        if LevelFilter::current() >= Level::INFO {
            call.ties = Ties::for_span(&|| span_for(purpose, context.settings.label(), 1));
        }
        call
    }

    /// A call for `keys` of an order's keys, to be run as `job`, which has not started.
    pub(super) fn for_order(context: &CacheContext, order: &Order, job: &Job, keys: usize) -> Self {
        let mut ties = Ties::for_span(&|| order.span(context.settings.label(), keys));
        if order.calls.is_some() || order.token.is_some() {
            let ties = ties.get_or_insert_default();
            ties.edge = order.calls.as_ref().map(|calls| calls.insert(job));
            ties._token = order.token.clone();
        }
        Self {
            asked_at: order.asked_at,
            started_at: None,
            purpose: order.purpose,
            ties,
        }
    }

    /// Notes that the calling job, if there is one, waits for `job`, which waits for nothing yet.
    #[inline]
    pub(super) fn nest_in_current_job(&mut self, job: &Job) {
        if let Some(caller) = Job::current() {
            self.ties.get_or_insert_default().edge = Some(Edge::unchecked(&caller, job));
        }
    }

    /// Gets the call ready to go on in a task. If its own span is filtered out, the loader's events
    /// still belong to the caller's.
    pub(super) fn adopt_current_span(&mut self) {
        if self.span().is_none() && LevelFilter::current() != LevelFilter::OFF {
            let current = Some(log::span(Span::current)).filter(|span| !span.is_disabled());
            if current.is_some() {
                self.ties.get_or_insert_default().span = current;
            }
        }
    }

    #[inline(always)]
    fn span(&self) -> Option<&Span> {
        self.ties.as_ref()?.span.as_ref()
    }

    /// Whether the source may have its first poll on this thread. A load within a load always gets a
    /// task, so that a long chain of them cannot overflow the stack.
    #[inline]
    pub(super) fn may_start_here(context: &CacheContext) -> bool {
        context.settings.max_concurrent_loads.is_none()
            && !Job::is_current()
            && context.spawner.may_poll_here()
    }

    /// Takes a permit or joins the queue now, so that the order of calls does not depend on when their
    /// tasks are first polled. It fails if the queue is full.
    pub(super) fn join_queue(
        &mut self,
        context: &CacheContext,
        limiter: Option<&Arc<Limiter>>,
        (job, is_blocking): (&Job, bool),
    ) -> Result<(), Error> {
        let Some(limiter) = limiter else {
            return Ok(());
        };
        let deadline = (self.deadline(context)).filter(|_| self.purpose != Purpose::InCaller);
        let permit = limiter.enqueue(job, self.purpose, deadline, is_blocking);
        let permit = permit.inspect_err(|_| context.stats.add(Counter::LoadsRefused, 1))?;
        let ties = self.ties.get_or_insert_default();
        ties.permit = Some(permit);
        #[cfg(feature = "metrics")]
        if context.settings.publishes_metrics() {
            ties.queued_at = Some(context.timeline.now());
        }
        Ok(())
    }

    pub(super) fn permit(&self) -> Option<&Permit> {
        self.ties.as_ref()?.permit.as_ref()
    }

    pub(super) async fn wait_for_permit(&mut self) {
        if let Some(permit) = self.ties.as_mut().and_then(|ties| ties.permit.as_mut()) {
            poll_fn(|cx| permit.poll_admitted(cx)).await;
        }
    }

    /// Fails if it is too late for the call to begin. It asks the clock, since a timer may be late.
    pub(super) fn check_in_time(&self, context: &CacheContext) -> Result<(), Error> {
        // A timeout of zero still allows a loader that is ready at once.
        let is_overdue = |deadline| deadline <= tokio_now() && self.asked_at != Some(deadline);
        match self.started_at {
            None if context.shutdown.is_closed() => Err(Error::new(ErrorKind::Shutdown)),
            None if self.deadline(context).is_some_and(is_overdue) => {
                Err(Error::new(ErrorKind::TimedOut))
            }
            _ => Ok(()),
        }
    }

    pub(super) fn asked_at(&self) -> Option<Instant> {
        self.asked_at
    }

    fn deadline(&self, context: &CacheContext) -> Option<Instant> {
        self.asked_at?.checked_add(context.load_timeout()?)
    }

    /// Notes that the source is about to be polled, unless it has been already.
    #[inline(always)]
    pub(super) fn start(&mut self, context: &CacheContext) {
        if self.started_at.is_none() {
            let is_timed = context.stats.is_enabled();
            self.started_at = Some(if is_timed { context.timeline.now() } else { 0 });
        }
    }

    /// Runs some of the source's code in the call's span. A panic passes through.
    #[inline(always)]
    pub(super) fn enter<T>(&mut self, context: &CacheContext, code: impl FnOnce() -> T) -> T {
        self.start(context);
        self.in_span(code)
    }

    /// Like [`enter`](Self::enter), but a panic that passes through ends the call as a failure of all its `keys`.
    #[inline]
    pub(super) fn enter_or_fail<T>(
        &mut self,
        context: &CacheContext,
        keys: usize,
        code: impl FnOnce() -> T,
    ) -> T {
        catch_unwind(AssertUnwindSafe(|| self.enter(context, code))).unwrap_or_else(|panic| {
            self.end(context, Some(ErrorKind::Panicked));
            context.stats.add(Counter::KeysFailed, keys as u64);
            resume_unwind(panic)
        })
    }

    /// Tells a blocking loader that has just been polled when it is too late for it to begin.
    #[inline]
    pub(super) fn set_cutoff(&self, context: &Arc<CacheContext>, job: &Job) {
        set_cutoff(job, context, || self.deadline(context));
    }

    /// Counts a call that has ended.
    #[inline(always)]
    pub(super) fn count(&self, context: &CacheContext, failure: Option<ErrorKind>) {
        if context.stats.is_enabled() {
            let counter = failure.map_or(Counter::LoadSuccesses, |_| Counter::LoadFailures);
            count(context, self.started_at, counter);
        }
    }

    /// Notes that the source has not answered at once, so that the call may be dropped before it ends.
    #[inline]
    pub(super) fn note_pending(&mut self, context: &Arc<CacheContext>) {
        if context.stats.is_enabled() {
            let unfinished = &mut self.ties.get_or_insert_default().unfinished.0;
            unfinished.get_or_insert_with(|| (context.clone(), self.started_at));
        }
    }

    /// The same for a call that may have a permit, which it gives up.
    pub(super) fn end(&mut self, context: &CacheContext, failure: Option<ErrorKind>) {
        self.count(context, failure);
        let Some(ties) = &mut self.ties else { return };
        ties.unfinished.0 = None;
        if let Some(permit) = ties.permit.take() {
            #[cfg(feature = "metrics")]
            if let Some(queued_at) = ties.queued_at {
                let left_at = self.started_at.unwrap_or_else(|| context.timeline.now());
                context.record_time(
                    crate::metrics::QUEUE_WAIT,
                    left_at.saturating_sub(queued_at),
                );
            }
            permit.release(match (failure, self.started_at) {
                // The queue's estimates are for the calls that it can pass over.
                _ if self.purpose == Purpose::InCaller => CallEnd::Other,
                (None, _) => CallEnd::Succeeded,
                (Some(ErrorKind::TimedOut), Some(_)) => CallEnd::TimedOut,
                (Some(ErrorKind::TimedOut), None) => {
                    context.stats.add(Counter::LoadsPassedOver, 1);
                    CallEnd::Other
                }
                _ => CallEnd::Other,
            });
        }
    }

    /// The same as dropping it, but that most calls need no drop code to run.
    #[inline(always)]
    pub(super) fn discard(self) {
        if let Some(ties) = self.ties {
            drop(ties);
        }
    }

    #[inline(always)]
    pub(super) fn enter_span(&self) -> Option<Entered<'_>> {
        enter(self.span()?)
    }

    #[inline(always)]
    pub(super) fn in_span<T>(&self, code: impl FnOnce() -> T) -> T {
        let _entered = self.enter_span();
        code()
    }
}

/// Polls a loader, and turns its failure or its panic into an error.
#[inline(always)]
pub(super) fn poll_loader<T>(
    poll: impl FnOnce() -> Poll<Result<T, BoxError>>,
) -> Poll<Result<T, Error>> {
    catch(poll)?.map_err(|cause| Error::caused_by(ErrorKind::Load, cause))
}

/// Drops a loader's future, and all that it holds, before anybody hears the result.
#[inline(always)]
pub(super) fn drop_loader<F>(future: F) {
    #[cold]
    fn warn(error: &Error) {
        log_warning!(%error, "a loader's future panicked as it was dropped");
    }
    let _ = catch(|| drop(future)).inspect_err(warn);
}

/// Cuts `work` short once `load_timeout` has passed since `asked_at`, or the cache has been dropped.
pub(super) async fn within_limits<T>(
    context: &CacheContext,
    asked_at: Option<Instant>,
    work: Pin<&mut (dyn Future<Output = Result<T, Error>> + Send + '_)>,
) -> Result<T, Error> {
    match select(work, pin!(cut_off(context, asked_at))).await {
        Either::Left((result, _)) => result,
        Either::Right((reason, _)) => Err(Error::new(reason)),
    }
}

async fn cut_off(context: &CacheContext, asked_at: Option<Instant>) -> ErrorKind {
    let (overdue, closed) = (context.overdue(asked_at), context.shutdown.closed());
    match select(pin!(overdue), pin!(closed)).await {
        Either::Left(_) => ErrorKind::TimedOut,
        Either::Right(_) => ErrorKind::Shutdown,
    }
}

/// Ends the first poll of a load, which is its caller's, so that the rest happens in a task. It wakes
/// nobody, since a task that is spawned is polled anyway.
pub(super) fn leave_caller() -> impl Future<Output = ()> {
    let mut has_left = false;
    poll_fn(move |_| match std::mem::replace(&mut has_left, true) {
        true => Poll::Ready(()),
        false => Poll::Pending,
    })
}
