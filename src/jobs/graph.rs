//! The wait-for graph. Only jobs appear in it, so ordinary callers never take its lock.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, LazyLock, Weak};

use foldhash::{HashMap, HashSet};

use super::JobId;
#[cfg(not(test))]
use crate::util::sync::Mutex;

#[cfg(not(test))]
static GRAPH: LazyLock<Mutex<Graph>> = LazyLock::new(Mutex::default);
#[cfg(test)]
static GRAPH: LazyLock<crate::tests::shuttle::Global<Graph>> = LazyLock::new(Default::default);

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

pub(super) fn job_of(owner: &Weak<Owner>) -> Option<JobId> {
    Some(JobId(owner.upgrade()?.0.load(SeqCst)))
}

/// One job waiting for another, for as long as this lives.
pub(crate) struct Edge {
    from: JobId,
    number: u64,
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
        GRAPH.lock().remove(self.from, self.number);
    }
}

/// Whether one of `waiters` is `job`, or waits for it however indirectly.
pub(crate) fn is_awaited_by(job: JobId, waiters: &HashSet<JobId>) -> bool {
    let mut graph = GRAPH.lock();
    let leads_to_job = |&waiter: &JobId| graph.find(waiter, |other| other == job).is_some();
    waiters.contains(&job) || waiters.iter().any(leads_to_job)
}

#[derive(Default)]
pub(super) struct Graph {
    edges: HashMap<JobId, BTreeMap<u64, Weak<Owner>>>,
    edges_made: u64,
}

impl Graph {
    pub fn with<T>(inspect: impl FnOnce(&mut Self) -> T) -> T {
        inspect(&mut GRAPH.lock())
    }

    pub fn is_empty(&self) -> bool {
        self.edges.is_empty()
    }

    /// A `wanted` job among `start` and all that it waits for, however indirectly.
    pub fn find(&mut self, start: JobId, wanted: impl Fn(JobId) -> bool) -> Option<JobId> {
        // A waiter may be slow to drop its ended edges, and each search would pass them again.
        let mut ended = Vec::new();
        let found = self.search(start, wanted, &mut ended);
        for (from, number) in ended {
            self.remove(from, number);
        }
        found
    }

    fn search(
        &self,
        start: JobId,
        wanted: impl Fn(JobId) -> bool,
        ended: &mut Vec<(JobId, u64)>,
    ) -> Option<JobId> {
        if wanted(start) {
            return Some(start);
        }
        let mut to_visit = vec![self.edges.get_key_value(&start)?];
        let mut seen = HashSet::default();
        while let Some((&from, edges)) = to_visit.pop() {
            for (&number, owner) in edges {
                match job_of(owner) {
                    Some(job) if wanted(job) => return Some(job),
                    Some(job) => {
                        let onward = self.edges.get_key_value(&job);
                        to_visit.extend(onward.filter(|_| seen.insert(job)));
                    }
                    None => ended.push((from, number)),
                }
            }
        }
        None
    }

    fn insert(&mut self, from: JobId, to: Weak<Owner>) -> Edge {
        self.edges_made += 1;
        let number = self.edges_made;
        self.edges.entry(from).or_default().insert(number, to);
        Edge { from, number }
    }

    fn remove(&mut self, from: JobId, number: u64) {
        if let Some(edges) = self.edges.get_mut(&from) {
            edges.remove(&number);
            if edges.is_empty() {
                self.edges.remove(&from);
            }
        }
    }
}
