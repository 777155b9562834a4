//! A cache of bare keys that drives the evictor as the store does.

use std::collections::HashMap;
use std::ops::Range;

use crate::eviction::{Arrival, Evictor, Link, Ranking, Residents, Standing};
use crate::key::KeyHash;
use crate::util::column::Bucket;

pub(super) fn scramble(key: u64) -> u32 {
    let fold = |x: u64| (x ^ x >> 31).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    (fold(fold(fold(key))) >> 32) as u32
}

pub(in crate::eviction) fn hash_of(key: u64) -> KeyHash {
    KeyHash::from_bits(scramble(key))
}

/// Seeded random numbers.
pub(super) struct Dice(pub(super) u64);

impl Dice {
    pub(super) fn below(&mut self, limit: u64) -> u64 {
        self.0 += 1;
        u64::from(scramble(self.0)) % limit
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

/// Stands in for a segment's table.
#[derive(Default)]
pub(super) struct Table {
    buckets: Vec<Option<(u64, Standing)>>,
    free: Vec<Bucket>,
    pub(super) lookups: usize,
}

impl Residents for Table {
    fn standing(&mut self, bucket: Bucket) -> Option<&mut Standing> {
        self.lookups += 1;
        Some(&mut self.buckets.get_mut(bucket as usize)?.as_mut()?.1)
    }
}

impl Table {
    pub(super) fn at(&self, link: Link) -> &(u64, Standing) {
        self.buckets[link.bucket as usize].as_ref().unwrap()
    }
}

pub(super) struct KeyCache {
    pub(super) evictor: Evictor,
    pub(super) table: Table,
    pub(super) links: HashMap<u64, Link>,
    pub(super) bound: u64,
    pub(super) hasher: fn(u64) -> KeyHash,
    cost_of: fn(u64) -> u64,
}

impl KeyCache {
    pub(super) fn new(bound: u64) -> Self {
        Self {
            evictor: Evictor::new(Ranking::Use),
            table: Table::default(),
            links: HashMap::new(),
            bound,
            hasher: hash_of,
            cost_of: |_| 1,
        }
    }

    pub(super) fn by_cost(bound: u64, cost_of: fn(u64) -> u64) -> Self {
        Self {
            evictor: Evictor::new(Ranking::Cost),
            cost_of,
            ..Self::new(bound)
        }
    }

    /// One model for each way of judging entries, with equal costs.
    pub(super) fn both(bound: u64) -> [Self; 2] {
        [Self::new(bound), Self::by_cost(bound, |_| 1)]
    }

    /// The keys of `donors` that pass `keep`, in new buckets, as after a split or a merge. The largest
    /// donor comes first.
    pub(super) fn rebuilt(
        bound: u64,
        donors: &mut [&mut Self],
        keep: impl Fn(u64) -> bool,
    ) -> Self {
        let mut order = Evictor::moving_order(&Vec::from_iter(donors.iter().map(|it| &it.evictor)));
        order.retain(|&(donor, link)| {
            let entry = donors[donor].table.buckets[link.bucket as usize].as_ref();
            entry.is_some_and(|&(key, _)| keep(key))
        });
        let mut model = Self::by_cost(bound, donors[0].cost_of);
        model.evictor = donors[0].evictor.successor(order.len());
        for (donor, old) in order {
            let donor = &mut *donors[donor];
            let (key, standing) = donor.table.buckets[old.bucket as usize].take().unwrap();
            let link = model.place(key, standing);
            (model.evictor).adopt(link, (&donor.evictor, old.bucket), &mut model.table);
        }
        model.validate();
        model
    }

    /// The keys and their worths, most valuable first.
    pub(super) fn snapshot(&self) -> Vec<(u16, u64)> {
        let worth = |(&key, &link)| (self.evictor.worth(&self.table.at(link).1), key);
        let mut saved: Vec<_> = self.links.iter().map(worth).collect();
        saved.sort_by(|a, b| b.cmp(a));
        saved
    }

    pub(super) fn restore(&mut self, saved: &[(u16, u64)]) {
        for &(worth, key) in saved {
            let arrival = (self.evictor).admit_restored(worth, (1, (self.cost_of)(key)));
            self.add(key, arrival);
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
        if let Some(&link) = self.links.get(&key) {
            self.evictor.touch(&self.table.at(link).1);
            return true;
        }
        let (hash, size) = ((self.hasher)(key), (weight, (self.cost_of)(key)));
        let is_full = !self.has_room_for(weight);
        let arrival = self.evictor.admit(hash, size, is_full, &mut self.table);
        self.evict_and_add(key, arrival);
        false
    }

    pub(super) fn reweigh(&mut self, key: u64, weight: u64) {
        let Some(&link) = self.links.get(&key) else {
            return;
        };
        let (standing, size) = (&self.table.at(link).1, (weight, (self.cost_of)(key)));
        if self.has_room_for(weight.saturating_sub(self.evictor.weight_of(link.bucket))) {
            self.evictor.reweigh(link.bucket, standing, size);
        } else {
            let arrival = Evictor::carry_over(standing, size).unwrap();
            self.remove(link, false);
            self.evict_and_add(key, arrival);
        }
    }

    pub(super) fn invalidate(&mut self, key: u64) {
        if let Some(&link) = self.links.get(&key) {
            self.remove(link, false);
        }
    }

    /// Evicts down to the bound, as after that has been lowered.
    pub(super) fn trim(&mut self, spared: Option<Link>) {
        while !self.has_room_for(0) {
            if let Some(victim) = self.step(spared) {
                assert_ne!(Some(victim), spared);
                self.remove(victim, true);
            }
        }
    }

    pub(super) fn step(&mut self, spared: Option<Link>) -> Option<Link> {
        self.evictor.step(spared, &mut self.table)
    }

    pub(super) fn holds(&self, key: u64) -> bool {
        self.links.contains_key(&key)
    }

    pub(super) fn validate(&mut self) {
        let lookups = self.table.lookups;
        self.evictor.validate(&mut self.table);
        assert_eq!(self.evictor.links().count(), self.links.len());
        self.table.lookups = lookups;
    }

    fn has_room_for(&self, weight: u64) -> bool {
        (self.evictor.weight().checked_add(weight)).is_some_and(|total| total <= self.bound)
    }

    fn evict_and_add(&mut self, key: u64, arrival: Arrival) {
        while !self.has_room_for(arrival.weight) {
            let victim = self.evictor.victim_for(&arrival, &mut self.table);
            self.remove(victim, true);
        }
        self.add(key, arrival);
    }

    fn add(&mut self, key: u64, arrival: Arrival) {
        let link = self.place(key, Standing::unqueued());
        self.evictor.reserve(&arrival, &mut self.table);
        (self.evictor).enqueue(link, arrival, self.table.standing(link.bucket).unwrap());
    }

    fn place(&mut self, key: u64, standing: Standing) -> Link {
        let bucket = self.table.free.pop().unwrap_or_else(|| {
            self.table.buckets.push(None);
            self.links.len() as Bucket
        });
        self.table.buckets[bucket as usize] = Some((key, standing));
        let hash = (self.hasher)(key);
        *self.links.entry(key).or_insert(Link { hash, bucket })
    }

    fn remove(&mut self, link: Link, was_evicted: bool) {
        let (key, standing) = self.table.buckets[link.bucket as usize].take().unwrap();
        self.evictor.remove(link, &standing, was_evicted);
        self.links.remove(&key);
        self.table.free.push(link.bucket);
    }
}
