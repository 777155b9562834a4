//! The default policy keeps what was just stored, and follows a working set that moves.

use std::collections::HashMap;

use futures::FutureExt;
use larder::{AsyncCache, CacheBuilder, Update};

type Cache = AsyncCache<u64, u64>;

/// Keys from here up are hot keys, and those below are records or phases.
const HOT: u64 = 1 << 40;

fn by_count(size: u64) -> Cache {
    CacheBuilder::new()
        .maximum_size(size)
        .build_manual()
        .unwrap()
}

/// Weights are from 1 to 19, so it holds about `size` entries.
fn weighted(size: u64) -> CacheBuilder<u64, u64> {
    let builder = CacheBuilder::new().maximum_weight(10 * size);
    builder.weigher(|key: &u64, _| 1 + key * 7919 % 19)
}

fn by_weight(size: u64) -> Cache {
    weighted(size).build_manual().unwrap()
}

fn by_cost(size: u64) -> Cache {
    let builder = weighted(size).miss_cost(|key, _| [1, 10, 100][(key % 3) as usize]);
    builder.build_manual().unwrap()
}

/// Reads a key, loads it if it is missing, and says whether it was there.
fn load(cache: &Cache, key: u64) -> bool {
    let mut was_there = true;
    cache.blocking_get_or_init(&key, || {
        was_there = false;
        key
    });
    was_there
}

fn read(cache: &Cache, key: u64) -> bool {
    cache.get_if_present(&key).is_some()
}

fn remove(cache: &Cache, key: u64) -> bool {
    cache.remove(&key).is_some()
}

fn read_or_insert(cache: &Cache, key: u64) -> bool {
    let was_there = read(cache, key);
    if !was_there {
        cache.insert(key, key);
    }
    was_there
}

/// Records that are each stored, and perhaps claimed once some time later.
#[derive(Clone)]
struct Records {
    count: u64,
    /// How many inserts later a record is claimed.
    delay: std::ops::RangeInclusive<u64>,
    percent_claimed: u64,
    claim: fn(&Cache, u64) -> bool,
    /// How many hot keys there are, of which two are read for each insert.
    hot_keys: u64,
    /// The claims among this many first inserts are not counted.
    warm_up: u64,
}

impl Records {
    fn new(count: u64, delay: u64) -> Self {
        Self {
            count,
            delay: delay..=delay,
            percent_claimed: 100,
            claim: read,
            hot_keys: 0,
            warm_up: 0,
        }
    }

    #[track_caller]
    fn assert_found(&self, cache: Cache, least_percent: u64) {
        let (mut dice, mut due) = (fastrand::Rng::with_seed(1), HashMap::<u64, Vec<u64>>::new());
        let (mut claims, mut found) = (0, 0);
        for key in 0..self.count {
            cache.insert(key, key);
            if dice.u64(..100) < self.percent_claimed {
                due.entry(key + dice.u64(self.delay.clone()))
                    .or_default()
                    .push(key);
            }
            for old in due.remove(&key).unwrap_or_default() {
                let (was_there, counts) = ((self.claim)(&cache, old), key >= self.warm_up);
                (claims, found) = (
                    claims + u64::from(counts),
                    found + u64::from(counts && was_there),
                );
            }
            for _ in 0..self.hot_keys.min(2) {
                read_or_insert(&cache, HOT + dice.u64(..self.hot_keys));
            }
        }
        let delay = &self.delay;
        assert!(
            claims > 100 && found * 100 >= claims * least_percent,
            "{found} of {claims} at {delay:?}"
        );
    }
}

#[test]
fn records_that_are_read_once_are_found_in_a_full_cache() {
    for delay in [100, 200, 1000] {
        Records::new(60_000, delay).assert_found(by_count(10_000), 95);
    }
}

#[test]
fn records_that_are_removed_are_found_though_some_are_never_claimed() {
    let records = Records {
        percent_claimed: 80,
        claim: remove,
        ..Records::new(100_000, 500)
    };
    records.assert_found(by_count(10_000), 95);
}

