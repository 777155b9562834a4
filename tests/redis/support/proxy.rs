//! The network between one cache and Redis, which a test can break while other caches carry on.

use std::net::Ipv4Addr;
use std::time::Duration;

use larder::RedisTier;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;

use super::{Redis, tier_at};

#[derive(Clone, Copy, Default)]
struct Network {
    /// Connections from before the last silent cut lose all that is sent on them.
    cuts: u32,
    /// Connections that carry scripts are closed. Subscriptions still work.
    refuses_scripts: bool,
    /// This command waits, and all that follows it on its connection.
    held: Option<&'static str>,
    /// The port that new connections go to.
    target: u16,
    /// Added in each direction.
    latency: Duration,
    bytes_per_second: Option<u32>,
    /// Published messages are lost, and everything else passes.
    loses_messages: bool,
}

pub struct Proxy {
    port: u16,
    network: watch::Sender<Network>,
}

impl Proxy {
    pub async fn to(redis: &Redis) -> Self {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await.unwrap();
        let port = listener.local_addr().unwrap().port();
        let (network, watched) = watch::channel(Network {
            target: redis.port,
            ..Network::default()
        });
        tokio::spawn(async move {
            while let Ok((client, _)) = listener.accept().await {
                let target = watched.borrow().target;
                let Ok(server) = TcpStream::connect((Ipv4Addr::LOCALHOST, target)).await else {
                    continue;
                };
                let _ = (client.set_nodelay(true), server.set_nodelay(true));
                let (from_server, to_server) = server.into_split();
                let (from_client, to_client) = client.into_split();
                tokio::spawn(carry(from_client, to_server, watched.clone()));
                tokio::spawn(carry(from_server, to_client, watched.clone()));
            }
        });
        Self { port, network }
    }

    pub fn tier(&self) -> RedisTier {
        tier_at(self.port)
    }

    /// Open connections go dead without closing, as when a NAT forgets them. New ones work.
    pub fn cut_silently(&self) {
        self.network.send_modify(|network| network.cuts += 1);
    }

    pub fn refuse_scripts(&self, refuses: bool) {
        self.network
            .send_modify(|network| network.refuses_scripts = refuses);
    }

    /// Open connections stay where they are, as when a DNS name moves.
    pub fn move_to(&self, redis: &Redis) {
        self.network
            .send_modify(|network| network.target = redis.port);
    }

    pub fn set_round_trip(&self, time: Duration) {
        self.network
            .send_modify(|network| network.latency = time / 2);
    }

    pub fn set_bytes_per_second(&self, rate: u32) {
        self.network
            .send_modify(|network| network.bytes_per_second = Some(rate));
    }

    pub fn lose_messages(&self, loses: bool) {
        self.network
            .send_modify(|network| network.loses_messages = loses);
    }

    pub fn hold(&self, command: Option<&'static str>) {
        self.network.send_modify(|network| network.held = command);
    }
}

async fn carry(
    mut from: OwnedReadHalf,
    mut to: OwnedWriteHalf,
    mut network: watch::Receiver<Network>,
) -> Option<()> {
    let (cuts, mut buffer) = (network.borrow().cuts, vec![0; 1 << 16]);
    loop {
        let length = from.read(&mut buffer).await.ok().filter(|&n| n > 0)?;
        let bytes = &buffer[..length];
        let has = |command: &str| String::from_utf8_lossy(bytes).contains(command);
        let passes = |now: &Network| !now.held.is_some_and(has);
        let now = *network.wait_for(passes).await.ok()?;
        if now.refuses_scripts && has("EVALSHA") {
            return None;
        }
        let rate = now.bytes_per_second.map_or(f64::INFINITY, f64::from);
        let delay = now.latency + Duration::from_secs_f64(length as f64 / rate);
        if !delay.is_zero() {
            tokio::time::sleep(delay).await;
        }
        if now.loses_messages && has("\r\nmessage\r\n") {
            if has("\r\npong\r\n") {
                to.write_all(b"*2\r\n$4\r\npong\r\n$0\r\n\r\n").await.ok()?;
            }
        } else if now.cuts == cuts {
            to.write_all(bytes).await.ok()?;
        }
    }
}
