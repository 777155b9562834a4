//! One slice of the key space, with everything about it that a hit does not need.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use crossbeam_utils::CachePadded;

use super::flights::Flights;
use super::journal::Journal;
use super::records::Records;
use super::removal::barrier::RemovalBarrier;
use super::sliding::{Columns, Sliding};
use super::stale::StaleEntries;
use crate::eviction::{EvictionPolicy, Tick};
use crate::expiry::Wheel;
use crate::util::sync::Mutex;

pub(super) struct Segment<K, V> {
    /// Padded, so that taking the lock does not disturb the hits that read the fields below.
    pub state: CachePadded<Mutex<State<K, V>>>,
    /// A copy of the policy's time, for hits.
    tick: AtomicU32,
    pub sliding: Sliding,
}

pub(super) struct State<K, V> {
    pub records: Records,
    pub policy: EvictionPolicy,
    /// How near a small segment is to its next turn at being trimmed.
    pub turn_credit: usize,
    /// Made when the first entry gets a deadline.
    pub timers: Option<Wheel>,
    pub flights: Flights<K, V>,
    pub stale: StaleEntries,
    pub journal: Journal,
    pub receipts: RemovalBarrier,
}

impl<K, V> Segment<K, V> {
    pub fn new(sliding: Columns, weighted: bool) -> Self {
        let policy = EvictionPolicy::new(false);
        Self {
            tick: AtomicU32::new(policy.now().0),
            sliding: Sliding::new(sliding),
            state: CachePadded::new(Mutex::new(State {
                records: Records::new(weighted),
                policy,
                turn_credit: 0,
                timers: None,
                flights: Flights::default(),
                stale: StaleEntries::default(),
                journal: Journal::default(),
                receipts: RemovalBarrier::default(),
            })),
        }
    }

    #[inline]
    pub fn tick(&self) -> Tick {
        Tick(self.tick.load(Relaxed))
    }

    #[inline]
    pub fn publish_tick(&self, tick: Tick) {
        if self.tick() != tick {
            self.tick.store(tick.0, Relaxed);
        }
    }
}

impl<K, V> State<K, V> {
    /// For when the segment's shards have been emptied wholesale.
    pub fn forget_entries(&mut self) {
        self.records.clear();
        self.policy = EvictionPolicy::new(false);
        self.timers = None;
        self.flights.detach_all();
    }
}
