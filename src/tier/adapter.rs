//! The tier's only generic code. It turns one cache's keys and values into bytes and back.
//!
//! Each cache type gets its own copy of this file, so it holds no logic that could be elsewhere.

use std::sync::Arc;
use std::time::Duration;

use futures::future::BoxFuture;
use futures::stream::{self, StreamExt};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tracing::Span;

use super::fill::{Encoded, HeldLease, ValueTraits};
use super::invalidations::Target;
use super::search::{Finding, Search};
use super::state::{LocalCache, Targets, Tier, TierConfig};
use super::wire::EncodedKey;
use crate::context::CacheContext;
use crate::entry::Wishes;
use crate::error::{Error, catch};
use crate::jobs::Purpose;
use crate::key::{Key, Value};
use crate::shared_tier::{Lease, Question, Reply, Rounds, Scope, SharedTier};
use crate::store::{Hooks, Store};
use crate::util::log::{self, in_span};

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
    let target = |key| encode_key(key).map(Target::Key);
    keys.iter().map(target).collect()
}

/// The user's functions that say how long a value may be shared, and under what tags.
struct Describer<K, V> {
    hooks: Hooks<K, V>,
    context: Arc<CacheContext>,
}

impl<K: Key, V: Value> Describer<K, V> {
    /// It runs the user's code, which may panic.
    fn traits_of(
        &self,
        key: &K,
        value: &V,
        chosen: Option<Duration>,
    ) -> Result<ValueTraits, Error> {
        let (expiry, tagger) = (self.hooks.expiry.as_ref(), self.hooks.tagger.as_ref());
        catch(|| {
            let lifetime = chosen.or_else(|| {
                let own = expiry.and_then(|expiry| expiry.expire_after_create(key, value));
                own.into_iter()
                    .chain(self.context.current(|it| it.expire_after_write))
                    .min()
            });
            ValueTraits {
                lifetime: lifetime.unwrap_or(Duration::MAX),
                is_chosen: chosen.is_some(),
                tags: tagger.map_or_else(Vec::new, |tagger| tagger(key, value)),
            }
        })
    }
}

pub(super) struct Adapter<K, V> {
    tier: Arc<Tier>,
    describer: Arc<Describer<K, V>>,
    store: Arc<Store<K, V>>,
}

impl<K: Key + Data, V: Value + Data> Adapter<K, V> {
    pub(super) fn open(config: TierConfig, store: &Arc<Store<K, V>>, hooks: &Hooks<K, V>) -> Self {
        Self {
            tier: Tier::start(config, store.context.clone(), Box::new(store.clone())),
            describer: Arc::new(Describer {
                hooks: hooks.clone(),
                context: store.context.clone(),
            }),
            store: store.clone(),
        }
    }
}

fn started(tier: &Tier) -> BoxFuture<'_, ()> {
    Box::pin(async move { drop(tier.started().await) })
}

fn invalidate(tier: &Tier, targets: Targets) -> BoxFuture<'_, Result<(), Error>> {
    Box::pin(async move { tier.invalidate(&targets).await })
}

impl<K: Key + Data, V: Value + Data> SharedTier<K, V> for Adapter<K, V> {
    fn look_up(&self, questions: &[Question<'_, K>], purpose: Purpose) -> Rounds<V> {
        let (mut slots, mut keys) = (Vec::new(), Vec::new());
        for Question {
            key,
            local_age,
            wishes,
        } in questions
        {
            let copy = catch(|| (*key).clone()).ok();
            keys.push((copy.as_ref().and_then(encode_key), *local_age));
            slots.push(copy.map(|key| (key, *wishes, None)));
        }
        let search = TypedSearch {
            search: Search::new(self.tier.clone(), keys, purpose),
            describer: self.describer.clone(),
            span: log::span(Span::current),
            slots,
        };
        let next = |search: TypedSearch<K, V>| in_span(search.span.clone(), || search.next_round());
        stream::unfold(search, next).boxed()
    }

    fn started(&self) -> BoxFuture<'_, ()> {
        started(&self.tier)
    }

