//! Weak keys and values.
//!
//! The cache holds a strong `Arc`, because the listener must be given the value, and treats it as
//! gone once every strong reference is one of its own. Those are counted by address, since one `Arc`
//! can be stored under several keys.

use std::ops::Deref;
use std::sync::Arc;

use dashmap::DashMap;
use foldhash::fast::RandomState;

use crate::key::{Inspect, Referent};

/// For each address, how many of its strong references are the cache's own.
#[derive(Default)]
struct OwnCounts(DashMap<usize, usize, RandomState>);

impl OwnCounts {
    fn add(&self, address: usize) {
        *self.0.entry(address).or_default() += 1;
    }

    fn subtract(&self, address: usize) {
        self.0.remove_if_mut(&address, |_, count| {
            *count -= 1;
            *count == 0
        });
    }

    fn are_all(&self, inspect: &dyn Fn() -> Referent) -> bool {
        // The `Arc` is inspected again under the guard, so that both counts belong to one moment.
        let own = self.0.get(&inspect().address);
        own.is_some_and(|own| inspect().strong_count <= *own)
    }

    fn shrink(&self) {
        if self.0.capacity() > 1024 + 8 * self.0.len() {
            self.0.shrink_to_fit();
        }
    }
}

pub(crate) struct WeakReferences<K, V> {
    key: Option<Inspect<K>>,
    value: Option<Inspect<V>>,
    own: Arc<OwnCounts>,
}

impl<K, V> WeakReferences<K, V> {
    pub(crate) fn new(key: Option<Inspect<K>>, value: Option<Inspect<V>>) -> Option<Self> {
        (key.is_some() || value.is_some()).then(|| Self {
            key,
            value,
            own: Arc::default(),
        })
    }

    #[inline(never)]
    pub(crate) fn hold(&self, key: &K, value: Option<&V>) {
        self.for_each_address((key, value), OwnCounts::add);
    }

    #[inline(never)]
    pub(crate) fn release(&self, key: &K, value: Option<&V>) {
        self.for_each_address((key, value), OwnCounts::subtract);
    }

    /// Whether the entry's weak key or value has no owner outside the cache.
    #[inline(never)]
    pub(crate) fn is_abandoned(&self, key: &K, value: Option<&V>) -> bool {
        let value = self.value.zip(value);
        (self.key).is_some_and(|inspect| self.own.are_all(&|| inspect(key)))
            || value.is_some_and(|(inspect, value)| self.own.are_all(&|| inspect(value)))
    }

    /// Gives back the memory of counts that are gone.
    pub(crate) fn shrink(&self) {
        self.own.shrink();
    }

    fn for_each_address(&self, (key, value): (&K, Option<&V>), count: fn(&OwnCounts, usize)) {
        if let Some(inspect) = self.key {
            count(&self.own, inspect(key).address);
        }
        if let Some((inspect, value)) = self.value.zip(value) {
            count(&self.own, inspect(value).address);
        }
    }
}

/// The copy of a value that its reload is given. If values are weak it counts as one of the cache's
/// own references, so that a reload does not keep the value alive.
pub(crate) struct OldValue<V> {
    // Dropped first: the cache must never count a reference that it no longer has.
    _counted: Option<Counted>,
    value: V,
}

struct Counted(Arc<OwnCounts>, usize);

impl Drop for Counted {
    fn drop(&mut self) {
        self.0.subtract(self.1);
    }
}

impl<V> OldValue<V> {
    pub(crate) fn new<K>(value: V, weak: Option<&WeakReferences<K, V>>) -> Self {
        let counted = weak.and_then(|weak| {
            let address = weak.value?(&value).address;
            weak.own.add(address);
            Some(Counted(weak.own.clone(), address))
        });
        Self {
            _counted: counted,
            value,
        }
    }
}

impl<V> Deref for OldValue<V> {
    type Target = V;

    fn deref(&self) -> &V {
        &self.value
    }
}
