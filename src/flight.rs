//! One load for each key, however many ask. **Start reading here.**
//!
//! A *flight* is a key that is being loaded. Every read that misses calls [`claim`], which locks the
//! key's segment and gives one of three things:
//!
//! 1. **The answer**, if the cache has it after all.
//! 2. **A wait** for the flight that another caller has started. All who join await one shared future.
//! 3. **A [`Ticket`]** for a new flight, which the [driver](crate::load) takes to the source.
//!
//! The ticket is the only holder of the duty to end its flight, which it does by [`land`]. That stores the
//! value and removes the flight under one lock, so a reader sees either the flight or the value, and
//! never neither. Only then are the waiters woken.
//!
//! # When a ticket is dropped
//!
//! If the cache was running the load, its runtime has gone, and the waiters get `Shutdown`. But an
//! `init` runs in its caller, who may leave at any time. Its flight then stays, and is *offered* to the
//! waiter that has stood by longest, who alone is woken. That waiter has the flight only once it is
//! polled. Until then a newcomer may take it, and after a short grace more waiters are offered it too.
//! So a waiter that nobody polls holds up nobody. With no waiter left, the flight just ends.
//!
//! A flight can also end in a way that some waiter cannot return, such as an error of another type. A
//! new flight is then offered to that waiter under the same lock, so that newcomers who keep failing
//! cannot keep it waiting for ever.
//!
//! # When an `init` is slow
//!
//! After `load_timeout` a waiter starts a flight of its own, which *supersedes* the slow one. Both go
//! on, and whichever succeeds first answers the waiters of both. A value is stored unless a write, or a
//! flight that began later, has come first.

use std::borrow::Borrow;
use std::future::poll_fn;
use std::marker::PhantomData;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use futures::future::{BoxFuture, FutureExt};
use tokio::sync::oneshot::Receiver;
use tokio::task::coop::unconstrained;
use tokio::time::Instant;

use crate::clock::{Horizon, NEVER, Nanos, tokio_now};
use crate::entry::{Origin, Stamp};
use crate::error::{Error, ErrorKind, catch};
use crate::jobs::{Job, OnStall};
use crate::key::{Key, KeyHash, Probe, Value};
use crate::outcome::{InitError, Outcome, ReadKind, Reader, Served};
use crate::stats::Counter;
use crate::store::{
    Audience, Company, Condition, Cursor, Delivery, Failure, Flight, FlightId, Keyed, Kind,
    Landing, Loaded, Locked, Meeting, NoHit, OldValue, OpenTo, Phase, Read, RemovalCause, Runner,
    Seat, Standby, Status, Store, Stored, Terms, earliest,
};
use crate::util::column::Bucket;

use crate::util::forget_empty;
use crate::util::runtime::release_woken_task;
use crate::util::sync::interleave;

/// What a source said about one key.
pub(crate) type Answer<V> = Result<Option<Loaded<V>>, Error>;

/// A store that is borrowed for as long as a load stays in its caller. Every thread would otherwise
/// write to its reference count.
pub(crate) type BorrowedStore<'a, K, V> = &'a Arc<Store<K, V>>;

/// What a read that has missed is to do.
pub(crate) enum Claim<'a, K, V> {
    Follow(Pending<K, V>),
    Lead(Request<K, V, BorrowedStore<'a, K, V>>),
}

/// One key on its way to a source.
pub(crate) struct Request<K, V, S: Borrow<Arc<Store<K, V>>> = Arc<Store<K, V>>> {
    pub key: K,
    /// The present value, for a reload.
    pub old: Option<Box<OldValue<V>>>,
    pub ticket: Ticket<K, V, S>,
}

/// What a caller holds once it has done all that it can without waiting.
pub(crate) enum Pending<K, V> {
    Ready(Outcome<V>),
    /// The flight's outcome is all that there is to wait for.
    Waiting(Waiter<V>),
    /// There is more to watch for: see [`Watcher`]. It is boxed, so that the future of a read has no
    /// room for what it seldom needs.
    Watching(BoxFuture<'static, Step<K, V>>),
}

/// How a wait ends: with what is left to wait for, or with a key that it has fallen to the waiter to load.
type Step<K, V> = Result<Pending<K, V>, Request<K, V>>;

// ---- Claiming a key ----

/// Answers a read that [`Store::hit`] did not, or gives it a flight to wait for or to run. A panic in
/// the user's code becomes the read's outcome.
///
/// It sets `has_queued` if it has queued a reload, for which the caller must ring the bell.
#[inline(always)]
pub(crate) fn claim<'a, K, V, Q>(
    store: &'a Arc<Store<K, V>>,
    probe: &Probe<'_, K, Q>,
    reader: &Reader,
    has_queued: &mut bool,
) -> Claim<'a, K, V>
where
    K: Key + Borrow<Q>,
    V: Value,
    Q: Eq + ToOwned<Owned = K> + ?Sized,
{
    // The rarer results are set aside here, which lets the usual one stay in registers.
    let mut known = None;
    let request = catch(
        #[inline(always)]
        || {
            let is_read = reader.kind != ReadKind::Refresh;
            if is_read
                && reader.wishes.is_none()
                && (store.has_read_hooks || store.lifetimes.of_absence > 0)
                && let Some(outcome) = hit_after_all(store, probe, reader)
            {
                known = Some(Claim::Follow(Pending::Ready(outcome)));
                return None;
            }
            let (id, job) = {
                let mut locked = store.lock_near(store.segments.of(probe.hash), probe.hash);
                locked.prefetch_for_admission(probe.hash);
                let entry = (locked.entries()).find_by(probe.hash, |key| probe.matches(key));
                let flight = locked.state.flights.find(probe, &|_| true);
                if !is_read || entry.is_some() || flight.is_some() || reader.wishes.is_some() {
                    known = Some(claim_known_key(store, locked, probe, reader, has_queued));
                    return None;
                }
                count(store, reader, probe.hash, false);
                let (key, runner) = (probe.key.to_owned(), runner_for(store, reader));
                start(&mut locked, (key, probe.hash), Phase::Loading, runner, true)
            };
            let ticket = Ticket::new(store, id, job, false);
            let (key, old) = (probe.key.to_owned(), None);
            Some(Request { key, old, ticket })
        },
    );
    match request {
        Ok(Some(request)) => {
            forget_empty(known);
            Claim::Lead(request)
        }
        Ok(None) => known.expect("it was set aside"),
        Err(panic) => Claim::Follow(Pending::Ready(Outcome::Failed(panic))),
    }
}

