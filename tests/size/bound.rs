//! The size bound, by count and by weight, in caches of one segment and of many.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use larder::{AsyncCache, ManualClock, RemovalCause};

use crate::support::*;

/// From 4,096 entries a cache is split.
const SIZES: [u64; 5] = [1, 2, 100, 4096, 10_000];
/// From a weight of 65,536 likewise.
const WEIGHTS: [u64; 3] = [1000, 100_000, 1_000_000];

/// A row weighs its version.
fn weighted(maximum: u64) -> Builder {
    Builder::new()
        .maximum_weight(maximum)
        .weigher(|_, row| row.1.into())
}

/// A cache that holds `entries` rows of version 16, by count and by weight.
fn holding(entries: u64) -> [Builder; 2] {
    [Builder::new().maximum_size(entries), weighted(16 * entries)]
}

fn watched(builder: Builder) -> (AsyncCache<u64, Row>, Removals<u64, Row>) {
    let removals = Removals::new();
    let cache = builder.removal_listener(removals.listener()).build_manual();
    (cache.unwrap(), removals)
}

fn put(cache: &AsyncCache<u64, Row>, key: u64, weight: u64) {
    cache.insert(key, (key, weight.try_into().unwrap()));
}

fn fill(cache: &AsyncCache<u64, Row>, keys: std::ops::Range<u64>, weight: u64) {
    keys.for_each(|key| put(cache, key, weight));
}

fn weight_held(cache: &AsyncCache<u64, Row>) -> u64 {
    cache.iter().map(|(_, row)| u64::from(row.1)).sum()
}

#[test]
fn nothing_is_evicted_until_the_whole_cache_is_full_and_then_one_for_one() {
    for size in SIZES {
        for (cache, removals) in holding(size).map(watched) {
            fill(&cache, 0..size, 16);
            assert_eq!((cache.entry_count(), removals.take()), (size, vec![]));

            for key in size..size + 1000 {
                put(&cache, key, 16);
                assert!(cache.contains_key(&key), "the newcomer stays, in {size}");
                assert_eq!(removals.take_causes(), [RemovalCause::Size]);
            }
            assert_eq!(cache.iter().count() as u64, size);
        }
    }
}

#[test]
fn the_room_of_removed_entries_is_used_before_anything_is_evicted() {
    for size in SIZES {
        for (cache, removals) in holding(size).map(watched) {
            fill(&cache, 0..size, 16);
            cache.invalidate_keys(0..size / 2);
            fill(&cache, size..size + size / 2, 16);
            fill(&cache, size / 2..size + size / 2, 16);
            assert_eq!(cache.entry_count(), size);

            cache.invalidate_all();
            assert_eq!(cache.weighted_size(), 0);
            fill(&cache, 0..size, 16);

            assert!(!removals.take_causes().contains(&RemovalCause::Size));
        }
    }
}

#[test]
fn expired_entries_make_room_before_live_ones_do() {
    let clock = ManualClock::new();
    let builder = Builder::new()
        .maximum_size(100)
        .expire_after_write(secs(10));
    let (cache, removals) = watched(builder.clock(clock.clone()));
    fill(&cache, 0..50, 1);
    assert!((0..50).all(|key| cache.get_if_present(&key).is_some()));
    clock.advance(secs(5));
    fill(&cache, 50..100, 1);
    clock.advance(secs(6));

    fill(&cache, 100..150, 1);

    assert_eq!(removals.take_causes(), [RemovalCause::Expired; 50]);
    assert_eq!(cache.iter().count(), 100);
}

#[test]
fn any_entry_up_to_the_whole_bound_fits() {
    for bound in WEIGHTS {
        for weight in [bound * 6 / 10, bound] {
            for residents in [0, 500] {
                let (cache, _) = watched(weighted(bound));
                fill(&cache, 1..1 + residents, bound / 500);

                put(&cache, 0, weight);

                assert!(cache.contains_key(&0), "{weight} of {bound}");
                let expected = if residents == 0 { weight } else { bound };
                assert_eq!(
                    (cache.weighted_size(), weight_held(&cache)),
                    (expected, expected)
                );
            }
        }
    }
}

#[test]
fn a_heavy_entry_gives_way_in_its_turn() {
    for bound in WEIGHTS {
        let (cache, removals) = watched(weighted(bound));
        put(&cache, 0, bound);

        put(&cache, 1, 1);

        assert_eq!(
            removals.take(),
            [(0, (0, bound as u32), RemovalCause::Size)]
        );
        assert_eq!((cache.peek(&1), cache.weighted_size()), (Some((1, 1)), 1));
    }
}

