//! Weak keys and values.
//!
//! The cache holds a strong `Arc`, because the listener must be given the value, and treats it as
//! gone once every strong reference is one of its own. Those are counted by address, since one `Arc`
//! can be stored under several keys.

use std::sync::Arc;

use dashmap::DashMap;
use foldhash::fast::RandomState;

/// What can be seen of an `Arc` without knowing its type.
#[derive(Clone, Copy)]
pub(crate) struct Referent {
    pub address: usize,
    strong_count: usize,
}

impl Referent {
    pub fn of<T: ?Sized>(arc: &Arc<T>) -> Self {
        Self {
            address: Arc::as_ptr(arc).addr(),
            strong_count: Arc::strong_count(arc),
        }
    }
}

/// [`Referent::of`], captured by the builder, which alone knows that `T` is an `Arc`.
pub(crate) type Inspect<T> = fn(&T) -> Referent;

pub(super) struct References<K, V> {
    key: Option<Inspect<K>>,
    value: Option<Inspect<V>>,
    held: DashMap<usize, usize, RandomState>,
}

impl<K, V> References<K, V> {
    pub fn new(key: Option<Inspect<K>>, value: Option<Inspect<V>>) -> Option<Self> {
        (key.is_some() || value.is_some()).then(|| Self {
            key,
            value,
            held: DashMap::default(),
        })
    }

    pub fn hold(&self, key: &K, value: Option<&V>) {
        for referent in self.referents(key, value) {
            *self.held.entry(referent.address).or_default() += 1;
        }
    }

    pub fn release(&self, key: &K, value: Option<&V>) {
        for referent in self.referents(key, value) {
            self.held.remove_if_mut(&referent.address, |_, count| {
                *count -= 1;
                *count == 0
            });
        }
    }

    pub fn is_abandoned(&self, key: &K, value: Option<&V>) -> bool {
        let is_ours_alone = |inspect: &dyn Fn() -> Referent| {
            // Counted again under the guard, so that both counts belong to one moment.
            let held = self.held.get(&inspect().address);
            held.is_some_and(|held| inspect().strong_count <= *held)
        };
        self.key
            .is_some_and(|inspect| is_ours_alone(&|| inspect(key)))
            || (self.value.zip(value)).is_some_and(|(inspect, v)| is_ours_alone(&|| inspect(v)))
    }

    fn referents(&self, key: &K, value: Option<&V>) -> impl Iterator<Item = Referent> {
        let of_key = self.key.map(|inspect| inspect(key));
        let of_value = self.value.zip(value).map(|(inspect, value)| inspect(value));
        of_key.into_iter().chain(of_value)
    }
}
