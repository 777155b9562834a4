//! Redis Cluster: its stored form, resharding, failover and the loss of a shard.

use std::collections::HashMap;

use larder::{CacheBuilder, ErrorKind, RedisTier};

use crate::support::*;

/// The keys below `count`, by the primary that they have at the start.
fn keys_by_shard(cluster: &Cluster, count: u32) -> [Vec<u32>; 3] {
    let mut shards = [const { Vec::new() }; 3];
    for key in 0..count {
        shards[Cluster::first_owner(cluster.slot_of(&Cluster::entry_key(key)))].push(key);
    }
    shards
}

#[tokio::test]
async fn the_stored_bytes_are_the_documented_ones() {
    const ENTRY: &[u8] = b"larder:2:{}:1:t:e:\x07";
    let (cluster, source) = (Cluster::start(), Source::new());
    let node = &cluster.nodes[Cluster::first_owner(cluster.slot_of(ENTRY))];
    let fields = || node.query::<HashMap<String, Vec<u8>>>("HGETALL", &[ENTRY]);
    let time_until = |deadline: &[u8]| {
        let (seconds, _): (u64, u64) = node.query("TIME", &[]);
        str::from_utf8(deadline).unwrap().parse::<u64>().unwrap() / 1000 - seconds
    };
    let cache = source.cache(builder(cluster.tier()).expire_after_write(ms(600_000)));

    let mut gate = source.hold_next_call();
    let load = spawn_get(&cache, 7);
    gate.reached().await;
    let leased = fields();
    assert_eq!((leased.len(), &leased["lease"][16..]), (2, &b":0"[..]));
    assert!((3500..=3600).contains(&time_until(&leased["lease_ends"])));
    assert!(node.query::<i64>("PTTL", &[ENTRY]) > 0);

    gate.open();
    load.await.unwrap().unwrap();
    let filled = fields();
    let id = u64::from_str_radix(str::from_utf8(&leased["lease"][..16]).unwrap(), 16).unwrap();
    let rest = b"\0\0\0\0\0\0\0\0\0\0\0\0\0\x09\x27\xc0\x01";
    assert_eq!(
        filled["copy"],
        [&b"\x01v"[..], &id.to_be_bytes(), rest].concat()
    );
    assert_eq!(filled.len(), 2);
    assert!((500..=600).contains(&time_until(&filled["copy_ends"])));
    assert!((1..=600_000).contains(&node.query::<i64>("PTTL", &[ENTRY])));

    let mut connection = redis::Client::open(node.url())
        .unwrap()
        .get_connection()
        .unwrap();
    let mut subscription = connection.as_pubsub();
    let node_id: String = node.query("CLUSTER MYID", &[]);
    subscription
        .subscribe(format!("larder:2:{{}}:1:t:node:{node_id}"))
        .unwrap();
    soon(cache.invalidate_shared(&7)).await.unwrap();
    subscription.set_read_timeout(Some(PATIENCE)).unwrap();
    let message = subscription.get_message().unwrap();
    assert_eq!(
        message.get_payload_bytes(),
        [&id.to_be_bytes()[..], b"\0\0\0\x01\x07"].concat()
    );
    assert!(fields().is_empty());
}

#[tokio::test]
async fn a_namespace_spreads_over_the_primaries_whatever_braces_it_and_its_keys_hold() {
    let cluster = Cluster::start();
    for (namespace, prefix) in [("{a}", ""), ("plain", "{b}"), ("{", "}"), ("", "{}")] {
        let tier = cluster.tier().with_namespace(namespace);
        let [a, b] = [1, 2].map(|value| {
            let builder = CacheBuilder::new().shared_tier(tier.clone());
            builder
                .build(move |_: String| async move { Ok(value) })
                .unwrap()
        });
        let keys = || (0..300).map(|number| format!("{prefix}{number}"));
        for cache in [&a, &b] {
            let values = soon(cache.get_all(keys())).await.unwrap();
            assert!(values.values().all(|&value| value == 1));
        }
        for node in &cluster.nodes {
            assert!(node.query::<u32>("DBSIZE", &[]) > 50);
            node.run("FLUSHALL");
        }
    }
}

