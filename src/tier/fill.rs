//! Keys that are being loaded under a lease: renewing it, and sharing the outcome.
//!
//! A loader's answer goes to the tier first and to its waiters second, so that once a `get` has
//! returned, its process may exit without leaving the others a lease to wait out.

use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::future::{Either, select};
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};
use tracing::Instrument;

use super::{Fill, Holder, Name, Tier};
use crate::jobs::JobId;
use crate::store::{Answer, FlightGuard, Key, Value};

/// How long an answer waits for the rest of its batch, so that they share a round trip.
const GATHERING: Duration = Duration::from_millis(5);

/// A lease is renewed this many times in its length, so that it survives a late renewal.
const RENEWALS: u32 = 3;

struct Answered<K, V> {
    position: usize,
    guard: FlightGuard<K, V>,
    answer: Answer<V>,
}

/// The leases that one look has won.
pub(super) struct Leases<K, V> {
    names: Vec<Option<Name>>,
    sender: UnboundedSender<Answered<K, V>>,
    answers: UnboundedReceiver<Answered<K, V>>,
}

impl<K: Key, V: Value> Leases<K, V> {
    pub fn new() -> Self {
        let (sender, answers) = unbounded_channel();
        Self {
            names: Vec::new(),
            sender,
            answers,
        }
    }

    pub fn add(&mut self, name: Name, guard: &mut FlightGuard<K, V>) {
        let (position, sender) = (self.names.len(), self.sender.clone());
        self.names.push(Some(name));
        guard.intercept(move |mut guard, answer| {
            // The loader has done its part, so to wait for this key is no longer to wait for it.
            guard.assign(JobId::new());
            let answered = Answered {
                position,
                guard,
                answer,
            };
            if let Err(unsent) = sender.send(answered) {
                unsent.0.guard.answer(unsent.0.answer);
            }
        });
    }

    /// Sees the leases to their end, on a task.
    pub fn hold(
        self,
        tier: &Arc<Tier<K, V>>,
        holder: Holder,
        asked_at: Option<tokio::time::Instant>,
    ) {
        if self.names.is_empty() {
            return;
        }
        let filler = Filler {
            tier: tier.clone(),
            holder,
            asked_at,
            names: self.names,
            answers: self.answers,
        };
        tier.context.spawner.spawn(filler.run().in_current_span());
    }
}

struct Filler<K, V> {
    tier: Arc<Tier<K, V>>,
    holder: Holder,
    asked_at: Option<tokio::time::Instant>,
    /// `None` once a key is answered.
    names: Vec<Option<Name>>,
    /// Closes once every key is answered.
    answers: UnboundedReceiver<Answered<K, V>>,
}

impl<K: Key, V: Value> Filler<K, V> {
    async fn run(mut self) {
        let (spawner, period) = (
            self.tier.context.spawner.clone(),
            self.tier.timing.lease / RENEWALS,
        );
        let mut renewed_at = Instant::now();
        loop {
            let until_renewal = period.saturating_sub(renewed_at.elapsed());
            match spawner.within(until_renewal, self.answers.recv()).await {
                Some(Some(first)) => {
                    let mut answered = vec![first];
                    let gather = async {
                        while self.answers.recv_many(&mut answered, usize::MAX).await > 0 {}
                    };
                    spawner.within(GATHERING, gather).await;
                    self.share(answered).await;
                }
                Some(None) => return,
                None => {}
            }
            if renewed_at.elapsed() >= period {
                renewed_at = Instant::now();
                let names: Vec<_> = self.names.iter().flatten().cloned().collect();
                self.tier.renew(self.holder, &names).await;
            }
        }
    }

    async fn share(&mut self, answered: Vec<Answered<K, V>>) {
        let fills = answered
            .iter()
            .filter_map(|answered| self.fill_for(answered));
        let fills: Vec<_> = fills.collect();
        let filled = pin!(self.tier.fill(self.holder, &fills));
        let overdue = pin!(self.tier.context.overdue(self.asked_at));
        let first = select(filled, overdue).await;
        for Answered { guard, answer, .. } in answered {
            guard.answer(answer);
        }
        if let Either::Right(((), filled)) = first {
            filled.await;
        }
    }

    fn fill_for(&mut self, answered: &Answered<K, V>) -> Option<Fill> {
        let name = self.names[answered.position].take()?;
        let copy = match &answered.answer {
            // What may not be stored here may not come back by way of the tier either.
            Ok(loaded) if !answered.guard.is_detached() => {
                let value = loaded.as_ref().map(|loaded| &loaded.value);
                self.tier.encode(&name, value)
            }
            _ => None,
        };
        Some(Fill { name, copy })
    }
}
