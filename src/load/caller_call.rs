//! The permit, job, span and statistics of a load that runs in its caller.
//!
//! The caller keeps the future or the closure, so it may borrow and need not be `Send`. Nothing here
//! spawns a task or needs a runtime. Such a load queues for a permit, but it is never refused, passed
//! over or cut short.

use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker, ready};
use std::thread::{self, Thread};

use tracing::Span;

use super::supervise::{record, start_time};
use crate::clock::Nanos;
use crate::context::CacheContext;
use crate::jobs::{Edge, Job, Limiter, Permit};
use crate::util::log::enter;

/// One load in its caller. Dropping it gives up its permit, or its place in the queue.
pub(crate) struct CallerCall<'a> {
    context: &'a CacheContext,
    job: Job,
    span: Span,
    permit: Option<Permit>,
    /// From the job that the caller is part of, if any.
    _edge: Option<Edge>,
    started_at: Nanos,
    stage: Stage,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    NotStarted,
    Started,
    /// The user's code is running. If the call is dropped now, that code has panicked.
    InUserCode,
}

impl<'a> CallerCall<'a> {
    /// Takes a permit or joins the queue. `job` owns the flight, and has not started or queued.
    #[inline]
    pub(super) fn begin(
        context: &'a CacheContext,
        limiter: Option<&Arc<Limiter>>,
        job: Job,
    ) -> Self {
        // The job waits for nothing yet, so the caller's wait for it closes no cycle.
        let edge = Job::current().map(|caller| Edge::unchecked(&caller, &job));
        Self {
            span: crate::util::log::span(|| {
                tracing::info_span!("load", cache = context.settings.label(), keys = 1_usize)
            }),
            permit: limiter.map(|limiter| limiter.enqueue_in_caller(&job)),
            _edge: edge,
            started_at: 0,
            stage: Stage::NotStarted,
            context,
            job,
        }
    }

    /// Waits for the permit, and then calls `poll_load` as part of the job and the span. A panic in it
    /// passes through, and counts as a failed load.
    #[inline]
    pub(crate) fn poll<T>(
        &mut self,
        cx: &mut Context<'_>,
        poll_load: impl FnOnce(&mut Context<'_>) -> Poll<T>,
    ) -> Poll<T> {
        ready!(self.poll_start(cx));
        self.enter(|| poll_load(cx))
    }

    /// Like [`poll`](Self::poll), but blocks the thread until it has the permit.
    pub(crate) fn run_blocking<T>(&mut self, load: impl FnOnce() -> T) -> T {
        if let Some(permit) = &mut self.permit {
            permit.set_blocking();
        }
        let first_try = self.poll_start(&mut Context::from_waker(Waker::noop()));
        if first_try.is_pending() {
            block_on(&mut |cx| self.poll_start(cx));
        }
        self.enter(load)
    }

    /// Counts the load, and gives up its permit. A call that is only dropped is not counted.
    #[inline]
    pub(crate) fn finish(self, succeeded: bool) {
        self.record(succeeded);
    }

    #[inline]
    fn poll_start(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        if self.stage == Stage::NotStarted {
            if let Some(permit) = &mut self.permit {
                ready!(permit.poll_admitted(cx));
            }
            self.started_at = start_time(self.context).unwrap_or_default();
            self.stage = Stage::Started;
        }
        Poll::Ready(())
    }

    #[inline]
    fn enter<T>(&mut self, user_code: impl FnOnce() -> T) -> T {
        let _entered = enter(&self.span);
        self.stage = Stage::InUserCode;
        let result = self.job.enter(user_code);
        self.stage = Stage::Started;
        result
    }

    #[inline]
    fn record(&self, succeeded: bool) {
        if self.context.stats.is_enabled() {
            let started_at = (self.stage != Stage::NotStarted).then_some(self.started_at);
            record(self.context, started_at, succeeded);
        }
    }
}

impl Drop for CallerCall<'_> {
    #[inline]
    fn drop(&mut self) {
        if self.stage == Stage::InUserCode {
            self.record(false);
        }
    }
}

/// Parks the thread until `poll` is ready. Unlike Tokio's, it works with or without a runtime.
pub(crate) fn block_on(poll: &mut dyn FnMut(&mut Context<'_>) -> Poll<()>) {
    struct Unpark(Thread);
    impl Wake for Unpark {
        fn wake(self: Arc<Self>) {
            self.0.unpark();
        }
    }
    let waker = Waker::from(Arc::new(Unpark(thread::current())));
    while poll(&mut Context::from_waker(&waker)).is_pending() {
        thread::park();
    }
}
