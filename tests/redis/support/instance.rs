//! A test's Redis, and the things that can be done to it.

use std::net::Ipv4Addr;
use std::process::Command;

use larder::RedisTier;
use redis::FromRedisValue;
use tokio::net::TcpSocket;

use super::server::RedisServer;
use super::{PATIENCE, copy_key, lease_key, tier_at};

pub struct Redis {
    pub port: u16,
    server: Option<RedisServer>,
    /// Keeps the port from other tests while the server is dead. It refuses connections.
    placeholder: Option<TcpSocket>,
}

impl From<RedisServer> for Redis {
    fn from(server: RedisServer) -> Self {
        Self {
            port: server.port,
            server: Some(server),
            placeholder: None,
        }
    }
}

impl Redis {
    pub fn start() -> Self {
        Self::with_options(|_| Vec::new())
    }

    pub fn with_options(options: impl Fn(u16) -> Vec<String>) -> Self {
        let server = RedisServer::start(options).unwrap_or_else(|error| panic!("{error}"));
        server.into()
    }

    pub fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.port)
    }

    pub fn is_alive(&self) -> bool {
        self.server.is_some()
    }

    pub fn tier(&self) -> RedisTier {
        tier_at(self.port)
    }

    pub fn kill(&mut self) {
        let placeholder = TcpSocket::new_v4().unwrap();
        placeholder.set_reuseaddr(true).unwrap();
        self.server = None;
        placeholder
            .bind((Ipv4Addr::LOCALHOST, self.port).into())
            .unwrap();
        self.placeholder = Some(placeholder);
    }

    pub fn restart(&mut self) {
        self.placeholder = None;
        self.server = Some(RedisServer::start_on(self.port, &[]).unwrap());
    }

    /// Stops the process, so that its connections stay open and nothing answers.
    pub fn pause(&self) {
        self.signal("STOP");
    }

    pub fn resume(&self) {
        self.signal("CONT");
    }

    fn signal(&self, signal: &str) {
        let id = self.server.as_ref().unwrap().process.id();
        let status = Command::new("sh")
            .args(["-c", &format!("kill -{signal} {id}")])
            .status();
        assert!(status.unwrap().success());
    }

    /// `command` is split at spaces, and `arguments` follow it as they are.
    pub fn query<T: FromRedisValue>(&self, command: &str, arguments: &[&[u8]]) -> T {
        let client = redis::Client::open(("127.0.0.1", self.port)).unwrap();
        let mut connection = client.get_connection_with_timeout(PATIENCE).unwrap();
        let words: Vec<_> = command.split(' ').collect();
        let result = redis::Cmd::new()
            .arg(words)
            .arg(arguments)
            .query(&mut connection);
        result.unwrap()
    }

    pub fn run(&self, command: &str) {
        self.query(command, &[])
    }

    pub fn has_copy(&self, key: u32) -> bool {
        self.query("EXISTS", &[&copy_key(key)])
    }

    pub fn has_lease(&self, key: u32) -> bool {
        self.query("EXISTS", &[&lease_key(key)])
    }

    /// The copies and the leases, but for the lease on no key that a recovering cache takes.
    pub fn keys(&self) -> Vec<Vec<u8>> {
        self.query("KEYS *:[vl]:?*", &[])
    }

    /// How often the server has run a command, from scripts too.
    pub fn calls(&self, command: &str) -> u64 {
        self.info_number("commandstats", &format!("cmdstat_{command}:calls="))
    }

    /// Open connections, besides the one that asks.
    pub fn clients(&self) -> u64 {
        self.info_number("clients", "connected_clients:") - 1
    }

    pub fn is_primary(&self) -> bool {
        let info: String = self.query("INFO replication", &[]);
        info.contains("role:master")
    }

    pub fn info_number(&self, section: &str, label: &str) -> u64 {
        let info: String = self.query("INFO", &[section.as_bytes()]);
        let rest = info.lines().find_map(|line| line.strip_prefix(label));
        rest.map_or(0, |rest| rest.split(',').next().unwrap().parse().unwrap())
    }
}
