//! Telling the other processes of a change, now or as soon as Redis is back.

use std::sync::Arc;
use std::time::Instant;

use futures::channel::oneshot;
use futures::future::{BoxFuture, join_all};
use tracing::Instrument;

use super::pending::Target;
use super::redis::{Effort, Fault, Remote, random_id};
use super::state::Tier;
use super::tags::mark_life;
use crate::error::{Error, ErrorKind, catch};

/// The targets of an invalidation, less any key that does not survive serialization.
pub(super) struct Targets {
    pub encoded: Vec<Target>,
    pub is_complete: bool,
}

impl Tier {
    /// Drops the shared copies, and tells the other processes. It tries even a server that is down.
    /// The caller drops the local copies afterwards, and calls [`defer`](Self::defer) if it is cut
    /// short.
    pub(super) async fn invalidate(&self, targets: &Targets) -> Result<(), Error> {
        let undelivered = |cause| Error::caused_by(ErrorKind::Undelivered, cause);
        let remote = self.started().await;
        let results = self
            .deliver(&remote, &targets.encoded, Effort::Insist)
            .await;
        let outcomes = targets.encoded.iter().zip(&results);
        let failed = outcomes.filter(|(_, result)| result.is_err());
        self.defer(failed.map(|(target, _)| target.clone()).collect());

        if let Some(fault) = results.into_iter().find_map(Result::err) {
            return Err(undelivered(fault.into()));
        }
        let cause = "a key does not survive serialization";
        targets
            .is_complete
            .then_some(())
            .ok_or_else(|| undelivered(cause.into()))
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
            invalidation.targets.encoded.clear();
            drop(invalidation);
            let _ = report.send(delivered);
        };
        self.context.spawner.spawn(task.in_current_span());
        Box::pin(async { result.await.unwrap_or(Err(Error::new(ErrorKind::Shutdown))) })
    }

    /// Tries the pending invalidations once.
    pub(super) async fn deliver_pending(&self, remote: &Remote) {
        let (mut targets, snapshot) = self.with_invalidations(|it| it.pending.snapshot());
        let results = self.deliver(remote, &targets, Effort::SkipIfDown).await;
        let mut results = results.into_iter();
        targets.retain(|_| results.next().is_some_and(|result| result.is_ok()));
        self.with_invalidations(|it| it.pending.remove(&targets, snapshot));
    }

    /// Returns how it went for each target, and remembers those that Redis accepted.
    async fn deliver(
        &self,
        remote: &Remote,
        targets: &[Target],
        effort: Effort,
    ) -> Vec<Result<(), Fault>> {
        let changes = self.catch_up_with_server(remote);
        let keys = targets.iter().filter_map(|target| match target {
            Target::Key(key) => Some(&key[..]),
            _ => None,
        });
        let keys: Vec<_> = keys.collect();
        let mut of_keys = remote.invalidate_keys(&keys, effort).await.into_iter();
        let others = targets.iter().filter_map(|target| match target {
            Target::Key(_) => None,
            Target::Tag(tag) => Some(self.deliver_wide(remote, Some(tag), effort)),
            Target::Everything => Some(self.deliver_wide(remote, None, effort)),
        });
        let mut of_others = join_all(others.collect::<Vec<_>>()).await.into_iter();
        let results = targets.iter().filter_map(|target| match target {
            Target::Key(_) => of_keys.next(),
            _ => of_others.next(),
        });
        let results: Vec<_> = results.collect();
        self.report_first(&results);

        let outcomes = targets.iter().zip(&results);
        let accepted = outcomes.filter(|(_, result)| result.is_ok());
        let was_idle = self.with_invalidations(|it| {
            let was_idle = it.recent.is_empty();
            let accepted = accepted.map(|(target, _)| target.clone());
            it.recent.add(accepted, Instant::now());
            was_idle && !it.recent.is_empty()
        });
        // The server that accepted them may be the one that has just been replaced.
        if remote.server_changes() != changes {
            self.repeat_recent(remote.server_changes());
        } else if was_idle {
            self.has_work.notify_one();
        }
        results
    }

    /// Invalidates a tag, or else everything.
    async fn deliver_wide(
        &self,
        remote: &Remote,
        tag: Option<&str>,
        effort: Effort,
    ) -> Result<(), Fault> {
        let Some(tag) = tag else {
            return Box::pin(remote.invalidate_all(effort)).await;
        };
        let (id, life) = (random_id(), mark_life(self.config.time_to_live));
        self.seen_marks.lock().note(id);
        remote.invalidate_tag(tag, id, life, effort).await
    }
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
        self.tier.defer(std::mem::take(&mut self.targets.encoded));
        if let Some(drop_local) = self.drop_local.take() {
            let _ = catch(drop_local);
        }
    }
}
