//! What a segment knows of each of its slots.

use std::ops::{Index, Range};

use super::KeyHash;
use crate::clock::Nanos;
use crate::util::lists::{Slot, extend_to};
use crate::util::prefetch::prefetch;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    Free,
    Value,
    /// The source has no such key.
    Absence,
}

/// Every store into a slot makes a different record, so it also serves as the value's version.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Record {
    pub written_at: Nanos,
    pub hash: KeyHash,
    pub kind: Kind,
    generation: u16,
}

const UNUSED: Record = Record {
    written_at: 0,
    hash: KeyHash(0),
    kind: Kind::Free,
    generation: 0,
};

pub(super) struct Records {
    records: Vec<Record>,
    /// `None` when every entry weighs 1.
    weights: Option<Vec<u64>>,
    free: Vec<Slot>,
    value_count: usize,
}

impl Records {
    pub fn new(weighted: bool) -> Self {
        Self {
            records: Vec::new(),
            weights: weighted.then(Vec::new),
            free: Vec::new(),
            value_count: 0,
        }
    }

    pub fn clear(&mut self) {
        *self = Self::new(self.weights.is_some());
    }

    pub fn value_count(&self) -> usize {
        self.value_count
    }

    /// Every slot there has been, free ones included.
    pub fn slots(&self) -> Range<Slot> {
        0..self.records.len() as Slot
    }

    #[cfg(test)]
    pub fn free_slots(&self) -> &[Slot] {
        &self.free
    }

    /// Also answers for a slot that was noted before the lock was released.
    pub fn kind(&self, slot: Slot) -> Kind {
        let record = self.records.get(slot as usize);
        record.map_or(Kind::Free, |record| record.kind)
    }

    #[inline]
    pub fn prefetch(&self, slot: Slot) {
        prefetch(&self.records, slot as usize);
    }

    #[inline]
    pub fn weight(&self, slot: Slot) -> u64 {
        self.weights.as_ref().map_or(1, |all| all[slot as usize])
    }

    #[inline]
    pub fn allocate(&mut self, hash: KeyHash, kind: Kind, written_at: Nanos, weight: u64) -> Slot {
        let slot = self.free.pop().unwrap_or(self.slots().end);
        extend_to(&mut self.records, slot as usize, UNUSED);
        let record = &mut self.records[slot as usize];
        (record.hash, record.kind) = (hash, kind);
        self.value_count += usize::from(kind == Kind::Value);
        self.rewrite(slot, written_at, weight);
        slot
    }

    #[inline]
    pub fn rewrite(&mut self, slot: Slot, written_at: Nanos, weight: u64) {
        let record = &mut self.records[slot as usize];
        record.written_at = written_at;
        record.generation = record.generation.wrapping_add(1);
        if let Some(weights) = &mut self.weights {
            extend_to(weights, slot as usize, 0);
            weights[slot as usize] = weight;
        }
    }

    #[inline]
    pub fn release(&mut self, slot: Slot) {
        let kind = std::mem::replace(&mut self.records[slot as usize].kind, Kind::Free);
        self.value_count -= usize::from(kind == Kind::Value);
        self.free.push(slot);
    }
}

impl Index<Slot> for Records {
    type Output = Record;

    #[inline]
    fn index(&self, slot: Slot) -> &Record {
        &self.records[slot as usize]
    }
}
