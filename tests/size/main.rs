//! The size bound, and weak and soft references.

#[path = "../support/mod.rs"]
mod support;

mod bound;
mod miss_cost;
mod policy;
mod soft_values;
mod weak_references;
