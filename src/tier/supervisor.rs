//! A cache's task. It applies the other caches' messages, drops what may have been missed, and
//! delivers the invalidations that are pending.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::{Duration, Instant};

use futures::future::{BoxFuture, join3, select};
use tokio::runtime::Handle;
use tokio::task::coop::consume_budget;

use super::redis::{Message, Messages, RETRY, Remote};
use super::state::Tier;
use crate::runtime::{Duties, Term};
use crate::stats::Counter;
use crate::util::runtime::Runtime;

/// How far behind its primary a replica can be, and still be told of all the invalidations that it
/// lacks when it is promoted.
const REPLICATION_LAG: Duration = Duration::from_secs(30);

impl Duties for Tier {
    fn run(self: Arc<Self>, term: Term) -> BoxFuture<'static, ()> {
        Box::pin(async move {
            let config = &self.config;
            let (runtime, namespace) = (Handle::current(), &config.namespace);
            let (remote, messages) = Remote::open(
                &config.deployment,
                runtime,
                config.timing,
                namespace,
                self.id,
            );
            let supervisor = Supervisor {
                tier: self.clone(),
                remote: Arc::new(remote),
                term,
            };
            if self.was_taken_over.swap(false, SeqCst) {
                self.local.invalidate_all();
            }
            // The server may have changed since the task last ran.
            self.repeat_recent(supervisor.remote.server_changes());

            let work = join3(
                supervisor.follow_status(),
                supervisor.apply_messages(messages),
                supervisor.deliver_pending(),
            );
            select(pin!(work), pin!(self.context.shutdown.closed())).await;
        })
    }

    fn next_check(&self) -> Option<Duration> {
        Some(self.config.timing.heartbeat)
    }

    fn patience(&self) -> Duration {
        let timing = self.config.timing;
        timing.timeout.min(timing.heartbeat).max(RETRY)
    }

    fn moved(&self, from: Option<&Runtime>, to: Option<&Runtime>) {
        if to.is_none() && self.context.shutdown.is_closed() && self.remote.borrow().is_some() {
            return;
        }
        self.is_connected.store(false, Relaxed);
        if from.is_some() && to.is_some() {
            self.was_taken_over.store(true, SeqCst);
        }
        if let Some(remote) = self.remote.send_replace(None) {
            remote.abandon();
        }
    }
}

struct Supervisor {
    tier: Arc<Tier>,
    remote: Arc<Remote>,
    term: Term,
}

impl Supervisor {
    /// Lets loads and writes go ahead.
    fn finish_starting(&self) {
        self.tier.remote.send_if_modified(|remote| {
            let is_current = self.term.is_current();
            if is_current {
                *remote = Some(self.remote.clone());
            }
            is_current
        });
    }

    async fn follow_status(&self) {
        let (tier, remote) = (&*self.tier, &*self.remote);
        let (mut changes, mut failures) = (remote.changes(), remote.failures());
        let mut known = remote.status();
        while !known.is_settled {
            let _ = changes.changed().await;
            known = remote.status();
        }
        if !tier.local.is_empty() && !self.has_missed_nothing().await {
            // The loads in flight have read nothing yet, and detaching them would repeat them.
            tier.local.remove_entries();
        }

        let mut has_started = false;
        loop {
            let status = remote.status();
            // Redis keeps no messages. A new subscription has missed those from before it, and one
            // that is given up may have stopped earlier.
            let is_new = |serial| !known.subscriptions.contains(serial);
            if status.subscriptions.iter().any(is_new) || status.departures != known.departures {
                tier.local.invalidate_all();
            }
            tier.catch_up_with_server(remote);

            let failures_before = std::mem::replace(&mut failures, remote.failures());
            let new_failures = failures - failures_before;
            tier.context.stats.add(Counter::SharedErrors, new_failures);
            let is_connected = status.is_settled && status.fault.is_none();
            tier.is_connected.store(is_connected, Relaxed);
            if let Some(fault) = &status.fault {
                tier.log_outage(fault);
            } else if is_connected && tier.has_logged_outage.swap(false, Relaxed) {
                let cache = tier.context.settings.label();
                tracing::info!(cache, "the shared tier is back");
                tier.has_work.notify_one();
            }

            if !std::mem::replace(&mut has_started, true) {
                self.finish_starting();
            }
            known = status;
            let _ = changes.changed().await;
        }
    }

    /// Whether nothing has been invalidated since the cache was built. If the first subscription has
    /// failed, the entries stay until there is one, as they do in any outage.
    async fn has_missed_nothing(&self) -> bool {
        if self.remote.status().subscriptions.is_empty() {
            return true;
        }
        let quiet_time = self.remote.quiet_time().await;
        quiet_time.is_ok_and(|quiet_time| quiet_time > self.tier.opened_at.elapsed())
    }

    async fn apply_messages(&self, mut messages: Messages) {
        let (tier, local) = (&*self.tier, &*self.tier.local);
        while let Some(bytes) = messages.recv().await {
            match Message::decode(&bytes, tier.id) {
                None => {}
                Some(Message::Keys(keys)) => {
                    for key in keys {
                        if !local.invalidate(key) {
                            tier.warn("an invalidation names a key that does not decode");
                        }
                        consume_budget().await;
                    }
                }
                Some(Message::KeysOfSize(size)) => local.invalidate_keys_of_size(size),
                Some(Message::Tag { id, tag }) => {
                    tier.seen_marks.lock().note(id);
                    local.invalidate_tag(tag);
                }
                Some(Message::Everything) => local.invalidate_all(),
            }
        }
    }

    /// Also forgets the invalidations that are too old to need repeating.
    async fn deliver_pending(&self) {
        let (tier, spawner) = (&*self.tier, &self.tier.context.spawner);
        let memory = REPLICATION_LAG.saturating_add(tier.config.time_to_notice());
        loop {
            if tier.with_invalidations(|it| !it.pending.is_empty()) {
                tier.deliver_pending(&self.remote).await;
            }
            let (has_pending, has_recent) = tier.with_invalidations(|it| {
                // During an outage they are kept, since it may end with a new primary.
                if tier.is_connected.load(Relaxed) {
                    it.recent.forget_older_than(memory, Instant::now());
                }
                (!it.pending.is_empty(), !it.recent.is_empty())
            });
            if has_pending {
                spawner.sleep(RETRY).await;
            } else if has_recent {
                spawner.within(memory / 4, tier.has_work.notified()).await;
            } else {
                tier.has_work.notified().await;
            }
        }
    }
}

impl Drop for Supervisor {
    fn drop(&mut self) {
        let tier = &*self.tier;
        if !self.term.is_current() {
            return;
        }
        if tier.context.shutdown.is_closed() {
            // Writes that are under way outlive the cache, and still have to tell the others.
            self.finish_starting();
            if tier.with_invalidations(|it| !it.pending.is_empty()) {
                tier.warn("the cache was dropped with invalidations still undelivered");
            }
        } else {
            // The runtime has gone, so nobody is listening until another takes up the task.
            tier.remote.send_replace(None);
            tier.local.invalidate_all();
        }
    }
}
