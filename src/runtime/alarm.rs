//! Waking the background task, and starting one wherever it is missing.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use crossbeam_utils::CachePadded;
use tokio::sync::Notify;

use super::Spawner;
use crate::clock::{NEVER, Nanos, Timeline};
use crate::util::runtime::Runtime;
use crate::util::sync::{Mutex, interleave};

/// A task that is this late is taken to be on a runtime that is standing still.
const OVERDUE: Nanos = 1_000_000_000;

/// The place of one background task, on one runtime.
pub(crate) struct Post {
    pub runtime: Runtime,
    /// Rings when the time to wake has moved forward.
    pub schedule_bell: Notify,
    /// Rings when a reload has been queued.
    pub reload_bell: Notify,
    /// Rings when the async listener has something to hear.
    pub backlog_bell: Notify,
    relieved: AtomicBool,
    relief_bell: Notify,
    /// Of the task, on its way to this post.
    moves: Option<Moves>,
}

/// How often the task has moved of late. Without a limit, busy runtimes of one thread each would
/// take it from each other faster than it gets to run.
#[derive(Clone, Copy)]
struct Moves {
    since: Instant,
    count: u32,
}

impl Moves {
    const PERIOD: Duration = Duration::from_secs(1);
    const MOST: u32 = 16;

    /// `None` if the task has to stay where it is for now.
    fn one_more(earlier: Option<Self>) -> Option<Self> {
        let recent = earlier.filter(|moves| moves.since.elapsed() < Self::PERIOD);
        let since = recent.map_or_else(Instant::now, |moves| moves.since);
        let count = recent.map_or(0, |moves| moves.count) + 1;
        (count <= Self::MOST).then_some(Self { since, count })
    }
}

impl Post {
    /// Whether the task should end: the cache or the runtime is gone, or another has taken over.
    pub fn is_relieved(&self) -> bool {
        self.relieved.load(SeqCst)
    }

    /// Returns once the task can no longer be counted on.
    pub async fn relieved(&self) {
        let bell = self.relief_bell.notified();
        if !self.is_relieved() {
            bell.await;
        }
    }

    fn relieve(&self) {
        self.relieved.store(true, SeqCst);
        self.relief_bell.notify_waiters();
        self.schedule_bell.notify_one();
        self.backlog_bell.notify_one();
    }
}

type StartTask = Box<dyn Fn(Arc<Post>) + Send + Sync>;

pub(crate) struct Alarm {
    /// When the task must next do work. Writers only ever lower it.
    wake_at: CachePadded<AtomicU64>,
    post: Mutex<Option<Arc<Post>>>,
    /// The post is on a current-thread runtime.
    may_stand_still: AtomicBool,
    start_task: OnceLock<StartTask>,
    spawner: Arc<Spawner>,
    timeline: Arc<Timeline>,
}

impl Alarm {
    pub fn new(spawner: Arc<Spawner>, timeline: Arc<Timeline>) -> Self {
        Self {
            wake_at: CachePadded::new(AtomicU64::new(NEVER)),
            post: Mutex::new(None),
            may_stand_still: AtomicBool::new(false),
            start_task: OnceLock::new(),
            spawner,
            timeline,
        }
    }

    /// Says how a task is started. The layers that ring the alarm do not know the task.
    pub fn install(&self, start_task: StartTask) {
        let _ = self.start_task.set(start_task);
    }

    /// Has the task do its work no later than `deadline`.
    #[inline]
    pub fn set(&self, deadline: Nanos) {
        interleave();
        let wake_at = self.wake_at.load(SeqCst);
        if deadline < wake_at {
            self.ring_at(deadline);
        } else if self.may_stand_still.load(SeqCst)
            && wake_at.saturating_add(OVERDUE) < self.timeline.now()
        {
            self.summon();
        }
    }

    /// Has the task start the reloads that are queued.
    pub fn ring_for_reloads(&self) {
        if let Some(post) = self.summon() {
            post.reload_bell.notify_one();
        }
    }

