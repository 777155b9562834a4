//! `clock`, and `ManualClock`.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use larder::{Clock, ErrorKind, ManualClock, RemovalCause};
use tokio::time::sleep;

use crate::support::*;

fn on_manual_clock(options: Builder) -> (Rig, ManualClock) {
    let clock = ManualClock::new();
    let rig = Route::Get.rig(options.clock(clock.clone()), Source::new());
    rig.cache.insert(1, (1, 0));
    (rig, clock)
}

#[test]
fn a_manual_clock_moves_only_when_told_and_its_clones_move_with_it() {
    let clock = ManualClock::default();
    let (copy, began) = (clock.clone(), clock.now());
    assert_eq!(clock.now(), began);
    copy.advance(secs(3));
    assert_eq!(clock.now() - began, secs(3));
}

#[test]
fn expiry_follows_the_clock_to_the_nanosecond_and_ignores_tokios() {
    paused(async {
        let (rig, clock) = on_manual_clock(Builder::new().expire_after_write(secs(60)));
        sleep(secs(600)).await;
        clock.advance(secs(60) - Duration::from_nanos(1));
        assert_eq!(rig.ask(1).await, Ok((1, 0)));
        clock.advance(Duration::from_nanos(1));
        assert_eq!(rig.ask(1).await, Ok((1, 1)));
    });
}

#[test]
fn it_rules_on_a_multi_thread_runtime_too() {
    on_threads(async {
        let (rig, clock) = on_manual_clock(Builder::new().expire_after_access(DAY));
        for _ in 0..3 {
            clock.advance(DAY - secs(1));
            assert_eq!(rig.ask(1).await, Ok((1, 0)));
        }
        clock.advance(DAY);
        rig.cache.clean_up().await;
        assert_eq!(rig.cache.entry_count(), 0);
    });
}

#[test]
fn refresh_and_its_back_off_follow_the_clock() {
    paused(async {
        let options = Builder::new()
            .refresh_after_write(DAY)
            .refresh_backoff(DAY, DAY);
        let (rig, clock) = on_manual_clock(options);
        rig.source.set_reply(Reply::Fail);
        for calls in [0, 1, 1, 2] {
            clock.advance(DAY / 2);
            assert_eq!(rig.ask(1).await, Ok((1, 0)));
            settle().await;
            assert_eq!(rig.source.call_count(), calls);
        }
    });
}

#[test]
fn grace_and_absence_follow_the_clock() {
    paused(async {
        let options = Builder::new().expire_after_write(DAY).stale_if_error(DAY);
        let (rig, clock) = on_manual_clock(options.cache_not_found_for(2 * DAY));
        rig.source.set_reply(Reply::Missing);
        assert_eq!(rig.ask(2).await, Err(ErrorKind::NotFound));
        rig.source.set_reply(Reply::Fail);

        clock.advance(DAY);
        assert_eq!(
            [rig.ask(1).await, rig.ask(2).await],
            [Ok((1, 0)), Err(ErrorKind::NotFound)]
        );
        clock.advance(DAY);
        assert_eq!(
            [rig.ask(1).await, rig.ask(2).await],
            [Err(ErrorKind::Load); 2]
        );
    });
}

#[test]
fn a_load_timeout_follows_tokios_time() {
    paused(async {
        let (rig, _still) = on_manual_clock(Builder::new().load_timeout(secs(1)));
        rig.source.set_reply(Reply::Hang);
        assert_eq!(rig.ask(2).await, Err(ErrorKind::TimedOut));
    });
}

#[test]
fn the_background_task_notices_a_jump_within_a_second() {
    paused(async {
        let removals = Removals::new();
        let options = Builder::new()
            .expire_after_write(DAY)
            .removal_listener(removals.listener());
        let (_rig, clock) = on_manual_clock(options);
        settle().await;
        clock.advance(2 * DAY);
        sleep(millis(1001)).await;
        assert_eq!(removals.take_causes(), [RemovalCause::Expired]);
    });
}

#[test]
fn the_longest_advance_expires_all_that_can_expire() {
    paused(async {
        let (rig, clock) = on_manual_clock(Builder::new().expire_after_write(365 * DAY));
        clock.advance(Duration::MAX);
        clock.advance(Duration::MAX);
        rig.cache.clean_up().await;
        assert_eq!(rig.cache.entry_count(), 0);
        assert_eq!(
            (rig.ask(1).await, rig.cache.peek(&1)),
            (Ok((1, 1)), Some((1, 1)))
        );
    });
}

#[test]
fn a_users_clock_that_steps_back_does_no_lasting_harm() {
    struct Settable(Mutex<Instant>);

    impl Clock for Settable {
        fn now(&self) -> Instant {
            *self.0.lock().unwrap()
        }
    }

    paused(async {
        let noon = Instant::now() + DAY;
        let clock = Arc::new(Settable(Mutex::new(noon)));
        let options = Builder::new()
            .expire_after_write(secs(60))
            .clock(clock.clone());
        let Rig { cache, .. } = Route::Get.rig(options, Source::new());
        cache.insert(1, (1, 0));

        *clock.0.lock().unwrap() = noon - secs(3600);
        cache.insert(2, (2, 0));
        cache.clean_up().await;
        assert_eq!(
            (cache.entry_count(), cache.policy().age_of(&1)),
            (2, Some(Duration::ZERO))
        );

        *clock.0.lock().unwrap() = noon + secs(60);
        cache.clean_up().await;
        assert_eq!(cache.entry_count(), 0);
    });
}

#[test]
fn the_window_of_a_reload_follows_tokios_time() {
    paused(async {
        let clock = ManualClock::new();
        let options = Builder::new().clock(clock.clone());
        let options = options
            .refresh_after_write(secs(1))
            .batch_window(millis(10));
        let rig = Route::BulkGet.rig(options, Source::new());
        rig.cache.insert_all([(1, (1, 0)), (2, (2, 0))]);
        clock.advance(secs(1));
        settle().await;

        for key in [1, 2] {
            assert_eq!(rig.ask(key).await, Ok((key, 0)));
            sleep(millis(6)).await;
        }
        assert_eq!(rig.source.call_count(), 1);
        assert_eq!(rig.source.keys_seen(), [1, 2]);
    });
}
