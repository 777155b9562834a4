//! Loads that run in their callers, and the waiters who take them over.

use std::future::pending;
use std::panic::AssertUnwindSafe;

use futures::FutureExt;

use super::explore::{begin, coin, explore, settle};
use super::rig::{MINUTE, Rig, WRITTEN};
use crate::tests::shuttle::fire_timers;
use crate::{CacheBuilder, ErrorKind};

/// With or without a limit on loads, whose one permit has to follow the flight.
fn rig() -> Rig {
    Rig::new(|builder| match coin() {
        true => builder.max_concurrent_loads(1),
        false => builder,
    })
}

#[test]
fn inits_and_gets_share_one_load() {
    explore(async || {
        let rig = rig();
        let values = race!(rig.init(1).await.unwrap(), rig.read(1).await, {
            let value = rig.read(1).await;
            assert_eq!(rig.cache.peek(&1), Some(value));
            value
        });
        assert_eq!((values, rig.call_count()), ((1, 1, 1), 1));
        rig.finish();
    });
}

#[test]
fn one_waiter_takes_over_from_a_caller_that_is_dropped() {
    explore(async || {
        let rig = rig();
        let runner = begin(rig.cache.get_or_init(&1, pending()));
        let values = race!(drop(runner), rig.read(1).await, rig.read(1).await);
        assert_eq!((values, rig.call_count()), (((), 1, 1), 1));
        rig.finish();
    });
}

#[test]
fn a_waiter_that_leaves_as_its_turn_comes_passes_the_load_on() {
    explore(async || {
        let rig = rig();
        let runner = begin(rig.cache.get_or_init(&1, pending()));
        let mut next = begin(rig.cache.get_or_init(&1, pending()));
        let leave = move || {
            // It has an answer only if the reader has taken the offer first.
            assert!(coin() || next.as_mut().now_or_never().is_none_or(|it| it == 1));
            drop(next);
        };
        assert_eq!(race!(drop(runner), leave(), rig.read(1).await).2, 1);
        rig.finish();
    });
}

#[test]
fn a_panic_goes_to_its_own_caller_alone() {
    explore(async || {
        let rig = rig();
        rig.source.records().panics = 1;
        let init = async || {
            let outcome = AssertUnwindSafe(rig.init(1)).catch_unwind().await;
            outcome.ok().map(Result::unwrap)
        };
        let mut values = <[_; 3]>::from(race!(init().await, init().await, init().await));
        values.sort_unstable();
        assert_eq!(values, [None, Some(2), Some(2)]);
        rig.finish();
    });
}

#[test]
fn callers_that_cannot_return_each_others_errors_load_one_at_a_time() {
    explore(async || {
        let rig = Rig::new(|builder| builder);
        rig.source.records().failures = 3;
        let cache = &rig.cache;
        let other_init = async { rig.source.read(&[1]).await.map(|_| 0).or(Err("down")) };
        race!(
            rig.init(1).await.unwrap_err(),
            cache.get_or_try_init(&1, other_init).await.unwrap_err(),
            cache.get(&1).await.unwrap_err(),
        );
        assert_eq!(rig.call_count(), 3);
        assert_eq!(rig.source.records().most_at_work, 1);
        rig.finish();
    });
}

#[test]
fn a_write_beats_a_load_that_is_changing_hands() {
    explore(async || {
        let rig = rig();
        let runner = begin(rig.cache.get_or_init(&1, pending()));
        race!(drop(runner), rig.read(1).await, {
            rig.cache.insert(1, WRITTEN);
            assert_eq!(rig.read(1).await, WRITTEN);
        });
        assert_eq!(rig.cache.peek(&1), Some(WRITTEN));
        rig.finish();
    });
}

#[test]
fn a_waiter_with_no_closure_left_and_no_loader_fails_alone() {
    explore(async || {
        let builder = CacheBuilder::new().failure_backoff(MINUTE, MINUTE);
        let cache = builder.clock(crate::ManualClock::new()).build_manual();
        let cache = cache.unwrap();
        let runner = begin(cache.get_or_init(&1_u8, pending()));
        let spent = begin(cache.get_all_with([1, 2], |_| async { Ok([(2, 2_u32)]) }));
        let (_, spent, other) = race!(
            drop(runner),
            spent.await,
            cache.get_with(&1, || async { Ok(1) }).await,
        );
        // It does not fail at all if the other waiter is there to take the load over.
        assert!(
            spent
                .err()
                .is_none_or(|error| error.kind() == ErrorKind::Load)
        );
        assert_eq!(other.unwrap(), 1);
    });
}

#[test]
fn an_offer_that_lies_untaken_passes_on_whenever_its_grace_ends() {
    explore(async || {
        let rig = rig();
        let runner = begin(rig.cache.get_or_init(&1, pending()));
        let unpolled = begin(rig.cache.get_or_init(&1, pending()));
        let behind = begin(rig.init(1));
        let let_time_pass = || {
            while !rig.cache.contains_key(&1) {
                settle();
                fire_timers();
            }
        };
        let (_, value, _) = race!(drop(runner), behind.await.unwrap(), let_time_pass());
        assert_eq!((value, unpolled.await, rig.call_count()), (1, 1, 1));
        // The timer ends at its first tick with nothing to do.
        settle();
        fire_timers();
        rig.finish();
    });
}
