//! `stale_if_error`.

use std::time::Duration;

use larder::{ErrorKind, RemovalCause};
use tokio::time::{Instant, sleep};

use crate::support::*;

const LIFETIME: Duration = secs(10);
const GRACE: Duration = secs(60);
const OLD: Row = (1, 0);

fn graceful() -> Builder {
    Builder::new()
        .expire_after_write(LIFETIME)
        .stale_if_error(GRACE)
}

/// Key 1 has just expired, and the source is down.
async fn outage(route: Route, options: Builder) -> Rig {
    let rig = route.rig(options, Source::new());
    rig.cache.insert(1, OLD);
    rig.source.set_reply(Reply::Fail);
    sleep(LIFETIME).await;
    rig
}

#[test]
fn a_load_that_fails_panics_or_times_out_answers_with_the_old_value() {
    on_routes(Route::READS, async |route| {
        let rig = outage(route, graceful().load_timeout(secs(1))).await;
        for reply in [Reply::Fail, Reply::Panic, Reply::Hang] {
            rig.source.set_reply(reply);
            assert_eq!(rig.ask(1).await, Ok(OLD), "{reply:?}");
        }
        assert_eq!(rig.source.call_count(), 3);
    });
}

#[test]
fn the_grace_runs_from_expiry_and_is_not_extended_by_use() {
    on_routes(Route::READS, async |route| {
        let rig = outage(route, graceful()).await;
        assert_eq!(rig.ask(1).await, Ok(OLD));
        sleep(GRACE - millis(1)).await;
        assert_eq!(rig.ask(1).await, Ok(OLD));
        sleep(millis(1)).await;
        assert_eq!(rig.ask(1).await, Err(ErrorKind::Load));
    });
}

#[test]
fn a_load_that_fails_after_the_grace_has_ended_gives_its_error() {
    on_routes(Route::READS, async |route| {
        let rig = outage(route, graceful()).await;
        rig.source.set_delay(GRACE + secs(1));
        assert_eq!(rig.ask(1).await, Err(ErrorKind::Load));
    });
}

#[test]
fn a_healthy_source_is_waited_for_and_not_shown_the_expired_value() {
    on_routes(Route::READS, async |route| {
        let (rig, expired) = (outage(route, graceful()).await, Instant::now());
        rig.source.set_reply(Reply::Row);
        rig.source.set_delay(secs(1));
        assert_eq!((rig.ask(1).await, expired.elapsed()), (Ok((1, 1)), secs(1)));
        assert_eq!(rig.source.calls()[0].old, []);
    });
}

#[test]
fn everyone_who_shares_the_failed_load_gets_the_old_value() {
    on_routes(Route::READS, async |route| {
        let rig = outage(route, graceful()).await;
        rig.source.set_delay(secs(1));
        let outcomes = tokio::join!(rig.ask(1), rig.by(Route::GetAll).ask(1));
        assert_eq!((outcomes, rig.source.call_count()), ((Ok(OLD), Ok(OLD)), 1));
    });
}

#[test]
fn the_expired_value_is_visible_in_no_other_way() {
    paused(async {
        let rig = outage(Route::Get, graceful()).await;
        assert_eq!(rig.ask(1).await, Ok(OLD));
        let cache = rig.cache;
        assert_eq!((cache.get_if_present(&1), cache.peek(&1)), (None, None));
        assert_eq!((cache.contains_key(&1), cache.iter().count()), (false, 0));
        assert_eq!(
            (cache.policy().age_of(&1), cache.policy().time_left(&1)),
            (None, None)
        );
        assert_eq!(cache.compute(1, |old| old), None);
    });
}

#[test]
fn a_refresh_hears_the_error() {
    on_routes(Route::REFRESHES, async |route| {
        let rig = outage(route, graceful()).await;
        assert_eq!(rig.ask(1).await, Err(ErrorKind::Load));
        assert_eq!(rig.by(Route::Get).ask(1).await, Ok(OLD));
    });
}

#[test]
fn a_key_that_the_source_no_longer_has_loses_its_old_value() {
    on_routes(&[Route::Get, Route::BulkGet], async |route| {
        let rig = outage(route, graceful()).await;
        rig.source.set_reply(Reply::Missing);
        assert_eq!(rig.ask(1).await, Err(ErrorKind::NotFound));
        rig.source.set_reply(Reply::Fail);
        assert_eq!(rig.ask(1).await, Err(ErrorKind::Load));
    });
}

