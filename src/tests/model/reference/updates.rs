//! The model's updates: one list, in which an update waits for the earlier ones of its key.

use super::entries::Origin;
use super::flights::Phase;
use super::{Claim, Model, Report};
use crate::ErrorKind;
use crate::tests::model::program::{Change, KEYS, Key, Millis, Value};
use crate::tests::model::source::Answer;

#[derive(Debug)]
struct Update {
    key: Key,
    change: Change,
    new: Option<Value>,
    lifetime: Option<Millis>,
    /// The value that its closure was given.
    old: Option<Value>,
    is_applied: bool,
    /// Set once its closure has been called.
    phase: Option<Phase>,
    /// How many changes the user had made by then.
    began: u64,
    answer: Option<Answer>,
}

#[derive(Default)]
pub(crate) struct Updates(Vec<Update>);

impl Updates {
    /// The place of the update whose turn it is.
    fn current(&self, key: Key) -> Option<usize> {
        let is_it = |update: &Update| update.key == key && update.answer.is_none();
        self.0.iter().position(is_it)
    }

    pub(super) fn change_phase(&mut self, key: Key, change: impl Fn(Phase) -> Phase) {
        if let Some(number) = self.current(key) {
            self.0[number].phase = self.0[number].phase.map(change);
        }
    }

    pub(super) fn report_to(&self, number: usize) -> Option<Report> {
        let update = &self.0[number];
        update.answer.map(|_| Report::Updated {
            is_applied: update.is_applied,
            previous: update.old,
            chosen: match update.change {
                Change::Keep => update.old,
                _ => update.new,
            },
        })
    }

    pub(super) fn reply_to(&self, number: usize) -> Option<(Key, Answer)> {
        Some((self.0[number].key, self.0[number].answer?))
    }

    /// Asserts that no update waits needlessly.
    pub(crate) fn assert_settled(&self) {
        for number in (0..KEYS).filter_map(|key| self.current(key)) {
            assert_ne!(self.0[number].phase, None, "an update was not started");
        }
    }
}

impl Model<'_> {
    /// `new` is the value of a `Put`.
    pub(crate) fn update(
        &mut self,
        key: Key,
        change: Change,
        new: Option<Value>,
        lifetime: Option<Millis>,
    ) -> Claim {
        self.updates.0.push(Update {
            key,
            change,
            new,
            lifetime,
            old: None,
            is_applied: false,
            phase: None,
            began: 0,
            answer: None,
        });
        Claim::Update(self.updates.0.len() - 1)
    }

    pub(super) fn update_called(&mut self, key: Key, old: Option<Value>) {
        assert_eq!(old, self.entries.live_value(key), "the value to update");
        let number = self.updates.current(key).unwrap();
        let update = &mut self.updates.0[number];
        assert_eq!(update.phase, None, "an update was called out of turn");
        update.phase = Some(old.map_or(Phase::Loading, |_| Phase::Reloading));
        (update.began, update.old) = (self.changes, old);
        if let Some(entry) = old.and(self.entries.all.get_mut(&key)) {
            entry.is_held = true;
        }
    }

    pub(super) fn cancel_update(&mut self, number: usize) {
        let update = &mut self.updates.0[number];
        update.answer = Some(Err(ErrorKind::Shutdown));
        if update.phase.is_some() {
            self.entries.release(update.key);
        }
    }

    pub(super) fn update_ended(&mut self, key: Key) {
        let number = self.updates.current(key).unwrap();
        let Update {
            change,
            new,
            phase,
            began,
            lifetime,
            ..
        } = self.updates.0[number];
        let counts = match phase.unwrap() {
            Phase::Detached => false,
            Phase::ReloadingIfKept => self.entries.is_held(key),
            _ => true,
        } && !new.is_some_and(|new| self.has_invalidated_tag(key, &new, began));
        let applied = match (change, new) {
            (Change::Fail, _) => Err(ErrorKind::Load),
            (Change::Panic, _) => Err(ErrorKind::Panicked),
            (_, Some(new)) if self.entries.panics_weigher(new) => Err(ErrorKind::Panicked),
            (_, Some(new)) if counts => match self.put(key, new, Origin::Update, lifetime) {
                true => Ok(true),
                false => Err(ErrorKind::Panicked),
            },
            (Change::Remove, _) if counts => {
                self.invalidate(key);
                Ok(true)
            }
            _ => Ok(false),
        };
        let fits = self.entries.release(key);
        let left = self.entries.live_value(key).filter(|_| fits);
        let update = &mut self.updates.0[number];
        update.is_applied = applied == Ok(true);
        update.answer = Some(applied.map(|is_applied| if is_applied { new } else { left }));
    }
}
