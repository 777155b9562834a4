//! Invalidating a tag in Redis and in every process.

use futures::future::join;
use larder::{CacheBuilder, ErrorKind, RedisTier};

use crate::support::*;

/// A key has the tag of its tens, and that of its value.
fn tagged(tier: RedisTier) -> Builder {
    builder(tier).tags(|key, value| [format!("tens {}", key / 10), format!("value {value}")])
}

#[tokio::test]
async fn a_tag_is_dropped_from_redis_and_every_process_with_no_scan() {
    for deployment in Deployment::each() {
        let source = Source::new();
        let process = || source.cache(tagged(deployment.tier()));
        let [a, b] = [(); 2].map(|()| process());
        for cache in [&a, &b] {
            soon(cache.get_all(0..30)).await.unwrap();
        }

        for (version, sender, peer) in [(2, &a, &b), (3, &b, &a)] {
            source.set(version);
            soon(sender.invalidate_tag_shared("tens 1")).await.unwrap();
            assert_eq!(sender.entry_count(), 20);
            until("the peer hears", async || peer.entry_count() == 20).await;

            // The new values are shared at once, and the other copies still are.
            let loads = source.loads().len();
            for cache in [&process(), sender, peer] {
                let values = soon(cache.get_all(0..30)).await.unwrap();
                let expected = |key| if key / 10 == 1 { version } else { 1 };
                assert!((0..30).all(|key| values[&key] == expected(key)));
            }
            assert_eq!(source.loads().len(), loads + 10);
        }
        assert_eq!(deployment.calls("scan") + deployment.calls("keys"), 0);
    }
}

#[tokio::test]
async fn a_load_that_begins_just_after_the_invalidation_is_shared() {
    for deployment in Deployment::each_form() {
        let source = Source::new();
        let [a, b] = [(); 2].map(|()| source.cache(tagged(deployment.tier())));
        for key in (0..500).step_by(10) {
            soon(a.invalidate_tag_shared(&format!("tens {}", key / 10)))
                .await
                .unwrap();
            get(&a, key).await;
            get(&b, key).await;
        }
        assert_eq!(source.loads().len(), 50);
    }
}

#[tokio::test]
async fn it_beats_a_load_in_another_process_and_leaves_other_loads_alone() {
    for deployment in Deployment::each_form() {
        let source = Source::new();
        let process = || source.cache(tagged(deployment.tier()));
        let (a, b) = (process(), process());
        let mut loads = Vec::new();
        for key in [10, 20] {
            let mut gate = source.hold_next_call();
            let load = spawn_get(&b, key);
            gate.reached().await;
            loads.push((gate, load));
        }

        source.set(2);
        soon(a.invalidate_tag_shared("tens 1")).await.unwrap();
        catch_up(&b, &a).await;
        for (gate, load) in loads {
            gate.open();
            assert_eq!(load.await.unwrap().unwrap(), 1);
        }
        for cache in [&process(), &a, &b] {
            assert_eq!((get(cache, 10).await, get(cache, 20).await), (2, 1));
        }
    }
}

#[tokio::test]
async fn it_beats_a_fill_that_is_already_on_its_way() {
    let (redis, source) = (Redis::start(), Source::new());
    let proxy = Proxy::to(&redis).await;
    let [a, b] = [redis.tier(), proxy.tier()].map(|tier| source.cache(tagged(tier)));
    let mut gate = source.hold_next_call();
    let load = spawn_get(&b, 10);
    gate.reached().await;

    // The marks are read, and then the call that names the lease is held.
    proxy.hold(Some("larder:1:1:t:l:"));
    let calls = redis.calls("evalsha");
    gate.open();
    until("it has read the marks", async || {
        redis.calls("evalsha") > calls
    })
    .await;
    source.set(2);
    soon(a.invalidate_tag_shared("value 1")).await.unwrap();
    proxy.hold(None);
    load.await.unwrap().unwrap();

    assert!(redis.has_copy(10));
    assert_eq!(get(&a, 10).await, 2);
}

#[tokio::test]
async fn it_covers_the_copies_and_loads_of_the_last_release() {
    let (redis, source) = (Redis::start(), Source::new());
    let (mut old, new) = (Release::on(&redis), source.cache(tagged(redis.tier())));
    old.load(10, 9);
    old.load(20, 9);
    assert_eq!(old.look(11), Looked::Leased);

    soon(new.invalidate_tag_shared("tens 1")).await.unwrap();
    old.fill(11, 9);
    assert_eq!(old.hear(), None);
    // It knows nothing of tags, so it reads a copy until a new process has replaced that.
    assert_eq!(old.look(10), Looked::Value(9));

    let values = soon(new.get_all([10, 11, 20])).await.unwrap();
    assert_eq!(values, [(10, 1), (11, 1), (20, 9)].into());
    assert_eq!(old.look(10), Looked::Value(1));
}

