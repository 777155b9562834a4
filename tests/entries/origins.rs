//! Where a value came from, how old it is, and how long it has left.

use futures::join;
use larder::Origin::{Expired, Hit, Joined, Loaded, Stale};
use tokio::time::sleep;

use crate::support::*;
use crate::{BROKEN, Builder, each_kind, facts};

#[tokio::test(start_paused = true)]
async fn a_value_is_loaded_joined_hit_and_then_stale() {
    let builder = Builder::new()
        .expire_after_write(secs(60))
        .refresh_after_write(secs(30));
    for cache in each_kind(builder.record_stats()) {
        assert!(cache.entry(&1).get_if_present().is_none());
        let (first, second, third) = join!(
            cache.entry(&1).get(),
            cache.entry(&1).get(),
            cache.entry(&1).or_init(async { 9 })
        );
        assert_eq!(facts(first.unwrap()), (1, Loaded, 0, Some(60)));
        assert_eq!(
            [second.unwrap(), third].map(facts),
            [(1, Joined, 0, Some(60)); 2]
        );

        sleep(secs(20)).await;
        assert_eq!(
            facts(cache.entry(&1).get().await.unwrap()),
            (1, Hit, 20, Some(40))
        );
        sleep(secs(20)).await;
        for _ in 0..2 {
            assert_eq!(
                facts(cache.entry(&1).get_if_present().unwrap()),
                (1, Stale, 40, Some(20))
            );
        }
        sleep(secs(1)).await;
        assert_eq!(cache.entry(&1).or_init(async { 9 }).await.into_value(), 2);
        assert_eq!((cache.stats().hits, cache.stats().misses), (4, 4));
    }
}

#[tokio::test(start_paused = true)]
async fn a_caller_who_joins_a_plain_read_learns_the_times() {
    for cache in each_kind(Builder::new()) {
        let (_, joined) = join!(cache.get(&1), cache.entry(&1).get());
        assert_eq!(facts(joined.unwrap()), (1, Joined, 0, None));
    }
}

#[tokio::test(start_paused = true)]
async fn a_fallback_has_its_true_age_and_no_time_left() {
    let builder = Builder::new()
        .expire_after_write(secs(10))
        .stale_if_error(DAY);
    let variants = [
        builder.clone(),
        builder.clone().failure_backoff(DAY, DAY),
        builder.stale_if_slow(millis(1)),
    ];
    for cache in variants.into_iter().flat_map(each_kind) {
        cache.insert(BROKEN, 7);
        sleep(secs(25)).await;
        let got = cache.entry(&BROKEN).get().await.unwrap();
        let made = cache.entry(&BROKEN).or_try_init(async { Err(()) }).await;
        assert_eq!(
            [got, made.unwrap()].map(facts),
            [(7, Expired, 25, Some(0)); 2]
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_value_that_was_overtaken_is_not_given_the_times_of_the_winner() {
    for cache in each_kind(Builder::new().expire_after_write(secs(60))) {
        let (loaded, ()) = join!(cache.entry(&1).get(), async { cache.insert(1, 9) });
        assert_eq!(facts(loaded.unwrap()), (1, Loaded, 0, Some(0)));
    }
}

#[tokio::test(start_paused = true)]
async fn a_waiter_who_takes_over_has_loaded_with_its_own_lifetime() {
    for cache in each_kind(Builder::new()) {
        let hung = cache
            .entry(&1)
            .expire_after(secs(5))
            .or_init(std::future::pending());
        let (_, heir) = join!(
            tokio::time::timeout(secs(1), hung),
            cache.entry(&1).expire_after(secs(9)).or_init(async { 2 })
        );
        assert_eq!(facts(heir), (2, Loaded, 0, Some(9)));
    }
}
