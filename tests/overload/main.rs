//! Limits and timeouts on loads, and loads that wait for each other.

#[path = "../../benches/support/overload.rs"]
mod simulation;
#[path = "../support/mod.rs"]
mod support;

mod goodput;
mod idle_runtimes;
mod load_limit;
mod load_timeout;
mod long_chains;
mod nested_loads;
mod priority;
mod queue_bound;
mod recursion;
