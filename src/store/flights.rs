//! A segment's loads in flight.
//!
//! A flight stays here until the holder of its [`FlightToken`] ends it. A write only *detaches* it: later
//! callers no longer find it, and its value reaches its waiters without being stored.

use std::borrow::Borrow;

use slab::Slab;

use super::{Key, KeyHash, KeyIndex, Probe, Value};
use crate::error::{Error, ErrorKind};
use crate::jobs::{JobId, Promise, Subscription};

/// How a flight ended, as its waiters see it.
#[derive(Clone)]
pub(crate) enum Outcome<V> {
    Found(V),
    NotFound,
    Failed(Error),
    /// The load failed, and `stale_if_error` has an expired value to offer.
    Fallback(V, Error),
}

impl<V> Outcome<V> {
    /// For reads, which accept a fallback.
    #[inline]
    pub fn into_optional(self) -> Result<Option<V>, Error> {
        match self {
            Self::Found(value) | Self::Fallback(value, _) => Ok(Some(value)),
            Self::NotFound => Ok(None),
            Self::Failed(error) => Err(error),
        }
    }

    #[inline]
    pub fn into_required(self) -> Result<V, Error> {
        self.into_optional()?
            .ok_or_else(|| Error::new(ErrorKind::NotFound))
    }

    /// For refreshes, whose callers asked for a new value and must hear that there is none.
    pub fn into_refreshed(self) -> Result<Option<V>, Error> {
        match self {
            Self::Fallback(_, error) => Err(error),
            other => other.into_optional(),
        }
    }
}

impl<V> From<Result<Self, Error>> for Outcome<V> {
    fn from(result: Result<Self, Error>) -> Self {
        result.unwrap_or_else(Self::Failed)
    }
}

/// The right, and the duty, to end one flight.
#[must_use]
pub(crate) struct FlightToken {
    pub hash: KeyHash,
    pub job: JobId,
    /// Another key of the same call has had this failure, so it is not logged again.
    pub quiet: bool,
    /// The key had no entry of any kind. It has none now either, or a write would have detached us.
    pub(super) vacant: bool,
    pub(super) index: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Phase {
    /// The key had no live value when the flight began.
    Loading,
    Reloading,
    /// `invalidate_if` is judging this reload by its entry, so it counts only while that lives.
    ReloadingIfKept,
    Detached,
}

pub(super) struct Flight<K, V> {
    pub key: K,
    pub hash: KeyHash,
    pub phase: Phase,
    job: JobId,
    /// Made for the first waiter, so a load that is ready at once allocates none.
    pub promise: Option<Promise<Outcome<V>>>,
}

pub(super) struct Flights<K, V> {
    all: Slab<Flight<K, V>>,
    attached: KeyIndex,
}

impl<K, V> Default for Flights<K, V> {
    fn default() -> Self {
        Self {
            all: Slab::new(),
            attached: KeyIndex::default(),
        }
    }
}

impl<K, V> Flights<K, V> {
    pub fn len(&self) -> usize {
        self.all.len()
    }

    pub fn phase(&self, index: usize) -> Phase {
        self.all[index].phase
    }

    pub fn detach(&mut self, index: usize) {
        let flight = &mut self.all[index];
        flight.phase = Phase::Detached;
        self.attached.remove(flight.hash, index);
    }

    pub fn detach_all(&mut self) {
        self.attached = KeyIndex::default();
        for (_, flight) in &mut self.all {
            flight.phase = Phase::Detached;
        }
    }

    /// Detaches the first loads, and ties each reload's fate to its entry.
    pub fn detach_unseen(&mut self) {
        for (index, flight) in &mut self.all {
            flight.phase = match flight.phase {
                Phase::Reloading | Phase::ReloadingIfKept => Phase::ReloadingIfKept,
                Phase::Loading | Phase::Detached => {
                    self.attached.remove(flight.hash, index);
                    Phase::Detached
                }
            };
        }
    }
}

impl<K: Key, V: Value> Flights<K, V> {
    #[inline]
    pub fn find<Q>(&self, probe: &Probe<'_, K, Q>) -> Option<usize>
    where
        K: Borrow<Q>,
        Q: Eq + ?Sized + 'static,
    {
        if self.all.is_empty() {
            return None;
        }
        self.attached.find(probe, |index| &self.all[index].key)
    }

    /// The key must have no attached flight.
    #[inline]
    pub fn start(&mut self, key: K, hash: KeyHash, phase: Phase) -> FlightToken {
        let job = JobId::new();
        let index = self.all.insert(Flight {
            key,
            hash,
            phase,
            job: job.clone(),
            promise: None,
        });
        self.attached.insert(hash, index);
        FlightToken {
            hash,
            job,
            quiet: false,
            vacant: false,
            index,
        }
    }

    pub fn subscribe(&mut self, index: usize) -> Subscription<Outcome<V>> {
        let Flight { promise, job, .. } = &mut self.all[index];
        promise
            .get_or_insert_with(|| Promise::new(job.clone()))
            .subscribe()
    }

    pub fn reassign(&mut self, index: usize, job: JobId) {
        let flight = &mut self.all[index];
        flight.job = job.clone();
        if let Some(promise) = &flight.promise {
            promise.reassign(job);
        }
    }

    #[inline]
    pub fn end(&mut self, token: FlightToken) -> Flight<K, V> {
        const ROOM_WORTH_KEEPING: usize = 1024;
        self.attached.remove(token.hash, token.index);
        let flight = self.all.remove(token.index);
        if self.all.is_empty() && self.all.capacity() > ROOM_WORTH_KEEPING {
            *self = Self::default();
        }
        flight
    }
}

#[cfg(test)]
impl<K, V> Flights<K, V> {
    pub fn iter(&self) -> impl Iterator<Item = (usize, &Flight<K, V>)> {
        self.all.iter()
    }

    pub fn attached_count(&self) -> usize {
        self.attached.len()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn room_is_kept_after_a_few_flights_and_given_back_after_a_burst() {
        for (count, is_kept) in [(10, true), (5000, false)] {
            let mut flights = Flights::<u32, ()>::default();
            let start = |key| flights.start(key, KeyHash(key), Phase::Loading);
            for token in Vec::from_iter((0..count).map(start)) {
                flights.end(token);
            }
            assert_eq!(flights.all.capacity() > 0, is_kept, "after {count}");
        }
    }
}
