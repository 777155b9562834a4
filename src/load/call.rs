//! One call of a loader, with its queueing, timeout, panic handling, span and statistics.
//!
//! A call gets its first poll on the caller's thread where it can, so a loader that is ready at once
//! costs no task. Otherwise it moves to a task of its own, which no caller can cancel or stall.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use futures::future::{BoxFuture, Either, FutureExt, select};
use tokio::time::Instant;
use tracing::Span;

use super::Loads;
use super::background::BackgroundCall;
use crate::clock::Nanos;
use crate::context::CacheContext;
use crate::error::{BoxError, Error, ErrorKind, catch};
use crate::jobs::{JobId, Permit, Priority};
use crate::shared_tier::Purpose;
use crate::stats::Counter;
use crate::store::{Key, Value};

pub(super) type Work<T> = BoxFuture<'static, Result<T, BoxError>>;

/// Why, when and for whom a load was asked for.
#[derive(Clone)]
pub(super) struct Order {
    pub purpose: Purpose,
    /// The spans of those who asked, if that was somewhere else than here.
    pub askers: Vec<Span>,
    /// The span of the call, if it has been made already.
    pub span: Option<Span>,
    /// Only read if there is a timeout.
    pub placed_at: Option<Instant>,
}

impl Order {
    #[inline]
    fn span(&self, cache: &str, keys: usize) -> Span {
        if let Some(span) = &self.span {
            return span.clone();
        }
        let Some((first, others)) = self.askers.split_first() else {
            return self.span_here(cache, keys);
        };
        let span = first.in_scope(|| self.span_here(cache, keys).or_current());
        for other in others {
            span.follows_from(other);
        }
        span
    }

    #[inline]
    fn span_here(&self, cache: &str, keys: usize) -> Span {
        match self.purpose {
            Purpose::Miss => tracing::info_span!("load", cache, keys),
            Purpose::Refresh | Purpose::Background => tracing::info_span!("refresh", cache, keys),
        }
    }
}

pub(super) struct Call<T> {
    job: JobId,
    purpose: Purpose,
    span: Span,
    placed_at: Option<Instant>,
    /// Only read if there are statistics.
    started_at: Option<Nanos>,
    work: Work<T>,
}

impl<T> Call<T> {
    #[inline]
    fn poll(&mut self, context: &CacheContext, cx: &mut Context<'_>) -> Poll<Result<T, Error>> {
        if context.stats.is_enabled() {
            self.started_at
                .get_or_insert_with(|| context.timeline.now());
        }
        let _entered = crate::util::log::enter(&self.span);
        match self.job.run(|| self.work.as_mut().poll(cx)) {
            Ok(poll) => poll.map_err(|cause| Error::caused_by(ErrorKind::Load, cause)),
            Err(panic) => Poll::Ready(Err(panic)),
        }
    }

    #[inline]
    fn record(&self, context: &CacheContext, result: &Result<T, Error>) {
        let counter = match result {
            Ok(_) => Counter::LoadSuccesses,
            Err(_) => Counter::LoadFailures,
        };
        context.stats.add(counter, 1);
        if let Some(started_at) = self.started_at {
            let elapsed = context.timeline.now().saturating_sub(started_at);
            context.stats.add(Counter::LoadNanos, elapsed);
        }
    }
}

impl<K: Key, V: Value> Loads<K, V> {
    #[inline]
    pub(super) fn order(&self, purpose: Purpose) -> Order {
        Order {
            purpose,
            askers: Vec::new(),
            span: None,
            placed_at: self
                .context
                .settings
                .load_timeout
                .map(|_| crate::clock::tokio_now()),
        }
    }

    #[inline]
    pub(super) fn call<T>(&self, order: &Order, job: JobId, keys: usize, work: Work<T>) -> Call<T> {
        Call {
            job,
            purpose: order.purpose,
            span: order.span(self.context.settings.label(), keys),
            placed_at: order.placed_at,
            started_at: None,
            work,
        }
    }

    /// Sees a call through, here or on a task. If the task dies, `conclude` is dropped uncalled.
    pub(super) fn run<T: Send + 'static>(
        self: &Arc<Self>,
        mut call: Call<T>,
        conclude: impl FnOnce(Result<T, Error>) + Send + 'static,
    ) {
        match self.try_here(&mut call) {
            Poll::Ready(result) => end(call, || conclude(result)),
            Poll::Pending => self.spawn(call, conclude),
        }
    }

    /// Polls a call once, unless it has to queue or to run elsewhere. A load within a load always
    /// gets a task, so that a long chain of them cannot overflow the stack.
    #[inline]
    pub(super) fn try_here<T>(&self, call: &mut Call<T>) -> Poll<Result<T, Error>> {
        if self.limiter.is_some()
            || call.purpose == Purpose::Background
            || JobId::current().is_some()
            || !self.context.spawner.may_poll_here()
        {
            return Poll::Pending;
        }
        let result =
            std::task::ready!(call.poll(&self.context, &mut Context::from_waker(Waker::noop())));
        call.record(&self.context, &result);
        Poll::Ready(result)
    }

    pub(super) fn spawn<T: Send + 'static>(
        self: &Arc<Self>,
        mut call: Call<T>,
        conclude: impl FnOnce(Result<T, Error>) + Send + 'static,
    ) {
        // If our span is filtered out, the loader's events still belong to the caller's.
        call.span = call.span.or_current();
        let priority = match call.purpose {
            Purpose::Miss => Priority::Miss,
            Purpose::Refresh | Purpose::Background => Priority::Refresh,
        };
        let mut permit = self
            .limiter
            .as_ref()
            .map(|limiter| limiter.enqueue(call.job, priority));
        let background = (permit.is_some() && call.purpose == Purpose::Background)
            .then(|| BackgroundCall::new(self));

        let loads = self.clone();
        self.context.spawner.spawn(async move {
            let result = loads.supervise(&mut call, permit.as_mut()).await;
            call.record(&loads.context, &result);
            end(call, || {
                drop(permit);
                conclude(result);
            });
            drop(background);
        });
    }

    async fn supervise<T>(
        &self,
        call: &mut Call<T>,
        permit: Option<&mut Permit>,
    ) -> Result<T, Error> {
        let timed_out = pin!(self.context.overdue(call.placed_at));
        let closed = pin!(self.context.shutdown.closed());
        let mut cut_short = select(timed_out, closed).map(|reason| match reason {
            Either::Left(_) => Err(Error::new(ErrorKind::TimedOut)),
            Either::Right(_) => Err(Error::new(ErrorKind::Shutdown)),
        });
        // Asked first, so that a queue whose calls all end together does not pass through the source.
        if let Some(permit) = permit
            && let Either::Left((end, _)) = select(&mut cut_short, pin!(permit.admitted())).await
        {
            return end;
        }
        let work = poll_fn(|cx| call.poll(&self.context, cx));
        select(work, cut_short).await.factor_first().0
    }
}

/// Drops the loader's future, and all that it holds, before anybody hears the result.
#[inline]
pub(super) fn end<T, R>(call: Call<T>, conclude: impl FnOnce() -> R) -> R {
    let _entered = crate::util::log::enter(&call.span);
    if let Err(error) = catch(|| drop(call.work)) {
        tracing::warn!(%error, "a loader's future panicked as it was dropped");
    }
    conclude()
}
