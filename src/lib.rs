//! An async loading cache for Tokio services.

#![forbid(unsafe_code)]

mod lists;
mod settings;