    fn ring_at(&self, deadline: Nanos) {
        self.wake_at.fetch_min(deadline, SeqCst);
        match self.summon() {
            Some(post) => post.schedule_bell.notify_one(),
            None => self.vacate_schedule(),
        }
    }

    /// With no task, the next writer must try again to start one.
    fn vacate_schedule(&self) {
        let post = self.post.lock();
        if post.is_none() {
            self.wake_at.store(NEVER, SeqCst);
        }
    }

    pub fn wake_at(&self) -> Nanos {
        interleave();
        self.wake_at.load(SeqCst)
    }

    /// The task calls this before it looks for work, so that no later deadline is missed.
    pub fn clear(&self) {
        interleave();
        self.wake_at.store(NEVER, SeqCst);
    }

    /// The task calls this with the time of its own next work.
    pub fn keep(&self, deadline: Nanos) {
        interleave();
        self.wake_at.fetch_min(deadline, SeqCst);
    }

    /// The task's post, after starting a task if need be. `None` if there is no runtime.
    ///
    /// A task on somebody else's current-thread runtime moves to the caller's, because that
    /// runtime may be standing still, unless it has moved too often of late.
    pub fn summon(&self) -> Option<Arc<Post>> {
        let preferred = self.spawner.preferred();
        let mut current = self.post.lock();
        let (runtime, moves) = match (&*current, preferred) {
            (None, Some(runtime)) => (runtime, None),
            (Some(post), Some(runtime)) if !self.spawner.can_rely_on(&post.runtime) => {
                let Some(moves) = Moves::one_more(post.moves) else {
                    return current.clone();
                };
                (runtime, Some(moves))
            }
            _ => return current.clone(),
        };
        self.may_stand_still
            .store(runtime.is_current_thread(), SeqCst);
        self.timeline.follow(&runtime);
        self.spawner.set_home(Some(runtime.clone()));
        let post = Arc::new(Post {
            runtime,
            schedule_bell: Notify::new(),
            reload_bell: Notify::new(),
            backlog_bell: Notify::new(),
            relieved: AtomicBool::new(false),
            relief_bell: Notify::new(),
            moves,
        });
        let predecessor = current.replace(post.clone());
        drop(current);
        if let Some(predecessor) = predecessor {
            predecessor.relieve();
        }

        self.start_task.get()?(post);
        self.post.lock().clone()
    }

    /// Records that the task at `post` has ended, or died with its runtime.
    pub fn leave(&self, post: &Arc<Post>) {
        let mut current = self.post.lock();
        if current.take_if(|held| Arc::ptr_eq(held, post)).is_some() {
            self.timeline.unfollow();
            self.spawner.set_home(None);
            self.wake_at.store(NEVER, SeqCst);
        } else if let Some(successor) = &*current {
            // The task's last pass may have cleared the time that its successor was waiting for.
            self.wake_at.store(0, SeqCst);
            successor.schedule_bell.notify_one();
        }
        drop(current);
        post.relieve();
    }

    /// Tells the task to end.
    pub fn dismiss(&self) {
        let post = self.post.lock().clone();
        if let Some(post) = post {
            post.relieve();
        }
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    #[test]
    fn a_task_that_clears_the_alarm_as_it_is_relieved_has_its_successor_look_again() {
        let alarm = Alarm::new(Spawner::new(None).into(), Timeline::new(None).into());
        alarm.install(Box::new(drop));
        let [old, new] = [(); 2].map(|()| {
            let runtime = tokio::runtime::Builder::new_current_thread().build();
            runtime.unwrap().block_on(async { alarm.summon().unwrap() })
        });
        alarm.keep(5);

        alarm.clear();
        alarm.leave(&old);

        assert!(alarm.wake_at() <= 5);
        assert!(new.schedule_bell.notified().now_or_never().is_some());
    }
}
