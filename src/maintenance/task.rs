//! The background task.
//!
//! Its main loop sleeps until the time on the cache's [`Alarm`](crate::runtime::Alarm), and then
//! makes a pass: it starts a slice of the queued reloads and removes what has expired, yielding
//! between slices. Beside that loop it gathers reloads, calls the async listener and publishes
//! metrics, so that a stuck listener holds up nothing else.
//!
//! The task keeps no state that matters. It can be dropped at any `await` and started again on
//! another runtime, which is what [`TaskSlot`](crate::runtime::TaskSlot) does.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use futures::future::{BoxFuture, select};
use tokio::task::yield_now;

use super::Maintainer;
use crate::clock::{NEVER, Nanos, time_until};
use crate::runtime::{Term, Work};
use crate::store::SCAN_PERIOD;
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

/// Scans of every entry are spaced out so that they take a small share of one core.
const SCAN_PERIOD_PER_WEAK_ENTRY: Nanos = 5_000;

impl Work for Maintainer {
    fn run(self: Arc<Self>, term: Term) -> BoxFuture<'static, ()> {
        Box::pin(async move {
            let _end = EndOfTerm(&self, &term);
            self.work_until_closed().await;
            // What was removed before the cache was dropped is still reported.
            if let Some(backlog) = &self.backlog {
                backlog.deliver_until_empty().await;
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
        let next_metrics = context
            .settings
            .publishes_metrics()
            .then_some(METRICS_PERIOD);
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
            others.push(Box::pin(backlog.deliver_forever()));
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
            let has_more_reloads = self.contents.clone().start_reloads(turn);
            let next_timer = self.expire().await;
            let next_scan = self.scan_if_due(&mut last_scan).await;
            let next_pass = if has_more_reloads {
                0
            } else {
                next_timer.min(next_scan)
            };
            context.alarm.end_pass(next_pass);
            turn = turn.wrapping_add(1);
            self.sleep().await;
        }
    }

    /// Returns when the next periodic scan is due.
    async fn scan_if_due(&self, last_scan: &mut Nanos) -> Nanos {
        let (contents, timeline) = (&*self.contents, &self.context.timeline);
        if !contents.needs_periodic_scan() || contents.is_empty() {
            return NEVER;
        }
        let weak_entries = match contents.has_weak_references() {
            true => contents.entry_count(),
            false => 0,
        };
        let period = SCAN_PERIOD.max(weak_entries * SCAN_PERIOD_PER_WEAK_ENTRY);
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
    poll_fn(move |_| {
        if condition() {
            Poll::Ready(())
        } else {
            Poll::Pending
        }
    })
}
