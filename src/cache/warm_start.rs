//! Saving a cache's entries, and starting another from them.

use std::hash::{BuildHasher, Hash};
use std::time::SystemTime;

use super::AsyncCache;
use crate::saved_entry::SavedEntry;
use crate::util::log::log_warning;

/// # Warm starts
///
/// The cache does no file I/O. With the `serde` feature a [`SavedEntry`] can be given to any format.
impl<K, V, S> AsyncCache<K, V, S>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    S: BuildHasher,
{
    /// The live entries with their ages and deadlines, most valuable first, so that the first `n` are
    /// the best `n` to keep. Like [`peek`](Self::peek), it leaves no trace.
    ///
    /// It ranks the entries when it is called, in eight bytes each, and then clones them one at a time
    /// as it goes. An entry that is removed meanwhile is left out, and one that is added may be too.
    ///
    /// ```
    /// let builder = larder::CacheBuilder::new().maximum_size(1000);
    /// let (old, new) = (builder.clone().build_manual()?, builder.build_manual()?);
    /// old.insert(1, "one");
    ///
    /// assert_eq!(new.restore(old.snapshot()), 1);
    /// assert_eq!(new.peek(&1), Some("one"));
    /// # Ok::<(), larder::ConfigError>(())
    /// ```
    pub fn snapshot(&self) -> impl Iterator<Item = SavedEntry<K, V>> {
        let store = &*self.0.store;
        let mut ranking = store.rank();
        let next = move || {
            // The wall clock is read first, so that the time spent copying counts as time since saving.
            let now = SystemTime::now();
            let copies = store.save_next(&mut ranking)?.into_iter();
            Some(copies.map(move |(key, value, state)| SavedEntry::new(key, value, state, now)))
        };
        std::iter::from_fn(next).flatten()
    }

    /// Stores the entries of a [`snapshot`](Self::snapshot), and returns how many it stored.
    ///
    /// Each keeps its age and its deadlines, and the time since it was saved counts, by the wall clock.
    /// This cache's own settings can shorten its life, but never lengthen it. One that is due for a
    /// refresh is served, and reloaded, as usual.
    ///
    /// An entry is skipped if it has expired, if the cache is too full for it, or if the cache already
    /// has its key or is loading it. So a restore replaces nothing and evicts nothing. It also skips a
    /// key that is invalidated while it runs, but knows nothing of invalidations before that.
    ///
    /// A cache with a shared tier stores none, and logs a warning, because the entries may have missed
    /// invalidations. It warms up from the tier instead.
    ///
    /// ```
    /// # let builder = larder::CacheBuilder::new();
    /// # let (old, new) = (builder.clone().build_manual()?, builder.build_manual()?);
    /// old.insert_all([(1, "saved"), (2, "saved")]);
    /// new.insert(1, "newer");
    ///
    /// assert_eq!(new.restore(old.snapshot()), 1);
    /// assert_eq!(new.peek(&1), Some("newer"));
    /// # Ok::<(), larder::ConfigError>(())
    /// ```
    ///
    /// # Panics
    ///
    /// As for [`insert_all`](Self::insert_all).
    pub fn restore(&self, entries: impl IntoIterator<Item = SavedEntry<K, V>>) -> u64 {
        let store = &self.0.store;
        if self.0.loads.tier.is_some() {
            log_warning!(
                cache = store.label(),
                "nothing is restored, because saved entries may have missed the shared tier's invalidations"
            );
            return 0;
        }
        let restoring = store.start_restoring();
        let restore = |entry: SavedEntry<K, V>| {
            let state_now = entry.state_now();
            store.restore(entry.into_parts(), &state_now, &restoring)
        };
        entries.into_iter().map(restore).map(u64::from).sum()
    }
}
