//! A cache of bare keys that drives the policy as the store does.

use std::cell::Cell;
use std::collections::HashMap;
use std::ops::Range;

use crate::eviction::{Donor, EvictionPolicy, Residents, Usage};
use crate::util::slot::Slot;

pub(in crate::eviction) fn hash_of(key: u64) -> u32 {
    let fold = |x: u64| (x ^ x >> 31).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    (fold(fold(fold(key))) >> 32) as u32
}

/// Seeded random numbers.
pub(super) struct Dice(pub(super) u64);

impl Dice {
    pub(super) fn below(&mut self, limit: u64) -> u64 {
        self.0 += 1;
        u64::from(hash_of(self.0)) % limit
    }

    /// Roughly Zipf: each of the first `octaves` doublings of the rank is equally likely.
    pub(super) fn skewed(&mut self, octaves: u64) -> u64 {
        let first = 1 << self.below(octaves);
        first + self.below(first)
    }
}

/// Every key of the range in order, `laps` times over.
pub(super) fn laps(keys: Range<u64>, laps: usize) -> impl Iterator<Item = u64> {
    std::iter::repeat_n(keys, laps).flatten()
}

#[track_caller]
pub(super) fn assert_above(ratio: f64, floor: f64) {
    assert!(ratio > floor, "hit ratio {ratio:.3} is not above {floor}");
}

struct Entry {
    key: u64,
    weight: u64,
    usage: Usage,
}

pub(super) struct Entries {
    by_slot: Vec<Option<Entry>>,
    pub(super) hasher: fn(u64) -> u32,
    pub(super) cost_of: fn(u64) -> u64,
    pub(super) usage_lookups: Cell<usize>,
}

impl Entries {
    fn get(&self, slot: Slot) -> &Entry {
        let entry = self.by_slot[slot as usize].as_ref();
        entry.expect("the policy asked about a slot that is not visible")
    }
}

impl Residents for Entries {
    fn usage(&self, slot: Slot) -> &Usage {
        self.usage_lookups.set(self.usage_lookups.get() + 1);
        &self.get(slot).usage
    }

    fn weight(&self, slot: Slot) -> u64 {
        self.get(slot).weight
    }

    fn cost(&self, slot: Slot) -> u64 {
        (self.cost_of)(self.get(slot).key)
    }

    fn hash(&self, slot: Slot) -> u32 {
        (self.hasher)(self.get(slot).key)
    }
}

pub(super) struct Model {
    pub(super) policy: EvictionPolicy,
    pub(super) entries: Entries,
    pub(super) bound: u128,
    pub(super) slots: HashMap<u64, Slot>,
    free: Vec<Slot>,
}

impl Model {
    pub(super) fn new(bound: u128) -> Self {
        Self {
            policy: EvictionPolicy::new(false),
            entries: Entries {
                by_slot: Vec::new(),
                hasher: hash_of,
                cost_of: |_| 1,
                usage_lookups: Cell::new(0),
            },
            bound,
            slots: HashMap::new(),
            free: Vec::new(),
        }
    }

    pub(super) fn by_cost(bound: u128, cost_of: fn(u64) -> u64) -> Self {
        let mut model = Self::new(bound);
        model.policy = EvictionPolicy::new(true);
        model.entries.cost_of = cost_of;
        model
    }

    /// One model for each way of judging entries, with equal costs.
    pub(super) fn both(bound: u128) -> [Self; 2] {
        [Self::new(bound), Self::by_cost(bound, |_| 1)]
    }

    /// The keys of `donors` that pass `keep`, in new slots, as after a split or a merge.
    pub(super) fn rebuilt(bound: u128, donors: &[&Self], keep: impl Fn(u64) -> bool) -> Self {
        let mut model = Self::new(bound);
        model.entries.cost_of = donors[0].entries.cost_of;
        let moving = || {
            let entries = donors.iter().flat_map(|donor| &donor.entries.by_slot);
            entries.flatten().filter(|entry| keep(entry.key))
        };
        for entry in moving() {
            model.place(entry.key, entry.weight);
        }
        let slots = model.slots.clone();
        let new_slot_in = |donor: &Self, slot| slots.get(&donor.entries.get(slot).key).copied();
        let new_slots: Vec<_> = donors
            .iter()
            .map(|donor| |slot| new_slot_in(donor, slot))
            .collect();
        let donors = donors
            .iter()
            .zip(&new_slots)
            .map(|(donor, new_slot)| Donor {
                policy: &donor.policy,
                residents: &donor.entries,
                new_slot,
            });
        model.policy = EvictionPolicy::rebuild(&donors.collect::<Vec<_>>());
        for entry in moving() {
            model.set_usage(slots[&entry.key], Usage::new(entry.usage.load()));
        }
        model.validate();
        model
    }

