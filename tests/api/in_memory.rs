//! The methods that are not async. None of these tests has a runtime.

use std::collections::{HashMap, HashSet};

use larder::{AsyncCache, CacheBuilder, ManualClock};

use crate::support::*;

type Numbers = AsyncCache<u64, u64>;

/// A cache of one segment and one of many, each mapping the keys below `entries` to themselves.
fn filled(entries: u64) -> [Numbers; 2] {
    [CacheBuilder::new().maximum_size(4000), CacheBuilder::new()].map(|builder| {
        let cache = builder.build_manual().unwrap();
        cache.insert_all((0..entries).map(|key| (key, key)));
        cache
    })
}

fn sorted_keys(cache: &Numbers) -> Vec<u64> {
    let mut keys: Vec<_> = cache.iter().map(|(key, _)| key).collect();
    keys.sort_unstable();
    keys
}

#[test]
fn a_value_can_be_stored_read_replaced_and_removed() {
    for cache in filled(0) {
        let look = || {
            (
                cache.get_if_present(&1),
                cache.peek(&1),
                cache.contains_key(&1),
            )
        };
        assert_eq!(look(), (None, None, false));

        cache.insert(1, 10);
        assert_eq!(look(), (Some(10), Some(10), true));
        cache.insert_all([(1, 11), (2, 20), (1, 12)]);
        assert_eq!(look(), (Some(12), Some(12), true));
        assert_eq!((cache.entry_count(), cache.weighted_size()), (2, 2));

        cache.invalidate(&1);
        cache.invalidate(&1);
        assert_eq!(look(), (None, None, false));
        assert_eq!((cache.entry_count(), cache.weighted_size()), (1, 1));
    }
}

#[test]
fn they_never_call_the_loader() {
    let Rig { cache, source, .. } = Route::Get.rig(Builder::new(), Source::new());

    assert_eq!((cache.get_if_present(&7), cache.peek(&7)), (None, None));
    assert_eq!(cache.compute(7, |old| old), None);

    assert_eq!((source.call_count(), cache.loads_in_flight()), (0, 0));
}

#[test]
fn a_stale_value_is_served_with_no_runtime_and_reloaded_once_there_is_one() {
    let clock = ManualClock::new();
    let builder = Builder::new()
        .refresh_after_write(secs(1))
        .clock(clock.clone());
    let Rig { cache, .. } = Route::Get.rig(builder, Source::new());
    cache.insert(7, (7, 0));
    clock.advance(secs(1));
    assert_eq!(cache.get_if_present(&7), Some((7, 0)));

    clock.advance(secs(1));
    paused(async {
        assert_eq!(cache.get_if_present(&7), Some((7, 0)));
        settle().await;
    });

    assert_eq!(cache.peek(&7), Some((7, 1)));
}

#[test]
fn invalidate_keys_takes_owned_or_borrowed_keys() {
    for cache in filled(6) {
        cache.invalidate_keys([0, 1, 99]);
        cache.invalidate_keys(HashSet::from([2, 3]).iter());

        assert_eq!(sorted_keys(&cache), [4, 5]);
    }
}

#[test]
fn invalidate_all_empties_the_cache_and_leaves_it_usable() {
    for cache in filled(3000) {
        cache.invalidate(&5);

        cache.invalidate_all();
        assert_eq!((cache.entry_count(), cache.weighted_size()), (0, 0));
        assert!((0..3000).all(|key| !cache.contains_key(&key)));

        cache.insert(1, 10);
        assert_eq!(Vec::from_iter(&cache), [(1, 10)]);
    }
}

#[test]
fn invalidate_if_judges_each_entry_once_and_removes_those_that_match() {
    for cache in filled(3000) {
        cache.invalidate(&0);
        let mut judged = Vec::new();

        cache.invalidate_if(|&key, &value| {
            judged.push(key);
            value % 3 != 0
        });

        judged.sort_unstable();
        assert_eq!(judged, Vec::from_iter(1..3000));
        assert_eq!(sorted_keys(&cache), Vec::from_iter((3..3000).step_by(3)));
    }
}

#[test]
fn invalidate_if_judges_a_value_that_replaced_the_one_it_condemned() {
    for (replacement, expected) in [(2, None), (3, Some(3))] {
        for cache in filled(1) {
            cache.invalidate_if(|&key, &value| {
                if value == 0 {
                    cache.insert(key, replacement);
                }
                value % 2 == 0
            });

            assert_eq!(cache.peek(&0), expected);
        }
    }
}

