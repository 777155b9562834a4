//! The nodes and edges of the wait-for graph.

use std::collections::BTreeMap;
use std::hash::{Hash, Hasher};
use std::sync::{Arc, MutexGuard, OnceLock, Weak};

use tokio::time::Instant;

use super::demand::{Demand, Waiters};
use crate::util::sync::Mutex;

/// A node of the graph. Clones are the same node.
///
/// Most nodes are jobs in the full sense. A promise or a limiter has one to stand for it.
#[derive(Clone, Default)]
pub(crate) struct Job(Arc<Node>);

#[derive(Default)]
struct Node {
    demand: Demand,
    /// Made on first use, since most jobs never have an edge or a permit.
    links: OnceLock<Box<Links>>,
}

#[derive(Default)]
struct Links {
    edges: Mutex<Edges>,
    is_limiter: bool,
    /// The limiter that the job has asked for a permit, and its index there.
    limiter: OnceLock<(Weak<dyn JobQueue>, usize)>,
    /// Held while deciding which wait of a cycle to refuse.
    refusal: Mutex<()>,
}

/// What the graph asks of a limiter. Jobs are named by their index in it, which may have been reused.
pub(super) trait JobQueue: Send + Sync {
    /// Has `lender` lend its permit to `borrower`, unless either has moved on.
    fn lend(&self, lender: (&Job, usize), borrower: (&Job, usize));

    /// Moves a queued job to the place that its waiters now give it.
    fn reprioritize(&self, job: (&Job, usize));

    /// See [`Job::admitted_at`].
    fn admitted_at(&self, job: (&Job, usize)) -> Option<Instant>;
}

#[derive(Clone, Copy)]
pub(super) enum Direction {
    /// Towards what a node waits for.
    Forward,
    /// Towards what waits for it.
    Backward,
}

/// An edge has the same number at both its ends. A node's later edges have higher numbers, so a search
/// can let go of the lock and carry on where it left off.
#[derive(Default)]
struct Edges {
    forward: BTreeMap<u64, Job>,
    backward: BTreeMap<u64, Job>,
    next_number: u64,
    is_bypassed: bool,
}

/// What a search finds at a node.
pub(super) enum Next {
    Edge(u64, Job),
    End,
    /// Paths that led through this node now lead around it, so the search has to start again.
    Bypassed,
}

impl Job {
    #[inline]
    pub(crate) fn new() -> Self {
        Self::default()
    }

    pub(super) fn for_limiter() -> Self {
        let links = Box::new(Links {
            is_limiter: true,
            ..Links::default()
        });
        Self(Arc::new(Node {
            demand: Demand::default(),
            links: links.into(),
        }))
    }

    pub(super) fn is_limiter(&self) -> bool {
        self.0.links.get().is_some_and(|links| links.is_limiter)
    }

    /// A job asks for a permit once at most.
    pub(super) fn set_queue(&self, limiter: Weak<dyn JobQueue>, index: usize) {
        let is_first = self.links().limiter.set((limiter, index)).is_ok();
        debug_assert!(is_first, "a job queued twice");
        self.0.demand.watch();
    }

    pub(super) fn queue(&self) -> Option<(Arc<dyn JobQueue>, usize)> {
        let (limiter, index) = self.0.links.get()?.limiter.get()?;
        Some((limiter.upgrade()?, *index))
    }

    /// When the job got its permit from a limiter that has a timeout. While it is queued, that is no
    /// earlier than now.
    pub(crate) fn admitted_at(&self) -> Option<Instant> {
        let (limiter, index) = self.queue()?;
        limiter.admitted_at((self, index))
    }

    pub(super) fn waiters(&self) -> Waiters {
        self.0.demand.waiters()
    }

    #[inline]
    pub(super) fn add_waiters(&self, waiters: Waiters) {
        if self.0.demand.add(waiters) {
            self.reprioritize();
        }
    }

    #[inline]
    pub(super) fn remove_waiters(&self, count: usize) {
        if count > 0 && self.0.demand.remove(count) {
            self.reprioritize();
        }
    }

    fn reprioritize(&self) {
        if let Some((limiter, index)) = self.queue() {
            limiter.reprioritize((self, index));
        }
    }

