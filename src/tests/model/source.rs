//! The loader, the writer and the listeners: they do as the program says, and log what they see.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError, Weak};

use async_trait::async_trait;
use tokio::sync::Semaphore;

use super::program::{Behaviour, KEYS, Key, Quirk, Traits, Value};
use crate::store::Store;
use crate::{
    AsyncBulkCacheLoader, AsyncCacheLoader, Batch, BoxError, CacheWriter, ErrorKind, RemovalCause,
};

pub(super) type CallId = usize;
pub(super) type Answer = Result<Option<Value>, ErrorKind>;

#[derive(Debug)]
pub(super) enum Event {
    /// With each key's old value.
    LoaderCalled(CallId, Vec<(Key, Option<Value>)>),
    /// What the cache is about to be told, in order, and how the call ends if it does.
    Loaded {
        call: CallId,
        answers: Vec<(Key, Answer)>,
        end: Option<Result<(), ErrorKind>>,
    },
    /// With no value for a delete.
    WriterCalled(CallId, Vec<(Key, Option<Value>)>),
    Written(CallId, Verdict),
    /// The closure of an `update`, with the old value.
    UpdateCalled(Key, Option<Value>),
    UpdateEnded(Key),
    Removed(Key, Value, RemovalCause),
    /// The absences that the cache holds, since no listener hears when one goes.
    Absences(Vec<Key>),
    /// The held values that have been chosen for eviction, which no listener hears of either.
    Waived(Vec<Key>),
}

#[derive(Debug)]
pub(super) enum Verdict {
    /// The other keys were written.
    Refused(Vec<Key>),
    Unknown(ErrorKind),
}

const ORDINARY: Behaviour = Behaviour::Has(Traits {
    weight: 2,
    lifetime: Some(40),
    quirk: Quirk::None,
});

#[derive(Default)]
pub(super) struct State {
    pub script: BTreeMap<Key, Behaviour>,
    pub volunteered: Option<Key>,
    pub holds: bool,
    pub log: Vec<Event>,
    /// What the sync listener and the async one have heard.
    pub heard: Vec<(Value, RemovalCause)>,
    pub heard_later: Vec<(Value, RemovalCause)>,
    /// A held call needs a permit for each key.
    pub gates: BTreeMap<CallId, Arc<Semaphore>>,
    calls: CallId,
    values: u32,
}

#[derive(Default)]
pub(super) struct Source {
    state: Mutex<State>,
    pub store: OnceLock<Weak<Store<Key, Value>>>,
}

/// Unlike `panic!`, this prints nothing.
pub(super) fn panic_quietly() -> ! {
    std::panic::resume_unwind(Box::new("as scripted"))
}

impl Source {
    pub(super) fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn new_value(&self, traits: Traits) -> Value {
        let mut state = self.state();
        state.values += 1;
        let id = state.values;
        Value { id, traits }
    }

    pub(super) fn hear(&self, key: Key, value: Value, cause: RemovalCause) {
        self.log(Event::Removed(key, value, cause));
        self.state().heard.push((value, cause));
    }

    pub(super) fn hear_later(&self, value: Value, cause: RemovalCause) {
        self.state().heard_later.push((value, cause));
    }

    /// Logs the changes that no listener hears of.
    pub(super) fn log_absences(&self) {
        if let Some(store) = self.store.get().and_then(Weak::upgrade) {
            let waived = (0..KEYS).filter(|key| store.has_waived(key));
            self.log(Event::Waived(waived.collect()));
            let held = (0..KEYS).filter(|key| store.holds_absence(key));
            self.log(Event::Absences(held.collect()));
        }
    }

    fn log(&self, event: Event) {
        self.state().log.push(event);
    }

    fn behaviour(&self, key: Key) -> Behaviour {
        self.state().script.get(&key).copied().unwrap_or(ORDINARY)
    }

