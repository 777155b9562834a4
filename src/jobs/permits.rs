//! A limiter's records, under its lock: which calls are queued, and which have a permit.
//!
//! A loader that waits for a queued load would deadlock a plain semaphore. Here it lends its permit to
//! that load, one load at a time, and gets it back when the load ends. So each permit belongs to a chain
//! of calls, each the lender of the next, and only the last of them is using it.
//!
//! A load that runs in its caller may be in a stream that nobody polls. So a permit that it has waited for
//! is only *offered* to it, and is its own once it is polled. If the offer lies untaken for a short
//! grace, or if the task that should take it asks for another permit first, the call is put out of the
//! queue. It goes back to its old place when it is next polled. If that does not happen within another
//! grace, it has *stalled*, and those who wait for its key are told to load it for themselves.

use std::collections::BTreeMap;
use std::task::Waker;
use std::time::Duration;

use smallvec::SmallVec;
use tokio::task::Id;
use tokio::time::Instant;

use super::graph::{Edge, Hop, Job};
use super::queue::{Lane, Lanes, Place, Purpose};
use super::waits::lend_permits;
use crate::clock::tokio_now;
use crate::runtime::Reminder;

/// The number of a current-thread runtime, which runs its tasks only while somebody blocks on it. It is
/// `None` for a call that is sure to be polled.
pub(super) type MayIdle = Option<u64>;

/// It is called with no lock held.
pub(crate) type OnStall = Box<dyn FnOnce() + Send>;

pub(super) struct Permits {
    /// What stands for the limiter in the wait-for graph.
    node: Job,
    calls: Applicants,
    queue: Lanes,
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
    /// The calls that have an offer to take, each with whether a tick has found it untaken.
    offers: BTreeMap<u64, bool>,
    /// The same for the calls that have been put out, and would like to know if they stall.
    absent: BTreeMap<u64, bool>,
    /// Set while there are offers, or absent calls.
    pub grace: Option<Reminder>,
    /// How many offers in a row have lapsed.
    lapses: u32,
}

/// The calls, by their numbers. A tree gives back the memory of a burst, even while one call goes on.
#[derive(Default)]
struct Applicants(BTreeMap<u64, Box<Applicant>>);

impl Applicants {
    fn at(&mut self, number: u64) -> &mut Applicant {
        self.0.get_mut(&number).expect("a permit has its call")
    }
}

struct Applicant {
    job: Job,
    purpose: Purpose,
    place: Place,
    runtime: MayIdle,
    /// The task that asked for it.
    task: Option<Id>,
    /// It has lost an offer. So the next is safe from newcomers, and it may take another call's.
    was_passed: bool,
    stage: Stage,
    /// To the limiter while the call is queued, and from it while the call is using a permit.
    edge: Option<Edge>,
    waker: Option<Waker>,
    on_stall: Option<OnStall>,
}

enum Stage {
    /// It has neither a place nor a permit, because it is new or has been put out.
    Outside,
    Queued {
        lane: Lane,
        is_counted: bool,
    },
    Admitted(Grant),
}

#[derive(Clone, Copy)]
struct Grant {
    /// Only set if there is a timeout.
    at: Option<Instant>,
    /// The lane in which the call waited its turn, unless it found a permit free or was lent one.
    lane: Option<Lane>,
    lender: Option<u64>,
    borrower: Option<u64>,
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
pub(super) struct Visit {
    /// Only set if there is a timeout.
    now: Option<Instant>,
    wakers: SmallVec<[Waker; 1]>,
    stalled: Vec<OnStall>,
    /// New edges that may have closed a cycle.
    to_check: SmallVec<[Hop; 1]>,
}

impl Visit {
    pub(super) fn at(now: Option<Instant>) -> Self {
        Self {
            now,
            wakers: SmallVec::new(),
            stalled: Vec::new(),
            to_check: SmallVec::new(),
        }
    }

