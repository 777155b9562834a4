//! What is the same on every topology, and caches that share connections.

use std::sync::{Arc, Mutex};

use futures::future::join_all;
use larder::{CacheBuilder, ErrorKind, RedisTier};

use crate::support::*;

#[tokio::test]
async fn every_topology_shares_loads_and_invalidations() {
    for deployment in Deployment::each() {
        let source = Source::new();
        let [a, b] = [(); 2].map(|()| source.cache(builder(deployment.tier())));
        let other = source.cache(builder(deployment.tier().with_namespace("t*")));
        join_all((0..3000).flat_map(|key| [spawn_get(&a, key), spawn_get(&b, key)])).await;
        assert_eq!(source.loads().len(), 3000);
        get(&other, 7).await;

        source.set(2);
        soon(a.invalidate_keys_shared([])).await.unwrap();
        soon(a.invalidate_keys_shared(0..2000)).await.unwrap();
        assert_eq!(a.entry_count(), 1000);
        until("the peer hears", async || b.entry_count() == 1000).await;
        assert_eq!((get(&b, 1999).await, get(&b, 2000).await), (2, 1));

        // It also ends the lease of a load in another process.
        let mut gate = source.hold_next_call();
        let slow = spawn_get(&b, 5000);
        gate.reached().await;
        source.set(3);
        soon(a.invalidate_all_shared()).await.unwrap();
        assert_eq!(a.entry_count(), 0);
        gate.open();
        slow.await.unwrap().unwrap();
        until("the peer hears", async || b.entry_count() == 0).await;
        let values = soon(a.get_all((1990..3000).chain([5000]))).await.unwrap();
        assert!(values.values().all(|&value| value == 3));

        other.invalidate(&7);
        assert_eq!(get(&other, 7).await, 1);
    }
}

#[tokio::test]
async fn a_lease_is_renewed_and_a_copy_keeps_its_age_on_a_cluster() {
    let (cluster, source) = (Deployment::Cluster(Cluster::start()), Source::new());
    let [a, b] = [(); 2].map(|()| source.cache(builder(cluster.tier().lease(2 * SECOND))));
    let mut gate = source.hold_next_call();
    let holder = spawn_get(&a, 7);
    gate.reached().await;
    let waiter = spawn_get(&b, 7);
    get(&a, 8).await;

    tokio::time::sleep(ms(2500)).await;
    gate.open();
    join_all([holder, waiter]).await;
    get(&b, 8).await;
    assert_eq!(source.loads(), [[7], [8]]);
    assert!(b.policy().age_of(&8).unwrap() >= ms(2500));
}

#[tokio::test]
async fn invalidating_everything_is_delivered_after_an_outage() {
    let (redis, source) = (Redis::start(), Source::new());
    let proxy = Proxy::to(&redis).await;
    let [a, b] = [proxy.tier(), redis.tier()].map(|tier| source.cache(builder(tier)));
    for cache in [&a, &b] {
        soon(cache.get_all(0..5)).await.unwrap();
    }

    proxy.refuse_scripts(true);
    let error = soon(a.invalidate_all_shared()).await.unwrap_err();
    assert_eq!((error.kind(), a.entry_count()), (ErrorKind::Undelivered, 0));
    assert_eq!(a.is_shared_tier_up(), Some(false));
    proxy.refuse_scripts(false);
    until("the peer hears", async || b.entry_count() == 0).await;
    assert!(redis.keys().is_empty());
    until_up(&a).await;
}

#[tokio::test]
async fn without_a_tier_the_shared_methods_act_locally() {
    let cache = CacheBuilder::new().build_manual().unwrap();
    (0..5).for_each(|key| cache.insert(key, ()));

    cache.invalidate_keys_shared([1, 2]).await.unwrap();
    assert_eq!(cache.entry_count(), 3);
    cache.invalidate_all_shared().await.unwrap();
    assert_eq!((cache.entry_count(), cache.is_shared_tier_up()), (0, None));
}

#[tokio::test]
async fn seventy_caches_share_two_connections() {
    let (redis, source) = (Redis::start(), Source::new());
    let tier = redis.tier().heartbeat(FOR_EVER);
    let cache_in =
        |namespace: u32| source.cache(builder(tier.with_namespace(namespace.to_string())));
    let mut caches = Vec::new();
    for namespace in 0..70 {
        source.set(namespace);
        caches.push(cache_in(namespace));
        assert_eq!(get(caches.last().unwrap(), 7).await, namespace);
    }
    until("there are two", async || redis.clients() == 2).await;

    // Two caches of one namespace hear each other, and the others hear nothing.
    soon(cache_in(3).invalidate_shared(&7)).await.unwrap();
    until_dropped(&caches[3], 7).await;
    assert_eq!(caches.iter().filter(|it| it.contains_key(&7)).count(), 69);

    // The connections outlive the cache that opened them, and end with the last.
    caches.drain(..69);
    let channels = || {
        redis
            .query::<Vec<String>>("PUBSUB CHANNELS *db0", &[])
            .len()
    };
    until("it has unsubscribed", async || channels() == 1).await;
    redis.run("CLIENT KILL TYPE pubsub");
    until_dropped(&caches[0], 7).await;
    drop(caches);
    until("they are closed", async || redis.clients() == 0).await;
}

