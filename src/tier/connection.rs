//! Reaching a server: why a call fails, how long it may take, and how a connection is opened.

use std::collections::HashMap;
use std::fmt;
use std::panic::AssertUnwindSafe;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};

use futures::future::{AbortHandle, BoxFuture, Either, FutureExt, abortable, select};
use redis::ConnectionAddr::{Tcp, TcpTls};
use redis::aio::PubSub;
use redis::{
    AsyncConnectionConfig, Client, ConnectionInfo, ErrorKind, RedisConnectionInfo, RedisError,
    RedisResult, Value,
};
use tokio::runtime::Handle;
use tokio::sync::{Notify, mpsc, watch};

use crate::error::{BoxError, Error, catch};
use crate::runtime::Spawner;
use crate::util::sync::Mutex;

pub(super) const NOT_STANDALONE: &str =
    "Redis Cluster is not supported by `RedisTier::new`: use `RedisTier::cluster`";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum FaultKind {
    /// The server cannot be reached, or cannot serve anybody.
    Outage,
    /// The server is a replica.
    Demoted,
    /// The call was not sent, because its server is known to be down.
    Skipped,
    /// The server refused this call, and may well take others.
    Refused,
}

/// A failure, in words that are safe to log: they have no key, value or password in them.
#[derive(Clone, Debug)]
pub(super) struct Fault {
    pub kind: FaultKind,
    text: Arc<str>,
}

impl Fault {
    pub(super) fn new(kind: FaultKind, text: impl Into<Arc<str>>) -> Self {
        let text = text.into();
        Self { kind, text }
    }

    pub(super) fn outage(text: impl Into<Arc<str>>) -> Self {
        Self::new(FaultKind::Outage, text)
    }

    pub(super) fn unexpected_reply() -> Self {
        Self::refused("Redis gave a reply of an unexpected shape")
    }

    pub(super) fn refused(text: &str) -> Self {
        Self::new(FaultKind::Refused, text)
    }

    /// The fault that a reply shows, if it is one that concerns the whole server and not one call.
    pub(super) fn of_server(reply: &Value, is_cluster: bool) -> Option<Self> {
        let Value::ServerError(error) = reply else {
            return None;
        };
        let is_of_cluster = matches!(error.code(), "ASK" | "CLUSTERDOWN" | "CROSSSLOT" | "MOVED");
        if is_of_cluster && !is_cluster {
            return Some(Self::outage(NOT_STANDALONE));
        }
        let fault = Self::from(RedisError::from(error.clone()));
        (fault.kind != FaultKind::Refused).then_some(fault)
    }

    /// Whether the account is barred from one of the call's keys.
    pub(super) fn is_about_a_key(&self) -> bool {
        self.kind == FaultKind::Refused && self.text.ends_with("NOPERM")
    }

    /// The same cause, for a call that it kept from being sent.
    pub(super) fn skipped(&self) -> Self {
        Self::new(FaultKind::Skipped, self.text.clone())
    }
}

