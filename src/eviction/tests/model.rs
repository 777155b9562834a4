//! A cache of bare keys that drives the policy as the store does.

use std::cell::Cell;
use std::collections::HashMap;

use crate::eviction::{EvictionPolicy, Residents, Usage};
use crate::util::lists::Slot;

pub fn hash_of(key: u64) -> u32 {
    let fold = |x: u64| (x ^ x >> 31).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    (fold(fold(fold(key))) >> 32) as u32
}

/// Seeded random numbers.
pub struct Dice(pub u64);

impl Dice {
    pub fn below(&mut self, limit: u64) -> u64 {
        self.0 += 1;
        u64::from(hash_of(self.0)) % limit
    }

    /// Roughly Zipf: each of the first `octaves` doublings of the rank is equally likely.
    pub fn skewed(&mut self, octaves: u64) -> u64 {
        let first = 1 << self.below(octaves);
        first + self.below(first)
    }
}

struct Entry {
    key: u64,
    weight: u64,
    usage: Usage,
}

pub struct Entries {
    by_slot: Vec<Option<Entry>>,
    pub hasher: fn(u64) -> u32,
    pub usage_lookups: Cell<usize>,
}

impl Entries {
    fn get(&self, slot: Slot) -> &Entry {
        let entry = self.by_slot[slot as usize].as_ref();
        entry.expect("the policy asked about a slot that is not visible")
    }
}

impl Residents for Entries {
    fn usage(&self, slot: Slot, visit: &mut dyn FnMut(&Usage)) {
        self.usage_lookups.set(self.usage_lookups.get() + 1);
        visit(&self.get(slot).usage)
    }

    fn weight(&self, slot: Slot) -> u64 {
        self.get(slot).weight
    }

    fn cost(&self, _: Slot) -> u64 {
        1
    }

    fn hash(&self, slot: Slot) -> u32 {
        (self.hasher)(self.get(slot).key)
    }
}

pub struct Model {
    pub policy: EvictionPolicy,
    pub entries: Entries,
    pub bound: u128,
    pub slots: HashMap<u64, Slot>,
    free: Vec<Slot>,
}

impl Model {
    pub fn new(bound: u128) -> Self {
        Self {
            policy: EvictionPolicy::new(false),
            entries: Entries {
                by_slot: Vec::new(),
                hasher: hash_of,
                usage_lookups: Cell::new(0),
            },
            bound,
            slots: HashMap::new(),
            free: Vec::new(),
        }
    }

    /// Requests each key with weight 1, and returns the hit ratio.
    pub fn run(&mut self, keys: impl IntoIterator<Item = u64>) -> f64 {
        let (mut hits, mut requests) = (0, 0);
        for key in keys {
            hits += u32::from(self.request(key, 1));
            requests += 1;
        }
        self.validate();
        f64::from(hits) / f64::from(requests)
    }

    /// Tells whether it was a hit. A miss is stored.
    pub fn request(&mut self, key: u64, weight: u64) -> bool {
        if let Some(&slot) = self.slots.get(&key) {
            self.entries.get(slot).usage.touch(self.policy.now());
            return true;
        }
        let slot = self.free.pop().unwrap_or_else(|| {
            self.entries.by_slot.push(None);
            self.slots.len() as Slot
        });
        let full = self.policy.weight() + u128::from(weight) > self.bound;
        let hash = (self.entries.hasher)(key);
        let usage = self.policy.admit(slot, hash, weight, full, &self.entries);
        self.entries.by_slot[slot as usize] = Some(Entry { key, weight, usage });
        self.slots.insert(key, slot);
        self.make_room(Some(slot));
        false
    }

    pub fn reweigh(&mut self, key: u64, weight: u64) {
        if let Some(&slot) = self.slots.get(&key) {
            let entry = self.entries.by_slot[slot as usize].as_mut().unwrap();
            self.policy.reweigh(slot, entry.weight, weight);
            entry.weight = weight;
            self.make_room(Some(slot));
        }
    }

    pub fn invalidate(&mut self, key: u64) {
        if let Some(&slot) = self.slots.get(&key) {
            self.policy.remove(slot, self.entries.weight(slot));
            self.release(slot);
        }
    }

    pub fn make_room(&mut self, protected: Option<Slot>) {
        while self.policy.weight() > self.bound {
            if let Some(victim) = self.policy.step(protected, &self.entries) {
                assert_ne!(Some(victim), protected);
                self.policy.evict(victim, &self.entries);
                self.release(victim);
            }
        }
    }

    pub fn holds(&self, key: u64) -> bool {
        self.slots.contains_key(&key)
    }

    pub fn validate(&self) {
        self.policy.validate(&self.entries);
        assert_eq!(self.policy.len(), self.slots.len());
        assert!(self.slots.values().all(|&slot| self.policy.contains(slot)));
    }

    fn release(&mut self, slot: Slot) {
        let entry = self.entries.by_slot[slot as usize].take().unwrap();
        self.slots.remove(&entry.key);
        self.free.push(slot);
    }
}
