//! A waiter takes a load over when the caller who runs it is dropped or panics.

use std::cell::Cell;
use std::collections::VecDeque;
use std::future::pending;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use futures::FutureExt;
use futures::future::join_all;
use larder::ErrorKind;
use tokio::task::yield_now;
use tokio::time::{Instant, timeout};

use crate::support::*;

#[test]
fn a_waiter_takes_over_with_its_own_init_and_the_rest_get_its_value() {
    let cache = manual();
    let first = hanging(&cache, 1);
    let second = waiting(cache.get_or_init(&1, async { (1, 2) }));
    let third = waiting(cache.get_or_init(&1, unused()));
    drop(first);
    assert_eq!((second.finish(), third.finish()), ((1, 2), (1, 2)));
    assert_eq!(cache.peek(&1), Some((1, 2)));
}

#[test]
fn every_other_read_takes_over_at_once() {
    every_route(async |route| {
        let rig = route.rig(Builder::new(), Source::taking(secs(1)));
        let (first, began) = (hanging(&rig.cache, 1), Instant::now());
        let waiters = [start(rig.ask(1)).await, start(rig.ask(1)).await];
        drop(first);
        assert_eq!(join_all(waiters).await, [Ok((1, 1)); 2]);
        assert_eq!((rig.source.call_count(), began.elapsed()), (1, secs(1)));
        assert_eq!(rig.cache.peek(&1), Some((1, 1)));
    });
}

#[test]
fn a_load_that_the_cache_took_over_outlives_its_caller() {
    paused(async {
        let rig = Route::Get.rig(Builder::new(), Source::taking(secs(1)));
        let first = hanging(&rig.cache, 1);
        let mut second = waiting(rig.ask(1));
        drop(first);
        assert!(second.poll().is_pending());
        drop(second);
        assert_eq!(rig.cache.get_or_init(&1, unused()).await, (1, 1));
    });
}

#[test]
fn thousands_of_cancellations_each_wake_one_waiter_in_order() {
    let (cache, runs) = (manual(), Cell::new(0));
    let init = async || {
        runs.set(runs.get() + 1);
        pending().await
    };
    let calls = (0..3000).map(|_| waiting(cache.get_or_init(&1, init())));
    let mut calls = VecDeque::from_iter(calls);
    let last = waiting(cache.get_or_init(&1, async { (1, 1) }));

    for cancelled in 1..3000 {
        calls.pop_front();
        assert!(calls[0].is_woken() && calls[0].poll().is_pending());
        assert_eq!(runs.get(), cancelled + 1);
    }
    // Nobody polls a call that is woken early, so it would still be marked.
    assert!(!last.is_woken());
    drop(calls);
    assert_eq!(last.finish(), (1, 1));
}

#[test]
fn the_turn_passes_on_if_the_chosen_waiter_is_dropped_before_it_is_polled() {
    let cache = manual();
    let first = hanging(&cache, 1);
    let calls = (0..50_000).map(|_| waiting(cache.get_or_init(&1, unused())));
    let calls = Vec::from_iter(calls);
    let last = waiting(cache.get_or_init(&1, async { (1, 1) }));
    drop(first);
    for chosen in calls {
        assert!(chosen.is_woken() && !last.is_woken());
    }
    assert_eq!(last.finish(), (1, 1));
}

#[test]
fn waiters_that_have_left_are_skipped() {
    let cache = manual();
    let first = hanging(&cache, 1);
    let leavers = Vec::from_iter((0..50_000).map(|_| hanging(&cache, 1)));
    let last = waiting(cache.get_or_init(&1, async { (1, 1) }));
    drop((leavers, first));
    assert_eq!(last.finish(), (1, 1));
}

#[test]
fn a_key_is_free_once_all_its_callers_have_left() {
    let cache = manual();
    drop([hanging(&cache, 1), hanging(&cache, 1), hanging(&cache, 1)]);
    let row = cache.get_or_init(&1, async { (1, 1) }).now_or_never();
    assert_eq!(row, Some((1, 1)));
}

#[test]
fn the_waiters_of_an_invalidated_init_that_is_dropped_share_one_new_load() {
    let cache = manual();
    let first = hanging(&cache, 1);
    let second = waiting(cache.get_or_init(&1, async { (1, 2) }));
    let third = waiting(cache.get_or_init(&1, unused()));
    cache.invalidate(&1);
    drop(first);
    assert_eq!((second.finish(), third.finish()), ((1, 2), (1, 2)));
    assert_eq!(cache.peek(&1), Some((1, 2)));
}

