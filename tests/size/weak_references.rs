//! `weak_values` and `weak_keys`.

use std::sync::Arc;

use futures::future::join_all;
use larder::RemovalCause::{Collected, Explicit, Replaced};
use larder::{AsyncLoadingCache, CacheBuilder};
use tokio::time::sleep;

use crate::support::*;

type WeakValues = CacheBuilder<u64, Arc<u64>>;

fn weak_values(options: WeakValues) -> AsyncLoadingCache<u64, Arc<u64>> {
    let cache = options.weak_values().build(|key: u64| async move {
        tokio::task::yield_now().await;
        Ok(Arc::new(key))
    });
    cache.unwrap()
}

/// A listener that holds on to nothing.
fn causes<K, V>(removals: &Removals<(), ()>) -> impl Fn(K, V, larder::RemovalCause) + use<K, V> {
    let removals = removals.clone();
    move |_, _, cause| removals.record((), (), cause)
}

#[test]
fn a_value_is_shared_while_it_is_held_and_never_returned_after() {
    paused(async {
        let cache = weak_values(WeakValues::new().record_stats());
        let held = cache.get(&1).await.unwrap();
        sleep(secs(5)).await;
        assert!(Arc::ptr_eq(&held, &cache.get(&1).await.unwrap()));

        drop(held);
        assert_eq!((cache.peek(&1), cache.iter().count()), (None, 0));
        assert_eq!(
            (cache.policy().age_of(&1), cache.get_if_present(&1)),
            (None, None)
        );
        for _ in 0..2 {
            cache.get(&1).await.unwrap();
        }
        assert_eq!(cache.stats().load_successes, 3);
    });
}

#[test]
fn the_next_sweep_frees_the_value_and_reports_it_with_no_further_call() {
    paused(async {
        let removals = Removals::new();
        let cache = weak_values(WeakValues::new().removal_listener(causes(&removals)));
        for _ in 0..2 {
            let held = cache.get(&1).await.unwrap();
            sleep(secs(5)).await;
            let watched = Arc::downgrade(&held);
            drop(held);

            sleep(millis(1001)).await;
            assert_eq!((watched.strong_count(), cache.entry_count()), (0, 0));
            assert_eq!(removals.take_causes(), [Collected]);
            sleep(secs(5)).await;
        }
    });
}

#[test]
fn clean_up_is_a_sweep_and_spares_the_values_in_use() {
    paused(async {
        let cache = weak_values(WeakValues::new().maximum_size(5000).record_stats());
        let mut held = cache.get_all(0..1000).await.unwrap();
        held.retain(|key, _| key % 4 == 0);
        cache.clean_up().await;
        assert_eq!((cache.entry_count(), cache.weighted_size()), (250, 250));
        assert_eq!(cache.stats().evictions, 750);
    });
}

#[test]
fn a_loaded_value_reaches_a_waiter_that_is_slow_to_collect_it() {
    paused(async {
        let cache = weak_values(WeakValues::new());
        let mut slow = Box::pin(cache.get(&1));
        assert!(futures::poll!(&mut slow).is_pending());
        sleep(secs(5)).await;
        cache.clean_up().await;
        assert_eq!(*slow.await.unwrap(), 1);
    });
}

#[test]
fn a_loaded_value_reaches_every_waiter_while_sweeps_race() {
    on_threads(async {
        let cache = weak_values(WeakValues::new());
        let callers = (0..4).map(|_| cache.clone()).map(|cache| {
            tokio::spawn(async move {
                for key in (0..3).cycle().take(300) {
                    assert_eq!(*cache.get(&key).await.unwrap(), key);
                    assert_eq!(cache.get_all(0..3).await.unwrap().len(), 3);
                }
            })
        });
        let callers = Vec::from_iter(callers);
        while !callers.iter().all(|caller| caller.is_finished()) {
            cache.clean_up().await;
        }
        assert!(join_all(callers).await.iter().all(Result::is_ok));
        cache.clean_up().await;
        assert_eq!(cache.entry_count(), 0);
    });
}

