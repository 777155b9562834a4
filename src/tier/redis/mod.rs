//! The shared tier on Redis.
//!
//! Each call of [`Remote`](crate::tier::Remote) is one Lua script, and so one atomic round trip
//! ([`remote`]). The bytes that it leaves in Redis are all laid out in [`wire`].

mod connection;
mod remote;
mod wire;

use std::fmt;
use std::time::Duration;

use redis::io::tcp::TcpSettings;
use redis::{Client, IntoConnectionInfo, RedisResult};
use serde::Serialize;
use serde::de::DeserializeOwned;

use self::remote::RedisRemote;
use crate::config_error::ConfigError;
use crate::context::CacheContext;
use crate::shared_tier::{SharedTier, TierOpener};
use crate::store::{Key, Store, Value};
use crate::tier::Tier;
use crate::tier::{TierConfig, Timing};
use std::sync::Arc;

/// A Redis or Valkey server that the replicas of a service share, so that between them they load each
/// key once, and each hears the others' invalidations. Give it to
/// [`CacheBuilder::shared_tier`](crate::CacheBuilder::shared_tier).
///
/// Caches share entries if they have the same server, database and namespace. They must then have the
/// same key and value types. This is only a description: each cache makes its own two connections.
///
/// ```
/// use larder::RedisTier;
/// use std::time::Duration;
///
/// let tier = RedisTier::new("redis://cache.internal:6379", "users.v1")?
///     .timeout(Duration::from_millis(100));
/// # Ok::<(), larder::ConfigError>(())
/// ```
#[derive(Clone)]
#[must_use = "a tier does nothing until it is given to a builder"]
pub struct RedisTier {
    client: Client,
    namespace: String,
    timing: Timing,
}

impl RedisTier {
    /// A tier at `redis://[[user]:password@]host[:port][/database]`, or at `unix:///path`. With the
    /// `redis-tls` feature, `rediss://` connects over TLS. Nothing is contacted yet.
    ///
    /// A tier with TLS makes *ring* the process's rustls provider, unless one has been installed.
    ///
    /// ```
    /// let tier = larder::RedisTier::new("redis://:secret@cache.internal/2", "users.v1")?;
    /// assert!(!format!("{tier:?}").contains("secret"));
    /// # Ok::<(), larder::ConfigError>(())
    /// ```
    ///
    /// # Errors
    ///
    /// If the URL is not valid. The error never quotes it.
    pub fn new(url: &str, namespace: impl Into<String>) -> Result<Self, ConfigError> {
        let open = || -> RedisResult<Client> {
            // Calls are small and overlap, so Nagle's algorithm would hold them back.
            let tcp = TcpSettings::default().set_nodelay(true);
            Client::open(url.into_connection_info()?.set_tcp_settings(tcp))
        };
        let client = open().map_err(|_| ConfigError::new(advice_on(url)))?;
        Ok(Self::from_client(client, namespace))
    }

    /// A tier reached through a client of the `redis` crate, version 1, for settings that a URL cannot
    /// express, such as a private certificate authority.
    ///
    /// ```
    /// let client = redis::Client::open(("cache.internal", 6379))?;
    /// let tier = larder::RedisTier::from_client(client, "users.v1");
    /// # Ok::<(), redis::RedisError>(())
    /// ```
    pub fn from_client(client: Client, namespace: impl Into<String>) -> Self {
        #[cfg(feature = "redis-tls")]
        provide_cryptography(&client);
        Self {
            client,
            namespace: namespace.into(),
            timing: Timing {
                timeout: Duration::from_millis(500),
                lease: Duration::from_secs(3),
                max_lease_wait: Duration::from_secs(30),
                heartbeat: Duration::from_secs(1),
                time_to_live: Duration::from_secs(3600),
            },
        }
    }

    /// The limit on each call to Redis, connecting included. After a call fails, loads go straight to
    /// the loader until Redis answers again. The default is 500 ms.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timing.timeout = timeout;
        self
    }

    /// How long the others wait for a process that has died in the middle of a load. One that is alive
    /// renews its lease, so a load may take longer than this. The default is 3 s.
    pub fn lease(mut self, length: Duration) -> Self {
        self.timing.lease = length;
        self
    }

    /// How long a load waits for other processes that are loading its key, before it calls its own
    /// loader. The default is 30 s.
    pub fn max_lease_wait(mut self, wait: Duration) -> Self {
        self.timing.max_lease_wait = wait;
        self
    }

    /// How often the subscription to invalidations is checked. One that has silently stopped is
    /// noticed within twice this, plus the [`timeout`](Self::timeout). The default is 1 s.
    pub fn heartbeat(mut self, period: Duration) -> Self {
        self.timing.heartbeat = period;
        self
    }

    /// The longest that a value stays in Redis. It leaves sooner if `expire_after_write` or
    /// `expire_after` says so. The default is an hour.
    pub fn time_to_live(mut self, lifetime: Duration) -> Self {
        self.timing.time_to_live = lifetime;
        self
    }
}

impl<K, V> TierOpener<K, V> for RedisTier
where
    K: Serialize + DeserializeOwned,
    V: Serialize + DeserializeOwned,
{
    fn check(&self) -> Result<(), ConfigError> {
        self.timing.is_valid().then_some(()).ok_or_else(|| {
            ConfigError::new(
                "the `timeout`, `lease`, `heartbeat` and `time_to_live` of a `shared_tier` \
                 must each be at least 1 ms",
            )
        })
    }

    fn open(&self, context: Arc<CacheContext>, store: Arc<Store<K, V>>) -> Arc<dyn SharedTier<K, V>>
    where
        K: Key,
        V: Value,
    {
        let (client, namespace) = (self.client.clone(), self.namespace.clone());
        let config = TierConfig {
            timing: self.timing,
            keys: wire::message_pack(),
            values: wire::message_pack(),
            open: Box::new(move || Box::new(RedisRemote::new(&client, &namespace))),
        };
        Tier::open(&config, context, store)
    }
}

/// The client uses the process's default provider, and rustls panics if there is none and the build has
/// more than one to choose from.
#[cfg(feature = "redis-tls")]
fn provide_cryptography(client: &Client) {
    if let redis::ConnectionAddr::TcpTls { .. } = client.get_connection_info().addr() {
        // It fails if the program has already chosen one, which then stands.
        // rustls deprecates *ring* for having no post-quantum key exchange, but it is the light one.
        #[allow(deprecated)]
        let _ = rustls::crypto::ring::default_provider().install_default();
    }
}

/// What to say of a URL that was refused. The client's own error can quote parts of it.
fn advice_on(url: &str) -> &'static str {
    let scheme = url.split(':').next().unwrap_or_default();
    match scheme {
        "rediss" | "valkeys" if !cfg!(feature = "redis-tls") => {
            "a Redis URL with TLS needs larder's `redis-tls` feature"
        }
        _ if scheme.contains("cluster") => connection::NO_CLUSTER,
        _ => {
            "the Redis URL is not valid: expected `redis://[[user]:password@]host[:port][/database]`, \
             with any special characters in the password percent-encoded"
        }
    }
}

/// Leaves out the address, which a password with a stray `/` or `@` in it would be part of.
impl fmt::Debug for RedisTier {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RedisTier")
            .field("namespace", &self.namespace)
            .field("timeout", &self.timing.timeout)
            .field("lease", &self.timing.lease)
            .field("max_lease_wait", &self.timing.max_lease_wait)
            .field("heartbeat", &self.timing.heartbeat)
            .field("time_to_live", &self.timing.time_to_live)
            .finish_non_exhaustive()
    }
}
