//! `expire_after_write` and `expire_after_access`.

use std::time::Duration;

use larder::{AsyncCache, ManualClock, RemovalCause};
use tokio::time::{Instant, sleep};

use crate::support::*;

const NANOSECOND: Duration = Duration::from_nanos(1);

fn both_kinds(lifetime: Duration) -> [Builder; 2] {
    [
        Builder::new().expire_after_write(lifetime),
        Builder::new().expire_after_access(lifetime),
    ]
}

/// A cache with no runtime to sweep it, holding key 7.
fn unswept(builder: Builder) -> (AsyncCache<u64, Row>, ManualClock) {
    let clock = ManualClock::new();
    let cache = builder.clock(clock.clone()).build_manual().unwrap();
    cache.insert(7, (7, 0));
    (cache, clock)
}

#[test]
fn a_lifetime_starts_when_the_value_arrives() {
    every_route(async |route| {
        for builder in both_kinds(secs(1)) {
            let rig = route.rig(builder, Source::taking(secs(5)));
            assert_eq!(rig.ask(7).await, Ok((7, 1)));

            sleep(millis(999)).await;
            assert_eq!(rig.cache.peek(&7), Some((7, 1)));
            sleep(millis(1)).await;
            assert_eq!(rig.cache.peek(&7), None);
        }
    });
}

#[test]
fn an_expired_key_is_loaded_afresh() {
    every_route(async |route| {
        for builder in both_kinds(secs(1)) {
            let clock = ManualClock::new();
            let rig = route.rig(builder.clock(clock.clone()), Source::new());
            rig.cache.insert(7, (7, 0));

            clock.advance(secs(1));

            assert_eq!(rig.ask(7).await, Ok((7, 1)));
            assert_eq!(rig.source.calls()[0].old, []);
            assert_eq!(rig.cache.entry_count(), 1);
        }
    });
}

#[test]
fn an_expired_value_does_not_stand_in_for_a_failed_load() {
    every_route(async |route| {
        let clock = ManualClock::new();
        let builder = Builder::new()
            .expire_after_write(secs(1))
            .clock(clock.clone());
        let rig = route.rig(builder, Source::new());
        rig.cache.insert(7, (7, 0));
        rig.source.set_reply(Reply::Fail);

        clock.advance(secs(1));

        assert_eq!(rig.ask(7).await, Err(larder::ErrorKind::Load));
    });
}

#[test]
fn an_entry_is_visible_until_its_deadline_and_to_no_method_after() {
    type Sees = fn(&AsyncCache<u64, Row>) -> bool;
    let methods: [(&str, Sees); 8] = [
        ("get_if_present", |cache| cache.get_if_present(&7).is_some()),
        ("peek", |cache| cache.peek(&7).is_some()),
        ("contains_key", |cache| cache.contains_key(&7)),
        ("iter", |cache| cache.iter().next().is_some()),
        ("compute", |cache| cache.compute(7, |old| old).is_some()),
        ("age_of", |cache| cache.policy().age_of(&7).is_some()),
        ("time_left", |cache| cache.policy().time_left(&7).is_some()),
        ("invalidate_if", |cache| {
            let mut was_judged = false;
            cache.invalidate_if(|_, _| std::mem::replace(&mut was_judged, true));
            was_judged
        }),
    ];
    for builder in both_kinds(secs(1)) {
        for (name, sees) in methods {
            for (age, is_live) in [(secs(1) - NANOSECOND, true), (secs(1), false)] {
                let (cache, clock) = unswept(builder.clone());
                clock.advance(age);
                assert_eq!(cache.entry_count(), 1);
                assert_eq!(sees(&cache), is_live, "{name} at {age:?} with {builder:?}");
            }
        }
    }
}

#[test]
fn an_entry_expires_on_the_real_clock_with_no_task_to_sweep_it() {
    for builder in both_kinds(millis(20)) {
        let cache = builder.build_manual().unwrap();
        cache.insert(7, (7, 0));

        // Not a sleep, which would overshoot by enough to hide a clock that lags.
        let stored_by = std::time::Instant::now();
        while stored_by.elapsed() < millis(20) {
            std::thread::yield_now();
        }

        assert_eq!(cache.get_if_present(&7), None);
    }
}

