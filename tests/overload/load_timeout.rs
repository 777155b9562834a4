//! `load_timeout`.

use std::time::Duration;

use larder::ErrorKind::TimedOut;
use larder::{AsyncBulkCacheLoader, Batch, BoxError, CacheBuilder, async_trait};
use tokio::time::{Instant, sleep};

use crate::support::*;

fn one_second() -> Builder {
    Builder::new().load_timeout(secs(1))
}

#[test]
fn a_slow_load_is_ended_and_dropped_and_the_next_starts_afresh() {
    every_route(async |route| {
        let (rig, began) = (route.rig(one_second(), Source::taking(DAY)), Instant::now());
        assert_eq!(rig.ask(1).await, Err(TimedOut));
        assert_eq!(began.elapsed(), secs(1));
        assert_eq!((rig.source.running(), rig.cache.loads_in_flight()), (0, 0));

        rig.source.set_delay(millis(999));
        assert_eq!(rig.ask(1).await, Ok((1, 1)));
    });
}

#[test]
fn a_caller_who_joins_late_shares_the_loads_deadline() {
    every_route(async |route| {
        let (rig, began) = (route.rig(one_second(), Source::taking(DAY)), Instant::now());
        let first = start(rig.ask(1)).await;
        sleep(millis(700)).await;

        assert_eq!(rig.ask(1).await, Err(TimedOut));
        assert_eq!(first.await, Err(TimedOut));
        assert_eq!((began.elapsed(), rig.source.call_count()), (secs(1), 1));
    });
}

#[test]
fn a_load_whose_callers_have_left_is_ended_too() {
    every_route(async |route| {
        let rig = route.rig(one_second(), Source::taking(DAY));
        assert!(tokio::time::timeout(millis(1), rig.ask(1)).await.is_err());
        assert_eq!(rig.source.running(), 1);

        sleep(secs(1)).await;
        assert_eq!((rig.source.running(), rig.cache.loads_in_flight()), (0, 0));
    });
}

#[test]
fn time_in_the_queue_counts() {
    every_route(async |route| {
        let options = one_second().max_concurrent_loads(1);
        let (rig, began) = (
            route.rig(options, Source::taking(millis(600))),
            Instant::now(),
        );
        let outcomes = tokio::join!(rig.ask(1), rig.ask(2));
        assert_eq!(outcomes, (Ok((1, 1)), Err(TimedOut)));
        assert_eq!(began.elapsed(), secs(1));
    });
}

#[test]
fn loads_whose_time_runs_out_in_the_queue_never_reach_the_source() {
    paused(async {
        let options = one_second().max_concurrent_loads(2);
        let Rig { cache, source, .. } = Route::Get.rig(options, Source::taking(DAY));
        for (_, outcome) in cache.get_each(0..50).await {
            assert_eq!(outcome.unwrap_err().kind(), TimedOut);
        }
        assert_eq!(source.keys_seen(), [0, 1]);
    });
}

#[test]
fn loads_that_time_out_give_up_their_places() {
    paused(async {
        let rig = Route::Get.rig(one_second().max_concurrent_loads(2), Source::taking(DAY));
        assert!(rig.cache.get_all(0..10).await.is_err());

        rig.source.set_delay(millis(600));
        assert_eq!(rig.cache.get_all([1, 2]).await.unwrap().len(), 2);
    });
}

#[test]
fn the_keys_that_a_batch_answered_in_time_are_kept() {
    struct AnswersTheFirst;

    #[async_trait]
    impl AsyncBulkCacheLoader<u64, u64> for AnswersTheFirst {
        async fn load_all(&self, batch: &Batch<u64, u64>) -> Result<(), BoxError> {
            batch.complete(batch.keys()[0], 10);
            std::future::pending().await
        }
    }

    paused(async {
        let options = CacheBuilder::new().load_timeout(secs(1));
        let cache = options.build_bulk(AnswersTheFirst).unwrap();
        let outcomes = cache.get_each([1, 2]).await;
        assert!(matches!(&outcomes[..], [(1, Ok(10)), (2, Err(e))] if e.kind() == TimedOut));
        assert_eq!((cache.peek(&1), cache.peek(&2)), (Some(10), None));
    });
}

#[test]
fn a_background_reload_that_hangs_is_ended_and_tried_again() {
    on_routes(&[Route::Get, Route::BulkGet], async |route| {
        let rig = route.rig(
            one_second().refresh_after_write(secs(5)),
            Source::taking(DAY),
        );
        rig.cache.insert(1, (1, 0));
        sleep(secs(5)).await;
        assert_eq!(rig.ask(1).await, Ok((1, 0)));
        sleep(secs(2)).await;
        assert_eq!((rig.source.call_count(), rig.source.running()), (1, 0));

        rig.source.set_delay(Duration::ZERO);
        assert_eq!(rig.ask(1).await, Ok((1, 0)));
        settle().await;
        assert_eq!(rig.cache.peek(&1), Some((1, 1)));
    });
}

#[test]
fn a_timeout_is_a_failed_load_and_its_message_names_the_option() {
    paused(async {
        let rig = Route::Get.rig(one_second().record_stats(), Source::taking(DAY));
        let error = rig.cache.get(&1).await.unwrap_err();
        assert!(error.to_string().contains("load_timeout"), "{error}");
        let stats = rig.cache.stats();
        assert_eq!((stats.load_failures, stats.total_load_time), (1, secs(1)));
    });
}

#[test]
fn the_longest_timeout_lets_a_load_finish() {
    every_route(async |route| {
        let options = Builder::new().load_timeout(Duration::MAX);
        assert_eq!(
            route.rig(options, Source::taking(DAY)).ask(1).await,
            Ok((1, 1))
        );
    });
}

#[test]
fn a_loader_that_always_has_more_to_read_is_ended_too() {
    on_threads(async {
        let cache = Builder::new()
            .load_timeout(millis(5))
            .build(|key| async move {
                let began = Instant::now();
                // As a socket that is never empty does, this uses up the task's budget at every poll.
                while began.elapsed() < secs(10) {
                    tokio::task::coop::consume_budget().await;
                }
                Ok((key, 1))
            });
        let outcome = cache.unwrap().get(&1).await;
        assert_eq!(outcome.map_err(|error| error.kind()), Err(TimedOut));
    });
}
