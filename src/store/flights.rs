//! A segment's loads in flight. What is done with them is in [`flight`](crate::flight).
//!
//! A flight stays here until the holder of its ticket ends it. A write only *detaches* it: later
//! callers no longer find it, and its value reaches its waiters without being stored.

use std::collections::VecDeque;
use std::sync::Arc;

use equivalent::Equivalent;
use futures::future::Shared;
use hashbrown::HashTable;
use tokio::sync::oneshot::{Receiver, Sender};
use tokio::task::coop::Unconstrained;
use tokio::time::Instant;

use super::journal::Mark;
use crate::jobs::{Job, Waitlist};
use crate::key::{KeyHash, Probe};
use crate::outcome::{Outcome, Reader};
use crate::runtime::Reminder;

/// A table of flights keeps room for this many, however few it has.
const SPARE_CAPACITY: usize = 64;

/// Names a flight, even after it has moved to another segment.
/// It is packed so that a flight fits in a cache line.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(Rust, packed(4))]
pub(crate) struct FlightId {
    pub hash: KeyHash,
    /// Of two flights of one key, the one that began later has the higher number.
    pub number: u64,
}

impl FlightId {
    /// Where the flight is filed once it is detached. Many flights of one key can be, so they must not
    /// share a hash.
    fn detached_hash(self) -> u64 {
        self.hash.wide() ^ self.number.wrapping_mul(0x9E37_79B9_7F4A_7C15)
    }
}

/// Whether a flight's value is still to be stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Phase {
    /// The key has no live value.
    Loading,
    Reloading,
    /// `invalidate_if` is judging this reload by its entry, so it counts only while that lives.
    ReloadingIfKept,
    /// A newer flight of the key has started, so nobody joins this one. Its value is still stored,
    /// unless a newer one, or a write, comes first.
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
    /// Nobody. It has been offered to a waiter, who has yet to be polled.
    Offered(OpenTo),
    /// It is no load, but an `update` in progress, which needs to know if a write detaches it.
    Update,
}

/// Which newcomers may take an offer before the waiter to whom it was made.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum OpenTo {
    Nobody,
    AllButInits,
    Anyone,
}

impl OpenTo {
    /// For an offer that has just been made to `waiter`.
    pub(crate) fn besides(waiter: &Reader) -> Self {
        if waiter.retries > 0 {
            // One who has waited in vain before is not to be passed again.
            Self::Nobody
        } else if waiter.runs_init() {
            Self::Anyone
        } else {
            // The waiter's load is sure to be seen through, and an `init` could be dropped again.
            Self::AllButInits
        }
    }

    pub(crate) fn includes(self, newcomer: &Reader) -> bool {
        self == Self::Anyone || self == Self::AllButInits && !newcomer.runs_init()
    }
}

pub(crate) struct Flight<K, V> {
    pub key: K,
    pub id: FlightId,
    pub phase: Phase,
    pub runner: Runner,
    /// The key had no entry when it began. While it is `Loading`, nothing can give the key one.
    pub began_vacant: bool,
    /// The job that the waiters wait for.
    pub job: Job,
    /// The way to the caller who started it, once that has to wait.
    pub leader: Option<Sender<Outcome<V>>>,
    pub company: Option<Box<Company<V>>>,
}

/// The one future that all who join a flight await.
pub(crate) type SharedOutcome<V> = Shared<OutcomeReceiver<V>>;

/// It is outside Tokio's budget, which a caller who blocks its thread could wait for in vain.
pub(crate) type OutcomeReceiver<V> = Unconstrained<Receiver<Outcome<V>>>;

/// What a flight needs only if others join it, or if an option asks for it.
pub(crate) struct Company<V> {
    /// Made for the first caller who joins.
    pub joiners: Option<(Sender<Outcome<V>>, SharedOutcome<V>)>,
    /// Made if the waiters matter to a limit on loads, or are jobs themselves.
    pub waitlist: Option<Arc<Waitlist>>,
    /// In the order in which they are to be offered the flight.
    pub standbys: VecDeque<Standby>,
    /// Set while an offer lies untaken, to pass it on.
    pub grace: Option<Reminder>,
    /// Set if waiters stop waiting after a time.
    pub started_at: Option<Instant>,
    /// Set in a cache with tags, for the tags invalidated since the flight began.
    pub tag_mark: Option<Mark>,
}

