//! Ending a flight: storing its answer, and deciding what its waiters get.
//!
//! A flight that a caller was running does not end when that caller leaves. Its token goes to one
//! standby, who alone is woken. Likewise, if a flight ends in a way that some standby cannot return, a
//! new flight is started for that standby under the same lock, so that newcomers cannot keep it
//! waiting for ever.

use std::sync::Arc;

use super::flights::{Extras, Flight, FlightToken, Phase, Runner, Standby};
use super::guard::FlightGuard;
use super::outcome::{InitError, Outcome};
use crate::error::{Error, ErrorKind, catch};
use crate::jobs::Promise;
use crate::store::after_unlock::warn_of_panic;
use crate::store::commit::{Plan, Writer};
use crate::store::metadata::{Failure, Status};
use crate::store::records::Kind;
use crate::store::txn::Txn;
use crate::store::{Key, Loaded, Probe, RemovalCause, Store, Value};
use crate::util::log::log_warning;
use crate::util::sync::interleave;

/// What a source said about one key.
pub(crate) type Answer<V> = Result<Option<Loaded<V>>, Error>;

/// A flight that has ended, and whose waiters have yet to hear.
#[must_use]
pub(crate) struct Completion<'a, K, V> {
    outcome: Outcome<V>,
    promise: Option<Promise<Outcome<V>>>,
    /// Dropping it wakes the standbys, so it is kept until they have an outcome to wake for.
    _extras: Option<Box<Extras<K, V>>>,
    cache: &'a str,
    is_logged: bool,
}

impl<K, V: Value> Completion<'_, K, V> {
    /// Tells the waiters.
    pub(crate) fn notify(self) {
        let unheard = match self.promise {
            Some(promise) => promise.keep(self.outcome).err(),
            None => Some(self.outcome),
        };
        if let Some(Outcome::Failed(error)) = unheard.filter(|_| !self.is_logged) {
            warn(
                self.cache,
                &error,
                "a load failed after its callers had left",
            );
        }
    }

    /// Tells the waiters, and keeps the outcome for the caller too.
    #[inline]
    pub(crate) fn share(self) -> Outcome<V> {
        if let Some(promise) = self.promise {
            let _ = promise.keep(catch(|| self.outcome.clone()).unwrap_or_else(Outcome::Failed));
        }
        self.outcome
    }
}

fn warn(cache: &str, error: &Error, message: &str) {
    log_warning!(cache, %error, "{message}");
}

/// What became of an answer under the lock.
enum Settled<V> {
    /// It stands, whether or not it was stored.
    Answered,
    /// One of its tags has been invalidated.
    Invalidated,
    /// It was an error, or the user's code panicked over it. There may be an expired value to offer.
    Failed(Error, Option<V>),
}

impl<K: Key, V: Value> Store<K, V> {
    /// Stores the answer, unless a write has come between, and ends the flight in the same step.
    pub(crate) fn finish(
        self: &Arc<Self>,
        token: FlightToken,
        mut answer: Answer<V>,
    ) -> Completion<'_, K, V> {
        let mut copy = None;
        if let Ok(Some(loaded)) = &answer
            && let Err(panic) = catch(|| copy = Some(loaded.value.clone()))
        {
            let _ = catch(|| drop(std::mem::replace(&mut answer, Err(panic))));
        }

        let (hash, cache) = (token.id.hash, self.label());
        let mut txn = self.lock(hash);
        let flight = txn.state.flights.take(token.id);
        // A guard that is dropped answers with `Shutdown`, which no caller's `init` can.
        let is_dropped = matches!(&answer, Err(error) if error.kind() == ErrorKind::Shutdown);
        if is_dropped && flight.runner == Runner::Caller {
            return self.abandon(txn, flight, token);
        }
        // A key for the next flight, in case a standby cannot accept how this one ends.
        let spare_key = match (&answer, &flight.extras) {
            (Err(_) | Ok(None), Some(_)) if flight.phase == Phase::Loading => {
                catch(|| flight.key.clone()).ok()
            }
            _ => None,
        };
        let (phase, promise, mut extras) = (flight.phase, flight.promise, flight.extras);
        let settled = txn.settle(flight.key, &token, phase, &extras, &answer, &mut copy);

