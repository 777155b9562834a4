//! The background task, the runtime that it and the loads run on, and the end of a cache.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, LazyLock};

use futures::{FutureExt, poll};
use larder::{CacheBuilder, ErrorKind, ManualClock, RemovalCause};
use tokio::runtime::{Handle, Runtime};
use tokio::time::sleep;

use crate::support::*;

fn tasks_alive() -> usize {
    Handle::current().metrics().num_alive_tasks()
}

/// How often the runtime wakes while a day passes.
async fn wake_ups_in_a_day() -> u64 {
    let parks = || Handle::current().metrics().worker_park_count(0);
    settle().await;
    let before = parks();
    sleep(DAY).await;
    parks() - before
}

fn with_one_worker(name: &str) -> Runtime {
    let mut builder = tokio::runtime::Builder::new_multi_thread();
    builder
        .worker_threads(1)
        .thread_name(name)
        .enable_time()
        .build()
        .unwrap()
}

fn thread_name() -> Option<String> {
    std::thread::current().name().map(str::to_owned)
}

#[test]
fn an_idle_cache_expires_reports_and_frees_its_entries() {
    paused(async {
        let (value, removals) = (Arc::new(()), Removals::new());
        let record = removals.listener();
        let builder = CacheBuilder::new()
            .expire_after_write(secs(1))
            .removal_listener(move |key, _, cause| record(key, (), cause));
        let cache = builder.build_manual().unwrap();

        for _ in 0..2 {
            cache.insert(7, value.clone());
            sleep(millis(999)).await;
            assert_eq!((Arc::strong_count(&value), removals.take()), (2, vec![]));

            sleep(millis(5)).await;
            assert_eq!(Arc::strong_count(&value), 1);
            assert_eq!(removals.take_causes(), [RemovalCause::Expired]);
            sleep(DAY).await;
        }
    });
}

#[test]
fn an_idle_cache_expires_an_entry_that_a_plain_thread_stored_in_real_time() {
    on_threads(async {
        let (told, mut heard) = tokio::sync::mpsc::unbounded_channel();
        let builder = Builder::new()
            .expire_after_write(millis(10))
            .removal_listener(move |key, _, cause| told.send((key, cause)).unwrap());
        let cache = builder.build_manual().unwrap();

        std::thread::scope(|scope| _ = scope.spawn(|| cache.insert(7, (7, 0))));

        assert_eq!(heard.recv().await, Some((7, RemovalCause::Expired)));
    });
}

#[test]
fn a_cache_has_one_task_which_ends_with_the_last_handle() {
    paused(async {
        let builder = Builder::new()
            .expire_after_write(DAY)
            .refresh_after_write(secs(1))
            .async_removal_listener(|_, _, _| async {});
        let cache = builder.build(Source::taking(secs(1))).unwrap();
        for _ in 0..2 {
            cache.clone().get_all(0..100).await.unwrap();
            sleep(secs(2)).await;
            assert_eq!(tasks_alive(), 1);
        }

        let last = larder::AsyncCache::from(cache.clone());
        drop(cache);
        settle().await;
        assert_eq!((tasks_alive(), last.entry_count()), (1, 100));

        drop(last);
        settle().await;
        assert_eq!(tasks_alive(), 0);
    });
}

#[test]
fn the_task_sleeps_while_nothing_is_due() {
    // Tokio's own timer wakes a few times on the way to a distant deadline.
    const FEW: u64 = 10;
    paused(async {
        let builder = Builder::new().record_stats().refresh_after_write(secs(1));
        let short_lived = builder.clone().expire_after_write(secs(5));
        let short_lived = short_lived.build(Source::new()).unwrap();
        let long_lived = builder
            .expire_after_write(20 * DAY)
            .build(Source::new())
            .unwrap();
        assert!(wake_ups_in_a_day().await < FEW, "while empty");

        short_lived.get(&7).await.unwrap();
        long_lived.get(&7).await.unwrap();
        sleep(secs(6)).await;

        assert!(
            wake_ups_in_a_day().await < FEW,
            "once emptied, and before a deadline"
        );
    });
}

