//! One cache's use of a link: its namespace's copies, leases, tags and messages.

use std::pin::pin;
use std::sync::{Arc, atomic::Ordering::SeqCst};
use std::time::Duration;

use futures::future::{Either, join_all, select};
use redis::Value;
use tokio::runtime::{Handle, RuntimeFlavor};
use tokio::sync::{mpsc, watch};

use super::commands::{Effort, Fill, Lookup, OUT_OF_MEMORY, RedisCall, Want, slot_of};
use super::connection::{Fault, LinkContext, Timing, parse_reply};
use super::deployment::{Deployment, RedisLink, primaries_without_slots};
use super::node::{MOST_CALLS, RedisNode};
use super::router::{LinkStatus, Primary, add_to_group};
use super::wire::{self, Area, EncodedKey, Holder, Layout, Message, TagMark};

/// A key or a tag of more bytes than this is never sent to Redis. Every server takes this much.
pub(super) const LARGEST_KEY: usize = 256 * 1024;

/// The other caches' messages, as they arrive.
pub(super) type Messages = mpsc::UnboundedReceiver<Arc<[u8]>>;

/// The result of a call that has nothing to return.
pub(super) type Done = Result<(), Fault>;

/// A key to invalidate, and the place of its result.
type PlacedKey<'a> = (usize, &'a [u8]);
type Faults = Vec<(usize, Fault)>;

/// Every call is safe to repeat, and has a time limit.
pub(super) struct Remote {
    link: Arc<RedisLink>,
    layout: Layout,
    /// The cache's id, which its messages carry.
    cache: u64,
    /// The cache's number among the link's listeners.
    listener: u64,
    /// Set once the cache has moved to another runtime.
    is_abandoned: watch::Sender<bool>,
}

impl Remote {
    /// Joins the deployment's link on the current runtime, and starts to subscribe.
    pub(super) fn open(
        deployment: &Deployment,
        timing: Timing,
        namespace: &str,
        cache: u64,
    ) -> (Self, Messages) {
        let layout = deployment.layout(namespace);
        let link = deployment.link(timing, &layout);
        let (inbox, messages) = mpsc::unbounded_channel();
        let mut listener = 0;
        link.router.context.listeners.send_modify(|listeners| {
            listeners.latest += 1;
            listener = listeners.latest;
            let others = listeners.by_channel.entry(layout.channel()).or_default();
            others.push((listener, inbox));
        });
        let remote = Self {
            link,
            layout,
            cache,
            listener,
            is_abandoned: watch::Sender::new(false),
        };
        (remote, messages)
    }

    pub(super) fn status(&self) -> LinkStatus {
        self.link.router.status(self.listener)
    }

    pub(super) fn context(&self) -> &LinkContext {
        &self.link.router.context
    }

    /// Grows before the first call to a server that may lack writes which an earlier one accepted.
    pub(super) fn server_changes(&self) -> u64 {
        self.context().server_changes.load(SeqCst)
    }

    /// Fails the calls that are waiting for the link's runtime, which has stopped running its tasks.
    pub(super) fn abandon(&self) {
        self.is_abandoned.send_replace(true);
    }

    /// The link's tasks keep the time limits, so a caller on another runtime cannot count on them if
    /// theirs may stand still.
    async fn unless_abandoned<T>(&self, work: impl Future<Output = T>) -> Result<T, Fault> {
        let runtime = &self.context().runtime;
        let is_here = || Handle::try_current().is_ok_and(|here| here.id() == runtime.id());
        if runtime.runtime_flavor() != RuntimeFlavor::CurrentThread || is_here() {
            return Ok(work.await);
        }
        let mut is_abandoned = self.is_abandoned.subscribe();
        let abandoned = async { is_abandoned.wait_for(|&yes| yes).await.is_ok() };
        match select(Box::pin(work), pin!(abandoned)).await {
            Either::Left((result, _)) => Ok(result),
            Either::Right(_) => Err(Fault::outage("the connection's runtime has stalled")),
        }
    }

