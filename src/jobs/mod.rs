//! Who waits for whom.
//!
//! A job is one call of a loader, a writer or the async listener. Any of them may call a cache, and
//! so come to wait for another job. Knowing those waits turns a cycle into
//! [`Recursive`](crate::ErrorKind::Recursive), and keeps a limit on loads from deadlocking.
//!
//! # The wait-for graph
//!
//! An edge from one node to another says that the first waits for the second.
//!
//! | From | To | For as long as |
//! |---|---|---|
//! | a job | a [`Waitlist`] | the job waits for that result |
//! | a waitlist | the job that owes its result | the result is owed |
//! | a write or an update | the one ahead of it for the same key | it waits for its turn |
//! | a queued job | its cache's [`Limiter`] | it waits for a permit |
//! | a limiter | each job that is using one of its permits | that job has not ended or lent the permit |
//!
//! A caller that is not itself a job adds no edge, so an ordinary miss never touches the graph.
//!
//! Take a limit of one, and a loader for key 2 that gets key 1. The nested `get` adds the edges
//! `job 2 → waitlist 1 → job 1`. Job 1 then queues, which adds `job 1 → limiter`, and the limiter
//! already waits for job 2. That is a cycle through a limiter, so job 2 lends its permit to job 1.
//! If the loader for key 1 now gets key 2, its edge closes a cycle with no limiter on it. Nothing can
//! break that one, so the `get` fails with `Recursive`.
//!
//! # Invariants
//!
//! 1. **The graph has no lock of its own.** Each node keeps its edges under its own lock, so jobs
//!    that have nothing to do with each other share nothing. Only a segment's lock, a limiter's, a
//!    waitlist's or a key queue's is ever held while a node's is taken, and a node's is held for no call.
//! 2. **An edge is added first, and checked afterwards.** Whichever edge of a cycle comes last, the
//!    thread that added it therefore sees all the others. The check may be left out for an edge to a
//!    job that waits for nothing, or from one that nobody waits for.
//! 3. **A cycle is confirmed before it is acted on.** A search reads one node at a time, so it may
//!    join up edges that never existed together. A removed edge never comes back, so if all are still
//!    there after the search, the cycle is real.
//! 4. **A check costs no more than twice its smaller side.** It searches from both ends of the new
//!    edge by turns, and stops when either runs out. That is what keeps long chains linear.
//!
//! `graph` has the nodes and edges, and finds and breaks cycles. `waitlist` puts a result's waiters in
//! it. `limiter` hands out permits, and `queue` chooses which call goes next.

mod graph;
mod limiter;
mod queue;
mod waitlist;

pub(crate) use graph::{Edge, Job, JobSet};
#[cfg(test)]
pub(crate) use graph::{no_job_waits, swap_current};
pub(crate) use limiter::{CallEnd, Limiter, OnStall, Permit};
pub(crate) use queue::Purpose;
pub(crate) use waitlist::{Wait, Waitlist};
