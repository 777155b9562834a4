//! Ten shapes of call that public projects make to moka, quick_cache and `#[cached]`.
//!
//! The code is our own. The comment on each test says what the call was, and what had to change.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::sync::{Arc, LazyLock};

use anyhow::Context;
use larder::{AsyncCache, CacheBuilder, Update, async_trait};
use tokio::task::yield_now;

use crate::support::{Row, manual, secs};

type Texts = AsyncCache<String, String>;

fn texts() -> Texts {
    CacheBuilder::new()
        .maximum_size(100)
        .build_manual()
        .unwrap()
}

/// It is not `Clone`, like the errors of most clients.
#[derive(Debug, PartialEq)]
enum DirectoryError {
    Unknown,
    Shared(Arc<Self>),
}

#[derive(Default)]
struct Directory {
    queries: AtomicU32,
}

impl Directory {
    async fn address(&self, host: &str) -> Result<String, DirectoryError> {
        self.queries.fetch_add(1, SeqCst);
        yield_now().await;
        let name = host.strip_suffix(".test").ok_or(DirectoryError::Unknown)?;
        Ok(format!("address of {name}"))
    }
}

/// `try_get_with_by_ref`, in an `async_trait` method that borrows `self` and the key. Only renamed.
#[tokio::test]
async fn a_caching_wrapper_around_a_trait() {
    #[async_trait]
    trait Resolve {
        async fn resolve(&self, host: &str) -> Result<String, String>;
    }
    struct Caching(Texts, Directory);

    #[async_trait]
    impl Resolve for Caching {
        async fn resolve(&self, host: &str) -> Result<String, String> {
            let query = async { self.1.address(host).await };
            let found = self.0.get_or_try_init(host, query).await;
            found.map_err(|error| format!("{error:?}"))
        }
    }

    let resolver = Caching(texts(), Directory::default());
    let (one, other) = tokio::join!(resolver.resolve("a.test"), resolver.resolve("a.test"));
    assert_eq!(
        (one.unwrap(), resolver.1.queries.load(SeqCst)),
        (other.unwrap(), 1)
    );
    assert_eq!(resolver.resolve("b").await.unwrap_err(), "Unknown");
}

/// `try_get_with_by_ref`, in a helper that is given an async closure. Only renamed.
#[tokio::test]
async fn a_helper_that_is_given_its_load() {
    async fn through<E: Send + Sync + 'static>(
        cache: &Texts,
        key: &str,
        load: impl AsyncFnOnce(&str) -> Result<String, E>,
    ) -> Result<String, Arc<E>> {
        cache.get_or_try_init(key, async { load(key).await }).await
    }

    let (cache, directory) = (texts(), Directory::default());
    for _ in 0..2 {
        let found = through(&cache, "a.test", async |host| directory.address(host).await);
        assert_eq!(found.await.unwrap(), "address of a");
    }
    assert_eq!(directory.queries.into_inner(), 1);
}

/// `moka::sync`'s `try_get_with_by_ref` with anyhow, called from async code. Only renamed.
#[tokio::test]
async fn a_quick_synchronous_load_inside_async_code() {
    fn connect(port: &str) -> anyhow::Result<String> {
        Ok(format!(
            "pool on {}",
            port.parse::<u16>().context("bad port")?
        ))
    }
    let pools = texts();
    let pool = |port: &str| pools.blocking_get_or_try_init(port, || connect(port));
    assert_eq!(pool("5432").unwrap(), "pool on 5432");
    assert_eq!(pool("none").unwrap_err().to_string(), "bad port");
}

/// `moka::sync`'s `get_with`, which makes a value for each client. Only renamed.
#[test]
fn a_value_made_on_first_use() {
    let buckets = manual();
    let bucket = |client: u64, now: u32| buckets.blocking_get_or_init(&client, || (client, now));
    assert_eq!(
        [bucket(1, 10), bucket(1, 20), bucket(2, 30)],
        [(1, 10), (1, 10), (2, 30)]
    );
}

