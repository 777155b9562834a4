//! The entries, and the one place where an entry changes.
//!
//! Values live in a DashMap ([`table`]). A hit takes one of its shards for reading and nothing else
//! ([`read`]). All other state is split by hash into [`segment`]s, each with one mutex that covers
//! some shards' timers, eviction queues and loads in flight. A change holds that mutex as a
//! [`txn::Txn`], which is why storing a value and ending its flight are one step. What must not
//! happen under a lock waits in the change's [`aftermath`].
//!
//! Locks are taken in one order: a segment, then a shard. No thread holds two segments.

mod aftermath;
mod budget;
mod commit;
mod edit;
mod flights;
mod journal;
mod key;
mod landing;
mod loading;
mod read;
mod records;
mod references;
mod reloads;
mod removal;
mod room;
mod segment;
mod sharing;
mod sliding;
mod stale;
mod sweep;
mod table;
mod txn;
#[cfg(test)]
mod validate;

use std::sync::Arc;

pub(crate) use flights::{FlightToken, Outcome};
pub(crate) use journal::BatchStart;
pub(crate) use key::{Key, KeyHash, KeyIndex, Keys, Probe, Value};
pub(crate) use landing::{Answer, Loaded, Lookup, Start};
pub(crate) use loading::guard::{FlightGuard, Request};
pub(crate) use references::{Inspect, Referent};
pub(crate) use reloads::WakeOnDrop;
pub(crate) use removal::backlog::Backlog;
pub(crate) use removal::barrier::Epoch;
pub use removal::cause::RemovalCause;
pub(crate) use removal::listeners::{AsyncListener, Listeners, SyncListener, is_in_sync_listener};
pub(crate) use sweep::{ColdValues, ExpiryScan, SCAN_PERIOD, Scan};

use self::budget::Budget;
use self::journal::OpenBatches;
use self::references::References;
use self::segment::Segment;
use self::table::Table;
use crate::clock::NEVER;
use crate::context::CacheContext;
use crate::expiry::{Expiry, Lifetimes};
use crate::settings::Settings;
use crate::util::striped::CORES;

pub(crate) type Weigher<K, V> = Arc<dyn Fn(&K, &V) -> u64 + Send + Sync>;

/// The user's code that the store calls.
pub(crate) struct Hooks<K, V> {
    pub weigher: Option<Weigher<K, V>>,
    pub expiry: Option<Arc<dyn Expiry<K, V>>>,
    pub listener: Option<SyncListener<K, V>>,
    pub async_listener: Option<AsyncListener<K, V>>,
    pub weak_keys: Option<Inspect<K>>,
    pub weak_values: Option<Inspect<V>>,
}

impl<K, V> Default for Hooks<K, V> {
    fn default() -> Self {
        Self {
            weigher: None,
            expiry: None,
            listener: None,
            async_listener: None,
            weak_keys: None,
            weak_values: None,
        }
    }
}

impl<K, V> Clone for Hooks<K, V> {
    fn clone(&self) -> Self {
        Self {
            weigher: self.weigher.clone(),
            expiry: self.expiry.clone(),
            listener: self.listener.clone(),
            async_listener: self.async_listener.clone(),
            ..*self
        }
    }
}

pub(crate) struct Store<K, V> {
    values: Table<K, V>,
    /// Keys known to be missing from the source. Kept apart so that a value needs no `Option`.
    absences: Option<Table<K, ()>>,
    segments: Box<[Segment<K, V>]>,
    /// No option makes a read do more than check and extend deadlines.
    plain_reads: bool,
    has_loader: bool,
    lifetimes: Lifetimes,
    expiry: Option<Arc<dyn Expiry<K, V>>>,
    references: Option<References<K, V>>,
    budget: Budget,
    open_batches: OpenBatches,
    pub weigher: Option<Weigher<K, V>>,
    pub keys: Keys<K>,
    pub listeners: Listeners<K, V>,
    context: Arc<CacheContext>,
}

