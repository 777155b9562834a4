//! A source of values that does as it is told, and records its calls.

use std::collections::HashMap;
use std::fmt;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use larder::{AsyncBulkCacheLoader, AsyncCacheLoader, Batch, BoxError, async_trait};
use tokio::time::Instant;

/// A key, and the version that the source had when the call began.
pub type Row = (u64, u32);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reply {
    Row,
    Missing,
    /// With an [`Outage`].
    Fail,
    Panic,
    Hang,
}

/// The source's error. It holds the number of the call, from 1.
#[derive(Debug, PartialEq, Eq)]
pub struct Outage(pub usize);

impl fmt::Display for Outage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the source was down for call {}", self.0)
    }
}

impl std::error::Error for Outage {}

#[derive(Clone, Debug)]
pub struct Call {
    pub keys: Vec<u64>,
    /// The old values that a reload was given.
    pub old: Vec<Row>,
    pub at: Instant,
}

/// Both a plain and a bulk loader. Its clones are the same source.
///
/// A call settles its answers as it begins, and gives them after the delay, so a change to the
/// source affects only later calls.
#[derive(Clone)]
pub struct Source(Arc<Mutex<State>>);

struct State {
    version: u32,
    delay: Duration,
    reply: Reply,
    replies_by_key: HashMap<u64, Reply>,
    calls: Vec<Call>,
    running: usize,
    most_running: usize,
}

type Answer = Result<Option<Row>, BoxError>;

impl Source {
    /// Has every key at version 1, and answers at its first poll.
    pub fn new() -> Self {
        Self::taking(Duration::ZERO)
    }

    pub fn taking(delay: Duration) -> Self {
        Self(Arc::new(Mutex::new(State {
            version: 1,
            delay,
            reply: Reply::Row,
            replies_by_key: HashMap::new(),
            calls: Vec::new(),
            running: 0,
            most_running: 0,
        })))
    }

    pub fn set_version(&self, version: u32) {
        self.state().version = version;
    }

    pub fn set_delay(&self, delay: Duration) {
        self.state().delay = delay;
    }

    /// For the keys that have no reply of their own.
    pub fn set_reply(&self, reply: Reply) {
        self.state().reply = reply;
    }

    /// In a bulk call, `Panic` and `Hang` take the whole call with them.
    pub fn set_reply_for(&self, key: u64, reply: Reply) {
        self.state().replies_by_key.insert(key, reply);
    }

    pub fn calls(&self) -> Vec<Call> {
        self.state().calls.clone()
    }

    pub fn call_count(&self) -> usize {
        self.state().calls.len()
    }

    /// The keys of each call.
    pub fn batches(&self) -> Vec<Vec<u64>> {
        self.calls().into_iter().map(|call| call.keys).collect()
    }

    /// The keys of all calls, sorted, with their repeats.
    pub fn keys_seen(&self) -> Vec<u64> {
        let mut keys = self.batches().concat();
        keys.sort_unstable();
        keys
    }

    /// The calls that have begun, and have neither ended nor been dropped.
    pub fn running(&self) -> usize {
        self.state().running
    }

    pub fn most_running(&self) -> usize {
        self.state().most_running
    }

    /// One call, for `get_with`. A missing key is an error.
    pub async fn fetch(self, key: u64) -> Result<Row, BoxError> {
        Ok(self.load(&key).await?.ok_or("no such row")?)
    }

    /// One call, for `get_all_with`. A key that fails, fails the call.
    pub async fn fetch_all(self, keys: Vec<u64>) -> Result<Vec<(u64, Row)>, BoxError> {
        let answers = self.call(&keys, Vec::new()).await.into_iter();
        let rows = answers.filter_map(Result::transpose);
        rows.map(|row| row.map(|row| (row.0, row))).collect()
    }

    async fn call(&self, keys: &[u64], old: Vec<Row>) -> Vec<Answer> {
        let (replies, version, delay, number) = {
            let mut state = self.state();
            let (keys, at) = (keys.to_vec(), Instant::now());
            let reply_to = |key| *state.replies_by_key.get(key).unwrap_or(&state.reply);
            let replies: Vec<_> = keys.iter().map(reply_to).collect();
            state.calls.push(Call { keys, old, at });
            state.running += 1;
            state.most_running = state.most_running.max(state.running);
            (replies, state.version, state.delay, state.calls.len())
        };
        let _running = Running(self);
        if !delay.is_zero() {
            tokio::time::sleep(delay).await;
        }
        let mut answers = Vec::new();
        for (&key, reply) in keys.iter().zip(replies) {
            answers.push(match reply {
                Reply::Row => Ok(Some((key, version))),
                Reply::Missing => Ok(None),
                Reply::Fail => Err(Outage(number).into()),
                Reply::Panic => panic!("the source panicked"),
                Reply::Hang => std::future::pending().await,
            });
        }
        answers
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap()
    }
}

struct Running<'a>(&'a Source);

impl Drop for Running<'_> {
    fn drop(&mut self) {
        self.0.state().running -= 1;
    }
}

#[async_trait]
impl AsyncCacheLoader<u64, Row> for Source {
    async fn load(&self, key: &u64) -> Answer {
        self.call(&[*key], Vec::new()).await.remove(0)
    }

    async fn reload(&self, key: &u64, old: &Row) -> Answer {
        self.call(&[*key], vec![*old]).await.remove(0)
    }
}

#[async_trait]
impl AsyncBulkCacheLoader<u64, Row> for Source {
    async fn load_all(&self, batch: &Batch<u64, Row>) -> Result<(), BoxError> {
        let keys = batch.keys();
        let old = keys.iter().filter_map(|key| batch.old_value(key).copied());
        for (key, answer) in keys.iter().zip(self.call(keys, old.collect()).await) {
            match answer {
                Ok(Some(row)) => batch.complete(*key, row),
                Ok(None) => {}
                Err(error) => batch.fail(key, error),
            }
        }
        Ok(())
    }
}
