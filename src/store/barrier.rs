//! Knowing when the removals made so far have been reported and dropped.
//!
//! A removal is finished outside the lock, perhaps on another thread or much later by the async
//! listener. Until then it holds a guard of the current epoch. `clean_up` ends that epoch, and waits
//! for its last guard to be dropped.
//!
//! An unfinished epoch holds a guard of the next. So epochs finish in order, and a caller waits only
//! for the latest, however many others are waiting for earlier ones.

use std::sync::{Arc, OnceLock, Weak};

use futures::channel::oneshot;
use futures::future::{FutureExt, Shared};

/// Held by a removal that is not finished.
pub(crate) type BarrierGuard = Arc<OpenEpoch>;

/// Resolves when the removals of one epoch, and of all earlier ones, are finished.
pub(crate) type Epoch = Shared<oneshot::Receiver<()>>;

pub(crate) struct OpenEpoch {
    _resolve_on_drop: oneshot::Sender<()>,
    next: OnceLock<BarrierGuard>,
}

impl Drop for OpenEpoch {
    /// A loop, since a long chain would overflow the stack if each link dropped the next.
    fn drop(&mut self) {
        let mut next = self.next.take();
        while let Some(mut finished) = next.and_then(Arc::into_inner) {
            next = finished.next.take();
        }
    }
}

#[derive(Default)]
pub(crate) struct RemovalBarrier {
    /// The epoch that new removals join, once there has been one.
    current: Option<BarrierGuard>,
    latest: Option<(Weak<OpenEpoch>, Epoch)>,
}

impl RemovalBarrier {
    #[inline]
    pub(crate) fn guard(&mut self) -> BarrierGuard {
        self.current.clone().unwrap_or_else(|| self.begin_epoch())
    }

    #[cold]
    fn begin_epoch(&mut self) -> BarrierGuard {
        let (sender, receiver) = oneshot::channel();
        let guard = Arc::new(OpenEpoch {
            _resolve_on_drop: sender,
            next: OnceLock::new(),
        });
        let previous = self
            .latest
            .replace((Arc::downgrade(&guard), receiver.shared()));
        if let Some(previous) = previous.and_then(|(open, _)| open.upgrade()) {
            let _ = previous.next.set(guard.clone());
        }
        self.current.insert(guard).clone()
    }

    /// What to wait for, so that every removal so far is finished. Later removals join a new epoch,
    /// so they cannot prolong the wait.
    pub(crate) fn open_epochs(&mut self) -> Vec<Epoch> {
        self.current = None;
        self.latest.take_if(|(open, _)| open.strong_count() == 0);
        Vec::from_iter(self.latest.as_ref().map(|(_, epoch)| epoch.clone()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_chain_of_epochs_waits_for_the_first_and_then_finishes() {
        let mut barrier = RemovalBarrier::default();
        let first = barrier.guard();
        for _ in 0..100_000 {
            assert_eq!(barrier.open_epochs().len(), 1);
            barrier.guard();
        }
        let last = barrier.open_epochs().remove(0);
        assert!(last.clone().now_or_never().is_none());

        drop(first);

        assert!(last.now_or_never().is_some());
        assert!(barrier.open_epochs().is_empty());
    }
}
