//! `max_concurrent_loads`: a fair queue for a fixed number of seats.
//!
//! A loader that waits for a queued load would deadlock a plain semaphore. Here it lends its seat
//! to that load, one load at a time. So a seat holds a stack of jobs in which each waits for the one
//! above, and only the top one is at work.
//!
//! Caches that call each other can also deadlock through each other's queues. Then the job that is
//! lent a seat is one that its holder waits for by way of those queues.

use std::collections::BTreeMap;
use std::sync::{Arc, MutexGuard, Weak};

use foldhash::HashMap;
use futures::channel::oneshot;
use slab::Slab;

use super::JobId;
use super::graph::Graph;
use crate::util::sync::Mutex;

/// A wait can reach a queue through other caches' jobs, so every limiter hears of every new edge.
#[cfg(not(test))]
static LIMITERS: Mutex<Vec<Weak<Limiter>>> = Mutex::new(Vec::new());
#[cfg(test)]
static LIMITERS: crate::tests::shuttle::Global<Vec<Weak<Limiter>>> =
    crate::tests::shuttle::Global(Mutex::new(Vec::new()));

/// Earlier variants are served first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Priority {
    Miss,
    Refresh,
}

type Place = (Priority, u64);

pub(crate) struct Limiter {
    limit: usize,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    arrivals: u64,
    queue: BTreeMap<Place, JobId>,
    queued: HashMap<JobId, (Place, oneshot::Sender<()>)>,
    seats: Slab<Vec<JobId>>,
    seated: HashMap<JobId, usize>,
}

/// A job's place in the queue, and then its seat.
pub(crate) struct Permit {
    limiter: Arc<Limiter>,
    job: JobId,
    admission: oneshot::Receiver<()>,
}

impl Limiter {
    pub fn new(limit: usize) -> Arc<Self> {
        let limiter = Arc::new(Self {
            limit,
            state: Mutex::default(),
        });
        let mut all = LIMITERS.lock();
        all.retain(|other| other.strong_count() > 0);
        all.push(Arc::downgrade(&limiter));
        limiter
    }

    /// Joins the queue now, so that the order does not depend on when tasks are first polled.
    pub fn enqueue(self: &Arc<Self>, job: JobId, priority: Priority) -> Permit {
        let (admit, admission) = oneshot::channel();
        let mut state = self.state.lock();
        state.arrivals += 1;
        let place = (priority, state.arrivals);
        state.queue.insert(place, job);
        state.queued.insert(job, (place, admit));
        self.serve_queue(state);
        Permit {
            limiter: self.clone(),
            job,
            admission,
        }
    }

    /// Whether the queue is stalled, and some seat waits for `job`.
    pub fn is_held_up_by(&self, job: JobId) -> bool {
        let state = self.state.lock();
        Graph::with(|graph| {
            let is_stalled = state.is_stalled(graph);
            let waits_for_it = |(_, top)| graph.find(top, |other| other == job).is_some();
            is_stalled && state.tops().any(waits_for_it)
        })
    }

    #[cfg(test)]
    pub fn is_idle(&self) -> bool {
        let state = self.state.lock();
        state.queue.len() + state.queued.len() + state.seats.len() + state.seated.len() == 0
    }

    /// Lets every seated job that now waits for a queued one, by way of `awaited`, lend its seat.
    pub(super) fn edge_added(awaited: JobId) {
        let mut any_stalled = false;
        for limiter in all_limiters() {
            let mut state = limiter.state.lock();
            any_stalled |= state.holds_up(awaited) && state.lend_seats();
        }
        if any_stalled {
            break_deadlock();
        }
    }

    fn serve_queue(&self, mut state: MutexGuard<'_, State>) {
        state.fill_seats(self.limit);
        let is_stalled = state.lend_seats();
        drop(state);
        if is_stalled {
            break_deadlock();
        }
    }
}

/// In order of creation, which is also the order in which several are locked.
fn all_limiters() -> Vec<Arc<Limiter>> {
    LIMITERS.lock().iter().filter_map(Weak::upgrade).collect()
}

