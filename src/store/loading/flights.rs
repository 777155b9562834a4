//! A segment's loads in flight.
//!
//! A flight stays here until the holder of its [`FlightToken`] ends it. A write only *detaches* it:
//! later callers no longer find it, and its value reaches its waiters without being stored.

use std::collections::VecDeque;

use equivalent::Equivalent;
use futures::channel::oneshot;
use hashbrown::HashTable;
use tokio::time::Instant;

use super::guard::FlightGuard;
use super::journal::Mark;
use super::outcome::{Outcome, Reader};
use crate::jobs::{Job, Promise, Subscription};
use crate::store::{KeyHash, Probe, Value};

/// An empty table keeps room for this many flights.
const SPARE_CAPACITY: usize = 64;

/// Names a flight, even after it has moved to another segment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct FlightId {
    pub hash: KeyHash,
    number: u64,
}

impl FlightId {
    /// Where the flight is filed once it is detached. Many flights of one key can be, so they must not
    /// share a hash.
    fn detached_hash(self) -> u64 {
        self.hash.wide() ^ self.number.wrapping_mul(0x9E37_79B9_7F4A_7C15)
    }
}

/// The right, and the duty, to end one flight.
#[must_use]
pub(crate) struct FlightToken {
    pub id: FlightId,
    pub job: Job,
    /// Another key of the same call has had this failure, so it is not logged again.
    pub quiet: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Phase {
    /// The key has no live value.
    Loading,
    Reloading,
    /// `invalidate_if` is judging this reload by its entry, so it counts only while that lives.
    ReloadingIfKept,
    /// A newer flight of the key has started, so nobody joins this one. Its value is still stored,
    /// unless the newer one, or a write, comes first.
    Superseded,
    Detached,
}

/// Who is running a flight.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Runner {
    /// The cache, which sees it through whatever its callers do.
    Cache,
    /// One of its callers, who may leave at any time.
    Caller,
    /// It is no load, but an `update` in progress, which needs to know if a write detaches it.
    Update,
}

pub(crate) struct Flight<K, V> {
    pub key: K,
    pub id: FlightId,
    pub phase: Phase,
    pub runner: Runner,
    pub job: Job,
    /// Made for the first waiter, so a load that is ready at once allocates none.
    pub promise: Option<Promise<Outcome<V>>>,
    pub extras: Option<Box<Extras<K, V>>>,
}

/// What only some flights need.
pub(crate) struct Extras<K, V> {
    /// Set if waiters stop waiting after a time.
    pub started_at: Option<Instant>,
    /// Set in a cache with tags, for the tags invalidated since the flight began.
    pub tag_mark: Option<Mark>,
    /// In order of arrival.
    standbys: VecDeque<Standby<K, V>>,
}

impl<K, V> Default for Extras<K, V> {
    fn default() -> Self {
        Self {
            started_at: None,
            tag_mark: None,
            standbys: VecDeque::new(),
        }
    }
}

/// A waiter that may have to run the load itself: because the caller who is running it leaves, or
/// because it ends in a way that this waiter cannot return.
pub(crate) struct Standby<K, V> {
    reader: Reader,
    /// If the waiter is dropped with a guard on its way, the guard's drop passes the flight on again.
    pub turn: oneshot::Sender<FlightGuard<K, V>>,
}

impl<K, V: Value> Flight<K, V> {
    pub(crate) fn subscribe(&mut self) -> Subscription<Outcome<V>> {
        let job = &self.job;
        let promise = self
            .promise
            .get_or_insert_with(|| Promise::new(job.clone()));
        promise.subscribe()
    }

    /// Makes `job` the one that the waiters wait for.
    pub(crate) fn reassign(&mut self, job: Job) {
        if let Some(promise) = &self.promise {
            promise.reassign(job.clone());
        }
        self.job = job;
    }

    pub(crate) fn tag_mark(&self) -> Option<&Mark> {
        self.extras.as_ref()?.tag_mark.as_ref()
    }

