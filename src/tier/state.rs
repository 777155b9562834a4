//! One cache's tier: its settings, the state that its loads share, telling the other processes of a
//! change, and the task that hears of theirs.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};

use futures::channel::oneshot;
use futures::future::{BoxFuture, join_all, join3, select};
use tokio::sync::watch;
use tokio::task::coop::consume_budget;
use tracing::Instrument;

use super::commands::Effort;
use super::connection::{Fault, FaultKind, RETRY, Timing};
use super::deployment::Deployment;
use super::invalidations::{Outbox, SeenMarks, TagMarks, Target, mark_life};
use super::remote::{Done, Messages, Remote};
use super::wire::{Holder, Message, random_id};
use crate::context::CacheContext;
use crate::error::{Error, ErrorKind, catch};
use crate::runtime::{Duties, TaskSlot, Term};
use crate::stats::Counter;
use crate::util::log::log_warning;
use crate::util::runtime::Runtime;
use crate::util::sync::Mutex;

/// The least time between two warnings that Redis has refused a call.
const WARNING_INTERVAL: Duration = Duration::from_secs(10);

/// How far behind its primary a replica can be, and still be told of all the invalidations that it
/// lacks when it is promoted.
const REPLICATION_LAG: Duration = Duration::from_secs(30);

#[derive(Clone)]
pub(super) struct TierConfig {
    pub deployment: Arc<Deployment>,
    pub namespace: String,
    pub timing: Timing,
    /// How long a lease outlives its last renewal.
    pub lease: Duration,
    /// How long a load waits for other processes' leases.
    pub max_lease_wait: Duration,
    /// The longest life of a copy.
    pub time_to_live: Duration,
    pub max_value_size: usize,
    pub value_version: u32,
}

impl TierConfig {
    /// The longest that a failure or a change of server can go unnoticed.
    fn time_to_notice(&self) -> Duration {
        let round = self.timing.heartbeat.saturating_add(self.timing.timeout);
        round.saturating_mul(2)
    }
}

/// The entries that this process holds.
pub(super) trait LocalCache: Send + Sync {
    /// Returns `false` if the key does not decode.
    fn invalidate(&self, key: &[u8]) -> bool;

    fn invalidate_keys_of_size(&self, size: u64);

    fn invalidate_tag(&self, tag: &str);

    fn invalidate_all(&self);

    /// Removes every entry, and leaves the loads in flight as they are.
    fn remove_entries(&self);

    fn is_empty(&self) -> bool;
}

/// What to invalidate. `None` stands for a key that does not survive serialization.
pub(super) type Targets = Vec<Option<Target>>;

pub(super) struct Tier {
    pub context: Arc<CacheContext>,
    pub config: TierConfig,
    local: Box<dyn LocalCache>,
    /// Tells this cache from all the others.
    id: u64,
    opened_at: Instant,
    task: Arc<TaskSlot>,
    /// `None` until it is known how the first subscription on the task's runtime went. Nothing reads
    /// Redis or the source before then, so no load in flight can have missed an invalidation.
    remote: watch::Sender<Option<Arc<Remote>>>,
    /// The task has moved from a runtime that may have stopped listening long ago.
    was_taken_over: AtomicBool,
    /// Every primary answers, and every subscription works.
    is_connected: AtomicBool,
    /// The present outage has been logged.
    has_logged_outage: AtomicBool,
    last_warning: Mutex<Option<Instant>>,

    pub outbox: Outbox,
    pub seen_marks: Mutex<SeenMarks>,

    loads: AtomicU64,
    /// The longest that a copy has taken to arrive, in nanoseconds.
    pub slowest_copy: AtomicU64,
}