        // A load that ends because its cache is gone has not failed.
        let mut is_logged = token.quiet || answer.is_err() && self.context.shutdown.is_closed();
        let mut unused_value = None;
        let outcome = match (settled, answer) {
            (Settled::Answered, Ok(Some(loaded))) => Outcome::Found(loaded.value),
            (Settled::Invalidated, Ok(Some(loaded))) => Outcome::Invalidated(loaded.value),
            (Settled::Answered | Settled::Invalidated, _) => Outcome::NotFound,
            (Settled::Failed(error, fallback), answer) => {
                unused_value = Some(answer);
                match fallback {
                    Some(expired) => Outcome::Fallback(expired, error),
                    None => Outcome::Failed(error),
                }
            }
        };
        let successor = spare_key.and_then(|key| {
            let Some(standby) = extras.as_mut()?.standby_refusing(&outcome) else {
                txn.discard(key);
                return None;
            };
            let kind = (Phase::Loading, Runner::Caller);
            Some((standby, txn.start_flight(key, hash, kind)))
        });
        drop(txn);
        if copy.is_some() {
            // The value was not stored. A panic in its destructor must not strand the waiters.
            warn_of_panic(catch(|| drop(copy)), cache);
            warn_of_panic(catch(|| drop(unused_value)), cache);
        }

        if let Some((standby, token)) = successor {
            self.hand_over(standby, token);
        }
        let is_reload = matches!(phase, Phase::Reloading | Phase::ReloadingIfKept);
        match &outcome {
            _ if is_logged => {}
            Outcome::Fallback(_, error) => {
                warn(cache, error, "a load failed, so an expired value is served");
            }
            // Its caller has it, and nothing about it can be shown.
            Outcome::Failed(error) if InitError::unwrap(error).is_some() => is_logged = true,
            Outcome::Failed(error) if is_reload => {
                is_logged = true;
                warn(cache, error, "a reload failed, so the old value is kept");
            }
            _ => {}
        }
        Completion {
            outcome,
            promise,
            _extras: extras,
            cache,
            is_logged,
        }
    }

    /// Passes on a flight whose caller has left, or ends it if there is nobody to pass it to. One
    /// that will not be stored ends too, and its waiters start another.
    #[cold]
    fn abandon(
        self: &Arc<Self>,
        mut txn: Txn<'_, K, V>,
        mut flight: Flight<K, V>,
        token: FlightToken,
    ) -> Completion<'_, K, V> {
        let mut completion = Completion {
            outcome: Outcome::Abandoned,
            promise: None,
            _extras: None,
            cache: self.label(),
            is_logged: true,
        };
        if flight.phase == Phase::Loading
            && let Some(standby) = flight.extras.as_mut().and_then(|all| all.next_standby())
        {
            txn.state.flights.put(flight);
            drop(txn);
            self.hand_over(standby, token);
        } else {
            txn.discard(flight.key);
            (completion.promise, completion._extras) = (flight.promise, flight.extras);
        }
        completion
    }

    /// No lock may be held: if the standby has just left, the guard is dropped, and passes the flight on.
    fn hand_over(self: &Arc<Self>, standby: Standby<K, V>, token: FlightToken) {
        interleave();
        drop(standby.turn.send(FlightGuard::new(self, token)));
    }
}

