//! An async loading cache for Tokio services.

#![forbid(unsafe_code)]

mod config_error;
mod eviction;
mod lists;
mod memory;
mod settings;
mod spec;

pub use config_error::ConfigError;
pub use spec::CacheSpec;
mod shim;
mod error;
mod striped;
mod stats;
mod clock;
mod hasher;
mod jobs;
mod runtime;
mod expiry;
mod store;
mod load;
mod write;
mod maintenance;
