//! Counting what a cache does.

use std::ops::Sub;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use crate::util::striped::Striped;

/// A cache's counters at one moment. All are zero unless it was built with
/// [`record_stats`](crate::CacheBuilder::record_stats).
///
/// Subtract an earlier snapshot to get what happened in between:
///
/// ```
/// let cache = larder::CacheBuilder::new().record_stats().build_manual()?;
/// cache.insert(1, "one");
///
/// let before = cache.stats();
/// assert!(cache.get_if_present(&1).is_some());
/// assert!(cache.get_if_present(&2).is_none());
/// assert_eq!((cache.stats() - before).hit_rate(), 0.5);
/// # Ok::<(), larder::ConfigError>(())
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct CacheStats {
    /// Reads answered from memory. A remembered absence counts if it saves a load.
    pub hits: u64,
    /// Reads that were not hits.
    pub misses: u64,
    /// Misses that joined a load already in flight.
    pub coalesced_waits: u64,
    /// Loader calls that returned `Ok`, reloads included. A bulk call counts once.
    pub load_successes: u64,
    /// Loader calls that returned an error, panicked or timed out.
    pub load_failures: u64,
    /// Time spent in loader calls, not counting time in the queue.
    pub total_load_time: Duration,
    /// Reloads started for keys that had a value, in the background or by `refresh`.
    pub refreshes: u64,
    /// Values removed by the cache itself: for size, expiry or collection.
    pub evictions: u64,
    /// The weight of those values.
    pub eviction_weight: u64,
    /// Keys that the writer stored.
    pub writes: u64,
    /// Keys that the writer deleted.
    pub deletes: u64,
    /// Keys that the writer failed to store or delete.
    pub write_failures: u64,
    /// Time spent in writer calls.
    pub total_write_time: Duration,
    /// Misses and reloads that the shared tier answered, in place of the loader.
    pub shared_hits: u64,
    /// Calls to the shared tier that failed or timed out.
    pub shared_errors: u64,
    /// Loader calls that were not made, because the queue was at
    /// [`max_queued_loads`](crate::CacheBuilder::max_queued_loads). They are not load failures.
    pub loads_refused: u64,
    /// Loader calls that were not made, because they timed out in the queue of
    /// [`max_concurrent_loads`](crate::CacheBuilder::max_concurrent_loads). They are load failures too.
    pub loads_passed_over: u64,
    /// Reads answered with an expired value, because their load failed or was slow.
    pub expired_served: u64,
}

impl CacheStats {
    /// Hits and misses together.
    #[must_use]
    pub fn requests(&self) -> u64 {
        self.hits.saturating_add(self.misses)
    }

    /// The share of requests that were hits, from 0 to 1. It is 1 before the first request.
    #[must_use]
    pub fn hit_rate(&self) -> f64 {
        match self.requests() {
            0 => 1.0,
            requests => self.hits as f64 / requests as f64,
        }
    }
}

/// The difference of two snapshots. No counter goes below zero.
impl Sub for CacheStats {
    type Output = Self;

    fn sub(self, earlier: Self) -> Self {
        macro_rules! difference {
            ($($field:ident),*) => { Self { $($field: self.$field.saturating_sub(earlier.$field)),* } };
        }
        difference!(
            hits,
            misses,
            coalesced_waits,
            load_successes,
            load_failures,
            total_load_time,
            refreshes,
            evictions,
            eviction_weight,
            writes,
            deletes,
            write_failures,
            total_write_time,
            shared_hits,
            shared_errors,
            loads_refused,
            loads_passed_over,
            expired_served
        )
    }
}

#[derive(Clone, Copy)]
pub(crate) enum Counter {
    Hits,
    Misses,
    CoalescedWaits,
    LoadSuccesses,
    LoadFailures,
    LoadNanos,
    Refreshes,
    Evictions,
    EvictionWeight,
    Writes,
    Deletes,
    WriteFailures,
    WriteNanos,
    SharedHits,
    SharedErrors,
    LoadsRefused,
    LoadsPassedOver,
    ExpiredServed,
}

type Counters = [AtomicU64; Counter::ExpiredServed as usize + 1];

/// The live counters, or nothing when statistics are off.
pub(crate) struct Recorder(Option<Box<Recording>>);

struct Recording {
    stripes: Striped<Counters>,
    on_count: Option<Box<dyn Fn() + Send + Sync>>,
}

impl Recorder {
    pub(crate) fn new(enabled: bool) -> Self {
        Self(enabled.then(|| {
            Box::new(Recording {
                stripes: Striped::new(Counters::default),
                on_count: None,
            })
        }))
    }

    /// Has `act` called whenever something is counted, which may be under a segment's lock.
    pub(crate) fn on_count(&mut self, act: impl Fn() + Send + Sync + 'static) {
        if let Some(recording) = &mut self.0 {
            recording.on_count = Some(Box::new(act));
        }
    }

    #[inline]
    pub(crate) fn is_enabled(&self) -> bool {
        self.0.is_some()
    }

    #[inline]
    pub(crate) fn add(&self, counter: Counter, amount: u64) {
        if let Some(recording) = &self.0 {
            recording.add(counter, amount);
        }
    }

    pub(crate) fn snapshot(&self) -> CacheStats {
        let total = |counter: Counter| {
            let stripes = self.0.iter().flat_map(|recording| recording.stripes.iter());
            stripes
                .map(|stripe| stripe[counter as usize].load(Relaxed))
                .fold(0, u64::saturating_add)
        };
        CacheStats {
            hits: total(Counter::Hits),
            misses: total(Counter::Misses),
            coalesced_waits: total(Counter::CoalescedWaits),
            load_successes: total(Counter::LoadSuccesses),
            load_failures: total(Counter::LoadFailures),
            total_load_time: Duration::from_nanos(total(Counter::LoadNanos)),
            refreshes: total(Counter::Refreshes),
            evictions: total(Counter::Evictions),
            eviction_weight: total(Counter::EvictionWeight),
            writes: total(Counter::Writes),
            deletes: total(Counter::Deletes),
            write_failures: total(Counter::WriteFailures),
            total_write_time: Duration::from_nanos(total(Counter::WriteNanos)),
            shared_hits: total(Counter::SharedHits),
            shared_errors: total(Counter::SharedErrors),
            loads_refused: total(Counter::LoadsRefused),
            loads_passed_over: total(Counter::LoadsPassedOver),
            expired_served: total(Counter::ExpiredServed),
        }
    }
}

impl Recording {
    #[inline(always)]
    fn add(&self, counter: Counter, amount: u64) {
        // A lone writer needs no locked instruction, which would cost a hit a tenth of its time.
        if let Some(counters) = self.stripes.private() {
            let count = &counters[counter as usize];
            count.store(count.load(Relaxed).saturating_add(amount), Relaxed);
        } else {
            self.add_to_shared_stripe(counter, amount);
        }
        if let Some(act) = &self.on_count {
            act();
        }
    }

    #[cold]
    fn add_to_shared_stripe(&self, counter: Counter, amount: u64) {
        let add = |count: u64| Some(count.saturating_add(amount));
        let _ = self.stripes.local()[counter as usize].fetch_update(Relaxed, Relaxed, add);
    }
}
