//! What the tests share.

mod deployments;
mod instance;
mod logs;
mod proxy;
mod release;
#[path = "../../../examples/fleet/server.rs"]
mod server;
mod source;
#[path = "../../../examples/fleet/topology.rs"]
mod topology;
mod traffic;

use std::time::{Duration, Instant};

use larder::{AsyncLoadingCache, CacheBuilder, Error, RedisTier};
use tokio::task::JoinHandle;

pub use deployments::{Cluster, Deployment, Sentinels, replicated};
pub use instance::Redis;
pub use logs::Logs;
pub use proxy::Proxy;
pub use release::{Looked, Release};
pub use source::{MISSING, Source};
pub use topology::PRIMARY_NAME;
pub use traffic::{BOUND, Traffic, brisk};

pub type Cache = AsyncLoadingCache<u32, u32>;
pub type Builder = CacheBuilder<u32, u32>;

/// How long a test waits for something that should take moments.
pub const PATIENCE: Duration = Duration::from_secs(30);
/// Longer than any test, for a limit that must play no part.
pub const FOR_EVER: Duration = Duration::from_secs(3600);
/// For a limit that a test runs into, and that a busy machine must not.
pub const SECOND: Duration = Duration::from_secs(1);

pub const fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

/// A tier in the namespace `t`, on which nothing times out until a test asks for that.
pub fn tier_at(port: u16) -> RedisTier {
    patient(RedisTier::new(&format!("redis://127.0.0.1:{port}"), "t").unwrap())
}

pub fn patient(tier: RedisTier) -> RedisTier {
    tier.timeout(FOR_EVER)
        .lease(FOR_EVER)
        .max_lease_wait(FOR_EVER)
}

pub fn builder(tier: RedisTier) -> Builder {
    CacheBuilder::new().record_stats().shared_tier(tier)
}

/// Fails the test, rather than hang it.
pub async fn soon<T>(future: impl Future<Output = T>) -> T {
    let result = tokio::time::timeout(PATIENCE, future).await;
    result.expect("it should have ended by now")
}

pub async fn until(what: &str, mut condition: impl AsyncFnMut() -> bool) {
    let began = Instant::now();
    while !soon(condition()).await {
        assert!(began.elapsed() < PATIENCE, "gave up waiting until {what}");
        tokio::time::sleep(ms(5)).await;
    }
}

pub async fn get(cache: &Cache, key: u32) -> u32 {
    soon(cache.get(&key)).await.unwrap()
}

pub fn spawn_get(cache: &Cache, key: u32) -> JoinHandle<Result<u32, Error>> {
    let cache = cache.clone();
    tokio::spawn(async move { soon(cache.get(&key)).await })
}

/// Starts a `get`, and returns once Redis has told it that somebody else holds the lease.
pub async fn spawn_waiter(
    redis: &Redis,
    cache: &Cache,
    key: u32,
) -> JoinHandle<Result<u32, Error>> {
    let before = redis.calls("pttl");
    let waiter = spawn_get(cache, key);
    until("it has asked twice", async || {
        redis.calls("pttl") >= before + 2
    })
    .await;
    waiter
}

pub async fn until_dropped(cache: &Cache, key: u32) {
    until("the key is dropped", async || !cache.contains_key(&key)).await;
}

pub async fn until_up(cache: &Cache) {
    let is_up = async || cache.is_shared_tier_up() == Some(true);
    until("the tier is up", is_up).await;
}

pub async fn until_down(cache: &Cache) {
    let is_down = async || cache.is_shared_tier_up() == Some(false);
    until("the tier is down", is_down).await;
}

/// Returns once `listener` has acted on all that was published before now.
pub async fn catch_up(listener: &Cache, sender: &Cache) {
    const MARKER: u32 = 77_777;
    listener.insert(MARKER, 0);
    soon(sender.invalidate_shared(&MARKER)).await.unwrap();
    until_dropped(listener, MARKER).await;
}

/// Returns once `cache` is putting its loads into Redis.
pub async fn until_sharing(redis: &Redis, cache: &Cache) {
    let mut key = 100_000;
    until("loads are shared", async || {
        key += 1;
        cache.invalidate(&key);
        get(cache, key).await;
        redis.query::<u32>("DEL", &[&copy_key(key)]) == 1
    })
    .await;
}

pub fn copy_key(key: u32) -> Vec<u8> {
    [b"larder:1:1:t:v:", &rmp_serde::to_vec(&key).unwrap()[..]].concat()
}

pub fn lease_key(key: u32) -> Vec<u8> {
    [b"larder:1:1:t:l:", &rmp_serde::to_vec(&key).unwrap()[..]].concat()
}
