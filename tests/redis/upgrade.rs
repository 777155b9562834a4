//! A process of release 0.1 and a new one share a Redis.

use crate::support::*;

#[tokio::test]
async fn they_read_each_others_copies() {
    let (redis, source) = (Redis::start(), Source::new());
    let (mut old, new) = (Release::on(&redis), source.cache(builder(redis.tier())));

    old.load(7, 9);
    assert_eq!((get(&new, 7).await, get(&new, 8).await), (9, 1));
    assert_eq!(old.look(8), Looked::Value(1));

    get(&source.cache(builder(redis.tier().value_version(1))), 8).await;
    assert_eq!(old.look(8), Looked::Undecodable);
}

#[tokio::test]
async fn they_honour_each_others_leases() {
    let (redis, source) = (Redis::start(), Source::new());
    let (mut old, new) = (Release::on(&redis), source.cache(builder(redis.tier())));

    assert_eq!(old.look(7), Looked::Leased);
    let waiter = spawn_waiter(&redis, &new, 7).await;
    old.fill(7, 9);
    assert_eq!(waiter.await.unwrap().unwrap(), 9);

    let mut gate = source.hold_next_call();
    let holder = spawn_get(&new, 8);
    gate.reached().await;
    assert_eq!(old.look(8), Looked::Busy);
    gate.fail();
    holder.await.unwrap().unwrap_err();
    assert_eq!(old.look(8), Looked::Leased);

    soon(new.invalidate_shared(&8)).await.unwrap();
    old.fill(8, 9);
    assert!(!redis.has_copy(8));
}

#[tokio::test]
async fn they_hear_each_others_invalidations_and_no_heartbeats() {
    let (redis, source) = (Redis::start(), Source::new());
    let mut old = Release::on(&redis);
    let new = source.cache(builder(redis.tier().heartbeat(ms(5))));
    soon(new.get_all([7, 8])).await.unwrap();
    until("there have been heartbeats", async || {
        redis.calls("publish") > 5
    })
    .await;

    old.invalidate(7);
    until_dropped(&new, 7).await;
    assert!(new.contains_key(&8));

    soon(new.invalidate_keys_shared([1, 300])).await.unwrap();
    assert_eq!(old.hear(), Some(vec![1, 300]));
    soon(new.invalidate_all_shared()).await.unwrap();
    assert_eq!((old.hear(), old.look(8)), (None, Looked::Leased));
}
