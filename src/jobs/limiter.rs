//! `max_concurrent_loads` and `max_queued_loads`: a fixed number of permits, and a queue for them.
//!
//! A loader that waits for a queued load would deadlock a plain semaphore. Here it lends its permit to
//! that load, one load at a time, and gets it back when the load ends. So each permit belongs to a chain
//! of calls, each the lender of the next, and only the last of them is using it.

use std::sync::{Arc, MutexGuard, Weak};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use slab::Slab;
use smallvec::SmallVec;
use tokio::time::Instant;

use super::graph::{Direction, Edge, Hop, Job, Permits};
use super::queue::{Lane, Place, Priority, Queue};
use super::search::{Through, find_path};
use super::waits::lend_permits;
use crate::clock::tokio_now;
use crate::error::{Error, ErrorKind};
use crate::settings::Settings;
use crate::util::sync::Mutex;

/// A table of calls that has grown beyond this is freed when it is next empty.
const CAPACITY_WORTH_KEEPING: usize = 256;

pub(crate) struct Limiter {
    /// What stands for the limiter in the wait-for graph.
    node: Job,
    max_queued: usize,
    has_timeout: bool,
    state: Mutex<State>,
}

struct State {
    /// Every call that is queued or has a permit.
    calls: Slab<Call>,
    queue: Queue,
    free_permits: usize,
    /// The queued calls that count against `max_queued_loads`.
    counted: usize,
    arrivals: u64,
}

struct Call {
    job: Job,
    priority: Priority,
    place: Place,
    status: Status,
    /// To the limiter while the call is queued, and from it while the call is using a permit.
    edge: Option<Edge>,
    waker: Option<Waker>,
}

enum Status {
    Queued { lane: Lane, is_counted: bool },
    Admitted(Admission),
}

#[derive(Clone, Copy, Default)]
struct Admission {
    /// Only read if there is a timeout.
    at: Option<Instant>,
    /// The lane that the call waited in, unless it found a permit free.
    lane: Option<Lane>,
    lender: Option<usize>,
    borrower: Option<usize>,
}

/// How a call ended, as far as that tells how long the next will take.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum CallEnd {
    Succeeded,
    /// Its timeout cut it off in mid-load.
    TimedOut,
    Other,
}

/// A call's place in the queue, and then its permit. Dropping it gives up either.
pub(crate) struct Permit {
    limiter: Arc<Limiter>,
    index: usize,
    end: CallEnd,
}

impl Limiter {
    /// `None` if the settings have no limit.
    pub(crate) fn new(settings: &Settings) -> Option<Arc<Self>> {
        let state = State {
            free_permits: settings.max_concurrent_loads?,
            calls: Slab::new(),
            queue: Queue::new(settings.load_timeout),
            counted: 0,
            arrivals: 0,
        };
        Some(Arc::new(Self {
            node: Job::for_limiter(),
            max_queued: settings.max_queued_loads.unwrap_or(usize::MAX),
            has_timeout: settings.load_timeout.is_some(),
            state: Mutex::new(state),
        }))
    }

    /// Takes a permit or joins the queue now, so that the order does not depend on when tasks are first
    /// polled. Fails with `Overloaded` if the queue is full.
    pub(crate) fn enqueue(
        self: &Arc<Self>,
        job: &Job,
        priority: Priority,
        deadline: Option<Instant>,
    ) -> Result<Permit, Error> {
        // Background reloads are few, since no more are started than there are permits. If they could
        // be refused, a queue that misses keep full would starve them.
        let can_refuse = matches!(priority, Priority::Miss | Priority::Refresh);
        let (permit, is_excess) = self.join(job, priority, deadline);
        // A call that a holder waits for has been lent a permit by now, and so is not in the queue.
        if can_refuse && is_excess && permit.is_queued() {
            return Err(Error::new(ErrorKind::Overloaded));
        }
        Ok(permit)
    }

    /// Like [`enqueue`](Self::enqueue), for a load that runs in its caller and so cannot be refused.
    pub(crate) fn enqueue_in_caller(self: &Arc<Self>, job: &Job) -> Permit {
        self.join(job, Priority::InCaller, None).0
    }

