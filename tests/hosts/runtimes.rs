//! Unusual places to run a cache. Each works or gives a clear error, and none hangs.

use std::future::pending;
use std::sync::{LazyLock, mpsc};
use std::thread;
use std::time::Duration;

use futures::FutureExt;
use futures::executor::block_on;
use larder::{
    AsyncLoadingCache, BoxError, CacheBuilder, CacheWriter, ErrorKind, ManualClock, RemovalCause,
    async_trait, loader,
};
use tokio::runtime::{Builder, Runtime};
use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};
use tokio::task::yield_now;

use crate::support::{Gate, on_threads};

type Cache = AsyncLoadingCache<u32, u32>;
type Options = CacheBuilder<u32, u32>;

const MOMENT: Duration = Duration::from_millis(5);
const HOUR: Duration = Duration::from_secs(3600);

/// Runs `test` on a thread that has no runtime, and turns a hang into a failure.
pub fn must_end(test: impl FnOnce() + Send + 'static) {
    on_threads(async { thread::spawn(test).join().expect("the test failed") });
}

pub fn current_thread() -> Runtime {
    Builder::new_current_thread().enable_time().build().unwrap()
}

pub fn multi_thread() -> Runtime {
    Runtime::new().unwrap()
}

pub const FLAVOURS: [fn() -> Runtime; 2] = [current_thread, multi_thread];

fn without_timers() -> [Runtime; 2] {
    [Builder::new_current_thread(), Builder::new_multi_thread()]
        .map(|mut builder| builder.worker_threads(1).build().unwrap())
}

async fn double_at_once(key: u32) -> Result<u32, BoxError> {
    Ok(key * 2)
}

async fn double_later(key: u32) -> Result<u32, BoxError> {
    yield_now().await;
    Ok(key * 2)
}

async fn double_each(keys: Vec<u32>) -> Result<Vec<(u32, u32)>, BoxError> {
    Ok(keys.into_iter().map(|key| (key, key * 2)).collect())
}

/// A cache whose loads wait until the gate is opened.
fn gated(options: Options) -> (Cache, Gate) {
    let gate = Gate::default();
    let entrance = gate.clone();
    let cache = options.build(move |key: u32| {
        let entrance = entrance.clone();
        async move { Ok(entrance.pass().map(|()| key * 2).await) }
    });
    (cache.unwrap(), gate)
}

/// Options with an async listener, and what it hears.
fn listening() -> (Options, UnboundedReceiver<(u32, RemovalCause)>) {
    let (tell, heard) = unbounded_channel();
    let options = Options::new().async_removal_listener(move |key, _, cause| {
        let _ = tell.send((key, cause));
        async {}
    });
    (options, heard)
}

/// Polls a `get` once on `runtime`, which leaves its load there.
fn start_load(runtime: &Runtime, cache: &Cache, key: u32) {
    runtime.block_on(async { assert!(cache.get(&key).now_or_never().is_none()) });
}

/// Reads a stale key until its reload has replaced the value with the loader's.
async fn read_until_reloaded(cache: &Cache, key: u32) {
    while cache.get(&key).await.unwrap() != key * 2 {
        yield_now().await;
    }
}

struct StuckWriter;

#[async_trait]
impl CacheWriter<u32, u32> for StuckWriter {
    async fn write(&self, _: &u32, _: &u32) -> Result<(), BoxError> {
        pending().await
    }

    async fn delete(&self, _: &u32) -> Result<(), BoxError> {
        Ok(())
    }
}

mod one_runtime {
    use super::*;

    fn loads_refreshes_and_expires(runtime: Runtime) {
        runtime.block_on(async {
            let refreshing = Options::new().refresh_after_write(MOMENT);
            let cache = refreshing.build(double_later).unwrap();
            assert_eq!(cache.get_all(0..100).await.unwrap().len(), 100);
            cache.insert(1, 0);
            read_until_reloaded(&cache, 1).await;

            let (options, mut heard) = listening();
            let cache = options.expire_after_write(MOMENT).build(double_later);
            assert_eq!(cache.as_ref().unwrap().get(&1).await.unwrap(), 2);
            assert_eq!(heard.recv().await, Some((1, RemovalCause::Expired)));
        });
    }

    #[test]
    fn a_current_thread_runtime_loads_refreshes_and_expires() {
        must_end(|| loads_refreshes_and_expires(current_thread()));
    }

    #[test]
    fn a_runtime_without_timers_loads_refreshes_and_expires() {
        must_end(|| {
            without_timers()
                .into_iter()
                .for_each(loads_refreshes_and_expires)
        });
    }

