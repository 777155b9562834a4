//! `invalidate_tag`, against work in progress, whose tags are not known yet.

use std::convert::Infallible;

use futures::FutureExt;
use futures::future::BoxFuture;
use larder::{AsyncCacheLoader, BoxError, ErrorKind, Update, async_trait};
use tokio::time::sleep;

use crate::support::*;
use crate::{keys_in, tagged};

/// Reads key 1 by the rig's route, or else with an `init`.
fn read(rig: &Rig, with_init: bool) -> BoxFuture<'static, Result<Row, ErrorKind>> {
    if !with_init {
        return rig.ask(1);
    }
    let Rig { cache, source, .. } = rig.clone();
    Box::pin(async move {
        let row = cache.get_or_try_init(&1, source.fetch(1)).await;
        row.map_err(|_| ErrorKind::Load)
    })
}

/// Starts a load of version 1 with two waiters, invalidates `tag`, and has a third caller join late.
/// `check` gets what the three were given, for each way of starting the load and of joining it.
fn join_after_invalidating(tag: &str, check: impl Fn(&Rig, [u32; 3])) {
    let ways = Route::ALL.iter().map(|&route| (route, false));
    let ways = Vec::from_iter(ways.chain([(Route::Get, true)]));
    for &(first, first_inits) in &ways {
        for &(late, late_inits) in &ways {
            println!("{first:?} (init: {first_inits}), then {late:?} (init: {late_inits})");
            paused(async {
                let rig = first.rig(tagged(), Source::taking(secs(1)));
                let starter = start(read(&rig, first_inits)).await;
                let early = start(read(&rig.by(late), late_inits)).await;
                rig.source.set_version(2);
                rig.cache.invalidate_tag(tag);
                let joiner = start(read(&rig.by(late), late_inits)).await;
                let rows = [starter.await, early.await, joiner.await];
                check(&rig.by(late), rows.map(|row| row.unwrap().1));
            });
        }
    }
}

#[test]
fn a_caller_who_joins_after_the_invalidation_does_not_get_a_value_with_the_tag() {
    join_after_invalidating("v1", |rig, versions| {
        assert_eq!(versions, [1, 1, 2]);
        assert_eq!(rig.cache.peek(&1), Some((1, 2)));
        assert_eq!(rig.source.call_count(), 2);
    });
}

#[test]
fn a_load_of_a_value_without_the_tag_is_shared_and_stored_as_usual() {
    join_after_invalidating("tenant:0", |rig, versions| {
        // This closure cannot be kept for later, in case the value has the tag, so it runs at once.
        let loads = if rig.route == Route::GetAllWith { 2 } else { 1 };
        assert_eq!(versions, [1, 1, loads]);
        assert_eq!(rig.cache.peek(&1), Some((1, loads)));
        assert_eq!(rig.source.call_count(), loads as usize);
    });
}

#[test]
fn a_value_whose_tag_was_invalidated_while_it_loaded_is_not_stored() {
    every_route(async |route| {
        let rig = route.rig(tagged(), Source::taking(secs(1)));
        let (tagged, other) = (start(rig.ask(1)).await, start(rig.ask(2)).await);
        rig.cache.invalidate_tag("tenant:1");
        assert_eq!((tagged.await, other.await), (Ok((1, 1)), Ok((2, 1))));
        assert_eq!(keys_in(&rig.cache), [2]);
    });
}

#[test]
fn late_callers_share_the_next_load() {
    paused(async {
        let rig = Route::Get.rig(tagged(), Source::taking(secs(1)));
        let _first = start(rig.ask(1)).await;
        rig.source.set_version(2);
        rig.cache.invalidate_tag("v1");
        let rows = futures::future::join_all((0..1000).map(|_| rig.ask(1))).await;
        assert!(rows.iter().all(|&row| row == Ok((1, 2))));
        assert_eq!(rig.source.call_count(), 2);
    });
}

#[test]
fn a_late_caller_waits_for_two_loads_at_most_however_often_the_tag_is_invalidated() {
    paused(async {
        let rig = Route::Get.rig(tagged(), Source::taking(secs(1)));
        let mut ahead = start(rig.ask(1)).await;
        rig.cache.invalidate_tag("v1");
        let mut late = rig.ask(1);
        for _ in 0..2 {
            assert!(futures::poll!(&mut late).is_pending());
            // Before the late caller runs again, another load begins and its tag is invalidated.
            ahead.await.unwrap();
            ahead = start(rig.ask(1)).await;
            rig.cache.invalidate_tag("v1");
        }
        assert_eq!(late.now_or_never(), Some(Ok((1, 1))));
    });
}

