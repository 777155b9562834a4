//! `failure_backoff`.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use larder::{ErrorKind, Update};
use tokio::time::{Instant, sleep};

use crate::support::*;

const MIN: Duration = millis(100);
const MAX: Duration = millis(400);
const OLD: Row = (1, 0);

fn backing_off() -> Builder {
    Builder::new().failure_backoff(MIN, MAX)
}

fn outage(route: Route, options: Builder) -> Rig {
    let rig = route.rig(options, Source::new());
    rig.source.set_reply(Reply::Fail);
    rig
}

/// Key 1 has just expired, and is kept for `grace`.
async fn outage_after_expiry(route: Route, grace: Duration) -> Rig {
    let options = backing_off().expire_after_write(secs(1)).record_stats();
    let rig = outage(route, options.stale_if_error(grace));
    rig.cache.insert(1, OLD);
    sleep(secs(1)).await;
    rig
}

/// Reads key 1 every millisecond, and gives the milliseconds at which the source was called.
async fn calls_during(rig: &Rig, reads: u32, expected: Result<Row, ErrorKind>) -> Vec<u128> {
    let (began, earlier) = (Instant::now(), rig.source.call_count());
    for _ in 0..reads {
        assert_eq!(rig.ask(1).await, expected);
        sleep(millis(1)).await;
    }
    let calls = rig.source.calls().into_iter().skip(earlier);
    calls.map(|call| (call.at - began).as_millis()).collect()
}

#[test]
fn the_wait_doubles_with_each_failure_up_to_the_maximum() {
    on_routes(Route::READS, async |route| {
        let rig = outage(route, backing_off());
        let calls = calls_during(&rig, 1600, Err(ErrorKind::Load)).await;
        assert_eq!(calls, [0, 100, 300, 700, 1100, 1500]);
    });
}

#[test]
fn a_thousand_reads_of_an_expired_value_call_a_failing_source_a_few_times() {
    on_routes(Route::READS, async |route| {
        let rig = outage_after_expiry(route, DAY).await;
        assert_eq!(calls_during(&rig, 1000, Ok(OLD)).await, [0, 100, 300, 700]);
        let stats = rig.cache.stats();
        assert_eq!(stats.expired_served, 1000);
        assert_eq!((stats.hits, stats.misses), (0, 1000));
    });
}

#[test]
fn the_back_off_neither_extends_the_grace_nor_ends_with_it() {
    on_routes(Route::READS, async |route| {
        let rig = outage_after_expiry(route, millis(150)).await;
        assert_eq!(calls_during(&rig, 150, Ok(OLD)).await, [0, 100]);
        let calls = calls_during(&rig, 600, Err(ErrorKind::Load)).await;
        assert_eq!(calls, [150, 550]);
    });
}

#[test]
fn readers_get_the_very_error_that_the_load_gave() {
    paused(async {
        let rig = outage(Route::Get, backing_off());
        for call in [1, 2] {
            for _ in 0..2 {
                let error = rig.cache.get(&1).await.unwrap_err();
                let cause = std::error::Error::source(&error).unwrap();
                assert_eq!(cause.downcast_ref(), Some(&Outage(call)));
            }
            sleep(MIN).await;
        }
    });
}

#[test]
fn a_panic_and_a_timeout_are_failures_too() {
    on_routes(Route::READS, async |route| {
        for (reply, kind) in [
            (Reply::Panic, ErrorKind::Panicked),
            (Reply::Hang, ErrorKind::TimedOut),
        ] {
            let rig = outage(route, backing_off().load_timeout(secs(1)));
            rig.source.set_reply(reply);
            assert_eq!((rig.ask(1).await, rig.ask(1).await), (Err(kind), Err(kind)));
            assert_eq!(rig.source.call_count(), 1);
        }
    });
}

#[test]
fn a_load_that_was_refused_starts_no_back_off() {
    paused(async {
        let options = Builder::new().failure_backoff(DAY, DAY);
        let options = options.max_concurrent_loads(1).max_queued_loads(1);
        let rig = Route::Get.rig(options, Source::taking(secs(1)));
        let (_running, queued) = (start(rig.ask(2)).await, start(rig.ask(3)).await);
        assert_eq!(rig.ask(1).await, Err(ErrorKind::Overloaded));
        queued.await.unwrap();
        assert_eq!(rig.ask(1).await, Ok((1, 1)));
    });
}

#[test]
fn a_success_starts_the_next_run_of_failures_from_the_minimum() {
    paused(async {
        let rig = outage(Route::Get, backing_off().expire_after_write(millis(1)));
        calls_during(&rig, 700, Err(ErrorKind::Load)).await;
        rig.source.set_reply(Reply::Row);
        assert_eq!(calls_during(&rig, 1, Ok((1, 1))).await, [0]);
        rig.source.set_reply(Reply::Fail);
        let calls = calls_during(&rig, 200, Err(ErrorKind::Load)).await;
        assert_eq!(calls, [0, 100]);
    });
}

