//! On real threads, no read that begins after a change has returned sees an older version.
//!
//! Each row of the source has a version that only grows. Whoever changes a row tells the cache, and
//! then raises the row's *floor*. A reader notes the floors first, and must see nothing below them.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use larder::{
    AsyncBulkCacheLoader, AsyncCacheLoader, AsyncLoadingCache, Batch, BoxError, CacheBuilder,
    CacheWriter, ErrorKind, async_trait,
};
use tokio::task::{JoinSet, yield_now};

const KEYS: usize = 6;
const READERS: usize = 6;
const CHANGERS: usize = 2;
const PATIENCE: Duration = Duration::from_secs(120);

/// A run goes on until it has this many changes, and this many loads that a change overtook.
const ENOUGH_CHANGES: u64 = 300;
const ENOUGH_OVERTAKEN_LOADS: u64 = 20;

/// A row. The source sets the version of one that is written, so racing writers need no order.
#[derive(Clone, Default)]
struct Row(Arc<AtomicU64>);

impl Row {
    fn version(&self) -> u64 {
        self.0.load(SeqCst)
    }
}

type Cache = AsyncLoadingCache<usize, Row>;

#[derive(Default)]
struct Source {
    versions: [AtomicU64; KEYS],
    floors: [AtomicU64; KEYS],
    changes: AtomicU64,
    overtaken_loads: AtomicU64,
    is_over: AtomicBool,
}

impl Source {
    fn bump(&self, key: usize) -> u64 {
        self.versions[key].fetch_add(1, SeqCst) + 1
    }

    /// Reads rows, and dawdles so that they can be out of date when they arrive.
    async fn read(&self, keys: &[usize]) -> Result<Vec<(usize, Row)>, BoxError> {
        let row = |&key: &usize| (key, Row(Arc::new(self.versions[key].load(SeqCst).into())));
        let rows: Vec<_> = keys.iter().map(row).collect();
        dawdle().await;
        if fastrand::u8(..10) == 0 {
            return Err("the source is unwell".into());
        }
        let is_overtaken = |(key, row): &(usize, Row)| row.version() < self.floor(*key);
        let overtaken = rows.iter().any(is_overtaken);
        self.overtaken_loads.fetch_add(overtaken.into(), SeqCst);
        Ok(rows)
    }

    fn floor(&self, key: usize) -> u64 {
        self.floors[key].load(SeqCst)
    }

    fn has_seen_enough(&self) -> bool {
        self.changes.load(SeqCst) >= ENOUGH_CHANGES
            && self.overtaken_loads.load(SeqCst) >= ENOUGH_OVERTAKEN_LOADS
    }
}

async fn dawdle() {
    for _ in 0..fastrand::u8(..6) {
        yield_now().await;
    }
}

#[async_trait]
impl AsyncCacheLoader<usize, Row> for Source {
    async fn load(&self, key: &usize) -> Result<Option<Row>, BoxError> {
        Ok(self.read(&[*key]).await?.pop().map(|(_, row)| row))
    }
}

/// It also answers a key that nobody asked for.
#[async_trait]
impl AsyncBulkCacheLoader<usize, Row> for Source {
    async fn load_all(&self, batch: &Batch<usize, Row>) -> Result<(), BoxError> {
        let keys = [batch.keys(), &[fastrand::usize(..KEYS)]].concat();
        for (key, row) in self.read(&keys).await? {
            batch.complete(key, row);
        }
        Ok(())
    }
}

/// A deleted row stays as a tombstone, so that it still has a version.
#[async_trait]
impl CacheWriter<usize, Row> for Source {
    async fn write(&self, key: &usize, row: &Row) -> Result<(), BoxError> {
        dawdle().await;
        row.0.store(self.bump(*key), SeqCst);
        dawdle().await;
        Ok(())
    }

    async fn delete(&self, key: &usize) -> Result<(), BoxError> {
        self.write(key, &Row::default()).await
    }
}

#[derive(Clone, Copy, Debug)]
enum Change {
    Invalidate,
    InvalidateIf,
    InvalidateAll,
    Write,
    WriteAll,
    Delete,
}