/// [`claim`] for a call that reads one key. All but `get` share this one copy of its code.
#[inline(never)]
pub(crate) fn claim_one<'a, K, V, Q>(
    store: &'a Arc<Store<K, V>>,
    probe: &Probe<'_, K, Q>,
    reader: &Reader,
) -> Claim<'a, K, V>
where
    K: Key + Borrow<Q>,
    V: Value,
    Q: Eq + ToOwned<Owned = K> + ?Sized,
{
    let mut bell = store.context.alarm.reload_bell();
    claim(store, probe, reader, &mut bell.is_wanted)
}

/// Finds the hits that [`Store::hit`] leaves, and that need no write lock: a value that the user's hooks
/// have to see, and a remembered absence.
#[inline(never)]
fn hit_after_all<K: Key + Borrow<Q>, V: Value, Q: Eq + ?Sized>(
    store: &Store<K, V>,
    probe: &Probe<'_, K, Q>,
    reader: &Reader,
) -> Option<Outcome<V>> {
    let outcome = match store.careful_hit(probe, Horizon::UNKNOWN) {
        Ok(value) => Outcome::found(value),
        Err(NoHit::Absence) if reader.accepts_absence() => Outcome::NotFound,
        Err(_) => return None,
    };
    count(store, reader, probe.hash, true);
    Some(outcome)
}

/// The rest of [`claim`] for a key that has an entry or a flight, for a refresh, and for `entry`.
#[inline(never)]
fn claim_known_key<'a, K, V, Q>(
    store: &'a Arc<Store<K, V>>,
    mut locked: Locked<'_, K, V>,
    probe: &Probe<'_, K, Q>,
    reader: &Reader,
    has_queued: &mut bool,
) -> Claim<'a, K, V>
where
    K: Key + Borrow<Q>,
    V: Value,
    Q: Eq + ToOwned<Owned = K> + ?Sized,
{
    let context = &store.context;
    let known = |outcome| Claim::Follow(Pending::Ready(outcome));
    let hit = |outcome| {
        count(store, reader, probe.hash, true);
        known(outcome)
    };
    // `fallback` is the bucket of an expired value that `stale_if_error` is keeping.
    let (mut old, mut fallback) = (None, None);
    if reader.kind == ReadKind::Refresh {
        old = (locked.find_live(probe)).and_then(|it| old_value(&locked, it));
    } else {
        let unusable = match locked.read(probe, has_queued) {
            Some(Read::Value(value, bucket)) => {
                let stamp = reader.wishes.map(|_| locked.stamp(bucket));
                return hit(Outcome::Found(Served::new(value, stamp)));
            }
            Some(Read::Absence(_)) if reader.accepts_absence() => return hit(Outcome::NotFound),
            Some(Read::Absence(bucket) | Read::Unusable(bucket)) => Some(bucket),
            None => None,
        };
        count(store, reader, probe.hash, false);
        fallback = unusable.filter(|&bucket| locked.status(bucket) == Status::Lapsed);
        if let Some(outcome) = unusable.and_then(|it| outcome_of_backoff(&mut locked, it, reader)) {
            return known(outcome);
        }
    }

    let (mut taken_over, mut is_second_try) = (None, false);
    if let Some(id) = locked.state.flights.joinable(probe) {
        let flight = locked.state.flights.get(id).expect(NOT_ENDED);
        match flight.meet(context, reader, (old.is_some(), fallback.is_some())) {
            Meeting::Joined(seat) => {
                drop(locked);
                context
                    .stats
                    .add(Counter::CoalescedWaits, reader.is_counted().into());
                let key = || probe.key.to_owned();
                return Claim::Follow(Pending::seated(store, seat, (&key, id.hash), reader));
            }
            Meeting::Slow => {
                let expired = fallback.and_then(|bucket| locked.fallback(bucket));
                return known(too_slow(expired.expect("only a value lapses")));
            }
            Meeting::TakeOver => taken_over = Some((id, assume(store, flight, reader))),
            Meeting::Superseded { was_overdue } => is_second_try = was_overdue,
            Meeting::Unwanted => locked.state.flights.detach(id),
        }
    }
    let (id, job) = taken_over.unwrap_or_else(|| {
        let (key, runner) = (probe.key.to_owned(), runner_for(store, reader));
        start_beside(&mut locked, key, probe.hash, old.is_some(), runner)
    });
    if (is_second_try || reader.wishes.is_some())
        && let Some(flight) = locked.state.flights.get(id)
    {
        flight.company().is_second_try |= is_second_try;
        flight.lead(reader);
    }
    drop(locked);
    let ticket = Ticket::new(store, id, job, fallback.is_some());
    let key = probe.key.to_owned();
    Claim::Lead(Request { key, old, ticket })
}

#[inline(always)]
fn count<K, V>(store: &Store<K, V>, reader: &Reader, hash: KeyHash, is_hit: bool) {
    if reader.is_counted() {
        store.count_read(hash, is_hit);
    }
}

fn too_slow<V>(expired: Served<V>) -> Outcome<V> {
    Outcome::Fallback(expired, Error::new(ErrorKind::TimedOut))
}

/// Starts the reload of a live value whose key has no flight to join. The request must outlive the lock.
pub(crate) fn start_reload<K: Key, V: Value>(
    store: &Arc<Store<K, V>>,
    locked: &mut Locked<'_, K, V>,
    bucket: Bucket,
) -> Request<K, V> {
    let key = locked.entries().at(bucket).key.clone();
    let (hash, old) = (
        locked.entries().link(bucket).hash,
        old_value(locked, bucket),
    );
    let (id, job) = start_beside(locked, key.clone(), hash, true, Runner::Cache);
    let ticket = Ticket::new(store.clone(), id, job, false);
    Request { key, old, ticket }
}

/// Starts a flight that nobody can join, and whose value is not stored, for a caller who would otherwise
/// wait for itself.
#[cold]
pub(crate) fn start_detached<K: Key, V: Value>(
    store: &Arc<Store<K, V>>,
    key: &K,
    hash: KeyHash,
) -> Request<K, V> {
    let (key, copy, old) = (key.clone(), key.clone(), None);
    let (id, job) = start(
        &mut store.lock(hash),
        (copy, hash),
        Phase::Detached,
        Runner::Caller,
        false,
    );
    let ticket = Ticket::new(store.clone(), id, job, false);
    Request { key, old, ticket }
}

