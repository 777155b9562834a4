//! `cache_not_found_for`.

use std::time::Duration;

use larder::{ErrorKind, RemovalCause};
use tokio::time::sleep;

use crate::support::*;

const MEMORY: Duration = secs(5);
const NOT_FOUND: Result<Row, ErrorKind> = Err(ErrorKind::NotFound);

/// The reads whose loader can say that there is no such key.
const ROUTES: &[Route] = &[
    Route::Get,
    Route::GetAll,
    Route::BulkGet,
    Route::BulkGetAll,
    Route::GetAllWith,
];

fn over_nothing(route: Route, options: Builder) -> Rig {
    let rig = route.rig(options.cache_not_found_for(MEMORY), Source::new());
    rig.source.set_reply(Reply::Missing);
    rig
}

/// Key 1 has been found missing, and has since appeared in the source.
async fn outdated(route: Route, options: Builder) -> Rig {
    let rig = over_nothing(route, options);
    assert_eq!(rig.ask(1).await, NOT_FOUND);
    rig.source.set_reply(Reply::Row);
    rig
}

#[test]
fn absence_is_remembered_for_its_time_and_reads_do_not_extend_that() {
    on_routes(ROUTES, async |route| {
        let rig = outdated(route, Builder::new().expire_after_access(DAY)).await;
        sleep(MEMORY - millis(1)).await;
        assert_eq!((rig.ask(1).await, rig.source.call_count()), (NOT_FOUND, 1));
        sleep(millis(1)).await;
        assert_eq!(rig.ask(1).await, Ok((1, 1)));
    });
}

#[test]
fn its_time_is_its_own_whatever_the_values_have() {
    paused(async {
        let options = Builder::new()
            .expire_after_write(secs(2))
            .refresh_after_write(secs(1));
        let rig = outdated(Route::Get, options.stale_if_error(DAY)).await;
        sleep(secs(3)).await;
        assert_eq!(rig.ask(1).await, NOT_FOUND);
        sleep(secs(3)).await;
        assert_eq!((rig.source.call_count(), rig.cache.weighted_size()), (1, 0));
    });
}

#[test]
fn without_the_option_or_with_zero_nothing_is_remembered() {
    for options in [
        Builder::new(),
        Builder::new().cache_not_found_for(Duration::ZERO),
    ] {
        on_routes(ROUTES, async |route| {
            let rig = route.rig(options.clone(), Source::new());
            rig.source.set_reply(Reply::Missing);
            assert_eq!((rig.ask(1).await, rig.ask(1).await), (NOT_FOUND, NOT_FOUND));
            assert_eq!((rig.source.call_count(), rig.cache.weighted_size()), (2, 0));
        });
    }
}

#[test]
fn a_failure_is_not_an_absence() {
    on_routes(ROUTES, async |route| {
        let rig = over_nothing(route, Builder::new());
        rig.source.set_reply(Reply::Fail);
        assert_eq!(rig.ask(1).await, Err(ErrorKind::Load));
        rig.source.set_reply(Reply::Row);
        assert_eq!(rig.ask(1).await, Ok((1, 1)));
    });
}

#[test]
fn a_batch_leaves_out_the_keys_known_to_be_missing() {
    paused(async {
        let rig = outdated(Route::BulkGet, Builder::new()).await;
        assert_eq!(
            rig.cache.get_all([1, 2]).await.unwrap(),
            [(2, (2, 1))].into()
        );
        assert_eq!(rig.source.batches(), [[1], [2]]);
    });
}

#[test]
fn an_absence_is_no_entry_and_no_listener_or_weigher_sees_it() {
    paused(async {
        let removals = Removals::new();
        let options = Builder::new()
            .maximum_weight(10)
            .weigher(|_, _| unreachable!());
        let Rig { cache, .. } =
            outdated(Route::Get, options.removal_listener(removals.listener())).await;
        assert_eq!(
            (cache.get_if_present(&1), cache.contains_key(&1)),
            (None, false)
        );
        assert_eq!((cache.entry_count(), cache.iter().count()), (0, 0));
        assert_eq!(
            (cache.weighted_size(), cache.policy().age_of(&1)),
            (1, None)
        );

        sleep(2 * MEMORY).await;
        assert_eq!((cache.weighted_size(), removals.take()), (0, vec![]));
    });
}

#[test]
fn any_write_or_invalidation_ends_it_whether_remembered_or_still_loading() {
    let changes: [fn(&Cache); 6] = [
        |cache| cache.insert(1, (1, 1)),
        |cache| assert!(cache.compute(1, |old| old.xor(Some((1, 1)))).is_some()),
        |cache| cache.invalidate(&1),
        |cache| cache.invalidate_keys([1]),
        |cache| cache.invalidate_if(|key, _| *key == 1),
        |cache| cache.invalidate_all(),
    ];
    for change in changes {
        on_routes(ROUTES, async |route| {
            let remembered = outdated(route, Builder::new()).await;
            change(&remembered.cache);
            assert_eq!(remembered.ask(1).await, Ok((1, 1)));
            assert_eq!(remembered.cache.weighted_size(), 1);

            let loading = over_nothing(route, Builder::new());
            loading.source.set_delay(secs(1));
            let in_flight = start(loading.ask(1)).await;
            loading.source.set_reply(Reply::Row);
            change(&loading.cache);
            assert_eq!(
                (in_flight.await, loading.ask(1).await),
                (NOT_FOUND, Ok((1, 1)))
            );
        });
    }
}

#[test]
fn a_refresh_asks_the_source_again() {
    on_routes(Route::REFRESHES, async |route| {
        let rig = outdated(Route::Get, Builder::new()).await;
        assert_eq!(rig.by(route).ask(1).await, Ok((1, 1)));
        assert_eq!(rig.ask(1).await, Ok((1, 1)));
    });
}

#[test]
fn a_reload_that_finds_nothing_turns_the_value_into_an_absence() {
    on_routes(Route::REFRESHES, async |route| {
        let removals = Removals::new();
        let rig = over_nothing(route, Builder::new().removal_listener(removals.listener()));
        rig.cache.insert(1, (1, 0));
        assert_eq!(rig.ask(1).await, NOT_FOUND);
        assert_eq!(
            (rig.by(Route::Get).ask(1).await, rig.source.call_count()),
            (NOT_FOUND, 1)
        );
        assert_eq!(removals.take(), [(1, (1, 0), RemovalCause::Explicit)]);
    });
}

#[test]
fn a_flood_of_missing_keys_stays_within_the_bound_and_spares_what_is_in_use() {
    paused(async {
        let rig = over_nothing(Route::Get, Builder::new().maximum_size(100));
        rig.cache.insert_all((0..10).map(|key| (key, (key, 0))));
        for missing in 100..3000 {
            assert_eq!(rig.ask(missing).await, NOT_FOUND);
            assert_eq!(rig.ask(missing % 10).await, Ok((missing % 10, 0)));
            assert!(rig.cache.weighted_size() <= 100);
        }
        let calls = rig.source.call_count();
        rig.cache.get_all(100..3000).await.unwrap();
        assert!(rig.source.call_count() - calls >= 2800);
    });
}

#[test]
fn a_remembered_absence_is_a_hit() {
    on_routes(ROUTES, async |route| {
        let rig = outdated(route, Builder::new().record_stats()).await;
        assert_eq!(rig.ask(1).await, NOT_FOUND);
        let stats = rig.cache.stats();
        assert_eq!((stats.hits, stats.misses, stats.load_successes), (1, 1, 1));
    });
}
