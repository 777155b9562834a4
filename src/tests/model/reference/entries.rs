//! The model's entries: their lifetimes, their weight, and why each one leaves.

use std::collections::BTreeMap;
use std::time::Duration;

use super::Report;
use crate::RemovalCause;
use crate::tests::model::config::{BACKOFF, Config};
use crate::tests::model::program::{Key, Millis, Quirk, Value};

const NEVER: Millis = Millis::MAX;

/// The background task may sweep this long after a deadline: a tick of the wheel, and one of Tokio's.
pub(crate) const SWEEP_DELAY: Millis = 2;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Entry {
    /// `None` for a remembered absence.
    pub value: Option<Value>,
    pub written_at: Millis,
    weight: u64,
    write_deadline: Millis,
    idle_deadline: Millis,
    own_deadline: Millis,
    reload_at: Millis,
    /// The reloads that have failed since a read found it stale.
    failures: Option<u32>,
    /// A caller chose `write_deadline`, so the `Expiry` has no say.
    is_chosen: bool,
    /// It is the value that an open update was given.
    pub is_held: bool,
    /// It was chosen for eviction while held, and weighs nothing until it is released.
    is_waived: bool,
}

impl Entry {
    pub(crate) fn deadline(&self) -> Millis {
        (self.write_deadline.min(self.idle_deadline)).min(self.own_deadline)
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Origin {
    User,
    /// It builds on the value that it holds, even if that has expired.
    Update,
    Loader,
}

pub(crate) struct Entries<'a> {
    config: &'a Config,
    pub now: Millis,
    pub all: BTreeMap<Key, Entry>,
    maximum: u64,
    /// The values that have left, and that the listener has yet to hear of.
    unreported: Vec<(Key, Value, RemovalCause)>,
    /// The key last stored, which must survive the evictions that it causes.
    newcomer: Option<Key>,
    /// Whether an absence may have been evicted since they were last compared.
    has_overflowed: bool,
}

impl<'a> Entries<'a> {
    pub(crate) fn new(config: &'a Config) -> Self {
        Self {
            config,
            now: 0,
            all: BTreeMap::new(),
            maximum: config.size.maximum.unwrap_or(u64::MAX),
            unreported: Vec::new(),
            newcomer: None,
            has_overflowed: false,
        }
    }

    pub(crate) fn weight(&self) -> u64 {
        let charged = self.all.values().filter(|entry| !entry.is_waived);
        charged.map(|entry| entry.weight).sum()
    }

    pub(crate) fn set_maximum(&mut self, maximum: u64) {
        (self.maximum, self.newcomer) = (maximum, None);
        self.has_overflowed |= self.weight() > maximum;
    }

    pub(crate) fn live(&self, key: Key) -> Option<&Entry> {
        self.all.get(&key).filter(|e| self.now < e.deadline())
    }

    pub(crate) fn live_value(&self, key: Key) -> Option<Value> {
        self.live(key)?.value
    }

    /// A live value that a read has found due for a reload.
    pub(crate) fn stale_value(&self, key: Key) -> Option<Value> {
        self.live(key).filter(|e| e.failures.is_some())?.value
    }

    /// The expired value that a failed load may answer with.
    pub(crate) fn fallback(&self, key: Key) -> Option<Value> {
        let entry = self.all.get(&key)?;
        let in_grace = (entry.deadline()..self.end_of(entry)).contains(&self.now);
        entry.value.filter(|_| in_grace)
    }

    /// When an entry is of no more use.
    fn end_of(&self, entry: &Entry) -> Millis {
        let grace = entry.value.and(self.config.time.grace);
        entry.deadline().saturating_add(grace.unwrap_or(0))
    }

    fn after(&self, duration: Option<Millis>) -> Millis {
        duration.map_or(NEVER, |duration| self.now + duration)
    }

    pub(crate) fn panics_weigher(&self, value: Value) -> bool {
        (self.config.size.weighted || self.config.tagged)
            && value.traits.quirk == Quirk::PanicsWeigher
    }

    pub(crate) fn panics(&self, value: Value, lifetime: Option<Millis>) -> bool {
        let panics_expiry = self.config.time.per_entry && value.traits.quirk == Quirk::PanicsExpiry;
        panics_expiry && lifetime.is_none() || self.panics_weigher(value)
    }

