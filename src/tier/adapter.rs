//! The tier's only generic code. It turns one cache's keys and values into bytes and back.
//!
//! Each cache type gets its own copy of this file, so it holds no logic that could be elsewhere.

use std::sync::Arc;
use std::time::Duration;

use futures::future::BoxFuture;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::time::Instant;

use super::gather::Gatherer;
use super::invalidate::Targets;
use super::local::{AnswerSender, Encoded, HeldAnswer, LocalCache, Requests, Traits};
use super::pending::Target;
use super::redis::EncodedKey;
use super::state::{Tier, TierConfig};
use crate::clock::nanos;
use crate::context::CacheContext;
use crate::error::{Error, ErrorKind, catch};
use crate::jobs::{Job, Subscription};
use crate::runtime::Work;
use crate::shared_tier::{Purpose, Scope, SharedTier, Source};
use crate::store::{Answer, FlightGuard, Key, Request, Store, Value};

/// A key or value that can be shared.
pub(super) trait Data: Serialize + DeserializeOwned {}
impl<T: Serialize + DeserializeOwned> Data for T {}

/// Fields go by name, so that a struct that has changed is not misread. Neither this nor [`decode`]
/// gives a reason for a failure, as it could quote the data.
fn encode<T: Data>(item: &T) -> Option<Vec<u8>> {
    catch(|| rmp_serde::to_vec_named(item).ok()).ok()?
}

fn decode<T: Data>(mut bytes: &[u8]) -> Option<T> {
    let item = catch(|| rmp_serde::from_read(&mut bytes).ok()).ok()??;
    bytes.is_empty().then_some(item)
}

/// Returns `None` for a key that does not come back from its bytes as itself. It could share them
/// with another key, and other processes could not tell which one to invalidate.
fn encode_key<K: Key + Data>(key: &K) -> Option<EncodedKey> {
    let bytes = encode(key)?;
    let survives = catch(|| decode::<K>(&bytes).as_ref() == Some(key));
    survives.unwrap_or(false).then(|| bytes.into())
}

fn targets_of<K: Key + Data>(keys: &[K]) -> Targets {
    let encoded: Vec<_> = keys
        .iter()
        .filter_map(encode_key)
        .map(Target::Key)
        .collect();
    let is_complete = encoded.len() == keys.len();
    Targets {
        encoded,
        is_complete,
    }
}

/// Runs the user's code, which may panic.
fn traits_of<K: Key, V: Value>(store: &Store<K, V>, key: &K, value: &V) -> Result<Traits, Error> {
    catch(|| Traits {
        lifetime: store.lifetime_of(key, value),
        tags: store.tags_of(key, value),
    })
}

pub(super) struct Adapter<K, V> {
    tier: Arc<Tier>,
    gatherer: Arc<Gatherer>,
    store: Arc<Store<K, V>>,
}

impl<K: Key + Data, V: Value + Data> Adapter<K, V> {
    pub(super) fn open(
        config: TierConfig,
        context: Arc<CacheContext>,
        store: Arc<Store<K, V>>,
    ) -> Self {
        let tier = start_tier(config, context, Box::new(store.clone()));
        Self {
            gatherer: Gatherer::new(tier.clone()),
            tier,
            store,
        }
    }
}

/// Subscribes now if there is a runtime, and otherwise at first use.
fn start_tier(
    config: TierConfig,
    context: Arc<CacheContext>,
    local: Box<dyn LocalCache>,
) -> Arc<Tier> {
    let tier = Arc::new(Tier::new(config, context, local));
    let work: Arc<dyn Work> = tier.clone();
    tier.task.install(Arc::downgrade(&work));
    tier.task.ensure_running();
    tier
}

fn started(tier: Arc<Tier>) -> BoxFuture<'static, ()> {
    Box::pin(async move { drop(tier.started().await) })
}

fn invalidate(tier: &Tier, targets: Targets) -> BoxFuture<'_, Result<(), Error>> {
    Box::pin(async move { tier.invalidate(&targets).await })
}

impl<K: Key + Data, V: Value + Data> SharedTier<K, V> for Adapter<K, V> {
    fn load(
        self: Arc<Self>,
        requests: Vec<Request<K, V>>,
        purpose: Purpose,
        asked_at: Option<Instant>,
        source: Box<dyn Source<K, V>>,
    ) -> Subscription<()> {
        let requests = TypedRequests {
            store: self.store.clone(),
            slots: requests.into_iter().map(|it| Some((it, None))).collect(),
            source,
        };
        self.gatherer.start(Box::new(requests), purpose, asked_at)
    }

    fn started(self: Arc<Self>) -> BoxFuture<'static, ()> {
        started(self.tier.clone())
    }

    fn invalidate<'a>(&'a self, keys: &'a [K]) -> BoxFuture<'a, Result<(), Error>> {
        invalidate(&self.tier, targets_of(keys))
    }

    fn defer(&self, keys: &[K]) {
        self.tier.defer(targets_of(keys).encoded);
    }

    fn invalidate_everywhere(&self, scope: Scope<K>) -> BoxFuture<'static, Result<(), Error>> {
        let only = |target| Targets {
            encoded: vec![target],
            is_complete: true,
        };
        let targets = match &scope {
            Scope::Keys(keys) => targets_of(keys),
            Scope::Tag(tag) => only(Target::Tag(tag.as_str().into())),
            Scope::Everything => only(Target::Everything),
        };
        let store = self.store.clone();
        let drop_local = Box::new(move || scope.invalidate_in(&store));
        self.tier.clone().invalidate_everywhere(targets, drop_local)
    }

    fn is_up(&self) -> bool {
        self.tier.is_up()
    }
}

