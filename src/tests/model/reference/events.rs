//! The model's side of what the source and the listener see: it checks each event, and follows it.

use super::calls::{FlightId, Moment, Purpose};
use super::entries::Origin;
use super::{Flight, Model};
use crate::tests::model::program::{Key, Value};
use crate::tests::model::source::{Answer, CallId, Event, Verdict};
use crate::{ErrorKind, RemovalCause};

/// One key's share of an event. A removal may be reported between any two.
pub(super) enum Step {
    Land(FlightId, Answer),
    Volunteered(Key, Value, Moment),
    Updated(Key),
    Written(usize, Key, Option<Value>),
    NotWritten(usize, Key, ErrorKind, bool),
}

impl Model<'_> {
    pub(crate) fn follow(&mut self, events: Vec<Event>) {
        for event in events {
            if !matches!(event, Event::Removed(..)) {
                while self.take_step() {}
            }
            match event {
                Event::Removed(key, value, cause) => self.removed(key, value, cause),
                Event::LoaderCalled(call, keys) => self.loader_called(call, &keys),
                Event::Loaded { call, answers, end } => self.loaded(call, &answers, end),
                Event::WriterCalled(call, items) => self.writes.start(call, &items),
                Event::Written(call, verdict) => self.written(call, &verdict),
                Event::UpdateCalled(key, old) => self.update_called(key, old),
                Event::UpdateEnded(key) => self.steps.push_back(Step::Updated(key)),
                Event::Waived(keys) => self.entries.waive(&keys),
                Event::Absences(held) => self.entries.keep_absences(&held),
            }
        }
        while self.take_step() || self.resume_one() {}
    }

    fn removed(&mut self, key: Key, value: Value, cause: RemovalCause) {
        while !self.entries.accept_removal(key, value, cause) {
            assert!(self.take_step(), "{key}: {value:?} left as {cause:?}");
        }
        self.stats.evictions += u64::from(cause.was_evicted());
    }

    fn loader_called(&mut self, call: CallId, keys: &[(Key, Option<Value>)]) {
        let describe = |flights: &[Flight], id: FlightId| (flights[id].key, flights[id].old);
        while !self.calls.is_expecting() && self.resume_one() {}
        if !self.calls.is_expecting() {
            let per_call = self.calls.keys_per_call();
            let due_together = self.reloads.len().min(per_call);
            let is_asked = |id: &mut FlightId| keys.contains(&describe(&self.flights, *id));
            let mut reloads: Vec<_> = self.reloads.extract_if(.., is_asked).collect();
            assert_eq!(reloads.len(), keys.len(), "nobody asked for {keys:?}");
            assert_eq!(reloads.len(), due_together, "reloads in one call");
            reloads.sort_by_key(|&id| keys.iter().position(|k| k.0 == self.flights[id].key));
            self.dispatch(&reloads, per_call, Purpose::Refresh, self.entries.now);
        }
        let flights = self.calls.start(call).iter();
        let expected: Vec<_> = flights.map(|&id| describe(&self.flights, id)).collect();
        assert_eq!(keys, expected, "the keys of a call");
    }

    fn loaded(
        &mut self,
        id: CallId,
        answers: &[(Key, Answer)],
        end: Option<Result<(), ErrorKind>>,
    ) {
        let call = self.calls.running(id);
        let mut open = call.flights.clone();
        open.retain(|&flight| self.flights[flight].outcome.is_none());
        for &(key, answer) in answers {
            let step = match open.iter().position(|&f| self.flights[f].key == key) {
                Some(position) => Step::Land(open.remove(position), answer),
                None => Step::Volunteered(key, answer.unwrap().unwrap(), call.made),
            };
            self.steps.push_back(step);
        }
        if let Some(end) = end {
            let is_overdue = self.calls.is_overdue(call, self.entries.now);
            assert!(is_overdue || end != Err(ErrorKind::TimedOut), "cut short");
            let land = |flight| Step::Land(flight, end.map(|()| None));
            self.steps.extend(open.into_iter().map(land));
            self.calls.end(id);
        }
    }

    fn written(&mut self, call: CallId, verdict: &Verdict) {
        let write = self.writes.end(call);
        let invalidates = self.config.invalidates_on_write_error;
        for &(key, value) in &self.writes.0[write].items {
            self.steps.push_back(match verdict {
                Verdict::Unknown(kind) => Step::NotWritten(write, key, *kind, true),
                Verdict::Refused(keys) if keys.contains(&key) => {
                    Step::NotWritten(write, key, ErrorKind::Write, invalidates)
                }
                Verdict::Refused(_) => Step::Written(write, key, value),
            });
        }
    }

    /// Returns whether there was one.
    fn take_step(&mut self) -> bool {
        let Some(step) = self.steps.pop_front() else {
            return false;
        };
        match step {
            Step::Land(flight, answer) => self.land(flight, answer),
            Step::Volunteered(key, value, call) => self.volunteered(key, value, call),
            Step::Updated(key) => self.update_ended(key),
            Step::Written(_, key, None) => self.invalidate(key),
            Step::Written(write, key, Some(value)) => {
                if !self.insert(key, value, None) {
                    self.not_written(write, key, ErrorKind::Panicked, true);
                }
            }
            Step::NotWritten(write, key, kind, invalidates) => {
                self.not_written(write, key, kind, invalidates);
            }
        }
        true
    }

    fn not_written(&mut self, write: usize, key: Key, kind: ErrorKind, invalidates: bool) {
        self.writes.0[write].failures.push((key, kind));
        if invalidates {
            self.invalidate(key);
        }
    }

    fn volunteered(&mut self, key: Key, value: Value, call: Moment) {
        let last_change = self.last_change.get(&self.config.size.hashing.class(key));
        let entry = self.entries.all.get(&key);
        if last_change.is_none_or(|&change| change <= call.changes)
            && entry.is_none_or(|entry| entry.written_at <= call.time)
            && self.joinable(key).is_none()
            && !self.has_invalidated_tag(key, &value, call.changes)
            && !self.entries.panics(value, None)
        {
            self.entries.store(key, Some(value), Origin::Loader, None);
            self.overtake(key, self.flights.len());
        }
    }
}
