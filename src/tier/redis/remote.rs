//! The tier's calls, as Redis scripts.

use std::future::ready;
use std::sync::LazyLock;
use std::time::Duration;

use async_trait::async_trait;
use futures::{FutureExt, StreamExt};
use redis::{Client, Script, Value};

use super::connection::{Connection, describe};
use super::wire::{self, Area, Layout, Origin};
use crate::tier::{Cursor, Fault, Feed, Fill, Holder, Name, Remote, Reply, Want};

static LOOK: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("scripts/look.lua")));
static RENEW: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("scripts/renew.lua")));
static FILL: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("scripts/fill.lua")));
static INVALIDATE: LazyLock<Script> =
    LazyLock::new(|| Script::new(include_str!("scripts/invalidate.lua")));

/// About how many of the database's keys one step of a clearing looks at.
const SCAN_COUNT: usize = 1000;

pub(super) struct RedisRemote {
    connection: Connection,
    layout: Layout,
    origin: Origin,
}

impl RedisRemote {
    pub fn new(client: &Client, namespace: &str) -> Self {
        let database = client.get_connection_info().redis_settings().db();
        Self {
            connection: Connection::new(client.clone()),
            layout: Layout::new(namespace, database),
            origin: Origin::random(),
        }
    }

    fn copy_and_lease(&self, name: &[u8]) -> [Vec<u8>; 2] {
        [Area::Copies, Area::Leases].map(|area| self.layout.key(area, name))
    }

    /// An empty message is not published.
    async fn delete(&self, keys: &[Vec<u8>], message: &[u8]) -> Result<(), Fault> {
        let mut script = INVALIDATE.key(self.layout.mark());
        script.key(keys).arg(wire::MARK_LIFE);
        script.arg(self.layout.channel()).arg(message);
        self.connection.run(&script).await
    }

    /// Deletes some of an area's keys. Returns where to go on from, if anywhere.
    async fn sweep(&self, area: Area, cursor: u64) -> Result<Option<u64>, Fault> {
        let mut scan = redis::cmd("SCAN");
        scan.arg(cursor).arg("COUNT").arg(SCAN_COUNT);
        let scan = &*scan.arg("MATCH").arg(self.layout.pattern(area));
        let step = |mut connection| async move { scan.query_async(&mut connection).await };
        let (next, keys): (u64, Vec<Vec<u8>>) = self.connection.call(step).await?;
        self.delete(&keys, b"").await?;
        Ok((next != 0).then_some(next))
    }
}

#[async_trait]
impl Remote for RedisRemote {
    async fn look(
        &self,
        holder: Holder,
        lease: Duration,
        wants: &[Want],
    ) -> Result<Vec<Reply>, Fault> {
        let mut script = LOOK.arg(self.origin.token(holder));
        script.arg(wire::millis(lease));
        for Want { name, refused } in wants {
            let refused = refused.as_ref().map(|stamp| [b"!", &stamp[..]].concat());
            script.key(&self.copy_and_lease(name));
            script.arg(refused.unwrap_or_default());
        }
        let replies: Vec<Value> = self.connection.run(&script).await?;
        let replies: Option<Vec<_>> = replies.iter().map(reply).collect();
        replies
            .filter(|replies| replies.len() == wants.len())
            .ok_or_else(|| Fault("Redis gave a reply of an unexpected shape".into()))
    }

    async fn renew(&self, holder: Holder, lease: Duration, names: &[Name]) -> Result<(), Fault> {
        let mut script = RENEW.arg(self.origin.token(holder));
        script.arg(wire::millis(lease));
        for name in names {
            script.key(self.layout.key(Area::Leases, name));
        }
        self.connection.run(&script).await
    }

    async fn fill(&self, holder: Holder, fills: &[Fill]) -> Result<(), Fault> {
        let mut script = FILL.arg(self.origin.token(holder));
        for Fill { name, copy } in fills {
            let copy = copy.as_ref().map(|(content, life)| {
                let life = wire::millis(*life);
                (wire::write_copy(content, self.origin, holder, life), life)
            });
            script.key(&self.copy_and_lease(name));
            script.arg(copy.unwrap_or_default());
        }
        self.connection.run(&script).await
    }

    async fn invalidate(&self, names: &[Name]) -> Result<(), Fault> {
        let keys = names.iter().flat_map(|name| self.copy_and_lease(name));
        let keys: Vec<_> = keys.collect();
        self.delete(&keys, &wire::write_message(self.origin, names))
            .await
    }

    async fn clear(&self, from: Option<Cursor>) -> Result<Option<Cursor>, Fault> {
        match from.unwrap_or(Cursor::Leases(0)) {
            Cursor::Leases(cursor) => {
                let next = self.sweep(Area::Leases, cursor).await?;
                Ok(Some(next.map_or(Cursor::Copies(0), Cursor::Leases)))
            }
            Cursor::Copies(cursor) => {
                let next = self.sweep(Area::Copies, cursor).await?;
                if next.is_none() {
                    self.delete(&[], &wire::write_message(self.origin, &[]))
                        .await?;
                }
                Ok(next.map(Cursor::Copies))
            }
        }
    }

    async fn subscribe(&self) -> Result<Feed, Fault> {
        let pubsub = self.connection.client.get_async_pubsub().await;
        let (mut sink, messages) = pubsub.map_err(describe)?.split();
        sink.subscribe(self.layout.channel())
            .await
            .map_err(describe)?;

        let origin = self.origin;
        let notices = messages.filter_map(move |message| {
            ready(wire::read_message(origin, message.get_payload_bytes()))
        });
        let ping = move || {
            let mut sink = sink.clone();
            async move { sink.ping::<()>().await.map_err(describe) }.boxed()
        };
        Ok(Feed {
            notices: notices.boxed(),
            ping: Box::new(ping),
        })
    }

    async fn quiet_time(&self) -> Result<Duration, Fault> {
        let ask = &redis::Cmd::pttl(self.layout.mark());
        let send = |mut connection| async move { ask.query_async(&mut connection).await };
        self.connection.call(send).await.map(wire::read_mark)
    }

    fn disconnect(&self) {
        self.connection.close();
    }
}

fn reply(value: &Value) -> Option<Reply> {
    match value {
        Value::Int(0) => Some(Reply::Busy),
        Value::Int(1) => Some(Reply::Leased),
        _ => match value.as_sequence()? {
            [Value::BulkString(bytes), Value::Int(millis_left)] => {
                Some(Reply::Copy(wire::read_copy(bytes, *millis_left)))
            }
            _ => None,
        },
    }
}