impl<K: Key + Data, V: Value> LocalCache for Arc<Store<K, V>> {
    fn invalidate(&self, key: &[u8]) -> bool {
        let invalidate = |key: K| catch(|| Store::invalidate(self, &self.keys.probe(&key))).ok();
        decode(key).and_then(invalidate).is_some()
    }

    fn invalidate_keys_of_size(&self, size: u64) {
        let has_size = |key: &K| encode(key).is_some_and(|bytes| bytes.len() as u64 == size);
        let _ = catch(|| self.invalidate_keys_if(&mut |key| has_size(key)));
    }

    fn invalidate_tag(&self, tag: &str) {
        Store::invalidate_tag(self, tag);
    }

    fn invalidate_all(&self) {
        Store::invalidate_all(self);
    }

    fn remove_entries(&self) {
        Store::remove_entries(self);
    }

    fn is_empty(&self) -> bool {
        self.entry_count() == 0
    }
}

/// A request that is still here, with the value that was last decoded for it.
type Slot<K, V> = Option<(Request<K, V>, Option<V>)>;

struct TypedRequests<K, V> {
    store: Arc<Store<K, V>>,
    slots: Vec<Slot<K, V>>,
    source: Box<dyn Source<K, V>>,
}

impl<K: Key + Data, V: Value + Data> Requests for TypedRequests<K, V> {
    fn count(&self) -> usize {
        self.slots.len()
    }

    fn encoded_keys(&self) -> Vec<Option<EncodedKey>> {
        let slots = self.slots.iter();
        slots.map(|it| encode_key(&it.as_ref()?.0.key)).collect()
    }

    fn decode(&mut self, index: usize, bytes: &[u8]) -> Result<Option<Traits>, Error> {
        let (Some((request, kept)), Some(value)) = (&mut self.slots[index], decode(bytes)) else {
            return Ok(None);
        };
        traits_of(&self.store, &request.key, kept.insert(value)).map(Some)
    }

    fn accept(&mut self, index: usize, age: Duration) {
        if let Some((Request { key, guard, .. }, Some(value))) = self.slots[index].take() {
            let prepare = || Some(self.store.prepare(&key, value).aged(nanos(age)));
            guard.answer(catch(prepare));
        }
    }

    fn end(&mut self, index: usize, result: Result<(), Error>) {
        if let Some((request, _)) = self.slots[index].take() {
            request.guard.answer(result.map(|()| None));
        }
    }

    fn local_age(&self, index: usize) -> Option<Duration> {
        let ((request, _), store) = (self.slots[index].as_ref()?, &self.store);
        let times = catch(|| store.times(&store.keys.probe_hashed(&request.key, request.hash)));
        Some(times.ok()??.0)
    }

    fn stalls_the_queue(&self, index: usize) -> bool {
        let job = self.slots[index].as_ref().and_then(|it| it.0.guard.job());
        job.is_some_and(|job| self.source.is_held_up_by(job))
    }

    fn intercept(&mut self, index: usize, label: usize, to: AnswerSender) {
        let Some((request, _)) = &mut self.slots[index] else {
            return;
        };
        let (store, key) = (self.store.clone(), catch(|| request.key.clone()).ok());
        request.guard.intercept(move |mut guard, answer| {
            // The source has done its part, so to wait for this key is no longer to wait for it.
            guard.assign(Job::new());
            let held = TypedAnswer {
                store,
                key,
                guard,
                answer,
            };
            if let Err(unsent) = to.send((label, Box::new(held))) {
                unsent.0.1.deliver();
            }
        });
    }

    fn load(&mut self, indices: &[usize]) -> Vec<Subscription<()>> {
        let take = |&index: &usize| Some(self.slots[index].take()?.0);
        let requests = indices.iter().filter_map(take).collect();
        self.source.load(requests)
    }

    fn is_single_use(&self) -> bool {
        self.source.is_single_use()
    }
}

struct TypedAnswer<K, V> {
    store: Arc<Store<K, V>>,
    /// `None` if cloning it panicked.
    key: Option<K>,
    guard: FlightGuard<K, V>,
    answer: Answer<V>,
}

impl<K: Key, V: Value + Data> HeldAnswer for TypedAnswer<K, V> {
    fn encode(&self) -> Encoded {
        match (&self.answer, &self.key) {
            (Err(error), _) => match error.kind() {
                ErrorKind::Shutdown | ErrorKind::Overloaded => Encoded::Withdrawn,
                _ => Encoded::Failed,
            },
            // What may not be stored here may not come back by way of Redis either.
            _ if self.guard.is_detached() => Encoded::Withdrawn,
            (Ok(None), _) => Encoded::Absent,
            (Ok(Some(_)), None) => Encoded::Failed,
            (Ok(Some(loaded)), Some(key)) => {
                match (
                    encode(&loaded.value),
                    traits_of(&self.store, key, &loaded.value),
                ) {
                    (Some(bytes), Ok(traits)) => Encoded::Value(bytes, traits),
                    (None, _) => Encoded::Unserializable,
                    (_, Err(_)) => Encoded::Failed,
                }
            }
        }
    }

    fn deliver(self: Box<Self>) {
        self.guard.answer(self.answer);
    }
}
