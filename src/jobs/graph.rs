//! The nodes and edges of the wait-for graph, and which of the nodes the calling code belongs to.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::hash::{Hash, Hasher};
use std::mem::ManuallyDrop;
use std::pin::pin;
use std::sync::atomic::Ordering::{Acquire, SeqCst};
use std::sync::atomic::{AtomicUsize, fence};
use std::sync::{Arc, MutexGuard, OnceLock, Weak};

use tokio::time::Instant;

use crate::error::{Error, catch};
use crate::util::sync::{Mutex, interleave};

thread_local! {
    /// The job that this thread is polling. It is empty between polls, so it needs no destructor,
    /// and without one it can still be used while the thread is ending.
    static CURRENT: ManuallyDrop<Cell<Option<Job>>> = const { ManuallyDrop::new(Cell::new(None)) };
    /// Both handles to the job of a load that has ended without having waited for anything.
    static SPARE: Cell<Option<[Job; 2]>> = const { Cell::new(None) };
}

/// Replaces this thread's job, and returns the former one.
#[inline(always)]
pub(crate) fn swap_current(job: Option<Job>) -> Option<Job> {
    // Unlike `with`, this is inlined. It cannot fail, since the cell has no destructor.
    CURRENT
        .try_with(|current| current.replace(job))
        .unwrap_or(None)
}

/// A node of the graph. Clones are the same node.
///
/// Most nodes are jobs in the full sense. A waitlist or a limiter has one to stand for it.
#[derive(Clone, Default)]
pub(crate) struct Job(Arc<Node>);

#[derive(Default)]
struct Node {
    demand: DemandCell,
    /// Made on first use, since most jobs never have an edge or a permit.
    links: OnceLock<Box<Links>>,
}

#[derive(Default)]
struct Links {
    edges: Mutex<Edges>,
    is_limiter: bool,
    /// The limiter that the job has asked for a permit, and its number there.
    limiter: OnceLock<(Weak<dyn JobQueue>, u64)>,
    /// Held while deciding which wait of a cycle to refuse.
    refusal: Mutex<()>,
}

/// What the graph asks of a limiter. Jobs are named by their number in it.
pub(super) trait JobQueue: Send + Sync {
    /// Has `lender` lend its permit to `borrower`, unless either has moved on.
    fn lend(&self, lender: u64, borrower: u64);

    /// Moves a queued job to the place that its waiters now give it.
    fn reprioritize(&self, number: u64);

    /// See [`Job::admitted_at`].
    fn admitted_at(&self, number: u64) -> Option<Instant>;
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

    /// Two handles to a job that nothing else refers to: one for a flight, and one for its ticket.
    ///
    /// A load needs its job before it starts, since it may call a cache in its first poll. But most loads
    /// never wait for anything, and leave their job as they found it. The thread then uses that job again
    /// for its next load, which takes no allocation and no atomic operation.
    #[inline(always)]
    pub(crate) fn fresh() -> [Self; 2] {
        #[cold]
        fn make() -> [Job; 2] {
            let job = Job::new();
            [job.clone(), job]
        }
        SPARE
            .try_with(Cell::take)
            .ok()
            .flatten()
            .unwrap_or_else(make)
    }

    /// Keeps two handles for the thread's next load, if their job is as good as new.
    #[inline(always)]
    pub(crate) fn recycle(job: Self, twin: Option<Self>) {
        let is_unused = || {
            // This makes visible all that its other holders did before they let go of it.
            fence(Acquire);
            job.0.demand.0.load(SeqCst) == 0 && job.0.links.get().is_none()
        };
        if let Some(twin) = twin
            && twin == job
            && Arc::strong_count(&job.0) == 2
            && is_unused()
        {
            let _ = SPARE.try_with(|spare| spare.set(Some([job, twin])));
        }
    }

    /// Whether the calling code is part of a job.
    #[inline]
    pub(crate) fn is_current() -> bool {
        let job = swap_current(None);
        let is_some = job.is_some();
        std::mem::forget(swap_current(job));
        is_some
    }

    /// The job that the calling code is part of, if any.
    #[inline]
    pub(crate) fn current() -> Option<Self> {
        let job = swap_current(None)?;
        swap_current(Some(job.clone()));
        Some(job)
    }

    /// Runs code as part of this job.
    #[inline]
    pub(crate) fn enter<T>(&self, code: impl FnOnce() -> T) -> T {
        Self::lend(&mut Some(self.clone()), code)
    }

