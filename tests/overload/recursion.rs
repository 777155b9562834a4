//! Loaders that call the cache.

use futures::future::{BoxFuture, join_all};
use larder::{AsyncBulkCacheLoader, Batch, BoxError, ErrorKind, async_trait};
use tokio::time::sleep;

use crate::support::*;

/// The keys that a key's load asks for.
type Needs = fn(u64) -> Vec<u64>;

/// A cache whose loads ask it for other keys. A row's version counts the loads beneath it.
#[derive(Clone)]
struct Nested {
    cache: Cache,
    route: Route,
    needs: Needs,
}

impl Nested {
    fn new(route: Route, needs: Needs) -> (Self, Binding<Self>) {
        let own = OwnCache::<Self>::default();
        let inner = own.clone();
        let cache = if route.has_bulk_loader() {
            Builder::new().build_bulk(move |keys| inner.get().load_all(keys))
        } else {
            Builder::new().build(move |key| inner.get().load(key))
        };
        let nested = Self {
            cache: cache.unwrap(),
            route,
            needs,
        };
        let binding = own.bind(&nested);
        (nested, binding)
    }

    async fn ask(&self, key: u64) -> Result<Row, larder::Error> {
        let cache = &self.cache;
        Ok(match self.route {
            Route::Get | Route::BulkGet => cache.get(&key).await?,
            Route::GetAll | Route::BulkGetAll => cache.get_all([key]).await?[&key],
            Route::GetWith => cache.get_with(&key, || self.clone().load(key)).await?,
            Route::GetAllWith => {
                cache
                    .get_all_with([key], |keys| self.clone().load_all(keys))
                    .await?[&key]
            }
            Route::Refresh | Route::BulkRefresh => cache.refresh(&key).await?.unwrap(),
            Route::RefreshAll | Route::BulkRefreshAll => cache.refresh_all([key]).await?[&key],
        })
    }

    fn load(self, key: u64) -> BoxFuture<'static, Result<Row, BoxError>> {
        Box::pin(async move {
            if key >= SLOW {
                sleep(secs(1)).await;
            }
            let mut loads = 1;
            for row in join_all((self.needs)(key).into_iter().map(|key| self.ask(key))).await {
                loads += row?.1;
            }
            Ok((key, loads))
        })
    }

    async fn load_all(self, keys: Vec<u64>) -> Result<Vec<(u64, Row)>, BoxError> {
        let mut rows = Vec::new();
        for key in keys {
            rows.push((key, self.clone().load(key).await?));
        }
        Ok(rows)
    }
}

/// The loads of the keys from here up wait a second before they ask for others.
const SLOW: u64 = 1_000_000;

fn the_key_below(key: u64) -> Vec<u64> {
    key.checked_sub(1).into_iter().collect()
}

#[test]
fn a_load_can_wait_for_a_chain_of_others() {
    every_route(async |route| {
        let (nested, _bound) = Nested::new(route, the_key_below);

        assert_eq!(nested.ask(100).await.unwrap(), (100, 101));
        assert_eq!(nested.cache.entry_count(), 101);
    });
}

#[test]
fn a_very_long_chain_does_not_overflow_the_stack() {
    on_routes(&[Route::Get, Route::BulkGetAll], async |route| {
        let (nested, _bound) = Nested::new(route, the_key_below);

        assert_eq!(nested.ask(5000).await.unwrap(), (5000, 5001));
    });
}

#[test]
fn a_load_that_asks_for_its_own_key_is_recursive() {
    every_route(async |route| {
        let (nested, _bound) = Nested::new(route, |key| vec![key]);
        for key in [7, SLOW] {
            assert_eq!(
                nested.ask(key).await.unwrap_err().kind(),
                ErrorKind::Recursive
            );
        }
        assert_eq!(
            (nested.cache.entry_count(), nested.cache.loads_in_flight()),
            (0, 0)
        );
    });
}

#[test]
fn a_cycle_through_other_keys_is_recursive() {
    every_route(async |route| {
        let (nested, _bound) = Nested::new(route, |key| vec![(key + 1) % 5]);

        assert_eq!(
            nested.ask(0).await.unwrap_err().kind(),
            ErrorKind::Recursive
        );
        assert_eq!(nested.cache.loads_in_flight(), 0);
    });
}

#[test]
fn a_cycle_between_loads_that_different_callers_began_is_recursive() {
    every_route(async |route| {
        let (nested, _bound) = Nested::new(route, |key| vec![SLOW + (key - SLOW + 1) % 3]);

        for outcome in join_all((SLOW..SLOW + 3).map(|key| nested.ask(key))).await {
            assert_eq!(outcome.unwrap_err().kind(), ErrorKind::Recursive);
        }
    });
}

#[test]
fn loads_that_share_a_dependency_are_not_a_cycle() {
    every_route(async |route| {
        let (nested, _bound) = Nested::new(route, |key| match key {
            0 => vec![1, 2, SLOW],
            1 | 2 => vec![SLOW, SLOW],
            _ => vec![],
        });

        assert_eq!(nested.ask(0).await.unwrap(), (0, 8));
    });
}

