//! A flight's ticket, made safe to hand to code that may never run.

use std::sync::Arc;

use crate::error::{Error, ErrorKind};
use crate::jobs::JobId;
use crate::store::{Answer, Key, KeyHash, Start, Store, Ticket, Value};

type Settle<K, V> = Box<dyn FnOnce(&Arc<Store<K, V>>, Ticket, Answer<V>) + Send + Sync>;

/// The duty to answer one key. If it is dropped, as by a runtime that shuts down, the flight's
/// waiters get `Shutdown`.
pub(super) struct Claim<K, V> {
    store: Arc<Store<K, V>>,
    /// The ticket, and what to do with its answer. That is a closure so that `Drop` needs no bounds,
    /// which would spread to the public types. The usual one captures nothing, so is not allocated.
    duty: Option<(Ticket, Settle<K, V>)>,
}

impl<K: Key, V: Value> Claim<K, V> {
    pub fn new(store: &Arc<Store<K, V>>, ticket: Ticket) -> Self {
        let settle: Settle<K, V> =
            Box::new(|store, ticket, answer| store.finish(ticket, answer).announce());
        Self {
            store: store.clone(),
            duty: Some((ticket, settle)),
        }
    }

    /// Sends the answer to `detour` when it comes, with a plain claim to pass it on through.
    pub fn divert(&mut self, detour: impl FnOnce(Self, Answer<V>) + Send + Sync + 'static) {
        if let Some((_, settle)) = &mut self.duty {
            *settle = Box::new(|store, ticket, answer| detour(Self::new(store, ticket), answer));
        }
    }

    /// Whether a write has come between, so that the answer will not be stored.
    pub fn is_overruled(&self) -> bool {
        let duty = self.duty.as_ref();
        duty.is_some_and(|(ticket, _)| self.store.is_overruled(ticket))
    }

    /// The job that the flight's waiters wait for.
    pub fn job(&self) -> Option<JobId> {
        self.duty.as_ref().map(|(ticket, _)| ticket.job)
    }

    /// Names the job that is going to answer. It must not have started.
    pub fn assign(&mut self, job: JobId) {
        if let Some((ticket, _)) = &mut self.duty {
            self.store.reassign(ticket, job);
        }
    }

    /// Keeps a failure out of the log, for a key that shares it with an earlier one.
    pub fn hush(&mut self) {
        if let Some((ticket, _)) = &mut self.duty {
            ticket.quiet = true;
        }
    }

    pub fn answer(mut self, answer: Answer<V>) {
        self.settle(answer);
    }
}

impl<K, V> Claim<K, V> {
    fn settle(&mut self, answer: Answer<V>) {
        if let Some((ticket, settle)) = self.duty.take() {
            settle(&self.store, ticket, answer);
        }
    }
}

impl<K, V> Drop for Claim<K, V> {
    fn drop(&mut self) {
        self.settle(Err(Error::new(ErrorKind::Shutdown)));
    }
}

/// One key on its way to a loader.
pub(super) struct Request<K, V> {
    pub key: K,
    pub hash: KeyHash,
    pub old: Option<V>,
    pub claim: Claim<K, V>,
}

impl<K: Key, V: Value> Request<K, V> {
    pub fn new(store: &Arc<Store<K, V>>, start: Start<K, V>) -> Self {
        Self {
            key: start.key,
            hash: start.ticket.hash,
            old: start.old,
            claim: Claim::new(store, start.ticket),
        }
    }
}
