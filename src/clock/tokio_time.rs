//! Reading Tokio's clock, which a test can pause, from any thread.
//!
//! Tokio finds its clock through a thread-local, and panics once a thread that is ending has
//! destroyed that. The cache is then being called from a destructor, where a panic aborts the
//! process, so every reading first asks where it is.

use std::sync::atomic::{
    AtomicBool,
    Ordering::{Acquire, Relaxed, Release},
};
use std::time::{Duration, Instant};

use tokio::runtime::{Handle, Id};

use crate::util::runtime::is_in_task;
use crate::util::sync::Mutex;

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

/// The time of the caller's runtime, or for a caller that has none, of the runtime that is followed.
#[derive(Default)]
pub(super) struct TokioClock {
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

impl TokioClock {
    #[inline]
    pub(super) fn now(&self) -> Instant {
        match Thread::current() {
            Thread::InRuntime => tokio::time::Instant::now().into_std(),
            _ if self.is_following() => self.now_on(self.followed.lock().runtime.as_ref()),
            _ => Instant::now(),
        }
    }

    #[inline]
    pub(super) fn is_following(&self) -> bool {
        self.is_following.load(Acquire)
    }

    /// Follows a runtime that can be paused, or with `None` real time.
    pub(super) fn follow(&self, runtime: Option<&Handle>) {
        self.followed.lock().runtime = runtime.cloned();
        self.is_following.store(runtime.is_some(), Release);
        self.was_paused.store(false, Relaxed);
        self.check_for_pause();
    }

    /// Returns how far the runtime's time was ahead of real time.
    pub(super) fn unfollow(&self) -> Duration {
        let mut followed = self.followed.lock();
        self.is_following.store(false, Release);
        match followed.runtime.take() {
            Some(runtime) if followed.last_ended.replace(runtime.id()) != Some(runtime.id()) => {
                self.now_on(Some(&runtime))
                    .saturating_duration_since(Instant::now())
            }
            _ => Duration::ZERO,
        }
    }

    pub(super) fn check_for_pause(&self) {
        if self.is_following.load(Relaxed) && !self.was_paused.load(Relaxed) {
            self.was_paused.store(is_tokio_paused(), Relaxed);
        }
    }

    fn now_on(&self, runtime: Option<&Handle>) -> Instant {
        fn read(runtime: &Handle) -> Instant {
            let _context = runtime.enter();
            tokio::time::Instant::now().into_std()
        }
        let reading = runtime.and_then(|runtime| match Thread::current() {
            Thread::InRuntime | Thread::Plain => Some(read(runtime)),
            // A thread that is ending cannot enter a runtime, so another has to read a paused
            // clock for it. Only tests come here. Windows starts no thread while one is ending.
            Thread::Ending if cfg!(unix) && self.was_paused.load(Relaxed) => {
                let runtime = runtime.clone();
                let reader = std::thread::Builder::new().spawn(move || read(&runtime));
                reader.ok()?.join().ok()
            }
            Thread::Ending => None,
        });
        reading.unwrap_or_else(Instant::now)
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc::channel;

    use super::*;

    #[test]
    fn with_no_runtime_anywhere_the_time_is_read_without_a_lock() {
        let (clock, (tell, told), began) = (TokioClock::default(), channel(), Instant::now());
        std::thread::scope(|scope| {
            let _held = clock.followed.lock();
            scope.spawn(|| tell.send(clock.now()));
            assert!(told.recv_timeout(Duration::from_secs(60)).unwrap() >= began);
        });
    }
}
