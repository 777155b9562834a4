//! Redis dies, hangs, refuses or drops its connections.

use std::time::Instant;

use larder::ErrorKind;

use crate::support::*;

#[tokio::test]
async fn reads_go_on_while_redis_is_dead_and_are_shared_again_once_it_is_back() {
    let (mut redis, source) = (Redis::start(), Source::new());
    let cache = source.cache(builder(redis.tier()));
    get(&cache, 1).await;

    redis.kill();
    source.set(2);
    assert_eq!((get(&cache, 2).await, get(&cache, 1).await), (2, 1));
    assert!(cache.stats().shared_errors > 0);

    redis.restart();
    until("it has dropped what it had", async || {
        cache.entry_count() == 0
    })
    .await;
    until_sharing(&redis, &cache).await;
}

#[tokio::test]
async fn a_cache_that_starts_without_redis_joins_it_later() {
    let (mut redis, source) = (Redis::start(), Source::new());
    redis.kill();
    let cache = source.cache(builder(redis.tier()));
    assert_eq!(get(&cache, 1).await, 1);
    let mut gate = source.hold_next_call();
    let unguarded = spawn_get(&cache, 2);
    gate.reached().await;

    redis.restart();
    until_dropped(&cache, 1).await;
    gate.open();
    unguarded.await.unwrap().unwrap();
    assert!(
        !cache.contains_key(&2),
        "it may have missed an invalidation"
    );
    until_sharing(&redis, &cache).await;
}

#[tokio::test]
async fn a_paused_redis_costs_one_timeout_and_not_one_for_each_read() {
    let (redis, source) = (Redis::start(), Source::new());
    let warm = source.cache(builder(redis.tier().timeout(SECOND)));
    until_sharing(&redis, &warm).await;

    redis.pause();
    let cold = source.cache(builder(redis.tier().timeout(SECOND)));
    let began = Instant::now();
    for key in 0..100 {
        assert_eq!((get(&warm, key).await, get(&cold, key).await), (1, 1));
        assert!(began.elapsed() < PATIENCE);
    }
    let error = soon(warm.invalidate_shared(&1)).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Undelivered);

    redis.resume();
    until_sharing(&redis, &warm).await;
    until_sharing(&redis, &cold).await;
}

#[tokio::test]
async fn a_load_timeout_shorter_than_the_tiers_does_not_hide_a_hang() {
    let (redis, source) = (Redis::start(), Source::new());
    let cache = source.cache(builder(redis.tier().timeout(2 * SECOND)).load_timeout(ms(200)));
    let is_shared = async || cache.refresh(&0).await.is_ok() && redis.has_copy(0);
    until("it is connected", is_shared).await;

    redis.pause();
    let error = soon(cache.get(&1)).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::TimedOut);
    until("reads pass Redis by", async || cache.get(&1).await.is_ok()).await;
}

#[tokio::test]
async fn a_batch_does_not_wait_for_redis_beyond_the_load_timeout() {
    let (redis, source) = (Redis::start(), Source::new());
    let proxy = Proxy::to(&redis).await;
    let cache = source.bulk_cache(builder(proxy.tier()).load_timeout(ms(100)));

    proxy.hold(Some("EVALSHA"));
    let error = soon(cache.get_all([1, 2])).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::TimedOut);

    proxy.hold(None);
    until("the late leases are given up", async || {
        redis.calls("del") == 2 && redis.keys().is_empty()
    })
    .await;
}

#[tokio::test]
async fn an_undelivered_invalidation_is_an_error_of_its_own_and_is_delivered_later() {
    let (redis, source) = (Redis::start(), Source::new());
    let proxy = Proxy::to(&redis).await;
    let [a, b] = [proxy.tier(), redis.tier()].map(|tier| source.cache(builder(tier)));
    for cache in [&a, &b] {
        soon(cache.get_all(0..5)).await.unwrap();
    }

    proxy.refuse_scripts(true);
    let batch = soon(a.delete_all([3, 4])).await.unwrap_err();
    assert_eq!(batch.failed_keys(), [3, 4]);
    let write = soon(a.write(1, 2)).await.unwrap_err();
    let invalidation = soon(a.invalidate_shared(&2)).await.unwrap_err();
    for error in [batch.into(), write, invalidation] {
        assert_eq!(error.kind(), ErrorKind::Undelivered);
    }
    assert_eq!((a.peek(&1), a.peek(&2), a.peek(&3)), (Some(2), None, None));
    assert_eq!((b.entry_count(), redis.keys().len()), (5, 5));

    proxy.refuse_scripts(false);
    until("the others hear", async || b.entry_count() == 1).await;
    assert_eq!((get(&b, 0).await, get(&b, 1).await), (1, 2));
}

