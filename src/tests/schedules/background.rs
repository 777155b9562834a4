//! The background task's alarm, the listeners, `clean_up`, and dropping the cache.

use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;

use super::explore::{coin, explore, settle};
use super::rig::{Builder, Cache, Handle, MINUTE, Removals, Rig, WRITTEN};
use crate::RemovalCause::{self, Expired, Explicit, Replaced};
use crate::tests::shuttle::fire_timers;

/// Adds an async listener, which sometimes waits before it tells `removals`, and sometimes may have
/// two calls running.
fn with_async_listener(builder: Builder, removals: &Removals) -> Builder {
    let removals = removals.clone();
    let builder = builder.listener_concurrency(if coin() { 1 } else { 2 });
    builder.async_removal_listener(move |_, value, cause| {
        let removals = removals.clone();
        async move {
            if coin() {
                tokio::task::yield_now().await;
            }
            removals.hear(value, cause);
        }
    })
}

#[test]
fn an_idle_cache_expires_what_was_stored_while_the_task_was_awake() {
    explore(async || {
        let minutes = |_: &u8, value: &u32| Some(*value * MINUTE);
        let rig = Rig::new(|builder| builder.expire_after(minutes));
        let cache = &rig.cache;
        cache.insert(1, 1);
        settle();
        rig.advance(2 * MINUTE);
        race!(fire_timers(), cache.insert(2, 2), cache.insert(3, 9));
        settle();
        cache.validate_at_rest();

        rig.advance(3 * MINUTE);
        fire_timers();
        settle();
        assert_eq!(rig.removals.heard(), [(1, Expired), (2, Expired)]);
        rig.finish();
    });
}

#[test]
fn a_reload_that_is_queued_while_the_task_is_awake_is_started() {
    explore(async || {
        let rig = Rig::new(|builder| builder.refresh_after_write(MINUTE));
        let cache = &rig.cache;
        cache.insert_all([(1, WRITTEN), (2, WRITTEN), (3, WRITTEN)]);
        rig.advance(MINUTE);
        let read = |key| cache.get_if_present(&key);
        race!(read(1), read(2), read(3));
        settle();
        assert_eq!(rig.source.records().keys_asked(), [1, 2, 3]);
        rig.finish();
    });
}

#[test]
fn the_async_listener_hears_every_removal_unprompted() {
    explore(async || {
        let removals = Removals::default();
        let rig = Rig::new(|builder| with_async_listener(builder, &removals));
        let cache = &rig.cache;
        cache.insert_all([(1, 1), (2, 2), (3, 3)]);
        race!(cache.invalidate_keys([1, 2]), cache.insert(3, WRITTEN));
        settle();
        assert_eq!(
            removals.heard(),
            [(1, Explicit), (2, Explicit), (3, Replaced)]
        );
        rig.finish();
    });
}

#[test]
fn clean_up_waits_for_removals_that_other_threads_are_reporting() {
    explore(async || {
        let removals = Removals::default();
        let rig =
            Rig::new(|builder| with_async_listener(builder, &removals).expire_after_write(MINUTE));
        let cache = &rig.cache;
        cache.insert_all([(1, 1), (2, 2)]);
        rig.advance(MINUTE + Duration::from_secs(1));
        let clean_up = async || {
            cache.clean_up().await;
            assert_eq!(rig.removals.heard(), [(1, Expired), (2, Expired)]);
            assert_eq!(removals.heard(), [(1, Expired), (2, Expired)]);
        };
        race!(
            clean_up().await,
            clean_up().await,
            cache.get_if_present(&1),
            fire_timers(),
        );
        rig.finish();
    });
}

#[test]
fn clean_up_waits_for_removals_that_a_listener_is_still_hearing() {
    explore(async || {
        let rig = Rig::new(|builder| builder);
        let cache = &rig.cache;
        cache.insert(1, 1);
        race!(cache.invalidate(&1), {
            let was_removed = !cache.contains_key(&1);
            cache.clean_up().await;
            assert!(!was_removed || rig.removals.heard() == [(1, Explicit)]);
        });
        rig.finish();
    });
}

