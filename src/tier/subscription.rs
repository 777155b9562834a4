//! Hearing one primary's invalidations, and proving that they still arrive.
//!
//! Redis keeps no messages, so a subscription that has stopped must be noticed and made again. The
//! caches then drop their entries. Three checks run side by side:
//!
//! - A `PING` shows that the connection is alive. An error is an answer too.
//! - An *echo* is published on the connection that carries this process's invalidations, and must
//!   come back. A `PING` alone goes on succeeding on a server that nobody publishes to any more.
//! - Where only an address names the primary, an echo is also published on a new connection. The
//!   address may have moved, and left both of the old connections on a server that looks healthy.

use std::collections::HashSet;
use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use futures::future::{pending, try_join3};
use futures::{FutureExt, StreamExt};
use redis::aio::{PubSubSink, PubSubStream};
use redis::{Cmd, Value};
use tokio::sync::{Notify, watch};

use super::commands::{Effort, RedisCall};
use super::connection::{Fault, LinkContext, RETRY, TaskGuard};
use super::node::RedisNode;
use super::wire::random_id;
use crate::util::sync::Mutex;

/// The pause before the first attempt to replace a lost subscription.
const FIRST_RETRY: Duration = Duration::from_millis(10);

#[derive(Clone)]
pub(super) enum SubscriptionState {
    /// The first attempt has not ended.
    Connecting,
    Live {
        /// Tells this subscription from every other.
        serial: u64,
        /// The number of the latest listener whose channel it has.
        covers: u64,
    },
    Lost(Fault),
}

pub(super) struct Subscription {
    context: Arc<LinkContext>,
    pub state: Mutex<SubscriptionState>,
    node: Arc<RedisNode>,
    /// It follows the name of each listener's channel.
    suffix: String,
    /// Echoes have a channel of their own, because a cache drops everything when it hears a message
    /// that it cannot read.
    echo_channel: String,
    echoes: watch::Sender<()>,
    /// Whether `PUBLISH` has been seen to count this subscriber. A proxy's may not.
    counts_receivers: AtomicBool,
}

/// A check runs until it fails.
type Check = Result<Infallible, Fault>;

impl Subscription {
    /// The subscription lasts until the guard is dropped.
    pub(super) fn start(
        context: &Arc<LinkContext>,
        node: Arc<RedisNode>,
        suffix: String,
    ) -> (Arc<Self>, TaskGuard) {
        let subscription = Arc::new(Self {
            context: context.clone(),
            state: Mutex::new(SubscriptionState::Connecting),
            node,
            suffix,
            echo_channel: format!("{}{:016x}", context.heartbeat_name, random_id()),
            echoes: watch::Sender::new(()),
            counts_receivers: AtomicBool::new(false),
        });
        let task = context.spawn_guarded(subscription.clone().run().boxed());
        (subscription, task)
    }

    async fn run(self: Arc<Self>) {
        loop {
            let began = Instant::now();
            let Err(fault) = self.subscribe_and_listen().await;
            let before = self.set(SubscriptionState::Lost(fault));
            let was_live = matches!(before, SubscriptionState::Live { .. });
            self.context.count_failure();
            let is_first_retry = was_live && began.elapsed() > RETRY;
            let pause = if is_first_retry { FIRST_RETRY } else { RETRY };
            self.context.spawner.sleep(pause).await;
        }
    }

    fn set(&self, state: SubscriptionState) -> SubscriptionState {
        let before = std::mem::replace(&mut *self.state.lock(), state);
        self.context.notify_change();
        before
    }

    async fn subscribe_and_listen(&self) -> Check {
        let demotions = self.node.health.borrow().demotions;
        let connection = self.node.endpoint.connect_subscriber(&self.context);
        let (sink, messages) = connection.await?.split();
        let subscribed = Notify::new();
        let checks = async {
            subscribed.notified().await;
            let alive = self.check_connection(sink.clone());
            try_join3(alive, self.check_path(demotions), self.check_address()).await
        };
        let channels = self.follow_listeners(sink.clone(), &subscribed);
        let Err(fault) = try_join3(self.deliver(messages), channels, checks).await;
        Err(fault)
    }

