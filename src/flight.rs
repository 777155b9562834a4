//! One load for each key, however many ask. **Start reading here.**
//!
//! A *flight* is a key that is being loaded. Every read that misses calls [`claim`], which locks the
//! key's segment and gives one of three things:
//!
//! 1. **The answer**, if the cache has it after all.
//! 2. **A wait** for the flight that another caller has started. All who join await one shared future.
//! 3. **A [`Ticket`]** for a new flight, which the [driver](crate::load) takes to the source.
//!
//! The ticket is the only holder of the duty to end its flight. [`Ticket::finish`] stores the value and
//! removes the flight under one lock, so a reader sees either the flight or the value, and never
//! neither. Only then are the waiters woken.
//!
//! # When a ticket is dropped
//!
//! If the cache was running the load, its runtime has gone, and the waiters get `Shutdown`. But an
//! `init` runs in its caller, who may leave at any time. Its flight then stays, and is *offered* to the
//! waiter that has stood by longest, who alone is woken. That waiter has the flight only once it is
//! polled. Until then a newcomer may take it, and after a short grace more waiters are offered it too.
//! So a waiter that nobody polls holds up nobody.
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
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use futures::future::{BoxFuture, Either, FutureExt};
use tokio::sync::oneshot::{self, Receiver, Sender};
use tokio::task::coop::unconstrained;
use tokio::time::Instant;

use crate::clock::{Horizon, tokio_now};
use crate::error::{Error, ErrorKind, catch};
use crate::jobs::{Job, Wait, Waitlist};
use crate::key::{Key, KeyHash, Probe, Value};
use crate::outcome::{InitError, Outcome, ReadKind, Reader};
use crate::stats::Counter;
use crate::store::{
    Company, Condition, Failure, Flight, FlightId, Kind, Landing, Loaded, Locked, NoHit, OldValue,
    OpenTo, OutcomeReceiver, Phase, Read, RemovalCause, Runner, SharedOutcome, Standby, Status,
    Store, Stored,
};
use crate::util::column::Bucket;
use crate::util::log::log_warning;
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

/// How a [`Watcher`]'s wait ends.
pub(crate) enum Step<K, V> {
    Done(Outcome<V>),
    /// It has fallen to the waiter to load the key.
    Load(Request<K, V>),
    /// It has claimed the key again.
    Again(Pending<K, V>),
}

// ---- Claiming a key ----

/// Answers a read that [`Store::hit`] did not, or gives it a flight to wait for or to run. A panic in
/// the user's code becomes the read's outcome.
///
/// It sets `has_queued` if it has queued a reload, for which the caller must ring the bell.
#[inline(never)]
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
    claim_inline(store, probe, reader, has_queued)
}

/// The body of [`claim`], of which `get` has a copy of its own.
#[inline(always)]
pub(crate) fn claim_inline<'a, K, V, Q>(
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
    let claim = catch(
        #[inline(always)]
        || claim_or_panic(store, probe, reader, has_queued),
    );
    claim.unwrap_or_else(|panic| Claim::Follow(Pending::Ready(Outcome::Failed(panic))))
}

#[inline(always)]
fn claim_or_panic<'a, K, V, Q>(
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
    let known = |outcome| Claim::Follow(Pending::Ready(outcome));
    let hit = |outcome| {
        reader.count(&store.context.stats, Counter::Hits);
        known(outcome)
    };
    // These are hits like any other, and need no write lock: a value that the user's hooks have to see,
    // and a remembered absence.
    if (store.has_read_hooks || store.lifetimes.of_absence > 0) && reader.kind != ReadKind::Refresh
    {
        match store.careful_hit(probe, Horizon::UNKNOWN) {
            Ok(value) => return hit(Outcome::Found(value)),
            Err(NoHit::Absence) if reader.accepts_absence() => return hit(Outcome::NotFound),
            Err(_) => {}
        }
    }

    let mut old = None;
    // The bucket of an expired value that `stale_if_error` is keeping.
    let mut fallback = None;
    // The lock is released by the end of this block. `drop` would first copy all that goes with it.
    let (id, job) = 'locked: {
        let mut locked = store.lock_near(store.segments.of(probe.hash), probe.hash);
        locked.prefetch_for_admission(probe.hash);
        let mut held = Held::Unusable;
        if reader.kind == ReadKind::Refresh {
            old = locked
                .find_live(probe)
                .and_then(|it| old_value(&locked, it));
            held = old.as_ref().map_or(held, |_| Held::Value);
        } else {
            let unusable = match locked.read(probe, has_queued) {
                Some(Read::Value(value)) => return hit(Outcome::Found(value)),
                Some(Read::Absence(_)) if reader.accepts_absence() => {
                    return hit(Outcome::NotFound);
                }
                Some(Read::Absence(bucket) | Read::Unusable(bucket)) => Some(bucket),
                None => None,
            };
            reader.count(&store.context.stats, Counter::Misses);
            if let Some(bucket) = unusable {
                fallback = (locked.status(bucket) == Status::Lapsed).then_some(bucket);
                if let Some(outcome) = outcome_of_backoff(&mut locked, bucket, reader) {
                    return known(outcome);
                }
            } else {
                held = Held::Nothing;
            }
        }

        if let Some(id) = locked.state.flights.joinable(probe) {
            match meet(&mut locked, id, reader, (old.is_some(), fallback)) {
                Meeting::Known(outcome) => return known(outcome),
                Meeting::Joined(seat) => {
                    drop(locked);
                    reader.count(&store.context.stats, Counter::CoalescedWaits);
                    let key = || probe.key.to_owned();
                    return Claim::Follow(seat.into_pending(store, id.hash, reader, &key));
                }
                Meeting::TookOver(job) => break 'locked (id, job),
                Meeting::MadeWay => {}
            }
        }
        let (key, runner) = (probe.key.to_owned(), runner_for(store, reader));
        start(&mut locked, key, probe.hash, held, runner)
    };
    let ticket = Ticket::new(store, id, job, fallback.is_some());
    let key = probe.key.to_owned();
    Claim::Lead(Request { key, old, ticket })
}