impl Tier {
    /// Subscribes now if there is a runtime, and otherwise at first use.
    pub(super) fn start(
        config: TierConfig,
        context: Arc<CacheContext>,
        local: Box<dyn LocalCache>,
    ) -> Arc<Self> {
        let tier = Arc::new(Self {
            task: TaskSlot::new(context.spawner.clone()),
            context,
            config,
            local,
            id: random_id(),
            opened_at: Instant::now(),
            remote: watch::Sender::new(None),
            was_taken_over: AtomicBool::new(false),
            is_connected: AtomicBool::new(false),
            has_logged_outage: AtomicBool::new(false),
            last_warning: Mutex::default(),
            outbox: Outbox::default(),
            seen_marks: Mutex::default(),
            loads: AtomicU64::new(0),
            slowest_copy: AtomicU64::new(0),
        });
        tier.task.install(Arc::<Self>::downgrade(&tier));
        tier.task.ensure_running();
        tier
    }

    /// Returns once the cache has subscribed, or has failed to.
    pub(super) async fn started(&self) -> Arc<Remote> {
        self.task.ensure_running();
        if let Some(remote) = self.remote.borrow().clone() {
            return remote;
        }
        let mut remote = self.remote.subscribe();
        loop {
            // The task may have died with its runtime since the last time.
            self.task.ensure_running();
            if let Some(remote) = remote.borrow_and_update().clone() {
                return remote;
            }
            let _ = remote.changed().await;
        }
    }

    pub(super) fn is_up(&self) -> bool {
        self.is_connected.load(Relaxed) && !self.outbox.has_pending()
    }

    pub(super) fn new_holder(&self) -> Holder {
        let (cache, load) = (self.id, self.loads.fetch_add(1, Relaxed));
        Holder { cache, load }
    }

    /// Drops the shared copies, and tells the other processes. It tries even a server that is down.
    /// The caller drops the local copies afterwards, and calls [`defer`](Self::defer) if it is cut
    /// short.
    pub(super) async fn invalidate(&self, targets: &[Option<Target>]) -> Result<(), Error> {
        let remote = self.started().await;
        let encoded: Vec<_> = targets.iter().flatten().cloned().collect();
        let results = self.deliver(&remote, &encoded, Effort::Insist).await;
        let outcomes = encoded.into_iter().zip(&results);
        let failed = outcomes.filter(|(_, result)| result.is_err());
        self.defer(failed.map(|(target, _)| Some(target)).collect());

        let cause = match results.into_iter().find_map(Result::err) {
            Some(fault) => fault.into(),
            None if targets.contains(&None) => "a key does not survive serialization".into(),
            None => return Ok(()),
        };
        Err(Error::caused_by(ErrorKind::Undelivered, cause))
    }

