//! Trouble with one key, one value or one load stays with it.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

use futures::future::join_all;
use larder::{AsyncLoadingCache, BoxError, CacheBuilder, ErrorKind, RedisTier};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::sync::{Barrier, Notify};

use crate::support::*;

/// Its values are as long as their keys say.
fn sized_cache(tier: RedisTier) -> AsyncLoadingCache<u32, String> {
    let builder = CacheBuilder::new().record_stats().shared_tier(tier);
    let load = |size: u32| async move { Ok("x".repeat(size as usize)) };
    builder.build(load).unwrap()
}

#[tokio::test]
async fn a_server_that_cannot_save_costs_no_local_entry() {
    let (redis, source) = (Redis::start(), Source::new());
    let cache = source.cache(builder(redis.tier().heartbeat(ms(20))));
    get(&cache, 7).await;

    let (_, directory): (String, String) = redis.query("CONFIG GET dir", &[]);
    std::fs::create_dir(format!("{directory}/dump.rdb")).unwrap();
    redis.query::<()>("CONFIG SET save", &[b"3600 1"]);
    redis.run("BGSAVE");
    until_down(&cache).await;
    let error = soon(cache.invalidate_shared(&8)).await.unwrap_err();
    assert!(error.to_string().contains("MISCONF"), "{error}");
    let errors = cache.stats().shared_errors;
    until("it has retried", async || {
        cache.stats().shared_errors > errors + 3
    })
    .await;

    redis.query::<()>("CONFIG SET save", &[b""]);
    until_up(&cache).await;
    until_sharing(&redis, &cache).await;
    assert!(cache.contains_key(&7));
    assert_eq!(redis.calls("subscribe"), 1);
}

#[tokio::test]
async fn the_copies_in_a_full_redis_are_read() {
    for deployment in Deployment::each_form() {
        let source = Source::new();
        let [a, b] = [(); 2].map(|()| source.cache(builder(deployment.tier())));
        soon(a.get_all(0..10)).await.unwrap();
        let mut gate = source.hold_next_call();
        let load = spawn_get(&a, 99);
        gate.reached().await;

        deployment.run("CONFIG SET maxmemory 1");
        source.set(2);
        let values = soon(b.get_all(0..20)).await.unwrap();
        assert!((0..20).all(|key| values[&key] == 1 + key / 10));
        assert!(b.stats().shared_errors > 0);
        assert_eq!(b.is_shared_tier_up(), Some(true));

        // A fill that is refused still gives up its lease.
        gate.open();
        load.await.unwrap().unwrap();
        deployment.run("CONFIG SET maxmemory 0");
        assert_eq!(get(&b, 99).await, 2);
    }
}

#[tokio::test]
async fn a_value_over_the_limit_is_neither_sent_nor_fetched() {
    const LARGE: u32 = 8_000_000;
    let (redis, logs) = (Redis::start(), Logs::capture());
    let traffic = |direction| redis.info_number("stats", &format!("total_net_{direction}_bytes:"));
    let [a, b] = [(); 2].map(|()| sized_cache(redis.tier()));

    soon(a.get_all((0..200).chain([LARGE]))).await.unwrap();
    assert!(a.contains_key(&LARGE) && logs.text().contains("`max_value_size`"));
    assert_eq!((redis.keys().len(), traffic("input") / 1_000_000), (200, 0));

    let generous = [(); 2].map(|()| sized_cache(redis.tier().max_value_size(16 << 20)));
    soon(generous[0].get(&LARGE)).await.unwrap();
    soon(b.get_all((0..200).chain([LARGE]))).await.unwrap();
    assert_eq!((b.stats().shared_hits, b.stats().shared_errors), (200, 0));
    assert_eq!(traffic("output") / 1_000_000, 0);

    soon(generous[1].get(&LARGE)).await.unwrap();
    assert_eq!(generous[1].stats().shared_hits, 1);
}

#[tokio::test]
async fn large_values_on_a_slow_network_do_not_take_the_tier_down() {
    let redis = Redis::start();
    let proxy = Proxy::to(&redis).await;
    proxy.set_bytes_per_second(2_000_000);
    // Together they take four times the timeout, in each direction.
    let keys = || (1_500_000..1_500_004).chain(200_000..200_010).chain(0..200);

    for expected_hits in [0, 214] {
        let cache = sized_cache(proxy.tier().timeout(SECOND));
        let get = async |key| soon(cache.get(&key)).await.unwrap();
        join_all(keys().map(get)).await;
        let stats = cache.stats();
        assert_eq!((stats.shared_hits, stats.shared_errors), (expected_hits, 0));
    }
}

