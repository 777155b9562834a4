//! The work that no caller asks for: sweeping, starting reloads, calling the async listener and
//! publishing metrics.
//!
//! The background [`task`] does it as it falls due, and `clean_up` does it on request. Both see the
//! cache through [`Contents`], so they are compiled once for all cache types.

mod contents;
mod task;

use std::pin::pin;
use std::sync::Arc;

use futures::future::{FutureExt, select};
use tokio::task::yield_now;

use self::contents::Contents;
use crate::clock::Nanos;
use crate::context::CacheContext;
use crate::error::catch;
use crate::load::Loads;
use crate::store::{Backlog, ExpiryScan, Key, Scan, Value, is_in_sync_listener};
use crate::util::log::log_warning;

/// Says whether memory is short.
pub(crate) type PressureSignal = Arc<dyn Fn() -> bool + Send + Sync>;

/// The cache handle's hold on the maintenance. It is dropped after the store has closed.
pub(crate) struct Maintenance(Arc<Maintainer>);

/// What the handle and the background task share.
struct Maintainer {
    context: Arc<CacheContext>,
    contents: Arc<dyn Contents>,
    /// Set if there is an async listener.
    backlog: Option<Arc<Backlog>>,
    /// Set if values are soft.
    pressure: Option<PressureSignal>,
}

impl Maintenance {
    /// Starts the background task too, if there is a runtime for it yet.
    pub(crate) fn start<K: Key, V: Value>(
        loads: Arc<Loads<K, V>>,
        pressure: Option<PressureSignal>,
    ) -> Self {
        Self::install(Maintainer {
            context: loads.context.clone(),
            backlog: loads.store.listeners.async_calls().cloned(),
            contents: loads,
            pressure,
        })
    }

    fn install(maintainer: Maintainer) -> Self {
        let maintainer = Arc::new(maintainer);
        let task = &maintainer.context.alarm.task;
        task.install(Arc::<Maintainer>::downgrade(&maintainer));
        task.ensure_running();
        Self(maintainer)
    }

    /// Does the sweeping itself, since the background task may be starved, or have no runtime.
    pub(crate) async fn clean_up(&self) {
        let maintainer = &*self.0;
        maintainer.expire().await;
        maintainer.periodic_scan().await;
        maintainer.wait_for_listeners().await;
        maintainer.publish_metrics();
    }
}

impl Drop for Maintenance {
    /// The background task may never run again, as at the end of `main`.
    fn drop(&mut self) {
        self.0.publish_metrics();
    }
}

impl Maintainer {
    /// Removes the expired entries, and returns when the next timer is due.
    async fn expire(&self) -> Nanos {
        let mut scan = ExpiryScan::new();
        while self.contents.expire_slice(&mut scan) {
            yield_now().await;
        }
        scan.next_due()
    }

    /// Removes what no timer announces: abandoned weak entries, and soft values if memory is short.
    async fn periodic_scan(&self) {
        let contents = &*self.contents;
        if contents.has_weak_references() {
            let mut scan = Scan::default();
            while contents.collect_abandoned(&mut scan) {
                yield_now().await;
            }
        }
        if self.is_memory_short()
            && let Some(mut cold) = contents.coldest_quarter()
        {
            let mut scan = Scan::default();
            while contents.release_cold(&mut scan, &mut cold) {
                yield_now().await;
            }
        }
    }

    fn is_memory_short(&self) -> bool {
        let Some(signal) = &self.pressure else {
            return false;
        };
        catch(|| signal()).unwrap_or_else(|error| {
            let cache = self.context.settings.label();
            log_warning!(cache, %error, "the memory pressure signal panicked");
            false
        })
    }

    /// Returns once every removal made so far has been reported and dropped. A listener would be
    /// waiting for itself, so for one of them it returns at once.
    async fn wait_for_listeners(&self) {
        if is_in_sync_listener() {
            return;
        }
        let Ok(_waiting) = self.backlog.as_deref().map(Backlog::wait_for).transpose() else {
            return;
        };
        let epochs = self.contents.open_epochs();
        let mut reported = pin!(async {
            for epoch in epochs {
                let _ = epoch.await;
            }
        });
        match &self.backlog {
            _ if reported.as_mut().now_or_never().is_some() => {}
            Some(backlog) => _ = select(pin!(self.ensure_delivery(backlog)), reported).await,
            None => reported.await,
        }
    }

    /// Leaves the async listener to the background task for as long as that can be counted on, and
    /// then calls it from here. Never returns.
    async fn ensure_delivery(&self, backlog: &Backlog) {
        while let Some(term) = self.context.alarm.task.reliable_term() {
            term.ended().await;
        }
        backlog.deliver_forever().await;
    }

    fn publish_metrics(&self) {
        #[cfg(feature = "metrics")]
        if self.context.settings.publishes_metrics() {
            // An exporter shows a gauge's last value for ever, so a dropped cache must read as empty.
            let levels = match self.context.shutdown.is_closed() {
                true => crate::metrics::Levels::default(),
                false => self.contents.levels(),
            };
            self.context.publish_metrics(levels);
        }
    }
}
