//! Saving a cache's entries, and starting another cache from them.

#[path = "../support/mod.rs"]
mod support;

mod lifetimes;
mod restore;
mod snapshot;
mod stored_form;

use std::time::Duration;

use larder::{AsyncCache, CacheBuilder, ManualClock, SavedEntry};

type Builder = CacheBuilder<u64, u64>;
type Cache = AsyncCache<u64, u64>;
type Saved = SavedEntry<u64, u64>;

const fn hours(count: u64) -> Duration {
    Duration::from_secs(count * 3600)
}

/// A cache whose own time moves only when it is told to.
fn on_manual_clock(builder: Builder) -> (Cache, ManualClock) {
    let clock = ManualClock::new();
    (builder.clock(clock.clone()).build_manual().unwrap(), clock)
}

/// A cache in which each of `keys` is its own value.
fn filled(builder: Builder, keys: impl IntoIterator<Item = u64>) -> Cache {
    let cache = builder.build_manual().unwrap();
    cache.insert_all(keys.into_iter().map(|key| (key, key)));
    cache
}

/// Entries for `keys`, in that order, which never expire.
fn saved(keys: impl IntoIterator<Item = u64>) -> Vec<Saved> {
    let save = |key| filled(Builder::new(), [key]).snapshot().next().unwrap();
    keys.into_iter().map(save).collect()
}

fn sorted_keys(cache: &Cache) -> Vec<u64> {
    let mut keys = Vec::from_iter(cache.iter().map(|(key, _)| key));
    keys.sort_unstable();
    keys
}

/// Changes one number in an entry's stored form.
fn edited(entry: &Saved, field: &str, change: impl FnOnce(u64) -> u64) -> Saved {
    let mut json = serde_json::to_value(entry).unwrap();
    json[field] = change(json[field].as_u64().unwrap_or(0)).into();
    serde_json::from_value(json).unwrap()
}

/// A snapshot of `cache` as it would be after lying in a file for `downtime`.
fn saved_ago(cache: &Cache, downtime: Duration) -> Vec<Saved> {
    let earlier = |time| time - downtime.as_nanos() as u64;
    let entries = cache.snapshot();
    Vec::from_iter(entries.map(|entry| edited(&entry, "saved_at", earlier)))
}

/// The wall clock runs while a test does, so a little less may be left, but never more.
#[track_caller]
fn assert_time_left(cache: &Cache, key: u64, expected: Duration) {
    let left = cache.policy().time_left(&key).expect("the key is cached");
    let range = expected - Duration::from_secs(600)..=expected;
    assert!(range.contains(&left), "{left:?} is not in {range:?}");
}
