//! `max_concurrent_loads` and `max_queued_loads`: a fixed number of permits, and a queue for them.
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
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use futures::future::BoxFuture;
use smallvec::SmallVec;
use tokio::task::Id;
use tokio::time::Instant;

use super::graph::{Edge, Hop, Job, JobQueue, lend_permits};
use super::queue::{Lane, Lanes, Place, Purpose};
use crate::clock::tokio_now;
use crate::context::CacheContext;
use crate::error::{Error, ErrorKind};
use crate::runtime::Reminder;
use crate::util::runtime::Runtime;
use crate::util::sync::Mutex;

/// How often a queued call checks for idle runtimes, while calls on several share the limiter.
const IDLE_CHECK_INTERVAL: Duration = Duration::from_millis(250);

pub(crate) struct Limiter {
    context: Arc<CacheContext>,
    permits: Mutex<Permits>,
}

impl Limiter {
    /// `None` if the settings have no limit.
    pub(crate) fn new(context: &Arc<CacheContext>) -> Option<Arc<Self>> {
        let settings = &context.settings;
        let permits = Mutex::new(Permits {
            limit: settings.max_concurrent_loads?,
            max_queued: settings.max_queued_loads.unwrap_or(usize::MAX),
            node: Job::for_limiter(),
            queue: Lanes::new(settings.load_timeout),
            ..Permits::default()
        });
        let context = context.clone();
        Some(Arc::new(Self { context, permits }))
    }

    /// Takes up the settings that are now in force. Calls that have a permit or a place keep it.
    pub(crate) fn retune(self: &Arc<Self>) {
        self.visit(|permits| {
            self.context.current(|settings| {
                permits.limit = settings.max_concurrent_loads.unwrap_or(usize::MAX);
                permits.max_queued = settings.max_queued_loads.unwrap_or(usize::MAX);
                permits.queue.timeout = settings.load_timeout;
            });
            permits.serve_queue();
        });
    }

    pub(crate) fn queue_length(&self) -> usize {
        self.permits.lock().queue.len()
    }

    /// Takes a permit or joins the queue. Fails with `Overloaded` if the queue is full, unless the load
    /// runs in its caller. With `blocks_thread`, the wait does not count on Tokio's timers.
    pub(crate) fn enqueue(
        self: &Arc<Self>,
        job: &Job,
        purpose: Purpose,
        deadline: Option<Instant>,
        blocks_thread: bool,
    ) -> Result<Permit, Error> {
        let runtime = match purpose {
            Purpose::InCaller => Runtime::current(),
            _ => self.context.spawner.target(),
        };
        let runtime = runtime.filter(Runtime::is_current_thread);
        let may_idle = runtime.map(|runtime| runtime.number());
        let (number, is_excess) = self.visit(|permits| {
            let number = permits.add(job, purpose, deadline, may_idle);
            job.set_queue(Arc::<Self>::downgrade(self), number);
            (number, permits.request(number))
        });
        let permit = Permit {
            limiter: self.clone(),
            number,
            end: CallEnd::Other,
            blocks_thread,
            idle_check: None,
        };
        match is_excess && self.must_refuse(number) {
            true => Err(Error::new(ErrorKind::Overloaded)),
            false => Ok(permit),
        }
    }

    /// Whether a call that made the queue too long still has no permit.
    fn must_refuse(self: &Arc<Self>, number: u64) -> bool {
        let is_old = |last| tokio_now() - last >= self.idle_check_interval();
        self.visit(|permits| {
            // If the calls of an idle runtime fill the queue, no queued call is there to check for that.
            if permits.spans_runtimes && permits.last_idle_check.is_none_or(is_old) {
                permits.reclaim_from_idle_runtimes(number);
            }
            // A call that a holder waits for has been lent a permit by now, and so is not in the queue.
            permits.is_queued(number)
        })
    }

    fn idle_check_interval(&self) -> Duration {
        let timeout = self.context.load_timeout();
        let quarter = timeout.map_or(Duration::MAX, |timeout| timeout / 4);
        quarter.clamp(Duration::from_millis(1), IDLE_CHECK_INTERVAL)
    }

    /// Whether calls are queued, every permit's holder is waiting for some job, and one waits for `job`.
    #[cfg(feature = "redis")]
    pub(crate) fn is_held_up_by(&self, job: &Job) -> bool {
        let permits = self.permits.lock();
        let node = (permits.queue.len() > 0).then(|| permits.node.clone());
        drop(permits);
        node.is_some_and(|node| node.is_held_up_by(job))
    }

