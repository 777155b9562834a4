//! One cache's use of a link: its namespace's copies, leases, tags and messages.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Duration;

use futures::future::{Either, join_all, select};
use redis::Value;
use tokio::runtime::{Handle, RuntimeFlavor};
use tokio::sync::{mpsc, watch};

use super::batch::MOST_CALLS;
use super::call::RedisCall;
use super::cluster::primaries_without_slots;
use super::commands::{Fill, Lookup, Want, parse_fill, parse_tag_mark};
use super::context::Timing;
use super::fault::{Fault, FaultKind};
use super::link::{Deployment, RedisLink};
use super::node::RedisNode;
use super::router::{LinkStatus, Primary};
use super::wire::{self, Area, Holder, Layout, Message, TagMark};

/// A key or a tag of more bytes than this is never sent to Redis. Every server takes this much.
pub(crate) const LARGEST_KEY: usize = 256 * 1024;

/// After this many copies in a row, the next keys are expected to have copies too.
const LONG_RUN: u64 = 128;

/// The other caches' messages, as they arrive.
pub(crate) type Messages = mpsc::UnboundedReceiver<Arc<[u8]>>;

/// Whether an invalidation is tried on a server that is known to be down.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Effort {
    Insist,
    SkipIfDown,
}

/// Every call is safe to repeat, and has a time limit.
pub(crate) struct Remote {
    link: Arc<RedisLink>,
    layout: Layout,
    /// The cache's id, which its messages carry.
    cache: u64,
    /// The cache's number among the link's listeners.
    listener: u64,
    /// How many keys in a row Redis has had a copy of.
    run_of_copies: AtomicU64,
    /// Set once the cache has moved to another runtime.
    is_abandoned: watch::Sender<bool>,
}