/// Starts the reload of a live value whose key has no flight to join. The request must outlive the lock.
pub(crate) fn start_reload<K: Key, V: Value>(
    store: &Arc<Store<K, V>>,
    locked: &mut Locked<'_, K, V>,
    bucket: Bucket,
) -> Request<K, V> {
    let (entry, hash) = (
        locked.entries().at(bucket),
        locked.entries().link(bucket).hash,
    );
    let (key, for_flight, old) = (
        entry.key.clone(),
        entry.key.clone(),
        old_value(locked, bucket),
    );
    let (id, job) = start(locked, for_flight, hash, Held::Value, Runner::Cache);
    let ticket = Ticket::new(store.clone(), id, job, false);
    Request { key, old, ticket }
}

/// What the cache holds for a key whose flight is starting.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Held {
    Nothing,
    /// Perhaps an entry, but no live value.
    Unusable,
    Value,
}

/// Files a new flight. Unless it is for an update, the key must have none that a reader could join.
#[inline(always)]
pub(crate) fn start<K: Key, V: Value>(
    locked: &mut Locked<'_, K, V>,
    key: K,
    hash: KeyHash,
    held: Held,
    runner: Runner,
) -> (FlightId, Job) {
    let (store, flights) = (locked.store, &mut locked.state.flights);
    let (id, [job, for_ticket], has_value) =
        (flights.next_id(hash), Job::fresh(), held == Held::Value);
    if has_value && runner != Runner::Update {
        store.context.stats.add(Counter::Refreshes, 1);
    }
    let mut company = None;
    note_start(store, &mut company, runner);
    flights.put(Flight {
        key,
        id,
        phase: if has_value {
            Phase::Reloading
        } else {
            Phase::Loading
        },
        runner,
        began_vacant: held == Held::Nothing,
        job,
        leader: None,
        company,
    });
    (id, for_ticket)
}

/// Notes what a flight's waiters will need to know about when it began.
#[inline]
fn note_start<K, V>(store: &Store<K, V>, company: &mut Option<Box<Company<V>>>, runner: Runner) {
    #[inline(never)]
    fn note<K, V>(store: &Store<K, V>, company: &mut Company<V>, is_timed: bool) {
        company.started_at = is_timed.then(tokio_now);
        company.tag_mark = store.tags.as_ref().map(|it| it.invalidations.mark(false));
    }

    let settings = &store.context.settings;
    let is_timed = settings.stale_if_slow.is_some()
        || runner != Runner::Cache && settings.load_timeout.is_some();
    if is_timed || store.tags.is_some() {
        note(store, company.get_or_insert_default(), is_timed);
    }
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
    match entries.at(bucket).value() {
        Some(expired) => Some(Outcome::Fallback(expired.clone(), error)),
        None => (reader.accepts_error(&error)).then_some(Outcome::Failed(error)),
    }
}

/// What comes of a reader finding that its key has a flight.
enum Meeting<V> {
    Known(Outcome<V>),
    Joined(Seat<V>),
    /// The flight was on offer, and is now the reader's, as this job.
    TookOver(Job),
    /// The flight is of no use to the reader, who is to start another.
    MadeWay,
}

