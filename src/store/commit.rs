//! Storing an entry. Every insert, load, reload, update, write-through and restore ends here.
//!
//! It takes two steps, under one hold of the segment's lock.
//!
//! 1. [`Txn::plan`] works out the entry's deadlines and whether it can be kept. This runs the user's
//!    `Eq` and `Expiry`, which may panic, so it changes nothing about the key.
//! 2. [`Txn::commit`] replaces the key's previous entry, charges the budget, and evicts to make room.
//!    It runs none of the user's code, so it is never left half done.
//!
//! What is removed on the way is only set aside. It is reported and dropped once the lock is released,
//! by [`AfterUnlock`](super::after_unlock::AfterUnlock).

use super::loading::journal::Mark;
use super::metadata::Failure;
use super::read::Reads;
use super::records::{Deadlines, Kind, Row};
use super::table::Entry;
use super::tags::Tags;
use super::txn::Txn;
use super::{Key, KeyHash, Loaded, Probe, RemovalCause, SCAN_PERIOD, Store, Value};
use crate::clock::{NEVER, Nanos, nanos, time_until};
use crate::expiry::{Expiry, Jitter};
use crate::util::slot::Slot;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Writer {
    /// The user stored the value, which counts as an access.
    User,
    Loader,
    /// It comes from a snapshot, in which it had this worth.
    Restore(u16),
}

#[derive(Clone, Copy)]
enum Previous {
    None,
    LiveValue(Slot),
    /// An absence, a failure, or a value that no read would return. Writing over it is a create.
    Other(Slot),
}

pub(super) struct Plan {
    writer: Writer,
    previous: Previous,
    pub row: Row,
    /// When the cache's settings expire the entry, whether or not it is read.
    write_deadline: Nanos,
    refresh_at: Nanos,
}

impl Plan {
    fn new(writer: Writer, row: Row, write_deadline: Nanos) -> Self {
        Self {
            writer,
            previous: Previous::None,
            row,
            write_deadline,
            refresh_at: NEVER,
        }
    }

    #[inline]
    pub(super) fn deadline(&self) -> Nanos {
        self.write_deadline.min(self.row.deadlines.earliest())
    }

    #[inline]
    fn fresh_until(&self) -> Nanos {
        let expiry = self.write_deadline.min(self.row.deadlines.fixed);
        expiry.min(self.refresh_at)
    }
}

/// The row of an entry that has no value.
#[inline]
fn negative_row(hash: KeyHash, kind: Kind, written_at: Nanos) -> Row {
    Row {
        hash,
        kind,
        written_at,
        weight: 1,
        cost: 1,
        tags: Tags::default(),
        deadlines: Deadlines::NONE,
    }
}

impl<K, V> Store<K, V> {
    /// Whether any of `tags` has been invalidated since `mark` was made.
    #[inline]
    pub(super) fn has_invalidated_tag(&self, tags: &Tags, mark: Option<&Mark>) -> bool {
        let index_and_mark = self.tags.as_ref().zip(mark);
        index_and_mark.is_some_and(|(index, mark)| index.any_invalidated(tags, mark))
    }
}

