//! A cache on a source, a clock and a listener that tests can look into.

use std::collections::BTreeMap;
use std::hash::{BuildHasherDefault, DefaultHasher};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use async_trait::async_trait;
use tokio::sync::Semaphore;

use super::explore::{coin, settle};
use crate::jobs::no_job_waits;
use crate::util::sync::interleave;
use crate::{
    AsyncBulkCacheLoader, AsyncCacheLoader, AsyncLoadingCache, Batch, BoxError, CacheBuilder,
    CacheWriter, ManualClock, RemovalCause,
};

/// Unseeded, so that a key is in the same segment in every run.
type FixedHasher = BuildHasherDefault<DefaultHasher>;
pub(super) type Builder = CacheBuilder<u8, u32, FixedHasher>;
pub(super) type Cache = AsyncLoadingCache<u8, u32, FixedHasher>;

pub(super) const MINUTE: Duration = Duration::from_secs(60);

/// A value that a test stores itself. Loaded values count up from 1, and stay below it.
pub(super) const WRITTEN: u32 = 100;

/// What a source holds, what it is to do, and what it has seen.
#[derive(Default)]
pub(super) struct Records {
    /// `None` for a key that does not exist. Any other key has a new version each time it is read.
    pub rows: BTreeMap<u8, Option<u32>>,
    pub newest_version: u32,
    /// How many of the next loads fail, and then how many panic.
    pub failures: u32,
    pub panics: u32,
    /// A key that each bulk call answers unasked.
    pub extra_key: Option<u8>,
    /// Whether a plain reload finds the old value still good.
    pub confirms_old_values: bool,
    pub refused_key: Option<u8>,
    pub calls: Vec<Vec<u8>>,
    pub most_at_work: usize,
    at_work: usize,
    being_written: Vec<u8>,
    pub writes_overlapped: bool,
}

#[derive(Default)]
pub(super) struct Source {
    records: Mutex<Records>,
    gate: Mutex<Option<Arc<Semaphore>>>,
}

impl Source {
    /// Never hold this across a call of the cache, where threads switch.
    pub(super) fn records(&self) -> MutexGuard<'_, Records> {
        self.records.lock().unwrap()
    }

    /// Has calls wait, after reading, until [`release`](Self::release).
    pub(super) fn hold(&self) {
        *self.gate.lock().unwrap() = Some(Arc::new(Semaphore::new(0)));
    }

    pub(super) fn release(&self) {
        interleave();
        if let Some(gate) = self.gate.lock().unwrap().take() {
            gate.close();
        }
    }

    /// Sometimes ready at once, so that the caller's thread does the work, and sometimes not.
    async fn take_time(&self) {
        interleave();
        let gate = self.gate.lock().unwrap().clone();
        if let Some(gate) = gate {
            let _closed = gate.acquire().await;
        } else if coin() {
            tokio::task::yield_now().await;
        }
    }

    pub(super) async fn read(&self, keys: &[u8]) -> Result<Vec<(u8, u32)>, BoxError> {
        interleave();
        let found = self.records().begin_read(keys);
        self.take_time().await;
        let mut records = self.records();
        records.at_work -= 1;
        if records.failures > 0 {
            records.failures -= 1;
            return Err("the source is down".into());
        }
        if records.panics > 0 {
            records.panics -= 1;
            drop(records);
            // Unlike `panic!`, this prints nothing.
            std::panic::resume_unwind(Box::new("the source is broken"));
        }
        Ok(found)
    }

    async fn change(&self, key: u8, row: Option<u32>) -> Result<(), BoxError> {
        {
            let mut records = self.records();
            if records.refused_key == Some(key) {
                return Err("the row is refused".into());
            }
            records.writes_overlapped |= records.being_written.contains(&key);
            records.being_written.push(key);
        }
        self.take_time().await;
        self.records().rows.insert(key, row);
        self.take_time().await;
        self.records().being_written.retain(|&other| other != key);
        Ok(())
    }
}

impl Records {
    fn begin_read(&mut self, keys: &[u8]) -> Vec<(u8, u32)> {
        self.calls.push(keys.to_vec());
        self.at_work += 1;
        self.most_at_work = self.most_at_work.max(self.at_work);
        let keys = keys.iter().copied().chain(self.extra_key);
        let read = |key| {
            let row = self.rows.get(&key).copied().unwrap_or_else(|| {
                self.newest_version += 1;
                Some(self.newest_version)
            });
            Some((key, row?))
        };
        keys.filter_map(read).collect()
    }

    /// Every key of every call, sorted.
    pub(super) fn keys_asked(&self) -> Vec<u8> {
        let mut keys = self.calls.concat();
        keys.sort_unstable();
        keys
    }
}

#[async_trait]
impl AsyncCacheLoader<u8, u32> for Source {
    async fn load(&self, key: &u8) -> Result<Option<u32>, BoxError> {
        Ok(self.read(&[*key]).await?.first().map(|&(_, value)| value))
    }

    async fn reload(&self, key: &u8, old: &u32) -> Result<Option<u32>, BoxError> {
        let new = self.load(key).await?;
        Ok(self.records().confirms_old_values.then_some(*old).or(new))
    }
}