/// A waiter that may have to run the load itself: because the caller who is running it leaves, or
/// because it ends in a way that this waiter cannot return.
pub(crate) struct Standby {
    pub reader: Reader,
    pub offer: Sender<FlightId>,
}

impl<V> Default for Company<V> {
    fn default() -> Self {
        Self {
            joiners: None,
            waitlist: None,
            standbys: VecDeque::new(),
            grace: None,
            started_at: None,
            tag_mark: None,
        }
    }
}

impl<K, V> Flight<K, V> {
    pub(crate) fn company(&mut self) -> &mut Company<V> {
        self.company.get_or_insert_default()
    }

    /// Whether a reader of its key would join it, given that it is not detached.
    #[inline]
    pub(crate) fn is_joinable(&self) -> bool {
        self.runner != Runner::Update && self.phase != Phase::Superseded
    }

    /// Whether it is a flight of this key that is not detached.
    #[inline]
    fn is_attached_to<Q: Equivalent<K> + ?Sized>(&self, probe: &Probe<'_, K, Q>) -> bool {
        self.id.hash == probe.hash && self.phase != Phase::Detached && probe.matches(&self.key)
    }

    #[inline]
    fn filed_under(&self) -> u64 {
        match self.phase {
            Phase::Detached => self.id.detached_hash(),
            _ => self.id.hash.wide(),
        }
    }
}

/// A key has at most one flight that a reader can join.
#[repr(C)]
pub(crate) struct Flights<K, V> {
    started: u64,
    /// A segment seldom has two loads at once, so one is kept where it takes no search.
    first: Option<Flight<K, V>>,
    others: HashTable<Flight<K, V>>,
    /// How many of them are updates.
    pub updates: usize,
}

impl<K, V> Default for Flights<K, V> {
    fn default() -> Self {
        Self {
            first: None,
            started: 0,
            others: HashTable::new(),
            updates: 0,
        }
    }
}