    /// Notes a read of a live value. Returns whether it is due for a reload.
    pub(crate) fn access(&mut self, key: Key) -> bool {
        let mut entry = self.all[&key];
        entry.idle_deadline = self.after(self.config.time.after_access);
        if let Some(Quirk::LivesAfterRead(lifetime)) = entry.value.map(|value| value.traits.quirk)
            && self.config.time.per_entry
            && !entry.is_chosen
        {
            entry.own_deadline = self.now + lifetime;
        }
        let is_stale = entry.reload_at <= self.now;
        entry.failures = entry.failures.or(is_stale.then_some(0));
        self.all.insert(key, entry);
        is_stale
    }

    /// Describes an entry. With none, it describes a value that was loaded but not kept.
    pub(crate) fn report(&self, entry: Option<&Entry>, origin: crate::Origin) -> Report {
        let (written_at, deadline) =
            entry.map_or((self.now, 0), |it| (it.written_at, it.deadline()));
        let left = (deadline != NEVER).then(|| deadline.saturating_sub(self.now));
        let age = Duration::from_millis(self.now - written_at);
        Report::Read(origin, age, left.map(Duration::from_millis))
    }

    /// Describes a value that has just been read, which may have ended its life.
    pub(crate) fn report_hit(&self, key: Key) -> Report {
        let entry = &self.all[&key];
        let origin = entry
            .failures
            .map_or(crate::Origin::Hit, |_| crate::Origin::Stale);
        self.report(Some(entry), origin)
    }

    pub(crate) fn set_time_left(&mut self, key: Key, left: Millis) -> bool {
        let is_live = self.live_value(key).is_some();
        if let Some(entry) = self.all.get_mut(&key).filter(|_| is_live) {
            (entry.write_deadline, entry.own_deadline) = (self.now + left, NEVER);
            entry.is_chosen = true;
        }
        is_live
    }

    pub(crate) fn is_held(&self, key: Key) -> bool {
        self.all.get(&key).is_some_and(|entry| entry.is_held)
    }

    /// Ends the hold on a key's value. Returns false if that no longer fits, and so has to go at once.
    pub(crate) fn release(&mut self, key: Key) -> bool {
        let Some(entry) = self.all.get_mut(&key) else {
            return true;
        };
        entry.is_held = false;
        let fits = entry.weight <= self.maximum;
        if std::mem::take(&mut entry.is_waived) {
            self.newcomer = fits.then_some(key);
            self.has_overflowed |= self.weight() > self.maximum;
        }
        fits
    }

    /// Follows the choice of held values for eviction, each of which must have been due.
    pub(crate) fn waive(&mut self, waived: &[Key]) {
        for key in waived {
            let entry = self.all.get_mut(key).filter(|entry| entry.is_held);
            let entry = entry.expect("only a held value is waived");
            let is_due = self.has_overflowed && self.newcomer != Some(*key);
            assert!(entry.is_waived || is_due, "key {key} lost its weight");
            entry.is_waived = true;
        }
    }

    pub(crate) fn back_off(&mut self, key: Key) {
        if let Some(entry) = self.all.get_mut(&key)
            && let Some(failures) = entry.failures
        {
            entry.reload_at = self.now + (BACKOFF.0 << failures.min(8)).min(BACKOFF.1);
            entry.failures = Some(failures + 1);
        }
    }

    /// Stores a value that does not panic, or with `None` the key's absence.
    pub(crate) fn store(
        &mut self,
        key: Key,
        value: Option<Value>,
        origin: Origin,
        lifetime: Option<Millis>,
    ) {
        let mut entry = self.entry_for(key, value, origin);
        if let Some(lifetime) = value.and(lifetime) {
            (entry.write_deadline, entry.own_deadline) = (self.now + lifetime, NEVER);
            entry.is_chosen = true;
        }
        let cause = value.map_or(RemovalCause::Explicit, |_| RemovalCause::Replaced);
        self.remove(key, cause);
        let rejection = if self.end_of(&entry) <= self.now {
            RemovalCause::Expired
        } else if entry.weight > self.maximum {
            RemovalCause::Size
        } else {
            self.all.insert(key, entry);
            self.newcomer = Some(key);
            self.has_overflowed |= self.weight() > self.maximum;
            return;
        };
        self.unreported.extend(value.map(|v| (key, v, rejection)));
    }

