//! The tier's task. It keeps the subscription, and brings the tier back after a failure.

use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::StreamExt;
use futures::future::{AbortHandle, Abortable, join, select};
use tokio::task::coop::consume_budget;

use super::health::Health;
use super::remote::{Fault, Feed, Notice};
use super::{Name, Tier, Want};
use crate::error::catch;
use crate::store::{Key, Value};

/// The pause between attempts to reach a remote that is down.
const RETRY: Duration = Duration::from_millis(250);
/// The pause before the first attempt to replace a lost subscription.
const FIRST_RETRY: Duration = Duration::from_millis(10);

/// The record of a running keeper.
pub(super) struct Post {
    abort: AbortHandle,
    last_seen: Instant,
}

impl<K: Key, V: Value> Tier<K, V> {
    /// Starts a keeper if there is none, or if it is on a runtime that nobody drives any more.
    pub(super) fn summon_keeper(self: &Arc<Self>) {
        let longest_round = self.timing.heartbeat.saturating_add(self.timing.timeout);
        let patience = longest_round.saturating_add(RETRY).saturating_mul(3);
        let mut state = self.state.lock();
        let is_at_work = |post: &Post| post.last_seen.elapsed() < patience;
        if state.keeper.as_ref().is_some_and(is_at_work) || self.context.shutdown.is_closed() {
            return;
        }
        let Some(runtime) = self.context.spawner.preferred() else {
            return;
        };
        let (abort, registration) = AbortHandle::new_pair();
        let keeper = Keeper {
            tier: self.clone(),
            abort: abort.clone(),
        };
        let last_seen = Instant::now();
        let health = match state.keeper.replace(Post { abort, last_seen }) {
            Some(stalled) => {
                stalled.abort.abort();
                Health::Down
            }
            None => Health::Starting,
        };
        self.health.send_replace(health);
        drop(state);

        runtime.spawn(async move {
            let work = pin!(join(keeper.stay_subscribed(), keeper.stay_up()));
            let closed = pin!(keeper.tier.context.shutdown.closed());
            let _ = Abortable::new(select(work, closed), registration).await;
        });
    }
}

struct Keeper<K: Key, V: Value> {
    tier: Arc<Tier<K, V>>,
    abort: AbortHandle,
}

impl<K: Key, V: Value> Keeper<K, V> {
    async fn stay_subscribed(&self) {
        let (tier, cache) = (&*self.tier, self.tier.context.settings.label());
        let mut has_warned = false;
        loop {
            self.show_up();
            let pause = match tier.attempt(tier.remote.subscribe()).await {
                Ok(feed) => {
                    has_warned = false;
                    self.drop_what_was_missed().await;
                    let Fault(error) = self.listen(feed).await;
                    tracing::warn!(cache, %error, "the subscription to invalidations was lost");
                    FIRST_RETRY
                }
                Err(fault) => {
                    if tier.health() == Health::Starting {
                        tier.go_down(&fault);
                    }
                    if !std::mem::replace(&mut has_warned, true) {
                        tracing::warn!(cache, error = %fault.0, "cannot subscribe to invalidations");
                    }
                    RETRY
                }
            };
            tier.context.spawner.sleep(pause).await;
        }
    }

    async fn drop_what_was_missed(&self) {
        let tier = &*self.tier;
        if tier.health() != Health::Starting {
            tier.store.invalidate_all();
        } else if tier.store.entry_count() > 0 && !self.has_missed_nothing().await {
            // The loads in flight have read nothing yet. Overruling them would have them done twice.
            tier.store.remove_entries();
        }
        if !tier.come_up(Health::Starting) {
            tier.sign_of_life.notify_one();
        }
    }

    /// Whether nothing has been invalidated since the cache was built. It is not asked after a
    /// failure, as a remote that has restarted would not know.
    async fn has_missed_nothing(&self) -> bool {
        let tier = &*self.tier;
        let quiet_time = tier.attempt(tier.remote.quiet_time()).await;
        quiet_time.is_ok_and(|quiet_time| quiet_time > tier.opened_at.elapsed())
    }

