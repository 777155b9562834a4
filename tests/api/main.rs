//! The shape of the API, the in-memory methods and configuration.

#[path = "../support/mod.rs"]
mod support;

mod call_sites;
mod configuration;
mod in_memory;
mod locks;
mod shapes;
mod spec;
mod surface;
mod update;
