//! What every layer of one cache needs, whatever its key and value types.

use std::sync::Arc;

use tokio::time::Instant;

use crate::clock::{Timeline, tokio_now};
use crate::error::Error;
use crate::runtime::{Alarm, Reminders, Shutdown, Spawner};
use crate::settings::Settings;
use crate::stats::Recorder;
use crate::util::log::log_warning;

/// A cache's settings, clock, statistics and runtime. Code that needs only these is not generic, so
/// it is compiled once however many cache types a program has.
pub(crate) struct CacheContext {
    pub settings: Settings,
    pub stats: Recorder,
    pub timeline: Timeline,
    pub spawner: Arc<Spawner>,
    pub alarm: Alarm,
    pub shutdown: Shutdown,
    pub reminders: Reminders,
}

impl CacheContext {
    pub(crate) fn new(settings: Settings, spawner: Spawner, timeline: Timeline) -> Arc<Self> {
        let spawner = Arc::new(spawner);
        let alarm = Alarm::new(spawner.clone());
        let mut stats = Recorder::new(settings.record_stats);
        if settings.publishes_metrics() {
            // The background task publishes, so whatever is counted must start it, stored or not.
            let task = alarm.task.clone();
            stats.on_count(move || task.ensure_running());
        }
        Arc::new(Self {
            stats,
            alarm,
            shutdown: Shutdown::new(),
            reminders: Reminders::default(),
            timeline,
            spawner,
            settings,
        })
    }

    /// Logs an error that has no caller to go to.
    #[cold]
    pub(crate) fn warn(&self, error: &Error, message: &str) {
        log_warning!(cache = self.settings.label(), %error, "{message}");
    }

    /// Returns once `load_timeout` has passed since `asked_at`, and never if there is no timeout.
    pub(crate) async fn overdue(&self, asked_at: Option<Instant>) {
        match self.settings.load_timeout.zip(asked_at) {
            // Boxed, to keep the timer's size out of tasks that have none.
            Some((limit, since)) => {
                let left = limit.saturating_sub(tokio_now() - since);
                Box::pin(self.spawner.sleep(left)).await;
            }
            None => std::future::pending().await,
        }
    }
}

#[cfg(feature = "metrics")]
impl CacheContext {
    /// It is also called from destructors, so a recorder's panic is only logged.
    pub(crate) fn publish_metrics(&self, levels: crate::metrics::Levels) {
        let (cache, stats) = (self.settings.label(), self.stats.snapshot());
        let publish = || crate::metrics::publish(cache, &stats, &levels);
        if let Err(error) = crate::error::catch(publish) {
            self.warn(&error, "the metrics recorder panicked");
        }
    }
}

#[cfg(feature = "metrics")]
impl Drop for CacheContext {
    /// Loads and writes can end, and be counted, after the last handle has gone.
    fn drop(&mut self) {
        if self.settings.publishes_metrics() {
            self.publish_metrics(Default::default());
        }
    }
}
