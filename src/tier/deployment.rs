//! A deployment of Redis: the links that are open to it, and how they find its primaries.

use std::collections::HashMap;
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use futures::FutureExt;
use futures::stream::{FuturesUnordered, StreamExt};
use redis::{ConnectionInfo, Pipeline, Value};
use tokio::runtime::{Handle, Id};

use super::commands::{RedisCall, SLOTS};
use super::connection::{
    Address, Connection, CredentialsProvider, Endpoint, Fault, FaultKind, LinkContext, TaskGuard,
    Timing, parse_reply,
};
use super::node::RedisNode;
use super::router::{Router, Shard};
use super::wire::Layout;
use crate::runtime::Spawner;
use crate::util::sync::Mutex;

/// How long one server has to describe the topology before the next is asked as well.
const HEAD_START: Duration = Duration::from_millis(100);
/// The least time between two checks of the topology.
const SHORTEST_PAUSE: Duration = Duration::from_millis(10);

/// How the primaries are found.
#[derive(Clone)]
pub(super) enum Topology {
    Single(Box<ConnectionInfo>),
    /// The sentinels, and their name for the primary.
    Sentinel(Vec<ConnectionInfo>, String),
    Cluster(Vec<ConnectionInfo>),
}

/// All the connections to one deployment, which any number of caches can share. They close, and their
/// tasks end, when the last cache lets go of this.
pub(super) struct RedisLink {
    pub router: Arc<Router>,
    /// The task that follows the topology. It holds the router, so the router cannot hold this.
    discovery: OnceLock<TaskGuard>,
}

/// A deployment of Redis, and the links that are open to it.
pub(super) struct Deployment {
    pub topology: Topology,
    provider: Option<CredentialsProvider>,
    /// Each runtime has its own, so that a cache never depends on another cache's runtime.
    links: Mutex<HashMap<(Id, Timing), Weak<RedisLink>>>,
}

impl Deployment {
    pub(super) fn new(topology: Topology, provider: Option<CredentialsProvider>) -> Arc<Self> {
        Arc::new(Self {
            topology,
            provider,
            links: Mutex::default(),
        })
    }

    pub(super) fn layout(&self, namespace: &str) -> Layout {
        let info = match &self.topology {
            Topology::Single(info) => info,
            Topology::Sentinel(sentinels, _) => &sentinels[0],
            Topology::Cluster(_) => return Layout::cluster(namespace),
        };
        Layout::standalone(namespace, info.redis_settings().db())
    }

    /// The link on the current runtime, which is opened if there is none.
    pub(super) fn link(&self, timing: Timing, layout: &Layout) -> Arc<RedisLink> {
        let runtime = Handle::current();
        let key = (runtime.id(), timing);
        let mut links = self.links.lock();
        if let Some(link) = links.get(&key).and_then(Weak::upgrade) {
            return link;
        }
        let router = Arc::new(Router::new(LinkContext {
            timing,
            is_cluster: layout.is_cluster(),
            follows_address: matches!(self.topology, Topology::Single(_)),
            heartbeat_name: layout.heartbeat(),
            spawner: Spawner::new(Some(runtime.clone())),
            runtime,
            listeners: Default::default(),
            changed: Default::default(),
            check_topology: Default::default(),
            primary_count: Default::default(),
            failures: Default::default(),
            server_changes: Default::default(),
        }));
        let discovery = OnceLock::new();
        let link = Arc::new(RedisLink { router, discovery });
        links.retain(|_, link| link.strong_count() > 0);
        links.insert(key, Arc::downgrade(&link));
        drop(links);
        self.discover(&link);
        link
    }

    fn discover(&self, link: &RedisLink) {
        let (router, provider) = (link.router.clone(), &self.provider);
        let endpoint = |info| Endpoint::new(info, provider.clone());
        let follow = match self.topology.clone() {
            Topology::Single(info) => {
                return router.install(vec![Shard::new(String::new(), endpoint(*info))]);
            }
            Topology::Sentinel(sentinels, name) => {
                let pair = |info| Endpoint::sentinel_and_primary(info, provider.clone());
                follow_sentinels(router, sentinels.iter().map(pair).collect(), name).boxed()
            }
            Topology::Cluster(seeds) => {
                follow_cluster(router, seeds.into_iter().map(endpoint).collect()).boxed()
            }
        };
        let guard = link.router.context.spawn_guarded(follow);
        let _ = link.discovery.set(guard);
    }
}

/// What one sentinel says.
#[derive(Clone)]
struct Nomination {
    /// It grows with each failover, so a sentinel that has missed one is outranked.
    epoch: u64,
    primary: Endpoint,
}

