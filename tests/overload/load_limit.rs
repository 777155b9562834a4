//! `max_concurrent_loads`.

use futures::FutureExt;
use futures::future::join_all;
use larder::ErrorKind;
use tokio::time::{Instant, sleep};

use crate::support::*;

fn limited(route: Route, calls: usize) -> Rig {
    route.rig(
        Builder::new().max_concurrent_loads(calls),
        Source::taking(secs(1)),
    )
}

#[test]
fn the_limit_is_kept_and_used_in_full() {
    every_route(async |route| {
        let (rig, began) = (limited(route, 3), Instant::now());
        let rows = join_all((0..12).map(|key| rig.ask(key))).await;
        assert!(rows.iter().all(Result::is_ok));
        assert_eq!((rig.source.most_running(), began.elapsed()), (3, secs(4)));
    });
}

#[test]
fn calls_run_in_their_order_of_arrival() {
    every_route(async |route| {
        let (rig, keys) = (limited(route, 1), [5, 3, 9, 1, 7, 2]);
        join_all(keys.map(|key| rig.ask(key))).await;
        assert_eq!(rig.source.batches().concat(), keys);
    });
}

#[test]
fn a_caller_who_keeps_coming_back_does_not_jump_the_queue() {
    paused(async {
        let rig = limited(Route::Get, 1);
        let eager = async {
            for key in 0..3 {
                rig.ask(key).await.unwrap();
            }
        };
        let _ = tokio::join!(biased; eager, rig.ask(10), rig.ask(11));
        assert_eq!(rig.source.batches().concat(), [0, 10, 11, 1, 2]);
    });
}

#[test]
fn a_miss_goes_ahead_of_the_refreshes_that_came_before_it() {
    on_routes(Route::REFRESHES, async |route| {
        let rig = limited(route, 1);
        rig.cache.insert_all([1, 2, 3].map(|key| (key, (key, 0))));
        join_all([
            rig.ask(1),
            rig.ask(2),
            rig.ask(3),
            rig.by(Route::Get).ask(4),
        ])
        .await;
        assert_eq!(rig.source.batches().concat(), [1, 4, 2, 3]);
    });
}

#[test]
fn a_miss_goes_ahead_of_background_reloads() {
    paused(async {
        let options = Builder::new()
            .max_concurrent_loads(1)
            .refresh_after_write(DAY);
        let rig = Route::Get.rig(options, Source::taking(secs(1)));
        rig.cache.insert(1, (1, 0));
        sleep(DAY).await;

        let _running = start(rig.ask(10)).await;
        assert_eq!(rig.ask(1).await, Ok((1, 0)));
        settle().await;
        rig.cache.get_all([11, 12]).await.unwrap();
        sleep(secs(2)).await;
        assert_eq!(rig.source.batches().concat(), [10, 11, 12, 1]);
    });
}

#[test]
fn a_bulk_call_takes_one_place_whatever_its_size() {
    paused(async {
        let options = Builder::new().max_concurrent_loads(2).max_batch_size(10);
        let (rig, began) = (
            Route::BulkGet.rig(options, Source::taking(secs(1))),
            Instant::now(),
        );
        assert_eq!(rig.cache.get_all(0..60).await.unwrap().len(), 60);
        assert_eq!((rig.source.most_running(), began.elapsed()), (2, secs(3)));
    });
}

#[test]
fn hits_and_joined_loads_need_no_place() {
    on_routes(Route::READS, async |route| {
        let (rig, began) = (limited(route, 1), Instant::now());
        rig.cache.insert(9, (9, 0));
        let _running = start(rig.ask(1)).await;
        let _queued = start(rig.ask(2)).await;

        assert_eq!(rig.ask(9).now_or_never(), Some(Ok((9, 0))));
        assert_eq!((rig.ask(1).await, began.elapsed()), (Ok((1, 1)), secs(1)));
        assert_eq!(rig.ask(2).await, Ok((2, 1)));
        assert_eq!(rig.source.keys_seen(), [1, 2]);
    });
}

#[test]
fn a_load_gives_up_its_place_however_it_ends() {
    every_route(async |route| {
        let rig = limited(route, 1);
        for (key, reply) in [(1, Reply::Fail), (2, Reply::Panic), (3, Reply::Missing)] {
            rig.source.set_reply_for(key, reply);
        }
        let outcomes = join_all([1, 2, 3, 4].map(|key| rig.ask(key))).await;
        assert_eq!(
            outcomes[..2],
            [Err(ErrorKind::Load), Err(ErrorKind::Panicked)]
        );
        assert_eq!(outcomes[3], Ok((4, 1)));
    });
}

#[test]
fn a_queued_load_whose_caller_has_left_still_runs_and_is_stored() {
    every_route(async |route| {
        let rig = limited(route, 1);
        assert_eq!(
            (rig.ask(1).now_or_never(), rig.ask(2).now_or_never()),
            (None, None)
        );
        sleep(secs(3)).await;
        assert_eq!(rig.cache.peek(&2), Some((2, 1)));
    });
}

#[test]
fn an_insert_beats_a_load_that_is_still_queued() {
    every_route(async |route| {
        let rig = limited(route, 1);
        let _running = start(rig.ask(1)).await;
        let queued = start(rig.ask(2)).await;
        rig.cache.insert(2, (2, 7));

        assert_eq!(queued.await, Ok((2, 1)));
        assert_eq!(rig.cache.peek(&2), Some((2, 7)));
    });
}

#[test]
fn dropping_the_cache_does_not_send_its_queue_to_the_source() {
    paused(async {
        let Rig { cache, source, .. } = limited(Route::Get, 1);
        assert!(cache.get_all(0..50).now_or_never().is_none());
        settle().await;

        drop(cache);
        sleep(DAY).await;
        assert_eq!((source.keys_seen(), source.running()), (vec![0], 0));
    });
}

#[test]
fn each_cache_of_one_builder_has_its_own_limit() {
    paused(async {
        let (options, source) = (
            Builder::new().max_concurrent_loads(1),
            Source::taking(secs(1)),
        );
        let rigs = [options.clone(), options].map(|each| Route::Get.rig(each, source.clone()));
        join_all(rigs.map(|rig| rig.ask(1))).await;
        assert_eq!(source.most_running(), 2);
    });
}

#[test]
fn the_limit_holds_across_threads() {
    on_threads(async {
        let options = Builder::new().max_concurrent_loads(3);
        let rig = Route::Get.rig(options, Source::taking(millis(1)));
        for task in join_all((0..300).map(|key| tokio::spawn(rig.ask(key)))).await {
            task.unwrap().unwrap();
        }
        assert!(rig.source.most_running() <= 3);
    });
}
