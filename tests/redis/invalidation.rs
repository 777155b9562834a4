//! A change in one process reaches Redis and every other process.

use futures::FutureExt;
use futures::future::join;
use larder::{CacheBuilder, ErrorKind};

use crate::support::*;

async fn warm_pair(redis: &Redis, source: &Source, keys: &[u32]) -> [Cache; 2] {
    let pair = [(); 2].map(|()| source.cache(builder(redis.tier())));
    for cache in &pair {
        soon(cache.get_all(keys.to_vec())).await.unwrap();
    }
    pair
}

#[tokio::test]
async fn every_kind_of_change_drops_the_shared_copy_and_the_others() {
    let (redis, source) = (Redis::start(), Source::new());
    let [a, b] = warm_pair(&redis, &source, &[0, 1, 2, 3, 4, 5, 6, 7]).await;

    soon(a.write(1, 2)).await.unwrap();
    soon(a.delete(&2)).await.unwrap();
    soon(a.write_all([(3, 2), (4, 2)])).await.unwrap();
    soon(a.delete_all([5, 6])).await.unwrap();
    soon(a.invalidate_shared(&7)).await.unwrap();
    assert_eq!(redis.keys(), [copy_key(0)]);

    catch_up(&b, &a).await;
    assert_eq!(Vec::from_iter(b.iter()), [(0, 1)]);
    // The writer hears its own messages too, and keeps what it wrote.
    catch_up(&a, &b).await;
    let mut kept = Vec::from_iter(a.iter());
    kept.sort();
    assert_eq!(kept, [(0, 1), (1, 2), (3, 2), (4, 2)]);
}

#[tokio::test]
async fn a_write_that_is_a_caches_first_act_is_kept() {
    let (redis, source) = (Redis::start(), Source::new());
    let proxy = Proxy::to(&redis).await;
    proxy.hold(Some("SUBSCRIBE"));
    let [a, b] = [proxy.tier(), redis.tier()].map(|tier| source.cache(builder(tier)));

    let subscribe_late = async {
        tokio::time::sleep(ms(100)).await;
        proxy.hold(None);
    };
    soon(join(a.write(1, 2), subscribe_late)).await.0.unwrap();
    catch_up(&a, &b).await;
    assert_eq!(a.peek(&1), Some(2));
}

#[tokio::test]
async fn what_is_inserted_before_the_first_subscription_is_kept() {
    let (redis, source) = (Redis::start(), Source::new());
    let cache = source.cache(builder(redis.tier()));

    // On this runtime nothing else has run yet.
    cache.insert(1, 9);
    soon(cache.invalidate_shared(&2)).await.unwrap();
    get(&cache, 3).await;
    assert_eq!(cache.peek(&1), Some(9));
}

#[tokio::test]
async fn an_invalidation_from_before_a_cache_was_built_costs_it_nothing() {
    let (redis, source) = (Redis::start(), Source::new());
    redis.run("PSETEX larder:1:1:t:changed 5000 1");
    let cache = source.cache(builder(redis.tier()));

    cache.insert(1, 9);
    get(&cache, 2).await;
    assert_eq!(cache.peek(&1), Some(9));
}

#[tokio::test]
async fn an_invalidation_from_before_the_first_subscription_is_not_missed() {
    let (redis, source) = (Redis::start(), Source::new());
    let proxy = Proxy::to(&redis).await;
    proxy.hold(Some("SUBSCRIBE"));
    let [a, b] = [redis.tier(), proxy.tier()].map(|tier| source.cache(builder(tier)));

    b.insert(1, 9);
    soon(a.invalidate_shared(&1)).await.unwrap();
    proxy.hold(None);
    until_dropped(&b, 1).await;
}

#[tokio::test]
async fn the_in_memory_methods_stay_in_memory() {
    let (redis, source) = (Redis::start(), Source::new());
    let [a, b] = warm_pair(&redis, &source, &[1, 2, 3]).await;

    a.insert(1, 9);
    a.invalidate(&2);
    a.invalidate_all();
    catch_up(&b, &a).await;
    assert_eq!((redis.keys().len(), b.entry_count()), (3, 3));
}

#[tokio::test]
async fn an_invalidation_beats_a_load_in_another_process() {
    let (redis, source) = (Redis::start(), Source::new());
    let [a, b] = warm_pair(&redis, &source, &[0]).await;
    let mut gate = source.hold_next_call();
    let slow = spawn_get(&b, 7);
    gate.reached().await;

    source.set(2);
    soon(a.invalidate_shared(&7)).await.unwrap();
    assert!(!redis.has_lease(7));
    catch_up(&b, &a).await;
    assert_eq!(get(&b, 7).await, 2);
    gate.open();
    assert_eq!(slow.await.unwrap().unwrap(), 1);
    assert_eq!((get(&a, 7).await, get(&b, 7).await), (2, 2));
}