#[test]
fn an_entry_heavier_than_the_bound_reaches_its_callers_and_evicts_nothing() {
    every_route(async |route| {
        for bound in WEIGHTS {
            let removals = Removals::new();
            let builder = weighted(bound).removal_listener(removals.listener());
            let rig = route.rig(builder, Source::taking(secs(1)));
            fill(&rig.cache, 10..20, bound / 10);
            let heavy = (7, bound as u32 + 1);
            rig.source.set_version(heavy.1);

            assert_eq!(
                futures::join!(rig.ask(7), rig.ask(7)),
                (Ok(heavy), Ok(heavy))
            );

            assert_eq!(removals.take(), [(7, heavy, RemovalCause::Size)]);
            assert_eq!(
                (rig.cache.entry_count(), rig.cache.weighted_size()),
                (10, bound)
            );
        }
    });
}

#[test]
fn an_update_too_heavy_to_keep_still_removes_the_old_value() {
    let (cache, removals) = watched(weighted(10));
    fill(&cache, 0..2, 5);

    put(&cache, 0, 11);

    let expected = [
        (0, (0, 5), RemovalCause::Replaced),
        (0, (0, 11), RemovalCause::Size),
    ];
    assert_eq!(removals.take(), expected);
    assert_eq!((cache.peek(&0), cache.weighted_size()), (None, 5));
}

#[test]
fn an_update_is_charged_the_difference_in_weight() {
    for bound in WEIGHTS {
        let (cache, removals) = watched(weighted(bound));
        let unit = bound / 100;
        fill(&cache, 0..100, unit);

        put(&cache, 0, 11 * unit);
        assert_eq!((cache.entry_count(), cache.weighted_size()), (90, bound));
        assert!(cache.contains_key(&0));

        put(&cache, 0, unit);
        assert_eq!(cache.weighted_size(), 90 * unit);
        removals.take();
        fill(&cache, 100..110, unit);
        assert_eq!(removals.take(), []);
    }
}

#[test]
fn an_entry_of_weight_zero_is_never_evicted_for_size() {
    for bound in WEIGHTS {
        let (cache, _) = watched(weighted(bound));
        fill(&cache, 0..2000, 0);
        put(&cache, 2000, 1);
        put(&cache, 2000, 0);

        fill(&cache, 3000..5000, bound / 100);
        put(&cache, 9000, bound);
        assert_eq!(cache.entry_count(), 2002);
        cache.policy().set_maximum(0);

        assert!((0..=2000).all(|key| cache.contains_key(&key)));
        assert_eq!((cache.entry_count(), cache.weighted_size()), (2001, 0));
    }
}

#[test]
fn an_entry_that_gains_weight_can_be_evicted() {
    for bound in WEIGHTS {
        let (cache, _) = watched(weighted(bound));
        put(&cache, 0, 0);
        put(&cache, 0, 1);

        put(&cache, 1, bound);

        assert_eq!((cache.peek(&0), cache.weighted_size()), (None, bound));
    }
}

#[test]
fn an_entry_of_weight_zero_still_expires() {
    paused(async {
        let (cache, removals) = watched(weighted(10).expire_after_write(secs(1)));
        put(&cache, 0, 0);

        tokio::time::sleep(secs(2)).await;

        assert_eq!(removals.take_causes(), [RemovalCause::Expired]);
    });
}

#[test]
fn weights_whose_sum_would_overflow_keep_the_bound() {
    for bound in [u64::MAX, u64::MAX - 1, 1 << 56] {
        let builder = Builder::new().maximum_weight(bound).record_stats();
        let (cache, _) = watched(builder.weigher(move |_, _| bound / 2 + 1));

        for key in 0..10 {
            put(&cache, key, 0);
            assert_eq!(Vec::from_iter(&cache), [(key, (key, 0))]);
            assert_eq!(cache.weighted_size(), bound / 2 + 1);
        }
    }
}

#[test]
fn mixed_weights_keep_the_bound_and_the_count_after_every_change() {
    for bound in WEIGHTS {
        let (cache, removals) = watched(weighted(bound));
        let (mut random, mut expected) = (fastrand::Rng::with_seed(bound), 0);
        for _ in 0..20_000 {
            let key = random.u64(..5000);
            let weight = match random.u32(..2000) {
                0 => random.u64(..=bound),
                _ => random.u64(..bound / 400 + 2),
            };
            put(&cache, key, weight);
            expected += weight;

            let mut largest_victim = None;
            for (_, row, cause) in removals.take() {
                expected -= u64::from(row.1);
                if cause == RemovalCause::Size {
                    largest_victim = largest_victim.max(Some(u64::from(row.1)));
                }
            }
            assert!(cache.contains_key(&key));
            assert_eq!(cache.weighted_size(), expected);
            assert!(expected <= bound);
            assert!(
                largest_victim.is_none_or(|victim| expected + victim > bound),
                "needless"
            );
        }
        assert_eq!(weight_held(&cache), expected);
    }
}

