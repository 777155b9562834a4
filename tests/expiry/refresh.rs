//! Reloading, in the background and on request.

use std::time::Duration;

use futures::future::join_all;
use larder::{ErrorKind, RemovalCause};
use tokio::time::{Instant, sleep};

use crate::support::*;

const PLAIN_AND_BULK: &[Route] = &[Route::Get, Route::BulkGet];

fn refreshing() -> Builder {
    Builder::new().refresh_after_write(secs(10))
}

/// Holds version 0 of key 7, which has just become stale.
async fn stale(route: Route, builder: Builder, source: Source) -> Rig {
    let rig = route.rig(builder, source);
    rig.cache.insert(7, (7, 0));
    sleep(secs(10)).await;
    rig
}

/// Reads key 7 every `pause` until `span` has passed, and expects version 0 each time.
async fn keep_reading_the_old_value(rig: &Rig, pause: Duration, span: Duration) {
    let began = Instant::now();
    while began.elapsed() < span {
        assert_eq!(rig.ask(7).await, Ok((7, 0)));
        sleep(pause).await;
    }
}

fn gaps_between_calls(source: &Source) -> Vec<Duration> {
    source
        .calls()
        .windows(2)
        .map(|pair| pair[1].at - pair[0].at)
        .collect()
}

#[test]
fn a_stale_read_returns_the_old_value_at_once_and_has_it_reloaded() {
    on_routes(Route::READS, async |route| {
        for delay in [secs(0), secs(1)] {
            let rig = stale(route, refreshing(), Source::taking(delay)).await;

            assert_eq!(futures::poll!(rig.ask(7)), Ok((7, 0)).into());
            assert_eq!(
                rig.source.call_count(),
                0,
                "the reader does not run the loader"
            );

            sleep(delay + millis(1)).await;
            assert_eq!(rig.ask(7).await, Ok((7, 1)));
            assert_eq!(rig.source.calls()[0].old, [(7, 0)]);
        }
    });
}

#[test]
fn an_entry_is_not_reloaded_while_it_is_fresh_or_unread() {
    on_routes(Route::READS, async |route| {
        let rig = route.rig(refreshing(), Source::new());
        rig.cache.insert(7, (7, 0));
        sleep(millis(9999)).await;
        assert_eq!(rig.ask(7).await, Ok((7, 0)));

        sleep(DAY).await;
        assert!(rig.cache.peek(&7).is_some() && rig.cache.contains_key(&7));
        assert_eq!(rig.cache.iter().count(), 1);
        sleep(secs(1)).await;
        assert_eq!(rig.source.call_count(), 0);

        assert_eq!(rig.cache.get_if_present(&7), Some((7, 0)));
        settle().await;
        assert_eq!(rig.cache.peek(&7), Some((7, 1)));
    });
}

#[test]
fn reads_during_a_slow_reload_start_no_other() {
    on_routes(Route::READS, async |route| {
        let rig = stale(route, refreshing(), Source::taking(secs(60))).await;

        keep_reading_the_old_value(&rig, millis(70), secs(59)).await;

        assert_eq!(rig.source.call_count(), 1);
    });
}

#[test]
fn the_next_reload_is_timed_from_the_arrival_of_the_last() {
    on_routes(PLAIN_AND_BULK, async |route| {
        for builder in [refreshing(), refreshing().expire_after_access(secs(20))] {
            let rig = stale(route, builder, Source::taking(millis(2500))).await;

            for _ in 0..30 {
                rig.ask(7).await.unwrap();
                sleep(secs(1)).await;
            }

            assert_eq!(gaps_between_calls(&rig.source), [secs(13); 2]);
        }
    });
}

