//! Following a cluster's topology.
//!
//! The tier routes calls itself, over the `redis` crate's connections. That crate's cluster client
//! holds back every call while it reconnects to all the nodes, so one node that hangs would stall
//! the other shards. It also cannot send one pipeline for many slots.

use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use redis::{RedisError, Value};

use super::call::RedisCall;
use super::endpoint::{Address, Endpoint};
use super::fault::{Fault, FaultKind};
use super::node::RedisNode;
use super::router::{Router, SLOTS, Shard};

/// How long one server has to describe the topology before the next is asked as well.
const HEAD_START: Duration = Duration::from_millis(100);
/// The least time between two checks of the topology.
const SHORTEST_PAUSE: Duration = Duration::from_millis(10);

/// The slot of a name in stored form 2, which Redis hashes whole.
pub(super) fn slot_of(name: &[u8]) -> u16 {
    crc16::State::<crc16::XMODEM>::calculate(name) % SLOTS
}

/// Where a `MOVED` or `ASK` error from the server at `from` points.
pub(super) fn redirect_target(error: &RedisError, from: &Address) -> Option<Address> {
    parse_address(error.redirect_node()?.0, from)
}

/// Reads `host:port`. An empty host stands for that of the server which said it.
fn parse_address(text: &str, from: &Address) -> Option<Address> {
    let (host, port) = text.rsplit_once(':')?;
    let host = host.trim_start_matches('[').trim_end_matches(']');
    Some(Address {
        host: if host.is_empty() { &from.host } else { host }.to_owned(),
        port: port.parse().ok()?,
    })
}

/// The primaries that have no slot. `CLUSTER SLOTS` leaves them out, though one that is being given
/// its first slot already holds keys.
pub(super) async fn primaries_without_slots(node: &RedisNode) -> Result<Vec<Address>, Fault> {
    let call = RedisCall::command(redis::cmd("CLUSTER").arg("NODES").take());
    let table: String =
        redis::from_redis_value(node.call(call).await?).map_err(|_| Fault::unexpected_reply())?;
    let from = node.endpoint.address();
    let address_if_empty = |line: &str| match line.split(' ').collect::<Vec<_>>()[..] {
        [_, address, "master", _, _, _, _, "connected"] => {
            parse_address(address.split('@').next()?, &from)
        }
        _ => None,
    };
    Ok(table.lines().filter_map(address_if_empty).collect())
}

struct ClusterLayout {
    shards: Vec<Shard>,
    replicas: Vec<Endpoint>,
}

/// A server to ask for the topology.
enum Informant {
    Connected(Arc<RedisNode>),
    Unconnected(Box<Endpoint>),
}

/// Checks the topology at every heartbeat, and at once when a call fails or is redirected to a server
/// that it does not list. Runs for as long as the link lasts.
pub(super) async fn follow(router: Arc<Router>, seeds: Vec<Endpoint>) {
    let context = &router.context;
    let mut replicas = Vec::new();
    for round in 0.. {
        // The primaries take turns, so that one with an outdated view is not believed for long.
        let mut nodes: Vec<_> = router
            .primaries()
            .iter()
            .map(|it| it.node.clone())
            .collect();
        let turn = round % nodes.len().max(1);
        nodes.rotate_left(turn);
        let unlisted = router
            .take_unlisted()
            .map(|address| Box::new(seeds[0].at(&address)));
        let others = replicas.iter().chain(&seeds).cloned().map(Box::new);
        let informants: Vec<_> = (unlisted.into_iter().map(Informant::Unconnected))
            .chain(nodes.into_iter().map(Informant::Connected))
            .chain(others.map(Informant::Unconnected))
            .collect();

        match first_answer(&router, informants).await {
            Ok(topology) => {
                router.install(topology.shards);
                replicas = topology.replicas;
            }
            Err(fault) => router.discovery_failed(fault),
        }
        context.sleep(SHORTEST_PAUSE).await;
        router.wait_for_next_check().await;
    }
}

async fn first_answer(router: &Router, informants: Vec<Informant>) -> Result<ClusterLayout, Fault> {
    let mut informants = informants.into_iter();
    let mut asked = FuturesUnordered::new();
    let mut fault = Fault::outage("no node of the cluster is known");
    loop {
        asked.extend(informants.next().map(|informant| ask(router, informant)));
        match router.context.wait_up_to(HEAD_START, asked.next()).await {
            Some(Some(Ok(topology))) => return Ok(topology),
            Some(Some(Err(latest))) => fault = latest,
            Some(None) => return Err(fault),
            None => {}
        }
    }
}

async fn ask(router: &Router, informant: Informant) -> Result<ClusterLayout, Fault> {
    let context = &router.context;
    let command = redis::cmd("CLUSTER").arg("SLOTS").take();
    let (reply, endpoint) = match &informant {
        Informant::Connected(node) => {
            (node.call(RedisCall::command(command)).await, &node.endpoint)
        }
        Informant::Unconnected(endpoint) => {
            let mut connection = endpoint.connect(context).await?;
            let call = command.query_async(&mut connection);
            (
                context.limit(context.timing.timeout, call).await,
                &**endpoint,
            )
        }
    };
    let reply = reply.map_err(|fault| match fault.kind {
        FaultKind::Refused => Fault::outage(format!(
            "{fault}: `RedisTier::cluster` needs a server in cluster mode"
        )),
        _ => fault,
    })?;
    let topology = parse_slots(&reply, endpoint).ok_or_else(Fault::unexpected_reply)?;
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
        let endpoint = asked.at(&parse_address(&address, &asked.address())?);
        Some((rest.first().and_then(text).unwrap_or(address), endpoint))
    };

    let (mut shards, mut replicas) = (Vec::<Shard>::new(), Vec::new());
    for range in reply.as_sequence()? {
        let [first, last, primary, others @ ..] = range.as_sequence()? else {
            return None;
        };
        let slots = number(first)?..=number(last).filter(|&last| last < SLOTS)?;
        let (id, endpoint) = server(primary)?;
        match shards.iter_mut().find(|shard| shard.id == id) {
            Some(shard) => shard.slots.push(slots),
            None => {
                replicas.extend(others.iter().filter_map(server).map(|(_, it)| it));
                let slots = vec![slots];
                shards.push(Shard {
                    id,
                    endpoint,
                    slots,
                });
            }
        }
    }
    Some(ClusterLayout { shards, replicas })
}
