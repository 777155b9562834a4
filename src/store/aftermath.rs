//! The part of a change that must not run under a lock: evicting from other segments, waking the
//! background task, telling the listeners, and dropping keys, values and spans.

use smallvec::SmallVec;
use tracing::Span;

use super::removal::barrier::Receipt;
use super::removal::listeners::Notice;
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
    pub receipt: Option<Receipt>,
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
                        .tell(Notice { key, value, cause }, &self.receipt);
                }
            });
            if let Err(error) = disposed {
                let cache = store.context.settings.label();
                tracing::warn!(cache, %error, "a removed key or value panicked");
            }
        }
        store.hand_over_backlog();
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
    /// Has a task feed the async listener, if it has anything to hear.
    #[inline]
    pub(super) fn hand_over_backlog(&self) {
        if self.listeners.backlog() == 0 {
            return;
        }
        if self.context.shutdown.is_closed() {
            // There may be no background task, or it may have had its last round.
            let listeners = self.listeners.clone();
            let delivery = async move { listeners.deliver(|| false).await };
            self.context.spawner.spawn(delivery);
        } else if let Some(post) = self.context.alarm.summon() {
            post.backlog_bell.notify_one();
        }
    }

    /// Whether anybody could notice what becomes of a removed entry.
    #[inline]
    pub(super) fn leftovers_matter(&self) -> bool {
        std::mem::needs_drop::<(K, V)>() || self.listeners.any()
    }
}
