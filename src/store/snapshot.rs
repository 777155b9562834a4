//! Copying entries out for a warm start, most valuable first, and taking them back.

use std::cmp::Reverse;

use super::commit::Writer;
use super::loading::journal::Mark;
use super::metadata::{Metadata, Status};
use super::records::Deadlines;
use super::scan::Copies;
use super::segments::Cursor;
use super::{Key, KeyHash, Store, Value};
use crate::clock::{NEVER, Nanos};
use crate::eviction::Residents;
use crate::util::slot::Slot;

/// What is saved of an entry besides its key and value. The times left are [`NEVER`] if there is no
/// such deadline.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct SavedState {
    pub age: Nanos,
    /// The time left until the deadline that no read moves.
    pub fixed_left: Nanos,
    /// The time left under `expire_after_access`.
    pub idle_left: Nanos,
    /// The time left of the lifetime that an `Expiry` chose.
    pub custom_left: Nanos,
    /// Higher for an entry that the eviction policy would keep longer.
    pub worth: u16,
}

impl SavedState {
    fn of(meta: &Metadata, slot: Slot, worth: u16, now: Nanos) -> Self {
        let deadlines = meta.deadlines(slot);
        let left = |deadline: Nanos| match deadline {
            NEVER => NEVER,
            _ => deadline.saturating_sub(now),
        };
        Self {
            age: now.saturating_sub(meta.records[slot].written_at),
            fixed_left: left(deadlines.fixed),
            idle_left: left(deadlines.idle),
            custom_left: left(deadlines.custom),
            worth,
        }
    }

    /// The same entry, `elapsed` later.
    pub(crate) fn after(self, elapsed: Nanos) -> Self {
        let left = |time: Nanos| match time {
            NEVER => NEVER,
            _ => time.saturating_sub(elapsed),
        };
        Self {
            age: self.age.saturating_add(elapsed),
            fixed_left: left(self.fixed_left),
            idle_left: left(self.idle_left),
            custom_left: left(self.custom_left),
            worth: self.worth,
        }
    }

    pub(crate) fn time_left(&self) -> Nanos {
        self.fixed_left.min(self.idle_left).min(self.custom_left)
    }

    /// Shortens the deadlines that the restoring cache would give a value of this age to those that
    /// were saved. A saved deadline that this cache's reads would not move becomes a fixed one.
    fn limit(&self, planned: &mut Deadlines, has_expiry: bool, now: Nanos) {
        let [fixed, idle, custom] = [self.fixed_left, self.idle_left, self.custom_left]
            .map(|left| now.saturating_add(left));
        planned.fixed = fixed;
        match planned.idle {
            NEVER => planned.fixed = planned.fixed.min(idle),
            _ => planned.idle = planned.idle.min(idle),
        }
        if !has_expiry {
            planned.fixed = planned.fixed.min(custom);
        } else if custom != NEVER {
            // Reads may have extended it, so it is limited to a lifetime that starts now.
            planned.custom = custom.min(planned.custom.saturating_add(self.age));
        }
    }
}

/// The hashes of a cache's values, least valuable first. It takes eight bytes an entry.
pub(crate) struct Ranking(Vec<(u16, KeyHash)>);

impl Ranking {
    fn add_segment(&mut self, meta: &Metadata, view: &dyn Residents) {
        for (slot, record) in meta.records.in_use() {
            if meta.records.holds_value(slot) {
                self.0.push((meta.policy.worth(slot, view), record.hash));
            }
        }
    }

    fn sort(&mut self) {
        // Keys that share a hash are copied together, and a segment that merges meanwhile is seen twice.
        // So each hash is kept once, at its best worth.
        (self.0).sort_unstable_by_key(|&(worth, hash)| (hash, Reverse(worth)));
        self.0.dedup_by_key(|&mut (_, hash)| hash);
        self.0.sort_unstable();
    }
}

/// A restore in progress. While it lives, the keys that are changed are noted.
pub(crate) struct Restoring {
    keys: Mark,
    tags: Option<Mark>,
}

impl<K: Key, V: Value> Store<K, V> {
    pub(crate) fn rank(&self) -> Ranking {
        let mut ranking = Ranking(Vec::with_capacity(self.entry_count() as usize));
        let mut cursor = Cursor::default();
        while let Some(state) = self.read_next(&mut cursor) {
            ranking.add_segment(&state.meta, &state.policy_view());
        }
        ranking.sort();
        ranking
    }

    /// Copies of the live entries that have the most valuable hash left. `None` ends the snapshot.
    pub(crate) fn save_next(&self, ranking: &mut Ranking) -> Option<Copies<(K, V, SavedState)>> {
        let (worth, hash) = ranking.0.pop()?;
        Some(self.copy_live_with(hash, |entry, meta, slot, now| {
            let saved = SavedState::of(meta, slot, worth, now.get());
            (entry.key.clone(), entry.value.clone(), saved)
        }))
    }

    pub(crate) fn start_restoring(&self) -> Restoring {
        Restoring {
            keys: self.journal.exact_mark(),
            tags: self
                .tags
                .as_ref()
                .map(|tags| tags.invalidations.exact_mark()),
        }
    }

    /// Stores a saved entry, if it is still live, fits without an eviction, and nothing newer is known
    /// of its key. Returns whether it did.
    ///
    /// `state_now` is asked after this cache's clock is read, so that a delay can only shorten a life.
    pub(crate) fn restore(
        &self,
        (key, value): (K, V),
        state_now: &dyn Fn() -> SavedState,
        restoring: &Restoring,
    ) -> bool {
        let tag_mark = restoring.tags.as_ref();
        let mut loaded = self.prepare(&key, value);
        let probe = self.keys.probe(&key);
        let mut value;
        let mut txn = self.lock(probe.hash);
        let (now, saved) = (txn.now.get(), state_now());
        loaded.age = saved.age;
        let is_in_use = |slot| !matches!(txn.status(slot), Status::Dead(_));
        if saved.time_left() == 0
            || txn.state.find(&probe).is_some_and(is_in_use)
            || txn.state.flights.find_if(&probe, |_| true).is_some()
            || (self.journal).may_have_changed(probe.hash.wide(), &restoring.keys)
            || self.has_invalidated_tag(&loaded.tags, tag_mark)
        {
            return false;
        }
        let mut plan = txn.plan(&probe, Some(&loaded), Writer::Restore(saved.worth));
        saved.limit(&mut plan.row.deadlines, self.expiry.is_some(), now);
        if plan.deadline() <= now || !self.budget.try_charge(loaded.weight) {
            return false;
        }
        value = Some(loaded.value);
        txn.commit_unless_invalidated(&plan, key, &mut value, tag_mark)
    }
}
