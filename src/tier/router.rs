//! The primaries in use, and getting each call to the one that serves its slot.
//!
//! A single server, whether it is named by a URL or by sentinels, is a topology with one primary
//! that serves every slot. So the rest of the tier is the same for all three.

use std::collections::HashMap;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::{Duration, Instant};

use redis::{RedisError, Value};

use super::commands::{RedisCall, SLOTS};
use super::connection::{Address, Endpoint, Fault, LinkContext, RETRY, TaskGuard};
use super::node::{CallOutcome, NodeJob, RedisNode, outcome_of};
use super::subscription::Subscription;
use super::subscription::SubscriptionState::{Connecting, Live, Lost};
use crate::util::sync::Mutex;

/// How many times a call is sent before its redirections count as a failure.
const MOST_ROUNDS: u32 = 12;
/// While a slot changes hands, two nodes can point at each other. So after the first rounds, each
/// waits this much longer than the one before.
const PAUSE_STEP: Duration = Duration::from_millis(5);

/// In the table of slots: no primary serves it.
const UNSERVED: u16 = u16::MAX;
/// In the table of slots: it has moved to a primary that the topology does not list yet.
const MOVING: u16 = u16::MAX - 1;

const NO_PRIMARY: &str = "no primary of the cluster serves the key's slot";

/// How long the connection to a server that is not a primary is kept after its last use.
const GUEST_LIFE: Duration = Duration::from_secs(10);

/// A primary, as the topology describes it.
pub(super) struct Shard {
    /// Its id in a cluster. It is empty for a single server.
    pub id: String,
    pub endpoint: Endpoint,
    pub slots: Vec<RangeInclusive<u16>>,
}

impl Shard {
    /// A primary that has been given no slots. A single server needs none, and has no id.
    pub(super) fn new(id: String, endpoint: Endpoint) -> Self {
        Self {
            id,
            endpoint,
            slots: Vec::new(),
        }
    }
}

pub(super) struct Primary {
    pub id: String,
    address: Address,
    pub node: Arc<RedisNode>,
    subscription: Arc<Subscription>,
    _subscription_task: TaskGuard,
}

#[derive(Default)]
struct Routes {
    /// Empty until the topology is known.
    primaries: Vec<Arc<Primary>>,
    /// For each slot, an index into `primaries`. It is empty for a single server.
    slots: Vec<u16>,
    /// Why the topology is not known, once an attempt to learn it has failed.
    fault: Option<Fault>,
    /// How many primaries have left the topology.
    departures: u64,
    /// Servers that hold keys without being primaries yet, and when each was last used.
    guests: HashMap<Address, (Arc<RedisNode>, Instant)>,
    /// The server that a redirection last named, if the topology does not list it.
    unlisted: Option<Address>,
}

/// How a link stands for one cache.
pub(super) struct LinkStatus {
    /// Every primary has been subscribed to, or has failed an attempt.
    pub is_settled: bool,
    /// The serial numbers of the subscriptions that work.
    pub subscriptions: Vec<u64>,
    /// How many primaries have left the topology.
    pub departures: u64,
    /// What is wrong, if anything is.
    pub fault: Option<Fault>,
}

pub(super) struct Router {
    pub context: Arc<LinkContext>,
    routes: Mutex<Routes>,
}

impl Router {
    pub(super) fn new(context: LinkContext) -> Self {
        let (context, routes) = (Arc::new(context), Mutex::default());
        Self { context, routes }
    }

    /// Adopts a topology. Only one task calls this.
    pub(super) fn install(&self, shards: Vec<Shard>) {
        let before = self.primaries();
        let mut slots = Vec::new();
        if self.context.is_cluster {
            slots.resize(SLOTS.into(), UNSERVED);
        }
        let (mut primaries, mut kept) = (Vec::new(), 0);
        for (index, shard) in (0..).zip(shards) {
            for slot in shard.slots.iter().cloned().flatten() {
                slots[usize::from(slot)] = index;
            }
            let address = shard.endpoint.address();
            let is_same = |old: &&Arc<Primary>| old.id == shard.id && old.address == address;
            let old = before.iter().find(is_same).cloned();
            kept += usize::from(old.is_some());
            primaries.push(old.unwrap_or_else(|| self.start_primary(shard)));
        }
        if !before.is_empty() && kept < primaries.len() {
            self.context.server_changes.fetch_add(1, SeqCst);
        }
        self.context.primary_count.store(primaries.len(), Relaxed);

        let mut routes = self.routes.lock();
        (routes.primaries, routes.slots, routes.fault) = (primaries, slots, None);
        routes.departures += (before.len() - kept) as u64;
        let guests = &mut routes.guests;
        guests.retain(|_, (_, used)| used.elapsed() < GUEST_LIFE);
        drop(routes);
        self.context.notify_change();
    }

