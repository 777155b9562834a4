//! Eviction by what a miss costs.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use larder::{AsyncCache, CacheBuilder};

/// A value that states its own weight and cost.
#[derive(Clone, Copy)]
struct Item {
    weight: u64,
    cost: u64,
}

type Cache = AsyncCache<u64, Item>;

fn costing(cost: u64) -> Item {
    Item { weight: 1, cost }
}

fn by_count(maximum: u64) -> CacheBuilder<u64, Item> {
    CacheBuilder::new().maximum_size(maximum)
}

fn by_weight(maximum: u64) -> CacheBuilder<u64, Item> {
    let builder = CacheBuilder::new().maximum_weight(maximum);
    builder.weigher(|_, item: &Item| item.weight)
}

fn with_costs(builder: CacheBuilder<u64, Item>) -> Cache {
    let builder = builder.miss_cost(|_, item| item.cost);
    builder.build_manual().unwrap()
}

/// Reads each key, stores it if it missed, and returns the fraction of the cost that hits saved.
fn replay(cache: &Cache, keys: impl IntoIterator<Item = u64>, item: impl Fn(u64) -> Item) -> f64 {
    let (mut saved, mut total) = (0.0, 0.0);
    for key in keys {
        let item = item(key);
        total += item.cost as f64;
        match cache.get_if_present(&key) {
            Some(_) => saved += item.cost as f64,
            None => cache.insert(key, item),
        }
    }
    saved / total
}

fn uniform(keys: u64, requests: u64) -> impl Iterator<Item = u64> {
    let mut dice = fastrand::Rng::with_seed(1);
    (0..requests).map(move |_| dice.u64(..keys))
}

fn held(cache: &Cache, keys: Range<u64>) -> usize {
    keys.filter(|key| cache.contains_key(key)).count()
}

#[test]
fn more_cost_is_saved_than_by_default_in_a_cache_of_any_size() {
    let item = |key| costing(if key % 10 == 0 { 100 } else { 1 });
    for size in [100, 10_000] {
        let caches = [
            by_count(size).build_manual().unwrap(),
            with_costs(by_count(size)),
        ];
        let [default, by_cost] = caches.map(|c| replay(&c, uniform(5 * size, 30 * size), item));
        assert!(by_cost > 2.0 * default, "{by_cost} against {default}");
    }
}

#[test]
fn a_cost_of_one_makes_a_weighted_cache_hit_more_often() {
    let item = |key: u64| Item {
        weight: 1 << (key % 10),
        cost: 1,
    };
    let caches = [
        by_weight(30_000).build_manual().unwrap(),
        with_costs(by_weight(30_000)),
    ];
    let [default, by_cost] = caches.map(|cache| replay(&cache, uniform(4000, 60_000), item));
    assert!(by_cost > default + 0.05, "{by_cost} against {default}");
}

#[test]
fn a_heavy_entry_is_kept_if_its_cost_is_in_proportion() {
    let cache = with_costs(by_weight(1000));
    let heavy = |key| Item {
        weight: 100,
        cost: if key < 3 { 100_000 } else { 1 },
    };
    replay(&cache, 0..6, heavy);
    replay(&cache, uniform(3000, 10_000).map(|key| key + 10), |_| {
        costing(1)
    });
    assert_eq!((held(&cache, 0..3), held(&cache, 3..6)), (3, 0));
}

#[test]
fn a_costly_entry_outlasts_cheap_traffic_but_not_for_ever() {
    for cost in [10_000, u64::MAX] {
        let cache = with_costs(by_count(100));
        replay(&cache, 0..50, |_| costing(cost));
        replay(&cache, 1000..2000, |_| costing(1));
        assert_eq!(held(&cache, 0..50), 50);
        replay(&cache, 2000..17_000, |_| costing(1));
        assert_eq!(held(&cache, 0..50), 0);
    }
}

#[test]
fn a_replaced_value_is_judged_by_its_new_cost() {
    let cache = with_costs(by_count(100));
    replay(&cache, 0..100, |key| {
        costing(if key < 50 { 10_000 } else { 1 })
    });
    (0..25).for_each(|key| cache.insert(key, costing(1)));
    (50..75).for_each(|key| cache.insert(key, costing(10_000)));
    replay(&cache, 1000..2000, |_| costing(100));
    assert_eq!(held(&cache, 0..25), 0);
    assert_eq!(held(&cache, 25..75), 50);
}

#[test]
fn lowering_the_bound_evicts_the_cheap_entries() {
    let cache = with_costs(by_count(1000));
    replay(&cache, 0..1000, |key| {
        costing(if key < 300 { 1000 } else { 1 })
    });
    cache.policy().set_maximum(500);
    assert_eq!(held(&cache, 0..1000), 500);
    assert!(held(&cache, 0..300) >= 295);
}

#[test]
fn the_bound_holds_and_a_new_value_is_readable_at_extreme_costs() {
    let cache = with_costs(by_weight(500));
    for key in uniform(2000, 10_000) {
        let item = Item {
            weight: 1 + key % 7,
            cost: [0, 1, u64::MAX][key as usize % 3],
        };
        cache.insert(key, item);
        assert!(cache.contains_key(&key));
        assert!(cache.weighted_size() <= 500);
    }
}

#[test]
fn the_cost_is_asked_once_for_each_value_stored() {
    let calls = Arc::new(AtomicU64::new(0));
    let counter = calls.clone();
    let builder = by_count(10).miss_cost(move |_, _| counter.fetch_add(1, SeqCst));
    let cache = builder.build_manual().unwrap();
    replay(&cache, (0..100).flat_map(|key| [key, key]), costing);
    assert_eq!(calls.load(SeqCst), 100);
}