/// Like [`start`], for a key that may have an entry or other flights.
#[inline(never)]
pub(crate) fn start_beside<K: Key, V: Value>(
    locked: &mut Locked<'_, K, V>,
    key: K,
    hash: KeyHash,
    has_value: bool,
    runner: Runner,
) -> (FlightId, Job) {
    if !has_value {
        return start(locked, (key, hash), Phase::Loading, runner, false);
    } else if runner != Runner::Update {
        locked.store.context.stats.add(Counter::Refreshes, 1);
    }
    start(locked, (key, hash), Phase::Reloading, runner, false)
}

/// Files a new flight. Unless it is for an update, the key must have none that a reader could join.
#[inline(always)]
fn start<K: Key, V: Value>(
    locked: &mut Locked<'_, K, V>,
    (key, hash): (K, KeyHash),
    phase: Phase,
    runner: Runner,
    began_vacant: bool,
) -> (FlightId, Job) {
    let (store, flights) = (locked.store, &mut locked.state.flights);
    let (id, [job, for_ticket]) = (flights.next_id(hash), Job::fresh());
    flights.put(|| Keyed {
        key,
        flight: Flight {
            hash,
            number: id.number,
            phase,
            runner,
            began_vacant,
            job,
            audience: Audience::default(),
        },
    });
    if is_timed(store, runner) || store.tags.is_some() {
        note_start(store, flights.get(id).expect(NOT_ENDED));
    }
    (id, for_ticket)
}

/// Notes what a flight's waiters will need to know about when it began.
#[inline(never)]
fn note_start<K, V>(store: &Store<K, V>, flight: &mut Flight) {
    flight.company().started_at = is_timed(store, flight.runner).then(tokio_now);
    flight.company().tag_mark = store.tags.as_ref().map(|it| it.invalidations.mark(false));
}

/// Whether a flight's waiters stop waiting after a time.
#[inline]
fn is_timed<K, V>(store: &Store<K, V>, runner: Runner) -> bool {
    let settings = &store.context.settings;
    settings.stale_if_slow.is_some() || runner != Runner::Cache && settings.load_timeout.is_some()
}

#[inline]
fn runner_for<K, V>(store: &Store<K, V>, reader: &Reader) -> Runner {
    // After a wait, `get_all_with` may have no closure left, and then has to pass the flight on.
    match reader.runs_init() || (reader.may_decline() && !store.has_loader) {
        true => Runner::Caller,
        false => Runner::Cache,
    }
}

#[inline(never)]
fn old_value<K: Key, V: Value>(
    locked: &Locked<'_, K, V>,
    bucket: Bucket,
) -> Option<Box<OldValue<V>>> {
    let value = locked.entries().at(bucket).value()?.clone();
    Some(Box::new(OldValue::new(value, locked.store.weak.as_ref())))
}

/// Under `failure_backoff`, what the key's last load gave, if it is too soon for another.
#[cold]
fn outcome_of_backoff<K: Key, V: Value>(
    locked: &mut Locked<'_, K, V>,
    bucket: Bucket,
    reader: &Reader,
) -> Option<Outcome<V>> {
    let (now, entries) = (locked.now(), locked.entries());
    let failure = entries.details.failure(bucket)?;
    let error = (now < failure.retry_at).then(|| failure.error.clone())?;
    match locked.fallback(bucket) {
        Some(expired) => Some(Outcome::Fallback(expired, error)),
        None => (reader.accepts_error(&error)).then_some(Outcome::Failed(error)),
    }
}

const NOT_ENDED: &str = "a flight stays for as long as it has a ticket";

// ---- The ticket ----

/// The right, and the duty, to end one flight.
pub(crate) struct Ticket<K, V, S: Borrow<Arc<Store<K, V>>> = Arc<Store<K, V>>> {
    store: S,
    id: FlightId,
    /// The job that the flight's waiters wait for. It is `None` once the flight has ended, and while
    /// [`enter`](Self::enter) has lent it to the thread.
    job: Option<Job>,
    /// Whether the key has an expired value, which `stale_if_slow` may serve meanwhile.
    has_fallback: bool,
    pub heard: Heard,
    /// This is [`lose`]. As a pointer it spares `Drop` the bounds, which would spread to public types.
    on_drop: fn(&Arc<Store<K, V>>, FlightId),
    /// Where the answer goes first, if others must have it before the waiters do.
    #[cfg(feature = "redis")]
    pub detour: Option<Detour<K, V>>,
}

#[cfg(feature = "redis")]
type Detour<K, V> = tokio::sync::oneshot::Sender<(Ticket<K, V>, Answer<V>)>;

impl<K: Key, V: Value, S: Borrow<Arc<Store<K, V>>>> Ticket<K, V, S> {
    #[inline]
    fn new(store: S, id: FlightId, job: Job, has_fallback: bool) -> Self {
        Self {
            store,
            id,
            job: Some(job),
            has_fallback,
            heard: Heard::ByWaitersIfAny,
            on_drop: lose,
            #[cfg(feature = "redis")]
            detour: None,
        }
    }

    #[inline]
    pub(crate) fn store(&self) -> &Store<K, V> {
        self.store.borrow()
    }

    #[inline]
    pub(crate) fn hash(&self) -> KeyHash {
        self.id.hash
    }

    #[inline]
    pub(crate) fn job(&self) -> &Job {
        self.job.as_ref().expect(NOT_ENDED)
    }

    /// Ends the flight, and returns its outcome for the caller who holds the ticket, which is then spent.
    #[inline(always)]
    pub(crate) fn finish(&mut self, answer: Answer<V>) -> Outcome<V> {
        let (store, job) = (self.store.borrow(), self.job.take());
        end(store, (self.id, job), answer, Heard::ByCaller)
    }

    /// Runs code as part of the flight's job.
    #[inline(always)]
    pub(crate) fn enter<T>(&mut self, code: impl FnOnce() -> T) -> T {
        Job::lend(&mut self.job, code)
    }

