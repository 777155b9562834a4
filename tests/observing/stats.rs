//! What `record_stats` counts.

use futures::future::join_all;
use larder::{CacheStats, ManualClock};
use tokio::time::sleep;

use crate::support::*;

fn recording() -> Builder {
    Builder::new().record_stats()
}

/// Hits, misses and coalesced waits.
fn reads(stats: CacheStats) -> [u64; 3] {
    [stats.hits, stats.misses, stats.coalesced_waits]
}

/// Successes, failures and refreshes.
fn loads(stats: CacheStats) -> [u64; 3] {
    [stats.load_successes, stats.load_failures, stats.refreshes]
}

#[test]
fn nothing_is_counted_unless_asked_for() {
    every_route(async |route| {
        let rig = route.rig(Builder::new().maximum_size(1), Source::taking(secs(1)));

        for key in [1, 1, 2] {
            assert!(join_all([rig.ask(key), rig.ask(key)]).await[0].is_ok());
        }

        assert_eq!(rig.cache.stats(), CacheStats::default());
    });
}

#[test]
fn each_read_is_a_hit_or_a_miss_and_a_coalesced_wait_is_a_miss_too() {
    on_routes(Route::READS, async |route| {
        for builder in [recording(), recording().expire_after_access(DAY)] {
            let rig = route.rig(builder, Source::taking(secs(2)));

            join_all((0..3).map(|_| rig.ask(7))).await;
            rig.ask(7).await.unwrap();

            let stats = rig.cache.stats();
            assert_eq!((reads(stats), loads(stats)), ([1, 3, 2], [1, 0, 0]));
            assert_eq!((stats.requests(), stats.hit_rate()), (4, 0.25));
            assert_eq!(stats.total_load_time, secs(2));
        }
    });
}

#[test]
fn a_load_that_errs_or_panics_is_a_failure_and_its_time_counts() {
    every_route(async |route| {
        for delay in [secs(0), secs(1)] {
            let rig = route.rig(recording(), Source::taking(delay));
            // A bulk call that fails its keys one by one has itself succeeded.
            let fails = if route.has_bulk_loader() {
                Reply::Panic
            } else {
                Reply::Fail
            };
            for reply in [fails, Reply::Panic, Reply::Row] {
                rig.source.set_reply(reply);
                assert_eq!(rig.ask(7).await.is_ok(), reply == Reply::Row);
            }

            let stats = rig.cache.stats();
            assert_eq!(
                (loads(stats), stats.total_load_time),
                ([1, 2, 0], 3 * delay)
            );
        }
    });
}

#[test]
fn a_load_that_finds_no_key_is_a_success() {
    paused(async {
        let rig = Route::Get.rig(recording(), Source::new());
        rig.source.set_reply(Reply::Missing);

        assert!(rig.ask(7).await.is_err());

        assert_eq!(
            (reads(rig.cache.stats()), loads(rig.cache.stats())),
            ([0, 1, 0], [1, 0, 0])
        );
    });
}

#[test]
fn a_call_for_many_counts_each_distinct_key_and_each_loader_call() {
    on_routes(&[Route::GetAll, Route::BulkGetAll], async |route| {
        let Rig { cache, .. } = route.rig(recording(), Source::taking(secs(1)));
        cache.insert(1, (1, 0));

        cache.get_all([1, 1, 2, 3, 3, 4]).await.unwrap();

        let calls = if route.has_bulk_loader() { 1 } else { 3 };
        assert_eq!(
            (reads(cache.stats()), loads(cache.stats())),
            ([1, 3, 0], [calls, 0, 0])
        );
        assert_eq!(cache.stats().total_load_time, secs(calls));
    });
}

#[test]
fn a_refresh_is_counted_once_and_is_no_read() {
    on_routes(Route::REFRESHES, async |route| {
        let rig = route.rig(recording(), Source::taking(secs(1)));
        rig.cache.insert(7, (7, 0));

        join_all([rig.ask(7), rig.ask(7), rig.ask(8), rig.ask(8)]).await;

        assert_eq!(
            (reads(rig.cache.stats()), loads(rig.cache.stats())),
            ([0; 3], [2, 0, 1])
        );
    });
}