#[tokio::test]
async fn a_value_that_the_server_refuses_affects_only_its_key() {
    const REFUSED: u32 = 1_500_000;
    let redis = Redis::start();
    redis.run("CONFIG SET proto-max-bulk-len 1mb");
    let [a, b] = [(); 2].map(|()| sized_cache(redis.tier()));

    for cache in [&a, &b] {
        let get = async |key| soon(cache.get(&key)).await.unwrap();
        join_all((0..50).chain([REFUSED]).chain(50..100).map(get)).await;
        assert_eq!(cache.is_shared_tier_up(), Some(true));
    }
    assert_eq!((b.stats().shared_hits, b.stats().shared_errors), (100, 1));
}

#[tokio::test]
async fn a_key_that_the_account_may_not_use_affects_only_itself() {
    let (redis, source) = (Redis::start(), Source::new());
    // The keys from 97 to 122 encode as the letters from `a` to `z`.
    redis.run("ACL SETUSER default resetkeys ~larder:1:1:t:?:[a-y] ~larder:1:1:t:[ch]*");
    let [a, b] = [(); 2].map(|()| source.bulk_cache(builder(redis.tier())));

    for cache in [&a, &b] {
        soon(cache.get_all(97..=122)).await.unwrap();
    }
    assert_eq!(source.loads()[1], [122]);

    let error = soon(a.invalidate_keys_shared(100..=122)).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Undelivered);
    until("the others are dropped", async || b.entry_count() == 4).await;
    a.invalidate(&97);
    get(&a, 97).await;
    assert_eq!(a.stats().shared_hits, 1);
}

#[tokio::test]
async fn a_key_that_is_too_large_is_not_shared_and_is_still_invalidated() {
    for deployment in Deployment::each_form() {
        deployment.run("CONFIG SET proto-max-bulk-len 1mb");
        let [a, b] = [1, 2].map(|value| {
            let builder = CacheBuilder::new()
                .record_stats()
                .shared_tier(deployment.tier());
            builder
                .build(move |_: String| async move { Ok(value) })
                .unwrap()
        });
        let (large, small) = ("k".repeat(2_000_000), "k".to_owned());

        soon(a.get_all([large.clone(), small.clone()]))
            .await
            .unwrap();
        let values = soon(b.get_all([large.clone(), small.clone()]))
            .await
            .unwrap();
        assert_eq!((values[&large], values[&small]), (2, 1));
        soon(a.invalidate_shared(&large)).await.unwrap();
        until("it is dropped", async || !b.contains_key(&large)).await;
        assert!(b.contains_key(&small));
        assert_eq!(a.stats().shared_errors, 0);
    }
}

#[tokio::test]
async fn a_lease_that_a_stalled_server_grants_too_late_is_released() {
    let (redis, source) = (Redis::start(), Source::new());
    let hasty = source.cache(builder(redis.tier().timeout(ms(500)).heartbeat(FOR_EVER)));
    until_sharing(&redis, &hasty).await;
    let leases_before = redis.calls("set");

    redis.pause();
    get(&hasty, 7).await;
    drop(hasty);
    redis.resume();
    until("it is granted", async || redis.calls("set") > leases_before).await;
    // The lease is for an hour.
    assert_eq!(get(&source.cache(builder(redis.tier())), 7).await, 1);
}

#[tokio::test]
async fn a_lease_whose_load_ends_during_an_outage_is_released_afterwards() {
    let (redis, source) = (Redis::start(), Source::new());
    let proxy = Proxy::to(&redis).await;
    let cache = source.cache(builder(proxy.tier()));
    let gates = [7, 8].map(|key| (source.hold_next_call(), spawn_get(&cache, key)));
    until("both are leased", async || redis.keys().len() == 2).await;

    // The first fill fails, and the second is not tried.
    proxy.refuse_scripts(true);
    for (gate, _) in gates {
        let entries = cache.entry_count();
        gate.open();
        until("it is loaded", async || cache.entry_count() > entries).await;
    }
    assert!(redis.has_lease(7) && redis.has_lease(8));
    proxy.refuse_scripts(false);
    until("they are released", async || redis.keys().is_empty()).await;
}