#[test]
fn a_cycle_that_two_threads_close_at_once_is_recursive() {
    on_threads(async {
        let (nested, _bound) = Nested::new(Route::Get, |key| vec![key ^ 1]);
        for pair in 0..500 {
            let asks = [2 * pair, 2 * pair + 1].map(|key| {
                let nested = nested.clone();
                tokio::spawn(async move { nested.ask(key).await })
            });
            for outcome in join_all(asks).await {
                assert_eq!(outcome.unwrap().unwrap_err().kind(), ErrorKind::Recursive);
            }
        }
    });
}

#[test]
fn a_cycle_through_two_caches_is_recursive() {
    paused(async {
        let own = OwnCache::<Cache>::default();
        let first = own.clone();
        let second = Builder::new().build(move |key| {
            let first = first.get();
            async move { Ok(first.get(&key).await?) }
        });
        let second = second.unwrap();
        let first = Builder::new().build(move |key| {
            let second = second.clone();
            async move { Ok(second.get(&key).await?) }
        });
        let first = first.unwrap();
        let _bound = own.bind(&first);

        assert_eq!(
            first.get(&7).await.unwrap_err().kind(),
            ErrorKind::Recursive
        );
    });
}

#[test]
fn a_load_may_ask_another_cache_for_the_same_key() {
    paused(async {
        let far = Route::Get
            .rig(Builder::new(), Source::taking(secs(1)))
            .cache;
        let near = Builder::new().build_manual().unwrap();

        let row = near.get_with(&7, || async move { Ok(far.get(&7).await?) });

        assert_eq!(row.await.unwrap(), (7, 1));
    });
}

#[test]
fn a_loader_can_recover_from_asking_for_its_own_key() {
    paused(async {
        let Rig { cache, source, .. } = Route::Get.rig(Builder::new(), Source::new());
        let inner = cache.clone();

        let row = cache.get_with(&7, || async move {
            let [(_, own), (_, other)] = &inner.get_each([7, 8]).await[..] else {
                panic!("an outcome for each key");
            };
            assert_eq!(own.as_ref().unwrap_err().kind(), ErrorKind::Recursive);
            Ok(other.clone()?)
        });

        assert_eq!(row.await.unwrap(), (8, 1));
        assert_eq!(
            (cache.peek(&7), source.keys_seen()),
            (Some((8, 1)), vec![8])
        );
    });
}

#[test]
fn a_wait_that_was_given_up_is_no_part_of_a_cycle() {
    paused(async {
        let own = OwnCache::<Cache>::default();
        let inner = own.clone();
        let cache = Builder::new().build(move |key| {
            let cache = inner.get();
            async move {
                if key == 1 {
                    assert!(tokio::time::timeout(secs(1), cache.get(&2)).await.is_err());
                    sleep(secs(2)).await;
                    return Ok((1, 1));
                }
                sleep(secs(2)).await;
                Ok(cache.get(&1).await?)
            }
        });
        let cache = cache.unwrap();
        let _bound = own.bind(&cache);

        let (first, second) = futures::join!(cache.get(&1), cache.get(&2));

        assert_eq!([first.unwrap(), second.unwrap()], [(1, 1); 2]);
    });
}

#[test]
fn a_reload_that_reads_its_own_key_gets_the_old_value() {
    paused(async {
        let (nested, _bound) = Nested::new(Route::Get, |key| vec![key]);
        nested.cache.insert(7, (7, 10));

        assert_eq!(nested.cache.refresh(&7).await.unwrap(), Some((7, 11)));
    });
}

#[test]
fn a_blocking_loader_that_asks_for_its_own_key_is_recursive() {
    on_threads(async {
        let own = OwnCache::<Cache>::default();
        let inner = own.clone();
        let cache = Builder::new().build(larder::loader::blocking(move |key| {
            Ok(tokio::runtime::Handle::current().block_on(inner.get().get(&key))?)
        }));
        let cache = cache.unwrap();
        let _bound = own.bind(&cache);

        assert_eq!(
            cache.get(&7).await.unwrap_err().kind(),
            ErrorKind::Recursive
        );
    });
}

#[test]
fn a_batch_may_ask_for_a_key_it_has_answered_and_not_for_one_it_owes() {
    struct Stepwise(OwnCache<Cache>);
    #[async_trait]
    impl AsyncBulkCacheLoader<u64, Row> for Stepwise {
        async fn load_all(&self, batch: &Batch<u64, Row>) -> Result<(), BoxError> {
            let cache = self.0.get();
            assert_eq!(
                cache.get(&2).await.unwrap_err().kind(),
                ErrorKind::Recursive
            );
            batch.complete(1, (1, 1));
            batch.complete(2, cache.get(&1).await?);
            Ok(())
        }
    }
    paused(async {
        let own = OwnCache::default();
        let cache = Builder::new().build_bulk(Stepwise(own.clone())).unwrap();
        let _bound = own.bind(&cache);

        assert_eq!(
            cache.get_all([1, 2]).await.unwrap(),
            [(1, (1, 1)), (2, (1, 1))].into()
        );
    });
}

#[test]
fn a_plain_load_may_wait_for_another_key_of_the_same_get_all() {
    paused(async {
        let (nested, _bound) = Nested::new(Route::Get, the_key_below);

        let rows = nested.cache.get_all([2, 0, 1, 3]).await.unwrap();

        assert_eq!(
            rows,
            (0..4).map(|key| (key, (key, key as u32 + 1))).collect()
        );
    });
}
