//! What stands in for threads and timers while shuttle runs a schedule test.

use std::cell::{Cell, RefCell};

use futures::channel::oneshot;

use crate::jobs::swap_current;

thread_local! {
    static RUNNING: Cell<bool> = const { Cell::new(false) };
    /// How deep this thread is in removal listeners. A switch has to save it.
    pub(crate) static NESTING: Cell<u32> = const { Cell::new(0) };
    static SLEEPERS: RefCell<Vec<oneshot::Sender<()>>> = const { RefCell::new(Vec::new()) };
}

/// Has this thread use shuttle, for as long as it lives.
pub(crate) struct Running(());

impl Running {
    pub(crate) fn start() -> Self {
        RUNNING.set(true);
        Self(())
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        RUNNING.set(false);
        // A failed schedule leaves sleepers, and waking one now would abort the process.
        let sleepers = SLEEPERS.take().into_iter();
        sleepers
            .filter(|sleeper| !sleeper.is_canceled())
            .for_each(std::mem::forget);
    }
}

pub(crate) fn is_running() -> bool {
    RUNNING.get()
}

/// A timer of any length. It ends at the next [`fire_timers`].
pub(crate) async fn sleep() {
    let (timer, fired) = oneshot::channel();
    SLEEPERS.with_borrow_mut(|sleepers| {
        sleepers.retain(|sleeper| !sleeper.is_canceled());
        sleepers.push(timer);
    });
    let _ = fired.await;
}

pub(crate) fn fire_timers() {
    switch();
    drop(SLEEPERS.take());
}

/// A panic belongs to the real thread, so one that is unwinding switches only if it must.
pub(crate) fn switch() {
    if is_running() && !std::thread::panicking() {
        keeping_locals(|| shuttle::thread::sleep(std::time::Duration::ZERO));
    }
}

pub(crate) fn acquire<G>(try_lock: impl Fn() -> Option<G>) -> G {
    switch();
    loop {
        match try_lock() {
            Some(guard) => return guard,
            None => keeping_locals(shuttle::thread::yield_now),
        }
    }
}

/// Hides this thread's locals from those that run during `switch`.
pub(crate) fn keeping_locals<T>(switch: impl FnOnce() -> T) -> T {
    let (job, nesting) = (swap_current(None), NESTING.take());
    let result = switch();
    swap_current(job);
    NESTING.set(nesting);
    result
}
