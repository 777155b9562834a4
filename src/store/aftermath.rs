//! The part of a change that must not run under a lock: evicting from other segments, waking the
//! background task, telling the listeners, and dropping keys, values and spans.

use smallvec::SmallVec;
use tracing::Span;

use super::removal::barrier::BarrierGuard;
use super::removal::listeners::Removal;
use super::room::Place;
use super::{Key, RemovalCause, Store, Value};
use crate::clock::{NEVER, Nanos};
use crate::error::catch;

/// A key that has left the store, with its value if it had one.
pub(super) type Leftover<K, V> = (K, Option<(V, RemovalCause)>);

/// Does its work when dropped.
pub(super) struct Aftermath<'a, K: Key, V: Value> {
    store: &'a Store<K, V>,
    pub leftovers: SmallVec<[Leftover<K, V>; 1]>,
    pub receipt: Option<BarrierGuard>,
    /// Shutdown a span runs the user's subscriber.
    pub spans: Vec<Span>,
    /// The entry that was stored. Trimming spares it.
    pub stored: Option<Place>,
    pub wake_at: Nanos,
}

impl<'a, K: Key, V: Value> Aftermath<'a, K, V> {
    #[inline]
    pub fn new(store: &'a Store<K, V>) -> Self {
        Self {
            store,
            leftovers: SmallVec::new(),
            receipt: None,
            spans: Vec::new(),
            stored: None,
            wake_at: NEVER,
        }
    }

    fn dispose_of_leftovers(&mut self) {
        let store = self.store;
        for (key, removed) in self.leftovers.drain(..) {
            let disposed = catch(|| {
                if let Some((value, cause)) = removed {
                    store
                        .listeners
                        .notify(Removal { key, value, cause }, &self.receipt);
                }
            });
            if let Err(error) = disposed {
                let cache = store.context.settings.label();
                tracing::warn!(cache, %error, "a removed key or value panicked");
            }
        }
        store.listeners.start_delivery();
    }
}

impl<K: Key, V: Value> Drop for Aftermath<'_, K, V> {
    #[inline]
    fn drop(&mut self) {
        if self.stored.is_some() && self.store.budget.is_exceeded() {
            self.store.trim(self.stored);
        }
        if self.wake_at != NEVER {
            self.store.context.alarm.set(self.wake_at);
        }
        if !self.leftovers.is_empty() {
            self.dispose_of_leftovers();
        }
    }
}

impl<K: Key, V: Value> Store<K, V> {
    /// Whether anybody could notice what becomes of a removed entry.
    #[inline]
    pub(super) fn leftovers_matter(&self) -> bool {
        std::mem::needs_drop::<(K, V)>() || self.listeners.any()
    }
}
