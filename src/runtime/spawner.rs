//! Choosing the runtime for a load or a write.

use std::pin::pin;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use futures::future::{Either, select};
use tokio::runtime::Handle;
use tokio::task::coop::unconstrained;

use crate::error::catch;
use crate::util::runtime::Runtime;
use crate::util::sync::Mutex;

/// Longer than any process lives, and short enough for every timer's arithmetic.
const LONGEST_SLEEP: Duration = Duration::from_secs(30 * 365 * 86_400);

pub(crate) struct Spawner {
    /// The runtime that the builder named.
    pinned: Option<Runtime>,
    /// Where the background task lives, if callers that have no runtime can borrow that.
    home: Mutex<Option<Runtime>>,
    lacks_timers: AtomicBool,
}

impl Spawner {
    pub fn new(pinned: Option<Handle>) -> Self {
        Self {
            pinned: pinned.map(Runtime::Tokio),
            home: Mutex::new(None),
            lacks_timers: AtomicBool::new(false),
        }
    }

    /// The runtime that the builder named, or else the caller's.
    pub fn preferred(&self) -> Option<Runtime> {
        self.pinned.clone().or_else(Runtime::current)
    }

    pub fn set_home(&self, home: Option<Runtime>) {
        self.lacks_timers.store(false, Relaxed);
        *self.home.lock() = home.filter(|runtime| !runtime.is_current_thread());
    }

    /// Whether the caller can count on `runtime` to run a task. Somebody else's current-thread
    /// runtime may be standing still, even until this caller returns.
    pub fn can_rely_on(&self, runtime: &Runtime) -> bool {
        !runtime.is_current_thread() || self.preferred().is_some_and(|own| own.is(runtime))
    }

    /// Whether work may have its first poll on the calling thread: it would run in this context
    /// anyway, or there is nowhere else.
    pub fn may_poll_here(&self) -> bool {
        match &self.pinned {
            Some(pinned) => Runtime::current().is_some_and(|current| current.is(pinned)),
            None => Runtime::is_present() || self.home.lock().is_none(),
        }
    }

    /// With no runtime to be found, `task` is dropped, as a runtime that has shut down drops it.
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        let runtime = self.preferred().or_else(|| self.home.lock().clone());
        if let Some(runtime) = runtime {
            runtime.spawn(task);
        }
    }

    /// The result of `work`, or `None` if it takes longer than `limit`.
    pub async fn within<T>(&self, limit: Duration, work: impl Future<Output = T>) -> Option<T> {
        match select(pin!(work), pin!(self.sleep(limit))).await {
            Either::Left((result, _)) => Some(result),
            Either::Right(_) => None,
        }
    }

    /// Sleeps on Tokio's timer, or on a timer thread if the runtime was built without one.
    pub async fn sleep(&self, duration: Duration) {
        #[cfg(test)]
        if crate::tests::shuttle::is_running() {
            // A real timer would make a schedule impossible to replay.
            return crate::tests::shuttle::sleep().await;
        }
        let duration = duration.min(LONGEST_SLEEP);
        if !self.lacks_timers.load(Relaxed) {
            // Tokio has no way to ask whether timers are enabled, other than this panic.
            if let Ok(sleep) = catch(|| tokio::time::sleep(duration)) {
                // Work that is raced against this may use up the task's budget at every poll.
                return unconstrained(sleep).await;
            }
            self.lacks_timers.store(true, Relaxed);
            tracing::warn!("the Tokio runtime has no timers, so the cache uses a timer thread");
        }
        futures_timer::Delay::new(duration).await;
    }
}
