//! Keys that a bulk loader returns without being asked.

use std::collections::HashMap;

use larder::{AsyncBulkCacheLoader, AsyncCache, Batch, BoxError, RemovalCause, async_trait};
use tokio::time::sleep;

use crate::support::*;

/// Asks for `key`, with a load that takes two seconds and also returns version 1 of keys 1 to 3.
async fn begin_batch(cache: &AsyncCache<u64, Row>, key: u64) -> impl Future<Output = ()> + use<> {
    let cache = cache.clone();
    start(async move {
        let load = |_| Source::taking(secs(2)).fetch_all(vec![key, 1, 2, 3]);
        let rows = cache.get_all_with([key], load).await.unwrap();
        assert_eq!(rows, [(key, (key, 1))].into());
    })
    .await
}

/// The cached versions of keys 1 to 3.
fn extras(cache: &AsyncCache<u64, Row>) -> [Option<u32>; 3] {
    [1, 2, 3].map(|key| Some(cache.peek(&key)?.1))
}

/// Unbounded, so that it has many segments, and small, so that it has one.
fn caches() -> [AsyncCache<u64, Row>; 2] {
    [Builder::new(), Builder::new().maximum_size(100)]
        .map(|builder| builder.build_manual().unwrap())
}

#[test]
fn extra_keys_are_cached_before_the_call_returns_and_are_not_returned() {
    use Route::{BulkGet, BulkGetAll, BulkRefreshAll, GetAllWith};
    on_routes(
        &[BulkGet, BulkGetAll, GetAllWith, BulkRefreshAll],
        async |route| {
            let source = Source::taking(secs(1));
            let page = move |_| source.clone().fetch_all(vec![0, 1, 2, 3]);
            let cache = Builder::new().build_bulk(page.clone()).unwrap();

            let rows = match route {
                BulkGet => [(0, cache.get(&0).await.unwrap())].into(),
                BulkGetAll => cache.get_all([0]).await.unwrap(),
                GetAllWith => cache.get_all_with([0], page).await.unwrap(),
                _ => cache.refresh_all([0]).await.unwrap(),
            };

            assert_eq!(rows, HashMap::from([(0, (0, 1))]));
            assert_eq!(extras(&cache), [Some(1); 3]);
        },
    );
}

#[test]
fn get_all_waits_for_extra_keys_that_come_after_its_own() {
    struct Afterthought;
    #[async_trait]
    impl AsyncBulkCacheLoader<u64, Row> for Afterthought {
        async fn load_all(&self, batch: &Batch<u64, Row>) -> Result<(), BoxError> {
            batch.complete(0, (0, 1));
            sleep(secs(1)).await;
            batch.complete(1, (1, 1));
            Ok(())
        }
    }
    paused(async {
        let cache = Builder::new().build_bulk(Afterthought).unwrap();

        assert_eq!(cache.get_all([0]).await.unwrap().len(), 1);
        assert_eq!(cache.peek(&1), Some((1, 1)));
    });
}

#[test]
fn an_extra_key_never_undoes_a_write_made_since_the_batch_started() {
    paused(async {
        for cache in caches() {
            let batch = begin_batch(&cache, 0).await;

            cache.insert(1, (1, 9));
            cache.invalidate(&2);
            batch.await;

            assert_eq!(extras(&cache), [Some(9), None, Some(1)]);
        }
    });
}

#[test]
fn an_extra_key_never_undoes_an_invalidation_of_many_keys() {
    paused(async {
        let invalidations: [fn(&AsyncCache<u64, Row>); 3] = [
            |cache| cache.invalidate_all(),
            |cache| cache.invalidate_if(|_, _| true),
            |cache| cache.invalidate_keys(1..=3),
        ];
        for invalidate in invalidations {
            for cache in caches() {
                let batch = begin_batch(&cache, 0).await;
                invalidate(&cache);
                batch.await;
                assert_eq!(extras(&cache), [None; 3]);

                begin_batch(&cache, 10).await.await;
                assert_eq!(
                    extras(&cache),
                    [Some(1); 3],
                    "a later batch is not affected"
                );
            }
        }
    });
}

