//! What a segment knows of each of its slots, beyond what a hit needs.
//!
//! It is kept in columns. A column stays empty until some entry has a value other than its default,
//! so a cache pays only for the options that it uses.

use std::ops::{Index, Range};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::key::KeyHash;
use super::tags::{TagIndex, Tags};
use crate::clock::{NEVER, Nanos};
use crate::util::prefetch::prefetch;
use crate::util::slot::{Slot, extend_to};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    Free,
    Value,
    /// The source has no such key.
    Absence,
    /// The key's last load failed, and there is no other entry to note that on.
    Failure,
}

/// Every store makes a different record, so a record also serves as the version of a key's value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Record {
    pub written_at: Nanos,
    pub hash: KeyHash,
    pub kind: Kind,
    /// The low bits of the segment's count of stores.
    serial: [u8; 3],
}

/// The deadlines that are kept for an entry, rather than computed from the time of its write.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Deadlines {
    /// The end of the life that a restored entry had left.
    pub fixed: Nanos,
    /// The deadline of `expire_after_access`.
    pub idle: Nanos,
    /// The deadline that the user's `Expiry` chose.
    pub custom: Nanos,
}

impl Deadlines {
    pub(super) const NONE: Self = Self {
        fixed: NEVER,
        idle: NEVER,
        custom: NEVER,
    };

    #[inline]
    pub(super) fn earliest(self) -> Nanos {
        self.fixed.min(self.idle).min(self.custom)
    }
}

/// The contents of one slot, in every column that a store sets.
pub(super) struct Row {
    pub hash: KeyHash,
    pub kind: Kind,
    pub written_at: Nanos,
    pub weight: u64,
    pub cost: u64,
    pub tags: Tags,
    pub deadlines: Deadlines,
}

impl Row {
    #[inline]
    fn record(&self, stores: u32) -> Record {
        let [serial @ .., _] = stores.to_le_bytes();
        Record {
            written_at: self.written_at,
            hash: self.hash,
            kind: self.kind,
            serial,
        }
    }

    /// Whether it has the default in every column that a read does not move.
    #[inline]
    fn is_plain(&self) -> bool {
        self.weight == 1 && self.cost == 1 && self.tags.is_empty() && self.deadlines.fixed == NEVER
    }
}

/// Which of the times that reads move a cache needs. A read cannot make a column longer, so these
/// columns cover every slot.
#[derive(Clone, Copy)]
pub(super) struct SlidingTimes {
    pub idle: bool,
    pub custom: bool,
    pub last_read: bool,
}

pub(super) struct Records {
    records: Vec<Record>,
    free: Vec<Slot>,
    stores: u32,
    /// Whether any of the columns below is in use.
    has_columns: bool,
    weights: Vec<u64>,
    costs: Vec<u64>,
    tags: Vec<Tags>,
    fixed_deadlines: Vec<Nanos>,
    pub sliding: SlidingTimes,
    pub idle_deadlines: TimeColumn,
    pub custom_deadlines: TimeColumn,
    /// When each value was last read, or zero. It ranks soft values.
    pub last_reads: TimeColumn,
}

impl Records {
    pub(super) fn new(sliding: SlidingTimes) -> Self {
        Self {
            records: Vec::new(),
            free: Vec::new(),
            stores: 0,
            has_columns: sliding.idle || sliding.custom || sliding.last_read,
            weights: Vec::new(),
            costs: Vec::new(),
            tags: Vec::new(),
            fixed_deadlines: Vec::new(),
            sliding,
            idle_deadlines: TimeColumn::default(),
            custom_deadlines: TimeColumn::default(),
            last_reads: TimeColumn::default(),
        }
    }

    /// Goes on counting stores from where `other` is, so that no version comes round again.
    pub(super) fn continue_from(&mut self, other: &Self) {
        self.stores = self.stores.max(other.stores);
    }

    /// The number of slots in use.
    #[inline]
    pub(super) fn len(&self) -> usize {
        self.records.len() - self.free.len()
    }

    /// Every slot there has been, free ones included.
    #[inline]
    pub(super) fn slots(&self) -> Range<Slot> {
        0..self.records.len() as Slot
    }

    pub(super) fn in_use(&self) -> impl Iterator<Item = (Slot, &Record)> {
        (0..)
            .zip(&self.records)
            .filter(|(_, record)| record.kind != Kind::Free)
    }

    /// A slot that has never been used is free too.
    #[inline]
    pub(super) fn kind(&self, slot: Slot) -> Kind {
        let record = self.records.get(slot as usize);
        record.map_or(Kind::Free, |record| record.kind)
    }

    #[inline]
    pub(super) fn prefetch(&self, slot: Slot) {
        prefetch(&self.records, slot as usize);
    }

    /// How many stores the segment has had since that of this slot.
    pub(super) fn stores_since(&self, slot: Slot) -> u32 {
        let [low, middle, high] = self[slot].serial;
        self.stores
            .wrapping_sub(u32::from_le_bytes([low, middle, high, 0]))
            % (1 << 24)
    }

    #[inline]
    pub(super) fn holds_value(&self, slot: Slot) -> bool {
        self.kind(slot) == Kind::Value
    }

