//! An async loading cache for Tokio services.

#![forbid(unsafe_code)]

mod config_error;
mod eviction;
mod lists;
mod settings;

pub use config_error::ConfigError;