#[test]
fn reads_do_not_extend_a_lifetime_after_write() {
    on_routes(Route::READS, async |route| {
        let rig = route.rig(Builder::new().expire_after_write(secs(3)), Source::new());
        rig.cache.insert(7, (7, 0));

        for version in [0, 0, 1] {
            sleep(secs(1)).await;
            assert_eq!(rig.ask(7).await, Ok((7, version)));
        }
    });
}

#[test]
fn each_read_extends_a_lifetime_after_access() {
    on_routes(Route::READS, async |route| {
        let rig = route.rig(Builder::new().expire_after_access(secs(3)), Source::new());
        rig.cache.insert(7, (7, 0));
        for _ in 0..10 {
            sleep(secs(2)).await;
            assert_eq!(rig.ask(7).await, Ok((7, 0)));
        }

        sleep(millis(2999)).await;
        assert!(rig.cache.contains_key(&7));
        sleep(millis(10)).await;
        assert_eq!(rig.cache.entry_count(), 0);
    });
}

#[test]
fn only_get_if_present_is_an_access_among_the_ways_to_look() {
    let (cache, clock) = unswept(Builder::new().expire_after_access(secs(2)));
    cache.insert(8, (8, 0));
    clock.advance(secs(1));

    assert!(cache.peek(&7).is_some() && cache.contains_key(&7));
    assert!(cache.policy().age_of(&7).is_some());
    assert_eq!(cache.iter().count(), 2);
    cache.invalidate_if(|_, _| false);
    assert!(cache.get_if_present(&8).is_some());
    clock.advance(secs(1));

    assert_eq!([7, 8].map(|key| cache.contains_key(&key)), [false, true]);
}

#[test]
fn writing_over_a_value_starts_a_new_lifetime() {
    paused(async {
        for builder in both_kinds(secs(3)) {
            let cache = builder.build_manual().unwrap();
            cache.insert(7, (7, 0));
            sleep(secs(2)).await;

            cache.insert(7, (7, 1));
            sleep(millis(2999)).await;
            assert_eq!(cache.peek(&7), Some((7, 1)));

            sleep(millis(10)).await;
            assert_eq!(cache.entry_count(), 0);
        }
    });
}

#[test]
fn a_reload_starts_a_new_lifetime_after_write_but_is_no_access() {
    on_routes(Route::REFRESHES, async |route| {
        for (builder, left) in both_kinds(secs(3)).into_iter().zip([secs(3), secs(1)]) {
            let rig = route.rig(builder, Source::new());
            rig.cache.insert(7, (7, 0));
            sleep(secs(2)).await;

            assert_eq!(rig.ask(7).await, Ok((7, 1)));

            assert_eq!(rig.cache.policy().age_of(&7), Some(secs(0)));
            assert_eq!(rig.cache.policy().time_left(&7), Some(left));
        }
    });
}

#[test]
fn with_both_lifetimes_the_earlier_deadline_wins() {
    let builder = Builder::new()
        .expire_after_write(secs(5))
        .expire_after_access(secs(2));
    let (cache, clock) = unswept(builder);
    cache.insert(8, (8, 0));

    for second in 1..=5 {
        clock.advance(secs(1));
        assert_eq!(cache.get_if_present(&7).is_some(), second < 5);
        assert_eq!(cache.contains_key(&8), second < 2);
    }
}

#[test]
fn an_invalidated_entry_leaves_no_timer_for_its_successor() {
    paused(async {
        let builder = Builder::new().expire_after_write(secs(3)).maximum_size(1);
        let cache = builder.build_manual().unwrap();
        cache.insert(7, (7, 0));
        sleep(secs(2)).await;
        cache.invalidate(&7);
        cache.insert(8, (8, 0));

        sleep(secs(2)).await;

        assert_eq!(cache.peek(&8), Some((8, 0)));
    });
}

#[test]
fn a_cache_that_keeps_nothing_still_coalesces() {
    every_route(async |route| {
        let [after_write, after_access] = both_kinds(Duration::ZERO);
        for (builder, cause) in [
            (after_write, RemovalCause::Expired),
            (after_access, RemovalCause::Expired),
            (Builder::new().maximum_size(0), RemovalCause::Size),
            (
                Builder::new().maximum_weight(0).weigher(|_, _| 1),
                RemovalCause::Size,
            ),
        ] {
            let removals = Removals::new();
            let builder = builder.removal_listener(removals.listener());
            let rig = route.rig(builder, Source::taking(secs(1)));

            assert_eq!(
                futures::join!(rig.ask(7), rig.ask(7)),
                (Ok((7, 1)), Ok((7, 1)))
            );
            rig.cache.insert(8, (8, 0));

            assert_eq!((rig.source.call_count(), rig.cache.entry_count()), (1, 0));
            assert_eq!(removals.take(), [(7, (7, 1), cause), (8, (8, 0), cause)]);
        }
    });
}

