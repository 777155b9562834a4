//! What an update reports, and the value that it holds.

use futures::join;
use larder::RemovalCause::{Expired, Replaced, Size};
use larder::{Expiry, Update, Updated};
use std::time::Duration;
use tokio::time::sleep;

use crate::support::*;
use crate::{Builder, Cache, each_kind};

fn report(updated: Updated<u32>) -> (bool, Option<u32>, Option<u32>) {
    (
        updated.is_applied(),
        updated.previous().copied(),
        updated.into_value(),
    )
}

/// Adds one to the count under the key 0, and takes `time` over it.
async fn increment(cache: &Cache, time: Duration) -> (bool, Option<u32>, Option<u32>) {
    let add = |count: Option<u32>| after(time, Update::Put(count.unwrap_or(0) + 1));
    report(cache.entry(&0).update(add).await)
}

async fn after<T>(time: Duration, result: T) -> T {
    sleep(time).await;
    result
}

#[tokio::test(start_paused = true)]
async fn an_update_says_what_it_was_given_what_it_chose_and_whether_that_counted() {
    for cache in each_kind(Builder::new()) {
        let choose = async |choice| report(cache.entry(&0).update(|_| async move { choice }).await);
        assert_eq!(choose(Update::Put(5)).await, (true, None, Some(5)));
        assert_eq!(choose(Update::Keep).await, (false, Some(5), Some(5)));
        assert!(
            cache
                .entry(&0)
                .try_update(|_| async { Err(()) })
                .await
                .is_err()
        );
        assert_eq!(choose(Update::Remove).await, (true, Some(5), None));

        let (overtaken, ()) = join!(increment(&cache, secs(1)), async { cache.invalidate(&0) });
        assert_eq!((overtaken, cache.peek(&0)), ((false, None, Some(1)), None));
    }
}

#[tokio::test(start_paused = true)]
async fn a_count_that_expires_during_its_update_is_reported_once() {
    for is_reloaded in [false, true] {
        let removals = Removals::new();
        let builder = Builder::new()
            .expire_after_write(secs(1))
            .removal_listener(removals.listener());
        for cache in each_kind(builder) {
            cache.insert(0, 100);
            let (updated, ()) = join!(increment(&cache, secs(10)), async {
                sleep(millis(9500)).await;
                cache.clean_up().await;
                assert_eq!(cache.get_if_present(&0), None);
                if is_reloaded {
                    cache.get_or_init(&0, async { 0 }).await;
                }
            });
            assert_eq!(updated, (true, Some(100), Some(101)));
            sleep(secs(5)).await;
            let mut counted = removals.take();
            counted.retain(|&(.., cause)| cause != Replaced);
            assert_eq!(counted, [(0, 101, Expired)]);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_held_value_is_no_fallback_and_is_swept_once_it_is_let_go() {
    let removals = Removals::new();
    let builder = Builder::new()
        .expire_after_write(secs(1))
        .failure_backoff(secs(1), secs(1));
    let [cache, ..] = each_kind(builder.removal_listener(removals.listener()));
    cache.insert(0, 100);
    let _ = join!(
        tokio::time::timeout(secs(10), increment(&cache, DAY)),
        async {
            sleep(secs(5)).await;
            for _ in 0..2 {
                assert!(cache.get_or_try_init(&0, async { Err(()) }).await.is_err());
            }
            assert_eq!(removals.take(), []);
        }
    );
    sleep(secs(2)).await;
    assert_eq!(removals.take(), [(0, 100, Expired)]);
}

#[tokio::test(start_paused = true)]
async fn a_held_value_is_not_evicted_and_the_bound_holds_again_afterwards() {
    for (size, choice) in [
        (1, Update::Keep),
        (100, Update::Put(101)),
        (10_000, Update::Keep),
    ] {
        let removals = Removals::new();
        let builder = Builder::new()
            .maximum_size(size)
            .removal_listener(removals.listener());
        let cache = builder
            .eviction_policy(larder::EvictionPolicy::Lru)
            .build_manual()
            .unwrap();
        cache.insert(0, 100);
        let flood = |_| async {
            cache.insert_all((1..30_000).map(|key| (key, 0)));
            choice
        };
        cache.entry(&0).update(flood).await;
        assert!(!removals.take().contains(&(0, 100, Size)) && cache.contains_key(&0));
        assert_eq!((cache.entry_count(), cache.weighted_size()), (size, size));
        cache.policy().set_maximum(0);
        assert_eq!(cache.entry_count(), 0);
    }
}

#[tokio::test(start_paused = true)]
async fn a_counter_that_keeps_its_time_left_starts_again_though_it_is_always_being_updated() {
    struct EachMinute;
    impl Expiry<u32, u32> for EachMinute {
        fn expire_after_create(&self, _: &u32, _: &u32) -> Option<Duration> {
            Some(secs(60))
        }
        fn expire_after_update(
            &self,
            _: &u32,
            _: &u32,
            left: Option<Duration>,
        ) -> Option<Duration> {
            left
        }
    }
    let ([cache, ..], mut fresh_starts) = (each_kind(Builder::new().expire_after(EachMinute)), 0);
    for _ in 0..3000 {
        fresh_starts += u32::from(increment(&cache, millis(70)).await.1.is_none());
    }
    assert_eq!(fresh_starts, 4);
}

#[tokio::test(start_paused = true)]
async fn an_update_loses_to_an_invalidate_if_that_came_after_its_value_expired() {
    for is_refreshed_first in [false, true] {
        for cache in each_kind(Builder::new().expire_after_write(secs(2))) {
            cache.insert(0, 100);
            let (updated, ()) = join!(increment(&cache, secs(10)), async {
                if is_refreshed_first {
                    cache.refresh(&0).await.unwrap();
                }
                sleep(secs(9)).await;
                cache.invalidate_if(|_, _| true);
                cache.get_or_init(&0, async { 7 }).await;
            });
            assert_eq!((updated.0, cache.peek(&0)), (false, Some(7)));
        }
    }
}
