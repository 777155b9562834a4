//! Telling the background task when it has work.
//!
//! One number, `wake_at`, says when the task must next make a pass over the cache.
//!
//! 1. A writer sets an entry's timer under the segment's lock, and then calls [`Alarm::set`] with the
//!    deadline. Nearly always `wake_at` is earlier already, and the writer only reads it. Otherwise
//!    it lowers `wake_at` and wakes the task, which shortens its sleep.
//! 2. When the time comes, the task raises `wake_at` to "never", in [`Alarm::begin_pass`].
//! 3. It looks at every segment, removes what is due, and notes the earliest timer that is left.
//! 4. It lowers `wake_at` to that time, in [`Alarm::end_pass`], and sleeps.
//!
//! **Invariant: between passes, `wake_at` is no later than any timer whose writer has returned.** If
//! a writer reads `wake_at` before step 2, its timer was set before step 3, which finds it. If it
//! reads after step 2, it lowers `wake_at` itself, and step 4 never raises it.
//!
//! A pass can be cut short, when the task dies or is replaced. So every task starts with a pass, and
//! one that has been replaced asks its successor for another. Which runtime the task is on is the
//! business of [`TaskSlot`].

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use super::spawner::Spawner;
use super::task_slot::TaskSlot;
use crate::clock::{NEVER, Nanos};
use crate::util::sync::interleave;

pub(crate) struct Alarm {
    wake_at: AtomicU64,
    /// What the last pass set `wake_at` to, or zero during a pass.
    planned: AtomicU64,
    has_reloads: AtomicBool,
    pub task: Arc<TaskSlot>,
}

impl Alarm {
    pub(crate) fn new(spawner: Arc<Spawner>) -> Self {
        Self {
            wake_at: AtomicU64::new(NEVER),
            planned: AtomicU64::new(0),
            has_reloads: AtomicBool::new(false),
            task: TaskSlot::new(spawner),
        }
    }

    /// Has the task make a pass no later than `deadline`.
    #[inline]
    pub(crate) fn set(&self, deadline: Nanos) {
        if deadline < self.wake_at() {
            self.lower(deadline);
            self.task.wake();
        } else {
            self.task.ensure_running();
        }
    }

    /// Whether [`set`](Self::set) is sure to have nothing to do. Unlike that, it may be called under a lock.
    #[inline]
    pub(crate) fn covers(&self, deadline: Nanos) -> bool {
        deadline >= self.wake_at() && self.task.knows_thread()
    }

    /// Has the task start the reloads that are queued.
    pub(crate) fn ring_for_reloads(&self) {
        self.has_reloads.store(true, SeqCst);
        self.task.wake();
    }

    #[inline]
    pub(crate) fn reload_bell(&self) -> ReloadBell<'_> {
        ReloadBell {
            alarm: self,
            is_wanted: false,
        }
    }

    /// Wakes the task so that it sees that the cache is closed, and starts no other.
    pub(crate) fn close(&self) {
        self.task.close();
    }

    #[inline]
    pub(crate) fn wake_at(&self) -> Nanos {
        interleave();
        self.wake_at.load(SeqCst)
    }

    /// Like [`set`](Self::set), but wakes nobody. It is for the task itself.
    pub(crate) fn lower(&self, deadline: Nanos) {
        interleave();
        self.wake_at.fetch_min(deadline, SeqCst);
    }

    pub(crate) fn has_reloads(&self) -> bool {
        interleave();
        self.has_reloads.load(SeqCst)
    }

    /// Turns the request for reloads into a pass that is due now.
    pub(crate) fn accept_reloads(&self) {
        self.has_reloads.store(false, SeqCst);
        self.lower(0);
    }

    pub(crate) fn begin_pass(&self) {
        self.planned.store(0, SeqCst);
        interleave();
        self.wake_at.store(NEVER, SeqCst);
    }

    pub(crate) fn end_pass(&self, next: Nanos) {
        self.lower(next);
        self.planned.store(next, SeqCst);
    }

    /// When the task should next be at work. Unlike `wake_at`, it is in the past throughout a pass,
    /// so a standby can tell a task that has stalled in mid-pass from one that has nothing to do.
    pub(crate) fn next_work(&self) -> Nanos {
        match self.has_reloads() {
            true => 0,
            false => self.wake_at().min(self.planned.load(SeqCst)),
        }
    }
}

/// Wakes the background task when it is dropped, if reloads were queued. A call that reads many keys
/// holds one throughout, so that their reloads are picked up together.
pub(crate) struct ReloadBell<'a> {
    alarm: &'a Alarm,
    pub is_wanted: bool,
}

impl Drop for ReloadBell<'_> {
    #[inline]
    fn drop(&mut self) {
        if self.is_wanted {
            self.alarm.ring_for_reloads();
        }
    }
}