#[test]
fn any_write_or_invalidation_ends_it() {
    let changes: [fn(&Cache); 8] = [
        |cache| cache.insert(1, OLD),
        |cache| cache.invalidate(&1),
        |cache| _ = cache.remove(&1),
        |cache| _ = cache.compute(1, |_| None),
        |cache| cache.invalidate_all(),
        |cache| cache.invalidate_if(|_, _| true),
        |cache| cache.invalidate_keys_if(|&key| key == 1),
        |cache| {
            let remove = cache.update(1, async |_| Ok::<_, Infallible>(Update::Remove));
            futures::FutureExt::now_or_never(remove).unwrap().unwrap();
        },
    ];
    for (number, change) in changes.into_iter().enumerate() {
        for has_expired_value in [false, true] {
            paused(async {
                let options = Builder::new().failure_backoff(DAY, DAY).stale_if_error(DAY);
                let rig = outage(Route::Get, options.expire_after_write(secs(1)));
                rig.cache.insert_all(has_expired_value.then_some((1, OLD)));
                sleep(secs(1)).await;
                assert_eq!(rig.ask(1).await.is_ok(), has_expired_value);

                rig.source.set_reply(Reply::Row);
                change(&rig.cache);
                sleep(secs(1)).await;
                assert_eq!(rig.ask(1).await, Ok((1, 1)), "change {number}");
            });
        }
    }
}

#[test]
fn a_load_that_fails_after_an_invalidation_starts_no_back_off() {
    on_routes(Route::READS, async |route| {
        let rig = outage(route, backing_off());
        rig.source.set_delay(secs(1));
        let failing = start(rig.ask(1)).await;
        rig.source.set_reply(Reply::Row);
        rig.cache.invalidate(&1);
        assert_eq!(failing.await, Err(ErrorKind::Load));
        assert_eq!(rig.ask(1).await, Ok((1, 1)));
    });
}

#[test]
fn a_batch_leaves_out_the_keys_that_are_backing_off() {
    paused(async {
        let rig = Route::BulkGetAll.rig(backing_off(), Source::new());
        rig.source.set_reply_for(1, Reply::Fail);
        assert_eq!(rig.ask(1).await, Err(ErrorKind::Load));
        let outcomes = rig.cache.get_each([1, 2]).await;
        assert!(outcomes[0].1.is_err() && outcomes[1].1.is_ok());
        assert_eq!(rig.source.batches(), [[1], [2]]);
    });
}

#[test]
fn an_explicit_refresh_still_calls_the_source() {
    on_routes(Route::REFRESHES, async |route| {
        let rig = outage(route, backing_off());
        assert_eq!(rig.by(Route::Get).ask(1).await, Err(ErrorKind::Load));
        rig.source.set_reply(Reply::Row);
        assert_eq!(rig.ask(1).await, Ok((1, 1)));
        assert_eq!(rig.by(Route::Get).ask(1).await, Ok((1, 1)));
    });
}

#[test]
fn an_init_is_given_the_failure_only_if_it_has_that_type_of_error() {
    paused(async {
        let cache = outage(Route::Get, backing_off()).cache;
        assert!(cache.get(&1).await.is_err());
        let first = cache.get_or_try_init(&1, async { Err("first") }).await;
        let second = cache.get_or_try_init(&1, async { Err("second") }).await;
        assert!(Arc::ptr_eq(&first.unwrap_err(), &second.unwrap_err()));
        assert_eq!(cache.get_or_init(&1, async { OLD }).await, OLD);
    });
}

#[test]
fn the_records_count_against_the_bound_and_are_freed_in_time() {
    paused(async {
        let removals = Removals::new();
        let options = backing_off().removal_listener(removals.listener());
        let rig = outage(Route::Get, options.maximum_size(10));
        for key in 0..1000 {
            assert_eq!(rig.ask(key).await, Err(ErrorKind::Load));
        }
        let cache = &rig.cache;
        assert_eq!((cache.weighted_size(), cache.entry_count()), (10, 0));
        assert_eq!((cache.contains_key(&999), cache.iter().count()), (false, 0));
        sleep(3 * MAX).await;
        assert_eq!((cache.weighted_size(), removals.take()), (0, vec![]));
    });
}

#[test]
fn the_records_are_kept_while_the_cache_grows_and_shrinks() {
    paused(async {
        let rig = outage(Route::Get, backing_off());
        rig.cache.get_each(0..100).await;
        (100..20_000).for_each(|key| rig.cache.insert(key, OLD));
        rig.cache.get_each(0..100).await;
        (100..20_000).for_each(|key| rig.cache.invalidate(&key));
        rig.cache.get_each(0..100).await;
        assert_eq!(rig.source.call_count(), 100);
    });
}
