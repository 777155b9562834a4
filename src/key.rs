//! Hashing and comparing keys: by value, or by identity under `weak_keys`.

use std::any::Any;
use std::hash::{BuildHasher, Hash};
use std::sync::Arc;

use equivalent::Equivalent;
use hashbrown::HashTable;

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
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct KeyHash(u32);

impl KeyHash {
    /// Both ends of the result are used, so it is mixed even if the user's hasher does not mix.
    #[inline]
    fn new(hash: u64) -> Self {
        Self(((hash ^ hash >> 32).wrapping_mul(MIXER) >> 32) as u32)
    }

    #[inline]
    pub(crate) const fn from_bits(bits: u32) -> Self {
        Self(bits)
    }

    #[inline]
    pub(crate) fn get(self) -> u32 {
        self.0
    }

    /// The hash as a segment's evictor needs it: without the bits that all its keys share.
    #[inline]
    pub(crate) fn remixed(self) -> u32 {
        self.wide() as u32
    }

    /// The hash spread over 64 bits, which vary even among the keys of one segment.
    #[inline]
    pub(crate) fn wide(self) -> u64 {
        let product = u64::from(self.get()).wrapping_mul(MIXER);
        product ^ product >> 32
    }
}

/// What can be seen of an `Arc` without knowing its type.
#[derive(Clone, Copy)]
pub(crate) struct Referent {
    pub address: usize,
    pub strong_count: usize,
}

impl Referent {
    pub(crate) fn of<T: ?Sized>(arc: &Arc<T>) -> Self {
        Self {
            address: Arc::as_ptr(arc).addr(),
            strong_count: Arc::strong_count(arc),
        }
    }
}

/// [`Referent::of`], captured by the builder, which alone knows that `T` is an `Arc`.
pub(crate) type Inspect<T> = fn(&T) -> Referent;

/// A borrowed key with its hash, ready to be looked up.
pub(crate) struct Probe<'a, K, Q: ?Sized = K> {
    pub hash: KeyHash,
    pub key: &'a Q,
    /// Under `weak_keys`: the address that the key stands for, and how to get that of a stored key.
    identity: Option<(usize, Inspect<K>)>,
}

impl<K, Q: Equivalent<K> + ?Sized> Probe<'_, K, Q> {
    #[inline]
    pub(crate) fn matches(&self, stored: &K) -> bool {
        match self.identity {
            None => self.key.equivalent(stored),
            Some((address, inspect)) => inspect(stored).address == address,
        }
    }
}

impl<'a, K, Q: ?Sized> Probe<'a, K, Q> {
    /// The same probe, for a cache that is known not to have weak keys. That spares a search a test.
    #[inline]
    pub(crate) fn by_value(&self) -> Self {
        Self {
            identity: None,
            ..*self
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

type HashKey<K> = dyn Fn(&K, Option<usize>) -> KeyHash + Send + Sync;

/// How the cache hashes and compares keys. It hides the hasher's type from the layers below the handles.
#[derive(Clone)]
pub(crate) struct Keys<K> {
    hash: Arc<HashKey<K>>,
    inspect: Option<Inspect<K>>,
}

impl<K: Key> Keys<K> {
    pub(crate) fn new(
        hasher: impl BuildHasher + Send + Sync + 'static,
        inspect: Option<Inspect<K>>,
    ) -> Self {
        Self {
            hash: Arc::new(move |key, address| hash_key(&hasher, key, address)),
            inspect,
        }
    }

    pub(crate) fn probe<'a>(&self, key: &'a K) -> Probe<'a, K> {
        let address = self.inspect.map(|inspect| inspect(key).address);
        self.probe_hashed(key, (self.hash)(key, address))
    }

    #[inline]
    pub(crate) fn probe_hashed<'a>(&self, key: &'a K, hash: KeyHash) -> Probe<'a, K> {
        let identity = self.inspect.map(|inspect| (inspect(key).address, inspect));
        Probe {
            hash,
            key,
            identity,
        }
    }

    /// For the handles, which know the hasher's type and so can inline it.
    #[inline]
    pub(crate) fn probe_with<'a, Q>(&self, hasher: &impl BuildHasher, key: &'a Q) -> Probe<'a, K, Q>
    where
        Q: Hash + ?Sized + 'static,
    {
        self.probe_at(hasher, key, |inspect| address_of(key, inspect))
    }

    /// The same for a type that may hold references. Under `weak_keys` it cannot be recognized as the
    /// key's `Arc`, so it is taken to be the `T` inside.
    #[inline]
    pub(crate) fn probe_equivalent<'a, Q>(
        &self,
        hasher: &impl BuildHasher,
        key: &'a Q,
    ) -> Probe<'a, K, Q>
    where
        Q: Hash + ?Sized,
    {
        self.probe_at(hasher, key, |_| std::ptr::from_ref(key).addr())
    }

    #[inline]
    fn probe_at<'a, Q: Hash + ?Sized>(
        &self,
        hasher: &impl BuildHasher,
        key: &'a Q,
        address: impl FnOnce(Inspect<K>) -> usize,
    ) -> Probe<'a, K, Q> {
        let identity = self.inspect.map(|inspect| (address(inspect), inspect));
        Probe {
            hash: hash_key(hasher, key, identity.map(|(address, _)| address)),
            key,
            identity,
        }
    }
}

#[inline]
fn hash_key<Q: Hash + ?Sized>(
    hasher: &impl BuildHasher,
    key: &Q,
    address: Option<usize>,
) -> KeyHash {
    KeyHash::new(match address {
        None => hasher.hash_one(key),
        Some(address) => hash_address(hasher, address),
    })
}

#[cold]
fn hash_address(hasher: &impl BuildHasher, address: usize) -> u64 {
    hasher.hash_one(address)
}

/// Finds positions in a list of keys that is kept elsewhere.
#[derive(Default)]
pub(crate) struct KeyIndex(HashTable<(KeyHash, usize)>);

impl KeyIndex {
    pub(crate) fn with_capacity(capacity: usize) -> Self {
        Self(HashTable::with_capacity(capacity))
    }

    #[inline]
    pub(crate) fn find<'k, K: 'k, Q: Equivalent<K> + ?Sized>(
        &self,
        probe: &Probe<'_, K, Q>,
        key_at: impl Fn(usize) -> &'k K,
    ) -> Option<usize> {
        let found = self.0.find(probe.hash.wide(), |&(hash, position)| {
            hash == probe.hash && probe.matches(key_at(position))
        });
        found.map(|&(_, position)| position)
    }

    #[inline]
    pub(crate) fn insert(&mut self, hash: KeyHash, position: usize) {
        let rehash = |&(hash, _): &(KeyHash, usize)| hash.wide();
        self.0.insert_unique(hash.wide(), (hash, position), rehash);
    }

    pub(crate) fn remove(&mut self, hash: KeyHash, position: usize) {
        let is_it = |&(_, other): &(KeyHash, usize)| other == position;
        if let Ok(entry) = self.0.find_entry(hash.wide(), is_it) {
            entry.remove();
        }
    }
}
