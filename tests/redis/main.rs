//! The shared tier, against a real `redis-server` that each test starts for itself.
//!
//! Each cache stands for a process: it has its own connections, and shares nothing but Redis and the
//! source. Sockets need real time, so tests wait for conditions, with deadlines far beyond need.

mod bursts;
mod caller_loads;
mod cluster;
mod configuration;
mod containment;
mod convergence;
mod entries;
mod failover;
mod hosts;
mod invalidation;
mod leases;
mod outages;
mod reads;
mod sentinel;
mod sharing;
mod stored_form;
mod support;
mod tags;
#[cfg(feature = "redis-tls")]
mod tls;
mod upgrade;
