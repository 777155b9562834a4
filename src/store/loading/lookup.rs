//! Answering a read from the cache, or else giving it a flight to join or to run.

use std::borrow::Borrow;

use futures::channel::oneshot;
use tokio::time::Instant;

use super::flights::{Extras, Flight, FlightId, FlightToken, Phase, Runner};
use super::guard::FlightGuard;
use super::outcome::{Outcome, ReadKind, Reader};
use super::refresh::WakeOnDrop;
use crate::clock::tokio_now;
use crate::error::{Error, ErrorKind};
use crate::jobs::{Job, Subscription};
use crate::stats::Counter;
use crate::store::metadata::Status;
use crate::store::read::{Fresh, Read, Reads};
use crate::store::txn::Txn;
use crate::store::{Key, KeyHash, OldValue, Probe, Store, Value};
use crate::util::slot::Slot;

pub(crate) enum Lookup<K, V> {
    /// The cache had the answer.
    Known(Outcome<V>),
    Joined(Subscription<Outcome<V>>, Option<Box<Conditions<K, V>>>),
    Started(Start<K, V>),
}

/// A flight that has just started, and that the caller must see through.
pub(crate) struct Start<K, V> {
    pub token: FlightToken,
    pub key: K,
    /// The present value, for a reload.
    pub old: Option<OldValue<V>>,
    /// Whether the key has an expired value, which `stale_if_slow` may serve meanwhile.
    pub has_fallback: bool,
}

/// What a waiter has to watch for besides the outcome of the flight that it has joined.
pub(crate) struct Conditions<K, V> {
    /// Gets the flight's guard if it becomes this waiter's turn to load.
    pub turn: Option<oneshot::Receiver<FlightGuard<K, V>>>,
    /// When the caller who is running the load will have had `load_timeout`.
    pub overdue_at: Option<Instant>,
    /// When `stale_if_slow` lets this waiter have the expired value.
    pub slow_at: Option<Instant>,
    /// A tag was invalidated between the start of the flight and the arrival of this waiter.
    pub is_late: bool,
}

impl<K, V> Default for Conditions<K, V> {
    fn default() -> Self {
        Self {
            turn: None,
            overdue_at: None,
            slow_at: None,
            is_late: false,
        }
    }
}

impl<K: Key, V: Value> Store<K, V> {
    /// Answers a read that [`quick_hit`](Self::quick_hit) did not, or gives it a flight.
    #[inline(never)]
    pub(crate) fn lookup<Q>(
        &self,
        probe: &Probe<'_, K, Q>,
        reader: Reader,
        wake: &mut WakeOnDrop<'_>,
    ) -> Lookup<K, V>
    where
        K: Borrow<Q>,
        Q: Eq + ToOwned<Owned = K> + ?Sized,
    {
        if reader.kind == ReadKind::Refresh {
            return self.lookup_for_refresh(probe, reader);
        }
        let counted = |counter| {
            if reader.retries == 0 {
                self.context.stats.add(counter, 1);
            }
        };
        let hit = |outcome| {
            counted(Counter::Hits);
            Lookup::Known(outcome)
        };
        if self.reads == Reads::RunHooks || self.lifetimes.of_absence > 0 {
            match self.read_if_fresh(probe) {
                Fresh::Value(value) => return hit(Outcome::Found(value)),
                Fresh::Absence if !reader.runs_init() => return hit(Outcome::NotFound),
                _ => {}
            }
        }

        let mut txn = self.lock(probe.hash);
        let slot = match txn.read(probe, wake) {
            Read::Value(value) => return hit(Outcome::Found(value)),
            Read::Absence(_) if !reader.runs_init() => return hit(Outcome::NotFound),
            Read::Absence(slot) | Read::Unusable(slot) => Some(slot),
            Read::Vacant => None,
        };
        counted(Counter::Misses);
        txn.state.meta.policy.prefetch(probe.hash.remixed());
        if let Some(outcome) = slot.and_then(|slot| txn.outcome_of_backoff(slot, reader)) {
            return Lookup::Known(outcome);
        }
        let fallback = slot.filter(|&slot| txn.status(slot) == Status::Lapsed);
        let mut lookup = txn.join_or_start(probe, reader, fallback);
        if let Lookup::Joined(flight, _) = &mut lookup {
            flight.join_as_miss();
            counted(Counter::CoalescedWaits);
        }
        lookup
    }

