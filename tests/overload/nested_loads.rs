//! Loaders that call a cache while `max_concurrent_loads` has no place to spare.

use std::sync::{Arc, OnceLock};

use futures::future::{join_all, try_join_all};
use larder::{AsyncCacheLoader, BoxError, ErrorKind, async_trait};
use tokio::time::{Instant, sleep};

use crate::support::*;

/// Reads its source, and then asks another cache, or its own, for the keys that this one needs.
struct Dependent {
    source: Source,
    cache: OnceLock<Cache>,
    needs: fn(u64) -> Vec<u64>,
}

impl Dependent {
    fn new(source: &Source, needs: fn(u64) -> Vec<u64>) -> Arc<Self> {
        let (source, cache) = (source.clone(), OnceLock::new());
        Arc::new(Self {
            source,
            cache,
            needs,
        })
    }

    fn ask(&self, cache: &Cache) {
        self.cache.set(cache.clone()).unwrap();
    }
}

#[async_trait]
impl AsyncCacheLoader<u64, Row> for Dependent {
    async fn load(&self, key: &u64) -> Result<Option<Row>, BoxError> {
        let row = self.source.load(key).await?;
        self.cache.wait().get_all((self.needs)(*key)).await?;
        Ok(row)
    }
}

fn limit(calls: usize) -> Builder {
    Builder::new().max_concurrent_loads(calls)
}

fn calling_itself(options: Builder, needs: fn(u64) -> Vec<u64>) -> (Cache, Source) {
    let source = Source::taking(millis(1));
    let loader = Dependent::new(&source, needs);
    let cache = options.build(loader.clone()).unwrap();
    loader.ask(&cache);
    (cache, source)
}

/// Caches whose loaders each call the next, and the last the first.
fn ring(caches: usize, calls: usize, needs: fn(u64) -> Vec<u64>) -> Vec<(Cache, Source)> {
    let sources = Vec::from_iter((0..caches).map(|_| Source::taking(millis(1))));
    let loaders = Vec::from_iter(sources.iter().map(|source| Dependent::new(source, needs)));
    let build = |loader: &Arc<Dependent>| limit(calls).build(loader.clone()).unwrap();
    let ring = Vec::from_iter(loaders.iter().map(build).zip(sources));
    for (loader, (next, _)) in loaders.iter().zip(ring.iter().cycle().skip(1)) {
        loader.ask(next);
    }
    ring
}

fn the_one_before(key: u64) -> Vec<u64> {
    Vec::from_iter(key.checked_sub(1))
}

/// Leads from each key, in a few steps, to a multiple of four.
fn down_to_a_four(key: u64) -> Vec<u64> {
    Vec::from_iter((!key.is_multiple_of(4)).then(|| key - 1))
}

#[test]
fn a_chain_of_a_hundred_fits_in_one_place() {
    paused(async {
        let (cache, source) = calling_itself(limit(1), the_one_before);
        assert_eq!(cache.get(&100).await.unwrap(), (100, 1));
        assert_eq!((source.call_count(), source.most_running()), (101, 1));
    });
}

#[test]
fn a_loader_may_wait_for_a_load_that_another_caller_has_queued() {
    paused(async {
        let (cache, source) = calling_itself(limit(2), the_one_before);
        assert_eq!(cache.get_all((0..20).rev()).await.unwrap().len(), 20);
        assert_eq!((source.call_count(), source.most_running()), (20, 2));
    });
}

#[test]
fn loaders_that_fan_out_still_keep_the_limit() {
    paused(async {
        let children = |key| Vec::from_iter((1..=3).map(|n| key * 3 + n).filter(|&n| n < 121));
        let (cache, source) = calling_itself(limit(3), children);
        cache.get(&0).await.unwrap();
        assert_eq!((source.call_count(), source.most_running()), (121, 3));
    });
}

#[test]
fn a_refresh_may_call_the_cache_too() {
    paused(async {
        let (cache, _) = calling_itself(limit(1).refresh_after_write(DAY), the_one_before);
        cache.insert(3, (3, 0));
        sleep(DAY).await;
        assert_eq!(cache.get(&3).await.unwrap(), (3, 0));
        sleep(secs(1)).await;
        assert_eq!((cache.peek(&3), cache.entry_count()), (Some((3, 1)), 4));
    });
}

#[test]
fn a_cycle_through_the_queue_is_recursive() {
    for calls in 1..=3 {
        paused(async {
            let (cache, _) = calling_itself(limit(calls), |key| vec![(key + 1) % 3]);
            for (_, outcome) in cache.get_each(0..3).await {
                assert_eq!(outcome.unwrap_err().kind(), ErrorKind::Recursive);
            }
        });
    }
}

