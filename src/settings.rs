//! The plain-valued options: what a builder and a spec have in common.

use std::fmt;
use std::time::Duration;

pub(crate) const DEFAULT_BACKOFF: (Duration, Duration) =
    (Duration::from_millis(250), Duration::from_secs(60));

/// How a cache at its size bound chooses what to evict.
///
/// ```
/// use larder::{CacheBuilder, EvictionPolicy};
///
/// let cache = CacheBuilder::new().maximum_size(2).eviction_policy(EvictionPolicy::Lru).build_manual()?;
/// cache.insert_all([(1, "one"), (2, "two")]);
/// cache.get_if_present(&1);
/// cache.insert(3, "three");
/// assert!(cache.contains_key(&1) && !cache.contains_key(&2));
/// # Ok::<(), larder::ConfigError>(())
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum EvictionPolicy {
    /// Keeps what is used often or lately, and learns from the traffic which of the two matters.
    #[default]
    Adaptive,
    /// Evicts about the least recently used entry. The most recently used half of the bound is always there,
    /// and how often an entry was used does not count. It cannot be combined with
    /// [`miss_cost`](crate::CacheBuilder::miss_cost).
    Lru,
}

/// Options as the user gave them. `None` and `false` mean "not given".
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Settings {
    pub name: Option<String>,
    pub maximum_size: Option<u64>,
    pub maximum_weight: Option<u64>,
    pub eviction_policy: Option<EvictionPolicy>,
    pub initial_capacity: Option<usize>,
    pub concurrency_level: Option<usize>,
    pub expire_after_write: Option<Duration>,
    pub expire_after_access: Option<Duration>,
    pub refresh_after_write: Option<Duration>,
    /// The first and the longest wait after a failed reload.
    pub refresh_backoff: Option<(Duration, Duration)>,
    pub jitter: Option<f64>,
    pub stale_if_error: Option<Duration>,
    pub stale_if_slow: Option<Duration>,
    /// The first and the longest wait after a failed load.
    pub failure_backoff: Option<(Duration, Duration)>,
    pub cache_not_found_for: Option<Duration>,
    pub load_timeout: Option<Duration>,
    pub max_concurrent_loads: Option<usize>,
    pub max_queued_loads: Option<usize>,
    pub max_batch_size: Option<usize>,
    pub batch_window: Option<Duration>,
    pub listener_concurrency: Option<usize>,
    pub record_stats: bool,
    pub record_hit_rate_curve: bool,
    pub weak_keys: bool,
    pub weak_values: bool,
    pub soft_values: bool,
    pub invalidate_on_write_error: bool,
}

impl Settings {
    /// What logs and spans call the cache.
    #[inline]
    pub(crate) fn label(&self) -> &str {
        self.name.as_deref().unwrap_or("unnamed")
    }

    /// Adds the options that are set to some `Debug` output.
    pub(crate) fn show(&self, out: &mut fmt::DebugStruct<'_, '_>) {
        macro_rules! show {
            ($($option:ident),*; $($flag:ident),*) => {
                // Without `..`, so that a new setting cannot be forgotten here.
                let Self { $($option,)* $($flag,)* } = self;
                $(if let Some(value) = $option { out.field(stringify!($option), value); })*
                $(if *$flag { out.field(stringify!($flag), $flag); })*
            };
        }
        show!(
            name, maximum_size, maximum_weight, eviction_policy, initial_capacity, concurrency_level,
            expire_after_write, expire_after_access, refresh_after_write, refresh_backoff, jitter,
            stale_if_error, stale_if_slow, failure_backoff, cache_not_found_for, load_timeout,
            max_concurrent_loads, max_queued_loads, max_batch_size, batch_window,
            listener_concurrency;
            record_stats, record_hit_rate_curve, weak_keys, weak_values, soft_values, invalidate_on_write_error
        );
    }

    #[inline]
    pub(crate) fn publishes_metrics(&self) -> bool {
        cfg!(feature = "metrics") && self.record_stats && self.name.is_some()
    }

    /// The same, with the defaults of the options that have one spelt out.
    pub(crate) fn with_defaults(mut self) -> Self {
        self.eviction_policy.get_or_insert_default();
        self.refresh_backoff.get_or_insert(DEFAULT_BACKOFF);
        self.jitter.get_or_insert(0.0);
        self.listener_concurrency.get_or_insert(1);
        self
    }

    /// The size bound, in entries or in weight.
    pub(crate) fn maximum(&self) -> Option<u64> {
        self.maximum_size.or(self.maximum_weight)
    }
}