#[test]
fn one_value_under_two_keys_does_not_keep_itself_alive() {
    let (cache, value) = (weak_values(WeakValues::new()), Arc::new(7));
    cache.insert_all([1, 2, 2, 3].map(|key| (key, value.clone())));
    cache.invalidate(&3);
    assert_eq!(cache.iter().count(), 2);
    drop(value);
    assert_eq!(cache.iter().count(), 0);
}

#[test]
fn a_value_is_reported_as_collected_only_if_it_was_already_let_go() {
    let removals = Removals::new();
    let cache = weak_values(WeakValues::new().removal_listener(causes(&removals)));
    let held = Arc::new(0);
    cache.insert(1, held.clone());
    cache.insert(1, Arc::new(1));
    cache.insert(1, held.clone());
    cache.invalidate(&1);
    assert_eq!(removals.take_causes(), [Replaced, Collected, Explicit]);
}

#[test]
fn a_value_that_was_let_go_is_no_fallback_and_is_not_refreshed() {
    paused(async {
        let options = WeakValues::new()
            .expire_after_write(secs(2))
            .stale_if_error(DAY);
        let options = options.refresh_after_write(secs(1)).record_stats();
        let cache = weak_values(options);
        let held = cache.get(&1).await.unwrap();
        sleep(secs(2)).await;
        let fail = || async { Err("down".into()) };
        assert_eq!(cache.get_with(&1, fail).await.unwrap(), held);

        drop(held);
        assert!(cache.get_with(&1, fail).await.is_err());
        assert_eq!(cache.stats().refreshes, 0);
    });
}

#[test]
fn weak_keys_are_compared_by_identity() {
    let cache = CacheBuilder::new().weak_keys().build_manual().unwrap();
    let [one, twin] = ["same", "same"].map(Arc::<str>::from);
    cache.insert(one.clone(), 1);
    assert_eq!(
        (cache.peek(&one.clone()), cache.peek(&*one)),
        (Some(1), Some(1))
    );
    assert_eq!((cache.peek(&twin), cache.peek("same")), (None, None));

    cache.insert(twin.clone(), 2);
    cache.invalidate(&one);
    assert_eq!((cache.peek(&one), cache.peek(&twin)), (None, Some(2)));
}

#[test]
fn equal_weak_keys_have_a_load_each() {
    paused(async {
        let cache = CacheBuilder::new()
            .weak_keys()
            .build_bulk(|keys: Vec<Arc<u8>>| async {
                sleep(secs(1)).await;
                Ok(keys.into_iter().zip(0..))
            });
        let (cache, [one, twin]) = (cache.unwrap(), [7, 7].map(Arc::new));
        let (each, joined) = tokio::join!(
            cache.get_each([&one, &twin, &one].map(Arc::clone)),
            cache.get(&twin)
        );
        assert!(matches!(each[..], [(_, Ok(0)), (_, Ok(1))]));
        assert_eq!(joined.unwrap(), 1);
    });
}

#[test]
fn an_entry_or_an_absence_goes_with_its_weak_key() {
    paused(async {
        let removals = Removals::new();
        let options = CacheBuilder::new().weak_keys().cache_not_found_for(DAY);
        let halves = larder::loader::optional(|key: Arc<u8>| async move {
            Ok(key.is_multiple_of(2).then_some(*key / 2))
        });
        let cache = options
            .removal_listener(causes(&removals))
            .build(halves)
            .unwrap();
        let keys = [2, 3].map(Arc::new);
        cache.get_all(keys.clone()).await.unwrap();
        sleep(secs(5)).await;
        assert_eq!(cache.weighted_size(), 2);

        let watched = keys.map(|key| Arc::downgrade(&key));
        assert_eq!(cache.iter().count(), 0);
        sleep(millis(1001)).await;
        assert_eq!(watched.map(|key| key.strong_count()), [0, 0]);
        assert_eq!(
            (cache.weighted_size(), removals.take_causes()),
            (0, vec![Collected])
        );
    });
}

#[test]
fn an_arc_that_is_its_own_weak_key_and_value_is_collected() {
    let cache = CacheBuilder::new()
        .weak_keys()
        .weak_values()
        .build_manual()
        .unwrap();
    let interned = Arc::new(1);
    cache.insert(interned.clone(), interned.clone());
    assert!(cache.contains_key(&interned));
    drop(interned);
    assert_eq!(cache.iter().count(), 0);
}