#[tokio::test]
async fn leases_copies_and_invalidations_work_at_every_stage_of_a_migration() {
    let (mut cluster, source) = (Cluster::start(), Source::new());
    let to = cluster.add_node().await;
    let slot = cluster.slot_of(&Cluster::entry_key(7));
    let from = Cluster::first_owner(slot);
    let [a, b] = [(); 2].map(|()| source.cache(builder(cluster.tier())));
    let goes_round = async |version| {
        source.set(version);
        soon(a.invalidate_shared(&7)).await.unwrap();
        until_dropped(&b, 7).await;
        let loads = source.loads().len();
        assert_eq!((get(&a, 7).await, get(&b, 7).await), (version, version));
        source.loads().len() - loads
    };

    // The lease is taken on one node, and filled on the other.
    let mut gate = source.hold_next_call();
    let load = spawn_get(&a, 7);
    gate.reached().await;
    cluster.begin_migration(slot, from, to);
    cluster.move_keys(slot, from, to);
    gate.open();
    load.await.unwrap().unwrap();
    assert_eq!((get(&b, 7).await, source.loads().len()), (1, 1));
    assert_eq!(goes_round(2).await, 1);

    // The new node has keys, but no slot yet.
    soon(a.invalidate_all_shared()).await.unwrap();
    assert_eq!(cluster.nodes[to].query::<u32>("DBSIZE", &[]), 0);
    catch_up(&b, &a).await;
    assert_eq!(goes_round(3).await, 1);

    cluster.end_migration(slot, from, to);
    goes_round(4).await;
    assert_eq!((a.stats().shared_errors, b.stats().shared_errors), (0, 0));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn reads_and_invalidations_go_on_through_resharding() {
    let mut cluster = Cluster::start();
    let new = cluster.add_node().await;
    let traffic = Traffic::start([(); 3].map(|()| cluster.tier())).await;

    let (mut moved, mut all_moves) = (Vec::new(), Vec::new());
    for step in 0..6 {
        // The slots of the keys that are about to change, to old primaries and to the new one.
        let slot_of = |key| cluster.slot_of(&Cluster::entry_key(key));
        let mut moves = Vec::new();
        for slot in (traffic.next_key()..).take(40).map(slot_of) {
            let from = Cluster::first_owner(slot);
            if !moved.contains(&slot) {
                moved.push(slot);
                moves.push((slot, from, if step % 2 == 0 { (from + 1) % 3 } else { new }));
            }
        }
        for &(slot, from, to) in &moves {
            cluster.begin_migration(slot, from, to);
        }
        traffic.let_run().await;
        for &(slot, from, to) in &moves {
            cluster.end_migration(slot, from, to);
        }
        all_moves.append(&mut moves);
    }
    // Gossip that was under way during so many moves can give a slot back to its old owner on some
    // nodes. So once it has arrived, every node is told the owners again.
    traffic.let_run().await;
    for (slot, from, to) in all_moves {
        cluster.end_migration(slot, from, to);
    }
    assert_eq!(traffic.finish().await, 0);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn the_bound_holds_when_a_primary_is_killed() {
    let mut cluster = Cluster::with_replicas();
    let traffic = Traffic::start([(); 3].map(|()| cluster.tier())).await;

    cluster.nodes[0].kill();
    until("its replica is promoted", async || {
        cluster.nodes[3].is_primary()
    })
    .await;
    assert!(traffic.finish().await > 0);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn the_bound_holds_through_failovers_by_hand() {
    let cluster = Cluster::with_replicas();
    let traffic = Traffic::start([(); 3].map(|()| cluster.tier())).await;

    for (replica, command) in [(3, "CLUSTER FAILOVER"), (4, "CLUSTER FAILOVER TAKEOVER")] {
        cluster.nodes[replica].run(command);
        until("it is promoted", async || {
            cluster.nodes[replica].is_primary()
        })
        .await;
        traffic.let_run().await;
    }
    traffic.finish().await;
}

#[tokio::test]
async fn recent_invalidations_are_repeated_on_a_replica_that_never_saw_them() {
    let (mut cluster, source) = (Cluster::with_replicas(), Source::new());
    let key = keys_by_shard(&cluster, 20)[0][0];
    let [a, b] = [(); 2].map(|()| source.cache(builder(brisk(cluster.tier()))));
    get(&a, key).await;
    let keys_on_replica = |cluster: &Cluster| cluster.nodes[3].query::<u32>("DBSIZE", &[]);
    until("it is replicated", async || keys_on_replica(&cluster) == 1).await;

    cluster.nodes[0].run("ACL SETUSER default -psync -sync");
    cluster.nodes[0].run("CLIENT KILL TYPE replica");
    source.set(2);
    soon(a.invalidate_shared(&key)).await.unwrap();
    assert_eq!(keys_on_replica(&cluster), 1);
    cluster.nodes[0].kill();
    until_down(&b).await;
    cluster.nodes[3].run("CLUSTER FAILOVER TAKEOVER");

    until_up(&b).await;
    until("it is fresh", async || get(&b, key).await == 2).await;
}

#[tokio::test]
async fn the_loss_of_a_shard_affects_only_its_own_keys() {
    for (lost, hangs) in [(0, false), (1, true), (2, false)] {
        let (mut cluster, source) = (Cluster::start(), Source::new());
        let shards = keys_by_shard(&cluster, 90);
        let [a, b] = [(); 2].map(|()| source.cache(builder(brisk(cluster.tier()))));
        for cache in [&a, &b] {
            soon(cache.get_all(0..90)).await.unwrap();
        }

        match hangs {
            true => cluster.nodes[lost].pause(),
            false => cluster.nodes[lost].kill(),
        }
        until_down(&a).await;
        until_down(&b).await;
        assert_eq!(b.entry_count(), 90);
        let error = soon(a.invalidate_shared(&shards[lost][0]))
            .await
            .unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Undelivered);

        source.set(2);
        let late = source.cache(builder(brisk(cluster.tier())));
        for (shard, keys) in shards.iter().enumerate() {
            let expected = if shard == lost { 2 } else { 1 };
            a.invalidate_all();
            for cache in [&a, &late] {
                let values = soon(cache.get_all(keys.clone())).await.unwrap();
                assert!(values.values().all(|&value| value == expected));
            }
            if shard != lost {
                soon(a.invalidate_shared(&keys[0])).await.unwrap();
                until_dropped(&b, keys[0]).await;
            }
        }
        assert_eq!(b.entry_count(), 88);

        if hangs {
            cluster.nodes[lost].resume();
            until_dropped(&b, shards[lost][0]).await;
            until_up(&a).await;
        }
    }
}

#[tokio::test]
async fn an_account_needs_only_the_documented_rights() {
    let (cluster, source) = (Cluster::start(), Source::new());
    for node in &cluster.nodes {
        node.run(
            "ACL SETUSER app on >hunter2 ~larder:* &larder:* +evalsha +script|load +get +set +del \
             +pttl +pexpire +scan +publish +subscribe +ping \
             +hmget +hset +hdel +time +asking +cluster|slots +cluster|nodes +cluster|info",
        );
    }
    let url = format!("redis://app:hunter2@127.0.0.1:{}", cluster.nodes[0].port);
    let tier = || patient(RedisTier::cluster([&url], "t").unwrap());
    let [a, b] = [(); 2].map(|()| source.bulk_cache(builder(tier())));

    for cache in [&a, &b] {
        soon(cache.get_all(0..30)).await.unwrap();
    }
    assert_eq!(source.loads().len(), 1);
    soon(a.write(7, 2)).await.unwrap();
    until_dropped(&b, 7).await;
    soon(a.invalidate_all_shared()).await.unwrap();
    until("all are dropped", async || b.entry_count() == 0).await;
    assert_eq!(a.stats().shared_errors, 0);
}

#[tokio::test]
async fn a_server_that_is_no_cluster_is_refused_by_name_and_reads_still_work() {
    let redis = Redis::start();
    let tier = RedisTier::cluster([redis.url()], "t").unwrap();
    let cache = Source::new().cache(builder(patient(tier)));

    assert_eq!(get(&cache, 7).await, 1);
    let error = soon(cache.invalidate_shared(&7)).await.unwrap_err();
    assert!(error.to_string().contains("cluster mode"), "{error}");
}
