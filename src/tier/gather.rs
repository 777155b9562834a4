//! Starting shared loads, and letting those that begin together share a task.
//!
//! Most misses are answered by their first round. For those, a task and a call of their own would
//! cost more than all the rest. So the first miss spawns a task that yields once, and the misses of
//! the tasks that run meanwhile join it. Nothing waits for a timer.

use std::mem::take;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::load::{SharedLoad, run_together};
use super::local::Requests;
use super::redis::Topology;
use super::state::Tier;
use crate::clock::tokio_now;
use crate::jobs::Subscription;
use crate::shared_tier::Purpose;
use crate::util::runtime::Runtime;
use crate::util::sync::Mutex;

/// The most loads that share a task, so that a burst is decoded on many threads.
const GROUP: usize = 32;

/// A group has one `load_timeout`, so a load whose time began to run before this is left out.
const JUST_NOW: Duration = Duration::from_millis(1);

pub(super) struct Gatherer {
    tier: Arc<Tier>,
    /// The loads that a task is about to start, and that task's runtime.
    waiting: Mutex<Option<(Runtime, Vec<SharedLoad>)>>,
}

impl Gatherer {
    pub(super) fn new(tier: Arc<Tier>) -> Arc<Self> {
        let waiting = Mutex::default();
        Arc::new(Self { tier, waiting })
    }

    /// Returns a subscription that resolves when the last bulk call of the source has ended.
    pub(super) fn start(
        self: &Arc<Self>,
        requests: Box<dyn Requests>,
        purpose: Purpose,
        asked_at: Option<Instant>,
    ) -> Subscription<()> {
        let (tier, spawner) = (&self.tier, &self.tier.context.spawner);
        // A round ends with its slowest reply, so on a cluster one shard would hold up the others.
        let may_join = requests.count() == 1
            && !matches!(tier.config.deployment.topology, Topology::Cluster(_))
            && asked_at.is_none_or(|time| tokio_now() - time < JUST_NOW);
        let (load, ended) = SharedLoad::new(tier.clone(), requests, purpose, asked_at);
        let ready = match spawner.target().filter(|_| may_join) {
            Some(runtime) => self.join(runtime, load),
            None => vec![load],
        };
        if !ready.is_empty() {
            spawner.spawn(run_together(ready));
        }
        ended
    }

    /// Returns the loads that the caller has to start itself.
    fn join(self: &Arc<Self>, runtime: Runtime, load: SharedLoad) -> Vec<SharedLoad> {
        let mut waiting = self.waiting.lock();
        match &mut *waiting {
            // Another runtime may be idle, so its task is not waited for.
            Some((other, _)) if !other.is(&runtime) => vec![load],
            Some((_, loads)) => {
                loads.push(load);
                if loads.len() == GROUP {
                    take(loads)
                } else {
                    Vec::new()
                }
            }
            None => {
                *waiting = Some((runtime, vec![load]));
                drop(waiting);
                let mut group = Group(Some(self.clone()));
                self.tier.context.spawner.spawn(async move {
                    tokio::task::yield_now().await;
                    run_together(group.close()).await;
                });
                Vec::new()
            }
        }
    }
}

/// The duty to take the loads that are waiting. If its task dies, they are dropped, and their waiters
/// get `Shutdown`.
struct Group(Option<Arc<Gatherer>>);

impl Group {
    fn close(&mut self) -> Vec<SharedLoad> {
        let waiting = self.0.take().and_then(|it| it.waiting.lock().take());
        waiting.map(|(_, loads)| loads).unwrap_or_default()
    }
}

impl Drop for Group {
    fn drop(&mut self) {
        self.close();
    }
}