    #[cfg(test)]
    pub(crate) fn is_idle(&self) -> bool {
        let permits = self.permits.lock();
        permits.calls.0.is_empty() && permits.queue.len() == 0 && permits.counted == 0
    }

    /// Edits the records under their lock, and then does what had to wait for its release. Any edit
    /// that can move a permit goes through here.
    fn visit<T>(self: &Arc<Self>, edit: impl FnOnce(&mut Permits) -> T) -> T {
        let now = self.context.settings.load_timeout.map(|_| tokio_now());
        let mut permits = self.permits.lock();
        permits.now = now;
        let result = edit(&mut permits);
        let needs_ticks = !(permits.offers.is_empty() && permits.absent.is_empty());
        if needs_ticks != permits.grace.is_some() {
            permits.grace = needs_ticks.then(|| self.begin_grace());
        }
        let later = std::mem::take(&mut permits.later);
        drop(permits);

        later.wakers.into_iter().for_each(Waker::wake);
        later.stalled.into_iter().for_each(|tell| tell());
        for hop in &later.to_check {
            lend_permits(hop);
        }
        result
    }

    fn begin_grace(self: &Arc<Self>) -> Reminder {
        let (context, itself) = (&self.context, Arc::downgrade(self));
        let remind = move |_| {
            if let Some(limiter) = itself.upgrade() {
                limiter.visit(Permits::lapse_offers);
            }
        };
        context.reminders.add(&context.spawner, Arc::new(remind))
    }
}

impl JobQueue for Limiter {
    fn lend(self: Arc<Self>, lender: u64, borrower: u64) {
        self.visit(|permits| {
            if permits.is_queued(borrower)
                && let Some(call) = permits.calls.0.get_mut(&lender)
                && let Stage::Admitted(grant) = &mut call.stage
                && grant.borrower.is_none()
            {
                grant.borrower = Some(borrower);
                call.edge = None;
                permits.admit(borrower, Some(lender));
            }
        });
    }

    fn reprioritize(&self, number: u64) {
        let Permits { calls, queue, .. } = &mut *self.permits.lock();
        if let Some(call) = calls.0.get_mut(&number)
            && let Stage::Queued { lane, .. } = &mut call.stage
            && let new_lane = Lane::of(call.purpose, call.job.demand())
            && new_lane != *lane
        {
            queue.remove(*lane, call.place);
            queue.insert(new_lane, call.place);
            *lane = new_lane;
        }
    }

    fn admitted_at(&self, number: u64) -> Option<Instant> {
        let now = tokio_now();
        match self.permits.lock().calls.0.get(&number)?.stage {
            Stage::Outside => None,
            Stage::Queued { .. } => Some(now),
            Stage::Admitted(grant) => grant.at,
        }
    }
}

/// A call's place in the queue, and then its permit. Dropping it gives up either.
pub(crate) struct Permit {
    limiter: Arc<Limiter>,
    number: u64,
    end: CallEnd,
    blocks_thread: bool,
    idle_check: Option<Box<IdleCheck>>,
}

struct IdleCheck {
    timer: BoxFuture<'static, ()>,
    /// The number of checks that had been made when the timer was set.
    checks: u64,
}

/// How a call ended, as far as that tells how long the next will take.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum CallEnd {
    Succeeded,
    /// Its timeout cut it off in mid-load.
    TimedOut,
    Other,
}

/// It is called with no lock held.
pub(crate) type OnStall = Box<dyn FnOnce() + Send>;

impl Permit {
    /// Ready once the call may start.
    pub(crate) fn poll_admitted(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        loop {
            // Dropping a waker can drop a task, so the former one is dropped outside the lock.
            let mut waker = Some(cx.waker().clone());
            let claim = |it: &mut Permits| (it.claim(self.number, &mut waker), it.idle_checks());
            match self.limiter.visit(claim) {
                (true, _) => break,
                (false, Some(checks)) => ready!(self.poll_idle_check(checks, cx)),
                (false, None) => return Poll::Pending,
            }
        }
        self.idle_check = None;
        Poll::Ready(())
    }

    /// Says what to do if the call turns out not to be polled when its turn comes.
    pub(crate) fn on_stall(&self, on_stall: OnStall) {
        self.limiter.permits.lock().calls.at(self.number).on_stall = Some(on_stall);
    }