/// Keeps only the code of a server's error, as its text can quote a command's arguments.
impl From<RedisError> for Fault {
    fn from(error: RedisError) -> Self {
        let Some(code) = error.code() else {
            return Self::outage(if error.is_io_error() {
                format!("cannot reach Redis: {error}")
            } else {
                format!("the call to Redis failed: {}", error.category())
            });
        };
        let is_about_a_key = error.detail().is_some_and(|text| text.contains(" key"));
        let kind = match code {
            "READONLY" => FaultKind::Demoted,
            "NOPERM" if !is_about_a_key => FaultKind::Outage,
            // With these, a server refuses every call, and not just the one that got them.
            "BUSY" | "CLUSTERDOWN" | "LOADING" | "MASTERDOWN" | "MISCONF" => FaultKind::Outage,
            "NOAUTH" | "NOREPLICAS" | "WRONGPASS" => FaultKind::Outage,
            _ => FaultKind::Refused,
        };
        Self::new(kind, format!("Redis refused the call with {code}"))
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

impl std::error::Error for Fault {}

/// Reads a reply as a `T`.
pub(super) fn parse_reply<T: redis::FromRedisValue>(reply: Value) -> Result<T, Fault> {
    redis::from_redis_value(reply).map_err(|_| Fault::unexpected_reply())
}

/// The pause between attempts to reach a server that is down.
pub(super) const RETRY: Duration = Duration::from_millis(250);

/// A time limit is counted in this many slices. See [`LinkContext::expiry`].
const SLICES: u32 = 5;
/// A slice that overruns by this much, and by its own length, shows that the process is busy.
const LATE: Duration = Duration::from_millis(25);
/// So do more tasks than this in the runtime's shared queue.
const BACKLOG: usize = 256;
/// The most by which a busy process stretches a time limit.
const LONGEST_STRETCH: Duration = Duration::from_secs(5);

/// Caches can share connections only if they agree on these.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Timing {
    /// How long a server may take to answer.
    pub timeout: Duration,
    /// The time between checks of the subscription and the topology.
    pub heartbeat: Duration,
}

/// Where a cache gets the other caches' messages.
type Inbox = mpsc::UnboundedSender<Arc<[u8]>>;

/// The caches that use a link.
#[derive(Default)]
pub(super) struct LinkListeners {
    /// For each channel, its listeners and their numbers.
    pub by_channel: HashMap<String, Vec<(u64, Inbox)>>,
    /// The number of the listener that joined last.
    pub latest: u64,
}

/// Ends a task when it is dropped.
pub(super) struct TaskGuard(AbortHandle);

impl Drop for TaskGuard {
    fn drop(&mut self) {
        self.0.abort();
    }
}

/// What all the tasks of one link share. A link is all the connections to one deployment.
pub(super) struct LinkContext {
    pub timing: Timing,
    pub is_cluster: bool,
    /// Only an address names the primary, and it may move to another server.
    pub follows_address: bool,
    /// The start of the key and channel names that heartbeats use.
    pub heartbeat_name: String,
    pub runtime: Handle,
    pub spawner: Spawner,
    pub listeners: watch::Sender<LinkListeners>,
    /// Signals any change to a node's health, a subscription, the set of primaries, or a counter.
    pub changed: watch::Sender<()>,
    /// Asks for the topology to be checked now.
    pub check_topology: Notify,
    pub primary_count: AtomicUsize,
    /// Counts the failures that no caller hears of: of heartbeats, and of attempts to reconnect.
    pub failures: AtomicU64,
    /// Grows before the first call to a server that may lack writes which an earlier one accepted.
    pub server_changes: AtomicU64,
}

impl LinkContext {
    pub(super) fn spawn_guarded(&self, task: BoxFuture<'static, ()>) -> TaskGuard {
        let (task, abort) = abortable(task);
        self.spawner.spawn(task.map(drop));
        TaskGuard(abort)
    }

    pub(super) fn notify_change(&self) {
        self.changed.send_replace(());
    }

    pub(super) fn count_failure(&self) {
        self.failures.fetch_add(1, SeqCst);
        self.notify_change();
    }

    /// Resolves once a server has had `limit` in which to answer.
    ///
    /// A call and its reply each pass through tasks of this process. Behind a burst of other tasks,
    /// a plain timer would fire before the call had even been written, and blame the server. So the
    /// limit is counted in slices, and one in which the process was busy does not count.
    pub(super) async fn expiry(&self, limit: Duration) -> Fault {
        let (began, slice) = (Instant::now(), limit / SLICES);
        let mut slices_left = SLICES;
        while slices_left > 0 {
            let slice_began = Instant::now();
            self.spawner.sleep(slice).await;
            let was_busy = slice_began.elapsed().saturating_sub(slice) > slice.max(LATE)
                || self.runtime.metrics().global_queue_depth() > BACKLOG;
            if !was_busy || began.elapsed().saturating_sub(limit) > LONGEST_STRETCH {
                slices_left -= 1;
            }
        }
        Fault::outage(format!("no answer within {limit:?}"))
    }

    /// Gives a server `limit` in which to answer `call`.
    pub(super) async fn limit<T, E: Into<Fault>>(
        &self,
        limit: Duration,
        call: impl Future<Output = Result<T, E>>,
    ) -> Result<T, Fault> {
        match select(pin!(call), pin!(self.expiry(limit))).await {
            Either::Left((result, _)) => result.map_err(Into::into),
            Either::Right((fault, _)) => Err(fault),
        }
    }
}

/// The most that the limit on connecting grows to, unless the `timeout` alone makes it longer.
const LONGEST_CONNECT: Duration = Duration::from_secs(1);
/// The same, where credentials may have to be fetched from another service first.
const LONGEST_CONNECT_WITH_PROVIDER: Duration = Duration::from_secs(10);

pub(super) type Connection = redis::aio::MultiplexedConnection;

/// Supplies a user name and a password.
pub(super) type CredentialsProvider =
    Arc<dyn Fn() -> BoxFuture<'static, Result<(String, String), BoxError>> + Send + Sync>;

/// A host and a port, as a cluster or a sentinel names a server.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Address {
    pub host: String,
    pub port: u16,
}

impl Address {
    /// Reads a `host:port` that the server at this address gave. An empty host stands for its own.
    pub(super) fn resolve(&self, text: &str) -> Option<Self> {
        let (host, port) = text.rsplit_once(':')?;
        let host = host.trim_start_matches('[').trim_end_matches(']');
        let host = if host.is_empty() { &self.host } else { host }.to_owned();
        port.parse().ok().map(|port| Self { host, port })
    }
}

