//! Recording what a removal listener is told.

use std::sync::{Arc, Mutex};

use larder::RemovalCause;

/// Its clones share one record.
#[derive(Clone)]
pub struct Removals<K, V>(Arc<Mutex<Vec<(K, V, RemovalCause)>>>);

impl<K: Send + 'static, V: Send + 'static> Removals<K, V> {
    pub fn new() -> Self {
        Self(Arc::default())
    }

    /// For `removal_listener`.
    pub fn listener(&self) -> impl Fn(K, V, RemovalCause) + Send + Sync + use<K, V> {
        let removals = Self(self.0.clone());
        move |key, value, cause| removals.record(key, value, cause)
    }

    pub fn record(&self, key: K, value: V, cause: RemovalCause) {
        self.0.lock().unwrap().push((key, value, cause));
    }

    /// The removals since the last call, in the order they were reported.
    pub fn take(&self) -> Vec<(K, V, RemovalCause)> {
        std::mem::take(&mut self.0.lock().unwrap())
    }

    /// Like [`take`](Self::take), with only the causes.
    pub fn take_causes(&self) -> Vec<RemovalCause> {
        self.take().into_iter().map(|(.., cause)| cause).collect()
    }
}
