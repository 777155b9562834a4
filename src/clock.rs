//! Time: the [`Clock`] that users can replace, and a cache's own [`Timeline`] of nanoseconds.
//!
//! Reading the exact clock costs a hit as much as the lookup. So a hit first asks the kernel's
//! coarse clock, which with a wide margin can prove a deadline to be ahead, and reads the exact one
//! only near it.
//!
//! The kernel's clocks know nothing of Tokio's paused time, which needs a current-thread runtime. So
//! they are used only while the background task is on a multi-thread runtime, or while neither the
//! cache nor the caller has a runtime at all.
//!
//! Tokio finds its clock through a thread-local, and panics once a thread that is ending has
//! destroyed that. The cache is then being called from a destructor, where a panic aborts the
//! process, so every reading first asks where it is.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};

use tokio::runtime::{Handle, Id};

use crate::util::runtime::{Runtime, is_in_task};
use crate::util::sync::Mutex;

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

/// Where a timeline starts: 36 years in, to leave room for values that arrive already old.
const START: Nanos = 1 << 60;

/// The lag that the coarse clock is allowed. A kernel tick is 1 to 10 ms.
const COARSE_MARGIN: Nanos = 250_000_000;

/// A time that has certainly not come yet.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Horizon(Nanos);

impl Horizon {
    /// It is before no deadline but [`NEVER`].
    pub(crate) const UNKNOWN: Self = Self(NEVER - 1);

    /// The horizon of a time that may have come from the coarse clock.
    #[inline]
    pub(crate) fn after(time: Nanos) -> Self {
        Self(time + COARSE_MARGIN)
    }

    #[inline]
    pub(crate) fn is_before(self, deadline: Nanos) -> bool {
        self.0 < deadline
    }

    /// The time, if it is certainly before `deadline`. It may lag by a kernel tick.
    #[inline]
    pub(crate) fn now_if_before(self, deadline: Nanos) -> Option<Nanos> {
        (self != Self::UNKNOWN && self.is_before(deadline)).then(|| self.0 - COARSE_MARGIN)
    }
}

pub(crate) struct Timeline {
    custom: Option<Arc<dyn Clock>>,
    origin: Instant,
    /// How far paused runtimes had run ahead when they ended, so that time never steps back.
    skew: AtomicU64,
    use_coarse: AtomicBool,
    /// Added to a kernel clock's reading, with wrapping, to place it on this timeline.
    kernel_offset: AtomicU64,
    /// The runtime whose time applies to callers that have none, if it can be paused.
    followed: Mutex<Followed>,
    /// Keeps the hits of threads with no runtime off the lock while no runtime is followed.
    is_following: AtomicBool,
    /// The followed runtime's time has been seen to differ from real time.
    was_paused: AtomicBool,
}

#[derive(Default)]
struct Followed {
    runtime: Option<Handle>,
    /// The runtime whose lead was last reported. One that is shutting down can be followed again by
    /// the destructors of its tasks, and its lead must count once.
    last_ended: Option<Id>,
}

impl Timeline {
    pub(crate) fn new(custom: Option<Arc<dyn Clock>>) -> Self {
        let origin = custom.as_ref().map(Clock::now);
        let timeline = Self {
            origin: origin.unwrap_or_else(|| tokio_now().into_std()),
            custom,
            skew: AtomicU64::new(0),
            use_coarse: AtomicBool::new(false),
            kernel_offset: AtomicU64::new(0),
            followed: Mutex::default(),
            is_following: AtomicBool::new(false),
            was_paused: AtomicBool::new(false),
        };
        timeline.align_with_kernel();
        timeline
    }

    pub(crate) fn is_custom(&self) -> bool {
        self.custom.is_some()
    }

    /// The exact time.
    pub(crate) fn now(&self) -> Nanos {
        if self.is_real_time() {
            return match read_kernel(KernelClock::Exact) {
                Some(reading) => self.place_kernel_reading(reading),
                None => self.place(Instant::now()),
            };
        }
        self.place(match &self.custom {
            Some(clock) => clock.now(),
            None => self.tokio_time(),
        })
    }

    /// The time by the coarse clock, if that can be used, and otherwise the exact time.
    #[inline]
    pub(crate) fn roughly_now(&self) -> Nanos {
        let rough = self.horizon().now_if_before(NEVER);
        rough.unwrap_or_else(|| self.now())
    }

    /// A time a little after now, by the coarse clock.
    #[inline]
    pub(crate) fn horizon(&self) -> Horizon {
        let reading = self
            .is_real_time()
            .then(|| read_kernel(KernelClock::Coarse));
        let ahead = |reading| Horizon::after(self.place_kernel_reading(reading));
        reading.flatten().map_or(Horizon::UNKNOWN, ahead)
    }

    /// Whether real time applies, because the followed runtime cannot be paused or there is no other.
    #[inline]
    fn is_real_time(&self) -> bool {
        self.use_coarse.load(Acquire)
            || !self.is_following.load(Acquire) && !self.is_custom() && is_outside_runtime()
    }

    /// Takes its time from `runtime`, where the background task now runs.
    pub(crate) fn follow(&self, runtime: &Runtime) {
        if !self.is_custom() {
            let can_pause = runtime.is_current_thread();
            self.use_coarse.store(!can_pause, Release);
            let handle = runtime.handle().filter(|_| can_pause);
            self.followed.lock().runtime = handle.cloned();
            self.is_following.store(handle.is_some(), Release);
            self.was_paused.store(false, Relaxed);
            self.check_for_pause();
        }
    }

