//! The model's readers: what each finds, which flight it waits for, and when it loads for itself.

use std::cmp::Reverse;

use super::calls::{FlightId, Purpose};
use super::flights::{Outcome, Phase};
use super::{Claim, Model, Report};
use crate::Origin;
use crate::tests::model::program::{Key, Millis};
use crate::tests::model::source::Answer;

/// A waiter's place in the model's list of them.
pub(super) type WaiterId = usize;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Reader {
    Get,
    /// `get_all_with`, whose closure cannot be kept for later.
    GetOnce,
    Refresh,
    Init,
    InitAll,
}

impl Reader {
    fn runs_init(self) -> bool {
        matches!(self, Self::Init | Self::InitAll)
    }

    pub(super) fn purpose(self) -> Purpose {
        match self {
            Self::Refresh => Purpose::Refresh,
            _ => Purpose::Miss,
        }
    }
}

/// One key of one call.
#[derive(Debug)]
pub(super) struct Waiter {
    pub key: Key,
    pub answer: Option<Answer>,
    pub report: Option<Report>,
    pub reader: Reader,
    lifetime: Option<Millis>,
    flight: FlightId,
    role: Role,
    /// A tag was invalidated between the start of its first flight and its arrival.
    is_late: bool,
    retries: u32,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Role {
    Starter,
    Joiner,
    /// It may have to run the load itself.
    Standby,
    /// It is to take its flight over when it is next polled.
    HasTurn,
}

impl Waiter {
    /// Whether it takes a load over only if nobody else can.
    fn goes_last(&self) -> bool {
        self.reader == Reader::GetOnce
    }

    /// `None` if it cannot return this outcome, and has to look its key up again.
    fn answer_from(&self, outcome: Outcome) -> Option<Answer> {
        let is_init = self.reader.runs_init();
        match outcome {
            Outcome::Answered(value) => {
                (value.is_some() || self.reader != Reader::Init).then_some(Ok(value))
            }
            Outcome::Invalidated(value) => (!self.is_late).then_some(Ok(Some(value))),
            Outcome::Failed { fallback, .. }
                if fallback.is_some() && self.reader != Reader::Refresh =>
            {
                Some(Ok(fallback))
            }
            Outcome::Failed {
                kind, is_from_init, ..
            } => (is_from_init == is_init || self.role == Role::Starter).then_some(Err(kind)),
            Outcome::Abandoned => None,
        }
    }
}

impl Model<'_> {
    /// Looks a key up for a new caller, who has to dispatch any flight that this starts.
    pub(super) fn arrive(
        &mut self,
        key: Key,
        reader: Reader,
        lifetime: Option<Millis>,
    ) -> WaiterId {
        let id = self.waiters.len();
        self.waiters.push(Waiter {
            key,
            answer: None,
            report: None,
            lifetime,
            reader,
            flight: 0,
            role: Role::Starter,
            is_late: false,
            retries: 0,
        });
        self.look_up(id);
        let waiter = &self.waiters[id];
        if waiter.answer.is_none() && waiter.role == Role::Starter {
            self.flights[waiter.flight].lifetime = lifetime;
        }
        if reader != Reader::Refresh {
            self.stats.hits += u64::from(waiter.answer.is_some());
            self.stats.misses += u64::from(waiter.answer.is_none());
            if waiter.role != Role::Starter {
                self.stats.coalesced_waits += 1;
                self.calls.miss_joined(waiter.flight);
            }
        }
        id
    }

    /// The caller is about to be polled. Returns whether it has anything to act on.
    pub(crate) fn poll(&mut self, claim: &Claim) -> bool {
        if let Claim::Keys { waiters, .. } = claim {
            let own = self.woken.extract_if(.., |id| waiters.contains(id));
            self.resuming.extend(own);
        }
        !self.resuming.is_empty()
    }