    pub(crate) fn release(mut self, end: CallEnd) {
        self.end = end;
    }

    /// Waits for an interval, and then checks for idle runtimes unless another call has done so in the
    /// meantime. Checks are therefore at least an interval apart, however many calls are queued.
    fn poll_idle_check(&mut self, checks: u64, cx: &mut Context<'_>) -> Poll<()> {
        let (limiter, blocks_thread) = (&self.limiter, self.blocks_thread);
        let check = self.idle_check.get_or_insert_with(|| {
            let time = tokio_now() + limiter.idle_check_interval();
            let timer = limiter.context.spawner.sleep_until(time, blocks_thread);
            Box::new(IdleCheck { timer, checks })
        });
        ready!(check.timer.as_mut().poll(cx));
        let checks_before = Some(check.checks);
        self.idle_check = None;
        limiter.visit(|permits| {
            if permits.idle_checks() == checks_before {
                permits.reclaim_from_idle_runtimes(self.number);
            }
        });
        Poll::Ready(())
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        let Self { number, end, .. } = *self;
        let _waker = self.limiter.visit(|permits| permits.remove(number, end));
    }
}

/// The number of a current-thread runtime, which runs its tasks only while somebody blocks on it. It is
/// `None` for a call that is sure to be polled.
type MayIdle = Option<u64>;

/// A limiter's records, under its lock: which calls are queued, and which have a permit.
#[derive(Default)]
struct Permits {
    /// What stands for the limiter in the wait-for graph.
    node: Job,
    calls: Applicants,
    queue: Lanes,
    limit: usize,
    /// It is above the limit for a while after that is lowered.
    in_use: usize,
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
    grace: Option<Reminder>,
    /// How many offers in a row have lapsed.
    lapses: u32,
    /// The time of the present visit. Only set if there is a timeout.
    now: Option<Instant>,
    later: AfterUnlock,
}

