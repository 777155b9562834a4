//! The background task.
//!
//! It sleeps until the time on the store's alarm, which writers only ever bring forward. Each pass
//! does one slice of each kind of work, and yields between slices.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures::future::{FutureExt, join, select};
use tokio::task::yield_now;

use super::Maintenance;
use crate::clock::{NEVER, Nanos, time_until};
use crate::runtime::Post;
use crate::store::{Key, PATROL_PERIOD, Value};

/// A user's clock can jump, and cannot say when it does.
const LONGEST_SLEEP_ON_CUSTOM_CLOCK: Duration = Duration::from_secs(1);

/// However long `batch_window` is, a reload waits no longer than this for company.
const LONGEST_GATHERING: Duration = Duration::from_millis(100);

/// A look over every entry is spaced out so that it takes a small share of one core.
const PATROL_PERIOD_PER_WEAK_ENTRY: Nanos = 5_000;

pub(super) fn spawn<K: Key, V: Value>(maintenance: Arc<Maintenance<K, V>>, post: Arc<Post>) {
    let runtime = post.runtime.clone();
    let task = Task { maintenance, post };
    runtime.spawn(async move {
        let duties = join(task.keep_schedule(), task.feed_listener());
        select(pin!(task.gather_reloads()), pin!(duties)).await;
    });
}

struct Task<K, V> {
    maintenance: Arc<Maintenance<K, V>>,
    post: Arc<Post>,
}

impl<K, V> Drop for Task<K, V> {
    fn drop(&mut self) {
        self.maintenance.context.alarm.leave(&self.post);
    }
}

impl<K: Key, V: Value> Task<K, V> {
    fn is_over(&self) -> bool {
        self.post.is_relieved() || self.maintenance.context.shutdown.is_closed()
    }

    /// Asks for a pass whenever reloads are queued. Nobody waits for a reload, so under
    /// `batch_window` it too waits for company, by Tokio's time whatever the cache's clock.
    async fn gather_reloads(&self) {
        let bell = &self.post.reload_bell;
        loop {
            bell.notified().await;
            if let Some(window) = self.maintenance.context.settings.batch_window {
                self.maintenance
                    .context
                    .spawner
                    .sleep(window.min(LONGEST_GATHERING))
                    .await;
                // The reloads that were queued meanwhile are part of this pass.
                bell.notified().now_or_never();
            }
            self.maintenance.context.alarm.keep(0);
            self.post.schedule_bell.notify_one();
        }
    }

    async fn keep_schedule(&self) {
        let alarm = &self.maintenance.context.alarm;
        let mut last_patrol = self.maintenance.context.timeline.now();
        let mut passes = 0;
        while !self.is_over() {
            alarm.clear();
            let next_work = self.pass(passes).await;
            let next_patrol = self.patrol_if_due(&mut last_patrol).await;
            alarm.keep(next_work.min(next_patrol));
            passes = passes.wrapping_add(1);
            self.sleep().await;
        }
        self.maintenance.publish_metrics();
    }

    /// Returns when there is next something to do.
    async fn pass(&self, number: usize) -> Nanos {
        let has_more_reloads = self.maintenance.loads.start_reloads(number);
        let next_due = self.maintenance.expire(false).await;
        if has_more_reloads { 0 } else { next_due }
    }

    /// Returns when the next patrol is due.
    async fn patrol_if_due(&self, last_patrol: &mut Nanos) -> Nanos {
        let (maintenance, store) = (&self.maintenance, &self.maintenance.store);
        if !(self.maintenance.context.settings.publishes_metrics()
            || store.needs_patrols() && !store.is_empty())
        {
            return NEVER;
        }
        let weak_entries = if store.has_weak_references() {
            store.entry_count()
        } else {
            0
        };
        let period = PATROL_PERIOD.max(weak_entries * PATROL_PERIOD_PER_WEAK_ENTRY);
        if self.maintenance.context.timeline.now() >= last_patrol.saturating_add(period) {
            maintenance.patrol().await;
            *last_patrol = self.maintenance.context.timeline.now();
        }
        last_patrol.saturating_add(period)
    }

    /// Returns once the alarm's time has come, and not without having yielded.
    async fn sleep(&self) {
        let mut has_yielded = false;
        while !self.is_over() {
            let bell = self.post.schedule_bell.notified();
            match time_until(
                self.maintenance.context.alarm.wake_at(),
                self.maintenance.context.timeline.now(),
            ) {
                Some(Duration::ZERO) if has_yielded => return,
                Some(Duration::ZERO) => return yield_now().await,
                Some(mut wait) => {
                    if self.maintenance.context.timeline.is_custom() {
                        wait = wait.min(LONGEST_SLEEP_ON_CUSTOM_CLOCK);
                    }
                    select(
                        pin!(bell),
                        pin!(self.maintenance.context.spawner.sleep(wait)),
                    )
                    .await;
                }
                None => bell.await,
            }
            has_yielded = true;
        }
    }

    /// What was removed before the cache was dropped is still reported.
    async fn feed_listener(&self) {
        let store = &self.maintenance.store;
        let has_successor =
            || self.post.is_relieved() && !self.maintenance.context.shutdown.is_closed();
        loop {
            let is_last_round = self.is_over();
            store.listeners.deliver(has_successor).await;
            if is_last_round {
                return;
            }
            self.post.backlog_bell.notified().await;
        }
    }
}