/// A server, and how to log in to it.
#[derive(Clone)]
pub(super) struct Endpoint {
    info: ConnectionInfo,
    provider: Option<CredentialsProvider>,
    /// One URL serves for a sentinel and its primary, and often only one of them has a password.
    may_lack_password: bool,
    /// How long connecting has lately needed. The servers of one deployment share it.
    time_to_connect: Arc<Mutex<Duration>>,
}

impl Endpoint {
    pub(super) fn new(info: ConnectionInfo, provider: Option<CredentialsProvider>) -> Self {
        Self {
            info,
            provider,
            may_lack_password: false,
            time_to_connect: Arc::default(),
        }
    }

    /// The sentinel at `info`, and a pattern for the primaries that it names.
    pub(super) fn sentinel_and_primary(
        info: &ConnectionInfo,
        provider: Option<CredentialsProvider>,
    ) -> (Self, Self) {
        // A sentinel has no databases.
        let settings = info.redis_settings().clone().set_db(0);
        let mut sentinel = Self::new(info.clone().set_redis_settings(settings), None);
        let mut primary = Self::new(info.clone(), provider);
        sentinel.may_lack_password = true;
        primary.may_lack_password = primary.provider.is_none();
        (sentinel, primary)
    }

    /// Another server, with the same credentials and TLS settings.
    pub(super) fn at(&self, address: &Address) -> Self {
        let mut addr = self.info.addr().clone();
        if let Tcp(host, port) | TcpTls { host, port, .. } = &mut addr {
            (*host, *port) = (address.host.clone(), address.port);
        }
        let mut other = self.clone();
        other.info = other.info.set_addr(addr);
        other
    }

    pub(super) fn address(&self) -> Address {
        let (host, port) = match self.info.addr() {
            Tcp(host, port) | TcpTls { host, port, .. } => (host.clone(), *port),
            other => (other.to_string(), 0),
        };
        Address { host, port }
    }

    pub(super) async fn connect(&self, context: &LinkContext) -> Result<Connection, Fault> {
        // The tier keeps its own time limits.
        let config = AsyncConnectionConfig::new().set_connection_timeout(None);
        let config = &config.set_response_timeout(None);
        let open = |client: Client| async move {
            let connecting = client.get_multiplexed_async_connection_with_config(config);
            connecting.await
        };
        self.open(context, open).await
    }

    pub(super) async fn connect_subscriber(&self, context: &LinkContext) -> Result<PubSub, Fault> {
        let open = |client: Client| async move { client.get_async_pubsub().await };
        self.open(context, open).await
    }

    /// Connecting takes two round trips, and more with DNS or TLS. So it gets twice the `timeout`,
    /// and each attempt that runs out of time doubles that for the next.
    async fn open<T, F: Future<Output = RedisResult<T>>>(
        &self,
        context: &LinkContext,
        open: impl Fn(Client) -> F,
    ) -> Result<T, Fault> {
        let longest = match self.provider {
            Some(_) => LONGEST_CONNECT_WITH_PROVIDER,
            None => LONGEST_CONNECT,
        };
        let needed = self.time_to_connect.lock().saturating_mul(2).min(longest);
        let limit = needed.max(context.timing.timeout.saturating_mul(2));

        let attempt = async {
            let result = open(Client::open(self.with_credentials().await?)?).await;
            let is_denied = |error: &RedisError| error.kind() == ErrorKind::AuthenticationFailed;
            if self.may_lack_password && result.as_ref().is_err_and(is_denied) {
                return Ok(open(Client::open(self.without_credentials())?).await?);
            }
            Ok(result?)
        };
        // Tokio panics if it is asked for a socket on a runtime that has no I/O driver.
        let attempt = AssertUnwindSafe(attempt).catch_unwind().map(|result| {
            result.unwrap_or_else(|panic| Err(Fault::outage(Error::panicked(panic).to_string())))
        });
        let began = Instant::now();
        let result = context.limit(limit, attempt).await;
        *self.time_to_connect.lock() = began.elapsed();
        result
    }

    async fn with_credentials(&self) -> Result<ConnectionInfo, Fault> {
        let Some(provider) = &self.provider else {
            return Ok(self.info.clone());
        };
        // What the provider's error or panic says is left out, as it could quote a secret.
        let failed = || Fault::outage("the `credentials` function failed");
        let fetch = catch(|| provider()).map_err(|_| failed())?;
        let fetched = AssertUnwindSafe(fetch).catch_unwind().await;
        let (user, password) = fetched.ok().and_then(Result::ok).ok_or_else(failed)?;
        let settings = self.info.redis_settings().clone();
        let settings = settings.set_username(user).set_password(password);
        Ok(self.info.clone().set_redis_settings(settings))
    }

    fn without_credentials(&self) -> ConnectionInfo {
        let given = self.info.redis_settings();
        let settings = RedisConnectionInfo::default().set_db(given.db());
        let settings = settings.set_protocol(given.protocol());
        self.info.clone().set_redis_settings(settings)
    }
}
