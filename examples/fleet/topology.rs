//! Groups of servers on loopback: a primary with its replica, sentinels, and a cluster. The Redis tests
//! use them too.

use std::time::{Duration, Instant};

use larder::BoxError;

use super::server::{RedisServer, free_port};

/// The name by which the sentinels know their primary.
pub const PRIMARY_NAME: &str = "cache";

/// How long a server must be silent before its peers replace it, in ms.
const FAILURE_TIME: u32 = 2000;

const SLOTS: usize = 16_384;

/// A primary, and then a replica that has caught up with it.
pub fn start_replicated() -> Result<[RedisServer; 2], BoxError> {
    let primary = RedisServer::start(|_| Vec::new())?;
    let replica = RedisServer::start(|_| Vec::new())?;
    replica.query::<()>(&format!("REPLICAOF 127.0.0.1 {}", primary.port))?;
    until_it_says(&replica, "INFO replication", "master_link_status:up")?;
    Ok([primary, replica])
}

/// Three sentinels that watch `primary`, and know of each other and of its replica.
pub fn start_sentinels(primary: &RedisServer) -> Result<Vec<RedisServer>, BoxError> {
    let mut sentinels = Vec::new();
    for _ in 0..3 {
        let sentinel = RedisServer::start(|_| vec!["--sentinel".into()])?;
        for command in [
            format!("MONITOR {PRIMARY_NAME} 127.0.0.1 {} 2", primary.port),
            format!("SET {PRIMARY_NAME} down-after-milliseconds {FAILURE_TIME}"),
            format!("SET {PRIMARY_NAME} failover-timeout {}", 2 * FAILURE_TIME),
        ] {
            sentinel.query::<()>(&format!("SENTINEL {command}"))?;
        }
        sentinels.push(sentinel);
    }
    for sentinel in &sentinels {
        until_it_says(sentinel, "INFO sentinel", "slaves=1,sentinels=3")?;
    }
    Ok(sentinels)
}

/// A cluster's primaries, which have equal runs of slots, and then a replica of each if asked.
pub fn start_cluster(primaries: usize, has_replicas: bool) -> Result<Vec<RedisServer>, BoxError> {
    let count = if has_replicas {
        2 * primaries
    } else {
        primaries
    };
    let mut nodes = Vec::new();
    for number in 0..count {
        let node = start_cluster_node()?;
        node.query::<()>(&format!("CLUSTER SET-CONFIG-EPOCH {}", number + 1))?;
        if number < primaries {
            let [first, end] = [number, number + 1].map(|n| n * SLOTS / primaries);
            node.query::<()>(&format!("CLUSTER ADDSLOTSRANGE {first} {}", end - 1))?;
        }
        nodes.push(node);
    }
    let ids = nodes.iter().map(|node| node.query("CLUSTER MYID"));
    let ids: Vec<String> = ids.collect::<Result<_, _>>()?;
    for (number, node) in nodes.iter().enumerate() {
        for earlier in &nodes[..number] {
            earlier.query::<()>(&meet_command(node)?)?;
        }
    }
    for (replica, id) in nodes[primaries..].iter().zip(&ids) {
        until_it_says(replica, "CLUSTER NODES", id)?;
        replica.query::<()>(&format!("CLUSTER REPLICATE {id}"))?;
    }
    for replica in &nodes[primaries..] {
        until_it_says(replica, "INFO replication", "master_link_status:up")?;
    }
    for node in &nodes {
        until_it_says(node, "CLUSTER INFO", "cluster_state:ok")?;
        until_it_says(node, "CLUSTER INFO", &format!("cluster_slots_ok:{SLOTS}"))?;
        for id in &ids[..count - primaries] {
            until_it_says(node, "CLUSTER NODES", &format!("slave {id}"))?;
        }
    }
    Ok(nodes)
}

/// A server in cluster mode that knows no other yet.
pub fn start_cluster_node() -> Result<RedisServer, BoxError> {
    let options = |_| {
        let options = format!(
            "--cluster-enabled yes --cluster-port {} --cluster-node-timeout {FAILURE_TIME} \
             --cluster-require-full-coverage no --cluster-allow-replica-migration no",
            free_port().unwrap_or_default()
        );
        options.split(' ').map(String::from).collect()
    };
    Ok(RedisServer::start(options)?)
}

/// The command that introduces `node` to another.
pub fn meet_command(node: &RedisServer) -> Result<String, BoxError> {
    let (_, bus): (String, String) = node.query("CONFIG GET cluster-port")?;
    Ok(format!("CLUSTER MEET 127.0.0.1 {} {bus}", node.port))
}

fn until_it_says(server: &RedisServer, command: &str, text: &str) -> Result<(), BoxError> {
    let began = Instant::now();
    while !server.query::<String>(command)?.contains(text) {
        if began.elapsed() > Duration::from_secs(60) {
            return Err(format!("`{command}` never said `{text}`").into());
        }
        std::thread::sleep(Duration::from_millis(20));
    }
    Ok(())
}