    /// Like [`enter`](Self::enter), but the thread borrows the handle, so it is not cloned.
    #[inline(always)]
    pub(crate) fn lend<T>(job: &mut Option<Self>, code: impl FnOnce() -> T) -> T {
        /// While it lives, the thread has the lender's job and the lender the thread's.
        struct Exchange<'a>(&'a mut Option<Job>);
        impl Exchange<'_> {
            #[inline(always)]
            fn swap(&mut self) {
                let outer = swap_current(self.0.take());
                // It has just been taken, and this spares a test for whether there is anything to drop.
                std::mem::forget(std::mem::replace(self.0, outer));
            }
        }
        impl Drop for Exchange<'_> {
            #[inline(always)]
            fn drop(&mut self) {
                self.swap();
            }
        }
        let mut exchange = Exchange(job);
        exchange.swap();
        code()
    }

    /// Runs user code as part of this job, and turns its panic into an error.
    #[inline]
    pub(crate) fn run<T>(&self, user_code: impl FnOnce() -> T) -> Result<T, Error> {
        catch(|| self.enter(user_code))
    }

    /// Like [`run`](Self::run), for every poll of a future.
    pub(crate) async fn drive<T>(&self, user_code: impl Future<Output = T>) -> Result<T, Error> {
        let mut user_code = pin!(user_code);
        std::future::poll_fn(|cx| match self.run(|| user_code.as_mut().poll(cx)) {
            Ok(poll) => poll.map(Ok),
            Err(panic) => Err(panic).into(),
        })
        .await
    }

    pub(super) fn for_limiter() -> Self {
        let links = Box::new(Links {
            is_limiter: true,
            ..Links::default()
        });
        Self(Arc::new(Node {
            demand: DemandCell::default(),
            links: links.into(),
        }))
    }

    pub(super) fn is_limiter(&self) -> bool {
        self.0.links.get().is_some_and(|links| links.is_limiter)
    }

    /// A job asks for a permit once at most.
    pub(super) fn set_queue(&self, limiter: Weak<dyn JobQueue>, number: u64) {
        let is_first = self.links().limiter.set((limiter, number)).is_ok();
        debug_assert!(is_first, "a job queued twice");
        self.0.demand.watch();
    }

    pub(super) fn queue(&self) -> Option<(Arc<dyn JobQueue>, u64)> {
        let (limiter, number) = self.0.links.get()?.limiter.get()?;
        Some((limiter.upgrade()?, *number))
    }

    /// When the job got its permit from a limiter that has a timeout. While it is queued, that is no
    /// earlier than now.
    pub(crate) fn admitted_at(&self) -> Option<Instant> {
        let (limiter, number) = self.queue()?;
        limiter.admitted_at(number)
    }

    pub(super) fn demand(&self) -> Demand {
        self.0.demand.get()
    }

    #[inline]
    pub(super) fn add_demand(&self, demand: Demand) {
        if self.0.demand.add(demand) {
            self.reprioritize();
        }
    }

    #[inline]
    pub(super) fn remove_demand(&self, count: usize) {
        if count > 0 && self.0.demand.remove(count) {
            self.reprioritize();
        }
    }

    fn reprioritize(&self) {
        if let Some((limiter, number)) = self.queue() {
            limiter.reprioritize(number);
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

/// The callers who wait for a job's results, which decide how soon it gets a permit.
#[derive(Clone, Copy, Default)]
pub(super) struct Demand {
    pub waiters: usize,
    /// Whether a miss has joined them. That stays true after it has left.
    pub has_miss: bool,
}

/// The waiters of all the results that one job owes.
///
/// It is one word, so that of a waiter and a limiter that come at the same moment, one is sure to see
/// the other.
#[derive(Default)]
struct DemandCell(AtomicUsize);

const WATCHED: usize = 1;
const HAS_MISS: usize = 2;
const ONE_WAITER: usize = 4;

impl DemandCell {
    /// Returns whether a limiter has to be told.
    #[inline]
    fn add(&self, demand: Demand) -> bool {
        let is_first_miss = demand.has_miss && self.0.fetch_or(HAS_MISS, SeqCst) & HAS_MISS == 0;
        interleave();
        let before = self.0.fetch_add(demand.waiters * ONE_WAITER, SeqCst);
        before & WATCHED != 0 && (is_first_miss || before < ONE_WAITER)
    }

    /// Returns whether a limiter has to be told.
    #[inline]
    fn remove(&self, count: usize) -> bool {
        let before = self.0.fetch_sub(count * ONE_WAITER, SeqCst);
        before & WATCHED != 0 && before / ONE_WAITER == count
    }

    /// From now on, a limiter wants to hear when the first waiter comes or the last one leaves.
    fn watch(&self) {
        self.0.fetch_or(WATCHED, SeqCst);
    }

    fn get(&self) -> Demand {
        let word = self.0.load(SeqCst);
        Demand {
            waiters: word / ONE_WAITER,
            has_miss: word & HAS_MISS != 0,
        }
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