    /// Gives a flight to a caller who wants a new value, whatever the age of the present one.
    #[inline(never)]
    fn lookup_for_refresh<Q>(&self, probe: &Probe<'_, K, Q>, reader: Reader) -> Lookup<K, V>
    where
        K: Borrow<Q>,
        Q: Eq + ToOwned<Owned = K> + ?Sized,
    {
        let mut txn = self.lock(probe.hash);
        let Some(slot) = txn.find_live(probe) else {
            return txn.join_or_start(probe, reader, None);
        };
        let id = txn.state.flights.find(probe).map(|flight| flight.id);
        id.and_then(|id| txn.join(id, reader, None))
            .unwrap_or_else(|| Lookup::Started(txn.start_reload(slot)))
    }

    /// The value that `stale_if_error` is keeping for a key.
    pub(crate) fn expired_value(&self, probe: &Probe<'_, K>) -> Option<V> {
        let state = self.read_segment(probe.hash.get());
        let slot = state.find(probe)?;
        let is_lapsed = self.status(&state, slot, &self.now()) == Status::Lapsed;
        is_lapsed.then(|| state.entry(slot).value.clone())
    }

    pub(crate) fn subscribe(&self, token: &FlightToken) -> Subscription<Outcome<V>> {
        let mut state = self.write_segment(token.id.hash.get()).1;
        state.flights.get(token.id).subscribe()
    }

    /// Hands a flight to another job, which must not have started.
    pub(crate) fn reassign(&self, token: &mut FlightToken, job: Job) {
        if token.job != job {
            token.job = job.clone();
            let mut state = self.write_segment(token.id.hash.get()).1;
            state.flights.get(token.id).reassign(job);
        }
    }

    /// Starts afresh a flight whose guard a standby has been given.
    pub(crate) fn take_over(&self, mut token: FlightToken, key: K, reader: Reader) -> Start<K, V> {
        token.job = Job::new();
        let mut txn = self.lock(token.id.hash);
        let flight = txn.state.flights.get(token.id);
        flight.runner = self.runner_for(reader);
        flight.reassign(token.job.clone());
        self.note_start(flight);
        Start {
            token,
            key,
            old: None,
            has_fallback: self.lifetimes.grace > 0 && reader.kind != ReadKind::Refresh,
        }
    }

    /// Notes on a flight what its waiters will need to know about when it began.
    #[inline]
    fn note_start(&self, flight: &mut Flight<K, V>) {
        let settings = &self.context.settings;
        let is_timed = (flight.runner == Runner::Caller && settings.load_timeout.is_some())
            || settings.stale_if_slow.is_some();
        if is_timed || self.tags.is_some() {
            let extras: &mut Extras<K, V> = flight.extras.get_or_insert_default();
            extras.started_at = is_timed.then(tokio_now);
            extras.tag_mark = self.tags.as_ref().map(|tags| tags.invalidations.mark());
        }
    }

    #[inline]
    fn runner_for(&self, reader: Reader) -> Runner {
        // After a wait, `get_all_with` may have no closure left, and then has to pass the flight on.
        let may_decline = reader.retries > 0 && reader.kind == ReadKind::GetOnce;
        match reader.runs_init() || (may_decline && !self.has_loader) {
            true => Runner::Caller,
            false => Runner::Cache,
        }
    }
}

impl<K: Key, V: Value> Txn<'_, K, V> {
    /// Under `failure_backoff`, what the key's last load gave, if it is too soon for another.
    #[cold]
    fn outcome_of_backoff(&self, slot: Slot, reader: Reader) -> Option<Outcome<V>> {
        let failure = self.state.meta.failures.get(&slot)?;
        if self.now.get() >= failure.retry_at {
            return None;
        }
        let error = failure.error.clone();
        match self.status(slot) {
            Status::Lapsed => Some(Outcome::Fallback(
                self.state.entry(slot).value.clone(),
                error,
            )),
            _ => (reader.accepts_error(&error)).then_some(Outcome::Failed(error)),
        }
    }