#[test]
fn a_loader_may_wait_for_a_key_in_an_open_batch_window() {
    paused(async {
        let rig = Route::BulkGet.rig(limit(1).batch_window(secs(1)), Source::new());
        let _in_window = start(rig.ask(1)).await;
        let inner = rig.cache.clone();
        let outer = rig
            .cache
            .get_with(&2, || async move { Ok(inner.get(&1).await?) });
        assert_eq!(outer.await.unwrap(), (1, 1));
    });
}

#[test]
fn a_cache_behind_another_keeps_its_own_lower_limit() {
    paused(async {
        let behind = Route::Get.rig(limit(2), Source::taking(secs(1)));
        let loader = Dependent::new(&Source::new(), |key| vec![key]);
        loader.ask(&behind.cache);
        let (front, began) = (limit(5).build(loader).unwrap(), Instant::now());

        assert_eq!(front.get_all(0..10).await.unwrap().len(), 10);
        assert_eq!(
            (behind.source.most_running(), began.elapsed()),
            (2, secs(5))
        );
    });
}

/// Asks each cache for keys of its own, so that they all fill up before any calls the next.
async fn load_around(ring: Vec<(Cache, Source)>, calls: usize) {
    let tasks = ring.iter().zip(0..).map(|((cache, _), position)| {
        let (cache, keys) = (
            cache.clone(),
            (0..8).map(move |n| 100 * position + 4 * n + 3),
        );
        tokio::spawn(async move { cache.get_all(keys).await.unwrap() })
    });
    try_join_all(tasks).await.unwrap();
    assert!(
        ring.iter()
            .all(|(_, source)| source.most_running() <= calls)
    );
}

#[test]
fn caches_that_call_each_other_do_not_deadlock() {
    for (caches, calls) in [(2, 1), (2, 3), (3, 1), (3, 2)] {
        paused(async { load_around(ring(caches, calls, down_to_a_four), calls).await });
    }
}

#[test]
fn nested_loads_on_threads_do_not_deadlock() {
    on_threads(async {
        let rings = [(1, 1), (1, 2), (2, 1), (2, 2), (3, 1), (3, 2)].repeat(2);
        let load = |(caches, calls)| load_around(ring(caches, calls, down_to_a_four), calls);
        join_all(rings.into_iter().map(load)).await;
    });
}

/// So many that looking over them all once for each would count as being stuck.
const MULTITUDE: u64 = 40_000;

#[test]
fn a_loader_may_wait_for_a_multitude_of_loads_of_which_the_first_is_slow() {
    on_threads(async {
        let (own, last_is_loaded) = (OwnCache::<Cache>::default(), Gate::default());
        let inner = own.clone();
        let cache = limit(2).build(move |key| {
            let (inner, last_is_loaded) = (inner.get(), last_is_loaded.clone());
            async move {
                match key {
                    0 => drop(inner.get_all(1..=MULTITUDE).await?),
                    1 => last_is_loaded.pass().await,
                    MULTITUDE => last_is_loaded.open(),
                    _ => {}
                }
                Ok((key, 1))
            }
        });
        let cache = cache.unwrap();
        let _bound = own.bind(&cache);
        cache.get(&0).await.unwrap();
        assert_eq!(cache.entry_count(), MULTITUDE + 1);
    });
}

#[test]
fn a_loader_with_a_queue_behind_it_may_ask_another_cache_for_a_multitude() {
    on_threads(async {
        let behind = Builder::new().build_bulk(Source::new()).unwrap();
        let source = Source::taking(millis(100));
        let loader = Dependent::new(&source, |key| Vec::from_iter(0..key * MULTITUDE));
        loader.ask(&behind);
        let front = limit(1).build(loader).unwrap();

        front.get_all([1, 0]).await.unwrap();
        assert_eq!(behind.entry_count(), MULTITUDE);
    });
}

#[test]
fn caches_that_call_each_other_keep_their_limits_while_another_load_can_end() {
    for delays in [[1, 10], [10, 1]] {
        paused(async {
            let rigs = delays.map(|delay| Route::Get.rig(limit(2), Source::taking(secs(delay))));
            // One permit of each cache goes to a plain load, and one to a load that needs the other.
            let load = async |own: &Rig, other: &Rig| {
                let (source, other) = (own.source.clone(), other.clone());
                let nested = own.cache.get_with(&1, || async move {
                    sleep(millis(1)).await;
                    other.cache.get(&2).await?;
                    source.fetch(1).await
                });
                tokio::try_join!(own.cache.get(&0), nested).unwrap();
            };
            tokio::join!(load(&rigs[0], &rigs[1]), load(&rigs[1], &rigs[0]));
            assert!(rigs.iter().all(|rig| rig.source.most_running() <= 2));
        });
    }
}
