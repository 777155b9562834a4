//! `policy().apply`.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use futures::future::join_all;
use futures::join;
use larder::{AsyncCache, ErrorKind, ManualClock, Origin};
use tokio::time::{Instant, sleep};

use crate::support::*;
use crate::{slow, spec};

#[track_caller]
fn apply(cache: &AsyncCache<u32, u32>, text: &str) {
    cache.policy().apply(&text.parse().unwrap()).unwrap();
}

#[test]
fn a_spec_that_cannot_be_applied_names_its_key_and_changes_nothing() {
    let built = "name=a,maximumSize=9,expireAfterWrite=1m,refreshAfterWrite=1s,staleIfError=1m,staleIfSlow=1s,loadTimeout=5s,maxConcurrentLoads=2";
    let cache = slow(spec(built));
    for fault in [
        "name=b",
        "recordStats",
        "jitter=0.5",
        "staleIfError=2m",
        "evictionPolicy=lru",
        "expireAfterAccess=1s",
        "maxQueuedLoads=1",
        "maxConcurrentLoads=0",
        "refreshAfterWrite=0s",
        "loadTimeout=1s",
        "maximumWeight=5",
    ] {
        let others = if fault.starts_with("maximum") {
            ""
        } else {
            "maximumSize=1"
        };
        let spec = format!("{others},expireAfterWrite=1h,{fault}")
            .parse()
            .unwrap();
        let error = cache.policy().apply(&spec).unwrap_err().to_string();
        assert!(error.contains(fault.split('=').next().unwrap()), "{error}");
        assert_eq!(cache.policy().spec().to_string(), built);
    }
    let edited = built
        .replace("Size=9", "Size=5")
        .replace("Write=1m", "Write=1h");
    apply(
        &cache,
        &format!("{edited},evictionPolicy=adaptive,jitter=0"),
    );
    assert_eq!(cache.policy().spec().to_string(), edited);
}

#[tokio::test(start_paused = true)]
async fn a_new_lifetime_applies_to_what_is_stored_but_for_values_with_their_own() {
    for key in ["expireAfterWrite", "expireAfterAccess"] {
        let cache = slow(spec(&format!("{key}=1m")));
        cache.insert_all((0..20_000).map(|key| (key, 0)));
        sleep(secs(30)).await;
        apply(&cache, &format!("{key}=1h"));
        sleep(secs(90)).await;
        assert!((0..20_000).all(|key| cache.policy().time_left(&key) == Some(secs(3480))));

        cache.entry(&0).expire_after(DAY).insert(0);
        apply(&cache, &format!("{key}=130s"));
        assert_eq!(cache.policy().time_left(&1), Some(secs(10)));
        sleep(secs(11)).await;
        assert_eq!(cache.entry_count(), 1, "they are swept with no call");
    }
}

#[test]
fn a_longer_lifetime_revives_nothing_swept_or_not() {
    for key in ["expireAfterWrite", "expireAfterAccess"] {
        for grace in ["", "staleIfError=1m"] {
            let clock = ManualClock::new();
            let builder = spec(&format!("{key}=10s,{grace}")).clock(clock.clone());
            let cache = builder.build_manual().unwrap();
            cache.insert(1, 7);
            clock.advance(secs(10));
            apply(&cache, &format!("{key}=1h"));
            assert_eq!(cache.get_if_present(&1), None);
            let fallback = cache.blocking_get_or_try_init(&1, || Err(()));
            assert_eq!(fallback.is_ok(), !grace.is_empty());
        }
    }
}

#[tokio::test(start_paused = true)]
async fn the_refresh_time_and_the_bound_change_at_once() {
    let cache = slow(spec("maximumSize=100,refreshAfterWrite=1h"));
    cache.insert_all((0..100).map(|key| (key, 0)));
    sleep(secs(10)).await;
    apply(&cache, "maximumSize=1,refreshAfterWrite=5s");
    let [(key, _)] = Vec::from_iter(&cache).try_into().unwrap();
    assert_eq!(
        cache.entry(&key).get_if_present().unwrap().origin(),
        Origin::Stale
    );
}

#[tokio::test(start_paused = true)]
async fn the_limits_on_loads_change_under_a_queue() {
    let (cache, began) = (
        slow(spec(
            "maxConcurrentLoads=1,maxQueuedLoads=100,loadTimeout=1h",
        )),
        Instant::now(),
    );
    let (all, ()) = join!(cache.get_all(0..21), async {
        assert_eq!(cache.loads_queued(), 20);
        apply(&cache, "maxConcurrentLoads=11");
        assert_eq!(cache.loads_queued(), 10);
        apply(&cache, "maxConcurrentLoads=5,maxQueuedLoads=10");
        assert_eq!(
            cache.get(&99).await.unwrap_err().kind(),
            ErrorKind::Overloaded
        );
    });
    assert_eq!((all.unwrap().len(), began.elapsed()), (21, secs(3)));

    apply(&cache, "loadTimeout=500ms");
    let late = join_all([cache.get(&100), cache.get(&101)]).await;
    assert!(
        late.into_iter()
            .all(|it| it.unwrap_err().kind() == ErrorKind::TimedOut)
    );
}

#[test]
fn it_is_safe_while_threads_grow_and_shrink_the_cache() {
    let clock = ManualClock::new();
    let builder = spec("maximumSize=40000,expireAfterWrite=1h,expireAfterAccess=1h");
    let (cache, is_over) = (
        builder.clock(clock.clone()).build_manual().unwrap(),
        AtomicBool::new(false),
    );
    std::thread::scope(|threads| {
        for _ in 0..2 {
            threads.spawn(|| {
                while !is_over.load(Relaxed) {
                    cache.insert_all((0..30_000).map(|key| (key, 0)));
                    cache.invalidate_keys(0..30_000);
                }
            });
        }
        let retune = |first: u64| {
            let cache = &cache;
            move || {
                (first..first + 150).for_each(|it| {
                    apply(cache, &format!("expireAfterWrite={it}s,maximumSize={it}00"))
                })
            }
        };
        let ended = [threads.spawn(retune(200)), threads.spawn(retune(400))].map(|it| it.join());
        is_over.store(true, Relaxed);
        assert!(ended.iter().all(Result::is_ok));
    });
    cache.insert_all((0..30_000).map(|key| (key, 0)));
    let lifetime = cache.policy().expire_after_write();
    assert!((0..30_000).all(|key| cache.policy().time_left(&key) == lifetime));
}
