//! What is left in Redis, and what is made of bytes that something else left there.

use std::collections::HashMap;
use std::time::Duration;

use larder::{CacheBuilder, ErrorKind, RedisTier};
use serde::{Deserialize, Serialize};

use crate::support::*;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct User {
    id: u32,
    name: String,
}

#[tokio::test]
async fn the_stored_bytes_are_the_documented_ones() {
    const KEY: &[u8] = b"larder:1:1:t:v:\xa3ann";
    const LIFE_AND_VALUE: &[u8] = b"\0\0\0\0\0\x09\x27\xc0\x82\xa2id\x07\xa4name\xa3ann";
    let redis = Redis::start();
    let cache = CacheBuilder::new()
        .expire_after_write(ms(600_000))
        .shared_tier(redis.tier())
        .build(|name: String| async { Ok(User { id: 7, name }) })
        .unwrap();

    let ann = soon(cache.get("ann")).await.unwrap();
    assert_eq!(redis.keys(), [KEY]);
    let stored: Vec<u8> = redis.query("GET", &[KEY]);
    // Between them is the writer's random id, and its count of loads.
    assert_eq!(
        (&stored[..2], &stored[18..]),
        (&b"\x01v"[..], LIFE_AND_VALUE)
    );

    let by_hand = [b"\x01v", &[0; 16][..], LIFE_AND_VALUE].concat();
    redis.query::<()>("PSETEX", &[b"larder:1:1:t:v:\xa3bob", b"600000", &by_hand]);
    assert_eq!(soon(cache.get("bob")).await.unwrap(), ann);
}

#[tokio::test]
async fn every_key_in_redis_has_an_expiry() {
    let (redis, source) = (Redis::start(), Source::new());
    let endless = redis
        .tier()
        .time_to_live(Duration::MAX)
        .lease(Duration::MAX);
    let endless = endless.timeout(Duration::MAX).heartbeat(Duration::MAX);
    let cache = source.cache(builder(endless).expire_after_write(Duration::MAX));
    soon(cache.get_all([1, MISSING])).await.unwrap();
    get(&source.cache(builder(redis.tier())), 2).await;
    let mut gate = source.hold_next_call();
    let _loading = spawn_get(&cache, 3);
    gate.reached().await;

    soon(cache.invalidate_shared(&4)).await.unwrap();

    let keys: Vec<Vec<u8>> = redis.query("KEYS *", &[]);
    assert_eq!(keys.len(), 5);
    assert!(
        keys.iter()
            .all(|key| redis.query::<i64>("PTTL", &[key]) > 0)
    );
    let mark_life: i64 = redis.query("PTTL larder:1:1:t:changed", &[]);
    assert!((1..=10_000).contains(&mark_life));
    assert!(redis.query::<i64>("PTTL", &[&copy_key(2)]) <= 3_600_000);
}

#[tokio::test]
async fn namespaces_and_databases_share_neither_values_nor_invalidations() {
    let redis = Redis::start();
    let places = [
        ("a", 0),
        ("a", 1),
        ("a:v:", 0),
        ("", 0),
        ("1:a", 0),
        ("é*\n", 0),
    ];
    let keys = ["", "v:", "a:v:", "') redis.call('FLUSHALL') --"].map(String::from);
    let cache_in = |number: usize| {
        let (namespace, database) = places[number];
        let url = format!("redis://127.0.0.1:{}/{database}", redis.port);
        let builder =
            CacheBuilder::new().shared_tier(patient(RedisTier::new(&url, namespace).unwrap()));
        builder
            .build(move |_: String| async move { Ok(number) })
            .unwrap()
    };
    let caches: Vec<_> = (0..places.len()).map(cache_in).collect();
    for (number, cache) in caches.iter().enumerate() {
        let expected = HashMap::from(keys.clone().map(|key| (key, number)));
        assert_eq!(soon(cache.get_all(keys.clone())).await.unwrap(), expected);
    }

    // Messages arrive in order, so each cache's own shows that it has had the earlier ones.
    soon(cache_in(0).invalidate_shared(&keys[0])).await.unwrap();
    for (number, cache) in caches.iter().enumerate() {
        soon(cache_in(number).invalidate_shared(&keys[1]))
            .await
            .unwrap();
        until("it hears", async || !cache.contains_key(&keys[1])).await;
        assert_eq!(cache.contains_key(&keys[0]), number != 0);
    }
}