#[inline(never)]
fn meet<K: Key, V: Value>(
    locked: &mut Locked<'_, K, V>,
    id: FlightId,
    reader: &Reader,
    (has_value, fallback): (bool, Option<Bucket>),
) -> Meeting<V> {
    let (store, state) = (locked.store, &mut *locked.state);
    let (settings, flight) = (
        &store.context.settings,
        state.flights.get(id).expect(NOT_ENDED),
    );
    match (flight.phase, flight.runner) {
        // A reload that has outlived its entry may never return, so a miss does not wait for it.
        (Phase::Reloading, _) if !has_value => return make_way(flight),
        (Phase::ReloadingIfKept, _) if !has_value => {
            state.flights.detach(id);
            return Meeting::MadeWay;
        }
        (Phase::Loading, Runner::Offered(open_to))
            if open_to.includes(reader)
                && (!reader.may_decline() || flight.company().grace.is_none()) =>
        {
            return Meeting::TookOver(assume(store, flight, reader));
        }
        _ => {}
    }

    let may_be_lost = flight.runner != Runner::Cache;
    let started_at = flight.company().started_at;
    let mut terms = Terms {
        is_late: (flight.company().tag_mark.as_ref()).is_some_and(|mark| mark.is_outdated()),
        patience_ends: reader.patience_ends,
        ..Terms::default()
    };
    if let Some(timeout) = settings.load_timeout.filter(|_| may_be_lost) {
        let after_timeout = |time: Option<Instant>| time?.checked_add(timeout);
        if reader.runs_init() {
            // One `init` would only queue behind another, so it does not count that one's time in the
            // queue. If it did, a long queue would keep a busy key from ever being stored.
            terms.overdue_at = after_timeout(flight.job.admitted_at().or(started_at));
        } else {
            // Any other read waits for one timeout in all, however many `init`s come and go.
            terms.patience_ends = terms.patience_ends.or(after_timeout(Some(tokio_now())));
            let limits = after_timeout(started_at)
                .into_iter()
                .chain(terms.patience_ends);
            terms.overdue_at = limits.min();
        }
    }
    let patience = fallback.and(settings.stale_if_slow);
    terms.slow_at = patience.and_then(|patience| started_at?.checked_add(patience));

    let has_passed = |time: Option<Instant>| time.is_some_and(|time| time <= tokio_now());
    if has_passed(terms.overdue_at) {
        return make_way(flight);
    }
    if has_passed(terms.slow_at)
        && let Some(expired) = fallback.and_then(|bucket| state.entries.at(bucket).value())
    {
        let error = Error::new(ErrorKind::TimedOut);
        return Meeting::Known(Outcome::Fallback(expired.clone(), error));
    }
    if terms.is_late && reader.kind == ReadKind::GetOnce {
        return make_way(flight);
    }

    let waitlist = waitlist(store, flight);
    let company = flight.company();
    let (_, outcome) = company.joiners.get_or_insert_with(|| {
        let (sender, receiver) = oneshot::channel();
        (sender, unconstrained(receiver).shared())
    });
    Meeting::Joined(Seat {
        outcome: Either::Right(outcome.clone()),
        offer: (may_be_lost || reader.runs_init()).then(|| stand_by(company, reader)),
        waitlist,
        terms,
    })
}

fn make_way<K, V>(flight: &mut Flight<K, V>) -> Meeting<V> {
    flight.phase = Phase::Superseded;
    Meeting::MadeWay
}

/// The flight's waitlist, if it matters to anything that the caller waits.
fn waitlist<K, V>(store: &Store<K, V>, flight: &mut Flight<K, V>) -> Option<Arc<Waitlist>> {
    let matters = store.context.settings.max_concurrent_loads.is_some() || Job::is_current();
    matters.then(|| {
        let (job, company) = (&flight.job, flight.company.get_or_insert_default());
        let new = || Waitlist::new(job.clone());
        company.waitlist.get_or_insert_with(new).clone()
    })
}

const NOT_ENDED: &str = "a flight stays until its ticket ends it";

// ---- The ticket ----

/// The right, and the duty, to end one flight.
pub(crate) struct Ticket<K, V, S: Borrow<Arc<Store<K, V>>> = Arc<Store<K, V>>> {
    store: S,
    id: FlightId,
    /// The job that the flight's waiters wait for. It is `None` once the flight has ended.
    job: Option<Job>,
    /// Whether the key has an expired value, which `stale_if_slow` may serve meanwhile.
    has_fallback: bool,
    /// Another key of the same call has had this failure, so it is not logged again.
    pub is_quiet: bool,
    /// This is [`lose`]. As a pointer it spares `Drop` the bounds, which would spread to public types.
    on_drop: fn(&Arc<Store<K, V>>, FlightId),
    /// Where the answer goes first, if others must have it before the waiters do.
    #[cfg(feature = "redis")]
    pub detour: Option<Sender<(Ticket<K, V>, Answer<V>)>>,
}

