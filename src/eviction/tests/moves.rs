//! What survives a split, a merge, and a snapshot that is restored.

use super::model::{Dice, KeyCache, assert_above, hash_of, laps, scramble};
use crate::eviction::Evictor;
use crate::eviction::queue::Region;

fn warm(mut model: KeyCache, base: u64, requests: usize) -> KeyCache {
    let mut dice = Dice(base);
    model.run((0..requests).map(|_| base + dice.skewed(14)));
    model
}

/// The keys that pass `keep` in each queue, from front to back, with their idle times and uses.
fn contents(model: &KeyCache, keep: impl Fn(u64) -> bool) -> [Vec<(u64, u16, u8)>; 2] {
    [Region::Probation, Region::Main].map(|region| {
        let entries = model.evictor.links_in(region).map(|link| {
            let &(key, ref standing) = model.table.at(link);
            let history = standing.usage.history();
            let idle = history.idle_at(model.evictor.now());
            (key, idle, history.uses)
        });
        entries.filter(|&(key, ..)| keep(key)).collect()
    })
}

#[test]
fn a_split_keeps_the_order_and_the_usage_of_each_half() {
    for whole in KeyCache::both(400) {
        let mut whole = warm(whole, 0, 10_000);
        let halves = [0, 1].map(|half| contents(&whole, |key| key % 2 == half));
        for (half, before) in (0..).zip(halves) {
            let part = KeyCache::rebuilt(200, &mut [&mut whole], |key| key % 2 == half);
            assert_eq!(contents(&part, |_| true), before);
        }
    }
}

#[test]
fn a_merge_keeps_ages_although_the_donors_counted_different_times() {
    const BASE: u64 = 1 << 20;
    let mut old = warm(KeyCache::new(300), 0, 20_000);
    let mut young = warm(KeyCache::new(100), BASE, 1000);
    let before = [contents(&old, |_| true), contents(&young, |_| true)];

    let merged = KeyCache::rebuilt(400, &mut [&mut old, &mut young], |_| true);
    assert_eq!(contents(&merged, |key| key < BASE), before[0]);
    assert_eq!(contents(&merged, |key| key >= BASE), before[1]);
    let [_, main] = contents(&merged, |_| true);
    let young_in_front = main[..100].iter().filter(|entry| entry.0 >= BASE).count();
    assert!((15..35).contains(&young_in_front), "{young_in_front}");
}

#[test]
fn a_compaction_keeps_the_ghosts() {
    let mut model = KeyCache::new(100);
    model.run(0..150);
    let mut compacted = KeyCache::rebuilt(100, &mut [&mut model], |_| true);
    let evicted = (0..150).filter(|&key| !model.holds(key));
    let ghosts = evicted.filter_map(|key| compacted.evictor.take_ghost(hash_of(key)));
    assert_eq!(ghosts.count(), 50);
}

#[test]
fn an_evictor_rebuilt_with_no_entries_works() {
    let mut empty = KeyCache::rebuilt(10, &mut [&mut warm(KeyCache::new(100), 0, 1000)], |_| false);
    assert_above(empty.run(laps(0..10, 10)), 0.89);
    empty.run(0..100);
}

#[test]
fn an_empty_evictor_is_small() {
    assert!(size_of::<Evictor>() <= 256);
}

#[test]
fn entries_that_were_read_are_worth_more_than_newer_ones_that_were_not() {
    for mut model in KeyCache::both(1000) {
        model.run((0..500).chain(100..200).chain(500..1000));
        let saved = model.snapshot();
        assert!(saved[..100].iter().all(|(_, key)| (100..200).contains(key)));
    }
}

#[test]
fn a_costly_entry_is_worth_more() {
    let mut model = KeyCache::by_cost(100, |key| if key == 40 { 50 } else { 1 });
    model.run(0..100);
    assert_eq!(model.snapshot()[0].1, 40);
}

#[test]
fn restored_entries_leave_least_valuable_first() {
    let by_cost = || KeyCache::by_cost(1000, |key| 1 << (scramble(key) % 7));
    for new in [|| KeyCache::new(1000), by_cost] {
        let saved = warm(new(), 0, 30_000).snapshot();
        let mut restored = new();
        restored.restore(&saved);
        restored.bound = 500;
        restored.trim(None);
        let kept = saved[..500].iter().filter(|&&(_, key)| restored.holds(key));
        let kept = kept.count();
        assert!(kept > 425, "{kept} of the better half were kept");
    }
}

#[test]
fn any_bits_can_be_restored_as_a_worth() {
    let saved: Vec<_> = (0..=u16::MAX).step_by(51).map(|w| (w, w.into())).collect();
    for mut model in KeyCache::both(10) {
        model.restore(&saved);
        model.run([100_000]);
        assert_eq!(model.evictor.len(), 10);
    }
}
