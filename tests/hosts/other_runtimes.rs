//! One caller's dead, idle or missing runtime does not fail or stall the work of another.

use std::sync::mpsc::{Receiver, channel};
use std::thread;

use futures::FutureExt;
use larder::RemovalCause::{self, Expired, Explicit};
use larder::{AsyncCache, ErrorKind, ManualClock};
use tokio::runtime::Runtime;
use tokio::time::sleep;

use crate::runtimes::{FLAVOURS, current_thread, must_end};
use crate::support::*;

type Manual = AsyncCache<u64, Row>;

/// A cache whose entries last an hour on `clock`, and the removals that its async listener reports.
fn expiring(clock: &ManualClock) -> (Manual, Receiver<(u64, RemovalCause)>) {
    let (tell, heard) = channel();
    let builder = Builder::new().expire_after_write(secs(3600));
    let builder = builder.async_removal_listener(move |key, _, cause| {
        let _ = tell.send((key, cause));
        async {}
    });
    (builder.clock(clock.clone()).build_manual().unwrap(), heard)
}

fn on_another_thread<T: Send>(act: impl FnOnce() -> T + Send) -> T {
    thread::scope(|scope| scope.spawn(act).join().unwrap())
}

/// Drives `runtime`, without calling the cache, until the listener reports something.
fn next_removal(runtime: &Runtime, heard: &Receiver<(u64, RemovalCause)>) -> (u64, RemovalCause) {
    runtime.block_on(async {
        loop {
            match heard.try_recv() {
                Ok(removal) => return removal,
                Err(_) => sleep(millis(5)).await,
            }
        }
    })
}

#[test]
fn expiry_goes_on_after_an_invalidation_in_a_short_lived_runtime() {
    for flavour in FLAVOURS {
        paused(async {
            let removals = Removals::new();
            let record = removals.clone();
            let builder = Builder::new().expire_after_write(secs(60));
            let builder = builder.async_removal_listener(move |key, row, cause| {
                let record = record.clone();
                sleep(millis(1)).map(move |()| record.record(key, row, cause))
            });
            let cache = builder.build_manual().unwrap();
            cache.insert_all([(1, (1, 0)), (2, (2, 0))]);
            settle().await;

            on_another_thread(|| flavour().block_on(async { cache.invalidate(&1) }));
            sleep(secs(61)).await;

            assert_eq!(removals.take_causes(), [Explicit, Expired]);
        });
    }
}

#[test]
fn a_runtime_that_has_only_stored_takes_over_from_one_that_dies() {
    must_end(|| {
        for (first, second) in FLAVOURS.into_iter().flat_map(|a| FLAVOURS.map(|b| (a, b))) {
            let (doomed, lasting, clock) = (first(), second(), ManualClock::new());
            let (cache, heard) = doomed.block_on(async { expiring(&clock) });
            on_another_thread(|| {
                doomed.block_on(async { (cache.insert(1, (1, 0)), settle().await) });
                clock.advance(secs(1));
                on_another_thread(|| lasting.block_on(async { cache.insert(2, (2, 0)) }));
            });

            drop(doomed);
            clock.advance(DAY);

            let mut removals = [(); 2].map(|()| next_removal(&lasting, &heard));
            removals.sort_by_key(|&(key, _)| key);
            assert_eq!(removals, [(1, Expired), (2, Expired)]);
        }
    });
}

#[test]
fn a_runtime_takes_over_from_one_that_goes_idle_later() {
    must_end(|| {
        let (first, second, clock) = (current_thread(), current_thread(), ManualClock::new());
        let (cache, heard) = first.block_on(async { expiring(&clock) });
        let stop = Gate::default();
        thread::scope(|scope| {
            scope.spawn(|| first.block_on(stop.pass()));
            second.block_on(async {
                stop.reached_by(1).await;
                // Both runtimes are driven for longer than a standby takes to check on the other.
                sleep(millis(20)).await;
                cache.insert(1, (1, 0));
                sleep(millis(300)).await;
            });
            stop.open();
        });

        clock.advance(DAY);

        assert_eq!(next_removal(&second, &heard), (1, Expired));
    });
}

#[test]
fn idle_runtimes_do_not_inherit_the_work_of_one_that_dies() {
    must_end(|| {
        let (doomed, clock) = (Runtime::new().unwrap(), ManualClock::new());
        let (cache, heard) = doomed.block_on(async { expiring(&clock) });
        let runtimes = [(); 5].map(|()| current_thread());
        for (key, runtime) in (0..).zip(&runtimes) {
            runtime.block_on(async { cache.insert_all([(key, (key, 0)); 2]) });
            assert_eq!(heard.recv().unwrap().0, key);
        }

        drop(doomed);
        clock.advance(DAY);

        assert_eq!(next_removal(&runtimes[2], &heard).1, Expired);
    });
}

