//! One cache's tier: its settings, and the state that its loads, invalidations and task share.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};

use foldhash::HashMap;
use tokio::sync::{Notify, watch};

use super::pending::{PendingInvalidations, RecentInvalidations, Target};
use super::redis::{Deployment, Fault, FaultKind, Holder, Remote, TagMark, Timing, random_id};
use super::tags::SeenMarks;
use crate::context::CacheContext;
use crate::runtime::TaskSlot;
use crate::stats::Counter;
use crate::util::log::log_warning;
use crate::util::sync::Mutex;

/// The least time between two warnings that Redis has refused a call.
const WARNING_INTERVAL: Duration = Duration::from_secs(10);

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
    pub(super) fn time_to_notice(&self) -> Duration {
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

#[derive(Default)]
pub(super) struct Invalidations {
    pub pending: PendingInvalidations,
    pub recent: RecentInvalidations,
}

pub(super) struct Tier {
    pub context: Arc<CacheContext>,
    pub config: TierConfig,
    pub local: Box<dyn LocalCache>,
    /// Tells this cache from all the others.
    pub id: u64,
    pub opened_at: Instant,
    pub task: Arc<TaskSlot>,
    /// `None` until it is known how the first subscription on the task's runtime went. Nothing reads
    /// Redis or the source before then, so no load in flight can have missed an invalidation.
    pub remote: watch::Sender<Option<Arc<Remote>>>,
    /// The task has moved from a runtime that may have stopped listening long ago.
    pub was_taken_over: AtomicBool,
    /// Every primary answers, and every subscription works.
    pub is_connected: AtomicBool,
    /// The present outage has been logged.
    pub has_logged_outage: AtomicBool,
    last_warning: Mutex<Option<Instant>>,

    invalidations: Mutex<Invalidations>,
    /// Spares reads the lock. It changes only with `invalidations` locked, as does the next.
    has_pending: AtomicBool,
    /// The remote's count of server changes when the recent invalidations were last made pending.
    repeated_through: AtomicU64,
    /// Wakes the task when there is something to deliver, or to forget in time.
    pub has_work: Notify,
    pub seen_marks: Mutex<SeenMarks>,

    loads: AtomicU64,
    /// The longest that a copy has taken to arrive, in nanoseconds.
    pub slowest_copy: AtomicU64,
}

/// The marks of some tags. A tag is left out if its mark could not be read.
pub(super) struct TagMarks(HashMap<String, Option<TagMark>>);

impl TagMarks {
    /// The marks that `tags` have, or `None` if that is not known of each.
    pub(super) fn of(&self, tags: &[String]) -> Option<Vec<TagMark>> {
        let marks: Option<Vec<_>> = tags.iter().map(|tag| self.0.get(tag)).collect();
        let mut marks: Vec<_> = marks?.into_iter().flatten().copied().collect();
        // A tag that is given twice must not change the digest.
        marks.sort_unstable_by_key(|mark| mark.id);
        marks.dedup_by_key(|mark| mark.id);
        Some(marks)
    }
}

impl Tier {
    pub(super) fn new(
        config: TierConfig,
        context: Arc<CacheContext>,
        local: Box<dyn LocalCache>,
    ) -> Self {
        Self {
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
            invalidations: Mutex::default(),
            has_pending: AtomicBool::new(false),
            repeated_through: AtomicU64::new(0),
            has_work: Notify::new(),
            seen_marks: Mutex::default(),
            loads: AtomicU64::new(0),
            slowest_copy: AtomicU64::new(0),
        }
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
        self.is_connected.load(Relaxed) && !self.has_pending.load(Relaxed)
    }

    pub(super) fn new_holder(&self) -> Holder {
        Holder {
            cache: self.id,
            load: self.loads.fetch_add(1, Relaxed),
        }
    }

    pub(super) fn with_invalidations<T>(&self, act: impl FnOnce(&mut Invalidations) -> T) -> T {
        let mut invalidations = self.invalidations.lock();
        let result = act(&mut invalidations);
        let has_pending = !invalidations.pending.is_empty();
        self.has_pending.store(has_pending, SeqCst);
        result
    }

    /// Whether Redis may still hold a copy that this cache has invalidated.
    pub(super) fn is_pending(&self, target: impl FnOnce() -> Target) -> bool {
        self.has_pending.load(SeqCst) && self.invalidations.lock().pending.covers(&target())
    }

    /// Has invalidations delivered by the task.
    pub(super) fn defer(&self, targets: Vec<Target>) {
        if !targets.is_empty() {
            self.with_invalidations(|it| it.pending.add(targets));
            self.has_work.notify_one();
        }
    }

    /// If there has been a change of server, makes the recent invalidations pending again. Returns
    /// the count of changes, so that a caller can tell whether there has been another since.
    pub(super) fn catch_up_with_server(&self, remote: &Remote) -> u64 {
        let changes = remote.server_changes();
        if self.repeated_through.load(SeqCst) != changes {
            self.repeat_recent(changes);
        }
        changes
    }

    pub(super) fn repeat_recent(&self, server_changes: u64) {
        let mut invalidations = self.invalidations.lock();
        let recent = invalidations.recent.take(self.config.time_to_notice());
        if !recent.is_empty() {
            invalidations.pending.add(recent);
            self.has_pending.store(true, SeqCst);
            self.has_work.notify_one();
        }
        self.repeated_through.store(server_changes, SeqCst);
    }

    /// Reads the marks of `tags`, but for those whose invalidation is still pending.
    pub(super) async fn read_marks(&self, remote: &Remote, mut tags: Vec<&str>) -> TagMarks {
        tags.sort_unstable();
        tags.dedup();
        tags.retain(|&tag| !self.is_pending(|| Target::Tag(tag.into())));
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

    pub(super) fn log_outage(&self, error: &Fault) {
        if !self.has_logged_outage.swap(true, Relaxed) {
            let cache = self.context.settings.label();
            log_warning!(cache, %error, "the shared tier failed, so loads pass it by for now");
        }
    }

    pub(super) fn warn(&self, message: &str) {
        log_warning!(cache = self.context.settings.label(), "{message}");
    }
}
