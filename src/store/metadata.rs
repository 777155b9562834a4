//! The part of a segment that does not depend on the key and value types, and so is compiled once.
//!
//! It names an entry by its slot: a small number that stays the same until the segment is rebuilt.

use std::cell::Cell;

use foldhash::HashMap;

use super::key::KeyHash;
use super::loading::stale::StaleEntries;
use super::records::{Deadlines, Kind, Records, SlidingTimes};
use super::removal::cause::RemovalCause;
use crate::clock::{NEVER, Nanos, Timeline};
use crate::error::Error;
use crate::eviction::EvictionPolicy;
use crate::expiry::{Jitter, Lifetimes, Timers};
use crate::util::slot::Slot;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Status {
    Live,
    /// Expired, but kept for `stale_if_error`.
    Lapsed,
    /// Only waiting to be swept.
    Dead(RemovalCause),
}

/// The time of one operation. The clock is read at first use, and only once.
pub(super) struct Now<'a> {
    timeline: &'a Timeline,
    time: Cell<Nanos>,
}

impl<'a> Now<'a> {
    #[inline]
    pub(super) fn new(timeline: &'a Timeline) -> Self {
        let time = Cell::new(NEVER);
        Self { timeline, time }
    }

    #[inline]
    pub(super) fn get(&self) -> Nanos {
        if self.time.get() == NEVER {
            self.time.set(self.timeline.now());
        }
        self.time.get()
    }
}

/// A key's run of failed loads, under `failure_backoff`.
pub(super) struct Failure {
    pub error: Error,
    pub count: u32,
    /// Until this time, reads get the error without a load.
    pub retry_at: Nanos,
}

pub(super) struct Metadata {
    pub records: Records,
    pub policy: EvictionPolicy,
    pub timers: Timers,
    pub stale: StaleEntries,
    pub failures: HashMap<Slot, Failure>,
    /// How near a small segment is to its next turn at being trimmed.
    pub turn_credit: usize,
    lifetimes: Lifetimes,
    evicts_by_cost: bool,
}

impl Metadata {
    pub(super) fn new(lifetimes: Lifetimes, sliding: SlidingTimes, evicts_by_cost: bool) -> Self {
        Self {
            records: Records::new(sliding),
            policy: EvictionPolicy::new(evicts_by_cost),
            timers: Timers::default(),
            stale: StaleEntries::default(),
            failures: HashMap::default(),
            turn_credit: 0,
            lifetimes,
            evicts_by_cost,
        }
    }

    /// Metadata with the same settings, and no entries.
    pub(super) fn empty_copy(&self) -> Self {
        let (lifetimes, sliding) = (self.lifetimes.clone(), self.records.sliding);
        let mut empty = Self::new(lifetimes, sliding, self.evicts_by_cost);
        empty.records.continue_from(&self.records);
        empty
    }

    #[inline]
    pub(super) fn jitter(&self, hash: KeyHash, written_at: Nanos) -> Jitter {
        self.lifetimes.jitter(u64::from(hash.get()) ^ written_at)
    }

    /// When the cache's settings end the life of an entry of this kind, whether or not it is read.
    #[inline]
    pub(super) fn write_deadline(&self, kind: Kind, hash: KeyHash, written_at: Nanos) -> Nanos {
        let lifetime = match kind {
            Kind::Absence => self.lifetimes.of_absence,
            Kind::Failure => return written_at.saturating_add(self.lifetimes.of_failure()),
            Kind::Value | Kind::Free => self.lifetimes.after_write,
        };
        self.jitter(hash, written_at).deadline(written_at, lifetime)
    }

    /// An entry's deadlines. The fixed one includes what the cache's settings impose.
    #[inline]
    pub(super) fn deadlines(&self, slot: Slot) -> Deadlines {
        let record = &self.records[slot];
        let by_settings = self.write_deadline(record.kind, record.hash, record.written_at);
        let mut deadlines = self.records.deadlines(slot);
        deadlines.fixed = deadlines.fixed.min(by_settings);
        deadlines
    }

    /// When an entry of this kind, which expires at `deadline`, is of no more use.
    #[inline]
    pub(super) fn removal_time_after(&self, kind: Kind, deadline: Nanos) -> Nanos {
        match kind {
            Kind::Value => deadline.saturating_add(self.lifetimes.grace),
            _ => deadline,
        }
    }

    pub(super) fn removal_time(&self, slot: Slot) -> Nanos {
        self.removal_time_after(self.records.kind(slot), self.deadlines(slot).earliest())
    }

    /// An entry's status by the clock alone.
    pub(super) fn status(&self, slot: Slot, now: &Now<'_>) -> Status {
        let deadline = self.deadlines(slot).earliest();
        if deadline == NEVER || now.get() < deadline {
            Status::Live
        } else if now.get() < self.removal_time_after(self.records.kind(slot), deadline) {
            Status::Lapsed
        } else {
            Status::Dead(RemovalCause::Expired)
        }
    }

    /// Empties the metadata, and returns what it held, to be dropped after the lock.
    pub(super) fn take(&mut self) -> Box<Self> {
        Box::new(std::mem::replace(self, self.empty_copy()))
    }
}

impl Status {
    /// Why an entry with this status leaves, when it is removed for `cause`.
    pub(super) fn true_cause(self, cause: RemovalCause) -> RemovalCause {
        match self {
            Self::Live => cause,
            Self::Lapsed => RemovalCause::Expired,
            Self::Dead(cause) => cause,
        }
    }
}