    fn begin(&self, event: impl FnOnce(CallId) -> Event) -> Call<'_> {
        let mut state = self.state();
        state.calls += 1;
        let id = state.calls;
        state.log.push(event(id));
        if state.holds {
            state.gates.insert(id, Arc::new(Semaphore::new(0)));
        }
        Call { source: self, id }
    }

    fn begin_load(&self, keys: Vec<(Key, Option<Value>)>) -> Load<'_> {
        Load {
            call: self.begin(|id| Event::LoaderCalled(id, keys)),
            answers: Vec::new(),
            // Only a timeout drops a call that has not ended.
            end: Err(ErrorKind::TimedOut),
        }
    }

    /// For `get_with` and `get_or_try_init`, which have no way to say that a key does not exist. If it
    /// is dropped, its end is logged as `if_dropped`.
    pub(super) async fn load_required(
        &self,
        key: Key,
        if_dropped: ErrorKind,
    ) -> Result<Value, BoxError> {
        let mut load = self.begin_load(vec![(key, None)]);
        load.end = Err(if_dropped);
        let value = load.fetch(key).await?;
        load.answers.extend(value.map(|v| (key, Ok(Some(v)))));
        load.end = value.map(drop).ok_or(ErrorKind::Load);
        Ok(value.ok_or("there is no such key")?)
    }

    /// The time that the closure of an `update` takes.
    pub(super) async fn prepare_update(&self, key: Key, old: Option<Value>) {
        let call = self.begin(|_| Event::UpdateCalled(key, old));
        call.wait_for_permit().await;
        self.log(Event::UpdateEnded(key));
    }

    async fn load_one(&self, key: Key, old: Option<Value>) -> Result<Option<Value>, BoxError> {
        let mut load = self.begin_load(vec![(key, old)]);
        let value = load.fetch(key).await?;
        load.answers.push((key, Ok(value)));
        load.end = Ok(());
        Ok(value)
    }

    /// Answers all the keys at once, as a closure does.
    pub(super) async fn load_pairs(
        &self,
        keys: Vec<Key>,
        if_dropped: ErrorKind,
    ) -> Result<Vec<(Key, Value)>, BoxError> {
        let mut load = self.begin_load(keys.iter().map(|&key| (key, None)).collect());
        load.end = Err(if_dropped);
        let mut pairs = Vec::new();
        for &key in &keys {
            pairs.extend(load.fetch(key).await?.map(|value| (key, value)));
        }
        pairs.splice(..0, self.volunteer(&keys));
        load.answers = pairs.iter().map(|&(key, v)| (key, Ok(Some(v)))).collect();
        load.end = Ok(());
        Ok(pairs)
    }

    fn volunteer(&self, asked: &[Key]) -> Option<(Key, Value)> {
        let key = (self.state().volunteered).filter(|key| !asked.contains(key))?;
        let Behaviour::Has(traits) = self.behaviour(key) else {
            return None;
        };
        self.log_absences();
        Some((key, self.new_value(traits)))
    }

    /// Leaves in `items` what a batch writer would leave after its error.
    async fn change<T>(
        &self,
        items: &mut Vec<T>,
        describe: impl Fn(&T) -> (Key, Option<Value>),
        is_batch: bool,
    ) -> Result<(), BoxError> {
        let described: Vec<_> = items.iter().map(&describe).collect();
        let call = self.begin(|id| Event::WriterCalled(id, described.clone()));
        call.wait_for_permit().await;
        let mut refused = Vec::new();
        for (key, _) in described {
            match self.behaviour(key) {
                Behaviour::Has(_) | Behaviour::Lacks | Behaviour::Denies => {}
                Behaviour::FailsCall if is_batch => {
                    self.log(Event::Written(call.id, Verdict::Unknown(ErrorKind::Write)));
                    items.clear();
                    return Err("the call failed".into());
                }
                Behaviour::FailsKey | Behaviour::FailsCall => refused.push(key),
                Behaviour::Panics => {
                    let verdict = Verdict::Unknown(ErrorKind::Panicked);
                    self.log(Event::Written(call.id, verdict));
                    panic_quietly();
                }
            }
        }
        items.retain(|item| refused.contains(&describe(item).0));
        self.log(Event::Written(call.id, Verdict::Refused(refused)));
        match items.is_empty() {
            true => Ok(()),
            false => Err("some keys were refused".into()),
        }
    }
}

struct Call<'a> {
    source: &'a Source,
    id: CallId,
}

