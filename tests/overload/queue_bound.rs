//! `max_queued_loads`.

use futures::FutureExt;
use futures::future::join_all;
use larder::ErrorKind::Overloaded;
use tokio::time::sleep;

use crate::support::*;

fn bounded(queued: usize) -> Builder {
    Builder::new()
        .max_concurrent_loads(1)
        .max_queued_loads(queued)
        .record_stats()
}

#[test]
fn a_load_beyond_the_bound_fails_at_once_and_leaves_its_key_usable() {
    every_route(async |route| {
        for queued in [0, 2] {
            let rig = route.rig(bounded(queued), Source::taking(secs(1)));
            let admitted = (0..=queued as u64).map(|key| start(rig.ask(key)));
            let admitted = join_all(admitted).await;

            assert_eq!(rig.ask(9).now_or_never(), Some(Err(Overloaded)));
            let stats = rig.cache.stats();
            assert_eq!((stats.loads_refused, stats.load_failures), (1, 0));

            assert!(join_all(admitted).await.iter().all(Result::is_ok));
            assert_eq!(rig.ask(9).await, Ok((9, 1)));
            assert_eq!(rig.source.call_count(), queued + 2);
        }
    });
}

#[test]
fn joining_a_load_is_never_refused() {
    every_route(async |route| {
        let rig = route.rig(bounded(1), Source::taking(secs(1)));
        let outcomes = join_all([0, 1, 0, 1, 1].map(|key| rig.ask(key))).await;
        assert!(outcomes.iter().all(Result::is_ok));
    });
}

#[test]
fn a_refused_load_is_answered_with_the_expired_value() {
    on_routes(Route::READS, async |route| {
        let options = bounded(0).expire_after_write(secs(1)).stale_if_error(DAY);
        let rig = route.rig(options, Source::taking(secs(1)));
        rig.cache.insert(1, (1, 0));
        sleep(secs(2)).await;
        let _running = start(rig.ask(0)).await;
        assert_eq!(rig.ask(1).now_or_never(), Some(Ok((1, 0))));
    });
}

#[test]
fn a_bulk_call_counts_once_and_only_the_excess_calls_are_refused() {
    paused(async {
        let rig = Route::BulkGet.rig(bounded(1).max_batch_size(10), Source::taking(secs(1)));
        for (key, outcome) in rig.cache.get_each(0..40).await {
            let kind = outcome.err().map(|error| error.kind());
            assert_eq!(kind, (key >= 20).then_some(Overloaded));
        }
        assert_eq!(rig.cache.stats().loads_refused, 2);
    });
}

#[test]
fn a_load_that_is_lent_a_permit_needs_no_place_in_the_queue() {
    paused(async {
        let Rig { cache, .. } = Route::Get.rig(bounded(0), Source::taking(secs(1)));
        let inner = cache.clone();
        let outer = cache.get_with(&2, || async move { Ok(inner.get(&1).await?) });
        assert_eq!(outer.await.unwrap(), (1, 1));
    });
}

#[test]
fn options_that_could_have_no_effect_are_refused() {
    let expiring = || Builder::new().expire_after_write(DAY).stale_if_error(DAY);
    for (builder, option) in [
        (Builder::new().max_queued_loads(1), "max_queued_loads"),
        (Builder::new().stale_if_slow(secs(1)), "stale_if_slow"),
        (
            expiring().stale_if_slow(secs(1)).load_timeout(secs(1)),
            "stale_if_slow",
        ),
        (expiring().failure_backoff(secs(0), DAY), "failure_backoff"),
        (expiring().failure_backoff(DAY, secs(1)), "failure_backoff"),
        (expiring().listener_concurrency(2), "listener_concurrency"),
        (
            (expiring().async_removal_listener(async |_, _, _| {})).listener_concurrency(0),
            "listener_concurrency",
        ),
    ] {
        let error = builder.build_manual().unwrap_err().to_string();
        assert!(error.contains(option), "{error}");
    }
}

#[test]
fn the_options_can_be_given_in_a_spec() {
    let spec = "expireAfterWrite=1m,staleIfError=1h,staleIfSlow=50ms,failureBackoff=1s..1m,\
        maxConcurrentLoads=1,maxQueuedLoads=0,listenerConcurrency=4";
    assert_eq!(spec.parse::<larder::CacheSpec>().unwrap().to_string(), spec);
    paused(async {
        let options = Builder::from_spec(spec).unwrap();
        let options = options.async_removal_listener(async |_, _, _| {});
        let rig = Route::Get.rig(options, Source::taking(secs(1)));
        let outcomes = join_all([rig.ask(1), rig.ask(2)]).await;
        assert_eq!(outcomes, [Ok((1, 1)), Err(Overloaded)]);
    });
}

#[test]
fn a_load_in_the_caller_is_neither_refused_nor_starved_by_an_overload() {
    paused(async {
        let options = bounded(20).load_timeout(secs(1));
        let rig = Route::Get.rig(options, Source::taking(millis(100)));
        let flood = rig.clone();
        tokio::spawn(async move {
            for key in 1.. {
                tokio::spawn(flood.ask(key));
                sleep(millis(10)).await;
            }
        });
        sleep(secs(5)).await;
        assert!(rig.cache.stats().loads_refused > 0);

        let init = async {
            assert_eq!(rig.source.running(), 0, "the limit was not kept");
            (0, 7)
        };
        let row = tokio::time::timeout(secs(2), rig.cache.get_or_init(&0, init));
        assert_eq!(row.await, Ok((0, 7)));
    });
}