    pub(super) fn finish(self) {
        self.wakers.into_iter().for_each(Waker::wake);
        self.stalled.into_iter().for_each(|tell| tell());
        for hop in &self.to_check {
            lend_permits(hop);
        }
    }
}

impl Permits {
    pub(super) fn new(node: Job, count: usize, max_queued: usize, queue: Lanes) -> Self {
        Self {
            node,
            calls: Applicants::default(),
            queue,
            free: count,
            counted: 0,
            max_queued,
            arrivals: 0,
            first_runtime: None,
            spans_runtimes: false,
            idle_checks: 0,
            last_idle_check: None,
            offers: BTreeMap::new(),
            absent: BTreeMap::new(),
            grace: None,
            lapses: 0,
        }
    }

    /// Records a call, which has yet to [`request`](Self::request) a permit. Returns its number.
    pub(super) fn add(
        &mut self,
        job: &Job,
        purpose: Purpose,
        deadline: Option<Instant>,
        runtime: MayIdle,
        visit: &mut Visit,
    ) -> u64 {
        if self.calls.0.is_empty() {
            (self.first_runtime, self.spans_runtimes) = (runtime, false);
        } else if runtime != self.first_runtime && !self.spans_runtimes {
            // The queued calls are woken so that they start to watch for idle runtimes.
            self.spans_runtimes = true;
            let wakers = self.calls.0.values_mut().filter_map(|it| it.waker.take());
            visit.wakers.extend(wakers);
        }
        self.arrivals += 1;
        let arrival = self.arrivals;
        let call = Applicant {
            job: job.clone(),
            purpose,
            place: Place { deadline, arrival },
            runtime,
            task: tokio::task::try_id(),
            was_passed: false,
            stage: Stage::Outside,
            edge: None,
            waker: None,
            on_stall: None,
        };
        self.calls.0.insert(arrival, Box::new(call));
        arrival
    }

    /// Gives a call a free permit, or else queues it. Returns whether that made the queue too long.
    pub(super) fn request(&mut self, number: u64, visit: &mut Visit) -> bool {
        self.absent.remove(&number);
        if self.free == 0
            && let Some(holder) = self.offer_to_take(number)
        {
            self.put_out(holder, visit);
        }
        if self.free > 0 {
            self.free -= 1;
            self.admit(number, None, visit);
            return false;
        }
        let call = self.calls.at(number);
        let is_full = self.counted >= self.max_queued;
        let (is_counted, is_excess) = match call.purpose {
            Purpose::InCaller => (true, false),
            Purpose::Miss | Purpose::Refresh => (!is_full, is_full),
            // These are few, since no more are started than there are permits. If they could be
            // refused, a queue that misses keep full would starve them.
            Purpose::Reload => (false, false),
        };
        let lane = Lane::of(call.purpose, call.job.demand());
        call.stage = Stage::Queued { lane, is_counted };
        self.counted += usize::from(is_counted);
        self.queue.insert(lane, call.place);
        let edge = call.edge.insert(Edge::unchecked(&call.job, &self.node));
        visit.to_check.push(edge.hop().clone());
        is_excess
    }

    /// Whether the call may start. If not, `waker` is exchanged for the one that was stored before.
    pub(super) fn claim(
        &mut self,
        number: u64,
        waker: &mut Option<Waker>,
        visit: &mut Visit,
    ) -> bool {
        if let Stage::Outside = self.calls.at(number).stage {
            self.request(number, visit);
        }
        if let Some(grant) = self.grant(Some(number)) {
            grant.unclaimed_since = None;
            if self.offers.remove(&number).is_some() {
                self.lapses = 0;
            }
            return true;
        }
        std::mem::swap(&mut self.calls.at(number).waker, waker);
        false
    }

    /// Forgets a call, and passes on its permit if it has one. Returns its waker, to be dropped outside
    /// the lock.
    pub(super) fn remove(&mut self, number: u64, end: CallEnd, visit: &mut Visit) -> Option<Waker> {
        if let Some(&mut grant) = self.grant(Some(number))
            && let Some((now, admitted_at)) = visit.now.zip(grant.at)
        {
            let run_time = now.saturating_duration_since(admitted_at);
            match (end, grant.lane) {
                (CallEnd::Succeeded, _) => self.queue.succeeded(run_time),
                (CallEnd::TimedOut, Some(lane)) => self.queue.timed_out(lane, run_time),
                // A call that had all of its time and still failed was not let down by the queue.
                _ => {}
            }
            if grant.lane == Some(Lane::Miss) {
                let is_awaited = self.calls.at(number).job.demand().waiters > 0;
                self.queue.miss_ended(is_awaited);
            }
        }
        self.withdraw(number, visit);
        let call = self.calls.0.remove(&number);
        self.serve_queue(visit);
        call?.waker
    }