    #[inline]
    pub(super) fn weight(&self, slot: Slot) -> u64 {
        self.weights.get(slot as usize).copied().unwrap_or(1)
    }

    #[inline]
    pub(super) fn cost(&self, slot: Slot) -> u64 {
        self.costs.get(slot as usize).copied().unwrap_or(1)
    }

    #[inline]
    pub(super) fn tags(&self, slot: Slot) -> Option<&Tags> {
        self.tags.get(slot as usize)
    }

    #[inline]
    pub(super) fn deadlines(&self, slot: Slot) -> Deadlines {
        if !self.has_columns {
            return Deadlines::NONE;
        }
        let fixed = self.fixed_deadlines.get(slot as usize);
        Deadlines {
            fixed: fixed.copied().unwrap_or(NEVER),
            idle: self.idle_deadlines.get(slot),
            custom: self.custom_deadlines.get(slot),
        }
    }

    /// Fills a free slot, and returns it.
    #[inline]
    pub(super) fn allocate(&mut self, row: &Row) -> Slot {
        let slot = self.free.pop().unwrap_or_else(|| self.add_slot(row));
        self.write(slot, row);
        if self.sliding.last_read {
            self.last_reads.write(slot, 0);
        }
        slot
    }

    fn add_slot(&mut self, row: &Row) -> Slot {
        let slot = self.slots().end;
        extend_to(&mut self.records, slot as usize, row.record(0));
        slot
    }

    #[inline]
    pub(super) fn write(&mut self, slot: Slot, row: &Row) {
        self.stores = self.stores.wrapping_add(1);
        self.records[slot as usize] = row.record(self.stores);
        if self.has_columns || !row.is_plain() {
            self.write_columns(slot, row);
        }
    }

    fn write_columns(&mut self, slot: Slot, row: &Row) {
        self.has_columns = true;
        set(&mut self.weights, slot, row.weight, 1);
        set(&mut self.costs, slot, row.cost, 1);
        set(&mut self.tags, slot, row.tags.clone(), Tags::default());
        set(&mut self.fixed_deadlines, slot, row.deadlines.fixed, NEVER);
        if self.sliding.idle {
            self.idle_deadlines.write(slot, row.deadlines.idle);
        }
        if self.sliding.custom {
            self.custom_deadlines.write(slot, row.deadlines.custom);
        }
    }

    #[inline]
    pub(super) fn release(&mut self, slot: Slot) {
        self.records[slot as usize].kind = Kind::Free;
        if let Some(tags) = self.tags.get_mut(slot as usize) {
            *tags = Tags::default();
        }
        self.free.push(slot);
    }

    /// Takes every entry out of the index of tags.
    pub(super) fn remove_from(&self, index: &TagIndex) {
        for (tags, record) in self.tags.iter().zip(&self.records) {
            index.remove(tags, record.hash);
        }
    }

    /// Copies a slot of `other` into a new slot, with its version unchanged.
    pub(super) fn copy_from(&mut self, other: &Self, slot: Slot) -> Slot {
        let record = other[slot];
        let copy = self.allocate(&Row {
            hash: record.hash,
            kind: record.kind,
            written_at: record.written_at,
            weight: other.weight(slot),
            cost: other.cost(slot),
            tags: other.tags(slot).cloned().unwrap_or_default(),
            deadlines: other.deadlines(slot),
        });
        self.records[copy as usize] = record;
        if self.sliding.last_read {
            self.last_reads.write(copy, other.last_reads.get(slot));
        }
        copy
    }
}

impl Index<Slot> for Records {
    type Output = Record;

    #[inline]
    fn index(&self, slot: Slot) -> &Record {
        &self.records[slot as usize]
    }
}

#[inline]
fn set<T: Clone + PartialEq>(column: &mut Vec<T>, slot: Slot, value: T, default: T) {
    let index = slot as usize;
    if index < column.len() || value != default {
        extend_to(column, index, default);
        column[index] = value;
    }
}

/// Times that reads move. They are atomic because a read holds the segment's lock only for reading.
#[derive(Default)]
pub(super) struct TimeColumn(Vec<Time>);

struct Time(AtomicU64);

impl Clone for Time {
    fn clone(&self) -> Self {
        Self(AtomicU64::new(self.0.load(Relaxed)))
    }
}

impl TimeColumn {
    /// [`NEVER`] if the cache has no use for this column.
    #[inline]
    pub(super) fn get(&self, slot: Slot) -> Nanos {
        let time = self.0.get(slot as usize);
        time.map_or(NEVER, |time| time.0.load(Relaxed))
    }

    #[inline]
    pub(super) fn set(&self, slot: Slot, time: Nanos) {
        self.0[slot as usize].0.store(time, Relaxed);
    }

    /// Skips the store when it can, since a hot entry is read many times per clock tick.
    #[inline]
    pub(super) fn raise(&self, slot: Slot, time: Nanos) {
        if self.get(slot) < time {
            self.set(slot, time);
        }
    }

    fn write(&mut self, slot: Slot, time: Nanos) {
        extend_to(&mut self.0, slot as usize, Time(AtomicU64::new(time)));
        self.set(slot, time);
    }
}
