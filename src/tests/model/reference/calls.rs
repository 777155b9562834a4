//! The model's loader calls: which are expected, in what order, and until when.

use std::collections::{BTreeMap, BTreeSet};

use crate::tests::model::config::Loading;
use crate::tests::model::program::Millis;
use crate::tests::model::source::CallId;

/// A flight's place in the model's list of them.
pub(super) type FlightId = usize;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Purpose {
    Miss,
    Refresh,
}

/// Earlier lanes are served first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Lane {
    Miss,
    Refresh,
    Abandoned,
}

/// How many calls may go ahead of a later lane before it has a turn.
const PATIENCE: [(Lane, usize); 2] = [(Lane::Refresh, 8), (Lane::Abandoned, 16)];

/// A moment: the time, and how many changes the user had made.
#[derive(Clone, Copy, Debug)]
pub(super) struct Moment {
    pub time: Millis,
    pub changes: u64,
}

#[derive(Debug)]
pub(super) struct Call {
    pub flights: Vec<FlightId>,
    pub made: Moment,
    pub has_ended: bool,
    asked_at: Millis,
    purpose: Purpose,
}

pub(super) struct Calls<'a> {
    config: &'a Loading,
    pub all: Vec<Call>,
    /// Made and not yet seen by the loader, as places in `all`.
    queue: Vec<usize>,
    /// The flights that a caller waits for.
    awaited: BTreeSet<FlightId>,
    overtaken: BTreeMap<Lane, usize>,
    running: BTreeMap<CallId, usize>,
}

impl<'a> Calls<'a> {
    pub(super) fn new(config: &'a Loading) -> Self {
        Self {
            config,
            all: Vec::new(),
            queue: Vec::new(),
            awaited: BTreeSet::new(),
            overtaken: BTreeMap::new(),
            running: BTreeMap::new(),
        }
    }

    pub(super) fn keys_per_call(&self) -> usize {
        match self.config.bulk {
            true => self.config.batch_size.unwrap_or(usize::MAX),
            false => 1,
        }
    }

    pub(super) fn expect(
        &mut self,
        flights: &[FlightId],
        purpose: Purpose,
        asked_at: Millis,
        made: Moment,
    ) -> usize {
        let number = self.all.len();
        self.all.push(Call {
            flights: flights.to_vec(),
            made,
            has_ended: false,
            asked_at,
            purpose,
        });
        self.queue.push(number);
        number
    }

    /// A miss that joins a flight makes its call a miss.
    pub(super) fn miss_joined(&mut self, flight: FlightId) {
        let calls = self.all.iter_mut();
        for call in calls.filter(|call| call.flights.contains(&flight)) {
            call.purpose = Purpose::Miss;
        }
    }

    pub(super) fn set_awaited(&mut self, flights: BTreeSet<FlightId>) {
        self.awaited = flights;
        let lanes = self.heads();
        self.overtaken.retain(|lane, _| lanes.contains_key(lane));
    }

    /// The oldest queued call of each lane that has one. Without a limit, calls start as they are made.
    fn heads(&self) -> BTreeMap<Lane, usize> {
        let lane = |call: &Call| match call.purpose {
            _ if self.config.limit.is_none() => Lane::Miss,
            _ if !call.flights.iter().any(|id| self.awaited.contains(id)) => Lane::Abandoned,
            Purpose::Miss => Lane::Miss,
            Purpose::Refresh => Lane::Refresh,
        };
        let newest_first = self.queue.iter().rev();
        let mut heads = BTreeMap::new();
        heads.extend(newest_first.map(|&number| (lane(&self.all[number]), number)));
        heads
    }

    pub(super) fn is_expecting(&self) -> bool {
        !self.queue.is_empty()
    }

    /// Takes the next call from the queue, and returns its flights.
    pub(super) fn start(&mut self, id: CallId) -> &[FlightId] {
        assert!(self.has_free_permit(), "too many loads at once");
        let mut heads = self.heads();
        let is_due = |(lane, patience): &(Lane, usize)| self.overtaken.get(lane) >= Some(patience);
        let due = PATIENCE.into_iter().find(is_due).map(|(lane, _)| lane);
        let lane = due.or(heads.keys().next().copied()).unwrap();
        let number = heads.remove(&lane).unwrap();
        self.queue.retain(|&other| other != number);
        self.overtaken.remove(&lane);
        for other in heads.into_keys() {
            *self.overtaken.entry(other).or_default() += 1;
        }
        self.running.insert(id, number);
        &self.all[number].flights
    }

    pub(super) fn running(&self, id: CallId) -> &Call {
        &self.all[self.running[&id]]
    }

    pub(super) fn end(&mut self, id: CallId) {
        self.all[self.running.remove(&id).unwrap()].has_ended = true;
    }

    pub(super) fn is_overdue(&self, call: &Call, now: Millis) -> bool {
        (self.config.timeout).is_some_and(|timeout| call.asked_at + timeout <= now)
    }

    fn has_free_permit(&self) -> bool {
        self.running.len() < self.config.limit.unwrap_or(usize::MAX)
    }

    pub(super) fn assert_settled(&self, now: Millis) {
        let is_stalled = self.is_expecting() && self.has_free_permit();
        assert!(!is_stalled, "a load was not started");
        for &number in self.running.values() {
            let is_overdue = self.is_overdue(&self.all[number], now);
            assert!(!is_overdue, "a load outlived its timeout");
        }
    }
}