    /// The first of this node's edges whose number is at least `from`.
    pub(super) fn next_edge(&self, direction: Direction, from: u64) -> Next {
        let Some(links) = self.0.links.get() else {
            return Next::End;
        };
        let edges = links.edges.lock();
        let side = match direction {
            Direction::Forward => &edges.forward,
            Direction::Backward => &edges.backward,
        };
        match side.range(from..).next() {
            Some((&number, other)) => Next::Edge(number, other.clone()),
            None if edges.is_bypassed => Next::Bypassed,
            None => Next::End,
        }
    }

    pub(super) fn has_edges(&self, direction: Direction) -> bool {
        matches!(self.next_edge(direction, 0), Next::Edge(..))
    }

    /// What this node waits for directly.
    pub(super) fn awaited(&self) -> Vec<Hop> {
        let hop = |(&number, to): (&u64, &Job)| Hop {
            from: self.clone(),
            to: to.clone(),
            number,
        };
        self.edges().forward.iter().map(hop).collect()
    }

    /// Ends every wait for this node now, so that no search passes over them while the waiters wake.
    pub(super) fn release_waiters(&self) {
        let waiters = std::mem::take(&mut self.edges().backward);
        for (number, waiter) in waiters {
            waiter.edges().forward.remove(&number);
        }
    }

    /// Takes a job out of the middle of a chain, once an edge has been added that leads around it.
    ///
    /// A search that is under way may have missed the new edge, and be about to find the old ones gone.
    /// The mark sends it back to its start. It is set last, when no new search can reach this node.
    pub(crate) fn bypass(&self) {
        for hop in self.awaited() {
            hop.to.edges().backward.remove(&hop.number);
        }
        let waiters = self.edges().backward.clone();
        for (number, waiter) in waiters {
            waiter.edges().forward.remove(&number);
        }
        let mut edges = self.edges();
        edges.forward.clear();
        edges.backward.clear();
        edges.is_bypassed = true;
    }

    pub(super) fn lock_refusal(&self) -> MutexGuard<'_, ()> {
        self.links().refusal.lock()
    }

    /// An order that all threads agree on, for taking the locks of several nodes.
    pub(super) fn address(&self) -> usize {
        Arc::as_ptr(&self.0).addr()
    }

    fn links(&self) -> &Links {
        self.0.links.get_or_init(Box::default)
    }

    fn edges(&self) -> MutexGuard<'_, Edges> {
        self.links().edges.lock()
    }
}

impl PartialEq for Job {
    #[inline]
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl Eq for Job {}

impl Hash for Job {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.address().hash(state);
    }
}

/// Names an edge, which may have been removed since.
#[derive(Clone)]
pub(super) struct Hop {
    pub from: Job,
    pub to: Job,
    pub number: u64,
}

impl Hop {
    pub(super) fn exists(&self) -> bool {
        self.from.edges().forward.contains_key(&self.number)
    }
}

/// One node waiting for another, for as long as this lives.
///
/// It holds both nodes, so a node has no edges left when it is freed, and freeing a long chain of them
/// does not recurse.
pub(crate) struct Edge(Box<Hop>);

impl Edge {
    /// Adds an edge between two different nodes, without looking for a cycle.
    pub(crate) fn unchecked(from: &Job, to: &Job) -> Self {
        let (mut waiter, mut awaited);
        if from.address() < to.address() {
            waiter = from.edges();
            awaited = to.edges();
        } else {
            awaited = to.edges();
            waiter = from.edges();
        }
        let number = waiter.next_number.max(awaited.next_number);
        (waiter.next_number, awaited.next_number) = (number + 1, number + 1);
        (waiter.is_bypassed, awaited.is_bypassed) = (false, false);
        waiter.forward.insert(number, to.clone());
        awaited.backward.insert(number, from.clone());
        #[cfg(test)]
        EDGES.set(EDGES.get() + 1);
        Self(Box::new(Hop {
            from: from.clone(),
            to: to.clone(),
            number,
        }))
    }

    pub(super) fn hop(&self) -> &Hop {
        &self.0
    }
}

impl Drop for Edge {
    fn drop(&mut self) {
        // The forward end goes last, so that any edge which a search can still find also `exists`.
        let Hop { from, to, number } = self.hop();
        to.edges().backward.remove(number);
        from.edges().forward.remove(number);
        #[cfg(test)]
        EDGES.set(EDGES.get() - 1);
    }
}

#[cfg(test)]
thread_local!(static EDGES: std::cell::Cell<i64> = const { std::cell::Cell::new(0) });

/// Whether this thread has removed as many edges as it has added. A schedule runs on one real thread.
#[cfg(test)]
pub(crate) fn no_job_waits() -> bool {
    EDGES.get() == 0
}
