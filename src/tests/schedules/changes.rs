//! `update`, `remove` and their kin, against each other and against loads.

use std::convert::Infallible;
use std::future::pending;

use super::explore::{begin, coin, explore};
use super::rig::{Rig, WRITTEN};
use crate::Update;
use crate::util::sync::interleave;

/// Adds `amount` to key 1, which counts as zero if it has no value.
async fn add(rig: &Rig, amount: u32) -> Option<u32> {
    let change = async |old: Option<u32>| {
        interleave();
        if coin() {
            tokio::task::yield_now().await;
        }
        Ok::<_, Infallible>(Update::Put(old.unwrap_or(0) + amount))
    };
    rig.cache.update(1, change).await.unwrap()
}

#[test]
fn updates_take_turns() {
    explore(async || {
        let rig = Rig::new(|builder| builder);
        race!(add(&rig, 1).await, add(&rig, 1).await, add(&rig, 1).await);
        assert_eq!(rig.cache.peek(&1), Some(3));
        rig.assert_accounted_for(1..=3);
        rig.finish();
    });
}

#[test]
fn an_update_that_is_dropped_gives_up_its_turn_or_its_place() {
    explore(async || {
        let rig = Rig::new(|builder| builder);
        let hang = || begin(rig.cache.update(1, |_| pending::<Result<_, ()>>()));
        let (running, waiting) = (hang(), hang());
        race!(drop(running), drop(waiting), add(&rig, 1).await);
        assert_eq!(rig.cache.peek(&1), Some(1));
        rig.finish();
    });
}

#[test]
fn an_update_builds_on_a_write_or_loses_to_it() {
    explore(async || {
        let rig = Rig::new(|builder| builder);
        rig.cache.insert(1, 10);
        race!(add(&rig, 1).await, rig.cache.insert(1, WRITTEN));
        assert!(rig.cache.peek(&1) >= Some(WRITTEN));
        rig.finish();
    });
}

#[test]
fn nothing_made_from_an_invalidated_value_is_stored() {
    explore(async || {
        let rig = Rig::new(|builder| builder.tags(|_, &value| (value >= WRITTEN).then_some("old")));
        let cache = &rig.cache;
        cache.insert(1, WRITTEN);
        race!(add(&rig, 1).await, {
            match (coin(), coin()) {
                (false, false) => cache.invalidate_all(),
                (false, true) => cache.invalidate_if(|_, &value| value >= WRITTEN),
                (true, false) => cache.invalidate_keys_if(|_| true),
                (true, true) => cache.invalidate_tag("old"),
            }
            assert!(cache.peek(&1) < Some(WRITTEN));
        });
        assert!(cache.peek(&1) < Some(WRITTEN));
        rig.finish();
    });
}

#[test]
fn an_update_beats_a_load() {
    explore(async || {
        let rig = Rig::new(|builder| builder);
        let (_, updated) = race!(rig.read(1).await, add(&rig, WRITTEN).await);
        assert!(updated >= Some(WRITTEN));
        assert_eq!(rig.cache.peek(&1), updated);
        rig.finish();
    });
}

#[test]
fn each_value_is_removed_by_one_caller() {
    explore(async || {
        let rig = Rig::new(|builder| builder);
        let cache = &rig.cache;
        cache.insert(1, WRITTEN);
        let removed = race!(
            cache.remove(&1),
            cache.remove(&1),
            cache.remove_if(&1, |_| true)
        );
        let removed = <[_; 3]>::from(removed).into_iter().flatten();
        assert_eq!(Vec::from_iter(removed), [WRITTEN]);
        rig.assert_accounted_for([WRITTEN]);
        rig.finish();
    });
}

#[test]
fn callers_that_each_drop_an_unfit_value_share_one_load() {
    explore(async || {
        let rig = Rig::new(|builder| builder);
        rig.cache.insert(1, WRITTEN);
        let get_fit = async || {
            rig.cache.remove_if(&1, |&value| value == WRITTEN);
            rig.read(1).await
        };
        assert_eq!(race!(get_fit().await, get_fit().await), (1, 1));
        rig.finish();
    });
}

#[test]
fn invalidate_keys_if_leaves_the_loads_of_other_keys_alone() {
    explore(async || {
        let rig = Rig::new(|builder| builder);
        race!(
            rig.read(1).await,
            rig.read(2).await,
            rig.cache.invalidate_keys_if(|&key| key == 2),
        );
        assert!(rig.cache.contains_key(&1));
        rig.finish();
    });
}
