//! The size bound, and weak and soft references.

#[path = "../support/mod.rs"]
mod support;

mod adapting;
mod bound;
mod lru;
mod miss_cost;
mod policy;
mod soft_values;
mod weak_references;
