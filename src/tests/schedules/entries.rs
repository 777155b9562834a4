//! The calls of `entry`, the hold of an update, and `get_all_or_try_init`.

use std::collections::HashMap;
use std::future::pending;
use std::time::Duration;

use super::explore::{begin, coin, explore, one_of, settle};
use super::rig::{MINUTE, Rig, WRITTEN};
use crate::util::sync::interleave;
use crate::{Entry, Origin, RemovalCause, Update};

/// Reads key 1 with an `init` or with the cache's loader, and rejects [`WRITTEN`].
async fn read_fit(rig: &Rig, lifetime: Duration) -> Entry<u32> {
    let selector = rig.cache.entry(&1).expire_after(lifetime);
    let selector = selector.reload_if(|&value| {
        interleave();
        value == WRITTEN
    });
    let init = async { rig.source.read(&[1]).await.unwrap()[0].1 };
    match coin() {
        true => selector.or_init(init).await,
        false => selector.get().await.unwrap(),
    }
}

async fn init_all(rig: &Rig, keys: [u8; 2]) -> HashMap<u8, u32> {
    let init = |keys: Vec<u8>| async move { rig.source.read(&keys).await };
    rig.cache.get_all_or_try_init(keys, init).await.unwrap()
}

#[test]
fn callers_who_reject_one_value_share_one_load() {
    explore(async || {
        let rig = Rig::new(|builder| builder.expire_after_write(MINUTE).stale_if_error(MINUTE));
        rig.cache.insert(1, WRITTEN);
        // An expired value is judged by other code than a live one.
        rig.advance(one_of(&[Duration::ZERO, MINUTE]));
        let read = async || read_fit(&rig, MINUTE).await.into_value();
        assert_eq!(race!(read().await, read().await), (1, 1));
        assert_eq!((rig.cache.peek(&1), rig.call_count()), (Some(1), 1));
        rig.assert_accounted_for([1, WRITTEN]);
        rig.finish();
    });
}

#[test]
fn nothing_made_from_a_rejected_fallback_is_stored() {
    explore(async || {
        let rig = Rig::new(|builder| builder.expire_after_write(MINUTE).stale_if_error(MINUTE));
        rig.cache.insert(1, WRITTEN);
        let (gate, opened) = tokio::sync::oneshot::channel();
        let update = begin(rig.cache.entry(&1).update(async |old| {
            opened.await.unwrap();
            Update::Put(old.unwrap() + 1)
        }));
        rig.advance(MINUTE);
        gate.send(()).unwrap();
        let (updated, _) = race!(update.await, read_fit(&rig, MINUTE).await);
        let was_dropped = (rig.removals.heard()).contains(&(WRITTEN, RemovalCause::Explicit));
        assert_ne!(updated.is_applied(), was_dropped);
        rig.finish();
    });
}

#[test]
fn every_caller_is_told_the_lifetime_that_the_leader_chose() {
    explore(async || {
        let rig = Rig::new(|builder| builder.expire_after_write(MINUTE));
        let (first, second, _) = race!(
            read_fit(&rig, 2 * MINUTE).await,
            read_fit(&rig, 3 * MINUTE).await,
            rig.read(1).await,
        );
        let has_led = |entry: &Entry<u32>| entry.origin() == Origin::Loaded;
        let lifetime = match (has_led(&first), has_led(&second)) {
            (true, true) => panic!("one load had two leaders"),
            (true, false) => 2 * MINUTE,
            (false, true) => 3 * MINUTE,
            (false, false) => MINUTE,
        };
        for entry in [first, second] {
            assert!([Origin::Loaded, Origin::Joined, Origin::Hit].contains(&entry.origin()));
            assert_eq!(
                (entry.age(), entry.time_left()),
                (Duration::ZERO, Some(lifetime))
            );
        }
        assert_eq!(rig.cache.policy().time_left(&1), Some(lifetime));
        rig.finish();
    });
}

#[test]
fn a_caller_who_takes_a_load_over_gives_it_its_own_lifetime() {
    explore(async || {
        let rig = Rig::new(|builder| builder);
        let runner = begin(rig.cache.entry(&1).expire_after(MINUTE).or_init(pending()));
        let (_, entry) = race!(drop(runner), read_fit(&rig, 2 * MINUTE).await);
        assert_eq!(
            (entry.origin(), entry.time_left()),
            (Origin::Loaded, Some(2 * MINUTE))
        );
        rig.finish();
    });
}

