//! A flight's token, made safe to hand to code that may never run.

use std::sync::Arc;

use crate::error::{Error, ErrorKind};
use crate::jobs::Job;
use crate::store::{Answer, FlightToken, Key, KeyHash, OldValue, Start, Store, Value};

type Settle<K, V> = Box<dyn FnOnce(&Arc<Store<K, V>>, FlightToken, Answer<V>) + Send + Sync>;

/// The duty to answer one key. If it is dropped, as by a runtime that shuts down, the flight's
/// waiters get `Shutdown`, unless a caller was running the flight: it then passes to one of them.
pub(crate) struct FlightGuard<K, V> {
    store: Arc<Store<K, V>>,
    /// The token, and what to do with its answer. That is a closure so that `Drop` needs no bounds,
    /// which would spread to the public types. The usual one captures nothing, so is not allocated.
    duty: Option<(FlightToken, Settle<K, V>)>,
}

impl<K: Key, V: Value> FlightGuard<K, V> {
    pub(crate) fn new(store: &Arc<Store<K, V>>, token: FlightToken) -> Self {
        let settle: Settle<K, V> =
            Box::new(|store, token, answer| store.finish(token, answer).notify());
        Self {
            store: store.clone(),
            duty: Some((token, settle)),
        }
    }

    /// Sends the answer to `detour` when it comes, with a plain guard to pass it on through.
    #[cfg_attr(not(feature = "redis"), allow(dead_code))]
    pub(crate) fn intercept(
        &mut self,
        detour: impl FnOnce(Self, Answer<V>) + Send + Sync + 'static,
    ) {
        if let Some((_, settle)) = &mut self.duty {
            *settle = Box::new(|store, token, answer| detour(Self::new(store, token), answer));
        }
    }

    /// Whether a write has come between, so that the answer will not be stored.
    #[cfg_attr(not(feature = "redis"), allow(dead_code))]
    pub(crate) fn is_detached(&self) -> bool {
        let duty = self.duty.as_ref();
        duty.is_some_and(|(token, _)| self.store.is_detached(token))
    }

    /// The job that the flight's waiters wait for.
    #[cfg_attr(not(feature = "redis"), allow(dead_code))]
    pub(crate) fn job(&self) -> Option<&Job> {
        self.duty.as_ref().map(|(token, _)| &token.job)
    }

    /// Names the job that is going to answer. It must not have started.
    pub(crate) fn assign(&mut self, job: Job) {
        if let Some((token, _)) = &mut self.duty {
            self.store.reassign(token, job);
        }
    }

    /// Keeps a failure out of the log, for a key that shares it with an earlier one.
    pub(crate) fn suppress_log(&mut self) {
        if let Some((token, _)) = &mut self.duty {
            token.quiet = true;
        }
    }

    /// Takes the duty back from a guard that has not been intercepted.
    pub(crate) fn into_token(mut self) -> FlightToken {
        self.duty
            .take()
            .expect("a guard has its duty until it is consumed")
            .0
    }

    pub(crate) fn answer(mut self, answer: Answer<V>) {
        self.settle(answer);
    }
}

impl<K, V> FlightGuard<K, V> {
    fn settle(&mut self, answer: Answer<V>) {
        if let Some((token, settle)) = self.duty.take() {
            settle(&self.store, token, answer);
        }
    }
}

impl<K, V> Drop for FlightGuard<K, V> {
    fn drop(&mut self) {
        self.settle(Err(Error::new(ErrorKind::Shutdown)));
    }
}

/// One key on its way to a loader.
pub(crate) struct Request<K, V> {
    pub key: K,
    pub hash: KeyHash,
    pub old: Option<OldValue<V>>,
    pub guard: FlightGuard<K, V>,
}

impl<K: Key, V: Value> Request<K, V> {
    pub(crate) fn new(store: &Arc<Store<K, V>>, start: Start<K, V>) -> Self {
        Self {
            key: start.key,
            hash: start.token.id.hash,
            old: start.old,
            guard: FlightGuard::new(store, start.token),
        }
    }
}
