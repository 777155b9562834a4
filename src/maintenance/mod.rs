//! The work that no caller asks for: sweeping, starting reloads and feeding the async listener.

#[cfg(feature = "metrics")]
mod metrics;
mod task;

use std::pin::pin;
use std::sync::Arc;

use futures::future::{FutureExt, select};
use tokio::task::yield_now;

use crate::clock::Nanos;
use crate::context::CacheContext;
use crate::error::catch;
use crate::load::Loads;
use crate::store::{ExpiryScan, Key, Scan, Store, Value};

/// Says whether memory is short.
pub(crate) type PressureSignal = Arc<dyn Fn() -> bool + Send + Sync>;

pub(crate) struct Maintenance<K, V> {
    context: Arc<CacheContext>,
    store: Arc<Store<K, V>>,
    loads: Arc<Loads<K, V>>,
    /// Set if values are soft.
    pressure: Option<PressureSignal>,
}

impl<K: Key, V: Value> Maintenance<K, V> {
    /// Starts the background task too, if there is a runtime for it yet.
    pub fn start(loads: Arc<Loads<K, V>>, pressure: Option<PressureSignal>) -> Arc<Self> {
        let store = loads.store.clone();
        let maintenance = Arc::new(Self {
            context: loads.context.clone(),
            store,
            loads,
            pressure,
        });
        let weak = Arc::downgrade(&maintenance);
        maintenance.context.alarm.install(Box::new(move |post| {
            if let Some(maintenance) = weak.upgrade() {
                task::spawn(maintenance, post);
            }
        }));
        maintenance.context.alarm.summon();
        maintenance
    }

    /// Does the sweeping itself, since the background task may be starved, or have no runtime.
    pub async fn clean_up(&self) {
        let store = &self.store;
        self.expire(true).await;
        self.patrol().await;

        // A listener that cleans up cannot wait to be told.
        let Ok(_waiting) = store.listeners.wait_for() else {
            return;
        };
        let mut reported = pin!(store.removals_reported());
        if reported.as_mut().now_or_never().is_none() {
            select(pin!(self.keep_listener_fed()), reported).await;
        }
    }

    /// Leaves the async listener to a background task for as long as one can be counted on, and
    /// then feeds it here. Never returns.
    async fn keep_listener_fed(&self) {
        let store = &self.store;
        while let Some(post) = self.context.alarm.summon()
            && self.context.spawner.can_rely_on(&post.runtime)
        {
            post.backlog_bell.notify_one();
            post.relieved().await;
        }
        store.listeners.keep_delivering().await;
    }

    /// Returns when the next timer is due.
    async fn expire(&self, is_exact: bool) -> Nanos {
        let mut scan = ExpiryScan::new(is_exact);
        while self.store.expire_slice(&mut scan) {
            yield_now().await;
        }
        scan.next_due()
    }

    /// The work that no timer announces.
    async fn patrol(&self) {
        let store = &self.store;
        if store.has_weak_references() {
            let mut scan = Scan::default();
            while store.collect_abandoned(&mut scan) {
                yield_now().await;
            }
        }
        if self.is_memory_short()
            && let Some(mut cold) = store.coldest_quarter()
        {
            let mut scan = Scan::default();
            while store.release_cold(&mut scan, &mut cold) {
                yield_now().await;
            }
        }
        self.publish_metrics();
    }

    fn is_memory_short(&self) -> bool {
        let Some(signal) = &self.pressure else {
            return false;
        };
        catch(|| signal()).unwrap_or_else(|error| {
            let cache = self.context.settings.label();
            tracing::warn!(cache, %error, "the memory pressure signal panicked");
            false
        })
    }

    fn publish_metrics(&self) {
        #[cfg(feature = "metrics")]
        if self.context.settings.publishes_metrics() {
            metrics::publish(&self.context, &self.store);
        }
    }
}