/// Asks a sentinel for the primary called `name`. The connection is `kept` for next time if it works.
async fn ask_sentinel(
    context: &LinkContext,
    (sentinel, pattern): &(Endpoint, Endpoint),
    kept: &mut Option<Connection>,
    name: &str,
) -> Result<Nomination, Fault> {
    let mut connection = match kept.take() {
        Some(connection) => connection,
        None => sentinel.connect(context).await?,
    };

    // The second command names the new primary as soon as it is promoted, and the first only
    // when the failover has ended. In this order, the address is never older than the epoch.
    let mut pipeline = Pipeline::new();
    for command in ["MASTER", "GET-MASTER-ADDR-BY-NAME"] {
        pipeline.cmd("SENTINEL").arg(command).arg(name);
    }
    let call = pipeline.ignore_errors().query_async(&mut connection);
    let (details, address): (Value, Value) = context.limit(context.timing.timeout, call).await?;
    *kept = Some(connection);

    let address: Option<(String, u16)> = parse_reply(address.extract_error()?)?;
    let unknown = || Fault::outage("the sentinels know no primary by that name");
    let (host, port) = address.ok_or_else(unknown)?;
    let details: HashMap<String, String> = redis::from_redis_value(details).unwrap_or_default();
    let epoch = details.get("config-epoch").and_then(|it| it.parse().ok());
    let (epoch, primary) = (epoch.unwrap_or(0), pattern.at(&Address { host, port }));
    Ok(Nomination { epoch, primary })
}

/// Follows the primary that a group of sentinels names, for as long as the link lasts.
///
/// After a failover by hand, the old primary goes on accepting calls for seconds, and nothing on its
/// connections shows the change. So the sentinels are asked at every heartbeat, whether or not
/// anything has failed. Each is asked separately, so that one which hangs delays nothing.
///
/// Each sentinel comes with the pattern for logging in to the primaries that it names.
async fn follow_sentinels(router: Arc<Router>, sentinels: Vec<(Endpoint, Endpoint)>, name: String) {
    let (router, sentinels, name) = (&*router, &sentinels, &name);
    let ask = |index: usize, mut connection, is_first: bool| async move {
        if !is_first {
            router.wait_for_next_check().await;
        }
        let answer = ask_sentinel(&router.context, &sentinels[index], &mut connection, name).await;
        (index, connection, answer)
    };
    let first_questions = (0..sentinels.len()).map(|index| ask(index, None, true));
    let mut asked = FuturesUnordered::from_iter(first_questions);

    let mut latest: Vec<Option<Result<Nomination, Fault>>> = vec![None; sentinels.len()];
    let mut current: Option<Nomination> = None;
    while let Some((index, connection, answer)) = asked.next().await {
        let fault = answer.as_ref().err().cloned();
        latest[index] = Some(answer);
        asked.push(ask(index, connection, false));

        let address = current.as_ref().map(|it| it.primary.address());
        let is_current = |it: &Nomination| Some(it.primary.address()) == address;
        let answers = latest.iter().flatten().flatten();
        let Some(best) = answers.max_by_key(|it| (it.epoch, is_current(it))) else {
            if let Some(fault) = fault.filter(|_| latest.iter().all(Option::is_some)) {
                router.discovery_failed(fault);
            }
            continue;
        };
        // An older epoch is believed only if the primary has failed, as when the sentinels have
        // been set up anew.
        let is_newer = current.as_ref().is_none_or(|it| best.epoch >= it.epoch);
        if is_newer || !router.are_nodes_up() {
            if !is_current(best) {
                router.install(vec![Shard::new(String::new(), best.primary.clone())]);
            }
            current = Some(best.clone());
        }
    }
}

struct ClusterLayout {
    shards: Vec<Shard>,
    replicas: Vec<Endpoint>,
}

/// A server to ask for the topology, and its node if it has one.
type Informant = (Endpoint, Option<Arc<RedisNode>>);

