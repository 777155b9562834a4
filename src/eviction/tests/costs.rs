//! Eviction with `miss_cost`.

use super::model::{Dice, KeyCache, assert_above, laps, scramble};

#[test]
fn equal_costs_hit_as_often_as_the_default() {
    let mut dice = Dice(1);
    let workloads: [Vec<u64>; 4] = [
        (0..60_000).map(|_| dice.skewed(16)).collect(),
        (0..60_000)
            .map(|t| t / 10_000 * 800 + dice.below(800))
            .collect(),
        laps(0..1040, 30).collect(),
        laps(0..2000, 30).collect(),
    ];
    for keys in workloads {
        let [default, by_cost] = KeyCache::both(1000).map(|mut model| model.run(keys.clone()));
        assert_above(by_cost, default - 0.015);
    }
}

#[test]
fn the_costly_part_of_a_loop_is_the_part_kept() {
    let mut model = KeyCache::by_cost(500, |key| if key % 5 == 0 { 100 } else { 1 });
    model.run(laps(0..2000, 4));
    assert_above(model.run((0..2000).step_by(5)), 0.98);
}

#[test]
fn light_entries_are_kept_before_heavy_ones_of_the_same_cost() {
    let mut dice = Dice(2);
    let keys: Vec<_> = (0..60_000).map(|_| dice.below(4000)).collect();
    let [default, by_cost] = KeyCache::both(20_000).map(|mut model| {
        let hit = |&&key: &&u64| model.request(key, 1 << (scramble(key) % 9));
        keys.iter().filter(hit).count() as f64 / keys.len() as f64
    });
    assert_above(by_cost, default + 0.1);
}

#[test]
fn cheap_keys_that_want_a_long_probation_do_not_displace_costly_ones() {
    const COSTLY: u64 = 1 << 30;
    let mut model = KeyCache::by_cost(1000, |key| if key >= COSTLY { 100 } else { 1 });
    let mut dice = Dice(3);
    model.run((0..200_000).map(|time| match time % 20 {
        0 => COSTLY + time / 20 % 600,
        _ => time / 3 + dice.below(700),
    }));
    assert_above(model.run(COSTLY..COSTLY + 600), 0.9);
}

#[test]
fn a_costly_entry_outlasts_a_scan_but_leaves_once_it_is_no_longer_used() {
    let costs: [fn(u64) -> u64; 3] = [
        |key| if key < 5 { 1000 } else { 1 },
        |key| if key < 5 { u64::MAX } else { 1 },
        |key| if key < 5 { u64::MAX } else { 0 },
    ];
    for cost_of in costs {
        for bound in [10, 500] {
            let mut model = KeyCache::by_cost(bound, cost_of);
            model.run(laps(0..5, 3));
            model.run(100..100 + 20 * bound);
            assert!((0..5).all(|key| model.holds(key)));
            model.run(1_000_000..1_000_000 + 120 * bound);
            assert!((0..5).all(|key| !model.holds(key)));
        }
    }
}

#[test]
fn entries_that_cost_nothing_are_still_ranked_by_use() {
    let [free, paid] = [|_| 0, |_| 1].map(|cost_of: fn(u64) -> u64| {
        let mut dice = Dice(4);
        KeyCache::by_cost(500, cost_of).run((0..30_000).map(|_| dice.skewed(14)))
    });
    assert_above(free, paid - 0.01);
}

#[test]
fn the_work_of_a_miss_does_not_grow_with_the_cache() {
    for bound in [100, 10_000] {
        let mut model = KeyCache::by_cost(bound, |key| 1 << (scramble(key) % 20));
        let mut dice = Dice(5);
        let misses = 100_000.0 * (1.0 - model.run((0..100_000).map(|_| dice.skewed(20))));
        assert!((model.table.lookups as f64) < 12.0 * misses);
    }
}
