//! The builder configurations that programs run on.

use std::hash::{BuildHasher, DefaultHasher, Hasher};
use std::sync::Arc;
use std::time::Duration;

use proptest::bool::weighted as chance;
use proptest::option::weighted as maybe;
use proptest::prelude::*;

use super::program::{Key, Millis, Quirk, Value, duration, lifetime, tags_of};
use super::source::{Source, panic_quietly};
use crate::{AsyncLoadingCache, CacheBuilder, Expiry};

pub(super) type Cache = AsyncLoadingCache<Key, Value, Hashing>;

#[derive(Clone, Debug, Default)]
pub(super) struct Config {
    pub size: Size,
    pub time: Time,
    pub loading: Loading,
    pub invalidates_on_write_error: bool,
    pub listener_panics: bool,
    pub tagged: bool,
    pub jitter: bool,
    /// Values are soft, and the signal of memory pressure is always on.
    pub short_of_memory: bool,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Size {
    pub maximum: Option<u64>,
    pub weighted: bool,
    /// Built large and then shrunk, and with segments that split and merge at every few entries.
    pub segmented: bool,
    pub hashing: Hashing,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Time {
    pub after_write: Option<Millis>,
    pub after_access: Option<Millis>,
    pub per_entry: bool,
    pub refresh: Option<Millis>,
    pub grace: Option<Millis>,
    pub absence: Option<Millis>,
    pub patience: Option<Millis>,
    pub backs_off: bool,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Loading {
    pub bulk: bool,
    pub batch_size: Option<usize>,
    pub window: Option<Millis>,
    pub timeout: Option<Millis>,
    pub limit: Option<usize>,
    /// Whether programs call `get_or_try_init` and its kin. If not, the cache runs those loads.
    pub inits: bool,
}

pub(super) const BACKOFF: (Millis, Millis) = (10, 30);

impl Time {
    fn expires(&self) -> bool {
        self.after_write.is_some() || self.after_access.is_some() || self.per_entry
    }
}

fn size() -> impl Strategy<Value = Size> {
    let hashing = (0..4u8, chance(0.2)).prop_map(|(salt, collides)| Hashing { salt, collides });
    (maybe(0.7, 0..=4u64), chance(0.5), chance(0.4), hashing).prop_map(
        |(maximum, weighted, segmented, hashing)| Size {
            maximum: maximum.map(|entries| entries * if weighted { 3 } else { 1 }),
            weighted,
            segmented,
            hashing,
        },
    )
}

fn time() -> impl Strategy<Value = Time> {
    let expiry = (maybe(0.5, lifetime()), maybe(0.3, lifetime()), chance(0.3));
    let others = (
        maybe(0.6, (1..=3u64).prop_map(|tens| 10 * tens)),
        maybe(0.5, duration()),
        maybe(0.5, duration()),
    );
    (expiry, others).prop_map(
        |((after_write, after_access, per_entry), (refresh, grace, absence))| {
            let mut time = Time {
                after_write,
                after_access,
                per_entry,
                refresh,
                grace: None,
                absence,
                ..Time::default()
            };
            time.grace = grace.filter(|_| time.expires());
            time
        },
    )
}

fn loading(bulk: bool, limited: f64) -> impl Strategy<Value = Loading> {
    let batches = (maybe(0.5, 1..=3usize), maybe(0.4, duration()));
    let guards = (maybe(0.4, duration()), maybe(limited, 1..=2usize));
    let all = (batches, guards, chance(0.4));
    all.prop_map(
        move |((batch_size, window), (timeout, limit), inits)| Loading {
            bulk,
            batch_size: batch_size.filter(|_| bulk),
            window: window.filter(|_| bulk),
            timeout,
            limit,
            inits,
        },
    )
}

fn config(loading: impl Strategy<Value = Loading>) -> impl Strategy<Value = Config> {
    let switches = (chance(0.3), chance(0.2), chance(0.35));
    (size(), time(), loading, switches).prop_map(
        |(size, time, loading, (invalidates_on_write_error, listener_panics, tagged))| Config {
            tagged,
            size,
            time,
            loading,
            invalidates_on_write_error,
            listener_panics,
            ..Config::default()
        },
    )
}

/// Those in which the rules settle the order of the loader's calls. Under a limit they do not say
/// which of several reloads, or of several timers that end together, takes a free permit.
pub(super) fn predictable(bulk: bool) -> impl Strategy<Value = Config> {
    config(loading(bulk, 0.4)).prop_map(|mut config| {
        // The model does not say where a waiter who has to load after all stands in a queue or a window.
        if config.tagged || config.loading.inits {
            config.loading.limit = None;
            config.loading.window = None;
        }
        if config.loading.inits {
            config.loading.timeout = None;
        }
        if config.loading.limit.is_some() {
            config.time.refresh = None;
            config.loading.window = None;
            config.loading.timeout = None;
        }
        // A reload waits for the window at most, and leaves early if the task wakes for other work.
        if config.time.refresh.is_some() || config.time.per_entry {
            config.loading.window = None;
        }
        config
    })
}

pub(super) fn any_mix() -> impl Strategy<Value = Config> {
    let loading = prop_oneof![loading(false, 0.7), loading(true, 0.7)];
    let outages = (maybe(0.5, 1..=9u64), chance(0.5));
    (config(loading), chance(0.5), chance(0.3), outages).prop_map(
        |(mut config, jitter, short_of_memory, (patience, backs_off))| {
            config.jitter = jitter && config.time.expires();
            config.short_of_memory = short_of_memory;
            config.time.patience = config.time.grace.and(patience);
            config.time.backs_off = backs_off;
            config
        },
    )
}

impl Config {
    pub(super) fn build(&self, source: &Arc<Source>) -> Cache {
        const LARGE: u64 = 1 << 20;
        let (size, time, loading) = (&self.size, &self.time, &self.loading);
        let (of_sync, of_async, panics) = (source.clone(), source.clone(), self.listener_panics);
        let mut builder = CacheBuilder::new()
            .hasher(size.hashing)
            .concurrency_level(1)
            .record_stats()
            .writer(source.clone())
            .removal_listener(move |key, value, cause| {
                of_sync.hear(key, value, cause);
                if panics {
                    panic_quietly();
                }
            })
            .async_removal_listener(move |_, value, cause| {
                let source = of_async.clone();
                async move { source.hear_later(value, cause) }
            });

        macro_rules! set {
            ($($option:ident $arguments:tt if $pattern:pat = $given:expr),* $(,)?) => {
                $(if let $pattern = $given { builder = builder.$option $arguments; })*
            };
        }
        let ms = Duration::from_millis;
        let built_for = size.maximum.filter(|_| !size.segmented);
        set! {
            maximum_size(bound) if (false, Some(bound)) = (size.weighted, built_for),
            maximum_weight(built_for.unwrap_or(LARGE)) if true = size.weighted,
            weigher(weigh) if true = size.weighted,
            expire_after_write(ms(lifetime)) if Some(lifetime) = time.after_write,
            expire_after_access(ms(idle)) if Some(idle) = time.after_access,
            expire_after(ByTraits) if true = time.per_entry,
            refresh_after_write(ms(age)) if Some(age) = time.refresh,
            refresh_backoff(ms(BACKOFF.0), ms(BACKOFF.1)) if Some(_) = time.refresh,
            stale_if_error(ms(grace)) if Some(grace) = time.grace,
            stale_if_slow(ms(patience)) if Some(patience) = time.patience,
            failure_backoff(ms(BACKOFF.0), ms(BACKOFF.1)) if true = time.backs_off,
            tags(tag) if true = self.tagged,
            cache_not_found_for(ms(lifetime)) if Some(lifetime) = time.absence,
            max_batch_size(keys) if Some(keys) = loading.batch_size,
            batch_window(ms(window)) if Some(window) = loading.window,
            load_timeout(ms(timeout)) if Some(timeout) = loading.timeout,
            max_concurrent_loads(calls) if Some(calls) = loading.limit,
            invalidate_on_write_error() if true = self.invalidates_on_write_error,
            jitter(0.5) if true = self.jitter,
            soft_values() if true = self.short_of_memory,
            memory_pressure(|| true) if true = self.short_of_memory,
        }
        let cache = match loading.bulk {
            true => builder.build_bulk(source.clone()).unwrap(),
            false => builder.build(source.clone()).unwrap(),
        };
        if size.segmented {
            cache.store().use_tiny_segments();
        }
        if let Some(maximum) = size.maximum {
            cache.policy().set_maximum(maximum);
        }
        cache
    }
}

fn weigh(_: &Key, value: &Value) -> u64 {
    match value.traits.quirk {
        Quirk::PanicsWeigher => panic_quietly(),
        _ => value.traits.weight,
    }
}

fn tag(key: &Key, value: &Value) -> [&'static str; 2] {
    match value.traits.quirk {
        Quirk::PanicsWeigher => panic_quietly(),
        _ => tags_of(*key, value),
    }
}

struct ByTraits;

impl Expiry<Key, Value> for ByTraits {
    fn expire_after_create(&self, _: &Key, value: &Value) -> Option<Duration> {
        match value.traits.quirk {
            Quirk::PanicsExpiry => panic_quietly(),
            _ => value.traits.lifetime.map(Duration::from_millis),
        }
    }

    fn expire_after_update(
        &self,
        key: &Key,
        value: &Value,
        left: Option<Duration>,
    ) -> Option<Duration> {
        match value.traits.quirk {
            Quirk::InheritsLifetime => left,
            _ => self.expire_after_create(key, value),
        }
    }

    fn expire_after_read(
        &self,
        _: &Key,
        value: &Value,
        left: Option<Duration>,
    ) -> Option<Duration> {
        match value.traits.quirk {
            Quirk::LivesAfterRead(lifetime) => Some(Duration::from_millis(lifetime)),
            _ => left,
        }
    }
}

/// A repeatable hasher, which can give all the keys just two hashes.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Hashing {
    salt: u8,
    collides: bool,
}

impl Hashing {
    /// Keys of one class have one hash.
    pub(super) fn class(self, key: Key) -> u8 {
        if self.collides { key % 2 } else { key }
    }
}

pub(super) struct KeyHasher(Hashing, DefaultHasher);

impl BuildHasher for Hashing {
    type Hasher = KeyHasher;

    fn build_hasher(&self) -> KeyHasher {
        KeyHasher(*self, DefaultHasher::new())
    }
}

impl Hasher for KeyHasher {
    fn write(&mut self, key: &[u8]) {
        self.1.write(&[self.0.salt, self.0.class(key[0])]);
    }

    fn finish(&self) -> u64 {
        self.1.finish()
    }
}
