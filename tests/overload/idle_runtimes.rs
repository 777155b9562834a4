//! A limit that is shared with a runtime which nobody is driving.

use futures::FutureExt;
use larder::ErrorKind::TimedOut;
use tokio::runtime::Runtime;
use tokio::time::{Instant, sleep};

use crate::support::*;

fn idle_runtime() -> Runtime {
    let mut builder = tokio::runtime::Builder::new_current_thread();
    builder.enable_time().start_paused(true).build().unwrap()
}

#[test]
fn calls_that_an_idle_runtime_never_starts_do_not_hold_up_other_keys() {
    let (idle, options) = (idle_runtime(), Builder::new().max_concurrent_loads(2));
    let rig = Route::Get.rig(options, Source::taking(millis(10)));
    let mut stranded = Box::pin(rig.cache.get_all(0..100));
    idle.block_on(async { assert!((&mut stranded).now_or_never().is_none()) });

    paused(async {
        let began = Instant::now();
        assert_eq!(rig.ask(100).await, Ok((100, 1)));
        assert!(began.elapsed() < secs(1));
    });

    assert_eq!(idle.block_on(unless_stuck(stranded)).unwrap().len(), 100);
    assert_eq!(rig.source.most_running(), 2);
}

#[test]
fn a_call_in_progress_on_an_idle_runtime_loses_its_permit_at_its_timeout() {
    let options = Builder::new()
        .max_concurrent_loads(1)
        .load_timeout(secs(60));
    let (idle, rig) = (idle_runtime(), Route::Get.rig(options, Source::new()));
    rig.source.set_reply_for(1, Reply::Hang);
    let stranded = idle.block_on(start(rig.ask(1)));

    paused(async {
        let began = Instant::now();
        sleep(secs(30)).await;
        assert_eq!(rig.ask(2).await, Ok((2, 1)));
        assert!(began.elapsed() > secs(50), "the limit was not kept");
    });
    assert_eq!(idle.block_on(stranded), Err(TimedOut));
}

#[test]
fn a_call_whose_timeout_passed_on_an_idle_runtime_never_begins() {
    for options in [Builder::new().max_concurrent_loads(1), Builder::new()] {
        let idle = idle_runtime();
        let options = options.load_timeout(secs(1)).runtime(idle.handle().clone());
        let rig = Route::Get.rig(options, Source::new());
        let mut stranded = rig.ask(1);
        assert!((&mut stranded).now_or_never().is_none());

        let outcome = idle.block_on(async {
            // The clock moves at the first poll, before any task has run.
            tokio::time::advance(secs(2)).await;
            stranded.await
        });
        assert_eq!((outcome, rig.source.call_count()), (Err(TimedOut), 0));
    }
}

#[test]
fn a_call_that_had_not_begun_when_the_cache_was_dropped_never_begins() {
    for options in [Builder::new().max_concurrent_loads(1), Builder::new()] {
        let idle = idle_runtime();
        let options = options.runtime(idle.handle().clone());
        let Rig { cache, source, .. } = Route::Get.rig(options, Source::new());
        assert!(cache.get(&1).now_or_never().is_none());

        drop(cache);
        idle.block_on(settle());
        assert_eq!(source.call_count(), 0);
    }
}

#[test]
fn calls_that_an_idle_runtime_never_starts_do_not_keep_the_queue_full() {
    let options = Builder::new().max_concurrent_loads(2).max_queued_loads(8);
    let (idle, rig) = (idle_runtime(), Route::Get.rig(options, Source::new()));
    let mut stranded = Box::pin(rig.cache.get_all(0..10));
    idle.block_on(async { assert!((&mut stranded).now_or_never().is_none()) });

    paused(async {
        for key in 10..20 {
            _ = rig.ask(key).await;
            sleep(millis(100)).await;
        }
        assert_eq!(rig.ask(100).await, Ok((100, 1)));
    });

    assert_eq!(idle.block_on(unless_stuck(stranded)).unwrap().len(), 10);
}

#[test]
fn a_reload_on_an_idle_runtime_does_not_stop_those_of_other_keys() {
    let options = Builder::new()
        .max_concurrent_loads(1)
        .load_timeout(secs(60))
        .refresh_after_write(secs(1));
    let (idle, rig) = (idle_runtime(), Route::Get.rig(options, Source::new()));
    rig.source.set_reply_for(1, Reply::Hang);
    idle.block_on(async {
        rig.cache.insert(1, (1, 0));
        sleep(secs(2)).await;
        assert_eq!(rig.ask(1).await, Ok((1, 0)));
        settle().await;
        assert_eq!(rig.source.call_count(), 1);
    });

    paused(async {
        rig.cache.insert(2, (2, 0));
        sleep(secs(120)).await;
        assert_eq!(rig.ask(2).await, Ok((2, 0)));
        sleep(secs(1)).await;
        assert_eq!(rig.cache.peek(&2), Some((2, 1)));
    });
}