#[test]
fn dropping_the_cache_ends_the_task_on_each_of_its_runtimes() {
    must_end(|| {
        let (runtimes, clock) = ([(); 3].map(|()| current_thread()), ManualClock::new());
        let (cache, _heard) = expiring(&clock);
        let tasks = || runtimes.each_ref().map(|it| it.metrics().num_alive_tasks());
        for runtime in runtimes.iter().cycle().take(30) {
            runtime.block_on(async { (cache.insert(1, (1, 0)), settle().await) });
        }
        assert_eq!(tasks(), [1; 3]);

        drop(cache);
        runtimes.iter().for_each(|it| it.block_on(settle()));

        assert_eq!(tasks(), [0; 3]);
    });
}

mod batch_window {
    use super::*;

    fn windowed() -> Rig {
        let builder = Builder::new().batch_window(millis(5)).max_batch_size(2);
        Route::BulkGet.rig(builder, Source::taking(millis(1)))
    }

    #[test]
    fn a_window_left_open_on_an_idle_runtime_holds_up_no_other_key() {
        must_end(|| {
            for flavour in FLAVOURS {
                let builder = Builder::new().batch_window(millis(5));
                let (idle, rig) = (current_thread(), Route::BulkGet.rig(builder, Source::new()));
                assert_eq!(idle.block_on(async { rig.ask(1).now_or_never() }), None);

                assert_eq!(flavour().block_on(rig.ask(2)), Ok((2, 1)));
                assert_eq!(idle.block_on(rig.ask(1)), Ok((1, 1)));
            }
        });
    }

    #[test]
    fn a_caller_whose_runtime_dies_or_is_missing_takes_no_other_key_with_it() {
        paused(async {
            let rig = windowed();
            let healthy = start(rig.ask(1)).await;

            let without_runtime = on_another_thread(|| rig.ask(2).now_or_never());
            on_another_thread(|| current_thread().block_on(async { rig.ask(3).now_or_never() }));

            assert_eq!(without_runtime, Some(Err(ErrorKind::Shutdown)));
            assert_eq!(healthy.await, Ok((1, 1)));
        });
    }

    #[test]
    fn a_batch_that_has_outstayed_its_timeout_does_not_reach_the_source() {
        paused(async {
            let builder = Builder::new().batch_window(secs(1)).load_timeout(secs(2));
            let rig = Route::BulkGet.rig(builder, Source::new());
            let miss = start(rig.ask(1)).await;

            tokio::time::advance(secs(3)).await;

            assert_eq!(miss.await, Err(ErrorKind::TimedOut));
            assert_eq!(rig.source.call_count(), 0);
        });
    }
}

#[test]
fn a_listeners_call_whose_wake_up_was_lost_with_its_poller_is_polled_again() {
    let (removals, builder) = (Removals::new(), Builder::new());
    let record = removals.clone();
    let builder = builder.async_removal_listener(move |key, row, cause| {
        let record = record.clone();
        // This leaves its waker with the runtime, which drops it if `block_on` returns first.
        tokio::task::yield_now().map(move |()| record.record(key, row, cause))
    });
    let idle = current_thread();
    let cache = idle.block_on(async { builder.build_manual().unwrap() });
    cache.insert_all([(1, (1, 0)); 2]);
    on_another_thread(|| current_thread().block_on(async { cache.clean_up().now_or_never() }));
    assert_eq!(cache.listener_backlog(), 1);

    idle.block_on(settle());

    assert_eq!(removals.take().len(), 1);
}

#[test]
fn every_removal_is_reported_while_runtimes_come_and_go() {
    must_end(|| {
        let (lasting, clock) = (current_thread(), ManualClock::new());
        let (cache, heard) = lasting.block_on(async { expiring(&clock) });
        let visit = |key: u64| {
            FLAVOURS[usize::from(key.is_multiple_of(8))]().block_on(async {
                cache.insert_all([(key, (key, 0)); 2]);
                for _ in 0..key % 3 {
                    tokio::task::yield_now().await;
                }
                if key.is_multiple_of(5) {
                    cache.clean_up().await;
                }
            });
        };
        thread::scope(|scope| {
            for first in [0, 200, 400] {
                scope.spawn(move || (first..first + 200).for_each(visit));
            }
            // On this thread the work is taken from the lasting runtime at once.
            (600..800).for_each(visit);
        });

        clock.advance(DAY);

        let removals = (0..1600).map(|_| next_removal(&lasting, &heard));
        assert_eq!(removals.filter(|&(_, cause)| cause == Expired).count(), 800);
    });
}
