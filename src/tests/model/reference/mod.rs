//! The model: what each operation does to flights and entries, and what each caller is told.

mod calls;
mod entries;
mod events;
mod write_order;

use std::collections::{BTreeMap, VecDeque};

pub use self::calls::Purpose;
pub use self::entries::SWEEP_DELAY;
pub use self::write_order::Items;

use self::calls::{Calls, FlightId, Moment};
use self::entries::{Entries, Origin};
use self::events::Step;
use self::write_order::WriteOrder;
use super::config::Config;
use super::program::{KEYS, Key, Millis, Value};
use super::source::Answer;
use crate::{CacheStats, RemovalCause};

/// What a caller waits for.
#[derive(Debug)]
pub enum Claim {
    Keys {
        keys: Vec<(Key, Share)>,
        /// The bulk calls that it made, which it sees to their end.
        calls: Vec<usize>,
        purpose: Purpose,
    },
    Write(usize),
    Nothing,
}

#[derive(Clone, Copy, Debug)]
pub enum Share {
    Known(Option<Value>),
    Of(FlightId),
}

/// How a read's leftover keys reach a loader.
#[derive(Clone, Copy, PartialEq)]
pub enum Route {
    Single,
    Bulk,
    /// In one call of the caller's own closure.
    OwnSingle,
    OwnBulk,
}

#[derive(Debug)]
struct Flight {
    key: Key,
    old: Option<Value>,
    /// `invalidate_if` ran meanwhile, so this reload counts only while its entry lives.
    needs_entry: bool,
    answer: Option<Answer>,
    fallback: Option<Value>,
}

pub struct Model<'a> {
    config: &'a Config,
    pub entries: Entries<'a>,
    pub writes: WriteOrder,
    pub stats: CacheStats,
    calls: Calls<'a>,
    flights: Vec<Flight>,
    /// The flights that callers join, and whose values will be stored.
    attached: BTreeMap<Key, FlightId>,
    /// When the window opened, and the misses in it.
    window: Option<(Millis, Vec<FlightId>)>,
    stale: Vec<Key>,
    /// Background reloads that the loader has yet to see. They may come in any order.
    reloads: Vec<FlightId>,
    changes: u64,
    /// By class of hash, since the cache tells no closer which key was changed.
    last_change: BTreeMap<u8, u64>,
    steps: VecDeque<Step>,
}

impl<'a> Model<'a> {
    pub fn new(config: &'a Config) -> Self {
        Self {
            config,
            entries: Entries::new(config),
            writes: WriteOrder::default(),
            stats: CacheStats::default(),
            calls: Calls::new(&config.loading),
            flights: Vec::new(),
            attached: BTreeMap::new(),
            window: None,
            stale: Vec::new(),
            reloads: Vec::new(),
            changes: 0,
            last_change: BTreeMap::new(),
            steps: VecDeque::new(),
        }
    }

    /// Returns whether it was stored, and did not panic.
    pub fn insert(&mut self, key: Key, value: Value) -> bool {
        let is_stored = !self.entries.panics(value);
        if is_stored {
            self.overrule(key);
            self.entries.store(key, Some(value), Origin::User);
        }
        is_stored
    }

    pub fn invalidate(&mut self, key: Key) {
        self.overrule(key);
        self.entries.remove(key, RemovalCause::Explicit);
    }

    pub fn invalidate_if(&mut self, condemns: impl Fn(&Value) -> bool) {
        for key in 0..KEYS {
            self.note_change(key);
            match self.attached.get(&key).map(|&id| &mut self.flights[id]) {
                Some(flight) if flight.old.is_some() => flight.needs_entry = true,
                _ => drop(self.attached.remove(&key)),
            }
            let entry = self.entries.all.get(&key);
            if entry.is_some_and(|entry| entry.value.as_ref().is_none_or(&condemns)) {
                self.invalidate(key);
            }
        }
    }

    pub fn get_if_present(&mut self, key: Key) -> Option<Value> {
        let value = self.entries.live_value(key);
        match value {
            Some(_) => self.hit(key),
            None => self.stats.misses += 1,
        }
        value
    }

