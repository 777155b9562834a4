//! An async loading cache for Tokio services.

#![forbid(unsafe_code)]

// From the top layer down. A module imports only from the groups below its own.
mod builder;

mod cache;

mod maintenance;

mod load;
#[cfg(feature = "redis")]
mod redis;
mod write;

#[cfg_attr(not(feature = "redis"), allow(dead_code))]
mod tier;

mod store;

mod eviction;
mod expiry;
mod jobs;
mod runtime;
mod spec;

mod clock;
mod config_error;
mod error;
mod hasher;
mod lists;
mod memory;
mod prefetch;
mod settings;
mod shim;
mod stats;
mod striped;

#[cfg(test)]
mod model;
#[cfg(test)]
mod schedules;
#[cfg(test)]
mod test_env;

/// Loaders made from closures that return an `Option`, are not async, or take no key.
pub mod loader {
    pub use crate::load::{blocking, optional, supplier};
}

/// Put this on an implementation of a loader or writer trait.
pub use async_trait::async_trait;
pub use builder::CacheBuilder;
pub use cache::{AsyncCache, AsyncLoadingCache, Iter, Policy};
pub use clock::{Clock, ManualClock};
pub use config_error::ConfigError;
pub use error::{BatchWriteError, BoxError, Error, ErrorKind};
pub use expiry::Expiry;
pub use hasher::DefaultHashBuilder;
pub use load::{AsyncBulkCacheLoader, AsyncCacheLoader, Batch};
#[cfg(feature = "redis")]
pub use redis::RedisTier;
pub use spec::CacheSpec;
pub use stats::CacheStats;
pub use store::RemovalCause;
pub use write::CacheWriter;

#[cfg(all(doctest, feature = "redis"))]
#[doc = include_str!("../docs/redis.md")]
struct RedisPage;
