//! `update`: its turns, what changes nothing, and what wins over it.

use std::cell::RefCell;
use std::future::pending;
use std::panic::AssertUnwindSafe;

use futures::FutureExt;
use futures::future::join_all;
use larder::{RemovalCause, Update};
use tokio::task::yield_now;
use tokio::time::sleep;

use crate::support::*;

/// Adds one to the key's version, and awaits `pause` between reading and deciding.
async fn increment(cache: &Manual, key: u64, pause: impl Future) -> Option<Row> {
    let change = async |old: Option<Row>| {
        pause.await;
        Ok::<_, ()>(Update::Put((key, old.map_or(1, |row| row.1 + 1))))
    };
    cache.update(key, change).await.unwrap()
}

#[test]
fn put_and_remove_return_what_is_held_and_tell_the_listener() {
    paused(async {
        let removals = Removals::new();
        let cache = Builder::new()
            .removal_listener(removals.listener())
            .build_manual()
            .unwrap();
        assert_eq!(apply(&cache, 1, Update::Keep).await, None);
        assert_eq!(apply(&cache, 1, Update::Put((1, 1))).await, Some((1, 1)));
        assert_eq!(apply(&cache, 1, Update::Put((1, 2))).await, Some((1, 2)));
        assert_eq!(apply(&cache, 1, Update::Keep).await, Some((1, 2)));
        assert_eq!(apply(&cache, 1, Update::Remove).await, None);
        use RemovalCause::{Explicit, Replaced};
        assert_eq!(
            removals.take(),
            [(1, (1, 1), Replaced), (1, (1, 2), Explicit)]
        );
    });
}

#[test]
fn updates_of_a_key_run_once_each_in_order_of_arrival() {
    paused(async {
        let (cache, order) = (manual(), RefCell::new(Vec::new()));
        let call = async |number: u32| {
            let pause = async {
                order.borrow_mut().push(number);
                sleep(secs(u64::from(30 - number))).await;
            };
            assert_eq!(increment(&cache, 1, pause).await, Some((1, number + 1)));
        };
        join_all((0..30).map(call)).await;
        assert_eq!(order.into_inner(), Vec::from_iter(0..30));
    });
}

#[test]
fn no_update_is_lost_on_many_threads() {
    on_threads(async {
        let cache = manual();
        let task = |cache: Manual| async move {
            for number in 0..1000 {
                increment(&cache, number % 2, yield_now()).await;
            }
        };
        join_all((0..8).map(|_| tokio::spawn(task(cache.clone())))).await;
        assert_eq!(
            [0, 1].map(|key| cache.peek(&key)),
            [Some((0, 4000)), Some((1, 4000))]
        );
    });
}

#[test]
fn reads_and_other_keys_do_not_wait_for_an_update() {
    on_routes(Route::READS, async |route| {
        let rig = route.rig(Builder::new(), Source::new());
        rig.cache.insert(1, (1, 7));
        let _open = [1, 2].map(|key| waiting(increment(&rig.cache, key, pending::<()>())));
        assert_eq!(
            (rig.ask(1).await, rig.ask(2).await),
            (Ok((1, 7)), Ok((2, 1)))
        );
        assert_eq!(increment(&rig.cache, 3, async {}).await, Some((3, 1)));
    });
}

#[test]
fn inserting_if_absent_each_second_does_not_keep_a_value_alive() {
    paused(async {
        let removals = Removals::new();
        let builder = Builder::new().expire_after_write(secs(10));
        let cache = builder
            .removal_listener(removals.listener())
            .build_manual()
            .unwrap();
        for second in 0..60 {
            let if_absent = async |old: Option<Row>| {
                Ok::<_, ()>(old.map_or(Update::Put((1, second)), |_| Update::Keep))
            };
            assert_eq!(
                cache.update(1, if_absent).await,
                Ok(Some((1, second / 10 * 10)))
            );
            sleep(secs(1)).await;
        }
        cache.clean_up().await;
        assert_eq!(removals.take_causes(), [RemovalCause::Expired; 6]);
    });
}

/// Makes an update of `key` end in each of the ways that must change nothing.
async fn change_nothing(cache: &Manual, key: u64) {
    apply(cache, key, Update::Keep).await;
    assert_eq!(cache.update(key, async |_| Err("no")).await, Err("no"));
    let panicking = increment(cache, key, async { panic!("a bug") });
    AssertUnwindSafe(panicking)
        .catch_unwind()
        .await
        .unwrap_err();
    drop(waiting(increment(cache, key, pending::<()>())));
}

