//! Publishing through the `metrics` crate.
//!
//! Totals are copied over now and then, because a recorder's counter is one location for all
//! threads, which a hit must not write to. The live caches of one name share their series, so each
//! publishes the sum of what they all last reported.

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use metrics::{
    Unit, counter, describe_counter, describe_gauge, describe_histogram, gauge, histogram,
};
use parking_lot::Mutex;

use crate::stats::CacheStats;

pub(crate) const LOAD_LATENCY: &str = "larder_load_latency_seconds";
pub(crate) const QUEUE_WAIT: &str = "larder_queue_wait_seconds";

static FAMILIES: Mutex<BTreeMap<String, Weak<Family>>> = Mutex::new(BTreeMap::new());

/// What a cache holds at one moment.
#[derive(Clone, Copy, Default)]
pub(crate) struct Levels {
    pub entries: u64,
    pub weighted_size: u64,
    pub loads_in_flight: u64,
    pub loads_queued: u64,
    pub listener_backlog: u64,
    /// `None` for a cache that has no shared tier.
    pub is_shared_tier_up: Option<bool>,
    /// At half the bound, and at twice the bound.
    pub estimated_hit_rates: [Option<f64>; 2],
}

/// The live caches of one name.
struct Family {
    name: String,
    /// It is held while they are published, so that an older sum never overwrites a newer one.
    reports: Mutex<Reports>,
}

#[derive(Default)]
struct Reports {
    /// By the address of each cache's [`Publisher`].
    live: BTreeMap<usize, (CacheStats, Levels)>,
    /// The counts of the caches that have gone, without which the counters would fall.
    departed: CacheStats,
}

impl Family {
    fn named(name: &str) -> Arc<Self> {
        let mut families = FAMILIES.lock();
        families
            .get(name)
            .and_then(Weak::upgrade)
            .unwrap_or_else(|| {
                let (name, reports) = (name.to_owned(), Mutex::default());
                let family = Arc::new(Self { name, reports });
                families.insert(family.name.clone(), Arc::downgrade(&family));
                family
            })
    }
}

impl Drop for Family {
    fn drop(&mut self) {
        let mut families = FAMILIES.lock();
        // A new cache may have taken the name since.
        if families
            .get(&self.name)
            .is_some_and(|it| it.strong_count() == 0)
        {
            families.remove(&self.name);
        }
    }
}

/// One cache's place in its family, which it takes when it first publishes. It must not move after that.
#[derive(Default)]
pub(crate) struct Publisher(OnceLock<Arc<Family>>);

impl Publisher {
    pub(crate) fn publish(&self, name: &str, report: (CacheStats, Levels), is_last: bool) {
        let (family, id) = (
            self.0.get_or_init(|| Family::named(name)),
            std::ptr::from_ref(self).addr(),
        );
        let mut reports = family.reports.lock();
        if is_last {
            reports.live.remove(&id);
            reports.departed = reports.departed.plus(report.0);
        } else {
            reports.live.insert(id, report);
        }
        let stats = reports
            .live
            .values()
            .fold(reports.departed, |sum, it| sum.plus(it.0));
        publish(
            name,
            &stats,
            &Vec::from_iter(reports.live.values().map(|it| it.1)),
        );
    }
}

pub(crate) fn record(name: &'static str, cache: &str, nanos: u64) {
    histogram!(name, "cache" => cache.to_owned()).record(Duration::from_nanos(nanos));
}

/// Each metric is registered anew, so that a recorder installed after the cache was built sees it.
fn publish(cache: &str, stats: &CacheStats, levels: &[Levels]) {
    let labels = [("cache", cache.to_owned())];

    // A counter is named for its field.
    macro_rules! counters {
        ($($field:ident: $help:literal,)*) => {
            [$((concat!("larder_", stringify!($field), "_total"), $help, stats.$field)),*]
        };
    }
    for (name, help, total) in counters! {
        hits: "Reads answered from memory.",
        misses: "Reads that were not hits.",
        coalesced_waits: "Misses that joined a load in flight.",
        load_successes: "Loader calls that succeeded.",
        load_failures: "Loader calls that failed.",
        loads_refused: "Loader calls that were refused because the queue was full.",
        loads_passed_over: "Loader calls that timed out in the queue.",
        expired_served: "Reads answered with an expired value.",
        refreshes: "Reloads started.",
        evictions: "Values removed for size, expiry or collection.",
        size_evictions: "Values removed for size.",
        expirations: "Values removed for expiry.",
        stale_hits: "Hits whose value was due for a refresh.",
        refresh_failures: "Reloads that failed.",
        loads_cancelled: "Loader calls that were dropped after they had begun.",
        keys_failed: "Keys whose load failed.",
        eviction_weight: "The weight of evicted values.",
        writes: "Keys that the writer stored.",
        deletes: "Keys that the writer deleted.",
        write_failures: "Keys that the writer failed on.",
        shared_hits: "Misses and reloads that the shared tier answered.",
        shared_errors: "Calls to the shared tier that failed.",
    } {
        describe_counter!(name, help);
        counter!(name, &labels).absolute(total);
    }

    // The crate's counters hold whole numbers only, so the running sums of seconds are gauges.
    for (name, help, time) in [
        (
            "larder_load_duration_seconds",
            "Total time in loader calls.",
            stats.total_load_time,
        ),
        (
            "larder_write_duration_seconds",
            "Total time in writer calls.",
            stats.total_write_time,
        ),
    ] {
        describe_gauge!(name, Unit::Seconds, help);
        gauge!(name, &labels).set(time);
    }

    macro_rules! gauges {
        ($($field:ident: $help:literal,)*) => {
            [$((concat!("larder_", stringify!($field)), $help, levels.iter().map(|it| it.$field as f64).fold(0.0, |sum, it| sum + it))),*]
        };
    }
    for (name, help, level) in gauges! {
        entries: "Values held.",
        weighted_size: "The total weight held.",
        loads_in_flight: "Keys being loaded or reloaded.",
        loads_queued: "Loader calls waiting for a permit.",
        listener_backlog: "Removals waiting for the async listener.",
    } {
        describe_gauge!(name, help);
        gauge!(name, &labels).set(level);
    }

    describe_histogram!(
        LOAD_LATENCY,
        Unit::Seconds,
        "How long each loader call took."
    );
    describe_histogram!(
        QUEUE_WAIT,
        Unit::Seconds,
        "How long each loader call waited for a permit."
    );

    for (size, name, help) in [
        (
            0,
            "larder_estimated_hit_rate_half",
            "The likely hit rate at half the size bound.",
        ),
        (
            1,
            "larder_estimated_hit_rate_twice",
            "The likely hit rate at twice the size bound.",
        ),
    ] {
        let rates = Vec::from_iter(levels.iter().filter_map(|it| it.estimated_hit_rates[size]));
        if !rates.is_empty() {
            describe_gauge!(name, help);
            gauge!(name, &labels).set(rates.iter().sum::<f64>() / rates.len() as f64);
        }
    }

    if let Some(is_up) = levels.iter().filter_map(|it| it.is_shared_tier_up).min() {
        let name = "larder_shared_tier_up";
        describe_gauge!(name, "1 while the shared tier is working, and otherwise 0.");
        gauge!(name, &labels).set(u8::from(is_up));
    }
}
