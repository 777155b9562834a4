//! Several `init`s of one key, which run side by side because `load_timeout` has passed.

use futures::future::join_all;
use tokio::time::{Instant, sleep, timeout};

use crate::support::*;

fn impatient() -> Manual {
    let builder = Builder::new().load_timeout(secs(1)).record_stats();
    builder.build_manual().unwrap()
}

#[test]
fn callers_of_an_init_that_is_a_little_too_slow_are_all_answered_by_its_first_success() {
    for callers in [100, 1000] {
        paused(async {
            let (cache, began) = (impatient(), Instant::now());
            let call = |number| cache.get_or_init(&1, after(millis(1100), (1, number)));
            let rows = join_all((0..callers).map(call)).await;
            assert_eq!(began.elapsed(), millis(2100));
            assert_eq!(cache.stats().load_successes, 2);
            assert_eq!(rows.iter().filter(|&&row| row != (1, 0)).count(), 1);
        });
    }
}

#[test]
fn no_timeout_is_so_short_that_callers_starve() {
    for limit in [0, 1, 10, 300] {
        paused(async {
            let builder = Builder::new().load_timeout(millis(limit));
            let (cache, began) = (builder.build_manual().unwrap(), Instant::now());
            let call = |number| cache.get_or_init(&1, after(secs(1), (1, number)));
            join_all((0..200).map(call)).await;
            assert!(began.elapsed() <= secs(2), "{:?}", began.elapsed());
            assert!(cache.contains_key(&1));
        });
    }
}

#[test]
fn a_slow_inits_value_is_served_until_that_of_a_later_one_replaces_it() {
    paused(async {
        let cache = impatient();
        let first = cache.get_or_init(&1, after(secs(2), (1, 1)));
        let second = cache.get_or_init(&1, after(secs(5), (1, 2)));
        let meanwhile = async {
            sleep(secs(3)).await;
            cache.get_or_init(&1, unused()).await
        };
        let rows = tokio::join!(biased; first, second, meanwhile);
        assert_eq!(
            (rows, cache.peek(&1)),
            (((1, 1), (1, 2), (1, 1)), Some((1, 2)))
        );
    });
}

#[test]
fn a_change_wins_over_every_init_that_began_before_it() {
    paused(async {
        let cache = impatient();
        let first = cache.get_or_init(&1, after(secs(3), (1, 1)));
        let second = cache.get_or_init(&1, after(secs(3), (1, 2)));
        let change = async {
            sleep(millis(1500)).await;
            cache.invalidate(&1);
        };
        assert_eq!(
            tokio::join!(biased; first, second, change),
            ((1, 1), (1, 2), ())
        );
        assert_eq!(cache.peek(&1), None);
    });
}

#[test]
fn a_get_waits_for_one_timeout_in_all_however_many_inits_come_and_go() {
    paused(async {
        let builder = Builder::new().load_timeout(secs(1));
        let rig = Route::Get.rig(builder, Source::taking(millis(900)));
        let doomed = |life| timeout(life, rig.cache.get_or_init(&1, std::future::pending()));
        let inits = join_all((1..=10).map(|turn| doomed(millis(turn * 600))));
        let (began, get) = (Instant::now(), rig.ask(1));
        let get = async { (get.await, began.elapsed()) };
        assert_eq!(
            tokio::join!(biased; inits, get).1,
            (Ok((1, 1)), millis(1900))
        );
    });
}

#[test]
fn callers_do_not_pile_up_while_every_init_is_slow_and_fails() {
    paused(async {
        let cache = impatient();
        let call = async |number: u64| {
            sleep(millis(100 * number)).await;
            let (began, init) = (Instant::now(), after(millis(1500), Err(())));
            assert!(cache.get_or_try_init(&1, init).await.is_err());
            began.elapsed()
        };
        let longest = join_all((0..600).map(call)).await.into_iter().max();
        assert!(longest <= Some(secs(3)), "{longest:?}");
    });
}

#[test]
fn waiters_get_the_second_inits_value_if_the_first_fails_meanwhile() {
    paused(async {
        let cache = impatient();
        let first = cache.get_or_try_init(&1, after(millis(1500), Err(())));
        let waiter = |_| cache.get_or_try_init(&1, after(millis(900), Ok::<_, ()>((1, 2))));
        let (first, waiters) = tokio::join!(biased; first, join_all((0..5).map(waiter)));
        assert_eq!((first.is_err(), waiters), (true, vec![Ok((1, 2)); 5]));
    });
}
