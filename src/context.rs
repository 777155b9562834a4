//! What every layer of one cache needs, whatever its key and value types.

use std::sync::Arc;

use tokio::time::Instant;

use crate::clock::Timeline;
use crate::runtime::{Alarm, Shutdown, Spawner};
use crate::settings::Settings;
use crate::stats::Recorder;

/// A cache's settings, clock, statistics and runtime. Code that needs only these is not generic, so
/// it is compiled once however many cache types a program has.
pub(crate) struct CacheContext {
    pub settings: Settings,
    pub stats: Recorder,
    pub timeline: Arc<Timeline>,
    pub spawner: Arc<Spawner>,
    pub alarm: Alarm,
    pub shutdown: Shutdown,
}

impl CacheContext {
    pub fn new(settings: Settings, spawner: Spawner, timeline: Timeline) -> Arc<Self> {
        let (spawner, timeline) = (Arc::new(spawner), Arc::new(timeline));
        Arc::new(Self {
            stats: Recorder::new(settings.record_stats),
            alarm: Alarm::new(spawner.clone(), timeline.clone()),
            shutdown: Shutdown::new(),
            timeline,
            spawner,
            settings,
        })
    }

    /// Returns once `load_timeout` has passed since `asked_at`, and never if there is no timeout.
    pub async fn overdue(&self, asked_at: Option<Instant>) {
        match self.settings.load_timeout.zip(asked_at) {
            // Boxed, to keep the timer's size out of tasks that have none.
            Some((limit, since)) => {
                Box::pin(self.spawner.sleep(limit.saturating_sub(since.elapsed()))).await;
            }
            None => std::future::pending().await,
        }
    }
}
