//! Calling the removal listeners.
//!
//! The sync listener runs on the thread that removed the value, once that holds no lock. Calls of
//! the async one wait in a [`Backlog`].

#[cfg(not(test))]
use std::cell::Cell;
use std::cell::RefCell;
use std::collections::VecDeque;
use std::mem::ManuallyDrop;
use std::sync::Arc;

use futures::future::BoxFuture;

use super::backlog::Backlog;
use super::barrier::BarrierGuard;
use crate::context::CacheContext;
use crate::error::{Error, catch};
use crate::key::{Key, Keys, Value};
#[cfg(test)]
use crate::tests::shuttle::NESTING;

pub(crate) type SyncListener<K, V> = Arc<dyn Fn(K, V, RemovalCause) + Send + Sync>;
pub(crate) type AsyncListener<K, V> =
    Arc<dyn Fn(K, V, RemovalCause) -> BoxFuture<'static, ()> + Send + Sync>;

/// A sync listener that removes an entry is called from within itself. Calls beyond this depth are
/// postponed until the outermost one returns, so that a chain of removals cannot overflow the stack.
const DEEPEST_NESTING: u32 = 16;

type PostponedCalls = VecDeque<Box<dyn FnOnce()>>;

thread_local! {
    /// How many calls of sync listeners are on this thread's stack.
    #[cfg(not(test))]
    static NESTING: Cell<u32> = const { Cell::new(0) };
    /// It has no destructor, so it still works while the thread is ending. Nothing leaks, because
    /// the outermost call takes the whole queue.
    static POSTPONED: RefCell<ManuallyDrop<PostponedCalls>> =
        const { RefCell::new(ManuallyDrop::new(VecDeque::new())) };
}

/// Why a value left the cache, as told to a
/// [`removal_listener`](crate::CacheBuilder::removal_listener).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum RemovalCause {
    /// It was invalidated or deleted, or a reload found the key gone.
    Explicit,
    /// A new value was stored under its key.
    Replaced,
    /// Its lifetime had ended, whatever it was that then removed it.
    Expired,
    /// It was evicted to keep the size bound, or was heavier than the whole bound.
    Size,
    /// Its weak key or value had no other owner, or it was soft and memory was short.
    Collected,
}

impl RemovalCause {
    /// Whether the cache removed the value of its own accord: `Expired`, `Size` or `Collected`.
    #[must_use]
    pub fn was_evicted(self) -> bool {
        matches!(self, Self::Expired | Self::Size | Self::Collected)
    }
}

/// A value that has left the cache.
#[derive(Clone)]
pub(crate) struct Removal<K, V> {
    pub key: K,
    pub value: V,
    pub cause: RemovalCause,
}

pub(crate) struct Listeners<K, V> {
    sync: Option<SyncListener<K, V>>,
    queued: Option<Box<Queued<K, V>>>,
    context: Arc<CacheContext>,
}

/// The async listener, and the calls of it that have yet to finish.
struct Queued<K, V> {
    listener: AsyncListener<K, V>,
    backlog: Arc<Backlog>,
    /// Set if calls run concurrently, so that those for one key have to be kept in order.
    keys: Option<Keys<K>>,
}

impl<K: Key, V: Value> Listeners<K, V> {
    pub(crate) fn new(
        sync: &Option<SyncListener<K, V>>,
        asynchronous: &Option<AsyncListener<K, V>>,
        context: &Arc<CacheContext>,
        keys: &Keys<K>,
    ) -> Self {
        let concurrency = context.settings.listener_concurrency.unwrap_or(1);
        let queued = asynchronous.clone().map(|listener| {
            Box::new(Queued {
                listener,
                backlog: Backlog::new(context.clone(), concurrency),
                keys: (concurrency > 1).then(|| keys.clone()),
            })
        });
        Self {
            sync: sync.clone(),
            queued,
            context: context.clone(),
        }
    }

    /// Calls the sync listener, and queues a call of the async one. Each call holds a copy of
    /// `guard` until it has finished. No lock may be held.
    pub(crate) fn notify(&self, removal: Removal<K, V>, guard: &Option<BarrierGuard>) {
        match (&self.sync, &self.queued) {
            (Some(listener), None) => self.call(listener, removal, guard),
            (None, Some(queued)) => queued.push(removal, guard),
            (Some(listener), Some(queued)) => {
                queued.push(removal.clone(), guard);
                self.call(listener, removal, guard);
            }
            (None, None) => {}
        }
    }

    fn call(
        &self,
        listener: &SyncListener<K, V>,
        Removal { key, value, cause }: Removal<K, V>,
        guard: &Option<BarrierGuard>,
    ) {
        if NESTING.get() < DEEPEST_NESTING {
            return call_nested(&self.context, || listener(key, value, cause));
        }
        let (listener, context, guard) = (listener.clone(), self.context.clone(), guard.clone());
        let call = Box::new(move || {
            call_nested(&context, || listener(key, value, cause));
            drop(guard);
        });
        POSTPONED.with_borrow_mut(|calls| calls.push_back(call));
    }
}

impl<K, V> Listeners<K, V> {
    #[inline]
    pub(crate) fn any(&self) -> bool {
        self.sync.is_some() || self.queued.is_some()
    }

    pub(crate) fn async_calls(&self) -> Option<&Arc<Backlog>> {
        self.queued.as_ref().map(|queued| &queued.backlog)
    }

    /// How many removals the async listener has yet to finish with.
    pub(crate) fn backlog(&self) -> u64 {
        self.async_calls().map_or(0, |backlog| backlog.len())
    }

    /// Makes sure that a task will call the async listener. Call it after a run of
    /// [`notify`](Self::notify), and when the cache closes.
    #[inline]
    pub(crate) fn start_delivery(&self) {
        if let Some(backlog) = self.async_calls() {
            backlog.start_delivery();
        }
    }
}

impl<K: Key, V: Value> Queued<K, V> {
    fn push(&self, Removal { key, value, cause }: Removal<K, V>, guard: &Option<BarrierGuard>) {
        let hash = self.keys.as_ref().map(|keys| keys.probe(&key).hash.wide());
        let listener = self.listener.clone();
        let call = Box::pin(async move { listener(key, value, cause).await });
        self.backlog.push(call, hash, guard.clone());
    }
}

/// Whether the calling code is part of a sync listener, of any cache.
pub(crate) fn is_in_sync_listener() -> bool {
    NESTING.get() > 0
}

#[inline]
fn call_nested(context: &CacheContext, listener: impl FnOnce()) {
    NESTING.set(NESTING.get() + 1);
    let result = catch(listener);
    finish_call(context, result.err());
}

fn finish_call(context: &CacheContext, panic: Option<Error>) {
    if let Some(error) = panic {
        context.warn(&error, "the removal listener panicked");
    }
    while NESTING.get() == 1 && POSTPONED.with_borrow(|calls| !calls.is_empty()) {
        let calls = POSTPONED.with_borrow_mut(|calls| std::mem::take(&mut **calls));
        calls.into_iter().for_each(|call| call());
    }
    NESTING.set(NESTING.get() - 1);
}
