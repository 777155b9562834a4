//! Publishing through the `metrics` crate.
//!
//! Totals are copied over now and then, because a recorder's counter is one location for all
//! threads, which a hit must not write to.

use metrics::{Unit, counter, describe_counter, describe_gauge, gauge};

use crate::context::CacheContext;
use crate::store::{Key, Store, Value};

pub(super) fn publish<K: Key, V: Value>(context: &CacheContext, store: &Store<K, V>) {
    let labels = [("cache", context.settings.label().to_owned())];
    let stats = context.stats.snapshot();

    // Registered anew each time, so that a recorder installed after the cache was built sees it.
    for (name, help, total) in [
        (
            "larder_hits_total",
            "Reads answered from memory.",
            stats.hits,
        ),
        (
            "larder_misses_total",
            "Reads that were not hits.",
            stats.misses,
        ),
        (
            "larder_coalesced_waits_total",
            "Misses that joined a load in flight.",
            stats.coalesced_waits,
        ),
        (
            "larder_load_successes_total",
            "Loader calls that succeeded.",
            stats.load_successes,
        ),
        (
            "larder_load_failures_total",
            "Loader calls that failed.",
            stats.load_failures,
        ),
        (
            "larder_refreshes_total",
            "Reloads started.",
            stats.refreshes,
        ),
        (
            "larder_evictions_total",
            "Values removed for size, expiry or collection.",
            stats.evictions,
        ),
        (
            "larder_eviction_weight_total",
            "The weight of evicted values.",
            stats.eviction_weight,
        ),
        (
            "larder_writes_total",
            "Keys that the writer stored.",
            stats.writes,
        ),
        (
            "larder_deletes_total",
            "Keys that the writer deleted.",
            stats.deletes,
        ),
        (
            "larder_write_failures_total",
            "Keys that the writer failed on.",
            stats.write_failures,
        ),
        (
            "larder_shared_hits_total",
            "Misses and reloads that the shared tier answered.",
            stats.shared_hits,
        ),
        (
            "larder_shared_errors_total",
            "Calls to the shared tier that failed.",
            stats.shared_errors,
        ),
    ] {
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

    for (name, help, level) in [
        ("larder_entries", "Values held.", store.entry_count()),
        (
            "larder_weighted_size",
            "The total weight held.",
            store.weighted_size(),
        ),
        (
            "larder_loads_in_flight",
            "Keys being loaded or reloaded.",
            store.loads_in_flight(),
        ),
        (
            "larder_listener_backlog",
            "Removals waiting for the async listener.",
            store.listeners.backlog(),
        ),
    ] {
        describe_gauge!(name, help);
        // An exporter shows a gauge's last value for ever, so a dropped cache must read as empty.
        let level = if context.shutdown.is_closed() {
            0
        } else {
            level
        };
        gauge!(name, &labels).set(level as f64);
    }
}
