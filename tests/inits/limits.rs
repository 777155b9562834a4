//! An `init` under `load_timeout` and `max_concurrent_loads`, and one that calls the cache.

use futures::FutureExt;
use futures::future::{BoxFuture, join_all};
use larder::ErrorKind;
use tokio::time::Instant;

use crate::support::*;

fn with_timeout() -> Builder {
    Builder::new().load_timeout(secs(5))
}

fn one_at_a_time() -> Builder {
    Builder::new().max_concurrent_loads(1)
}

#[test]
fn a_slow_init_is_not_cut_short_and_is_stored_if_nobody_took_over() {
    paused(async {
        let cache = with_timeout().build_manual().unwrap();
        assert_eq!(cache.get_or_init(&1, after(DAY, (1, 1))).await, (1, 1));
        assert_eq!(cache.peek(&1), Some((1, 1)));
    });
}

#[test]
fn one_waiter_starts_its_own_init_at_the_timeout_and_the_first_success_answers_the_rest() {
    // The first init ends before the second, and then after it.
    for (first_takes, theirs) in [(6, ((1, 1), secs(6))), (60, ((1, 2), secs(7)))] {
        paused(async {
            let cache = with_timeout().record_stats().build_manual().unwrap();
            let began = Instant::now();
            let first = cache.get_or_init(&1, after(secs(first_takes), (1, 1)));
            let waiter = async || {
                let row = cache.get_or_init(&1, after(secs(2), (1, 2))).await;
                (row, began.elapsed())
            };
            let (first, waiters) = tokio::join!(biased; first, join_all((0..10).map(|_| waiter())));
            assert_eq!((first, waiters[0]), ((1, 1), ((1, 2), secs(7))));
            assert_eq!(waiters[1..], [theirs; 9]);
            // The init that began later has the last word, whichever ended first.
            assert_eq!(cache.peek(&1), Some((1, 2)));
            assert_eq!(cache.stats().load_successes, 2);
        });
    }
}

#[test]
fn every_other_read_takes_over_at_the_timeout() {
    every_route(async |route| {
        let rig = route.rig(with_timeout(), Source::taking(secs(1)));
        let (_first, began) = (hanging(&rig.cache, 1), Instant::now());
        assert_eq!(
            tokio::join!(rig.ask(1), rig.ask(1)),
            (Ok((1, 1)), Ok((1, 1)))
        );
        assert_eq!((began.elapsed(), rig.source.call_count()), (secs(6), 1));
    });
}

#[test]
fn a_waiter_that_takes_over_has_the_whole_timeout() {
    paused(async {
        let cache = with_timeout().build_manual().unwrap();
        let first = hanging(&cache, 1);
        let second = cache.get_or_init(&1, after(secs(4), (1, 2)));
        let third = cache.get_or_init(&1, unused());
        let (second, third, ()) =
            tokio::join!(biased; second, third, after(secs(4), first).map(drop));
        assert_eq!((second, third), ((1, 2), (1, 2)));
    });
}

#[test]
fn the_timeout_rescues_the_others_from_a_chosen_waiter_that_is_never_polled() {
    paused(async {
        let cache = with_timeout().build_manual().unwrap();
        let (first, _stalled) = (hanging(&cache, 1), hanging(&cache, 1));
        drop(first);
        assert_eq!(cache.get_or_init(&1, async { (1, 3) }).await, (1, 3));
    });
}

#[test]
fn an_init_keeps_its_permit_after_it_is_taken_over() {
    paused(async {
        let cache = with_timeout()
            .max_concurrent_loads(1)
            .build_manual()
            .unwrap();
        let began = Instant::now();
        let slow = cache.get_or_init(&1, after(secs(8), (1, 1)));
        let waiter = cache.get_or_init(&1, after(secs(1), (1, 2)));
        // The waiter is still queued for the permit when the slow init answers it.
        assert_eq!(tokio::join!(biased; slow, waiter), ((1, 1), (1, 1)));
        assert_eq!(began.elapsed(), secs(8));
    });
}

/// If waiters took over from an init that is only queued, each would queue behind it and be taken over
/// in its turn, and a busy key would never be stored.
#[test]
fn busy_keys_are_loaded_once_though_the_queue_is_longer_than_the_timeout() {
    paused(async {
        let builder = with_timeout().max_concurrent_loads(1).record_stats();
        let (cache, began) = (builder.build_manual().unwrap(), Instant::now());
        let call = async |key| cache.get_or_init(&key, after(secs(3), (key, 1))).await;
        join_all((0..5).flat_map(|_| 0..20).map(call)).await;
        assert_eq!(
            (cache.stats().load_successes, began.elapsed()),
            (20, secs(60))
        );
        assert_eq!(cache.entry_count(), 20);
    });
}

