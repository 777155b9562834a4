//! Counters that tell one trouble from another, and two troubles that the cache now avoids.

use std::time::Duration;

use futures::FutureExt;
use futures::future::join_all;
use larder::{AsyncBulkCacheLoader, Batch, BoxError, Expiry, ManualClock, async_trait};
use tokio::time::{sleep, timeout};

use crate::support::*;
use crate::{slow, spec};

#[tokio::test(start_paused = true)]
async fn a_cache_that_is_too_small_differs_from_one_whose_entries_expire() {
    for (options, expected) in [("maximumSize=1", (9, 0)), ("expireAfterWrite=1s", (0, 10))] {
        let cache = slow(spec(options).record_stats());
        cache.insert_all((0..10).map(|key| (key, 0)));
        sleep(secs(5)).await;
        assert_eq!(
            (cache.stats().size_evictions, cache.stats().expirations),
            expected
        );
    }
}

#[tokio::test(start_paused = true)]
async fn stale_hits_and_failed_refreshes_are_counted() {
    let cache = spec("recordStats,refreshAfterWrite=1s")
        .build(|_| async { Err("down".into()) })
        .unwrap();
    cache.insert(1, 0);
    cache.get(&1).await.unwrap();
    sleep(secs(1)).await;
    for _ in 0..3 {
        cache.get(&1).await.unwrap();
        settle().await;
    }
    cache.get(&2).await.unwrap_err();
    let stats = cache.stats();
    assert_eq!(
        [
            stats.hits,
            stats.stale_hits,
            stats.refresh_failures,
            stats.keys_failed
        ],
        [4, 3, 1, 2]
    );
}

#[tokio::test(start_paused = true)]
async fn inits_that_are_given_up_count_as_cancelled_with_their_time() {
    let cache = slow(spec("recordStats"));
    let give_up = |key| timeout(secs(1), cache.get_or_init(key, std::future::pending()));
    let keys = Vec::from_iter(0..100);
    join_all(keys.iter().map(give_up)).await;
    let bulk = cache.get_all_or_try_init([1, 2], |_| std::future::pending::<Result<Vec<_>, ()>>());
    assert!(timeout(secs(1), bulk).await.is_err());
    cache.get_or_init(&1, sleep(secs(1)).map(|()| 1)).await;
    let stats = cache.stats();
    assert_eq!(
        [
            stats.loads_cancelled,
            stats.load_successes,
            stats.load_failures
        ],
        [101, 1, 0]
    );
    assert_eq!(stats.total_load_time, secs(102));
}

#[test]
fn a_load_that_dies_with_its_runtime_is_cancelled() {
    let cache = slow(spec("recordStats"));
    paused(async { assert!(cache.get(&1).now_or_never().is_none()) });
    assert_eq!(cache.stats().loads_cancelled, 1);
}

#[tokio::test]
async fn a_bulk_call_is_a_failure_only_if_it_fails_every_key() {
    struct FailsOdd;
    #[async_trait]
    impl AsyncBulkCacheLoader<u32, u32> for FailsOdd {
        async fn load_all(&self, batch: &Batch<u32, u32>) -> Result<(), BoxError> {
            batch
                .keys()
                .iter()
                .filter(|&key| key % 2 == 1)
                .for_each(|key| batch.fail(key, "odd"));
            Ok(())
        }
    }
    let cache = spec("recordStats").build_bulk(FailsOdd).unwrap();
    for (keys, expected) in [([1, 3], [0, 1, 2]), ([1, 2], [1, 1, 3])] {
        cache.get_all(keys).await.unwrap_err();
        let stats = cache.stats();
        assert_eq!(
            [stats.load_successes, stats.load_failures, stats.keys_failed],
            expected
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_value_that_is_always_due_is_reloaded_once_in_the_least_back_off() {
    struct AlwaysDue;
    impl Expiry<u32, u32> for AlwaysDue {
        fn expire_after_create(&self, _: &u32, _: &u32) -> Option<Duration> {
            Some(secs(30))
        }
        fn refresh_after(&self, _: &u32, _: &u32) -> Option<Duration> {
            Some(Duration::ZERO)
        }
    }
    let builder = spec("recordStats,refreshBackoff=1s..1m").expire_after(AlwaysDue);
    let cache = builder.build(|key| async move { Ok(key) }).unwrap();
    for _ in 0..6000 {
        cache.get(&1).await.unwrap();
        sleep(millis(10)).await;
    }
    assert!(
        (55..=62).contains(&cache.stats().load_successes),
        "{:?}",
        cache.stats()
    );
}

#[test]
fn with_no_runtime_misses_sweep_what_has_expired() {
    for has_init in [false, true] {
        let clock = ManualClock::new();
        let cache = spec("expireAfterWrite=1s")
            .clock(clock.clone())
            .build_manual()
            .unwrap();
        cache.insert_all((0..1000).map(|key| (key, 0)));
        clock.advance(secs(1));
        for key in 1000..4000 {
            match has_init {
                true => assert!(cache.blocking_get_or_try_init(&key, || Err(())).is_err()),
                false => assert_eq!(cache.get_if_present(&key), None),
            }
        }
        assert_eq!(cache.entry_count(), 0);
    }
}