    /// Invalidates in Redis and then calls `drop_local`, on a task that no caller can cancel.
    pub(super) fn invalidate_everywhere(
        self: Arc<Self>,
        targets: Targets,
        drop_local: Box<dyn FnOnce() + Send + Sync>,
    ) -> BoxFuture<'static, Result<(), Error>> {
        let (report, result) = oneshot::channel();
        let mut invalidation = Invalidation {
            tier: self.clone(),
            targets,
            drop_local: Some(drop_local),
        };
        let task = async move {
            let delivered = invalidation.tier.invalidate(&invalidation.targets).await;
            invalidation.targets.clear();
            drop(invalidation);
            let _ = report.send(delivered);
        };
        self.context.spawner.spawn(task.in_current_span());
        Box::pin(async { result.await.unwrap_or(Err(Error::new(ErrorKind::Shutdown))) })
    }

    /// Has invalidations delivered by the task.
    pub(super) fn defer(&self, targets: Targets) {
        if targets.iter().any(Option::is_some) {
            let targets = targets.into_iter().flatten();
            self.outbox.edit(|pending, _| pending.add(targets));
            self.outbox.has_work.notify_one();
        }
    }

    /// Returns how it went for each target, and remembers those that Redis accepted.
    async fn deliver(&self, remote: &Remote, targets: &[Target], effort: Effort) -> Vec<Done> {
        let changes = self.catch_up_with_server(remote);
        let (mut keys, mut wide) = (Vec::new(), Vec::new());
        for (place, target) in targets.iter().enumerate() {
            match target {
                Target::Key(key) => keys.push((place, &key[..])),
                _ => wide.push(place),
            }
        }
        let mut results = vec![Ok(()); targets.len()];
        for (place, fault) in remote.invalidate_keys(keys, effort).await {
            results[place] = Err(fault);
        }
        let deliver = |&place: &usize| self.deliver_wide(remote, &targets[place], effort);
        let deliveries = join_all(wide.iter().map(deliver));
        for (&place, result) in wide.iter().zip(deliveries.await) {
            results[place] = result;
        }
        self.report_first(&results);

        let was_idle = self.outbox.edit(|_, recent| {
            let was_idle = recent.is_empty();
            recent.add(accepted(targets, &results), Instant::now());
            was_idle && !recent.is_empty()
        });
        // The server that accepted them may be the one that has just been replaced.
        if remote.server_changes() != changes {
            self.repeat_recent(remote.server_changes());
        } else if was_idle {
            self.outbox.has_work.notify_one();
        }
        results
    }

    /// Invalidates a tag, or else everything.
    async fn deliver_wide(&self, remote: &Remote, target: &Target, effort: Effort) -> Done {
        let Target::Tag(tag) = target else {
            return Box::pin(remote.invalidate_all(effort)).await;
        };
        let (id, life) = (random_id(), mark_life(self.config.time_to_live));
        self.seen_marks.lock().note(id);
        remote.mark_tag(tag, id, life, effort).await
    }

    /// If there has been a change of server, makes the recent invalidations pending again. Returns
    /// the count of changes, so that a caller can tell whether there has been another since.
    pub(super) fn catch_up_with_server(&self, remote: &Remote) -> u64 {
        let changes = remote.server_changes();
        if self.outbox.repeated_through.load(SeqCst) != changes {
            self.repeat_recent(changes);
        }
        changes
    }

    fn repeat_recent(&self, server_changes: u64) {
        let least_span = self.config.time_to_notice();
        self.outbox.repeat_recent(server_changes, least_span);
    }

    /// Reads the marks of `tags`, but for those whose invalidation is still pending.
    pub(super) async fn read_marks(&self, remote: &Remote, mut tags: Vec<&str>) -> TagMarks {
        tags.sort_unstable();
        tags.dedup();
        tags.retain(|&tag| !self.outbox.covers(|| Target::Tag(tag.into())));
        let replies = remote.read_tags(&tags).await;
        self.report_first(&replies);
        let known = tags.into_iter().zip(replies);
        let known = known.filter_map(|(tag, reply)| Some((tag.to_owned(), reply.ok()?)));
        let marks = TagMarks(known.collect());
        let mut seen = self.seen_marks.lock();
        marks.0.values().flatten().for_each(|it| seen.note(it.id));
        marks
    }

    /// Counts the calls of one round trip as one failure, if any has failed.
    pub(super) fn report_first<T>(&self, results: &[Result<T, Fault>]) {
        let faults = results.iter().filter_map(|result| result.as_ref().err());
        if let Some(fault) = faults.min_by_key(|fault| fault.kind == FaultKind::Skipped) {
            self.report(fault);
        }
    }

    pub(super) fn report(&self, error: &Fault) {
        if error.kind != FaultKind::Skipped {
            self.context.stats.add(Counter::SharedErrors, 1);
        }
        if error.kind != FaultKind::Refused {
            return self.log_outage(error);
        }
        let mut last_warning = self.last_warning.lock();
        if last_warning.is_none_or(|time| time.elapsed() > WARNING_INTERVAL) {
            *last_warning = Some(Instant::now());
            drop(last_warning);
            let cache = self.context.settings.label();
            log_warning!(cache, %error, "the shared tier refused a call");
        }
    }

    fn log_outage(&self, error: &Fault) {
        if !self.has_logged_outage.swap(true, Relaxed) {
            let cache = self.context.settings.label();
            log_warning!(cache, %error, "the shared tier failed, so loads pass it by for now");
        }
    }

    pub(super) fn warn(&self, message: &str) {
        log_warning!(cache = self.context.settings.label(), "{message}");
    }
}

/// The targets whose delivery succeeded.
fn accepted(targets: &[Target], results: &[Done]) -> impl Iterator<Item = Target> {
    let succeeded = targets.iter().zip(results).filter(|(_, it)| it.is_ok());
    succeeded.map(|(target, _)| target.clone())
}