    /// Keeps the channels in line with the listeners, as caches come and go.
    async fn follow_listeners(&self, mut sink: PubSubSink, subscribed: &Notify) -> Check {
        static SERIALS: AtomicU64 = AtomicU64::new(0);
        let serial = SERIALS.fetch_add(1, Relaxed);
        let (mut listeners, mut channels) = (self.context.listeners.subscribe(), HashSet::new());
        let mut limit = self.context.timing.timeout;
        loop {
            let (covers, mut wanted) = {
                let now = listeners.borrow_and_update();
                let names = now.by_channel.keys();
                let names = names.map(|name| format!("{name}{}", self.suffix));
                (now.latest, names.collect::<HashSet<_>>())
            };
            wanted.insert(self.echo_channel.clone());

            let new: Vec<_> = wanted.difference(&channels).collect();
            if !new.is_empty() {
                self.context.limit(limit, sink.subscribe(new)).await?;
            }
            self.set(SubscriptionState::Live { serial, covers });
            subscribed.notify_one();
            limit = self.patience();

            let unwanted: Vec<_> = channels.difference(&wanted).collect();
            if !unwanted.is_empty() {
                // An account may lack the right. The channel's messages are then just ignored.
                let _ = sink.unsubscribe(unwanted).await;
            }
            channels = wanted;
            // It cannot fail, as the context has the sender.
            let _ = listeners.changed().await;
        }
    }

    async fn deliver(&self, mut messages: PubSubStream) -> Check {
        while let Some(message) = messages.next().await {
            let channel = message.get_channel_name();
            if channel == self.echo_channel {
                self.echoes.send_replace(());
            } else if let Some(channel) = channel.strip_suffix(&self.suffix)
                && let Some(listeners) = self.context.listeners.borrow().by_channel.get(channel)
            {
                let payload: Arc<[u8]> = message.get_payload_bytes().into();
                for (_, inbox) in listeners {
                    let _ = inbox.send(payload.clone());
                }
            }
        }
        Err(Fault::outage("the subscription's connection was closed"))
    }

    /// The checks are more patient than a call, since giving up costs every local entry.
    fn patience(&self) -> Duration {
        let timing = self.context.timing;
        timing.heartbeat.saturating_add(timing.timeout)
    }

    async fn check_connection(&self, mut sink: PubSubSink) -> Check {
        let (context, heartbeat) = (&self.context, self.context.timing.heartbeat);
        loop {
            context.spawner.sleep(heartbeat).await;
            let ping = sink.ping::<Value>().map(|reply| match reply {
                Err(error) if error.code().is_none() => Err(error),
                _ => Ok(()),
            });
            context.limit(self.patience(), ping).await?;
        }
    }

    /// Sends an echo at each heartbeat, and whenever the node has a new connection.
    async fn check_path(&self, demotions: u64) -> Check {
        let (context, mut health) = (&self.context, self.node.health.clone());
        // A new subscription is a sign that a server which was down is back.
        let mut effort = Effort::Insist;
        loop {
            let connections = health.borrow().connections;
            let mut echoes = self.echoes.subscribe();
            let call = RedisCall::command(&mut self.echo()).with(effort);
            effort = Effort::SkipIfDown;
            // If the call fails, so do invalidations, and their callers are told.
            if let Ok(receivers) = self.node.call(call).await {
                self.check_receivers(&receivers)?;
                if health.borrow().demotions != demotions {
                    return Err(Fault::outage("the server has been a replica for a while"));
                }
                let echo = echoes.changed().map(Ok::<_, Fault>);
                let heard = context.limit(self.patience(), echo).await;
                heard.inspect_err(|_| self.node.reconnect())?.ok();
            }
            // A cluster sends every message to every node. The primaries take turns, to keep that
            // traffic from growing with the square of its size.
            let beats = context.primary_count.load(Relaxed) as u32;
            let pause = context.timing.heartbeat.saturating_mul(beats.max(1));
            let reconnected = health.wait_for(|now| now.connections != connections);
            let reconnected = reconnected.map(|health| health.is_ok());
            if context.spawner.within(pause, reconnected).await == Some(false) {
                return pending().await;
            }
        }
    }

    async fn check_address(&self) -> Check {
        let (context, timing) = (&self.context, self.context.timing);
        if !context.follows_address {
            return pending().await;
        }
        let pause = timing.heartbeat.saturating_mul(2);
        loop {
            context.spawner.sleep(pause).await;
            // If no new connection can be made, the old ones are still the best that there is.
            if let Ok(mut connection) = self.node.endpoint.connect(context).await {
                let echo = self.echo();
                let call = connection.send_packed_command(&echo);
                if let Ok(receivers) = context.limit(timing.timeout, call).await {
                    self.check_receivers(&receivers)?;
                }
            }
        }
    }

    fn echo(&self) -> Cmd {
        redis::cmd("PUBLISH").arg(&self.echo_channel).arg("").take()
    }

    /// An echo that reached nobody was published on another server than the one subscribed to.
    /// Either connection may be the stale one, so both are made again.
    fn check_receivers(&self, receivers: &Value) -> Result<(), Fault> {
        match receivers {
            Value::Int(0) if self.counts_receivers.load(Relaxed) => {
                self.node.reconnect();
                return Err(Fault::outage("the address leads to another server now"));
            }
            Value::Int(1..) => self.counts_receivers.store(true, Relaxed),
            _ => {}
        }
        Ok(())
    }
}
