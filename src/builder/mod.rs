//! The builder: its start, and its three ways to finish.

mod options;
mod validate;

use std::fmt;
use std::hash::{BuildHasher, Hash};
use std::sync::Arc;

use tokio::runtime::Handle;

use crate::cache::{AsyncCache, AsyncLoadingCache};
use crate::clock::{Clock, Timeline};
use crate::config_error::ConfigError;
use crate::context::CacheContext;
use crate::hasher::DefaultHashBuilder;
use crate::load::{AsyncBulkCacheLoader, AsyncCacheLoader, Fetcher, Loader, Loads};
use crate::maintenance::{Maintenance, PressureSignal};
use crate::runtime::Spawner;
use crate::settings::Settings;
use crate::shared_tier::TierOpener;
use crate::spec::CacheSpec;
use crate::store::{Hooks, Keys, Store};
use crate::write::{CacheWriter, Writes};

/// Configures a cache. With no options it is unbounded, and nothing expires.
///
/// A builder is `Clone`, so one can make many independent caches. An option that is set twice keeps
/// its last value. One that conflicts with another, or lacks one that it needs, is a [`ConfigError`].
///
/// ```
/// use larder::CacheBuilder;
/// use std::time::Duration;
///
/// let squares = CacheBuilder::new()
///     .maximum_size(10_000)
///     .expire_after_write(Duration::from_secs(600))
///     .refresh_after_write(Duration::from_secs(60))
///     .build(|n: u64| async move { Ok(n * n) })?;
/// # Ok::<(), larder::ConfigError>(())
/// ```
#[must_use = "a builder does nothing until it is built"]
pub struct CacheBuilder<K, V, S = DefaultHashBuilder> {
    settings: Settings,
    parts: Parts<K, V>,
    hasher: S,
}

/// The options that are code, and so cannot be in a spec.
struct Parts<K, V> {
    hooks: Hooks<K, V>,
    writer: Option<Arc<dyn CacheWriter<K, V>>>,
    tier: Option<Arc<dyn TierOpener<K, V>>>,
    clock: Option<Arc<dyn Clock>>,
    runtime: Option<Handle>,
    pressure: Option<PressureSignal>,
}

impl<K, V> CacheBuilder<K, V> {
    /// A builder with no options set.
    pub fn new() -> Self {
        Self::from(CacheSpec::default())
    }

    /// A builder with the options of a [spec](CacheSpec). More can follow, and override these.
    ///
    /// ```
    /// let cache = larder::CacheBuilder::from_spec("maximumSize=500, expireAfterWrite=1h30m")?
    ///     .build(|n: u64| async move { Ok(n * n) })?;
    /// assert_eq!(cache.policy().maximum(), Some(500));
    /// # Ok::<(), larder::ConfigError>(())
    /// ```
    ///
    /// # Errors
    ///
    /// If the text is not a valid spec. The error quotes the item at fault.
    pub fn from_spec(spec: &str) -> Result<Self, ConfigError> {
        spec.parse::<CacheSpec>().map(Self::from)
    }
}

impl<K, V, S> CacheBuilder<K, V, S>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    S: BuildHasher + Clone + Send + Sync + 'static,
{
    /// Builds a cache that loads one key at a time. It needs no runtime until it is used.
    ///
    /// A closure takes the key by value, and returns a future of `Result<V, BoxError>`. That future
    /// cannot borrow from the closure, so clone what it needs first. For other shapes, see
    /// [`loader`](crate::loader) and [`AsyncCacheLoader`].
    ///
    /// ```
    /// # #[derive(Clone)] struct Database;
    /// # impl Database { async fn name(&self, _: u64) -> std::io::Result<String> { Ok("".into()) } }
    /// # let db = Database;
    /// let names = larder::CacheBuilder::new().build(move |id: u64| {
    ///     let db = db.clone();
    ///     async move { Ok(db.name(id).await?) }
    /// })?;
    /// # Ok::<(), larder::ConfigError>(())
    /// ```
    ///
    /// # Errors
    ///
    /// If options conflict, are out of range, or lack others that they need. The error names them.
    pub fn build(
        self,
        loader: impl AsyncCacheLoader<K, V>,
    ) -> Result<AsyncLoadingCache<K, V, S>, ConfigError> {
        let fetcher = Fetcher::new(loader, self.parts.hooks.measure().as_ref());
        self.assemble(Some(Loader::Single(fetcher)))
            .map(AsyncLoadingCache)
    }

