//! What the store relies on, whatever the workload.

use super::model::{Dice, KeyCache, hash_of};
use crate::eviction::Residents;
use crate::eviction::evictor::MAX_SPARED;
use crate::eviction::usage::History;
use crate::key::KeyHash;

#[test]
fn there_is_no_victim_without_an_unprotected_entry() {
    for mut model in KeyCache::both(10) {
        assert_eq!(model.step(None), None);
        model.run([7]);
        let only = Some(model.links[&7]);
        assert_eq!(model.step(only), None);
        assert_eq!(model.step(None), only);
    }
}

#[test]
fn any_entry_can_be_protected_while_all_others_go() {
    for kept in 0..50 {
        for mut model in KeyCache::both(50) {
            model.run(0..50);
            model.bound = 1;
            model.trim(Some(model.links[&kept]));
            assert!(model.holds(kept));
        }
    }
}

#[test]
fn a_named_victim_stays_until_it_is_evicted() {
    for mut model in KeyCache::both(10) {
        model.run(0..10);
        let victim = model.step(None);
        assert!(victim.is_some());
        assert_eq!(model.step(None), victim);
        model.validate();
    }
}

#[test]
fn the_hand_reaches_a_victim_though_hits_outrun_it() {
    for mut model in KeyCache::both(20) {
        model.run(0..20);
        let victim = (0..=MAX_SPARED).find_map(|_| {
            for &link in model.links.values() {
                let usage = &mut model.table.standing(link.bucket).unwrap().usage;
                usage.set_history(History {
                    referenced: true,
                    ..usage.history()
                });
            }
            model.step(None)
        });
        assert!(victim.is_some());
    }
}

#[test]
fn an_entry_as_heavy_as_the_bound_displaces_everything() {
    for mut model in KeyCache::both(100) {
        model.run(0..100);
        model.request(100, 100);
        assert_eq!(model.evictor.len(), 1);
        assert!(model.holds(100));
    }
}

#[test]
fn a_miss_needs_few_lookups() {
    let mut model = KeyCache::new(1000);
    let mut dice = Dice(1);
    let misses = 100_000.0 * (1.0 - model.run((0..100_000).map(|_| dice.skewed(16))));
    // One is for the new entry itself.
    assert!((model.table.lookups as f64) < 3.0 * misses);
}

#[test]
fn random_operations_keep_the_books_straight() {
    let hashers: [fn(u64) -> KeyHash; 3] = [
        hash_of,
        |_| KeyHash::from_bits(0),
        |_| KeyHash::from_bits(u32::MAX),
    ];
    for hasher in hashers {
        for (bound, unit) in [(4, 1), (9, 1), (200, 1), (u64::MAX, u64::MAX / 120)] {
            let cost_of = |key| [0, 1, 1000, u64::MAX][key as usize % 4];
            for mut model in [KeyCache::new(bound), KeyCache::by_cost(bound, cost_of)] {
                model.hasher = hasher;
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
