//! The network between one cache and Redis, which a test can break while other caches carry on.

use std::net::Ipv4Addr;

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
}

pub struct Proxy {
    port: u16,
    network: watch::Sender<Network>,
}

impl Proxy {
    pub async fn to(redis: &Redis) -> Self {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await.unwrap();
        let (port, target) = (listener.local_addr().unwrap().port(), redis.port);
        let (network, watched) = watch::channel(Network::default());
        tokio::spawn(async move {
            while let Ok((client, _)) = listener.accept().await {
                let server = TcpStream::connect((Ipv4Addr::LOCALHOST, target)).await;
                let (from_server, to_server) = server.unwrap().into_split();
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
        if now.cuts == cuts {
            to.write_all(bytes).await.ok()?;
        }
    }
}
