//! What a snapshot holds, in what order, and what it costs the cache.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::SystemTime;

use larder::{BoxError, CacheBuilder, loader};

use crate::support::settle;
use crate::{Builder, Cache, filled, hours, on_manual_clock};

fn ranked_keys(cache: &Cache) -> Vec<u64> {
    cache.snapshot().map(|entry| *entry.key()).collect()
}

#[track_caller]
fn assert_ranked_first(cache: &Cache, expected: &[u64]) {
    let first = ranked_keys(cache).into_iter().take(expected.len());
    let expected = HashSet::<u64>::from_iter(expected.iter().copied());
    assert_eq!(HashSet::from_iter(first), expected);
}

#[test]
fn an_entry_tells_its_key_value_and_times() {
    let (cache, clock) = on_manual_clock(Builder::new().expire_after_write(hours(10)));
    cache.insert(1, 10);
    clock.advance(hours(3));

    let before = SystemTime::now();
    let entry = cache.snapshot().next().unwrap();
    assert!((before..=SystemTime::now()).contains(&entry.saved_at()));
    assert_eq!((entry.key(), entry.value()), (&1, &10));
    assert_eq!((entry.age(), entry.time_left()), (hours(3), Some(hours(7))));
    assert_eq!(entry.into_parts(), (1, 10));

    let lasting = filled(Builder::new(), [1]).snapshot().next().unwrap();
    assert_eq!(lasting.time_left(), None);
}

#[tokio::test(start_paused = true)]
async fn expired_values_absences_and_failures_are_left_out() {
    let cache = Builder::new()
        .expire_after_write(hours(1))
        .stale_if_error(hours(10))
        .cache_not_found_for(hours(10))
        .failure_backoff(hours(10), hours(10))
        .build(loader::optional(|key: u64| async move {
            match key {
                2 => Ok(None),
                _ => Err(BoxError::from("down")),
            }
        }))
        .unwrap();
    cache.insert(1, 1);
    tokio::time::sleep(hours(2)).await;
    assert!(cache.get(&2).await.is_err() && cache.get(&3).await.is_err());
    cache.insert(4, 4);

    assert_eq!(ranked_keys(&cache), [4]);
}

#[test]
fn entries_that_were_read_come_first_wherever_they_were_inserted() {
    for count in [10, 100, 1000, 20_000] {
        for builder in [Builder::new(), Builder::new().maximum_size(count)] {
            let cache = filled(builder, 0..count);
            let read = [0, 1, count / 2, count - 2, count - 1];
            for key in read.iter().cycle().take(50) {
                cache.get_if_present(key);
            }
            assert_ranked_first(&cache, &read);
        }
    }
}

#[test]
fn entries_read_often_come_ahead_of_those_read_once_though_nothing_misses() {
    let old = filled(Builder::new().maximum_size(1000), 0..1000);
    let hot = Vec::from_iter((0..1000).step_by(9));
    for key in hot.repeat(5).into_iter().chain(0..1000) {
        old.get_if_present(&key);
    }
    assert_ranked_first(&old, &hot);

    let new = filled(Builder::new(), []);
    new.restore(old.snapshot());
    assert_ranked_first(&new, &hot);
}

#[test]
fn popular_entries_come_ahead_of_a_scan() {
    let cache = filled(Builder::new().maximum_size(500), 0..50);
    for key in 1000..10_000 {
        cache.blocking_get_or_init(&(key % 50), || 0);
        cache.insert(key, key);
    }
    assert_ranked_first(&cache, &Vec::from_iter(0..50));
}

#[test]
fn with_miss_cost_the_costly_entries_come_first() {
    let cost = |key: &u64, _: &u64| if key.is_multiple_of(20) { 10_000 } else { 1 };
    let cache = filled(Builder::new().maximum_size(100).miss_cost(cost), 0..100);
    assert_ranked_first(&cache, &[0, 20, 40, 60, 80]);
}

#[tokio::test(start_paused = true)]
async fn a_snapshot_is_no_access() {
    let cache = Builder::new()
        .record_stats()
        .expire_after_access(hours(10))
        .refresh_after_write(hours(1))
        .build(|_: u64| async { Ok(0) })
        .unwrap();
    cache.insert_all((1..=100).map(|key| (key, key)));
    tokio::time::sleep(hours(2)).await;

    let first = ranked_keys(&cache);
    settle().await;
    assert_eq!((first.len(), ranked_keys(&cache)), (100, first));
    assert_eq!(cache.policy().time_left(&1), Some(hours(8)));
    assert_eq!((cache.peek(&1), cache.stats().requests()), (Some(1), 0));
}

#[test]
fn values_are_cloned_only_as_they_are_taken() {
    let (cache, value) = (CacheBuilder::new().build_manual().unwrap(), Arc::new(()));
    cache.insert_all((0..10_000_u64).map(|key| (key, value.clone())));
    let copies = || Arc::strong_count(&value) - 10_001;

    let snapshot = cache.snapshot();
    assert_eq!(copies(), 0);
    // Keys that share a hash are copied together.
    assert!(snapshot.map(|_entry| copies()).max().unwrap() <= 3);
}

#[test]
fn the_cache_may_grow_and_shrink_between_items() {
    let cache = filled(Builder::new(), 0..10_000);
    let mut snapshot = cache.snapshot().map(|entry| *entry.key());
    let mut keys = Vec::from_iter(snapshot.by_ref().take(1000));
    cache.insert_all((10_000..50_000).map(|key| (key, key)));
    keys.extend(snapshot.by_ref().take(1000));
    cache.invalidate_keys(10_000..50_000);
    keys.extend(snapshot);

    keys.retain(|&key| key < 10_000);
    keys.sort_unstable();
    assert_eq!(keys, Vec::from_iter(0..10_000));
}

#[test]
fn a_change_during_a_snapshot_shows_in_the_items_after_it() {
    let cache = filled(Builder::new(), [1, 2]);
    let snapshot = cache.snapshot();
    cache.invalidate(&1);
    cache.insert(2, 20);
    assert_eq!(Vec::from_iter(snapshot.map(|e| e.into_parts())), [(2, 20)]);
}
