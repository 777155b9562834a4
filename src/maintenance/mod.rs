//! The work that no caller asks for: sweeping, starting reloads, calling the async listener and
//! publishing metrics.
//!
//! The background task does it as it falls due, and `clean_up` does it on request.
//!
//! The task's main loop sleeps until the time on the cache's [`Alarm`](crate::runtime::Alarm), and then
//! makes a pass: it starts a slice of the queued reloads and removes what has expired, yielding
//! between slices. Beside that loop it gathers reloads, calls the async listener and publishes
//! metrics, so that a stuck listener holds up nothing else.
//!
//! The task keeps no state that matters. It can be dropped at any `await` and started again on
//! another runtime, which is what [`TaskSlot`](crate::runtime::TaskSlot) does.

mod sweep;

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use futures::future::{BoxFuture, FutureExt, select};
use tokio::task::yield_now;

use self::sweep::Contents;
use crate::clock::{NEVER, Nanos, time_until};
use crate::context::CacheContext;
use crate::error::catch;
use crate::key::{Key, Value};
use crate::load::{Driver, Reloads};
use crate::runtime::{Duties, Term};
use crate::scan::Scan;
use crate::store::{Backlog, Cursor, is_in_sync_listener, sweep_time};

use crate::util::runtime::Runtime;

/// How long the task may be unresponsive before a standby on another runtime takes over.
const PATIENCE: Duration = Duration::from_millis(100);

const METRICS_PERIOD: Duration = Duration::from_secs(1);

/// A user's clock can jump, and cannot say when it does.
const LONGEST_SLEEP_ON_CUSTOM_CLOCK: Duration = Duration::from_secs(1);

/// The shortest sleep after a user's clock has once failed to reach a deadline on time. If it fails
/// again it is taken to be standing still, and gets the longest sleep.
const RETRY_ON_CUSTOM_CLOCK: Duration = Duration::from_millis(30);

/// However long `batch_window` is, a reload waits no longer than this for others to share its call.
const LONGEST_RELOAD_WINDOW: Duration = Duration::from_millis(100);

/// Says whether memory is short.
pub(crate) type PressureSignal = Arc<dyn Fn() -> bool + Send + Sync>;

/// The cache handle's hold on the maintenance. It is dropped after the store has closed.
pub(crate) struct Maintenance(Arc<Maintainer>);

/// What the handle and the background task share.
struct Maintainer {
    context: Arc<CacheContext>,
    contents: Arc<dyn Contents>,
    reloads: Reloads,
    /// Set if there is an async listener.
    backlog: Option<Arc<Backlog>>,
    /// Set if values are soft.
    pressure: Option<PressureSignal>,
}