impl<K: Key, V: Value> Txn<'_, K, V> {
    /// Stores an answer if it still counts, or notes its failure. `copy` is a copy of its value.
    #[inline]
    fn settle(
        &mut self,
        key: K,
        token: &FlightToken,
        phase: Phase,
        extras: &Option<Box<Extras<K, V>>>,
        answer: &Answer<V>,
        copy: &mut Option<V>,
    ) -> Settled<V> {
        let probe = self.store.keys.probe_hashed(&key, token.id.hash);
        let tag_mark = extras.as_ref().and_then(|extras| extras.tag_mark.as_ref());
        let error = match answer {
            Ok(Some(loaded)) if self.store.has_invalidated_tag(&loaded.tags, tag_mark) => {
                self.discard(key);
                return Settled::Invalidated;
            }
            Ok(loaded) => match catch(|| self.plan_answer(&probe, phase, loaded.as_ref())) {
                Ok(Some(plan)) => {
                    return match self.commit_unless_invalidated(&plan, key, copy, tag_mark) {
                        true => Settled::Answered,
                        false => Settled::Invalidated,
                    };
                }
                Ok(None) => {
                    self.discard(key);
                    return Settled::Answered;
                }
                Err(panic) => panic,
            },
            Err(error) => error.clone(),
        };
        let fallback = self.settle_failure(key, token, phase, &error);
        Settled::Failed(error, fallback)
    }

    /// Plans to store a value or an absence, if the flight that found it still counts.
    #[inline]
    fn plan_answer(
        &mut self,
        probe: &Probe<'_, K>,
        phase: Phase,
        loaded: Option<&Loaded<V>>,
    ) -> Option<Plan> {
        let counts = match phase {
            Phase::Loading | Phase::Reloading => true,
            Phase::ReloadingIfKept => self.find_live(probe).is_some(),
            Phase::Superseded => loaded.is_some() && self.find_live(probe).is_none(),
            Phase::Detached => false,
        };
        if !counts {
            return None;
        }
        if phase != Phase::Loading && loaded.is_none() {
            // The removal leaves no record, and an older batch must not bring the key back.
            self.store.journal.note(probe.hash.wide());
        }
        let plan = self.plan(probe, loaded, Writer::Loader);
        let flights = &mut self.state.flights;
        flights.detach_if(probe, |other| other.phase == Phase::Superseded);
        if phase == Phase::Superseded
            && let Some(newer) = flights.find(probe)
            && newer.phase == Phase::Loading
        {
            newer.phase = Phase::Reloading;
        }
        Some(plan)
    }

    /// Backs off from a key whose load has failed. Returns its expired value, if that may be served.
    #[cold]
    fn settle_failure(
        &mut self,
        key: K,
        token: &FlightToken,
        phase: Phase,
        error: &Error,
    ) -> Option<V> {
        let hash = token.id.hash;
        let found = catch(|| self.state.find(&self.store.keys.probe_hashed(&key, hash)));
        let Ok(slot) = found else {
            self.discard(key);
            return None;
        };
        let was_the_source = !matches!(error.kind(), ErrorKind::Recursive | ErrorKind::Shutdown);
        let fallback = slot
            .filter(|&slot| was_the_source && self.status(slot) == Status::Lapsed)
            .and_then(|slot| catch(|| self.state.entry(slot).value.clone()).ok());

        let backoff = self.store.lifetimes.failure_backoff;
        let was_called = was_the_source && error.kind() != ErrorKind::Overloaded;
        match (slot.filter(|&slot| self.is_live_value(slot)), backoff) {
            (Some(slot), _) if phase != Phase::Detached => self.back_off_reload(slot),
            (None, Some(backoff)) if was_called && phase == Phase::Loading => {
                let earlier = slot.and_then(|slot| self.state.meta.failures.remove(&slot));
                let count = earlier
                    .as_ref()
                    .map_or(0, |run| run.count)
                    .saturating_add(1);
                self.after_unlock.deferred.drop_later(earlier);
                let failure = Failure {
                    error: error.clone(),
                    count,
                    retry_at: self.now.get().saturating_add(backoff.after(count)),
                };
                match slot {
                    Some(slot) if self.state.meta.records.kind(slot) != Kind::Failure => {
                        self.state.meta.failures.insert(slot, failure);
                    }
                    // An entry that is only a failure is made anew, which restarts its life.
                    _ => {
                        if let Some(slot) = slot {
                            self.remove(slot, RemovalCause::Replaced);
                        }
                        self.create_failure(key, hash, failure);
                        return None;
                    }
                }
            }
            _ => {}
        }
        self.discard(key);
        fallback
    }
}
