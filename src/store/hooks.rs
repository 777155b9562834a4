//! The user's code that the store calls, and a value once that code has measured it.

use std::sync::Arc;
use std::time::Duration;

use super::listeners::{AsyncListener, SyncListener};
use super::tags::Tags;
use crate::clock::{Nanos, nanos};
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
    /// Whether any hook runs on each value before it is stored.
    pub(super) fn has_measures(&self) -> bool {
        self.weigher.is_some() || self.miss_cost.is_some() || self.tagger.is_some()
    }

    /// Runs those hooks. No lock may be held.
    #[inline(never)]
    pub(super) fn measure(&self, key: &K, value: V) -> Loaded<V> {
        let score = |hook: &Option<Score<K, V>>| hook.as_ref().map_or(1, |hook| hook(key, &value));
        let (weight, cost) = (score(&self.weigher), score(&self.miss_cost));
        let tags = (self.tagger.as_ref()).map(|tagger| Tags::new(tagger(key, &value)));
        let mut loaded = Loaded::new(value);
        loaded.weight = weight;
        if cost != 1 || tags.is_some() {
            let annotations = loaded.annotate();
            (annotations.cost, annotations.tags) = (cost, tags.unwrap_or_default());
        }
        loaded
    }
}

/// A value on its way into the cache.
pub(crate) struct Loaded<V> {
    pub value: V,
    pub(super) weight: u64,
    pub(super) annotations: Option<Box<Annotations>>,
}

/// What few values come with. It is boxed, since a [`Loaded`] is moved several times in each miss.
#[derive(Default)]
pub(super) struct Annotations {
    pub cost: u64,
    pub tags: Tags,
    /// How long ago the value left its source.
    pub age: Nanos,
    /// The lifetime that its caller has given it, in place of the cache's.
    pub lifetime: Option<Nanos>,
    /// Set for a shared tier's copy, to the age at which it expires whatever the cache's settings.
    pub copy_life: Option<Nanos>,
}

impl<V> Loaded<V> {
    /// A value as it is measured in a cache that has no weigher, `miss_cost` or tags.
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
        self.annotate().age = age;
        self
    }

    /// The same value, as a copy from the shared tier.
    #[cfg(feature = "redis")]
    pub(crate) fn copied(mut self, age: Duration, life: Duration) -> Self {
        self.annotate().copy_life = Some(nanos(life));
        self.aged(nanos(age))
    }

    /// Its age, if it is a copy from the shared tier.
    pub(crate) fn age_as_copy(&self) -> Option<Nanos> {
        let annotations = self.annotations.as_ref()?;
        annotations.copy_life.and(Some(annotations.age))
    }

    pub(crate) fn set_lifetime(&mut self, lifetime: Option<Duration>) {
        if let Some(lifetime) = lifetime {
            self.annotate().lifetime = Some(nanos(lifetime));
        }
    }

    fn annotate(&mut self) -> &mut Annotations {
        let plain = || Annotations {
            cost: 1,
            ..Annotations::default()
        };
        self.annotations.get_or_insert_with(|| Box::new(plain()))
    }
}
