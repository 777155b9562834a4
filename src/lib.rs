//! An async loading cache for Tokio services.
//!
//! Give it a function that fetches a value, and it calls that once for each missing key, however
//! many tasks ask. It can batch those calls, refresh values in the background, expire and evict
//! them, and write through to their source.
//!
//! ```
//! use larder::{BoxError, CacheBuilder};
//! use std::time::Duration;
//!
//! #[tokio::main]
//! async fn main() -> Result<(), BoxError> {
//!     let users = CacheBuilder::new()
//!         .maximum_size(10_000)
//!         .expire_after_write(Duration::from_secs(600))
//!         .refresh_after_write(Duration::from_secs(60))
//!         .build(|id: u64| async move { Ok(format!("user {id}")) })?;
//!
//!     assert_eq!(users.get(&7).await?, "user 7"); // a load
//!     assert_eq!(users.get(&7).await?, "user 7"); // a hit
//!     Ok(())
//! }
//! ```
//!
//! A cache is cheap to clone, and its clones share it. A read clones the value, so put a large one in
//! an [`Arc`](std::sync::Arc).
//!
//! # Where to look
//!
//! | To | See |
//! |---|---|
//! | set the options, in code or from text | [`CacheBuilder`], [`CacheSpec`] |
//! | read through a loader | [`AsyncLoadingCache`], [`AsyncCacheLoader`], [`loader`] |
//! | load with code that borrows, or has its own error type | [`AsyncCache::get_or_try_init`] |
//! | load many keys in one query | [`AsyncBulkCacheLoader`], [`CacheBuilder::batch_window`] |
//! | insert, update or invalidate | [`AsyncCache`], [`AsyncCache::update`], [`CacheBuilder::tags`] |
//! | learn a value's origin and age, or reload one that is unfit | [`AsyncCache::entry`] |
//! | give each entry its own lifetime | [`Expiry`], [`EntrySelector::expire_after`] |
//! | ride out a failing source | [`CacheBuilder::stale_if_error`], [`CacheBuilder::load_timeout`] |
//! | keep the cache equal to its source | [`CacheWriter`] |
//! | start warm after a restart | [`AsyncCache::snapshot`] |
//! | see what the cache does | [`CacheStats`], [`CacheBuilder::removal_listener`] |
//! | retune it while it runs, or shut it down | [`Policy::apply`], [`AsyncCache::close`] |
//! | test without waiting | Tokio's paused time, or [`ManualClock`] |
//!
//! The [`guide`] has a page on each of these with its limits. It also has [recipes](guide::recipes) for
//! axum, sqlx and other libraries, and a page on [migrating](guide::migration) from moka.
//!
//! # Consistency
//!
//! - **Concurrent requests for a key share one load**, and its outcome. A value is stored before any
//!   of them wakes. By default an error is not cached.
//! - **Any read is safe to cancel.** The cache's own load finishes and is stored even if its callers are
//!   dropped. A load that runs in its caller passes to one of those who are waiting for it.
//! - **A write wins over a load.** After an insert, a write or an invalidation has returned, no new read
//!   gets the old value, or the result of a load that began before. Those who were already waiting
//!   for that load still get its value.
//! - **An expired value is never returned**, swept or not, unless
//!   [`stale_if_error`](CacheBuilder::stale_if_error) asks for it. One that is only due for a refresh
//!   is returned while it reloads.
//! - **Each key changes atomically, and on its own.** A call for many keys, or an iteration, is not
//!   a transaction.
//! - **A panic in a loader, a writer or a listener** fails that one call, and leaves no key stuck.
//!   None of the three runs under a lock, so they may call the cache.
//!
//! All of this holds within one cache. It learns of a change to the source only when it is told, or
//! when the value is refreshed or expires.
//!
//! # Features
//!
//! None is on by default.
//!
//! | Feature | Adds |
//! |---|---|
//! | `serde` | `Serialize` and `Deserialize` for [`CacheSpec`] and [`SavedEntry`] |
//! | `metrics` | publishing of a named cache's statistics through the `metrics` crate |
//! | `redis` | `RedisTier` and `CacheBuilder::shared_tier`: processes share loads and invalidations |
//! | `redis-tls` | `redis`, and `rediss://` URLs by way of rustls |

#![forbid(unsafe_code)]
#![warn(unreachable_pub)]
#![cfg_attr(docsrs, feature(doc_cfg))]

// The layers, from the top down. A module imports only from the groups below its own. In the last
// group one may also use another, but never both ways.
mod moka_names;

mod builder;

mod cache;

mod maintenance;

mod load;
#[cfg(feature = "redis")]
mod tier;
mod update;

mod write;

mod flight;
mod shared_tier;

mod invalidate;
mod snapshot;

mod scan;

mod store;

mod outcome;

mod entry;

mod eviction;
mod expiry;
mod jobs;

mod context;

mod runtime;
mod spec;

mod clock;
mod config_error;
mod error;
mod hasher;
mod key;
mod memory;
#[cfg(feature = "metrics")]
mod metrics;
mod settings;
mod stats;
mod util;

#[cfg(any(doc, doctest))]
#[path = "pages.rs"]
pub mod guide;
#[cfg(test)]
mod tests;

/// Loaders made from closures that return an `Option`, are not async, or take no key.
pub mod loader {
    pub use crate::load::{blocking, optional, supplier};
}

/// Put this on an implementation of a loader or writer trait.
pub use async_trait::async_trait;
pub use builder::CacheBuilder;
pub use cache::{AsyncCache, AsyncLoadingCache, EntrySelector, Policy, ReloadSelector};
pub use clock::{Clock, ManualClock};
pub use config_error::ConfigError;
pub use entry::{Entry, Origin};
/// Implement this to look a key up by its borrowed parts, with [`AsyncCache::get_equivalent`].
pub use equivalent::Equivalent;
pub use error::{BatchWriteError, BoxError, Error, ErrorKind};
pub use expiry::Expiry;
pub use hasher::DefaultHashBuilder;
pub use load::{AsyncBulkCacheLoader, AsyncCacheLoader, Batch};
pub use scan::Iter;
pub use settings::EvictionPolicy;
pub use snapshot::SavedEntry;
pub use spec::CacheSpec;
pub use stats::CacheStats;
pub use store::RemovalCause;
#[cfg(feature = "redis")]
pub use tier::RedisTier;
pub use update::{Update, Updated};
pub use write::CacheWriter;
