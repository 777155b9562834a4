//! The store's side of loading: joining or starting a flight, and ending it.

use std::borrow::Borrow;

use super::commit::{Origin, Plan};
use super::flights::{Flight, Phase};
use super::read::Known;
use super::txn::{Status, Txn};
use super::{BatchStart, FlightToken, Key, Outcome, Probe, Store, Value, WakeOnDrop, Weigher};
use crate::clock::Nanos;
use crate::error::{Error, ErrorKind, catch};
use crate::jobs::{JobId, Promise, Subscription};
use crate::stats::Counter;

/// A value on its way into the cache.
pub(crate) struct Loaded<V> {
    pub value: V,
    pub weight: u64,
    /// How long ago it left its source.
    pub age: Nanos,
}

impl<V> Loaded<V> {
    /// Runs the weigher, so call it with no lock held.
    #[inline]
    pub fn new<K>(key: &K, value: V, weigher: Option<&Weigher<K, V>>) -> Self {
        Self {
            weight: weigher.map_or(1, |weigh| weigh(key, &value)),
            value,
            age: 0,
        }
    }

    /// The same value, having left its source `age` ago.
    #[cfg_attr(not(feature = "redis"), allow(dead_code))]
    pub fn aged(self, age: Nanos) -> Self {
        Self { age, ..self }
    }
}

/// What a source said about one key.
pub(crate) type Answer<V> = Result<Option<Loaded<V>>, Error>;

/// A flight that has just started, and that the caller must see through.
pub(crate) struct Start<K, V> {
    pub token: FlightToken,
    pub key: K,
    /// The present value, for a reload.
    pub old: Option<V>,
}

pub(crate) enum Lookup<K, V> {
    /// The cache had the answer.
    Known(Outcome<V>),
    Joined(Subscription<Outcome<V>>),
    Started(Start<K, V>),
}

/// A flight that has ended, and whose waiters have yet to hear.
#[must_use]
pub(crate) struct Landing<'a, V> {
    outcome: Outcome<V>,
    promise: Option<Promise<Outcome<V>>>,
    cache: &'a str,
    logged: bool,
}

impl<V: Value> Landing<'_, V> {
    /// Tells the waiters.
    pub fn notify(self) {
        let unheard = match self.promise {
            Some(promise) => promise.keep(self.outcome).err(),
            None => Some(self.outcome),
        };
        if let Some(Outcome::Failed(error)) = unheard.filter(|_| !self.logged) {
            tracing::warn!(cache = self.cache, %error, "a load failed after its callers had left");
        }
    }

    /// Tells the waiters, and keeps the outcome for the caller too.
    #[inline]
    pub fn share(self) -> Outcome<V> {
        if let Some(promise) = self.promise {
            let _ = promise.keep(catch(|| self.outcome.clone()).unwrap_or_else(Outcome::Failed));
        }
        self.outcome
    }
}

impl<K: Key, V: Value> Store<K, V> {
    /// Answers a read that [`quick_hit`](Self::quick_hit) did not, or gives it a flight.
    #[inline]
    pub fn lookup<Q>(&self, probe: &Probe<'_, K, Q>, wake: &mut WakeOnDrop<'_>) -> Lookup<K, V>
    where
        K: Borrow<Q>,
        Q: Eq + ToOwned<Owned = K> + ?Sized + 'static,
    {
        let hit = |outcome| {
            self.context.stats.add(Counter::Hits, 1);
            Lookup::Known(outcome)
        };
        let mut txn = match self.unlocked_hit(probe) {
            Known::Value(value) => return hit(Outcome::Found(value)),
            Known::Absent => return hit(Outcome::NotFound),
            Known::Nothing => self.lock(probe.hash),
        };
        match txn.read(probe, wake) {
            Known::Value(value) => hit(Outcome::Found(value)),
            Known::Absent => hit(Outcome::NotFound),
            Known::Nothing => {
                self.context.stats.add(Counter::Misses, 1);
                let mut lookup = txn.join_or_start_load(probe);
                match &mut lookup {
                    // The read leaves no entry behind but a lapsed one.
                    Lookup::Started(start) => start.token.vacant = self.lifetimes.grace == 0,
                    Lookup::Joined(flight) => {
                        flight.join_as_miss();
                        self.context.stats.add(Counter::CoalescedWaits, 1);
                    }
                    Lookup::Known(_) => {}
                }
                lookup
            }
        }
    }

