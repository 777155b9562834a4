//! Errors of the caller's own type, and outcomes that a caller's type cannot express.

use std::sync::Arc;

use futures::future::join_all;
use larder::ErrorKind;
use tokio::time::Instant;

use crate::support::*;

/// It is neither `Clone` nor a `std::error::Error`.
#[derive(Debug, PartialEq)]
struct Denied(u32);

#[test]
fn waiters_with_the_same_error_type_share_one_error_which_is_not_cached() {
    paused(async {
        let cache = manual();
        let call = |number| cache.get_or_try_init(&1, after(secs(1), Err(Denied(number))));
        let errors = join_all((0..5).map(call)).await;
        let errors = Vec::from_iter(errors.into_iter().map(Result::unwrap_err));
        assert_eq!(*errors[0], Denied(0));
        assert!(errors.iter().all(|error| Arc::ptr_eq(error, &errors[0])));
        assert_eq!(*call(9).await.unwrap_err(), Denied(9));
    });
}

#[test]
fn a_caller_that_failed_alone_can_take_its_error_out_of_the_arc() {
    paused(async {
        let result = (manual().get_or_try_init(&1, after(secs(1), Err(Denied(1))))).await;
        assert_eq!(Arc::into_inner(result.unwrap_err()), Some(Denied(1)));
    });
}

#[test]
fn callers_with_other_error_types_load_one_at_a_time() {
    paused(async {
        let (cache, began) = (manual(), Instant::now());
        let results = tokio::join!(
            biased;
            cache.get_or_try_init(&1, after(secs(1), Err(Denied(1)))),
            cache.get_or_try_init(&1, after(secs(1), Err("second"))),
            cache.get_or_try_init(&1, unused::<Result<_, &str>>()),
            cache.get_or_init(&1, after(secs(1), (1, 3))),
            cache.get_or_init(&1, unused()),
        );
        let (first, second) = (Err(Denied(1).into()), Err(Arc::new("second")));
        assert_eq!(results, (first, second.clone(), second, (1, 3), (1, 3)));
        assert_eq!(began.elapsed(), secs(3));
    });
}

#[test]
fn newcomers_who_keep_failing_do_not_starve_a_waiter_of_another_type() {
    paused(async {
        let (cache, began) = (manual(), Instant::now());
        let failing = async {
            for _ in 0..100 {
                let _ = cache
                    .get_or_try_init(&1, after(secs(1), Err(Denied(0))))
                    .await;
            }
        };
        tokio::join!(biased; failing, cache.get_or_init(&1, async { (1, 1) }));
        assert_eq!(began.elapsed(), secs(1));
    });
}

#[test]
fn every_other_read_loads_for_itself_after_an_init_fails() {
    every_route(async |route| {
        let rig = route.rig(Builder::new(), Source::taking(secs(1)));
        let init = (rig.cache).get_or_try_init(&1, after(secs(1), Err(Denied(1))));
        let results = tokio::join!(biased; init, rig.ask(1), rig.ask(1));
        assert_eq!(results, (Err(Denied(1).into()), Ok((1, 1)), Ok((1, 1))));
        assert_eq!(rig.source.call_count(), 1);
    });
}

#[test]
fn one_init_runs_after_a_loader_fails_panics_times_out_or_finds_nothing() {
    for reply in [Reply::Fail, Reply::Panic, Reply::Hang, Reply::Missing] {
        every_route(async |route| {
            let rig = route.rig(
                Builder::new().load_timeout(secs(5)),
                Source::taking(secs(1)),
            );
            rig.source.set_reply(reply);
            let first = start(rig.ask(1)).await;
            let init = || (rig.cache).get_or_try_init(&1, after(secs(1), Ok::<_, Denied>((1, 7))));
            let began = Instant::now();
            assert_eq!(tokio::join!(init(), init()), (Ok((1, 7)), Ok((1, 7))));
            assert_eq!(
                began.elapsed(),
                secs(if reply == Reply::Hang { 6 } else { 2 })
            );
            assert!(first.await.is_err());
            assert_eq!(rig.cache.peek(&1), Some((1, 7)));
        });
    }
}

#[test]
fn an_init_replaces_a_remembered_absence() {
    paused(async {
        let rig = Route::Get.rig(Builder::new().cache_not_found_for(DAY), Source::new());
        rig.source.set_reply(Reply::Missing);
        assert_eq!(rig.ask(1).await, Err(ErrorKind::NotFound));

        let init = rig.cache.get_or_init(&1, after(secs(1), (1, 7)));
        let waiter = rig.cache.get_or_init(&1, unused());
        assert_eq!(tokio::join!(biased; init, waiter), ((1, 7), (1, 7)));
        assert_eq!(rig.ask(1).await, Ok((1, 7)));
    });
}
