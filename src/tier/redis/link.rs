//! All the connections to one deployment of Redis, which any number of caches can share.

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use redis::{ConnectionInfo, Value};
use tokio::runtime::{Handle, Id};

use super::batch::{CallOutcome, NodeJob};
use super::call::RedisCall;
use super::context::{LinkContext, TaskGuard, Timing};
use super::endpoint::{CredentialsProvider, Endpoint};
use super::fault::{Fault, FaultKind};
use super::node::{RedisNode, outcome_of};
use super::router::{Router, Shard};
use super::wire::Layout;
use super::{cluster, sentinel};
use crate::util::sync::Mutex;

/// How many times a call is sent before its redirections count as a failure.
const MOST_ROUNDS: u32 = 12;
/// While a slot changes hands, two nodes can point at each other. So after the first rounds, each
/// waits this much longer than the one before.
const PAUSE_STEP: Duration = Duration::from_millis(5);

/// How the primaries are found.
#[derive(Clone)]
pub(crate) enum Topology {
    Single(Box<ConnectionInfo>),
    Sentinel {
        sentinels: Vec<ConnectionInfo>,
        primary_name: String,
    },
    Cluster(Vec<ConnectionInfo>),
}

/// A deployment of Redis, and the links that are open to it.
pub(crate) struct Deployment {
    pub topology: Topology,
    provider: Option<CredentialsProvider>,
    /// Each runtime has its own, so that a cache never depends on another cache's runtime.
    links: Mutex<HashMap<(Id, Timing), Weak<RedisLink>>>,
}

impl Deployment {
    pub(crate) fn new(topology: Topology, provider: Option<CredentialsProvider>) -> Arc<Self> {
        Arc::new(Self {
            topology,
            provider,
            links: Mutex::default(),
        })
    }

    pub(crate) fn layout(&self, namespace: &str) -> Layout {
        let info = match &self.topology {
            Topology::Single(info) => info,
            Topology::Sentinel { sentinels, .. } => &sentinels[0],
            Topology::Cluster(_) => return Layout::cluster(namespace),
        };
        Layout::standalone(namespace, info.redis_settings().db())
    }

    /// The link on `runtime`, which is opened if there is none.
    pub(super) fn link(&self, runtime: Handle, timing: Timing, layout: &Layout) -> Arc<RedisLink> {
        let key = (runtime.id(), timing);
        let mut links = self.links.lock();
        if let Some(link) = links.get(&key).and_then(Weak::upgrade) {
            return link;
        }
        let context = LinkContext::new(runtime, timing, layout.is_cluster(), layout.heartbeat());
        let link = Arc::new(RedisLink {
            router: Router::new(context, matches!(self.topology, Topology::Single(_))),
            discovery: Mutex::default(),
        });
        links.retain(|_, link| link.strong_count() > 0);
        links.insert(key, Arc::downgrade(&link));
        drop(links);
        *link.discovery.lock() = self.discover(link.router.clone());
        link
    }

    fn discover(&self, router: Arc<Router>) -> Option<TaskGuard> {
        let (context, provider) = (router.context.clone(), self.provider.clone());
        let endpoint = |info| Endpoint::new(info, provider.clone());
        match self.topology.clone() {
            Topology::Single(info) => {
                router.install(vec![Shard {
                    id: String::new(),
                    endpoint: endpoint(*info),
                    slots: Vec::new(),
                }]);
                None
            }
            Topology::Sentinel {
                sentinels,
                primary_name,
            } => {
                let follow = sentinel::follow(router, sentinels, primary_name, provider);
                Some(context.spawn_guarded(follow))
            }
            Topology::Cluster(seeds) => {
                let seeds = seeds.into_iter().map(endpoint).collect();
                Some(context.spawn_guarded(cluster::follow(router, seeds)))
            }
        }
    }
}

/// The connections close, and their tasks end, when the last cache lets go of this.
pub(super) struct RedisLink {
    pub router: Arc<Router>,
    discovery: Mutex<Option<TaskGuard>>,
}

impl RedisLink {
    /// Sends each call to the primary of its slot, and follows redirections. Returns the replies in
    /// the order of the calls.
    pub(super) async fn call_all(&self, calls: Vec<RedisCall>) -> Vec<Result<Value, Fault>> {
        let mut results = vec![Ok(Value::Nil); calls.len()];
        // Each call, with its place in `results` and the node that an `ASK` has sent it to.
        let mut unsent: Vec<_> = (0..)
            .zip(calls)
            .map(|(at, call)| (at, call, None))
            .collect();
        for round in 0..MOST_ROUNDS {
            if unsent.is_empty() {
                return results;
            }
            if round > 2 {
                self.router.context.sleep(PAUSE_STEP * (round - 2)).await;
            }
            let mut by_node: Vec<(Arc<RedisNode>, Vec<NodeJob>)> = Vec::new();
            let mut sent = Vec::with_capacity(unsent.len());
            let mut unroutable = None;
            for (at, call, asked) in unsent.drain(..) {
                let (job, outcome) = NodeJob::new(call, Option::is_some(&asked));
                let node = match asked {
                    Some(node) => node,
                    None => match self.node_for(job.call.slot, &mut unroutable).await {
                        Ok(node) => node,
                        Err(fault) => {
                            results[at] = Err(fault);
                            continue;
                        }
                    },
                };
                let known = by_node.iter().position(|(it, _)| Arc::ptr_eq(it, &node));
                let index = known.unwrap_or_else(|| {
                    by_node.push((node, Vec::new()));
                    by_node.len() - 1
                });
                by_node[index].1.push(job);
                sent.push((at, index, outcome));
            }
            for (node, jobs) in &mut by_node {
                node.submit(std::mem::take(jobs));
            }

            for (at, index, outcome) in sent {
                match outcome_of(outcome).await {
                    CallOutcome::Reply(value) => results[at] = Ok(value),
                    CallOutcome::Failed(fault) => results[at] = Err(fault),
                    CallOutcome::Redirected(redirect) => {
                        let (call, error) = *redirect;
                        let asked = self.follow(&error, call.slot, &by_node[index].0);
                        unsent.push((at, call, asked));
                    }
                }
            }
        }
        for (at, ..) in unsent {
            let text = "the cluster redirected the call too many times";
            results[at] = Err(Fault::new(FaultKind::Refused, text));
        }
        results
    }

    /// Once one wait for the topology has failed, the other calls of the round do not wait again.
    async fn node_for(
        &self,
        slot: u16,
        unroutable: &mut Option<Fault>,
    ) -> Result<Arc<RedisNode>, Fault> {
        let primary = match (self.router.try_primary_for(slot), &unroutable) {
            (Some(known), _) => known,
            (None, Some(fault)) => Err(fault.clone()),
            // It is boxed to keep its timers out of every call's future.
            (None, None) => Box::pin(self.router.primary_for(slot))
                .await
                .inspect_err(|fault| *unroutable = Some(fault.clone())),
        };
        Ok(primary?.node.clone())
    }

    /// Returns the node to ask next, if it is not the slot's primary.
    fn follow(
        &self,
        error: &redis::RedisError,
        slot: u16,
        from: &RedisNode,
    ) -> Option<Arc<RedisNode>> {
        let target = cluster::redirect_target(error, &from.endpoint.address())?;
        if error.code() == Some("ASK") {
            return Some(self.router.node_at(target, &from.endpoint));
        }
        self.router.slot_moved(slot, target);
        None
    }
}
