//! Publishing through the `metrics` crate.
//!
//! Totals are copied over now and then, because a recorder's counter is one location for all
//! threads, which a hit must not write to.

use metrics::{Unit, counter, describe_counter, describe_gauge, gauge};

use crate::stats::CacheStats;

/// What a cache holds at one moment.
#[derive(Default)]
pub(crate) struct Levels {
    pub entries: u64,
    pub weighted_size: u64,
    pub loads_in_flight: u64,
    pub listener_backlog: u64,
    /// `None` for a cache that has no shared tier.
    pub is_shared_tier_up: Option<bool>,
}

/// Each metric is registered anew, so that a recorder installed after the cache was built sees it.
pub(crate) fn publish(cache: &str, stats: &CacheStats, levels: &Levels) {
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
            [$((concat!("larder_", stringify!($field)), $help, levels.$field)),*]
        };
    }
    for (name, help, level) in gauges! {
        entries: "Values held.",
        weighted_size: "The total weight held.",
        loads_in_flight: "Keys being loaded or reloaded.",
        listener_backlog: "Removals waiting for the async listener.",
    } {
        describe_gauge!(name, help);
        gauge!(name, &labels).set(level as f64);
    }

    if let Some(is_up) = levels.is_shared_tier_up {
        let name = "larder_shared_tier_up";
        describe_gauge!(name, "1 while the shared tier is working, and otherwise 0.");
        gauge!(name, &labels).set(u8::from(is_up));
    }
}
