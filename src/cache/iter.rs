//! Iterating over a cache.

use std::fmt;
use std::hash::{BuildHasher, Hash};
use std::iter::FusedIterator;

use super::{AsyncCache, AsyncLoadingCache};
use crate::store::{Scan, Store};

/// The iterator of [`AsyncCache::iter`]. It clones one entry at a time.
#[must_use = "iterators are lazy"]
pub struct Iter<'a, K, V> {
    store: &'a Store<K, V>,
    scan: Scan,
    copied: Vec<(K, V)>,
}

impl<'a, K, V> Iter<'a, K, V> {
    pub(super) fn new(store: &'a Store<K, V>) -> Self {
        Self {
            store,
            scan: Scan::default(),
            copied: Vec::new(),
        }
    }
}

impl<K, V> Iterator for Iter<'_, K, V>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
{
    type Item = (K, V);

    fn next(&mut self) -> Option<(K, V)> {
        while self.copied.is_empty() {
            self.copied.extend(self.store.copy_next(&mut self.scan)?);
        }
        self.copied.pop()
    }
}

impl<K, V> FusedIterator for Iter<'_, K, V> where Self: Iterator {}

impl<K, V> fmt::Debug for Iter<'_, K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Iter").finish_non_exhaustive()
    }
}

macro_rules! iterate_by_reference {
    ($($cache:ident),*) => {$(
        impl<'a, K, V, S> IntoIterator for &'a $cache<K, V, S>
        where
            K: Hash + Eq + Clone + Send + Sync + 'static,
            V: Clone + Send + Sync + 'static,
            S: BuildHasher,
        {
            type Item = (K, V);
            type IntoIter = Iter<'a, K, V>;

            fn into_iter(self) -> Self::IntoIter {
                self.iter()
            }
        }
    )*};
}

iterate_by_reference!(AsyncCache, AsyncLoadingCache);