    /// A call whose untaken offer the call `taker`, which is being polled, may take.
    fn offer_to_take(&self, taker: u64) -> Option<u64> {
        let taker = self.calls.0.get(&taker)?;
        let may_take = |holder: &Applicant| {
            matches!(holder.stage, Stage::Admitted(Grant { lender: None, .. }))
                && (taker.was_passed || holder.task == taker.task && !holder.was_passed)
        };
        let mut holders = self.offers.keys().copied();
        holders.find(|number| self.calls.0.get(number).is_some_and(|it| may_take(it)))
    }

    pub(super) fn set_on_stall(&mut self, number: u64, on_stall: OnStall) {
        self.calls.at(number).on_stall = Some(on_stall);
    }

    /// Whether any call is due to show that it is being polled.
    pub(super) fn needs_ticks(&self) -> bool {
        !(self.offers.is_empty() && self.absent.is_empty())
    }

    /// Passes on the offers that were already untaken at the last tick.
    pub(super) fn lapse_offers(&mut self, visit: &mut Visit) {
        let is_old = |(&number, was_seen): (&u64, &mut bool)| {
            std::mem::replace(was_seen, true).then_some(number)
        };
        for number in Vec::from_iter(self.absent.iter_mut().filter_map(is_old)) {
            self.absent.remove(&number);
            visit.stalled.extend(self.calls.at(number).on_stall.take());
        }
        let mut lapsed = Vec::from_iter(self.offers.iter_mut().filter_map(is_old));
        if !lapsed.is_empty() {
            // A stream that is not polled may hold many of the next calls too. So each lapse in a row
            // has more of those show that they are polled, by coming back to their places.
            let suspects = 4_usize.saturating_pow(self.lapses) - 1;
            lapsed.extend(self.queue.in_caller().take(suspects));
            self.lapses = self.lapses.saturating_add(1);
        }
        lapsed.into_iter().for_each(|it| self.put_out(it, visit));
        self.serve_queue(visit);
    }

    /// Takes away a call's place or permit, and wakes it to ask again.
    fn put_out(&mut self, number: u64, visit: &mut Visit) {
        let had_offer = self.offers.contains_key(&number);
        self.withdraw(number, visit);
        let call = self.calls.at(number);
        call.was_passed |= had_offer;
        if call.on_stall.is_some() {
            self.absent.insert(number, false);
        }
        visit.wakers.extend(call.waker.take());
    }

    /// Does nothing unless `lender` is still using a permit and `borrower` is still queued.
    pub(super) fn lend(&mut self, lender: u64, borrower: u64, visit: &mut Visit) {
        if self.is_queued(borrower)
            && let Some(call) = self.calls.0.get_mut(&lender)
            && let Stage::Admitted(grant) = &mut call.stage
            && grant.borrower.is_none()
        {
            grant.borrower = Some(borrower);
            call.edge = None;
            self.admit(borrower, Some(lender), visit);
        }
    }

    pub(super) fn reprioritize(&mut self, number: u64) {
        if let Some(call) = self.calls.0.get_mut(&number)
            && let Stage::Queued { lane, .. } = &mut call.stage
        {
            let (place, new_lane) = (call.place, Lane::of(call.purpose, call.job.demand()));
            let old_lane = std::mem::replace(lane, new_lane);
            if old_lane != new_lane {
                self.queue.remove(old_lane, place);
                self.queue.insert(new_lane, place);
            }
        }
    }

