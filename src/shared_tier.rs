//! What loads and writes ask of a tier that many processes share.
//!
//! The implementation is in `tier`. Because it is reached only through this trait, a cache that has no
//! tier compiles none of its code.

#![cfg_attr(not(feature = "redis"), allow(dead_code))]

use std::sync::Arc;

use futures::future::BoxFuture;
use tokio::time::Instant;

use crate::config_error::ConfigError;
use crate::context::CacheContext;
use crate::error::Error;
use crate::jobs::{Job, Subscription};
use crate::store::{Key, Request, Store, Value};

/// Why a key is being loaded.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Purpose {
    Miss,
    Refresh,
    /// A refresh that nobody awaits.
    Background,
}

/// What a shared invalidation drops.
pub(crate) enum Scope<K> {
    Keys(Vec<K>),
    Tag(String),
    Everything,
}

impl<K: Key> Scope<K> {
    /// Drops this process's own entries.
    pub(crate) fn invalidate_in<V: Value>(&self, store: &Store<K, V>) {
        match self {
            Self::Keys(keys) => {
                for key in keys {
                    store.invalidate(&store.keys.probe(key));
                }
            }
            Self::Tag(tag) => store.invalidate_tag(tag),
            Self::Everything => store.invalidate_all(),
        }
    }
}

/// A tier's settings, from which each cache that a builder makes opens its own.
pub(crate) trait TierOpener<K, V>: Send + Sync {
    /// What is wrong with the settings, if anything.
    fn check(&self) -> Result<(), ConfigError>;

    /// The bounds are on the method because `CacheBuilder::shared_tier` does not ask for them.
    fn open(
        &self,
        context: Arc<CacheContext>,
        store: Arc<Store<K, V>>,
    ) -> Arc<dyn SharedTier<K, V>>
    where
        K: Key,
        V: Value;
}

pub(crate) trait SharedTier<K, V>: Send + Sync {
    /// Answers the requests that it can, and hands the others to `source`. The result resolves when
    /// the last bulk call of `source` has ended. `load_timeout` counts from `asked_at`, if it is given.
    fn load(
        self: Arc<Self>,
        requests: Vec<Request<K, V>>,
        purpose: Purpose,
        asked_at: Option<Instant>,
        source: Box<dyn Source<K, V>>,
    ) -> Subscription<()>;

    /// Returns once the cache has subscribed to invalidations, or has failed to.
    fn started(self: Arc<Self>) -> BoxFuture<'static, ()>;

    /// Drops the shared copies, and tells the other processes. The caller drops the local copies
    /// afterwards, and calls [`defer`](Self::defer) if it is cancelled first.
    fn invalidate<'a>(&'a self, keys: &'a [K]) -> BoxFuture<'a, Result<(), Error>>;

    /// Has an invalidation delivered in the background.
    fn defer(&self, keys: &[K]);

    /// Drops entries here and everywhere else, on a task that no caller can cancel.
    fn invalidate_everywhere(&self, scope: Scope<K>) -> BoxFuture<'static, Result<(), Error>>;

    /// Whether every server answers, invalidations are being heard, and none waits to be delivered.
    fn is_up(&self) -> bool;
}

/// Where the keys go that the tier cannot answer. It is dropped once there are no more.
pub(crate) trait Source<K, V>: Send {
    /// Starts loading `requests`. Returns the bulk calls that this took.
    fn load(&mut self, requests: Vec<Request<K, V>>) -> Vec<Subscription<()>>;

    /// Whether [`load`](Self::load) may be called only once, as for the closure of `get_all_with`.
    fn is_single_use(&self) -> bool;

    /// Whether the queue of loads cannot move until `job` has its answer.
    fn is_held_up_by(&self, job: &Job) -> bool;
}
