//! What all the tasks of one link share: its settings, its timers, and its counters.

use std::pin::pin;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use futures::future::{AbortHandle, Either, abortable, select};
use tokio::runtime::Handle;
use tokio::sync::{Notify, watch};

use super::fault::Fault;
use crate::runtime::Spawner;

/// The pause between attempts to reach a server that is down.
pub(crate) const RETRY: Duration = Duration::from_millis(250);

/// A time limit is counted in this many slices. See [`LinkContext::expiry`].
const SLICES: u32 = 5;
/// A slice that overruns by this much, and by its own length, shows that the process is busy.
const LATE: Duration = Duration::from_millis(25);
/// So do more tasks than this in the runtime's shared queue.
const BACKLOG: usize = 256;
/// The most by which a busy process stretches a time limit.
const LONGEST_STRETCH: Duration = Duration::from_secs(5);

/// Caches can share connections only if they agree on these.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Timing {
    /// How long a server may take to answer.
    pub timeout: Duration,
    /// The time between checks of the subscription and the topology.
    pub heartbeat: Duration,
}

pub(super) struct LinkContext {
    pub timing: Timing,
    pub is_cluster: bool,
    /// The start of the key and channel names that heartbeats use.
    pub heartbeat_name: String,
    pub runtime: Handle,
    spawner: Spawner,
    /// Signals any change to a node's health, a subscription, or the set of primaries.
    pub changed: watch::Sender<()>,
    /// Asks for the topology to be checked now.
    pub check_topology: Notify,
    /// Counts the failures that no caller hears of: of heartbeats, and of attempts to reconnect.
    pub failures: AtomicU64,
    /// Grows before the first call to a server that may lack writes which an earlier one accepted.
    pub server_changes: AtomicU64,
}

/// Ends a task when it is dropped.
pub(super) struct TaskGuard(AbortHandle);

impl Drop for TaskGuard {
    fn drop(&mut self) {
        self.0.abort();
    }
}

impl LinkContext {
    pub(super) fn new(
        runtime: Handle,
        timing: Timing,
        is_cluster: bool,
        heartbeat_name: String,
    ) -> Self {
        Self {
            timing,
            is_cluster,
            heartbeat_name,
            spawner: Spawner::new(Some(runtime.clone())),
            runtime,
            changed: watch::Sender::new(()),
            check_topology: Notify::new(),
            failures: AtomicU64::new(0),
            server_changes: AtomicU64::new(0),
        }
    }

    pub(super) fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.spawner.spawn(task);
    }

    pub(super) fn spawn_guarded(
        &self,
        task: impl Future<Output = ()> + Send + 'static,
    ) -> TaskGuard {
        let (task, abort) = abortable(task);
        self.spawn(async move { task.await.unwrap_or_default() });
        TaskGuard(abort)
    }

    pub(super) fn notify_change(&self) {
        self.changed.send_replace(());
    }

    pub(super) fn count_failure(&self) {
        self.failures.fetch_add(1, SeqCst);
        self.notify_change();
    }

    pub(super) async fn sleep(&self, duration: Duration) {
        self.spawner.sleep(duration).await;
    }

    /// Waits for `event`, but no longer than `limit`.
    pub(super) async fn wait_up_to<T>(
        &self,
        limit: Duration,
        event: impl Future<Output = T>,
    ) -> Option<T> {
        self.spawner.within(limit, event).await
    }

    /// Resolves once a server has had `limit` in which to answer.
    ///
    /// A call and its reply each pass through tasks of this process. Behind a burst of other tasks,
    /// a plain timer would fire before the call had even been written, and blame the server. So the
    /// limit is counted in slices, and one in which the process was busy does not count.
    pub(super) async fn expiry(&self, limit: Duration) -> Fault {
        let (began, slice) = (Instant::now(), limit / SLICES);
        let mut slices_left = SLICES;
        while slices_left > 0 {
            let slice_began = Instant::now();
            self.sleep(slice).await;
            let was_busy = slice_began.elapsed().saturating_sub(slice) > slice.max(LATE)
                || self.runtime.metrics().global_queue_depth() > BACKLOG;
            if !was_busy || began.elapsed().saturating_sub(limit) > LONGEST_STRETCH {
                slices_left -= 1;
            }
        }
        Fault::outage(format!("no answer within {limit:?}"))
    }

    /// Gives a server `limit` in which to answer `call`.
    pub(super) async fn limit<T, E: Into<Fault>>(
        &self,
        limit: Duration,
        call: impl Future<Output = Result<T, E>>,
    ) -> Result<T, Fault> {
        match select(pin!(call), pin!(self.expiry(limit))).await {
            Either::Left((result, _)) => result.map_err(Into::into),
            Either::Right((fault, _)) => Err(fault),
        }
    }
}
