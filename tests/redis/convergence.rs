//! Whatever races, no process is left with an old value. Nothing expires, so one would stay for good.

use std::time::Duration;

use futures::future::join_all;

use crate::support::*;

const KEY: u32 = 7;

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn every_cache_ends_up_equal_to_the_source() {
    let (redis, source) = (Redis::start(), Source::new());
    let fleet = [(); 3].map(|()| source.cache(builder(redis.tier())));
    let mut random = fastrand::Rng::with_seed(1);

    for round in 0..150 {
        let steps = (0..8).map(|step| {
            let (cache, source) = (fleet[random.usize(..3)].clone(), source.clone());
            let (action, delay) = (random.u8(..), ms(random.u64(..3)));
            tokio::spawn(act(cache, source, action, delay, 10 * (round + 1) + step))
        });
        let steps: Vec<_> = steps.collect();
        if random.u8(..10) == 0 {
            redis.run("CLIENT KILL TYPE pubsub");
        }
        for step in soon(join_all(steps)).await {
            step.unwrap();
        }
        for cache in &fleet {
            let what = format!("round {round} has settled");
            until(&what, async || get(cache, KEY).await == source.version()).await;
        }
    }
}

async fn act(cache: Cache, source: Source, action: u8, delay: Duration, version: u32) {
    tokio::time::sleep(delay).await;
    // It reads the source and then dawdles, so that changes overtake it.
    let reader = source.clone();
    let slow_load = async move {
        let version = reader.version();
        tokio::time::sleep(delay).await;
        Ok(version)
    };
    match action % 4 {
        0 => cache.write(KEY, version).await.unwrap(),
        1 => {
            source.set(version);
            cache.invalidate_shared(&KEY).await.unwrap();
        }
        2 => {
            cache.invalidate(&KEY);
            cache.get_with(&KEY, || slow_load).await.unwrap();
        }
        _ => {
            cache.refresh(&KEY).await.unwrap();
        }
    }
}
