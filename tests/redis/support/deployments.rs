//! Groups of servers, and the things that an operator does to them.

use larder::RedisTier;

use super::topology::{self, PRIMARY_NAME};
use super::{Redis, patient, until};

/// A primary and its replica.
pub fn replicated() -> [Redis; 2] {
    topology::start_replicated().unwrap().map(Redis::from)
}

pub struct Sentinels {
    /// The first primary, and then its replica.
    pub servers: [Redis; 2],
    pub sentinels: Vec<Redis>,
}

impl Sentinels {
    pub fn start() -> Self {
        let servers = topology::start_replicated().unwrap();
        let sentinels = topology::start_sentinels(&servers[0]).unwrap();
        Self {
            servers: servers.map(Redis::from),
            sentinels: sentinels.into_iter().map(Redis::from).collect(),
        }
    }

    pub fn tier(&self) -> RedisTier {
        let urls = self.sentinels.iter().map(Redis::url);
        patient(RedisTier::sentinel(urls, PRIMARY_NAME, "t").unwrap())
    }

    pub async fn fail_over(&self) {
        let client = redis::Client::open(self.sentinels[0].url()).unwrap();
        let command = redis::cmd("SENTINEL")
            .arg("FAILOVER")
            .arg(PRIMARY_NAME)
            .take();
        // A sentinel refuses until it has heard enough from the replica.
        let is_accepted = async || command.exec(&mut client.get_connection().unwrap()).is_ok();
        until("a failover has begun", is_accepted).await;
        self.until_promoted().await;
    }

    pub async fn until_promoted(&self) {
        let command = format!("SENTINEL GET-MASTER-ADDR-BY-NAME {PRIMARY_NAME}");
        let port_at = |sentinel: &Redis| sentinel.query::<(String, u16)>(&command, &[]).1;
        let all_agree = async || {
            self.sentinels
                .iter()
                .all(|it| port_at(it) == self.servers[1].port)
        };
        until("the replica is promoted", all_agree).await;
    }
}

pub struct Cluster {
    /// Three primaries, and then a replica of each if it has any.
    pub nodes: Vec<Redis>,
}

impl Cluster {
    pub fn start() -> Self {
        Self::of(false)
    }

    pub fn with_replicas() -> Self {
        Self::of(true)
    }

    fn of(has_replicas: bool) -> Self {
        let nodes = topology::start_cluster(3, has_replicas).unwrap();
        let nodes = nodes.into_iter().map(Redis::from).collect();
        Self { nodes }
    }

    pub fn tier(&self) -> RedisTier {
        patient(RedisTier::cluster(self.nodes.iter().map(Redis::url), "t").unwrap())
    }

    /// The name of a key's entry in the namespace `t`.
    pub fn entry_key(key: u32) -> Vec<u8> {
        [b"larder:2:{}:1:t:e:", &rmp_serde::to_vec(&key).unwrap()[..]].concat()
    }

    pub fn slot_of(&self, name: &[u8]) -> u16 {
        let node = self.nodes.iter().find(|node| node.is_alive()).unwrap();
        node.query("CLUSTER KEYSLOT", &[name])
    }

    /// The primary that a slot had at the start.
    pub fn first_owner(slot: u16) -> usize {
        (1..3)
            .filter(|n| usize::from(slot) >= n * 16_384 / 3)
            .count()
    }

    /// Adds a primary with no slots, and returns its index.
    pub async fn add_node(&mut self) -> usize {
        let node = topology::start_cluster_node().unwrap();
        let meet = topology::meet_command(&node).unwrap();
        self.nodes.iter().for_each(|old| old.run(&meet));
        self.nodes.push(node.into());
        let has_met_all = |node: &Redis| {
            let info: String = node.query("CLUSTER INFO", &[]);
            let table: String = node.query("CLUSTER NODES", &[]);
            info.contains("cluster_state:ok")
                && info.contains("cluster_slots_ok:16384")
                && table.lines().count() == self.nodes.len()
                && !table.contains("handshake")
        };
        until("all have met", async || self.nodes.iter().all(has_met_all)).await;
        self.nodes.len() - 1
    }

    fn id(&self, node: usize) -> String {
        self.nodes[node].query("CLUSTER MYID", &[])
    }

    pub fn begin_migration(&self, slot: u16, from: usize, to: usize) {
        self.nodes[to].run(&format!(
            "CLUSTER SETSLOT {slot} IMPORTING {}",
            self.id(from)
        ));
        self.nodes[from].run(&format!("CLUSTER SETSLOT {slot} MIGRATING {}", self.id(to)));
    }

    pub fn move_keys(&self, slot: u16, from: usize, to: usize) {
        let (source, port) = (&self.nodes[from], self.nodes[to].port);
        loop {
            let keys: Vec<Vec<u8>> =
                source.query(&format!("CLUSTER GETKEYSINSLOT {slot} 100"), &[]);
            if keys.is_empty() {
                return;
            }
            let keys: Vec<_> = keys.iter().map(Vec::as_slice).collect();
            source.query::<()>(&format!("MIGRATE 127.0.0.1 {port}  0 30000 KEYS"), &keys);
        }
    }

    pub fn end_migration(&self, slot: u16, from: usize, to: usize) {
        self.move_keys(slot, from, to);
        // Every primary is told, as by `redis-cli`. Gossip alone can leave them at odds for good.
        let is_other = |&node: &usize| node != to && node != from && self.nodes[node].is_primary();
        for node in [to, from]
            .into_iter()
            .chain((0..self.nodes.len()).filter(is_other))
        {
            self.nodes[node].run(&format!("CLUSTER SETSLOT {slot} NODE {}", self.id(to)));
        }
    }
}

/// One of each topology, for behaviour that is the same on all.
pub enum Deployment {
    Single(Redis),
    Sentinel(Sentinels),
    Cluster(Cluster),
}

impl Deployment {
    pub fn each() -> impl Iterator<Item = Self> {
        (0..3).map(|number| match number {
            0 => Self::Single(Redis::start()),
            1 => Self::Sentinel(Sentinels::start()),
            _ => Self::Cluster(Cluster::start()),
        })
    }

    /// One for each stored form.
    pub fn each_form() -> impl Iterator<Item = Self> {
        (0..2).map(|number| match number {
            0 => Self::Single(Redis::start()),
            _ => Self::Cluster(Cluster::start()),
        })
    }

    pub fn tier(&self) -> RedisTier {
        match self {
            Self::Single(redis) => redis.tier(),
            Self::Sentinel(group) => group.tier(),
            Self::Cluster(cluster) => cluster.tier(),
        }
    }

    pub fn primaries(&self) -> &[Redis] {
        match self {
            Self::Single(redis) => std::slice::from_ref(redis),
            Self::Sentinel(group) => &group.servers[..1],
            Self::Cluster(cluster) => &cluster.nodes,
        }
    }

    pub fn run(&self, command: &str) {
        self.primaries().iter().for_each(|it| it.run(command));
    }

    pub fn calls(&self, command: &str) -> u64 {
        self.primaries().iter().map(|it| it.calls(command)).sum()
    }

    /// Returns once `count` more calls have been run, as by processes that are asking for a lease.
    pub async fn until_asked(&self, count: u64) {
        let enough = self.calls("evalsha") + count;
        until("they have asked", async || self.calls("evalsha") >= enough).await;
    }
}
