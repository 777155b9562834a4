//! Asking the shared tier for some keys, and giving it the answers that it has leased.
//!
//! A leased key's answer goes to the tier first and to its waiters second. So once a `get` has returned,
//! its process may exit without leaving the others a lease to wait out.

use std::pin::pin;
use std::sync::Arc;

use futures::future::{FutureExt, select};
use futures::stream::{FuturesUnordered, StreamExt};
use tokio::sync::oneshot;
use tokio::task::coop::unconstrained;
use tokio::time::Instant;
use tracing::Span;

use super::call::{Order, within_limits};

use crate::context::CacheContext;
use crate::error::{ErrorKind, catch};
use crate::flight::{Answer, Request, Ticket};
use crate::jobs::{Limiter, Purpose};
use crate::key::{Key, Value};
use crate::shared_tier::{Lease, Question, Reply, Rounds, SharedTier};
use crate::stats::Counter;
use crate::store::Store;
use crate::util::log;

pub(super) struct Inquiry<'a, K, V> {
    store: &'a Store<K, V>,
    /// A request leaves when it is answered, or goes to the source.
    requests: Vec<Option<Request<K, V>>>,
    rounds: Rounds<V>,
    asked_at: Option<Instant>,
}

impl<'a, K: Key, V: Value> Inquiry<'a, K, V> {
    /// It also readies `order` for the calls of the source that follow.
    pub(super) fn new(
        store: &'a Store<K, V>,
        tier: &dyn SharedTier<K, V>,
        requests: Vec<Request<K, V>>,
        order: &mut Order,
    ) -> Self {
        order.skips_tier = true;
        if order.askers.is_empty() {
            order.askers.push(log::span(Span::current));
        }
        let questions = Vec::from_iter(requests.iter().map(|request| {
            let probe = || store.keys.probe_hashed(&request.key, request.ticket.hash());
            let age = || store.peek(&probe(), |_, (age, _)| age);
            let is_reload = matches!(order.purpose, Purpose::Refresh | Purpose::Reload);
            Question {
                key: &request.key,
                wishes: request.ticket.wishes(),
                local_age: is_reload.then(|| catch(age).ok()?).flatten(),
            }
        }));
        Self {
            rounds: tier.look_up(&questions, order.purpose),
            requests: requests.into_iter().map(Some).collect(),
            asked_at: order.asked_at,
            store,
        }
    }

    pub(super) fn is_over(&self) -> bool {
        self.requests.iter().all(Option::is_none)
    }

    /// Answers the keys that the tier's next round can, and returns those that are for the source. A
    /// source that `runs_once` gets all its keys together, so with it there is then no more to wait for.
    pub(super) async fn next_round(
        &mut self,
        limiter: Option<&Limiter>,
        runs_once: bool,
    ) -> Vec<Request<K, V>> {
        let (store, context) = (self.store, &self.store.context);
        let round = pin!(self.rounds.next().map(Ok));
        let replies = match within_limits(context, self.asked_at, round).await {
            Ok(Some(replies)) => replies,
            Ok(None) => return self.requests.drain(..).flatten().collect(),
            Err(error) => {
                let has_failed = error.kind() == ErrorKind::TimedOut;
                context.stats.add(Counter::LoadFailures, has_failed.into());
                let unanswered = self.requests.drain(..).flatten();
                unanswered.for_each(|request| request.ticket.answer(Err(error.clone())));
                return Vec::new();
            }
        };
        let (mut left, sharing) = (Vec::new(), FuturesUnordered::new());
        for (position, reply) in replies {
            let Some(mut request) = self.requests[position].take() else {
                continue;
            };
            match reply {
                Reply::Answer(answer) => {
                    let measure =
                        |(value, age, life)| store.measure(&request.key, value).copied(age, life);
                    let answer = answer.and_then(|copy| catch(|| copy.map(measure)));
                    request.ticket.answer(answer);
                }
                Reply::Load(lease) => {
                    if let Some(lease) = lease {
                        let (detour, answered) = oneshot::channel();
                        request.ticket.detour = Some(detour);
                        sharing.push(share(context.clone(), self.asked_at, lease, answered));
                    }
                    left.push(request);
                }
                // Its holder may have it queued behind loaders that wait for keys in our own queue.
                Reply::Busy if limiter.is_some_and(|it| it.is_held_up_by(request.ticket.job())) => {
                    left.push(request);
                }
                Reply::Busy => self.requests[position] = Some(request),
            }
        }
        if !sharing.is_empty() {
            // Tokio's budget would pass a batch's answers on in slices, each with its own round trip.
            (context.spawner).spawn(unconstrained(sharing.collect::<()>()));
        }
        if runs_once && !left.is_empty() {
            left.extend(self.requests.drain(..).flatten());
        }
        left
    }
}

/// The waiters get their answer when the tier has it, or when `load_timeout` is up.
async fn share<K: Key, V: Value>(
    context: Arc<CacheContext>,
    asked_at: Option<Instant>,
    lease: Lease<V>,
    answered: oneshot::Receiver<(Ticket<K, V>, Answer<V>)>,
) {
    let Ok((ticket, answer)) = answered.await else {
        return;
    };
    let shared = lease(match &answer {
        // Another process may well succeed.
        Err(error) if matches!(error.kind(), ErrorKind::Shutdown | ErrorKind::Overloaded) => None,
        Err(error) => Some(Err(error)),
        // What may not be stored here may not come back by way of the tier either.
        Ok(_) if ticket.is_detached() => None,
        Ok(loaded) => Some(Ok(loaded.as_ref().map(|loaded| &loaded.value))),
    });
    select(shared, pin!(context.overdue(asked_at))).await;
    ticket.answer(answer);
}
