//! The public description of a tier.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use redis::io::tcp::TcpSettings;
use redis::{Client, ConnectionAddr, ConnectionInfo, IntoConnectionInfo};

use super::adapter::{Adapter, Data};
use super::connection::{CredentialsProvider, NOT_STANDALONE, Timing};
use super::deployment::{Deployment, Topology};
use super::state::TierConfig;
use crate::config_error::ConfigError;
use crate::error::BoxError;
use crate::key::{Key, Value};
use crate::shared_tier::{SharedTier, TierOpener};
use crate::store::{Hooks, Store};

/// A Redis or Valkey deployment that the replicas of a service share, so that between them they load
/// each key once, and each hears the others' invalidations. Give it to
/// [`CacheBuilder::shared_tier`](crate::CacheBuilder::shared_tier).
///
/// Caches share entries if they have the same deployment, database and namespace. They must then have
/// the same key and value types.
///
/// This is only a description, and contacts nothing until a cache is built with it. The caches of a
/// tier and of its clones share their connections, if they run on one runtime and have the same
/// [`timeout`](Self::timeout) and [`heartbeat`](Self::heartbeat).
///
/// The settings are checked when the cache is built. `timeout`, `lease`, `heartbeat` and `time_to_live`
/// must each be at least 1 ms, and `max_value_size` at least 1.
///
/// ```
/// use larder::RedisTier;
/// use std::time::Duration;
///
/// let tier = RedisTier::new("redis://cache.internal:6379", "users")?
///     .timeout(Duration::from_millis(100));
/// # Ok::<(), larder::ConfigError>(())
/// ```
#[derive(Clone)]
#[must_use = "a tier does nothing until it is given to a builder"]
pub struct RedisTier(TierConfig);

// Each change to what a deployment holds is made in one step, so a panic cannot leave it half done.
impl std::panic::UnwindSafe for RedisTier {}
impl std::panic::RefUnwindSafe for RedisTier {}

impl RedisTier {
    /// A tier on the single primary at `redis://[[user]:password@]host[:port][/database]`, or at
    /// `unix:///path`. With the `redis-tls` feature, `rediss://` connects over TLS. If the address
    /// moves to another server, the tier follows it.
    ///
    /// A tier with TLS makes *ring* the process's rustls provider, unless one has been installed.
    ///
    /// ```
    /// let tier = larder::RedisTier::new("redis://:secret@cache.internal/2", "users")?;
    /// assert!(!format!("{tier:?}").contains("secret"));
    /// # Ok::<(), larder::ConfigError>(())
    /// ```
    ///
    /// # Errors
    ///
    /// If the URL is not valid. The error never quotes it.
    pub fn new(url: &str, namespace: impl Into<String>) -> Result<Self, ConfigError> {
        let scheme = url.split(':').next().unwrap_or_default();
        let is_cluster = scheme.contains("cluster");
        let fault = |advice| ConfigError::new(if is_cluster { NOT_STANDALONE } else { advice });
        let info = parse_url(url).map_err(fault)?;
        Ok(Self::on(Topology::Single(Box::new(info)), namespace.into()))
    }

    /// A tier on a single primary that is reached through a client of the `redis` crate, version 1.
    /// This is for settings that a URL cannot express, such as a private certificate authority.
    ///
    /// ```
    /// let client = redis::Client::open(("cache.internal", 6379))?;
    /// let tier = larder::RedisTier::from_client(client, "users");
    /// # Ok::<(), redis::RedisError>(())
    /// ```
    pub fn from_client(client: Client, namespace: impl Into<String>) -> Self {
        let info = client.get_connection_info().clone();
        provide_cryptography(&info);
        Self::on(Topology::Single(Box::new(info)), namespace.into())
    }

    /// A tier on the primary that the sentinels at `urls` know as `primary_name`. It follows their
    /// failovers.
    ///
    /// A URL's database is the primary's. Its TLS and its password are used for both the sentinel and
    /// the primary, and either may do without a password. If they have different ones, give the
    /// primary's to [`credentials`](Self::credentials).
    ///
    /// ```
    /// let sentinels = ["redis://a.internal:26379", "redis://b.internal:26379"];
    /// let tier = larder::RedisTier::sentinel(sentinels, "cache", "users")?;
    /// # Ok::<(), larder::ConfigError>(())
    /// ```
    ///
    /// # Errors
    ///
    /// If there is no URL or no name, a URL is not valid, or they name different databases.
    pub fn sentinel(
        urls: impl IntoIterator<Item: AsRef<str>>,
        primary_name: &str,
        namespace: impl Into<String>,
    ) -> Result<Self, ConfigError> {
        let sentinels = parse_urls(urls, "`RedisTier::sentinel`")?;
        let database = sentinels[0].redis_settings().db();
        let differs = |info: &ConnectionInfo| info.redis_settings().db() != database;
        if sentinels.iter().any(differs) {
            let fault = "the URLs of `RedisTier::sentinel` must all name the same database";
            return Err(ConfigError::new(fault));
        }
        if primary_name.is_empty() {
            let fault = "`RedisTier::sentinel` needs the name of the primary";
            return Err(ConfigError::new(fault));
        }
        let topology = Topology::Sentinel(sentinels, primary_name.into());
        Ok(Self::on(topology, namespace.into()))
    }

