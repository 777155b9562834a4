//! The methods that touch this process's memory only.

use std::borrow::Borrow;
use std::hash::{BuildHasher, Hash};

use equivalent::Equivalent;

use super::{AsyncCache, Iter};

/// # In memory
///
/// These methods are not async, and work on a thread with no runtime. They never wait for a load, and
/// never call the writer or a shared tier. A change wins over a load in flight for its key: those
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

    /// Like [`get_if_present`](Self::get_if_present), for any type that is [`Equivalent`] to the key. This
    /// looks up a composite key by its borrowed parts, with no allocation. The type must hash as the key
    /// does. Under [`weak_keys`](crate::CacheBuilder::weak_keys) it must be the `T` inside the key's `Arc`.
    ///
    /// ```
    /// #[derive(Hash)]
    /// struct Parts<'a>(&'a str, &'a str);
    ///
    /// impl larder::Equivalent<(String, String)> for Parts<'_> {
    ///     fn equivalent(&self, key: &(String, String)) -> bool {
    ///         self.0 == key.0 && self.1 == key.1
    ///     }
    /// }
    ///
    /// # let cache = larder::CacheBuilder::new().build_manual()?;
    /// cache.insert(("eu".to_owned(), "fr".to_owned()), "Paris");
    /// assert_eq!(cache.get_equivalent(&Parts("eu", "fr")), Some("Paris"));
    /// # Ok::<(), larder::ConfigError>(())
    /// ```
    #[inline]
    pub fn get_equivalent<Q>(&self, key: &Q) -> Option<V>
    where
        Q: Hash + Equivalent<K> + ?Sized,
    {
        let store = &self.0.store;
        store.get_if_present(&store.keys.probe_equivalent(&self.0.hasher, key))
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
    /// no side effects, and must not itself change this key. Returning the old value stores it again, and
    /// restarts its timers. To leave it alone, or to await, use [`update`](Self::update).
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
    pub fn compute(&self, key: K, mut update: impl FnMut(Option<V>) -> Option<V>) -> Option<V> {
        self.0.store.compute(&self.probe(&key), &mut update)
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

    /// Like [`invalidate`](Self::invalidate), and returns the value that was cached. Of any number of
    /// callers, exactly one gets it.
    ///
    /// ```
    /// # let tokens = larder::CacheBuilder::new().build_manual()?;
    /// tokens.insert("x7f3", "alice");
    /// assert_eq!(tokens.remove(&"x7f3"), Some("alice"));
    /// assert_eq!(tokens.remove(&"x7f3"), None);
    /// # Ok::<(), larder::ConfigError>(())
    /// ```
    pub fn remove<Q>(&self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized + 'static,
    {
        self.0.store.remove(&self.probe(key))
    }

    /// Like [`remove`](Self::remove), if the key has a value for which `condition` is true. Otherwise it
    /// changes nothing, and a load in flight goes on.
    ///
    /// `condition` runs with no lock held, and again if the value changes meanwhile.
    ///
    /// ```
    /// # let versions = larder::CacheBuilder::new().build_manual()?;
    /// versions.insert("schema", 7);
    /// assert_eq!(versions.remove_if(&"schema", |&version| version < 7), None);
    /// assert_eq!(versions.remove_if(&"schema", |&version| version < 8), Some(7));
    /// # Ok::<(), larder::ConfigError>(())
    /// ```
    pub fn remove_if<Q>(&self, key: &Q, condition: impl FnMut(&V) -> bool) -> Option<V>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized + 'static,
    {
        self.0.store.remove_if(&self.probe(key), condition)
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
    /// load in flight is stored, and remembered absences are dropped too. [`invalidate_keys_if`](Self::invalidate_keys_if)
    /// and [`invalidate_tag`](Self::invalidate_tag) leave other loads alone.
    ///
    /// ```
    /// # let cache = larder::CacheBuilder::new().build_manual()?;
    /// cache.insert_all([(1, "odd"), (2, "even")]);
    /// cache.invalidate_if(|_, &parity| parity == "odd");
    /// assert_eq!(cache.entry_count(), 1);
    /// # Ok::<(), larder::ConfigError>(())
    /// ```
    pub fn invalidate_if(&self, mut predicate: impl FnMut(&K, &V) -> bool) {
        self.0.store.invalidate_if(&mut predicate);
    }

    /// Invalidates every key for which `condition` is true, cached or loading, before it returns.
    ///
    /// Unlike [`invalidate_if`](Self::invalidate_if) it clones no value, and the loads of other keys are
    /// stored as usual. The condition runs with no lock held.
    ///
    /// It has no shared form. To drop a group from other processes too, use
    /// [`invalidate_tag_shared`](Self::invalidate_tag_shared).
    ///
    /// ```
    /// # let cache = larder::CacheBuilder::new().build_manual()?;
    /// cache.insert_all([(("acme", 1), "a"), (("zenith", 1), "z")]);
    /// cache.invalidate_keys_if(|&(tenant, _)| tenant == "acme");
    /// assert_eq!(cache.entry_count(), 1);
    /// # Ok::<(), larder::ConfigError>(())
    /// ```
    pub fn invalidate_keys_if(&self, mut condition: impl FnMut(&K) -> bool) {
        self.0.store.invalidate_keys_if(&mut condition);
    }

    /// Drops every value that has `tag` among its [`tags`](crate::CacheBuilder::tags), in a time that
    /// depends on their number and not on the size of the cache.
    ///
    /// No read that begins after this returns gets such a value from a load that began before. The loads
    /// of other values are stored as usual. On a cache without `tags` it drops nothing.
    ///
    /// ```
    /// let users = larder::CacheBuilder::new()
    ///     .tags(|_: &u64, team: &&'static str| [*team])
    ///     .build_manual()?;
    /// users.insert_all([(1, "red"), (2, "blue"), (3, "red")]);
    ///
    /// users.invalidate_tag("red");
    /// assert_eq!(Vec::from_iter(&users), [(2, "blue")]);
    /// # Ok::<(), larder::ConfigError>(())
    /// ```
    pub fn invalidate_tag(&self, tag: &str) {
        self.0.store.invalidate_tag(tag);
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
