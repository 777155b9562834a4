//! What survives a split, a merge, and a snapshot that is restored.

use super::model::{Dice, Model, assert_above, hash_of, laps};
use crate::eviction::queues::Queue;
use crate::eviction::{EvictionPolicy, Residents};

fn warm(mut model: Model, base: u64, requests: usize) -> Model {
    let mut dice = Dice(base);
    model.run((0..requests).map(|_| base + dice.skewed(14)));
    model
}

/// The keys that pass `keep` in each queue, from front to back, with their idle times and uses.
fn contents(model: &Model, keep: impl Fn(u64) -> bool) -> [Vec<(u64, u16, u8)>; 2] {
    let residents: &dyn Residents = &model.entries;
    [Queue::Probation, Queue::Main].map(|queue| {
        let entries = model.policy.queues.iter(queue).map(|slot| {
            let (&key, _) = model.slots.iter().find(|(_, s)| **s == slot).unwrap();
            let history = residents.history(slot);
            let idle = model.policy.now().since(history.last_used);
            (key, idle, history.uses)
        });
        entries.filter(|&(key, ..)| keep(key)).collect()
    })
}

#[test]
fn a_split_keeps_the_order_and_the_usage_of_each_half() {
    for whole in Model::both(400) {
        let whole = warm(whole, 0, 10_000);
        for half in 0..2 {
            let keep = |key| key % 2 == half;
            let part = Model::rebuilt(200, &[&whole], keep);
            assert_eq!(contents(&part, |_| true), contents(&whole, keep));
            assert_eq!(
                part.policy.by_cost.is_some(),
                whole.policy.by_cost.is_some()
            );
        }
    }
}

#[test]
fn a_merge_keeps_ages_although_the_donors_counted_different_times() {
    const BASE: u64 = 1 << 20;
    let old = warm(Model::new(300), 0, 20_000);
    let young = warm(Model::new(100), BASE, 1000);
    let before = [contents(&old, |_| true), contents(&young, |_| true)];

    let merged = Model::rebuilt(400, &[&old, &young], |_| true);
    assert_eq!(contents(&merged, |key| key < BASE), before[0]);
    assert_eq!(contents(&merged, |key| key >= BASE), before[1]);
    let [_, main] = contents(&merged, |_| true);
    let young_in_front = main[..100].iter().filter(|entry| entry.0 >= BASE).count();
    assert!((15..35).contains(&young_in_front), "{young_in_front}");
}

#[test]
fn a_compaction_keeps_the_ghosts() {
    let mut model = Model::new(100);
    model.run(0..150);
    let mut compacted = Model::rebuilt(100, &[&model], |_| true);
    let evicted = (0..150).filter(|&key| !model.holds(key));
    let ghosts = evicted.filter_map(|key| compacted.policy.ghosts.take(hash_of(key), 100));
    assert_eq!(ghosts.count(), 50);
}

#[test]
fn a_policy_rebuilt_with_no_entries_works() {
    let mut empty = Model::rebuilt(10, &[&warm(Model::new(100), 0, 1000)], |_| false);
    assert_above(empty.run(laps(0..10, 10)), 0.89);
    empty.run(0..100);
}

#[test]
fn an_empty_policy_is_small() {
    assert!(size_of::<EvictionPolicy>() <= 256);
}

#[test]
fn entries_that_were_read_are_worth_more_than_newer_ones_that_were_not() {
    for mut model in Model::both(1000) {
        model.run((0..500).chain(100..200).chain(500..1000));
        let saved = model.snapshot();
        assert!(saved[..100].iter().all(|(_, key)| (100..200).contains(key)));
    }
}

#[test]
fn a_costly_entry_is_worth_more() {
    let mut model = Model::by_cost(100, |key| if key == 40 { 50 } else { 1 });
    model.run(0..100);
    assert_eq!(model.snapshot()[0].1, 40);
}

#[test]
fn restored_entries_leave_least_valuable_first() {
    let by_cost = || Model::by_cost(1000, |key| 1 << (hash_of(key) % 7));
    for new in [|| Model::new(1000), by_cost] {
        let saved = warm(new(), 0, 30_000).snapshot();
        let mut restored = new();
        restored.restore(&saved);
        restored.bound = 500;
        restored.make_room(None);
        let kept = saved[..500].iter().filter(|&&(_, key)| restored.holds(key));
        let kept = kept.count();
        assert!(kept > 425, "{kept} of the better half were kept");
    }
}

#[test]
fn any_bits_can_be_restored_as_a_worth() {
    let saved: Vec<_> = (0..=u16::MAX).step_by(51).map(|w| (w, w.into())).collect();
    for mut model in Model::both(10) {
        model.restore(&saved);
        model.run([100_000]);
        assert_eq!(model.policy.len(), 10);
    }
}