    /// When a call got its permit, or `now` if it is still queued.
    pub(super) fn admitted_at(&self, number: u64, now: Instant) -> Option<Instant> {
        match self.calls.0.get(&number)?.stage {
            Stage::Outside => None,
            Stage::Queued { .. } => Some(now),
            Stage::Admitted(grant) => grant.at,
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
    pub(super) fn reclaim_from_idle_runtimes(&mut self, checker: u64, visit: &mut Visit) {
        let (own_runtime, now) = (self.calls.at(checker).runtime, visit.now);
        let checks = self.idle_checks;
        self.idle_checks += 1;
        self.last_idle_check = Some(tokio_now());
        let is_stuck = |call: &Applicant| match call.stage {
            Stage::Admitted(grant) if call.runtime.is_some() && call.runtime != own_runtime => {
                grant.unclaimed_since.is_some_and(|then| then < checks)
                    || (call.place.deadline.zip(now)).is_some_and(|(deadline, now)| deadline < now)
            }
            _ => false,
        };
        let calls = || self.calls.0.iter();
        let stuck = calls().filter(|(_, call)| is_stuck(call));
        let idle: foldhash::HashSet<_> = stuck.map(|(_, call)| call.runtime).collect();
        let is_put_out = |call: &Applicant| match call.stage {
            Stage::Queued { .. } => idle.contains(&call.runtime),
            _ => is_stuck(call),
        };
        let put_out = calls().filter(|(_, call)| is_put_out(call));
        for number in Vec::from_iter(put_out.map(|(&number, _)| number)) {
            self.put_out(number, visit);
        }
        self.serve_queue(visit);
    }

    pub(super) fn is_queued(&self, number: u64) -> bool {
        let call = self.calls.0.get(&number);
        call.is_some_and(|call| matches!(call.stage, Stage::Queued { .. }))
    }

    /// What stands for the limiter in the wait-for graph, if any call is queued.
    #[cfg(feature = "redis")]
    pub(super) fn node_if_queueing(&self) -> Option<Job> {
        (!self.queue.is_empty()).then(|| self.node.clone())
    }

    #[cfg(test)]
    pub(super) fn is_unused(&self) -> bool {
        self.calls.0.is_empty() && self.queue.is_empty() && self.counted == 0
    }

    fn serve_queue(&mut self, visit: &mut Visit) {
        while self.free > 0
            && let Some(next) = self.queue.choose(visit.now)
        {
            self.free -= 1;
            self.admit(next, None, visit);
        }
    }

    /// Gives a call a permit. It has not started, so its new edge closes no cycle.
    fn admit(&mut self, number: u64, lender: Option<u64>, visit: &mut Visit) {
        let lane = match self.calls.at(number).stage {
            Stage::Queued { lane, .. } if lender.is_none() => Some(lane),
            _ => None,
        };
        let has_waited = self.is_queued(number);
        self.withdraw(number, visit);
        let call = self.calls.at(number);
        if has_waited && call.purpose == Purpose::InCaller {
            self.offers.insert(number, false);
        }
        call.stage = Stage::Admitted(Grant {
            at: visit.now,
            lane,
            lender,
            borrower: None,
            unclaimed_since: Some(self.idle_checks),
        });
        call.edge = Some(Edge::unchecked(&self.node, &call.job));
        visit.wakers.extend(call.waker.take());
    }

    /// Takes a call out of the queue, or out of its permit's chain.
    fn withdraw(&mut self, number: u64, visit: &mut Visit) {
        self.offers.remove(&number);
        self.absent.remove(&number);
        let call = self.calls.at(number);
        call.edge = None;
        match std::mem::replace(&mut call.stage, Stage::Outside) {
            Stage::Outside => {}
            Stage::Queued { lane, is_counted } => {
                self.queue.remove(lane, call.place);
                self.counted -= usize::from(is_counted);
            }
            Stage::Admitted(left) => self.close_gap(left, visit),
        }
    }

    fn close_gap(&mut self, left: Grant, visit: &mut Visit) {
        if let Some(borrower) = self.grant(left.borrower) {
            borrower.lender = left.lender;
        }
        if let Some(lender) = self.grant(left.lender) {
            lender.borrower = left.borrower;
        }
        match (left.lender, left.borrower) {
            (_, Some(_)) => {}
            (None, None) => self.free += 1,
            // The lender has its permit back, and may be waiting for further queued loads.
            (Some(lender), None) => {
                let lender = self.calls.at(lender);
                let edge = lender.edge.insert(Edge::unchecked(&self.node, &lender.job));
                visit.to_check.push(edge.hop().clone());
            }
        }
    }

    fn grant(&mut self, number: Option<u64>) -> Option<&mut Grant> {
        match &mut self.calls.at(number?).stage {
            Stage::Admitted(grant) => Some(grant),
            _ => None,
        }
    }
}
