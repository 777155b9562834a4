//! Calling the remote within a time limit, and leaving it alone while it is down.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use futures::FutureExt;

use super::Tier;
use super::debts::Debts;
use super::keeper::Post;
use super::remote::Fault;
use crate::error::Error;
use crate::stats::Counter;
use crate::store::{Key, Value};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Health {
    /// The first subscription is on its way. Nothing reads the tier or the source until it is known
    /// how that went, so nothing that is in flight can have missed an invalidation.
    Starting,
    Up,
    /// Loads pass the tier by. It stays down while any invalidation is owed, which is what keeps
    /// this cache from reading back a copy that it has failed to drop.
    Down,
}

#[derive(Default)]
pub(super) struct State {
    pub debts: Debts,
    pub keeper: Option<Post>,
}

impl<K: Key, V: Value> Tier<K, V> {
    /// Returns once the cache has subscribed, or has failed to.
    pub async fn started(self: &Arc<Self>) {
        self.summon_keeper();
        if self.health() != Health::Starting || self.context.shutdown.is_closed() {
            return;
        }
        let mut health = self.health.subscribe();
        let start = async {
            let _ = health.wait_for(|&now| now != Health::Starting).await;
            Ok(())
        };
        let _ = self.call(start).await;
    }

    pub(super) fn health(&self) -> Health {
        *self.health.borrow()
    }

    pub(super) async fn call_if_up<T>(
        &self,
        call: impl Future<Output = Result<T, Fault>>,
    ) -> Option<T> {
        match self.health() {
            Health::Up => self.call(call).await.ok(),
            Health::Starting | Health::Down => None,
        }
    }

    /// A failure takes the tier down.
    pub(super) async fn call<T>(
        &self,
        call: impl Future<Output = Result<T, Fault>>,
    ) -> Result<T, Fault> {
        let result = self.attempt(call).await;
        result.inspect_err(|fault| self.go_down(fault))
    }

    pub(super) async fn attempt<T>(
        &self,
        call: impl Future<Output = Result<T, Fault>>,
    ) -> Result<T, Fault> {
        // Tokio panics if it is asked for a socket on a runtime that has no I/O driver.
        let call = AssertUnwindSafe(call).catch_unwind();
        let timeout = self.timing.timeout;
        match self.context.spawner.within(timeout, call).await {
            Some(Ok(result)) => result,
            Some(Err(panic)) => Err(Fault(Error::panicked(panic).to_string())),
            None => Err(Fault(format!("no answer within {timeout:?}"))),
        }
    }

    pub(super) fn go_down(&self, Fault(error): &Fault) {
        self.context.stats.add(Counter::SharedErrors, 1);
        self.remote.disconnect();
        let state = self.state.lock();
        let before = self.health.send_replace(Health::Down);
        drop(state);
        if before != Health::Down {
            let cache = self.context.settings.label();
            tracing::warn!(cache, %error, "the shared tier failed, so loads pass it by for now");
        }
    }

    /// Brings the tier up if it is `from` and nothing is owed. Returns whether it is up.
    pub(super) fn come_up(&self, from: Health) -> bool {
        let state = self.state.lock();
        if self.health() == from {
            let is_clear = state.debts.is_empty();
            let health = if is_clear { Health::Up } else { Health::Down };
            self.health.send_replace(health);
        }
        self.health() == Health::Up
    }
}
