//! A primary that sentinels name.

use larder::{ErrorKind, RedisTier};

use crate::support::*;

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn the_bound_holds_when_the_primary_is_killed() {
    let mut group = Sentinels::start();
    let traffic = Traffic::start([(); 3].map(|()| group.tier())).await;

    group.servers[0].kill();
    group.until_promoted().await;
    let cache = traffic.fleet[0].clone();
    traffic.finish().await;
    assert!(group.servers[1].has_copy(0) && cache.stats().shared_errors > 0);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn the_bound_holds_through_a_failover_by_hand() {
    let group = Sentinels::start();
    let traffic = Traffic::start([(); 3].map(|()| group.tier())).await;

    group.fail_over().await;
    traffic.finish().await;
}

#[tokio::test]
async fn the_old_primary_is_left_while_it_still_takes_itself_for_one() {
    let (group, source) = (Sentinels::start(), Source::new());
    let [old, new] = &group.servers;
    let cache = source.cache(builder(brisk(group.tier())));
    get(&cache, 7).await;
    until("it is replicated", async || new.has_copy(7)).await;

    // The replica misses the invalidation, and the sentinels cannot demote the old primary.
    old.run("ACL SETUSER default -psync -sync -slaveof -replicaof");
    old.run("CLIENT KILL TYPE replica");
    source.set(2);
    soon(cache.invalidate_shared(&7)).await.unwrap();
    assert!(new.has_copy(7));
    group.fail_over().await;

    until("it is repeated", async || !new.has_copy(7)).await;
    assert!(old.is_primary());
    until_sharing(new, &cache).await;
    assert_eq!(get(&cache, 7).await, 2);
}

#[tokio::test]
async fn sentinels_that_are_dead_or_hang_delay_nothing() {
    let (mut group, source) = (Sentinels::start(), Source::new());
    group.sentinels[0].kill();
    group.sentinels[1].pause();
    let [a, b] = [(); 2].map(|()| source.cache(builder(group.tier().heartbeat(ms(20)))));
    assert_eq!((get(&a, 7).await, get(&b, 7).await), (1, 1));

    group.sentinels[2].kill();
    let pings = group.servers[0].calls("ping");
    until("time has passed", async || {
        group.servers[0].calls("ping") > pings + 10
    })
    .await;
    assert_eq!((get(&a, 8).await, get(&b, 8).await), (1, 1));
    assert_eq!((source.loads().len(), b.entry_count()), (2, 2));
}

#[tokio::test]
async fn the_urls_password_and_database_are_for_the_primary() {
    let (group, source) = (Sentinels::start(), Source::new());
    let primary = &group.servers[0];
    primary.run("ACL SETUSER app on >hunter2 ~larder:* &larder:* +@all");
    let url = format!(
        "redis://app:hunter2@127.0.0.1:{}/3",
        group.sentinels[0].port
    );
    let tier = RedisTier::sentinel([url], PRIMARY_NAME, "t").unwrap();
    let cache = source.cache(builder(patient(tier)));

    get(&cache, 7).await;
    assert!(
        primary
            .query::<String>("INFO keyspace", &[])
            .contains("db3:keys=1")
    );
    assert!(
        primary
            .query::<String>("CLIENT LIST", &[])
            .contains("user=app")
    );

    let lost = RedisTier::sentinel([group.sentinels[0].url()], "other", "t").unwrap();
    let cache = source.cache(builder(patient(lost)));
    assert_eq!(get(&cache, 7).await, 1);
    let error = soon(cache.invalidate_shared(&7)).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Undelivered);
    assert!(
        error.to_string().contains("no primary by that name"),
        "{error}"
    );
}
