//! Every way of loading goes through Redis, and a value's age goes with it.

use std::time::Duration;

use futures::future::join_all;
use larder::{BoxError, ManualClock};
use tokio::time::sleep;

use crate::support::*;

#[tokio::test]
async fn a_miss_fills_redis_before_it_returns_and_another_process_reads_that() {
    let (redis, source) = (Redis::start(), Source::new());
    let [a, b] = [(); 2].map(|()| source.cache(builder(redis.tier())));

    assert_eq!(get(&a, 7).await, 1);
    assert!(redis.has_copy(7) && !redis.has_lease(7));
    source.set(2);
    assert_eq!(get(&b, 7).await, 1);
    assert_eq!(b.peek(&7), Some(1));
    assert_eq!(source.loads(), [[7]]);
    assert_eq!((b.stats().shared_hits, b.stats().load_successes), (1, 0));
}

#[tokio::test]
async fn a_hit_sends_nothing() {
    let (redis, source) = (Redis::start(), Source::new());
    let cache = source.cache(builder(redis.tier()));
    get(&cache, 7).await;

    redis.pause();
    assert_eq!(get(&cache, 7).await, 1);
    assert_eq!(soon(cache.get_all([7])).await.unwrap(), [(7, 1)].into());
}

#[tokio::test]
async fn a_batch_gives_its_loader_only_what_redis_lacks() {
    let (redis, source) = (Redis::start(), Source::new());
    let [a, b] = [(); 2].map(|()| source.bulk_cache(builder(redis.tier())));
    soon(a.get_all([1, 2])).await.unwrap();

    source.set(2);
    let values = soon(b.get_all([1, 2, 3, 4, MISSING])).await.unwrap();
    assert_eq!(values, [(1, 1), (2, 1), (3, 2), (4, 2)].into());
    assert_eq!(source.loads(), [vec![1, 2], vec![3, 4, MISSING]]);
}

#[tokio::test]
async fn a_batch_takes_one_round_trip_to_look_and_one_to_fill() {
    let (redis, source) = (Redis::start(), Source::new());
    let [a, b] = [(); 2].map(|()| source.bulk_cache(builder(redis.tier())));
    get(&a, 5000).await;

    let before = redis.calls("evalsha");
    soon(a.get_all(0..1000)).await.unwrap();
    assert_eq!(redis.calls("evalsha") - before, 2);
    assert_eq!(soon(b.get_all(0..1000)).await.unwrap().len(), 1000);
    assert_eq!(redis.calls("evalsha") - before, 3);
}

#[tokio::test]
async fn batches_may_be_larger_than_a_lua_stack() {
    let (redis, source) = (Redis::start(), Source::new());
    let [a, b] = [(); 2].map(|()| source.bulk_cache(builder(redis.tier())));

    for cache in [&a, &b] {
        assert_eq!(soon(cache.get_all(0..9000)).await.unwrap().len(), 9000);
    }
    assert_eq!(source.loads().len(), 1);
    soon(a.delete_all(0..9000)).await.unwrap();
    assert!(redis.keys().is_empty());
    until("all are dropped", async || b.entry_count() == 0).await;
}

#[tokio::test]
async fn keys_that_nobody_asked_for_are_cached_locally_before_the_call_returns() {
    let redis = Redis::start();
    let with_neighbour = |keys: Vec<u32>| async move { Ok([(keys[0], 1), (keys[0] + 1, 1)]) };
    let cache = builder(redis.tier()).build_bulk(with_neighbour).unwrap();

    assert_eq!(soon(cache.get_all([1])).await.unwrap(), [(1, 1)].into());
    assert!(cache.contains_key(&2));
    assert!(redis.has_copy(1) && !redis.has_copy(2));
}