/// `entry().and_try_compute_with`, with `Op::Nop` for a hit and for a row that is missing. Only renamed.
#[tokio::test]
async fn a_load_that_decides_whether_to_cache() {
    let (cache, table) = (manual(), HashMap::from([(1, (1, 1))]));
    let find = async |id: u64| -> Result<Option<Row>, DirectoryError> {
        let table = &table;
        let change = |held: Option<Row>| async move {
            if held.is_some() {
                return Ok(Update::Keep);
            }
            yield_now().await;
            Ok(table.get(&id).map_or(Update::Keep, |&row| Update::Put(row)))
        };
        cache.update(id, change).await
    };
    assert_eq!(
        [find(1).await, find(1).await],
        [Ok(Some((1, 1))), Ok(Some((1, 1)))]
    );
    assert_eq!((find(2).await, cache.entry_count()), (Ok(None), 1));
}

/// `moka::sync`'s `optionally_get_with`. The `None` becomes an error, and then a `None` again.
#[test]
fn an_optional_value_whose_absence_is_not_cached() {
    let (quotas, plans) = (manual(), HashMap::from([(1, (1, 500))]));
    let quota =
        |id| (quotas.blocking_get_or_try_init(&id, || plans.get(&id).copied().ok_or(()))).ok();
    assert_eq!(
        (quota(1), quota(2), quotas.entry_count()),
        (Some((1, 500)), None, 1)
    );
}

/// `entry().and_upsert_with`, which counts failures. The closure returns `Some`, and is not async.
#[test]
fn a_counter() {
    let failures = manual();
    let fail = |user| failures.compute(user, |old| Some((user, old.map_or(1, |row| row.1 + 1))));
    std::thread::scope(|scope| (0..10).for_each(|_| _ = scope.spawn(|| fail(7))));
    assert_eq!(failures.peek(&7), Some((7, 10)));
}

/// `entry().or_insert_with_if`, which replaces an attempt that failed. One call becomes two.
#[test]
fn a_value_that_is_replaced_if_it_is_unfit() {
    let jobs = texts();
    let submit = |job: &str, state: &str| {
        jobs.remove_if(job, |state| state == "failed");
        jobs.blocking_get_or_init(job, || state.to_owned())
    };
    let states = ["failed", "running", "queued"].map(|state| submit("backup", state));
    assert_eq!(states, ["failed", "running", "running"]);
}

/// quick_cache's `get_or_insert_async`, over a client that needs `&mut`. The error arrives in an `Arc`.
#[tokio::test]
async fn a_proxy_that_returns_its_upstreams_error() {
    struct Proxy(Texts, Directory);
    impl Proxy {
        async fn forward(&mut self, request: &str) -> Result<String, DirectoryError> {
            let upstream = &mut self.1;
            let reply = self
                .0
                .get_or_try_init(request, async move { upstream.address(request).await });
            (reply.await)
                .map_err(|error| Arc::try_unwrap(error).unwrap_or_else(DirectoryError::Shared))
        }
    }
    let mut proxy = Proxy(texts(), Directory::default());
    assert_eq!(proxy.forward("a.test").await.unwrap(), "address of a");
    assert_eq!(proxy.forward("b").await, Err(DirectoryError::Unknown));
}

/// `#[cached(time = 60, result = true)]`, with an argument that is no part of the key. The attribute
/// becomes a `static`, and the body an `init`.
#[tokio::test(start_paused = true)]
async fn a_memoized_function() {
    async fn gateway(directory: &Directory) -> Result<String, Arc<DirectoryError>> {
        static CACHE: LazyLock<Texts> = LazyLock::new(|| {
            CacheBuilder::new()
                .expire_after_write(secs(60))
                .build_manual()
                .unwrap()
        });
        CACHE
            .get_or_try_init("", directory.address("gateway.test"))
            .await
    }
    let directory = Directory::default();
    for _ in 0..3 {
        assert_eq!(gateway(&directory).await.unwrap(), "address of gateway");
        tokio::time::sleep(secs(40)).await;
    }
    assert_eq!(directory.queries.into_inner(), 2);
}
