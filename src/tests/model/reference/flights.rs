//! The model's flights: which of them count, and what each one's end does.

use super::calls::FlightId;
use super::entries::Origin;
use super::waiters::{Reader, WaiterId};
use super::{Model, Report};
use crate::ErrorKind;
use crate::tests::model::program::{Key, Millis, Value};
use crate::tests::model::source::Answer;

/// What decides whether a flight or an update is stored.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Phase {
    Loading,
    Reloading,
    /// `invalidate_if` ran meanwhile, so it counts only while its entry lives.
    ReloadingIfKept,
    /// A newer flight has started, so it counts only for a value, and until a newer one is stored.
    Superseded,
    Detached,
}

#[derive(Debug)]
pub(super) struct Flight {
    pub key: Key,
    pub old: Option<Value>,
    pub phase: Phase,
    /// The waiter that runs it in its own task, or whose turn it is to take it over.
    pub runner: Option<WaiterId>,
    /// How many changes the user had made when it began.
    pub began: u64,
    /// In order of arrival.
    pub waiters: Vec<WaiterId>,
    pub outcome: Option<Outcome>,
    /// The lifetime that its leader chose.
    pub lifetime: Option<Millis>,
    /// What its leader is told of the value that it ends with.
    pub report: Option<Report>,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Outcome {
    Answered(Option<Value>),
    /// The value has a tag that was invalidated while it loaded.
    Invalidated(Value),
    Failed {
        kind: ErrorKind,
        is_from_init: bool,
        fallback: Option<Value>,
    },
    Abandoned,
}

impl Flight {
    fn is_attached_to(&self, key: Key) -> bool {
        self.key == key && self.outcome.is_none() && self.phase != Phase::Detached
    }
}

impl Model<'_> {
    pub(super) fn start_flight(
        &mut self,
        key: Key,
        old: Option<Value>,
        runner: Option<WaiterId>,
    ) -> FlightId {
        self.stats.refreshes += u64::from(old.is_some());
        self.flights.push(Flight {
            key,
            old,
            phase: old.map_or(Phase::Loading, |_| Phase::Reloading),
            runner,
            began: self.changes,
            waiters: Vec::new(),
            outcome: None,
            lifetime: None,
            report: None,
        });
        self.flights.len() - 1
    }

    pub(super) fn joinable(&self, key: Key) -> Option<FlightId> {
        let is_it = |f: &Flight| f.is_attached_to(key) && f.phase != Phase::Superseded;
        self.flights.iter().position(is_it)
    }

    /// Applies to the key's flights and to its update.
    pub(super) fn change_phases(&mut self, key: Key, change: impl Fn(Phase) -> Phase) {
        for flight in self.flights.iter_mut().filter(|f| f.is_attached_to(key)) {
            flight.phase = change(flight.phase);
        }
        self.updates.change_phase(key, change);
    }

    pub(super) fn land(&mut self, id: FlightId, mut answer: Answer) {
        let Flight {
            key, phase, runner, ..
        } = self.flights[id];
        let mut unwinds = runner;
        if matches!(answer, Ok(Some(value)) if self.entries.panics_weigher(value)) {
            answer = Err(ErrorKind::Panicked);
            // In a batch, that fails only the one key.
            unwinds = runner.filter(|&it| self.waiters[it].reader != Reader::InitAll);
        }
        if let (Some(runner), Err(ErrorKind::Panicked | ErrorKind::Shutdown)) = (unwinds, answer) {
            self.waiters[runner].answer = Some(Err(ErrorKind::Panicked));
            self.flights[id].waiters.retain(|&other| other != runner);
            if phase != Phase::Loading || !self.pass_on(id) {
                self.end_flight(id, Outcome::Abandoned);
            }
            return;
        }

        let outcome = self.settle(id, answer).unwrap_or_else(|kind| {
            if phase != Phase::Detached && self.entries.live(key).is_some() {
                self.entries.back_off(key);
            }
            Outcome::Failed {
                kind,
                is_from_init: runner.is_some() && kind == ErrorKind::Load,
                fallback: self.entries.fallback(key),
            }
        });
        let entry = self.entries.all.get(&key);
        self.flights[id].report = Some(match outcome {
            Outcome::Failed { .. } => self.entries.report(entry, crate::Origin::Expired),
            _ => {
                let stored = entry.filter(|entry| Ok(entry.value) == answer);
                self.entries.report(stored, crate::Origin::Loaded)
            }
        });
        if phase == Phase::Loading && !matches!(answer, Ok(Some(_))) {
            self.start_successor(id, outcome);
        }
        self.end_flight(id, outcome);
    }

    /// Stores an answer if its flight still counts.
    fn settle(&mut self, id: FlightId, answer: Answer) -> Result<Outcome, ErrorKind> {
        let (
            Flight {
                key, phase, began, ..
            },
            value,
        ) = (&self.flights[id], answer?);
        let (key, phase, lifetime) = (*key, *phase, self.flights[id].lifetime);
        if let Some(value) = value.filter(|value| self.has_invalidated_tag(key, value, *began)) {
            return Ok(Outcome::Invalidated(value));
        }
        let has_value = self.entries.live_value(key).is_some();
        let counts = match phase {
            Phase::Loading | Phase::Reloading => true,
            Phase::ReloadingIfKept => has_value,
            Phase::Superseded => value.is_some(),
            Phase::Detached => false,
        };
        if counts {
            if value.is_some_and(|value| self.entries.panics(value, lifetime)) {
                return Err(ErrorKind::Panicked);
            }
            if value.is_none() && phase != Phase::Loading {
                self.note_change(key);
            }
            self.entries.store(key, value, Origin::Loader, lifetime);
            self.overtake(key, id);
        }
        Ok(Outcome::Answered(value))
    }

    /// A value has been stored that is newer than those of the flights before `id`.
    pub(super) fn overtake(&mut self, key: Key, id: FlightId) {
        let flights = self.flights.iter_mut().enumerate();
        for (other_id, other) in flights.filter(|(_, f)| f.is_attached_to(key)) {
            other.phase = match other.phase {
                Phase::Superseded if other_id < id => Phase::Detached,
                Phase::Loading => Phase::Reloading,
                phase => phase,
            };
        }
    }

    fn end_flight(&mut self, id: FlightId, outcome: Outcome) {
        self.flights[id].outcome = Some(outcome);
        self.woken.extend(&self.flights[id].waiters);
    }
}