    fn invalidate<'a>(&'a self, keys: &'a [K]) -> BoxFuture<'a, Result<(), Error>> {
        invalidate(&self.tier, targets_of(keys))
    }

    fn defer(&self, keys: &[K]) {
        self.tier.defer(targets_of(keys));
    }

    fn invalidate_everywhere(&self, scope: Scope<K>) -> BoxFuture<'static, Result<(), Error>> {
        let targets = match &scope {
            Scope::Keys(keys) => targets_of(keys),
            Scope::Tag(tag) => vec![Some(Target::Tag(tag.as_str().into()))],
            Scope::Everything => vec![Some(Target::Everything)],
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
        let _ = catch(|| crate::invalidate::keys_matching(self, &mut |key| has_size(key)));
    }

    fn invalidate_tag(&self, tag: &str) {
        crate::invalidate::tagged(self, tag);
    }

    fn invalidate_all(&self) {
        crate::invalidate::everything(self);
    }

    fn remove_entries(&self) {
        crate::invalidate::clear(self, false);
    }

    fn is_empty(&self) -> bool {
        self.entry_count() == 0
    }
}

struct TypedSearch<K, V> {
    search: Search,
    describer: Arc<Describer<K, V>>,
    span: Span,
    /// Each key that is still sought, with the value that was last decoded for it.
    slots: Vec<Option<(K, Wishes, Option<V>)>>,
}

impl<K: Key, V: Value + Data> TypedSearch<K, V> {
    async fn next_round(mut self) -> Option<(Vec<(usize, Reply<V>)>, Self)> {
        let (slots, describer) = (&mut self.slots, &self.describer);
        let mut decode_copy = |index: usize, bytes: &[u8]| {
            let ((key, wishes, kept), value) = slots[index].as_mut().zip(decode(bytes))?;
            // With no time to live, only a copy that is loaded from now on will do.
            let lifetime = wishes
                .refuses_copy
                .then_some(Duration::ZERO)
                .or(wishes.lifetime);
            Some(describer.traits_of(key, kept.insert(value), lifetime))
        };
        let findings = self.search.next_round(&mut decode_copy).await?;
        let replies = findings.into_iter();
        let replies = replies.map(|(index, finding)| (index, self.reply(index, finding)));
        Some((replies.collect(), self))
    }

    fn reply(&mut self, index: usize, finding: Finding) -> Reply<V> {
        let slot = self.slots[index].take_if(|_| !matches!(finding, Finding::Busy));
        match (finding, slot) {
            (Finding::Busy, _) => Reply::Busy,
            (Finding::Copy(age, limit), Some((.., Some(value)))) => {
                Reply::Answer(Ok(Some((value, age, limit))))
            }
            (Finding::Absent, _) => Reply::Answer(Ok(None)),
            (Finding::Panicked(panic), _) => Reply::Answer(Err(panic)),
            (Finding::Load(Some(held)), Some((key, wishes, _))) => {
                Reply::Load(Some(self.lease(key, wishes.lifetime, held)))
            }
            (Finding::Load(_) | Finding::Copy(..), _) => Reply::Load(None),
        }
    }

    fn lease(&self, key: K, lifetime: Option<Duration>, held: HeldLease) -> Lease<V> {
        let describer = self.describer.clone();
        Box::new(move |answer| {
            Box::pin(held.end(match answer {
                None => Encoded::Withdrawn,
                Some(Err(_)) => Encoded::Failed,
                Some(Ok(None)) => Encoded::Absent,
                Some(Ok(Some(value))) => {
                    match (encode(value), describer.traits_of(&key, value, lifetime)) {
                        (Some(bytes), Ok(traits)) => Encoded::Value(bytes, traits),
                        (None, _) => Encoded::Unserializable,
                        (_, Err(_)) => Encoded::Failed,
                    }
                }
            }))
        })
    }
}