    fn entry_for(&self, key: Key, value: Option<Value>, origin: Origin) -> Entry {
        let time = &self.config.time;
        let mut entry = Entry {
            value,
            written_at: self.now,
            weight: 1,
            write_deadline: self.now + time.absence.unwrap_or(0),
            idle_deadline: NEVER,
            own_deadline: NEVER,
            reload_at: NEVER,
            failures: None,
            is_chosen: false,
            is_held: false,
            is_waived: false,
        };
        let Some(Value { traits, .. }) = value else {
            return entry;
        };
        let held = self
            .all
            .get(&key)
            .filter(|old| old.is_held && origin == Origin::Update);
        let replaced = self.live(key).or(held).filter(|old| old.value.is_some());
        if self.config.size.weighted {
            entry.weight = traits.weight;
        }
        entry.write_deadline = self.after(time.after_write);
        entry.reload_at = self.after(time.refresh);
        entry.idle_deadline = match replaced {
            Some(old) if origin == Origin::Loader => old.idle_deadline,
            _ => self.after(time.after_access),
        };
        let inherits = time.per_entry && traits.quirk == Quirk::InheritsLifetime;
        entry.own_deadline = match replaced.filter(|_| inherits) {
            Some(old) if !old.is_chosen => old.own_deadline,
            Some(old) if origin != Origin::Loader => old.write_deadline,
            _ => self.after(traits.lifetime.filter(|_| time.per_entry)),
        };
        entry
    }

    pub(crate) fn remove(&mut self, key: Key, cause: RemovalCause) {
        let has_expired = self.live(key).is_none() && !self.is_held(key);
        let cause = if has_expired {
            RemovalCause::Expired
        } else {
            cause
        };
        let value = self.all.remove(&key).and_then(|entry| entry.value);
        self.unreported.extend(value.map(|v| (key, v, cause)));
    }

    /// Follows a removal that the listener heard of, unless nothing so far accounts for it.
    pub(crate) fn accept_removal(&mut self, key: Key, value: Value, cause: RemovalCause) -> bool {
        let report = (key, value, cause);
        if let Some(position) = self.unreported.iter().position(|&other| other == report) {
            self.unreported.remove(position);
            return true;
        }
        let Some(entry) = self
            .all
            .get(&key)
            .filter(|e| e.value == Some(value) && !e.is_held)
        else {
            return false;
        };
        let is_live = self.live(key).is_some();
        let may_be_evicted =
            self.weight() > self.maximum && entry.weight > 0 && self.newcomer != Some(key);
        let is_due = match cause {
            RemovalCause::Size => is_live && may_be_evicted,
            RemovalCause::Expired => self.end_of(entry) <= self.now || !is_live && may_be_evicted,
            _ => false,
        };
        is_due && self.all.remove(&key).is_some()
    }

    /// Drops the absences that the cache no longer holds, each of which must have had cause to go.
    pub(crate) fn keep_absences(&mut self, held: &[Key]) {
        let absences = self.all.iter().filter(|(_, entry)| entry.value.is_none());
        let absences: Vec<_> = absences.map(|(&key, _)| key).collect();
        for key in held {
            assert!(absences.contains(key), "key {key} is not absent");
        }
        for key in absences.into_iter().filter(|key| !held.contains(key)) {
            let may_be_evicted = self.has_overflowed && self.newcomer != Some(key);
            let had_cause = may_be_evicted || self.live(key).is_none();
            assert!(had_cause, "the absence of {key} was forgotten");
            self.all.remove(&key);
        }
        self.has_overflowed = false;
    }

    /// Asserts that all is reported, and that nothing is left that was due `delay` ago.
    pub(crate) fn assert_swept(&self, delay: Millis) {
        assert_eq!(self.unreported, [], "removals that were not reported");
        assert!(self.weight() <= self.maximum, "too little was evicted");
        for (key, entry) in &self.all {
            let sweep_at = self.end_of(entry).saturating_add(delay);
            assert!(
                self.now < sweep_at || entry.is_held,
                "key {key} was not swept"
            );
        }
    }
}
