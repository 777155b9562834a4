//! Opening connections to one server.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::FutureExt;
use futures::future::BoxFuture;
use redis::aio::{MultiplexedConnection, PubSub};
use redis::{
    AsyncConnectionConfig, Client, ConnectionAddr, ConnectionInfo, ErrorKind, RedisConnectionInfo,
    RedisResult,
};

use super::context::LinkContext;
use super::fault::Fault;
use crate::error::{BoxError, Error, catch};
use crate::util::sync::Mutex;

/// The most that the limit on connecting grows to, unless the `timeout` alone makes it longer.
const LONGEST_CONNECT: Duration = Duration::from_secs(1);
/// The same, where credentials may have to be fetched from another service first.
const LONGEST_CONNECT_WITH_PROVIDER: Duration = Duration::from_secs(10);

/// Supplies a user name and a password.
pub(crate) type CredentialsProvider =
    Arc<dyn Fn() -> BoxFuture<'static, Result<(String, String), BoxError>> + Send + Sync>;

/// A host and a port, as a cluster or a sentinel names a server.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Address {
    pub host: String,
    pub port: u16,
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
        if let ConnectionAddr::Tcp(host, port) | ConnectionAddr::TcpTls { host, port, .. } =
            &mut addr
        {
            (*host, *port) = (address.host.clone(), address.port);
        }
        Self {
            info: self.info.clone().set_addr(addr),
            ..self.clone()
        }
    }

    pub(super) fn address(&self) -> Address {
        let (host, port) = match self.info.addr() {
            ConnectionAddr::Tcp(host, port) | ConnectionAddr::TcpTls { host, port, .. } => {
                (host.clone(), *port)
            }
            other => (other.to_string(), 0),
        };
        Address { host, port }
    }

    pub(super) async fn connect(
        &self,
        context: &LinkContext,
    ) -> Result<MultiplexedConnection, Fault> {
        self.open(context, |client| async move {
            // The tier keeps its own time limits.
            let config = AsyncConnectionConfig::new()
                .set_connection_timeout(None)
                .set_response_timeout(None);
            let connecting = client.get_multiplexed_async_connection_with_config(&config);
            connecting.await
        })
        .await
    }

    pub(super) async fn connect_subscriber(&self, context: &LinkContext) -> Result<PubSub, Fault> {
        let open = |client: Client| async move { client.get_async_pubsub().await };
        self.open(context, open).await
    }

    /// Connecting takes two round trips, and more with DNS or TLS. So it gets twice the `timeout`,
    /// and each attempt that runs out of time doubles that for the next.
    async fn open<T, Fut>(
        &self,
        context: &LinkContext,
        open: impl Fn(Client) -> Fut,
    ) -> Result<T, Fault>
    where
        Fut: Future<Output = RedisResult<T>>,
    {
        let longest = match self.provider {
            Some(_) => LONGEST_CONNECT_WITH_PROVIDER,
            None => LONGEST_CONNECT,
        };
        let needed = self.time_to_connect.lock().saturating_mul(2).min(longest);
        let limit = needed.max(context.timing.timeout.saturating_mul(2));

        let attempt = async {
            match open(Client::open(self.with_credentials().await?)?).await {
                Err(error)
                    if self.may_lack_password
                        && error.kind() == ErrorKind::AuthenticationFailed =>
                {
                    Ok(open(Client::open(self.without_credentials())?).await?)
                }
                result => Ok(result?),
            }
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
        let settings = RedisConnectionInfo::default()
            .set_db(given.db())
            .set_protocol(given.protocol());
        self.info.clone().set_redis_settings(settings)
    }
}
