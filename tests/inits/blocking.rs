//! The blocking forms, and the async forms with no Tokio runtime.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::thread;

use futures::executor::block_on;
use larder::Update;

use crate::support::*;

fn until_waiting(cache: &Manual, waiters: u64) {
    while cache.stats().coalesced_waits < waiters {
        thread::yield_now();
    }
}

#[test]
fn threads_share_one_init_and_its_error() {
    let cache = manual();
    thread::scope(|scope| {
        let mut waiters = Vec::new();
        let result = cache.blocking_get_or_try_init(&1, || {
            let wait = || cache.blocking_get_or_try_init(&1, || Err("a second load"));
            waiters.extend((0..4).map(|_| scope.spawn(wait)));
            until_waiting(&cache, 4);
            Err("down")
        });
        assert_eq!(result, Err("down".into()));
        for waiter in waiters {
            assert_eq!(waiter.join().unwrap(), result);
        }
    });
}

#[test]
fn a_thread_takes_over_from_one_that_panics() {
    let cache = manual();
    thread::scope(|scope| {
        let mut waiter = None;
        let init = || {
            waiter = Some(scope.spawn(|| cache.blocking_get_or_init(&1, || (1, 2))));
            until_waiting(&cache, 1);
            panic!("a bug")
        };
        catch_unwind(AssertUnwindSafe(|| cache.blocking_get_or_init(&1, init))).unwrap_err();
        assert_eq!(waiter.unwrap().join().unwrap(), (1, 2));
    });
}

#[test]
fn a_thread_takes_over_from_a_dropped_future_and_answers_another() {
    let cache = manual();
    let first = hanging(&cache, 1);
    let last = thread::scope(|scope| {
        scope.spawn(|| cache.blocking_get_or_init(&1, || (1, 2)));
        until_waiting(&cache, 1);
        let last = waiting(cache.get_or_init(&1, unused()));
        drop(first);
        last
    });
    assert_eq!(last.finish(), (1, 2));
}

#[test]
fn the_timeout_needs_no_runtime() {
    let cache = Builder::new()
        .load_timeout(millis(20))
        .build_manual()
        .unwrap();
    let _hung = (hanging(&cache, 1), hanging(&cache, 2));
    assert_eq!(cache.blocking_get_or_init(&1, || (1, 2)), (1, 2));
    assert_eq!(block_on(cache.get_or_init(&2, async { (2, 2) })), (2, 2));
}

#[tokio::test]
async fn the_timeout_ends_a_wait_that_blocks_the_runtimes_only_thread() {
    let cache = Builder::new()
        .load_timeout(millis(20))
        .build_manual()
        .unwrap();
    let _hung = hanging(&cache, 1);
    assert_eq!(cache.blocking_get_or_init(&1, || (1, 2)), (1, 2));
}

#[test]
fn threads_keep_to_the_limit_and_may_nest() {
    let cache = Builder::new()
        .max_concurrent_loads(1)
        .build_manual()
        .unwrap();
    let running = AtomicUsize::new(0);
    let leaf = |key| {
        assert_eq!(running.fetch_add(1, SeqCst), 0);
        thread::yield_now();
        running.fetch_sub(1, SeqCst);
        (key, 1)
    };
    let load = |key: u64| {
        let inner = || cache.blocking_get_or_init(&(key + 1000), || leaf(key));
        assert_eq!(cache.blocking_get_or_init(&key, inner), (key, 1));
    };
    thread::scope(|scope| {
        for first in 0..4 {
            scope.spawn(move || (first * 25..first * 25 + 50).for_each(load));
        }
    });
    assert_eq!(cache.entry_count(), 250);
}

#[test]
fn inits_and_updates_work_with_no_runtime_under_every_timed_option() {
    let builder = Builder::new().expire_after_write(DAY).stale_if_error(DAY);
    let builder = builder.stale_if_slow(secs(1)).failure_backoff(secs(1), DAY);
    let builder = builder.load_timeout(secs(9)).max_concurrent_loads(1);
    let cache = builder.build(Source::new()).unwrap();
    assert_eq!(block_on(cache.get_or_init(&1, async { (1, 1) })), (1, 1));
    assert_eq!(cache.blocking_get_or_try_init(&2, || Err(7)), Err(7.into()));
    assert_eq!(
        block_on(apply(&cache, 2, Update::Put((2, 1)))),
        Some((2, 1))
    );
}

#[test]
fn a_listener_does_not_wait_for_the_load_that_found_its_entry_expired() {
    let (clock, own) = (larder::ManualClock::new(), OwnCache::<Manual>::default());
    let (inner, heard) = (own.clone(), std::sync::mpsc::channel());
    let builder = Builder::new().clock(clock.clone());
    let builder = builder
        .expire_after_write(secs(1))
        .removal_listener(move |key, _, _| {
            let _ = heard
                .0
                .send(inner.get().blocking_get_or_init(&key, || (key, 2)));
        });
    let cache = builder.build_manual().unwrap();
    let _bound = own.bind(&cache);
    cache.insert(1, (1, 1));
    clock.advance(secs(1));

    let reader = cache.clone();
    std::thread::spawn(move || reader.blocking_get_or_init(&1, || (1, 3)));

    assert_eq!(heard.1.recv_timeout(secs(60)), Ok((1, 2)));
}
