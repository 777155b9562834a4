//! `policy()`: reading the settings and an entry's times, and resizing a live cache.

use std::time::Duration;

use larder::{AsyncCache, CacheBuilder, RemovalCause};
use tokio::time::sleep;

use crate::support::*;

fn fill(cache: &AsyncCache<u64, Row>, keys: u64) {
    cache.insert_all((0..keys).map(|key| (key, (key, 0))));
}

#[test]
fn it_reads_back_the_settings() {
    let options = Builder::new().maximum_size(7).expire_after_write(secs(3));
    let options = options
        .expire_after_access(secs(2))
        .refresh_after_write(secs(1));
    let cache = options.build(Source::new()).unwrap();
    let policy = cache.policy();
    assert_eq!((policy.maximum(), policy.is_weighted()), (Some(7), false));
    assert_eq!(policy.expire_after_write(), Some(secs(3)));
    assert_eq!(policy.expire_after_access(), Some(secs(2)));
    assert_eq!(policy.refresh_after_write(), Some(secs(1)));
    assert!(format!("{policy:?}").contains("maximumSize=7"));
}

#[test]
fn with_no_options_there_is_no_bound_and_no_deadline() {
    let cache = Builder::new().build_manual().unwrap();
    fill(&cache, 1);
    let policy = cache.policy();
    assert_eq!(
        (policy.maximum(), policy.expire_after_write()),
        (None, None)
    );
    assert_eq!(policy.spec(), larder::CacheSpec::default());
    assert_eq!(
        (policy.time_left(&0), policy.time_left(&1)),
        (Some(Duration::MAX), None)
    );
}

#[test]
fn age_runs_from_the_last_store_and_time_left_to_the_nearest_deadline() {
    paused(async {
        let options = Builder::new()
            .expire_after_write(secs(10))
            .expire_after_access(secs(6));
        let Rig { cache, .. } = Route::Get.rig(options, Source::taking(secs(1)));
        let times = || cache.policy().age_of(&1).zip(cache.policy().time_left(&1));
        cache.get(&1).await.unwrap();
        sleep(secs(5)).await;
        assert_eq!(times(), Some((secs(5), secs(1))));
        cache.get(&1).await.unwrap();
        assert_eq!(times(), Some((secs(5), secs(5))));
        cache.refresh(&1).await.unwrap();
        assert_eq!(times(), Some((secs(0), secs(5))));
        sleep(secs(5)).await;
        assert_eq!(times(), None);
    });
}

#[test]
fn asking_for_times_borrows_the_key_and_is_no_access() {
    paused(async {
        let options = CacheBuilder::new()
            .refresh_after_write(secs(1))
            .record_stats();
        let cache = options
            .build(|word: String| async move { Ok(word.len()) })
            .unwrap();
        cache.get("word").await.unwrap();
        let before = cache.stats();
        sleep(secs(2)).await;

        assert_eq!(cache.policy().age_of("word"), Some(secs(2)));
        assert_eq!(cache.policy().time_left("word"), Some(Duration::MAX));
        settle().await;
        assert_eq!(cache.stats(), before);
    });
}

#[test]
fn shrinking_evicts_exactly_the_excess_before_it_returns() {
    for options in [
        Builder::new(),
        Builder::new().maximum_size(1000),
        Builder::new().maximum_size(1_000_000),
    ] {
        let removals = Removals::new();
        let cache = options
            .removal_listener(removals.listener())
            .build_manual()
            .unwrap();
        fill(&cache, 1000);
        cache.policy().set_maximum(10);
        assert_eq!(removals.take_causes(), [RemovalCause::Size; 990]);
        assert_eq!(cache.policy().spec().to_string(), "maximumSize=10");

        for key in 1000..1200 {
            cache.insert(key, (key, 0));
            assert_eq!((cache.entry_count(), cache.contains_key(&key)), (10, true));
        }
    }
}

#[test]
fn shrinking_keeps_what_is_in_use() {
    let cache = Builder::new().maximum_size(1000).build_manual().unwrap();
    fill(&cache, 1000);
    let in_use = || {
        (0..500)
            .step_by(10)
            .filter_map(|key| cache.get_if_present(&key))
            .count()
    };
    assert_eq!((in_use(), in_use()), (50, 50));
    cache.policy().set_maximum(200);
    assert_eq!(in_use(), 50);
}

#[test]
fn a_cache_can_be_switched_off_and_grown_again() {
    paused(async {
        let rig = Route::Get.rig(Builder::new().maximum_size(5), Source::taking(secs(1)));
        fill(&rig.cache, 5);
        let in_flight = start(rig.ask(9)).await;
        rig.cache.policy().set_maximum(0);
        assert_eq!((in_flight.await, rig.cache.entry_count()), (Ok((9, 1)), 0));

        for (maximum, kept) in [(500, 500), (u64::MAX, 1000)] {
            rig.cache.policy().set_maximum(maximum);
            fill(&rig.cache, 1000);
            assert_eq!(rig.cache.entry_count(), kept);
        }
    });
}

#[test]
fn in_a_weighted_cache_the_maximum_is_a_weight() {
    let options = Builder::new().maximum_weight(100).weigher(|key, _| *key);
    let cache = options.build_manual().unwrap();
    cache.insert_all([0, 60].map(|key| (key, (key, 0))));
    cache.policy().set_maximum(59);

    assert_eq!(Vec::from_iter(cache.iter()), [(0, (0, 0))]);
    assert!(cache.policy().is_weighted());
    assert_eq!(cache.policy().spec().to_string(), "maximumWeight=59");
}

#[test]
fn resizing_amid_writers_loses_no_value_and_ends_within_the_bound() {
    let removals = Removals::new();
    let options = Builder::new()
        .maximum_size(100_000)
        .removal_listener(removals.listener());
    let cache = &options.build_manual().unwrap();
    std::thread::scope(|scope| {
        let writers = [0, 1].map(|_| scope.spawn(|| fill(cache, 10_000)));
        while !writers.iter().all(|writer| writer.is_finished()) {
            cache.policy().set_maximum(fastrand::u64(..2000));
        }
    });
    assert!(cache.entry_count() <= cache.policy().maximum().unwrap());
    assert_eq!(cache.entry_count(), cache.weighted_size());
    assert_eq!(removals.take().len() as u64 + cache.entry_count(), 20_000);
}
