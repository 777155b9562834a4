//! `batch_window`.

use std::time::Duration;

use futures::FutureExt;
use futures::future::join_all;
use larder::ErrorKind;
use tokio::time::{Instant, sleep};

use crate::support::*;

const WINDOW: Duration = millis(10);

fn windowed(options: Builder) -> Rig {
    Route::BulkGet.rig(options.batch_window(WINDOW), Source::new())
}

#[test]
fn misses_within_the_window_share_one_call_and_later_ones_do_not_extend_it() {
    paused(async {
        let (rig, began) = (windowed(Builder::new()), Instant::now());
        let first = start(rig.ask(1)).await;
        sleep(millis(9)).await;
        assert_eq!(rig.source.call_count(), 0);

        assert_eq!((rig.ask(2).await, first.await), (Ok((2, 1)), Ok((1, 1))));
        assert_eq!(began.elapsed(), WINDOW);
        assert_eq!(
            (rig.ask(3).await, began.elapsed()),
            (Ok((3, 1)), 2 * WINDOW)
        );
        assert_eq!(rig.source.batches(), [vec![1, 2], vec![3]]);
    });
}

#[test]
fn reloads_that_fall_due_within_the_window_share_one_call() {
    paused(async {
        let rig = windowed(Builder::new().refresh_after_write(secs(1)));
        rig.cache.insert_all([(1, (1, 0)), (2, (2, 0))]);
        sleep(secs(1)).await;
        for key in [1, 2] {
            assert_eq!(rig.ask(key).await, Ok((key, 0)));
            sleep(WINDOW * 3 / 5).await;
        }
        assert_eq!(rig.source.call_count(), 1);
        assert_eq!(rig.source.keys_seen(), [1, 2]);
    });
}

#[test]
fn a_key_is_asked_for_once_and_hits_do_not_wait() {
    paused(async {
        let rig = windowed(Builder::new());
        rig.cache.insert(9, (9, 0));
        let misses = start(join_all([1, 2, 1, 2].map(|key| rig.ask(key)))).await;
        assert_eq!(rig.ask(9).now_or_never(), Some(Ok((9, 0))));
        assert_eq!(misses.await, [1, 2, 1, 2].map(|key| Ok((key, 1))));
        assert_eq!(rig.source.batches(), [[1, 2]]);
    });
}

#[test]
fn a_full_batch_leaves_at_once_and_the_rest_get_a_whole_window() {
    paused(async {
        let (rig, began) = (windowed(Builder::new().max_batch_size(3)), Instant::now());
        let _first = start(rig.ask(1)).await;
        sleep(millis(4)).await;
        join_all((2..=7).map(|key| rig.ask(key))).await;

        let calls = rig.source.calls().into_iter();
        let calls = Vec::from_iter(calls.map(|call| (call.keys, (call.at - began).as_millis())));
        assert_eq!(
            calls,
            [(vec![1, 2, 3], 4), (vec![4, 5, 6], 4), (vec![7], 14)]
        );
    });
}

#[test]
fn a_batch_leaves_though_the_caller_that_opened_it_is_dropped_and_so_do_later_ones() {
    paused(async {
        let rig = windowed(Builder::new());
        assert_eq!(rig.ask(1).now_or_never(), None);
        assert_eq!(rig.ask(2).await, Ok((2, 1)));
        assert_eq!(rig.ask(3).now_or_never(), None);
        sleep(2 * WINDOW).await;
        assert_eq!(rig.ask(4).await, Ok((4, 1)));

        assert_eq!(rig.source.batches(), [vec![1, 2], vec![3], vec![4]]);
        assert_eq!(rig.cache.entry_count(), 4);
    });
}

#[test]
fn each_caller_gets_the_outcome_of_its_own_key() {
    paused(async {
        let rig = windowed(Builder::new());
        rig.source.set_reply_for(2, Reply::Missing);
        rig.source.set_reply_for(3, Reply::Fail);
        let outcomes = join_all([1, 2, 3].map(|key| rig.ask(key))).await;
        assert_eq!(
            outcomes,
            [Ok((1, 1)), Err(ErrorKind::NotFound), Err(ErrorKind::Load)]
        );
        assert_eq!(rig.source.call_count(), 1);
    });
}

#[test]
fn a_panic_fails_its_own_batch_only() {
    paused(async {
        let rig = windowed(Builder::new());
        rig.source.set_reply_for(2, Reply::Panic);
        let outcomes = join_all([1, 2].map(|key| rig.ask(key))).await;
        assert_eq!(outcomes, [Err(ErrorKind::Panicked); 2]);
        assert_eq!(rig.ask(1).await, Ok((1, 1)));
    });
}

#[test]
fn a_slow_batch_does_not_hold_up_the_next() {
    paused(async {
        let (rig, began) = (windowed(Builder::new()), Instant::now());
        rig.source.set_reply_for(1, Reply::Hang);
        let _stuck = start(rig.ask(1)).await;
        sleep(2 * WINDOW).await;
        assert_eq!(
            (rig.ask(2).await, began.elapsed()),
            (Ok((2, 1)), 3 * WINDOW)
        );
    });
}

