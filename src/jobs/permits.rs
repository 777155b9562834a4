//! A limiter's records, under its lock: which calls are queued, and which have a permit.
//!
//! A loader that waits for a queued load would deadlock a plain semaphore. Here it lends its permit to
//! that load, one load at a time, and gets it back when the load ends. So each permit belongs to a chain
//! of calls, each the lender of the next, and only the last of them is using it.

use std::task::Waker;
use std::time::Duration;

use slab::Slab;
use smallvec::SmallVec;
use tokio::time::Instant;

use super::graph::{Edge, Hop, Job};
use super::queue::{Lane, Place, Priority, Queue};
use super::waits::lend_permits;
use crate::clock::tokio_now;

/// A table of calls that has grown beyond this is freed when it is next empty.
const CAPACITY_WORTH_KEEPING: usize = 256;

/// The number of a current-thread runtime, which runs its tasks only while somebody blocks on it. It is
/// `None` for a call that is sure to be polled.
pub(super) type MayIdle = Option<u64>;

pub(super) struct Permits {
    /// What stands for the limiter in the wait-for graph.
    node: Job,
    calls: Slab<Call>,
    queue: Queue,
    free: usize,
    /// The queued calls that count against `max_queued_loads`.
    counted: usize,
    max_queued: usize,
    arrivals: u64,
    /// The runtime of the first of the present calls, and whether any since has been on another.
    first_runtime: MayIdle,
    spans_runtimes: bool,
    idle_checks: u64,
    last_idle_check: Option<Instant>,
}

struct Call {
    job: Job,
    priority: Priority,
    place: Place,
    runtime: MayIdle,
    status: Status,
    /// To the limiter while the call is queued, and from it while the call is using a permit.
    edge: Option<Edge>,
    waker: Option<Waker>,
}

enum Status {
    /// It has neither a place nor a permit, because it is new or its runtime was found idle.
    Outside,
    Queued {
        lane: Lane,
        is_counted: bool,
    },
    Admitted(Admission),
}

#[derive(Clone, Copy)]
struct Admission {
    /// Only set if there is a timeout.
    at: Option<Instant>,
    /// The lane in which the call waited its turn, unless it found a permit free or was lent one.
    lane: Option<Lane>,
    lender: Option<usize>,
    borrower: Option<usize>,
    /// The number of checks for idle runtimes so far, until the call's task has seen that it may start.
    unclaimed_since: Option<u64>,
}

/// How a call ended, as far as that tells how long the next will take.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum CallEnd {
    Succeeded,
    /// Its timeout cut it off in mid-load.
    TimedOut,
    Other,
}

/// One visit to the records: its time, and what is left to do once their lock is released.
#[must_use]
pub(super) struct Change {
    /// Only set if there is a timeout.
    now: Option<Instant>,
    wakers: SmallVec<[Waker; 1]>,
    /// New edges that may have closed a cycle.
    to_check: SmallVec<[Hop; 1]>,
}

impl Change {
    pub(super) fn at(now: Option<Instant>) -> Self {
        Self {
            now,
            wakers: SmallVec::new(),
            to_check: SmallVec::new(),
        }
    }

    pub(super) fn finish(self) {
        self.wakers.into_iter().for_each(Waker::wake);
        for hop in &self.to_check {
            lend_permits(hop);
        }
    }
}

impl Permits {
    pub(super) fn new(node: Job, count: usize, max_queued: usize, queue: Queue) -> Self {
        Self {
            node,
            calls: Slab::new(),
            queue,
            free: count,
            counted: 0,
            max_queued,
            arrivals: 0,
            first_runtime: None,
            spans_runtimes: false,
            idle_checks: 0,
            last_idle_check: None,
        }
    }

    /// Records a call, which has yet to [`request`](Self::request) a permit. Returns its index.
    pub(super) fn add(
        &mut self,
        job: &Job,
        priority: Priority,
        deadline: Option<Instant>,
        runtime: MayIdle,
        change: &mut Change,
    ) -> usize {
        if self.calls.is_empty() {
            (self.first_runtime, self.spans_runtimes) = (runtime, false);
        } else if runtime != self.first_runtime && !self.spans_runtimes {
            // The queued calls are woken so that they start to watch for idle runtimes.
            self.spans_runtimes = true;
            let wakers = self.calls.iter_mut().filter_map(|(_, it)| it.waker.take());
            change.wakers.extend(wakers);
        }
        self.arrivals += 1;
        let arrival = self.arrivals;
        self.calls.insert(Call {
            job: job.clone(),
            priority,
            place: Place { deadline, arrival },
            runtime,
            status: Status::Outside,
            edge: None,
            waker: None,
        })
    }