    pub fn ask(&mut self, given: &[Key], purpose: Purpose, route: Route) -> Claim {
        let first_new = self.flights.len();
        let mut keys = Vec::new();
        for &key in given {
            if keys.iter().all(|&(other, _)| other != key) {
                let share = match purpose {
                    Purpose::Miss => self.read(key),
                    Purpose::Refresh => self.refresh(key),
                };
                keys.push((key, share));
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
        Claim::Keys {
            keys,
            calls,
            purpose,
        }
    }

    /// Notes what the callers who have not left are waiting for.
    pub fn set_waiting<'c>(&mut self, claims: impl Iterator<Item = &'c Claim>) {
        let mut flights = std::collections::BTreeSet::new();
        for claim in claims {
            if let Claim::Keys { keys, .. } = claim {
                flights.extend(keys.iter().filter_map(|(_, share)| match share {
                    Share::Of(flight) => Some(flight),
                    Share::Known(_) => None,
                }));
            }
        }
        self.calls.set_awaited(flights);
    }

    pub fn write(&mut self, items: Items) -> Claim {
        Claim::Write(self.writes.submit(items))
    }

    pub fn advance(&mut self, by: Millis) {
        self.entries.now += by;
        let loading = &self.config.loading;
        let wait = loading.window.into_iter().chain(loading.timeout).min();
        let closes_at = self.window.as_ref().zip(wait).map(|(w, wait)| w.0 + wait);
        if closes_at.is_some_and(|time| time <= self.entries.now) {
            self.close_window();
        }
    }

    /// What the background task does once the caller's own part is over.
    pub fn start_reloads(&mut self) {
        for key in std::mem::take(&mut self.stale) {
            if let Some(old) = self.entries.stale_value(key) {
                let flight = self.start_flight(key, Some(old));
                self.reloads.push(flight);
            }
        }
    }

    /// What the caller is told, or `None` if it still has to wait. A write lists its failures.
    pub fn reply_to(&self, claim: &Claim) -> Option<Vec<(Key, Answer)>> {
        match claim {
            Claim::Nothing => Some(Vec::new()),
            Claim::Write(number) => {
                let write = &self.writes.0[*number];
                let first_error = || Err(write.failures[0].1);
                let failures = write.failures.iter().map(|&(key, _)| (key, first_error()));
                write.has_ended.then(|| failures.collect())
            }
            Claim::Keys {
                keys,
                calls,
                purpose,
            } => {
                let answer = |share| match share {
                    Share::Known(value) => Some(Ok(value)),
                    Share::Of(id) => match self.flights[id].fallback {
                        Some(old) if *purpose == Purpose::Miss => Some(Ok(Some(old))),
                        _ => self.flights[id].answer,
                    },
                };
                let answers = keys.iter().map(|&(key, share)| Some((key, answer(share)?)));
                let have_ended = calls.iter().all(|&call| self.calls.all[call].has_ended);
                answers.collect::<Option<_>>().filter(|_| have_ended)
            }
        }
    }

    /// Asserts that no load waits needlessly, and counts the flights.
    pub fn loads_in_flight(&self) -> usize {
        self.calls.assert_settled(self.entries.now);
        assert_eq!(self.reloads, [0; 0], "reloads that were not started");
        let open = self.flights.iter().filter(|f| f.answer.is_none());
        open.count()
    }

    fn overrule(&mut self, key: Key) {
        self.attached.remove(&key);
        self.note_change(key);
    }

    fn note_change(&mut self, key: Key) {
        self.changes += 1;
        let class = self.config.size.hashing.class(key);
        self.last_change.insert(class, self.changes);
    }

    fn hit(&mut self, key: Key) {
        self.stats.hits += 1;
        if self.entries.live_value(key).is_some()
            && self.entries.access(key)
            && !self.attached.contains_key(&key)
        {
            self.stale.push(key);
        }
    }

    fn read(&mut self, key: Key) -> Share {
        if let Some(&entry) = self.entries.live(key) {
            self.hit(key);
            return Share::Known(entry.value);
        }
        self.stats.misses += 1;
        if let Some(flight) = self.first_load(key) {
            self.stats.coalesced_waits += 1;
            self.calls.miss_joined(flight);
        }
        self.join_or_load(key)
    }

    fn refresh(&mut self, key: Key) -> Share {
        match (self.entries.live_value(key), self.attached.get(&key)) {
            (Some(_), Some(&flight)) => Share::Of(flight),
            (Some(old), None) => Share::Of(self.start_flight(key, Some(old))),
            (None, _) => self.join_or_load(key),
        }
    }

    fn first_load(&self, key: Key) -> Option<FlightId> {
        let flight = self.attached.get(&key).copied();
        flight.filter(|&id| self.flights[id].old.is_none())
    }

    fn join_or_load(&mut self, key: Key) -> Share {
        let flight = self.first_load(key);
        Share::Of(flight.unwrap_or_else(|| self.start_flight(key, None)))
    }

    fn start_flight(&mut self, key: Key, old: Option<Value>) -> FlightId {
        let id = self.flights.len();
        self.stats.refreshes += u64::from(old.is_some());
        self.attached.insert(key, id);
        self.flights.push(Flight {
            key,
            old,
            needs_entry: false,
            answer: None,
            fallback: None,
        });
        id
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
