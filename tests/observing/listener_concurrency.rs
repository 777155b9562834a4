//! `listener_concurrency`: several calls of the async listener at once, in order for any one key.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use larder::AsyncCache;
use tokio::time::{Instant, sleep};

use crate::support::*;

#[derive(Default)]
struct Calls {
    running: Vec<u64>,
    most_running: usize,
    overlapped: bool,
    finished: Vec<Row>,
}

/// A cache whose listener takes `delay` for each value.
fn listening(
    concurrency: usize,
    delay: fn(Row) -> Duration,
) -> (AsyncCache<u64, Row>, Arc<Mutex<Calls>>) {
    let calls = Arc::new(Mutex::new(Calls::default()));
    let record = calls.clone();
    let builder = Builder::new().async_removal_listener(move |key, row, _| {
        let mut calls = record.lock().unwrap();
        calls.overlapped |= calls.running.contains(&key);
        calls.running.push(key);
        calls.most_running = calls.most_running.max(calls.running.len());
        let record = record.clone();
        async move {
            sleep(delay(row)).await;
            let mut calls = record.lock().unwrap();
            calls.running.retain(|&other| other != key);
            calls.finished.push(row);
        }
    });
    let cache = builder.listener_concurrency(concurrency).build_manual();
    (cache.unwrap(), calls)
}

fn remove(cache: &AsyncCache<u64, Row>, row: Row) {
    cache.insert(row.0, row);
    cache.invalidate(&row.0);
}

#[test]
fn a_slow_listener_keeps_up_with_a_thousand_removals_a_second() {
    paused(async {
        let (cache, calls) = listening(8, |_| millis(5));
        for key in 0..5000 {
            remove(&cache, (key, 0));
            sleep(millis(1)).await;
            assert!(cache.listener_backlog() <= 6);
        }
        cache.clean_up().await;
        assert_eq!(calls.lock().unwrap().finished.len(), 5000);
    });
}

#[test]
fn as_many_calls_run_as_are_allowed_and_no_more() {
    for (concurrency, most) in [(1, 1), (3, 3), (100, 100), (usize::MAX, 300)] {
        paused(async {
            let ((cache, calls), began) = (listening(concurrency, |_| secs(1)), Instant::now());
            (0..300).for_each(|key| remove(&cache, (key, 0)));

            cache.clean_up().await;

            assert_eq!(calls.lock().unwrap().most_running, most);
            assert_eq!(began.elapsed(), secs(300 / most as u64));
        });
    }
}

#[test]
fn the_calls_for_one_key_run_one_at_a_time_and_in_order() {
    paused(async {
        let uneven = |(key, version): Row| millis((key * 31 + u64::from(version) * 17) % 23);
        let ((cache, calls), mut random) = (listening(6, uneven), fastrand::Rng::with_seed(1));
        for version in 0..3000 {
            remove(&cache, (random.u64(..10), version));
            if random.u8(..20) == 0 {
                sleep(millis(random.u64(..80))).await;
            }
        }

        cache.clean_up().await;

        let (calls, mut latest) = (calls.lock().unwrap(), HashMap::new());
        assert_eq!((calls.finished.len(), calls.overlapped), (3000, false));
        for &(key, version) in &calls.finished {
            assert!(latest.insert(key, version) < Some(version));
        }
    });
}

#[test]
fn a_key_that_is_stuck_holds_up_no_other_however_many_calls_wait_behind_it() {
    paused(async {
        let (cache, calls) = listening(2, |(key, _)| if key == 0 { DAY } else { millis(1) });
        (0..1000).for_each(|version| remove(&cache, (0, version)));
        (1..=100).for_each(|key| remove(&cache, (key, 0)));

        sleep(secs(1)).await;

        assert_eq!(calls.lock().unwrap().finished.len(), 100);
        assert_eq!(cache.listener_backlog(), 1000);
    });
}

#[test]
fn a_panic_frees_its_key_and_its_place() {
    paused(async {
        let (removals, builder) = (Removals::new(), Builder::new().listener_concurrency(2));
        let record = removals.clone();
        let builder = builder.async_removal_listener(move |key, row: Row, cause| {
            let record = record.clone();
            async move {
                assert!(row.1 > 0, "deaf");
                record.record(key, row, cause);
            }
        });
        let cache = builder.build_manual().unwrap();
        for row in [(1, 0), (2, 0), (3, 0), (1, 1), (2, 1)] {
            remove(&cache, row);
        }

        cache.clean_up().await;

        assert_eq!((removals.take().len(), cache.listener_backlog()), (2, 0));
    });
}

#[test]
fn the_backlog_of_a_dropped_cache_is_finished_at_the_same_pace() {
    paused(async {
        let (cache, calls) = listening(10, |_| secs(1));
        (0..100).for_each(|key| remove(&cache, (key, 0)));

        drop(cache);
        sleep(millis(10_001)).await;

        let calls = calls.lock().unwrap();
        assert_eq!((calls.finished.len(), calls.most_running), (100, 10));
    });
}
