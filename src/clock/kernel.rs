//! The kernel's monotonic clocks. The coarse one lags by a tick, and is several times cheaper.

pub(super) use platform::{coarse, exact};

#[cfg(target_os = "linux")]
mod platform {
    use rustix::time::{ClockId, clock_gettime};

    #[inline]
    pub(crate) fn coarse() -> Option<u64> {
        Some(read(ClockId::MonotonicCoarse))
    }

    pub(crate) fn exact() -> Option<u64> {
        Some(read(ClockId::Monotonic))
    }

    #[inline]
    fn read(clock: ClockId) -> u64 {
        let time = clock_gettime(clock);
        time.tv_sec as u64 * 1_000_000_000 + time.tv_nsec as u64
    }
}

#[cfg(not(target_os = "linux"))]
mod platform {
    pub(crate) fn coarse() -> Option<u64> {
        None
    }

    pub(crate) fn exact() -> Option<u64> {
        None
    }
}
