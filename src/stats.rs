//! Counting what a cache does.

use std::ops::Sub;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use crate::util::striped::Striped;

/// Each row gives a field of [`CacheStats`], and the [`Counter`] that is added up in it.
macro_rules! statistics {
    ($(#[$about:meta])* pub struct CacheStats { $($(#[doc = $doc:literal])* $field:ident: $type:ty = $counter:ident,)* }) => {
        $(#[$about])*
        pub struct CacheStats {
            $($(#[doc = $doc])* pub $field: $type,)*
        }

        #[derive(Clone, Copy)]
        pub(crate) enum Counter {
            $($counter,)*
        }

        const COUNTERS: usize = [$(Counter::$counter),*].len();

        /// The difference of two snapshots. No counter goes below zero.
        impl Sub for CacheStats {
            type Output = Self;

            fn sub(self, earlier: Self) -> Self {
                Self { $($field: self.$field.saturating_sub(earlier.$field),)* }
            }
        }

        impl CacheStats {
            #[cfg(feature = "metrics")]
            pub(crate) fn plus(self, other: Self) -> Self {
                Self { $($field: self.$field.saturating_add(other.$field),)* }
            }

            fn from_totals(total: impl Fn(Counter) -> u64) -> Self {
                Self { $($field: Total(total(Counter::$counter)).into(),)* }
            }
        }
    };
}

statistics! {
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
        hits: u64 = Hits,
        /// Reads that were not hits.
        misses: u64 = Misses,
        /// Misses that joined a load already in flight.
        coalesced_waits: u64 = CoalescedWaits,
        /// Loader calls that returned `Ok`, reloads included. A bulk call counts once.
        load_successes: u64 = LoadSuccesses,
        /// Loader calls that returned an error, panicked or timed out, and bulk calls that failed every key.
        load_failures: u64 = LoadFailures,
        /// Time spent in loader calls, not counting time in the queue.
        total_load_time: Duration = LoadNanos,
        /// Reloads started for keys that had a value, in the background or by `refresh`.
        refreshes: u64 = Refreshes,
        /// Values removed by the cache itself: for size, expiry or collection.
        evictions: u64 = Evictions,
        /// The weight of those values.
        eviction_weight: u64 = EvictionWeight,
        /// Keys that the writer stored.
        writes: u64 = Writes,
        /// Keys that the writer deleted.
        deletes: u64 = Deletes,
        /// Keys that the writer failed to store or delete.
        write_failures: u64 = WriteFailures,
        /// Time spent in writer calls.
        total_write_time: Duration = WriteNanos,
        /// Misses and reloads that the shared tier answered, in place of the loader.
        shared_hits: u64 = SharedHits,
        /// Calls to the shared tier that failed or timed out.
        shared_errors: u64 = SharedErrors,
        /// Loader calls that were not made, because the queue was at
        /// [`max_queued_loads`](crate::CacheBuilder::max_queued_loads). They are not load failures.
        loads_refused: u64 = LoadsRefused,
        /// Loader calls that were not made, because they timed out in the queue of
        /// [`max_concurrent_loads`](crate::CacheBuilder::max_concurrent_loads). They are load failures too.
        loads_passed_over: u64 = LoadsPassedOver,
        /// Reads answered with an expired value, because their load failed or was slow.
        expired_served: u64 = ExpiredServed,
        /// The evictions that were for size. If they are many, the cache may be too small.
        size_evictions: u64 = SizeEvictions,
        /// The evictions that were for expiry.
        expirations: u64 = Expirations,
        /// The hits whose value was due for a refresh.
        stale_hits: u64 = StaleHits,
        /// The refreshes that failed.
        refresh_failures: u64 = RefreshFailures,
        /// Loader calls and `init`s that were dropped after they had begun. Their time is in `total_load_time`.
        loads_cancelled: u64 = LoadsCancelled,
        /// Keys whose load failed, whether alone or in a bulk call.
        keys_failed: u64 = KeysFailed,
    }
}

/// A count, or a time in nanoseconds.
struct Total(u64);

impl From<Total> for u64 {
    fn from(total: Total) -> Self {
        total.0
    }
}

impl From<Total> for Duration {
    fn from(total: Total) -> Self {
        Self::from_nanos(total.0)
    }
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

type Counters = [AtomicU64; COUNTERS];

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
        CacheStats::from_totals(|counter| {
            let stripes = self.0.iter().flat_map(|recording| recording.stripes.iter());
            let counts = stripes.map(|stripe| stripe[counter as usize].load(Relaxed));
            counts.fold(0, u64::saturating_add)
        })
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
