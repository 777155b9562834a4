//! The caches under test, each read through its own coalescing `get`.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use dashmap::DashMap;
use larder::{AsyncLoadingCache, CacheBuilder};

/// Long enough that nothing falls due during a run, but every deadline is still checked.
pub const LIFETIME: Duration = Duration::from_secs(3600);
pub const REFRESH: Duration = Duration::from_secs(1800);

pub trait Contender: Send + Sync + 'static {
    const NAME: &str;
    const KEYS_PER_REQUEST: u64 = 1;

    fn get(&self, key: u64) -> impl Future<Output = u64> + Send;
}

/// The source behind every cache.
pub async fn load<const YIELDS: bool>(key: u64) -> u64 {
    if YIELDS {
        tokio::task::yield_now().await;
    }
    key
}

/// A size bound, `expire_after_write` and `refresh_after_write`, as every case has them.
pub fn builder<K, V>(size: u64) -> CacheBuilder<K, V> {
    let sized = CacheBuilder::new().maximum_size(size);
    sized
        .expire_after_write(LIFETIME)
        .refresh_after_write(REFRESH)
}

pub struct Larder(pub AsyncLoadingCache<u64, u64>);

impl Larder {
    pub fn new<const YIELDS: bool>(size: u64) -> Self {
        let cache = builder(size).build(|key| async move { Ok(load::<YIELDS>(key).await) });
        Self(cache.expect("a valid configuration"))
    }
}

impl Contender for Larder {
    const NAME: &str = "larder";

    async fn get(&self, key: u64) -> u64 {
        self.0.get(&key).await.expect("the loader cannot fail")
    }
}

pub struct QuickCache<const YIELDS: bool>(pub quick_cache::sync::Cache<u64, u64>);

impl<const YIELDS: bool> QuickCache<YIELDS> {
    pub fn new(size: u64) -> Self {
        Self(quick_cache::sync::Cache::new(size as usize))
    }
}

impl<const YIELDS: bool> Contender for QuickCache<YIELDS> {
    const NAME: &str = "quick_cache";

    async fn get(&self, key: u64) -> u64 {
        let load = async { Ok::<_, Infallible>(load::<YIELDS>(key).await) };
        let Ok(value) = self.0.get_or_insert_async(&key, load).await;
        value
    }
}

pub struct Moka<const YIELDS: bool>(pub moka::future::Cache<u64, u64>);

impl<const YIELDS: bool> Moka<YIELDS> {
    pub fn new(size: u64) -> Self {
        let sized = moka::future::Cache::builder().max_capacity(size);
        Self(sized.time_to_live(LIFETIME).build())
    }
}

impl<const YIELDS: bool> Contender for Moka<YIELDS> {
    const NAME: &str = "moka";

    async fn get(&self, key: u64) -> u64 {
        self.0.get_with(key, load::<YIELDS>(key)).await
    }
}

/// The limit: a map with the same hasher and shards, and no bound, expiry or loading.
pub struct BareMap(DashMap<u64, u64, foldhash::fast::RandomState>);

impl BareMap {
    pub fn new(keys: u64) -> Self {
        let mut map = DashMap::with_hasher_and_shard_amount(Default::default(), 64);
        map.extend((0..keys).map(|key| (key, key)));
        Self(map)
    }
}

impl Contender for BareMap {
    const NAME: &str = "DashMap";

    async fn get(&self, key: u64) -> u64 {
        *self.0.get(&key).expect("every key is present")
    }
}

/// A cache of `String` to `Arc`, read by `&str`. The benchmark's keys index `names`.
pub struct ByName<C> {
    cache: C,
    names: Arc<[String]>,
}

pub type LarderByName = ByName<AsyncLoadingCache<String, Arc<u64>>>;
pub type QuickCacheByName = ByName<quick_cache::sync::Cache<String, Arc<u64>>>;
pub type MokaByName = ByName<moka::future::Cache<String, Arc<u64>>>;

impl LarderByName {
    pub fn new(size: u64, names: Arc<[String]>) -> Self {
        let builder = builder(size).expire_after_access(LIFETIME).record_stats();
        let cache = builder.build(|name: String| async move { Ok(Arc::new(name.len() as u64)) });
        let cache = cache.expect("a valid configuration");
        Self { cache, names }
    }
}

impl Contender for LarderByName {
    const NAME: &str = "larder";

    async fn get(&self, key: u64) -> u64 {
        let name = self.names[key as usize].as_str();
        *self.cache.get(name).await.expect("the loader cannot fail")
    }
}

impl QuickCacheByName {
    pub fn new(size: u64, names: Arc<[String]>) -> Self {
        let cache = quick_cache::sync::Cache::new(size as usize);
        Self { cache, names }
    }
}

impl Contender for QuickCacheByName {
    const NAME: &str = "quick_cache";

    async fn get(&self, key: u64) -> u64 {
        let name = self.names[key as usize].as_str();
        let load = async { Ok::<_, Infallible>(Arc::new(name.len() as u64)) };
        let Ok(value) = self.cache.get_or_insert_async(name, load).await;
        *value
    }
}

impl MokaByName {
    pub fn new(size: u64, names: Arc<[String]>) -> Self {
        let sized = moka::future::Cache::builder().max_capacity(size);
        let cache = sized.time_to_live(LIFETIME).time_to_idle(LIFETIME).build();
        Self { cache, names }
    }
}

impl Contender for MokaByName {
    const NAME: &str = "moka";

    async fn get(&self, key: u64) -> u64 {
        let name = self.names[key as usize].as_str();
        *self
            .cache
            .get_with_by_ref(name, async { Arc::new(name.len() as u64) })
            .await
    }
}