#[test]
fn reloads_that_are_due_together_share_a_bulk_call() {
    paused(async {
        let split = refreshing().max_batch_size(40);
        for (builder, sizes) in [(refreshing(), &[100][..]), (split, &[40, 40, 20])] {
            let Rig { cache, source, .. } = Route::BulkGet.rig(builder, Source::new());
            cache.insert_all((0..200).map(|key| (key, (key, 0))));
            sleep(secs(10)).await;

            cache.get_all(0..50).await.unwrap();
            for key in 50..100 {
                cache.get(&key).await.unwrap();
            }
            sleep(millis(1)).await;

            assert_eq!(
                source.batches().iter().map(Vec::len).collect::<Vec<_>>(),
                sizes
            );
            assert_eq!(source.keys_seen(), Vec::from_iter(0..100));
            assert!(
                source
                    .calls()
                    .iter()
                    .all(|call| call.old.len() == call.keys.len())
            );
        }
    });
}

#[test]
fn every_one_of_a_great_many_stale_entries_is_reloaded_once() {
    on_routes(PLAIN_AND_BULK, async |route| {
        let Rig { cache, source, .. } = route.rig(refreshing(), Source::new());
        cache.insert_all((0..10_000).map(|key| (key, (key, 0))));
        sleep(secs(10)).await;

        cache.get_all(0..10_000).await.unwrap();
        sleep(secs(1)).await;

        assert_eq!(source.keys_seen(), Vec::from_iter(0..10_000));
        assert!(cache.iter().all(|(key, row)| row == (key, 1)));
    });
}

#[test]
fn get_all_does_not_wait_for_the_reloads_of_its_stale_keys() {
    paused(async {
        let rig = stale(Route::BulkGet, refreshing(), Source::taking(secs(1))).await;
        rig.source.set_reply_for(7, Reply::Hang);

        let rows = rig.cache.get_all([7, 8]).await.unwrap();

        assert_eq!(rows, [(7, (7, 0)), (8, (8, 1))].into());
        assert_eq!(rig.source.keys_seen(), [7, 8]);
    });
}

#[test]
fn a_reload_that_finds_the_key_gone_removes_the_entry() {
    on_routes(
        &[PLAIN_AND_BULK, Route::REFRESHES].concat(),
        async |route| {
            let removals = Removals::new();
            let builder = refreshing().removal_listener(removals.listener());
            let rig = stale(route, builder, Source::new()).await;
            rig.source.set_reply(Reply::Missing);

            let is_read = Route::READS.contains(&route);
            let expected = if is_read {
                Ok((7, 0))
            } else {
                Err(ErrorKind::NotFound)
            };
            assert_eq!(rig.ask(7).await, expected);
            settle().await;

            assert_eq!((rig.cache.entry_count(), rig.cache.weighted_size()), (0, 0));
            assert_eq!(removals.take(), [(7, (7, 0), RemovalCause::Explicit)]);
        },
    );
}

#[test]
fn a_reload_that_never_returns_neither_keeps_its_entry_alive_nor_hangs_a_read() {
    every_route(async |route| {
        let builder = Builder::new()
            .refresh_after_write(secs(1))
            .expire_after_write(secs(5));
        let rig = route.rig(builder, Source::new());
        rig.cache.insert(7, (7, 0));
        rig.source.set_reply(Reply::Hang);
        sleep(secs(2)).await;
        assert_eq!(rig.cache.get_if_present(&7), Some((7, 0)));
        sleep(secs(4)).await;
        assert_eq!(rig.source.running(), 1);

        rig.source.set_reply(Reply::Row);

        assert_eq!(rig.ask(7).await, Ok((7, 1)));
    });
}

#[test]
fn a_reload_that_outlives_its_entry_does_not_replace_a_later_load() {
    on_routes(Route::REFRESHES, async |route| {
        let builder = Builder::new().expire_after_write(secs(5));
        let rig = route.rig(builder, Source::taking(secs(8)));
        rig.cache.insert(7, (7, 0));
        let reload = start(rig.ask(7)).await;
        sleep(secs(6)).await;
        rig.source.set_version(2);
        rig.source.set_delay(secs(1));

        assert_eq!(rig.cache.get(&7).await.unwrap(), (7, 2));

        assert_eq!(reload.await, Ok((7, 1)));
        assert_eq!(rig.cache.peek(&7), Some((7, 2)));
    });
}