    /// A tier on the Redis Cluster that has nodes at `urls`. One node is enough to find the others,
    /// which are reached with the same password and TLS. The namespace spreads over all the primaries.
    ///
    /// ```
    /// let nodes = ["redis://a.internal:6379", "redis://b.internal:6379"];
    /// let tier = larder::RedisTier::cluster(nodes, "users")?;
    /// # Ok::<(), larder::ConfigError>(())
    /// ```
    ///
    /// # Errors
    ///
    /// If there is no URL, or one is not valid or names a database other than 0.
    pub fn cluster(
        urls: impl IntoIterator<Item: AsRef<str>>,
        namespace: impl Into<String>,
    ) -> Result<Self, ConfigError> {
        let seeds = parse_urls(urls, "`RedisTier::cluster`")?;
        if seeds.iter().any(|info| info.redis_settings().db() != 0) {
            let fault = "the URLs of `RedisTier::cluster` cannot name a database other than 0";
            return Err(ConfigError::new(fault));
        }
        Ok(Self::on(Topology::Cluster(seeds), namespace.into()))
    }

    fn on(topology: Topology, namespace: String) -> Self {
        Self(TierConfig {
            deployment: Deployment::new(topology, None),
            namespace,
            timing: Timing {
                timeout: Duration::from_millis(500),
                heartbeat: Duration::from_secs(1),
            },
            lease: Duration::from_secs(3),
            max_lease_wait: Duration::from_secs(30),
            time_to_live: Duration::from_secs(3600),
            max_value_size: 2 << 20,
            value_version: 0,
        })
    }

    /// A tier for another cache, with the same connections and settings.
    ///
    /// ```
    /// let users = larder::RedisTier::new("redis://cache.internal", "users")?;
    /// let orders = users.with_namespace("orders");
    /// # Ok::<(), larder::ConfigError>(())
    /// ```
    pub fn with_namespace(&self, namespace: impl Into<String>) -> Self {
        let mut tier = self.clone();
        tier.0.namespace = namespace.into();
        tier
    }

    /// The version of the value type. Change it when the type or its meaning changes. A copy of
    /// another version is a miss, and invalidations still reach the caches of every version, which
    /// they would not with a new namespace. The default is 0.
    ///
    /// ```
    /// let tier = larder::RedisTier::new("redis://cache.internal", "users")?.value_version(2);
    /// # Ok::<(), larder::ConfigError>(())
    /// ```
    pub fn value_version(mut self, version: u32) -> Self {
        self.0.value_version = version;
        self
    }

    /// Has `fetch` supply the user name and password, in place of those in the URL. This is for
    /// credentials that rotate. Redis calls its default user `default`.
    ///
    /// It is called for each new connection, which can be every other heartbeat, so it should keep a
    /// token for as long as that is valid. Its errors are not logged, as they could quote a secret.
    /// Call this before [`with_namespace`](Self::with_namespace): the result shares no connections
    /// with the tiers from before it.
    ///
    /// ```
    /// let tier = larder::RedisTier::new("redis://cache.internal", "users")?.credentials(|| async {
    ///     let password = tokio::fs::read_to_string("/run/secrets/redis").await?;
    ///     Ok(("app".to_owned(), password))
    /// });
    /// # Ok::<(), larder::ConfigError>(())
    /// ```
    pub fn credentials<Fut>(mut self, fetch: impl Fn() -> Fut + Send + Sync + 'static) -> Self
    where
        Fut: Future<Output = Result<(String, String), BoxError>> + Send + 'static,
    {
        let provider: CredentialsProvider = Arc::new(move || fetch().boxed());
        let topology = self.0.deployment.topology.clone();
        self.0.deployment = Deployment::new(topology, Some(provider));
        self
    }

    /// How long Redis may take to answer. After that, loads go straight to the loader until it answers
    /// again. Time in this process's own queue does not count, and connecting and large values get
    /// longer. The default is 500 ms.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.0.timing.timeout = timeout;
        self
    }

    /// How long the others wait for a process that has died in the middle of a load. One that is alive
    /// renews its lease, so a load may take longer than this. The default is 3 s.
    pub fn lease(mut self, length: Duration) -> Self {
        self.0.lease = length;
        self
    }

    /// How long a load waits for other processes that are loading its key, before it calls its own
    /// loader. The default is 30 s.
    pub fn max_lease_wait(mut self, wait: Duration) -> Self {
        self.0.max_lease_wait = wait;
        self
    }

