//! Running tests on paused time, and turning a hang into a failure.

use std::sync::mpsc::{RecvTimeoutError, channel};
use std::time::Duration;

use tokio::runtime::Builder;

pub const DAY: Duration = secs(86_400);

pub const fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

pub const fn millis(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds)
}

/// Lets the tasks that are ready run. Paused time does not move.
pub async fn settle() {
    for _ in 0..32 {
        tokio::task::yield_now().await;
    }
}

/// Spawns `future`, and lets it run until it has to wait.
pub async fn start<T: Send + 'static>(
    future: impl Future<Output = T> + Send + 'static,
) -> impl Future<Output = T> {
    let task = tokio::spawn(unless_stuck(future));
    settle().await;
    async { task.await.expect("the task panicked") }
}

/// Paused time leaps ahead once every task is waiting, so a deadlock fails here at once.
pub async fn unless_stuck<T>(future: impl Future<Output = T>) -> T {
    let finished = tokio::time::timeout(30 * DAY, future).await;
    finished.expect("stuck for ever")
}

/// Runs `test` on a new current-thread runtime whose time is paused.
pub fn paused<T>(test: impl Future<Output = T>) -> T {
    let mut builder = Builder::new_current_thread();
    let runtime = builder.enable_time().start_paused(true).build().unwrap();
    runtime.block_on(unless_stuck(test))
}

/// Runs `test` on a new multi-thread runtime, in real time. It fails even if the threads deadlock.
pub fn on_threads(test: impl Future<Output = ()> + Send + 'static) {
    let (running, ended) = channel::<()>();
    let thread = std::thread::spawn(move || {
        let _running = running;
        let mut builder = Builder::new_multi_thread();
        let runtime = builder.worker_threads(4).enable_time().build().unwrap();
        runtime.block_on(test);
    });
    let is_stuck = ended.recv_timeout(secs(120)) == Err(RecvTimeoutError::Timeout);
    assert!(!is_stuck, "stuck for two minutes");
    if let Err(panic) = thread.join() {
        std::panic::resume_unwind(panic);
    }
}