    /// Returns when the subscription is lost.
    async fn listen(&self, feed: Feed) -> Fault {
        let Feed {
            mut notices,
            mut ping,
        } = feed;
        let (spawner, timing) = (&self.tier.context.spawner, &self.tier.timing);
        let hear = pin!(async {
            while let Some(notice) = notices.next().await {
                self.obey(notice).await;
            }
            Fault("the connection was closed".into())
        });
        let check = pin!(async {
            // More patient than a call, since giving up costs every local value.
            let patience = timing.heartbeat.saturating_add(timing.timeout);
            loop {
                self.show_up();
                spawner.sleep(timing.heartbeat).await;
                match spawner.within(patience, ping()).await {
                    Some(Ok(())) => {}
                    Some(Err(fault)) => return fault,
                    None => return Fault(format!("no heartbeat within {patience:?}")),
                }
            }
        });
        select(hear, check).await.factor_first().0
    }

    async fn obey(&self, notice: Notice) {
        let (tier, store) = (&*self.tier, &*self.tier.store);
        let Notice::Keys(names) = notice else {
            return store.invalidate_all();
        };
        for name in names {
            let invalidate = |key| catch(|| store.invalidate(&store.keys.probe(&key))).ok();
            if tier.keys.decode(&name).and_then(invalidate).is_none() {
                tier.warn("an invalidation names a key that does not decode");
            }
            consume_budget().await;
        }
    }

    async fn stay_up(&self) {
        let (tier, cache) = (&*self.tier, self.tier.context.settings.label());
        let mut health = tier.health.subscribe();
        loop {
            let _ = health.wait_for(|&now| now == Health::Down).await;
            let sign_of_life = tier.sign_of_life.notified();
            tier.context.spawner.within(RETRY, sign_of_life).await;
            match self.recover().await {
                Ok(()) => tracing::info!(cache, "the shared tier is back"),
                Err(Fault(error)) => {
                    tracing::debug!(cache, %error, "the shared tier is still down")
                }
            }
        }
    }

    async fn recover(&self) -> Result<(), Fault> {
        let tier = &*self.tier;
        // Debts first, since a remote that is too full to store anything can still take them.
        self.pay_debts().await?;
        // A lease on no key, to see that it can store.
        let probe = [Want {
            name: Name::default(),
            refused: None,
        }];
        let look = tier.remote.look(tier.new_holder(), Duration::ZERO, &probe);
        tier.call(look).await?;
        if tier.come_up(Health::Down) {
            Ok(())
        } else {
            Err(Fault("another invalidation has failed meanwhile".into()))
        }
    }

    async fn pay_debts(&self) -> Result<(), Fault> {
        let tier = &*self.tier;
        let next_payment = || tier.state.lock().debts.next_payment();
        while let Some(payment) = next_payment() {
            match &payment.names {
                Some(names) => tier.call(tier.remote.invalidate(names)).await?,
                None => self.clear().await?,
            }
            tier.state.lock().debts.settle(payment);
        }
        Ok(())
    }

    async fn clear(&self) -> Result<(), Fault> {
        let mut cursor = None;
        while let Some(next) = self.tier.call(self.tier.remote.clear(cursor)).await? {
            cursor = Some(next);
        }
        Ok(())
    }

    fn show_up(&self) {
        if let Some(post) = &mut self.tier.state.lock().keeper {
            post.last_seen = Instant::now();
        }
    }
}

impl<K: Key, V: Value> Drop for Keeper<K, V> {
    fn drop(&mut self) {
        let tier = &*self.tier;
        let mut state = tier.state.lock();
        if self.abort.is_aborted() {
            return;
        }
        state.keeper = None;
        let has_debts = !state.debts.is_empty();
        drop(state);
        tier.remote.disconnect();
        if !tier.context.shutdown.is_closed() {
            // The runtime has gone. Nobody is listening now, and only a miss will change that.
            tier.store.invalidate_all();
        } else if has_debts {
            tier.warn("the cache was dropped with invalidations still undelivered");
        }
    }
}