    async fn call_all(&self, calls: Vec<RedisCall>) -> Vec<Result<Value, Fault>> {
        let count = calls.len();
        if count == 0 {
            return Vec::new();
        }
        let replies = self.link.router.call_all(calls);
        let replies = self.unless_abandoned(replies).await;
        replies.unwrap_or_else(|fault| vec![Err(fault); count])
    }

    async fn call(&self, call: RedisCall) -> Result<Value, Fault> {
        self.call_all(vec![call]).await.swap_remove(0)
    }

    async fn call_at(&self, node: &RedisNode, call: RedisCall) -> Result<Value, Fault> {
        self.unless_abandoned(node.call(call)).await?
    }

    /// Replies to each of `wants`, in order.
    pub(super) async fn get_or_lease(
        &self,
        wants: &[&Want],
        holder: Holder,
        lease: Duration,
    ) -> Vec<Result<Lookup, Fault>> {
        let call = |want: &&Want| RedisCall::get_or_lease(&self.layout, want, holder, lease);
        let replies = self.call_all(wants.iter().map(call).collect()).await;
        replies.into_iter().map(|it| Lookup::parse(it?)).collect()
    }

    /// Restarts those of the leases that `holder` still has.
    pub(super) async fn renew(&self, keys: &[&[u8]], holder: Holder, lease: Duration) -> Done {
        let call = |key: &&[u8]| RedisCall::renew(&self.layout, key, holder, lease);
        let replies = self.call_all(keys.iter().map(call).collect()).await;
        replies.into_iter().try_for_each(|reply| reply.map(drop))
    }

    /// Ends those of the leases that `holder` still has.
    pub(super) async fn fill(&self, fills: Vec<(EncodedKey, Fill)>, holder: Holder) -> Done {
        let call = |(key, fill): &(EncodedKey, _)| RedisCall::fill(&self.layout, key, holder, fill);
        // Each copy is freed as soon as its call has the bytes.
        let calls = fills.into_iter().map(|it| call(&it)).collect();
        let replies = self.call_all(calls).await;
        replies.into_iter().try_for_each(|reply| match reply? {
            Value::Int(0) => Err(Fault::refused(OUT_OF_MEMORY)),
            _ => Ok(()),
        })
    }

    /// Each tag's mark, if it has one.
    pub(super) async fn read_tags(&self, tags: &[&str]) -> Vec<Result<Option<TagMark>, Fault>> {
        let call = |tag: &&str| RedisCall::read_tag(&self.layout, tag);
        let replies = self.call_all(tags.iter().map(call).collect()).await;
        let parse = |reply| {
            if reply == Value::Int(0) {
                return Ok(None);
            }
            let (bytes, millis_left): (Vec<u8>, i64) = parse_reply(reply)?;
            Ok(Some(TagMark::parse(&bytes, millis_left)))
        };
        replies.into_iter().map(|it| it.and_then(parse)).collect()
    }

    /// A time for which no cache has invalidated anything. The true one may be longer.
    pub(super) async fn quiet_time(&self) -> Result<Duration, Fault> {
        match self.call(RedisCall::read_changed(&self.layout)).await? {
            Value::Int(millis_left) => Ok(wire::quiet_time(millis_left)),
            _ => Err(Fault::unexpected_reply()),
        }
    }

    /// Drops copies and leases, and tells the other caches. Returns the faults of the keys that failed,
    /// with their places.
    pub(super) async fn invalidate_keys(&self, keys: Vec<PlacedKey<'_>>, effort: Effort) -> Faults {
        let is_large = |(_, key): &PlacedKey<'_>| key.len() > LARGEST_KEY;
        let (large, small): (Vec<_>, Vec<_>) = keys.into_iter().partition(is_large);
        let mut faults = match self.layout.is_cluster() {
            _ if small.is_empty() => Vec::new(),
            true => self.invalidate_on_cluster(&small, effort).await,
            false => self.invalidate_on_single(&small, effort).await,
        };
        for (place, key) in large {
            let message = Message::KeysOfSize(key.len() as u64);
            let result = self.announce(message, key, effort).await;
            faults.extend(result.err().map(|fault| (place, fault)));
        }
        faults
    }