impl<K, V> Flights<K, V> {
    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.first.is_none() && self.others.is_empty()
    }

    pub(crate) fn load_count(&self) -> usize {
        usize::from(self.first.is_some()) + self.others.len() - self.updates
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &Flight<K, V>> {
        self.first.iter().chain(&self.others)
    }

    #[inline]
    pub(crate) fn next_id(&mut self, hash: KeyHash) -> FlightId {
        self.started += 1;
        let number = self.started;
        FlightId { hash, number }
    }

    #[inline(always)]
    pub(crate) fn put(&mut self, flight: Flight<K, V>) {
        match &mut self.first {
            vacancy @ None => _ = vacancy.insert(flight),
            Some(_) => self.put_in_table(flight),
        }
    }

    #[inline(never)]
    fn put_in_table(&mut self, flight: Flight<K, V>) {
        (self.others).insert_unique(flight.filed_under(), flight, Flight::filed_under);
    }

    #[inline(always)]
    pub(crate) fn take(&mut self, id: FlightId) -> Option<Flight<K, V>> {
        match &self.first {
            Some(flight) if flight.id == id => self.first.take(),
            _ => self.take_from_table(id),
        }
    }

    #[inline(never)]
    fn take_from_table(&mut self, id: FlightId) -> Option<Flight<K, V>> {
        let bucket = self.bucket_of(id)?;
        let flight = self.others.get_bucket_entry(bucket).ok()?.remove().0;
        // A burst must not leave its memory behind, even if one of its loads goes on for ever.
        if self.others.num_buckets() > SPARE_CAPACITY + 8 * self.others.len() {
            let mut smaller = HashTable::with_capacity(2 * self.others.len());
            std::mem::swap(&mut self.others, &mut smaller);
            smaller.into_iter().for_each(|it| self.put_in_table(it));
        }
        Some(flight)
    }

    pub(crate) fn get(&mut self, id: FlightId) -> Option<&mut Flight<K, V>> {
        if self.first.as_ref().is_some_and(|flight| flight.id == id) {
            return self.first.as_mut();
        }
        self.others.get_bucket_mut(self.bucket_of(id)?)
    }

    fn bucket_of(&self, id: FlightId) -> Option<usize> {
        let under = |hash| self.others.find_bucket_index(hash, |it| it.id == id);
        under(id.hash.wide()).or_else(|| under(id.detached_hash()))
    }

    /// The flight that a reader of this key would join.
    #[inline]
    pub(crate) fn joinable<Q>(&self, probe: &Probe<'_, K, Q>) -> Option<FlightId>
    where
        Q: Equivalent<K> + ?Sized,
    {
        self.find(probe, &Flight::is_joinable)
    }

    /// A flight of this key that is not detached, and that `condition` holds for.
    #[inline]
    pub(crate) fn find<Q: Equivalent<K> + ?Sized>(
        &self,
        probe: &Probe<'_, K, Q>,
        condition: &dyn Fn(&Flight<K, V>) -> bool,
    ) -> Option<FlightId> {
        match self.is_empty() {
            true => None,
            false => self.search(probe.hash, &|it| it.is_attached_to(probe) && condition(it)),
        }
    }

    #[inline(never)]
    fn search(&self, hash: KeyHash, is_it: &dyn Fn(&Flight<K, V>) -> bool) -> Option<FlightId> {
        let first = self.first.as_ref().filter(|flight| is_it(flight));
        Some(first.or_else(|| self.others.find(hash.wide(), is_it))?.id)
    }

    /// Visits the flights that have this hash, and are not detached.
    pub(crate) fn for_each_with(&self, hash: KeyHash, mut visit: impl FnMut(&Flight<K, V>)) {
        let candidates = self.first.iter().chain(self.others.iter_hash(hash.wide()));
        for flight in candidates.filter(|it| it.id.hash == hash && it.phase != Phase::Detached) {
            visit(flight);
        }
    }

    /// Detaches the flights of a key that `condition` holds for.
    #[inline]
    pub(crate) fn detach_if<Q: Equivalent<K> + ?Sized>(
        &mut self,
        probe: &Probe<'_, K, Q>,
        condition: &dyn Fn(&Flight<K, V>) -> bool,
    ) {
        while let Some(id) = self.find(probe, condition) {
            self.detach(id);
        }
    }

    /// Detaches the flights of every key that has this hash.
    pub(crate) fn detach_hash(&mut self, hash: KeyHash) {
        let is_attached = |it: &Flight<K, V>| it.id.hash == hash && it.phase != Phase::Detached;
        while let Some(id) = self.search(hash, &is_attached) {
            self.detach(id);
        }
    }

    #[inline(never)]
    pub(crate) fn detach(&mut self, id: FlightId) {
        if let Some(mut flight) = self.take(id) {
            flight.phase = Phase::Detached;
            self.put(flight);
        }
    }

    /// Gives every flight the phase that `change` makes of its present one.
    pub(crate) fn change_phases(&mut self, change: fn(Phase) -> Phase) {
        if let Some(flight) = &mut self.first {
            flight.phase = change(flight.phase);
        }
        for mut flight in std::mem::take(&mut self.others) {
            flight.phase = change(flight.phase);
            self.put_in_table(flight);
        }
    }

    /// Gives `other` the flights whose hashes `is_leaving` holds for.
    pub(super) fn hand_over(&mut self, other: &mut Self, is_leaving: &dyn Fn(KeyHash) -> bool) {
        // No id may come round again.
        other.started = other.started.max(self.started);
        let (first, others) = (self.first.take(), std::mem::take(&mut self.others));
        self.updates = 0;
        for flight in first.into_iter().chain(others) {
            let owner = match is_leaving(flight.id.hash) {
                true => &mut *other,
                false => &mut *self,
            };
            owner.updates += usize::from(flight.runner == Runner::Update);
            owner.put_in_table(flight);
        }
    }
}
