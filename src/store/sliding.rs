//! The times that reads move. They are kept by slot, outside the entry, so that a cache pays for
//! them only if it has the option; and in atomics, so that a read needs no lock but its shard's.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::clock::{NEVER, Nanos};
use crate::util::lists::Slot;

/// Which of the times a cache needs.
#[derive(Clone, Copy)]
pub(super) struct Columns {
    pub idle: bool,
    pub custom: bool,
    pub last_read: bool,
}

pub(super) struct Sliding {
    /// The deadline of `expire_after_access`.
    pub idle: Option<Column>,
    /// The deadline that the user's `Expiry` chose.
    pub custom: Option<Column>,
    /// When the value was last read, or zero, to rank soft values.
    pub last_read: Option<Column>,
}

impl Sliding {
    pub fn new(columns: Columns) -> Self {
        Self {
            idle: columns.idle.then(Column::default),
            custom: columns.custom.then(Column::default),
            last_read: columns.last_read.then(Column::default),
        }
    }

    #[inline]
    pub fn deadline(&self, slot: Slot) -> Nanos {
        let of =
            |column: &Option<Column>| column.as_ref().map_or(NEVER, |times| times.of(slot).get());
        of(&self.idle).min(of(&self.custom))
    }
}

const FIRST_CHUNK_BITS: u32 = 6;
const CHUNKS: usize = (Slot::BITS - FIRST_CHUNK_BITS + 1) as usize;

/// An array that grows by chunks of doubling size, so that no element ever moves.
#[derive(Default)]
pub(super) struct Column(Box<[OnceLock<Box<[Time]>>; CHUNKS]>);

impl Column {
    #[inline]
    pub fn of(&self, slot: Slot) -> &Time {
        let position = u64::from(slot) + (1 << FIRST_CHUNK_BITS);
        let bits = position.ilog2();
        let chunk = self.0[(bits - FIRST_CHUNK_BITS) as usize]
            .get_or_init(|| (0..1u64 << bits).map(|_| Time::default()).collect());
        &chunk[(position - (1 << bits)) as usize]
    }
}

#[derive(Default)]
pub(super) struct Time(AtomicU64);

impl Time {
    #[inline]
    pub fn get(&self) -> Nanos {
        self.0.load(Relaxed)
    }

    #[inline]
    pub fn set(&self, time: Nanos) {
        self.0.store(time, Relaxed);
    }

    /// Skips the store when it can, since a hot entry is read many times per clock tick.
    #[inline]
    pub fn raise(&self, time: Nanos) {
        if self.get() < time {
            self.set(time);
        }
    }
}