    /// Moves the duty to a ticket with another kind of handle to the store. This one is then spent.
    #[inline]
    fn with_store<T: Borrow<Arc<Store<K, V>>>>(&mut self, store: T) -> Ticket<K, V, T> {
        Ticket {
            store,
            id: self.id,
            job: self.job.take(),
            has_fallback: self.has_fallback,
            heard: self.heard,
            on_drop: self.on_drop,
            #[cfg(feature = "redis")]
            detour: self.detour.take(),
        }
    }

    /// Moves the duty to a ticket that can leave its caller.
    #[inline]
    pub(crate) fn hand_over(&mut self) -> Ticket<K, V> {
        let store = self.store.borrow().clone();
        self.with_store(store)
    }
}

impl<K: Key, V: Value> Ticket<K, V> {
    /// Ends the flight on behalf of its waiters.
    pub(crate) fn answer(mut self, answer: Answer<V>) {
        #[cfg(feature = "redis")]
        if let Some(detour) = self.detour.take() {
            // The call of the source may go on for other keys. This key's waiters no longer wait for it.
            self.assign(Job::new());
            if let Err((ticket, answer)) = detour.send((self, answer)) {
                ticket.answer(answer);
            }
            return;
        }
        // What the claim prefetched has gone cold while the load was away.
        self.store.segments.of(self.id.hash).prefetch(self.id.hash);
        end(&self.store, (self.id, self.job.take()), answer, self.heard);
    }

    /// The way for the caller who started the flight to wait for it.
    #[inline(never)]
    pub(crate) fn waiter(&self) -> Waiter<V> {
        let seat = self.with_flight(|flight| flight.seat_leader(&self.store.context.settings));
        Waiter::new(seat.take_as_leader())
    }

    /// Like [`waiter`](Self::waiter), but under `stale_if_slow` the wait may end early.
    pub(crate) fn pending(&self) -> Pending<K, V> {
        let (store, id, waiter) = (&self.store, self.id, self.waiter());
        if let Some(patience) = store.context.settings.stale_if_slow
            && self.has_fallback
            && let Ok(Some(key)) =
                catch(|| store.segments.read(id.hash).flights.key_of(id).cloned())
        {
            let terms = Terms {
                slow_at: tokio_now().checked_add(patience),
                ..Terms::default()
            };
            return Watcher::start(store, (key, id.hash), &Reader::GET, (waiter, None, terms));
        }
        Pending::Waiting(waiter)
    }

    /// Names the job that is going to answer. It must not have started.
    pub(crate) fn assign(&mut self, job: Job) {
        if *self.job() != job {
            self.with_flight(|flight| flight.reassign(job.clone()));
            self.job = Some(job);
        }
    }

    /// Whether a write has come between, so that the answer will not be stored.
    #[cfg(feature = "redis")]
    pub(crate) fn is_detached(&self) -> bool {
        self.with_flight(|flight| flight.phase == Phase::Detached)
    }

    #[cfg(feature = "redis")]
    pub(crate) fn wishes(&self) -> crate::entry::Wishes {
        let wishes = self.with_flight(|flight| flight.audience.company.as_ref()?.wishes);
        wishes.unwrap_or_default()
    }

    fn with_flight<T>(&self, visit: impl FnOnce(&mut Flight) -> T) -> T {
        let (_, mut state) = self.store.segments.write(self.id.hash);
        visit(state.flights.get(self.id).expect(NOT_ENDED))
    }
}

impl<K, V, S: Borrow<Arc<Store<K, V>>>> Drop for Ticket<K, V, S> {
    #[inline]
    fn drop(&mut self) {
        if self.job.is_some() {
            (self.on_drop)(self.store.borrow(), self.id);
        }
    }
}

impl<K: Key, V: Value> Request<K, V, BorrowedStore<'_, K, V>> {
    /// A request that can leave its caller.
    #[inline]
    pub(crate) fn into_owned(mut self) -> Request<K, V> {
        Request {
            key: self.key,
            old: self.old,
            ticket: self.ticket.hand_over(),
        }
    }
}

impl<K: Key, V: Value> Request<K, V> {
    /// The request in the form that [`claim`] gives.
    pub(crate) fn borrowing(
        mut self,
        store: &Arc<Store<K, V>>,
    ) -> Request<K, V, BorrowedStore<'_, K, V>> {
        Request {
            key: self.key,
            old: self.old,
            ticket: self.ticket.with_store(store),
        }
    }
}

// ---- Ending a flight ----

/// Who is sure to learn of a failure. If that is nobody, it is logged.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Heard {
    ByCaller,
    ByWaitersIfAny,
    /// It has been logged already, for another key.
    InTheLog,
}

/// Makes an answer into the outcome for the waiters and the value for the cache, and lands them.
#[inline(always)]
fn end<K: Key, V: Value>(
    store: &Arc<Store<K, V>>,
    flight: (FlightId, Option<Job>),
    answer: Answer<V>,
    heard: Heard,
) -> Outcome<V> {
    let (mut outcome, mut new) = match answer {
        Ok(Some(mut loaded)) => match catch(|| loaded.value.clone()) {
            Ok(copy) => {
                let value = std::mem::replace(&mut loaded.value, copy);
                (Outcome::found(value), Some(loaded))
            }
            Err(panic) => (Outcome::Failed(panic), Some(loaded)),
        },
        Ok(None) => (Outcome::NotFound, None),
        Err(error) => (Outcome::Failed(error), None),
    };
    land(store, flight, &mut outcome, &mut new, heard);
    outcome
}