#[test]
fn a_refresh_is_stored_even_if_its_entry_was_evicted_meanwhile() {
    on_routes(Route::REFRESHES, async |route| {
        let rig = route.rig(Builder::new().maximum_size(1), Source::taking(secs(1)));
        rig.cache.insert(7, (7, 0));
        let reload = start(rig.ask(7)).await;
        rig.cache.insert(8, (8, 0));

        assert_eq!(reload.await, Ok((7, 1)));
        assert_eq!(Vec::from_iter(&rig.cache), [(7, (7, 1))]);
    });
}

#[test]
fn a_stale_read_just_before_the_deadline_does_not_extend_the_entrys_life() {
    on_routes(Route::READS, async |route| {
        let builder = refreshing().expire_after_write(millis(10_001));
        let rig = stale(route, builder, Source::taking(secs(5))).await;
        assert_eq!(rig.ask(7).await, Ok((7, 0)));

        sleep(millis(1)).await;

        assert_eq!(rig.cache.get_if_present(&7), None);
    });
}

#[test]
fn concurrent_refreshes_share_one_reload_that_is_given_the_current_value() {
    on_routes(Route::REFRESHES, async |route| {
        let rig = route.rig(Builder::new(), Source::taking(secs(1)));
        rig.cache.insert(7, (7, 0));

        let refreshes = start(join_all((0..50).map(|_| rig.ask(7)))).await;
        assert_eq!(rig.cache.get(&7).await.unwrap(), (7, 0));

        assert_eq!(refreshes.await, [Ok((7, 1)); 50]);
        assert_eq!(rig.cache.peek(&7), Some((7, 1)));
        assert_eq!(rig.source.call_count(), 1);
        assert_eq!(rig.source.calls()[0].old, [(7, 0)]);
    });
}

#[test]
fn a_refresh_and_a_background_reload_share_one_call_in_any_order() {
    on_routes(Route::REFRESHES, async |route| {
        for order in [
            "reload is running",
            "reload is queued",
            "refresh is running",
        ] {
            let rig = stale(route, refreshing(), Source::taking(secs(1))).await;
            let mut refresh = rig.ask(7);
            if order == "refresh is running" {
                assert!(futures::poll!(&mut refresh).is_pending());
            }
            assert_eq!(rig.cache.get_if_present(&7), Some((7, 0)));
            if order == "reload is running" {
                settle().await;
            }

            assert_eq!(refresh.await, Ok((7, 1)));
            sleep(secs(5)).await;
            assert_eq!(rig.source.call_count(), 1, "the {order}");
        }
    });
}

#[test]
fn a_failed_refresh_returns_its_error_and_changes_nothing() {
    on_routes(Route::REFRESHES, async |route| {
        let rig = route.rig(refreshing().expire_after_write(secs(20)), Source::new());
        rig.cache.insert(7, (7, 0));
        rig.source.set_reply(Reply::Fail);
        sleep(secs(1)).await;

        let error = rig.ask_in_full(7).await.unwrap_err();

        assert_eq!(error.downcast_ref(), Some(&Outage(1)));
        assert_eq!(rig.cache.policy().time_left(&7), Some(secs(19)));
        keep_reading_the_old_value(&rig.by(Route::Get), secs(1), secs(10)).await;
        assert_eq!(gaps_between_calls(&rig.source), [secs(9)]);
    });
}

