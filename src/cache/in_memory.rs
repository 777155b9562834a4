//! The methods that touch this process's memory only.

use std::borrow::Borrow;
use std::hash::{BuildHasher, Hash};

use super::{AsyncCache, Iter};

/// # In memory
///
/// These methods are not async, and work on a thread with no runtime. They never wait for a load, and
/// never call the writer or a shared tier. Each change *beats* a load in flight for its key: those
/// already waiting get the loaded value, but it is not stored.
impl<K, V, S> AsyncCache<K, V, S>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    S: BuildHasher,
{
    /// Returns the cached value, without loading. It counts as an access and as a hit or a miss, and
    /// queues a reload if the value is due for one.
    ///
    /// ```
    /// # let cache = larder::CacheBuilder::new().build_manual()?;
    /// cache.insert("a".to_owned(), 1);
    /// assert_eq!(cache.get_if_present("a"), Some(1));
    /// assert_eq!(cache.get_if_present("b"), None);
    /// # Ok::<(), larder::ConfigError>(())
    /// ```
    #[inline]
    pub fn get_if_present<Q>(&self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized + 'static,
    {
        self.0.store.get_if_present(&self.probe(key))
    }

    /// Returns the cached value and leaves no trace: no access, no statistic and no reload.
    ///
    /// ```
    /// # let cache = larder::CacheBuilder::new().record_stats().build_manual()?;
    /// cache.insert(1, "one");
    /// assert_eq!(cache.peek(&1), Some("one"));
    /// assert_eq!(cache.stats().requests(), 0);
    /// # Ok::<(), larder::ConfigError>(())
    /// ```
    #[must_use]
    pub fn peek<Q>(&self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized + 'static,
    {
        self.0.store.peek(&self.probe(key), V::clone)
    }

    /// Whether [`peek`](Self::peek) would return a value.
    #[must_use]
    pub fn contains_key<Q>(&self, key: &Q) -> bool
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized + 'static,
    {
        self.0.store.peek(&self.probe(key), |_| ()).is_some()
    }

    /// Clones of the live entries, in no order. Like [`peek`](Self::peek), it leaves no trace.
    ///
    /// No lock is held between items, so the loop may change the cache. A key appears at most once,
    /// and one that stays cached throughout is not missed.
    ///
    /// ```
    /// # let cache = larder::CacheBuilder::new().build_manual()?;
    /// cache.insert_all([(1, 10), (2, 20)]);
    /// assert_eq!(cache.iter().map(|(_, value)| value).sum::<u32>(), 30);
    /// # Ok::<(), larder::ConfigError>(())
    /// ```
    pub fn iter(&self) -> Iter<'_, K, V> {
        Iter::new(&self.0.store)
    }

    /// Stores a value, in the cache only. To store it behind the cache too, use
    /// [`write`](Self::write).
    ///
    /// ```
    /// # let cache = larder::CacheBuilder::new().build_manual()?;
    /// cache.insert(1, "one");
    /// cache.insert(1, "uno");
    /// assert_eq!(cache.peek(&1), Some("uno"));
    /// # Ok::<(), larder::ConfigError>(())
    /// ```
    ///
    /// # Panics
    ///
    /// A panic in the weigher or the [`Expiry`](crate::Expiry) carries on into the caller, and leaves
    /// the cache as it was.
    pub fn insert(&self, key: K, value: V) {
        self.0.store.insert(self.probe(&key).hash, key, value);
    }

    /// Calls [`insert`](Self::insert) for each entry in turn.
    ///
    /// ```
    /// # let cache = larder::CacheBuilder::new().build_manual()?;
    /// cache.insert_all([(1, "one"), (2, "two")]);
    /// assert_eq!(cache.entry_count(), 2);
    /// # Ok::<(), larder::ConfigError>(())
    /// ```
    ///
    /// # Panics
    ///
    /// As for [`insert`](Self::insert). The entries before the one at fault stay.
    pub fn insert_all(&self, entries: impl IntoIterator<Item = (K, V)>) {
        for (key, value) in entries {
            self.insert(key, value);
        }
    }

    /// Atomically replaces a key's value with what `update` makes of it, and returns the result.
    /// `None` stands for no value, both ways.
    ///
    /// `update` runs with no lock held. If the key changes meanwhile it runs again, so it should have
    /// no side effects, and must not itself change this key.
    ///
    /// ```
    /// # let visits = larder::CacheBuilder::new().build_manual()?;
    /// let count = |old: Option<u32>| Some(old.unwrap_or(0) + 1);
    /// visits.compute("home", count);
    /// assert_eq!(visits.compute("home", count), Some(2));
    /// # Ok::<(), larder::ConfigError>(())
    /// ```
    ///
    /// # Panics
    ///
    /// As for [`insert`](Self::insert), and likewise if `update` panics.
    pub fn compute(&self, key: K, update: impl FnMut(Option<V>) -> Option<V>) -> Option<V> {
        self.0.store.compute(&self.probe(&key), update)
    }

    /// Drops a key, from the cache only. No `get` that begins after this returns sees the old value,
    /// nor the result of a load that began before.
    ///
    /// ```
    /// # let cache = larder::CacheBuilder::new().build_manual()?;
    /// cache.insert(1, "one");
    /// cache.invalidate(&1);
    /// assert!(!cache.contains_key(&1));
    /// # Ok::<(), larder::ConfigError>(())
    /// ```
    pub fn invalidate<Q>(&self, key: &Q)
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized + 'static,
    {
        self.0.store.invalidate(&self.probe(key));
    }

    /// Calls [`invalidate`](Self::invalidate) for each key in turn. It takes `K` or `&K`.
    ///
    /// ```
    /// # let cache = larder::CacheBuilder::new().build_manual()?;
    /// cache.insert_all([(1, "one"), (2, "two"), (3, "three")]);
    /// cache.invalidate_keys([1, 3]);
    /// assert_eq!(Vec::from_iter(&cache), [(2, "two")]);
    /// # Ok::<(), larder::ConfigError>(())
    /// ```
    pub fn invalidate_keys(&self, keys: impl IntoIterator<Item = impl Borrow<K>>) {
        for key in keys {
            self.invalidate::<K>(key.borrow());
        }
    }

    /// Drops every entry for which `predicate` is true, before it returns.
    ///
    /// The predicate runs with no lock held. It cannot see a value that is still loading, so no first
    /// load in flight is stored, and remembered absences are dropped too.
    ///
    /// ```
    /// # let cache = larder::CacheBuilder::new().build_manual()?;
    /// cache.insert_all([(1, "odd"), (2, "even")]);
    /// cache.invalidate_if(|_, &parity| parity == "odd");
    /// assert_eq!(cache.entry_count(), 1);
    /// # Ok::<(), larder::ConfigError>(())
    /// ```
    pub fn invalidate_if(&self, predicate: impl FnMut(&K, &V) -> bool) {
        self.0.store.invalidate_if(predicate);
    }

    /// Drops every entry, before it returns. No load in flight is stored.
    ///
    /// ```
    /// # let cache = larder::CacheBuilder::new().build_manual()?;
    /// cache.insert(1, "one");
    /// cache.invalidate_all();
    /// assert_eq!(cache.entry_count(), 0);
    /// # Ok::<(), larder::ConfigError>(())
    /// ```
    pub fn invalidate_all(&self) {
        self.0.store.invalidate_all();
    }
}
