//! The wait-for graph: its nodes and edges, then adding a wait and breaking the cycles that it closes,
//! and last the searches that find those while other threads change the graph.

use std::cell::Cell;
use std::collections::hash_map::Entry;
use std::collections::{BTreeMap, VecDeque};
use std::hash::{Hash, Hasher};
use std::mem::ManuallyDrop;
use std::pin::pin;
use std::sync::atomic::Ordering::{Acquire, SeqCst};
use std::sync::atomic::{AtomicUsize, fence};
use std::sync::{Arc, MutexGuard, OnceLock, Weak};

use foldhash::{HashMap, HashSet};
use tokio::time::Instant;

use crate::error::{Error, ErrorKind, catch};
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
    let former = CURRENT.try_with(|current| current.replace(job));
    former.unwrap_or(None)
}

/// A node of the graph. Clones are the same node.
///
/// Most nodes are jobs in the full sense. A waitlist or a limiter has one to stand for it.
#[derive(Clone, Default)]
pub(crate) struct Job(Arc<Node>);

#[derive(Default)]
struct Node {
    /// The [`Demand`] for all the results that the job owes, and whether a limiter watches it. It is one
    /// word, so that of a waiter and a limiter that come at the same moment, one is sure to see the other.
    demand: AtomicUsize,
    /// Made on first use, since most jobs never have an edge or a permit.
    links: OnceLock<Box<Links>>,
}

/// A limiter wants to hear when the first waiter comes or the last one leaves.
const WATCHED: usize = 1;
const HAS_MISS: usize = 2;
const ONE_WAITER: usize = 4;

/// The callers who wait for a job's results, which decide how soon it gets a permit.
#[derive(Clone, Copy, Default)]
pub(super) struct Demand {
    pub waiters: usize,
    /// Whether a miss has joined them. That stays true after it has left.
    pub has_miss: bool,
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
    fn lend(self: Arc<Self>, lender: u64, borrower: u64);

    /// Moves a queued job to the place that its waiters now give it.
    fn reprioritize(&self, number: u64);

    /// See [`Job::admitted_at`].
    fn admitted_at(&self, number: u64) -> Option<Instant>;
}

#[derive(Clone, Copy)]
enum Direction {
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
enum Next {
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
        let spare = SPARE.try_with(Cell::take).ok().flatten();
        spare.unwrap_or_else(make)
    }