    pub(crate) fn add_standby(&mut self, reader: Reader) -> oneshot::Receiver<FlightGuard<K, V>> {
        let standbys = &mut self.extras.get_or_insert_default().standbys;
        // Waiters that have left are cleared out only when the queue is full, which keeps that O(1).
        if standbys.len() == standbys.capacity() {
            standbys.retain(|standby| !standby.turn.is_canceled());
            standbys.reserve(standbys.len());
        }
        let (turn, receiver) = oneshot::channel();
        standbys.push_back(Standby { reader, turn });
        receiver
    }
}

impl<K, V> Extras<K, V> {
    /// Takes out the standby that has waited longest, of those that are sure to be able to load if
    /// there are any.
    pub(crate) fn next_standby(&mut self) -> Option<Standby<K, V>> {
        let standbys = &mut self.standbys;
        while standbys.front()?.turn.is_canceled() {
            standbys.pop_front();
        }
        let is_able = |next: &Standby<K, V>| next.reader.can_load() && !next.turn.is_canceled();
        standbys.remove(standbys.iter().position(is_able).unwrap_or(0))
    }

    /// Takes out the standby that is to load next, of those that cannot accept `outcome`.
    pub(crate) fn standby_refusing(&mut self, outcome: &Outcome<V>) -> Option<Standby<K, V>> {
        let standbys = &mut self.standbys;
        let refusing = standbys
            .iter()
            .enumerate()
            .filter(|(_, standby)| !standby.turn.is_canceled() && !standby.reader.accepts(outcome));
        let (index, _) = refusing
            .rev()
            .max_by_key(|(_, next)| (next.reader.can_load(), next.reader.retries))?;
        standbys.remove(index)
    }
}

pub(crate) struct Flights<K, V> {
    /// Filed by the key's hash. A key has at most one flight here that a reader can join.
    attached: HashTable<Flight<K, V>>,
    detached: HashTable<Flight<K, V>>,
    started: u64,
    updates: usize,
}

impl<K, V> Default for Flights<K, V> {
    fn default() -> Self {
        Self {
            attached: HashTable::new(),
            detached: HashTable::new(),
            started: 0,
            updates: 0,
        }
    }
}

impl<K, V> Flight<K, V> {
    #[inline]
    fn filed_under(&self) -> u64 {
        match self.phase {
            Phase::Detached => self.id.detached_hash(),
            _ => self.id.hash.wide(),
        }
    }

    #[inline]
    pub(crate) fn is_joinable(&self) -> bool {
        self.runner != Runner::Update && self.phase != Phase::Superseded
    }

    #[inline]
    fn is_for<Q: Equivalent<K> + ?Sized>(&self, probe: &Probe<'_, K, Q>) -> bool {
        self.id.hash == probe.hash && probe.matches(&self.key)
    }
}

impl<K, V> Flights<K, V> {
    /// The number of loads.
    pub(crate) fn len(&self) -> usize {
        self.attached.len() + self.detached.len() - self.updates
    }

    #[inline]
    pub(crate) fn next_id(&mut self, hash: KeyHash) -> FlightId {
        self.started += 1;
        let number = self.started;
        FlightId { hash, number }
    }

    pub(crate) fn put(&mut self, flight: Flight<K, V>) {
        self.updates += usize::from(flight.runner == Runner::Update);
        let table = match flight.phase {
            Phase::Detached => &mut self.detached,
            _ => &mut self.attached,
        };
        table.insert_unique(flight.filed_under(), flight, Flight::filed_under);
    }

    /// Takes out a flight that has not ended.
    pub(crate) fn take(&mut self, id: FlightId) -> Flight<K, V> {
        let is_attached = self.detached.is_empty() || self.get(id).phase != Phase::Detached;
        let (table, hash) = match is_attached {
            true => (&mut self.attached, id.hash.wide()),
            false => (&mut self.detached, id.detached_hash()),
        };
        let found = table.find_entry(hash, |flight| flight.id == id);
        let flight = found.ok().expect(NOT_ENDED).remove().0;
        if table.is_empty() && table.capacity() > SPARE_CAPACITY {
            *table = HashTable::new();
        }
        self.updates -= usize::from(flight.runner == Runner::Update);
        flight
    }