impl Call<'_> {
    async fn wait_for_permit(&self) {
        let gate = self.source.state().gates.get(&self.id).cloned();
        if let Some(gate) = gate {
            gate.acquire().await.unwrap().forget();
        }
    }
}

impl Drop for Call<'_> {
    fn drop(&mut self) {
        self.source.state().gates.remove(&self.id);
    }
}

/// A call of the loader. It logs its end when dropped, which is before the cache acts on it.
struct Load<'a> {
    call: Call<'a>,
    answers: Vec<(Key, Answer)>,
    end: Result<(), ErrorKind>,
}

impl Load<'_> {
    async fn fetch(&mut self, key: Key) -> Result<Option<Value>, BoxError> {
        self.call.wait_for_permit().await;
        let source = self.call.source;
        match source.behaviour(key) {
            Behaviour::Has(traits) => Ok(Some(source.new_value(traits))),
            Behaviour::Lacks | Behaviour::Denies => Ok(None),
            Behaviour::FailsKey | Behaviour::FailsCall => {
                self.end = Err(ErrorKind::Load);
                Err("the source failed".into())
            }
            Behaviour::Panics => {
                self.end = Err(ErrorKind::Panicked);
                panic_quietly()
            }
        }
    }

    fn log_answer(&self, key: Key, answer: Answer) {
        self.call.source.log(Event::Loaded {
            call: self.call.id,
            answers: vec![(key, answer)],
            end: None,
        });
    }
}

impl Drop for Load<'_> {
    fn drop(&mut self) {
        self.call.source.log(Event::Loaded {
            call: self.call.id,
            answers: std::mem::take(&mut self.answers),
            end: Some(self.end),
        });
    }
}

#[async_trait]
impl AsyncCacheLoader<Key, Value> for Source {
    async fn load(&self, key: &Key) -> Result<Option<Value>, BoxError> {
        self.load_one(*key, None).await
    }

    async fn reload(&self, key: &Key, old: &Value) -> Result<Option<Value>, BoxError> {
        self.load_one(*key, Some(*old)).await
    }
}

#[async_trait]
impl AsyncBulkCacheLoader<Key, Value> for Source {
    async fn load_all(&self, batch: &Batch<Key, Value>) -> Result<(), BoxError> {
        let with_old_value = |key: &Key| (*key, batch.old_value(key).copied());
        let mut load = self.begin_load(batch.keys().iter().map(with_old_value).collect());
        for &key in batch.keys() {
            match load.fetch(key).await {
                Ok(Some(value)) => {
                    load.log_answer(key, Ok(Some(value)));
                    batch.complete(key, value);
                }
                Ok(None) if matches!(self.behaviour(key), Behaviour::Denies) => {
                    load.log_answer(key, Ok(None));
                    batch.not_found(&key);
                }
                Ok(None) => {}
                Err(error) if matches!(self.behaviour(key), Behaviour::FailsKey) => {
                    load.end = Err(ErrorKind::TimedOut);
                    load.log_answer(key, Err(ErrorKind::Load));
                    batch.fail(&key, error);
                }
                Err(error) => return Err(error),
            }
        }
        if let Some((key, value)) = self.volunteer(batch.keys()) {
            load.log_answer(key, Ok(Some(value)));
            batch.complete(key, value);
        }
        load.end = Ok(());
        Ok(())
    }
}

#[async_trait]
impl CacheWriter<Key, Value> for Source {
    async fn write(&self, key: &Key, value: &Value) -> Result<(), BoxError> {
        let describe = |_: &()| (*key, Some(*value));
        self.change(&mut vec![()], describe, false).await
    }

    async fn delete(&self, key: &Key) -> Result<(), BoxError> {
        self.change(&mut vec![()], |()| (*key, None), false).await
    }

    async fn write_all(&self, entries: &mut Vec<(Key, Value)>) -> Result<(), BoxError> {
        let describe = |&(key, value): &(Key, Value)| (key, Some(value));
        self.change(entries, describe, true).await
    }

    async fn delete_all(&self, keys: &mut Vec<Key>) -> Result<(), BoxError> {
        self.change(keys, |&key| (key, None), true).await
    }
}
