//! Waiting for a flight that may not have the last word.
//!
//! Most waiters only wait for their flight's outcome. One needs this module if the flight is run by a
//! caller, who may leave or take too long; if it cannot return every outcome; if it may have an expired
//! value after `stale_if_slow`; or if a tag was invalidated before it joined.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Context, Poll};

use futures::future::{BoxFuture, FutureExt};
use tokio::time::Instant;

use super::pending::{Pending, Step};
use crate::clock::tokio_now;
use crate::context::CacheContext;
use crate::error::{Error, ErrorKind, catch};
use crate::jobs::Wait;
use crate::store::{
    Conditions, FlightGuard, Key, KeyHash, Lookup, Outcome, Reader, Store, Value, WakeOnDrop,
};

pub(super) struct Waiter<K, V> {
    pub context: Arc<CacheContext>,
    pub store: Arc<Store<K, V>>,
    pub key: K,
    pub hash: KeyHash,
    pub reader: Reader,
}

enum Event<K, V> {
    /// It is this waiter's turn to run the flight.
    Turn(FlightGuard<K, V>),
    Ended(Outcome<V>),
    TimeIsUp,
}

/// The flight that a waiter has joined.
struct Joined<K, V> {
    wait: Wait<Outcome<V>>,
    conditions: Conditions<K, V>,
}

impl<K: Key, V: Value> Waiter<K, V> {
    pub(super) fn watch(
        self,
        wait: Wait<Outcome<V>>,
        conditions: Conditions<K, V>,
    ) -> Pending<K, V> {
        Pending::Watching(Box::pin(self.wait(Joined { wait, conditions })))
    }

    async fn wait(mut self, mut joined: Joined<K, V>) -> Step<K, V> {
        loop {
            let Conditions {
                overdue_at,
                slow_at,
                ..
            } = joined.conditions;
            let time = overdue_at.into_iter().chain(slow_at).min();
            let mut timer = time.map(|time| sleep_until(&self.context, time, self.reader));
            let event = poll_fn(|cx| joined.poll(&mut timer, cx)).await;
            drop(timer);
            // Any flight after the one that has ended began after this waiter arrived.
            let may_be_late = joined.conditions.is_late && matches!(event, Event::TimeIsUp);
            match event {
                Event::Turn(guard) => {
                    drop(joined);
                    let (token, reader) = (guard.into_token(), self.reader.retrying());
                    return Step::Load(self.store.take_over(token, self.key, reader));
                }
                Event::Ended(Outcome::Invalidated(_)) if joined.conditions.is_late => {}
                Event::Ended(outcome) if self.reader.accepts(&outcome) => {
                    return Step::Done(outcome);
                }
                Event::TimeIsUp if time == slow_at => {
                    let probe = self.store.keys.probe_hashed(&self.key, self.hash);
                    if let Ok(Some(value)) = catch(|| self.store.expired_value(&probe)) {
                        return Step::Done(Outcome::Fallback(
                            value,
                            Error::new(ErrorKind::TimedOut),
                        ));
                    }
                    joined.conditions.slow_at = None;
                    continue;
                }
                // A flight that is overdue is detached by the next look-up.
                Event::Ended(_) | Event::TimeIsUp => {}
            }
            drop(joined);
            joined = match self.look_up_again() {
                Ok(joined) => joined,
                Err(step) => return step,
            };
            joined.conditions.is_late &= may_be_late;
        }
    }

    fn look_up_again(&mut self) -> Result<Joined<K, V>, Step<K, V>> {
        self.reader = self.reader.retrying();
        let (store, reader) = (&self.store, self.reader);
        let probe = store.keys.probe_hashed(&self.key, self.hash);
        let lookup =
            catch(|| store.lookup(&probe, reader, &mut WakeOnDrop::new(&self.context.alarm)));
        let failed = |error| Step::Done(Outcome::Failed(error));
        match lookup.map_err(failed)? {
            Lookup::Known(outcome) => Err(Step::Done(outcome)),
            Lookup::Started(start) => Err(Step::Load(start)),
            Lookup::Joined(flight, conditions) => Ok(Joined {
                wait: flight.wait().map_err(failed)?,
                conditions: conditions.map_or_else(Conditions::default, |boxed| *boxed),
            }),
        }
    }
}

impl<K, V: Value> Joined<K, V> {
    fn poll(
        &mut self,
        timer: &mut Option<BoxFuture<'_, ()>>,
        cx: &mut Context<'_>,
    ) -> Poll<Event<K, V>> {
        // The turn is asked first, since it is given just before the outcome that it makes up for.
        if let Some(turn) = &mut self.conditions.turn
            && let Poll::Ready(guard) = turn.poll_unpin(cx)
        {
            self.conditions.turn = None;
            if let Ok(guard) = guard {
                return Poll::Ready(Event::Turn(guard));
            }
        }
        if let Poll::Ready(outcome) = self.wait.poll_unpin(cx) {
            return Poll::Ready(Event::Ended(outcome.into()));
        }
        match timer {
            Some(timer) => timer.poll_unpin(cx).map(|()| Event::TimeIsUp),
            None => Poll::Pending,
        }
    }
}

fn sleep_until(context: &CacheContext, time: Instant, reader: Reader) -> BoxFuture<'_, ()> {
    let duration = time.saturating_duration_since(tokio_now());
    match reader.is_blocking {
        // Tokio's timer would never fire if the blocked thread is the one that drives it.
        true => Box::pin(context.spawner.sleep_on_timer_thread(duration)),
        false => Box::pin(context.spawner.sleep(duration)),
    }
}
