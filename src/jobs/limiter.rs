//! `max_concurrent_loads` and `max_queued_loads`: a fixed number of permits, and a queue for them.

use std::sync::{Arc, Weak};
use std::task::{Context, Poll};
use std::time::Duration;

use futures::future::BoxFuture;
use tokio::time::Instant;

use super::graph::{Direction, Hop, Job, JobQueue};
use super::permits::{CallEnd, Change, MayIdle, Permits};
use super::queue::{Priority, Queue};
use super::search::{Through, find_path};
use crate::clock::tokio_now;
use crate::error::{Error, ErrorKind};
use crate::runtime::Spawner;
use crate::settings::Settings;
use crate::util::runtime::Runtime;
use crate::util::sync::Mutex;

/// How often a queued call checks for idle runtimes, while calls on several share the limiter.
const IDLE_CHECK_INTERVAL: Duration = Duration::from_millis(250);

pub(crate) struct Limiter {
    /// What stands for the limiter in the wait-for graph.
    node: Job,
    timeout: Option<Duration>,
    spawner: Arc<Spawner>,
    permits: Mutex<Permits>,
}

/// A call's place in the queue, and then its permit. Dropping it gives up either.
pub(crate) struct Permit {
    limiter: Arc<Limiter>,
    index: usize,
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
    pub(crate) fn new(settings: &Settings, spawner: &Arc<Spawner>) -> Option<Arc<Self>> {
        let count = settings.max_concurrent_loads?;
        let max_queued = settings.max_queued_loads.unwrap_or(usize::MAX);
        let (node, queue) = (Job::for_limiter(), Queue::new(settings.load_timeout));
        Some(Arc::new(Self {
            permits: Mutex::new(Permits::new(node.clone(), count, max_queued, queue)),
            timeout: settings.load_timeout,
            spawner: spawner.clone(),
            node,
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
        let runtime = may_idle(self.spawner.target());
        let (permit, is_excess) = self.join(job, priority, deadline, runtime);
        if is_excess && self.must_refuse(permit.index) {
            return Err(Error::new(ErrorKind::Overloaded));
        }
        Ok(permit)
    }

    /// Whether a call that made the queue too long still has no permit.
    fn must_refuse(&self, index: usize) -> bool {
        self.change(|permits, change| {
            // If the calls of an idle runtime fill the queue, no queued call is there to check for that.
            if permits.is_idle_check_due(self.idle_check_interval()) {
                permits.reclaim_from_idle_runtimes(index, change);
            }
            // A call that a holder waits for has been lent a permit by now, and so is not in the queue.
            permits.is_queued(index)
        })
    }

    fn idle_check_interval(&self) -> Duration {
        let quarter = self.timeout.map_or(Duration::MAX, |timeout| timeout / 4);
        quarter.clamp(Duration::from_millis(1), IDLE_CHECK_INTERVAL)
    }

    /// Like [`enqueue`](Self::enqueue), for a load that runs in its caller and so cannot be refused.
    pub(crate) fn enqueue_in_caller(self: &Arc<Self>, job: &Job) -> Permit {
        let runtime = may_idle(Runtime::current());
        self.join(job, Priority::InCaller, None, runtime).0
    }

    /// Also returns whether the call made the queue too long.
    fn join(
        self: &Arc<Self>,
        job: &Job,
        priority: Priority,
        deadline: Option<Instant>,
        runtime: MayIdle,
    ) -> (Permit, bool) {
        let (index, is_excess) = self.change(|permits, change| {
            let index = permits.add(job, priority, deadline, runtime, change);
            job.set_queue(Arc::downgrade(self) as Weak<dyn JobQueue>, index);
            (index, permits.request(index, change))
        });
        let permit = Permit {
            limiter: self.clone(),
            index,
            end: CallEnd::Other,
            blocks_thread: false,
            idle_check: None,
        };
        (permit, is_excess)
    }

    /// Whether calls are queued, every permit's holder is waiting for some job, and one waits for `job`.
    pub(crate) fn is_held_up_by(&self, job: &Job) -> bool {
        let is_waiting = |holder: &Hop| holder.to.has_edges(Direction::Forward);
        let has_queue = self.permits.lock().has_queue();
        has_queue
            && find_path(&self.node, job, Through::Jobs).is_some()
            && self.node.awaited().iter().all(is_waiting)
    }

    #[cfg(test)]
    pub(crate) fn is_idle(&self) -> bool {
        self.permits.lock().is_unused()
    }

    fn change<T>(&self, edit: impl FnOnce(&mut Permits, &mut Change) -> T) -> T {
        let mut change = Change::at(self.timeout.map(|_| tokio_now()));
        let result = edit(&mut self.permits.lock(), &mut change);
        change.finish();
        result
    }
}

fn may_idle(runtime: Option<Runtime>) -> MayIdle {
    let runtime = runtime.filter(Runtime::is_current_thread);
    runtime.as_ref().map(Runtime::number)
}

impl JobQueue for Limiter {
    fn lend(&self, lender: (&Job, usize), borrower: (&Job, usize)) {
        self.change(|permits, change| permits.lend(lender, borrower, change));
    }

    fn reprioritize(&self, job: (&Job, usize)) {
        self.permits.lock().reprioritize(job);
    }

    fn admitted_at(&self, job: (&Job, usize)) -> Option<Instant> {
        let now = tokio_now();
        self.permits.lock().admitted_at(job, now)
    }
}

impl Permit {
    /// Ready once the call may start.
    pub(crate) fn poll_admitted(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        loop {
            // Dropping a waker can drop a task, so the former one is dropped outside the lock.
            let mut waker = Some(cx.waker().clone());
            let (is_admitted, idle_checks) = self.limiter.change(|permits, change| {
                let is_admitted = permits.claim(self.index, &mut waker, change);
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

    /// Says that the wait blocks its thread, which may be the one that drives Tokio's timers.
    pub(crate) fn set_blocking(&mut self) {
        self.blocks_thread = true;
    }

    pub(crate) fn release(mut self, end: CallEnd) {
        self.end = end;
    }

    /// Waits for an interval, and then checks for idle runtimes unless another call has done so in the
    /// meantime. Checks are therefore at least an interval apart, however many calls are queued.
    fn poll_idle_check(&mut self, checks: u64, cx: &mut Context<'_>) -> Poll<()> {
        let (limiter, blocks_thread) = (&self.limiter, self.blocks_thread);
        let check = self.idle_check.get_or_insert_with(|| {
            let (interval, spawner) = (limiter.idle_check_interval(), limiter.spawner.clone());
            let timer = Box::pin(async move {
                match blocks_thread {
                    true => spawner.sleep_on_timer_thread(interval).await,
                    false => spawner.sleep(interval).await,
                }
            });
            Box::new(IdleCheck { timer, checks })
        });
        std::task::ready!(check.timer.as_mut().poll(cx));
        let checks_before = Some(check.checks);
        self.idle_check = None;
        limiter.change(|permits, change| {
            if permits.idle_checks() == checks_before {
                permits.reclaim_from_idle_runtimes(self.index, change);
            }
        });
        Poll::Ready(())
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        let Self { index, end, .. } = *self;
        let _waker = (self.limiter).change(|permits, change| permits.remove(index, end, change));
    }
}
