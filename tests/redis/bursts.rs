//! Many calls at once share round trips, and do not pass for a slow server.

use futures::future::join_all;

use crate::support::*;

async fn a_burst_of_misses_that_redis_holds_causes_no_load() {
    const KEYS: u32 = 50_000;
    for deployment in Deployment::each_form() {
        let source = Source::new();
        let filler = source.bulk_cache(builder(deployment.tier()));
        filler.get_all(0..KEYS).await.unwrap();

        // It is not even connected when the burst begins.
        let cache = source.cache(builder(deployment.tier().timeout(ms(500))));
        let get = |key| {
            let cache = cache.clone();
            tokio::spawn(async move { cache.get(&key).await })
        };
        for read in (0..KEYS).map(get).collect::<Vec<_>>() {
            read.await.unwrap().unwrap();
        }
        let stats = cache.stats();
        assert_eq!((stats.shared_hits, stats.shared_errors), (KEYS.into(), 0));
        assert_eq!(source.loads().len(), 1);
    }
}

#[tokio::test]
async fn fifty_thousand_misses_on_one_thread_cause_no_load() {
    a_burst_of_misses_that_redis_holds_causes_no_load().await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn fifty_thousand_misses_on_several_threads_cause_no_load() {
    a_burst_of_misses_that_redis_holds_causes_no_load().await;
}

#[tokio::test]
async fn concurrent_misses_and_their_fills_share_round_trips() {
    let (redis, source) = (Redis::start(), Source::new());
    let cache = source.cache(builder(redis.tier()));
    until_up(&cache).await;

    join_all((0..1000).map(|key| spawn_get(&cache, key))).await;
    assert_eq!(redis.keys().len(), 1000);
    let calls = redis.calls("evalsha");
    assert!(calls < 100, "it took {calls} calls");
}

#[tokio::test]
async fn misses_among_a_run_of_hits_in_redis_are_leased_and_shared() {
    let (redis, source) = (Redis::start(), Source::new());
    let [a, b] = [(); 2].map(|()| source.cache(builder(redis.tier())));
    soon(a.get_all(0..1000)).await.unwrap();
    join_all((0..990).map(|key| spawn_get(&b, key))).await;

    source.set(2);
    redis.query::<()>("PSETEX", &[&copy_key(995), b"600000", b"rubbish"]);
    for (key, read) in (990..).zip(join_all((990..1010).map(|key| spawn_get(&b, key))).await) {
        let is_loaded = key == 995 || key >= 1000;
        assert_eq!(read.unwrap().unwrap(), 1 + u32::from(is_loaded));
    }
    assert_eq!((source.loads().len(), redis.keys().len()), (1011, 1010));
}

#[tokio::test]
async fn a_process_that_is_busy_does_not_blame_redis() {
    let (redis, source) = (Redis::start(), Source::new());
    let cache = source.cache(builder(redis.tier().timeout(ms(200))));
    until_sharing(&redis, &cache).await;
    let errors = cache.stats().shared_errors;

    let hog = tokio::spawn(async {
        loop {
            std::thread::sleep(ms(250));
            tokio::task::yield_now().await;
        }
    });
    get(&cache, 7).await;
    hog.abort();
    assert!(redis.has_copy(7));
    assert_eq!(cache.stats().shared_errors, errors);
}

#[tokio::test]
async fn a_timeout_of_a_few_round_trips_is_enough_to_connect() {
    let (redis, source) = (Redis::start(), Source::new());
    let proxy = Proxy::to(&redis).await;
    proxy.set_round_trip(ms(350));
    let cache = source.cache(builder(proxy.tier().timeout(SECOND)));

    get(&cache, 7).await;
    assert!(redis.has_copy(7));
    assert_eq!(cache.stats().shared_errors, 0);
}

#[tokio::test]
async fn connecting_that_takes_many_timeouts_succeeds_in_the_end() {
    let (redis, source) = (Redis::start(), Source::new());
    let slow_credentials = || async {
        tokio::time::sleep(SECOND).await;
        Ok(("app".to_owned(), "hunter2".to_owned()))
    };
    redis.run("ACL SETUSER app on >hunter2 ~* &* +@all");
    let tier = redis.tier().timeout(ms(150)).credentials(slow_credentials);
    let cache = source.cache(builder(tier));

    assert_eq!(get(&cache, 7).await, 1);
    until_up(&cache).await;
    until_sharing(&redis, &cache).await;
}