#[test]
fn a_late_caller_is_not_given_the_value_of_a_load_that_a_write_has_since_detached() {
    paused(async {
        let rig = Route::Get.rig(tagged(), Source::taking(secs(1)));
        let _first = start(rig.ask(1)).await;
        rig.cache.invalidate_tag("v1");
        let late = start(rig.ask(1)).await;
        rig.cache.insert(1, (1, 7));
        assert_eq!(late.await, Ok((1, 7)));
    });
}

#[test]
fn a_reload_is_judged_by_the_value_that_it_brings() {
    on_routes(Route::REFRESHES, async |route| {
        for (tag, kept) in [("v0", Some(1)), ("v1", Some(0)), ("tenant:1", None)] {
            let rig = route.rig(tagged(), Source::taking(secs(1)));
            rig.cache.insert(1, (1, 0));
            let reload = start(rig.ask(1)).await;
            rig.cache.invalidate_tag(tag);
            assert_eq!(reload.await, Ok((1, 1)));
            assert_eq!(rig.cache.peek(&1).map(|row| row.1), kept, "{tag}");
        }
    });
}

/// Finds that an old value is still good, as a conditional request does.
struct Confirming;

#[async_trait]
impl AsyncCacheLoader<u64, Row> for Confirming {
    async fn load(&self, _: &u64) -> Result<Option<Row>, BoxError> {
        Ok(None)
    }

    async fn reload(&self, _: &u64, old: &Row) -> Result<Option<Row>, BoxError> {
        sleep(secs(1)).await;
        Ok(Some(*old))
    }
}

#[test]
fn a_reload_that_starts_during_the_invalidation_does_not_bring_its_old_value_back() {
    paused(async {
        // When one of the two keys has gone, the listener starts a reload of the other.
        let own = OwnCache::<Cache>::default();
        let of_listener = own.clone();
        let options = tagged().removal_listener(move |key, _, _| {
            of_listener.get().refresh(&(1 - key)).now_or_never();
        });
        let cache = options.build(Confirming).unwrap();
        let _binding = own.bind(&cache);
        cache.insert_all([(0, (0, 1)), (1, (1, 1))]);
        cache.invalidate_tag("v1");
        assert_eq!(cache.loads_in_flight(), 1);
        sleep(secs(2)).await;
        assert_eq!(keys_in(&cache), []);
    });
}

#[test]
fn the_extra_keys_of_a_batch_are_judged_by_their_own_tags() {
    paused(async {
        let cache = Route::Get.rig(tagged(), Source::new()).cache;
        let load = |_| async {
            sleep(secs(2)).await;
            Ok([0, 1, 2, 3].map(|key| (key, (key, 1))))
        };
        let (rows, ()) = tokio::join!(cache.get_all_with([0, 1], load), async {
            sleep(secs(1)).await;
            cache.invalidate_tag("tenant:1");
        });
        assert_eq!((rows.unwrap().len(), keys_in(&cache)), (2, vec![0, 2]));
    });
}

#[test]
fn an_invalidation_wins_over_an_update_from_or_to_a_value_with_the_tag() {
    paused(async {
        for (tag, held) in [("v0", None), ("v1", Some((1, 0))), ("v2", Some((1, 1)))] {
            let cache = Route::Get.rig(tagged(), Source::new()).cache;
            cache.insert(1, (1, 0));
            let update = cache.update(1, async |_| {
                cache.invalidate_tag(tag);
                Ok::<_, Infallible>(Update::Put((1, 1)))
            });
            assert_eq!((update.await, cache.peek(&1)), (Ok(held), held), "{tag}");
        }
    });
}

#[test]
fn a_restore_skips_the_values_whose_tag_is_invalidated_meanwhile() {
    let [earlier, cache] = [(); 2].map(|()| Route::Get.rig(tagged(), Source::new()).cache);
    earlier.insert_all((0..4).map(|key| (key, (key, 1))));
    let entries = earlier.snapshot();
    let stored = cache.restore(entries.inspect(|_| cache.invalidate_tag("tenant:1")));
    assert_eq!((stored, keys_in(&cache)), (2, vec![0, 2]));
}

#[test]
fn an_invalidation_is_not_forgotten_however_many_others_follow_it() {
    paused(async {
        let rig = Route::Get.rig(tagged(), Source::taking(secs(1)));
        let load = start(rig.ask(1)).await;
        rig.cache.invalidate_tag("v1");
        (0..100_000).for_each(|number| rig.cache.invalidate_tag(&format!("other:{number}")));
        let other_load = start(rig.ask(2)).await;
        assert_eq!((load.await, other_load.await), (Ok((1, 1)), Ok((2, 1))));
        assert_eq!(keys_in(&rig.cache), [2]);
    });
}
