//! Letting a loader or listener call the cache that it is part of.

use std::sync::{Arc, Mutex};

/// A place for a cache that does not exist yet. Its clones are the same place.
#[derive(Clone)]
pub struct OwnCache<C>(Arc<Mutex<Option<C>>>);

impl<C> Default for OwnCache<C> {
    fn default() -> Self {
        Self(Arc::default())
    }
}

impl<C: Clone> OwnCache<C> {
    /// Holds `cache` until the result is dropped, which breaks the reference cycle.
    pub fn bind(&self, cache: &C) -> Binding<C> {
        *self.0.lock().unwrap() = Some(cache.clone());
        Binding(self.clone())
    }

    pub fn get(&self) -> C {
        self.try_get().expect("no cache is bound")
    }

    pub fn try_get(&self) -> Option<C> {
        self.0.lock().unwrap().clone()
    }
}

#[must_use]
pub struct Binding<C>(OwnCache<C>);

impl<C> Drop for Binding<C> {
    fn drop(&mut self) {
        let cache = self.0.0.lock().unwrap().take();
        drop(cache);
    }
}