    /// Lets go of a runtime that has ended, keeping any lead that its paused clock had built up.
    pub(crate) fn unfollow(&self) {
        self.use_coarse.store(false, Relaxed);
        let mut followed = self.followed.lock();
        self.is_following.store(false, Release);
        let mut lead = 0;
        if let Some(runtime) = followed.runtime.take()
            && followed.last_ended.replace(runtime.id()) != Some(runtime.id())
        {
            let time = self.time_on(&runtime).unwrap_or_else(Instant::now);
            lead = nanos(time.saturating_duration_since(Instant::now()));
        }
        drop(followed);
        if lead > 0 {
            let skew = self.skew.load(Relaxed).saturating_add(lead);
            self.skew.store(skew, Relaxed);
            self.align_with_kernel();
        }
    }

    fn align_with_kernel(&self) {
        let now = self.place(Instant::now());
        let offset = read_kernel(KernelClock::Exact).map(|reading| now.wrapping_sub(reading));
        self.kernel_offset.store(offset.unwrap_or(0), Relaxed);
    }

    /// Notices if the calling task's runtime has been paused since it was first followed.
    pub(crate) fn check_for_pause(&self) {
        if self.is_following.load(Relaxed) && !self.was_paused.load(Relaxed) {
            self.was_paused.store(is_tokio_paused(), Relaxed);
        }
    }

    /// The time of the caller's runtime, or for a caller that has none, of the runtime that is followed.
    #[inline]
    fn tokio_time(&self) -> Instant {
        if Thread::current() == Thread::InRuntime {
            return tokio::time::Instant::now().into_std();
        }
        if self.is_following.load(Acquire)
            && let Some(runtime) = &self.followed.lock().runtime
            && let Some(time) = self.time_on(runtime)
        {
            return time;
        }
        Instant::now()
    }

    /// `None` if this thread has no way to read the runtime's clock.
    fn time_on(&self, runtime: &Handle) -> Option<Instant> {
        fn read(runtime: &Handle) -> Instant {
            let _context = runtime.enter();
            tokio::time::Instant::now().into_std()
        }
        match Thread::current() {
            Thread::InRuntime | Thread::Plain => Some(read(runtime)),
            // A thread that is ending cannot enter a runtime, so another has to read a paused
            // clock for it. Only tests come here. Windows starts no thread while one is ending.
            Thread::Ending if cfg!(unix) && self.was_paused.load(Relaxed) => {
                let runtime = runtime.clone();
                let reader = std::thread::Builder::new().spawn(move || read(&runtime));
                reader.ok()?.join().ok()
            }
            Thread::Ending => None,
        }
    }

    #[inline]
    fn place_kernel_reading(&self, reading: u64) -> Nanos {
        reading.wrapping_add(self.kernel_offset.load(Relaxed))
    }

    fn place(&self, instant: Instant) -> Nanos {
        let start = START.saturating_add(self.skew.load(Relaxed));
        let time = match instant.checked_duration_since(self.origin) {
            Some(later) => start.saturating_add(nanos(later)),
            None => start.saturating_sub(nanos(self.origin - instant)),
        };
        // Centuries away, and short enough of `NEVER` that adding a margin cannot overflow.
        time.min(NEVER - START)
    }
}

/// Not inlined, so that a hit stays small.
#[inline(never)]
fn is_outside_runtime() -> bool {
    tokio::runtime::Handle::try_current().is_err()
}

/// The kernel's monotonic clocks.
enum KernelClock {
    Exact,
    /// It lags by a tick, and is several times cheaper.
    Coarse,
}

#[cfg(target_os = "linux")]
#[inline]
fn read_kernel(clock: KernelClock) -> Option<u64> {
    use rustix::time::{ClockId, clock_gettime};
    let time = clock_gettime(match clock {
        KernelClock::Exact => ClockId::Monotonic,
        KernelClock::Coarse => ClockId::MonotonicCoarse,
    });
    Some(time.tv_sec as u64 * 1_000_000_000 + time.tv_nsec as u64)
}

#[cfg(not(target_os = "linux"))]
fn read_kernel(_: KernelClock) -> Option<u64> {
    None
}

/// `tokio::time::Instant::now`, for any thread.
#[inline]
pub(crate) fn tokio_now() -> tokio::time::Instant {
    match Thread::current() {
        Thread::InRuntime => tokio::time::Instant::now(),
        Thread::Plain | Thread::Ending => Instant::now().into(),
    }
}

/// Whether the caller's Tokio time differs from real time, as it does in a test that has paused it.
pub(crate) fn is_tokio_paused() -> bool {
    let (before, reading) = (Instant::now(), tokio_now().into_std());
    !(before..=Instant::now()).contains(&reading)
}

#[derive(PartialEq)]
enum Thread {
    InRuntime,
    Plain,
    /// Tokio's thread-local has been destroyed.
    Ending,
}

impl Thread {
    #[inline]
    fn current() -> Self {
        if is_in_task() {
            return Self::InRuntime;
        }
        match Handle::try_current() {
            Ok(_) => Self::InRuntime,
            Err(error) if error.is_missing_context() => Self::Plain,
            Err(_) => Self::Ending,
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc::channel;

    use super::*;

    #[test]
    fn with_no_runtime_anywhere_the_time_is_read_without_a_lock() {
        let (clock, (tell, told), began) = (Timeline::new(None), channel(), Instant::now());
        std::thread::scope(|scope| {
            let _held = clock.followed.lock();
            scope.spawn(|| tell.send(clock.tokio_time()));
            assert!(told.recv_timeout(Duration::from_secs(60)).unwrap() >= began);
        });
    }
}
