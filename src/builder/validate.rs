//! Refusing a configuration that is contradictory, or that asks for something that would not happen.

use std::sync::Arc;
use std::time::Duration;

use crate::config_error::ConfigError;
use crate::maintenance::PressureSignal;
use crate::settings::{EvictionPolicy, Settings};

/// Which of the options that are code have been given.
pub(super) struct Given {
    pub loader: bool,
    pub bulk_loader: bool,
    pub weigher: bool,
    pub miss_cost: bool,
    pub expiry: bool,
    pub async_listener: bool,
    pub weak_keys: bool,
    pub weak_values: bool,
    pub pressure: bool,
    pub writer: bool,
    /// The tier's own verdict on its settings.
    pub tier: Option<Result<(), ConfigError>>,
}

/// Reports every fault at once.
pub(super) fn check(settings: &Settings, given: Given) -> Result<(), ConfigError> {
    let by_size = settings.maximum_size.is_some();
    let by_weight = settings.maximum_weight.is_some();
    let jitter = settings.jitter.unwrap_or(0.0);
    let expires = settings.expire_after_write.is_some()
        || settings.expire_after_access.is_some()
        || given.expiry;
    let refreshes = given.loader && (settings.refresh_after_write.is_some() || given.expiry);
    let has_deadlines = expires || refreshes || settings.cache_not_found_for.is_some();

    let mut faults = Vec::new();
    let mut refuse = |fault: &str| faults.push(fault.to_owned());
    if by_size && by_weight {
        refuse("`maximum_size` and `maximum_weight` cannot both be set");
    }
    if by_weight && !given.weigher {
        refuse("`maximum_weight` needs a `weigher`");
    }
    if given.weigher && !by_weight && !by_size {
        refuse("a `weigher` needs `maximum_weight`");
    }
    if given.weigher && !by_weight && by_size {
        refuse(
            "a `weigher` needs `maximum_weight` (`maximumWeight` in a spec) in place of \
             `maximum_size` (`maximumSize`), which counts entries",
        );
    }
    if given.miss_cost && !by_weight && !by_size {
        refuse(
            "`miss_cost` needs `maximum_size` or `maximum_weight`, without which nothing is evicted",
        );
    }
    if given.miss_cost && settings.eviction_policy == Some(EvictionPolicy::Lru) {
        refuse(
            "`miss_cost` and `EvictionPolicy::Lru` cannot both be set: LRU goes by recency alone",
        );
    }
    if settings.record_hit_rate_curve && !by_weight && !by_size {
        refuse(
            "`record_hit_rate_curve` needs `maximum_size` or `maximum_weight`, which it compares other sizes with",
        );
    }
    if settings.concurrency_level == Some(0) {
        refuse("`concurrency_level` must be at least 1");
    }
    if settings.refresh_after_write.is_some() && !given.loader {
        refuse("`refresh_after_write` needs a loader: finish with `build` or `build_bulk`");
    }
    if settings.refresh_after_write == Some(Duration::ZERO) {
        refuse("`refresh_after_write` must be longer than zero");
    }
    if settings.refresh_backoff.is_some() && !refreshes {
        refuse("`refresh_backoff` needs a loader, and `refresh_after_write` or `expire_after`");
    }
    if settings.refresh_backoff.is_some_and(|(min, max)| min > max) {
        refuse("`refresh_backoff` needs a minimum that is no longer than its maximum");
    }
    if !(0.0..=1.0).contains(&jitter) {
        refuse("`jitter` must be from 0 to 1");
    }
    if jitter > 0.0 && !has_deadlines {
        refuse(
            "`jitter` needs a deadline to shorten, such as `expire_after_write` or `refresh_after_write`",
        );
    }
    if settings.stale_if_error.is_some() && !expires {
        refuse(
            "`stale_if_error` needs `expire_after_write`, `expire_after_access` or `expire_after`",
        );
    }
    if settings.stale_if_slow.is_some() && settings.stale_if_error.is_none() {
        refuse("`stale_if_slow` needs `stale_if_error`, which keeps the expired values");
    }
    let patience_and_timeout = settings.stale_if_slow.zip(settings.load_timeout);
    if patience_and_timeout.is_some_and(|(patience, timeout)| patience >= timeout) {
        refuse("`stale_if_slow` must be shorter than `load_timeout`");
    }
    if matches!(settings.failure_backoff, Some((Duration::ZERO, _))) {
        refuse("`failure_backoff` needs a minimum that is longer than zero");
    }
    if settings.failure_backoff.is_some_and(|(min, max)| min > max) {
        refuse("`failure_backoff` needs a minimum that is no longer than its maximum");
    }
    if settings.max_queued_loads.is_some() && settings.max_concurrent_loads.is_none() {
        refuse("`max_queued_loads` needs `max_concurrent_loads`, without which no load queues");
    }
    if settings.listener_concurrency == Some(0) {
        refuse("`listener_concurrency` must be at least 1");
    }
    if settings.listener_concurrency.is_some() && !given.async_listener {
        refuse("`listener_concurrency` needs an `async_removal_listener`");
    }
    if settings.max_concurrent_loads == Some(0) {
        refuse("`max_concurrent_loads` must be at least 1");
    }
    if settings.max_batch_size == Some(0) {
        refuse("`max_batch_size` must be at least 1");
    }
    if settings.max_batch_size.is_some() && !given.loader {
        refuse("`max_batch_size` needs a loader: finish with `build_bulk`");
    }
    if settings.batch_window.is_some() && !given.bulk_loader {
        refuse("`batch_window` needs a bulk loader: finish with `build_bulk`");
    }
    if settings.weak_keys && !given.weak_keys {
        refuse(
            "`weakKeys` needs keys of type `Arc<T>`, which a spec cannot check: \
             call `weak_keys()` on the builder too, or take the flag out",
        );
    }
    if settings.weak_values && !given.weak_values {
        refuse(
            "`weakValues` needs values of type `Arc<T>`, which a spec cannot check: \
             call `weak_values()` on the builder too, or take the flag out",
        );
    }
    if settings.weak_values && settings.soft_values {
        refuse("`weak_values` and `soft_values` cannot both be set");
    }
    if given.pressure && !settings.soft_values {
        refuse("`memory_pressure` needs `soft_values`");
    }
    if settings.invalidate_on_write_error && !given.writer {
        refuse("`invalidate_on_write_error` needs a `writer`");
    }
    if settings.weak_keys && given.tier.is_some() {
        refuse(
            "`weak_keys` and `shared_tier` cannot both be set: \
             a key's identity means nothing to another process",
        );
    }
    if let Some(Err(fault)) = given.tier {
        refuse(&fault.to_string());
    }
    if faults.is_empty() {
        Ok(())
    } else {
        Err(ConfigError::new(faults.join("; ")))
    }
}

pub(super) fn system_pressure() -> Result<PressureSignal, ConfigError> {
    match crate::memory::system_signal() {
        Some(signal) => Ok(Arc::new(signal)),
        None => Err(ConfigError::new(
            "`soft_values` cannot read this system's memory use: give it a `memory_pressure` signal",
        )),
    }
}