    /// Gives a flight to a caller who wants a new value, whatever the age of the present one.
    pub fn lookup_for_refresh<Q>(&self, probe: &Probe<'_, K, Q>) -> Lookup<K, V>
    where
        K: Borrow<Q>,
        Q: Eq + ToOwned<Owned = K> + ?Sized + 'static,
    {
        let mut txn = self.lock(probe.hash);
        let Some(slot) = txn.find_live(probe) else {
            return txn.join_or_start_load(probe);
        };
        if let Some(flight) = txn.state.flights.find(probe) {
            return Lookup::Joined(txn.state.flights.subscribe(flight));
        }
        Lookup::Started(txn.start_reload(slot))
    }

    pub fn subscribe(&self, token: &FlightToken) -> Subscription<Outcome<V>> {
        self.lock(token.hash).state.flights.subscribe(token.index)
    }

    /// Hands a flight to another job, which must not have started.
    pub fn reassign(&self, token: &mut FlightToken, job: JobId) {
        if token.job != job {
            token.job = job.clone();
            self.lock(token.hash)
                .state
                .flights
                .reassign(token.index, job);
        }
    }

    /// Stores the answer, unless a write has come between, and ends the flight in the same step.
    #[inline]
    pub fn finish(&self, token: FlightToken, mut answer: Answer<V>) -> Landing<'_, V> {
        let mut copy = None;
        if let Ok(Some(loaded)) = &answer
            && let Err(panic) = catch(|| copy = Some(loaded.value.clone()))
        {
            let _ = catch(|| drop(std::mem::replace(&mut answer, Err(panic))));
        }

        // A load that ends because its cache is gone has not failed.
        let mut logged = token.quiet || answer.is_err() && self.context.shutdown.is_closed();
        let origin = if token.vacant {
            Origin::Miss
        } else {
            Origin::Loader
        };
        let mut txn = self.lock(token.hash);
        let Flight {
            key,
            hash,
            phase,
            promise,
            ..
        } = txn.state.flights.end(token);
        let probe = self.keys.probe_hashed(&key, hash);
        let planned = match &answer {
            Ok(loaded) => catch(|| txn.plan_landing(&probe, phase, loaded.as_ref(), origin)),
            Err(error) => Err(error.clone()),
        };
        let failure = match planned {
            Ok(Some(plan)) => {
                txn.commit(plan, key, &mut copy);
                None
            }
            Ok(None) => {
                txn.discard(key);
                None
            }
            Err(error) => {
                let fallback = catch(|| txn.recover(&probe, phase, &error));
                txn.discard(key);
                Some((error, fallback.ok().flatten()))
            }
        };
        drop(txn);

        let cache = self.context.settings.label();
        let outcome = match (failure, answer) {
            (None, Ok(Some(loaded))) => Outcome::Found(loaded.value),
            (None, _) => Outcome::NotFound,
            (Some((error, Some(stale))), _) => {
                if !logged {
                    tracing::warn!(cache, %error, "a load failed, so an expired value is served");
                }
                Outcome::Fallback(stale, error)
            }
            (Some((error, None)), _) => {
                if !logged && matches!(phase, Phase::Reloading | Phase::ReloadingIfKept) {
                    logged = true;
                    tracing::warn!(cache, %error, "a reload failed, so the old value is kept");
                }
                Outcome::Failed(error)
            }
        };
        Landing {
            outcome,
            promise,
            cache,
            logged,
        }
    }

    /// Readies a value to be stored. It runs the user's code, so call it with no lock held.
    pub fn prepare(&self, key: &K, value: V) -> Loaded<V> {
        Loaded::new(key, value, self.weigher.as_ref())
    }

    /// Has writes noted for the sake of a bulk load, for as long as the result lives.
    pub fn open_batch(&self) -> BatchStart {
        self.open_batches.open(self.context.timeline.now())
    }

    /// Stores a key that a batch was not asked for, unless anything newer has happened to it.
    pub fn offer(&self, key: K, loaded: Loaded<V>, batch: &BatchStart) {
        let probe = self.keys.probe(&key);
        let mut value;
        let mut txn = self.lock(probe.hash);
        let is_newer = |slot| txn.state.records[slot].written_at > batch.time;
        if txn.state.journal.is_untouched_since(probe.hash, batch)
            && !txn.find(&probe).is_some_and(is_newer)
            && txn.state.flights.find(&probe).is_none()
        {
            let plan = txn.plan(&probe, Some(&loaded), Origin::Loader);
            value = Some(loaded.value);
            txn.commit(plan, key, &mut value);
        }
    }
}

impl<K: Key, V: Value> Txn<'_, K, V> {
    /// For a key with no live value.
    #[inline]
    fn join_or_start_load<Q>(&mut self, probe: &Probe<'_, K, Q>) -> Lookup<K, V>
    where
        K: Borrow<Q>,
        Q: Eq + ToOwned<Owned = K> + ?Sized + 'static,
    {
        let flights = &mut self.state.flights;
        match flights.find(probe) {
            Some(flight) if flights.phase(flight) == Phase::Loading => {
                return Lookup::Joined(flights.subscribe(flight));
            }
            // A reload that has outlived its entry may never return, so a miss does not wait for it.
            Some(flight) => flights.detach(flight),
            None => {}
        }
        let key = probe.key.to_owned();
        let token = flights.start(key.clone(), probe.hash, Phase::Loading);
        Lookup::Started(Start {
            token,
            key,
            old: None,
        })
    }

    #[inline]
    fn plan_landing(
        &mut self,
        probe: &Probe<'_, K>,
        phase: Phase,
        loaded: Option<&Loaded<V>>,
        origin: Origin,
    ) -> Option<Plan> {
        let counts = match phase {
            Phase::Loading | Phase::Reloading => true,
            Phase::ReloadingIfKept => self.find_live(probe).is_some(),
            Phase::Detached => false,
        };
        if counts && phase != Phase::Loading && loaded.is_none() {
            // The removal leaves no record, and an older batch must not bring the key back.
            let newest_batch = self.store.open_batches.newest();
            self.state.journal.note(probe.hash, newest_batch);
        }
        counts.then(|| self.plan(probe, loaded, origin))
    }

    /// After a failure: backs off a stale entry, or finds an expired value to answer with.
    fn recover(&mut self, probe: &Probe<'_, K>, phase: Phase, error: &Error) -> Option<V> {
        let slot = self.find(probe)?;
        let source_failed = !matches!(error.kind(), ErrorKind::Recursive | ErrorKind::Shutdown);
        match self.status(slot) {
            Status::Live if phase != Phase::Detached => self.back_off(slot),
            Status::Lapsed if source_failed => {
                return Some(self.with_value(slot, |_, value| value.clone()));
            }
            _ => {}
        }
        None
    }
}
