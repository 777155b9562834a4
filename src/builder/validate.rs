//! Refusing a configuration that is contradictory, or that asks for something that would not happen.

use std::sync::Arc;
use std::time::Duration;

use crate::config_error::ConfigError;
use crate::maintenance::PressureSignal;
use crate::settings::Settings;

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
    let (by_size, by_weight) = (
        settings.maximum_size.is_some(),
        settings.maximum_weight.is_some(),
    );
    let expires = settings.expire_after_write.is_some()
        || settings.expire_after_access.is_some()
        || given.expiry;
    let refreshes = given.loader && (settings.refresh_after_write.is_some() || given.expiry);
    let has_deadlines = expires || refreshes || settings.cache_not_found_for.is_some();

    let rules = [
        (
            by_size && by_weight,
            "`maximum_size` and `maximum_weight` cannot both be set",
        ),
        (
            by_weight && !given.weigher,
            "`maximum_weight` needs a `weigher`",
        ),
        (
            given.weigher && !by_weight && !by_size,
            "a `weigher` needs `maximum_weight`",
        ),
        (
            given.weigher && !by_weight && by_size,
            "a `weigher` needs `maximum_weight` (`maximumWeight` in a spec) in place of \
             `maximum_size` (`maximumSize`), which counts entries",
        ),
        (
            given.miss_cost && !by_weight && !by_size,
            "`miss_cost` needs `maximum_size` or `maximum_weight`, without which nothing is evicted",
        ),
        (
            settings.concurrency_level == Some(0),
            "`concurrency_level` must be at least 1",
        ),
        (
            settings.refresh_after_write.is_some() && !given.loader,
            "`refresh_after_write` needs a loader: finish with `build` or `build_bulk`",
        ),
        (
            settings.refresh_after_write == Some(Duration::ZERO),
            "`refresh_after_write` must be longer than zero",
        ),
        (
            settings.refresh_backoff.is_some() && !refreshes,
            "`refresh_backoff` needs a loader, and `refresh_after_write` or `expire_after`",
        ),
        (
            settings.refresh_backoff.is_some_and(|(min, max)| min > max),
            "`refresh_backoff` needs a minimum that is no longer than its maximum",
        ),
        (
            settings
                .jitter
                .is_some_and(|jitter| !(0.0..=1.0).contains(&jitter)),
            "`jitter` must be from 0 to 1",
        ),
        (
            settings.jitter.is_some_and(|jitter| jitter > 0.0) && !has_deadlines,
            "`jitter` needs a deadline to shorten, such as `expire_after_write` or `refresh_after_write`",
        ),
        (
            settings.stale_if_error.is_some() && !expires,
            "`stale_if_error` needs `expire_after_write`, `expire_after_access` or `expire_after`",
        ),
        (
            settings.stale_if_slow.is_some() && settings.stale_if_error.is_none(),
            "`stale_if_slow` needs `stale_if_error`, which keeps the expired values",
        ),
        (
            (settings.stale_if_slow.zip(settings.load_timeout))
                .is_some_and(|(patience, timeout)| patience >= timeout),
            "`stale_if_slow` must be shorter than `load_timeout`",
        ),
        (
            (settings.failure_backoff).is_some_and(|(min, _)| min.is_zero()),
            "`failure_backoff` needs a minimum that is longer than zero",
        ),
        (
            settings.failure_backoff.is_some_and(|(min, max)| min > max),
            "`failure_backoff` needs a minimum that is no longer than its maximum",
        ),
        (
            settings.max_queued_loads.is_some() && settings.max_concurrent_loads.is_none(),
            "`max_queued_loads` needs `max_concurrent_loads`, without which no load queues",
        ),
        (
            settings.listener_concurrency == Some(0),
            "`listener_concurrency` must be at least 1",
        ),
        (
            settings.listener_concurrency.is_some() && !given.async_listener,
            "`listener_concurrency` needs an `async_removal_listener`",
        ),
        (
            settings.max_concurrent_loads == Some(0),
            "`max_concurrent_loads` must be at least 1",
        ),
        (
            settings.max_batch_size == Some(0),
            "`max_batch_size` must be at least 1",
        ),
        (
            settings.max_batch_size.is_some() && !given.loader,
            "`max_batch_size` needs a loader: finish with `build_bulk`",
        ),
        (
            settings.batch_window.is_some() && !given.bulk_loader,
            "`batch_window` needs a bulk loader: finish with `build_bulk`",
        ),
        (
            settings.weak_keys && !given.weak_keys,
            "`weakKeys` needs keys of type `Arc<T>`, which a spec cannot check: \
             call `weak_keys()` on the builder too, or take the flag out",
        ),
        (
            settings.weak_values && !given.weak_values,
            "`weakValues` needs values of type `Arc<T>`, which a spec cannot check: \
             call `weak_values()` on the builder too, or take the flag out",
        ),
        (
            settings.weak_values && settings.soft_values,
            "`weak_values` and `soft_values` cannot both be set",
        ),
        (
            given.pressure && !settings.soft_values,
            "`memory_pressure` needs `soft_values`",
        ),
        (
            settings.invalidate_on_write_error && !given.writer,
            "`invalidate_on_write_error` needs a `writer`",
        ),
        (
            settings.weak_keys && given.tier.is_some(),
            "`weak_keys` and `shared_tier` cannot both be set: \
             a key's identity means nothing to another process",
        ),
    ];
    let broken = rules.iter().filter(|(is_broken, _)| *is_broken);
    let mut faults: Vec<_> = broken.map(|(_, fault)| (*fault).to_owned()).collect();
    let tier_fault = given.tier.and_then(Result::err);
    faults.extend(tier_fault.map(|fault| fault.to_string()));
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