/// What a visit to the records leaves to be done once their lock is released.
#[derive(Default)]
struct AfterUnlock {
    wakers: SmallVec<[Waker; 1]>,
    stalled: Vec<OnStall>,
    /// New edges that may have closed a cycle.
    to_check: SmallVec<[Hop; 1]>,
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

impl Permits {
    /// Records a call, which has yet to [`request`](Self::request) a permit. Returns its number.
    fn add(
        &mut self,
        job: &Job,
        purpose: Purpose,
        deadline: Option<Instant>,
        runtime: MayIdle,
    ) -> u64 {
        if self.calls.0.is_empty() {
            (self.first_runtime, self.spans_runtimes) = (runtime, false);
        } else if runtime != self.first_runtime && !self.spans_runtimes {
            // The queued calls are woken so that they start to watch for idle runtimes.
            self.spans_runtimes = true;
            let wakers = self.calls.0.values_mut().filter_map(|it| it.waker.take());
            self.later.wakers.extend(wakers);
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
    fn request(&mut self, number: u64) -> bool {
        self.absent.remove(&number);
        if self.in_use >= self.limit
            && let Some(holder) = self.offer_to_take(number)
        {
            self.put_out(holder);
        }
        if self.in_use < self.limit {
            self.in_use += 1;
            self.admit(number, None);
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
        self.later.to_check.push(edge.hop().clone());
        is_excess
    }

    /// Whether the call may start. If not, `waker` is exchanged for the one that was stored before.
    fn claim(&mut self, number: u64, waker: &mut Option<Waker>) -> bool {
        if let Stage::Outside = self.calls.at(number).stage {
            self.request(number);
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
    fn remove(&mut self, number: u64, end: CallEnd) -> Option<Waker> {
        if let Some(&mut grant) = self.grant(Some(number))
            && let Some((now, admitted_at)) = self.now.zip(grant.at)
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
        self.withdraw(number);
        let call = self.calls.0.remove(&number);
        self.serve_queue();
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

    /// Passes on the offers that were already untaken at the last tick.
    fn lapse_offers(&mut self) {
        let is_old = |(&number, was_seen): (&u64, &mut bool)| {
            std::mem::replace(was_seen, true).then_some(number)
        };
        for number in Vec::from_iter(self.absent.iter_mut().filter_map(is_old)) {
            self.absent.remove(&number);
            let on_stall = self.calls.at(number).on_stall.take();
            self.later.stalled.extend(on_stall);
        }
        let mut lapsed = Vec::from_iter(self.offers.iter_mut().filter_map(is_old));
        if !lapsed.is_empty() {
            // A stream that is not polled may hold many of the next calls too. So each lapse in a row
            // has more of those show that they are polled, by coming back to their places.
            let suspects = 4_usize.saturating_pow(self.lapses) - 1;
            lapsed.extend(self.queue.in_caller().take(suspects));
            self.lapses = self.lapses.saturating_add(1);
        }
        lapsed.into_iter().for_each(|it| self.put_out(it));
        self.serve_queue();
    }

    /// Takes away a call's place or permit, and wakes it to ask again.
    fn put_out(&mut self, number: u64) {
        let had_offer = self.offers.contains_key(&number);
        self.withdraw(number);
        let call = self.calls.at(number);
        call.was_passed |= had_offer;
        if call.on_stall.is_some() {
            self.absent.insert(number, false);
        }
        self.later.wakers.extend(call.waker.take());
    }

    /// If calls on different runtimes are present, the number of checks for idle runtimes so far.
    fn idle_checks(&self) -> Option<u64> {
        self.spans_runtimes.then_some(self.idle_checks)
    }

    /// Takes permits back from runtimes that nobody is driving, on behalf of the queued call `checker`.
    ///
    /// A runtime is idle if one of its calls has left its permit unclaimed since the previous check, or
    /// has outlived its timeout. Its queued calls are put out too, or each would hold up the queue in
    /// its turn. When they are next polled they go back to their old places.
    fn reclaim_from_idle_runtimes(&mut self, checker: u64) {
        let (own_runtime, now) = (self.calls.at(checker).runtime, self.now);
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
        let stuck = self.calls.0.values().filter(|call| is_stuck(call));
        let idle: foldhash::HashSet<_> = stuck.map(|call| call.runtime).collect();
        let is_put_out = |call: &Applicant| match call.stage {
            Stage::Queued { .. } => idle.contains(&call.runtime),
            _ => is_stuck(call),
        };
        let put_out = self.calls.0.values().filter(|call| is_put_out(call));
        for number in Vec::from_iter(put_out.map(|call| call.place.arrival)) {
            self.put_out(number);
        }
        self.serve_queue();
    }

    fn is_queued(&self, number: u64) -> bool {
        let call = self.calls.0.get(&number);
        call.is_some_and(|call| matches!(call.stage, Stage::Queued { .. }))
    }

    fn serve_queue(&mut self) {
        while self.in_use < self.limit
            && let Some(next) = self.queue.choose(self.now)
        {
            self.in_use += 1;
            self.admit(next, None);
        }
    }

    /// Gives a call a permit. It has not started, so its new edge closes no cycle.
    fn admit(&mut self, number: u64, lender: Option<u64>) {
        let lane = match self.calls.at(number).stage {
            Stage::Queued { lane, .. } if lender.is_none() => Some(lane),
            _ => None,
        };
        let has_waited = self.is_queued(number);
        self.withdraw(number);
        let call = self.calls.at(number);
        if has_waited && call.purpose == Purpose::InCaller {
            self.offers.insert(number, false);
        }
        call.stage = Stage::Admitted(Grant {
            at: self.now,
            lane,
            lender,
            borrower: None,
            unclaimed_since: Some(self.idle_checks),
        });
        call.edge = Some(Edge::unchecked(&self.node, &call.job));
        self.later.wakers.extend(call.waker.take());
    }

    /// Takes a call out of the queue, or out of its permit's chain.
    fn withdraw(&mut self, number: u64) {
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
            Stage::Admitted(left) => self.close_gap(left),
        }
    }

    fn close_gap(&mut self, left: Grant) {
        if let Some(borrower) = self.grant(left.borrower) {
            borrower.lender = left.lender;
        }
        if let Some(lender) = self.grant(left.lender) {
            lender.borrower = left.borrower;
        }
        match (left.lender, left.borrower) {
            (_, Some(_)) => {}
            (None, None) => self.in_use -= 1,
            // The lender has its permit back, and may be waiting for further queued loads.
            (Some(lender), None) => {
                let lender = self.calls.at(lender);
                let edge = lender.edge.insert(Edge::unchecked(&self.node, &lender.job));
                self.later.to_check.push(edge.hop().clone());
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
