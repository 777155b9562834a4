//! Hit ratios on the access patterns that each part of the policy is there for.

use std::ops::Range;

use super::model::{Dice, KeyCache, assert_above, laps, scramble};
use crate::eviction::usage::{TICKS_PER_TURNOVER, Tick};

/// Uses each key twice, some 600 new keys apart. LRU hits half the time with room for 1,000.
fn pairs(keys: Range<u64>) -> impl Iterator<Item = u64> {
    let mut dice = Dice(3);
    keys.flat_map(move |key| [key, key - dice.below(600)])
}

/// Reads each key three times. Time passes only with misses, so a few other keys come in between, or the
/// hits on the last keys would be taken for the burst that loaded them.
fn warming_up(keys: Range<u64>) -> impl Iterator<Item = u64> {
    let others = u64::MAX - 40..u64::MAX;
    keys.clone().chain(others).chain(laps(keys, 2))
}

#[test]
fn a_tiny_cache_keeps_the_entry_that_was_read() {
    for read in 0..2 {
        let mut model = KeyCache::new(2);
        model.run([0, 1, read, 2]);
        assert!(model.holds(read));
    }
}

#[test]
fn a_hot_set_survives_a_scan_so_long_that_stamps_wrap() {
    let mut model = KeyCache::new(200);
    model.run(warming_up(0..150));
    let turnovers_until_wrap = u64::from(Tick::MAX / TICKS_PER_TURNOVER) + 1;
    model.run(1000..8000 + 200 * turnovers_until_wrap);
    assert_eq!(model.run(0..150), 1.0);

    model.run(laps(200..350, 5));
    assert_above(model.run(200..350), 0.95);
}

#[test]
fn a_hot_set_survives_a_scan_that_reads_each_key_in_a_burst() {
    let mut model = KeyCache::new(1000);
    model.run(warming_up(0..900));
    model.run((1000..10_000).flat_map(|key| [key, key, key + 1, key]));
    assert_above(model.run(0..900), 0.995);
}

#[test]
fn a_loop_too_long_for_the_cache_hits_nearly_as_often_as_it_could() {
    for length in [1040, 1500, 4000] {
        let mut model = KeyCache::new(1000);
        model.run(laps(0..length, 20));
        assert_above(model.run(0..length), 0.95 * 1000.0 / length as f64);
    }
}

#[test]
fn a_loop_of_mixed_weights_does_not_wear_main_away() {
    let mut model = KeyCache::new(15_000);
    let hits = laps(0..1000, 50).filter(|&key| model.request(key, 1 << (scramble(key) % 9)));
    assert_above(hits.count() as f64 / 50_000.0, 0.2);
}

#[test]
fn a_new_loop_replaces_an_old_one() {
    let mut model = KeyCache::new(1000);
    model.run(laps(0..1500, 20));
    model.run(laps(2000..3500, 10));
    assert_above(model.run(2000..3500), 0.55);
}

#[test]
fn new_favourites_replace_old_ones() {
    let mut model = KeyCache::new(500);
    let mut dice = Dice(4);
    let mut phase = |base| model.run((0..30_000).map(|_| base + dice.skewed(14)));
    let first = phase(0);
    assert_above(first, 0.55);
    assert_above(phase(1 << 20), first - 0.03);
}

#[test]
fn the_split_adapts_to_recency_and_back() {
    let mut model = KeyCache::new(1000);
    let mut dice = Dice(5);
    let mut skewed = |model: &mut KeyCache| model.run((0..100_000).map(|_| dice.skewed(16)));
    let before = skewed(&mut model);

    model.run(pairs(100_000..110_000));
    assert_above(model.run(pairs(110_000..120_000)), 0.48);

    skewed(&mut model);
    assert_above(skewed(&mut model), before - 0.01);
}

#[test]
fn main_wins_its_room_back_when_recency_gives_way_to_a_loop() {
    let mut model = KeyCache::new(1000);
    model.run(pairs(100_000..120_000));
    model.run(laps(0..1400, 60));
    assert_above(model.run(0..1400), 0.6);
}

#[test]
fn a_working_set_that_slides_hits_nearly_as_often_as_under_lru() {
    let mut dice = Dice(6);
    let mut keys = (0..300_000).map(|time| time / 12 + dice.below(900));
    let mut model = KeyCache::new(1000);
    model.run(keys.by_ref().take(200_000));
    // LRU hits 0.90 of these.
    assert_above(model.run(keys), 0.87);
}

#[test]
fn a_scan_of_light_entries_leaves_most_of_a_heavy_hot_set() {
    let mut model = KeyCache::new(100_000);
    laps(0..95, 3).for_each(|key| _ = model.request(key, 1000));
    (1000..30_000).for_each(|key| _ = model.request(key, 10));
    assert_above(model.run(0..95), 0.75);
}
