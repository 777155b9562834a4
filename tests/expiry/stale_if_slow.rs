//! `stale_if_slow`.

use std::time::Duration;

use larder::ErrorKind;
use tokio::time::{Instant, sleep};

use crate::support::*;

const PATIENCE: Duration = secs(1);
const LOAD_TIME: Duration = secs(5);
const OLD: Row = (1, 0);
const NEW: Row = (1, 1);

fn impatient(grace: Duration) -> Builder {
    let options = Builder::new().expire_after_write(secs(60)).record_stats();
    options.stale_if_error(grace).stale_if_slow(PATIENCE)
}

/// Key 1 has just expired, and the source is slow.
async fn slow_source(route: Route, options: Builder) -> Rig {
    let rig = route.rig(options, Source::taking(LOAD_TIME));
    rig.cache.insert(1, OLD);
    sleep(secs(60)).await;
    rig
}

async fn timed<T>(future: impl Future<Output = T>) -> (T, Duration) {
    let began = Instant::now();
    (future.await, began.elapsed())
}

#[test]
fn waiters_and_later_readers_get_the_expired_value_while_the_load_goes_on() {
    on_routes(Route::READS, async |route| {
        let rig = slow_source(route, impatient(DAY)).await;
        let first = start(timed(rig.ask(1))).await;
        sleep(PATIENCE / 4).await;
        assert_eq!(timed(rig.ask(1)).await, (Ok(OLD), PATIENCE * 3 / 4));
        assert_eq!(first.await, (Ok(OLD), PATIENCE));
        assert_eq!(timed(rig.ask(1)).await, (Ok(OLD), Duration::ZERO));
        assert_eq!(rig.cache.get_if_present(&1), None);

        sleep(LOAD_TIME).await;
        assert_eq!(
            (rig.cache.peek(&1), rig.source.call_count()),
            (Some(NEW), 1)
        );
        let stats = rig.cache.stats();
        assert_eq!((stats.expired_served, stats.load_failures), (3, 0));
    });
}

#[test]
fn a_load_that_ends_in_time_is_waited_for() {
    on_routes(Route::READS, async |route| {
        let rig = slow_source(route, impatient(DAY)).await;
        rig.source.set_delay(PATIENCE - millis(1));
        assert_eq!(rig.ask(1).await, Ok(NEW));
        assert_eq!(rig.cache.stats().expired_served, 0);
    });
}

#[test]
fn a_key_with_no_expired_value_is_waited_for() {
    on_routes(Route::READS, async |route| {
        let rig = slow_source(route, impatient(DAY)).await;
        assert_eq!(timed(rig.ask(2)).await, (Ok((2, 1)), LOAD_TIME));
    });
}

#[test]
fn a_value_that_is_invalidated_or_outlives_its_grace_meanwhile_is_not_served() {
    on_routes(Route::READS, async |route| {
        let rig = slow_source(route, impatient(PATIENCE / 2)).await;
        assert_eq!(timed(rig.ask(1)).await, (Ok(NEW), LOAD_TIME));

        let rig = slow_source(route, impatient(DAY)).await;
        let waiter = start(rig.ask(1)).await;
        rig.cache.invalidate(&1);
        assert_eq!(waiter.await, Ok(NEW));
    });
}

#[test]
fn a_refresh_waits_for_the_new_value_but_the_readers_who_join_it_do_not() {
    on_routes(Route::REFRESHES, async |route| {
        let rig = slow_source(route, impatient(DAY)).await;
        let refresh = start(rig.ask(1)).await;
        assert_eq!(timed(rig.by(Route::Get).ask(1)).await, (Ok(OLD), PATIENCE));
        assert_eq!((refresh.await, rig.source.call_count()), (Ok(NEW), 1));
    });
}

#[test]
fn an_init_is_never_cut_short_but_its_waiters_need_not_wait() {
    paused(async {
        let rig = slow_source(Route::Get, impatient(DAY)).await;
        let init = || timed(rig.cache.get_or_try_init(&1, rig.source.clone().fetch(1)));
        let (runner, waiter, reader) = tokio::join!(init(), init(), timed(rig.ask(1)));
        assert_eq!((runner.0.unwrap(), runner.1), (NEW, LOAD_TIME));
        assert_eq!((waiter.0.unwrap(), waiter.1), (OLD, PATIENCE));
        assert_eq!(reader, (Ok(OLD), PATIENCE));
        assert_eq!(rig.cache.stats().expired_served, 2);
    });
}

#[test]
fn a_reader_who_takes_over_a_load_does_not_wait_for_all_of_it() {
    on_routes(Route::READS, async |route| {
        let rig = slow_source(route, impatient(DAY)).await;
        let mut init = Box::pin(rig.cache.get_or_init(&1, std::future::pending()));
        assert!(futures::poll!(&mut init).is_pending());
        let reader = start(timed(rig.ask(1))).await;
        drop(init);
        assert_eq!(reader.await, (Ok(OLD), PATIENCE));
        sleep(LOAD_TIME).await;
        assert_eq!(rig.cache.peek(&1), Some(NEW));
    });
}

#[test]
fn a_load_that_is_still_queued_is_slow_too() {
    paused(async {
        let rig = slow_source(Route::Get, impatient(DAY).max_concurrent_loads(1)).await;
        let _running = start(rig.ask(2)).await;
        assert_eq!(timed(rig.ask(1)).await, (Ok(OLD), PATIENCE));
        sleep(2 * LOAD_TIME).await;
        assert_eq!(rig.cache.peek(&1), Some(NEW));
    });
}

#[test]
fn a_source_that_hangs_costs_one_wait_for_each_attempt() {
    on_routes(Route::READS, async |route| {
        let options = impatient(DAY).load_timeout(secs(2));
        let rig = slow_source(route, options.failure_backoff(secs(10), DAY)).await;
        rig.source.set_reply(Reply::Hang);
        assert_eq!(timed(rig.ask(1)).await, (Ok(OLD), PATIENCE));
        for _ in 0..10 {
            assert_eq!(timed(rig.ask(1)).await, (Ok(OLD), Duration::ZERO));
            sleep(secs(1)).await;
        }
        assert_eq!(rig.source.call_count(), 1);
        assert_eq!(rig.ask(2).await, Err(ErrorKind::TimedOut));
    });
}
