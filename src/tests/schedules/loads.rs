//! One key's load, against other readers and against changes.

use futures::FutureExt;

use super::explore::{coin, explore, settle};
use super::rig::{Builder, Cache, MINUTE, Rig, WRITTEN};
use crate::tests::shuttle::fire_timers;
use crate::util::sync::interleave;
use crate::{ErrorKind, RemovalCause};

#[test]
fn concurrent_gets_share_one_load() {
    explore(async || {
        let rig = Rig::new(|builder| builder);
        let (cache, source) = (&rig.cache, rig.source.clone());
        let load = async move { Ok(source.read(&[1]).await?[0].1) };
        let values = race!(
            cache.get(&1).await.unwrap(),
            cache.get_all([1]).await.unwrap()[&1],
            cache.get_with(&1, || load).await.unwrap(),
        );
        assert_eq!(values, (1, 1, 1));
        assert_eq!(rig.call_count(), 1);
        rig.finish();
    });
}

#[test]
fn a_value_is_stored_before_its_waiters_wake() {
    explore(async || {
        let rig = Rig::new(|builder| builder);
        let get_then_peek = async || {
            let value = rig.cache.get(&1).await.unwrap();
            assert_eq!(rig.cache.peek(&1), Some(value));
        };
        race!(get_then_peek().await, get_then_peek().await);
        rig.finish();
    });
}

#[test]
fn a_failure_or_a_panic_is_over_before_its_waiters_wake() {
    explore(async || {
        let rig = Rig::new(|builder| builder);
        let kind = if coin() {
            rig.source.records().failures = 1;
            ErrorKind::Load
        } else {
            rig.source.records().panics = 1;
            ErrorKind::Panicked
        };
        let get_with_one_retry = async || match rig.cache.get(&1).await {
            Ok(value) => value,
            Err(error) => {
                assert_eq!(error.kind(), kind);
                rig.cache.get(&1).await.unwrap()
            }
        };
        let values = race!(get_with_one_retry().await, get_with_one_retry().await);
        assert_eq!(values, (2, 2));
        assert_eq!(rig.call_count(), 2);
        rig.finish();
    });
}

#[test]
fn an_insert_beats_a_load() {
    explore(async || {
        let rig = Rig::new(|builder| builder);
        let cache = &rig.cache;
        let (early, late) = race!(cache.get(&1).await.unwrap(), {
            cache.insert(1, WRITTEN);
            cache.get(&1).await.unwrap()
        });
        assert!(early == 1 || early == WRITTEN);
        assert_eq!((late, cache.peek(&1)), (WRITTEN, Some(WRITTEN)));
        let heard = rig.removals.heard();
        assert!(heard.is_empty() || heard == [(1, RemovalCause::Replaced)]);
        rig.finish();
    });
}

#[test]
fn an_insert_beats_a_load_that_finds_nothing() {
    explore(async || {
        let rig = Rig::new(|builder| builder.cache_not_found_for(MINUTE));
        rig.source.records().rows.insert(1, None);
        let cache = &rig.cache;
        race!(cache.get_optional(&1).await.unwrap(), {
            cache.insert(1, WRITTEN);
            assert_eq!(cache.get_optional(&1).await.unwrap(), Some(WRITTEN));
        });
        assert_eq!(cache.peek(&1), Some(WRITTEN));
        assert_eq!(cache.weighted_size(), 1);
        rig.finish();
    });
}

/// Races loads and reloads of a key with `invalidate`, which is told the newest outdated version.
fn explore_invalidation(invalidate: fn(&Cache, u32)) {
    explore_invalidation_in(|builder| builder, invalidate);
}

pub(super) fn explore_invalidation_in(
    configure: fn(Builder) -> Builder,
    invalidate: fn(&Cache, u32),
) {
    explore(async move || {
        let rig = Rig::new(configure);
        let cache = &rig.cache;
        rig.source.records().confirms_old_values = coin();
        if coin() {
            cache.get(&1).await.unwrap();
        }
        let (_, _, outdated) = race!(rig.read(1).await, cache.refresh(&1).await.unwrap(), {
            interleave();
            let outdated = rig.newest_version();
            invalidate(cache, outdated);
            assert!(rig.read(1).await > outdated);
            outdated
        },);
        assert!(cache.peek(&1) > Some(outdated));
        rig.finish();
    });
}

#[test]
fn no_get_after_invalidate_sees_an_older_load() {
    explore_invalidation(|cache, _| cache.invalidate(&1));
}

#[test]
fn no_get_after_invalidate_all_sees_an_older_load() {
    explore_invalidation(|cache, _| cache.invalidate_all());
}

#[test]
fn no_get_after_invalidate_if_sees_an_older_load() {
    explore_invalidation(|cache, outdated| cache.invalidate_if(|_, &value| value <= outdated));
}

