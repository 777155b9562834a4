//! `EvictionPolicy::Lru`.

use std::collections::HashSet;

use larder::{AsyncCache, CacheBuilder, CacheSpec, EvictionPolicy};

fn lru() -> CacheBuilder<u64, u64> {
    CacheBuilder::new().eviction_policy(EvictionPolicy::Lru)
}

fn read_or_insert(cache: &AsyncCache<u64, u64>, key: u64) {
    if cache.get_if_present(&key).is_none() {
        cache.insert(key, key);
    }
}

#[test]
fn the_most_recently_used_half_is_always_there() {
    let weight_of = |key: u64| 1 + key % 7;
    for (size, is_weighted) in [
        (2, false),
        (100, false),
        (100, true),
        (10_000, false),
        (10_000, true),
    ] {
        let bound = if is_weighted { 4 * size } else { size };
        let builder = match is_weighted {
            true => lru()
                .maximum_weight(bound)
                .weigher(move |&key, _| weight_of(key)),
            false => lru().maximum_size(bound),
        };
        let (cache, mut dice) = (
            builder.build_manual().unwrap(),
            fastrand::Rng::with_seed(size),
        );
        let mut history = Vec::new();
        for round in 0..40 {
            // Stretches with no miss, stretches with no hit, and stretches with both.
            let keys = Vec::from_iter(match round % 3 {
                0 => Vec::from_iter(cache.iter().map(|(key, _)| key)),
                1 => Vec::from_iter((0..size / 4 + 1).map(|_| dice.u64(..))),
                _ => Vec::from_iter((0..size).map(|_| dice.u64(..2 * size))),
            });
            keys.iter().for_each(|&key| read_or_insert(&cache, key));
            history.extend(keys);

            let (mut seen, mut weight) = (HashSet::new(), 0);
            for &key in history.iter().rev().filter(|&&key| seen.insert(key)) {
                weight += if is_weighted { weight_of(key) } else { 1 };
                if weight > bound / 2 {
                    break;
                }
                assert!(cache.contains_key(&key), "size {size}, round {round}");
            }
        }
    }
}

#[test]
fn frequency_counts_for_nothing() {
    let cache = lru().maximum_size(100).build_manual().unwrap();
    for key in 1..1000 {
        read_or_insert(&cache, 0);
        cache.insert(key, key);
    }
    assert!(cache.contains_key(&0));
    cache.insert_all((1000..1100).map(|key| (key, key)));
    assert!(!cache.contains_key(&0));
}

#[test]
fn a_lower_bound_and_a_snapshot_keep_the_most_recent() {
    let cache = lru().maximum_size(20_000).build_manual().unwrap();
    cache.insert_all((0..20_000).map(|key| (key, key)));
    (0..500).for_each(|key| read_or_insert(&cache, key));
    let restored = lru().maximum_size(1000).build_manual().unwrap();
    restored.restore(cache.snapshot());
    restored.insert_all((50_000..50_200).map(|key| (key, key)));
    cache.policy().set_maximum(1000);

    for cache in [cache, restored] {
        assert_eq!(cache.entry_count(), 1000);
        assert!((0..500).all(|key| cache.contains_key(&key)));
    }
}

#[test]
fn it_is_an_option_of_specs() {
    for text in ["evictionPolicy=lru", " eviction_policy = \"LRU\""] {
        let cache = CacheBuilder::<u64, u64>::from_spec(text)
            .unwrap()
            .build_manual()
            .unwrap();
        assert_eq!(cache.policy().spec().to_string(), "evictionPolicy=lru");
    }
    let error = "evictionPolicy=lfu".parse::<CacheSpec>().unwrap_err();
    assert!(error.to_string().contains("`adaptive` or `lru`"), "{error}");
}

#[test]
fn it_cannot_be_combined_with_a_miss_cost() {
    let builder = lru().maximum_size(1).miss_cost(|_, _| 1);
    let error = builder.build_manual().unwrap_err().to_string();
    assert!(
        error.contains("miss_cost") && error.contains("Lru"),
        "{error}"
    );
}
