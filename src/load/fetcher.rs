//! A plain loader, made ready to give out futures that own all they need.

use std::sync::Arc;

use futures::future::BoxFuture;

use super::AsyncCacheLoader;
use crate::error::BoxError;
use crate::store::{Key, Loaded, Measure, OldValue, Value};
use crate::util::striped::Striped;

/// In a busy cache each thread has its own handle, since one reference count would be written by every miss.
pub(crate) struct Fetcher<K, V>(Striped<Arc<Handle<K, V>>>);

struct Handle<K, V> {
    loader: Arc<dyn AsyncCacheLoader<K, V>>,
    measure: Option<Measure<K, V>>,
}

impl<K: Key, V: Value> Fetcher<K, V> {
    pub(crate) fn new(
        loader: impl AsyncCacheLoader<K, V>,
        measure: Option<&Measure<K, V>>,
    ) -> Self {
        let loader: Arc<dyn AsyncCacheLoader<K, V>> = Arc::new(loader);
        let measure = measure.cloned();
        Self(Striped::new(move || {
            Arc::new(Handle {
                loader: loader.clone(),
                measure: measure.clone(),
            })
        }))
    }

    /// Loads `key`, or with `old` reloads it, and measures the value.
    #[inline]
    pub(crate) fn fetch(
        &self,
        key: K,
        old: Option<OldValue<V>>,
    ) -> BoxFuture<'static, Result<Option<Loaded<V>>, BoxError>> {
        let handle = self.0.local().clone();
        Box::pin(async move {
            // Not through `Arc`'s own implementation, which would box the future once more.
            let loader = &*handle.loader;
            let value = match &old {
                Some(old) => loader.reload(&key, old).await?,
                None => loader.load(&key).await?,
            };
            Ok(value.map(|value| Loaded::new(&key, value, handle.measure.as_ref())))
        })
    }
}
