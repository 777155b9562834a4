//! Under overload, the loads that succeed stay near the source's capacity.

use std::time::Duration;

use futures::future::join_all;
use larder::ErrorKind::TimedOut;
use tokio::time::{Instant, sleep, timeout};

use crate::simulation::{Guard, Phase, Scenario, Spread};
use crate::support::*;

const ONE_AT_A_TIME: Scenario = Scenario {
    guard: Guard::Cache,
    limit: 1,
    spread: Spread::Even,
    is_poisson: false,
};

fn phase(seconds: u64, offered: f64, mean_load: u64) -> Phase {
    Phase {
        length: secs(seconds),
        offered,
        mean_load: millis(mean_load),
    }
}

/// The goodput of the last phase, leaving out its first `settling` seconds and its last one.
fn goodput(scenario: Scenario, phases: &[Phase], settling: u64) -> f64 {
    let (end, last) = (phases.iter().map(|it| it.length), phases[phases.len() - 1]);
    let end: Duration = end.sum();
    let span = end - last.length + secs(settling)..end - secs(1);
    (scenario.run(phases)).goodput(span, scenario.limit, last.mean_load)
}

fn guarded() -> Builder {
    Builder::new()
        .max_concurrent_loads(1)
        .load_timeout(secs(1))
        .record_stats()
}

#[test]
fn slight_overload_leaves_the_source_serving_its_capacity() {
    let phases = [phase(60, 100.0 / 90.0, 100)];
    assert!(goodput(ONE_AT_A_TIME, &phases, 20) > 0.98);

    let plain = Scenario {
        guard: Guard::Semaphore,
        ..ONE_AT_A_TIME
    };
    assert!(goodput(plain, &phases, 20) < 0.01, "the case is too easy");
}

#[test]
fn any_overload_and_any_spread_of_load_times_keep_most_of_the_capacity() {
    for spread in Spread::ALL {
        for (guard, limit, offered, seconds) in [
            (Guard::Cache, 4, 1.1, 50),
            (Guard::BulkCache, 8, 2.0, 20),
            (Guard::Cache, 3, 10.0, 25),
        ] {
            let scenario = Scenario {
                guard,
                limit,
                spread,
                is_poisson: true,
            };
            let goodput = goodput(scenario, &[phase(seconds, offered, 100)], 5);
            assert!(goodput > 0.9, "{goodput} at {offered}: {scenario:?}");
        }
    }
}

#[test]
fn a_source_that_changes_its_speed_is_soon_used_in_full_again() {
    for (before, after) in [(50, 400), (400, 20), (5000, 100), (100, 600)] {
        for limit in [1, 8] {
            let scenario = Scenario {
                limit,
                ..ONE_AT_A_TIME
            };
            let length = 5 + after / 10;
            let phases = [phase(10, 3.0, before), phase(length, 3.0, after)];
            let goodput = goodput(scenario, &phases, 3);
            assert!(goodput > 0.95, "{goodput}: {before} to {after}, {limit}");
        }
    }
}

#[test]
fn a_source_that_needs_most_of_the_timeout_is_not_sent_hopeless_calls_for_ever() {
    for before in [100, 600] {
        let phases = [phase(5, 0.5, before), phase(120, 1.1, 600)];
        let goodput = goodput(ONE_AT_A_TIME, &phases, 20);
        assert!(goodput > 0.85, "{goodput} after {before} ms");
    }
}

#[test]
fn every_request_succeeds_promptly_once_the_overload_has_ended() {
    let requests = ONE_AT_A_TIME.run(&[phase(10, 10.0, 100), phase(10, 0.8, 100)]);
    let later = requests.latencies(secs(12)..secs(20));
    assert!(later.len() > 60);
    assert!(later.iter().all(|&took| took == Some(millis(100))));
}

#[test]
fn a_burst_that_fits_in_the_timeout_runs_in_order_of_arrival_even_after_an_overload() {
    every_route(async |route| {
        let rig = route.rig(guarded(), Source::taking(millis(100)));
        join_all((100..200).map(|key| rig.ask(key))).await;
        let earlier = rig.source.call_count();

        let staggered = async |key| {
            sleep(millis(key)).await;
            rig.ask(key).await
        };
        let outcomes = join_all((0..10).map(staggered)).await;
        assert!(outcomes.iter().all(Result::is_ok));
        let order = rig.source.batches()[earlier..].concat();
        assert_eq!(order, Vec::from_iter(0..10));
    });
}

#[test]
fn a_call_with_too_little_time_left_is_passed_over_and_times_out() {
    every_route(async |route| {
        let (rig, began) = (
            route.rig(guarded(), Source::taking(millis(400))),
            Instant::now(),
        );
        let outcomes = join_all((0..4).map(|key| rig.ask(key))).await;
        assert_eq!(outcomes[2..], [Err(TimedOut); 2]);
        assert_eq!(rig.source.keys_seen(), [0, 1]);
        assert_eq!(began.elapsed(), secs(1));
        let stats = rig.cache.stats();
        assert_eq!((stats.loads_passed_over, stats.load_failures), (2, 2));
    });
}

#[test]
fn a_call_that_hangs_does_not_get_the_next_one_passed_over() {
    paused(async {
        let rig = Route::Get.rig(guarded(), Source::taking(millis(10)));
        rig.source.set_reply_for(1, Reply::Hang);
        let _hanging = start(rig.ask(1)).await;
        sleep(millis(100)).await;
        assert_eq!(rig.ask(2).await, Ok((2, 1)));
    });
}

#[test]
fn callers_with_a_shorter_timeout_of_their_own_are_still_served() {
    paused(async {
        let rig = Route::Get.rig(
            guarded().load_timeout(secs(60)),
            Source::taking(millis(100)),
        );
        let mut requests = tokio::task::JoinSet::new();
        for key in 0..600 {
            requests.spawn(timeout(millis(500), rig.ask(key)));
            sleep(millis(50)).await;
        }
        let served = requests.join_all().await.into_iter().flatten().count();
        assert!(served > 260, "{served} of a possible 300");
    });
}