#[tokio::test]
async fn a_batch_window_goes_through_redis() {
    let (redis, source) = (Redis::start(), Source::new());
    let windowed = builder(redis.tier())
        .batch_window(FOR_EVER)
        .max_batch_size(3);
    let (a, b) = (
        source.cache(builder(redis.tier())),
        source.bulk_cache(windowed),
    );
    get(&a, 1).await;

    join_all([1, 2, 3].map(|key| get(&b, key))).await;
    assert_eq!(source.loads(), [vec![1], vec![2, 3]]);
    assert!(redis.has_copy(3));
}

#[tokio::test]
async fn per_call_loads_are_shared_and_not_run_when_redis_has_the_answer() {
    let (redis, source) = (Redis::start(), Source::new());
    let [a, b] = [(); 2].map(|()| builder(redis.tier()).build_manual().unwrap());
    let load = |keys| source.clone().load_keys(keys);

    assert_eq!(soon(a.get_with(&1, || async { Ok(10) })).await.unwrap(), 10);
    assert_eq!(soon(b.get_with(&1, || async { Ok(20) })).await.unwrap(), 10);

    soon(a.get_all_with([2, 3], load)).await.unwrap();
    source.set(2);
    assert_eq!(
        soon(b.get_all_with([2], load)).await.unwrap(),
        [(2, 1)].into()
    );
    assert_eq!(source.loads().len(), 1);
    let values = soon(b.get_all_with([3, 4], load)).await.unwrap();
    assert_eq!(values, [(3, 1), (4, 2)].into());
    assert!(redis.has_copy(4));
}

#[tokio::test]
async fn a_closure_that_panics_fails_its_call_alone() {
    let redis = Redis::start();
    let cache = builder(redis.tier()).build_manual().unwrap();
    let broken = || -> std::future::Ready<Result<u32, BoxError>> { panic!("a bug") };

    let error = soon(cache.get_with(&1, broken)).await.unwrap_err();
    assert_eq!(error.kind(), larder::ErrorKind::Panicked);
    assert_eq!(
        soon(cache.get_with(&1, || async { Ok(1) })).await.unwrap(),
        1
    );
}

#[tokio::test]
async fn a_value_keeps_its_age_on_the_way_through() {
    let (redis, source) = (Redis::start(), Source::new());
    let expiring = builder(redis.tier()).expire_after_write(ms(600_000));
    let [a, b] = [(); 2].map(|()| source.cache(expiring.clone()));
    get(&a, 7).await;

    age_copy(&redis, 7, ms(400_000));
    get(&b, 7).await;
    assert_eq!(source.loads().len(), 1);
    let age = b.policy().age_of(&7).unwrap();
    assert!((ms(400_000)..ms(500_000)).contains(&age), "{age:?}");
}

#[tokio::test]
async fn a_copy_that_is_too_old_for_its_reader_is_replaced() {
    let (redis, source) = (Redis::start(), Source::new());
    let lenient = source.cache(builder(redis.tier()));
    let fixed = builder(redis.tier()).expire_after_write(ms(60_000));
    let per_entry = builder(redis.tier()).expire_after(|_: &u32, _: &u32| Some(ms(60_000)));

    for (key, strict) in [(1, fixed), (2, per_entry)] {
        source.set(1);
        get(&lenient, key).await;
        age_copy(&redis, key, ms(61_000));
        source.set(2);
        assert_eq!(get(&source.cache(strict), key).await, 2);
        assert!(redis.query::<u64>("PTTL", &[&copy_key(key)]) <= 60_000);
    }
}

#[tokio::test]
async fn a_background_refresh_takes_a_fresher_copy() {
    let (redis, source, clock) = (Redis::start(), Source::new(), ManualClock::new());
    let refreshing = builder(redis.tier()).refresh_after_write(ms(60_000));
    let a = source.cache(builder(redis.tier()));
    let b = source.cache(refreshing.clock(clock.clone()));
    get(&b, 7).await;

    source.set(2);
    soon(a.refresh(&7)).await.unwrap();
    source.set(3);
    clock.advance(ms(61_000));
    assert_eq!(get(&b, 7).await, 1);
    until("it is refreshed", async || b.peek(&7) != Some(1)).await;
    assert_eq!(b.peek(&7), Some(2));
    assert_eq!(source.loads().len(), 2);
}