#[test]
fn no_get_after_invalidate_keys_if_sees_an_older_load() {
    explore_invalidation(|cache, _| cache.invalidate_keys_if(|&key| key == 1));
}

#[test]
fn no_get_after_remove_sees_an_older_load() {
    explore_invalidation(|cache, _| _ = cache.remove(&1));
}

#[test]
fn invalidate_if_judges_a_reload_that_lands_meanwhile_or_outlives_its_entry() {
    explore(async || {
        let rig = Rig::new(|builder| builder.maximum_size(1));
        let cache = &rig.cache;
        cache.get(&1).await.unwrap();
        rig.source.hold();
        assert!(cache.refresh(&1).now_or_never().is_none());
        if coin() {
            cache.insert(2, WRITTEN);
        }
        race!(
            rig.source.release(),
            cache.invalidate_if(|_, &value| value < WRITTEN),
        );
        settle();
        assert_eq!(cache.peek(&1), None);
        rig.finish();
    });
}

#[test]
fn invalidate_if_spares_a_newer_value_that_it_does_not_condemn() {
    explore(async || {
        let rig = Rig::new(|builder| builder);
        let cache = &rig.cache;
        cache.insert(1, WRITTEN);
        race!(
            cache.invalidate_if(|_, &value| value == WRITTEN),
            cache.insert(1, WRITTEN + 1),
        );
        assert_eq!(cache.peek(&1), Some(WRITTEN + 1));
        rig.assert_accounted_for([WRITTEN, WRITTEN + 1]);
        rig.finish();
    });
}

#[test]
fn a_load_outlives_the_caller_that_started_it() {
    explore(async || {
        let rig = Rig::new(|builder| builder);
        let cache = &rig.cache;
        race!(cache.get(&1).now_or_never(), {
            if coin() {
                assert_eq!(cache.get(&1).await.unwrap(), 1);
            }
        });
        settle();
        assert_eq!((cache.peek(&1), rig.call_count()), (Some(1), 1));
        rig.finish();
    });
}

#[test]
fn a_load_either_times_out_or_is_stored() {
    explore(async || {
        let rig = Rig::new(|builder| builder.load_timeout(MINUTE));
        rig.source.hold();
        let (cache, mut get) = (&rig.cache, Box::pin(rig.cache.get(&1)));
        assert!(futures::poll!(&mut get).is_pending());
        settle();
        race!(fire_timers(), rig.source.release());
        match get.await {
            Ok(value) => assert_eq!(cache.peek(&1), Some(value)),
            Err(error) => assert_eq!((error.kind(), cache.peek(&1)), (ErrorKind::TimedOut, None)),
        }
        rig.finish();
    });
}

#[test]
fn computes_lose_no_update() {
    explore(async || {
        let rig = Rig::new(|builder| builder);
        let count = || rig.cache.compute(1, |old| Some(old.unwrap_or(0) + 1));
        race!(count(), count(), count());
        assert_eq!(rig.cache.peek(&1), Some(3));
        rig.assert_accounted_for(1..=3);
        rig.finish();
    });
}

#[test]
fn compute_notices_a_value_that_was_removed_and_stored_again() {
    explore(async || {
        let rig = Rig::new(|builder| builder);
        let cache = &rig.cache;
        cache.insert(1, 1);
        race!(cache.compute(1, |old| old.map(|value| value + 1)), {
            cache.invalidate(&1);
            cache.insert(1, WRITTEN);
        });
        assert!(cache.peek(&1) >= Some(WRITTEN));
        rig.finish();
    });
}

#[test]
fn compute_builds_on_a_load_or_beats_it() {
    explore(async || {
        let rig = Rig::new(|builder| builder);
        let cache = &rig.cache;
        let (_, computed) = race!(
            cache.get(&1).await.unwrap(),
            cache.compute(1, |old| Some(WRITTEN + old.unwrap_or(0))),
        );
        assert_eq!(cache.peek(&1), computed);
        let load_was_stored = !rig.removals.heard().is_empty();
        assert_eq!(computed, Some(WRITTEN + u32::from(load_was_stored)));
        rig.finish();
    });
}

#[test]
fn a_value_that_is_being_replaced_is_never_missing() {
    explore(async || {
        let rig = Rig::new(|builder| builder.expire_after_access(MINUTE));
        let cache = &rig.cache;
        cache.insert(1, WRITTEN);
        race!(
            cache.insert(1, WRITTEN + 1),
            cache.refresh(&1).await.unwrap(),
            assert!(cache.get_if_present(&1).is_some()),
            assert_eq!(cache.iter().count(), 1),
        );
        rig.finish();
    });
}
