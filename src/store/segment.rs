//! One slice of the key space, with all its entries and loads under one lock.

use equivalent::Equivalent;
use parking_lot::{RwLock, RwLockReadGuard, RwLockWriteGuard};
use smallvec::SmallVec;

use super::key::{KeyHash, Probe};
use super::loading::flights::Flights;
use super::metadata::Metadata;
use super::records::{Kind, Records};
use super::removal::barrier::RemovalBarrier;
use super::segments::HashRange;
use super::table::{Entry, PrefetchHint, Table};
use crate::eviction::{EvictionPolicy, Residents, Tick, Usage};
use crate::util::slot::Slot;
use crate::util::sync::acquire;

pub(super) type ReadGuard<'a, K, V> = RwLockReadGuard<'a, State<K, V>>;
pub(super) type WriteGuard<'a, K, V> = RwLockWriteGuard<'a, State<K, V>>;

/// The hint has a cache line to itself, so that it can be read while another core has the lock's line.
#[repr(C)]
pub(super) struct Segment<K, V> {
    pub hint: PrefetchHint,
    /// New readers wait behind a waiting writer, so readers cannot hold off a change.
    state: RwLock<State<K, V>>,
}

impl<K, V> Segment<K, V> {
    pub(super) fn new(state: State<K, V>) -> Self {
        Self {
            hint: Default::default(),
            state: RwLock::new(state),
        }
    }

    /// Whether another thread is in the segment at this moment.
    #[inline]
    pub(super) fn is_busy(&self) -> bool {
        self.state.is_locked()
    }

    #[inline]
    pub(super) fn read(&self) -> ReadGuard<'_, K, V> {
        let read = || self.state.try_read().unwrap_or_else(|| self.wait_to_read());
        acquire(read, || self.state.try_read())
    }

    #[inline]
    pub(super) fn write(&self) -> WriteGuard<'_, K, V> {
        let write = || {
            self.state
                .try_write()
                .unwrap_or_else(|| self.wait_to_write())
        };
        acquire(write, || self.state.try_write())
    }

    #[cold]
    fn wait_to_read(&self) -> ReadGuard<'_, K, V> {
        spin_while(&|| self.state.is_locked_exclusive());
        self.state.read()
    }

    #[cold]
    fn wait_to_write(&self) -> WriteGuard<'_, K, V> {
        spin_while(&|| self.state.is_locked());
        self.state.write()
    }
}

/// Waits for about as long as a change takes. The lock by itself would yield the thread much sooner,
/// which costs more than the wait.
fn spin_while(is_locked: &dyn Fn() -> bool) {
    for _ in (0..100).take_while(|_| is_locked()) {
        std::hint::spin_loop();
    }
}

/// A key has at most one entry, in either table.
#[repr(C)]
pub(super) struct State<K, V> {
    /// A copy of the eviction policy's time, in the same cache line as all else that a hit reads.
    pub tick: Tick,
    pub values: Table<K, V>,
    pub range: HashRange,
    /// Absences and failures. They are kept apart so that a value needs no `Option`.
    pub negatives: Table<K, ()>,
    pub meta: Metadata,
    pub flights: Flights<K, V>,
    pub barrier: RemovalBarrier,
    /// How many entries this segment counts for in the cache's estimate of its population.
    pub reported_len: usize,
}

impl<K, V> State<K, V> {
    pub(super) fn new(range: HashRange, meta: Metadata) -> Self {
        Self {
            tick: meta.policy.now(),
            range,
            values: Table::default(),
            negatives: Table::default(),
            meta,
            flights: Flights::default(),
            barrier: RemovalBarrier::default(),
            reported_len: 0,
        }
    }

    /// The slot of a key's entry, whatever its kind and status.
    #[inline]
    pub(super) fn find<Q: Equivalent<K> + ?Sized>(&self, probe: &Probe<'_, K, Q>) -> Option<Slot> {
        match self.values.find(probe) {
            Some((_, bucket)) => Some(self.values.slot_at(bucket)),
            None => self.find_negative(probe),
        }
    }

    #[inline]
    pub(super) fn find_negative<Q: Equivalent<K> + ?Sized>(
        &self,
        probe: &Probe<'_, K, Q>,
    ) -> Option<Slot> {
        if self.negatives.len() == 0 {
            return None;
        }
        Some(self.negatives.slot_at(self.negatives.find(probe)?.1))
    }

    pub(super) fn slots_with(&self, hash: KeyHash) -> SmallVec<[Slot; 4]> {
        let mut slots = SmallVec::new();
        self.values
            .slots_with(hash)
            .for_each(|slot| slots.push(slot));
        self.negatives
            .slots_with(hash)
            .for_each(|slot| slots.push(slot));
        slots
    }

    /// Of the entries that have this hash, the one that was stored last.
    pub(super) fn newest_with(&self, hash: KeyHash) -> Option<Slot> {
        let slots = self.slots_with(hash).into_iter();
        slots.min_by_key(|&slot| self.meta.records.stores_since(slot))
    }

    /// The slot must hold a value.
    #[inline]
    pub(super) fn entry(&self, slot: Slot) -> &Entry<K, V> {
        self.values.get(self.meta.records[slot].hash, slot)
    }

    #[inline]
    pub(super) fn entry_mut(&mut self, slot: Slot) -> &mut Entry<K, V> {
        self.values.get_mut(self.meta.records[slot].hash, slot)
    }

    /// The key of a slot that is in use, and its value if it has one.
    pub(super) fn contents(&self, slot: Slot) -> (&K, Option<&V>) {
        let record = &self.meta.records[slot];
        match record.kind {
            Kind::Value => (&self.entry(slot).key, Some(&self.entry(slot).value)),
            _ => (&self.negatives.get(record.hash, slot).key, None),
        }
    }

    pub(super) fn policy_view(&self) -> PolicyView<'_, K, V> {
        PolicyView {
            values: &self.values,
            negatives: &self.negatives,
            records: &self.meta.records,
        }
    }

    #[inline]
    pub(super) fn policy_and_view(&mut self) -> (&mut EvictionPolicy, PolicyView<'_, K, V>) {
        let view = PolicyView {
            values: &self.values,
            negatives: &self.negatives,
            records: &self.meta.records,
        };
        (&mut self.meta.policy, view)
    }
}

/// A segment's entries, as its eviction policy sees them.
pub(super) struct PolicyView<'a, K, V> {
    values: &'a Table<K, V>,
    negatives: &'a Table<K, ()>,
    records: &'a Records,
}

impl<K, V> Residents for PolicyView<'_, K, V> {
    fn usage(&self, slot: Slot) -> &Usage {
        let record = &self.records[slot];
        match record.kind {
            Kind::Value => &self.values.get(record.hash, slot).usage,
            _ => &self.negatives.get(record.hash, slot).usage,
        }
    }

    fn weight(&self, slot: Slot) -> u64 {
        self.records.weight(slot)
    }

    fn cost(&self, slot: Slot) -> u64 {
        self.records.cost(slot)
    }

    fn hash(&self, slot: Slot) -> u32 {
        self.records[slot].hash.remixed()
    }
}