    /// Keeps two handles for the thread's next load, if their job is as good as new.
    #[inline(always)]
    pub(crate) fn recycle(job: Self, twin: Option<Self>) {
        let is_unused = || {
            // This makes visible all that its other holders did before they let go of it.
            fence(Acquire);
            job.0.demand.load(SeqCst) == 0 && job.0.links.get().is_none()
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

    /// Records that the calling job, if there is one, waits for this one. Fails if that is a cycle.
    #[inline]
    pub(crate) fn wait_for(&self) -> Result<Option<Edge>, Error> {
        let waiter = Self::current();
        waiter.map(|waiter| add_wait(&waiter, self)).transpose()
    }

    pub(super) fn for_limiter() -> Self {
        let links = Links {
            is_limiter: true,
            ..Links::default()
        };
        let (demand, links) = (AtomicUsize::new(0), Box::new(links).into());
        Self(Arc::new(Node { demand, links }))
    }

    /// For a limiter: whether every holder of its permits is waiting for some job, and one waits for `job`.
    #[cfg(feature = "redis")]
    pub(super) fn is_held_up_by(&self, job: &Self) -> bool {
        let is_waiting = |holder: &Hop| holder.to.has_edges(Direction::Forward);
        find_path(self, job, Through::Jobs).is_some() && self.awaited().iter().all(is_waiting)
    }

    fn is_limiter(&self) -> bool {
        self.0.links.get().is_some_and(|links| links.is_limiter)
    }

    /// A job asks for a permit once at most.
    pub(super) fn set_queue(&self, limiter: Weak<dyn JobQueue>, number: u64) {
        let is_first = self.links().limiter.set((limiter, number)).is_ok();
        debug_assert!(is_first, "a job queued twice");
        self.0.demand.fetch_or(WATCHED, SeqCst);
    }

    fn queue(&self) -> Option<(Arc<dyn JobQueue>, u64)> {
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
        let word = self.0.demand.load(SeqCst);
        let (waiters, has_miss) = (word / ONE_WAITER, word & HAS_MISS != 0);
        Demand { waiters, has_miss }
    }

    #[inline]
    pub(super) fn add_demand(&self, waiters: usize, has_miss: bool) {
        let word = &self.0.demand;
        let is_first_miss = has_miss && word.fetch_or(HAS_MISS, SeqCst) & HAS_MISS == 0;
        interleave();
        let before = word.fetch_add(waiters * ONE_WAITER, SeqCst);
        if before & WATCHED != 0 && (is_first_miss || before < ONE_WAITER) {
            self.reprioritize();
        }
    }

    #[inline]
    pub(super) fn remove_demand(&self, waiters: usize) {
        if waiters > 0 {
            let before = self.0.demand.fetch_sub(waiters * ONE_WAITER, SeqCst);
            if before & WATCHED != 0 && before / ONE_WAITER == waiters {
                self.reprioritize();
            }
        }
    }

    fn reprioritize(&self) {
        if let Some((limiter, number)) = self.queue() {
            limiter.reprioritize(number);
        }
    }

    /// The first of this node's edges whose number is at least `from`.
    fn next_edge(&self, direction: Direction, from: u64) -> Next {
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

    fn has_edges(&self, direction: Direction) -> bool {
        matches!(self.next_edge(direction, 0), Next::Edge(..))
    }

    /// What this node waits for directly.
    fn awaited(&self) -> Vec<Hop> {
        let hop = |(&number, to): (&u64, &Job)| Hop::new(self, to, number);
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

    /// An order that all threads agree on, for taking the locks of several nodes.
    fn address(&self) -> usize {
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
    to: Job,
    number: u64,
}

impl Hop {
    fn new(from: &Job, to: &Job, number: u64) -> Self {
        let (from, to) = (from.clone(), to.clone());
        Self { from, to, number }
    }

    fn exists(&self) -> bool {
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
        Self(Box::new(Hop::new(from, to, number)))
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

/// Some jobs, of which one can ask whether any waits for a given job.
#[derive(Clone, Default)]
pub(crate) struct JobSet(Job);

impl JobSet {
    /// The job is a member for as long as the result lives.
    pub(crate) fn insert(&self, job: &Job) -> Edge {
        Edge::unchecked(&self.0, job)
    }

    /// Records that the calling job, if there is one, waits for every member. Fails if that is a cycle.
    pub(crate) fn wait_for(&self) -> Result<Option<Edge>, Error> {
        self.0.wait_for()
    }

    /// Whether a member is `job`, or waits for it however indirectly.
    pub(crate) fn waits_for(&self, job: &Job) -> bool {
        find_path(&self.0, job, Through::Jobs).is_some()
    }
}

/// Records that `waiter` waits for `awaited`, unless that closes a cycle which no loan can break.
fn add_wait(waiter: &Job, awaited: &Job) -> Result<Edge, Error> {
    let recursive = || Err(Error::new(ErrorKind::Recursive));
    if waiter == awaited {
        return recursive();
    }
    let edge = Edge::unchecked(waiter, awaited);
    while let Some(cycle) = lend_permits(edge.hop()) {
        // Threads that close the same cycle at once take turns here, so that only one is refused.
        let nodes = cycle.iter().map(|hop| &hop.from);
        let first = nodes.min_by_key(|node| node.address()).unwrap_or(waiter);
        let _turn = first.links().refusal.lock();
        if cycle.iter().all(Hop::exists) {
            drop(edge);
            return recursive();
        }
    }
    Ok(edge)
}

/// Breaks the cycles that lead through a new edge and a limiter, by having permits lent. Returns a
/// cycle through the edge that has no limiter on it, if it finds one.
pub(super) fn lend_permits(new: &Hop) -> Option<Vec<Hop>> {
    let find_cycle = |through| {
        let mut cycle = find_path(&new.to, &new.from, through).filter(|_| new.exists())?;
        cycle.push(new.clone());
        Some(cycle)
    };
    loop {
        let cycle = find_cycle(Through::JobsAndLimiters)?;
        match limiters_on(&cycle) {
            0 => return Some(cycle),
            // The holder itself waits for the queued job, so it has no use for its permit meanwhile.
            1 => lend_on(&cycle),
            // The holder waits for a job in another cache's queue, and could get its answer while its
            // permit is lent out. To keep to the limit, it lends only if nothing else can move.
            _ => {
                if !new.from.is_limiter()
                    && !new.to.is_limiter()
                    && let Some(cycle) = find_cycle(Through::Jobs)
                {
                    return Some(cycle);
                }
                let deadlock = find_deadlock(&new.to)?;
                // One with no limiter is another thread's, which is about to refuse its wait.
                let has_limiter = limiters_on(&deadlock) > 0;
                lend_on(if has_limiter { &deadlock } else { &cycle });
            }
        }
    }
}

fn limiters_on(cycle: &[Hop]) -> usize {
    cycle.iter().filter(|hop| hop.to.is_limiter()).count()
}

/// Where the cycle runs from a queued job to a limiter and on to a holder, has the holder lend its
/// permit to that job. Does nothing if the cycle has changed, in which case the caller looks again.
fn lend_on(cycle: &[Hop]) {
    let mut pairs = cycle.iter().zip(cycle.iter().cycle().skip(1));
    if let Some((into, out)) = pairs.find(|(into, _)| into.to.is_limiter())
        && let Some((limiter, borrower)) = into.from.queue()
        && let Some((_, lender)) = out.to.queue()
        && cycle.iter().all(Hop::exists)
    {
        limiter.lend(lender, borrower);
    }
}

/// Which nodes a path may pass through.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Through {
    Jobs,
    JobsAndLimiters,
}

/// The edges by which `start` waits for another node, `goal`, in order.
fn find_path(start: &Job, goal: &Job, through: Through) -> Option<Vec<Hop>> {
    'restart: while start.has_edges(Direction::Forward) && goal.has_edges(Direction::Backward) {
        let mut forward = Side::new(start, Direction::Forward);
        let mut backward = Side::new(goal, Direction::Backward);
        let (mut side, mut opposite) = (&mut forward, &mut backward);
        loop {
            let (node, first_edge) = side.frontier.pop_front()?;
            match node.next_edge(side.direction, first_edge) {
                Next::End => {}
                Next::Bypassed => continue 'restart,
                Next::Edge(number, other) => {
                    let meets = opposite.reached.contains_key(&other);
                    if meets || through == Through::JobsAndLimiters || !other.is_limiter() {
                        side.reach(&other, &node, number);
                    }
                    if meets {
                        let mut path = forward.path_from(&other);
                        path.reverse();
                        path.extend(backward.path_from(&other));
                        return Some(path);
                    }
                    side.frontier.push_back((node, number + 1));
                }
            }
            (side, opposite) = (opposite, side);
        }
    }
    None
}

/// The search from one end.
///
/// The nodes of the frontier take turns to follow one edge each. A depth-first search could lose itself
/// in a long chain, and a breadth-first one in a wide fan, with the other end only a few steps away.
struct Side {
    direction: Direction,
    /// Each node that has been reached, with the node and the number of the edge that led to it.
    reached: HashMap<Job, Option<(Job, u64)>>,
    /// The nodes that may have edges left to follow, each with the least number that those can have.
    frontier: VecDeque<(Job, u64)>,
}

impl Side {
    fn new(end: &Job, direction: Direction) -> Self {
        Self {
            direction,
            reached: HashMap::from_iter([(end.clone(), None)]),
            frontier: VecDeque::from([(end.clone(), 0)]),
        }
    }

    fn reach(&mut self, node: &Job, previous: &Job, edge: u64) {
        if let Entry::Vacant(unseen) = self.reached.entry(node.clone()) {
            unseen.insert(Some((previous.clone(), edge)));
            self.frontier.push_back((node.clone(), 0));
        }
    }

    /// The edges between a node that was reached and this side's end, starting at the node.
    fn path_from<'a>(&'a self, mut node: &'a Job) -> Vec<Hop> {
        let mut path = Vec::new();
        while let Some((previous, number)) = &self.reached[node] {
            path.push(match self.direction {
                Direction::Forward => Hop::new(previous, node, *number),
                Direction::Backward => Hop::new(node, previous, *number),
            });
            node = previous;
        }
        path
    }
}

/// A cycle that keeps `start` from ever ending, if there is one.
///
/// A job can end if everything that it waits for can. A limiter's queue moves if any one of its permits'
/// holders can end, so a cycle through a limiter need not be a deadlock.
#[expect(clippy::mutable_key_type, reason = "a job is hashed by its address")]
fn find_deadlock(start: &Job) -> Option<Vec<Hop>> {
    // Each node that is not known to end: its edges, and how many of their ends must end first.
    let mut blocked = HashMap::<Job, (Vec<Hop>, usize)>::default();
    let mut waiters = HashMap::<Job, Vec<Job>>::from_iter([(start.clone(), Vec::new())]);
    let (mut to_visit, mut can_end) = (vec![start.clone()], Vec::new());
    while let Some(node) = to_visit.pop() {
        let hops = node.awaited();
        let is_running = |hop: &Hop| !hop.to.has_edges(Direction::Forward);
        if hops.is_empty() || node.is_limiter() && hops.iter().any(is_running) {
            can_end.push(node);
            continue;
        }
        for hop in &hops {
            let known = waiters.entry(hop.to.clone()).or_insert_with(|| {
                to_visit.push(hop.to.clone());
                Vec::new()
            });
            known.push(node.clone());
        }
        let needed = if node.is_limiter() { 1 } else { hops.len() };
        blocked.insert(node, (hops, needed));
    }

    while let Some(node) = can_end.pop() {
        for waiter in waiters.remove(&node).unwrap_or_default() {
            if let Entry::Occupied(mut entry) = blocked.entry(waiter) {
                entry.get_mut().1 -= 1;
                if entry.get().1 == 0 {
                    can_end.push(entry.remove_entry().0);
                }
            }
        }
    }

    // Each node that is left waits for another that is left, so a walk among them comes round.
    let (mut walk, mut passed, mut node) = (Vec::new(), HashSet::default(), start);
    while passed.insert(node) {
        let (hops, _) = blocked.get(node)?;
        let hop = hops.iter().find(|hop| blocked.contains_key(&hop.to))?;
        walk.push(hop.clone());
        node = &hop.to;
    }
    let cycle = walk.into_iter().skip_while(|hop| hop.from != *node);
    Some(cycle.collect())
}