    async fn invalidate_on_single(&self, keys: &[PlacedKey<'_>], effort: Effort) -> Faults {
        let call_for = |chunk: &[PlacedKey<'_>]| {
            let names_of = |key| [Area::Copies, Area::Leases].map(|it| self.layout.key(it, key));
            let names: Vec<_> = chunk.iter().flat_map(|(_, key)| names_of(key)).collect();
            let message = message_for(chunk).encode(self.cache);
            RedisCall::delete_and_publish(&self.layout, &names, &message).with(effort)
        };
        let (mut chunks, mut faults) = (chunks(keys), Vec::new());
        // A chunk that is refused is tried again key by key, so that one key cannot hold up others.
        while !chunks.is_empty() {
            let calls = chunks.iter().map(|chunk| call_for(chunk)).collect();
            let replies = self.call_all(calls).await;
            for (chunk, reply) in std::mem::take(&mut chunks).into_iter().zip(replies) {
                let Err(fault) = reply else { continue };
                if fault.is_about_a_key() && chunk.len() > 1 {
                    chunks.extend(chunk.chunks(1));
                } else {
                    faults.extend(chunk.iter().map(|&(place, _)| (place, fault.clone())));
                }
            }
        }
        faults
    }

    /// A cluster has no atomic step across slots. So the entries are deleted first, and then each
    /// primary publishes the keys that are its own.
    async fn invalidate_on_cluster(&self, keys: &[PlacedKey<'_>], effort: Effort) -> Faults {
        let layout = &self.layout;
        let delete = |key| RedisCall::delete(layout, &layout.key(Area::Entries, key)).with(effort);
        let mut calls: Vec<_> = keys.iter().map(|&(_, key)| delete(key)).collect();
        let slots: Vec<_> = calls.iter().map(|call| call.slot).collect();
        // Its result is not looked at, so that its shard's failure does not fail these keys.
        calls.push(RedisCall::set_changed(layout));
        let replies = self.call_all(calls).await;

        let (mut by_primary, mut faults) = (Vec::new(), Vec::new());
        for ((&(place, key), slot), reply) in keys.iter().zip(slots).zip(replies) {
            let primary = match reply {
                Ok(_) => self.link.router.primary_for(slot).await,
                Err(fault) => Err(fault),
            };
            match primary {
                Ok(primary) => _ = add_to_group(&mut by_primary, primary, (place, key)),
                Err(fault) => faults.push((place, fault)),
            }
        }

        let mut publications = Vec::new();
        for (primary, keys) in &by_primary {
            for chunk in chunks(keys) {
                let published = self.publish(primary, message_for(chunk), effort);
                publications.push(async move { (chunk, published.await) });
            }
        }
        for (chunk, result) in join_all(publications).await {
            let Err(fault) = result else { continue };
            faults.extend(chunk.iter().map(|&(place, _)| (place, fault.clone())));
        }
        faults
    }

    /// Publishes a message on the channel of one of a cluster's primaries.
    async fn publish(&self, primary: &Primary, message: Message<'_>, effort: Effort) -> Done {
        let call = RedisCall::publish(&self.layout, &primary.id, &message.encode(self.cache));
        self.call_at(&primary.node, call.with(effort)).await?;
        Ok(())
    }

    /// Publishes a message. On a cluster it goes through the primary that serves `name`.
    async fn announce(&self, message: Message<'_>, name: &[u8], effort: Effort) -> Done {
        let (layout, router) = (&self.layout, &self.link.router);
        if !layout.is_cluster() {
            let call = RedisCall::delete_and_publish(layout, &[], &message.encode(self.cache));
            return self.call(call.with(effort)).await.map(drop);
        }
        let _ = self.call(RedisCall::set_changed(layout)).await;
        let primary = router.primary_for(slot_of(layout, name)).await?;
        self.publish(&primary, message, effort).await
    }

    /// Marks the tag for at least `life`, and tells the other caches.
    pub(super) async fn mark_tag(
        &self,
        tag: &str,
        id: u64,
        life: Duration,
        effort: Effort,
    ) -> Done {
        let mark = RedisCall::mark_tag(&self.layout, tag, id, life);
        self.call(mark.with(effort)).await?;
        let message = match tag.len() {
            ..=LARGEST_KEY => Message::Tag { id, tag },
            _ => Message::Everything,
        };
        let name = self.layout.key(Area::Tags, tag.as_bytes());
        self.announce(message, &name, effort).await
    }

    /// Drops every copy and lease of the namespace, and then tells the other caches.
    pub(super) async fn invalidate_all(&self, effort: Effort) -> Done {
        let router = &self.link.router;
        let first = router.primary_for(0).await?;
        if self.layout.is_cluster() {
            let fault = router.primaries().iter().find_map(|it| it.node.fault());
            if let Some(fault) = fault.filter(|_| effort == Effort::SkipIfDown) {
                return Err(fault.skipped());
            }
            // An entry can migrate from a node that has yet to be scanned to one that has been. The
            // second pass finds it.
            for _ in 0..2 {
                let nodes = self.nodes_with_keys(&first.node).await;
                let sweeps = nodes.iter().map(|it| self.sweep(it, Area::Entries, effort));
                join_all(sweeps).await.into_iter().try_for_each(|it| it)?;
            }
        } else {
            // Leases go first, so that none turns into a copy which the scan has already passed.
            self.sweep(&first.node, Area::Leases, effort).await?;
            self.sweep(&first.node, Area::Copies, effort).await?;
        }
        self.announce(Message::Everything, b"", effort).await
    }

    async fn nodes_with_keys(&self, informant: &RedisNode) -> Vec<Arc<RedisNode>> {
        let router = &self.link.router;
        let empty = self.unless_abandoned(primaries_without_slots(informant));
        let empty = empty.await.into_iter().flatten().flatten();
        let empty = empty.map(|address| router.node_at(address, &informant.endpoint));
        let primaries = router.primaries().into_iter();
        empty.chain(primaries.map(|it| it.node.clone())).collect()
    }

    /// Deletes all of an area's keys that one server holds.
    async fn sweep(&self, node: &RedisNode, area: Area, effort: Effort) -> Done {
        let (layout, mut cursor) = (&self.layout, String::from("0"));
        loop {
            let scan = RedisCall::scan(layout, area, &cursor).with(effort);
            let names: Vec<Vec<u8>>;
            (cursor, names) = parse_reply(self.call_at(node, scan).await?)?;
            let deletions = if layout.is_cluster() {
                let delete = |name: &Vec<u8>| RedisCall::delete(layout, name);
                names.iter().map(delete).collect()
            } else {
                let delete = |names| RedisCall::delete_and_publish(layout, names, b"");
                names.chunks(MOST_CALLS).map(delete).collect()
            };
            for reply in self.call_all(deletions).await {
                reply?;
            }
            if cursor == "0" {
                return Ok(());
            }
        }
    }
}

impl Drop for Remote {
    fn drop(&mut self) {
        self.context().listeners.send_modify(|listeners| {
            let channel = self.layout.channel();
            if let Some(others) = listeners.by_channel.get_mut(&channel) {
                others.retain(|(number, _)| *number != self.listener);
                if others.is_empty() {
                    listeners.by_channel.remove(&channel);
                }
            }
        });
    }
}

/// Splits `keys` into runs that are few and small enough for one message.
fn chunks<'a>(mut keys: &'a [PlacedKey<'a>]) -> Vec<&'a [PlacedKey<'a>]> {
    let mut chunks = Vec::new();
    while !keys.is_empty() {
        let mut size = 0;
        let fits = |(_, key): &&PlacedKey<'_>| {
            size += key.len();
            size <= LARGEST_KEY
        };
        let length = keys.iter().take(MOST_CALLS).take_while(fits).count();
        let (chunk, rest) = keys.split_at(length.max(1));
        chunks.push(chunk);
        keys = rest;
    }
    chunks
}

fn message_for<'a>(keys: &[PlacedKey<'a>]) -> Message<'a> {
    Message::Keys(keys.iter().map(|&(_, key)| key).collect())
}