impl Maintenance {
    /// Starts the background task too, if there is a runtime for it yet.
    pub(crate) fn start<K: Key, V: Value>(
        driver: Arc<Driver<K, V>>,
        pressure: Option<PressureSignal>,
    ) -> Self {
        Self::install(Maintainer {
            context: driver.store.context.clone(),
            backlog: driver.store.listeners.async_calls().cloned(),
            contents: driver,
            reloads: Reloads::default(),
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

    #[cfg(test)]
    pub(crate) fn has_reloads_under_way(&self) -> bool {
        !self.0.reloads.is_idle()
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
        let (mut cursor, mut next_due) = (Cursor::default(), NEVER);
        while self.contents.expire_slice(&mut cursor, &mut next_due) {
            yield_now().await;
        }
        sweep_time(next_due)
    }

    /// Removes what no timer announces: abandoned weak entries, and soft values if memory is short.
    async fn periodic_scan(&self) {
        let contents = &*self.contents;
        let mut scan = Scan::default();
        while contents.collect_abandoned(&mut scan) {
            yield_now().await;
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
            (self.context).warn(&error, "the memory pressure signal panicked");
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
        backlog.deliver(false).await;
    }

    fn publish_metrics(&self) {
        #[cfg(feature = "metrics")]
        if self.context.settings.publishes_metrics() {
            // An exporter shows a gauge's last value for ever, so a dropped cache must read as empty.
            let levels = match self.context.shutdown.is_closed() {
                true => crate::metrics::Levels::default(),
                false => self.contents.levels(),
            };
            self.context.publish_metrics(levels, false);
        }
    }
}

impl Duties for Maintainer {
    fn run(self: Arc<Self>, term: Term) -> BoxFuture<'static, ()> {
        Box::pin(async move {
            let _end = EndOfTerm(&self, &term);
            self.work_until_closed().await;
            // What was removed before the cache was dropped is still reported.
            if let Some(backlog) = &self.backlog {
                backlog.deliver(true).await;
            }
        })
    }

    fn next_check(&self) -> Option<Duration> {
        let context = &*self.context;
        if self.backlog.iter().any(|backlog| backlog.len() > 0) {
            return Some(Duration::ZERO);
        }
        let mut next_pass = time_until(context.alarm.next_work(), context.timeline.now());
        if context.timeline.is_custom() {
            next_pass = next_pass.map(|_| LONGEST_SLEEP_ON_CUSTOM_CLOCK);
        }
        let next_metrics = (context.settings.publishes_metrics()).then_some(METRICS_PERIOD);
        next_pass.into_iter().chain(next_metrics).min()
    }

    fn patience(&self) -> Duration {
        PATIENCE
    }

    fn moved(&self, _: Option<&Runtime>, to: Option<&Runtime>) {
        match to {
            Some(runtime) => self.context.timeline.follow(runtime),
            None => self.context.timeline.unfollow(),
        }
        self.context.spawner.set_fallback(to);
    }
}

/// Does what must be done however the task ends.
struct EndOfTerm<'a>(&'a Maintainer, &'a Term);

impl Drop for EndOfTerm<'_> {
    fn drop(&mut self) {
        let Self(maintainer, term) = self;
        if term.is_current() {
            // Otherwise runtimes that each last under a second would never publish.
            maintainer.publish_metrics();
        } else {
            // An unfinished pass may have erased the time that the successor is waiting for.
            maintainer.context.alarm.lower(0);
            term.wake_successor();
        }
    }
}

impl Maintainer {
    fn is_closed(&self) -> bool {
        self.context.shutdown.is_closed()
    }

    async fn work_until_closed(&self) {
        // These never return. They are boxed, so that a cache pays only for those that it has.
        let settings = &self.context.settings;
        let mut others: Vec<BoxFuture<'_, ()>> = Vec::new();
        if let Some(backlog) = &self.backlog {
            others.push(Box::pin(backlog.deliver(false)));
        }
        if settings.publishes_metrics() {
            others.push(Box::pin(self.keep_publishing()));
        }
        let mut reloads = pin!(self.gather_reloads());
        let mut passes = pin!(self.make_passes());
        poll_fn(|cx| {
            for other in &mut others {
                let _ = other.as_mut().poll(cx);
            }
            // In this order, since `gather_reloads` asks for a pass without waking anybody.
            let _ = reloads.as_mut().poll(cx);
            passes.as_mut().poll(cx)
        })
        .await;
    }

    /// Asks for a pass whenever reloads are queued. Under `batch_window` it first waits for more of
    /// them, by Tokio's time whatever the cache's clock.
    async fn gather_reloads(&self) {
        let context = &*self.context;
        loop {
            until(|| context.alarm.has_reloads()).await;
            if let Some(window) = context.settings.batch_window {
                Box::pin(context.spawner.sleep(window.min(LONGEST_RELOAD_WINDOW))).await;
            }
            context.alarm.accept_reloads();
        }
    }

    /// Goes by Tokio's time, so that it goes on while a user's clock stands still.
    async fn keep_publishing(&self) {
        loop {
            self.context.spawner.sleep(METRICS_PERIOD).await;
            self.publish_metrics();
        }
    }

    async fn make_passes(&self) {
        let context = &*self.context;
        let mut last_scan = context.timeline.now();
        let mut turn = 0_usize;
        while !self.is_closed() {
            context.alarm.begin_pass();
            context.timeline.check_for_pause();
            let has_more_reloads = self.contents.clone().start_reloads(&self.reloads, turn);
            let next_timer = self.expire().await;
            let next_scan = self.scan_if_due(&mut last_scan).await;
            let next_pass = next_timer.min(next_scan);
            (context.alarm).end_pass(if has_more_reloads { 0 } else { next_pass });
            turn = turn.wrapping_add(1);
            self.sleep().await;
        }
    }

    /// Returns when the next periodic scan is due.
    async fn scan_if_due(&self, last_scan: &mut Nanos) -> Nanos {
        let (Some(period), timeline) = (self.contents.scan_period(), &self.context.timeline) else {
            return NEVER;
        };
        if timeline.now() >= last_scan.saturating_add(period) {
            Box::pin(self.periodic_scan()).await;
            *last_scan = timeline.now();
        }
        last_scan.saturating_add(period)
    }

    /// Returns once the alarm's time has come or the cache has closed. If the time has come already
    /// it yields, so that other tasks run between passes.
    async fn sleep(&self) {
        let context = &*self.context;
        let (mut has_waited, mut shortest_sleep) = (false, Duration::ZERO);
        while !self.is_closed() {
            let wake_at = context.alarm.wake_at();
            let changed = until(|| context.alarm.wake_at() < wake_at || self.is_closed());
            match time_until(wake_at, context.timeline.now()) {
                Some(Duration::ZERO) if has_waited => return,
                Some(Duration::ZERO) => return yield_now().await,
                Some(mut wait) => {
                    if context.timeline.is_custom() {
                        wait = wait.max(shortest_sleep).min(LONGEST_SLEEP_ON_CUSTOM_CLOCK);
                    }
                    select(changed, pin!(context.spawner.sleep(wait))).await;
                    shortest_sleep = match shortest_sleep {
                        _ if context.alarm.wake_at() < wake_at => Duration::ZERO,
                        Duration::ZERO if wait == LONGEST_SLEEP_ON_CUSTOM_CLOCK => Duration::ZERO,
                        Duration::ZERO => RETRY_ON_CUSTOM_CLOCK,
                        _ => LONGEST_SLEEP_ON_CUSTOM_CLOCK,
                    };
                }
                None => changed.await,
            }
            has_waited = true;
        }
    }
}

/// Waits for a condition. It registers no waker: whoever makes the condition true wakes the whole
/// task, through its slot.
fn until(condition: impl Fn() -> bool + Unpin) -> impl Future<Output = ()> + Unpin {
    poll_fn(move |_| match condition() {
        true => Poll::Ready(()),
        false => Poll::Pending,
    })
}