    #[test]
    fn a_runtime_without_timers_still_times_loads_out_and_closes_windows() {
        must_end(|| {
            for runtime in without_timers() {
                let (stuck, _gate) = gated(Options::new().load_timeout(MOMENT));
                let error = runtime.block_on(stuck.get(&1)).unwrap_err();
                assert_eq!(error.kind(), ErrorKind::TimedOut);

                let batching = Options::new().batch_window(MOMENT).build_bulk(double_each);
                assert_eq!(runtime.block_on(batching.unwrap().get(&1)).unwrap(), 2);
            }
        });
    }

    #[test]
    fn a_local_set_and_the_blocking_pool_can_both_load() {
        must_end(|| {
            let cache = Options::new().build(double_later).unwrap();
            tokio::task::LocalSet::new().block_on(&current_thread(), async {
                let (local, pooled) = (cache.clone(), cache.clone());
                let local = tokio::task::spawn_local(async move { local.get(&1).await });
                let pooled = tokio::task::spawn_blocking(move || block_on(pooled.get(&2)));
                assert_eq!(local.await.unwrap().unwrap(), 2);
                assert_eq!(pooled.await.unwrap().unwrap(), 4);
            });
        });
    }
}

mod no_runtime {
    use super::*;

    #[test]
    fn memory_is_bounded_expired_and_reported() {
        must_end(|| {
            let (clock, (options, mut heard)) = (ManualClock::new(), listening());
            let options = options.maximum_size(10).expire_after_write(HOUR);
            let cache = options.clock(clock.clone()).build_manual().unwrap();
            cache.insert_all((0..100).map(|key| (key, key)));
            assert_eq!(cache.entry_count(), 10);

            clock.advance(HOUR);
            assert_eq!(cache.iter().count(), 0);
            block_on(cache.clean_up());
            assert_eq!(std::iter::from_fn(|| heard.try_recv().ok()).count(), 100);
        });
    }

    #[test]
    fn a_loader_that_is_ready_at_once_works() {
        must_end(|| {
            let options = Options::new().load_timeout(HOUR);
            let single = options.clone().build(double_at_once).unwrap();
            for cache in [single, options.build_bulk(double_each).unwrap()] {
                assert_eq!(block_on(cache.get(&1)).unwrap(), 2);
                assert_eq!(block_on(cache.get_all(0..5)).unwrap().len(), 5);
                assert_eq!(block_on(cache.refresh(&1)).unwrap(), Some(2));
            }
        });
    }

    #[test]
    fn a_load_that_needs_a_task_says_so_and_works_once_there_is_a_runtime() {
        must_end(|| {
            for cache in [
                Options::new().build(double_later),
                Options::new().max_concurrent_loads(1).build(double_later),
                Options::new().batch_window(MOMENT).build_bulk(double_each),
            ] {
                let cache = cache.unwrap();
                let error = block_on(cache.get(&1)).unwrap_err();
                assert_eq!(error.kind(), ErrorKind::Shutdown);
                assert!(error.to_string().contains("Tokio runtime"), "{error}");
                assert_eq!(cache.loads_in_flight(), 0);
                assert_eq!(current_thread().block_on(cache.get(&1)).unwrap(), 2);
            }
        });
    }

    #[test]
    fn a_blocking_loader_says_that_it_needs_a_runtime() {
        must_end(|| {
            let cache = Options::new().build(loader::blocking(Ok)).unwrap();
            let error = block_on(cache.get(&1)).unwrap_err();
            assert!(error.to_string().contains("Tokio"), "{error}");
        });
    }

    #[test]
    fn a_stale_value_is_served_and_reloaded_once_there_is_a_runtime() {
        must_end(|| {
            let clock = ManualClock::new();
            let options = Options::new().refresh_after_write(HOUR);
            let cache = options.clock(clock.clone()).build(double_later).unwrap();
            cache.insert(1, 0);
            clock.advance(HOUR);
            assert_eq!(block_on(cache.get(&1)).unwrap(), 0);

            clock.advance(HOUR);
            current_thread().block_on(read_until_reloaded(&cache, 1));
        });
    }

    #[test]
    fn a_plain_thread_borrows_a_multi_thread_runtime_that_the_cache_knows() {
        must_end(|| {
            let runtime = multi_thread();
            let named = Options::new().runtime(runtime.handle().clone());
            let built_there = runtime.block_on(async { Options::new().build(double_later) });
            for cache in [named.build(double_later), built_there] {
                assert_eq!(block_on(cache.unwrap().get(&1)).unwrap(), 2);
            }
        });
    }