#[test]
fn only_the_misses_of_get_wait() {
    every_route(async |route| {
        let (rig, began) = (windowed(Builder::new()).by(route), Instant::now());
        assert_eq!(rig.ask(1).await, Ok((1, 1)));
        let is_get = matches!(route, Route::Get | Route::BulkGet);
        assert_eq!(began.elapsed(), WINDOW * u32::from(is_get));
    });
}

#[test]
fn every_method_joins_a_key_that_is_in_the_window() {
    every_route(async |route| {
        let rig = windowed(Builder::new());
        let _in_window = start(rig.ask(1)).await;
        assert_eq!(rig.by(route).ask(1).await, Ok((1, 1)));
        assert_eq!(rig.source.call_count(), 1);
    });
}

#[test]
fn an_insert_beats_a_miss_that_is_in_the_window() {
    paused(async {
        let rig = windowed(Builder::new());
        let miss = start(rig.ask(1)).await;
        rig.cache.insert(1, (1, 7));
        assert_eq!((miss.await, rig.cache.peek(&1)), (Ok((1, 1)), Some((1, 7))));
    });
}

#[test]
fn a_key_that_is_invalidated_and_missed_again_is_not_twice_in_one_call() {
    paused(async {
        let rig = windowed(Builder::new());
        let before = start(rig.ask(1)).await;
        rig.cache.invalidate(&1);
        assert_eq!((rig.ask(1).await, before.await), (Ok((1, 1)), Ok((1, 1))));
        assert!(rig.source.batches().iter().all(|keys| keys == &[1]));
        assert!(rig.cache.contains_key(&1));
    });
}

#[test]
fn time_in_the_window_counts_towards_the_timeout() {
    paused(async {
        let (rig, began) = (
            windowed(Builder::new().load_timeout(millis(25))),
            Instant::now(),
        );
        rig.source.set_delay(millis(20));
        assert_eq!(rig.ask(1).await, Err(ErrorKind::TimedOut));
        assert_eq!(began.elapsed(), millis(25));
    });
}

#[test]
fn the_shortest_and_the_longest_window_both_work() {
    for window in [Duration::ZERO, Duration::MAX] {
        paused(async {
            let options = Builder::new().batch_window(window).max_batch_size(2);
            let rig = Route::BulkGet.rig(options, Source::new());
            join_all([1, 2].map(|key| rig.ask(key))).await;
            assert_eq!(rig.source.batches(), [[1, 2]]);
        });
    }
}

#[test]
fn dropping_the_cache_abandons_the_window() {
    paused(async {
        let rig = windowed(Builder::new());
        assert_eq!(rig.ask(1).now_or_never(), None);
        let source = rig.source.clone();
        drop(rig);
        settle().await;
        assert_eq!(
            tokio::runtime::Handle::current()
                .metrics()
                .num_alive_tasks(),
            0
        );
        assert_eq!(source.call_count(), 0);
    });
}

#[test]
fn on_threads_each_key_is_loaded_once_in_batches_of_bounded_size() {
    on_threads(async {
        let rig = windowed(Builder::new().max_batch_size(7));
        let tasks = (0..2000).map(|n| tokio::spawn(rig.ask(n / 2)));
        for (row, n) in join_all(tasks).await.into_iter().zip(0..) {
            assert_eq!(row.unwrap(), Ok((n / 2, 1)));
        }
        assert_eq!(rig.source.keys_seen(), Vec::from_iter(0..1000));
        assert!(rig.source.batches().iter().all(|keys| keys.len() <= 7));
    });
}

#[test]
fn the_misses_of_another_caches_loads_share_a_call() {
    paused(async {
        let behind = windowed(Builder::new().max_concurrent_loads(1));
        let inner = behind.cache.clone();
        let front = Builder::new().build(move |key| {
            let inner = inner.clone();
            async move { Ok(inner.get(&key).await?) }
        });
        assert_eq!(front.unwrap().get_all(1..=3).await.unwrap().len(), 3);
        assert_eq!(behind.source.batches(), [[1, 2, 3]]);
    });
}

#[test]
fn a_miss_that_the_loader_waits_for_shares_no_call_with_a_key_that_needs_it() {
    for through_another_cache in [false, true] {
        paused(async {
            let own = OwnCache::<Cache>::default();
            let (inner, other) = (own.clone(), Builder::new().build_manual().unwrap());
            let cache = Builder::new().batch_window(WINDOW);
            // Each key needs the one below it.
            let cache = cache.build_bulk(move |keys: Vec<u64>| {
                let (inner, other) = (inner.get(), other.clone());
                async move {
                    for below in keys.iter().filter_map(|key| key.checked_sub(1)) {
                        let inner = inner.clone();
                        let load = async move { Ok(inner.get(&below).await?) };
                        match through_another_cache {
                            true => other.get_with(&below, || load).await?,
                            false => load.await?,
                        };
                    }
                    Ok(keys.into_iter().map(|key| (key, (key, 1))))
                }
            });
            let cache = cache.unwrap();
            let _bound = own.bind(&cache);

            let later = sleep(WINDOW * 3 / 2).then(|()| cache.get(&2));
            let (one, two) = tokio::join!(cache.get(&1), later);
            assert_eq!((one.unwrap(), two.unwrap()), ((1, 1), (2, 1)));
        });
    }
}
