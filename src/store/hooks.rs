//! The user's code that the store calls, and a value once that code has measured it.

use std::sync::Arc;

use super::listeners::{AsyncListener, SyncListener};
use super::tags::Tags;
use crate::clock::Nanos;
use crate::expiry::Expiry;
use crate::key::Inspect;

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
    pub(super) fn measures(&self) -> Option<Box<Measures<K, V>>> {
        let is_needed = self.weigher.is_some() || self.miss_cost.is_some() || self.tagger.is_some();
        is_needed.then(|| {
            Box::new(Measures {
                weigher: self.weigher.clone(),
                miss_cost: self.miss_cost.clone(),
                tagger: self.tagger.clone(),
            })
        })
    }
}

/// The hooks that run on every value before it is stored, with no lock held.
pub(crate) struct Measures<K, V> {
    weigher: Option<Score<K, V>>,
    miss_cost: Option<Score<K, V>>,
    tagger: Option<Tagger<K, V>>,
}

impl<K, V> Measures<K, V> {
    #[inline(never)]
    pub(super) fn apply(&self, key: &K, value: V) -> Loaded<V> {
        let score = |hook: &Option<Score<K, V>>| hook.as_ref().map_or(1, |hook| hook(key, &value));
        let (weight, cost) = (score(&self.weigher), score(&self.miss_cost));
        let tags = (self.tagger.as_ref()).map(|tagger| Tags::new(tagger(key, &value)));
        let is_plain = cost == 1 && tags.is_none();
        Loaded {
            annotations: (!is_plain).then(|| Annotations::new(cost, tags.unwrap_or_default())),
            value,
            weight,
        }
    }
}

/// A value on its way into the cache.
pub(crate) struct Loaded<V> {
    pub value: V,
    pub(super) weight: u64,
    pub(super) annotations: Option<Box<Annotations>>,
}

/// What few values come with. It is boxed, since a [`Loaded`] is moved several times in each miss.
pub(super) struct Annotations {
    pub cost: u64,
    pub tags: Tags,
    /// How long ago the value left its source.
    pub age: Nanos,
}

impl Annotations {
    fn new(cost: u64, tags: Tags) -> Box<Self> {
        Box::new(Self { cost, tags, age: 0 })
    }
}

impl<V> Loaded<V> {
    /// A value as it is measured in a cache that has no [`Measures`].
    #[inline]
    pub(crate) fn new(value: V) -> Self {
        Self {
            value,
            weight: 1,
            annotations: None,
        }
    }

    /// The same value, having left its source `age` ago.
    pub(crate) fn aged(mut self, age: Nanos) -> Self {
        let plain = || Annotations::new(1, Tags::default());
        self.annotations.get_or_insert_with(plain).age = age;
        self
    }
}
