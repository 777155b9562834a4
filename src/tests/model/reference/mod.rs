//! The model: what each operation does to flights and entries, and what each caller is told.

mod calls;
mod entries;
mod events;
mod flights;
mod updates;
mod waiters;
mod write_order;

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

pub(super) use self::entries::SWEEP_DELAY;
pub(super) use self::waiters::Reader;
pub(super) use self::write_order::Items;

use self::calls::{Calls, FlightId, Moment, Purpose};
use self::entries::{Entries, Origin};
use self::events::Step;
use self::flights::{Flight, Phase};
use self::updates::Updates;
use self::waiters::{Waiter, WaiterId};
use self::write_order::WriteOrder;
use super::config::Config;
use super::program::{KEYS, Key, Millis, Options, Value, is_odd, tags_of};
use super::source::Answer;
use crate::{CacheStats, RemovalCause};

/// What a caller waits for.
#[derive(Debug)]
pub(super) enum Claim {
    Keys {
        waiters: Vec<WaiterId>,
        /// The bulk calls that it made, which it sees to their end.
        calls: Vec<usize>,
    },
    Write(usize),
    Update(usize),
    Nothing,
}

/// What a call of `entry` says, besides its answer.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Report {
    /// The origin, the age and the time left.
    Read(crate::Origin, Duration, Option<Duration>),
    Updated {
        is_applied: bool,
        previous: Option<Value>,
        chosen: Option<Value>,
    },
}

impl Report {
    pub(super) fn of(entry: &crate::Entry<Value>) -> Self {
        Self::Read(entry.origin(), entry.age(), entry.time_left())
    }
}

/// How a read's leftover keys reach a loader.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Route {
    Single,
    Bulk,
    /// In one call of the caller's own closure.
    OwnSingle,
    OwnBulk,
}

pub(super) struct Model<'a> {
    config: &'a Config,
    pub entries: Entries<'a>,
    pub writes: WriteOrder,
    pub updates: Updates,
    pub stats: CacheStats,
    calls: Calls<'a>,
    flights: Vec<Flight>,
    waiters: Vec<Waiter>,
    /// The waiters that have something to act on, in order, until their caller is polled.
    woken: Vec<WaiterId>,
    /// Those of the caller that is being polled.
    resuming: VecDeque<WaiterId>,
    /// When the window opened, and the misses in it.
    window: Option<(Millis, Vec<FlightId>)>,
    stale: Vec<Key>,
    /// Background reloads that the loader has yet to see. They may come in any order.
    reloads: Vec<FlightId>,
    changes: u64,
    /// By class of hash, since the cache tells no closer which key was changed.
    last_change: BTreeMap<u8, u64>,
    last_change_of_tag: BTreeMap<&'static str, u64>,
    steps: VecDeque<Step>,
}

impl<'a> Model<'a> {
    pub(super) fn new(config: &'a Config) -> Self {
        Self {
            config,
            entries: Entries::new(config),
            writes: WriteOrder::default(),
            stats: CacheStats::default(),
            calls: Calls::new(&config.loading),
            flights: Vec::new(),
            updates: Updates::default(),
            waiters: Vec::new(),
            woken: Vec::new(),
            resuming: VecDeque::new(),
            last_change_of_tag: BTreeMap::new(),
            window: None,
            stale: Vec::new(),
            reloads: Vec::new(),
            changes: 0,
            last_change: BTreeMap::new(),
            steps: VecDeque::new(),
        }
    }

    /// Returns whether it was stored, and did not panic.
    pub(super) fn insert(&mut self, key: Key, value: Value, lifetime: Option<Millis>) -> bool {
        self.put(key, value, Origin::User, lifetime)
    }

    fn put(&mut self, key: Key, value: Value, origin: Origin, lifetime: Option<Millis>) -> bool {
        let is_stored = !self.entries.panics(value, lifetime);
        if is_stored {
            self.detach(key);
            self.entries.store(key, Some(value), origin, lifetime);
        }
        is_stored
    }

    pub(super) fn invalidate(&mut self, key: Key) {
        self.detach(key);
        self.entries.remove(key, RemovalCause::Explicit);
    }

    pub(super) fn invalidate_if(&mut self, condemns: impl Fn(&Value) -> bool) {
        for key in 0..KEYS {
            self.note_change(key);
            self.change_phases(key, |phase| match phase {
                Phase::Reloading | Phase::ReloadingIfKept => Phase::ReloadingIfKept,
                _ => Phase::Detached,
            });
            let entry = self.entries.all.get(&key);
            if entry.is_some_and(|entry| entry.value.as_ref().is_none_or(&condemns)) {
                self.invalidate(key);
            }
        }
    }