#[test]
fn a_million_entries_expire_in_slices_between_which_other_tasks_run() {
    const ENTRIES: u64 = 1_000_000;
    paused(async {
        let builder = CacheBuilder::new().expire_after_write(secs(10));
        let cache = builder.build_manual().unwrap();
        cache.insert_all((0..ENTRIES).map(|key| (key, ())));
        sleep(secs(5)).await;
        cache.insert(ENTRIES, ());
        sleep(millis(4999)).await;
        let ticks = Arc::new(AtomicU64::new(0));
        let ticker = ticks.clone();
        tokio::spawn(async move {
            loop {
                sleep(millis(1)).await;
                ticker.fetch_add(1, SeqCst);
            }
        });

        let mut left = cache.entry_count();
        while left > 1 {
            tokio::time::advance(std::time::Duration::from_micros(250)).await;
            assert_eq!(cache.get_if_present(&ENTRIES), Some(()));
            let before = std::mem::replace(&mut left, cache.entry_count());
            assert!(
                before - left <= ENTRIES / 200,
                "{} at a stretch",
                before - left
            );
        }

        assert!(ticks.load(SeqCst) >= 20);
    });
}

#[test]
fn a_long_backlog_for_a_listener_that_never_waits_does_not_starve_other_tasks() {
    paused(async {
        let builder = Builder::new().async_removal_listener(|_, _, _| async {});
        let cache = builder.build_manual().unwrap();
        cache.insert_all((0..=50_000).map(|version| (7, (7, version))));

        while cache.listener_backlog() == 50_000 {
            tokio::task::yield_now().await;
        }

        assert!(cache.listener_backlog() > 49_000);
    });
}

#[test]
fn clean_up_removes_all_that_is_due_and_nothing_else() {
    for size in [2000, 100_000] {
        let clock = ManualClock::new();
        let builder = Builder::new()
            .maximum_size(size)
            .expire_after_write(secs(1));
        let cache = builder.clock(clock.clone()).build_manual().unwrap();
        let nanosecond = std::time::Duration::from_nanos(1);
        cache.insert_all((0..1500).map(|key| (key, (key, 0))));
        clock.advance(nanosecond);
        cache.insert_all((1500..2000).map(|key| (key, (key, 0))));
        clock.advance(secs(1) - nanosecond);

        futures::executor::block_on(cache.clean_up());

        assert_eq!((cache.entry_count(), cache.weighted_size()), (500, 500));
    }
}

#[test]
fn loads_reloads_and_listeners_run_on_the_runtime_that_the_builder_names() {
    let elsewhere = with_one_worker("elsewhere");
    let (told, mut heard) = tokio::sync::mpsc::unbounded_channel();
    let cache = CacheBuilder::new()
        .runtime(elsewhere.handle().clone())
        .refresh_after_write(std::time::Duration::from_nanos(1))
        .async_removal_listener(move |_: u64, _, _| {
            let told = told.clone();
            async move { _ = told.send(thread_name()) }
        })
        .build(|_| async { Ok(thread_name()) })
        .unwrap();

    on_threads(async move {
        let expected = Some("elsewhere".to_owned());
        assert_eq!(cache.get(&1).await.unwrap(), expected);
        assert_eq!(cache.get_all([2]).await.unwrap()[&2], expected);
        assert_eq!(
            cache
                .get_with(&3, || async { Ok(thread_name()) })
                .await
                .unwrap(),
            expected
        );
        assert_eq!(tasks_alive(), 0);

        cache.insert(4, None);
        while cache.get(&4).await.unwrap().is_none() {
            tokio::task::yield_now().await;
        }
        assert_eq!(cache.peek(&4), Some(expected.clone()));
        assert_eq!(heard.recv().await, Some(expected));
    });
}

