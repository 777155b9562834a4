//! Iterating over a cache.

use std::fmt;
use std::hash::Hash;
use std::iter::FusedIterator;

use crate::scan::{Scan, copy_live};
use crate::store::Store;

/// The iterator of [`AsyncCache::iter`](crate::AsyncCache::iter). It clones one entry at a time.
#[must_use = "iterators are lazy"]
pub struct Iter<'a, K, V> {
    store: &'a Store<K, V>,
    scan: Scan,
    copied: Vec<(K, V, ())>,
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
            let hash = self.scan.next_hash(self.store)?;
            (self.copied).extend(copy_live(self.store, hash, |_, _, _| ()));
        }
        self.copied.pop().map(|(key, value, ())| (key, value))
    }
}

impl<K, V> FusedIterator for Iter<'_, K, V> where Self: Iterator {}

impl<K, V> fmt::Debug for Iter<'_, K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Iter").finish_non_exhaustive()
    }
}
