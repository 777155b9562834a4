//! A segment's loads in flight, by key. What is done with them is in [`flight`](crate::flight).
//!
//! A flight stays here until it ends. A write only *detaches* it: later callers no longer find it, and its
//! value reaches its waiters without being stored.

use equivalent::Equivalent;
use hashbrown::HashTable;

use super::waiters::{Flight, FlightId, Phase, Runner};
use crate::key::{KeyHash, Probe};
use crate::util::forget_empty;

/// A table of flights keeps room for this many, however few it has.
const SPARE_CAPACITY: usize = 64;

/// A flight, with its key.
pub(crate) struct Keyed<K> {
    pub key: K,
    pub flight: Flight,
}

impl<K> Keyed<K> {
    /// Whether it is not detached, and its key has this hash.
    #[inline]
    fn is_attached_to(&self, hash: KeyHash) -> bool {
        self.flight.hash == hash && self.flight.phase != Phase::Detached
    }

    #[inline]
    fn filed_under(&self) -> u64 {
        match self.flight.phase {
            Phase::Detached => self.flight.id().detached_hash(),
            _ => self.flight.hash.wide(),
        }
    }
}

/// A key has at most one flight that a reader can join.
#[repr(C)]
pub(crate) struct Flights<K> {
    started: u64,
    /// A segment seldom has two loads at once, so one is kept where it takes no search.
    first: Option<Keyed<K>>,
    others: HashTable<Keyed<K>>,
    /// How many of them are updates.
    pub updates: usize,
}

impl<K> Default for Flights<K> {
    fn default() -> Self {
        Self {
            first: None,
            started: 0,
            others: HashTable::new(),
            updates: 0,
        }
    }
}

impl<K> Flights<K> {
    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.first.is_none() && self.others.is_empty()
    }

    pub(crate) fn load_count(&self) -> usize {
        usize::from(self.first.is_some()) + self.others.len() - self.updates
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &Keyed<K>> {
        self.first.iter().chain(&self.others)
    }

    #[inline]
    pub(crate) fn next_id(&mut self, hash: KeyHash) -> FlightId {
        self.started += 1;
        let number = self.started;
        FlightId { hash, number }
    }

    /// With a closure, the flight is built where it is to stay.
    #[inline(always)]
    pub(crate) fn put(&mut self, make: impl FnOnce() -> Keyed<K>) {
        match self.first {
            None => forget_empty(self.first.replace(make())),
            Some(_) => self.put_in_table(make()),
        }
    }

    #[inline(never)]
    fn put_in_table(&mut self, keyed: Keyed<K>) {
        (self.others).insert_unique(keyed.filed_under(), keyed, Keyed::filed_under);
    }

    #[inline(always)]
    pub(crate) fn take(&mut self, id: FlightId) -> Option<Keyed<K>> {
        match self.is_first(id) {
            true => self.first.take(),
            false => self.take_from_table(id),
        }
    }

    #[inline(never)]
    fn take_from_table(&mut self, id: FlightId) -> Option<Keyed<K>> {
        let bucket = self.bucket_of(id)?;
        let keyed = self.others.get_bucket_entry(bucket).ok()?.remove().0;
        // A burst must not leave its memory behind, even if one of its loads goes on for ever.
        if self.others.num_buckets() > SPARE_CAPACITY + 8 * self.others.len() {
            let mut smaller = HashTable::with_capacity(2 * self.others.len());
            std::mem::swap(&mut self.others, &mut smaller);
            smaller.into_iter().for_each(|it| self.put_in_table(it));
        }
        Some(keyed)
    }

    #[inline(never)]
    pub(crate) fn get(&mut self, id: FlightId) -> Option<&mut Flight> {
        let keyed = match self.is_first(id) {
            true => self.first.as_mut(),
            false => self.others.get_bucket_mut(self.bucket_of(id)?),
        };
        Some(&mut keyed?.flight)
    }

    pub(crate) fn key_of(&self, id: FlightId) -> Option<&K> {
        let keyed = match self.is_first(id) {
            true => self.first.as_ref(),
            false => self.others.get_bucket(self.bucket_of(id)?),
        };
        Some(&keyed?.key)
    }

    #[inline(always)]
    fn is_first(&self, id: FlightId) -> bool {
        self.first.as_ref().is_some_and(|it| it.flight.id() == id)
    }

    #[inline(never)]
    fn bucket_of(&self, id: FlightId) -> Option<usize> {
        let under = |hash| (self.others).find_bucket_index(hash, |it| it.flight.id() == id);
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
        condition: &dyn Fn(&Flight) -> bool,
    ) -> Option<FlightId> {
        match self.is_empty() {
            true => None,
            false => self.search(probe.hash, &|it| {
                it.is_attached_to(probe.hash) && probe.matches(&it.key) && condition(&it.flight)
            }),
        }
    }

    #[inline(never)]
    fn search(&self, hash: KeyHash, is_it: &dyn Fn(&Keyed<K>) -> bool) -> Option<FlightId> {
        let first = self.first.as_ref().filter(|keyed| is_it(keyed));
        let found = first.or_else(|| self.others.find(hash.wide(), is_it));
        Some(found?.flight.id())
    }

    /// The flights that have this hash, and are not detached.
    pub(crate) fn with_hash(&self, hash: KeyHash) -> impl Iterator<Item = &Keyed<K>> {
        let candidates = self.first.iter().chain(self.others.iter_hash(hash.wide()));
        candidates.filter(move |it| it.is_attached_to(hash))
    }

    /// Detaches the flights of a key that `condition` holds for.
    #[inline]
    pub(crate) fn detach_if<Q: Equivalent<K> + ?Sized>(
        &mut self,
        probe: &Probe<'_, K, Q>,
        condition: &dyn Fn(&Flight) -> bool,
    ) {
        while let Some(id) = self.find(probe, condition) {
            self.detach(id);
        }
    }

    /// Detaches the flights of every key that has this hash.
    #[inline(never)]
    pub(crate) fn detach_hash(&mut self, hash: KeyHash) {
        let is_attached = |it: &Keyed<K>| it.is_attached_to(hash);
        while let Some(id) = self.search(hash, &is_attached) {
            self.detach(id);
        }
    }

    #[inline(never)]
    pub(crate) fn detach(&mut self, id: FlightId) {
        if let Some(mut keyed) = self.take(id) {
            keyed.flight.phase = Phase::Detached;
            self.put(|| keyed);
        }
    }

    /// Gives every flight the phase that `change` makes of its present one.
    #[inline(never)]
    pub(crate) fn change_phases(&mut self, change: fn(Phase) -> Phase) {
        if let Some(keyed) = &mut self.first {
            keyed.flight.phase = change(keyed.flight.phase);
        }
        for mut keyed in std::mem::take(&mut self.others) {
            keyed.flight.phase = change(keyed.flight.phase);
            self.put_in_table(keyed);
        }
    }

    /// Gives `other` the flights whose hashes `is_leaving` holds for.
    pub(super) fn hand_over(&mut self, other: &mut Self, is_leaving: &dyn Fn(KeyHash) -> bool) {
        // No id may come round again.
        other.started = other.started.max(self.started);
        let (first, others) = (self.first.take(), std::mem::take(&mut self.others));
        self.updates = 0;
        for keyed in first.into_iter().chain(others) {
            let owner = match is_leaving(keyed.flight.hash) {
                true => &mut *other,
                false => &mut *self,
            };
            owner.updates += usize::from(keyed.flight.runner == Runner::Update);
            owner.put_in_table(keyed);
        }
    }
}
