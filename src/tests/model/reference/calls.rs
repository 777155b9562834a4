//! The model's loader calls: which are expected, in what order, and until when.

use std::collections::BTreeMap;

use crate::tests::model::config::Loading;
use crate::tests::model::program::Millis;
use crate::tests::model::source::CallId;

/// A flight's place in the model's list of them.
pub type FlightId = usize;

/// Earlier variants are served first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Purpose {
    Miss,
    Refresh,
}

/// A moment: the time, and how many changes the user had made.
#[derive(Clone, Copy, Debug)]
pub struct Moment {
    pub time: Millis,
    pub changes: u64,
}

#[derive(Debug)]
pub struct Call {
    pub flights: Vec<FlightId>,
    pub made: Moment,
    pub has_ended: bool,
    asked_at: Millis,
}

pub struct Calls<'a> {
    config: &'a Loading,
    pub all: Vec<Call>,
    /// Made and not yet seen by the loader, as places in `all`.
    queue: Vec<(Purpose, usize)>,
    running: BTreeMap<CallId, usize>,
}

impl<'a> Calls<'a> {
    pub fn new(config: &'a Loading) -> Self {
        Self {
            config,
            all: Vec::new(),
            queue: Vec::new(),
            running: BTreeMap::new(),
        }
    }

    pub fn keys_per_call(&self) -> usize {
        match self.config.bulk {
            true => self.config.batch_size.unwrap_or(usize::MAX),
            false => 1,
        }
    }

    pub fn expect(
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
        });
        self.queue.push((purpose, number));
        self.queue.sort_unstable();
        number
    }

    pub fn is_expecting(&self) -> bool {
        !self.queue.is_empty()
    }

    /// Takes the next call from the queue, and returns its flights.
    pub fn start(&mut self, id: CallId) -> &[FlightId] {
        assert!(self.has_free_seat(), "too many loads at once");
        let (_, number) = self.queue.remove(0);
        self.running.insert(id, number);
        &self.all[number].flights
    }

    pub fn running(&self, id: CallId) -> &Call {
        &self.all[self.running[&id]]
    }

    pub fn end(&mut self, id: CallId) {
        self.all[self.running.remove(&id).unwrap()].has_ended = true;
    }

    pub fn is_overdue(&self, call: &Call, now: Millis) -> bool {
        (self.config.timeout).is_some_and(|timeout| call.asked_at + timeout <= now)
    }

    fn has_free_seat(&self) -> bool {
        self.running.len() < self.config.limit.unwrap_or(usize::MAX)
    }

    pub fn assert_settled(&self, now: Millis) {
        let is_stalled = self.is_expecting() && self.has_free_seat();
        assert!(!is_stalled, "a load was not started");
        for &number in self.running.values() {
            let is_overdue = self.is_overdue(&self.all[number], now);
            assert!(!is_overdue, "a load outlived its timeout");
        }
    }
}