    /// Also returns whether the call found the queue full.
    fn join(
        self: &Arc<Self>,
        job: &Job,
        priority: Priority,
        deadline: Option<Instant>,
    ) -> (Permit, bool) {
        let now = self.now();
        let mut state = self.state.lock();
        let index = state.calls.vacant_key();
        job.set_limiter(Arc::downgrade(self) as Weak<dyn Permits>, index);
        state.arrivals += 1;
        let arrival = state.arrivals;
        let place = Place { deadline, arrival };

        let mut is_excess = false;
        let (status, edge) = if state.free_permits > 0 {
            state.free_permits -= 1;
            let admission = Admission {
                at: now,
                ..Admission::default()
            };
            let edge = Edge::unchecked(&self.node, job);
            (Status::Admitted(admission), edge)
        } else {
            let lane = Lane::of(priority, job.waiters());
            is_excess = state.counted >= self.max_queued;
            let is_counted = match priority {
                Priority::InCaller => true,
                Priority::Miss | Priority::Refresh => !is_excess,
                Priority::Reload => false,
            };
            state.counted += usize::from(is_counted);
            state.queue.insert(lane, place, index);
            let edge = Edge::unchecked(job, &self.node);
            (Status::Queued { lane, is_counted }, edge)
        };
        let to_check = matches!(status, Status::Queued { .. }).then(|| edge.hop().clone());
        state.calls.insert(Call {
            job: job.clone(),
            priority,
            place,
            status,
            edge: Some(edge),
            waker: None,
        });
        drop(state);

        if let Some(hop) = to_check {
            lend_permits(&hop);
        }
        let permit = Permit {
            limiter: self.clone(),
            index,
            end: CallEnd::Other,
        };
        (permit, is_excess)
    }

    /// Whether calls are queued, every permit's holder is waiting for some job, and one waits for `job`.
    pub(crate) fn is_held_up_by(&self, job: &Job) -> bool {
        let is_waiting = |holder: &Hop| holder.to.has_edges(Direction::Forward);
        let has_queue = !self.state.lock().queue.is_empty();
        has_queue
            && find_path(&self.node, job, Through::Jobs).is_some()
            && self.node.awaited().iter().all(is_waiting)
    }

    #[cfg(test)]
    pub(crate) fn is_idle(&self) -> bool {
        let state = self.state.lock();
        state.calls.is_empty() && state.queue.is_empty() && state.counted == 0
    }

    fn now(&self) -> Option<Instant> {
        self.has_timeout.then(tokio_now)
    }

    fn leave(&self, index: usize, end: CallEnd) {
        let now = self.now();
        let mut state = self.state.lock();
        state.dequeue(index);
        let mut call = state.calls.remove(index);
        call.edge = None;
        let mut to_check = None;
        if let Status::Admitted(admission) = call.status {
            if let Some((now, admitted_at)) = now.zip(admission.at) {
                let run_time = now.saturating_duration_since(admitted_at);
                state.learn(&call, admission.lane, end, run_time);
            }
            to_check = state.pass_on_permit(admission, &self.node);
        }
        if state.calls.is_empty() && state.calls.capacity() > CAPACITY_WORTH_KEEPING {
            state.calls = Slab::new();
        }
        self.serve_queue(state, now);
        // A lender that has its permit back may be waiting for further queued loads.
        if let Some(hop) = to_check {
            lend_permits(&hop);
        }
    }

    fn serve_queue(&self, mut state: MutexGuard<'_, State>, now: Option<Instant>) {
        let mut wakers = SmallVec::<[Waker; 1]>::new();
        while state.free_permits > 0
            && let Some(next) = state.queue.choose(now)
        {
            state.free_permits -= 1;
            wakers.extend(state.admit(next, None, now, &self.node));
        }
        drop(state);
        wakers.into_iter().for_each(Waker::wake);
    }
}

impl Permits for Limiter {
    fn lend(&self, lender: (&Job, usize), borrower: (&Job, usize)) {
        let now = self.now();
        let mut state = self.state.lock();
        if let Some(Status::Queued { .. }) = state.find(borrower).map(|call| &call.status)
            && let Some(call) = state.find(lender)
            && let Status::Admitted(admission) = &mut call.status
            && admission.borrower.is_none()
        {
            admission.borrower = Some(borrower.1);
            call.edge = None;
            let waker = state.admit(borrower.1, Some(lender.1), now, &self.node);
            drop(state);
            waker.into_iter().for_each(Waker::wake);
        }
    }