    /// For a key with no live value. `fallback` is the slot of its expired value, if it has one.
    #[inline]
    fn join_or_start<Q>(
        &mut self,
        probe: &Probe<'_, K, Q>,
        reader: Reader,
        fallback: Option<Slot>,
    ) -> Lookup<K, V>
    where
        K: Borrow<Q>,
        Q: Eq + ToOwned<Owned = K> + ?Sized,
    {
        if let Some(flight) = self.state.flights.find(probe) {
            let id = flight.id;
            match flight.phase {
                // A reload that has outlived its entry may never return, so a miss does not wait for it.
                Phase::Reloading => flight.phase = Phase::Superseded,
                Phase::ReloadingIfKept => self.state.flights.detach(id),
                _ => {
                    if let Some(joined) = self.join(id, reader, fallback) {
                        return joined;
                    }
                }
            }
        }
        let (key, has_fallback) = (probe.key.to_owned(), fallback.is_some());
        let kind = (Phase::Loading, self.store.runner_for(reader));
        Lookup::Started(Start {
            token: self.start_flight(key.clone(), probe.hash, kind),
            key,
            old: None,
            has_fallback,
        })
    }

    /// Joins a flight. If it is of no use to `reader`, this makes way for a new one and gives `None`.
    fn join(
        &mut self,
        id: FlightId,
        reader: Reader,
        fallback: Option<Slot>,
    ) -> Option<Lookup<K, V>> {
        let settings = &self.store.context.settings;
        let flight = self.state.flights.get(id);
        let is_run_by_caller = flight.runner == Runner::Caller;
        let started_at = flight.extras.as_ref().and_then(|extras| extras.started_at);
        let after = |wait| started_at?.checked_add(wait);
        let overdue_at = (settings.load_timeout.filter(|_| is_run_by_caller)).and_then(|timeout| {
            // One `init` would only queue behind another, so it does not count that one's time in the
            // queue. If it did, a long queue would keep a busy key from ever being stored.
            let admitted_at = reader.runs_init().then(|| flight.job.admitted_at());
            admitted_at.flatten().or(started_at)?.checked_add(timeout)
        });
        let slow_at = fallback.and(settings.stale_if_slow).and_then(after);
        let has_passed = |time: Option<Instant>| time.is_some_and(|time| time <= tokio_now());
        let is_late = flight.tag_mark().is_some_and(|mark| mark.is_outdated());

        if has_passed(overdue_at) {
            self.state.flights.detach(id);
            return None;
        }
        if let Some(slot) = fallback.filter(|_| has_passed(slow_at)) {
            let value = self.state.entry(slot).value.clone();
            let error = Error::new(ErrorKind::TimedOut);
            return Some(Lookup::Known(Outcome::Fallback(value, error)));
        }
        if is_late && reader.kind == ReadKind::GetOnce {
            flight.phase = Phase::Superseded;
            return None;
        }

        let may_have_to_load = is_run_by_caller || reader.runs_init();
        let conditions = (may_have_to_load || is_late || slow_at.is_some()).then(|| Conditions {
            turn: may_have_to_load.then(|| flight.add_standby(reader)),
            overdue_at,
            slow_at,
            is_late,
        });
        Some(Lookup::Joined(flight.subscribe(), conditions.map(Box::new)))
    }

    /// Unless it is for an update, the key must have no flight that a reader could join.
    pub(in crate::store) fn start_flight(
        &mut self,
        key: K,
        hash: KeyHash,
        (phase, runner): (Phase, Runner),
    ) -> FlightToken {
        let (id, job) = (self.state.flights.next_id(hash), Job::new());
        let mut flight = Flight {
            key,
            id,
            phase,
            runner,
            job: job.clone(),
            promise: None,
            extras: None,
        };
        self.store.note_start(&mut flight);
        self.state.flights.put(flight);
        FlightToken {
            id,
            job,
            quiet: false,
        }
    }
}