#[tokio::test]
async fn bytes_that_do_not_decode_are_a_logged_miss_and_are_replaced() {
    let (redis, source, logs) = (Redis::start(), Source::new(), Logs::capture());
    let header = [b"\x01v", &[0; 16][..], &3_600_000_u64.to_be_bytes()].concat();
    let copy_of = |payload: &[u8]| [&header, payload].concat();
    let rubbish = [
        Vec::new(),
        b"private".into(),
        copy_of(b"\xa7private"),
        copy_of(b"\x05\x05"),
        copy_of(b"\xdb\xff\xff\xff\xff"),
    ];
    for (key, bytes) in (0..).zip(&rubbish) {
        redis.query::<()>("PSETEX", &[&copy_key(key), b"600000", bytes]);
    }
    redis.query::<()>("SET", &[&copy_key(5), &copy_of(b"\x05")]);
    redis.query::<()>("LPUSH", &[&copy_key(6), b"private"]);
    redis.query::<()>("LPUSH", &[&lease_key(7), b"private"]);
    redis.query::<()>("SET", &[&lease_key(8), b"never expires"]);

    for _ in 0..2 {
        let cache = source.bulk_cache(builder(redis.tier()));
        let values = soon(cache.get_all(0..9)).await.unwrap();
        assert_eq!(Vec::from_iter(values.into_values()), [1; 9]);
    }
    assert_eq!(source.loads().len(), 1);
    assert_eq!(logs.text().matches("does not decode").count(), 7);
    assert!(!logs.text().contains("private"));
}

#[tokio::test]
async fn a_message_that_cannot_be_read_drops_everything() {
    let (redis, source) = (Redis::start(), Source::new());
    let cache = source.cache(builder(redis.tier()));
    get(&cache, 7).await;

    redis.run("PUBLISH larder:1:1:t:db0 ?");
    until_dropped(&cache, 7).await;
}

#[tokio::test]
async fn keys_that_would_collide_when_serialized_are_not_shared() {
    let (redis, logs) = (Redis::start(), Logs::capture());
    let cache = CacheBuilder::new()
        .shared_tier(redis.tier())
        .build(|key: Option<Option<u8>>| async move { Ok(key.is_some()) })
        .unwrap();

    // MessagePack has one nil for both.
    assert!(!soon(cache.get(&None)).await.unwrap());
    assert!(soon(cache.get(&Some(None))).await.unwrap());
    assert!(logs.text().contains("does not survive serialization"));
    let error = soon(cache.invalidate_shared(&Some(None)))
        .await
        .unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Undelivered);
    assert!(!cache.contains_key(&Some(None)));
}

#[tokio::test]
async fn a_value_that_does_not_serialize_reaches_its_caller_and_frees_its_lease() {
    #[derive(Clone, Deserialize)]
    struct Awkward(bool);
    impl Serialize for Awkward {
        fn serialize<S: serde::Serializer>(&self, _: S) -> Result<S::Ok, S::Error> {
            assert!(!self.0, "a bug");
            Err(serde::ser::Error::custom("not today"))
        }
    }
    let redis = Redis::start();
    let builder = CacheBuilder::new().shared_tier(redis.tier());
    let cache = builder
        .build(|panics| async move { Ok(Awkward(panics)) })
        .unwrap();

    assert_eq!(soon(cache.get_all([true, false])).await.unwrap().len(), 2);
    assert!(redis.keys().is_empty());
    assert_eq!(cache.entry_count(), 2);
}