    #[test]
    fn a_plain_thread_leaves_no_load_to_a_runtime_that_may_be_standing_still() {
        must_end(|| {
            let idle = current_thread();
            let ready = idle.block_on(async { Options::new().build(double_at_once).unwrap() });
            let waiting = idle.block_on(async { Options::new().build(double_later).unwrap() });

            assert_eq!(block_on(ready.get(&1)).unwrap(), 2);
            let error = block_on(waiting.get(&1)).unwrap_err();
            assert_eq!(error.kind(), ErrorKind::Shutdown);
        });
    }

    #[test]
    fn a_plain_thread_cleans_up_beside_a_runtime_that_is_standing_still() {
        must_end(|| {
            let (idle, (options, mut heard)) = (current_thread(), listening());
            let cache = idle.block_on(async { options.build_manual().unwrap() });
            cache.insert(1, 1);
            cache.invalidate(&1);

            block_on(cache.clean_up());
            assert_eq!(heard.try_recv(), Ok((1, RemovalCause::Explicit)));
        });
    }
}

mod shutdown {
    use super::*;

    #[test]
    fn waiters_of_running_and_queued_loads_hear_of_it_and_can_load_again() {
        must_end(|| {
            for flavour in FLAVOURS {
                let (cache, gate) = gated(Options::new().max_concurrent_loads(1));
                let doomed = flavour();
                start_load(&doomed, &cache, 1);
                start_load(&doomed, &cache, 2);
                let mut waiter = Box::pin(cache.get_each([1, 2]));
                assert!((&mut waiter).now_or_never().is_none());

                drop(doomed);
                for (_, outcome) in block_on(waiter) {
                    assert_eq!(outcome.unwrap_err().kind(), ErrorKind::Shutdown);
                }
                gate.open();
                assert_eq!(flavour().block_on(cache.get_all([1, 2])).unwrap().len(), 2);
            }
        });
    }

    #[test]
    fn an_open_batch_window_fails_and_does_not_trap_later_misses() {
        must_end(|| {
            for flavour in FLAVOURS {
                let options = Options::new().batch_window(HOUR).max_batch_size(2);
                let (cache, doomed) = (options.build_bulk(double_each).unwrap(), flavour());
                start_load(&doomed, &cache, 1);
                let mut waiter = Box::pin(cache.get(&1));
                assert!((&mut waiter).now_or_never().is_none());

                drop(doomed);
                assert_eq!(block_on(waiter).unwrap_err().kind(), ErrorKind::Shutdown);
                let both = async { tokio::try_join!(cache.get(&1), cache.get(&2)) };
                assert_eq!(flavour().block_on(both).unwrap(), (2, 4));
            }
        });
    }

    #[test]
    fn a_reload_that_dies_keeps_the_value_and_is_tried_on_the_next_runtime() {
        must_end(|| {
            for flavour in FLAVOURS {
                let options = Options::new().refresh_after_write(MOMENT);
                let (cache, gate) = gated(options.max_concurrent_loads(1));
                cache.insert(1, 0);
                flavour().block_on(async {
                    while cache.loads_in_flight() == 0 {
                        assert_eq!(cache.get(&1).await.unwrap(), 0);
                        yield_now().await;
                    }
                });

                assert_eq!((cache.peek(&1), cache.loads_in_flight()), (Some(0), 0));
                gate.open();
                flavour().block_on(read_until_reloaded(&cache, 1));
            }
        });
    }

    #[test]
    fn a_write_that_dies_invalidates_its_key_and_frees_it_for_the_next() {
        must_end(|| {
            for flavour in FLAVOURS {
                let cache = Options::new().writer(StuckWriter).build_manual().unwrap();
                cache.insert(1, 0);
                let mut write = Box::pin(cache.write(1, 1));
                flavour().block_on(async { assert!((&mut write).now_or_never().is_none()) });

                assert_eq!(block_on(write).unwrap_err().kind(), ErrorKind::Shutdown);
                assert_eq!(cache.peek(&1), None);
                flavour().block_on(cache.delete(&1)).unwrap();
            }
        });
    }