impl<K: Key, V: Value> Store<K, V> {
    pub fn new(
        context: Arc<CacheContext>,
        hooks: Hooks<K, V>,
        keys: Keys<K>,
        has_loader: bool,
    ) -> Self {
        let settings = &context.settings;
        let lifetimes = Lifetimes::new(settings);
        let references = References::new(hooks.weak_keys, hooks.weak_values);
        let sliding = sliding::Columns {
            idle: lifetimes.after_access != NEVER,
            custom: hooks.expiry.is_some(),
            last_read: settings.soft_values,
        };
        let shards = shard_count(settings);
        let weighted = hooks.weigher.is_some();
        let capacity = settings.initial_capacity.unwrap_or(0) as u64;
        Self {
            values: Table::new(
                capacity.min(settings.maximum_size.unwrap_or(u64::MAX)),
                shards,
            ),
            absences: (lifetimes.of_absence > 0).then(|| Table::new(0, shards)),
            segments: (0..segment_count(settings, shards))
                .map(|_| Segment::new(sliding, weighted))
                .collect(),
            plain_reads: !sliding.custom && !sliding.last_read && references.is_none(),
            has_loader,
            lifetimes,
            expiry: hooks.expiry,
            references,
            budget: Budget::new(settings.maximum()),
            open_batches: OpenBatches::default(),
            weigher: hooks.weigher,
            listeners: Listeners::new(hooks.listener, hooks.async_listener, &context, &keys),
            keys,
            context,
        }
    }

    /// Frees every entry, reports none, and stores nothing from now on.
    pub fn close(&self) {
        self.context.shutdown.close();
        self.context.alarm.close();
        self.listeners.start_delivery();
        for index in 0..self.segments.len() {
            let shards = || (index..self.values.shard_count()).step_by(self.segments.len());
            let mut state = self.segments[index].state.lock();
            let values: Vec<_> = shards().map(|shard| self.values.take(shard)).collect();
            let tables = self.absences.iter();
            let absences: Vec<_> = tables.flat_map(|t| shards().map(|s| t.take(s))).collect();
            let stale = std::mem::take(&mut state.stale);
            state.forget_entries();
            drop(state);
            drop((values, absences, stale));
        }
    }

    #[inline]
    fn segment_index(&self, hash: KeyHash) -> usize {
        self.values.shard_of(hash) & (self.segments.len() - 1)
    }
}

impl<K, V> Store<K, V> {
    /// What logs call the cache.
    pub fn label(&self) -> &str {
        self.context.settings.label()
    }

    pub fn entry_count(&self) -> u64 {
        self.sum(|state| state.records.value_count())
    }

    pub fn loads_in_flight(&self) -> u64 {
        self.sum(|state| state.flights.len())
    }

    pub fn weighted_size(&self) -> u64 {
        self.budget.used()
    }

    pub fn maximum(&self) -> Option<u64> {
        self.budget.bound()
    }

    pub fn segment_count(&self) -> usize {
        self.segments.len()
    }

    fn sum(&self, count: impl Fn(&segment::State<K, V>) -> usize) -> u64 {
        let counts = self.segments.iter().map(|s| count(&s.state.lock()) as u64);
        counts.sum()
    }
}

fn shard_count(settings: &Settings) -> usize {
    let threads = settings.concurrency_level.unwrap_or((*CORES).max(16));
    (threads.clamp(1, 256) * 4).next_power_of_two()
}

/// As many segments as leave each one's eviction policy enough entries to learn from.
fn segment_count(settings: &Settings, shards: usize) -> usize {
    const ENTRIES_PER_SEGMENT: u64 = 2048;
    // The number of entries behind a weight is unknown, so a weighted cache is split less.
    const ASSUMED_WEIGHT: u64 = 16;
    const MOST_WEIGHTED_SEGMENTS: usize = 16;
    // Above this, an overshoot could overflow the total. A lone segment never overshoots.
    const HEAVIEST_SPLIT: u64 = 1 << 56;

    let (entries, most) = match (settings.maximum_size, settings.maximum_weight) {
        (_, Some(weight)) if weight > HEAVIEST_SPLIT => return 1,
        (_, Some(weight)) => (
            weight / ASSUMED_WEIGHT,
            settings
                .concurrency_level
                .map_or(MOST_WEIGHTED_SEGMENTS, |_| shards),
        ),
        (size, None) => (size.unwrap_or(u64::MAX), shards),
    };
    1 << (entries / ENTRIES_PER_SEGMENT)
        .clamp(1, most as u64)
        .ilog2()
}
