//! Clocks that users supply.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use super::nanos;

/// The time that expiry and refresh are measured in.
///
/// The default follows Tokio's clock, so paused time needs no `Clock`. `load_timeout` and
/// `batch_window` always follow Tokio's.
pub trait Clock: Send + Sync + 'static {
    /// The current time. It must not go backwards, block, panic or call the cache.
    fn now(&self) -> Instant;
}

impl<C: Clock + ?Sized> Clock for Arc<C> {
    fn now(&self) -> Instant {
        (**self).now()
    }
}

/// A clock for tests, which moves only when told to. Its clones share one time.
///
/// ```
/// use larder::{CacheBuilder, ManualClock};
/// use std::time::Duration;
///
/// let clock = ManualClock::new();
/// let cache = CacheBuilder::new()
///     .clock(clock.clone())
///     .expire_after_write(Duration::from_secs(60))
///     .build_manual()?;
///
/// cache.insert("key", 1);
/// clock.advance(Duration::from_secs(60));
/// assert_eq!(cache.get_if_present("key"), None);
/// # Ok::<(), larder::ConfigError>(())
/// ```
#[derive(Clone, Debug)]
pub struct ManualClock {
    start: Instant,
    elapsed: Arc<AtomicU64>,
}

impl ManualClock {
    /// A clock that stands still at the present moment.
    #[must_use]
    pub fn new() -> Self {
        Self {
            start: Instant::now(),
            elapsed: Arc::default(),
        }
    }

    /// Moves the clock forward. Reads see that at once; to have expired entries swept and reported
    /// as well, await [`clean_up`](crate::AsyncCache::clean_up).
    pub fn advance(&self, by: Duration) {
        // Far enough for any test, and within every platform's `Instant`.
        const LIMIT: u64 = u64::MAX / 2;
        let advanced = |elapsed: u64| Some(elapsed.saturating_add(nanos(by)).min(LIMIT));
        let _ = self.elapsed.fetch_update(SeqCst, SeqCst, advanced);
    }
}

impl Default for ManualClock {
    fn default() -> Self {
        Self::new()
    }
}

impl Clock for ManualClock {
    fn now(&self) -> Instant {
        self.start + Duration::from_nanos(self.elapsed.load(SeqCst))
    }
}
