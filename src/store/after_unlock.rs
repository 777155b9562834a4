//! The part of a change that must not run under a lock: evicting from other segments, resizing,
//! waking the background task, telling the listeners, and dropping what the user gave.

use smallvec::SmallVec;

use super::removal::barrier::BarrierGuard;
use super::removal::listeners::Removal;
use super::{Key, KeyHash, RemovalCause, Store, Value};
use crate::clock::{NEVER, Nanos};
use crate::error::catch;
use crate::expiry::sweep_time;
use crate::util::log::log_warning;

/// A key that has left the store, with its value if it had one.
pub(super) type Removed<K, V> = (K, Option<(V, RemovalCause)>);

/// Things whose destructors run the user's code, such as spans and errors.
#[derive(Default)]
#[expect(
    clippy::box_collection,
    reason = "it is nearly always empty, and every change makes one"
)]
pub(super) struct Deferred(Option<Box<Vec<Box<dyn Send>>>>);

impl Deferred {
    pub(super) fn drop_later(&mut self, item: Option<impl Send + 'static>) {
        if let Some(item) = item {
            self.0.get_or_insert_default().push(Box::new(item));
        }
    }

    fn drop_now(&mut self, cache: &str) {
        for item in *self.0.take().unwrap_or_default() {
            warn_of_panic(catch(|| drop(item)), cache);
        }
    }
}

/// Does its work when dropped.
pub(super) struct AfterUnlock<'a, K: Key, V: Value> {
    store: &'a Store<K, V>,
    /// A hash in the range of the segment that was locked.
    hash: u32,
    pub removed: SmallVec<[Removed<K, V>; 1]>,
    pub barrier: Option<BarrierGuard>,
    pub deferred: Deferred,
    /// The hash of the entry that was stored. Trimming spares it.
    pub stored: Option<KeyHash>,
    pub wake_at: Nanos,
    pub needs_resize: bool,
    pub limits_negatives: bool,
}

impl<'a, K: Key, V: Value> AfterUnlock<'a, K, V> {
    #[inline]
    pub(super) fn new(store: &'a Store<K, V>, hash: u32) -> Self {
        Self {
            store,
            hash,
            removed: SmallVec::new(),
            barrier: None,
            deferred: Deferred::default(),
            stored: None,
            wake_at: NEVER,
            needs_resize: false,
            limits_negatives: true,
        }
    }
}

impl<K: Key, V: Value> Drop for AfterUnlock<'_, K, V> {
    fn drop(&mut self) {
        let store = self.store;
        if self.stored.is_some() && store.budget.is_exceeded() {
            store.trim(self.stored);
        }
        if self.needs_resize {
            store.resize(self.hash);
        }
        if self.limits_negatives && (self.stored.is_some() || self.needs_resize) {
            store.limit_negatives();
        }
        if self.wake_at != NEVER {
            store.context.alarm.set(sweep_time(self.wake_at));
        }
        if !self.removed.is_empty() {
            for removed in self.removed.drain(..) {
                store.dispose(removed, &self.barrier);
            }
            store.listeners.start_delivery();
        }
        if self.deferred.0.is_some() {
            self.deferred.drop_now(store.label());
        }
    }
}

impl<K: Key, V: Value> Store<K, V> {
    /// Tells the listeners of a removal, and drops its key and value. No lock may be held.
    fn dispose(&self, (key, removed): Removed<K, V>, barrier: &Option<BarrierGuard>) {
        let disposed = catch(|| match removed {
            Some((value, cause)) => (self.listeners).notify(Removal { key, value, cause }, barrier),
            None => drop(key),
        });
        warn_of_panic(disposed, self.label());
    }
}

pub(super) fn warn_of_panic(dropped: Result<(), crate::error::Error>, cache: &str) {
    if let Err(error) = dropped {
        log_warning!(cache, %error, "a removed key or value panicked");
    }
}
