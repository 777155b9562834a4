//! The wait-for graph. Only jobs appear in it, so ordinary callers never take its lock.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, LazyLock, Weak};

use foldhash::{HashMap, HashSet};
use slab::Slab;

use super::JobId;
#[cfg(not(test))]
use crate::shim::Mutex;

#[cfg(not(test))]
static GRAPH: LazyLock<Mutex<Graph>> = LazyLock::new(Mutex::default);
#[cfg(test)]
static GRAPH: LazyLock<crate::shim::schedule::Global<Graph>> = LazyLock::new(Default::default);

/// The job that owes a result. Dropping it ends the edges to it at once, without waiting for the
/// waiters to wake: a batch that has answered a key is no longer waited for on its account.
pub(crate) struct Owner(AtomicU64);

impl Owner {
    pub fn new(job: JobId) -> Arc<Self> {
        Arc::new(Self(AtomicU64::new(job.0)))
    }

    /// `job` must not have started. It then waits for nothing, so this cannot close a cycle.
    pub fn reassign(&self, job: JobId) {
        self.0.store(job.0, SeqCst);
    }
}

fn job_of(owner: &Weak<Owner>) -> Option<JobId> {
    Some(JobId(owner.upgrade()?.0.load(SeqCst)))
}

/// One job waiting for another, for as long as this lives.
pub(crate) struct Edge {
    from: JobId,
    index: usize,
}

impl Edge {
    /// An edge from a job that nobody waits for yet, and that therefore closes no cycle.
    pub fn from_new_job(from: JobId, to: Weak<Owner>) -> Self {
        GRAPH.lock().insert(from, to)
    }

    /// `None` if the edge would close a cycle.
    pub(super) fn checked(from: JobId, to: Weak<Owner>) -> Option<Self> {
        let mut graph = GRAPH.lock();
        let cycle = job_of(&to).and_then(|start| graph.find(start, |job| job == from));
        cycle.is_none().then(|| graph.insert(from, to))
    }
}

impl Drop for Edge {
    fn drop(&mut self) {
        let mut graph = GRAPH.lock();
        if let Some(edges) = graph.edges.get_mut(&self.from) {
            edges.remove(self.index);
            if edges.is_empty() {
                graph.edges.remove(&self.from);
            }
        }
    }
}

#[derive(Default)]
pub(super) struct Graph {
    edges: HashMap<JobId, Slab<Weak<Owner>>>,
}

impl Graph {
    pub fn with<T>(inspect: impl FnOnce(&Self) -> T) -> T {
        inspect(&GRAPH.lock())
    }

    pub fn is_empty(&self) -> bool {
        self.edges.is_empty()
    }

    /// A `wanted` job among `start` and all that it waits for, however indirectly.
    pub fn find(&self, start: JobId, wanted: impl Fn(JobId) -> bool) -> Option<JobId> {
        if wanted(start) {
            return Some(start);
        }
        let mut to_visit = vec![self.edges.get(&start)?];
        let mut seen = HashSet::default();
        while let Some(edges) = to_visit.pop() {
            for job in edges.iter().filter_map(|(_, owner)| job_of(owner)) {
                if wanted(job) {
                    return Some(job);
                }
                to_visit.extend(self.edges.get(&job).filter(|_| seen.insert(job)));
            }
        }
        None
    }

    fn insert(&mut self, from: JobId, to: Weak<Owner>) -> Edge {
        let index = self.edges.entry(from).or_default().insert(to);
        Edge { from, index }
    }
}
