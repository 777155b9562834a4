//! Limits and timeouts on loads, and loads that wait for each other.

#[path = "../support/mod.rs"]
mod support;

mod load_limit;
mod load_timeout;
mod nested_loads;
mod recursion;
