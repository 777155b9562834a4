//! Names from moka, whose warnings lead a port to the right method.
//!
//! These are the names for which the compiler would suggest the wrong method, and the commonest of those for
//! which it would suggest none. The rest have a `doc(alias)` on the right method, for the search of the docs.

use std::borrow::Borrow;
use std::hash::{BuildHasher, Hash};
use std::sync::Arc;
use std::time::Duration;

use crate::builder::CacheBuilder;
use crate::cache::{AsyncCache, EntrySelector};
use crate::entry::Entry;

#[doc(hidden)]
impl<K, V, S> AsyncCache<K, V, S>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    S: BuildHasher,
{
    #[deprecated(
        note = "use `get_if_present`, which is not async. Only an `AsyncLoadingCache` has a `get` that loads"
    )]
    pub async fn get<Q>(&self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized + 'static,
    {
        self.get_if_present(key)
    }

    #[deprecated(note = "use `get_or_try_init(&key, init)`")]
    pub async fn try_get_with<E: Send + Sync + 'static>(
        &self,
        key: K,
        init: impl Future<Output = Result<V, E>>,
    ) -> Result<V, Arc<E>> {
        self.get_or_try_init(&key, init).await
    }

    #[deprecated(note = "use `get_or_try_init`")]
    pub async fn try_get_with_by_ref<Q, E>(
        &self,
        key: &Q,
        init: impl Future<Output = Result<V, E>>,
    ) -> Result<V, Arc<E>>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized + 'static,
        E: Send + Sync + 'static,
    {
        self.get_or_try_init(key, init).await
    }

    #[deprecated(note = "use `get_or_init`")]
    pub async fn get_with_by_ref<Q>(&self, key: &Q, init: impl Future<Output = V>) -> V
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized + 'static,
    {
        self.get_or_init(key, init).await
    }

    #[deprecated(note = "use `clean_up`")]
    pub async fn run_pending_tasks(&self) {
        self.clean_up().await;
    }
}

#[doc(hidden)]
impl<K, V, Q, const LOADS: bool> EntrySelector<'_, K, V, Q, LOADS>
where
    K: Borrow<Q> + Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    Q: Eq + ToOwned<Owned = K> + ?Sized,
{
    #[deprecated(note = "use `or_init(async { value })`")]
    pub async fn or_insert(self, value: V) -> Entry<V> {
        self.or_init(async { value }).await
    }

    #[deprecated(note = "use `or_init`")]
    pub async fn or_insert_with(self, init: impl Future<Output = V>) -> Entry<V> {
        self.or_init(init).await
    }

    #[deprecated(note = "use `reload_if(is_unfit).or_init(init)`")]
    pub async fn or_insert_with_if(
        self,
        init: impl Future<Output = V>,
        is_unfit: impl FnMut(&V) -> bool,
    ) -> Entry<V> {
        self.reload_if(is_unfit).or_init(init).await
    }

    #[deprecated(note = "use `or_try_init`")]
    pub async fn or_try_insert_with<E: Send + Sync + 'static>(
        self,
        init: impl Future<Output = Result<V, E>>,
    ) -> Result<Entry<V>, Arc<E>> {
        self.or_try_init(init).await
    }
}

#[doc(hidden)]
impl<K, V, S> CacheBuilder<K, V, S> {
    #[deprecated(note = "use `expire_after_write`")]
    pub fn time_to_live(self, lifetime: Duration) -> Self {
        self.expire_after_write(lifetime)
    }

    #[deprecated(note = "use `expire_after_access`")]
    pub fn time_to_idle(self, idle: Duration) -> Self {
        self.expire_after_access(idle)
    }
}
