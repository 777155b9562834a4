//! What a caller holds once the synchronous part of its call is over.

use crate::jobs::{Subscription, Wait};
use crate::store::{Outcome, Value};

pub(crate) enum Pending<V> {
    Ready(Outcome<V>),
    Waiting(Wait<Outcome<V>>),
}

impl<V: Value> Pending<V> {
    pub(super) fn on(flight: Subscription<Outcome<V>>) -> Self {
        match flight.wait() {
            Ok(wait) => Self::Waiting(wait),
            Err(recursive) => Self::Ready(Outcome::Failed(recursive)),
        }
    }

    pub async fn outcome(self) -> Outcome<V> {
        match self {
            Self::Ready(outcome) => outcome,
            Self::Waiting(wait) => Outcome::from(wait.await),
        }
    }
}