impl Remote {
    /// Joins the deployment's link on `runtime`, and starts to subscribe.
    pub(crate) fn open(
        deployment: &Deployment,
        runtime: Handle,
        timing: Timing,
        namespace: &str,
        cache: u64,
    ) -> (Self, Messages) {
        let layout = deployment.layout(namespace);
        let link = deployment.link(runtime, timing, &layout);
        let (inbox, messages) = mpsc::unbounded_channel();
        let mut listener = 0;
        link.router.listeners.send_modify(|listeners| {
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
            run_of_copies: AtomicU64::new(0),
            is_abandoned: watch::Sender::new(false),
        };
        (remote, messages)
    }

    pub(crate) fn status(&self) -> LinkStatus {
        self.link.router.status(self.listener)
    }

    /// Signals whenever the [`status`](Self::status) or a counter may have changed.
    pub(crate) fn changes(&self) -> watch::Receiver<()> {
        self.link.router.context.changed.subscribe()
    }

    /// Counts the failures that no caller hears of.
    pub(crate) fn failures(&self) -> u64 {
        self.link.router.context.failures.load(SeqCst)
    }

    /// Grows before the first call to a server that may lack writes which an earlier one accepted.
    pub(crate) fn server_changes(&self) -> u64 {
        self.link.router.context.server_changes.load(SeqCst)
    }

    /// Fails the calls that are waiting for the link's runtime, which has stopped running its tasks.
    pub(crate) fn abandon(&self) {
        self.is_abandoned.send_replace(true);
    }

    /// The link's tasks keep the time limits, so a caller on another runtime cannot count on them if
    /// theirs may stand still.
    async fn unless_abandoned<T>(&self, work: impl Future<Output = T>) -> Result<T, Fault> {
        let runtime = &self.link.router.context.runtime;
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
        let replies = self.unless_abandoned(self.link.call_all(calls)).await;
        replies.unwrap_or_else(|fault| vec![Err(fault); count])
    }

    async fn call(&self, call: RedisCall) -> Result<Value, Fault> {
        self.call_all(vec![call]).await.swap_remove(0)
    }

    async fn call_at(&self, node: &RedisNode, call: RedisCall) -> Result<Value, Fault> {
        self.unless_abandoned(node.call(call)).await?
    }

    /// Replies to each of `wants`, in order.
    pub(crate) async fn get_or_lease(
        &self,
        wants: &[Want<'_>],
        lease: Duration,
    ) -> Vec<Result<Lookup, Fault>> {
        let mut copies = Vec::new();
        if self.expects_copies(wants) {
            match self.call(self.layout.get_copies(wants)).await {
                Ok(reply) => {
                    let replies = reply.into_sequence().unwrap_or_default().into_iter();
                    copies.extend(replies.map(|it| Lookup::parse(it).ok()));
                }
                Err(fault) if fault.kind == FaultKind::Refused => {}
                Err(fault) => return wants.iter().map(|_| Err(fault.clone())).collect(),
            }
        }
        copies.resize_with(wants.len(), || None);

        let rest = wants.iter().zip(&copies).filter(|(_, copy)| copy.is_none());
        let calls = rest.map(|(want, _)| self.layout.get_or_lease(want, lease));
        let mut replies = self.call_all(calls.collect()).await.into_iter();
        let mut next_reply = || Lookup::parse(replies.next().unwrap_or(Ok(Value::Nil))?);
        let results = copies
            .into_iter()
            .map(|it| it.map_or_else(&mut next_reply, Ok));
        let results: Vec<_> = results.collect();

        if results.iter().all(|it| matches!(it, Ok(Lookup::Copy(_)))) {
            self.run_of_copies.fetch_add(results.len() as u64, Relaxed);
        } else {
            self.run_of_copies.store(0, Relaxed);
        }
        results
    }

    /// Whether to ask for the copies alone first. That costs Redis about half as much, since it
    /// names no leases, but a key that has no copy then takes a second round trip. So it is done only
    /// for concurrent misses, and only while Redis has been answering every one.
    fn expects_copies(&self, wants: &[Want<'_>]) -> bool {
        let [first, .., last] = wants else {
            return false;
        };
        first.holder.load != last.holder.load
            && !self.layout.is_cluster()
            && self.run_of_copies.load(Relaxed) >= LONG_RUN
            && wants.iter().all(|it| it.refused.is_none() && it.size == 0)
    }

    /// Restarts those of the leases that `holder` still has.
    pub(crate) async fn renew(
        &self,
        keys: &[&[u8]],
        holder: Holder,
        lease: Duration,
    ) -> Result<(), Fault> {
        let call = |key: &&[u8]| self.layout.renew(key, holder, lease);
        let replies = self.call_all(keys.iter().map(call).collect()).await;
        replies.into_iter().try_for_each(|reply| reply.map(drop))
    }

    /// Carries out the fills whose holders still have their leases.
    pub(crate) async fn fill(&self, fills: Vec<Fill<'_>>) -> Result<(), Fault> {
        let call = |fill| self.layout.fill(fill);
        let replies = self.call_all(fills.into_iter().map(call).collect()).await;
        replies.into_iter().try_for_each(|it| parse_fill(it?))
    }

    /// Each tag's mark, if it has one.
    pub(crate) async fn read_tags(&self, tags: &[&str]) -> Vec<Result<Option<TagMark>, Fault>> {
        let call = |tag: &&str| self.layout.read_tag(tag);
        let replies = self.call_all(tags.iter().map(call).collect()).await;
        replies.into_iter().map(|it| parse_tag_mark(it?)).collect()
    }

    /// A time for which no cache has invalidated anything. The true one may be longer.
    pub(crate) async fn quiet_time(&self) -> Result<Duration, Fault> {
        match self.call(self.layout.read_changed()).await? {
            Value::Int(millis_left) => Ok(wire::quiet_time(millis_left)),
            _ => Err(Fault::unexpected_reply()),
        }
    }

    /// Drops copies and leases, and tells the other caches. Returns how it went for each key.
    pub(crate) async fn invalidate_keys(
        &self,
        keys: &[&[u8]],
        effort: Effort,
    ) -> Vec<Result<(), Fault>> {
        let mut results = vec![Ok(()); keys.len()];
        let (large, small): (Vec<_>, Vec<_>) =
            (0..keys.len()).partition(|&index| keys[index].len() > LARGEST_KEY);
        if self.layout.is_cluster() {
            self.invalidate_on_cluster(keys, small, effort, &mut results)
                .await;
        } else {
            self.invalidate_on_single(keys, small, effort, &mut results)
                .await;
        }
        for index in large {
            let message = Message::KeysOfSize(keys[index].len() as u64);
            results[index] = self.announce(&message, keys[index], effort).await;
        }
        results
    }

    async fn invalidate_on_single(
        &self,
        keys: &[&[u8]],
        indices: Vec<usize>,
        effort: Effort,
        results: &mut [Result<(), Fault>],
    ) {
        let call_for = |chunk: &[usize]| {
            let keys: Vec<_> = chunk.iter().map(|&index| keys[index]).collect();
            let names_of = |key| [Area::Copies, Area::Leases].map(|it| self.layout.key(it, key));
            let names: Vec<_> = keys.iter().copied().flat_map(names_of).collect();
            let message = Message::Keys(keys).encode(self.cache);
            let call = self.layout.delete_and_publish(&names, &message);
            call.insisting(effort == Effort::Insist)
        };
        let mut chunks = chunks(keys, &indices);
        // A chunk that is refused is tried again key by key, so that one key cannot hold up others.
        while !chunks.is_empty() {
            let calls = chunks.iter().map(|chunk| call_for(chunk)).collect();
            let replies = self.call_all(calls).await;
            for (chunk, reply) in std::mem::take(&mut chunks).into_iter().zip(replies) {
                match reply {
                    Ok(_) => {}
                    Err(fault) if fault.is_about_a_key() && chunk.len() > 1 => {
                        chunks.extend(chunk.chunks(1));
                    }
                    Err(fault) => chunk
                        .iter()
                        .for_each(|&it| results[it] = Err(fault.clone())),
                }
            }
        }
    }

    /// A cluster has no atomic step across slots. So the entries are deleted first, and then each
    /// primary publishes the keys that are its own.
    async fn invalidate_on_cluster(
        &self,
        keys: &[&[u8]],
        indices: Vec<usize>,
        effort: Effort,
        results: &mut [Result<(), Fault>],
    ) {
        if indices.is_empty() {
            return;
        }
        let insists = effort == Effort::Insist;
        let delete = |&index: &usize| {
            let name = self.layout.key(Area::Entries, keys[index]);
            self.layout.delete(&name).insisting(insists)
        };
        let mut calls: Vec<_> = indices.iter().map(delete).collect();
        let slots: Vec<_> = calls.iter().map(|call| call.slot).collect();
        // Its result is not looked at, so that its shard's failure does not fail these keys.
        calls.push(self.layout.set_changed());
        let replies = self.call_all(calls).await;

        let mut by_primary: Vec<(Arc<Primary>, Vec<usize>)> = Vec::new();
        for ((index, slot), reply) in indices.into_iter().zip(slots).zip(replies) {
            let primary = match reply {
                Ok(_) => self.primary_for(slot).await,
                Err(fault) => Err(fault),
            };
            match primary {
                Ok(primary) => match by_primary.iter_mut().find(|it| it.0.id == primary.id) {
                    Some((_, indices)) => indices.push(index),
                    None => by_primary.push((primary, vec![index])),
                },
                Err(fault) => results[index] = Err(fault),
            }
        }

        let mut publications = Vec::new();
        for (primary, indices) in &by_primary {
            for chunk in chunks(keys, indices) {
                let message = Message::Keys(chunk.iter().map(|&index| keys[index]).collect());
                let call = self
                    .layout
                    .publish(&primary.id, &message.encode(self.cache));
                let published = self.call_at(&primary.node, call.insisting(insists));
                publications.push(async move { (chunk, published.await) });
            }
        }
        for (chunk, reply) in join_all(publications).await {
            if let Err(fault) = reply {
                chunk
                    .iter()
                    .for_each(|&it| results[it] = Err(fault.clone()));
            }
        }
    }

    async fn primary_for(&self, slot: u16) -> Result<Arc<Primary>, Fault> {
        self.link.router.primary_for(slot).await
    }

    /// Marks the tag for at least `life`, and tells the other caches.
    pub(crate) async fn invalidate_tag(
        &self,
        tag: &str,
        id: u64,
        life: Duration,
        effort: Effort,
    ) -> Result<(), Fault> {
        let mark = self.layout.mark_tag(tag, id, life);
        self.call(mark.insisting(effort == Effort::Insist)).await?;
        let message = match tag.len() {
            ..=LARGEST_KEY => Message::Tag { id, tag },
            _ => Message::Everything,
        };
        let name = self.layout.key(Area::Tags, tag.as_bytes());
        self.announce(&message, &name, effort).await
    }

    /// Publishes a message. On a cluster it goes through the primary that serves `name`.
    async fn announce(
        &self,
        message: &Message<'_>,
        name: &[u8],
        effort: Effort,
    ) -> Result<(), Fault> {
        let (message, insists) = (message.encode(self.cache), effort == Effort::Insist);
        if !self.layout.is_cluster() {
            let call = self.layout.delete_and_publish(&[], &message);
            return self.call(call.insisting(insists)).await.map(drop);
        }
        let _ = self.call(self.layout.set_changed()).await;
        let primary = self.primary_for(self.layout.slot(name)).await?;
        let call = self
            .layout
            .publish(&primary.id, &message)
            .insisting(insists);
        self.call_at(&primary.node, call).await.map(drop)
    }

    /// Drops every copy and lease of the namespace, and then tells the other caches.
    pub(crate) async fn invalidate_all(&self, effort: Effort) -> Result<(), Fault> {
        let first = self.primary_for(0).await?;
        if self.layout.is_cluster() {
            if effort == Effort::SkipIfDown
                && let Some(fault) = self
                    .link
                    .router
                    .primaries()
                    .iter()
                    .find_map(|it| it.node.fault())
            {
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
        self.announce(&Message::Everything, b"", effort).await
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
    async fn sweep(&self, node: &RedisNode, area: Area, effort: Effort) -> Result<(), Fault> {
        let mut cursor = String::from("0");
        loop {
            let scan = self.layout.scan(area, &cursor);
            let reply = self.call_at(node, scan.insisting(effort == Effort::Insist));
            let names: Vec<Vec<u8>>;
            (cursor, names) =
                redis::from_redis_value(reply.await?).map_err(|_| Fault::unexpected_reply())?;
            let deletions = if self.layout.is_cluster() {
                names.iter().map(|name| self.layout.delete(name)).collect()
            } else {
                let delete = |names| self.layout.delete_and_publish(names, b"");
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
        self.link.router.listeners.send_modify(|listeners| {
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

/// Splits `indices` into runs whose keys are few and small enough for one message.
fn chunks<'a>(keys: &[&[u8]], mut indices: &'a [usize]) -> Vec<&'a [usize]> {
    let mut chunks = Vec::new();
    while !indices.is_empty() {
        let mut size = 0;
        let fits = |&&index: &&usize| {
            size += keys[index].len();
            size <= LARGEST_KEY
        };
        let length = indices.iter().take(MOST_CALLS).take_while(fits).count();
        let (chunk, rest) = indices.split_at(length.max(1));
        chunks.push(chunk);
        indices = rest;
    }
    chunks
}
