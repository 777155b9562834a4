//! The tier that many processes share, on Redis.
//!
//! Three rules keep stale values out:
//!
//! 1. A change drops the shared copy *before* the local one, so the local one cannot be refilled
//!    from it. Until a change has been delivered, this cache does not read its key from Redis.
//! 2. A copy is stored only under a lease that was taken *before* the source was read. Any
//!    invalidation since then has ended that lease.
//! 3. A cache that may have missed a message drops all its entries once it can hear again.
//!
//! From the top down:
//!
//! | Module | Job |
//! |---|---|
//! | [`config`] | the public [`RedisTier`] |
//! | [`adapter`] | turns keys and values into bytes and back. Nothing below it is generic |
//! | [`search`], [`fill`] | a miss: reading a copy, or taking a lease and sharing the result |
//! | [`state`] | one cache's tier: telling the others of a change, and the task that hears theirs |
//! | [`invalidations`] | the invalidations that a cache remembers |
//!
//! The rest speaks to Redis. It deals in bytes, and knows nothing of the cache:
//!
//! | Module | Job |
//! |---|---|
//! | [`remote`] | what one cache asks of its namespace |
//! | [`deployment`] | the links that caches share, and finding the primaries |
//! | [`router`] | the primaries in use, and redirections. Each primary has a node and a subscription |
//! | [`subscription`] | hearing invalidations, and the heartbeat |
//! | [`node`] | one server's calls: queueing, batching, time limits and health |
//! | [`commands`], [`wire`] | the calls and the bytes of the two stored forms |
//! | [`connection`] | faults, time limits, and opening a connection |

mod adapter;
mod commands;
mod config;
mod connection;
mod deployment;
mod fill;
mod invalidations;
mod node;
mod remote;
mod router;
mod search;
mod state;
mod subscription;
mod wire;

pub use config::RedisTier;
