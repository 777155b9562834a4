//! The address of a single primary comes to lead to another server.

use std::time::Instant;

use larder::ErrorKind;

use crate::support::*;

async fn until_fresh_within_the_bound(cache: &Cache, key: u32, version: u32) {
    let began = Instant::now();
    until("it is fresh", async || get(cache, key).await == version).await;
    assert!(began.elapsed() <= BOUND, "it took {:?}", began.elapsed());
}

#[tokio::test]
async fn a_peer_follows_the_address_when_the_old_primary_becomes_a_replica() {
    let ([old, new], source) = (replicated(), Source::new());
    let proxy = Proxy::to(&old).await;
    let peer = source.cache(builder(brisk(proxy.tier())));
    get(&peer, 7).await;

    new.run("REPLICAOF NO ONE");
    // The old primary gets none of the new one's messages until it has caught up.
    new.run("ACL SETUSER default -psync -sync");
    old.run(&format!("REPLICAOF 127.0.0.1 {}", new.port));
    proxy.move_to(&new);
    source.set(2);
    let writer = source.cache(builder(proxy.tier()));
    soon(writer.invalidate_shared(&7)).await.unwrap();
    until_fresh_within_the_bound(&peer, 7, 2).await;
}

#[tokio::test]
async fn a_peer_follows_the_address_when_the_old_primary_is_left_running() {
    for closes_commands in [false, true] {
        let (old, new, source) = (Redis::start(), Redis::start(), Source::new());
        let proxy = Proxy::to(&old).await;
        let peer = source.cache(builder(brisk(proxy.tier())));
        get(&peer, 7).await;
        until("it has sent a heartbeat", async || old.calls("ping") > 0).await;

        proxy.move_to(&new);
        if closes_commands {
            old.run("CLIENT KILL TYPE normal");
        }
        source.set(2);
        let writer = source.cache(builder(proxy.tier()));
        soon(writer.invalidate_shared(&7)).await.unwrap();
        until_fresh_within_the_bound(&peer, 7, 2).await;
        assert!(peer.stats().shared_errors > 0);
        until("it has left", async || old.clients() == 0).await;
    }
}

#[tokio::test]
async fn a_subscription_that_answers_pings_and_loses_messages_is_replaced() {
    let (redis, source) = (Redis::start(), Source::new());
    let proxy = Proxy::to(&redis).await;
    let [writer, peer] = [redis.tier(), brisk(proxy.tier())].map(|it| source.cache(builder(it)));
    get(&peer, 7).await;

    proxy.lose_messages(true);
    soon(writer.write(7, 2)).await.unwrap();
    until_fresh_within_the_bound(&peer, 7, 2).await;
}

#[tokio::test]
async fn recent_invalidations_are_repeated_on_a_primary_that_never_saw_them() {
    // Without `INFO`, a cache cannot tell one server from another.
    for rights in ["+info", "-info"] {
        let ([mut old, new], source) = (replicated(), Source::new());
        let proxy = Proxy::to(&old).await;
        let writer = source.cache(builder(patient_without_heartbeats(&proxy)));
        get(&writer, 7).await;
        until("it is replicated", async || new.has_copy(7)).await;
        new.run("REPLICAOF NO ONE");
        new.run(&format!("ACL SETUSER default {rights}"));
        let peer = source.cache(builder(new.tier()));
        assert_eq!(get(&peer, 7).await, 1);

        source.set(2);
        soon(writer.invalidate_shared(&7)).await.unwrap();
        proxy.move_to(&new);
        old.kill();
        assert_eq!(get(&writer, 7).await, 2, "it read back what it had dropped");
        until("the peer hears", async || get(&peer, 7).await == 2).await;
    }
}

/// Only its own calls can show it that the server has changed.
fn patient_without_heartbeats(proxy: &Proxy) -> larder::RedisTier {
    proxy.tier().heartbeat(FOR_EVER)
}

#[tokio::test]
async fn nothing_is_repeated_on_the_same_server() {
    let (redis, source) = (Redis::start(), Source::new());
    let [a, b] = [(); 2].map(|()| source.cache(builder(redis.tier())));
    soon(a.invalidate_shared(&7)).await.unwrap();
    get(&b, 7).await;

    redis.run("CLIENT KILL TYPE normal");
    catch_up(&b, &a).await;
    catch_up(&b, &a).await;
    assert!(redis.has_copy(7) && b.contains_key(&7));
}

#[tokio::test]
async fn a_replica_is_never_read() {
    let ([primary, replica], source) = (replicated(), Source::new());
    soon(source.cache(builder(primary.tier())).get_all(0..3))
        .await
        .unwrap();
    until("they are replicated", async || replica.keys().len() == 3).await;
    source.set(2);

    let cache = source.cache(builder(replica.tier()));
    assert_eq!(get(&cache, 0).await, 2);
    let error = soon(cache.invalidate_shared(&9)).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Undelivered);
    assert!(error.to_string().contains("READONLY"), "{error}");

    replica.run("CONFIG SET replica-read-only no");
    assert_eq!(get(&source.cache(builder(replica.tier())), 1).await, 2);
}

#[tokio::test]
async fn a_primary_is_not_read_from_the_moment_that_it_is_demoted() {
    let (redis, mut successor, source) = (Redis::start(), Redis::start(), Source::new());
    let cache = source.cache(builder(redis.tier().heartbeat(FOR_EVER)));
    get(&cache, 7).await;
    cache.invalidate(&7);

    successor.kill();
    redis.run(&format!("REPLICAOF 127.0.0.1 {}", successor.port));
    source.set(2);
    assert!(redis.has_copy(7));
    assert_eq!(get(&cache, 7).await, 2);

    // Messages may have passed it by, so its entries go when it is a primary again.
    redis.run("REPLICAOF NO ONE");
    until_dropped(&cache, 7).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn the_bound_holds_under_traffic_while_the_address_moves_for_one_process_at_a_time() {
    let [old, new] = replicated();
    let proxies = [Proxy::to(&old).await, Proxy::to(&old).await];
    let traffic = Traffic::start(proxies.iter().map(Proxy::tier)).await;

    new.run("REPLICAOF NO ONE");
    for proxy in &proxies {
        proxy.move_to(&new);
        traffic.let_run().await;
    }
    traffic.finish().await;
    assert_eq!(old.clients(), 0);
}