#[test]
fn a_time_left_applies_to_the_value_before_a_refresh_or_to_the_one_after() {
    explore(async || {
        let rig = Rig::new(|builder| builder.expire_after_write(3 * MINUTE));
        let cache = &rig.cache;
        cache.insert(1, WRITTEN);
        let (_, (before, after)) = race!(cache.refresh(&1).await.unwrap(), {
            let before = cache.peek(&1);
            assert!(cache.entry(&1).set_time_left(MINUTE));
            (before, cache.peek(&1))
        });
        let left = cache.policy().time_left(&1).unwrap();
        assert!(left == MINUTE && after == Some(1) || left == 3 * MINUTE && before != Some(1));
        rig.advance(MINUTE);
        assert_eq!(cache.peek(&1), (left > MINUTE).then_some(1));
        cache.clean_up().await;
        assert_eq!(cache.entry_count(), u64::from(left > MINUTE));
        rig.assert_accounted_for([1, WRITTEN]);
        rig.finish();
    });
}

#[test]
fn a_held_value_outlasts_eviction_and_resizing_and_gets_its_weight_back() {
    explore(async || {
        let weigher = |_: &u8, value: &u32| u64::from(value % 10);
        let rig = Rig::new(|builder| builder.maximum_weight(4).weigher(weigher));
        let (cache, key) = (&rig.cache, one_of(&[1, 2, 3, 4]));
        cache.store().use_tiny_segments();
        cache.insert(key, 12);
        let choice = one_of(&[Update::Keep, Update::Put(23), Update::Remove]);
        let (gate, opened) = tokio::sync::oneshot::channel();
        let mut update = begin(cache.entry(&key).update(async |_| {
            opened.await.unwrap();
            assert!(!rig.removals.heard().contains(&(12, RemovalCause::Size)));
            choice
        }));
        let (is_dropped, clears) = (coin(), coin());
        let others = [(11, 31), (12, 44), (13, 50), (14, 60), (15, 70), (16, 83)];
        // In some runs the value has been chosen for eviction before the race begins.
        let (early, late) = others.split_at(one_of(&[0, 2]));
        cache.insert_all(early.iter().copied());
        let (is_applied, ..) = race!(
            {
                interleave();
                gate.send(()).unwrap();
                let is_applied = !is_dropped && update.as_mut().await.is_applied();
                drop(update);
                is_applied
            },
            cache.insert_all(late.iter().copied()),
            clears.then(|| cache.invalidate_all()),
        );
        assert!(clears || is_applied == (!is_dropped && choice != Update::Keep));
        let weights = cache.iter().map(|(key, value)| weigher(&key, &value));
        assert_eq!(cache.weighted_size(), weights.sum::<u64>());
        let put = (is_applied && choice == Update::Put(23)).then_some(23);
        rig.assert_accounted_for(others.map(|it| it.1).into_iter().chain([12]).chain(put));
        rig.finish();
    });
}

#[test]
fn a_count_that_expires_during_an_update_is_added_up_once() {
    explore(async || {
        let rig = Rig::new(|builder| builder.expire_after_write(MINUTE));
        let cache = &rig.cache;
        cache.insert(1, WRITTEN);
        let add_one = async |count: Option<u32>| {
            interleave();
            Update::Put(count.unwrap_or(0) + 1)
        };
        race!(cache.entry(&1).update(add_one).await, {
            rig.advance(MINUTE);
            cache.clean_up().await;
        });
        cache.invalidate_all();
        settle();
        let heard = rig.removals.heard().into_iter();
        let counts = heard.filter(|&(_, cause)| cause != RemovalCause::Replaced);
        assert_eq!(counts.map(|(count, _)| count).sum::<u32>(), WRITTEN + 1);
        rig.finish();
    });
}

#[test]
fn overlapping_bulk_inits_load_each_key_once_though_one_is_dropped() {
    explore(async || {
        let rig = Rig::new(|builder| match coin() {
            true => builder.max_concurrent_loads(1),
            false => builder,
        });
        let hang = |_| pending::<Result<Vec<(u8, u32)>, ()>>();
        let runner = begin(rig.cache.get_all_or_try_init([1, 2], hang));
        let (_, first, second) = race!(
            drop(runner),
            init_all(&rig, [1, 3]).await,
            init_all(&rig, [3, 2]).await,
        );
        assert_eq!((first.len(), second.len(), first[&3]), (2, 2, second[&3]));
        for (key, value) in first.into_iter().chain(second) {
            assert_eq!(rig.cache.peek(&key), Some(value));
        }
        assert_eq!(rig.source.records().keys_asked(), [1, 2, 3]);
        rig.finish();
    });
}
