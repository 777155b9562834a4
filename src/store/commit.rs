//! Storing an entry. Every insert, load, reload and write-through ends here.
//!
//! It takes two steps. [`Txn::plan`] runs the user's code, which may panic, and changes nothing about
//! the key. [`Txn::commit`] runs none, so it is never left half done.

use super::records::Kind;
use super::room::Place;
use super::sweep::SCAN_PERIOD;
use super::table::Entry;
use super::txn::Txn;
use super::{Key, KeyHash, Loaded, Probe, RemovalCause, Value};
use crate::clock::{NEVER, Nanos, nanos, time_until};
use crate::util::lists::Slot;

/// Timers that each writer looks at, so that expiry keeps up even with no background task. A timer
/// is looked at no more than this often in its life.
const TIMERS_PER_WRITE: usize = 8;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Origin {
    /// The user stored the value, which counts as an access.
    User,
    Loader,
    /// A loader, for a key that is known to have no entry, which saves looking for one.
    Miss,
}

#[derive(Clone, Copy)]
enum Previous {
    None,
    LiveValue(Slot),
    /// An absence, or a value that no read would return. Writing over it is a create.
    Other(Slot),
}

pub(super) struct Plan {
    hash: KeyHash,
    origin: Origin,
    previous: Previous,
    kind: Kind,
    weight: u64,
    written_at: Nanos,
    fresh_until: Nanos,
    idle_until: Nanos,
    custom_until: Nanos,
    /// Why the entry cannot be kept at all.
    rejection: Option<RemovalCause>,
}