    /// Builds a cache that loads many keys in one call.
    ///
    /// ```
    /// let squares = larder::CacheBuilder::new().build_bulk(|numbers: Vec<u64>| async move {
    ///     Ok(numbers.into_iter().map(|n| (n, n * n)))
    /// })?;
    /// # Ok::<(), larder::ConfigError>(())
    /// ```
    ///
    /// # Errors
    ///
    /// As for [`build`](Self::build).
    pub fn build_bulk(
        self,
        loader: impl AsyncBulkCacheLoader<K, V>,
    ) -> Result<AsyncLoadingCache<K, V, S>, ConfigError> {
        self.assemble(Some(Loader::bulk(loader)))
            .map(AsyncLoadingCache)
    }

    /// Builds a cache with no loader, to be filled by `insert`, `write` and `get_with`.
    ///
    /// ```
    /// let sessions = larder::CacheBuilder::<u64, String>::new().build_manual()?;
    /// # Ok::<(), larder::ConfigError>(())
    /// ```
    ///
    /// # Errors
    ///
    /// As for [`build`](Self::build). The options for refreshing and batching need a loader.
    pub fn build_manual(self) -> Result<AsyncCache<K, V, S>, ConfigError> {
        self.assemble(None)
    }

    fn assemble(self, loader: Option<Loader<K, V>>) -> Result<AsyncCache<K, V, S>, ConfigError> {
        let Self {
            settings,
            parts,
            hasher,
        } = self;
        validate::check(&settings, &parts, loader.as_ref())?;
        let pressure = match parts.pressure {
            None if settings.soft_values => Some(validate::system_pressure()?),
            given => given,
        };

        let keys = Keys::new(hasher.clone(), parts.hooks.weak_keys);
        let (spawner, timeline) = (Spawner::new(parts.runtime), Timeline::new(parts.clock));
        let context = CacheContext::new(settings, spawner, timeline);
        let store = Arc::new(Store::new(
            context.clone(),
            parts.hooks,
            keys,
            loader.is_some(),
        ));
        let tier = parts
            .tier
            .map(|tier| tier.open(context.clone(), store.clone()));
        let loads = Arc::new(Loads::new(
            context.clone(),
            store.clone(),
            loader,
            tier.clone(),
        ));
        let writes = Writes::new(context, store, parts.writer, tier);
        let maintenance = Maintenance::start(loads.clone(), pressure);
        Ok(AsyncCache::new(hasher, loads, writes, maintenance))
    }
}

impl<K, V> Default for CacheBuilder<K, V> {
    fn default() -> Self {
        Self::new()
    }
}

impl<K, V> From<CacheSpec> for CacheBuilder<K, V> {
    fn from(spec: CacheSpec) -> Self {
        Self {
            settings: spec.into_settings(),
            parts: Parts {
                hooks: Hooks::default(),
                writer: None,
                tier: None,
                clock: None,
                runtime: None,
                pressure: None,
            },
            hasher: DefaultHashBuilder::default(),
        }
    }
}

impl<K, V, S: Clone> Clone for CacheBuilder<K, V, S> {
    fn clone(&self) -> Self {
        let Parts {
            hooks,
            writer,
            tier,
            clock,
            runtime,
            pressure,
        } = &self.parts;
        Self {
            settings: self.settings.clone(),
            parts: Parts {
                hooks: hooks.clone(),
                writer: writer.clone(),
                tier: tier.clone(),
                clock: clock.clone(),
                runtime: runtime.clone(),
                pressure: pressure.clone(),
            },
            hasher: self.hasher.clone(),
        }
    }
}

/// Shows the options that are set, by their method names.
impl<K, V, S> fmt::Debug for CacheBuilder<K, V, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Parts {
            hooks,
            writer,
            tier,
            clock,
            runtime,
            pressure,
        } = &self.parts;
        let mut builder = f.debug_struct("CacheBuilder");
        self.settings.show(&mut builder);
        for (option, is_set) in [
            ("weigher", hooks.weigher.is_some()),
            ("miss_cost", hooks.miss_cost.is_some()),
            ("tags", hooks.tagger.is_some()),
            ("expire_after", hooks.expiry.is_some()),
            ("removal_listener", hooks.listener.is_some()),
            ("async_removal_listener", hooks.async_listener.is_some()),
            ("writer", writer.is_some()),
            ("shared_tier", tier.is_some()),
            ("clock", clock.is_some()),
            ("runtime", runtime.is_some()),
            ("memory_pressure", pressure.is_some()),
        ] {
            if is_set {
                builder.field(option, &format_args!(".."));
            }
        }
        builder.finish()
    }
}