#[tokio::test]
async fn the_shared_copy_goes_before_the_local_one() {
    let (redis, source) = (Redis::start(), Source::new());
    let proxy = Proxy::to(&redis).await;
    let cache = source.cache(builder(proxy.tier()));
    soon(cache.get_all([1, 2])).await.unwrap();

    proxy.hold(Some("EVALSHA"));
    let changes = join(cache.delete(&1), cache.invalidate_shared(&2));
    let (changes, ()) = soon(join(changes, async {
        tokio::time::sleep(ms(50)).await;
        // A miss now could be answered by a copy that is about to be dropped.
        assert_eq!(cache.entry_count(), 2);
        proxy.hold(None);
    }))
    .await;
    assert!(changes.0.is_ok() && changes.1.is_ok());
    assert_eq!((cache.entry_count(), redis.keys().len()), (0, 0));
}

#[tokio::test]
async fn a_write_that_another_process_has_overtaken_is_not_cached() {
    let (redis, source) = (Redis::start(), Source::new());
    let [a, b] = warm_pair(&redis, &source, &[7]).await;
    let mut gate = source.hold_next_call();

    let (slow_write, ()) = soon(join(a.write(7, 2), async {
        gate.reached().await;
        b.write(7, 3).await.unwrap();
        catch_up(&a, &b).await;
        gate.open();
    }))
    .await;
    slow_write.unwrap();
    assert_eq!((get(&a, 7).await, get(&b, 7).await), (3, 3));
}

#[tokio::test]
async fn a_refused_write_invalidates_nothing_unless_the_cache_says_so() {
    let (redis, source) = (Redis::start(), Source::new());
    let [a, b] = warm_pair(&redis, &source, &[1]).await;
    soon(b.get_with(&MISSING, || async { Ok(1) }))
        .await
        .unwrap();

    let error = soon(a.write_all([(1, 2), (MISSING, 2)])).await.unwrap_err();
    assert_eq!(error.error().kind(), ErrorKind::Write);
    assert_eq!(error.failed_keys(), [MISSING]);
    catch_up(&b, &a).await;
    assert_eq!(redis.keys(), [copy_key(MISSING)]);
    assert_eq!(Vec::from_iter(b.iter()), [(MISSING, 1)]);

    let wary = source.cache(builder(redis.tier()).invalidate_on_write_error());
    soon(wary.write(MISSING, 2)).await.unwrap_err();
    assert!(!redis.has_copy(MISSING));
    until_dropped(&b, MISSING).await;
}

#[tokio::test]
async fn a_writer_that_panics_invalidates_the_fleet() {
    let (redis, source) = (Redis::start(), Source::new());
    let [a, b] = warm_pair(&redis, &source, &[7]).await;

    source.hold_next_call().panic();
    let error = soon(a.write(7, 2)).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Panicked);
    until_dropped(&b, 7).await;
    assert_eq!(get(&b, 7).await, 2);
}

#[tokio::test]
async fn changes_finish_after_their_callers_and_their_cache_have_gone() {
    let (redis, source) = (Redis::start(), Source::new());
    let [a, b] = warm_pair(&redis, &source, &[1, 2]).await;

    assert!(a.write(1, 2).now_or_never().is_none());
    assert!(a.invalidate_shared(&2).now_or_never().is_none());
    drop(a);
    until("both are dropped", async || b.entry_count() == 0).await;
    assert!(redis.keys().is_empty());
}

#[tokio::test]
async fn a_remembered_absence_is_invalidated_too() {
    let (redis, source) = (Redis::start(), Source::new());
    let [a, b] =
        [(); 2].map(|()| source.cache(builder(redis.tier()).cache_not_found_for(FOR_EVER)));
    soon(b.get_optional(&MISSING)).await.unwrap();

    soon(a.invalidate_shared(&MISSING)).await.unwrap();
    catch_up(&b, &a).await;
    assert_eq!(
        soon(b.get_with(&MISSING, || async { Ok(5) }))
            .await
            .unwrap(),
        5
    );
}

#[tokio::test]
async fn without_a_tier_the_fleet_is_this_process() {
    let cache = CacheBuilder::new().build_manual().unwrap();
    cache.insert("a".to_owned(), 1);
    cache.invalidate_shared("a").await.unwrap();
    assert!(!cache.contains_key("a"));
}