    fn start_primary(&self, Shard { id, endpoint, .. }: Shard) -> Arc<Primary> {
        let address = endpoint.address();
        let node = RedisNode::start(&self.context, endpoint);
        let (subscription, task) = Subscription::start(&self.context, node.clone(), id.clone());
        Arc::new(Primary {
            id,
            address,
            node,
            subscription,
            _subscription_task: task,
        })
    }

    /// Notes that the topology could not be learned. One that is already known stays in use.
    pub(super) fn discovery_failed(&self, fault: Fault) {
        let mut routes = self.routes.lock();
        if routes.primaries.is_empty() {
            routes.fault = Some(fault);
        }
        drop(routes);
        self.context.count_failure();
    }

    pub(super) fn primaries(&self) -> Vec<Arc<Primary>> {
        self.routes.lock().primaries.clone()
    }

    /// Returns when it is time to ask for the topology again: after a heartbeat, sooner while a node is
    /// down, or at once when something calls for a check.
    pub(super) async fn wait_for_next_check(&self) {
        let heartbeat = self.context.timing.heartbeat;
        let pause = match self.are_nodes_up() {
            true => heartbeat,
            false => heartbeat.min(RETRY),
        };
        let check = self.context.check_topology.notified();
        self.context.spawner.within(pause, check).await;
    }

    pub(super) fn are_nodes_up(&self) -> bool {
        let primaries = self.primaries();
        !primaries.is_empty() && primaries.iter().all(|it| it.node.fault().is_none())
    }

    /// The primary that serves `slot`, or `None` if that is about to be learned.
    fn try_primary_for(&self, slot: u16) -> Option<Result<Arc<Primary>, Fault>> {
        let routes = self.routes.lock();
        if routes.primaries.is_empty() {
            return routes.fault.as_ref().map(|fault| Err(fault.skipped()));
        }
        match routes.slots.get(usize::from(slot)).copied().unwrap_or(0) {
            MOVING => None,
            UNSERVED => Some(Err(Fault::refused(NO_PRIMARY))),
            index => Some(Ok(routes.primaries[usize::from(index)].clone())),
        }
    }

    /// Each attempt to learn the topology has a time limit, and so this has one too.
    pub(super) async fn primary_for(&self, slot: u16) -> Result<Arc<Primary>, Fault> {
        if let Some(known) = self.try_primary_for(slot) {
            return known;
        }
        let mut changed = self.context.changed.subscribe();
        let learned = async {
            loop {
                if let Some(known) = self.try_primary_for(slot) {
                    return known;
                }
                let _ = changed.changed().await;
            }
        };
        let limit = self.context.timing.timeout.saturating_mul(3);
        self.context.limit(limit, learned).await
    }

    /// Sends each call to the primary of its slot, and follows redirections. Returns the replies in
    /// the order of the calls.
    pub(super) async fn call_all(&self, calls: Vec<RedisCall>) -> Vec<Result<Value, Fault>> {
        let mut results = vec![Ok(Value::Nil); calls.len()];
        // Each call, with its place in `results` and the node that an `ASK` has sent it to.
        let unsent = (0..).zip(calls).map(|(at, call)| (at, call, None));
        let mut unsent: Vec<_> = unsent.collect();
        for round in 0..MOST_ROUNDS {
            if unsent.is_empty() {
                return results;
            }
            if round > 2 {
                self.context.spawner.sleep(PAUSE_STEP * (round - 2)).await;
            }
            let mut by_node: Vec<(Arc<RedisNode>, Vec<NodeJob>)> = Vec::new();
            let mut sent = Vec::with_capacity(unsent.len());
            let mut unroutable = None;
            for (at, call, asked) in unsent.drain(..) {
                let (job, outcome) = NodeJob::new(call, Option::is_some(&asked));
                let node = match asked {
                    Some(node) => Ok(node),
                    None => {
                        let primary = self.route(job.call.slot, &mut unroutable).await;
                        primary.map(|it| it.node.clone())
                    }
                };
                match node {
                    Ok(node) => {
                        let index = add_to_group(&mut by_node, node, job);
                        sent.push((at, index, outcome));
                    }
                    Err(fault) => results[at] = Err(fault),
                }
            }
            for (node, jobs) in &mut by_node {
                node.submit(std::mem::take(jobs));
            }

            for (at, index, outcome) in sent {
                match outcome_of(outcome).await {
                    CallOutcome::Done(result) => results[at] = result,
                    CallOutcome::Redirected(redirect) => {
                        let (call, error) = *redirect;
                        let asked = self.redirect(&error, call.slot, &by_node[index].0.endpoint);
                        unsent.push((at, call, asked));
                    }
                }
            }
        }
        for (at, ..) in unsent {
            let fault = Fault::refused("the cluster redirected the call too many times");
            results[at] = Err(fault);
        }
        results
    }