#[tokio::test]
async fn a_copy_that_could_not_be_dropped_is_not_read_back() {
    let (redis, source) = (Redis::start(), Source::new());
    let cache = source.cache(builder(redis.tier()));
    get(&cache, 7).await;

    // Reading still works, and keeps passing the cache's probes.
    redis.run("ACL SETUSER default -del");
    source.set(2);
    soon(cache.invalidate_shared(&7)).await.unwrap_err();
    let retried = cache.stats().shared_errors + 2;
    until("it has retried twice", async || {
        assert_eq!(get(&cache, 7).await, 2);
        cache.invalidate(&7);
        cache.stats().shared_errors >= retried
    })
    .await;
    assert!(redis.has_copy(7));
}

#[tokio::test]
async fn too_many_undelivered_invalidations_clear_the_namespace_and_no_other() {
    let (redis, source) = (Redis::start(), Source::new());
    let url = format!("redis://127.0.0.1:{}", redis.port);
    let [a, b, other] = ["[a]*", "[a]*", "abcd"].map(|namespace| {
        source.cache(builder(patient(
            larder::RedisTier::new(&url, namespace).unwrap(),
        )))
    });
    for cache in [&a, &b, &other] {
        get(cache, 99_999).await;
    }

    redis.run("ACL SETUSER default -del");
    soon(a.delete_all(0..70_000)).await.unwrap_err();
    redis.run("ACL SETUSER default +del");
    until_dropped(&b, 99_999).await;
    let keys = redis.keys();
    assert_eq!(keys.len(), 1, "{keys:?}");
    assert!(keys[0].starts_with(b"larder:1:4:abcd:"));
    assert!(other.contains_key(&99_999));
}

#[tokio::test]
async fn a_cut_subscription_is_made_again_and_what_it_may_have_missed_is_dropped() {
    let (redis, source) = (Redis::start(), Source::new());
    let [a, b] = [(); 2].map(|()| source.cache(builder(redis.tier())));
    get(&b, 7).await;

    redis.run("CLIENT KILL TYPE pubsub");
    until_dropped(&b, 7).await;
    get(&b, 8).await;
    soon(a.invalidate_shared(&8)).await.unwrap();
    until_dropped(&b, 8).await;
}

#[tokio::test]
async fn a_silent_cut_is_found_by_the_heartbeat() {
    let (redis, source) = (Redis::start(), Source::new());
    let proxy = Proxy::to(&redis).await;
    let a = source.cache(builder(redis.tier()));
    let b = source.cache(builder(proxy.tier().heartbeat(ms(50)).timeout(SECOND)));
    until("it has the key", async || {
        get(&b, 7).await == 1 && b.contains_key(&7)
    })
    .await;

    proxy.cut_silently();
    soon(a.write(7, 2)).await.unwrap();
    until_dropped(&b, 7).await;
    assert_eq!(get(&b, 7).await, 2);
    until_sharing(&redis, &b).await;
}

#[tokio::test]
async fn heartbeats_keep_a_quiet_subscription_and_its_entries() {
    let (redis, source) = (Redis::start(), Source::new());
    let cache = source.cache(builder(redis.tier().heartbeat(ms(5))));
    get(&cache, 7).await;

    until("there have been heartbeats", async || {
        redis.calls("ping") >= 5
    })
    .await;
    assert!(cache.contains_key(&7));
    assert_eq!(redis.calls("subscribe"), 1);
}

#[tokio::test]
async fn a_closed_connection_or_a_flushed_script_is_no_failure() {
    let (redis, source) = (Redis::start(), Source::new());
    let cache = source.cache(builder(redis.tier()));
    get(&cache, 7).await;

    redis.run("CLIENT KILL TYPE normal");
    redis.run("SCRIPT FLUSH");
    soon(cache.invalidate_shared(&7)).await.unwrap();
    get(&cache, 8).await;
    assert_eq!(redis.keys(), [copy_key(8)]);
    assert_eq!(cache.stats().shared_errors, 0);
}

#[tokio::test]
async fn a_full_redis_is_passed_by_and_still_carries_invalidations() {
    let (redis, source) = (Redis::start(), Source::new());
    let [a, b] = [(); 2].map(|()| source.cache(builder(redis.tier())));
    get(&b, 1).await;

    redis.run("CONFIG SET maxmemory 1");
    assert_eq!(get(&a, 2).await, 1);
    assert!(a.stats().shared_errors > 0);
    soon(a.invalidate_shared(&1)).await.unwrap();
    until_dropped(&b, 1).await;

    redis.run("CONFIG SET maxmemory 0");
    until_sharing(&redis, &a).await;
}

#[tokio::test]
async fn an_undelivered_invalidation_is_delivered_to_a_redis_that_is_full() {
    let (redis, source) = (Redis::start(), Source::new());
    let proxy = Proxy::to(&redis).await;
    let [a, b] = [proxy.tier(), redis.tier()].map(|tier| source.cache(builder(tier)));
    get(&b, 1).await;

    proxy.refuse_scripts(true);
    soon(a.invalidate_shared(&1)).await.unwrap_err();
    redis.run("CONFIG SET maxmemory 1");
    proxy.refuse_scripts(false);
    until_dropped(&b, 1).await;
    assert!(!redis.has_copy(1));
}
