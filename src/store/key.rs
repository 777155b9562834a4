//! Hashing and comparing keys: by value, or by identity under `weak_keys`.

use std::any::Any;
use std::borrow::Borrow;
use std::hash::{BuildHasher, Hash};
use std::sync::Arc;

use hashbrown::HashTable;

use super::Inspect;

/// Shorthand for the bounds on keys.
pub(crate) trait Key: Hash + Eq + Value {}
impl<K: Hash + Eq + Value> Key for K {}

/// Shorthand for the bounds on values.
pub(crate) trait Value: Clone + Send + Sync + 'static {}
impl<V: Clone + Send + Sync + 'static> Value for V {}

/// 2^64 divided by the golden ratio: multiplying by it carries every bit up into the high ones.
const MIXER: u64 = 0x9E37_79B9_7F4A_7C15;

/// A key's hash, computed once per call. It is small enough to keep for each entry, so the store
/// can find an entry again, and grow its tables, without running the user's `Hash`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct KeyHash(pub(super) u32);

impl KeyHash {
    #[inline]
    fn new(hash: u64) -> Self {
        Self((hash.wrapping_mul(MIXER) >> 32) as u32)
    }

    /// Hash tables take bits from both ends of a `u64`.
    #[inline]
    pub fn wide(self) -> u64 {
        u64::from(self.0).wrapping_mul(MIXER)
    }
}

/// A borrowed key with its hash, ready to be looked up.
pub(crate) struct Probe<'a, K, Q: ?Sized = K> {
    pub hash: KeyHash,
    pub key: &'a Q,
    identity: Option<Inspect<K>>,
}

impl<K: Borrow<Q> + 'static, Q: Eq + ?Sized + 'static> Probe<'_, K, Q> {
    #[inline]
    pub fn matches(&self, stored: &K) -> bool {
        match self.identity {
            None => stored.borrow() == self.key,
            Some(inspect) => inspect(stored).address == address_of(self.key, inspect),
        }
    }
}

/// A weak key is an `Arc<T>`, and can be borrowed as itself or as the `T` inside.
#[cold]
fn address_of<K: 'static, Q: ?Sized + 'static>(key: &Q, inspect: Inspect<K>) -> usize {
    // `Q` may be unsized, so the function is downcast and not the key. It succeeds if `Q` is `K`.
    match (&inspect as &dyn Any).downcast_ref::<Inspect<Q>>() {
        Some(inspect) => inspect(key).address,
        None => std::ptr::from_ref(key).addr(),
    }
}

type HashKey<K> = dyn Fn(&K, Option<Inspect<K>>) -> KeyHash + Send + Sync;

/// The cache's way with keys. It hides the hasher's type from every layer below the handles.
#[derive(Clone)]
pub(crate) struct Keys<K> {
    hash: Arc<HashKey<K>>,
    identity: Option<Inspect<K>>,
}

impl<K: Key> Keys<K> {
    pub fn new(
        hasher: impl BuildHasher + Send + Sync + 'static,
        identity: Option<Inspect<K>>,
    ) -> Self {
        Self {
            hash: Arc::new(move |key, identity| hash_key(&hasher, key, identity)),
            identity,
        }
    }

    pub fn probe<'a>(&self, key: &'a K) -> Probe<'a, K> {
        self.probe_hashed(key, (self.hash)(key, self.identity))
    }

    /// For the handles, which know the hasher's type and so can inline it.
    #[inline]
    pub fn probe_with<'a, Q>(&self, hasher: &impl BuildHasher, key: &'a Q) -> Probe<'a, K, Q>
    where
        Q: Hash + ?Sized + 'static,
    {
        self.probe_hashed(key, hash_key(hasher, key, self.identity))
    }

    #[inline]
    pub fn probe_hashed<'a, Q: ?Sized>(&self, key: &'a Q, hash: KeyHash) -> Probe<'a, K, Q> {
        Probe {
            hash,
            key,
            identity: self.identity,
        }
    }
}

#[inline]
fn hash_key<K: 'static, Q: Hash + ?Sized + 'static>(
    hasher: &impl BuildHasher,
    key: &Q,
    identity: Option<Inspect<K>>,
) -> KeyHash {
    KeyHash::new(match identity {
        None => hasher.hash_one(key),
        Some(inspect) => hasher.hash_one(address_of(key, inspect)),
    })
}

/// Finds positions in a list of keys that is kept elsewhere.
#[derive(Default)]
pub(crate) struct KeyIndex(HashTable<(KeyHash, usize)>);

impl KeyIndex {
    pub fn with_capacity(capacity: usize) -> Self {
        Self(HashTable::with_capacity(capacity))
    }

    #[cfg(test)]
    pub fn len(&self) -> usize {
        self.0.len()
    }

    #[inline]
    pub fn find<'k, K, Q>(
        &self,
        probe: &Probe<'_, K, Q>,
        key_at: impl Fn(usize) -> &'k K,
    ) -> Option<usize>
    where
        K: Borrow<Q> + 'static,
        Q: Eq + ?Sized + 'static,
    {
        let found = self.0.find(probe.hash.wide(), |&(hash, position)| {
            hash == probe.hash && probe.matches(key_at(position))
        });
        found.map(|&(_, position)| position)
    }

    #[inline]
    pub fn insert(&mut self, hash: KeyHash, position: usize) {
        let rehash = |&(hash, _): &(KeyHash, usize)| hash.wide();
        self.0.insert_unique(hash.wide(), (hash, position), rehash);
    }

    #[inline]
    pub fn remove(&mut self, hash: KeyHash, position: usize) {
        if let Ok(entry) = self
            .0
            .find_entry(hash.wide(), |&(_, other)| other == position)
        {
            entry.remove();
        }
    }
}
