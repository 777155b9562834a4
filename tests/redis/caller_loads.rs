//! Loads that run in their caller are shared through Redis like any other.

use std::future::pending;
use std::rc::Rc;

use futures::FutureExt;
use larder::Update;
use tokio::sync::oneshot;
use tokio::task::JoinHandle;

use crate::support::*;

async fn unused() -> u32 {
    panic!("this call should not have loaded")
}

/// Starts a call whose `init` gives what it is sent, and returns once that `init` is running.
async fn spawn_init(cache: &Cache, key: u32) -> (oneshot::Sender<u32>, JoinHandle<Option<u32>>) {
    let ((begin, begun), (send, sent)) = (oneshot::channel(), oneshot::channel());
    let cache = cache.clone();
    let call = tokio::spawn(async move {
        let init = async {
            begin.send(()).unwrap();
            sent.await
        };
        cache.get_or_try_init(&key, init).await.ok()
    });
    soon(begun).await.unwrap();
    (send, call)
}

#[tokio::test]
async fn an_init_runs_in_its_caller_and_its_value_reaches_the_fleet() {
    let (redis, source) = (Redis::start(), Source::new());
    let [a, b, c] = [(); 3].map(|()| source.cache(builder(redis.tier())));

    let not_send = Rc::new(5);
    let init = tokio::task::yield_now().map(|()| *not_send);
    assert_eq!(soon(a.get_or_init(&7, init)).await, 5);
    assert_eq!(soon(b.get_or_init(&7, unused())).await, 5);
    assert_eq!(get(&c, 7).await, 5);
    assert_eq!([a, b].map(|cache| cache.stats().shared_hits), [0, 1]);
    assert!(source.loads().is_empty());
}

#[tokio::test]
async fn a_peer_waits_for_an_init_and_takes_over_if_it_fails_or_is_dropped() {
    let (redis, source) = (Redis::start(), Source::new());
    let [a, b] = [(); 2].map(|()| source.cache(builder(redis.tier())));

    for (key, expected) in [(0, 5), (1, 1), (2, 1)] {
        let (value, call) = spawn_init(&a, key).await;
        let waiter = spawn_waiter(&redis, &b, key).await;
        match key {
            0 => value.send(5).unwrap(),
            1 => drop(value),
            _ => call.abort(),
        }
        assert_eq!(waiter.await.unwrap().unwrap(), expected);
    }
    assert_eq!(source.loads(), [[1], [2]]);
}

#[tokio::test]
async fn a_local_waiter_takes_over_from_a_dropped_init_and_shares_its_value() {
    let (redis, source) = (Redis::start(), Source::new());
    let [a, b] = [(); 2].map(|()| source.cache(builder(redis.tier())));

    let (_value, first) = spawn_init(&a, 7).await;
    let second = soon(a.get_or_init(&7, async { 6 }));
    assert_eq!(tokio::join!(biased; second, async { first.abort() }).0, 6);
    assert_eq!(get(&b, 7).await, 6);
}

#[tokio::test]
async fn a_caller_that_leaves_before_redis_answers_leaves_no_lease_behind() {
    let (redis, source) = (Redis::start(), Source::new());
    let [a, b] = [(); 2].map(|()| source.cache(builder(redis.tier())));

    assert_eq!(a.get_or_init(&7, pending()).now_or_never(), None);
    until_sharing(&redis, &a).await;
    assert_eq!(soon(b.get_or_init(&7, async { 6 })).await, 6);
    assert_eq!(soon(a.get_or_init(&7, unused())).await, 6);
}

#[tokio::test]
async fn a_waiter_takes_over_at_the_timeout_from_an_init_that_holds_the_lease() {
    let (redis, source) = (Redis::start(), Source::new());
    let a = source.cache(builder(redis.tier()).load_timeout(SECOND));

    let (value, first) = spawn_init(&a, 7).await;
    assert_eq!(soon(a.get_or_init(&7, async { 6 })).await, 6);
    value.send(5).unwrap();
    assert_eq!(first.await.unwrap(), Some(5));
    assert_eq!(a.peek(&7), Some(6));

    let b = source.cache(builder(redis.tier()));
    assert_ne!(get(&b, 7).await, 5);
}

#[tokio::test]
async fn a_peers_invalidation_wins_over_an_init() {
    let (redis, source) = (Redis::start(), Source::new());
    let [a, b] = [(); 2].map(|()| source.cache(builder(redis.tier())));

    let (value, call) = spawn_init(&a, 7).await;
    soon(b.invalidate_shared(&7)).await.unwrap();
    catch_up(&a, &b).await;
    value.send(5).unwrap();
    assert_eq!(call.await.unwrap(), Some(5));
    assert!(!a.contains_key(&7) && !redis.has_copy(7));
}

#[tokio::test]
async fn an_init_runs_when_a_peer_finds_nothing_or_redis_is_down() {
    let (mut redis, source) = (Redis::start(), Source::new());
    let [a, b] = [(); 2].map(|()| source.cache(builder(redis.tier())));

    let mut gate = source.hold_next_call();
    let _holder = spawn_get(&a, MISSING);
    gate.reached().await;
    let before = redis.calls("pttl");
    let open = until("it waits", async || redis.calls("pttl") >= before + 2).map(|()| gate.open());
    assert_eq!(
        tokio::join!(soon(b.get_or_init(&MISSING, async { 5 })), open).0,
        5
    );

    redis.kill();
    assert_eq!(soon(b.get_or_init(&7, async { 6 })).await, 6);
}

#[tokio::test]
async fn the_blocking_forms_and_updates_stay_in_their_process() {
    let (redis, source) = (Redis::start(), Source::new());
    let [a, b] = [(); 2].map(|()| source.cache(builder(redis.tier())));

    assert_eq!(get(&a, 7).await, 1);
    assert_eq!(b.blocking_get_or_init(&7, || 5), 5);
    assert_eq!(
        b.update(8, async |_| Ok::<_, ()>(Update::Put(6))).await,
        Ok(Some(6))
    );
    assert_eq!(get(&a, 8).await, 1);
}
