//! What surrounds every loader call: its permit, timeout, span and statistics.
//!
//! None of it depends on the key or value type, so it is compiled once, and all loads share one type of
//! Tokio task.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use tokio::time::Instant;
use tracing::Span;

use super::blocking::set_cutoff;
use crate::clock::{Nanos, tokio_now};
use crate::context::CacheContext;
use crate::error::{BoxError, Error, ErrorKind, catch};
use crate::jobs::{CallEnd, Job, Limiter, Permit, Priority};
use crate::shared_tier::Purpose;
use crate::stats::Counter;
use crate::util::log::{enter, log_warning};

/// A loader's future, and what is to be done with its result, with their types erased.
pub(super) trait Task: Send {
    /// Polls the future, and keeps what it gives.
    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), BoxError>>;

    fn drop_future(&mut self);

    fn conclude(self: Box<Self>, result: Result<(), Error>);
}

/// The part of a call that is not the user's.
pub(super) struct Supervisor {
    job: Job,
    purpose: Purpose,
    span: Span,
    /// Only set if there is a timeout.
    asked_at: Option<Instant>,
    /// Only set if there are statistics.
    started_at: Option<Nanos>,
    has_started: bool,
}

impl Supervisor {
    #[inline]
    pub(super) fn new(job: Job, purpose: Purpose, span: Span, asked_at: Option<Instant>) -> Self {
        Self {
            job,
            purpose,
            span,
            asked_at,
            started_at: None,
            has_started: false,
        }
    }

    #[inline]
    pub(super) fn purpose(&self) -> Purpose {
        self.purpose
    }

    /// Whether the call may have its first poll on this thread. A load within a load always gets a
    /// task, so that a long chain of them cannot overflow the stack.
    #[inline]
    pub(super) fn may_start_here(&self, context: &CacheContext) -> bool {
        context.settings.max_concurrent_loads.is_none()
            && self.purpose != Purpose::Background
            && Job::current().is_none()
            && context.spawner.may_poll_here()
    }

    /// Why the call must not begin, if it is too late for it.
    pub(super) fn too_late(&self, context: &CacheContext) -> Option<ErrorKind> {
        // A timeout of zero still allows a loader that is ready at once.
        let is_overdue = |deadline| deadline <= tokio_now() && self.asked_at != Some(deadline);
        if context.shutdown.is_closed() {
            Some(ErrorKind::Shutdown)
        } else {
            (self.deadline(context).is_some_and(is_overdue)).then_some(ErrorKind::TimedOut)
        }
    }

    fn deadline(&self, context: &CacheContext) -> Option<Instant> {
        self.asked_at?.checked_add(context.settings.load_timeout?)
    }

    /// Polls the loader as part of its job and its span, and turns a panic into an error.
    pub(super) fn poll(
        &mut self,
        context: &Arc<CacheContext>,
        poll_loader: &mut dyn FnMut() -> Poll<Result<(), BoxError>>,
    ) -> Poll<Result<(), Error>> {
        if !std::mem::replace(&mut self.has_started, true) {
            self.started_at = start_time(context);
        }
        let _entered = enter(&self.span);
        let poll = self.job.run(poll_loader);
        set_cutoff(&self.job, context, || self.deadline(context));
        let result = ready!(poll?);
        Poll::Ready(result.map_err(|cause| Error::caused_by(ErrorKind::Load, cause)))
    }

    #[inline]
    pub(super) fn record(&self, context: &CacheContext, succeeded: bool) {
        record(context, self.started_at, succeeded);
    }

    /// Drops the loader's future, and all that it holds, before anybody hears the result.
    #[inline]
    pub(super) fn end<R>(&self, drop_future: impl FnOnce(), conclude: impl FnOnce() -> R) -> R {
        let _entered = enter(&self.span);
        if let Err(error) = catch(drop_future) {
            warn_of_drop(&error);
        }
        conclude()
    }

