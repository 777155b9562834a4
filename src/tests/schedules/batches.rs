//! Bulk loads, the keys that nobody asked for, and the batch window.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use futures::{FutureExt, poll};

use super::explore::{explore, one_of, settle};
use super::rig::{MINUTE, Rig, WRITTEN};
use crate::tests::shuttle::fire_timers;
use crate::util::sync::interleave;

const EXTRA: u8 = 9;

fn rig_with_extra_key() -> Rig {
    let rig = Rig::bulk(|builder| builder);
    rig.source.records().extra_key = Some(EXTRA);
    rig
}

#[test]
fn three_overlapping_batches_load_each_key_once() {
    explore(async || {
        let rig = Rig::bulk(|builder| builder.max_batch_size(one_of(&[1, 3])));
        let cache = &rig.cache;
        let (first, second, third) = race!(
            cache.get_all([1, 2, 4]).await.unwrap(),
            cache.get_all([2, 3, 4]).await.unwrap(),
            cache.get_all([4, 3, 1]).await.unwrap(),
        );
        for values in [first, second, third] {
            assert_eq!(values.len(), 3);
            for (key, value) in values {
                assert_eq!(cache.peek(&key), Some(value));
            }
        }
        assert_eq!(rig.source.records().keys_asked(), [1, 2, 3, 4]);
        rig.finish();
    });
}

#[test]
fn a_failed_batch_strands_none_who_joined_it() {
    explore(async || {
        let rig = Rig::bulk(|builder| builder);
        rig.source.records().failures = 1;
        let cache = &rig.cache;
        let (first, second) = race!(cache.get_each([1, 2]).await, cache.get_each([2, 1]).await);
        let outcomes: Vec<_> = first.into_iter().chain(second).collect();
        assert!(outcomes.iter().any(|(_, outcome)| outcome.is_err()));
        for (key, outcome) in outcomes {
            assert!(outcome.is_err() || outcome.ok() == cache.peek(&key));
        }
        rig.finish();
    });
}

#[test]
fn an_extra_key_is_cached_before_the_call_returns() {
    explore(async || {
        let rig = rig_with_extra_key();
        race!({
            assert_eq!(rig.cache.get_all([1]).await.unwrap().len(), 1);
            assert_eq!(rig.cache.peek(&EXTRA), Some(2));
        });
        rig.finish();
    });
}

#[test]
fn an_extra_key_does_not_undo_a_write() {
    explore(async || {
        let rig = rig_with_extra_key();
        let cache = &rig.cache;
        race!(
            cache.get_all([1]).await.unwrap(),
            cache.get_all([2]).await.unwrap(),
            cache.write(EXTRA, WRITTEN).await.unwrap(),
        );
        assert_eq!(cache.peek(&EXTRA), Some(WRITTEN));
        rig.finish();
    });
}

#[test]
fn an_extra_key_does_not_undo_an_invalidation() {
    explore(async || {
        let rig = rig_with_extra_key();
        let cache = &rig.cache;
        let (_, _, outdated) = race!(
            cache.get_all([1]).await.unwrap(),
            cache.get_all([2]).await.unwrap(),
            {
                interleave();
                let outdated = rig.newest_version();
                match one_of(&[0, 1, 2]) {
                    0 => cache.invalidate(&EXTRA),
                    1 => cache.invalidate_all(),
                    _ => cache.invalidate_if(|_, &value| value <= outdated),
                }
                // Another write, which must not make the journal forget the first.
                cache.invalidate_keys([5, 6]);
                outdated
            },
        );
        assert!(cache.peek(&EXTRA).is_none_or(|value| value > outdated));
        rig.finish();
    });
}

#[test]
fn an_extra_key_gives_way_to_a_load_of_its_own() {
    explore(async || {
        let rig = rig_with_extra_key();
        let cache = &rig.cache;
        let own_load = async {
            tokio::task::yield_now().await;
            Ok(WRITTEN)
        };
        let (_, value) = race!(
            cache.get_all([1]).await.unwrap(),
            cache.get_with(&EXTRA, || own_load).await.unwrap(),
        );
        // The load's value never replaces the extra one: it either had no need to run, or ran first.
        let replaced = rig.removals.heard();
        assert!(replaced.iter().all(|&(old, _)| old == WRITTEN));
        assert!(value == WRITTEN || cache.peek(&EXTRA) == Some(value));
        rig.finish();
    });
}

#[test]
fn every_miss_in_a_window_leaves_once() {
    explore(async || {
        let rig = Rig::bulk(|builder| builder.batch_window(MINUTE).max_batch_size(2));
        let is_over = AtomicBool::new(false);
        let get = async |key| assert_eq!(rig.cache.get(&key).await.ok(), rig.cache.peek(&key));
        race!(
            {
                race!(get(1).await, get(2).await, get(3).await, fire_timers());
                is_over.store(true, SeqCst);
            },
            while !is_over.load(SeqCst) {
                fire_timers();
                settle();
            },
        );
        assert_eq!(rig.source.records().keys_asked(), [1, 2, 3]);
        assert!(rig.source.records().calls.iter().all(|c| c.len() <= 2));
        rig.finish();
    });
}

#[test]
fn a_full_window_needs_no_timer() {
    explore(async || {
        let rig = Rig::bulk(|builder| builder.batch_window(MINUTE).max_batch_size(2));
        let get = async |key| rig.cache.get(&key).await.unwrap();
        race!(get(1).await, get(2).await, get(3).await, get(4).await);
        assert_eq!(rig.call_count(), 2);
        rig.finish();
    });
}

#[test]
fn a_key_that_is_missed_twice_in_a_window_keeps_the_later_load() {
    explore(async || {
        let rig = Rig::bulk(|builder| builder.batch_window(MINUTE));
        let cache = &rig.cache;
        let (mut early, late) = (Box::pin(cache.get(&1)), cache.get(&1).shared());
        assert!(poll!(&mut early).is_pending());
        race!(fire_timers(), {
            cache.invalidate(&1);
            let _ = poll!(late.clone());
        });
        settle();
        fire_timers();
        let late = late.await.unwrap();
        assert_ne!(early.await.unwrap(), late);
        assert_eq!(cache.peek(&1), Some(late));
        assert_eq!(rig.source.records().calls, [[1], [1]]);
        rig.finish();
    });
}
