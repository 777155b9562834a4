//! Time: the clock that users can replace, and the cache's own count of nanoseconds.

mod kernel;
mod source;
mod timeline;
mod tokio_time;

use std::time::Duration;

pub use source::{Clock, ManualClock};
pub(crate) use timeline::{Horizon, Timeline};
pub(crate) use tokio_time::{is_tokio_paused, tokio_now};

/// A point on a cache's [`Timeline`].
pub(crate) type Nanos = u64;

/// A deadline that is never reached.
pub(crate) const NEVER: Nanos = u64::MAX;

/// Saturates, so that a huge duration means [`NEVER`].
pub(crate) fn nanos(duration: Duration) -> Nanos {
    duration.as_nanos().try_into().unwrap_or(NEVER)
}

/// The time from `now` to `deadline`, or `None` if that never comes.
pub(crate) fn time_until(deadline: Nanos, now: Nanos) -> Option<Duration> {
    (deadline != NEVER).then(|| Duration::from_nanos(deadline.saturating_sub(now)))
}
