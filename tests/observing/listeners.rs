//! Every value that leaves is reported once, with its true cause.

use std::sync::Arc;
use std::time::Instant;

use futures::{FutureExt, poll};
use larder::RemovalCause::{self, Collected, Expired, Explicit, Replaced, Size};
use larder::{AsyncCache, CacheBuilder, Clock, ManualClock};
use tokio::time::sleep;

use crate::support::*;

type Manual = AsyncCache<u64, Row>;

/// The builder with a sync listener, and with an async one.
fn with_each_listener<V: Clone + Send + 'static>(
    builder: CacheBuilder<u64, V>,
    listen: impl Fn(u64, V, RemovalCause) + Send + Sync + 'static,
) -> [CacheBuilder<u64, V>; 2] {
    let inline = Arc::new(listen);
    let deferred = inline.clone();
    [
        builder
            .clone()
            .removal_listener(move |key, value, cause| inline(key, value, cause)),
        builder.async_removal_listener(move |key, value, cause| {
            let listen = deferred.clone();
            async move {
                tokio::task::yield_now().await;
                listen(key, value, cause);
            }
        }),
    ]
}

/// A cache whose async listener waits at the gate before it records a removal.
fn gated() -> (Manual, Gate, Removals<u64, Row>) {
    let (gate, removals) = (Gate::default(), Removals::new());
    let parts = (gate.clone(), removals.clone());
    let builder = Builder::new().async_removal_listener(move |key, row, cause| {
        let (gate, removals) = parts.clone();
        async move {
            gate.pass().await;
            removals.record(key, row, cause);
        }
    });
    (builder.build_manual().unwrap(), gate, removals)
}

