//! Getting values from their source.
//!
//! The store decides whether a key needs a load, and hands out a token for it. This layer turns
//! tokens into loader [`call`]s: [`single`] keys, [`bulk`] batches, a [`window`] of misses, or
//! [`background`] reloads. All that comes before the loader's first `await` is synchronous, so there
//! is no point at which a dropped caller could strand a flight. With a shared tier, keys go
//! to the tier first, and only those that it cannot answer reach a loader.

mod adapters;
mod background;
mod batch;
mod blocking;
mod bulk;
mod bulk_call;
mod call;
mod caller_call;
mod dispatch;
mod fetcher;
mod init;
mod loader;
mod pending;
mod single;
mod supervise;
mod waiter;
mod window;

use std::sync::Arc;

pub use adapters::{optional, supplier};
pub use batch::Batch;
pub use blocking::blocking;
pub(crate) use bulk::Outcomes;
pub(crate) use caller_call::CallerCall;
pub(crate) use fetcher::Fetcher;
pub use loader::{AsyncBulkCacheLoader, AsyncCacheLoader};
pub(crate) use pending::Pending;

use self::background::BackgroundCalls;
use self::bulk_call::BulkLoader;
use self::window::Window;
use crate::context::CacheContext;
use crate::jobs::Limiter;
use crate::shared_tier::SharedTier;
use crate::store::Store;

/// The loader that a cache was built with.
#[expect(private_interfaces, reason = "only this layer calls a loader")]
pub(crate) enum Loader<K, V> {
    Single(Fetcher<K, V>),
    Bulk(Arc<dyn BulkLoader<K, V>>),
}

impl<K, V> Loader<K, V> {
    pub(crate) fn is_bulk(&self) -> bool {
        matches!(self, Self::Bulk(_))
    }
}

pub(crate) struct Loads<K, V> {
    pub context: Arc<CacheContext>,
    pub store: Arc<Store<K, V>>,
    pub tier: Option<Arc<dyn SharedTier<K, V>>>,
    loader: Option<Loader<K, V>>,
    limiter: Option<Arc<Limiter>>,
    window: Window<K, V>,
    /// Background calls that are queued or running. Counted only under a limit.
    background_calls: BackgroundCalls,
}

impl<K, V> Loads<K, V> {
    pub(crate) fn new(
        context: Arc<CacheContext>,
        store: Arc<Store<K, V>>,
        loader: Option<Loader<K, V>>,
        tier: Option<Arc<dyn SharedTier<K, V>>>,
    ) -> Self {
        Self {
            limiter: Limiter::new(&context.settings, &context.spawner),
            window: Window::default(),
            background_calls: BackgroundCalls::default(),
            context,
            store,
            tier,
            loader,
        }
    }

    /// The most keys that one call of the cache's loader takes.
    fn keys_per_call(&self) -> usize {
        match self.loader {
            Some(Loader::Bulk(_)) => self.context.settings.max_batch_size.unwrap_or(usize::MAX),
            _ => 1,
        }
    }
}

#[cfg(test)]
impl<K, V> Loads<K, V> {
    pub(crate) fn validate_at_rest(&self) {
        let is_idle = self.limiter.as_deref().is_none_or(Limiter::is_idle);
        assert!(is_idle, "a permit was not given up");
        assert!(self.background_calls.lock().is_empty());
    }
}
