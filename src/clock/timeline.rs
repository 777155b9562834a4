//! A cache's own time, in nanoseconds.
//!
//! Reading the exact clock costs a hit as much as the lookup. So a hit first asks the kernel's
//! coarse clock, which with a wide margin can prove a deadline to be ahead, and reads the exact one
//! only near it. Tokio's time can be paused only on a current-thread runtime, so the coarse clock
//! is used only while the cache's background task lives on a multi-thread one.

use std::sync::Arc;
use std::sync::atomic::{
    AtomicBool, AtomicU64,
    Ordering::{Acquire, Relaxed, Release},
};
use std::time::Instant;

use tokio::runtime::Handle;

use super::{Clock, NEVER, Nanos, kernel, nanos};
use crate::util::runtime::Runtime;
use crate::util::sync::Mutex;

/// Where a timeline starts: 36 years in, to leave room for values that arrive already old.
const START: Nanos = 1 << 60;

/// The lag that the coarse clock is allowed. A kernel tick is 1 to 10 ms.
const COARSE_MARGIN: Nanos = 250_000_000;

pub(crate) struct Timeline {
    custom: Option<Arc<dyn Clock>>,
    origin: Instant,
    /// How far paused runtimes had run ahead when they ended, so that time never steps back.
    skew: AtomicU64,
    use_coarse: AtomicBool,
    /// Added to a kernel clock's reading, with wrapping, to place it on this timeline.
    kernel_offset: AtomicU64,
    /// The current-thread runtime whose time applies on threads that have no runtime.
    pausable: Mutex<Option<Handle>>,
    /// Keeps those threads' hits off the lock while there is no such runtime.
    has_pausable: AtomicBool,
}

impl Timeline {
    pub fn new(custom: Option<Arc<dyn Clock>>) -> Self {
        Self {
            origin: custom.as_ref().map_or_else(tokio_now, |clock| clock.now()),
            custom,
            skew: AtomicU64::new(0),
            use_coarse: AtomicBool::new(false),
            kernel_offset: AtomicU64::new(0),
            pausable: Mutex::new(None),
            has_pausable: AtomicBool::new(false),
        }
    }

    pub fn is_custom(&self) -> bool {
        self.custom.is_some()
    }

    /// The exact time.
    pub fn now(&self) -> Nanos {
        if self.use_coarse.load(Acquire)
            && let Some(reading) = kernel::exact()
        {
            return self.place_kernel_reading(reading);
        }
        self.place(match &self.custom {
            Some(clock) => clock.now(),
            None if !self.has_pausable.load(Acquire) || Runtime::is_present() => tokio_now(),
            None => now_on(self.pausable.lock().as_ref()),
        })
    }

    /// The time, if it is certainly before `deadline`. It may lag by a kernel tick.
    #[inline]
    pub fn now_if_before(&self, deadline: Nanos) -> Option<Nanos> {
        if self.use_coarse.load(Acquire)
            && let Some(reading) = kernel::coarse()
        {
            let roughly = self.place_kernel_reading(reading);
            if roughly + COARSE_MARGIN < deadline {
                return Some(roughly);
            }
        }
        Some(self.now()).filter(|&now| now < deadline)
    }

    /// Takes its time from `runtime`, where the background task now lives.
    pub fn follow(&self, runtime: &Runtime) {
        let real_time = !runtime.is_current_thread() && !self.is_custom();
        let now = self.place(Instant::now());
        let offset = kernel::exact().map(|reading| now.wrapping_sub(reading));
        self.kernel_offset.store(offset.unwrap_or(0), Relaxed);
        self.use_coarse.store(real_time, Release);
        *self.pausable.lock() = runtime.handle().filter(|_| !real_time).cloned();
        self.has_pausable.store(!real_time, Release);
    }

    /// Lets go of a runtime that has ended, keeping any lead that its paused clock had built up.
    pub fn unfollow(&self) {
        self.use_coarse.store(false, Relaxed);
        let runtime = self.pausable.lock().take();
        if runtime.is_some() && !self.is_custom() {
            let lead = now_on(runtime.as_ref()).saturating_duration_since(Instant::now());
            let skew = self.skew.load(Relaxed).saturating_add(nanos(lead));
            self.skew.store(skew, Relaxed);
        }
        self.has_pausable.store(false, Release);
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

fn tokio_now() -> Instant {
    tokio::time::Instant::now().into_std()
}

fn now_on(runtime: Option<&Handle>) -> Instant {
    let _context = runtime.map(Handle::enter);
    tokio_now()
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc::channel;
    use std::time::Duration;

    use super::*;

    #[test]
    fn with_no_runtime_anywhere_the_time_is_read_without_a_lock() {
        let (timeline, (tell, told)) = (Timeline::new(None), channel());
        std::thread::scope(|scope| {
            let _held = timeline.pausable.lock();
            scope.spawn(|| tell.send(timeline.now()));
            assert!(told.recv_timeout(Duration::from_secs(60)).unwrap() >= START);
        });
    }
}