    #[test]
    fn a_named_runtime_that_is_gone_fails_misses_and_leaves_hits() {
        must_end(|| {
            for flavour in FLAVOURS {
                let named = flavour();
                let options = Options::new().runtime(named.handle().clone());
                let cache = options
                    .expire_after_write(HOUR)
                    .build(double_later)
                    .unwrap();
                drop(named);

                flavour().block_on(async {
                    cache.insert(1, 1);
                    assert_eq!(cache.get(&1).await.unwrap(), 1);
                    assert_eq!(cache.get(&2).await.unwrap_err().kind(), ErrorKind::Shutdown);
                    cache.clean_up().await;
                });
            }
        });
    }

    #[test]
    fn a_static_cache_outlives_one_runtime_after_another() {
        static CACHE: LazyLock<Cache> = LazyLock::new(|| {
            let options = Options::new().expire_after_write(MOMENT);
            options.build(double_later).unwrap()
        });
        must_end(|| {
            for flavour in FLAVOURS.repeat(2) {
                flavour().block_on(async {
                    assert_eq!(CACHE.get(&1).await.unwrap(), 2);
                    while CACHE.entry_count() > 0 {
                        tokio::time::sleep(MOMENT).await;
                    }
                });
            }
        });
    }
}

mod two_runtimes {
    use super::*;

    #[test]
    fn they_share_each_load_and_one_limit() {
        must_end(|| {
            let options = Options::new().record_stats().max_concurrent_loads(1);
            let cache = options.build(double_later).unwrap();
            let runtimes = [current_thread(), current_thread(), multi_thread()];
            thread::scope(|scope| {
                for runtime in &runtimes {
                    scope.spawn(|| {
                        for key in 0..500 {
                            assert_eq!(runtime.block_on(cache.get(&key)).unwrap(), key * 2);
                        }
                    });
                }
            });
            assert_eq!(cache.stats().load_successes, 500);
        });
    }

    #[test]
    fn background_work_moves_off_a_runtime_that_is_standing_still() {
        must_end(|| {
            for flavour in FLAVOURS {
                let (idle, (options, mut heard)) = (current_thread(), listening());
                let options = options.refresh_after_write(MOMENT);
                let cache = idle.block_on(async { options.build(double_later).unwrap() });
                cache.insert(1, 0);

                flavour().block_on(async {
                    read_until_reloaded(&cache, 1).await;
                    assert_eq!(heard.recv().await, Some((1, RemovalCause::Replaced)));
                });
            }
        });
    }

    #[test]
    fn a_write_rescues_a_sweep_that_is_overdue_on_a_runtime_that_is_standing_still() {
        must_end(|| {
            let (idle, clock, (tell, heard)) =
                (current_thread(), ManualClock::new(), mpsc::channel());
            let options = Options::new().expire_after_write(HOUR).clock(clock.clone());
            let options = options.removal_listener(move |key, _, _| tell.send(key).unwrap());
            let cache = options.build_manual().unwrap();
            idle.block_on(async { cache.insert(1, 1) });
            clock.advance(2 * HOUR);

            let busy = multi_thread();
            busy.block_on(async { cache.insert(2, 2) });
            clock.advance(2 * HOUR);
            assert_eq!(heard.iter().take(2).sum::<u32>(), 1 + 2);
        });
    }

    #[test]
    fn busy_runtimes_do_not_keep_taking_the_background_task_from_each_other() {
        must_end(|| {
            let (clock, runtimes) = (ManualClock::new(), [current_thread(), current_thread()]);
            let options = Options::new()
                .refresh_after_write(HOUR)
                .clock(clock.clone());
            let cache = options.build(double_later).unwrap();
            cache.insert_all((0..2000).map(|key| (key, 1)));
            clock.advance(HOUR);
            for (key, runtime) in (0..2000).zip(runtimes.iter().cycle()) {
                assert_eq!(runtime.block_on(cache.get(&key)).unwrap(), 1);
            }
            let tasks = runtimes
                .each_ref()
                .map(|runtime| runtime.metrics().num_alive_tasks());
            assert!(tasks[0] + tasks[1] < 500, "{tasks:?}");

            current_thread().block_on(async {
                while cache.get(&0).await.unwrap() == 1 {
                    clock.advance(MOMENT);
                    tokio::time::sleep(MOMENT).await;
                }
            });
        });
    }

    #[test]
    fn a_cache_with_a_named_runtime_loads_there_whoever_asks() {
        must_end(|| {
            let named = multi_thread();
            let cache = CacheBuilder::new().runtime(named.handle().clone());
            let cache = cache.build(|_: u32| async { Ok(tokio::runtime::Handle::current().id()) });
            let loaded_on = current_thread().block_on(cache.unwrap().get(&1));
            assert_eq!(loaded_on.unwrap(), named.handle().id());
        });
    }
}
