//! `invalidate_tag`, on the values that are stored.

use std::convert::Infallible;
use std::panic::{AssertUnwindSafe, catch_unwind};

use futures::FutureExt;
use larder::{BoxError, CacheWriter, ErrorKind, RemovalCause, Update, async_trait};
use tokio::time::sleep;

use crate::support::*;
use crate::{keys_in, tagged, tags_of};

struct Accepting;

#[async_trait]
impl CacheWriter<u64, Row> for Accepting {
    async fn write(&self, _: &u64, _: &Row) -> Result<(), BoxError> {
        Ok(())
    }

    async fn delete(&self, _: &u64) -> Result<(), BoxError> {
        Ok(())
    }
}

/// The ways to store a value without the cache's loader.
#[derive(Clone, Copy, Debug)]
enum WayIn {
    Insert,
    InsertAll,
    Compute,
    Update,
    Init,
    BlockingInit,
    Restore,
    Write,
    WriteAll,
    ExtraKey,
}

impl WayIn {
    fn each(test: impl AsyncFn(Self)) {
        use WayIn::*;
        let in_memory = [Insert, InsertAll, Compute, Update, Restore];
        let others = [Init, BlockingInit, Write, WriteAll, ExtraKey];
        for way in in_memory.into_iter().chain(others) {
            println!("by {way:?}");
            paused(test(way));
        }
    }

    async fn store(self, cache: &Cache, row: Row) -> Result<(), ErrorKind> {
        let key = row.0;
        match self {
            Self::Insert => cache.insert(key, row),
            Self::InsertAll => cache.insert_all([(key, row)]),
            Self::Compute => _ = cache.compute(key, |_| Some(row)),
            Self::Update => {
                let put = async |_| Ok::<_, Infallible>(Update::Put(row));
                let Ok(_) = cache.update(key, put).await;
            }
            Self::Init => _ = cache.get_or_init(&key, async { row }).await,
            Self::BlockingInit => _ = cache.blocking_get_or_init(&key, || row),
            Self::Restore => {
                let earlier = Builder::new().build_manual().unwrap();
                earlier.insert(key, row);
                cache.restore(earlier.snapshot());
            }
            Self::Write => cache.write(key, row).await.map_err(|error| error.kind())?,
            Self::WriteAll => {
                let written = cache.write_all([(key, row)]).await;
                written.map_err(|failed| failed.error().kind())?;
            }
            Self::ExtraKey => {
                let load = |_| async move { Ok([(key, row)]) };
                cache.get_all_with([u64::MAX], load).await.unwrap();
            }
        }
        Ok(())
    }
}

fn build(options: Builder) -> Cache {
    options.writer(Accepting).build(Source::new()).unwrap()
}

fn panicking_at_version_two() -> Builder {
    Builder::new().tags(|key, row: &Row| {
        assert_ne!(row.1, 2, "the tagger panicked");
        tags_of(key, row)
    })
}

#[test]
fn a_stored_value_is_dropped_by_any_of_its_tags_and_by_no_other() {
    WayIn::each(async |way| {
        let cache = build(tagged());
        for row in [(1, 1), (2, 1), (3, 2), (4, 2)] {
            way.store(&cache, row).await.unwrap();
        }
        for unused in ["", "tenant", "tenant:*", "V1"] {
            cache.invalidate_tag(unused);
        }
        assert_eq!(keys_in(&cache), [1, 2, 3, 4]);
        cache.invalidate_tag("tenant:1");
        assert_eq!(keys_in(&cache), [2, 4]);
        cache.invalidate_tag("v2");
        assert_eq!(keys_in(&cache), [2]);
    });
}

#[test]
fn a_value_that_is_stored_after_its_tag_was_invalidated_stays() {
    WayIn::each(async |way| {
        let cache = build(tagged());
        way.store(&cache, (1, 1)).await.unwrap();
        cache.invalidate_tag("v1");
        way.store(&cache, (1, 1)).await.unwrap();
        assert_eq!(cache.peek(&1), Some((1, 1)));
    });
}

#[test]
fn a_loaded_value_is_tagged_and_is_loaded_again_once_its_tag_is_invalidated() {
    every_route(async |route| {
        let rig = route.rig(tagged(), Source::new());
        assert_eq!(
            (rig.ask(1).await, rig.ask(2).await),
            (Ok((1, 1)), Ok((2, 1)))
        );
        rig.source.set_version(2);
        rig.cache.invalidate_tag("tenant:1");
        assert_eq!(keys_in(&rig.cache), [2]);
        assert_eq!(rig.ask(1).await, Ok((1, 2)));
    });
}

#[test]
fn a_new_value_has_its_own_tags_and_not_those_of_the_one_it_replaced() {
    on_routes(&[Route::Get, Route::BulkGet], async |route| {
        let rig = route.rig(tagged().refresh_after_write(secs(1)), Source::new());
        rig.cache.insert_all([(1, (1, 0)), (2, (2, 0))]);
        sleep(secs(1)).await;
        assert_eq!(rig.ask(1).await, Ok((1, 0)));
        rig.cache.insert(2, (2, 1));
        sleep(millis(10)).await;

        rig.cache.invalidate_tag("v0");
        assert_eq!(keys_in(&rig.cache), [1, 2]);
        rig.cache.invalidate_tag("v1");
        assert_eq!(keys_in(&rig.cache), []);
    });
}