impl<K: Key, V: Value, S: Borrow<Arc<Store<K, V>>>> Ticket<K, V, S> {
    #[inline]
    fn new(store: S, id: FlightId, job: Job, has_fallback: bool) -> Self {
        Self {
            store,
            id,
            job: Some(job),
            has_fallback,
            is_quiet: false,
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
        let outcome = land(
            self.store.borrow(),
            self.id,
            self.job.take(),
            answer,
            Heard::ByCaller,
        );
        outcome.unwrap_or(Outcome::Abandoned)
    }

    /// Runs code as part of the flight's job.
    #[inline(always)]
    pub(crate) fn enter<T>(&mut self, code: impl FnOnce() -> T) -> T {
        Job::lend(&mut self.job, code)
    }

    /// The same ticket, with another kind of handle to its store.
    #[inline]
    pub(crate) fn with_store<T: Borrow<Arc<Store<K, V>>>>(mut self, store: T) -> Ticket<K, V, T> {
        Ticket {
            store,
            id: self.id,
            job: self.job.take(),
            has_fallback: self.has_fallback,
            is_quiet: self.is_quiet,
            on_drop: self.on_drop,
            #[cfg(feature = "redis")]
            detour: self.detour.take(),
        }
    }

    /// A ticket that can leave its caller.
    #[inline]
    pub(crate) fn into_owned(self) -> Ticket<K, V> {
        let store = self.store.borrow().clone();
        self.with_store(store)
    }
}

impl<K: Key, V: Value> Ticket<K, V> {
    /// Ends the flight on behalf of its waiters.
    pub(crate) fn answer(mut self, answer: Answer<V>) {
        #[cfg(feature = "redis")]
        if let Some(detour) = self.detour.take() {
            // The source has done its part, so to wait for this key is no longer to wait for it.
            self.assign(Job::new());
            if let Err((ticket, answer)) = detour.send((self, answer)) {
                ticket.answer(answer);
            }
            return;
        }
        let (job, heard) = (self.job.take(), Heard::by_waiters(self.is_quiet));
        land(&self.store, self.id, job, answer, heard);
    }

    /// The way for the caller who started the flight to wait for it.
    pub(crate) fn waiter(&self) -> Waiter<V> {
        let (sender, receiver) = oneshot::channel();
        let waitlist = self.with_flight(|flight| {
            flight.leader = Some(sender);
            waitlist(&self.store, flight)
        });
        Waiter {
            outcome: Either::Left(unconstrained(receiver)),
            // Its job waits for nothing that the caller is part of, or the caller would not be leading.
            wait: waitlist.and_then(|waitlist| waitlist.join(false).ok()),
        }
    }

    /// Like [`waiter`](Self::waiter), but under `stale_if_slow` the wait may end early.
    pub(crate) fn pending(&self) -> Pending<K, V> {
        let waiter = self.waiter();
        if let Some(patience) = self.store.context.settings.stale_if_slow
            && self.has_fallback
            && let Ok(key) = catch(|| self.with_flight(|flight| flight.key.clone()))
        {
            let terms = Terms {
                slow_at: tokio_now().checked_add(patience),
                ..Terms::default()
            };
            let watch = (waiter, None, terms);
            return Watcher::start(&self.store, (key, self.id.hash), &Reader::GET, watch);
        }
        Pending::Waiting(waiter)
    }

    /// Names the job that is going to answer. It must not have started.
    pub(crate) fn assign(&mut self, job: Job) {
        if *self.job() != job {
            self.with_flight(|flight| reassign(flight, job.clone()));
            self.job = Some(job);
        }
    }

    /// Whether a write has come between, so that the answer will not be stored.
    #[cfg(feature = "redis")]
    pub(crate) fn is_detached(&self) -> bool {
        self.with_flight(|flight| flight.phase == Phase::Detached)
    }

    fn with_flight<T>(&self, visit: impl FnOnce(&mut Flight<K, V>) -> T) -> T {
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
    pub(crate) fn into_owned(self) -> Request<K, V> {
        Request {
            key: self.key,
            old: self.old,
            ticket: self.ticket.into_owned(),
        }
    }
}

impl<K: Key, V: Value> Request<K, V> {
    /// The request in the form that [`claim`] gives.
    pub(crate) fn borrowing(
        self,
        store: &Arc<Store<K, V>>,
    ) -> Request<K, V, BorrowedStore<'_, K, V>> {
        Request {
            key: self.key,
            old: self.old,
            ticket: self.ticket.with_store(store),
        }
    }
}

fn reassign<K, V>(flight: &mut Flight<K, V>, job: Job) {
    if let Some(waitlist) = flight.company.as_ref().and_then(|it| it.waitlist.as_ref()) {
        waitlist.reassign(job.clone());
    }
    flight.job = job;
}

// ---- Ending a flight ----

/// Who is sure to learn of a failure. If that is nobody, it is logged.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Heard {
    ByCaller,
    ByWaitersIfAny,
    InTheLog,
}

impl Heard {
    fn by_waiters(is_logged: bool) -> Self {
        match is_logged {
            true => Self::InTheLog,
            false => Self::ByWaitersIfAny,
        }
    }
}