#[test]
fn a_value_just_loaded_is_there_for_the_next_read_even_among_hot_entries() {
    on_routes(Route::READS, async |route| {
        for size in [1, 10, 4096] {
            let rig = route.rig(Builder::new().maximum_size(size), Source::new());
            fill(&rig.cache, 0..size, 0);
            for key in (0..3).flat_map(|_| 0..size) {
                assert!(rig.cache.get_if_present(&key).is_some());
            }

            for key in size..size + 200 {
                assert_eq!([rig.ask(key).await, rig.ask(key).await], [Ok((key, 1)); 2]);
            }

            assert_eq!(rig.source.call_count(), 200);
        }
    });
}

#[test]
fn entries_that_are_read_again_outlast_a_scan_of_loads() {
    paused(async {
        for size in [200, 4096] {
            for builder in holding(size) {
                let Rig { cache, source, .. } = Route::BulkGet.rig(builder, Source::new());
                source.set_version(16);
                let (hot, mut cold) = (0..size / 4, size..);
                for _ in 0..4 {
                    cache.get_all(hot.clone()).await.unwrap();
                    cache
                        .get_all(cold.by_ref().take(size as usize / 2))
                        .await
                        .unwrap();
                }

                cache.get_all(cold.take(3 * size as usize)).await.unwrap();

                let kept = hot.filter(|key| cache.contains_key(key)).count() as u64;
                assert!(kept >= size / 4 * 9 / 10, "{kept} of {}", size / 4);
            }
        }
    });
}

#[test]
fn a_reload_does_not_protect_an_entry_from_eviction_as_a_read_or_an_insert_does() {
    paused(async {
        for (touch, survives) in [
            ("read", true),
            ("insert", true),
            ("refresh", false),
            ("peek", false),
        ] {
            let Rig { cache, .. } = Route::Get.rig(Builder::new().maximum_size(100), Source::new());
            fill(&cache, 5000..5100, 0);

            for key in 0..3000 {
                put(&cache, key, 0);
                match touch {
                    _ if !cache.contains_key(&0) => {}
                    "read" => assert!(cache.get_if_present(&0).is_some()),
                    "insert" => put(&cache, 0, 0),
                    "refresh" => assert!(cache.refresh(&0).await.is_ok()),
                    _ => assert!(cache.peek(&0).is_some()),
                }
            }

            assert_eq!(cache.contains_key(&0), survives, "{touch}");
        }
    });
}

#[test]
fn many_writers_overshoot_by_at_most_one_entry_each() {
    const WRITERS: u64 = 4;
    let by_count = |size| (Builder::new().maximum_size(size), size, 1);
    let by_weight = |bound| (weighted(bound), bound, bound / 50);
    for (builder, bound, heaviest) in [
        by_count(100),
        by_count(4096),
        by_weight(1000),
        by_weight(1 << 20),
    ] {
        let cache = builder.build_manual().unwrap();
        let peak = AtomicU64::new(0);

        std::thread::scope(|scope| {
            for writer in 0..WRITERS {
                let (cache, peak, mut random) = (&cache, &peak, fastrand::Rng::with_seed(writer));
                scope.spawn(move || {
                    for _ in 0..15_000 {
                        put(cache, random.u64(..20_000), random.u64(1..=heaviest));
                        peak.fetch_max(cache.weighted_size(), SeqCst);
                    }
                });
            }
        });

        assert!(peak.into_inner() <= bound + WRITERS * heaviest);
        assert!((bound / 2..=bound).contains(&cache.weighted_size()));
        assert_eq!(weight_held(&cache), cache.weighted_size());
    }
}

#[test]
fn writers_that_race_to_fill_a_cache_exactly_evict_nothing() {
    for (cache, removals) in holding(8192).map(watched) {
        std::thread::scope(|scope| {
            for start in (0..8192).step_by(2048) {
                let cache = &cache;
                scope.spawn(move || fill(cache, start..start + 2048, 16));
            }
        });

        assert_eq!((cache.entry_count(), removals.take()), (8192, vec![]));
    }
}

/// The share of hits, in percent, among skewed reads of twenty times as many keys as fit.
fn hit_ratio(builder: Builder, entries: u64, weight: u64) -> f64 {
    const READS: u32 = 30_000;
    let (cache, mut random) = (builder.build_manual().unwrap(), fastrand::Rng::with_seed(1));
    let is_hit = |_: &u32| {
        let key = (20.0 * entries as f64).powf(random.f64()) as u64;
        let miss = || put(&cache, key, weight);
        cache.get_if_present(&key).ok_or_else(miss).is_ok()
    };
    (0..READS).filter(is_hit).count() as f64 * 100.0 / f64::from(READS)
}

#[test]
fn a_few_heavy_entries_are_chosen_about_as_well_as_if_they_were_counted() {
    const HEAVY: u64 = 1 << 20;
    for entries in [150, 200] {
        let counted = hit_ratio(Builder::new().maximum_size(entries), entries, HEAVY);
        let weighed = hit_ratio(weighted(entries * HEAVY), entries, HEAVY);
        assert!(weighed > counted - 7.0, "{weighed}% against {counted}%");
    }
}
