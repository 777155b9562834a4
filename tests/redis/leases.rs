//! One load for the fleet, whatever happens to the process that is making it.

use std::process::{Child, Command, Stdio};
use std::sync::{Arc, OnceLock};

use futures::future::{join, join_all};
use larder::{AsyncBulkCacheLoader, Batch, BoxError, ErrorKind, async_trait};
use tokio::sync::Barrier;

use crate::support::*;

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn caches_that_start_together_load_each_key_once_and_keep_it() {
    let (redis, source) = (Redis::start(), Source::new());
    let fleet = [(); 4].map(|()| source.cache(builder(redis.tier())));

    let reads = (0..100).flat_map(|key| fleet.iter().map(move |cache| spawn_get(cache, key)));
    for read in join_all(reads).await {
        assert_eq!(read.unwrap().unwrap(), 1);
    }
    assert_eq!(source.loads().len(), 100);
    assert_eq!(fleet.map(|cache| cache.entry_count()), [100; 4]);
}

#[tokio::test]
async fn a_load_that_began_before_the_first_subscription_is_kept_and_shared() {
    let (redis, source) = (Redis::start(), Source::new());
    let cache = source.cache(builder(redis.tier()));

    // On this runtime nothing else has run yet, so the flight is older than the subscription.
    assert_eq!(get(&cache, 7).await, 1);
    assert!(cache.contains_key(&7) && redis.has_copy(7));
}

#[tokio::test]
async fn waiters_get_the_holders_value_or_its_not_found() {
    let (redis, source) = (Redis::start(), Source::new());
    let [a, b] = [(); 2].map(|()| source.cache(builder(redis.tier())));

    for (key, expected) in [(7, Ok(1)), (MISSING, Err(ErrorKind::NotFound))] {
        let mut gate = source.hold_next_call();
        let holder = spawn_get(&a, key);
        gate.reached().await;
        let waiter = spawn_waiter(&redis, &b, key).await;
        gate.open();
        for read in [holder, waiter] {
            assert_eq!(read.await.unwrap().map_err(|e| e.kind()), expected);
        }
    }
    assert_eq!(source.loads(), [[7], [MISSING]]);

    // An absence is for those who were waiting. It is not cached.
    assert_eq!(soon(b.get_optional(&MISSING)).await.unwrap(), None);
    assert_eq!(source.loads().len(), 3);
}

#[tokio::test]
async fn a_waiter_takes_over_at_once_from_a_holder_that_fails_panics_or_is_dropped() {
    let (redis, source) = (Redis::start(), Source::new());
    let b = source.cache(builder(redis.tier()));

    for key in 0..3 {
        let a = source.cache(builder(redis.tier()));
        let mut gate = source.hold_next_call();
        let holder = spawn_get(&a, key);
        gate.reached().await;
        let waiter = spawn_waiter(&redis, &b, key).await;
        match key {
            0 => gate.fail(),
            1 => gate.panic(),
            _ => holder.abort(),
        }
        drop(a);
        assert_eq!(waiter.await.unwrap().unwrap(), 1);
        assert!(!matches!(holder.await, Ok(Ok(_))));
    }
}

#[tokio::test]
async fn a_waiter_takes_over_from_a_process_that_is_killed() {
    const PORT: &str = "LARDER_TEST_HOLD_LEASE_ON_PORT";
    if let Ok(port) = std::env::var(PORT) {
        let stuck = |_| std::future::pending();
        let tier = tier_at(port.parse().unwrap()).lease(SECOND);
        get(&builder(tier).build(stuck).unwrap(), 7).await;
        return;
    }
    struct Holder(Child);
    impl Drop for Holder {
        fn drop(&mut self) {
            let _ = (self.0.kill(), self.0.wait());
        }
    }

    let (redis, source) = (Redis::start(), Source::new());
    let holder = Command::new(std::env::current_exe().unwrap())
        .arg("a_waiter_takes_over_from_a_process_that_is_killed")
        .env(PORT, redis.port.to_string())
        .stdout(Stdio::null())
        .spawn();
    let holder = Holder(holder.unwrap());
    until("it holds the lease", async || redis.has_lease(7)).await;
    let cache = source.cache(builder(redis.tier()));
    let waiter = spawn_waiter(&redis, &cache, 7).await;

    drop(holder);
    assert_eq!(waiter.await.unwrap().unwrap(), 1);
    assert!(redis.has_copy(7));
}