    pub(super) fn invalidate_keys_if(&mut self, condemns: impl Fn(&Key) -> bool) {
        (0..KEYS).for_each(|key| self.note_change(key));
        (0..KEYS)
            .filter(condemns)
            .for_each(|key| self.invalidate(key));
    }

    pub(super) fn invalidate_tag(&mut self, tag: &'static str) {
        if !self.config.tagged {
            return;
        }
        self.changes += 1;
        self.last_change_of_tag.insert(tag, self.changes);
        for key in 0..KEYS {
            let value = self.entries.all.get(&key).and_then(|entry| entry.value);
            if value.is_some_and(|value| tags_of(key, &value).contains(&tag)) {
                self.updates.change_phase(key, |_| Phase::Detached);
                self.entries.remove(key, RemovalCause::Explicit);
            }
        }
    }

    pub(super) fn remove(&mut self, key: Key) -> Option<Value> {
        let value = self.entries.live_value(key);
        self.invalidate(key);
        value
    }

    pub(super) fn get_if_present(&mut self, key: Key) -> Option<Value> {
        let value = self.entries.live_value(key);
        match value {
            Some(_) => self.stats.hits += 1,
            None => self.stats.misses += 1,
        }
        self.access(key);
        value
    }

    pub(super) fn ask(&mut self, given: &[Key], reader: Reader, route: Route) -> Claim {
        self.ask_for(given, reader, route, None)
    }

    /// A read through `entry`.
    pub(super) fn select(
        &mut self,
        key: Key,
        options: Options,
        reader: Reader,
        route: Route,
    ) -> Claim {
        let is_unfit =
            |value: Option<Value>| options.rejects_odd && value.is_some_and(|it| is_odd(&it));
        if is_unfit(self.entries.live_value(key)) {
            self.invalidate(key);
        } else if is_unfit(self.entries.fallback(key)) {
            self.updates.change_phase(key, |_| Phase::Detached);
            self.entries.remove(key, RemovalCause::Explicit);
        }
        self.ask_for(&[key], reader, route, options.lifetime)
    }

    pub(super) fn would_wait(&self, key: Key) -> bool {
        self.entries.live(key).is_none() && self.joinable(key).is_some()
    }

    fn ask_for(
        &mut self,
        given: &[Key],
        reader: Reader,
        route: Route,
        lifetime: Option<Millis>,
    ) -> Claim {
        let (first_new, purpose) = (self.flights.len(), reader.purpose());
        let mut waiters = Vec::new();
        for (position, key) in given.iter().enumerate() {
            if !given[..position].contains(key) {
                waiters.push(self.arrive(*key, reader, lifetime));
            }
        }
        let started: Vec<_> = (first_new..self.flights.len()).collect();
        let (now, loading) = (self.entries.now, &self.config.loading);
        let mut calls = match route {
            Route::Single if purpose == Purpose::Miss && loading.window.is_some() => {
                started.into_iter().for_each(|id| self.join_window(id));
                Vec::new()
            }
            Route::Single | Route::Bulk => {
                self.dispatch(&started, self.calls.keys_per_call(), purpose, now)
            }
            Route::OwnSingle | Route::OwnBulk => self.dispatch(&started, usize::MAX, purpose, now),
        };
        calls.retain(|_| matches!(route, Route::Bulk | Route::OwnBulk));
        Claim::Keys { waiters, calls }
    }

    /// Tells the queue of calls which flights somebody waits for.
    pub(super) fn note_awaited(&mut self) {
        let ids = 0..self.flights.len();
        let awaited = ids.filter(|&id| !self.flights[id].waiters.is_empty());
        self.calls.set_awaited(awaited.collect());
    }

    /// The caller has been dropped.
    pub(super) fn leave(&mut self, claim: &Claim) {
        match claim {
            Claim::Keys { waiters, .. } => {
                for flight in &mut self.flights {
                    flight.waiters.retain(|id| !waiters.contains(id));
                }
            }
            Claim::Update(number) => self.cancel_update(*number),
            Claim::Write(_) | Claim::Nothing => {}
        }
    }

    pub(super) fn write(&mut self, items: Items) -> Claim {
        Claim::Write(self.writes.submit(items))
    }

    pub(super) fn advance(&mut self, by: Millis) {
        self.entries.now += by;
        let loading = &self.config.loading;
        let wait = loading.window.into_iter().chain(loading.timeout).min();
        let closes_at = self.window.as_ref().zip(wait).map(|(w, wait)| w.0 + wait);
        if closes_at.is_some_and(|time| time <= self.entries.now) {
            self.close_window();
        }
    }