#[test]
fn a_cache_in_a_static_outlives_the_runtimes_that_use_it() {
    static REMOVALS: LazyLock<Removals<u64, Row>> = LazyLock::new(Removals::new);
    static CACHE: LazyLock<Cache> = LazyLock::new(|| {
        let builder = Builder::new()
            .refresh_after_write(secs(5))
            .expire_after_write(secs(60));
        let listen = |key, row, cause| async move { REMOVALS.record(key, row, cause) };
        builder
            .async_removal_listener(listen)
            .build(Source::taking(secs(1)))
            .unwrap()
    });
    assert_eq!(CACHE.entry_count(), 0);

    for key in 0..3 {
        paused(async {
            assert_eq!(CACHE.get(&key).await.unwrap(), (key, 1));
            sleep(secs(5)).await;
            assert_eq!(CACHE.get_if_present(&key), Some((key, 1)));
            sleep(secs(62)).await;

            assert_eq!(
                REMOVALS.take_causes(),
                [RemovalCause::Replaced, RemovalCause::Expired]
            );
        });
    }
}

#[test]
fn the_waiters_of_a_load_that_died_with_its_runtime_get_shutdown() {
    for &route in Route::ALL {
        let rig = route.rig(Builder::new(), Source::taking(secs(1)));
        let mut waiters = [rig.ask(7), rig.ask(7)];
        paused(async {
            for waiter in &mut waiters {
                assert!(poll!(waiter).is_pending());
            }
        });

        let outcomes = waiters.map(FutureExt::now_or_never);

        assert_eq!(outcomes, [Some(Err(ErrorKind::Shutdown)); 2], "{route:?}");
        assert_eq!(paused(rig.ask(7)), Ok((7, 1)), "{route:?}");
    }
}

#[test]
fn a_miss_on_a_runtime_that_has_shut_down_is_an_error() {
    for &route in Route::ALL {
        let runtime = with_one_worker("gone");
        let handle = runtime.handle().clone();
        let _entered = handle.enter();
        let rig = route.rig(Builder::new(), Source::new());
        rig.source.set_reply(Reply::Hang);
        rig.cache.insert(8, (8, 0));
        drop(runtime);

        assert_eq!(
            rig.ask(7).now_or_never(),
            Some(Err(ErrorKind::Shutdown)),
            "{route:?}"
        );
        assert_eq!(rig.cache.get(&8).now_or_never().unwrap().unwrap(), (8, 0));
        assert_eq!(rig.cache.loads_in_flight(), 0);
    }
}

#[test]
fn a_miss_while_the_runtime_drops_its_tasks_is_an_error() {
    struct AsksWhenDropped(Rig, std::sync::mpsc::Sender<Option<Result<Row, ErrorKind>>>);
    impl Drop for AsksWhenDropped {
        fn drop(&mut self) {
            self.1.send(self.0.ask(7).now_or_never()).unwrap();
        }
    }
    for &route in Route::ALL {
        let (told, heard) = std::sync::mpsc::channel();
        paused(async {
            let rig = route.rig(Builder::new(), Source::new());
            rig.source.set_reply(Reply::Hang);
            let asker = AsksWhenDropped(rig, told);
            tokio::spawn(async move {
                let _asker = asker;
                std::future::pending::<()>().await;
            });
            settle().await;
        });

        assert_eq!(
            heard.try_recv(),
            Ok(Some(Err(ErrorKind::Shutdown))),
            "{route:?}"
        );
    }
}

#[test]
fn a_reload_that_died_with_its_runtime_is_tried_again_on_the_next() {
    for is_started in [false, true] {
        let clock = ManualClock::new();
        let builder = Builder::new()
            .refresh_after_write(secs(1))
            .clock(clock.clone());
        let Rig { cache, .. } = Route::Get.rig(builder, Source::taking(secs(1)));
        cache.insert(7, (7, 0));
        clock.advance(secs(1));
        paused(async {
            assert_eq!(cache.get_if_present(&7), Some((7, 0)));
            if is_started {
                settle().await;
            }
        });

        clock.advance(secs(1));
        paused(async {
            assert_eq!(cache.get_if_present(&7), Some((7, 0)));
            sleep(secs(2)).await;
        });

        assert_eq!(cache.peek(&7), Some((7, 1)));
    }
}

