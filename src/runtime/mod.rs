//! The cache's dealings with Tokio.
//!
//! - [`Spawner`] chooses the runtime for a load or a write, and sleeps on whatever timer there is.
//! - [`TaskSlot`] keeps a long-lived task running, on a runtime that is alive.
//! - [`Alarm`] tells the background task when it has work.
//! - [`Reminders`] pass on what was offered to a waiter that nobody polls.
//! - [`Shutdown`] tells every task that the cache has been dropped.

mod alarm;
mod reminders;
mod spawner;
mod task_slot;

use std::sync::atomic::{AtomicBool, Ordering::SeqCst, fence};

use tokio::sync::Notify;

pub(crate) use alarm::Alarm;
pub(crate) use reminders::{Reminder, Reminders};
pub(crate) use spawner::{Spawner, block_on};
#[cfg(any(doc, feature = "redis"))]
pub(crate) use task_slot::TaskSlot;
pub(crate) use task_slot::{Duties, Term};

use crate::util::striped::Striped;
use crate::util::sync::interleave;

/// The signal that a cache's last handle is gone.
pub(crate) struct Shutdown {
    closed: AtomicBool,
    /// Set from then on, and also once the user has called `close`.
    keeps_nothing: AtomicBool,
    /// Every pending load waits here, so in a busy cache one `Notify` would be a contended lock.
    waiters: Striped<Notify>,
}

impl Shutdown {
    pub(crate) fn new() -> Self {
        Self {
            closed: AtomicBool::new(false),
            keeps_nothing: AtomicBool::new(false),
            waiters: Striped::new(Notify::new),
        }
    }

    pub(crate) fn close(&self) {
        self.stop_keeping();
        self.closed.store(true, SeqCst);
        // With the fence in `closed`: either this sees a new stripe, or its waiter sees the flag.
        fence(SeqCst);
        interleave();
        self.waiters.iter().for_each(Notify::notify_waiters);
    }

    pub(crate) fn stop_keeping(&self) {
        self.keeps_nothing.store(true, SeqCst);
    }

    #[inline]
    pub(crate) fn keeps_nothing(&self) -> bool {
        self.keeps_nothing.load(SeqCst)
    }

    #[inline]
    pub(crate) fn is_closed(&self) -> bool {
        self.closed.load(SeqCst)
    }

    pub(crate) async fn closed(&self) {
        // A `Notified` receives `notify_waiters` from its creation, before its first poll.
        let notified = self.waiters.local().notified();
        fence(SeqCst);
        if !self.is_closed() {
            notified.await;
        }
    }
}