impl<K: Key, V: Value> Txn<'_, K, V> {
    /// Decides how to store `loaded`, or with `None` the key's absence from the source.
    pub(super) fn plan(
        &mut self,
        probe: &Probe<'_, K>,
        loaded: Option<&Loaded<V>>,
        writer: Writer,
    ) -> Plan {
        // Each writer helps, so that expiry keeps up even with no background task.
        self.expire_block();
        let (store, hash, now) = (self.store, probe.hash, self.now.get());
        let row = match loaded {
            Some(loaded) => Row {
                weight: loaded.weight,
                cost: loaded.cost,
                tags: loaded.tags.clone(),
                ..negative_row(hash, Kind::Value, now.saturating_sub(loaded.age))
            },
            None => negative_row(hash, Kind::Absence, now),
        };
        let meta = &self.state.meta;
        let jitter = meta.jitter(hash, row.written_at);
        let write_deadline = meta.write_deadline(row.kind, hash, row.written_at);
        let mut plan = Plan::new(writer, row, write_deadline);
        plan.previous = self.previous(probe);
        let Some(loaded) = loaded else {
            return plan;
        };

        plan.refresh_at = jitter.deadline(plan.row.written_at, store.lifetimes.until_refresh);
        plan.row.deadlines.idle = match (plan.previous, writer) {
            (Previous::LiveValue(slot), Writer::Loader) => meta.records.idle_deadlines.get(slot),
            _ => jitter.deadline(now, store.lifetimes.after_access),
        };
        if let Some(expiry) = &store.expiry {
            self.apply_expiry(&mut plan, &**expiry, (probe.key, &loaded.value), jitter);
        }
        plan
    }

    #[inline]
    fn previous(&self, probe: &Probe<'_, K>) -> Previous {
        let (store, state) = (self.store, &*self.state);
        let Some((entry, bucket)) = state.values.find(probe) else {
            state.meta.policy.prefetch(probe.hash.remixed());
            return state
                .find_negative(probe)
                .map_or(Previous::None, Previous::Other);
        };
        let slot = state.values.slot_at(bucket);
        state.meta.records.prefetch(slot);
        // The entry alone can often show that it is live, which saves waiting for its record.
        let has_one_deadline = store.reads <= Reads::CheckOneDeadline;
        match has_one_deadline && self.now.get() < entry.fresh_until || self.is_live_value(slot) {
            true => Previous::LiveValue(slot),
            false => Previous::Other(slot),
        }
    }

    #[inline(never)]
    fn apply_expiry(
        &self,
        plan: &mut Plan,
        expiry: &dyn Expiry<K, V>,
        (key, value): (&K, &V),
        jitter: Jitter,
    ) {
        let written_at = plan.row.written_at;
        let after =
            |lifetime: Option<_>| jitter.deadline(written_at, lifetime.map_or(NEVER, nanos));
        plan.row.deadlines.custom = match plan.previous {
            Previous::LiveValue(slot) => {
                let deadline = self.state.meta.records.custom_deadlines.get(slot);
                let remaining = time_until(deadline, self.now.get());
                match expiry.expire_after_update(key, value, remaining) {
                    // A deadline that is carried over was jittered once already.
                    lifetime if lifetime == remaining => deadline,
                    lifetime => after(lifetime),
                }
            }
            _ => after(expiry.expire_after_create(key, value)),
        };
        if self.store.has_loader
            && let Some(age) = expiry.refresh_after(key, value)
        {
            plan.refresh_at = after(Some(age));
        }
    }

    /// Carries out a plan made in this same `Txn`, and returns the entry's slot if it is kept. It takes
    /// `value` if it has a use for it: one left behind is the caller's to drop, after the lock.
    pub(super) fn commit(&mut self, plan: &Plan, key: K, value: &mut Option<V>) -> Option<Slot> {
        let store = self.store;
        if store.context.shutdown.is_closed() {
            self.discard(key);
            return None;
        }
        let (kind, weight, writer) = (plan.row.kind, plan.row.weight, plan.writer);
        let removal_time = self.state.meta.removal_time_after(kind, plan.deadline());
        // A restored entry has been checked and charged already, so that it never causes an eviction.
        let is_charged = matches!(writer, Writer::Restore(_));
        let rejection = if is_charged {
            None
        } else if removal_time <= self.now.get() {
            Some(RemovalCause::Expired)
        } else {
            (weight > store.budget.maximum()).then_some(RemovalCause::Size)
        };

        let (slot, uncharged) = match (plan.previous, rejection, value.take()) {
            (Previous::LiveValue(slot), None, Some(value)) => {
                (slot, self.replace(slot, plan, key, value))
            }
            (previous, rejection, value) => {
                if let Previous::LiveValue(slot) | Previous::Other(slot) = previous {
                    let cause = match kind {
                        Kind::Value => RemovalCause::Replaced,
                        _ => RemovalCause::Explicit,
                    };
                    self.remove(slot, cause);
                }
                if let Some(cause) = rejection {
                    match value {
                        Some(value) => self.report(key, value, weight, cause),
                        None => self.discard(key),
                    }
                    return None;
                }
                let has_room = is_charged || store.budget.try_charge(weight);
                let slot = self.create(plan, key, value, has_room);
                (slot, if has_room { 0 } else { weight })
            }
        };

        self.schedule(slot, removal_time);
        if store.needs_periodic_scan() {
            let scan_at = self.now.get().saturating_add(SCAN_PERIOD);
            self.after_unlock.wake_at = self.after_unlock.wake_at.min(scan_at);
        }
        self.after_unlock.stored = Some(plan.row.hash);
        (uncharged == 0 || self.make_room(uncharged, slot)).then_some(slot)
    }

    /// Commits a value that was checked against `mark` just before, and checks again now that it is in
    /// the index of tags. If a tag was invalidated in between, it removes the value and returns `false`.
    #[inline]
    pub(super) fn commit_unless_invalidated(
        &mut self,
        plan: &Plan,
        key: K,
        value: &mut Option<V>,
        mark: Option<&Mark>,
    ) -> bool {
        let slot = self.commit(plan, key, value);
        let is_invalidated = self.store.has_invalidated_tag(&plan.row.tags, mark);
        if let Some(slot) = slot.filter(|_| is_invalidated) {
            self.remove(slot, RemovalCause::Explicit);
        }
        !is_invalidated
    }

    /// Gives a key that has no entry one that only records a failure.
    pub(super) fn create_failure(&mut self, key: K, hash: KeyHash, failure: Failure) {
        let now = self.now.get();
        let deadline = self.state.meta.write_deadline(Kind::Failure, hash, now);
        let row = negative_row(hash, Kind::Failure, now);
        match self.commit(&Plan::new(Writer::Loader, row, deadline), key, &mut None) {
            Some(slot) => drop(self.state.meta.failures.insert(slot, failure)),
            None => self.after_unlock.deferred.drop_later(Some(failure)),
        }
    }

    #[inline]
    fn create(&mut self, plan: &Plan, key: K, value: Option<V>, has_room: bool) -> Slot {
        let (store, hash, kind) = (self.store, plan.row.hash, plan.row.kind);
        // A failure is never served by a read that holds the lock only for reading.
        let fresh_until = if kind == Kind::Failure {
            0
        } else {
            plan.fresh_until()
        };
        self.index(&plan.row, &key, value.as_ref());
        let is_evictable = plan.row.weight > 0;
        let slot = self.state.meta.records.allocate(&plan.row);
        let usage = match plan.writer {
            Writer::Restore(worth) if is_evictable => {
                let (policy, view) = self.state.policy_and_view();
                policy.restore(slot, worth, &view)
            }
            _ => self.admit(slot, !has_room),
        };
        if let Some(value) = value {
            let entry = Entry {
                key,
                value,
                fresh_until,
                hash,
                usage,
            };
            self.state.values.insert(slot, entry);
            self.segment.hint.update(&self.state.values);
        } else {
            let entry = Entry {
                key,
                value: (),
                fresh_until,
                hash,
                usage,
            };
            self.state.negatives.insert(slot, entry);
            store.budget.count_negatives(1);
        }
        slot
    }

    /// Swaps the value in place, so that the entry keeps its standing with the eviction policy.
    /// Returns the weight that it has gained.
    #[inline]
    fn replace(&mut self, slot: Slot, plan: &Plan, key: K, value: V) -> u64 {
        let store = self.store;
        // The new value enters the index before the old one leaves it, so that an invalidation of a
        // tag that both have cannot miss the entry.
        self.index(&plan.row, &key, Some(&value));
        self.forget_value(slot);

        let tick = self.state.tick;
        let entry = self.state.values.get_mut(plan.row.hash, slot);
        entry.fresh_until = plan.fresh_until();
        if plan.writer == Writer::User {
            entry.usage.touch(tick);
        }
        let old_value = std::mem::replace(&mut entry.value, value);
        if let Some(weak) = &store.weak {
            weak.release((&key, Some(&old_value)));
        }

        let (old_weight, weight) = (self.state.meta.records.weight(slot), plan.row.weight);
        self.state.meta.records.write(slot, &plan.row);
        self.report(key, old_value, old_weight, RemovalCause::Replaced);
        if weight != old_weight {
            self.reweigh(slot, old_weight);
            store.budget.refund(old_weight.saturating_sub(weight));
        }
        weight.saturating_sub(old_weight)
    }

    /// Enters an entry in the cache-wide records of tags and of weak references.
    #[inline]
    fn index(&self, row: &Row, key: &K, value: Option<&V>) {
        if let Some(index) = &self.store.tags {
            index.add(&row.tags, row.hash);
        }
        if let Some(weak) = &self.store.weak {
            weak.hold((key, value));
        }
    }
}
