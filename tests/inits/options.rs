//! An `init` with each of the cache's other options.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use futures::FutureExt;
use larder::{CacheBuilder, RemovalCause, Update};
use tokio::time::{Instant, sleep};

use crate::support::*;

/// A cache whose value for key 1 has expired, and is kept in case a load fails.
async fn with_expired_value(builder: Builder) -> Manual {
    let builder = builder.expire_after_write(secs(60)).stale_if_error(DAY);
    let cache = builder.record_stats().build_manual().unwrap();
    cache.insert(1, (1, 1));
    after(secs(61), cache).await
}

#[test]
fn statistics_count_each_call_and_each_load_once() {
    paused(async {
        let cache = manual();
        let first = hanging(&cache, 1);
        let call = || cache.get_or_init(&1, after(secs(2), (1, 1)));
        tokio::join!(biased; call(), call(), async { drop(first) });
        call().await;
        (cache.get_or_try_init(&2, after(secs(1), Err(()))).await).unwrap_err();

        let stats = cache.stats();
        assert_eq!((stats.hits, stats.misses, stats.coalesced_waits), (1, 4, 2));
        assert_eq!((stats.load_successes, stats.load_failures), (1, 1));
        assert_eq!(stats.total_load_time, secs(3));
    });
}

#[test]
fn an_init_runs_in_a_load_span_inside_its_callers() {
    use tracing::Instrument;
    let logs = Logs::capture();
    paused(async {
        let cache = manual();
        let init = after(secs(1), (1, 1)).inspect(|_| tracing::info!("queried"));
        let call = cache.get_or_init(&1, init);
        call.instrument(tracing::info_span!("request")).await;
    });
    let mut scope = logs.events().pop().unwrap().scope;
    scope.sort_unstable();
    assert_eq!(scope, ["load", "request"]);
}

#[test]
fn stale_if_error_answers_the_caller_and_its_waiters() {
    paused(async {
        let cache = with_expired_value(Builder::new()).await;
        let failing = cache.get_or_try_init(&1, after(secs(1), Err("down")));
        let waiter = cache.get_or_init(&1, unused());
        assert_eq!(tokio::join!(biased; failing, waiter), (Ok((1, 1)), (1, 1)));
        assert_eq!(cache.blocking_get_or_try_init(&1, || Err(())), Ok((1, 1)));
        assert_eq!(cache.stats().expired_served, 3);
        assert_eq!(cache.get_or_init(&1, async { (1, 2) }).await, (1, 2));
    });
}

#[test]
fn stale_if_slow_answers_the_waiters_while_the_init_goes_on() {
    paused(async {
        let cache = with_expired_value(Builder::new().stale_if_slow(secs(1))).await;
        let began = Instant::now();
        let slow = cache.get_or_init(&1, after(secs(9), (1, 2)));
        let waiter = async { (cache.get_or_init(&1, unused()).await, began.elapsed()) };
        assert_eq!(
            tokio::join!(biased; slow, waiter),
            ((1, 2), ((1, 1), secs(1)))
        );
        assert_eq!(cache.peek(&1), Some((1, 2)));
    });
}

#[test]
fn failure_backoff_repeats_the_error_to_callers_of_its_type() {
    paused(async {
        let rig = Route::Get.rig(Builder::new().failure_backoff(secs(1), DAY), Source::new());
        let fail = |key| rig.cache.get_or_try_init(key, async { Err("down") });
        let repeat =
            async |key| (rig.cache.get_or_try_init::<_, &str>(key, unused()).await).unwrap_err();

        let error = fail(&1).await.unwrap_err();
        assert!(Arc::ptr_eq(&error, &repeat(&1).await));
        sleep(secs(1)).await;
        assert!(!Arc::ptr_eq(&error, &fail(&1).await.unwrap_err()));

        // Callers that cannot return that error load for themselves.
        assert_eq!(rig.cache.get_or_init(&1, async { (1, 7) }).await, (1, 7));
        fail(&2).await.unwrap_err();
        assert_eq!(rig.ask(2).await, Ok((2, 1)));
    });
}

#[test]
fn failure_backoff_repeats_an_expired_value() {
    paused(async {
        let cache = with_expired_value(Builder::new().failure_backoff(secs(1), DAY)).await;
        assert_eq!(
            cache.get_or_try_init(&1, async { Err(()) }).await,
            Ok((1, 1))
        );
        assert_eq!(cache.get_or_init(&1, unused()).await, (1, 1));
    });
}

#[test]
fn a_stale_hit_is_reloaded_by_the_caches_loader() {
    paused(async {
        let rig = Route::Get.rig(Builder::new().refresh_after_write(secs(1)), Source::new());
        rig.cache.get_or_init(&1, async { (1, 0) }).await;
        sleep(secs(2)).await;
        assert_eq!(rig.cache.get_or_init(&1, unused()).await, (1, 0));
        sleep(millis(100)).await;
        assert_eq!(rig.cache.peek(&1), Some((1, 1)));
    });
}