#[test]
fn listeners_may_call_the_cache() {
    explore(async || {
        let (handle, removals) = (Handle::default(), Removals::default());
        let (of_sync, of_async, heard) = (handle.clone(), handle.clone(), removals.clone());
        let sync_listener = move |key: u8, _, _| of_sync.cache().invalidate(&(key + 1));
        let async_listener = move |_, value, cause: RemovalCause| {
            let (cache, heard) = (of_async.cache(), heard.clone());
            async move {
                cache.get(&9).await.unwrap();
                cache.clean_up().await;
                heard.hear(value, cause);
            }
        };
        let rig = Rig::new(|builder| {
            builder
                .removal_listener(sync_listener)
                .async_removal_listener(async_listener)
        });
        let cache = &rig.cache;
        handle.set(cache);
        cache.insert_all([(1, 11), (2, 12)]);
        race!(cache.invalidate(&1), cache.invalidate(&2));
        cache.clean_up().await;
        assert_eq!(removals.heard(), [(11, Explicit), (12, Explicit)]);
        handle.clear();
        rig.finish();
    });
}

#[test]
fn dropping_the_cache_ends_its_loads_and_its_task() {
    explore(async || {
        let rig = Rig::bulk(|builder| {
            let builder = builder.refresh_after_write(MINUTE);
            match coin() {
                true => builder.batch_window(MINUTE),
                false => builder.max_concurrent_loads(1),
            }
        });
        rig.cache.insert(1, WRITTEN);
        rig.advance(MINUTE);
        rig.source.hold();
        let (cache, other) = (rig.cache.clone(), rig.cache);
        let store = Arc::downgrade(cache.store());
        let ask_and_leave = |cache: Cache, keys: [u8; 2]| {
            for key in keys {
                cache.get(&key).now_or_never();
            }
        };
        race!(ask_and_leave(cache, [1, 2]), ask_and_leave(other, [2, 3]));
        settle();
        assert_eq!(store.strong_count(), 0);
        assert_eq!(rig.removals.heard(), []);
    });
}

#[test]
fn a_load_or_a_write_that_ends_as_the_cache_is_dropped_is_not_kept() {
    explore(async || {
        let rig = Rig::new(|builder| builder);
        rig.source.hold();
        assert!(rig.cache.get_all([1, 2]).now_or_never().is_none());
        assert!(rig.cache.write(3, WRITTEN).now_or_never().is_none());
        let (store, cache) = (rig.cache.store().clone(), rig.cache);
        race!(rig.source.release(), drop(cache));
        settle();
        assert_eq!((store.entry_count(), store.loads_in_flight()), (0, 0));
        assert_eq!(Arc::strong_count(&store), 1);
    });
}

#[test]
fn dropping_the_cache_finishes_its_writes_and_its_backlog() {
    explore(async || {
        let removals = Removals::default();
        let rig = Rig::new(|builder| with_async_listener(builder, &removals));
        let (store, cache) = (Arc::downgrade(rig.cache.store()), rig.cache);
        race!({
            cache.insert_all([(1, 1), (2, 2), (3, 3)]);
            cache.invalidate_keys([1, 2]);
            cache.write(4, WRITTEN).now_or_never();
            drop(cache);
        });
        settle();
        assert_eq!(removals.heard(), [(1, Explicit), (2, Explicit)]);
        assert_eq!(rig.source.records().rows[&4], Some(WRITTEN));
        assert_eq!(store.strong_count(), 0);
    });
}

#[test]
fn both_listeners_hear_a_value_that_is_replaced_as_the_cache_is_dropped() {
    explore(async || {
        let removals = Removals::default();
        let rig = Rig::new(|builder| with_async_listener(builder, &removals));
        rig.cache.insert(1, WRITTEN);
        rig.source.hold();
        assert!(rig.cache.refresh(&1).now_or_never().is_none());
        let (store, cache) = (Arc::downgrade(rig.cache.store()), rig.cache);
        race!(rig.source.release(), drop(cache));
        settle();
        assert_eq!(removals.heard(), rig.removals.heard());
        assert_eq!(store.strong_count(), 0);
    });
}