/// Drops the local copies when it ends, however it ends.
struct Invalidation {
    tier: Arc<Tier>,
    /// Emptied once Redis has been tried.
    targets: Targets,
    drop_local: Option<Box<dyn FnOnce() + Send + Sync>>,
}

impl Drop for Invalidation {
    fn drop(&mut self) {
        self.tier.defer(std::mem::take(&mut self.targets));
        if let Some(drop_local) = self.drop_local.take() {
            let _ = catch(drop_local);
        }
    }
}

impl Duties for Tier {
    fn run(self: Arc<Self>, term: Term) -> BoxFuture<'static, ()> {
        Box::pin(async move {
            let (tier, config) = (&*self, &self.config);
            let (deployment, namespace) = (&config.deployment, &config.namespace);
            let (remote, messages) = Remote::open(deployment, config.timing, namespace, self.id);
            let remote = Arc::new(remote);
            let supervisor = Supervisor { tier, remote, term };
            if self.was_taken_over.swap(false, SeqCst) {
                self.local.invalidate_all();
            }
            // The server may have changed since the task last ran.
            self.repeat_recent(supervisor.remote.server_changes());

            let (status, pending) = (supervisor.follow_status(), supervisor.deliver_pending());
            let work = join3(status, supervisor.apply_messages(messages), pending);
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

/// One term of a cache's task. It applies the other caches' messages, drops what may have been missed,
/// and delivers the invalidations that are pending.
struct Supervisor<'a> {
    tier: &'a Tier,
    remote: Arc<Remote>,
    term: Term,
}

impl Supervisor<'_> {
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
        let (tier, remote) = (self.tier, &*self.remote);
        let link = remote.context();
        let (mut changes, mut failures) = (link.changed.subscribe(), link.failures.load(SeqCst));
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

            let failures_before = std::mem::replace(&mut failures, link.failures.load(SeqCst));
            let new_failures = failures - failures_before;
            tier.context.stats.add(Counter::SharedErrors, new_failures);
            let is_connected = status.is_settled && status.fault.is_none();
            tier.is_connected.store(is_connected, Relaxed);
            if let Some(fault) = &status.fault {
                tier.log_outage(fault);
            } else if is_connected && tier.has_logged_outage.swap(false, Relaxed) {
                let cache = tier.context.settings.label();
                tracing::info!(cache, "the shared tier is back");
                tier.outbox.has_work.notify_one();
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
        let (tier, local) = (self.tier, &*self.tier.local);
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
        let (tier, outbox, spawner) = (self.tier, &self.tier.outbox, &self.tier.context.spawner);
        let memory = REPLICATION_LAG.saturating_add(tier.config.time_to_notice());
        loop {
            if outbox.has_pending() {
                let (targets, snapshot) = outbox.edit(|pending, _| pending.snapshot());
                let delivery = tier.deliver(&self.remote, &targets, Effort::SkipIfDown);
                let delivered: Vec<_> = accepted(&targets, &delivery.await).collect();
                outbox.edit(|pending, _| pending.remove(&delivered, snapshot));
            }
            let has_recent = outbox.edit(|_, recent| {
                // During an outage they are kept, since it may end with a new primary.
                if tier.is_connected.load(Relaxed) {
                    recent.forget_older_than(memory, Instant::now());
                }
                !recent.is_empty()
            });
            if outbox.has_pending() {
                spawner.sleep(RETRY).await;
            } else if has_recent {
                spawner.within(memory / 4, outbox.has_work.notified()).await;
            } else {
                outbox.has_work.notified().await;
            }
        }
    }
}

impl Drop for Supervisor<'_> {
    fn drop(&mut self) {
        let tier = self.tier;
        if !self.term.is_current() {
            return;
        }
        if tier.context.shutdown.is_closed() {
            // Writes that are under way outlive the cache, and still have to tell the others.
            self.finish_starting();
            if tier.outbox.has_pending() {
                tier.warn("the cache was dropped with invalidations still undelivered");
            }
        } else {
            // The runtime has gone, so nobody is listening until another takes up the task.
            tier.remote.send_replace(None);
            tier.local.invalidate_all();
        }
    }
}