#[async_trait]
impl AsyncBulkCacheLoader<u8, u32> for Source {
    async fn load_all(&self, batch: &Batch<u8, u32>) -> Result<(), BoxError> {
        for (key, value) in self.read(batch.keys()).await? {
            batch.complete(key, value);
        }
        Ok(())
    }
}

#[async_trait]
impl CacheWriter<u8, u32> for Source {
    async fn write(&self, key: &u8, value: &u32) -> Result<(), BoxError> {
        self.change(*key, Some(*value)).await
    }

    async fn delete(&self, key: &u8) -> Result<(), BoxError> {
        self.change(*key, None).await
    }
}

/// The values that a listener has heard of.
#[derive(Clone, Default)]
pub(super) struct Removals(Arc<Mutex<Vec<(u32, RemovalCause)>>>);

impl Removals {
    pub(super) fn hear(&self, value: u32, cause: RemovalCause) {
        interleave();
        self.0.lock().unwrap().push((value, cause));
    }

    /// Sorted by value.
    pub(super) fn heard(&self) -> Vec<(u32, RemovalCause)> {
        let mut heard = self.0.lock().unwrap().clone();
        heard.sort_by_key(|&(value, _)| value);
        heard
    }
}

pub(super) struct Rig {
    pub cache: Cache,
    pub source: Arc<Source>,
    pub clock: ManualClock,
    pub removals: Removals,
}

impl Rig {
    /// With a plain loader or a bulk one, as the schedule has it.
    pub(super) fn new(configure: impl FnOnce(Builder) -> Builder) -> Self {
        if coin() {
            return Self::bulk(configure);
        }
        Self::custom(|builder, source| configure(builder).build(source).unwrap())
    }

    pub(super) fn bulk(configure: impl FnOnce(Builder) -> Builder) -> Self {
        Self::custom(|builder, source| configure(builder).build_bulk(source).unwrap())
    }

    /// In half of all runs, the cache splits and merges its segments as entries come and go.
    pub(super) fn custom(build: impl FnOnce(Builder, Arc<Source>) -> Cache) -> Self {
        let (source, clock) = (Arc::<Source>::default(), ManualClock::new());
        let removals = Removals::default();
        let listener = removals.clone();
        let builder = CacheBuilder::new()
            .hasher(FixedHasher::new())
            .concurrency_level(1)
            .clock(clock.clone())
            .writer(source.clone())
            .removal_listener(move |_, value, cause| listener.hear(value, cause));
        let cache = build(builder, source.clone());
        if coin() {
            cache.store().use_tiny_segments();
        }
        Self {
            cache,
            source,
            clock,
            removals,
        }
    }

    /// Reads a key from the source with `get_or_try_init`.
    pub(super) async fn init(&self, key: u8) -> Result<u32, Arc<BoxError>> {
        let init = async { Ok(self.source.read(&[key]).await?[0].1) };
        self.cache.get_or_try_init(&key, init).await
    }

    /// Reads a key with an `init` or with the cache's loader, as the schedule has it.
    pub(super) async fn read(&self, key: u8) -> u32 {
        match coin() {
            true => self.init(key).await.unwrap(),
            false => self.cache.get(&key).await.unwrap(),
        }
    }

    pub(super) fn advance(&self, by: Duration) {
        interleave();
        self.clock.advance(by);
    }

    pub(super) fn call_count(&self) -> usize {
        self.source.records().calls.len()
    }

    /// Any later load gives a greater value.
    pub(super) fn newest_version(&self) -> u32 {
        self.source.records().newest_version
    }

    /// Asserts that each of `stored`, and no other, is either still cached or was reported once.
    pub(super) fn assert_accounted_for(&self, stored: impl IntoIterator<Item = u32>) {
        let cached = self.cache.iter().map(|(_, value)| value);
        let reported = self.removals.heard().into_iter().map(|(value, _)| value);
        let mut known: Vec<_> = cached.chain(reported).collect();
        let mut stored: Vec<_> = stored.into_iter().collect();
        known.sort_unstable();
        stored.sort_unstable();
        assert_eq!(known, stored);
    }

    /// Validates the cache, drops it, and asserts that all its tasks end.
    pub(super) fn finish(self) {
        settle();
        self.cache.validate_at_rest();
        assert!(no_job_waits(), "an edge was left in the wait-for graph");
        let store = Arc::downgrade(self.cache.store());
        drop(self.cache);
        settle();
        assert_eq!(store.strong_count(), 0, "a task outlived the cache");
    }
}

/// Lets a loader, a writer or a listener call the cache that it is part of.
#[derive(Clone, Default)]
pub(super) struct Handle(Arc<Mutex<Option<Cache>>>);

impl Handle {
    pub(super) fn set(&self, cache: &Cache) {
        *self.0.lock().unwrap() = Some(cache.clone());
    }

    pub(super) fn cache(&self) -> Cache {
        self.0.lock().unwrap().clone().unwrap()
    }

    /// Breaks the cycle, so that the cache can be dropped.
    pub(super) fn clear(&self) {
        self.0.lock().unwrap().take();
    }
}