#[test]
fn a_stale_read_is_a_hit_and_its_reload_a_refresh() {
    on_routes(Route::READS, async |route| {
        let rig = route.rig(
            recording().refresh_after_write(secs(10)),
            Source::taking(secs(1)),
        );
        rig.cache.insert(7, (7, 0));
        sleep(secs(10)).await;

        for _ in 0..3 {
            assert_eq!(rig.ask(7).await, Ok((7, 0)));
            sleep(millis(300)).await;
        }
        sleep(secs(1)).await;

        assert_eq!(
            (reads(rig.cache.stats()), loads(rig.cache.stats())),
            ([3, 0, 0], [1, 0, 1])
        );
    });
}

#[test]
fn of_the_methods_in_memory_only_get_if_present_counts_as_a_read() {
    let clock = ManualClock::new();
    let builder = recording().expire_after_write(secs(1)).clock(clock.clone());
    let cache = builder.build_manual().unwrap();
    cache.insert(7, (7, 0));
    for key in [7, 8] {
        assert_eq!(cache.peek(&key).is_some(), cache.contains_key(&key));
        cache.compute(key, |old| old);
    }
    assert_eq!(cache.iter().count(), 1);
    assert_eq!(cache.stats(), CacheStats::default());

    assert!(cache.get_if_present(&7).is_some() && cache.get_if_present(&8).is_none());
    clock.advance(secs(1));
    assert!(cache.get_if_present(&7).is_none());

    assert_eq!(reads(cache.stats()), [1, 2, 0]);
}

#[test]
fn evictions_are_the_removals_that_the_cache_chose() {
    paused(async {
        let builder = recording()
            .maximum_weight(10)
            .weigher(|_, row| row.1.into());
        let cache = builder.expire_after_write(secs(1)).build_manual().unwrap();
        let evicted = || (cache.stats().evictions, cache.stats().eviction_weight);

        cache.insert_all([(1, (1, 2)), (1, (1, 3)), (2, (2, 4))]);
        cache.invalidate(&1);
        assert_eq!(evicted(), (0, 0));

        cache.insert(3, (3, 7));
        assert_eq!(evicted(), (1, 4));
        cache.insert(4, (4, 100));
        assert_eq!(evicted(), (2, 104));
        sleep(secs(2)).await;
        assert_eq!(evicted(), (3, 111));
    });
}

#[test]
fn the_weight_of_evictions_saturates() {
    let builder = recording().maximum_weight(10).weigher(|_, _| u64::MAX);
    let cache = builder.build_manual().unwrap();
    cache.insert(1, (1, 0));
    let before = cache.stats().eviction_weight;

    cache.insert(2, (2, 0));

    assert_eq!([before, cache.stats().eviction_weight], [u64::MAX; 2]);
}

#[test]
fn the_difference_of_two_snapshots_is_what_happened_between_them() {
    paused(async {
        let rig = Route::Get.rig(recording().maximum_size(1), Source::taking(secs(1)));
        rig.source.set_reply_for(0, Reply::Fail);
        let use_every_counter = async |key| {
            join_all([rig.ask(key), rig.ask(key), rig.ask(0)]).await;
            rig.ask(key).await.unwrap();
            rig.cache.refresh(&key).await.unwrap();
            rig.cache.stats()
        };
        rig.cache.insert(9, (9, 0));

        let (first, second) = (use_every_counter(1).await, use_every_counter(2).await);

        assert_eq!(
            (reads(first), loads(first), first.evictions),
            ([1, 3, 1], [2, 1, 1], 1)
        );
        assert_eq!(second - first, first);
        assert_eq!(first - second, CacheStats::default());
        assert_eq!((first - second).hit_rate(), 1.0);
    });
}

#[test]
fn no_count_is_lost_between_threads() {
    let cache = recording().build_manual().unwrap();
    cache.insert(0, (0, 0));
    let read = || (0..2000).for_each(|turn| _ = cache.get_if_present(&(turn % 2)));

    std::thread::scope(|scope| (0..40).for_each(|_| _ = scope.spawn(read)));

    assert_eq!(reads(cache.stats()), [40_000, 40_000, 0]);
}
