//! A load belongs to the cache, not to whoever asked first.

use futures::poll;
use larder::ErrorKind;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};

use crate::support::*;

#[test]
fn aborting_the_first_caller_does_not_delay_the_second() {
    every_route(async |route| {
        let rig = route.rig(Builder::new(), Source::taking(secs(1)));
        let began = Instant::now();
        let first = tokio::spawn(rig.ask(7));
        settle().await;
        let second = start(rig.ask(7)).await;

        sleep(millis(500)).await;
        first.abort();

        assert_eq!(second.await, Ok((7, 1)));
        assert_eq!((rig.source.call_count(), began.elapsed()), (1, secs(1)));
        assert!(first.await.unwrap_err().is_cancelled());
    });
}

#[test]
fn callers_that_keep_timing_out_still_get_the_key_loaded() {
    on_routes(Route::READS, async |route| {
        let rig = route.rig(Builder::new(), Source::taking(millis(300)));
        let began = Instant::now();
        let mut callers = JoinSet::new();
        for _ in 0..50 {
            let (asked_at, ask) = (began.elapsed(), timeout(millis(100), rig.ask(7)));
            callers.spawn(async move { (asked_at, ask.await.ok(), began.elapsed()) });
            sleep(millis(10)).await;
        }

        for (asked_at, outcome, answered_at) in callers.join_all().await {
            if asked_at < millis(200) {
                assert_eq!(outcome, None);
            } else if asked_at > millis(200) {
                assert_eq!(outcome, Some(Ok((7, 1))));
                assert_eq!(answered_at, asked_at.max(millis(300)));
            }
        }
        assert_eq!(rig.source.call_count(), 1);
    });
}

#[test]
fn a_load_is_stored_after_its_only_caller_is_dropped() {
    every_route(async |route| {
        let rig = route.rig(Builder::new(), Source::taking(secs(1)));
        assert!(poll!(rig.ask(7)).is_pending());

        sleep(secs(2)).await;

        assert_eq!(rig.cache.peek(&7), Some((7, 1)));
        assert_eq!(
            (rig.source.call_count(), rig.cache.loads_in_flight()),
            (1, 0)
        );
    });
}

#[test]
fn a_caller_that_stops_polling_holds_nobody_up() {
    every_route(async |route| {
        let rig = route.rig(Builder::new(), Source::taking(secs(1)));
        let mut idle = rig.ask(7);
        assert!(poll!(&mut idle).is_pending());

        assert_eq!(rig.ask(7).await, Ok((7, 1)));

        rig.cache.insert(7, (7, 2));
        assert_eq!(idle.await, Ok((7, 1)));
        assert_eq!(rig.cache.peek(&7), Some((7, 2)));
    });
}

#[test]
fn a_failure_that_nobody_waits_for_is_not_kept_for_the_next_caller() {
    every_route(async |route| {
        let rig = route.rig(Builder::new(), Source::taking(secs(1)));
        rig.source.set_reply(Reply::Fail);
        let mut idle = rig.ask(7);
        assert!(poll!(&mut idle).is_pending());
        sleep(secs(2)).await;

        rig.source.set_reply(Reply::Row);

        assert_eq!(rig.ask(7).await, Ok((7, 1)));
        assert_eq!(idle.await, Err(ErrorKind::Load));
    });
}

#[test]
fn dropping_a_call_for_many_keys_stops_none_of_its_loads() {
    on_routes(&[Route::GetAll, Route::BulkGetAll], async |route| {
        let builder = Builder::new().max_batch_size(2);
        let Rig { cache, source, .. } = route.rig(builder, Source::taking(secs(1)));
        assert!(poll!(Box::pin(cache.get_all(0..5))).is_pending());

        sleep(secs(5)).await;

        assert_eq!(cache.entry_count(), 5);
        assert_eq!(source.keys_seen(), [0, 1, 2, 3, 4]);
    });
}

#[test]
fn a_reload_is_stored_after_its_caller_is_dropped() {
    on_routes(Route::REFRESHES, async |route| {
        let rig = route.rig(Builder::new(), Source::taking(secs(1)));
        rig.cache.insert(7, (7, 0));
        assert!(poll!(rig.ask(7)).is_pending());

        sleep(secs(2)).await;

        assert_eq!(rig.cache.peek(&7), Some((7, 1)));
    });
}

#[test]
fn a_call_that_is_never_polled_does_nothing() {
    paused(async {
        let builder = Builder::new().record_stats();
        let Rig { cache, source, .. } = Route::Get.rig(builder, Source::new());

        drop((cache.get(&1), cache.get_all([2]), cache.refresh(&3)));
        sleep(secs(1)).await;

        assert_eq!((source.call_count(), cache.loads_in_flight()), (0, 0));
        assert_eq!(cache.stats().requests(), 0);
    });
}

#[test]
fn a_caller_with_no_budget_left_can_still_start_a_load() {
    every_route(async |route| {
        let rig = route.rig(Builder::new(), Source::taking(secs(1)));
        while poll!(Box::pin(tokio::task::coop::consume_budget())).is_ready() {}

        assert!(poll!(rig.ask(7)).is_pending());
        tokio::task::yield_now().await;
        sleep(secs(2)).await;

        assert_eq!(rig.cache.peek(&7), Some((7, 1)));
    });
}
