//! What a shared tier must be able to do, in terms of bytes.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use futures::future::BoxFuture;
use futures::stream::BoxStream;

/// A key's bytes. They are never empty.
pub(crate) type Name = Arc<[u8]>;

/// Who holds a lease, among the loads of one cache. A later load has a greater number.
#[derive(Clone, Copy)]
pub(crate) struct Holder(pub u64);

/// Tells one copy of a key from every other.
pub(crate) type Stamp = Vec<u8>;

/// Why a call failed, in words that are safe to log: no key, value or password.
#[derive(Debug)]
pub(crate) struct Fault(pub String);

#[derive(Clone)]
pub(crate) struct Want {
    pub name: Name,
    /// A copy that the asker has seen, and has no use for.
    pub refused: Option<Stamp>,
}

pub(crate) enum Reply {
    Copy(SharedCopy),
    /// There is no copy, and the asker now holds the lease.
    Leased,
    /// There is no copy, and somebody else holds the lease.
    Busy,
}

pub(crate) struct SharedCopy {
    pub stamp: Stamp,
    /// The time since it was stored, by the remote's clock, rounded up.
    pub age: Duration,
    /// `None` if the bytes are not in the stored form.
    pub content: Option<Content>,
}

#[derive(Debug, PartialEq)]
pub(crate) enum Content {
    Value(Vec<u8>),
    /// The source has no such key.
    Absent,
}

/// The end of a lease.
pub(crate) struct Fill {
    pub name: Name,
    /// What to store and for how long. With `None` the lease is only given up.
    pub copy: Option<(Content, Duration)>,
}

/// What another cache has invalidated.
#[derive(Debug, PartialEq)]
pub(crate) enum Notice {
    Keys(Vec<Name>),
    Everything,
}

/// A live subscription. It lasts until this is dropped.
pub(crate) struct Feed {
    /// Ends when the subscription is known to be lost.
    pub notices: BoxStream<'static, Notice>,
    /// Makes a round trip along the path that notices take.
    pub ping: Box<dyn FnMut() -> BoxFuture<'static, Result<(), Fault>> + Send>,
}

/// One cache's connection to the tier. Each call is atomic, and safe to repeat. None has a timeout.
#[async_trait]
pub(crate) trait Remote: Send + Sync {
    /// Replies to each of `wants`, in order.
    ///
    /// A holder takes over the lease of an earlier one of the same cache. A key has two loads in one
    /// cache only if the first has been overruled, and then the second must not wait for it.
    async fn look(
        &self,
        holder: Holder,
        lease: Duration,
        wants: &[Want],
    ) -> Result<Vec<Reply>, Fault>;

    /// Restarts those of the leases that `holder` still has.
    async fn renew(&self, holder: Holder, lease: Duration, names: &[Name]) -> Result<(), Fault>;

    /// Carries out the fills whose lease `holder` still has.
    async fn fill(&self, holder: Holder, fills: &[Fill]) -> Result<(), Fault>;

    /// Drops copies and leases, and tells the other caches.
    async fn invalidate(&self, names: &[Name]) -> Result<(), Fault>;

    /// One step of invalidating everything, which starts at `None`. Returns where to go on from, or
    /// `None` once the other caches have been told.
    async fn clear(&self, from: Option<Cursor>) -> Result<Option<Cursor>, Fault>;

    /// Hears every other cache's invalidations from now on.
    async fn subscribe(&self) -> Result<Feed, Fault>;

    /// A time for which no cache has invalidated anything. The true one may be longer.
    async fn quiet_time(&self) -> Result<Duration, Fault>;

    /// Has the next call use a new connection.
    fn disconnect(&self);
}

/// How far [`Remote::clear`] has come. Leases go first, so that none turns into a copy unseen.
#[derive(Clone, Copy)]
pub(crate) enum Cursor {
    Leases(u64),
    Copies(u64),
}
