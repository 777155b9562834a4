//! The one size bound, over segments that are locked one at a time.

use super::explore::explore;
use super::rig::{Rig, WRITTEN};
use crate::RemovalCause;

/// A cache in which a value weighs its last digit.
fn rig_of_weight(bound: u64) -> Rig {
    let weigher = |_: &u8, value: &u32| u64::from(value % 10);
    Rig::new(|builder| builder.maximum_weight(bound).weigher(weigher))
}

#[test]
fn nothing_is_evicted_until_the_whole_cache_is_full() {
    explore(async || {
        let rig = rig_of_weight(6);
        let cache = &rig.cache;
        race!(
            cache.insert(1, 11),
            cache.insert(2, 22),
            cache.insert(3, 33)
        );
        assert_eq!(cache.entry_count(), 3);
        rig.finish();
    });
}

#[test]
fn writers_never_evict_for_the_same_excess() {
    explore(async || {
        let rig = rig_of_weight(2);
        let cache = &rig.cache;
        cache.insert_all([(1, 11), (2, 21)]);
        race!(
            cache.insert(3, 31),
            cache.insert(4, 41),
            cache.insert(5, 51)
        );
        assert_eq!(cache.entry_count(), 2);
        rig.assert_accounted_for([11, 21, 31, 41, 51]);
        rig.finish();
    });
}

#[test]
fn writers_that_compete_for_one_place_leave_one_entry() {
    explore(async || {
        let rig = rig_of_weight(1);
        let cache = &rig.cache;
        race!(
            cache.insert(1, 11),
            cache.insert(2, 21),
            cache.get(&3).await.unwrap(),
        );
        assert_eq!(cache.entry_count(), 1);
        rig.assert_accounted_for([1, 11, 21]);
        rig.finish();
    });
}

#[test]
fn the_overshoot_is_at_most_one_entry_for_each_writer() {
    explore(async || {
        let rig = rig_of_weight(2);
        let cache = &rig.cache;
        let write = |keys: [u8; 3]| {
            for key in keys {
                cache.insert(key, WRITTEN + 1);
                assert!(cache.weighted_size() <= 3, "only the other one is writing");
            }
        };
        race!(write([1, 2, 3]), write([4, 5, 6]));
        rig.finish();
    });
}

#[test]
fn weights_add_up_after_replacements_evictions_and_invalidations() {
    explore(async || {
        let rig = rig_of_weight(9);
        let cache = &rig.cache;
        cache.insert_all([(1, 13), (2, 23), (3, 33), (4, 40)]);
        race!(
            cache.insert_all([(1, 57), (2, 60)]),
            cache.insert_all([(5, 79), (1, 81)]),
            cache.invalidate(&3),
        );
        assert_eq!(cache.peek(&4), Some(40));
        rig.assert_accounted_for([13, 23, 33, 40, 57, 60, 79, 81]);
        rig.finish();
    });
}

#[test]
fn a_shrinking_bound_holds_against_writers() {
    explore(async || {
        let rig = rig_of_weight(9);
        let cache = &rig.cache;
        cache.insert_all([(1, 11), (2, 21)]);
        race!(
            cache.policy().set_maximum(2),
            cache.insert(3, 35),
            cache.insert(4, 41),
        );
        assert!(cache.weighted_size() <= 2);
        assert!(rig.removals.heard().contains(&(35, RemovalCause::Size)));
        rig.assert_accounted_for([11, 21, 35, 41]);
        rig.finish();
    });
}

#[test]
fn a_loaded_value_survives_the_trimming_that_it_causes() {
    explore(async || {
        let rig = rig_of_weight(2);
        let cache = &rig.cache;
        cache.insert_all([(1, 11), (2, 21)]);
        race!(
            cache.get(&3).await.unwrap(),
            for key in [1, 2, 1, 2] {
                cache.get_if_present(&key);
            },
        );
        assert_eq!(cache.peek(&3), Some(1));
        rig.finish();
    });
}

#[test]
fn invalidate_all_and_eviction_report_each_value_once() {
    explore(async || {
        let rig = rig_of_weight(2);
        let cache = &rig.cache;
        cache.insert_all([(1, 11), (2, 21)]);
        race!(cache.invalidate_all(), cache.insert_all([(3, 31), (1, 41)]));
        assert!(cache.iter().all(|(_, value)| value > 21));
        rig.assert_accounted_for([11, 21, 31, 41]);
        rig.finish();
    });
}