#[test]
fn a_value_is_freed_by_the_time_the_call_that_removes_it_returns() {
    type Shared = larder::AsyncCache<u64, Arc<()>>;
    let removals: [fn(Shared) -> Option<Shared>; 5] = [
        |cache| Some(cache).inspect(|cache| cache.invalidate(&7)),
        |cache| Some(cache).inspect(|cache| cache.invalidate_all()),
        |cache| Some(cache).inspect(|cache| cache.insert(7, Arc::default())),
        |cache| Some(cache).inspect(|cache| cache.insert(8, Arc::default())),
        |_| None,
    ];
    paused(async {
        for remove in removals {
            let builder = CacheBuilder::new().maximum_size(1).expire_after_write(DAY);
            let cache = builder.build_manual().unwrap();
            let load = || sleep(secs(1)).map(|()| Ok(Arc::new(())));
            let (value, _) =
                futures::join!(cache.get_with(&7, load), cache.get_with(&7, load).map(drop));
            let value = Arc::downgrade(&value.unwrap());
            assert_eq!(value.strong_count(), 1);

            let _cache = remove(cache);

            assert_eq!(value.strong_count(), 0);
        }
    });
}

#[test]
fn dropping_the_cache_cancels_its_loads_and_frees_all_that_it_was_given() {
    on_routes(&[Route::Get, Route::BulkGet], async |route| {
        let (token, source) = (Arc::new(()), Source::taking(DAY));
        let held = token.clone();
        let builder = Builder::new()
            .refresh_after_write(secs(1))
            .removal_listener(move |_, _, _| drop(held.clone()));
        let Rig { cache, .. } = route.rig(builder, source.clone());
        cache.insert(7, (7, 0));
        sleep(secs(1)).await;
        assert!(poll!(Box::pin(cache.get_all([7, 8]))).is_pending());
        settle().await;
        assert_eq!(source.running(), 2);

        drop(cache);
        settle().await;

        assert_eq!(
            (source.running(), tasks_alive(), Arc::strong_count(&token)),
            (0, 0, 1)
        );
    });
}

#[test]
fn dropping_a_large_cache_frees_every_key_and_value_at_once() {
    paused(async {
        let token = Arc::new(());
        let cache = CacheBuilder::new()
            .expire_after_write(DAY)
            .build_manual()
            .unwrap();
        cache.insert_all((0..1000).map(|key| ((key, token.clone()), token.clone())));
        settle().await;

        drop(cache);

        assert_eq!(Arc::strong_count(&token), 1);
    });
}

#[test]
fn a_users_clock_that_stands_just_short_of_a_deadline_is_read_about_once_a_second() {
    struct Counted(ManualClock, AtomicU64);
    impl larder::Clock for Counted {
        fn now(&self) -> std::time::Instant {
            self.1.fetch_add(1, SeqCst);
            self.0.now()
        }
    }
    for short_by in [millis(1), millis(40), millis(900)] {
        paused(async {
            let clock = Arc::new(Counted(ManualClock::new(), AtomicU64::new(0)));
            let builder = Builder::new().expire_after_write(secs(60));
            let cache = builder.clock(clock.clone()).build_manual().unwrap();
            cache.insert(7, (7, 0));
            clock.0.advance(secs(60) - short_by);
            sleep(secs(5)).await;

            clock.1.store(0, SeqCst);
            sleep(secs(100)).await;
            assert!(clock.1.load(SeqCst) <= 101, "{:?}", clock.1);

            clock.0.advance(secs(1));
            sleep(millis(1001)).await;
            assert_eq!(cache.entry_count(), 0);
        });
    }
}

#[test]
fn a_users_clock_that_runs_is_swept_on_time() {
    struct Running;
    impl larder::Clock for Running {
        fn now(&self) -> std::time::Instant {
            tokio::time::Instant::now().into_std()
        }
    }
    paused(async {
        let builder = Builder::new().expire_after_write(millis(2300));
        let cache = builder.clock(Running).build_manual().unwrap();
        cache.insert(7, (7, 0));

        sleep(millis(2310)).await;

        assert_eq!(cache.entry_count(), 0);
    });
}