/// Stores the value, unless a write has come between, and removes the flight in the same step. It then
/// tells the waiters, who take `outcome` away unless it is to be [`Heard::ByCaller`].
#[inline(never)]
fn land<K: Key, V: Value>(
    store: &Arc<Store<K, V>>,
    (id, job): (FlightId, Option<Job>),
    outcome: &mut Outcome<V>,
    new: &mut Option<Loaded<V>>,
    heard: Heard,
) {
    let (mut key, mut aftermath) = (None, None);
    // If the user's clock panics, it is asked again where a panic becomes the outcome.
    let now = catch(|| store.time_of_write()).unwrap_or(NEVER);
    let (phase, mut audience);
    // The end of this block releases the lock, and then trims the cache and tells the listeners. `drop`
    // would do the same, but only after copying all that goes with the lock.
    {
        let mut locked = store.lock_near(store.segments.of(id.hash), id.hash);
        if heard != Heard::ByCaller {
            locked.prefetch_for_admission(id.hash);
        }
        let Keyed { key: own, flight } = locked.state.flights.take(id).expect(NOT_ENDED);
        (phase, audience) = (flight.phase, flight.audience);
        let (borrowed_key, company) = (&*key.insert(own), &mut audience.company);
        Job::recycle(flight.job, job);
        // Most flights have no company, and no other flight of their key.
        let is_vacant = flight.began_vacant && phase == Phase::Loading;
        if company.is_some() || !is_vacant && !locked.state.flights.is_empty() {
            let ending = (id, phase, flight.runner);
            aftermath = Aftermath::plan(
                &locked,
                borrowed_key,
                ending,
                company.as_deref(),
                (outcome, new),
            );
        }

        let mut is_stored = false;
        if !matches!(outcome, Outcome::Failed(_)) {
            locked.set_time(now);
            let condition = Condition::Loaded(&Landing {
                id,
                phase,
                is_vacant,
                tag_mark: company.as_ref().and_then(|it| it.tag_mark.as_ref()),
            });
            match catch(|| locked.store_if(id.hash, &mut key, new, condition)) {
                Ok(Stored::TagInvalidated) => outcome.invalidate(),
                Ok(stored) => is_stored = stored == Stored::Yes,
                Err(panic) => locked.drop_later(std::mem::replace(outcome, Outcome::Failed(panic))),
            }
        }
        if let Outcome::Failed(error) = outcome
            && let Some(expired) = note_failure(&mut locked, &mut key, (id.hash, phase), error)
        {
            *outcome = Outcome::Fallback(expired, error.clone());
        }
        if let Some(aftermath) = &mut aftermath {
            aftermath.prepare(store, &mut locked, company, (outcome, is_stored));
        }
    }

    // What was not stored is dropped now. A panic in its destructor must not strand the waiters.
    if new.is_some() || key.is_some() {
        store.discard(new.take());
        store.discard(key);
    }
    if let Some(aftermath) = aftermath {
        aftermath.carry_out(store, outcome);
    }
    let is_success = matches!(outcome, Outcome::Found(_));
    match audience.is_empty() && is_success && heard == Heard::ByCaller {
        true => forget_empty(audience),
        false => announce(store, outcome, audience, (phase, heard)),
    }
}

/// Backs off from a key whose load has failed. Returns its expired value, if that may be served.
#[cold]
fn note_failure<K: Key, V: Value>(
    locked: &mut Locked<'_, K, V>,
    key: &mut Option<K>,
    (hash, phase): (KeyHash, Phase),
    error: &Error,
) -> Option<Served<V>> {
    let store = locked.store;
    if !matches!(error.kind(), ErrorKind::Overloaded | ErrorKind::Shutdown) {
        let is_reload = matches!(phase, Phase::Reloading | Phase::ReloadingIfKept);
        store.context.stats.add(Counter::KeysFailed, 1);
        store
            .context
            .stats
            .add(Counter::RefreshFailures, is_reload.into());
    }
    let _ = catch(|| {
        store
            .is_unattended(locked.entries())
            .then(|| locked.expire_block())
    });
    let probe = store.keys.probe_hashed(key.as_ref()?, hash);
    let bucket = catch(|| locked.entries().find(&probe)).ok()?;
    if let Some(bucket) = bucket.filter(|&bucket| locked.is_live_value(bucket)) {
        if phase != Phase::Detached {
            locked.back_off_reload(bucket);
        }
        return None;
    }
    if matches!(error.kind(), ErrorKind::Recursive | ErrorKind::Shutdown) {
        return None;
    }
    let fallback = catch(|| locked.fallback(bucket?));
    if let Some(backoff) = store.lifetimes.failure_backoff
        && phase == Phase::Loading
        && error.kind() != ErrorKind::Overloaded
    {
        let earlier = bucket.and_then(|bucket| locked.entries().details.failure(bucket));
        let count = earlier.map_or(0, |run| run.count).saturating_add(1);
        let failure = Failure {
            error: error.clone(),
            count,
            retry_at: locked.now().saturating_add(backoff.after(count)),
        };
        match bucket {
            Some(bucket) if locked.entries().at(bucket).kind() != Kind::Failure => {
                let notes = locked.state.entries.details.notes_mut();
                let earlier = notes.failures.insert(bucket, failure);
                locked.drop_later(earlier);
            }
            // An entry that is only a failure is made anew, which restarts its life.
            _ => {
                if let Some(bucket) = bucket {
                    locked.remove(bucket, RemovalCause::Replaced);
                }
                locked.add_failure((key.take()?, hash, failure));
            }
        }
    }
    fallback.ok()?
}

/// What the end of a flight means for the other flights of its key, for its standbys, and for calls of `entry`.
struct Aftermath<K> {
    hash: KeyHash,
    /// The other flights of the key, whose waiters may be answered too.
    rivals: Vec<FlightId>,
    answered: Vec<Audience>,
    /// A key with which to find the stored value and stamp it. Or if there is none, a key for the next flight,
    /// in case a standby cannot accept how this one ends.
    spare_key: Option<K>,
    may_be_refused: bool,
    age_as_copy: Option<Nanos>,
    successor: Option<(Standby, FlightId)>,
}

impl<K: Key> Aftermath<K> {
    /// It comes before the store, which takes the key and detaches the older flights.
    #[inline(never)]
    fn plan<V: Value>(
        locked: &Locked<'_, K, V>,
        key: &K,
        (id, phase, runner): (FlightId, Phase, Runner),
        company: Option<&Company>,
        (outcome, new): (&Outcome<V>, &mut Option<Loaded<V>>),
    ) -> Option<Box<Self>> {
        let (mut rivals, mut spare_key) = (Vec::new(), None);
        let wishes = company.and_then(|it| it.wishes);
        if let Some((new, wishes)) = new.as_mut().zip(wishes) {
            new.set_lifetime(wishes.lifetime);
        }
        let probe = locked.store.keys.probe_hashed(key, id.hash);
        let is_rival = |other: &Flight| match other.runner {
            Runner::Caller | Runner::Offered(_) => true,
            Runner::Cache => runner == Runner::Caller && other.number > id.number,
            Runner::Update => false,
        };
        let settings = &locked.store.context.settings;
        let has_news_for_rivals = match outcome {
            Outcome::Found(_) => {
                settings.load_timeout.is_some() || settings.max_concurrent_loads.is_some()
            }
            // Those who have moved on from a slow `init` wait for a success. But if every try is slow and
            // fails, they must not move on for ever.
            _ => phase == Phase::Superseded && company.is_some_and(|it| it.is_second_try),
        };
        let may_be_refused = phase == Phase::Loading && !matches!(outcome, Outcome::Found(_));
        // A panic in `Eq` or `Clone` costs only this favour to the waiters.
        let _ = catch(|| {
            if has_news_for_rivals {
                let others = locked.state.flights.with_hash(id.hash);
                let others = others.filter(|it| is_rival(&it.flight) && probe.matches(&it.key));
                rivals.extend(others.map(|it| it.flight.id()));
            }
            let needs_stamp = new.is_some() && (wishes.is_some() || !rivals.is_empty());
            if needs_stamp || may_be_refused && company.is_some_and(Company::has_standbys) {
                spare_key = Some(key.clone());
            }
        });
        (spare_key.is_some() || !rivals.is_empty()).then(|| {
            Box::new(Self {
                hash: id.hash,
                rivals,
                answered: Vec::new(),
                spare_key,
                may_be_refused,
                age_as_copy: new.as_ref().and_then(Loaded::age_as_copy),
                successor: None,
            })
        })
    }

