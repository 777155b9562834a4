//! Telling the removal listeners.
//!
//! The sync listener runs on the thread that removed the value, once it holds no lock. The async one
//! is fed in order from a backlog.

#[cfg(not(test))]
use std::cell::Cell;
use std::cell::RefCell;
use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use futures::future::{BoxFuture, FutureExt, Shared};
use tokio::sync::Notify;

use super::barrier::Receipt;
use super::cause::RemovalCause;
use crate::error::{Error, ErrorKind, catch};
use crate::jobs::{Edge, JobId, Owner, wait_for};
use crate::store::{Key, Value};
#[cfg(test)]
use crate::tests::shuttle::NESTING;
use crate::util::sync::Mutex;

pub(crate) type SyncListener<K, V> = Arc<dyn Fn(K, V, RemovalCause) + Send + Sync>;
pub(crate) type AsyncListener<K, V> =
    Arc<dyn Fn(K, V, RemovalCause) -> BoxFuture<'static, ()> + Send + Sync>;

/// A backlog is worth a warning at this length, and again each time it doubles.
const LONG_BACKLOG: u64 = 1 << 14;

/// A listener that removes an entry is called from within itself. Deeper calls wait their turn.
const DEEPEST_NESTING: u32 = 16;

thread_local! {
    #[cfg(not(test))]
    static NESTING: Cell<u32> = const { Cell::new(0) };
    static POSTPONED: RefCell<VecDeque<Box<dyn FnOnce()>>> = const { RefCell::new(VecDeque::new()) };
}

pub(crate) struct Notice<K, V> {
    pub key: K,
    pub value: V,
    pub cause: RemovalCause,
}

pub(crate) struct Listeners<K, V> {
    sync: Option<SyncListener<K, V>>,
    backlog: Option<Backlog<K, V>>,
    /// Rings when the backlog has grown, for callers who stand in for the background task.
    arrival_bell: Notify,
    cache: Arc<str>,
}

struct Backlog<K, V> {
    listener: AsyncListener<K, V>,
    job: JobId,
    owner: Arc<Owner>,
    length: Arc<AtomicU64>,
    queue: Mutex<Queue<K, V>>,
}

struct Queue<K, V> {
    waiting: VecDeque<(Notice<K, V>, Option<Receipt>)>,
    /// Shared, so that the call survives whichever task happened to be driving it.
    in_progress: Option<Shared<BoxFuture<'static, ()>>>,
}

impl<K: Key, V: Value> Listeners<K, V> {
    pub(crate) fn new(
        sync: Option<SyncListener<K, V>>,
        asynchronous: Option<AsyncListener<K, V>>,
        cache: &str,
    ) -> Self {
        let job = JobId::new();
        let backlog = asynchronous.map(|listener| Backlog {
            listener,
            job,
            owner: Owner::new(job),
            length: Arc::default(),
            queue: Mutex::new(Queue {
                waiting: VecDeque::new(),
                in_progress: None,
            }),
        });
        Self {
            sync,
            backlog,
            arrival_bell: Notify::new(),
            cache: cache.into(),
        }
    }

    #[inline]
    pub fn any(&self) -> bool {
        self.sync.is_some() || self.backlog.is_some()
    }

    /// How many removals the async listener has yet to finish with.
    pub fn backlog(&self) -> u64 {
        let backlog = self.backlog.as_ref();
        backlog.map_or(0, |backlog| backlog.length.load(SeqCst))
    }

    pub(crate) fn tell(&self, notice: Notice<K, V>, receipt: &Option<Receipt>) {
        match (&self.sync, &self.backlog) {
            (Some(listener), None) => self.call(listener, notice, receipt),
            (None, Some(backlog)) => self.enqueue(backlog, notice, receipt),
            (Some(listener), Some(backlog)) => {
                let copy = Notice {
                    key: notice.key.clone(),
                    value: notice.value.clone(),
                    cause: notice.cause,
                };
                self.enqueue(backlog, copy, receipt);
                self.call(listener, notice, receipt);
            }
            (None, None) => {}
        }
    }