#[test]
fn an_invalidated_value_never_comes_back_even_to_a_load_in_flight() {
    let invalidations: [fn(&Cache); 4] = [
        |cache| cache.invalidate(&1),
        |cache| cache.invalidate_keys([1]),
        |cache| cache.invalidate_if(|_, row| *row == OLD),
        |cache| cache.invalidate_all(),
    ];
    for invalidate in invalidations {
        on_routes(Route::READS, async |route| {
            let rig = outage(route, graceful()).await;
            rig.source.set_delay(secs(1));
            let in_flight = start(rig.ask(1)).await;
            invalidate(&rig.cache);
            assert_eq!(rig.ask(1).await, Err(ErrorKind::Load));
            assert_eq!(in_flight.await, Err(ErrorKind::Load));
        });
    }
}

#[test]
fn in_a_batch_only_the_keys_with_an_old_value_are_spared() {
    on_routes(&[Route::GetAll, Route::BulkGetAll], async |route| {
        let Rig { cache, .. } = outage(route, graceful()).await;
        let outcomes = cache.get_each([1, 2]).await;
        assert!(matches!(outcomes[..], [(1, Ok(OLD)), (2, Err(_))]));
        assert_eq!(
            cache.get_all([1, 2]).await.unwrap_err().kind(),
            ErrorKind::Load
        );
    });
}

#[test]
fn it_follows_every_kind_of_expiry() {
    for options in [
        Builder::new().expire_after_access(LIFETIME),
        Builder::new().expire_after(|_: &u64, _: &Row| Some(LIFETIME)),
    ] {
        paused(async {
            let rig = outage(Route::Get, options.stale_if_error(GRACE)).await;
            assert_eq!((rig.ask(1).await, rig.cache.peek(&1)), (Ok(OLD), None));
            sleep(GRACE).await;
            assert_eq!(rig.ask(1).await, Err(ErrorKind::Load));
        });
    }
}

#[test]
fn with_a_lifetime_of_zero_every_read_loads_and_the_last_value_is_the_fallback() {
    on_routes(Route::READS, async |route| {
        let options = Builder::new().expire_after_write(Duration::ZERO);
        let rig = route.rig(options.stale_if_error(Duration::MAX), Source::new());
        assert_eq!(rig.ask(1).await, Ok((1, 1)));
        rig.source.set_version(2);
        assert_eq!(rig.ask(1).await, Ok((1, 2)));
        rig.source.set_reply(Reply::Fail);
        sleep(DAY).await;
        assert_eq!(rig.ask(1).await, Ok((1, 2)));
    });
}

#[test]
fn the_old_value_is_reported_once_as_expired_when_it_is_let_go() {
    paused(async {
        let removals = Removals::new();
        let rig = outage(Route::Get, graceful().removal_listener(removals.listener())).await;
        assert_eq!((rig.ask(1).await, removals.take()), (Ok(OLD), vec![]));
        rig.source.set_reply(Reply::Row);
        rig.ask(1).await.unwrap();
        assert_eq!(removals.take(), [(1, OLD, RemovalCause::Expired)]);

        sleep(LIFETIME + GRACE + secs(1)).await;
        assert_eq!(removals.take(), [(1, (1, 1), RemovalCause::Expired)]);
    });
}

#[test]
fn old_values_stay_within_the_size_bound() {
    paused(async {
        let Rig { cache, .. } = outage(Route::Get, graceful().maximum_size(5)).await;
        for key in 0..50 {
            cache.insert(key, (key, 0));
            sleep(LIFETIME).await;
            assert!(cache.entry_count() <= 5);
        }
    });
}

#[test]
fn the_error_that_the_caller_is_spared_is_logged_and_counted() {
    paused(async {
        let (logs, rig) = (
            Logs::capture(),
            outage(Route::Get, graceful().record_stats()).await,
        );
        assert_eq!(rig.ask(1).await, Ok(OLD));
        assert!(matches!(&logs.warnings()[..], [warning] if warning.contains("source was down")));
        let stats = rig.cache.stats();
        assert_eq!((stats.hits, stats.misses, stats.load_failures), (0, 1, 1));
    });
}

#[test]
fn a_loader_that_asks_for_its_own_key_is_not_hidden_by_the_old_value() {
    paused(async {
        let cache = graceful().build_manual().unwrap();
        cache.insert(7, (7, 0));
        let time_left = cache.policy().time_left(&7).unwrap();
        tokio::time::sleep(time_left).await;

        let inner = cache.clone();
        let recurse = async move { Ok(inner.get_with(&7, std::future::pending).await?) };
        let error = cache.get_with(&7, || recurse).await.unwrap_err();
        assert_eq!(error.kind(), larder::ErrorKind::Recursive);
    });
}