/// Stores the answer, unless a write has come between, and removes the flight in the same step. It then
/// tells the waiters, and returns the outcome if that is [`Heard::ByCaller`].
#[inline(never)]
fn land<K: Key, V: Value>(
    store: &Arc<Store<K, V>>,
    id: FlightId,
    job: Option<Job>,
    answer: Answer<V>,
    heard: Heard,
) -> Option<Outcome<V>> {
    let (mut outcome, mut new) = match answer {
        Ok(Some(mut loaded)) => match catch(|| loaded.value.clone()) {
            Ok(copy) => {
                let value = std::mem::replace(&mut loaded.value, copy);
                (Outcome::Found(value), Some(loaded))
            }
            Err(panic) => (Outcome::Failed(panic), Some(loaded)),
        },
        Ok(None) => (Outcome::NotFound, None),
        Err(error) => (Outcome::Failed(error), None),
    };
    let (mut key, mut aftermath) = (None, None);
    let now = store.time_of_write();
    let (phase, leader, mut company);
    {
        let mut locked = store.lock_near(store.segments.of(id.hash), id.hash);
        let flight = locked.state.flights.take(id).expect(NOT_ENDED);
        (phase, leader, company) = (flight.phase, flight.leader, flight.company);
        let borrowed_key = &*key.insert(flight.key);
        Job::recycle(flight.job, job);
        // Most flights have no company, and are alone in their segment.
        if company.is_some() || !locked.state.flights.is_empty() {
            let ending = (id, phase, flight.runner);
            aftermath = Aftermath::plan(&locked, borrowed_key, ending, &company, &outcome);
        }

        let mut is_stored = false;
        if !matches!(outcome, Outcome::Failed(_)) {
            locked.set_time(now);
            let condition = Condition::Loaded(&Landing {
                id,
                phase,
                is_vacant: flight.began_vacant && phase == Phase::Loading,
                tag_mark: company.as_ref().and_then(|it| it.tag_mark.as_ref()),
            });
            match catch(|| locked.store_if(id.hash, &mut key, &mut new, condition)) {
                Ok(Stored::TagInvalidated) => outcome = outcome.invalidated(),
                Ok(stored) => is_stored = stored == Stored::Yes,
                Err(panic) => {
                    locked.drop_later(std::mem::replace(&mut outcome, Outcome::Failed(panic)))
                }
            }
        }
        if let Outcome::Failed(error) = &outcome
            && let Some(expired) = note_failure(&mut locked, &mut key, (id.hash, phase), error)
        {
            outcome = Outcome::Fallback(expired, error.clone());
        }
        if let Some(aftermath) = &mut aftermath {
            aftermath.prepare(store, &mut locked, &mut company, (&outcome, is_stored));
        }
    }

    // What was not stored is dropped now. A panic in its destructor must not strand the waiters.
    if new.is_some() || key.is_some() {
        store.discard(new);
        store.discard(key);
    }
    if let Some(aftermath) = aftermath {
        aftermath.carry_out(store, &outcome);
    }
    let is_success = matches!(outcome, Outcome::Found(_));
    match (leader, company) {
        (None, None) if is_success && heard == Heard::ByCaller => Some(outcome),
        (leader, company) => announce(store, outcome, (leader, company), (phase, heard)),
    }
}

/// Backs off from a key whose load has failed. Returns its expired value, if that may be served.
#[cold]
fn note_failure<K: Key, V: Value>(
    locked: &mut Locked<'_, K, V>,
    key: &mut Option<K>,
    (hash, phase): (KeyHash, Phase),
    error: &Error,
) -> Option<V> {
    let store = locked.store;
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
    let lapsed = bucket.filter(|&bucket| locked.status(bucket) == Status::Lapsed);
    let fallback = catch(|| locked.entries().at(lapsed?).value().cloned());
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
                locked.add_failure(key.take()?, hash, failure);
            }
        }
    }
    fallback.ok()?
}

/// The ways to a flight's waiters.
type Audience<V> = (Option<Sender<Outcome<V>>>, Option<Box<Company<V>>>);

/// What the end of a flight means for the other flights of its key, and for its standbys.
struct Aftermath<K, V> {
    hash: KeyHash,
    /// The flights whose waiters are answered too if this one's value is stored.
    rivals: Vec<FlightId>,
    answered: Vec<Audience<V>>,
    /// A key for the next flight, in case a standby cannot accept how this one ends.
    spare_key: Option<K>,
    successor: Option<(Standby, FlightId)>,
}