/// Checks a cluster's topology at every heartbeat, and at once when a call fails or is redirected to a
/// server that it does not list. Runs for as long as the link lasts.
///
/// The tier routes calls itself, over the `redis` crate's connections. That crate's cluster client
/// holds back every call while it reconnects to all the nodes, so one node that hangs would stall
/// the other shards. It also cannot send one pipeline for many slots.
async fn follow_cluster(router: Arc<Router>, seeds: Vec<Endpoint>) {
    let mut replicas = Vec::new();
    for round in 0.. {
        let mut informants: Vec<Informant> = Vec::new();
        // The primaries take turns, so that one with an outdated view is not believed for long.
        let mut primaries = router.primaries();
        let turn = round % primaries.len().max(1);
        primaries.rotate_left(turn);
        informants.extend(router.take_unlisted().map(|it| (seeds[0].at(&it), None)));
        for primary in primaries {
            informants.push((primary.node.endpoint.clone(), Some(primary.node.clone())));
        }
        informants.extend(replicas.iter().chain(&seeds).map(|it| (it.clone(), None)));

        match first_answer(&router.context, informants).await {
            Ok(topology) => {
                router.install(topology.shards);
                replicas = topology.replicas;
            }
            Err(fault) => router.discovery_failed(fault),
        }
        router.context.spawner.sleep(SHORTEST_PAUSE).await;
        router.wait_for_next_check().await;
    }
}

async fn first_answer(context: &LinkContext, all: Vec<Informant>) -> Result<ClusterLayout, Fault> {
    let mut informants = all.into_iter();
    let mut asked = FuturesUnordered::new();
    let mut fault = Fault::outage("no node of the cluster is known");
    loop {
        asked.extend(informants.next().map(|it| ask_for_slots(context, it)));
        match context.spawner.within(HEAD_START, asked.next()).await {
            Some(Some(Ok(topology))) => return Ok(topology),
            Some(Some(Err(latest))) => fault = latest,
            Some(None) => return Err(fault),
            None => {}
        }
    }
}

async fn ask_for_slots(context: &LinkContext, asked: Informant) -> Result<ClusterLayout, Fault> {
    let (endpoint, node) = asked;
    let mut command = redis::cmd("CLUSTER").arg("SLOTS").take();
    let reply = match node {
        Some(node) => node.call(RedisCall::command(&mut command)).await,
        None => {
            let mut connection = endpoint.connect(context).await?;
            let call = command.query_async(&mut connection);
            context.limit(context.timing.timeout, call).await
        }
    };
    let reply = reply.map_err(|fault| match fault.kind {
        FaultKind::Refused => Fault::outage(format!(
            "{fault}: `RedisTier::cluster` needs a server in cluster mode"
        )),
        _ => fault,
    })?;
    let topology = parse_slots(&reply, &endpoint).ok_or_else(Fault::unexpected_reply)?;
    if topology.shards.is_empty() {
        return Err(Fault::outage("the cluster has no slots assigned"));
    }
    Ok(topology)
}

/// Each item of the reply is a first slot, a last slot, their primary, and then its replicas.
fn parse_slots(reply: &Value, asked: &Endpoint) -> Option<ClusterLayout> {
    let text = |value: &Value| redis::from_redis_value_ref::<String>(value).ok();
    let number = |value: &Value| redis::from_redis_value_ref::<u16>(value).ok();
    let server = |value: &Value| {
        let [host, port, rest @ ..] = value.as_sequence()? else {
            return None;
        };
        let address = format!("{}:{}", text(host).unwrap_or_default(), number(port)?);
        let endpoint = asked.at(&asked.address().resolve(&address)?);
        Some((rest.first().and_then(text).unwrap_or(address), endpoint))
    };

    let (mut shards, mut replicas) = (Vec::<Shard>::new(), Vec::new());
    for range in reply.as_sequence()? {
        let [first, last, primary, others @ ..] = range.as_sequence()? else {
            return None;
        };
        let slots = number(first)?..=number(last).filter(|&last| last < SLOTS)?;
        let (id, endpoint) = server(primary)?;
        let known = shards.iter().position(|shard| shard.id == id);
        let index = known.unwrap_or(shards.len());
        if known.is_none() {
            replicas.extend(others.iter().filter_map(server).map(|(_, it)| it));
            shards.push(Shard::new(id, endpoint));
        }
        shards[index].slots.push(slots);
    }
    Some(ClusterLayout { shards, replicas })
}

/// The primaries that have no slot. `CLUSTER SLOTS` leaves them out, though one that is being given
/// its first slot already holds keys.
pub(super) async fn primaries_without_slots(node: &RedisNode) -> Result<Vec<Address>, Fault> {
    let call = RedisCall::command(redis::cmd("CLUSTER").arg("NODES"));
    let table: String = parse_reply(node.call(call).await?)?;
    let from = node.endpoint.address();
    let address_if_empty = |line: &str| match line.split(' ').collect::<Vec<_>>()[..] {
        [_, address, "master", _, _, _, _, "connected"] => from.resolve(address.split('@').next()?),
        _ => None,
    };
    Ok(table.lines().filter_map(address_if_empty).collect())
}