#[test]
fn records_are_found_at_any_size_by_count_weight_or_cost() {
    for make in [by_count, by_weight, by_cost] {
        for (size, delay) in [(100, 40), (2000, 5), (2000, 950)] {
            for claim in [read, load, read_or_insert] {
                let records = Records {
                    claim,
                    warm_up: 10 * size,
                    ..Records::new(20 * size, delay)
                };
                records.assert_found(make(size), 90);
            }
        }
    }
}

#[test]
fn records_are_found_when_few_are_ever_read() {
    for (make, claim) in [
        (by_count as fn(_) -> _, read as fn(&_, _) -> _),
        (by_cost, remove),
    ] {
        let records = Records {
            percent_claimed: 2,
            claim,
            warm_up: 20_000,
            ..Records::new(50_000, 700)
        };
        records.assert_found(make(2000), 90);
    }
}

#[test]
fn records_that_are_read_at_uneven_delays_are_found_beside_hot_keys() {
    for percent_claimed in [5, 100] {
        let (delay, hot_keys, warm_up) = (1..=550, 400, 20_000);
        let records = Records {
            delay,
            percent_claimed,
            hot_keys,
            warm_up,
            ..Records::new(40_000, 0)
        };
        let cache = by_count(2000);
        records.assert_found(cache.clone(), 90);
        let kept = (0..hot_keys)
            .filter(|key| cache.contains_key(&(HOT + key)))
            .count();
        assert!(kept > 360, "{kept} hot keys were kept");
    }
}

/// The percent of hits when each of `phases` reads its own `keys` in order five times.
fn percent_of_phases(cache: &Cache, phases: u64, keys: u64, mut beside: impl FnMut()) -> u64 {
    let requests = (0..phases * 5 * keys).map(|time| time / (5 * keys) * keys + time % keys);
    let hits = requests
        .inspect(|_| beside())
        .filter(|&key| load(cache, key))
        .count();
    100 * hits as u64 / (phases * 5 * keys)
}

#[test]
fn a_job_that_works_through_one_set_of_keys_after_another_hits_nearly_as_under_lru() {
    for size in [2000, 20_000] {
        let percent = percent_of_phases(&by_count(size), 10, size / 10 * 8, || ());
        assert!(percent >= 75, "{percent}% at {size}");
    }
}

#[test]
fn a_small_cache_follows_the_phases_by_count_weight_or_cost() {
    for make in [by_count, by_weight, by_cost] {
        let percent = percent_of_phases(&make(200), 50, 160, || ());
        assert!(percent > 70, "{percent}%");
    }
}

#[test]
fn phases_are_followed_beside_hot_keys_and_after_other_traffic() {
    let (cache, mut dice) = (by_count(2000), fastrand::Rng::with_seed(1));
    let mut skewed = || _ = load(&cache, HOT + 2000_f64.powf(dice.f64()) as u64);
    (0..50_000).for_each(|_| skewed());
    let percent = percent_of_phases(&cache, 20, 1000, skewed);
    assert!(percent >= 70, "{percent}%");
}

#[test]
fn a_caller_who_loads_for_itself_keeps_part_of_a_loop_even_with_many_loads_at_once() {
    let (cache, mut hits) = (by_count(1000), 0);
    for start in (0..150_000).step_by(50) {
        let missing = (start..start + 50).map(|time| time % 1500);
        let missing = Vec::from_iter(missing.filter(|&key| !read(&cache, key)));
        hits += 50 - missing.len();
        cache.insert_all(missing.into_iter().map(|key| (key, key)));
    }
    assert!(hits > 85_000, "{hits} hits, where LRU has none");
}

#[test]
fn a_record_whose_updates_keep_it_stays_in_a_full_cache() {
    let (cache, mut fresh_starts) = (by_count(1000), 0);
    for other in 1..50_000 {
        cache.insert(other, other);
        if other % 200 == 0 {
            let refuse = cache.update(0, |record| {
                fresh_starts += u32::from(record.is_none());
                async move { Ok::<_, ()>(record.map_or(Update::Put(0), |_| Update::Keep)) }
            });
            refuse.now_or_never().unwrap().unwrap();
            // Other clients come back once, so that main has entries to choose from.
            (other - 200..other).for_each(|key| _ = load(&cache, key + 1));
        }
    }
    assert!(fresh_starts <= 2, "it started afresh {fresh_starts} times");
}
