//! What every layer of one cache needs, whatever its key and value types.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::RwLock;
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
    /// As the cache was built. Which options it has never changes, but for the values of those that
    /// `apply` can change, ask [`current`](Self::current).
    pub settings: Settings,
    /// It is made by the first `apply`. No other lock is taken while it is held.
    applied: OnceLock<Box<RwLock<Settings>>>,
    #[cfg(feature = "metrics")]
    publisher: crate::metrics::Publisher,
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
        let mut stats = Recorder::new(settings.record_stats || settings.record_hit_rate_curve);
        if settings.publishes_metrics() {
            // The background task publishes, so whatever is counted must start it, stored or not.
            let task = alarm.task.clone();
            stats.on_count(move || task.ensure_running());
        }
        Arc::new(Self {
            stats,
            applied: OnceLock::new(),
            #[cfg(feature = "metrics")]
            publisher: Default::default(),

            alarm,
            shutdown: Shutdown::new(),
            reminders: Reminders::default(),
            timeline,
            spawner,
            settings,
        })
    }

    /// Reads the settings that are now in force.
    #[inline]
    pub(crate) fn current<T>(&self, read: impl FnOnce(&Settings) -> T) -> T {
        match self.applied.get() {
            Some(applied) => read(&applied.read()),
            None => read(&self.settings),
        }
    }

    pub(crate) fn retune<T>(&self, edit: impl FnOnce(&mut Settings) -> T) -> T {
        let first = || Box::new(self.settings.clone().into());
        edit(&mut self.applied.get_or_init(first).write())
    }

    pub(crate) fn load_timeout(&self) -> Option<Duration> {
        self.current(|settings| settings.load_timeout)
    }

    /// Logs an error that has no caller to go to.
    #[cold]
    pub(crate) fn warn(&self, error: &Error, message: &str) {
        log_warning!(cache = self.settings.label(), %error, "{message}");
    }

    /// Returns once `load_timeout` has passed since `asked_at`, and never if there is no timeout.
    pub(crate) async fn overdue(&self, asked_at: Option<Instant>) {
        match self.load_timeout().zip(asked_at) {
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
    pub(crate) fn publish_metrics(&self, levels: crate::metrics::Levels, is_last: bool) {
        let (cache, stats) = (self.settings.label(), self.stats.snapshot());
        self.call_recorder(&|| self.publisher.publish(cache, (stats, levels), is_last));
    }

    pub(crate) fn record_time(&self, histogram: &'static str, nanos: u64) {
        if self.settings.publishes_metrics() {
            self.call_recorder(&|| crate::metrics::record(histogram, self.settings.label(), nanos));
        }
    }

    /// It is also called from destructors, so a recorder's panic is only logged.
    fn call_recorder(&self, call: &dyn Fn()) {
        if let Err(error) = crate::error::catch(call) {
            self.warn(&error, "the metrics recorder panicked");
        }
    }
}

#[cfg(feature = "metrics")]
impl Drop for CacheContext {
    /// Loads and writes can end, and be counted, after the last handle has gone.
    fn drop(&mut self) {
        if self.settings.publishes_metrics() {
            self.publish_metrics(Default::default(), true);
        }
    }
}