#[tokio::test]
async fn it_is_delivered_after_an_outage_and_nothing_is_read_back_meanwhile() {
    let (redis, source) = (Redis::start(), Source::new());
    let [a, b] = [(); 2].map(|()| source.cache(tagged(redis.tier())));
    for cache in [&a, &b] {
        soon(cache.get_all([10, 20])).await.unwrap();
    }

    redis.run("ACL SETUSER default -set");
    source.set(2);
    let error = soon(a.invalidate_tag_shared("tens 1")).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Undelivered);
    a.invalidate(&20);
    assert_eq!((get(&a, 10).await, get(&a, 20).await), (2, 1));

    redis.run("ACL SETUSER default +set");
    until_dropped(&b, 10).await;
    assert_eq!((get(&b, 10).await, b.peek(&20)), (2, Some(1)));
}

#[tokio::test]
async fn it_is_repeated_on_a_primary_that_never_saw_it() {
    let ([old, new], source) = (replicated(), Source::new());
    let proxy = Proxy::to(&old).await;
    let writer = source.cache(tagged(brisk(proxy.tier())));
    get(&writer, 10).await;
    until("it is replicated", async || new.has_copy(10)).await;
    new.run("REPLICAOF NO ONE");
    let peer = source.cache(tagged(new.tier()));
    assert_eq!(get(&peer, 10).await, 1);

    source.set(2);
    soon(writer.invalidate_tag_shared("tens 1")).await.unwrap();
    proxy.move_to(&new);
    until("the peer hears", async || get(&peer, 10).await == 2).await;
}

#[tokio::test]
async fn it_works_on_a_full_redis() {
    for deployment in Deployment::each_form() {
        let source = Source::new();
        let [a, b] = [(); 2].map(|()| source.cache(tagged(deployment.tier())));
        get(&a, 10).await;

        deployment.run("CONFIG SET maxmemory 1");
        source.set(2);
        soon(a.invalidate_tag_shared("tens 1")).await.unwrap();
        assert_eq!(get(&b, 10).await, 2);
    }
}

#[tokio::test]
async fn a_tags_text_is_data_and_every_key_expires() {
    let long = "x".repeat(300_000);
    let tags = [
        "",
        "*",
        "{a}",
        "a b\r\n\0",
        "é",
        "') redis.call('FLUSHALL') --",
        &long,
    ];
    let tags = tags.map(String::from);
    for deployment in Deployment::each_form() {
        let (source, all) = (Source::new(), tags.clone());
        let tag_of = move |&key: &u32, _: &u32| all.get(key as usize).cloned();
        let process = || source.cache(builder(deployment.tier()).tags(tag_of.clone()));
        let (a, b) = (process(), process());
        for cache in [&a, &b] {
            soon(cache.get_all(0..8)).await.unwrap();
        }

        source.set(2);
        for (key, tag) in (0..).zip(&tags) {
            soon(a.invalidate_tag_shared(tag)).await.unwrap();
            until_dropped(&b, key).await;
            let values = soon(process().get_all(0..8)).await.unwrap();
            assert!((0..8).all(|it| values[&it] == if it <= key { 2 } else { 1 }));
        }
        for server in deployment.primaries() {
            for key in server.query::<Vec<Vec<u8>>>("KEYS *", &[]) {
                assert_ne!(server.query::<i64>("PTTL", &[&key]), -1);
            }
        }
    }
}

#[tokio::test]
async fn a_mark_has_the_documented_form_and_outlives_the_copies_of_any_process() {
    const MARK: &[u8] = b"larder:1:1:t:t:tens 1";
    const DAY: u64 = 86_400_000;
    let (redis, source) = (Redis::start(), Source::new());
    let living = |time| source.cache(tagged(redis.tier().time_to_live(ms(time))));
    let life = || redis.query::<u64>("PTTL", &[MARK]);

    soon(living(1000).invalidate_tag_shared("tens 1"))
        .await
        .unwrap();
    assert!(life() > 3_600_000);
    let mark: String = redis.query("GET", &[MARK]);
    assert_eq!(&mark[16..], ":4200000");
    get(&living(DAY), 10).await;
    let copy: Vec<u8> = redis.query("GET", &[&copy_key(10)]);
    assert_eq!(
        copy[10..14],
        u32::from_str_radix(&mark[8..16], 16).unwrap().to_be_bytes()
    );

    for time in [DAY, 1000] {
        soon(living(time).invalidate_tag_shared("tens 1"))
            .await
            .unwrap();
        assert!(life() > DAY);
    }
}

#[tokio::test]
async fn a_panic_in_tags_fails_only_the_read_of_that_copy() {
    let (redis, source) = (Redis::start(), Source::new());
    soon(source.cache(builder(redis.tier())).get_all([1, 2]))
        .await
        .unwrap();
    let picky = builder(redis.tier()).tags(|&key, _| {
        assert_ne!(key, 1, "a bug");
        ["fine"]
    });
    let cache = source.cache(picky);

    let (first, second) = soon(join(cache.get(&1), cache.get(&2))).await;
    assert_eq!(first.unwrap_err().kind(), ErrorKind::Panicked);
    assert_eq!((second.unwrap(), cache.stats().shared_hits), (1, 1));
}

#[tokio::test]
async fn without_a_tier_it_acts_locally() {
    let builder = CacheBuilder::new().tags(|_: &u32, team: &&'static str| [*team]);
    let cache = builder.build_manual().unwrap();
    cache.insert_all([(1, "red"), (2, "blue")]);

    cache.invalidate_tag_shared("red").await.unwrap();
    assert_eq!(Vec::from_iter(&cache), [(2, "blue")]);
}