#[tokio::test]
async fn a_background_refresh_does_not_take_the_copy_that_it_came_from() {
    let (redis, source) = (Redis::start(), Source::new());
    let cache = source.cache(builder(redis.tier()).refresh_after_write(ms(50)));
    get(&cache, 7).await;

    source.set(2);
    sleep(ms(60)).await;
    until("it is refreshed", async || get(&cache, 7).await == 2).await;
    assert_eq!(cache.stats().shared_hits, 0);
    assert_eq!(get(&source.cache(builder(redis.tier())), 7).await, 2);
}

#[tokio::test]
async fn an_explicit_refresh_reads_the_source_and_replaces_the_copy() {
    let (redis, source) = (Redis::start(), Source::new());
    let [a, b] = [(); 2].map(|()| source.bulk_cache(builder(redis.tier())));
    soon(a.get_all([1, 2])).await.unwrap();

    source.set(2);
    assert_eq!(soon(a.refresh(&1)).await.unwrap(), Some(2));
    let values = soon(a.refresh_all([2, 3])).await.unwrap();
    assert_eq!(values, [(2, 2), (3, 2)].into());
    assert_eq!((get(&b, 1).await, get(&b, 2).await), (2, 2));
    assert_eq!(source.loads(), [vec![1, 2], vec![1], vec![2, 3]]);
}

#[tokio::test]
async fn an_explicit_refresh_takes_a_fresher_copy() {
    let (redis, source, clock) = (Redis::start(), Source::new(), ManualClock::new());
    let a = source.cache(builder(redis.tier()));
    let b = source.cache(builder(redis.tier()).clock(clock.clone()));
    assert_eq!((get(&a, 7).await, get(&b, 7).await), (1, 1));

    source.set(2);
    clock.advance(ms(60_000));
    assert_eq!(soon(a.refresh(&7)).await.unwrap(), Some(2));
    assert_eq!(soon(b.refresh(&7)).await.unwrap(), Some(2));
    assert_eq!(source.loads().len(), 2);
}

#[tokio::test]
async fn an_explicit_refresh_does_not_take_the_copy_that_it_came_from_however_slowly() {
    let (redis, source) = (Redis::start(), Source::new());
    let proxy = Proxy::to(&redis).await;
    let [a, b] = [redis.tier(), proxy.tier()].map(|tier| source.cache(builder(tier)));
    get(&a, 7).await;

    // The delay counts towards the local value's age, so the copy now looks the younger.
    proxy.hold(Some("EVALSHA"));
    let slow = spawn_get(&b, 7);
    sleep(ms(200)).await;
    proxy.hold(None);
    slow.await.unwrap().unwrap();

    source.set(2);
    assert_eq!(soon(b.refresh(&7)).await.unwrap(), Some(2));
}

#[tokio::test]
async fn a_refresh_that_finds_nothing_takes_the_copy_away() {
    let (redis, source) = (Redis::start(), Source::new());
    let [a, b] = [(); 2].map(|()| source.cache(builder(redis.tier())));
    soon(a.get_with(&MISSING, || async { Ok(1) }))
        .await
        .unwrap();

    assert_eq!(soon(a.refresh(&MISSING)).await.unwrap(), None);
    assert_eq!(soon(b.get_optional(&MISSING)).await.unwrap(), None);
}

/// Makes a copy older, in the only terms that count: the time that Redis says it has left.
fn age_copy(redis: &Redis, key: u32, by: Duration) {
    let left: u128 = redis.query("PTTL", &[&copy_key(key)]);
    let left = (left - by.as_millis()).to_string();
    redis.query("PEXPIRE", &[&copy_key(key), left.as_bytes()])
}
