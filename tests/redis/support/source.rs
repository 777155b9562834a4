//! The store behind the caches. It has one value, its version, for every key.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, MutexGuard};

use larder::{AsyncCacheLoader, BoxError, CacheWriter, async_trait};
use tokio::sync::oneshot;

use super::{Builder, Cache, soon};

/// A key that the source lacks, and that it refuses to write.
pub const MISSING: u32 = 404_404;

#[derive(Clone, Default)]
pub struct Source(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    version: u32,
    loads: Vec<Vec<u32>>,
    gates: VecDeque<(oneshot::Sender<()>, oneshot::Receiver<Ending>)>,
}

enum Ending {
    Succeed,
    Fail,
    Panic,
}

/// Holds one call, after it has read or written the source.
pub struct Gate {
    reached: oneshot::Receiver<()>,
    ending: oneshot::Sender<Ending>,
}

impl Gate {
    pub async fn reached(&mut self) {
        soon(&mut self.reached).await.unwrap();
    }

    pub fn open(self) {
        let _ = self.ending.send(Ending::Succeed);
    }

    pub fn fail(self) {
        let _ = self.ending.send(Ending::Fail);
    }

    pub fn panic(self) {
        let _ = self.ending.send(Ending::Panic);
    }
}

impl Source {
    pub fn new() -> Self {
        let source = Self::default();
        source.set(1);
        source
    }

    pub fn cache(&self, builder: Builder) -> Cache {
        builder.writer(self.clone()).build(self.clone()).unwrap()
    }

    pub fn bulk_cache(&self, builder: Builder) -> Cache {
        let source = self.clone();
        let load = move |keys| source.clone().load_keys(keys);
        builder.writer(self.clone()).build_bulk(load).unwrap()
    }

    pub fn set(&self, version: u32) {
        self.state().version = version;
    }

    pub fn version(&self) -> u32 {
        self.state().version
    }

    /// The keys of each call so far.
    pub fn loads(&self) -> Vec<Vec<u32>> {
        self.state().loads.clone()
    }

    pub fn hold_next_call(&self) -> Gate {
        let ((arrive, reached), (ending, ended)) = (oneshot::channel(), oneshot::channel());
        self.state().gates.push_back((arrive, ended));
        Gate { reached, ending }
    }

    pub async fn load_keys(self, mut keys: Vec<u32>) -> Result<Vec<(u32, u32)>, BoxError> {
        keys.sort();
        self.state().loads.push(keys.clone());
        let version = self.state().version;
        self.pass_gate().await?;
        keys.retain(|&key| key != MISSING);
        Ok(keys.into_iter().map(|key| (key, version)).collect())
    }

    async fn pass_gate(&self) -> Result<(), BoxError> {
        let Some((arrive, ended)) = self.state().gates.pop_front() else {
            return Ok(());
        };
        let _ = arrive.send(());
        match ended.await? {
            Ending::Succeed => Ok(()),
            Ending::Fail => Err("the source is down".into()),
            Ending::Panic => panic!("the source has a bug"),
        }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap()
    }
}

#[async_trait]
impl AsyncCacheLoader<u32, u32> for Source {
    async fn load(&self, &key: &u32) -> Result<Option<u32>, BoxError> {
        let mut pairs = self.clone().load_keys(vec![key]).await?;
        Ok(pairs.pop().map(|(_, value)| value))
    }
}

#[async_trait]
impl CacheWriter<u32, u32> for Source {
    async fn write(&self, &key: &u32, &value: &u32) -> Result<(), BoxError> {
        if key == MISSING {
            return Err("refused".into());
        }
        self.set(value);
        self.pass_gate().await
    }

    async fn delete(&self, key: &u32) -> Result<(), BoxError> {
        self.write(key, &0).await
    }
}
