//! Iterating over a cache.

use std::fmt;
use std::hash::{BuildHasher, Hash};
use std::iter::FusedIterator;
use std::ops::Range;

use super::{AsyncCache, AsyncLoadingCache};
use crate::store::Store;

/// The iterator of [`AsyncCache::iter`]. It copies the cache one part at a time.
#[must_use = "iterators are lazy"]
pub struct Iter<'a, K, V> {
    store: &'a Store<K, V>,
    segments: Range<usize>,
    copied: std::vec::IntoIter<(K, V)>,
}

impl<'a, K, V> Iter<'a, K, V> {
    pub(super) fn new(store: &'a Store<K, V>) -> Self {
        Self {
            store,
            segments: 0..store.segment_count(),
            copied: Vec::new().into_iter(),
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
        while self.copied.len() == 0 {
            self.copied = self.store.snapshot(self.segments.next()?).into_iter();
        }
        self.copied.next()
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