#[test]
fn an_extra_key_does_not_take_the_place_of_a_write_that_has_expired() {
    paused(async {
        let cache = Builder::new()
            .expire_after_write(secs(1))
            .build_manual()
            .unwrap();
        let batch = begin_batch(&cache, 0).await;

        cache.insert(1, (1, 9));
        batch.await;

        assert_eq!(extras(&cache), [None, Some(1), Some(1)]);
    });
}

#[test]
fn an_extra_key_never_undoes_an_invalidation_however_many_writes_follow() {
    paused(async {
        for writes in [10, 5000, 20_000] {
            let cache = Builder::new().maximum_size(100).build_manual().unwrap();
            let batch = begin_batch(&cache, 0).await;

            cache.invalidate(&1);
            cache.invalidate_keys(100..100 + writes);
            batch.await;

            assert_eq!(cache.peek(&1), None, "after {writes} writes");
            assert!(
                writes > 5000 || cache.contains_key(&2),
                "after {writes} writes"
            );
        }
    });
}

#[test]
fn a_write_between_two_batches_holds_back_only_the_earlier() {
    paused(async {
        for cache in caches() {
            let earlier = begin_batch(&cache, 10).await;
            sleep(secs(1)).await;
            cache.invalidate(&1);
            let later = begin_batch(&cache, 11).await;
            cache.invalidate(&2);

            earlier.await;
            assert_eq!(extras(&cache), [None, None, Some(1)]);
            later.await;
            assert_eq!(extras(&cache), [Some(1), None, Some(1)]);
        }
    });
}

#[test]
fn an_extra_key_replaces_a_value_from_before_the_batch() {
    paused(async {
        let removals = Removals::new();
        let cache = Builder::new()
            .removal_listener(removals.listener())
            .build_manual()
            .unwrap();
        cache.insert(1, (1, 0));

        begin_batch(&cache, 0).await.await;

        assert_eq!(extras(&cache), [Some(1); 3]);
        assert_eq!(removals.take(), [(1, (1, 0), RemovalCause::Replaced)]);
    });
}

#[test]
fn an_extra_key_gives_way_to_a_load_that_began_after_the_batch() {
    paused(async {
        for delay in [secs(0), secs(1), secs(3)] {
            let rig = Route::Get.rig(Builder::new(), Source::taking(delay));
            let batch = begin_batch(&rig.cache, 0).await;
            rig.source.set_version(2);
            sleep(millis(1)).await;
            let load = start(rig.ask(1)).await;

            batch.await;
            assert_ne!(rig.cache.peek(&1), Some((1, 1)), "with a load of {delay:?}");

            assert_eq!(load.await, Ok((1, 2)));
            assert_eq!(extras(&rig.cache), [Some(2), Some(1), Some(1)]);
        }
    });
}

#[test]
fn an_extra_key_does_not_bring_back_an_entry_that_a_later_refresh_found_gone() {
    paused(async {
        let Rig { cache, source, .. } = Route::Get.rig(Builder::new(), Source::new());
        cache.insert(1, (1, 0));
        let batch = begin_batch(&cache, 0).await;
        sleep(secs(1)).await;

        source.set_reply(Reply::Missing);
        assert_eq!(cache.refresh(&1).await.unwrap(), None);
        batch.await;

        assert_eq!(extras(&cache), [None, Some(1), Some(1)]);
    });
}

#[test]
fn extra_keys_respect_the_bound_and_do_not_push_out_the_key_asked_for() {
    paused(async {
        let cache = Builder::new().maximum_size(10).build_manual().unwrap();

        let rows = cache.get_all_with([0], |_| Source::new().fetch_all((0..100).collect()));

        assert_eq!(rows.await.unwrap().len(), 1);
        assert_eq!((cache.entry_count(), cache.peek(&0)), (10, Some((0, 1))));
    });
}

#[test]
fn loads_of_other_keys_are_not_writes_that_cost_a_batch_its_extra_keys() {
    paused(async {
        for source_has_them in [true, false] {
            let [_, cache] = caches();
            let batch = begin_batch(&cache, 0).await;
            let rows = |keys: Vec<u64>| keys.into_iter().map(|key| (key, (key, 1)));
            let load = |keys| async move { Ok(rows(keys).filter(move |_| source_has_them)) };
            cache.get_all_with(100..10_000, load).await.unwrap();
            cache.policy().set_maximum(200);

            batch.await;
            assert_eq!(extras(&cache), [Some(1); 3]);
        }
    });
}
