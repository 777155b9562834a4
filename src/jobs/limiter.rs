//! `max_concurrent_loads` and `max_queued_loads`: a fixed number of permits, and a queue for them.

use std::sync::{Arc, Weak};
use std::task::{Context, Poll};
use std::time::Duration;

use futures::future::BoxFuture;
use tokio::time::Instant;

use super::graph::{Job, JobQueue};
use super::permits::{CallEnd, MayIdle, OnStall, Permits, Visit};
use super::queue::{Lanes, Purpose};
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
    itself: Weak<Self>,
    permits: Mutex<Permits>,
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

impl Limiter {
    /// `None` if the settings have no limit.
    pub(crate) fn new(context: &Arc<CacheContext>) -> Option<Arc<Self>> {
        let settings = &context.settings;
        let count = settings.max_concurrent_loads?;
        let max_queued = settings.max_queued_loads.unwrap_or(usize::MAX);
        let (node, queue) = (Job::for_limiter(), Lanes::new(settings.load_timeout));
        Some(Arc::new_cyclic(|itself| Self {
            permits: Mutex::new(Permits::new(node, count, max_queued, queue)),
            context: context.clone(),
            itself: itself.clone(),
        }))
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
        let runtime = may_idle(match purpose {
            Purpose::InCaller => Runtime::current(),
            _ => self.context.spawner.target(),
        });
        let (number, is_excess) = self.visit(|permits, visit| {
            let number = permits.add(job, purpose, deadline, runtime, visit);
            job.set_queue(self.itself.clone(), number);
            (number, permits.request(number, visit))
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
    fn must_refuse(&self, number: u64) -> bool {
        self.visit(|permits, visit| {
            // If the calls of an idle runtime fill the queue, no queued call is there to check for that.
            if permits.is_idle_check_due(self.idle_check_interval()) {
                permits.reclaim_from_idle_runtimes(number, visit);
            }
            // A call that a holder waits for has been lent a permit by now, and so is not in the queue.
            permits.is_queued(number)
        })
    }

    fn idle_check_interval(&self) -> Duration {
        let timeout = self.context.settings.load_timeout;
        let quarter = timeout.map_or(Duration::MAX, |timeout| timeout / 4);
        quarter.clamp(Duration::from_millis(1), IDLE_CHECK_INTERVAL)
    }

    /// Whether calls are queued, every permit's holder is waiting for some job, and one waits for `job`.
    #[cfg(feature = "redis")]
    pub(crate) fn is_held_up_by(&self, job: &Job) -> bool {
        let node = self.permits.lock().node_if_queueing();
        node.is_some_and(|node| super::search::is_held_up_by(&node, job))
    }

    #[cfg(test)]
    pub(crate) fn is_idle(&self) -> bool {
        self.permits.lock().is_unused()
    }

    fn visit<T>(&self, edit: impl FnOnce(&mut Permits, &mut Visit) -> T) -> T {
        let mut visit = Visit::at(self.context.settings.load_timeout.map(|_| tokio_now()));
        let mut permits = self.permits.lock();
        let result = edit(&mut permits, &mut visit);
        if permits.needs_ticks() != permits.grace.is_some() {
            permits.grace = permits.needs_ticks().then(|| self.begin_grace());
        }
        drop(permits);
        visit.finish();
        result
    }

    fn begin_grace(&self) -> Reminder {
        let (context, itself) = (&self.context, self.itself.clone());
        let remind = move |_| {
            if let Some(limiter) = itself.upgrade() {
                limiter.visit(Permits::lapse_offers);
            }
        };
        context.reminders.add(&context.spawner, Arc::new(remind))
    }
}

fn may_idle(runtime: Option<Runtime>) -> MayIdle {
    let runtime = runtime.filter(Runtime::is_current_thread);
    runtime.as_ref().map(Runtime::number)
}

impl JobQueue for Limiter {
    fn lend(&self, lender: u64, borrower: u64) {
        self.visit(|permits, visit| permits.lend(lender, borrower, visit));
    }

    fn reprioritize(&self, number: u64) {
        self.permits.lock().reprioritize(number);
    }

    fn admitted_at(&self, number: u64) -> Option<Instant> {
        let now = tokio_now();
        self.permits.lock().admitted_at(number, now)
    }
}

impl Permit {
    /// Ready once the call may start.
    pub(crate) fn poll_admitted(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        loop {
            // Dropping a waker can drop a task, so the former one is dropped outside the lock.
            let mut waker = Some(cx.waker().clone());
            let (is_admitted, idle_checks) = self.limiter.visit(|permits, visit| {
                let is_admitted = permits.claim(self.number, &mut waker, visit);
                (is_admitted, permits.idle_checks())
            });
            match idle_checks {
                _ if is_admitted => {
                    self.idle_check = None;
                    return Poll::Ready(());
                }
                Some(checks) => std::task::ready!(self.poll_idle_check(checks, cx)),
                None => return Poll::Pending,
            }
        }
    }

    /// Says what to do if the call turns out not to be polled when its turn comes.
    pub(crate) fn on_stall(&self, on_stall: OnStall) {
        (self.limiter.permits.lock()).set_on_stall(self.number, on_stall);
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
        std::task::ready!(check.timer.as_mut().poll(cx));
        let checks_before = Some(check.checks);
        self.idle_check = None;
        limiter.visit(|permits, visit| {
            if permits.idle_checks() == checks_before {
                permits.reclaim_from_idle_runtimes(self.number, visit);
            }
        });
        Poll::Ready(())
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        let Self { number, end, .. } = *self;
        let _waker = (self.limiter).visit(|permits, visit| permits.remove(number, end, visit));
    }
}
