//! A store that is both a loader and a writer, does as it is told, and records its calls.

use std::collections::{BTreeMap, HashMap};
use std::fmt;
use std::sync::{Arc, Mutex, MutexGuard};

use futures::FutureExt;
use futures::future::BoxFuture;
use larder::{
    AsyncCacheLoader, AsyncLoadingCache, BoxError, CacheBuilder, CacheWriter, async_trait,
};

use crate::support::Gate;

pub type Builder = CacheBuilder<u64, u32>;
pub type Cache = AsyncLoadingCache<u64, u32>;

/// The keys that a table starts with.
pub const KEYS: [u64; 3] = [1, 2, 3];
/// The value that each of them starts with.
pub const OLD: u32 = 10;
pub const NEW: u32 = 20;
/// A key that a table starts without.
pub const ABSENT: u64 = 9;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Call {
    Write(u64, u32),
    Delete(u64),
    WriteAll(Vec<(u64, u32)>),
    DeleteAll(Vec<u64>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// The row is left as it was, and the error is [`Refused`].
    Refuse,
    /// The row changes, and the error is [`Refused`] all the same.
    FailAfterCommit,
    /// The row changes, and the writer panics.
    PanicAfterCommit,
}

/// The table's error. It holds the key.
#[derive(Debug, PartialEq, Eq)]
pub struct Refused(pub u64);

impl fmt::Display for Refused {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the table refused a row")
    }
}

impl std::error::Error for Refused {}

type Interlude = BoxFuture<'static, Result<(), BoxError>>;

/// Its clones are the same table. Unless told otherwise, it answers at its first poll.
#[derive(Clone)]
pub struct Table(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    rows: BTreeMap<u64, u32>,
    calls: Vec<Call>,
    loads: usize,
    faults: HashMap<u64, Fault>,
    write_interludes: HashMap<u64, Interlude>,
    load_interludes: HashMap<u64, Interlude>,
}

/// A new table, and an empty cache that loads from it and writes to it.
pub fn cold(builder: Builder) -> (Cache, Table) {
    let table = Table::new();
    let cache = builder.writer(table.clone()).build(table.clone());
    (cache.unwrap(), table)
}

/// Like [`cold`], with every row cached.
pub fn warm(builder: Builder) -> (Cache, Table) {
    let (cache, table) = cold(builder);
    cache.insert_all(table.rows());
    (cache, table)
}

/// What the cache holds, in the order of the keys.
pub fn cached(cache: &Cache) -> Vec<(u64, u32)> {
    BTreeMap::from_iter(cache.iter()).into_iter().collect()
}

impl Table {
    pub fn new() -> Self {
        let rows = KEYS.map(|key| (key, OLD)).into();
        Self(Arc::new(Mutex::new(State {
            rows,
            ..State::default()
        })))
    }

    pub fn row(&self, key: u64) -> Option<u32> {
        self.state().rows.get(&key).copied()
    }

    pub fn rows(&self) -> Vec<(u64, u32)> {
        self.state().rows.clone().into_iter().collect()
    }

    /// The writer's calls, in the order they began.
    pub fn calls(&self) -> Vec<Call> {
        self.state().calls.clone()
    }

    pub fn loads(&self) -> usize {
        self.state().loads
    }

    /// Applies to the next change of `key` only.
    pub fn fail_once(&self, key: u64, fault: Fault) {
        self.state().faults.insert(key, fault);
    }

    /// The writer awaits `interlude` before its next change of `key`, and fails if that does.
    pub fn during_write(
        &self,
        key: u64,
        interlude: impl Future<Output = Result<(), BoxError>> + Send + 'static,
    ) {
        self.state().write_interludes.insert(key, interlude.boxed());
    }

    /// The next load of `key` reads its row, and awaits `interlude` before it answers.
    pub fn during_load(
        &self,
        key: u64,
        interlude: impl Future<Output = Result<(), BoxError>> + Send + 'static,
    ) {
        self.state().load_interludes.insert(key, interlude.boxed());
    }

    pub fn hold_write(&self, key: u64) -> Gate {
        let gate = Gate::default();
        self.during_write(key, pass(gate.clone()));
        gate
    }

    pub fn hold_load(&self, key: u64) -> Gate {
        let gate = Gate::default();
        self.during_load(key, pass(gate.clone()));
        gate
    }

    async fn change(&self, key: u64, value: Option<u32>) -> Result<(), BoxError> {
        let interlude = self.state().write_interludes.remove(&key);
        if let Some(interlude) = interlude {
            interlude.await?;
        }
        let fault = self.state().faults.remove(&key);
        if fault != Some(Fault::Refuse) {
            match value {
                Some(value) => self.state().rows.insert(key, value),
                None => self.state().rows.remove(&key),
            };
        }
        match fault {
            None => Ok(()),
            Some(Fault::Refuse | Fault::FailAfterCommit) => Err(Refused(key).into()),
            Some(Fault::PanicAfterCommit) => panic!("the table panicked"),
        }
    }

    /// Leaves in `items` those that failed.
    async fn change_all<T>(
        &self,
        items: &mut Vec<T>,
        change_for: fn(&T) -> (u64, Option<u32>),
    ) -> Result<(), BoxError> {
        let mut outcome = Ok(());
        for item in std::mem::take(items) {
            let (key, value) = change_for(&item);
            let changed = self.change(key, value).await;
            items.extend(changed.is_err().then_some(item));
            outcome = outcome.and(changed);
        }
        outcome
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap()
    }
}

async fn pass(gate: Gate) -> Result<(), BoxError> {
    gate.pass().await;
    Ok(())
}

#[async_trait]
impl AsyncCacheLoader<u64, u32> for Table {
    async fn load(&self, key: &u64) -> Result<Option<u32>, BoxError> {
        self.state().loads += 1;
        let row = self.row(*key);
        let interlude = self.state().load_interludes.remove(key);
        if let Some(interlude) = interlude {
            interlude.await?;
        }
        Ok(row)
    }
}

#[async_trait]
impl CacheWriter<u64, u32> for Table {
    async fn write(&self, key: &u64, value: &u32) -> Result<(), BoxError> {
        self.state().calls.push(Call::Write(*key, *value));
        self.change(*key, Some(*value)).await
    }

    async fn delete(&self, key: &u64) -> Result<(), BoxError> {
        self.state().calls.push(Call::Delete(*key));
        self.change(*key, None).await
    }

    async fn write_all(&self, entries: &mut Vec<(u64, u32)>) -> Result<(), BoxError> {
        self.state().calls.push(Call::WriteAll(entries.clone()));
        self.change_all(entries, |&(key, value)| (key, Some(value)))
            .await
    }

    async fn delete_all(&self, keys: &mut Vec<u64>) -> Result<(), BoxError> {
        self.state().calls.push(Call::DeleteAll(keys.clone()));
        self.change_all(keys, |&key| (key, None)).await
    }
}

/// A writer of any types that accepts everything, and keeps nothing.
pub struct Sink;

#[async_trait]
impl<K: Send + Sync + 'static, V: Send + Sync + 'static> CacheWriter<K, V> for Sink {
    async fn write(&self, _: &K, _: &V) -> Result<(), BoxError> {
        tokio::task::yield_now().await;
        Ok(())
    }

    async fn delete(&self, _: &K) -> Result<(), BoxError> {
        Ok(())
    }
}