    /// The keys and their worths, most valuable first.
    pub(super) fn snapshot(&self) -> Vec<(u16, u64)> {
        let worth = |(&key, &slot)| (self.policy.worth(slot, &self.entries), key);
        let mut saved: Vec<_> = self.slots.iter().map(worth).collect();
        saved.sort_by(|a, b| b.cmp(a));
        saved
    }

    pub(super) fn restore(&mut self, saved: &[(u16, u64)]) {
        for &(worth, key) in saved {
            let slot = self.place(key, 1);
            let usage = self.policy.restore(slot, worth, &self.entries);
            self.set_usage(slot, usage);
        }
        self.validate();
    }

    /// Requests each key with weight 1, and returns the hit ratio.
    pub(super) fn run(&mut self, keys: impl IntoIterator<Item = u64>) -> f64 {
        let (mut hits, mut requests) = (0, 0);
        for key in keys {
            hits += u32::from(self.request(key, 1));
            requests += 1;
        }
        self.validate();
        f64::from(hits) / f64::from(requests)
    }

    /// Tells whether it was a hit. A miss is stored.
    pub(super) fn request(&mut self, key: u64, weight: u64) -> bool {
        if let Some(&slot) = self.slots.get(&key) {
            self.entries.get(slot).usage.touch(self.policy.now());
            return true;
        }
        let slot = self.place(key, weight);
        let full = self.policy.weight() + u128::from(weight) > self.bound;
        let hash = (self.entries.hasher)(key);
        let usage = self.policy.admit(slot, hash, weight, full, &self.entries);
        self.set_usage(slot, usage);
        self.make_room(Some(slot));
        false
    }

    pub(super) fn reweigh(&mut self, key: u64, weight: u64) {
        if let Some(&slot) = self.slots.get(&key) {
            let entry = self.entries.by_slot[slot as usize].as_mut().unwrap();
            self.policy.reweigh(slot, entry.weight, weight);
            entry.weight = weight;
            self.make_room(Some(slot));
        }
    }

    pub(super) fn invalidate(&mut self, key: u64) {
        if let Some(&slot) = self.slots.get(&key) {
            self.policy.remove(slot, self.entries.weight(slot));
            self.release(slot);
        }
    }

    pub(super) fn make_room(&mut self, protected: Option<Slot>) {
        while self.policy.weight() > self.bound {
            if let Some(victim) = self.policy.step(protected, &self.entries) {
                assert_ne!(Some(victim), protected);
                self.policy.evict(victim, &self.entries);
                self.release(victim);
            }
        }
    }

    pub(super) fn holds(&self, key: u64) -> bool {
        self.slots.contains_key(&key)
    }

    pub(super) fn validate(&self) {
        self.policy.validate(&self.entries);
        assert_eq!(self.policy.len(), self.slots.len());
        assert!(self.slots.values().all(|&slot| self.policy.contains(slot)));
    }

    fn place(&mut self, key: u64, weight: u64) -> Slot {
        let slot = self.free.pop().unwrap_or_else(|| {
            self.entries.by_slot.push(None);
            self.slots.len() as Slot
        });
        let usage = Usage::default();
        self.entries.by_slot[slot as usize] = Some(Entry { key, weight, usage });
        self.slots.insert(key, slot);
        slot
    }

    fn set_usage(&mut self, slot: Slot, usage: Usage) {
        self.entries.by_slot[slot as usize].as_mut().unwrap().usage = usage;
    }

    fn release(&mut self, slot: Slot) {
        let entry = self.entries.by_slot[slot as usize].take().unwrap();
        self.slots.remove(&entry.key);
        self.free.push(slot);
    }
}