    /// Gives a call a free permit, or else queues it. Returns whether that made the queue too long.
    pub(super) fn request(&mut self, index: usize, change: &mut Change) -> bool {
        if self.free > 0 {
            self.free -= 1;
            self.admit(index, None, change);
            return false;
        }
        let call = &mut self.calls[index];
        let is_full = self.counted >= self.max_queued;
        let (is_counted, is_excess) = match call.priority {
            Priority::InCaller => (true, false),
            Priority::Miss | Priority::Refresh => (!is_full, is_full),
            // These are few, since no more are started than there are permits. If they could be
            // refused, a queue that misses keep full would starve them.
            Priority::Reload => (false, false),
        };
        let lane = Lane::of(call.priority, call.job.waiters());
        call.status = Status::Queued { lane, is_counted };
        self.counted += usize::from(is_counted);
        self.queue.insert(lane, call.place, index);
        let edge = call.edge.insert(Edge::unchecked(&call.job, &self.node));
        change.to_check.push(edge.hop().clone());
        is_excess
    }

    /// Whether the call may start. If not, `waker` is exchanged for the one that was stored before.
    pub(super) fn claim(
        &mut self,
        index: usize,
        waker: &mut Option<Waker>,
        change: &mut Change,
    ) -> bool {
        if let Status::Outside = self.calls[index].status {
            self.request(index, change);
        }
        if let Some(admission) = self.admission(Some(index)) {
            admission.unclaimed_since = None;
            return true;
        }
        std::mem::swap(&mut self.calls[index].waker, waker);
        false
    }

    /// Forgets a call, and passes on its permit if it has one. Returns its waker, to be dropped outside
    /// the lock.
    pub(super) fn remove(
        &mut self,
        index: usize,
        end: CallEnd,
        change: &mut Change,
    ) -> Option<Waker> {
        if let Some(&mut admission) = self.admission(Some(index))
            && let Some((now, admitted_at)) = change.now.zip(admission.at)
        {
            let run_time = now.saturating_duration_since(admitted_at);
            match (end, admission.lane) {
                (CallEnd::Succeeded, _) => self.queue.succeeded(run_time),
                (CallEnd::TimedOut, Some(lane)) => self.queue.timed_out(lane, run_time),
                // A call that had all of its time and still failed was not let down by the queue.
                _ => {}
            }
            if admission.lane == Some(Lane::Miss) {
                let is_awaited = self.calls[index].job.waiters().count > 0;
                self.queue.miss_ended(is_awaited);
            }
        }
        self.withdraw(index, change);
        let call = self.calls.remove(index);
        if self.calls.is_empty() && self.calls.capacity() > CAPACITY_WORTH_KEEPING {
            self.calls = Slab::new();
        }
        self.serve_queue(change);
        call.waker
    }

    /// Does nothing unless `lender` is still using a permit and `borrower` is still queued.
    pub(super) fn lend(
        &mut self,
        lender: (&Job, usize),
        borrower: (&Job, usize),
        change: &mut Change,
    ) {
        if let Some(Status::Queued { .. }) = self.find(borrower).map(|call| &call.status)
            && let Some(call) = self.find(lender)
            && let Status::Admitted(admission) = &mut call.status
            && admission.borrower.is_none()
        {
            admission.borrower = Some(borrower.1);
            call.edge = None;
            self.admit(borrower.1, Some(lender.1), change);
        }
    }

    pub(super) fn reprioritize(&mut self, job: (&Job, usize)) {
        if let Some(call) = self.find(job)
            && let Status::Queued { lane, .. } = &mut call.status
        {
            let (place, new_lane) = (call.place, Lane::of(call.priority, call.job.waiters()));
            let old_lane = std::mem::replace(lane, new_lane);
            if old_lane != new_lane {
                self.queue.remove(old_lane, place);
                self.queue.insert(new_lane, place, job.1);
            }
        }
    }

    /// When a call got its permit, or `now` if it is still queued.
    pub(super) fn admitted_at(&mut self, job: (&Job, usize), now: Instant) -> Option<Instant> {
        match self.find(job)?.status {
            Status::Outside => None,
            Status::Queued { .. } => Some(now),
            Status::Admitted(admission) => admission.at,
        }
    }

    /// If calls on different runtimes are present, the number of checks for idle runtimes so far.
    pub(super) fn idle_checks(&self) -> Option<u64> {
        self.spans_runtimes.then_some(self.idle_checks)
    }

    /// Whether calls on different runtimes are present, and no check has been made for `interval`.
    pub(super) fn is_idle_check_due(&self, interval: Duration) -> bool {
        let is_old = |last| tokio_now().saturating_duration_since(last) >= interval;
        self.spans_runtimes && self.last_idle_check.is_none_or(is_old)
    }