impl<K: Key, V: Value> Aftermath<K, V> {
    /// It comes before the store, which takes the key and detaches the older flights.
    #[inline(never)]
    fn plan(
        locked: &Locked<'_, K, V>,
        key: &K,
        (id, phase, runner): (FlightId, Phase, Runner),
        company: &Option<Box<Company<V>>>,
        outcome: &Outcome<V>,
    ) -> Option<Box<Self>> {
        let (mut rivals, mut spare_key) = (Vec::new(), None);
        let probe = locked.store.keys.probe_hashed(key, id.hash);
        let is_rival = |other: &Flight<K, V>| match other.runner {
            Runner::Caller | Runner::Offered(_) => true,
            Runner::Cache => runner == Runner::Caller && other.id.number > id.number,
            Runner::Update => false,
        };
        let has_timeout = locked.store.context.settings.load_timeout.is_some();
        // A panic in `Eq` or `Clone` costs only this favour to the waiters.
        let _ = catch(|| match outcome {
            Outcome::Found(_) if !has_timeout => {}
            Outcome::Found(_) => locked.state.flights.for_each_with(id.hash, |other| {
                rivals.extend((is_rival(other) && probe.matches(&other.key)).then_some(other.id));
            }),
            _ if phase == Phase::Loading => {
                let has_standbys = company.as_ref().is_some_and(|it| !it.standbys.is_empty());
                spare_key = has_standbys.then(|| key.clone());
            }
            _ => {}
        });
        (spare_key.is_some() || !rivals.is_empty()).then(|| {
            Box::new(Self {
                hash: id.hash,
                rivals,
                answered: Vec::new(),
                spare_key,
                successor: None,
            })
        })
    }

    /// The part that needs the lock.
    #[cold]
    fn prepare(
        &mut self,
        store: &Arc<Store<K, V>>,
        locked: &mut Locked<'_, K, V>,
        company: &mut Option<Box<Company<V>>>,
        (outcome, is_stored): (&Outcome<V>, bool),
    ) {
        for &id in self.rivals.iter().filter(|_| is_stored) {
            if let Some(rival) = locked.state.flights.get(id) {
                let mut company = Box::<Company<V>>::default();
                company.joiners = rival.company().joiners.take();
                self.answered.push((rival.leader.take(), Some(company)));
            }
        }
        if self.spare_key.is_some()
            && let Some(standby) = company
                .as_mut()
                .and_then(|it| standby_refusing(it, outcome))
            && let Some(key) = self.spare_key.take()
        {
            let runner = Runner::Offered(OpenTo::Nobody);
            let (id, _) = start(locked, key, self.hash, Held::Unusable, runner);
            begin_grace(store, locked.state.flights.get(id).expect(NOT_ENDED));
            self.successor = Some((standby, id));
        }
    }

    #[cold]
    fn carry_out(self: Box<Self>, store: &Arc<Store<K, V>>, outcome: &Outcome<V>) {
        store.discard(self.spare_key);
        if let Some((standby, id)) = self.successor
            && standby.offer.send(id).is_err()
        {
            offer(store, id);
        }
        for audience in self.answered {
            tell(audience, copy_of(outcome));
        }
    }
}

/// Logs a failure that calls for it, and tells the waiters.
#[inline(never)]
fn announce<K, V: Value>(
    store: &Store<K, V>,
    outcome: Outcome<V>,
    audience: Audience<V>,
    (phase, heard): (Phase, Heard),
) -> Option<Outcome<V>> {
    let warn = |error: &Error, message| log_failure(store.label(), error, message);
    // A load that ends because its cache is gone has not failed.
    let mut is_logged = heard == Heard::InTheLog || store.context.shutdown.is_closed();
    match &outcome {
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
    if heard == Heard::ByCaller {
        let has_joiners = audience.1.as_ref().is_some_and(|it| it.joiners.is_some());
        let copy = match has_joiners || audience.0.as_ref().is_some_and(|it| !it.is_closed()) {
            true => copy_of(&outcome),
            false => Outcome::Abandoned,
        };
        store.discard(tell(audience, copy));
        return Some(outcome);
    }
    match tell(audience, outcome) {
        Some(Outcome::Failed(error)) if !is_logged => {
            warn(&error, "a load failed after its callers had left");
        }
        unheard => store.discard(unheard),
    }
    None
}

fn log_failure(cache: &str, error: &Error, message: &str) {
    log_warning!(cache, %error, "{message}");
}

/// Wakes the waiters, or gives `outcome` back if none is left. Only they hold it afterwards.
fn tell<V: Value>((leader, mut company): Audience<V>, outcome: Outcome<V>) -> Option<Outcome<V>> {
    if let Some(waitlist) = company.as_ref().and_then(|it| it.waitlist.as_ref()) {
        waitlist.close();
    }
    // The flight's own copy of the shared future goes first, so that the last joiner can take the
    // outcome in place of cloning it. The standbys are dropped last, once they have one to wake for.
    let joiners = company.as_mut().and_then(|it| Some(it.joiners.take()?.0));
    let is_listening = |sender: &Sender<_>| !sender.is_closed();
    match (leader.filter(is_listening), joiners.filter(is_listening)) {
        (Some(leader), Some(joiners)) => {
            let copy = copy_of(&outcome);
            let unheard = leader.send(outcome).err();
            joiners.send(copy).err().and(unheard)
        }
        (Some(only), None) | (None, Some(only)) => only.send(outcome).err(),
        (None, None) => Some(outcome),
    }
}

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
        let shutdown = Err(Error::new(ErrorKind::Shutdown));
        land(store, id, None, shutdown, Heard::ByWaitersIfAny);
    }
}