    /// What the background task does once the caller's own part is over.
    pub(super) fn start_reloads(&mut self) {
        for key in std::mem::take(&mut self.stale) {
            if let Some(old) = self.entries.stale_value(key)
                && self.joinable(key).is_none()
            {
                let flight = self.start_flight(key, Some(old), None);
                self.reloads.push(flight);
            }
        }
    }

    /// What the caller is told, or `None` if it still has to wait. A write lists its failures.
    pub(super) fn reply_to(&self, claim: &Claim) -> Option<Vec<(Key, Answer)>> {
        match claim {
            Claim::Nothing => Some(Vec::new()),
            Claim::Write(number) => {
                let write = &self.writes.0[*number];
                let first_error = || Err(write.failures[0].1);
                let failures = write.failures.iter().map(|&(key, _)| (key, first_error()));
                write.has_ended.then(|| failures.collect())
            }
            Claim::Update(number) => self.updates.reply_to(*number).map(|reply| vec![reply]),
            Claim::Keys { waiters, calls } => {
                let waiters = waiters.iter().map(|&id| &self.waiters[id]);
                let answers = waiters.map(|waiter| Some((waiter.key, waiter.answer?)));
                let have_ended = calls.iter().all(|&call| self.calls.all[call].has_ended);
                answers.collect::<Option<_>>().filter(|_| have_ended)
            }
        }
    }

    pub(super) fn report_to(&self, claim: &Claim) -> Option<Report> {
        match claim {
            Claim::Keys { waiters, .. } => self.waiters[waiters[0]].report,
            Claim::Update(number) => self.updates.report_to(*number),
            Claim::Write(_) | Claim::Nothing => None,
        }
    }

    /// Asserts that no load waits needlessly, and counts the flights.
    pub(super) fn loads_in_flight(&self) -> usize {
        self.calls.assert_settled(self.entries.now);
        assert_eq!(self.reloads, [0; 0], "reloads that were not started");
        let open = self.flights.iter().filter(|f| f.outcome.is_none());
        open.count()
    }

    fn detach(&mut self, key: Key) {
        self.change_phases(key, |_| Phase::Detached);
        self.note_change(key);
    }

    fn note_change(&mut self, key: Key) {
        self.changes += 1;
        let class = self.config.size.hashing.class(key);
        self.last_change.insert(class, self.changes);
    }

    /// Whether one of a value's tags has been invalidated since there had been so many changes.
    fn has_invalidated_tag(&self, key: Key, value: &Value, since: u64) -> bool {
        let is_invalidated = |tag| self.last_change_of_tag.get(tag) > Some(&since);
        tags_of(key, value).into_iter().any(is_invalidated)
    }

    fn access(&mut self, key: Key) {
        if self.entries.live_value(key).is_some()
            && self.entries.access(key)
            && self.joinable(key).is_none()
        {
            self.stale.push(key);
        }
    }

    fn dispatch(
        &mut self,
        flights: &[FlightId],
        per_call: usize,
        purpose: Purpose,
        asked_at: Millis,
    ) -> Vec<usize> {
        let (time, changes) = (self.entries.now, self.changes);
        let expect =
            |chunk| (self.calls).expect(chunk, purpose, asked_at, Moment { time, changes });
        flights.chunks(per_call).map(expect).collect()
    }

    fn join_window(&mut self, flight: FlightId) {
        let (_, flights) = self.window.get_or_insert((self.entries.now, Vec::new()));
        flights.push(flight);
        if flights.len() == self.calls.keys_per_call() {
            self.close_window();
        }
    }

    /// A call names a key once, so a key's second flight leaves in a second call.
    fn close_window(&mut self) {
        let (opened_at, mut left) = self.window.take().unwrap();
        let is_overdue = |timeout| timeout > 0 && opened_at + timeout <= self.entries.now;
        if self.config.loading.timeout.is_some_and(is_overdue) {
            let time_out = |flight| Step::Land(flight, Err(crate::ErrorKind::TimedOut));
            return self.steps.extend(left.into_iter().map(time_out));
        }
        while !left.is_empty() {
            let mut keys = std::collections::BTreeSet::new();
            let is_first = |id: &mut FlightId| keys.insert(self.flights[*id].key);
            let round: Vec<_> = left.extract_if(.., is_first).collect();
            self.dispatch(&round, usize::MAX, Purpose::Miss, opened_at);
        }
    }
}
