//! What loads and writes ask of a tier that many processes share.
//!
//! The cache calls the tier through one trait, and the tier does nothing to the cache but drop entries.
//! The implementation is in `tier`, and a cache that has no tier compiles none of its code.

use std::sync::Arc;

use futures::future::BoxFuture;

#[cfg(feature = "redis")]
pub(crate) use self::reads::{Lease, Question, Reply, Rounds};
use crate::config_error::ConfigError;
use crate::error::Error;
use crate::invalidate;
use crate::key::{Key, Value};
use crate::store::{Hooks, Store};

pub(crate) trait SharedTier<K, V>: Send + Sync {
    /// Looks for copies of some keys, or else for leases to load them under. Nothing is sent until the
    /// stream is polled, and dropping it gives up the leases that it has not handed out.
    #[cfg(feature = "redis")]
    fn look_up(&self, questions: &[Question<'_, K>], purpose: crate::jobs::Purpose) -> Rounds<V>;

    /// Returns once the cache has subscribed to invalidations, or has failed to.
    fn started(&self) -> BoxFuture<'_, ()>;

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

#[cfg(feature = "redis")]
mod reads {
    use std::time::Duration;

    use futures::future::BoxFuture;
    use futures::stream::BoxStream;

    use crate::entry::Wishes;
    use crate::error::Error;

    pub(crate) struct Question<'a, K> {
        pub key: &'a K,
        /// For a reload, the age of the value that the cache has. Only a fresher copy is of use.
        pub local_age: Option<Duration>,
        pub wishes: Wishes,
    }

    /// The replies of each round trip, by the positions of their questions. Once some key is to be
    /// loaded, every other has had its reply or is [`Reply::Busy`].
    pub(crate) type Rounds<V> = BoxStream<'static, Vec<(usize, Reply<V>)>>;

    pub(crate) enum Reply<V> {
        /// The copy's value, its age and the age that it must not pass, or `None` if the source has no such
        /// key. An error is a panic in the user's code.
        Answer(Result<Option<(V, Duration, Duration)>, Error>),
        /// The source has to be asked.
        Load(Option<Lease<V>>),
        /// Another process is loading it. The tier will ask again.
        Busy,
    }

    /// Ends a lease with the source's answer, and resolves when the other processes can have that. With
    /// `None`, or if it is dropped, one of them may load the key instead.
    pub(crate) type Lease<V> =
        Box<dyn FnOnce(Option<Result<Option<&V>, &Error>>) -> BoxFuture<'static, ()> + Send>;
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
                (keys.iter()).for_each(|key| store.invalidate(&store.keys.probe(key)))
            }
            Self::Tag(tag) => invalidate::tagged(store, tag),
            Self::Everything => invalidate::everything(store),
        }
    }
}

/// A tier's settings in a builder, from which each cache that is built opens its own.
pub(crate) trait TierOpener<K, V>: Send + Sync {
    /// What is wrong with the settings, if anything.
    fn check(&self) -> Result<(), ConfigError>;

    /// The bounds are on the method because `CacheBuilder::shared_tier` does not ask for them.
    fn open(&self, store: &Arc<Store<K, V>>, hooks: &Hooks<K, V>) -> Arc<dyn SharedTier<K, V>>
    where
        K: Key,
        V: Value;
}