#[test]
fn a_panic_reaches_only_its_own_caller_however_many_there_are() {
    paused(async {
        let cache = manual();
        let call = async |number: u32| {
            let row = cache.get_or_init(&1, async {
                yield_now().await;
                match number {
                    ..300 => std::panic::resume_unwind(Box::new(number)),
                    _ => (1, number),
                }
            });
            let result = AssertUnwindSafe(row).catch_unwind().await;
            result.map_err(|panic| *panic.downcast::<u32>().unwrap())
        };
        let expected = (0..300).map(Err).chain([Ok((1, 300)); 2]);
        assert_eq!(join_all((0..302).map(call)).await, Vec::from_iter(expected));
        assert_eq!(cache.stats().load_failures, 300);
    });
}

#[test]
fn every_other_read_takes_over_from_a_panic() {
    every_route(async |route| {
        let rig = route.rig(Builder::new(), Source::new());
        let init = after(secs(1), ()).map(|()| panic!("a bug"));
        let first = AssertUnwindSafe(rig.cache.get_or_init(&1, init)).catch_unwind();
        let (first, second) = tokio::join!(biased; first, rig.ask(1));
        assert!(first.is_err());
        assert_eq!(second, Ok((1, 1)));
    });
}

#[test]
fn a_bulk_read_takes_over_one_key_while_it_waits_for_another() {
    paused(async {
        let rig = Route::BulkGetAll.rig(Builder::new(), Source::new());
        let (slow, dropped) = (hanging(&rig.cache, 1), hanging(&rig.cache, 2));
        let cache = rig.cache.clone();
        let both = start(async move { cache.get_all([1, 2]).await }).await;
        drop(dropped);
        assert_eq!(rig.cache.get_or_init(&2, unused()).await, (2, 1));
        drop(slow);
        assert_eq!(both.await.unwrap().len(), 2);
    });
}

#[test]
fn get_all_with_leaves_the_load_to_another_waiter_once_its_closure_has_run() {
    for init_fails in [false, true] {
        paused(async {
            let (cache, source) = (manual(), Source::new());
            let init = after(secs(if init_fails { 1 } else { 3 }), Err(()));
            let first = timeout(secs(2), cache.get_or_try_init(&1, init));
            let bulk = cache.get_all_with([1, 2], |keys| source.clone().fetch_all(keys));
            let single = cache.get_with(&1, || source.clone().fetch(1));
            let (_, rows, row) = tokio::join!(biased; first, bulk, single);
            assert_eq!(row.unwrap(), (1, 1));
            assert_eq!(rows.unwrap()[&1], (1, 1));
            assert_eq!(source.batches(), [[2], [1]]);
        });
    }
}

#[test]
fn get_all_with_fails_alone_if_nobody_is_left_who_can_load() {
    paused(async {
        let builder = Builder::new().failure_backoff(DAY, DAY);
        let (cache, source) = (builder.build_manual().unwrap(), Source::new());
        let first = hanging(&cache, 1);
        let bulk = |other| cache.get_all_with([1, other], |keys| source.clone().fetch_all(keys));
        let (one, other, ()) = tokio::join!(biased; bulk(2), bulk(3), async { drop(first) });
        let kinds = [one, other].map(|result| result.unwrap_err().kind());
        assert_eq!(kinds, [ErrorKind::Load; 2]);

        // The source has not failed, so there is nothing to back off from.
        let row = cache.get_with(&1, || source.fetch(1)).await;
        assert_eq!(row.unwrap(), (1, 1));
    });
}

#[test]
fn callers_that_give_up_on_many_threads_never_overlap_or_strand_the_patient() {
    struct Running<'a>(&'a AtomicUsize);
    impl Drop for Running<'_> {
        fn drop(&mut self) {
            self.0.fetch_sub(1, SeqCst);
        }
    }

    on_threads(async {
        let cache = manual();
        for key in 0..300 {
            let running = Arc::new(AtomicUsize::new(0));
            let tasks = (0..8).map(|number| {
                let (cache, running) = (cache.clone(), running.clone());
                tokio::spawn(async move {
                    let is_patient = number % 4 == 3;
                    let call = cache.get_or_init(&key, async {
                        assert_eq!(running.fetch_add(1, SeqCst), 0);
                        let _running = Running(&running);
                        yield_now().await;
                        if is_patient {
                            (key, 1)
                        } else {
                            pending().await
                        }
                    });
                    match is_patient {
                        true => assert_eq!(call.await, (key, 1)),
                        false => _ = timeout(millis(number % 2), call).await,
                    }
                })
            });
            for task in join_all(tasks).await {
                task.unwrap();
            }
        }
        assert_eq!(cache.stats().load_successes, 300);
    });
}
