//! Who waits for whom.
//!
//! A job is one call of a loader, a writer or the async listener. Any of them may call a cache and
//! so come to wait for another job. Knowing those waits is what turns a cycle into
//! [`Recursive`](crate::ErrorKind::Recursive), and keeps a limit on loads from deadlocking.

mod graph;
mod job;
mod limiter;
mod promise;

pub(crate) use graph::{Edge, Owner, is_awaited_by};
pub(crate) use job::JobId;
pub(crate) use limiter::{Limiter, Permit, Priority};
pub(crate) use promise::{Promise, Subscription, Wait, wait_for};

#[cfg(test)]
pub(crate) fn no_job_waits() -> bool {
    graph::Graph::with(|graph| graph.is_empty())
}
