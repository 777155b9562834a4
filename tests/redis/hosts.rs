//! The tier's tasks and connections follow the cache from runtime to runtime, and end with it.

use futures::FutureExt;
use larder::ErrorKind;
use tokio::runtime::{Builder, Runtime};

use crate::support::*;

fn runtime() -> Runtime {
    Builder::new_current_thread().enable_all().build().unwrap()
}

#[test]
fn a_cache_built_outside_a_runtime_outlives_one_and_misses_nothing_in_between() {
    let (redis, source) = (Redis::start(), Source::new());
    let [a, b] = [(); 2].map(|()| source.cache(builder(redis.tier())));

    for version in 1..=3 {
        runtime().block_on(async {
            assert_eq!(get(&b, 7).await, version);
            assert!(redis.has_copy(7));
        });
        runtime().block_on(soon(a.write(7, version + 1))).unwrap();
    }
}

#[test]
fn the_subscription_moves_on_from_a_runtime_that_nobody_drives() {
    let (redis, source) = (Redis::start(), Source::new());
    let tier = redis.tier().heartbeat(ms(10)).timeout(ms(500));
    let [a, b] = [redis.tier(), tier].map(|tier| source.cache(builder(tier)));
    let abandoned = runtime();
    abandoned.block_on(until_sharing(&redis, &b));

    runtime().block_on(async {
        until_sharing(&redis, &b).await;
        catch_up(&b, &a).await;
    });
}

#[test]
fn a_write_that_dies_with_its_runtime_invalidates_the_fleet_from_the_next() {
    let (redis, source) = (Redis::start(), Source::new());
    let cache = source.cache(builder(redis.tier()));
    let gate = runtime().block_on(async {
        get(&cache, 7).await;
        let mut gate = source.hold_next_call();
        assert!(cache.write(7, 2).now_or_never().is_none());
        gate.reached().await;
        gate
    });
    assert!(redis.has_copy(7));

    runtime().block_on(async {
        assert_eq!(get(&cache, 7).await, 2);
        until("the old copy has gone", async || {
            get(&source.cache(builder(redis.tier())), 7).await == 2
        })
        .await;
    });
    gate.open();
}

#[test]
fn with_no_runtime_calls_fail_and_do_not_hang() {
    let (redis, source) = (Redis::start(), Source::new());
    let cache = source.cache(builder(redis.tier()));
    cache.insert(1, 1);

    let errors = [
        cache.get(&2).now_or_never().unwrap().unwrap_err(),
        cache.write(2, 2).now_or_never().unwrap().unwrap_err(),
        cache
            .invalidate_shared(&1)
            .now_or_never()
            .unwrap()
            .unwrap_err(),
    ];
    assert_eq!(errors.map(|error| error.kind()), [ErrorKind::Shutdown; 3]);
    assert!(!cache.contains_key(&1));
}

#[test]
fn a_runtime_without_io_or_timers_loads_from_the_source_and_says_why() {
    let (redis, source) = (Redis::start(), Source::new());
    let cache = source.cache(builder(redis.tier().timeout(PATIENCE)));

    Builder::new_current_thread()
        .build()
        .unwrap()
        .block_on(async {
            assert_eq!(cache.get(&7).await.unwrap(), 1);
            let error = cache.invalidate_shared(&7).await.unwrap_err();
            assert!(error.to_string().contains("enable_io"), "{error}");
        });
}

#[tokio::test]
async fn dropping_the_cache_ends_its_tasks_and_closes_its_connections() {
    let (redis, source) = (Redis::start(), Source::new());
    let cache = source.cache(builder(redis.tier()));
    get(&cache, 1).await;
    redis.query::<()>("PSETEX", &[&lease_key(2), b"3600000", b"somebody"]);
    let waiter = spawn_waiter(&redis, &cache, 2).await;
    until("it has two connections", async || redis.clients() == 2).await;

    waiter.abort();
    drop(cache);
    let metrics = tokio::runtime::Handle::current().metrics();
    until("all is over", async || {
        redis.clients() == 0 && metrics.num_alive_tasks() == 0
    })
    .await;
}
