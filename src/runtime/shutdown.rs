//! The signal that a cache's last handle is gone.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst, fence};

use tokio::sync::Notify;

use crate::util::striped::Striped;
use crate::util::sync::interleave;

pub(crate) struct Shutdown {
    closed: AtomicBool,
    /// Every pending load waits here, so in a busy cache one `Notify` would be a contended lock.
    waiters: Striped<Notify>,
}

impl Shutdown {
    pub(crate) fn new() -> Self {
        Self {
            closed: AtomicBool::new(false),
            waiters: Striped::new(Notify::new),
        }
    }

    pub(crate) fn close(&self) {
        self.closed.store(true, SeqCst);
        // With the fence in `closed`: either this sees a new stripe, or its waiter sees the flag.
        fence(SeqCst);
        interleave();
        self.waiters.iter().for_each(Notify::notify_waiters);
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