#[test]
fn refresh_all_reloads_cached_keys_loads_absent_ones_and_drops_those_that_are_gone() {
    on_routes(PLAIN_AND_BULK, async |route| {
        let Rig { cache, source, .. } = route.rig(Builder::new(), Source::taking(secs(1)));
        cache.insert_all([1, 3, 4].map(|key| (key, (key, 0))));
        source.set_reply_for(3, Reply::Missing);

        let rows = cache.refresh_all([1, 2, 3, 1]).await.unwrap();

        assert_eq!(rows, [(1, (1, 1)), (2, (2, 1))].into());
        let versions = [1, 2, 3, 4].map(|key| cache.peek(&key).map(|row| row.1));
        assert_eq!(versions, [Some(1), Some(1), None, Some(0)]);
        assert_eq!(source.keys_seen(), [1, 2, 3]);
    });
}

#[test]
fn a_source_that_is_down_gets_a_handful_of_reloads_for_a_thousand_reads() {
    on_routes(Route::READS, async |route| {
        for reply in [Reply::Fail, Reply::Panic] {
            let rig = stale(route, refreshing(), Source::new()).await;
            rig.source.set_reply(reply);

            keep_reading_the_old_value(&rig, millis(1), secs(1)).await;

            assert_eq!(gaps_between_calls(&rig.source), [millis(250), millis(500)]);
        }
    });
}

#[test]
fn the_back_off_doubles_up_to_its_limit_and_starts_again_after_a_success() {
    on_routes(PLAIN_AND_BULK, async |route| {
        let builder = refreshing().refresh_backoff(millis(10), millis(50));
        let rig = stale(route, builder, Source::new()).await;
        rig.source.set_version(0);
        rig.source.set_reply(Reply::Fail);
        keep_reading_the_old_value(&rig, millis(1), millis(150)).await;
        rig.source.set_reply(Reply::Row);
        keep_reading_the_old_value(&rig, millis(10), secs(1)).await;
        rig.source.set_reply(Reply::Fail);
        keep_reading_the_old_value(&rig, millis(10), millis(9060)).await;

        let expected = [10, 20, 40, 50, 50, 10_000, 10, 20].map(millis);
        assert_eq!(gaps_between_calls(&rig.source), expected);
    });
}

#[test]
fn the_new_value_arrives_after_the_back_off() {
    on_routes(Route::READS, async |route| {
        let builder = refreshing().refresh_backoff(secs(2), secs(60));
        let rig = stale(route, builder, Source::taking(secs(1))).await;
        rig.source.set_reply(Reply::Fail);
        keep_reading_the_old_value(&rig, secs(1), secs(1)).await;
        rig.source.set_reply(Reply::Row);

        keep_reading_the_old_value(&rig, millis(100), secs(3)).await;
        settle().await;

        assert_eq!(rig.ask(7).await, Ok((7, 1)));
        assert_eq!(gaps_between_calls(&rig.source), [secs(3)]);
    });
}

#[test]
fn failed_reloads_do_not_extend_the_entrys_life() {
    on_routes(Route::READS, async |route| {
        let builder = refreshing()
            .expire_after_write(secs(12))
            .refresh_backoff(DAY, DAY);
        let rig = stale(route, builder, Source::new()).await;
        rig.source.set_reply(Reply::Fail);

        keep_reading_the_old_value(&rig, millis(100), secs(2)).await;

        assert_eq!(rig.ask(7).await, Err(ErrorKind::Load));
        assert_eq!(rig.source.call_count(), 2);
    });
}

#[test]
fn a_back_off_holds_back_neither_a_refresh_nor_another_key() {
    on_routes(Route::REFRESHES, async |route| {
        let rig = route.rig(refreshing().refresh_backoff(DAY, DAY), Source::new());
        rig.cache.insert_all([(7, (7, 0)), (8, (8, 0))]);
        rig.source.set_reply(Reply::Fail);
        sleep(secs(10)).await;
        rig.cache.get(&7).await.unwrap();
        settle().await;
        rig.source.set_reply(Reply::Row);

        rig.cache.get_all([7, 8]).await.unwrap();
        settle().await;

        assert_eq!(
            [7, 8].map(|key| rig.cache.peek(&key)),
            [Some((7, 0)), Some((8, 1))]
        );
        assert_eq!(rig.ask(7).await, Ok((7, 1)));
    });
}