#[test]
fn the_largest_settings_neither_panic_nor_lose_entries() {
    every_route(async |route| {
        let common = Builder::new()
            .initial_capacity(usize::MAX)
            .concurrency_level(usize::MAX)
            .expire_after_write(Duration::MAX)
            .expire_after_access(Duration::MAX)
            .refresh_after_write(Duration::MAX)
            .refresh_backoff(Duration::MAX, Duration::MAX)
            .stale_if_error(Duration::MAX)
            .cache_not_found_for(Duration::MAX)
            .load_timeout(Duration::MAX)
            .max_concurrent_loads(usize::MAX)
            .max_batch_size(usize::MAX)
            .jitter(0.5);
        let by_weight = common
            .clone()
            .maximum_weight(u64::MAX)
            .weigher(|_, _| u64::MAX / 2);
        let by_entry = common
            .clone()
            .expire_after(|_: &u64, _: &Row| Some(Duration::MAX));
        for builder in [common.maximum_size(u64::MAX), by_weight, by_entry] {
            let rig = route.rig(builder, Source::taking(secs(1)));
            assert_eq!(rig.ask(7).await, Ok((7, 1)));
            rig.cache.insert(8, (8, 0));

            sleep(DAY).await;
            rig.cache.clean_up().await;

            assert_eq!(rig.cache.get_all([7, 8]).await.unwrap().len(), 2);
            settle().await;
            assert_eq!(rig.source.call_count(), 1);
        }
    });
}

#[test]
fn lifetimes_of_centuries_do_not_wrap_around() {
    let century = 36_525 * DAY;
    for centuries in [2, 5, 6, 12, 1000] {
        for builder in both_kinds(century * centuries) {
            let (cache, clock) = unswept(builder);
            clock.advance(century);
            assert!(cache.get_if_present(&7).is_some());
            cache.insert(8, (8, 0));
            clock.advance(century - NANOSECOND);
            assert_eq!(cache.iter().count(), 2, "{centuries} centuries");
        }
    }
}

#[test]
fn each_entry_is_swept_within_milliseconds_of_its_own_deadline() {
    paused(async {
        for lifetime in [millis(1), millis(63), millis(4097), secs(300), DAY] {
            for builder in both_kinds(lifetime) {
                let ages = Removals::new();
                let record = ages.listener();
                let stored_at = |began: Instant, key| began + millis(37 * key);
                let began = Instant::now();
                let builder = builder.removal_listener(move |key, _, cause| {
                    record(key, stored_at(began, key).elapsed(), cause);
                });
                let cache = builder.build_manual().unwrap();
                for key in 0..50 {
                    cache.insert(key, (key, 0));
                    sleep(millis(37)).await;
                }
                sleep(lifetime).await;

                let ages = ages.take();
                assert_eq!(ages.len(), 50);
                for (_, age, _) in ages {
                    assert!(
                        (lifetime..lifetime + millis(5)).contains(&age),
                        "{age:?} for {lifetime:?}"
                    );
                }
            }
        }
    });
}

#[test]
fn writers_sweep_a_cache_that_has_no_background_task() {
    let (cache, clock) = unswept(Builder::new().expire_after_write(secs(1)));

    for key in 0..20_000 {
        cache.insert(key, (key, 0));
        clock.advance(millis(10));
    }

    assert!(
        cache.entry_count() < 1000,
        "{} entries",
        cache.entry_count()
    );
}

#[test]
fn time_that_is_paused_after_the_cache_was_built_is_followed() {
    let cache = Builder::new()
        .expire_after_write(secs(60))
        .build_manual()
        .unwrap();
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_time()
        .build()
        .unwrap();
    runtime.block_on(async {
        cache.insert(7, (7, 0));
        tokio::time::pause();

        tokio::time::advance(secs(30)).await;
        assert!(cache.get_if_present(&7).is_some());
        tokio::time::advance(secs(30)).await;
        assert!(cache.get_if_present(&7).is_none());
    });
}
