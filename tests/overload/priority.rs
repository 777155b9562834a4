//! Which queued load goes first, and that none waits for ever.

use futures::FutureExt;
use futures::future::join_all;
use tokio::time::{Instant, sleep, timeout};

use crate::support::*;

fn one_at_a_time() -> Builder {
    Builder::new().max_concurrent_loads(1)
}

/// Two callers, so that a miss is always queued when a load ends.
fn keep_missing(rig: &Rig) {
    for first in [1_000_000, 2_000_000] {
        let rig = rig.by(Route::Get);
        tokio::spawn(async move {
            for key in first.. {
                if rig.ask(key).await.is_err() {
                    sleep(millis(10)).await;
                }
            }
        });
    }
}

#[test]
fn a_load_that_somebody_waits_for_goes_ahead_of_those_whose_callers_have_left() {
    every_route(async |route| {
        let options = Builder::new().max_concurrent_loads(10);
        let rig = route.rig(options, Source::taking(millis(100)));
        let count = if route == Route::Get { 10_000 } else { 500 };
        let requests = (0..count).map(|key| tokio::spawn(timeout(secs(1), rig.ask(key))));
        join_all(requests).await;

        let began = Instant::now();
        rig.ask(count).await.unwrap();
        assert!(began.elapsed() <= millis(200));

        sleep(secs(100)).await;
        assert_eq!(rig.cache.entry_count(), count + 1);
    });
}

#[test]
fn an_abandoned_load_goes_ahead_again_when_somebody_joins_it() {
    on_routes(Route::READS, async |route| {
        let rig = route.rig(one_at_a_time(), Source::taking(secs(1)));
        for key in 0..5 {
            assert_eq!(rig.ask(key).now_or_never(), None);
        }
        rig.ask(3).await.unwrap();
        assert_eq!(rig.source.batches().concat()[..2], [0, 3]);
    });
}

#[test]
fn a_load_keeps_its_place_while_one_of_its_callers_remains() {
    every_route(async |route| {
        let rig = route.rig(one_at_a_time(), Source::taking(secs(1)));
        let _first = (start(rig.ask(0)).await, start(rig.ask(1)).await);
        assert_eq!(rig.ask(1).now_or_never(), None);
        rig.ask(2).await.unwrap();
        assert_eq!(rig.source.batches().concat(), [0, 1, 2]);
    });
}

#[test]
fn a_miss_that_joins_a_queued_refresh_is_as_quick_as_another_miss() {
    on_routes(Route::READS, async |route| {
        let rig = route.rig(
            one_at_a_time().max_batch_size(1),
            Source::taking(millis(100)),
        );
        let cache = rig.cache.clone();
        let refreshes = start(async move { cache.refresh_all(0..100).await }).await;

        let began = Instant::now();
        assert_eq!(rig.ask(99).await, Ok((99, 1)));
        assert_eq!(began.elapsed(), millis(200));
        assert_eq!(refreshes.await.unwrap().len(), 100);
        assert_eq!(rig.source.call_count(), 100);
    });
}

#[test]
fn a_hot_key_is_reloaded_though_misses_keep_coming() {
    let bounded = one_at_a_time().max_queued_loads(1);
    let timed = one_at_a_time().load_timeout(secs(1));
    for (options, load) in [(one_at_a_time(), 100), (bounded, 100), (timed, 300)] {
        paused(async {
            let options = options.refresh_after_write(secs(1));
            let rig = Route::Get.rig(options, Source::taking(millis(load)));
            rig.ask(0).await.unwrap();
            keep_missing(&rig);
            for _ in 0..300 {
                sleep(millis(100)).await;
                rig.ask(0).await.unwrap();
                assert!(rig.cache.policy().age_of(&0).unwrap() < millis(2500));
            }
        });
    }
}

#[test]
fn a_refresh_and_an_abandoned_load_both_get_a_turn_though_misses_keep_coming() {
    paused(async {
        let rig = Route::Refresh.rig(one_at_a_time(), Source::taking(millis(100)));
        keep_missing(&rig);
        settle().await;
        let began = Instant::now();
        assert_eq!(rig.by(Route::Get).ask(1).now_or_never(), None);

        rig.ask(2).await.unwrap();
        assert!(began.elapsed() <= secs(1));
        sleep(secs(1)).await;
        assert!(rig.cache.contains_key(&1));
    });
}