impl Change {
    /// Returns a version that the key's row had reached before the cache was told.
    async fn make(self, cache: &Cache, source: &Source, key: usize) -> u64 {
        let row = Row::default();
        let behind_its_back = |tell_cache: &dyn Fn()| {
            let version = source.bump(key);
            tell_cache();
            version
        };
        match self {
            Self::Invalidate => return behind_its_back(&|| cache.invalidate(&key)),
            Self::InvalidateIf => {
                return behind_its_back(&|| cache.invalidate_if(|k, _| *k == key));
            }
            Self::InvalidateAll => return behind_its_back(&|| cache.invalidate_all()),
            Self::Write => cache.write(key, row.clone()).await.unwrap(),
            Self::WriteAll => {
                let rows = [((key + 1) % KEYS, Row::default()), (key, row.clone())];
                cache.write_all(rows).await.unwrap();
            }
            Self::Delete => {
                let before = source.versions[key].load(SeqCst);
                cache.delete(&key).await.unwrap();
                return before + 1;
            }
        }
        row.version()
    }
}

async fn keep_changing(cache: Cache, source: Arc<Source>, change: Change) {
    while !source.has_seen_enough() {
        let key = fastrand::usize(..KEYS);
        let version = change.make(&cache, &source, key).await;
        source.floors[key].fetch_max(version, SeqCst);
        source.changes.fetch_add(1, SeqCst);
        dawdle().await;
    }
    source.is_over.store(true, SeqCst);
}

async fn keep_reading(cache: Cache, source: Arc<Source>) {
    while !source.is_over.load(SeqCst) {
        let floors: [u64; KEYS] = std::array::from_fn(|key| source.floor(key));
        let key = fastrand::usize(..KEYS);
        let of_key = |row: Option<Row>| Vec::from_iter(row.map(|row| (key, row)));
        let read_directly = || {
            let source = source.clone();
            async move { Ok(source.read(&[key]).await?.remove(0).1) }
        };
        let (method, seen) = match fastrand::u8(..8) {
            0 => ("get_all", cache.get_all(0..KEYS).await.map(Vec::from_iter)),
            1 => {
                let row = cache.get_with(&key, read_directly).await;
                ("get_with", row.map(Some).map(of_key))
            }
            2 => ("refresh", cache.refresh(&key).await.map(of_key)),
            3 => ("get_if_present", Ok(of_key(cache.get_if_present(&key)))),
            4 => ("iter", Ok(cache.iter().collect())),
            _ => ("get", cache.get(&key).await.map(Some).map(of_key)),
        };
        let seen = seen.inspect_err(|error| assert_eq!(error.kind(), ErrorKind::Load));
        for (key, row) in seen.unwrap_or_default() {
            let (version, floor) = (row.version(), floors[key]);
            assert!(version >= floor, "{method} saw {version} after {floor}");
        }
        yield_now().await;
    }
}

const SINGLE: [&str; 3] = [
    "",
    "refreshAfterWrite=1ms, refreshBackoff=0s..0s, maxConcurrentLoads=2",
    "expireAfterWrite=1ms, staleIfError=1h, maximumSize=4",
];
const BULK: [&str; 2] = [
    "refreshAfterWrite=1ms, maxBatchSize=3",
    "batchWindow=1ms, maxBatchSize=2, expireAfterAccess=1h",
];

async fn check(change: Change) {
    for spec in SINGLE.into_iter().chain(BULK) {
        let source = Arc::new(Source::default());
        let options = CacheBuilder::from_spec(spec).unwrap();
        let options = options.writer(source.clone());
        let cache = if BULK.contains(&spec) {
            options.build_bulk(source.clone()).unwrap()
        } else {
            options.build(source.clone()).unwrap()
        };

        let mut tasks = JoinSet::new();
        for _ in 0..READERS {
            tasks.spawn(keep_reading(cache.clone(), source.clone()));
        }
        for _ in 0..CHANGERS {
            tasks.spawn(keep_changing(cache.clone(), source.clone(), change));
        }
        let ended = tokio::time::timeout(PATIENCE, async {
            while let Some(task) = tasks.join_next().await {
                assert!(task.is_ok(), "{change:?} with `{spec}`: {task:?}");
            }
        });
        assert!(ended.await.is_ok(), "{change:?} with `{spec}` hangs");
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 3)]
async fn no_read_after_invalidate_sees_an_older_version() {
    check(Change::Invalidate).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 3)]
async fn no_read_after_invalidate_if_sees_an_older_version() {
    check(Change::InvalidateIf).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 3)]
async fn no_read_after_invalidate_all_sees_an_older_version() {
    check(Change::InvalidateAll).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 3)]
async fn no_read_after_write_sees_an_older_version() {
    check(Change::Write).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 3)]
async fn no_read_after_write_all_sees_an_older_version() {
    check(Change::WriteAll).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 3)]
async fn no_read_after_delete_sees_an_older_version() {
    check(Change::Delete).await;
}
