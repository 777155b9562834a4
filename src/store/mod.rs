//! The entries, and the one place where an entry changes.
//!
//! The keys are split by hash into [`segment`]s, whose number follows the size of the cache
//! ([`segments`], [`resize`]). One read-write lock covers all of a segment: its hash [`table`], its
//! [`metadata`] and its loads in flight. A hit holds that lock for reading ([`read`]). A change holds
//! it as a [`txn::Txn`], which is why storing a value and ending its flight are one step. What must
//! not happen under a lock is left for [`after_unlock`].
//!
//! Only a resize holds two segments' locks, and it takes the one with the lower index first.

mod after_unlock;
mod capacity;
mod commit;
mod edit;
mod hooks;
mod key;
mod loading;
mod metadata;
mod read;
mod records;
mod redistribute;
mod removal;
mod resize;
mod scan;
mod segment;
mod segments;
mod sharing;
mod snapshot;
mod table;
mod tags;
mod txn;
mod update;
#[cfg(test)]
mod validate;

use std::sync::Arc;

pub(crate) use capacity::soft::ColdValues;
pub(crate) use capacity::weak::{OldValue, Referent};
pub(crate) use hooks::{Hooks, Loaded, Measure};
pub(crate) use key::{Key, KeyHash, KeyIndex, Keys, Probe, Value};
pub(crate) use loading::completion::Answer;
pub(crate) use loading::flights::FlightToken;
pub(crate) use loading::guard::{FlightGuard, Request};
pub(crate) use loading::lookup::{Conditions, Lookup, Start};
pub(crate) use loading::outcome::{InitError, Outcome, ReadKind, Reader};
pub(crate) use loading::refresh::WakeOnDrop;
pub(crate) use loading::unasked::BatchStart;
pub(crate) use removal::backlog::Backlog;
pub(crate) use removal::barrier::Epoch;
pub use removal::cause::RemovalCause;
pub(crate) use removal::listeners::{Listeners, is_in_sync_listener};
pub(crate) use removal::sweep::{ExpiryScan, SCAN_PERIOD};
pub(crate) use scan::Scan;
pub(crate) use snapshot::SavedState;

use self::capacity::budget::Budget;
use self::capacity::weak::WeakReferences;
use self::loading::journal::Journal;
use self::metadata::Metadata;
use self::read::Reads;
use self::records::SlidingTimes;
use self::resize::{ENTRIES_PER_SEGMENT, Sizing};
use self::segment::{Segment, State};
use self::segments::{HashRange, Segments};
use self::table::Table;
use self::tags::TagIndex;
use crate::clock::NEVER;
use crate::context::CacheContext;
use crate::expiry::{Expiry, Lifetimes};

/// `initial_capacity` is a hint, and reserves room for no more than this many bytes of entries.
const LARGEST_RESERVATION: usize = 1 << 20;

pub(crate) struct Store<K, V> {
    segments: Segments<Segment<K, V>>,
    sizing: Sizing,
    budget: Budget,
    reads: Reads,
    has_loader: bool,
    lifetimes: Lifetimes,
    expiry: Option<Arc<dyn Expiry<K, V>>>,
    weak: Option<WeakReferences<K, V>>,
    tags: Option<Box<TagIndex>>,
    /// The keys that were changed while bulk loads, shared writes or restores were running.
    journal: Journal,
    pub measure: Option<Measure<K, V>>,
    pub keys: Keys<K>,
    pub listeners: Listeners<K, V>,
    context: Arc<CacheContext>,
}

impl<K: Key, V: Value> Store<K, V> {
    pub(crate) fn new(
        context: Arc<CacheContext>,
        hooks: Hooks<K, V>,
        keys: Keys<K>,
        has_loader: bool,
    ) -> Self {
        let settings = &context.settings;
        let lifetimes = Lifetimes::new(settings);
        let weak = WeakReferences::new(hooks.weak_keys, hooks.weak_values);
        let sliding = SlidingTimes {
            idle: lifetimes.after_access != NEVER,
            custom: hooks.expiry.is_some(),
            last_read: settings.soft_values,
        };
        let meta = Metadata::new(lifetimes.clone(), sliding, hooks.miss_cost.is_some());
        let mut first = State::new(HashRange::ALL, meta);
        let bound = settings.maximum_size.unwrap_or(u64::MAX);
        let most = ENTRIES_PER_SEGMENT.min(LARGEST_RESERVATION / size_of::<(K, V, u64)>());
        let capacity = settings.initial_capacity.unwrap_or(0).min(most);
        first.values = Table::with_capacity(bound.min(capacity as u64) as usize);
        let reads = if sliding.custom || sliding.last_read || weak.is_some() {
            Reads::RunHooks
        } else if sliding.idle {
            Reads::ExtendIdleTime
        } else if lifetimes.after_write.min(lifetimes.until_refresh) != NEVER {
            Reads::CheckOneDeadline
        } else {
            Reads::CheckNothing
        };
        Self {
            segments: Segments::new(Segment::new(first)),
            sizing: Sizing::new(settings.concurrency_level),
            budget: Budget::new(settings.maximum(), hooks.weigher.is_some()),
            reads,
            has_loader,
            lifetimes,
            weak,
            tags: hooks.tagger.is_some().then(Box::default),
            journal: Journal::default(),
            measure: hooks.measure(),
            expiry: hooks.expiry,
            listeners: Listeners::new(hooks.listener, hooks.async_listener, &context, &keys),
            keys,
            context,
        }
    }
}

impl<K, V> Store<K, V> {
    /// What logs call the cache.
    pub(crate) fn label(&self) -> &str {
        self.context.settings.label()
    }

    pub(crate) fn entry_count(&self) -> u64 {
        self.sum(|state| state.values.len())
    }

    pub(crate) fn loads_in_flight(&self) -> u64 {
        self.sum(|state| state.flights.len())
    }

    pub(crate) fn weighted_size(&self) -> u64 {
        self.budget.used()
    }

    pub(crate) fn maximum(&self) -> Option<u64> {
        self.budget.bound()
    }

    fn sum(&self, count: fn(&State<K, V>) -> usize) -> u64 {
        // An entry that moved between segments could be counted twice, or not at all.
        let _no_resize = self.sizing.lock.lock();
        let segments = (0..self.segments.count()).map(|index| self.segments.at(index));
        segments.map(|segment| count(&segment.read()) as u64).sum()
    }
}
