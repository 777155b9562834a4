//! A cache's own time, in nanoseconds.
//!
//! Reading the exact clock costs a hit as much as the lookup. So a hit first asks the kernel's
//! coarse clock, which with a wide margin can prove a deadline to be ahead, and reads the exact one
//! only near it.
//!
//! The kernel's clocks know nothing of Tokio's paused time, which needs a current-thread runtime. So
//! they are used only while the background task is on a multi-thread runtime, or while neither the
//! cache nor the caller has a runtime at all.

use std::sync::Arc;
use std::sync::atomic::{
    AtomicBool, AtomicU64,
    Ordering::{Acquire, Relaxed, Release},
};
use std::time::Instant;

use super::tokio_time::TokioClock;
use super::{Clock, NEVER, Nanos, kernel, nanos, tokio_now};
use crate::util::runtime::Runtime;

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
    tokio: TokioClock,
}

impl Timeline {
    pub(crate) fn new(custom: Option<Arc<dyn Clock>>) -> Self {
        let timeline = Self {
            origin: custom
                .as_ref()
                .map_or_else(|| tokio_now().into_std(), Clock::now),
            custom,
            skew: AtomicU64::new(0),
            use_coarse: AtomicBool::new(false),
            kernel_offset: AtomicU64::new(0),
            tokio: TokioClock::default(),
        };
        timeline.align_with_kernel();
        timeline
    }

    pub(crate) fn is_custom(&self) -> bool {
        self.custom.is_some()
    }

    /// The exact time.
    pub(crate) fn now(&self) -> Nanos {
        if self.use_coarse.load(Acquire) || self.has_no_runtime() {
            return match kernel::exact() {
                Some(reading) => self.place_kernel_reading(reading),
                None => self.place(Instant::now()),
            };
        }
        self.place(match &self.custom {
            Some(clock) => clock.now(),
            None => self.tokio.now(),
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
        let reading = (self.use_coarse.load(Acquire) || self.has_no_runtime()).then(kernel::coarse);
        let ahead = |reading| Horizon(self.place_kernel_reading(reading) + COARSE_MARGIN);
        reading.flatten().map_or(Horizon::UNKNOWN, ahead)
    }

    /// Whether real time applies because there is no other.
    #[inline]
    fn has_no_runtime(&self) -> bool {
        !self.tokio.is_following() && !self.is_custom() && is_outside_runtime()
    }

    /// Takes its time from `runtime`, where the background task now runs.
    pub(crate) fn follow(&self, runtime: &Runtime) {
        if !self.is_custom() {
            let can_pause = runtime.is_current_thread();
            self.use_coarse.store(!can_pause, Release);
            self.tokio.follow(runtime.handle().filter(|_| can_pause));
        }
    }

    /// Lets go of a runtime that has ended, keeping any lead that its paused clock had built up.
    pub(crate) fn unfollow(&self) {
        self.use_coarse.store(false, Relaxed);
        let lead = nanos(self.tokio.unfollow());
        if lead > 0 {
            let skew = self.skew.load(Relaxed).saturating_add(lead);
            self.skew.store(skew, Relaxed);
            self.align_with_kernel();
        }
    }

    fn align_with_kernel(&self) {
        let now = self.place(Instant::now());
        let offset = kernel::exact().map(|reading| now.wrapping_sub(reading));
        self.kernel_offset.store(offset.unwrap_or(0), Relaxed);
    }

    /// Notices if the calling task's runtime has been paused since it was first followed.
    pub(crate) fn check_for_pause(&self) {
        self.tokio.check_for_pause();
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