    /// The part that needs the lock.
    #[cold]
    fn prepare<V: Value>(
        &mut self,
        store: &Arc<Store<K, V>>,
        locked: &mut Locked<'_, K, V>,
        company: &mut Option<Box<Company>>,
        (outcome, is_stored): (&mut Outcome<V>, bool),
    ) {
        if let Outcome::Found(served) | Outcome::Invalidated(served) = outcome {
            served.stamp = catch(|| Box::new(self.stamp(locked, is_stored))).ok();
        }
        let has_failed = matches!(outcome, Outcome::Failed(_) | Outcome::Fallback(..));
        for &id in self.rivals.iter().filter(|_| is_stored || has_failed) {
            if let Some(rival) = locked.state.flights.get(id) {
                self.answered.push(rival.release(is_stored));
            }
        }
        if let Some(company) = company
            .as_mut()
            .filter(|_| self.spare_key.is_some() && self.may_be_refused)
            && let Some(standby) = company.standby_refusing(&|reader| reader.accepts(outcome))
            && let Some(key) = self.spare_key.take()
        {
            let runner = Runner::Offered(OpenTo::Nobody);
            let (id, _) = start_beside(locked, key, self.hash, false, runner);
            begin_grace(store, locked.state.flights.get(id).expect(NOT_ENDED));
            self.successor = Some((standby, id));
        }
    }

    fn stamp<V: Value>(&self, locked: &mut Locked<'_, K, V>, is_stored: bool) -> Stamp {
        let key = self.spare_key.as_ref().filter(|_| is_stored);
        let probe = key.map(|key| locked.store.keys.probe_hashed(key, self.hash));
        let stamp = match probe.and_then(|probe| locked.entries().find(&probe)) {
            Some(bucket) => locked.stamp(bucket),
            None => Stamp::unkept(locked.now().saturating_sub(self.age_as_copy.unwrap_or(0))),
        };
        let is_copy = self.age_as_copy.is_some();
        let origin = if is_copy {
            Origin::Shared
        } else {
            Origin::Loaded
        };
        Stamp {
            origin,
            is_copy,
            ..stamp
        }
    }

    #[cold]
    fn carry_out<V: Value>(self, store: &Arc<Store<K, V>>, outcome: &Outcome<V>) {
        store.discard(self.spare_key);
        if let Some((standby, id)) = self.successor
            && standby.offer.send(id).is_err()
        {
            offer(store, id);
        }
        for audience in self.answered {
            store.discard(audience.tell(copy_of(outcome).into_parcel()));
        }
    }
}

/// Logs a failure that calls for it, and tells the waiters.
#[inline(never)]
fn announce<K, V: Value>(
    store: &Store<K, V>,
    outcome: &mut Outcome<V>,
    audience: Audience,
    (phase, heard): (Phase, Heard),
) {
    let warn = |error: &Error, message| store.context.warn(error, message);
    // A load that ends because its cache is gone has not failed.
    let mut is_logged = heard == Heard::InTheLog || store.context.shutdown.is_closed();
    match &*outcome {
        _ if is_logged => {}
        Outcome::Fallback(_, error) => warn(error, "a load failed, so an expired value is served"),
        // Its caller has it, and nothing about it can be shown.
        Outcome::Failed(error) if InitError::unwrap(error).is_some() => is_logged = true,
        Outcome::Failed(error) if matches!(phase, Phase::Reloading | Phase::ReloadingIfKept) => {
            is_logged = true;
            warn(error, "a reload failed, so the old value is kept");
        }
        _ => {}
    }
    let wakes_others = heard == Heard::ByCaller && audience.is_listening();
    let theirs = match heard {
        Heard::ByCaller if wakes_others => copy_of(outcome),
        // There is nobody to open it, but the waitlist is still to be closed.
        Heard::ByCaller => Outcome::Abandoned,
        _ => std::mem::replace(outcome, Outcome::Abandoned),
    };
    let unheard = audience.tell(theirs.into_parcel());
    if wakes_others {
        release_woken_task();
    }
    if let Some(Outcome::<V>::Failed(error)) = unheard.as_ref().and_then(|it| it.downcast_ref())
        && !is_logged
        && heard != Heard::ByCaller
    {
        warn(error, "a load failed after its callers had left");
    }
    store.discard(unheard);
}

#[inline(never)]
fn copy_of<V: Value>(outcome: &Outcome<V>) -> Outcome<V> {
    catch(|| outcome.clone()).unwrap_or_else(Outcome::Failed)
}

// ---- Offering a flight to its waiters ----

/// What becomes of a flight whose ticket is dropped.
#[cold]
fn lose<K: Key, V: Value>(store: &Arc<Store<K, V>>, id: FlightId) {
    let (_, mut state) = store.segments.write(id.hash);
    let runner = &mut state.flights.get(id).expect(NOT_ENDED).runner;
    if *runner == Runner::Caller {
        *runner = Runner::Offered(OpenTo::Nobody);
        drop(state);
        offer(store, id);
    } else {
        drop(state);
        let shutdown = &mut Outcome::Failed(Error::new(ErrorKind::Shutdown));
        let heard = Heard::ByWaitersIfAny;
        land(store, (id, None), shutdown, &mut None, heard);
    }
}

