//! What the store relies on, whatever the workload.

use super::model::{Dice, Model, hash_of};
use crate::eviction::policy::MAX_SPARED;
use crate::eviction::{Residents, Tick};

#[test]
fn there_is_no_victim_without_an_unprotected_entry() {
    for mut model in Model::both(10) {
        assert_eq!(model.policy.step(None, &model.entries), None);
        model.run([7]);
        let only = Some(model.slots[&7]);
        assert_eq!(model.policy.step(only, &model.entries), None);
        assert_eq!(model.policy.step(None, &model.entries), only);
    }
}

#[test]
fn any_entry_can_be_protected_while_all_others_go() {
    for kept in 0..50 {
        for mut model in Model::both(50) {
            model.run(0..50);
            model.bound = 1;
            model.make_room(Some(model.slots[&kept]));
            assert!(model.holds(kept));
        }
    }
}

#[test]
fn a_named_victim_stays_until_it_is_evicted() {
    for mut model in Model::both(10) {
        model.run(0..10);
        let victim = model.policy.step(None, &model.entries);
        assert!(victim.is_some());
        assert_eq!(model.policy.step(None, &model.entries), victim);
        model.validate();
    }
}

#[test]
fn the_hand_reaches_a_victim_though_hits_outrun_it() {
    for mut model in Model::both(20) {
        model.run(0..20);
        let victim = (0..=MAX_SPARED).find_map(|step| {
            for &slot in model.slots.values() {
                let now = Tick(1000 + step);
                model.entries.usage(slot).touch(now);
            }
            model.policy.step(None, &model.entries)
        });
        assert!(victim.is_some());
    }
}

#[test]
fn an_entry_as_heavy_as_the_bound_displaces_everything() {
    for mut model in Model::both(100) {
        model.run(0..100);
        model.request(100, 100);
        assert_eq!(model.policy.len(), 1);
        assert!(model.holds(100));
    }
}

#[test]
fn a_miss_needs_few_lookups() {
    let mut model = Model::new(1000);
    let mut dice = Dice(1);
    let misses = 100_000.0 * (1.0 - model.run((0..100_000).map(|_| dice.skewed(16))));
    assert!((model.entries.usage_lookups.get() as f64) < 2.0 * misses);
}

#[test]
fn random_operations_keep_the_books_straight() {
    let huge = u128::from(u64::MAX);
    let hashers: [fn(u64) -> u32; 3] = [hash_of, |_| 0, |_| u32::MAX];
    for hasher in hashers {
        for (bound, unit) in [(4, 1), (9, 1), (200, 1), (huge * 30, u64::MAX / 4)] {
            let cost_of = |key| [0, 1, 1000, u64::MAX][key as usize % 4];
            for mut model in [Model::new(bound), Model::by_cost(bound, cost_of)] {
                model.entries.hasher = hasher;
                let mut dice = Dice(2);
                for _ in 0..5000 {
                    let (key, weight) = (dice.skewed(9), unit * (1 + dice.below(4)));
                    match dice.below(10) {
                        0 => model.invalidate(key),
                        1 => model.reweigh(key, weight),
                        _ => assert!(model.request(key, weight) || model.holds(key)),
                    }
                    model.validate();
                }
            }
        }
    }
}
