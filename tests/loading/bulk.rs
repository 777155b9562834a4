//! Calls for many keys.

use std::collections::HashMap;

use larder::{AsyncBulkCacheLoader, Batch, BoxError, Error, ErrorKind, async_trait};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};

use crate::support::*;

const PLAIN_AND_BULK: &[Route] = &[Route::GetAll, Route::BulkGetAll];

fn rows(keys: impl IntoIterator<Item = u64>) -> HashMap<u64, Row> {
    keys.into_iter().map(|key| (key, (key, 1))).collect()
}

fn kinds(outcomes: Vec<(u64, Result<Row, Error>)>) -> Vec<(u64, Result<Row, ErrorKind>)> {
    let kind = |(key, outcome): (_, Result<_, Error>)| (key, outcome.map_err(|error| error.kind()));
    outcomes.into_iter().map(kind).collect()
}

/// A cache whose bulk loader is `script`.
fn scripted(script: fn(&Batch<u64, Row>) -> Result<(), BoxError>) -> Cache {
    struct Script(fn(&Batch<u64, Row>) -> Result<(), BoxError>);
    #[async_trait]
    impl AsyncBulkCacheLoader<u64, Row> for Script {
        async fn load_all(&self, batch: &Batch<u64, Row>) -> Result<(), BoxError> {
            sleep(secs(1)).await;
            self.0(batch)
        }
    }
    Builder::new().build_bulk(Script(script)).unwrap()
}

#[test]
fn the_loader_gets_exactly_the_keys_that_are_neither_cached_nor_loading() {
    on_routes(&[Route::BulkGetAll, Route::GetAllWith], async |route| {
        let rig = route.rig(Builder::new(), Source::taking(secs(1)));
        rig.cache.insert(1, (1, 1));
        let loading = start(rig.ask(2)).await;

        let keys = [5, 1, 3, 2, 3, 4, 5];
        let found = match route {
            Route::BulkGetAll => rig.cache.get_all(keys).await,
            _ => {
                rig.cache
                    .get_all_with(keys, |keys| rig.source.clone().fetch_all(keys))
                    .await
            }
        };

        assert_eq!(found.unwrap(), rows(1..=5));
        assert_eq!(rig.source.batches(), [vec![2], vec![5, 3, 4]]);
        assert_eq!(loading.await, Ok((2, 1)));
    });
}

#[test]
fn with_no_keys_left_over_there_is_no_call() {
    on_routes(PLAIN_AND_BULK, async |route| {
        let rig = route.rig(Builder::new(), Source::taking(secs(1)));
        let Rig { cache, source, .. } = &rig;
        cache.insert(1, (1, 1));
        let _loading = start(rig.ask(2)).await;
        let load = |keys| source.clone().fetch_all(keys);

        let (own, given) = tokio::join!(cache.get_all([1, 2]), cache.get_all_with([1, 2], load));
        assert_eq!([own.unwrap(), given.unwrap()], [rows([1, 2]), rows([1, 2])]);
        assert!(cache.get_all([]).await.unwrap().is_empty());
        assert!(cache.get_each([]).await.is_empty());
        assert!(cache.refresh_all([]).await.unwrap().is_empty());
        assert!(cache.get_all_with([], load).await.unwrap().is_empty());

        assert_eq!(source.batches(), [[2]]);
    });
}

#[test]
fn calls_are_split_at_the_largest_batch_size_and_run_side_by_side() {
    paused(async {
        for (limit, sizes) in [
            (1, &[1; 6][..]),
            (3, &[3, 3]),
            (4, &[4, 2]),
            (6, &[6]),
            (7, &[6]),
        ] {
            let builder = Builder::new().max_batch_size(limit);
            let Rig { cache, source, .. } = Route::BulkGet.rig(builder, Source::taking(secs(1)));
            let began = Instant::now();

            assert_eq!(cache.get_all(0..6).await.unwrap(), rows(0..6));
            assert_eq!(source.keys_seen(), [0, 1, 2, 3, 4, 5]);
            assert_eq!(cache.refresh_all(0..6).await.unwrap(), rows(0..6));

            let seen: Vec<_> = source.batches().iter().map(Vec::len).collect();
            assert_eq!((seen, began.elapsed()), (sizes.repeat(2), secs(2)));
        }
    });
}

#[test]
fn a_plain_loader_loads_the_keys_concurrently() {
    paused(async {
        let Rig { cache, source, .. } = Route::Get.rig(Builder::new(), Source::taking(secs(1)));
        let began = Instant::now();

        assert_eq!(
            cache.get_all((0..500).chain(0..500)).await.unwrap(),
            rows(0..500)
        );

        assert_eq!((source.call_count(), began.elapsed()), (500, secs(1)));
    });
}

