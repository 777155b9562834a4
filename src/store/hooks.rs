//! The user's code that the store calls, and a value once that code has measured it.

use std::sync::Arc;

use super::capacity::weak::Inspect;
use super::removal::listeners::{AsyncListener, SyncListener};
use super::tags::Tags;
use crate::clock::Nanos;
use crate::expiry::Expiry;

/// A weigher, or a `miss_cost`.
pub(crate) type Score<K, V> = Arc<dyn Fn(&K, &V) -> u64 + Send + Sync>;
pub(crate) type Tagger<K, V> = Arc<dyn Fn(&K, &V) -> Vec<String> + Send + Sync>;

pub(crate) struct Hooks<K, V> {
    pub weigher: Option<Score<K, V>>,
    pub miss_cost: Option<Score<K, V>>,
    pub tagger: Option<Tagger<K, V>>,
    pub expiry: Option<Arc<dyn Expiry<K, V>>>,
    pub listener: Option<SyncListener<K, V>>,
    pub async_listener: Option<AsyncListener<K, V>>,
    pub weak_keys: Option<Inspect<K>>,
    pub weak_values: Option<Inspect<V>>,
}

impl<K, V> Default for Hooks<K, V> {
    fn default() -> Self {
        Self {
            weigher: None,
            miss_cost: None,
            tagger: None,
            expiry: None,
            listener: None,
            async_listener: None,
            weak_keys: None,
            weak_values: None,
        }
    }
}

impl<K, V> Clone for Hooks<K, V> {
    fn clone(&self) -> Self {
        Self {
            weigher: self.weigher.clone(),
            miss_cost: self.miss_cost.clone(),
            tagger: self.tagger.clone(),
            expiry: self.expiry.clone(),
            listener: self.listener.clone(),
            async_listener: self.async_listener.clone(),
            ..*self
        }
    }
}

impl<K, V> Hooks<K, V> {
    /// The hooks that measure a value, if there are any.
    pub(crate) fn measure(&self) -> Option<Measure<K, V>> {
        let is_needed = self.weigher.is_some() || self.miss_cost.is_some() || self.tagger.is_some();
        is_needed.then(|| {
            Arc::new(Measurers {
                weigher: self.weigher.clone(),
                miss_cost: self.miss_cost.clone(),
                tagger: self.tagger.clone(),
            })
        })
    }
}

/// The hooks that run on every value before it is stored, with no lock held.
pub(crate) type Measure<K, V> = Arc<Measurers<K, V>>;

pub(crate) struct Measurers<K, V> {
    weigher: Option<Score<K, V>>,
    miss_cost: Option<Score<K, V>>,
    pub(super) tagger: Option<Tagger<K, V>>,
}

impl<K, V> Measurers<K, V> {
    #[inline(never)]
    fn apply(&self, key: &K, loaded: &mut Loaded<V>) {
        if let Some(weigher) = &self.weigher {
            loaded.weight = weigher(key, &loaded.value);
        }
        if let Some(miss_cost) = &self.miss_cost {
            loaded.cost = miss_cost(key, &loaded.value);
        }
        if let Some(tagger) = &self.tagger {
            loaded.tags = Tags::new(tagger(key, &loaded.value));
        }
    }
}

/// A value on its way into the cache.
pub(crate) struct Loaded<V> {
    pub value: V,
    pub(super) weight: u64,
    pub(super) cost: u64,
    pub(super) tags: Tags,
    /// How long ago it left its source.
    pub(super) age: Nanos,
}

impl<V> Loaded<V> {
    /// Runs the user's code, so call it with no lock held.
    #[inline]
    pub(crate) fn new<K>(key: &K, value: V, measure: Option<&Measure<K, V>>) -> Self {
        let mut loaded = Self {
            value,
            weight: 1,
            cost: 1,
            tags: Tags::default(),
            age: 0,
        };
        if let Some(measure) = measure {
            measure.apply(key, &mut loaded);
        }
        loaded
    }

    /// The same value, having left its source `age` ago.
    #[cfg_attr(not(feature = "redis"), allow(dead_code))]
    pub(crate) fn aged(self, age: Nanos) -> Self {
        Self { age, ..self }
    }
}
