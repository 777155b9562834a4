//! A value together with what a caller may want to know of it.

use std::time::Duration;

use crate::clock::{Nanos, time_until};

/// Where a read found its value.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Origin {
    /// It was in memory, and fresh.
    Hit,
    /// It was in memory, and due for a refresh.
    Stale,
    /// It has expired, and stands in for a load that failed or is slow.
    Expired,
    /// This call started its load.
    Loaded,
    /// Another call had started its load.
    Joined,
    /// This call got it from the shared tier.
    Shared,
}

/// A value with its origin and its times, as of the moment that [`entry`](crate::AsyncCache::entry) read it.
///
/// ```
/// use larder::{AsyncCache, Origin};
///
/// # #[tokio::main] async fn main() {
/// let pages = AsyncCache::new(100);
/// let page = pages.entry(&"/").or_init(async { "home" }).await;
/// assert_eq!((*page.value(), page.origin(), page.time_left()), ("home", Origin::Loaded, None));
/// # }
/// ```
#[derive(Clone, Debug)]
pub struct Entry<V> {
    value: V,
    origin: Origin,
    age: Duration,
    time_left: Option<Duration>,
}

impl<V> Entry<V> {
    pub(crate) fn new(value: V, stamp: Stamp, now: Nanos) -> Self {
        Self {
            value,
            origin: stamp.origin,
            age: Duration::from_nanos(now.saturating_sub(stamp.written_at)),
            time_left: time_until(stamp.deadline, now),
        }
    }

    /// The value.
    #[must_use]
    pub fn value(&self) -> &V {
        &self.value
    }

    /// The value, without the rest.
    #[must_use]
    pub fn into_value(self) -> V {
        self.value
    }

    /// Where it came from.
    #[must_use]
    #[doc(alias("is_fresh"))]
    pub fn origin(&self) -> Origin {
        self.origin
    }

    /// How long ago it was loaded or inserted. Time in a shared tier or a snapshot counts.
    #[must_use]
    pub fn age(&self) -> Duration {
        self.age
    }

    /// How long until it expires if it is not used, or `None` if it never does. It is zero for a value that
    /// has expired, and for one that was loaded but not kept, as when an invalidation overtook its load.
    #[must_use]
    pub fn time_left(&self) -> Option<Duration> {
        self.time_left
    }
}

/// What goes with a value through the cache, for a reader who is to be given an [`Entry`].
#[derive(Clone, Copy)]
pub(crate) struct Stamp {
    pub origin: Origin,
    /// The load took it from the shared tier. Unlike the origin, this holds for those who joined too.
    pub is_copy: bool,
    pub written_at: Nanos,
    pub deadline: Nanos,
}

impl Stamp {
    /// For a value that has just been loaded, and that the cache does not keep.
    pub(crate) fn unkept(now: Nanos) -> Self {
        Self {
            origin: Origin::Loaded,
            is_copy: false,
            written_at: now,
            deadline: 0,
        }
    }
}

/// What a call of `entry` asks of the load that it starts.
#[derive(Clone, Copy, Default)]
pub(crate) struct Wishes {
    /// The value's own lifetime.
    pub lifetime: Option<Duration>,
    /// The caller has found the shared tier's present copy unfit.
    pub refuses_copy: bool,
}