#[test]
fn overlapping_calls_load_each_key_once() {
    on_routes(PLAIN_AND_BULK, async |route| {
        let Rig { cache, source, .. } = route.rig(Builder::new(), Source::taking(secs(1)));
        let began = Instant::now();

        let (first, second, single) = tokio::join!(
            cache.get_all([1, 2, 3]),
            cache.get_all([3, 2, 4]),
            cache.get(&2)
        );

        assert_eq!(
            [first.unwrap(), second.unwrap()],
            [rows(1..=3), rows(2..=4)]
        );
        assert_eq!(single.unwrap(), (2, 1));
        assert_eq!(
            (source.keys_seen(), began.elapsed()),
            (vec![1, 2, 3, 4], secs(1))
        );
    });
}

#[test]
fn batches_that_cross_on_real_threads_all_end() {
    on_threads(async {
        let builder = Builder::new().max_batch_size(7);
        let Rig { cache, source, .. } = Route::BulkGet.rig(builder, Source::new());
        let mut tasks = JoinSet::new();
        for seed in 0..8 {
            let (cache, mut random) = (cache.clone(), fastrand::Rng::with_seed(seed));
            tasks.spawn(async move {
                for round in 0..200 {
                    let mut keys: Vec<_> = (round * 20..round * 20 + 20).collect();
                    random.shuffle(&mut keys);
                    assert_eq!(cache.get_all(keys.clone()).await.unwrap(), rows(keys));
                }
            });
        }
        tasks.join_all().await;

        assert_eq!(source.keys_seen(), Vec::from_iter(0..4000));
    });
}

#[test]
fn a_key_left_unanswered_is_not_found() {
    on_routes(PLAIN_AND_BULK, async |route| {
        let Rig { cache, source, .. } = route.rig(Builder::new(), Source::taking(secs(1)));
        source.set_reply_for(2, Reply::Missing);

        let (found, required, optional) = futures::join!(
            cache.get_all([1, 2, 2, 3]),
            cache.get(&2),
            cache.get_optional(&2)
        );

        assert_eq!(found.unwrap(), rows([1, 3]));
        assert_eq!(required.unwrap_err().kind(), ErrorKind::NotFound);
        assert_eq!(optional.unwrap(), None);
        assert_eq!(HashMap::from_iter(&cache), rows([1, 3]));
        assert_eq!(source.keys_seen(), [1, 2, 3]);
    });
}

#[test]
fn a_failed_key_fails_the_call_and_the_others_are_cached() {
    on_routes(PLAIN_AND_BULK, async |route| {
        let Rig { cache, source, .. } = route.rig(Builder::new(), Source::taking(secs(1)));
        source.set_reply_for(2, Reply::Fail);

        let error = cache.get_all([1, 2, 3]).await.unwrap_err();

        assert!(error.downcast_ref::<Outage>().is_some());
        assert_eq!(HashMap::from_iter(&cache), rows([1, 3]));
    });
}

#[test]
fn the_error_of_a_call_is_that_of_the_first_key_asked_for_that_failed() {
    paused(async {
        let Rig { cache, source, .. } = Route::Get.rig(Builder::new(), Source::new());
        source.set_reply_for(1, Reply::Fail);
        source.set_reply_for(2, Reply::Panic);

        assert_eq!(
            cache.get_all([0, 1, 2]).await.unwrap_err().kind(),
            ErrorKind::Load
        );
        assert_eq!(
            cache.get_all([0, 2, 1]).await.unwrap_err().kind(),
            ErrorKind::Panicked
        );
    });
}

#[test]
fn get_each_gives_each_distinct_key_its_outcome_in_the_order_asked() {
    on_routes(PLAIN_AND_BULK, async |route| {
        let Rig { cache, source, .. } = route.rig(Builder::new(), Source::taking(secs(1)));
        cache.insert(1, (1, 0));
        source.set_reply_for(2, Reply::Missing);
        source.set_reply_for(3, Reply::Fail);

        let outcomes = kinds(cache.get_each([4, 3, 1, 4, 2, 1]).await);

        let expected = [
            (4, Ok((4, 1))),
            (3, Err(ErrorKind::Load)),
            (1, Ok((1, 0))),
            (2, Err(ErrorKind::NotFound)),
        ];
        assert_eq!(outcomes, expected);
    });
}

#[test]
fn an_error_or_panic_of_the_call_goes_to_the_keys_still_unanswered() {
    paused(async {
        let failing = scripted(|batch| {
            batch.complete(1, (1, 1));
            Err(Outage(1).into())
        });
        let panicking = scripted(|batch| {
            batch.complete(1, (1, 1));
            panic!("half way")
        });
        for (cache, kind) in [(failing, ErrorKind::Load), (panicking, ErrorKind::Panicked)] {
            let outcomes = kinds(cache.get_each([1, 2, 3]).await);

            assert_eq!(outcomes, [(1, Ok((1, 1))), (2, Err(kind)), (3, Err(kind))]);
            assert_eq!(HashMap::from_iter(&cache), rows([1]));
            assert_eq!(cache.get_all([1]).await.unwrap(), rows([1]));
        }
    });
}