    /// Queues the call if there is a limit, and sees it through on a task of its own. If that task dies,
    /// `task` is dropped unconcluded.
    pub(super) fn spawn(
        mut self,
        context: &Arc<CacheContext>,
        limiter: Option<&Arc<Limiter>>,
        mut task: Box<dyn Task>,
    ) {
        // If our span is filtered out, the loader's events still belong to the caller's.
        self.span = self.span.or_current();
        let priority = match self.purpose {
            Purpose::Miss => Priority::Miss,
            Purpose::Refresh => Priority::Refresh,
            Purpose::Background => Priority::Reload,
        };
        let permit = limiter.map(|all| all.enqueue(&self.job, priority, self.deadline(context)));
        let mut permit = match permit.transpose() {
            Ok(permit) => permit,
            Err(refusal) => {
                context.stats.add(Counter::LoadsRefused, 1);
                return self.conclude(task, None, Err(refusal));
            }
        };
        let shared = context.clone();
        // Tokio moves a future several times as it spawns it, so boxing this one first is cheaper.
        context.spawner.spawn(async move {
            let result = self.run(&shared, &mut permit, &mut *task).await;
            self.record(&shared, result.is_ok());
            self.conclude(task, permit, result);
        });
    }

    /// Waits for the permit and then for the loader, until the timeout or the end of the cache.
    async fn run(
        &mut self,
        context: &Arc<CacheContext>,
        permit: &mut Option<Permit>,
        task: &mut dyn Task,
    ) -> Result<(), Error> {
        let mut timed_out = pin!(context.overdue(self.asked_at));
        let mut closed = pin!(context.shutdown.closed());
        let reason = poll_fn(|cx| {
            let may_run = self.has_started
                || (permit.as_mut()).is_none_or(|permit| permit.poll_admitted(cx).is_ready());
            // The clock is asked, and not the timer, which may not have fired yet.
            if !self.has_started
                && let Some(reason) = self.too_late(context)
            {
                return Poll::Ready(Err(reason));
            }
            if may_run && let Poll::Ready(result) = self.poll(context, &mut || task.poll(cx)) {
                Poll::Ready(Ok(result))
            } else if timed_out.as_mut().poll(cx).is_ready() {
                Poll::Ready(Err(ErrorKind::TimedOut))
            } else {
                closed.as_mut().poll(cx).map(|()| Err(ErrorKind::Shutdown))
            }
        });
        reason.await.unwrap_or_else(|reason| {
            if reason == ErrorKind::TimedOut && permit.is_some() && !self.has_started {
                context.stats.add(Counter::LoadsPassedOver, 1);
            }
            Err(Error::new(reason))
        })
    }

    fn conclude(&self, mut task: Box<dyn Task>, permit: Option<Permit>, result: Result<(), Error>) {
        let _entered = enter(&self.span);
        if let Err(error) = catch(|| task.drop_future()) {
            warn_of_drop(&error);
        }
        if let Some(permit) = permit {
            permit.release(match result.as_ref().map_err(Error::kind) {
                Ok(()) => CallEnd::Succeeded,
                Err(ErrorKind::TimedOut) if self.has_started => CallEnd::TimedOut,
                Err(_) => CallEnd::Other,
            });
        }
        task.conclude(result);
    }
}

#[cold]
fn warn_of_drop(error: &Error) {
    log_warning!(%error, "a loader's future panicked as it was dropped");
}

/// The time, if there are statistics to record it in.
#[inline]
pub(super) fn start_time(context: &CacheContext) -> Option<Nanos> {
    context.stats.is_enabled().then(|| context.timeline.now())
}

/// Counts a loader call that has ended.
#[inline]
pub(super) fn record(context: &CacheContext, started_at: Option<Nanos>, succeeded: bool) {
    let counter = match succeeded {
        true => Counter::LoadSuccesses,
        false => Counter::LoadFailures,
    };
    context.stats.add(counter, 1);
    if let Some(started_at) = started_at {
        let elapsed = context.timeline.now().saturating_sub(started_at);
        context.stats.add(Counter::LoadNanos, elapsed);
    }
}