    /// Once one wait for the topology has `failed`, the other calls of the round do not wait again.
    async fn route(&self, slot: u16, failed: &mut Option<Fault>) -> Result<Arc<Primary>, Fault> {
        if let Some(known) = self.try_primary_for(slot).or(failed.clone().map(Err)) {
            return known;
        }
        // It is boxed to keep its timers out of every call's future.
        let primary = Box::pin(self.primary_for(slot)).await;
        primary.inspect_err(|fault| *failed = Some(fault.clone()))
    }

    /// Acts on a redirection. Returns the node to ask next, if it is not the slot's primary.
    fn redirect(&self, error: &RedisError, slot: u16, from: &Endpoint) -> Option<Arc<RedisNode>> {
        let to = from.address().resolve(error.redirect_node()?.0)?;
        if error.code() == Some("ASK") {
            return Some(self.node_at(to, from));
        }
        let mut routes = self.routes.lock();
        let index = routes.primaries.iter().position(|it| it.address == to);
        if let Some(entry) = routes.slots.get_mut(usize::from(slot)) {
            *entry = index.map_or(MOVING, |index| index as u16);
        }
        if index.is_none() {
            routes.unlisted = Some(to);
            self.context.check_topology.notify_one();
        }
        None
    }

    /// The server that is best placed to describe a change which a redirection has revealed.
    pub(super) fn take_unlisted(&self) -> Option<Address> {
        self.routes.lock().unlisted.take()
    }

    /// The node at `address`, which need not be a primary: a new node receives keys before it has
    /// a slot. `like` says how to log in to it.
    pub(super) fn node_at(&self, address: Address, like: &Endpoint) -> Arc<RedisNode> {
        let mut routes = self.routes.lock();
        if let Some(primary) = routes.primaries.iter().find(|it| it.address == address) {
            return primary.node.clone();
        }
        if let Some((node, used)) = routes.guests.get_mut(&address) {
            *used = Instant::now();
            return node.clone();
        }
        drop(routes);
        let node = RedisNode::start(&self.context, like.at(&address));
        let guest = (node.clone(), Instant::now());
        self.routes.lock().guests.insert(address, guest);
        node
    }

    pub(super) fn status(&self, listener: u64) -> LinkStatus {
        let routes = self.routes.lock();
        let mut status = LinkStatus {
            is_settled: !routes.primaries.is_empty() || routes.fault.is_some(),
            subscriptions: Vec::new(),
            departures: routes.departures,
            fault: routes.fault.clone(),
        };
        for primary in &routes.primaries {
            status.fault = status.fault.or_else(|| primary.node.fault());
            match primary.subscription.state.lock().clone() {
                Live { serial, covers } if covers >= listener => status.subscriptions.push(serial),
                Live { .. } | Connecting => status.is_settled = false,
                Lost(fault) => status.fault = status.fault.or(Some(fault)),
            }
        }
        status
    }
}

/// Adds `item` to those that are bound for `server`, and returns the index of that group.
pub(super) fn add_to_group<S, T>(
    groups: &mut Vec<(Arc<S>, Vec<T>)>,
    server: Arc<S>,
    item: T,
) -> usize {
    let known = groups.iter().position(|(it, _)| Arc::ptr_eq(it, &server));
    let index = known.unwrap_or(groups.len());
    if known.is_none() {
        groups.push((server, Vec::new()));
    }
    groups[index].1.push(item);
    index
}
