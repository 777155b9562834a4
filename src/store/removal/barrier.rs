//! Knowing when the removals made so far have been reported and dropped.
//!
//! A removal is finished outside the lock, perhaps on another thread or much later by the async
//! listener. It holds a guard until then. `clean_up` ends the current epoch, and waits until all the
//! guards of that epoch and of earlier ones have been dropped.

use std::sync::Arc;

use futures::channel::oneshot;
use futures::future::{FutureExt, Shared};

/// Held by a removal that is not finished. Dropping an epoch's last guard resolves the epoch.
pub(crate) type BarrierGuard = Arc<oneshot::Sender<()>>;

/// The removals between two calls of `clean_up`, as a future that resolves when all are finished.
pub(crate) type Epoch = Shared<oneshot::Receiver<()>>;

#[derive(Default)]
pub(crate) struct RemovalBarrier {
    current: Option<BarrierGuard>,
    epochs: Vec<Epoch>,
}

impl RemovalBarrier {
    pub(crate) fn guard(&mut self) -> BarrierGuard {
        let guard = self.current.get_or_insert_with(|| {
            let (guard, epoch) = oneshot::channel();
            self.epochs.reserve_exact(1);
            self.epochs.push(epoch.shared());
            Arc::new(guard)
        });
        guard.clone()
    }

    /// The epochs that have unfinished removals. Later removals join a new one, so they cannot
    /// prolong the wait.
    pub(crate) fn open_epochs(&mut self) -> Vec<Epoch> {
        self.current = None;
        self.epochs
            .retain(|epoch| epoch.clone().now_or_never().is_none());
        self.epochs.clone()
    }
}