type Removal = (&'static str, fn(&Manual), RemovalCause);

/// The ways to take key 7's live value out of a cache of size 1.
const REMOVALS: [Removal; 9] = [
    ("invalidate", |cache| cache.invalidate(&7), Explicit),
    (
        "invalidate_keys",
        |cache| cache.invalidate_keys([7, 7]),
        Explicit,
    ),
    (
        "invalidate_if",
        |cache| cache.invalidate_if(|_, _| true),
        Explicit,
    ),
    ("invalidate_all", |cache| cache.invalidate_all(), Explicit),
    (
        "compute none",
        |cache| _ = cache.compute(7, |_| None),
        Explicit,
    ),
    (
        "compute some",
        |cache| _ = cache.compute(7, |_| Some((7, 1))),
        Replaced,
    ),
    ("insert", |cache| cache.insert(7, (7, 1)), Replaced),
    ("insert another", |cache| cache.insert(8, (8, 1)), Size),
    ("set_maximum", |cache| cache.policy().set_maximum(0), Size),
];

#[test]
fn a_value_is_reported_with_what_removed_it_unless_it_had_expired() {
    paused(async {
        for (name, remove, cause) in REMOVALS {
            for (age, cause) in [(secs(9), cause), (secs(10), Expired)] {
                let (clock, removals) = (ManualClock::new(), Removals::new());
                let builder = Builder::new().maximum_size(1).expire_after_write(secs(10));
                for builder in with_each_listener(builder.clock(clock.clone()), removals.listener())
                {
                    let cache = builder.build_manual().unwrap();
                    cache.insert(7, (7, 0));
                    clock.advance(age);

                    remove(&cache);
                    cache.clean_up().await;

                    assert_eq!(removals.take(), [(7, (7, 0), cause)], "{name}");
                }
            }
        }
    });
}

#[test]
fn a_load_reports_the_expired_value_and_a_reload_the_replaced_one() {
    on_routes(Route::REFRESHES, async |route| {
        let (clock, removals) = (ManualClock::new(), Removals::new());
        let builder = Builder::new()
            .expire_after_write(secs(10))
            .clock(clock.clone());
        let rig = route.rig(builder.removal_listener(removals.listener()), Source::new());
        rig.cache.insert(7, (7, 0));
        clock.advance(secs(10));

        for _ in 0..2 {
            assert_eq!(rig.ask(7).await, Ok((7, 1)));
        }

        assert_eq!(
            removals.take(),
            [(7, (7, 0), Expired), (7, (7, 1), Replaced)]
        );
    });
}

#[test]
fn only_the_caches_own_removals_count_as_evictions() {
    let causes = [Explicit, Replaced, Expired, Size, Collected];
    assert_eq!(
        causes.map(RemovalCause::was_evicted),
        [false, false, true, true, true]
    );
}

#[test]
fn the_sync_listener_hears_before_the_call_returns_and_sees_the_change() {
    let (own, seen) = (OwnCache::<Manual>::default(), Removals::new());
    let (inner, record) = (own.clone(), seen.listener());
    let builder = Builder::new().removal_listener(move |key, _, cause| {
        record(key, inner.get().peek(&key), cause);
    });
    let cache = builder.build_manual().unwrap();
    let _bound = own.bind(&cache);

    cache.insert_all([(7, (7, 0)), (7, (7, 1))]);
    cache.invalidate_keys([7, 8]);

    assert_eq!(
        seen.take(),
        [(7, Some((7, 1)), Replaced), (7, None, Explicit)]
    );
}

#[test]
fn both_listeners_hear_of_each_removal() {
    paused(async {
        let (inline, deferred) = (Removals::new(), Removals::new());
        let [_, builder] = with_each_listener(Builder::new(), deferred.listener());
        let cache = builder
            .removal_listener(inline.listener())
            .build_manual()
            .unwrap();

        cache.insert_all([(7, (7, 0)), (7, (7, 1))]);
        settle().await;

        assert_eq!(
            [inline.take(), deferred.take()],
            [[(7, (7, 0), Replaced)]; 2]
        );
    });
}

#[test]
fn a_listener_can_set_off_a_long_chain_of_removals() {
    paused(async {
        let (own, removals) = (OwnCache::<Manual>::default(), Removals::new());
        let (inner, record) = (own.clone(), removals.listener());
        let listen = move |key: u64, row, cause| {
            record(key, row, cause);
            inner.get().invalidate(&(key + 1));
        };
        for builder in with_each_listener(Builder::new(), listen) {
            let cache = builder.build_manual().unwrap();
            let _bound = own.bind(&cache);
            cache.insert_all((0..10_000).map(|key| (key, (key, 0))));

            cache.invalidate(&0);
            sleep(millis(1)).await;

            assert!(
                removals
                    .take()
                    .into_iter()
                    .map(|(key, ..)| key)
                    .eq(0..10_000)
            );
        }
    });
}

#[test]
fn a_listener_can_put_an_expired_value_back() {
    paused(async {
        let own = OwnCache::<Manual>::default();
        let inner = own.clone();
        let renew = move |key, row: Row, _| inner.get().insert(key, (key, row.1 + 1));
        for builder in with_each_listener(Builder::new().expire_after_write(secs(1)), renew) {
            let cache = builder.build_manual().unwrap();
            let _bound = own.bind(&cache);

            cache.insert(7, (7, 0));
            sleep(millis(3500)).await;

            assert_eq!(cache.peek(&7), Some((7, 3)));
        }
    });
}

#[test]
fn an_async_listener_can_load_and_clean_up() {
    paused(async {
        let own = OwnCache::<Cache>::default();
        let inner = own.clone();
        let builder = Builder::new().async_removal_listener(move |key, _, _| {
            let cache = inner.get();
            async move {
                cache.clean_up().await;
                cache.get(&key).await.unwrap();
            }
        });
        let Rig { cache, .. } = Route::Get.rig(builder, Source::taking(secs(1)));
        let _bound = own.bind(&cache);
        cache.insert(7, (7, 0));

        cache.invalidate(&7);
        cache.clean_up().await;

        assert_eq!(cache.peek(&7), Some((7, 1)));
    });
}

#[test]
fn a_slow_listener_has_a_visible_backlog_and_misses_nothing() {
    paused(async {
        let (cache, gate, removals) = gated();

        cache.insert_all((0..=100).map(|version| (7, (7, version))));
        gate.reached_by(1).await;
        assert_eq!((cache.listener_backlog(), removals.take()), (100, vec![]));

        gate.open();
        sleep(millis(1)).await;
        let in_order: Vec<_> = (0..100)
            .map(|version| (7, (7, version), Replaced))
            .collect();
        assert_eq!((cache.listener_backlog(), removals.take()), (0, in_order));
    });
}

#[test]
fn a_stuck_listener_stops_neither_sweeping_nor_reloading() {
    paused(async {
        let builder = Builder::new()
            .refresh_after_write(secs(1))
            .expire_after_write(secs(5))
            .async_removal_listener(|_, _, _| std::future::pending());
        let Rig { cache, .. } = Route::Get.rig(builder, Source::new());
        cache.insert_all([(7, (7, 0)), (7, (7, 0)), (8, (8, 0))]);

        sleep(secs(2)).await;
        cache.get(&7).await.unwrap();
        sleep(secs(4)).await;

        assert_eq!((cache.peek(&7), cache.entry_count()), (Some((7, 1)), 1));
        assert_eq!(cache.listener_backlog(), 3);
    });
}

#[test]
fn clean_up_waits_for_the_removals_before_it_and_no_others() {
    paused(async {
        let builder = Builder::new().async_removal_listener(|_, _, _| sleep(secs(1)));
        let cache = builder.build_manual().unwrap();
        let replace_thrice = || cache.insert_all([(7, (7, 0)); 3]);
        cache.insert(7, (7, 0));
        replace_thrice();
        let began = tokio::time::Instant::now();
        let timed = async || {
            cache.clean_up().await;
            began.elapsed()
        };

        let (first, second) = futures::join!(timed(), async {
            sleep(millis(500)).await;
            replace_thrice();
            timed().await
        });

        assert_eq!((first, second), (secs(3), secs(6)));
    });
}

#[test]
fn dropping_a_clean_up_loses_no_removal() {
    paused(async {
        let (cache, gate, removals) = gated();
        cache.insert_all([(7, (7, 0)); 3]);
        let mut cleaning = Box::pin(cache.clean_up());
        assert!(poll!(&mut cleaning).is_pending());
        gate.reached_by(1).await;

        drop(cleaning);
        gate.open();
        settle().await;

        assert_eq!(removals.take_causes(), [Replaced; 2]);
    });
}

#[test]
fn clean_up_waits_for_a_sync_listener_that_runs_on_another_thread() {
    on_threads(async {
        let gate = Gate::default();
        let held = gate.clone();
        let builder = Builder::new()
            .removal_listener(move |_, _, _| futures::executor::block_on(held.pass()));
        let cache = builder.build_manual().unwrap();
        let writer = cache.clone();
        let thread = std::thread::spawn(move || writer.insert_all([(7, (7, 0)); 2]));
        gate.reached_by(1).await;

        let mut cleaning = cache.clean_up().boxed();
        for _ in 0..10 {
            assert!(poll!(&mut cleaning).is_pending());
        }
        gate.open();

        cleaning.await;
        thread.join().unwrap();
    });
}

#[test]
fn dropping_the_cache_reports_the_backlog_and_no_live_entry() {
    paused(async {
        let (cache, gate, removals) = gated();
        cache.insert_all([(7, (7, 0)), (7, (7, 1)), (7, (7, 2))]);
        gate.reached_by(1).await;

        drop(cache);
        settle().await;
        gate.open();
        settle().await;

        assert_eq!(
            removals.take(),
            [(7, (7, 0), Replaced), (7, (7, 1), Replaced)]
        );
    });
}

/// A value that no other is equal to, with a time no later than the one it was stored at.
#[derive(Clone, Copy, Debug)]
struct Unique {
    serial: u64,
    born: Instant,
}

#[test]
fn racing_removals_report_each_value_once_with_a_cause_that_can_be_true() {
    const WRITERS: u64 = 4;
    const EACH: u64 = 8000;
    on_threads(async {
        for (size, lifetime) in [(50, 80), (4096, 6500)] {
            let (clock, removals) = (ManualClock::new(), Removals::new());
            let (record, time) = (removals.listener(), clock.clone());
            let listen = move |key, value: Unique, cause| {
                record(key, (value.serial, time.now() - value.born), cause);
            };
            let builder = CacheBuilder::new()
                .maximum_size(size)
                .expire_after_write(millis(lifetime));
            for builder in with_each_listener(builder.clock(clock.clone()), listen) {
                let cache = builder.build_manual().unwrap();
                let write = |writer: u64| {
                    let mut random = fastrand::Rng::with_seed(writer);
                    for serial in writer * EACH..(writer + 1) * EACH {
                        let (key, born) = (random.u64(..4 * size), clock.now());
                        cache.insert(key, Unique { serial, born });
                        cache.invalidate(&(random.u64(..4 * size) / 8 * 8));
                        cache.get_if_present(&random.u64(..4 * size));
                        clock.advance(millis(1));
                    }
                };
                std::thread::scope(|scope| {
                    for writer in 0..WRITERS {
                        scope.spawn(move || write(writer));
                    }
                });
                cache.clean_up().await;

                let removed = removals.take();
                let mut serials: Vec<_> = cache.iter().map(|(_, value)| value.serial).collect();
                for &(key, (serial, age), cause) in &removed {
                    serials.push(serial);
                    assert!(cause != Explicit || key.is_multiple_of(8));
                    assert!(cause != Expired || age >= millis(lifetime));
                }
                serials.sort_unstable();
                assert!(serials.into_iter().eq(0..WRITERS * EACH));
                for cause in [Explicit, Replaced, Expired, Size] {
                    assert!(
                        removed.iter().any(|removal| removal.2 == cause),
                        "no {cause:?}"
                    );
                }
            }
        }
    });
}

#[test]
fn clean_up_outlasts_the_runtime_that_was_feeding_the_listener() {
    let (first, gate) = (tokio::runtime::Runtime::new().unwrap(), Gate::default());
    let entrance = gate.clone();
    let builder = Builder::new().async_removal_listener(move |_, _, _| {
        let entrance = entrance.clone();
        async move { entrance.pass().await }
    });
    let cache = first.block_on(async { builder.build_manual().unwrap() });
    cache.insert(1, (1, 0));
    cache.invalidate(&1);
    first.block_on(gate.reached_by(1));

    paused(async {
        let mut cleaning = Box::pin(cache.clean_up());
        assert!(poll!(&mut cleaning).is_pending());
        std::thread::spawn(|| drop(first)).join().unwrap();
        gate.open();
        cleaning.await;
    });
    assert_eq!(cache.listener_backlog(), 0);
}

#[test]
fn clean_up_with_no_runtime_feeds_the_listener_a_removal_that_was_under_way() {
    let turns = Arc::new(std::sync::Barrier::new(2));
    let (listeners_turns, heard) = (turns.clone(), Removals::new());
    let record = heard.listener();
    let builder = Builder::new()
        .maximum_size(10)
        .removal_listener(move |_, _, _| _ = [listeners_turns.wait(), listeners_turns.wait()])
        .async_removal_listener(move |key, row, cause| {
            record(key, row, cause);
            async {}
        });
    let cache = builder.build_manual().unwrap();
    cache.insert_all([(1, (1, 0)), (2, (2, 0))]);

    let mut cleaning = Box::pin(cache.clean_up());
    std::thread::scope(|scope| {
        scope.spawn(|| cache.invalidate_all());
        turns.wait();
        let early = cleaning.as_mut().now_or_never();
        _ = [turns.wait(), turns.wait(), turns.wait()];
        assert_eq!(early, None);
    });
    assert_eq!(cleaning.now_or_never(), Some(()));
    assert_eq!(heard.take_causes(), [Explicit; 2]);
}

#[test]
fn dropping_the_cache_reports_a_backlog_from_before_there_was_a_runtime() {
    let heard = Removals::new();
    let [_, builder] = with_each_listener(Builder::new(), heard.listener());
    let cache = builder.build_manual().unwrap();
    cache.insert(1, (1, 0));
    cache.invalidate(&1);

    paused(async {
        drop(cache);
        settle().await;
    });
    assert_eq!(heard.take_causes(), [Explicit]);
}