    /// Takes permits back from runtimes that nobody is driving, on behalf of the queued call `checker`.
    ///
    /// A runtime is idle if one of its calls has left its permit unclaimed since the previous check, or
    /// has outlived its timeout. Its queued calls are put out too, or each would hold up the queue in
    /// its turn. When they are next polled they go back to their old places.
    pub(super) fn reclaim_from_idle_runtimes(&mut self, checker: usize, change: &mut Change) {
        let (own_runtime, now) = (self.calls[checker].runtime, change.now);
        let checks = self.idle_checks;
        self.idle_checks += 1;
        self.last_idle_check = Some(tokio_now());
        let is_stuck = |call: &Call| match call.status {
            Status::Admitted(admission)
                if call.runtime.is_some() && call.runtime != own_runtime =>
            {
                admission.unclaimed_since.is_some_and(|then| then < checks)
                    || (call.place.deadline.zip(now)).is_some_and(|(deadline, now)| deadline < now)
            }
            _ => false,
        };
        let calls = || self.calls.iter();
        let stuck = calls().filter(|(_, call)| is_stuck(call));
        let idle: foldhash::HashSet<_> = stuck.map(|(_, call)| call.runtime).collect();
        let is_put_out = |call: &Call| match call.status {
            Status::Queued { .. } => idle.contains(&call.runtime),
            _ => is_stuck(call),
        };
        let put_out = calls().filter(|(_, call)| is_put_out(call));
        for index in Vec::from_iter(put_out.map(|(index, _)| index)) {
            self.withdraw(index, change);
            change.wakers.extend(self.calls[index].waker.take());
        }
        self.serve_queue(change);
    }

    pub(super) fn is_queued(&self, index: usize) -> bool {
        matches!(self.calls[index].status, Status::Queued { .. })
    }

    pub(super) fn has_queue(&self) -> bool {
        !self.queue.is_empty()
    }

    #[cfg(test)]
    pub(super) fn is_unused(&self) -> bool {
        self.calls.is_empty() && self.queue.is_empty() && self.counted == 0
    }

    fn serve_queue(&mut self, change: &mut Change) {
        while self.free > 0
            && let Some(next) = self.queue.choose(change.now)
        {
            self.free -= 1;
            self.admit(next, None, change);
        }
    }

    /// Gives a call a permit. It has not started, so its new edge closes no cycle.
    fn admit(&mut self, index: usize, lender: Option<usize>, change: &mut Change) {
        let lane = match self.calls[index].status {
            Status::Queued { lane, .. } if lender.is_none() => Some(lane),
            _ => None,
        };
        self.withdraw(index, change);
        let call = &mut self.calls[index];
        call.status = Status::Admitted(Admission {
            at: change.now,
            lane,
            lender,
            borrower: None,
            unclaimed_since: Some(self.idle_checks),
        });
        call.edge = Some(Edge::unchecked(&self.node, &call.job));
        change.wakers.extend(call.waker.take());
    }

    /// Takes a call out of the queue, or out of its permit's chain.
    fn withdraw(&mut self, index: usize, change: &mut Change) {
        let call = &mut self.calls[index];
        call.edge = None;
        match std::mem::replace(&mut call.status, Status::Outside) {
            Status::Outside => {}
            Status::Queued { lane, is_counted } => {
                self.queue.remove(lane, call.place);
                self.counted -= usize::from(is_counted);
            }
            Status::Admitted(left) => self.close_gap(left, change),
        }
    }

    fn close_gap(&mut self, left: Admission, change: &mut Change) {
        if let Some(borrower) = self.admission(left.borrower) {
            borrower.lender = left.lender;
        }
        if let Some(lender) = self.admission(left.lender) {
            lender.borrower = left.borrower;
        }
        match (left.lender, left.borrower) {
            (_, Some(_)) => {}
            (None, None) => self.free += 1,
            // The lender has its permit back, and may be waiting for further queued loads.
            (Some(lender), None) => {
                let lender = &mut self.calls[lender];
                let edge = lender.edge.insert(Edge::unchecked(&self.node, &lender.job));
                change.to_check.push(edge.hop().clone());
            }
        }
    }

    fn find(&mut self, (job, index): (&Job, usize)) -> Option<&mut Call> {
        self.calls.get_mut(index).filter(|call| call.job == *job)
    }

    fn admission(&mut self, index: Option<usize>) -> Option<&mut Admission> {
        match &mut self.calls[index?].status {
            Status::Admitted(admission) => Some(admission),
            _ => None,
        }
    }
}