#[test]
fn caches_of_one_tier_do_not_depend_on_each_others_runtimes() {
    let (redis, source) = (Redis::start(), Source::new());
    let tier = redis.tier();
    let runtime = || {
        tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()
    };
    let (idle, busy) = (runtime().unwrap(), runtime().unwrap());
    let [a, b] = [(); 2].map(|()| source.cache(builder(tier.clone())));

    idle.block_on(get(&a, 7));
    busy.block_on(get(&b, 7));
    assert_eq!(b.stats().shared_hits, 1);
    drop(idle);
    busy.block_on(get(&b, 8));
    assert!(b.contains_key(&7) && redis.has_copy(8));
}

#[tokio::test]
async fn a_copy_of_another_value_version_is_a_miss_and_invalidations_still_cross() {
    for deployment in Deployment::each_form() {
        let (source, logs) = (Source::new(), Logs::capture());
        let at = |version| source.cache(builder(deployment.tier().value_version(version)));
        let [old, new, also_new] = [0, 2, 2].map(at);
        get(&old, 7).await;

        source.set(2);
        assert_eq!(get(&new, 7).await, 2);
        source.set(3);
        assert_eq!(get(&also_new, 7).await, 2);
        assert_eq!((get(&at(1), 7).await, get(&at(0), 7).await), (3, 3));
        assert!(!logs.text().contains("does not decode"));

        catch_up(&old, &new).await;
        soon(old.invalidate_shared(&7)).await.unwrap();
        until_dropped(&new, 7).await;
    }
}

#[tokio::test]
async fn each_new_connection_asks_for_the_credentials() {
    let (redis, source, logs) = (Redis::start(), Source::new(), Logs::capture());
    let password = Arc::new(Mutex::new(None));
    let vault = password.clone();
    let tier = redis.tier().credentials(move || {
        let password: Option<&str> = *vault.lock().unwrap();
        async move { Ok(("app".into(), password.ok_or("hunter0 has expired")?.into())) }
    });
    let cache = source.cache(builder(tier));
    let error = soon(cache.invalidate_shared(&7)).await.unwrap_err();
    assert!(error.to_string().contains("`credentials`"), "{error}");

    for next in ["hunter1", "hunter2"] {
        redis.run(&format!("ACL SETUSER app on resetpass >{next} ~* &* +@all"));
        *password.lock().unwrap() = Some(next);
        cache.insert(1, 1);
        redis.run("CLIENT KILL USER app");
        until_dropped(&cache, 1).await;
        until_up(&cache).await;
        until_sharing(&redis, &cache).await;
    }
    assert!(!format!("{error:?} {}", logs.text()).contains("hunter"));
}

#[cfg(feature = "metrics")]
#[tokio::test]
async fn the_tiers_state_is_a_metric() {
    let recorder = metrics_exporter_prometheus::PrometheusBuilder::new().build_recorder();
    let _installed = metrics::set_default_local_recorder(&recorder);
    let (mut redis, source) = (Redis::start(), Source::new());
    let cache = source.cache(builder(redis.tier().heartbeat(ms(20))).name("users"));
    let until_it_is = async |level| {
        let line = format!("larder_shared_tier_up{{cache=\"users\"}} {level}");
        until(&line, async || recorder.handle().render().contains(&line)).await;
    };

    until_it_is(1).await;
    redis.kill();
    until_it_is(0).await;
    redis.restart();
    until_it_is(1).await;
    drop(cache);
}

#[test]
fn bad_lists_of_urls_are_refused_without_being_quoted() {
    const GOOD: &str = "redis://:hunter2@127.0.0.1";
    let cluster = |urls: &[&str]| RedisTier::cluster(urls, "t");
    let sentinel = |urls: &[&str], name| RedisTier::sentinel(urls, name, "t");
    for (result, advice) in [
        (cluster(&[]), "at least one URL"),
        (cluster(&[GOOD, "hunter2"]), "expected `redis://"),
        (cluster(&["redis://:hunter2@127.0.0.1/1"]), "database"),
        (cluster(&["unix:///hunter2"]), "Unix sockets"),
        (sentinel(&[], "cache"), "at least one URL"),
        (sentinel(&[GOOD], ""), "name of the primary"),
        (
            sentinel(&[GOOD, "redis://127.0.0.1/1"], "cache"),
            "database",
        ),
    ] {
        let error = format!("{:?}", result.unwrap_err());
        assert!(
            error.contains(advice) && !error.contains("hunter2"),
            "{error}"
        );
    }
    let redis = Redis::start();
    let error = builder(redis.tier().max_value_size(0))
        .build_manual()
        .unwrap_err();
    assert!(error.to_string().contains("`max_value_size`"));
}

#[tokio::test]
async fn a_load_in_the_caller_holds_a_lease_and_gives_it_up_when_dropped() {
    let redis = Redis::start();
    let [a, b] = [(); 2].map(|()| {
        builder(redis.tier().lease(2 * SECOND))
            .build_manual()
            .unwrap()
    });
    assert_eq!(soon(a.get_or_init(&1, async { 10 })).await, 10);
    assert_eq!(soon(b.get_or_init(&1, async { 20 })).await, 10);

    let renewed = until("it is running out", async || {
        redis.has_lease(2) && redis.query::<i64>("PTTL", &[&lease_key(2)]) < 1800
    });
    let renewed = async {
        renewed.await;
        let is_renewed = async || redis.query::<i64>("PTTL", &[&lease_key(2)]) > 1800;
        until("it is renewed", is_renewed).await;
        redis.query::<()>("PEXPIRE", &[&lease_key(2), b"3600000"]);
    };
    tokio::select! {
        _ = a.get_or_init(&2, std::future::pending()) => unreachable!(),
        () = renewed => {}
    }
    assert_eq!(soon(b.get_or_init(&2, async { 20 })).await, 20);
}