/// Offers a flight that nobody is running to its next standby. If there is none, or if its value would
/// not be stored, this ends it, and its waiters claim the key again.
#[cold]
fn offer<K: Key, V: Value>(store: &Arc<Store<K, V>>, id: FlightId) {
    loop {
        let (_, mut state) = store.segments.write(id.hash);
        let Some(flight) = state.flights.get(id).filter(|it| is_on_offer(it)) else {
            return;
        };
        let Some(standby) = next_standby(flight) else {
            let flight = state.flights.take(id).expect(NOT_ENDED);
            drop(state);
            tell((flight.leader, flight.company), Outcome::Abandoned);
            return store.discard(flight.key);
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

fn is_on_offer<K, V>(flight: &Flight<K, V>) -> bool {
    matches!(flight.runner, Runner::Offered(_))
}

fn begin_grace<K: Key, V: Value>(store: &Arc<Store<K, V>>, flight: &mut Flight<K, V>) {
    let (context, weak, id) = (&store.context, Arc::downgrade(store), flight.id);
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
    let Some(flight) = state.flights.get(id).filter(|it| is_on_offer(it)) else {
        return;
    };
    flight.runner = Runner::Offered(OpenTo::Anyone);
    let chosen = Vec::from_iter(std::iter::from_fn(|| next_standby(flight)).take(count));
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
fn assume<K, V>(store: &Store<K, V>, flight: &mut Flight<K, V>, reader: &Reader) -> Job {
    let job = Job::new();
    reassign(flight, job.clone());
    flight.runner = runner_for(store, reader);
    flight.company().grace = None;
    note_start(store, &mut flight.company, flight.runner);
    job
}

fn stand_by<V>(company: &mut Company<V>, reader: &Reader) -> Receiver<FlightId> {
    let standbys = &mut company.standbys;
    // Waiters that have left are cleared out only when the queue is full, which keeps that O(1).
    if standbys.len() == standbys.capacity() {
        standbys.retain(|standby| !standby.offer.is_closed());
        standbys.reserve(standbys.len());
    }
    let ((offer, receiver), reader) = (oneshot::channel(), *reader);
    match reader.was_passed {
        true => standbys.push_front(Standby { reader, offer }),
        false => standbys.push_back(Standby { reader, offer }),
    }
    receiver
}

/// Takes out the standby that has waited longest, of those that are sure to be able to load if there
/// are any. It is `None` too if the flight's value would not be stored.
fn next_standby<K, V>(flight: &mut Flight<K, V>) -> Option<Standby> {
    let company = (flight.company.as_mut()).filter(|_| flight.phase == Phase::Loading)?;
    let standbys = &mut company.standbys;
    while standbys.front()?.offer.is_closed() {
        standbys.pop_front();
    }
    let is_able = |next: &Standby| next.reader.can_load() && !next.offer.is_closed();
    standbys.remove(standbys.iter().position(is_able).unwrap_or(0))
}

/// Takes out the standby that is to load next, of those that cannot accept `outcome`.
fn standby_refusing<V>(company: &mut Company<V>, outcome: &Outcome<V>) -> Option<Standby> {
    let refuses = |next: &Standby| !next.offer.is_closed() && !next.reader.accepts(outcome);
    let refusing = (company.standbys.iter().enumerate()).filter(|(_, next)| refuses(next));
    let rank = |(_, next): &(_, &Standby)| (next.reader.can_load(), next.reader.retries);
    let (index, _) = refusing.rev().max_by_key(rank)?;
    company.standbys.remove(index)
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
pub(crate) struct Waiter<V> {
    /// The caller who started the flight has a channel to itself, which is cheaper than a shared one.
    outcome: Either<OutcomeReceiver<V>, SharedOutcome<V>>,
    wait: Option<Wait>,
}

impl<V: Value> Future for Waiter<V> {
    type Output = Outcome<V>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Outcome<V>> {
        let outcome = ready!(self.outcome.poll_unpin(cx));
        self.wait = None;
        Poll::Ready(outcome.unwrap_or_else(|_| Outcome::Failed(Error::new(ErrorKind::Shutdown))))
    }
}

/// A joiner's place on a flight, as it is made under the lock.
struct Seat<V> {
    outcome: Either<OutcomeReceiver<V>, SharedOutcome<V>>,
    waitlist: Option<Arc<Waitlist>>,
    offer: Option<Receiver<FlightId>>,
    terms: Terms,
}

/// What a waiter has to watch for, besides its flight's outcome and an offer.
#[derive(Clone, Copy, Default, PartialEq)]
struct Terms {
    /// When it is to stop waiting for a caller's `init`, and load for itself.
    overdue_at: Option<Instant>,
    /// When it will have waited for `init`s for one `load_timeout` in all.
    patience_ends: Option<Instant>,
    /// When `stale_if_slow` lets it have the expired value.
    slow_at: Option<Instant>,
    /// A tag was invalidated between the start of the flight and its arrival.
    is_late: bool,
}

impl<V: Value> Seat<V> {
    /// No lock may be held. The outcome is `Recursive` if the flight is waiting for the caller.
    #[inline(never)]
    fn into_pending<K: Key>(
        self,
        store: &Arc<Store<K, V>>,
        hash: KeyHash,
        reader: &Reader,
        key: &dyn Fn() -> K,
    ) -> Pending<K, V> {
        let offer = (self.offer).map(|receiver| OfferSlot {
            store: store.clone(),
            receiver,
        });
        let is_miss = reader.kind != ReadKind::Refresh;
        let waiter = match self.waitlist.map(|it| it.join(is_miss)).transpose() {
            Ok(wait) => Waiter {
                outcome: self.outcome,
                wait,
            },
            Err(recursive) => return Pending::Ready(Outcome::Failed(recursive)),
        };
        if offer.is_none() && self.terms.slow_at.is_none() && !self.terms.is_late {
            return Pending::Waiting(waiter);
        }
        Watcher::start(store, (key(), hash), reader, (waiter, offer, self.terms))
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
            let time = self
                .terms
                .overdue_at
                .into_iter()
                .chain(self.terms.slow_at)
                .min();
            match self.next_event(time).await {
                Event::Offered(id) => match take_offer(&self.store, id, &next) {
                    Some(ticket) => return self.into_request(ticket),
                    None => next.was_passed = true,
                },
                Event::Ended(Outcome::Invalidated(_)) if self.terms.is_late => {
                    next.may_be_late = false
                }
                Event::Ended(outcome) if self.reader.accepts(&outcome) => {
                    return Step::Done(outcome);
                }
                // Any flight after the one that has ended began after this waiter arrived.
                Event::Ended(_) => next.may_be_late = false,
                Event::TimeIsUp if time == self.terms.slow_at => {
                    let probe = self.store.keys.probe_hashed(&self.key, self.hash);
                    let expired = || self.store.peek(&probe, Status::Lapsed, |it, _| it.clone());
                    if let Ok(Some(value)) = catch(expired) {
                        let error = Error::new(ErrorKind::TimedOut);
                        return Step::Done(Outcome::Fallback(value, error));
                    }
                    self.terms.slow_at = None;
                    continue;
                }
                Event::TimeIsUp => {}
            }
            return self.claim_again(&next);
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

    fn into_request(self, ticket: Ticket<K, V>) -> Step<K, V> {
        let (key, old) = (self.key, None);
        Step::Load(Request { key, old, ticket })
    }

    fn claim_again(self, reader: &Reader) -> Step<K, V> {
        drop((self.waiter, self.offer));
        let probe = self.store.keys.probe_hashed(&self.key, self.hash);
        let mut bell = self.store.context.alarm.reload_bell();
        match claim(&self.store, &probe, reader, &mut bell.is_wanted) {
            Claim::Lead(request) => Step::Load(request.into_owned()),
            Claim::Follow(pending) => Step::Again(pending),
        }
    }
}

/// Takes up an offer, unless another caller has taken it first, or the flight is no longer wanted.
fn take_offer<K: Key, V: Value>(
    store: &Arc<Store<K, V>>,
    id: FlightId,
    reader: &Reader,
) -> Option<Ticket<K, V>> {
    let (_, mut state) = store.segments.write(id.hash);
    let flight = state.flights.get(id).filter(|it| is_on_offer(it))?;
    let job = (flight.phase == Phase::Loading).then(|| assume(store, flight, reader));
    drop(state);
    if job.is_none() {
        offer(store, id);
    }
    let has_fallback = store.lifetimes.grace > 0 && reader.kind != ReadKind::Refresh;
    Some(Ticket::new(store.clone(), id, job?, has_fallback))
}

impl<K: Key, V: Value> Pending<K, V> {
    /// Waits for an outcome, or until it falls to this caller to load the key.
    pub(crate) async fn step(mut self) -> Result<Outcome<V>, Request<K, V>> {
        loop {
            self = match self {
                Self::Ready(outcome) => return Ok(outcome),
                Self::Waiting(waiter) => return Ok(waiter.await),
                Self::Watching(watcher) => match watcher.await {
                    Step::Done(outcome) => return Ok(outcome),
                    Step::Load(request) => return Err(request),
                    Step::Again(pending) => pending,
                },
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
