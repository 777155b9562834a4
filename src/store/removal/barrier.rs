//! Knowing when the removals made so far have been reported and dropped.
//!
//! A removal is finished outside the lock, perhaps on another thread or much later by the async
//! listener. It carries a receipt until then, and `clean_up` waits for the receipts issued before it.

use std::sync::Arc;

use futures::channel::oneshot;
use futures::future::{FutureExt, Shared};

/// Dropping the last copy resolves its round.
pub(crate) type Receipt = Arc<oneshot::Sender<()>>;

pub(crate) type Round = Shared<oneshot::Receiver<()>>;

#[derive(Default)]
pub(crate) struct Receipts {
    current: Option<Receipt>,
    rounds: Vec<Round>,
}

impl Receipts {
    pub fn issue(&mut self) -> Receipt {
        let receipt = self.current.get_or_insert_with(|| {
            let (receipt, round) = oneshot::channel();
            self.rounds.push(round.shared());
            Arc::new(receipt)
        });
        receipt.clone()
    }

    /// The rounds still open. Later removals join a new one, so they cannot prolong the wait.
    pub fn outstanding(&mut self) -> Vec<Round> {
        self.current = None;
        self.rounds
            .retain(|round| round.clone().now_or_never().is_none());
        self.rounds.clone()
    }
}