/// Offers a flight that nobody is running to its next standby. If there is none, or if its value would
/// not be stored, this ends it, and its waiters claim the key again.
#[cold]
fn offer<K: Key, V: Value>(store: &Arc<Store<K, V>>, id: FlightId) {
    loop {
        let (_, mut state) = store.segments.write(id.hash);
        let Some(flight) = state.flights.get(id).filter(|it| it.is_on_offer()) else {
            return;
        };
        let Some(standby) = flight.next_standby() else {
            let Keyed { key, flight } = state.flights.take(id).expect(NOT_ENDED);
            drop(state);
            flight.audience.tell(Outcome::<V>::Abandoned.into_parcel());
            return store.discard(Some(key));
        };
        flight.runner = Runner::Offered(OpenTo::besides(&standby.reader));
        begin_grace(store, flight);
        drop(state);
        interleave();
        if standby.offer.send(id).is_ok() {
            return;
        }
    }
}

/// What to do if the caller who holds these requests is not being polled, and has yet to begin.
pub(crate) fn step_aside_later<K: Key, V: Value>(requests: &[Request<K, V>]) -> OnStall {
    let store = requests.first().map(|it| Arc::downgrade(&it.ticket.store));
    let ids = Vec::from_iter(requests.iter().map(|it| it.ticket.id));
    Box::new(move || {
        if let Some(store) = store.and_then(|it| it.upgrade()) {
            ids.into_iter().for_each(|id| step_aside(&store, id));
        }
    })
}

/// Has a flight's joiners claim the key again, and lets a new flight supersede it.
#[cold]
fn step_aside<K: Key, V: Value>(store: &Store<K, V>, id: FlightId) {
    let (_, mut state) = store.segments.write(id.hash);
    let Some(flight) = (state.flights.get(id)).filter(|it| it.runner == Runner::Caller) else {
        return;
    };
    if flight.phase != Phase::Detached {
        flight.phase = Phase::Superseded;
    }
    let joiners = flight.release(false);
    drop(state);
    joiners.tell(Outcome::<V>::Abandoned.into_parcel());
}

fn begin_grace<K: Key, V: Value>(store: &Arc<Store<K, V>>, flight: &mut Flight) {
    let (context, weak, id) = (&store.context, Arc::downgrade(store), flight.id());
    let remind = move |ticks: u32| {
        if let Some(store) = weak.upgrade().filter(|_| ticks > 0) {
            // The number doubles, since a stream that is not polled may hold many of the waiters.
            widen_offer(&store, id, 2_usize.saturating_pow(ticks - 1));
        }
    };
    flight.company().grace = Some(context.reminders.add(&context.spawner, Arc::new(remind)));
}

/// Offers a flight whose grace is over to `count` more standbys, and to any newcomer.
fn widen_offer<K: Key, V: Value>(store: &Arc<Store<K, V>>, id: FlightId, count: usize) {
    let (_, mut state) = store.segments.write(id.hash);
    let Some(flight) = state.flights.get(id).filter(|it| it.is_on_offer()) else {
        return;
    };
    flight.runner = Runner::Offered(OpenTo::Anyone);
    let chosen = Vec::from_iter(std::iter::from_fn(|| flight.next_standby()).take(count));
    if chosen.is_empty() {
        flight.company().grace = None;
    }
    let is_wanted = flight.phase == Phase::Loading;
    drop(state);
    for standby in chosen {
        let _ = standby.offer.send(id);
    }
    if !is_wanted {
        offer(store, id);
    }
}

/// Makes a flight that is on offer the reader's. Its time starts afresh.
fn assume<K, V>(store: &Store<K, V>, flight: &mut Flight, reader: &Reader) -> Job {
    let job = Job::new();
    flight.reassign(job.clone());
    flight.runner = runner_for(store, reader);
    flight.company().grace = None;
    flight.lead(reader);
    note_start(store, flight);
    job
}

/// A standby's end of its offers. If it leaves with one in hand, that passes to the next standby.
struct OfferSlot<K: Key, V: Value> {
    store: Arc<Store<K, V>>,
    receiver: Receiver<FlightId>,
}

impl<K: Key, V: Value> Drop for OfferSlot<K, V> {
    fn drop(&mut self) {
        self.receiver.close();
        if let Ok(id) = self.receiver.try_recv() {
            offer(&self.store, id);
        }
    }
}

// ---- Waiting ----

/// Resolves to a flight's outcome, or to `Shutdown` if that was never given.
pub(crate) struct Waiter<V>(Delivery, PhantomData<fn() -> V>);

impl<V> Waiter<V> {
    fn new(delivery: Delivery) -> Self {
        Self(delivery, PhantomData)
    }
}

impl<V: Value> Future for Waiter<V> {
    type Output = Outcome<V>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Outcome<V>> {
        let open = |parcel: Result<_, _>| parcel.map_or_else(Outcome::Failed, Outcome::from_parcel);
        let outcome = ready!(self.0.poll(cx).map(open));
        Poll::Ready(if self.0.is_for_joiner() {
            outcome.joined()
        } else {
            outcome
        })
    }
}

/// Returns once every load that the cache is running now has ended, but for any that is waiting for the caller.
pub(crate) async fn wait_for_loads<K: Key, V: Value>(store: &Store<K, V>) {
    let (mut loads, mut cursor) = (Vec::new(), Cursor::default());
    while let Some(state) = store.segments.read_next(&mut cursor) {
        let flights = state.flights.iter().map(|it| &it.flight);
        loads.extend(
            flights
                .filter(|it| it.runner == Runner::Cache)
                .map(Flight::id),
        );
    }
    let join = |id: FlightId| {
        let (_, mut state) = store.segments.write(id.hash);
        Some(state.flights.get(id)?.seat_joiner(&store.context.settings))
    };
    for id in loads {
        // A flight's waiters can be answered by another flight of its key, so it is looked up again.
        while let Some(mut delivery) = join(id).and_then(|seat| seat.take(false).ok()) {
            store.discard(poll_fn(|cx| delivery.poll(cx)).await);
        }
    }
}

/// A waiter whose flight may not have the last word: because it is run by a caller, who may leave or
/// take too long; because the waiter cannot return every outcome; because it may have an expired value
/// after `stale_if_slow`; or because a tag was invalidated before it joined.
struct Watcher<K: Key, V: Value> {
    store: Arc<Store<K, V>>,
    key: K,
    hash: KeyHash,
    reader: Reader,
    waiter: Waiter<V>,
    offer: Option<OfferSlot<K, V>>,
    terms: Terms,
}