#[test]
fn invalidate_if_spares_an_entry_that_took_the_place_of_one_it_condemned() {
    for cache in filled(1) {
        cache.invalidate_if(|&key, _| {
            cache.invalidate(&0);
            cache.insert(1, 1);
            key == 0
        });

        assert_eq!(sorted_keys(&cache), [1]);
    }
}

#[test]
fn compute_creates_updates_and_removes() {
    for cache in filled(0) {
        let add_one = |old: Option<u64>| Some(old.map_or(10, |old| old + 1));

        assert_eq!(
            [cache.compute(1, add_one), cache.compute(1, add_one)],
            [Some(10), Some(11)]
        );
        assert_eq!(cache.peek(&1), Some(11));
        assert_eq!(
            [cache.compute(1, |_| None), cache.compute(1, |old| old)],
            [None; 2]
        );
        assert_eq!(cache.entry_count(), 0);
    }
}

#[test]
fn compute_runs_again_if_its_key_changes_meanwhile() {
    type Interference = (fn(&Numbers), Option<u64>);
    let interferences: [Interference; 3] = [
        (|cache| cache.insert(0, 5), Some(5)),
        (|cache| cache.invalidate(&0), None),
        (
            |cache| {
                cache.invalidate(&0);
                cache.insert(0, 5);
            },
            Some(5),
        ),
    ];
    for (interfere, then) in interferences {
        for result in [Some(9), None] {
            // The clock stands still, so the two values cannot be told apart by their age.
            let cache = CacheBuilder::new()
                .clock(ManualClock::new())
                .build_manual()
                .unwrap();
            cache.insert(0, 0);
            let mut seen = Vec::new();

            let computed = cache.compute(0, |old| {
                if seen.is_empty() {
                    interfere(&cache);
                }
                seen.push(old);
                result
            });

            assert_eq!(seen, [Some(0), then]);
            assert_eq!((computed, cache.peek(&0)), (result, result));
        }
    }
}

#[test]
fn compute_runs_once_if_only_other_keys_change() {
    for cache in filled(10) {
        let mut runs = 0;

        cache.compute(0, |_| {
            runs += 1;
            assert_eq!(cache.get_if_present(&0), Some(0));
            cache.invalidate(&1);
            cache.insert_all((2..200).map(|key| (key, runs)));
            Some(7)
        });

        assert_eq!((runs, cache.peek(&0)), (1, Some(7)));
    }
}

#[test]
fn compute_loses_no_update_to_other_threads() {
    for cache in filled(0) {
        let count =
            || (0..5000).for_each(|_| _ = cache.compute(1, |old| Some(old.unwrap_or(0) + 1)));

        std::thread::scope(|scope| (0..4).for_each(|_| _ = scope.spawn(count)));

        assert_eq!(cache.peek(&1), Some(20_000));
    }
}

#[test]
fn a_reader_never_finds_a_key_missing_while_it_is_being_replaced() {
    let cache = CacheBuilder::new()
        .maximum_size(1)
        .expire_after_write(DAY)
        .build_manual()
        .unwrap();
    cache.insert(1, 0);

    std::thread::scope(|scope| {
        let writer = scope.spawn(|| (1..50_000).for_each(|version| cache.insert(1, version)));
        let mut newest = 0;
        while !writer.is_finished() {
            let version = cache.get_if_present(&1).expect("the key is always there");
            assert!(version >= std::mem::replace(&mut newest, version));
        }
    });
}

#[test]
fn iter_yields_each_entry_once() {
    for entries in [0, 1, 3000] {
        for cache in filled(entries) {
            let mut iter = cache.iter();
            let seen: HashMap<_, _> = iter.by_ref().collect();

            assert_eq!(seen, (0..entries).map(|key| (key, key)).collect());
            assert_eq!((cache.iter().count() as u64, iter.next()), (entries, None));
        }
    }
}

#[test]
fn a_loop_over_the_cache_may_change_it() {
    for cache in filled(1000) {
        let mut seen = HashSet::new();

        for (key, value) in &cache {
            assert!(seen.insert(key), "{key} came twice");
            cache.invalidate(&key);
            cache.insert(key, value + 1);
            cache.insert(1000 + key % 1000, 0);
        }

        assert!((0..1000).all(|key| cache.peek(&key) == Some(key + 1)));
    }
}