    /// A flight that has not ended.
    pub(crate) fn get(&mut self, id: FlightId) -> &mut Flight<K, V> {
        let is_it = |flight: &Flight<K, V>| flight.id == id;
        let attached = self.attached.find_mut(id.hash.wide(), is_it);
        let found = attached.or_else(|| self.detached.find_mut(id.detached_hash(), is_it));
        found.expect(NOT_ENDED)
    }

    /// The flight that a reader of this key would join.
    #[inline]
    pub(crate) fn find<Q>(&mut self, probe: &Probe<'_, K, Q>) -> Option<&mut Flight<K, V>>
    where
        Q: Equivalent<K> + ?Sized,
    {
        let is_it = |flight: &Flight<K, V>| flight.is_for(probe) && flight.is_joinable();
        self.attached.find_mut(probe.hash.wide(), is_it)
    }

    /// The first attached flight of a key that `condition` holds for.
    #[inline]
    pub(crate) fn find_if<Q: Equivalent<K> + ?Sized>(
        &self,
        probe: &Probe<'_, K, Q>,
        condition: fn(&Flight<K, V>) -> bool,
    ) -> Option<FlightId> {
        if self.attached.is_empty() {
            return None;
        }
        let is_it = |flight: &Flight<K, V>| flight.is_for(probe) && condition(flight);
        Some(self.attached.find(probe.hash.wide(), is_it)?.id)
    }

    /// Detaches the flights of a key that `condition` holds for.
    #[inline]
    pub(crate) fn detach_if<Q>(
        &mut self,
        probe: &Probe<'_, K, Q>,
        condition: fn(&Flight<K, V>) -> bool,
    ) where
        Q: Equivalent<K> + ?Sized,
    {
        while let Some(id) = self.find_if(probe, condition) {
            self.detach(id);
        }
    }

    pub(crate) fn detach(&mut self, id: FlightId) {
        let mut flight = self.take(id);
        flight.phase = Phase::Detached;
        self.put(flight);
    }

    /// Detaches the flights of every key that has this hash.
    pub(crate) fn detach_hash(&mut self, hash: KeyHash) {
        while let Some(flight) = self
            .attached
            .find(hash.wide(), |flight| flight.id.hash == hash)
        {
            self.detach(flight.id);
        }
    }

    pub(crate) fn detach_all(&mut self) {
        self.change_phases(|_| Phase::Detached);
    }

    /// Detaches the flights whose keys have no value to be judged by, and ties each reload's fate to
    /// its entry.
    pub(crate) fn detach_unseen(&mut self) {
        self.change_phases(|phase| match phase {
            Phase::Reloading | Phase::ReloadingIfKept => Phase::ReloadingIfKept,
            _ => Phase::Detached,
        });
    }

    fn change_phases(&mut self, change: fn(Phase) -> Phase) {
        for mut flight in std::mem::take(&mut self.attached) {
            self.updates -= usize::from(flight.runner == Runner::Update);
            flight.phase = change(flight.phase);
            self.put(flight);
        }
    }

    pub(crate) fn attached_hashes(&self) -> impl Iterator<Item = KeyHash> {
        self.attached.iter().map(|flight| flight.id.hash)
    }

    /// Visits the attached flights whose keys have this hash.
    pub(crate) fn for_each_with(&self, hash: KeyHash, mut visit: impl FnMut(&Flight<K, V>)) {
        // A search that never succeeds is shown every candidate.
        self.attached.find(hash.wide(), |flight| {
            if flight.id.hash == hash {
                visit(flight);
            }
            false
        });
    }

    /// Goes on numbering flights from where `other` is, so that no id comes round again.
    pub(crate) fn continue_from(&mut self, other: &Self) {
        self.started = self.started.max(other.started);
    }

    pub(crate) fn into_flights(self) -> impl Iterator<Item = Flight<K, V>> {
        self.attached.into_iter().chain(self.detached)
    }

    #[cfg(test)]
    pub(crate) fn iter(&self) -> impl Iterator<Item = &Flight<K, V>> {
        self.attached.iter().chain(&self.detached)
    }
}

const NOT_ENDED: &str = "a flight stays until its token ends it";