#[tokio::test]
async fn a_load_that_outlasts_its_lease_renews_it() {
    let (redis, source) = (Redis::start(), Source::new());
    let [a, b] = [(); 2].map(|()| source.cache(builder(redis.tier().lease(2 * SECOND))));
    let mut gate = source.hold_next_call();
    let holder = spawn_get(&a, 7);
    gate.reached().await;
    let waiter = spawn_waiter(&redis, &b, 7).await;

    tokio::time::sleep(ms(2500)).await;
    gate.open();
    assert_eq!(
        holder.await.unwrap().unwrap(),
        waiter.await.unwrap().unwrap()
    );
    assert_eq!(source.loads().len(), 1);
}

#[tokio::test]
async fn a_slow_load_cannot_put_back_what_was_invalidated_before_it_heard() {
    let (redis, source) = (Redis::start(), Source::new());
    let [a, b] = [(); 2].map(|()| source.cache(builder(redis.tier())));
    let mut gate = source.hold_next_call();
    let slow = spawn_get(&a, 7);
    gate.reached().await;

    // An invalidation whose message is still on its way, and then somebody else's lease.
    source.set(2);
    redis.query::<()>("DEL", &[&lease_key(7)]);
    let mut second_gate = source.hold_next_call();
    let second = spawn_get(&b, 7);
    second_gate.reached().await;

    gate.open();
    assert_eq!(slow.await.unwrap().unwrap(), 1);
    assert!(!redis.has_copy(7) && redis.has_lease(7));
    second_gate.open();
    assert_eq!(second.await.unwrap().unwrap(), 2);
    assert!(redis.has_copy(7));
}

#[tokio::test]
async fn a_load_overruled_in_its_own_process_is_neither_shared_nor_waited_for() {
    let (redis, source) = (Redis::start(), Source::new());
    let cache = source.cache(builder(redis.tier()));

    for (key, has_successor) in [(1, false), (2, true)] {
        source.set(1);
        let mut gate = source.hold_next_call();
        let slow = spawn_get(&cache, key);
        gate.reached().await;
        source.set(2);
        cache.invalidate(&key);
        if has_successor {
            assert_eq!(get(&cache, key).await, 2);
        }
        gate.open();
        assert_eq!(slow.await.unwrap().unwrap(), 1);
        assert_eq!(redis.has_copy(key), has_successor);
        assert_eq!(get(&cache, key).await, 2);
    }
}

#[tokio::test]
async fn a_batch_loads_its_own_keys_while_it_waits_for_the_others() {
    let (redis, source) = (Redis::start(), Source::new());
    let [a, b] = [(); 2].map(|()| source.bulk_cache(builder(redis.tier())));
    let mut gate = source.hold_next_call();

    let (first, second) = soon(join(a.get_all([1, 2]), async {
        gate.reached().await;
        let open_after_its_own = async {
            until("it has loaded its own key", async || redis.has_copy(3)).await;
            gate.open();
        };
        join(b.get_all([3, 2]), open_after_its_own).await.0
    }))
    .await;
    assert_eq!((first.unwrap().len(), second.unwrap().len()), (2, 2));
    assert_eq!(source.loads(), [vec![1, 2], vec![3]]);
}