    fn reprioritize(&self, job: (&Job, usize)) {
        let mut state = self.state.lock();
        if let Some(call) = state.find(job)
            && let Status::Queued { lane, .. } = &mut call.status
        {
            let (place, new_lane) = (call.place, Lane::of(call.priority, call.job.waiters()));
            let old_lane = std::mem::replace(lane, new_lane);
            if old_lane != new_lane {
                state.queue.remove(old_lane, place);
                state.queue.insert(new_lane, place, job.1);
            }
        }
    }
}

impl State {
    fn find(&mut self, (job, index): (&Job, usize)) -> Option<&mut Call> {
        self.calls.get_mut(index).filter(|call| call.job == *job)
    }

    /// Takes a call out of the queue if it is there, and returns its lane.
    fn dequeue(&mut self, index: usize) -> Option<Lane> {
        let call = &mut self.calls[index];
        let Status::Queued { lane, is_counted } = call.status else {
            return None;
        };
        call.edge = None;
        self.queue.remove(lane, call.place);
        self.counted -= usize::from(is_counted);
        Some(lane)
    }

    /// Gives a queued call a permit. It has not started, so its new edge closes no cycle.
    fn admit(
        &mut self,
        index: usize,
        lender: Option<usize>,
        now: Option<Instant>,
        limiter: &Job,
    ) -> Option<Waker> {
        // A borrower has not waited its turn, so its fate says nothing about its lane.
        let lane = self.dequeue(index).filter(|_| lender.is_none());
        let call = &mut self.calls[index];
        call.status = Status::Admitted(Admission {
            at: now,
            lane,
            lender,
            borrower: None,
        });
        call.edge = Some(Edge::unchecked(limiter, &call.job));
        call.waker.take()
    }

    /// Closes the gap that a call leaves in its permit's chain. Returns the new edge, if the permit has
    /// gone back to a lender.
    fn pass_on_permit(&mut self, left: Admission, limiter: &Job) -> Option<Hop> {
        if let Some(borrower) = self.admission(left.borrower) {
            borrower.lender = left.lender;
        }
        if let Some(lender) = self.admission(left.lender) {
            lender.borrower = left.borrower;
        }
        match (left.lender, left.borrower) {
            (_, Some(_)) => None,
            (None, None) => {
                self.free_permits += 1;
                None
            }
            (Some(lender), None) => {
                let lender = &mut self.calls[lender];
                let edge = lender.edge.insert(Edge::unchecked(limiter, &lender.job));
                Some(edge.hop().clone())
            }
        }
    }

    fn admission(&mut self, index: Option<usize>) -> Option<&mut Admission> {
        match &mut self.calls[index?].status {
            Status::Admitted(admission) => Some(admission),
            Status::Queued { .. } => None,
        }
    }

    /// Tells the queue how a call went.
    fn learn(&mut self, call: &Call, lane: Option<Lane>, end: CallEnd, run_time: Duration) {
        match (end, lane) {
            (CallEnd::Succeeded, _) => self.queue.succeeded(run_time),
            (CallEnd::TimedOut, Some(lane)) => self.queue.timed_out(lane, run_time),
            // A call that had all of its time and still failed was not let down by the queue.
            _ => {}
        }
        if lane == Some(Lane::Miss) {
            self.queue.miss_ended(call.job.waiters().count > 0);
        }
    }
}

impl Permit {
    /// Ready once the call may start.
    pub(crate) fn poll_admitted(&mut self, cx: &Context<'_>) -> Poll<()> {
        let mut state = self.limiter.state.lock();
        let call = &mut state.calls[self.index];
        if let Status::Admitted(_) = call.status {
            return Poll::Ready(());
        }
        // Dropping a waker can drop a task, so the former one is dropped outside the lock.
        let _former = call.waker.replace(cx.waker().clone());
        drop(state);
        Poll::Pending
    }

    pub(crate) fn release(mut self, end: CallEnd) {
        self.end = end;
    }

    fn is_queued(&self) -> bool {
        let state = self.limiter.state.lock();
        matches!(state.calls[self.index].status, Status::Queued { .. })
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.limiter.leave(self.index, self.end);
    }
}
