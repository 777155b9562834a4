//! One process of the fleet. It takes an order a line, and answers each with a line of JSON.

use std::io::stdin;
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime};

use futures::{StreamExt, TryStreamExt, stream};
use larder::{
    AsyncCacheLoader, AsyncLoadingCache, BoxError, CacheBuilder, CacheWriter, RedisTier,
    async_trait,
};
use serde::{Deserialize, Serialize};
use tokio::fs;

use crate::KEYS;

const CONCURRENT_READS: usize = 32;

#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum Order {
    /// Only answer, to show that the process has started.
    Report,
    ReadAll,
    /// Give each key a new value.
    Update,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Report {
    /// Loader calls since the last report.
    pub loads: u64,
    /// Reads that differed from the source.
    pub stale_reads: u64,
    /// When this process began to change each key, in key order.
    pub changed_at: Vec<SystemTime>,
    /// When keys left this process's cache.
    pub dropped_at: Vec<(usize, SystemTime)>,
}

/// The source that all replicas share: a directory with a file for each key.
pub struct Files {
    directory: PathBuf,
    loads: AtomicU64,
}

impl Files {
    pub fn new(directory: impl Into<PathBuf>) -> Self {
        Self {
            directory: directory.into(),
            loads: AtomicU64::new(0),
        }
    }

    fn path(&self, key: usize) -> PathBuf {
        self.directory.join(key.to_string())
    }
}

#[async_trait]
impl AsyncCacheLoader<usize, String> for Files {
    async fn load(&self, &key: &usize) -> Result<Option<String>, BoxError> {
        self.loads.fetch_add(1, Relaxed);
        // As slow as a database, so that the replicas' misses overlap.
        tokio::time::sleep(Duration::from_millis(5)).await;
        Ok(Some(fs::read_to_string(self.path(key)).await?))
    }
}

#[async_trait]
impl CacheWriter<usize, String> for Files {
    async fn write(&self, &key: &usize, value: &String) -> Result<(), BoxError> {
        Ok(fs::write(self.path(key), value).await?)
    }

    async fn delete(&self, &key: &usize) -> Result<(), BoxError> {
        Ok(fs::remove_file(self.path(key)).await?)
    }
}

pub async fn serve(tier: RedisTier, files: Files) -> Result<(), BoxError> {
    let files = Arc::new(files);
    let dropped_at = Arc::new(Mutex::new(Vec::new()));
    let log = dropped_at.clone();
    let cache = CacheBuilder::new()
        .expire_after_write(Duration::from_secs(600))
        .shared_tier(tier)
        .writer(files.clone())
        .removal_listener(move |key, _, _| log.lock().unwrap().push((key, SystemTime::now())))
        .build(files.clone())?;

    // This blocks only the main thread. The cache's tasks run on the runtime's workers.
    for line in stdin().lines() {
        let mut report = Report::default();
        match serde_json::from_str(&line?)? {
            Order::Report => {}
            Order::ReadAll => report.stale_reads = read_all(&cache, &files).await?,
            Order::Update => report.changed_at = update(&cache, &files).await?,
        }
        report.loads = files.loads.swap(0, Relaxed);
        report.dropped_at = std::mem::take(&mut dropped_at.lock().unwrap());
        println!("{}", serde_json::to_string(&report)?);
    }
    Ok(())
}

/// Returns how many of the cache's answers differ from the source.
async fn read_all(
    cache: &AsyncLoadingCache<usize, String>,
    files: &Files,
) -> Result<u64, BoxError> {
    let is_stale = async |key| -> Result<bool, BoxError> {
        Ok(cache.get(&key).await? != fs::read_to_string(files.path(key)).await?)
    };
    let reads = stream::iter(0..KEYS).map(is_stale);
    let reads = reads.buffer_unordered(CONCURRENT_READS);
    let count = |count, is_stale| async move { Ok(count + u64::from(is_stale)) };
    reads.try_fold(0, count).await
}

/// Changes half the keys through the cache, and half behind its back.
async fn update(
    cache: &AsyncLoadingCache<usize, String>,
    files: &Files,
) -> Result<Vec<SystemTime>, BoxError> {
    let mut changed_at = Vec::new();
    for key in 0..KEYS {
        let value = format!("new {key}");
        changed_at.push(SystemTime::now());
        if key % 2 == 0 {
            cache.write(key, value).await?;
        } else {
            files.write(&key, &value).await?;
            cache.invalidate_shared(&key).await?;
        }
    }
    Ok(changed_at)
}