#[test]
fn keep_an_error_a_panic_and_a_drop_touch_no_timer_or_listener() {
    let lifetime = secs(10);
    for builder in [
        Builder::new().expire_after_write(lifetime),
        Builder::new().expire_after_access(lifetime),
    ] {
        paused(async {
            let removals = Removals::new();
            let cache = builder
                .removal_listener(removals.listener())
                .build_manual()
                .unwrap();
            cache.insert(1, (1, 1));
            sleep(secs(9)).await;
            change_nothing(&cache, 1).await;
            assert_eq!((cache.peek(&1), removals.take()), (Some((1, 1)), vec![]));
            sleep(secs(1)).await;
            assert_eq!(cache.peek(&1), None);
        });
    }
}

#[test]
fn keep_an_error_a_panic_and_a_drop_leave_a_load_in_flight() {
    every_route(async |route| {
        let rig = route.rig(Builder::new(), Source::taking(secs(1)));
        let load = start(rig.ask(1)).await;
        change_nothing(&rig.cache, 1).await;
        assert_eq!((load.await, rig.cache.peek(&1)), (Ok((1, 1)), Some((1, 1))));
    });
}

#[test]
fn a_put_wins_over_a_load_in_flight() {
    every_route(async |route| {
        let rig = route.rig(Builder::new(), Source::taking(secs(1)));
        let load = start(rig.ask(1)).await;
        apply(&rig.cache, 1, Update::Put((1, 7))).await;
        assert_eq!((load.await, rig.cache.peek(&1)), (Ok((1, 1)), Some((1, 7))));
    });
}

#[test]
fn a_dropped_update_passes_its_turn_on_wherever_it_stood() {
    let cache = manual();
    let [running, chosen, queued] =
        [(); 3].map(|()| waiting(increment(&cache, 1, pending::<()>())));
    let last = waiting(increment(&cache, 1, async {}));
    drop((queued, running));
    assert!(chosen.is_woken() && !last.is_woken());
    drop(chosen);
    assert_eq!(last.finish(), Some((1, 1)));
}

#[test]
fn a_change_that_lands_meanwhile_wins_and_the_next_update_sees_it() {
    for old in [None, Some((1, 5))] {
        every_change(async |cache, change, left| {
            cache.insert_all(old.map(|row| (1, row)));
            let gate = Gate::default();
            let first = waiting(increment(cache, 1, gate.pass()));
            let second = waiting(increment(cache, 1, async {}));
            change();
            gate.open();
            assert_eq!(first.finish(), left);
            assert_eq!(second.finish(), Some((1, left.map_or(1, |row| row.1 + 1))));
        });
    }
}

#[test]
fn changes_to_other_keys_do_not_disturb_an_update() {
    paused(async {
        let cache = manual();
        let others = async {
            cache.insert_all((2..5000).map(|key| (key, (key, 1))));
            cache.invalidate_keys_if(|&key| key != 1);
        };
        assert_eq!(increment(&cache, 1, others).await, Some((1, 1)));
    });
}

#[test]
fn an_update_is_not_shown_an_expired_value() {
    paused(async {
        let builder = Builder::new()
            .expire_after_write(secs(1))
            .stale_if_error(DAY);
        let cache = builder.build_manual().unwrap();
        cache.insert(1, (1, 7));
        sleep(secs(2)).await;
        assert_eq!(increment(&cache, 1, async {}).await, Some((1, 1)));
    });
}

#[test]
fn an_update_within_one_of_the_same_key_runs_at_once_and_wins() {
    paused(async {
        let cache = manual();
        let inner = apply(&cache, 1, Update::Put((1, 7)));
        assert_eq!(increment(&cache, 1, inner).await, Some((1, 7)));
    });
}

#[test]
fn updates_that_nest_in_a_ring_all_finish() {
    paused(async {
        let cache = manual();
        let call = |key| {
            let inner = increment(&cache, (key + 1) % 3, async {});
            increment(&cache, key, sleep(secs(1)).then(|()| inner))
        };
        assert!(join_all((0..3).map(call)).await.iter().all(Option::is_some));
    });
}

#[test]
fn an_update_and_a_load_that_call_each_other_both_finish() {
    for builder in [Builder::new, || Builder::new().max_concurrent_loads(1)] {
        for (loaded, update_waits) in [(1, 1), (1, 3), (2, 1), (2, 3)] {
            paused(async {
                let cache = builder().build_manual().unwrap();
                let read = sleep(secs(update_waits))
                    .then(|()| cache.get_or_init(&loaded, async { (loaded, 5) }));
                let init = sleep(secs(2)).then(|()| increment(&cache, 1, async {}));
                let load = cache.get_or_init(&1, init.map(Option::unwrap));
                let (held, _) = tokio::join!(biased; increment(&cache, 1, read), load);
                assert!(held.is_some());
            });
        }
    }
}
