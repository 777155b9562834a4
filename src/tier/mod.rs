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
//! | [`supervisor`] | the cache's task: it applies messages, and delivers what is pending |
//! | [`search`], [`round`], [`fill`] | a miss: reading a copy, or taking a lease and sharing the result |
//! | [`invalidate`] | telling the other processes of a change |
//! | [`state`] | what those share |
//! | [`pending`], [`tags`] | the invalidations that a cache remembers |
//! | [`redis`] | connections, topologies and stored forms |

mod adapter;
mod config;
mod fill;
mod invalidate;
mod pending;
mod redis;
mod round;
mod search;
mod state;
mod supervisor;
mod tags;

pub use config::RedisTier;
