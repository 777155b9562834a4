//! The work of `get_all` grows in proportion to its keys. It is counted, not timed.

use std::cell::Cell;
use std::hash::{Hash, Hasher};

use larder::{AsyncLoadingCache, CacheBuilder};
use tokio::task::yield_now;

thread_local! {
    static KEY_OPERATIONS: Cell<u64> = const { Cell::new(0) };
}

/// A key that counts how often it is hashed, compared and cloned.
#[derive(Eq)]
struct Counted(u32);

impl Counted {
    fn number(&self) -> u32 {
        KEY_OPERATIONS.set(KEY_OPERATIONS.get() + 1);
        self.0
    }
}

impl Hash for Counted {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.number().hash(state);
    }
}

impl PartialEq for Counted {
    fn eq(&self, other: &Self) -> bool {
        self.number() == other.0
    }
}

impl Clone for Counted {
    fn clone(&self) -> Self {
        Self(self.number())
    }
}

type Cache = AsyncLoadingCache<Counted, u32>;

fn in_bulk(options: CacheBuilder<Counted, u32>) -> Cache {
    let cache = options.build_bulk(|keys: Vec<Counted>| async move {
        yield_now().await;
        Ok(keys.into_iter().rev().map(|key| (Counted(key.0), key.0)))
    });
    cache.unwrap()
}

fn one_by_one(options: CacheBuilder<Counted, u32>) -> Cache {
    let cache = options.build(|key: Counted| async move {
        yield_now().await;
        Ok(key.0)
    });
    cache.unwrap()
}

async fn operations_per_key(cache: Cache, keys: u32) -> f64 {
    let before = KEY_OPERATIONS.get();
    let found = cache.get_all((0..keys).map(Counted)).await.unwrap();
    assert_eq!(found.len(), keys as usize);
    assert!(found.iter().all(|(key, value)| key.0 == *value));
    (KEY_OPERATIONS.get() - before) as f64 / f64::from(keys)
}

async fn assert_linear(build: impl Fn() -> Cache, keys: u32) {
    let few = operations_per_key(build(), 1000).await;
    let many = operations_per_key(build(), keys).await;
    assert!(many < few * 1.25, "{few} operations a key grew to {many}");
}

#[tokio::test]
async fn a_million_keys_in_one_bulk_call_take_linear_work() {
    assert_linear(|| in_bulk(CacheBuilder::new()), 1_000_000).await;
}

#[tokio::test]
async fn small_batches_into_a_small_cache_take_linear_work() {
    let options = CacheBuilder::new().maximum_size(100).max_batch_size(10);
    assert_linear(|| in_bulk(options.clone()), 30_000).await;
}

#[tokio::test]
async fn single_loads_behind_a_limit_take_linear_work() {
    let options = CacheBuilder::new().max_concurrent_loads(4);
    assert_linear(|| one_by_one(options.clone()), 30_000).await;
}