#[test]
fn inits_queue_in_order_and_are_never_refused_or_passed_over() {
    paused(async {
        let builder = with_timeout().max_concurrent_loads(2).max_queued_loads(1);
        let (cache, began) = (builder.build_manual().unwrap(), Instant::now());
        let call = async |key| {
            cache.get_or_init(&key, after(secs(1), (key, 1))).await;
            began.elapsed().as_secs()
        };
        let ends = join_all((0..30).map(call)).await;
        assert_eq!(ends, Vec::from_iter((0..30).map(|key| key / 2 + 1)));
        assert_eq!(cache.entry_count(), 30);
    });
}

#[test]
fn inits_and_the_loader_share_the_limit() {
    paused(async {
        let rig = Route::Get.rig(one_at_a_time(), Source::taking(secs(1)));
        let init = |key| {
            rig.cache
                .get_or_try_init(key, rig.source.clone().fetch(*key))
        };
        let _ = tokio::join!(init(&1), rig.ask(2), init(&3), rig.ask(4));
        assert_eq!((rig.cache.entry_count(), rig.source.most_running()), (4, 1));
    });
}

#[test]
fn a_dropped_init_gives_up_its_permit_or_its_place_in_the_queue() {
    paused(async {
        let cache = one_at_a_time().build_manual().unwrap();
        let (running, queued) = (hanging(&cache, 1), hanging(&cache, 2));
        let waiter = cache.get_or_init(&2, async { (2, 2) });
        let (row, ()) = tokio::join!(biased; waiter, async { drop((queued, running)) });
        assert_eq!(row, (2, 2));
    });
}

#[test]
fn a_call_for_its_own_key_runs_its_init_without_waiting() {
    for builder in [Builder::new(), one_at_a_time(), with_timeout()] {
        paused(async {
            let (rig, began) = (Route::Get.rig(builder, Source::new()), Instant::now());
            let row = rig.cache.get_or_init(&1, async {
                assert_eq!(rig.ask(1).await, Err(ErrorKind::Recursive));
                assert_eq!(rig.cache.blocking_get_or_init(&1, || (1, 5)), (1, 5));
                let inner = rig.cache.get_or_init(&1, after(secs(1), (1, 1))).await;
                (1, inner.1 + 1)
            });
            assert_eq!((row.await, began.elapsed()), ((1, 2), secs(1)));
            assert_eq!(rig.cache.peek(&1), Some((1, 2)));
        });
    }
}

#[test]
fn two_inits_that_need_each_other_both_finish() {
    for builder in [Builder::new(), one_at_a_time()] {
        paused(async {
            let cache = builder.build_manual().unwrap();
            let call = async |key: u64, other: u64| {
                let init = async {
                    after(secs(1), ()).await;
                    (
                        key,
                        cache.get_or_init(&other, async { (other, 0) }).await.1 + 1,
                    )
                };
                cache.get_or_init(&key, init).await.1
            };
            assert_eq!(tokio::join!(biased; call(1, 2), call(2, 1)), (2, 1));
        });
    }
}

#[test]
fn a_cycle_is_seen_through_a_load_that_was_taken_over() {
    paused(async {
        let cache = manual();
        let first = hanging(&cache, 1);
        let heir = cache.get_or_init(&1, cache.get_or_init(&2, async { (2, 7) }));
        let other = cache.get_or_init(&2, cache.get_or_init(&1, unused()));
        let (heir, other, ()) = tokio::join!(biased; heir, other, async { drop(first) });
        assert_eq!((heir, other), ((2, 7), (2, 7)));
    });
}

#[test]
fn nested_inits_do_not_deadlock_on_the_limit() {
    fn chain(cache: &Cache, key: u64) -> BoxFuture<'_, Row> {
        let init = async move {
            match key {
                0 => cache.get(&1000).await.unwrap(),
                _ => (key, chain(cache, key - 1).await.1 + 1),
            }
        };
        async move { cache.get_or_init(&key, init).await }.boxed()
    }
    paused(async {
        let rig = Route::Get.rig(one_at_a_time(), Source::taking(secs(1)));
        let rows = tokio::join!(chain(&rig.cache, 10), chain(&rig.cache, 20));
        assert_eq!(rows, ((10, 11), (20, 21)));
    });
}
