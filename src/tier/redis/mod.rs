//! Speaking to Redis. Everything here deals in bytes, and knows nothing of the cache.
//!
//! From the top down:
//!
//! | Module | Job |
//! |---|---|
//! | [`remote`] | what one cache asks of its namespace |
//! | [`commands`], [`wire`] | the calls and the bytes of the two stored forms |
//! | [`link`] | the connections that caches share, and redirections |
//! | [`sentinel`], [`cluster`] | finding the primaries |
//! | [`router`] | the primaries in use. Each has a node and a subscription |
//! | [`subscription`] | hearing invalidations, and the heartbeat |
//! | [`node`], [`batch`], [`call`] | one server's calls: queueing, batching, time limits and health |
//! | [`handshake`], [`endpoint`] | opening a connection |

mod batch;
mod call;
mod cluster;
mod commands;
mod context;
mod endpoint;
mod fault;
mod handshake;
mod link;
mod node;
mod remote;
mod router;
mod sentinel;
mod subscription;
mod wire;

pub(super) use commands::{Fill, Lookup, Want};
pub(super) use context::{RETRY, Timing};
pub(super) use endpoint::CredentialsProvider;
pub(super) use fault::{Fault, FaultKind, NOT_STANDALONE};
pub(super) use link::{Deployment, Topology};
pub(super) use remote::{Effort, LARGEST_KEY, Messages, Remote};
pub(super) use wire::{
    COPY_OVERHEAD, Content, EncodedKey, Holder, Message, NewCopy, StoredCopy, TagMark, random_id,
};