#[test]
fn a_keys_first_answer_is_the_one_that_counts() {
    paused(async {
        let cache = scripted(|batch| {
            batch.complete(1, (1, 1));
            batch.complete(1, (1, 2));
            batch.fail(&1, "too late");
            batch.fail(&2, Outage(2));
            batch.complete(2, (2, 1));
            batch.fail(&3, "nobody asked");
            Err(Outage(0).into())
        });

        let outcomes = cache.get_each([1, 2]).await;

        assert_eq!(outcomes[0].1.as_ref().unwrap(), &(1, 1));
        assert_eq!(
            outcomes[1].1.as_ref().unwrap_err().downcast_ref(),
            Some(&Outage(2))
        );
        assert_eq!(HashMap::from_iter(&cache), rows([1]));
    });
}

#[test]
fn one_failed_batch_leaves_the_other_batches_cached() {
    paused(async {
        let source = Source::new();
        source.set_reply_for(2, Reply::Fail);
        let builder = Builder::new().max_batch_size(2);
        let cache = builder
            .build_bulk(move |keys| source.clone().fetch_all(keys))
            .unwrap();

        assert_eq!(
            cache.get_all(0..6).await.unwrap_err().kind(),
            ErrorKind::Load
        );
        assert_eq!(HashMap::from_iter(&cache), rows([0, 1, 4, 5]));
    });
}

#[test]
fn each_answer_wakes_its_waiters_at_once() {
    struct OneASecond;
    #[async_trait]
    impl AsyncBulkCacheLoader<u64, Row> for OneASecond {
        async fn load_all(&self, batch: &Batch<u64, Row>) -> Result<(), BoxError> {
            for &key in batch.keys() {
                sleep(secs(1)).await;
                match key {
                    2 => batch.fail(&key, "a bad row"),
                    _ => batch.complete(key, (key, 1)),
                }
            }
            Ok(())
        }
    }
    paused(async {
        let cache = Builder::new().build_bulk(OneASecond).unwrap();
        let began = Instant::now();
        let timed = async |key| (cache.get(&key).await.is_ok(), began.elapsed());

        let (_, first, second, third) =
            futures::join!(cache.get_each(1..=4), timed(1), timed(2), timed(3));

        assert_eq!(
            [first, second, third],
            [(true, secs(1)), (false, secs(2)), (true, secs(3))]
        );
    });
}

#[test]
fn a_call_does_not_wait_for_the_rest_of_a_batch_that_it_only_joined() {
    struct Stalls;
    #[async_trait]
    impl AsyncBulkCacheLoader<u64, Row> for Stalls {
        async fn load_all(&self, batch: &Batch<u64, Row>) -> Result<(), BoxError> {
            sleep(secs(1)).await;
            batch.complete(1, (1, 1));
            std::future::pending().await
        }
    }
    paused(async {
        let cache = Builder::new().build_bulk(Stalls).unwrap();
        assert!(futures::poll!(Box::pin(cache.get_all([1, 2]))).is_pending());

        assert_eq!(cache.get_all([1]).await.unwrap(), rows([1]));
    });
}

#[test]
fn a_batch_has_old_values_only_for_the_keys_that_are_being_refreshed() {
    paused(async {
        let cache = scripted(|batch| {
            assert_eq!(batch.keys(), [1, 2]);
            assert_eq!(
                [1, 2, 3].map(|key| batch.old_value(&key)),
                [None, Some(&(2, 0)), None]
            );
            batch.complete(2, (2, 1));
            assert_eq!(batch.old_value(&2), Some(&(2, 0)));
            Ok(())
        });
        cache.insert_all([(2, (2, 0)), (3, (3, 0))]);

        assert_eq!(cache.refresh_all([1, 2]).await.unwrap(), rows([2]));
    });
}

#[test]
fn a_call_returns_every_value_even_if_the_cache_cannot_hold_them() {
    on_routes(PLAIN_AND_BULK, async |route| {
        for size in [0, 3] {
            let builder = Builder::new().maximum_size(size);
            let Rig { cache, source, .. } = route.rig(builder, Source::taking(secs(1)));

            assert_eq!(cache.get_all(0..50).await.unwrap(), rows(0..50));
            assert_eq!((cache.entry_count(), source.keys_seen().len()), (size, 50));
        }
    });
}

#[test]
fn the_keys_of_a_call_may_come_from_the_cache_itself() {
    paused(async {
        let Rig { cache, .. } = Route::BulkGet.rig(Builder::new(), Source::new());
        cache.insert_all((0..100).map(|key| (key, (key, 0))));

        let refreshed = cache.refresh_all(cache.iter().map(|(key, _)| key)).await;

        assert_eq!(refreshed.unwrap(), rows(0..100));
    });
}