#[tokio::test]
async fn a_wait_for_a_lease_ends_at_the_load_timeout_or_at_its_own_limit() {
    let (redis, source) = (Redis::start(), Source::new());
    let a = source.cache(builder(redis.tier()));
    let mut gate = source.hold_next_call();
    let _holder = spawn_get(&a, 7);
    gate.reached().await;

    let hurried = source.cache(builder(redis.tier()).load_timeout(ms(100)));
    let error = soon(hurried.get(&7)).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::TimedOut);
    assert_eq!(source.loads().len(), 1);

    let impatient = source.cache(builder(redis.tier().max_lease_wait(ms(100))));
    assert_eq!(get(&impatient, 7).await, 1);
    assert!(redis.has_lease(7) && !redis.has_copy(7));
}

#[tokio::test]
async fn a_waiter_asks_no_more_once_its_time_is_up() {
    let (redis, source) = (Redis::start(), Source::new());
    let cache = source.cache(builder(redis.tier()).load_timeout(ms(20)));
    redis.query::<()>("PSETEX", &[&lease_key(7), b"3600000", b"somebody"]);

    for _ in 0..10 {
        let error = soon(cache.get(&7)).await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::TimedOut);
    }
    // Each has time to ask at once, and after pauses of 2, 4 and 8 ms.
    let looks = redis.calls("pttl");
    assert!(looks <= 40, "they asked {looks} times");
}

#[tokio::test]
async fn a_loader_may_call_the_cache_under_a_limit_but_not_for_its_own_key() {
    let redis = Redis::start();
    let slot = Arc::new(OnceLock::<Cache>::new());
    let inner = slot.clone();
    let count_down = move |key: u32| {
        let cache = inner.get().unwrap().clone();
        async move {
            Ok(match key {
                0 => 0,
                99 => cache.get(&99).await?,
                _ => cache.get(&(key - 1)).await? + 1,
            })
        }
    };
    let limited = builder(redis.tier()).max_concurrent_loads(1);
    let cache = slot.get_or_init(|| limited.build(count_down).unwrap());

    assert_eq!(get(cache, 10).await, 10);
    let error = soon(cache.get(&99)).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Recursive);
}

#[tokio::test]
async fn limited_caches_whose_loaders_wait_for_each_others_queued_keys_do_not_deadlock() {
    let (redis, both_have_queued) = (Redis::start(), Arc::new(Barrier::new(2)));
    let limited = || {
        let slot = Arc::new(OnceLock::<Cache>::new());
        let (inner, barrier) = (slot.clone(), both_have_queued.clone());
        let load = move |key: u32| {
            let (cache, barrier) = (inner.get().unwrap().clone(), barrier.clone());
            async move {
                if key >= 10 {
                    return Ok(key);
                }
                barrier.wait().await;
                Ok(cache.get(&(11 - key)).await?)
            }
        };
        let builder = builder(redis.tier()).max_concurrent_loads(1);
        slot.get_or_init(|| builder.build(load).unwrap()).clone()
    };
    let (a, b) = (limited(), limited());

    let (first, second) = soon(join(a.get_all([0, 10]), b.get_all([1, 11]))).await;
    assert_eq!((first.unwrap()[&0], second.unwrap()[&1]), (11, 10));
}

#[tokio::test]
async fn a_bulk_loader_may_read_a_key_that_it_has_just_answered() {
    struct Chained(OnceLock<Cache>);
    #[async_trait]
    impl AsyncBulkCacheLoader<u32, u32> for Chained {
        async fn load_all(&self, batch: &Batch<u32, u32>) -> Result<(), BoxError> {
            batch.complete(1, 10);
            batch.complete(2, self.0.get().unwrap().get(&1).await? + 1);
            Ok(())
        }
    }
    let (redis, loader) = (Redis::start(), Arc::new(Chained(OnceLock::new())));
    let cache = builder(redis.tier()).build_bulk(loader.clone()).unwrap();
    let cache = loader.0.get_or_init(|| cache);

    let values = soon(cache.get_all([1, 2])).await.unwrap();
    assert_eq!(values, [(1, 10), (2, 11)].into());
}
