//! The signal that a cache's last handle is gone.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use tokio::sync::Notify;

use crate::util::striped::Striped;
use crate::util::sync::interleave;

pub(crate) struct Shutdown {
    closed: AtomicBool,
    /// Every pending load waits here, so one `Notify` would be a cache-wide lock.
    bells: Striped<Notify>,
}

impl Shutdown {
    pub fn new() -> Self {
        Self {
            closed: AtomicBool::new(false),
            bells: Striped::new(Notify::new),
        }
    }

    pub fn close(&self) {
        self.closed.store(true, SeqCst);
        interleave();
        self.bells.iter().for_each(Notify::notify_waiters);
    }

    pub fn is_closed(&self) -> bool {
        self.closed.load(SeqCst)
    }

    pub async fn closed(&self) {
        // A `Notified` hears `notify_waiters` from its creation, before its first poll.
        let bell = self.bells.local().notified();
        if !self.is_closed() {
            bell.await;
        }
    }
}