    /// Has the next waiter of the polled caller act. Returns whether there was one.
    pub(super) fn resume_one(&mut self) -> bool {
        let Some(id) = self.resuming.pop_front() else {
            return false;
        };
        let waiter = &mut self.waiters[id];
        let flight = &mut self.flights[waiter.flight];
        if let Some(outcome) = flight.outcome {
            waiter.answer = waiter.answer_from(outcome);
            waiter.report = flight.report;
            if let Some(Report::Read(origin @ Origin::Loaded, ..)) = &mut waiter.report
                && waiter.role != Role::Starter
            {
                *origin = Origin::Joined;
            }
            if waiter.answer.is_none() {
                waiter.retries += 1;
                self.look_up(id);
            }
        } else {
            (waiter.role, waiter.is_late) = (Role::Starter, false);
            flight.runner = waiter.reader.runs_init().then_some(id);
            flight.began = self.changes;
        }
        let waiter = &self.waiters[id];
        if waiter.answer.is_none() && waiter.role == Role::Starter {
            let (flight, purpose) = (waiter.flight, waiter.reader.purpose());
            self.flights[flight].lifetime = waiter.lifetime;
            self.dispatch(&[flight], 1, purpose, self.entries.now);
        }
        true
    }

    /// Gives a flight to the waiter that has stood by longest. Returns whether there was one.
    pub(super) fn pass_on(&mut self, flight: FlightId) -> bool {
        let next = self
            .standbys(flight)
            .min_by_key(|&id| self.waiters[id].goes_last());
        next.map(|next| self.give_turn(next, flight)).is_some()
    }

    /// Starts a flight for one of the standbys that cannot return `outcome`, if there are any.
    pub(super) fn start_successor(&mut self, flight: FlightId, outcome: Outcome) {
        let refuses = |&id: &WaiterId| self.waiters[id].answer_from(outcome).is_none();
        let rank = |&id: &WaiterId| {
            (
                self.waiters[id].goes_last(),
                Reverse(self.waiters[id].retries),
            )
        };
        let refusing = self.standbys(flight).filter(refuses);
        if let Some(next) = refusing.min_by_key(rank) {
            self.flights[flight].waiters.retain(|&other| other != next);
            let successor = self.start_flight(self.waiters[next].key, None, None);
            self.flights[successor].waiters.push(next);
            self.give_turn(next, successor);
        }
    }

    fn standbys(&self, flight: FlightId) -> impl Iterator<Item = WaiterId> {
        let waiters = self.flights[flight].waiters.iter().copied();
        waiters.filter(|&id| self.waiters[id].role == Role::Standby)
    }

    fn give_turn(&mut self, id: WaiterId, flight: FlightId) {
        (self.waiters[id].role, self.waiters[id].flight) = (Role::HasTurn, flight);
        self.flights[flight].runner = Some(id);
        self.woken.push(id);
    }

    fn look_up(&mut self, id: WaiterId) {
        let Waiter {
            key,
            reader,
            retries,
            ..
        } = self.waiters[id];
        let (old, is_init) = (self.entries.live_value(key), reader.runs_init());
        let finds_absence = self.entries.live(key).is_some() && reader != Reader::Init;
        if reader != Reader::Refresh && (old.is_some() || finds_absence) {
            self.waiters[id].answer = Some(Ok(old));
            self.access(key);
            self.waiters[id].report = Some(self.entries.report_hit(key));
            return;
        }

        let mut is_late = false;
        if let Some(flight) = self.joinable(key).map(|id| &mut self.flights[id]) {
            is_late = (self.last_change_of_tag.values()).any(|&change| change > flight.began);
            flight.phase = match flight.phase {
                Phase::Reloading if old.is_none() => Phase::Superseded,
                Phase::ReloadingIfKept if old.is_none() => Phase::Detached,
                _ if is_late && reader == Reader::GetOnce => Phase::Superseded,
                phase => phase,
            };
        }
        let (flight, role) = match self.joinable(key) {
            Some(flight) if is_init || self.flights[flight].runner.is_some() => {
                (flight, Role::Standby)
            }
            Some(flight) => (flight, Role::Joiner),
            None => (
                self.start_flight(key, old, is_init.then_some(id)),
                Role::Starter,
            ),
        };
        self.flights[flight].waiters.push(id);
        let waiter = &mut self.waiters[id];
        (waiter.flight, waiter.role) = (flight, role);
        waiter.is_late = is_late && role != Role::Starter && retries == 0;
    }
}
