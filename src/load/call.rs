//! One call of a loader. The parts that do not depend on its types are in [`supervise`](super::supervise).
//!
//! A call gets its first poll on the caller's thread where it can, so a loader that is ready at once
//! costs no task. Otherwise it moves to a task of its own, which no caller can cancel or stall.

use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};

use futures::future::BoxFuture;
use tokio::time::Instant;
use tracing::Span;

use super::background::BackgroundCall;
use super::supervise::{Supervisor, Task};
use super::{CallerCall, Loads};
use crate::clock::tokio_now;
use crate::error::{BoxError, Error, ErrorKind};
use crate::jobs::Job;
use crate::shared_tier::Purpose;
use crate::store::{Key, Value};

pub(super) type Work<T> = BoxFuture<'static, Result<T, BoxError>>;

/// Why, when and for whom a load was asked for.
#[derive(Clone)]
pub(super) struct CallInfo {
    pub purpose: Purpose,
    /// The spans of those who asked, if that was somewhere else than here.
    pub askers: Vec<Span>,
    /// The span of the call, if it has been made already.
    pub span: Option<Span>,
    /// Only set if there is a timeout.
    pub asked_at: Option<Instant>,
}

impl CallInfo {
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
    supervisor: Supervisor,
    work: Work<T>,
}

impl<K: Key, V: Value> Loads<K, V> {
    #[inline]
    pub(super) fn call_info(&self, purpose: Purpose) -> CallInfo {
        CallInfo {
            purpose,
            askers: Vec::new(),
            span: None,
            asked_at: self.context.settings.load_timeout.map(|_| tokio_now()),
        }
    }

    #[inline]
    pub(super) fn call<T>(&self, info: &CallInfo, job: Job, keys: usize, work: Work<T>) -> Call<T> {
        let span = crate::util::log::span(|| info.span(self.context.settings.label(), keys));
        Call {
            supervisor: Supervisor::new(job, info.purpose, span, info.asked_at),
            work,
        }
    }

    /// Begins a load that the caller runs itself. `job` owns the flight, and has not started or queued.
    #[inline]
    pub(crate) fn call_in_caller(&self, job: Job) -> CallerCall<'_> {
        CallerCall::begin(&self.context, self.limiter.as_ref(), job)
    }

    /// Sees a call through, here or on a task. If the task dies, `conclude` is dropped uncalled.
    pub(super) fn run<T: Send + 'static>(
        self: &Arc<Self>,
        mut call: Call<T>,
        conclude: impl FnOnce(Result<T, Error>) + Send + 'static,
    ) {
        // It may have been held up by a batch window or the shared tier.
        if let Some(reason) = call.supervisor.too_late(&self.context) {
            call.supervisor.record(&self.context, false);
            return end(call, || conclude(Err(Error::new(reason))));
        }
        match self.try_here(&mut call) {
            Poll::Ready(result) => end(call, || conclude(result)),
            Poll::Pending => self.spawn(call, conclude),
        }
    }

    /// Polls a call once, unless it has to queue or to run elsewhere.
    #[inline]
    pub(super) fn try_here<T>(&self, call: &mut Call<T>) -> Poll<Result<T, Error>> {
        let Call { supervisor, work } = call;
        if !supervisor.may_start_here(&self.context) {
            return Poll::Pending;
        }
        let (mut output, cx) = (None, &mut Context::from_waker(Waker::noop()));
        let result =
            ready!(supervisor.poll(&self.context, &mut || poll_into(work, &mut output, cx)));
        supervisor.record(&self.context, result.is_ok());
        Poll::Ready(with_output(result, output))
    }

    /// Moves a call to a task. If the queue refuses it, `conclude` is called at once.
    pub(super) fn spawn<T: Send + 'static>(
        self: &Arc<Self>,
        Call { supervisor, work }: Call<T>,
        conclude: impl FnOnce(Result<T, Error>) + Send + 'static,
    ) {
        let background = (self.limiter.is_some() && supervisor.purpose() == Purpose::Background)
            .then(|| BackgroundCall::new(self));
        let task = Box::new(TypedTask {
            work: Some(work),
            output: None,
            conclude: move |result| {
                conclude(result);
                drop(background);
            },
        });
        supervisor.spawn(&self.context, self.limiter.as_ref(), task);
    }
}

/// Drops the loader's future, and all that it holds, before anybody hears the result.
#[inline]
pub(super) fn end<T, R>(call: Call<T>, conclude: impl FnOnce() -> R) -> R {
    call.supervisor.end(|| drop(call.work), conclude)
}

struct TypedTask<T, F> {
    work: Option<Work<T>>,
    output: Option<T>,
    conclude: F,
}

impl<T: Send, F: FnOnce(Result<T, Error>) + Send> Task for TypedTask<T, F> {
    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        match &mut self.work {
            Some(work) => poll_into(work, &mut self.output, cx),
            None => Poll::Pending,
        }
    }

    fn drop_future(&mut self) {
        drop(self.work.take());
    }

    fn conclude(self: Box<Self>, result: Result<(), Error>) {
        (self.conclude)(with_output(result, self.output));
    }
}

/// Polls `work`, and puts its value aside, so that the supervisor need not know the value's type.
#[inline]
fn poll_into<T>(
    work: &mut Work<T>,
    output: &mut Option<T>,
    cx: &mut Context<'_>,
) -> Poll<Result<(), BoxError>> {
    work.as_mut().poll(cx).map_ok(|value| *output = Some(value))
}

/// Undoes [`poll_into`], which always leaves an output after `Ok`.
#[inline]
fn with_output<T>(result: Result<(), Error>, output: Option<T>) -> Result<T, Error> {
    result.and_then(|()| output.ok_or_else(|| Error::new(ErrorKind::Shutdown)))
}
