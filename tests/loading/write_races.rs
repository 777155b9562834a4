//! A write beats a load: whoever was waiting gets the loaded value, and the cache does not keep it.

use larder::{ErrorKind, RemovalCause};
use tokio::time::sleep;

use crate::support::*;

type Change = (&'static str, fn(&Cache));

/// Each leaves key 7 without a value.
const INVALIDATIONS: [Change; 5] = [
    ("invalidate", |cache| cache.invalidate(&7)),
    ("invalidate_keys", |cache| cache.invalidate_keys([6, 7])),
    ("invalidate_all", |cache| cache.invalidate_all()),
    ("invalidate_if", |cache| {
        cache.invalidate_if(|&key, _| key == 7)
    }),
    ("compute", |cache| {
        assert_eq!(cache.compute(7, |_| None), None)
    }),
];

/// Each gives key 7 version 9.
const INSERTIONS: [Change; 3] = [
    ("insert", |cache| cache.insert(7, (7, 9))),
    ("insert_all", |cache| cache.insert_all([(7, (7, 9))])),
    ("compute", |cache| {
        assert!(cache.compute(7, |_| Some((7, 9))).is_some())
    }),
];

fn refreshing() -> Builder {
    Builder::new().refresh_after_write(secs(10))
}

/// Caches version 0 of key 7, and has a stale read start a reload of it.
async fn begin_background_reload(cache: &Cache) {
    cache.insert(7, (7, 0));
    sleep(secs(10)).await;
    assert_eq!(cache.get_if_present(&7), Some((7, 0)));
    settle().await;
    assert_eq!(cache.loads_in_flight(), 1);
}

#[test]
fn an_invalidated_load_reaches_its_waiters_and_is_not_stored() {
    every_route(async |route| {
        for (name, invalidate) in INVALIDATIONS {
            let removals = Removals::new();
            let builder = Builder::new().removal_listener(removals.listener());
            let rig = route.rig(builder, Source::taking(secs(1)));
            let (first, second) = (start(rig.ask(7)).await, start(rig.ask(7)).await);

            invalidate(&rig.cache);

            assert_eq!([first.await, second.await], [Ok((7, 1)); 2], "{name}");
            assert_eq!(rig.cache.peek(&7), None, "{name}");
            assert_eq!(rig.cache.loads_in_flight(), 0, "{name}");
            assert_eq!(removals.take(), [], "{name}");
        }
    });
}

#[test]
fn a_caller_after_an_invalidation_gets_a_new_load_whichever_ends_first() {
    every_route(async |route| {
        for (name, invalidate) in INVALIDATIONS {
            for second_delay in [secs(1), secs(3)] {
                let rig = route.rig(Builder::new(), Source::taking(secs(2)));
                let early = start(rig.ask(7)).await;
                rig.source.set_version(2);
                rig.source.set_delay(second_delay);

                invalidate(&rig.cache);
                let late = start(rig.ask(7)).await;

                assert_eq!(early.await, Ok((7, 1)), "{name}");
                assert_ne!(rig.cache.peek(&7), Some((7, 1)), "{name}");
                assert_eq!(late.await, Ok((7, 2)), "{name}");
                assert_eq!(rig.cache.peek(&7), Some((7, 2)), "{name}");
            }
        }
    });
}

#[test]
fn the_end_of_a_beaten_load_leaves_its_successor_joinable() {
    every_route(async |route| {
        for reply in [Reply::Row, Reply::Fail, Reply::Panic] {
            let rig = route.rig(Builder::new(), Source::taking(secs(1)));
            rig.source.set_reply(reply);
            let beaten = start(rig.ask(7)).await;
            rig.cache.invalidate(&7);
            rig.source.set_reply(Reply::Row);
            rig.source.set_version(2);
            rig.source.set_delay(secs(5));
            let successor = start(rig.ask(7)).await;
            assert_eq!(beaten.await.is_ok(), reply == Reply::Row);

            assert_eq!([rig.ask(7).await, successor.await], [Ok((7, 2)); 2]);
            assert_eq!(rig.source.call_count(), 2);
        }
    });
}

#[test]
fn an_insert_outlasts_a_load_however_that_ends() {
    every_route(async |route| {
        for (name, insert) in INSERTIONS {
            for reply in [Reply::Row, Reply::Missing, Reply::Fail] {
                let rig = route.rig(Builder::new(), Source::taking(secs(1)));
                rig.source.set_reply(reply);
                let waiter = start(rig.ask(7)).await;

                insert(&rig.cache);
                assert_eq!(rig.cache.get(&7).await.unwrap(), (7, 9), "{name}");

                let loaded = (reply == Reply::Row).then_some((7, 1));
                assert_eq!(waiter.await.ok(), loaded, "{name}");
                assert_eq!(rig.cache.peek(&7), Some((7, 9)), "{name}");
            }
        }
    });
}

#[test]
fn an_insert_beats_a_load_even_if_the_inserted_value_is_gone_by_then() {
    every_route(async |route| {
        let expiring = Builder::new().expire_after_write(secs(1));
        let too_small = Builder::new()
            .maximum_weight(5)
            .weigher(|_, row| row.1.into());
        for builder in [expiring, too_small] {
            let rig = route.rig(builder, Source::taking(secs(5)));
            let waiter = start(rig.ask(7)).await;

            rig.cache.insert(7, (7, 9));

            assert_eq!(waiter.await, Ok((7, 1)));
            assert_eq!(rig.cache.peek(&7), None);
        }
    });
}

#[test]
fn a_write_to_another_key_leaves_a_load_alone() {
    every_route(async |route| {
        let rig = route.rig(Builder::new().maximum_size(10), Source::taking(secs(1)));
        let waiter = start(rig.ask(7)).await;

        rig.cache.insert(1, (1, 9));
        rig.cache.invalidate_keys([1, 2]);

        assert_eq!(waiter.await, Ok((7, 1)));
        assert_eq!(rig.cache.peek(&7), Some((7, 1)));
    });
}

#[test]
fn a_predicate_beats_every_first_load_even_if_it_matches_nothing() {
    every_route(async |route| {
        let rig = route.rig(Builder::new(), Source::taking(secs(1)));
        let waiters = start(futures::future::join_all((0..200).map(|key| rig.ask(key)))).await;
        sleep(millis(1)).await;

        rig.cache.invalidate_if(|_, _| false);

        assert!(waiters.await.iter().all(Result::is_ok));
        assert_eq!(rig.cache.entry_count(), 0);
    });
}

#[test]
fn a_write_beats_only_its_own_key_of_a_batch() {
    on_routes(&[Route::GetAll, Route::BulkGetAll], async |route| {
        let Rig { cache, .. } = route.rig(Builder::new(), Source::taking(secs(1)));

        let (rows, ()) = futures::join!(cache.get_all([1, 2, 3]), async {
            cache.insert(1, (1, 9));
            cache.invalidate(&2);
        });

        assert_eq!(
            rows.unwrap(),
            [(1, (1, 1)), (2, (2, 1)), (3, (3, 1))].into()
        );
        assert_eq!(
            [1, 2, 3].map(|key| cache.peek(&key)),
            [Some((1, 9)), None, Some((3, 1))]
        );
    });
}

#[test]
fn a_write_by_the_loader_itself_beats_its_load() {
    paused(async {
        let cache = Builder::new().build_manual().unwrap();
        let inner = cache.clone();

        let row = cache.get_with(&7, || async move {
            inner.insert(7, (7, 9));
            Ok((7, 1))
        });

        assert_eq!(row.await.unwrap(), (7, 1));
        assert_eq!(cache.peek(&7), Some((7, 9)));
    });
}

#[test]
fn an_entry_invalidated_during_an_awaited_refresh_stays_gone() {
    on_routes(Route::REFRESHES, async |route| {
        for (name, invalidate) in INVALIDATIONS {
            let rig = route.rig(Builder::new(), Source::taking(secs(1)));
            rig.cache.insert(7, (7, 0));
            let refresh = start(rig.ask(7)).await;

            invalidate(&rig.cache);

            assert_eq!(refresh.await, Ok((7, 1)), "{name}");
            assert_eq!(rig.cache.peek(&7), None, "{name}");
        }
    });
}

#[test]
fn an_entry_invalidated_during_a_background_reload_stays_gone() {
    on_routes(&[Route::Get, Route::BulkGet], async |route| {
        for (name, invalidate) in INVALIDATIONS {
            let Rig { cache, .. } = route.rig(refreshing(), Source::taking(secs(1)));
            begin_background_reload(&cache).await;

            invalidate(&cache);
            sleep(secs(2)).await;

            assert_eq!(
                (cache.peek(&7), cache.loads_in_flight()),
                (None, 0),
                "{name}"
            );
        }
    });
}

#[test]
fn an_insert_outlasts_a_background_reload() {
    on_routes(&[Route::Get, Route::BulkGet], async |route| {
        for (name, insert) in INSERTIONS {
            for reply in [Reply::Row, Reply::Missing, Reply::Fail] {
                let Rig { cache, source, .. } = route.rig(refreshing(), Source::taking(secs(1)));
                source.set_reply(reply);
                begin_background_reload(&cache).await;

                insert(&cache);
                sleep(secs(5)).await;
                assert_eq!(cache.get_if_present(&7), Some((7, 9)), "{name}");

                settle().await;
                assert_eq!(source.call_count(), 1, "{name} made the entry fresh");
            }
        }
    });
}

#[test]
fn a_write_cancels_a_reload_that_is_only_queued() {
    paused(async {
        for (name, change) in INVALIDATIONS.into_iter().chain(INSERTIONS) {
            let Rig { cache, source, .. } = Route::Get.rig(refreshing(), Source::new());
            cache.insert(7, (7, 0));
            sleep(secs(10)).await;
            assert_eq!(cache.get_if_present(&7), Some((7, 0)));

            change(&cache);
            let written = cache.peek(&7);
            sleep(secs(1)).await;

            assert_eq!(
                (cache.peek(&7), source.call_count()),
                (written, 0),
                "{name}"
            );
        }
    });
}

#[test]
fn a_predicate_that_spares_an_entry_spares_its_reload() {
    on_routes(Route::REFRESHES, async |route| {
        let rig = route.rig(Builder::new(), Source::taking(secs(1)));
        rig.cache.insert(7, (7, 0));
        let refresh = start(rig.ask(7)).await;

        rig.cache.invalidate_if(|&key, _| key == 8);
        rig.cache.invalidate_if(|&key, _| key == 9);

        assert_eq!([rig.ask(7).await, refresh.await], [Ok((7, 1)); 2]);
        assert_eq!(
            (rig.cache.peek(&7), rig.source.call_count()),
            (Some((7, 1)), 1)
        );
    });
}

#[test]
fn an_invalidation_beats_a_reload_whose_entry_has_already_left() {
    on_routes(Route::REFRESHES, async |route| {
        for (name, invalidate) in INVALIDATIONS {
            let builder = Builder::new().expire_after_write(secs(1));
            let rig = route.rig(builder, Source::taking(secs(3)));
            rig.cache.insert(7, (7, 0));
            let refresh = start(rig.ask(7)).await;
            sleep(secs(2)).await;

            invalidate(&rig.cache);

            assert_eq!(refresh.await, Ok((7, 1)), "{name}");
            assert_eq!(rig.cache.peek(&7), None, "{name}");
        }
    });
}

#[test]
fn a_refresh_after_an_insert_does_not_join_the_reload_that_was_beaten() {
    on_routes(Route::REFRESHES, async |route| {
        let removals = Removals::new();
        let builder = Builder::new().removal_listener(removals.listener());
        let rig = route.rig(builder, Source::taking(secs(2)));
        rig.cache.insert(7, (7, 0));
        rig.source.set_reply(Reply::Missing);
        let beaten = start(rig.ask(7)).await;
        rig.cache.insert(7, (7, 9));
        rig.source.set_reply(Reply::Row);
        rig.source.set_delay(secs(1));

        assert_eq!(rig.ask(7).await, Ok((7, 1)));
        assert_eq!(beaten.await, Err(ErrorKind::NotFound));

        assert_eq!(rig.source.calls()[1].old, [(7, 9)]);
        assert_eq!(rig.cache.peek(&7), Some((7, 1)));
        assert_eq!(removals.take_causes(), [RemovalCause::Replaced; 2]);
    });
}

#[test]
fn invalidate_all_beats_a_reload_that_a_listener_starts_meanwhile() {
    paused(async {
        let own = OwnCache::<Cache>::default();
        let cache = own.clone();
        let builder = Builder::new().removal_listener(move |_, _, _| {
            let cache = cache.get();
            let remaining = cache.iter().map(|(key, _)| key);
            let _ = futures::FutureExt::now_or_never(cache.refresh_all(remaining));
        });
        let Rig { cache, source, .. } = Route::BulkGet.rig(builder, Source::taking(secs(1)));
        let _bound = own.bind(&cache);
        cache.insert_all((0..50).map(|key| (key, (key, 0))));

        cache.invalidate_all();
        sleep(secs(2)).await;

        assert!(source.call_count() > 0);
        assert_eq!(cache.entry_count(), 0);
    });
}

#[test]
fn the_failure_of_a_beaten_reload_does_not_count_against_the_new_value() {
    paused(async {
        let Rig { cache, source, .. } = Route::Get.rig(refreshing(), Source::taking(secs(15)));
        source.set_reply(Reply::Fail);
        begin_background_reload(&cache).await;
        source.set_delay(secs(0));
        cache.insert(7, (7, 9));
        sleep(millis(14_600)).await;
        cache.get(&7).await.unwrap();
        sleep(millis(500)).await;
        assert_eq!((source.call_count(), source.running()), (2, 0));

        cache.get(&7).await.unwrap();
        settle().await;

        assert_eq!(source.call_count(), 3, "only its own back-off applies");
    });
}
