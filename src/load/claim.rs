//! A flight's ticket, made safe to hand to code that may never run.

use std::sync::Arc;

use crate::error::{Error, ErrorKind};
use crate::jobs::JobId;
use crate::store::{Answer, Key, KeyHash, Start, Store, Ticket, Value};

type Settle<K, V> = fn(&Store<K, V>, Ticket, Answer<V>);

/// The duty to answer one key. If it is dropped, as by a runtime that shuts down, the flight's
/// waiters get `Shutdown`.
pub(super) struct Claim<K, V> {
    store: Arc<Store<K, V>>,
    ticket: Option<Ticket>,
    /// A pointer, so that `Drop` needs no bounds, which would spread to the public types.
    settle: Settle<K, V>,
}

impl<K: Key, V: Value> Claim<K, V> {
    pub fn new(store: &Arc<Store<K, V>>, ticket: Ticket) -> Self {
        Self {
            store: store.clone(),
            ticket: Some(ticket),
            settle: |store, ticket, answer| store.finish(ticket, answer).announce(),
        }
    }

    /// Names the job that is going to answer. It must not have started.
    pub fn assign(&mut self, job: JobId) {
        if let Some(ticket) = &mut self.ticket {
            self.store.reassign(ticket, job);
        }
    }

    pub fn answer(mut self, answer: Answer<V>) {
        self.settle(answer);
    }
}

impl<K, V> Claim<K, V> {
    fn settle(&mut self, answer: Answer<V>) {
        if let Some(ticket) = self.ticket.take() {
            (self.settle)(&self.store, ticket, answer);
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