/// Ten processes ask for one key, and every load ends with `result`. Each load after the first
/// waits for the other eight, so this hangs unless they run side by side.
async fn loads_side_by_side<V>(
    deployment: &Deployment,
    namespace: &str,
    builder: CacheBuilder<u32, V>,
    result: fn() -> Result<V, BoxError>,
) where
    V: Clone + Serialize + DeserializeOwned + Send + Sync + 'static,
{
    let shared = Arc::new((AtomicU32::new(0), Notify::new(), Barrier::new(9)));
    let process = |_| {
        let shared = shared.clone();
        let load = move |_| {
            let shared = shared.clone();
            async move {
                let (loads, first_may_end, the_others) = &*shared;
                match loads.fetch_add(1, SeqCst) {
                    0 => first_may_end.notified().await,
                    _ => _ = the_others.wait().await,
                }
                result()
            }
        };
        let tier = deployment.tier().with_namespace(namespace);
        let builder = builder.clone().shared_tier(tier.max_value_size(1000));
        builder.build(load).unwrap()
    };
    let fleet: Vec<_> = (0..10).map(process).collect();
    let are_up = async || fleet.iter().all(|it| it.is_shared_tier_up() == Some(true));
    until("all are connected", are_up).await;

    let reads = join_all(fleet.iter().map(|cache| cache.get(&7)));
    let end_the_first = async {
        deployment.until_asked(50).await;
        assert_eq!(shared.0.load(SeqCst), 1);
        shared.1.notify_one();
    };
    let ended = tokio::time::timeout(PATIENCE, futures::future::join(reads, end_the_first));
    assert!(ended.await.is_ok(), "`{namespace}` loaded in single file");
}

#[tokio::test]
async fn a_result_that_cannot_be_shared_does_not_make_the_fleet_load_in_single_file() {
    /// serde cannot read this back from a binary format.
    #[derive(Clone, Serialize, Deserialize)]
    #[serde(tag = "kind")]
    enum Host {
        Ip { address: IpAddr },
    }
    let host = || {
        let address = Ipv4Addr::LOCALHOST.into();
        Ok(Host::Ip { address })
    };

    for on in Deployment::each_form() {
        let plain = CacheBuilder::<u32, String>::new;
        loads_side_by_side(&on, "error", plain(), || Err("the source is down".into())).await;
        loads_side_by_side(&on, "panic", plain(), || panic!("a bug")).await;
        loads_side_by_side(&on, "large", plain(), || Ok("x".repeat(2000))).await;
        loads_side_by_side(&on, "undecodable", CacheBuilder::new(), host).await;
    }
}

#[tokio::test]
async fn after_a_holder_that_is_only_cancelled_one_waiter_loads_for_all() {
    for deployment in Deployment::each_form() {
        let source = Source::new();
        let holder = source.cache(builder(deployment.tier()));
        let fleet = [(); 5].map(|()| source.cache(builder(deployment.tier())));
        let (mut first, mut second) = (source.hold_next_call(), source.hold_next_call());
        let load = spawn_get(&holder, 7);
        first.reached().await;
        let reads = fleet.each_ref().map(|cache| spawn_get(cache, 7));
        deployment.until_asked(25).await;

        load.abort();
        drop(holder);
        second.reached().await;
        deployment.until_asked(12).await;
        second.open();
        join_all(reads).await;
        assert_eq!(source.loads().len(), 2);
    }
}

#[tokio::test]
async fn an_earlier_failure_does_not_keep_the_next_load_from_being_shared() {
    for deployment in Deployment::each_form() {
        let source = Source::new();
        let [a, b] = [(); 2].map(|()| source.cache(builder(deployment.tier())));
        source.hold_next_call().fail();
        soon(a.get(&7)).await.unwrap_err();

        let mut gate = source.hold_next_call();
        let holder = spawn_get(&a, 7);
        gate.reached().await;
        let waiter = spawn_get(&b, 7);
        deployment.until_asked(3).await;
        gate.open();
        join_all([holder, waiter]).await;
        assert_eq!(source.loads().len(), 2);
    }
}