/// If some limiters have only seats that wait for each other's queues, admits one job.
fn break_deadlock() {
    let limiters = all_limiters();
    let mut stuck: Vec<_> = limiters.iter().map(|each| each.state.lock()).collect();
    stuck.retain(|state| !state.queue.is_empty());
    Graph::with(|graph| {
        let queue_of = |stuck: &[MutexGuard<'_, State>], job| {
            stuck
                .iter()
                .position(|state| state.queued.contains_key(&job))
        };
        let mut awaited = |stuck: &_, top| graph.find(top, |job| queue_of(stuck, job).is_some());

        // One seat that is going to be freed keeps a queue moving, and so those who wait for it.
        let mut has_way_out =
            |stuck: &_, state: &State| state.tops().any(|(_, top)| awaited(stuck, top).is_none());
        while let Some(moving) = stuck.iter().position(|state| has_way_out(&stuck, state)) {
            drop(stuck.remove(moving));
        }

        // As many steps as there are limiters end on a cycle, so the lender waits for the borrower.
        let (mut limiter, mut borrower) = (0, None);
        for _ in 0..=stuck.len() {
            let (_, top) = stuck.get(limiter)?.tops().next()?;
            borrower = awaited(&stuck, top);
            limiter = queue_of(&stuck, borrower?)?;
        }
        let (seat, _) = stuck[limiter].tops().next()?;
        stuck[limiter].admit(borrower?, seat);
        Some(())
    });
}

impl State {
    /// Each seat, and the job that is at work in it.
    fn tops(&self) -> impl Iterator<Item = (usize, JobId)> {
        let seats = self.seats.iter();
        seats.filter_map(|(seat, jobs)| Some((seat, *jobs.last()?)))
    }

    fn fill_seats(&mut self, limit: usize) {
        while self.seats.len() < limit
            && let Some((_, &job)) = self.queue.first_key_value()
        {
            let seat = self.seats.insert(Vec::new());
            self.admit(job, seat);
        }
    }

    /// Whether `job` is queued here, or waits for one that is.
    fn holds_up(&self, job: JobId) -> bool {
        let is_queued = |job| self.queued.contains_key(&job);
        !self.queue.is_empty() && Graph::with(|graph| graph.find(job, is_queued).is_some())
    }

    /// Returns whether the queue is stalled even so.
    fn lend_seats(&mut self) -> bool {
        !self.queue.is_empty()
            && Graph::with(|graph| {
                if graph.is_empty() {
                    return false;
                }
                for (seat, top) in Vec::from_iter(self.tops()) {
                    if let Some(job) = graph.find(top, |job| self.queued.contains_key(&job)) {
                        self.admit(job, seat);
                    }
                }
                self.is_stalled(graph)
            })
    }

    /// Whether jobs are queued, and every seat waits for some other job.
    fn is_stalled(&self, graph: &mut Graph) -> bool {
        let is_waiting = |(_, top)| graph.find(top, |job| job != top).is_some();
        !self.queue.is_empty() && self.tops().all(is_waiting)
    }

    fn admit(&mut self, job: JobId, seat: usize) {
        if let Some(admit) = self.dequeue(job) {
            self.seats[seat].push(job);
            self.seated.insert(job, seat);
            let _ = admit.send(());
        }
    }

    fn dequeue(&mut self, job: JobId) -> Option<oneshot::Sender<()>> {
        let (place, admit) = self.queued.remove(&job)?;
        self.queue.remove(&place);
        Some(admit)
    }

    fn leave(&mut self, job: JobId) {
        self.dequeue(job);
        if let Some(seat) = self.seated.remove(&job) {
            let stack = &mut self.seats[seat];
            if let Some(position) = stack.iter().rposition(|&other| other == job) {
                stack.remove(position);
            }
            if stack.is_empty() {
                self.seats.remove(seat);
            }
        }
    }
}

impl Permit {
    pub async fn admitted(&mut self) {
        let _ = (&mut self.admission).await;
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        let mut state = self.limiter.state.lock();
        state.leave(self.job);
        self.limiter.serve_queue(state);
    }
}