    fn call(&self, listener: &SyncListener<K, V>, notice: Notice<K, V>, receipt: &Option<Receipt>) {
        let nesting = NESTING.get();
        if nesting >= DEEPEST_NESTING {
            let (listener, cache, receipt) =
                (listener.clone(), self.cache.clone(), receipt.clone());
            POSTPONED.with_borrow_mut(|postponed| {
                postponed.push_back(Box::new(move || {
                    call_now(&listener, notice, &cache);
                    drop(receipt);
                }));
            });
            return;
        }
        NESTING.set(nesting + 1);
        call_now(listener, notice, &self.cache);
        while nesting == 0
            && let Ok(Some(call)) = POSTPONED.try_with(|queue| queue.borrow_mut().pop_front())
        {
            call();
        }
        NESTING.set(NESTING.get() - 1);
    }

    fn enqueue(&self, backlog: &Backlog<K, V>, notice: Notice<K, V>, receipt: &Option<Receipt>) {
        let length = backlog.length.fetch_add(1, SeqCst) + 1;
        backlog
            .queue
            .lock()
            .waiting
            .push_back((notice, receipt.clone()));
        self.arrival_bell.notify_waiters();
        if length >= LONG_BACKLOG && length.is_power_of_two() {
            let cache = &*self.cache;
            tracing::warn!(
                cache,
                backlog = length,
                "the async removal listener is falling behind"
            );
        }
    }

    /// Feeds the async listener until the backlog is empty, or `stop` says so between two calls.
    pub async fn deliver(&self, stop: impl Fn() -> bool) {
        let Some(backlog) = &self.backlog else { return };
        while !stop()
            && let Some(call) = self.next_call(backlog)
        {
            // Tried first with no waker, since `Shared` wakes even the task that completes it.
            if call.clone().now_or_never().is_none() {
                call.await;
            }
            // A listener that never waits must not keep the runtime from its other tasks.
            tokio::task::coop::consume_budget().await;
        }
    }

    /// Feeds the async listener whatever comes. Never returns.
    pub async fn keep_delivering(&self) {
        loop {
            let arrival = self.arrival_bell.notified();
            self.deliver(|| false).await;
            arrival.await;
        }
    }

    fn next_call(&self, backlog: &Backlog<K, V>) -> Option<Shared<BoxFuture<'static, ()>>> {
        let mut queue = backlog.queue.lock();
        queue.in_progress.take_if(|call| call.peek().is_some());
        if queue.in_progress.is_none() {
            let Some((notice, receipt)) = queue.waiting.pop_front() else {
                queue.waiting.shrink_to(LONG_BACKLOG as usize);
                return None;
            };
            let (listener, job) = (backlog.listener.clone(), backlog.job);
            let (length, cache) = (backlog.length.clone(), self.cache.clone());
            let call = async move {
                let heard = async move { listener(notice.key, notice.value, notice.cause).await };
                warn_of_panic(job.drive(heard).await, &cache);
                length.fetch_sub(1, SeqCst);
                drop(receipt);
            };
            queue.in_progress = Some(call.boxed().shared());
        }
        queue.in_progress.clone()
    }

    /// Records that the caller is about to wait for the listeners. Fails if it is one of them.
    pub fn wait_for(&self) -> Result<Option<Edge>, Error> {
        if NESTING.get() > 0 {
            return Err(Error::new(ErrorKind::Recursive));
        }
        let backlog = self.backlog.as_ref();
        backlog.map_or(Ok(None), |backlog| wait_for(Arc::downgrade(&backlog.owner)))
    }
}

fn call_now<K, V>(listener: &SyncListener<K, V>, notice: Notice<K, V>, cache: &str) {
    warn_of_panic(
        catch(|| listener(notice.key, notice.value, notice.cause)),
        cache,
    );
}

fn warn_of_panic(result: Result<(), Error>, cache: &str) {
    if let Err(error) = result {
        tracing::warn!(cache, %error, "the removal listener panicked");
    }
}
