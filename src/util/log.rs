//! Calling the `tracing` subscriber from places where a panic would abort the process.
//!
//! A cache can be used from a destructor, including that of a thread-local. By then the subscriber's
//! own thread-locals may be gone, and the usual subscribers panic when they find that.

use std::future::poll_fn;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::pin;

use tracing::Span;
use tracing::span::Entered;

/// Like `tracing::warn!`, but if the subscriber panics, only the warning is lost.
macro_rules! log_warning {
    ($($event:tt)*) => {{
        let log = || tracing::warn!($($event)*);
        let _ = std::panic::catch_unwind(std::panic::AssertUnwindSafe(log));
    }};
}
pub(crate) use log_warning;

/// Like `Span::enter`, but if the subscriber panics, the code runs outside the span.
#[inline]
pub(crate) fn enter(span: &Span) -> Option<Entered<'_>> {
    catch_unwind(AssertUnwindSafe(|| span.enter())).ok()
}

/// Runs the future that `make` makes inside `span`.
///
/// `Instrument::instrument` also enters the span to drop its future. If the subscriber panics then, the
/// future is leaked, and whoever waits for it is never told.
pub(crate) async fn in_span<F: Future>(span: Span, make: impl FnOnce() -> F) -> F::Output {
    let mut future = pin!(make());
    poll_fn(|cx| {
        let _entered = enter(&span);
        future.as_mut().poll(cx)
    })
    .await
}

/// The span that `make` makes, or none if the subscriber panics.
#[inline]
pub(crate) fn span(make: impl FnOnce() -> Span) -> Span {
    catch_unwind(AssertUnwindSafe(make)).unwrap_or_else(|_| Span::none())
}
