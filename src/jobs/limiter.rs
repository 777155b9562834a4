//! `max_concurrent_loads`: a fair queue for a fixed number of seats.
//!
//! A loader that waits for a queued load would deadlock a plain semaphore. Here it lends its seat
//! to that load, one load at a time. So a seat holds a stack of jobs in which each waits for the one
//! above, and only the top one is at work.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use foldhash::HashMap;
use futures::channel::oneshot;
use slab::Slab;

use super::JobId;
use super::graph::Graph;
use crate::shim::Mutex;

/// A wait can reach a queue through other caches' jobs, so every limiter hears of every new edge.
#[cfg(not(test))]
static LIMITERS: Mutex<Vec<Weak<Limiter>>> = Mutex::new(Vec::new());
#[cfg(test)]
static LIMITERS: crate::shim::schedule::Global<Vec<Weak<Limiter>>> =
    crate::shim::schedule::Global(Mutex::new(Vec::new()));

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
        state.fill_seats(self.limit);
        Permit {
            limiter: self.clone(),
            job,
            admission,
        }
    }

    #[cfg(test)]
    pub fn is_idle(&self) -> bool {
        let state = self.state.lock();
        state.queue.len() + state.queued.len() + state.seats.len() + state.seated.len() == 0
    }

    /// Lets every seated job that now waits for a queued one lend its seat.
    pub(super) fn edge_added() {
        let all: Vec<_> = LIMITERS.lock().iter().filter_map(Weak::upgrade).collect();
        for limiter in all {
            limiter.state.lock().lend_seats();
        }
    }
}

impl State {
    fn fill_seats(&mut self, limit: usize) {
        while self.seats.len() < limit
            && let Some((_, &job)) = self.queue.first_key_value()
        {
            let seat = self.seats.insert(Vec::new());
            self.admit(job, seat);
        }
        self.lend_seats();
    }

    fn lend_seats(&mut self) {
        if self.queue.is_empty() {
            return;
        }
        Graph::with(|graph| {
            if graph.is_empty() {
                return;
            }
            let tops = self.seats.iter();
            let tops: Vec<_> = tops
                .filter_map(|(seat, jobs)| Some((seat, *jobs.last()?)))
                .collect();
            for (seat, top) in tops {
                if let Some(job) = graph.find(top, |job| self.queued.contains_key(&job)) {
                    self.admit(job, seat);
                }
            }
        });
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
        state.fill_seats(self.limiter.limit);
    }
}