    /// How often the subscription to invalidations, and the topology, are checked. A subscription that
    /// has silently stopped is noticed within twice this, plus the [`timeout`](Self::timeout). The
    /// default is 1 s.
    pub fn heartbeat(mut self, period: Duration) -> Self {
        self.0.timing.heartbeat = period;
        self
    }

    /// The longest that a value stays in Redis. It leaves sooner if `expire_after_write` or
    /// `expire_after` says so. The default is an hour.
    pub fn time_to_live(mut self, lifetime: Duration) -> Self {
        self.0.time_to_live = lifetime;
        self
    }

    /// The most bytes that a serialized value may have and still be shared. Each process loads a
    /// larger one for itself, and caches it locally. The default is 2 MiB.
    ///
    /// ```
    /// let tier = larder::RedisTier::new("redis://cache.internal", "reports")?
    ///     .max_value_size(16 << 20);
    /// # Ok::<(), larder::ConfigError>(())
    /// ```
    pub fn max_value_size(mut self, bytes: usize) -> Self {
        self.0.max_value_size = bytes;
        self
    }
}

impl<K: Data, V: Data> TierOpener<K, V> for RedisTier {
    fn check(&self) -> Result<(), ConfigError> {
        let Timing { timeout, heartbeat } = self.0.timing;
        let spans = [timeout, self.0.lease, heartbeat, self.0.time_to_live];
        if spans.iter().any(|&span| span < Duration::from_millis(1)) {
            return Err(ConfigError::new(
                "the `timeout`, `lease`, `heartbeat` and `time_to_live` of a `shared_tier` \
                 must each be at least 1 ms",
            ));
        }
        if self.0.max_value_size == 0 {
            let fault = "the `max_value_size` of a `shared_tier` must be at least 1";
            return Err(ConfigError::new(fault));
        }
        Ok(())
    }

    fn open(&self, store: &Arc<Store<K, V>>, hooks: &Hooks<K, V>) -> Arc<dyn SharedTier<K, V>>
    where
        K: Key,
        V: Value,
    {
        Arc::new(Adapter::open(self.0.clone(), store, hooks))
    }
}

/// The error is advice of our own, since the client's can quote parts of the URL.
fn parse_url(url: &str) -> Result<ConnectionInfo, &'static str> {
    let advice = |_| match url.split(':').next() {
        Some("rediss" | "valkeys") if !cfg!(feature = "redis-tls") => {
            "a Redis URL with TLS needs larder's `redis-tls` feature"
        }
        _ => {
            "the Redis URL is not valid: expected `redis://[[user]:password@]host[:port][/database]`, \
             with any special characters in the password percent-encoded"
        }
    };
    let info = url.into_connection_info().map_err(advice)?;
    provide_cryptography(&info);
    // Calls are small and overlap, so Nagle's algorithm would hold them back.
    Ok(info.set_tcp_settings(TcpSettings::default().set_nodelay(true)))
}

fn parse_urls(
    urls: impl IntoIterator<Item: AsRef<str>>,
    method: &str,
) -> Result<Vec<ConnectionInfo>, ConfigError> {
    let infos = urls.into_iter().map(|url| parse_url(url.as_ref()));
    let infos: Vec<_> = infos.collect::<Result<_, _>>().map_err(ConfigError::new)?;
    if infos.is_empty() {
        return Err(ConfigError::new(format!("{method} needs at least one URL")));
    }
    let is_unix = |info: &ConnectionInfo| matches!(info.addr(), ConnectionAddr::Unix(_));
    if infos.iter().any(is_unix) {
        let fault = format!("{method} needs hosts and ports, and not Unix sockets");
        return Err(ConfigError::new(fault));
    }
    Ok(infos)
}

/// The client uses the process's default provider, and rustls panics if there is none and the build has
/// more than one to choose from.
#[cfg_attr(not(feature = "redis-tls"), allow(unused_variables))]
fn provide_cryptography(info: &ConnectionInfo) {
    #[cfg(feature = "redis-tls")]
    if let ConnectionAddr::TcpTls { .. } = info.addr() {
        // It fails if the program has already chosen one, which then stands.
        // rustls deprecates *ring* for having no post-quantum key exchange, but it is the light one.
        #[allow(deprecated)]
        let _ = rustls::crypto::ring::default_provider().install_default();
    }
}

/// Leaves out the addresses, which a password with a stray `/` or `@` in it would be part of.
impl fmt::Debug for RedisTier {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let config = &self.0;
        f.debug_struct("RedisTier")
            .field("namespace", &config.namespace)
            .field("timeout", &config.timing.timeout)
            .field("lease", &config.lease)
            .field("max_lease_wait", &config.max_lease_wait)
            .field("heartbeat", &config.timing.heartbeat)
            .field("time_to_live", &config.time_to_live)
            .field("max_value_size", &config.max_value_size)
            .field("value_version", &config.value_version)
            .finish_non_exhaustive()
    }
}
