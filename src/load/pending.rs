//! What a caller holds once the synchronous part of its call is over.

use futures::future::BoxFuture;

use crate::jobs::{Subscription, Wait};
use crate::store::{Outcome, Start, Value};

pub(crate) enum Pending<K, V> {
    Ready(Outcome<V>),
    /// The flight's outcome is all that there is to wait for.
    Waiting(Wait<Outcome<V>>),
    /// There is more to watch for: see [`Waiter`](super::waiter::Waiter). It is boxed so that the
    /// future of a read has no room for what it seldom needs.
    Watching(BoxFuture<'static, Step<K, V>>),
}

/// How a wait ends.
pub(crate) enum Step<K, V> {
    Done(Outcome<V>),
    /// The waiter has to load the key itself, and must act on this without another `await`.
    Load(Start<K, V>),
}

impl<K, V: Value> Pending<K, V> {
    pub(super) fn on(flight: Subscription<Outcome<V>>) -> Self {
        match flight.wait() {
            Ok(wait) => Self::Waiting(wait),
            Err(recursive) => Self::Ready(Outcome::Failed(recursive)),
        }
    }

    pub(crate) async fn step(self) -> Step<K, V> {
        match self {
            Self::Ready(outcome) => Step::Done(outcome),
            Self::Waiting(wait) => Step::Done(wait.await.into()),
            Self::Watching(waiter) => waiter.await,
        }
    }

    /// Waits for the outcome, and calls `load` if it falls to this caller to start a load.
    pub(crate) async fn outcome(mut self, mut load: impl FnMut(Start<K, V>) -> Self) -> Outcome<V> {
        loop {
            self = match self.step().await {
                Step::Done(outcome) => return outcome,
                Step::Load(start) => load(start),
            };
        }
    }
}