enum Event<V> {
    Offered(FlightId),
    Ended(Outcome<V>),
    TimeIsUp,
}

impl<K: Key, V: Value> Watcher<K, V> {
    fn start(
        store: &Arc<Store<K, V>>,
        (key, hash): (K, KeyHash),
        reader: &Reader,
        (waiter, offer, mut terms): (Waiter<V>, Option<OfferSlot<K, V>>, Terms),
    ) -> Pending<K, V> {
        terms.is_late &= reader.may_be_late;
        let watcher = Self {
            store: store.clone(),
            key,
            hash,
            reader: *reader,
            waiter,
            offer,
            terms,
        };
        Pending::Watching(Box::pin(watcher.watch()))
    }

    async fn watch(mut self) -> Step<K, V> {
        let mut next = Reader {
            patience_ends: self.terms.patience_ends,
            ..self.reader.retrying()
        };
        loop {
            let time = earliest(self.terms.overdue_at, self.terms.slow_at);
            let mut event = self.next_event(time).await;
            if let Event::Offered(id) = event {
                if let Some(ticket) = take_offer(&self.store, id, &next) {
                    let (key, old) = (self.key, None);
                    return Err(Request { key, old, ticket });
                }
                // Whoever took the flight may have ended it by now.
                next.was_passed = true;
                let ended = (&mut self.waiter).now_or_never();
                event = ended.map_or(event, Event::Ended);
            }
            match event {
                Event::Offered(_) => {}
                Event::Ended(Outcome::Invalidated(_)) if self.terms.is_late => {
                    next.may_be_late = false
                }
                Event::Ended(outcome) if self.reader.accepts(&outcome) => {
                    return Ok(Pending::Ready(outcome));
                }
                // Any flight after the one that has ended began after this waiter arrived.
                Event::Ended(_) => next.may_be_late = false,
                Event::TimeIsUp if time == self.terms.slow_at => {
                    let probe = self.store.keys.probe_hashed(&self.key, self.hash);
                    let expired = || {
                        let mut locked = self.store.lock(self.hash);
                        locked
                            .entries()
                            .find(&probe)
                            .and_then(|it| locked.fallback(it))
                    };
                    if let Ok(Some(value)) = catch(expired) {
                        return Ok(Pending::Ready(too_slow(value)));
                    }
                    self.terms.slow_at = None;
                    continue;
                }
                Event::TimeIsUp => {}
            }
            drop((self.waiter, self.offer));
            let probe = self.store.keys.probe_hashed(&self.key, self.hash);
            return match claim_one(&self.store, &probe, &next) {
                Claim::Lead(request) => Err(request.into_owned()),
                Claim::Follow(pending) => Ok(pending),
            };
        }
    }

    async fn next_event(&mut self, time: Option<Instant>) -> Event<V> {
        let (spawner, is_blocking) = (&self.store.context.spawner, self.reader.is_blocking);
        let mut timer = time.map(|time| spawner.sleep_until(time, is_blocking));
        poll_fn(|cx| {
            // The offer is asked first, since it is made just before the outcome that it makes up for.
            if let Some(offer) = &mut self.offer
                && let Poll::Ready(offered) = unconstrained(&mut offer.receiver).poll_unpin(cx)
            {
                self.offer = None;
                if let Ok(id) = offered {
                    return Poll::Ready(Event::Offered(id));
                }
            }
            if let Poll::Ready(outcome) = self.waiter.poll_unpin(cx) {
                return Poll::Ready(Event::Ended(outcome));
            }
            let timer = timer.as_mut().map(|timer| timer.poll_unpin(cx));
            timer.unwrap_or(Poll::Pending).map(|()| Event::TimeIsUp)
        })
        .await
    }
}

/// Takes up an offer, unless another caller has taken it first, or the flight is no longer wanted.
fn take_offer<K: Key, V: Value>(
    store: &Arc<Store<K, V>>,
    id: FlightId,
    reader: &Reader,
) -> Option<Ticket<K, V>> {
    let (_, mut state) = store.segments.write(id.hash);
    let flight = state.flights.get(id).filter(|it| it.is_on_offer())?;
    let job = (flight.phase == Phase::Loading).then(|| assume(store, flight, reader));
    drop(state);
    if job.is_none() {
        offer(store, id);
    }
    let has_fallback = store.lifetimes.grace > 0 && reader.kind != ReadKind::Refresh;
    Some(Ticket::new(store.clone(), id, job?, has_fallback))
}

impl<K: Key, V: Value> Pending<K, V> {
    /// A joiner's wait. No lock may be held. It is `Recursive` if the flight is waiting for the caller.
    fn seated(
        store: &Arc<Store<K, V>>,
        mut seat: Seat,
        (key, hash): (&dyn Fn() -> K, KeyHash),
        reader: &Reader,
    ) -> Self {
        let (terms, receiver) = (seat.terms, seat.offer.take());
        let offer = receiver.map(|receiver| OfferSlot {
            store: store.clone(),
            receiver,
        });
        let waiter = match seat.take(reader.kind != ReadKind::Refresh) {
            Ok(delivery) => Waiter::new(delivery),
            Err(recursive) => return Self::Ready(Outcome::Failed(recursive)),
        };
        if offer.is_none() && terms.slow_at.is_none() && !terms.is_late {
            return Self::Waiting(waiter);
        }
        Watcher::start(store, (key(), hash), reader, (waiter, offer, terms))
    }

    /// Waits for an outcome, or until it falls to this caller to load the key.
    pub(crate) async fn step(mut self) -> Result<Outcome<V>, Request<K, V>> {
        loop {
            self = match self {
                Self::Ready(outcome) => return Ok(outcome),
                Self::Waiting(waiter) => return Ok(waiter.await),
                Self::Watching(watcher) => watcher.await?,
            };
        }
    }

    /// Waits for the outcome, and calls `load` if it falls to this caller to load the key.
    pub(crate) async fn outcome(
        mut self,
        mut load: impl FnMut(Request<K, V>) -> Self,
    ) -> Outcome<V> {
        loop {
            self = match self.step().await {
                Ok(outcome) => return outcome,
                Err(request) => load(request),
            };
        }
    }
}