#[test]
fn an_init_skips_the_batch_window_and_joins_a_miss_that_is_in_it() {
    paused(async {
        let rig = Route::BulkGet.rig(Builder::new().batch_window(secs(1)), Source::new());
        let (_miss, began) = (start(rig.ask(1)).await, Instant::now());
        assert_eq!(rig.cache.get_or_init(&2, async { (2, 7) }).await, (2, 7));
        assert_eq!(began.elapsed(), secs(0));
        assert_eq!(rig.cache.get_or_init(&1, unused()).await, (1, 1));
    });
}

#[test]
fn its_value_is_weighed_evicted_expired_and_reported_like_any_other() {
    paused(async {
        let removals = Removals::new();
        let builder = Builder::new()
            .maximum_weight(10)
            .weigher(|_, row| row.1.into());
        let builder = builder
            .expire_after_write(secs(5))
            .removal_listener(removals.listener());
        let cache = builder.build_manual().unwrap();
        for (key, weight) in [(1, 6), (2, 7), (3, 11)] {
            let row = cache.get_or_init(&key, after(secs(1), (key, weight))).await;
            assert_eq!(row, (key, weight));
        }
        assert_eq!(cache.weighted_size(), 7);
        sleep(secs(10)).await;
        use RemovalCause::{Expired, Size};
        assert_eq!(removals.take_causes(), [Size, Size, Expired]);
    });
}

#[test]
fn a_cache_that_keeps_nothing_still_shares_an_init() {
    for builder in [
        Builder::new().maximum_size(0),
        Builder::new().expire_after_write(secs(0)),
    ] {
        paused(async {
            let cache = builder.build_manual().unwrap();
            let init = cache.get_or_init(&1, after(secs(1), (1, 1)));
            let waiter = cache.get_or_init(&1, unused());
            assert_eq!(tokio::join!(biased; init, waiter), ((1, 1), (1, 1)));
            assert_eq!(cache.peek(&1), None);
        });
    }
}

#[test]
fn a_weigher_that_panics_fails_only_the_caller_whose_value_it_weighed() {
    paused(async {
        let builder = Builder::new()
            .maximum_weight(10)
            .weigher(|_, row| 1 / u64::from(row.1));
        let cache = builder.build_manual().unwrap();
        let first = AssertUnwindSafe(cache.get_or_init(&1, after(secs(1), (1, 0)))).catch_unwind();
        let (first, second) = tokio::join!(biased; first, cache.get_or_init(&1, async { (1, 1) }));
        assert!(first.is_err());
        assert_eq!(second, (1, 1));
    });
}

#[test]
fn an_expiry_that_panics_fails_only_the_caller_whose_value_it_was_given() {
    paused(async {
        let builder = Builder::new().expire_after(|_: &u64, row: &Row| Some(secs(10) / row.1));
        let cache = builder.build_manual().unwrap();
        let first = AssertUnwindSafe(cache.get_or_init(&1, after(secs(1), (1, 0)))).catch_unwind();
        let (first, second) = tokio::join!(biased; first, cache.get_or_init(&1, async { (1, 1) }));
        assert!(first.is_err());
        assert_eq!(second, (1, 1));

        let update = AssertUnwindSafe(apply(&cache, 1, Update::Put((1, 0))));
        update.catch_unwind().await.unwrap_err();
        assert_eq!(apply(&cache, 1, Update::Keep).await, Some((1, 1)));
        sleep(secs(10)).await;
        assert_eq!(cache.peek(&1), None);
    });
}

#[test]
fn weak_keys_are_told_apart_by_identity_and_weak_values_are_not_kept() {
    paused(async {
        let builder = CacheBuilder::<Arc<u8>, Arc<u8>>::new()
            .weak_keys()
            .weak_values();
        let (cache, key, twin) = (builder.build_manual().unwrap(), Arc::new(1), Arc::new(1));
        let load = |key, value| cache.get_or_init(key, after(secs(1), Arc::new(value)));
        let (first, shared, other) =
            tokio::join!(biased; load(&key, 1), load(&key, 2), load(&twin, 3));
        assert_eq!([*first, *shared, *other], [1, 1, 3]);

        let put = async |old| {
            Ok::<_, ()>(if old == Some(other.clone()) {
                Update::Put(first.clone())
            } else {
                Update::Keep
            })
        };
        assert_eq!(
            cache.update(twin.clone(), put).await,
            Ok(Some(first.clone()))
        );
        assert_eq!(cache.remove_if(&twin, |_| true), Some(first.clone()));

        drop((first, shared));
        assert_eq!(cache.remove(&key), None);
        assert_eq!(*load(&key, 4).await, 4);
    });
}