impl<K: Key, V: Value> Txn<'_, K, V> {
    /// Decides how to store `loaded`, or with `None` the key's absence from the source.
    #[inline]
    pub fn plan(
        &mut self,
        probe: &Probe<'_, K>,
        loaded: Option<&Loaded<V>>,
        origin: Origin,
    ) -> Plan {
        self.expire(TIMERS_PER_WRITE);
        let (store, hash, now) = (self.store, probe.hash, self.now());
        debug_assert!(origin != Origin::Miss || self.find(probe).is_none());
        let occupant = (origin != Origin::Miss).then(|| self.find(probe));
        let previous = match occupant.flatten() {
            Some(slot) if self.is_live_value(slot) => Previous::LiveValue(slot),
            Some(slot) => Previous::Other(slot),
            None => Previous::None,
        };
        let (kind, weight, written_at) = match loaded {
            Some(loaded) => (Kind::Value, loaded.weight, now.saturating_sub(loaded.age)),
            None => (Kind::Absence, 1, now),
        };
        let write_deadline = store.write_deadline(kind, hash, written_at);
        let mut plan = Plan {
            hash,
            origin,
            previous,
            kind,
            weight,
            written_at,
            fresh_until: write_deadline,
            idle_until: NEVER,
            custom_until: NEVER,
            rejection: None,
        };
        if let Some(loaded) = loaded {
            self.plan_lifetime(&mut plan, probe.key, &loaded.value);
        }
        let deadline = write_deadline.min(plan.idle_until).min(plan.custom_until);
        if store.removal_time(kind, deadline) <= now {
            plan.rejection = Some(RemovalCause::Expired);
        } else if weight > store.budget.maximum() {
            plan.rejection = Some(RemovalCause::Size);
        }
        plan
    }

    #[inline]
    fn plan_lifetime(&self, plan: &mut Plan, key: &K, value: &V) {
        let (store, sliding, now) = (self.store, &self.segment.sliding, self.now());
        let jitter = store.jitter(plan.hash, plan.written_at);
        let mut until_refresh = store.lifetimes.until_refresh;

        if let Some(idle) = &sliding.idle {
            plan.idle_until = match (plan.previous, plan.origin) {
                (Previous::LiveValue(slot), Origin::Loader) => idle.of(slot).get(),
                _ => jitter.deadline(now, store.lifetimes.after_access),
            };
        }
        if let (Some(expiry), Some(custom)) = (&store.expiry, &sliding.custom) {
            let (lifetime, unchanged) = match plan.previous {
                Previous::LiveValue(slot) => {
                    let remaining = time_until(custom.of(slot).get(), now);
                    let lifetime = expiry.expire_after_update(key, value, remaining);
                    (
                        lifetime,
                        (lifetime == remaining).then(|| custom.of(slot).get()),
                    )
                }
                _ => (expiry.expire_after_create(key, value), None),
            };
            // A deadline that is carried over was jittered once already.
            plan.custom_until = unchanged
                .unwrap_or_else(|| jitter.deadline(plan.written_at, lifetime.map_or(NEVER, nanos)));
            if store.has_loader {
                until_refresh = expiry
                    .refresh_after(key, value)
                    .map_or(until_refresh, nanos);
            }
        }
        let refresh_at = jitter.deadline(plan.written_at, until_refresh);
        plan.fresh_until = plan.fresh_until.min(refresh_at);
    }

    /// Carries out a plan made in this same `Txn`. It takes `value` if it has a use for it: one left
    /// behind is the caller's to drop, after the lock.
    #[inline]
    pub fn commit(&mut self, plan: Plan, key: K, value: &mut Option<V>) {
        if self.store.context.shutdown.is_closed() {
            return self.discard(key);
        }
        let cause = match plan.kind {
            Kind::Value => RemovalCause::Replaced,
            _ => RemovalCause::Explicit,
        };
        match (plan.previous, plan.rejection, value.take()) {
            (Previous::LiveValue(slot), None, Some(value)) => self.replace(slot, &plan, key, value),
            (previous, rejection, value) => {
                if let Previous::LiveValue(slot) | Previous::Other(slot) = previous {
                    self.remove(slot, cause);
                }
                match (rejection, value) {
                    (None, value) => self.create(&plan, key, value),
                    (Some(cause), Some(value)) => self.report(key, value, plan.weight, cause),
                    (Some(_), None) => self.discard(key),
                }
            }
        }
    }

    #[inline]
    fn create(&mut self, plan: &Plan, key: K, value: Option<V>) {
        let (store, hash) = (self.store, plan.hash);
        let has_room = store.budget.try_charge(plan.weight);
        let records = &mut self.state.records;
        let slot = records.allocate(hash, plan.kind, plan.written_at, plan.weight);
        let usage = self.admit(slot, has_room);
        self.set_sliding_times(slot, plan);
        if let Some(last_read) = &self.segment.sliding.last_read {
            last_read.of(slot).set(0);
        }
        if let Some(references) = &store.references {
            references.hold(&key, value.as_ref());
        }

        let hash_of = |slot| self.state.records[slot].hash;
        let fresh_until = plan.fresh_until;
        if let Some(value) = value {
            let entry = Entry {
                value,
                fresh_until,
                slot,
                usage,
            };
            store.values.insert(hash, key, entry, hash_of);
        } else if let Some(absences) = &store.absences {
            let entry = Entry {
                value: (),
                fresh_until,
                slot,
                usage,
            };
            absences.insert(hash, key, entry, hash_of);
        }
        self.settle(slot, if has_room { 0 } else { plan.weight });
    }

    /// Swaps the value in place, so that a concurrent read sees one value or the other.
    fn replace(&mut self, slot: Slot, plan: &Plan, key: K, value: V) {
        let store = self.store;
        if let Some(references) = &store.references {
            references.hold(&key, Some(&value));
        }
        let old_value = store.values.update(plan.hash, slot, |entry| {
            self.set_sliding_times(slot, plan);
            entry.fresh_until = plan.fresh_until;
            if plan.origin == Origin::User {
                entry.usage.touch(self.segment.tick());
            }
            std::mem::replace(&mut entry.value, value)
        });
        if let Some(references) = &store.references {
            references.release(&key, Some(&old_value));
        }

        let old_weight = self.state.records.weight(slot);
        self.state
            .records
            .rewrite(slot, plan.written_at, plan.weight);
        self.call_off_reload(slot);
        self.report(key, old_value, old_weight, RemovalCause::Replaced);
        self.reweigh(slot, old_weight);
        store.budget.refund(old_weight.saturating_sub(plan.weight));
        self.settle(slot, plan.weight.saturating_sub(old_weight));
    }

    #[inline]
    fn set_sliding_times(&self, slot: Slot, plan: &Plan) {
        let sliding = &self.segment.sliding;
        if let Some(idle) = &sliding.idle {
            match (plan.previous, plan.origin) {
                // A read may have moved it since the plan was made.
                (Previous::LiveValue(_), Origin::Loader) => {}
                _ => idle.of(slot).set(plan.idle_until),
            }
        }
        if let Some(custom) = &sliding.custom {
            custom.of(slot).set(plan.custom_until);
        }
    }

    /// Starts the new entry's timer, and finds room for the weight that it has not been charged.
    #[inline]
    fn settle(&mut self, slot: Slot, uncharged: u64) {
        self.schedule(slot);
        if self.store.needs_periodic_scan() {
            let patrol_at = self.now().saturating_add(SCAN_PERIOD);
            self.aftermath.wake_at = self.aftermath.wake_at.min(patrol_at);
        }
        self.make_room(uncharged, slot);
        self.aftermath.stored = Some(Place {
            segment: self.index,
            slot,
        });
    }
}