#[test]
fn each_value_is_reported_once_even_if_it_names_a_tag_twice() {
    let removals = Removals::new();
    let options = Builder::new().tags(|_, _| ["all", "all", ""]);
    let cache = build(options.removal_listener(removals.listener()));
    cache.insert(1, (1, 1));
    cache.invalidate_tag("all");
    cache.invalidate_tag("");
    assert_eq!(removals.take(), [(1, (1, 1), RemovalCause::Explicit)]);
}

#[test]
fn a_tag_reaches_all_its_entries_in_a_cache_of_many_segments() {
    let cache = build(tagged());
    cache.insert_all((0..20_000).map(|key| (key, (key, 1))));
    cache.invalidate_tag("tenant:1");
    assert_eq!(keys_in(&cache), Vec::from_iter((0..20_000).step_by(2)));
    cache.invalidate_tag("v1");
    assert_eq!((cache.entry_count(), cache.weighted_size()), (0, 0));
}

#[test]
fn a_cache_without_tags_ignores_an_invalidation() {
    let cache = build(Builder::new());
    cache.insert(1, (1, 1));
    cache.invalidate_tag("v1");
    assert_eq!(keys_in(&cache), [1]);
}

#[test]
fn an_expired_value_is_no_longer_served_once_its_tag_is_invalidated() {
    on_routes(Route::READS, async |route| {
        let options = tagged().expire_after_write(secs(1)).stale_if_error(DAY);
        let rig = route.rig(options.failure_backoff(DAY, DAY), Source::taking(secs(1)));
        rig.cache.insert_all([1, 2, 3].map(|key| (key, (key, 0))));
        rig.source.set_reply(Reply::Fail);
        sleep(secs(1)).await;
        assert_eq!(rig.ask(1).await, Ok((1, 0)));
        let failing = start(rig.ask(3)).await;

        rig.cache.invalidate_tag("tenant:1");
        assert_eq!(failing.await, Err(ErrorKind::Load));
        assert_eq!(rig.ask(1).await, Err(ErrorKind::Load));
        assert_eq!(rig.ask(2).await, Ok((2, 0)));
        assert_eq!(rig.source.keys_seen(), [1, 1, 2, 3], "the back-off ended");
    });
}

#[test]
fn the_tagger_and_the_listener_may_call_the_cache() {
    on_threads(async {
        let own = OwnCache::<Cache>::default();
        let (of_tagger, of_listener) = (own.clone(), own.clone());
        let options = Builder::new()
            .tags(move |key, row| {
                of_tagger.get().invalidate(key);
                of_tagger.get().invalidate_tag("v0");
                tags_of(key, row)
            })
            .removal_listener(move |_, _, _| of_listener.get().invalidate_tag("tenant:0"));
        let cache = build(options);
        let _binding = own.bind(&cache);
        cache.insert_all([(1, (1, 1)), (2, (2, 1))]);
        assert_eq!(keys_in(&cache), [1, 2]);
        cache.invalidate_tag("tenant:1");
        assert_eq!(keys_in(&cache), []);
    });
}

#[test]
fn a_panic_in_the_tagger_fails_that_one_store() {
    WayIn::each(async |way| {
        let cache = build(panicking_at_version_two());
        let outcome = AssertUnwindSafe(way.store(&cache, (1, 2))).catch_unwind();
        let expected = match way {
            WayIn::Write | WayIn::WriteAll => Some(Err(ErrorKind::Panicked)),
            // Nobody asked for it, so there is nobody to tell.
            WayIn::ExtraKey => Some(Ok(())),
            _ => None,
        };
        assert_eq!(outcome.await.ok(), expected);
        assert_eq!((cache.entry_count(), cache.loads_in_flight()), (0, 0));

        way.store(&cache, (1, 1)).await.unwrap();
        assert_eq!(cache.peek(&1), Some((1, 1)));
    });
}

#[test]
fn a_panic_in_the_tagger_leaves_the_old_value_with_its_tags() {
    let cache = build(panicking_at_version_two());
    cache.insert(1, (1, 1));
    assert!(catch_unwind(AssertUnwindSafe(|| cache.insert(1, (1, 2)))).is_err());
    assert_eq!(cache.peek(&1), Some((1, 1)));
    cache.invalidate_tag("v1");
    assert_eq!(cache.peek(&1), None);
}

#[test]
fn a_panic_in_the_tagger_fails_that_one_load() {
    every_route(async |route| {
        let rig = route.rig(panicking_at_version_two(), Source::taking(secs(1)));
        rig.source.set_version(2);
        let panicked = Err(ErrorKind::Panicked);
        assert_eq!(tokio::join!(rig.ask(1), rig.ask(1)), (panicked, panicked));
        rig.source.set_version(3);
        assert_eq!(rig.ask(1).await, Ok((1, 3)));
    });
}

#[test]
fn a_panic_in_the_tagger_spares_the_other_keys_of_a_batch() {
    paused(async {
        let cache = build(panicking_at_version_two());
        let load = |_| async { Ok([1, 2, 3].map(|key| (key, (key, key as u32)))) };
        let error = cache.get_all_with([1, 2, 3], load).await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Panicked);
        assert_eq!(keys_in(&cache), [1, 3]);
    });
}
