//! Adding a wait to the graph, and breaking the cycles that it closes.

use super::graph::{Edge, Hop, Job};
use super::search::{Through, find_deadlock, find_path};
use crate::error::{Error, ErrorKind};

impl Job {
    /// Records that the calling job, if there is one, waits for this one. Fails if that is a cycle.
    #[inline]
    pub(crate) fn wait_for(&self) -> Result<Option<Edge>, Error> {
        let waiter = Self::current();
        waiter.map(|waiter| add_wait(&waiter, self)).transpose()
    }
}

/// Records that `waiter` waits for `awaited`, unless that closes a cycle which no loan can break.
pub(super) fn add_wait(waiter: &Job, awaited: &Job) -> Result<Edge, Error> {
    let recursive = || Err(Error::new(ErrorKind::Recursive));
    if waiter == awaited {
        return recursive();
    }
    let edge = Edge::unchecked(waiter, awaited);
    while let Some(cycle) = lend_permits(edge.hop()) {
        // Threads that close the same cycle at once take turns here, so that only one is refused.
        let nodes = cycle.iter().map(|hop| &hop.from);
        let first = nodes.min_by_key(|node| node.address()).unwrap_or(waiter);
        let _turn = first.lock_refusal();
        if cycle.iter().all(Hop::exists) {
            drop(edge);
            return recursive();
        }
    }
    Ok(edge)
}

/// Breaks the cycles that lead through a new edge and a limiter, by having permits lent. Returns a
/// cycle through the edge that has no limiter on it, if it finds one.
pub(super) fn lend_permits(new: &Hop) -> Option<Vec<Hop>> {
    let find_cycle = |through| {
        let mut cycle = find_path(&new.to, &new.from, through).filter(|_| new.exists())?;
        cycle.push(new.clone());
        Some(cycle)
    };
    loop {
        let cycle = find_cycle(Through::JobsAndLimiters)?;
        match limiters_on(&cycle) {
            0 => return Some(cycle),
            // The holder itself waits for the queued job, so it has no use for its permit meanwhile.
            1 => lend_on(&cycle),
            // The holder waits for a job in another cache's queue, and could get its answer while its
            // permit is lent out. To keep to the limit, it lends only if nothing else can move.
            _ => {
                if !new.from.is_limiter()
                    && !new.to.is_limiter()
                    && let Some(cycle) = find_cycle(Through::Jobs)
                {
                    return Some(cycle);
                }
                let deadlock = find_deadlock(&new.to)?;
                // One with no limiter is another thread's, which is about to refuse its wait.
                let has_limiter = limiters_on(&deadlock) > 0;
                lend_on(if has_limiter { &deadlock } else { &cycle });
            }
        }
    }
}

fn limiters_on(cycle: &[Hop]) -> usize {
    cycle.iter().filter(|hop| hop.to.is_limiter()).count()
}

/// Where the cycle runs from a queued job to a limiter and on to a holder, has the holder lend its
/// permit to that job. Does nothing if the cycle has changed, in which case the caller looks again.
fn lend_on(cycle: &[Hop]) {
    let mut pairs = cycle.iter().zip(cycle.iter().cycle().skip(1));
    if let Some((into, out)) = pairs.find(|(into, _)| into.to.is_limiter())
        && let Some((limiter, borrower)) = into.from.queue()
        && let Some((_, lender)) = out.to.queue()
        && cycle.iter().all(Hop::exists)
    {
        limiter.lend(lender, borrower);
    }
}

/// Some jobs, of which one can ask whether any waits for a given job.
#[derive(Clone, Default)]
pub(crate) struct JobSet(Job);

impl JobSet {
    /// The job is a member for as long as the result lives.
    pub(crate) fn insert(&self, job: &Job) -> Edge {
        Edge::unchecked(&self.0, job)
    }

    /// Records that the calling job, if there is one, waits for every member. Fails if that is a cycle.
    pub(crate) fn wait_for(&self) -> Result<Option<Edge>, Error> {
        self.0.wait_for()
    }

    /// Whether a member is `job`, or waits for it however indirectly.
    pub(crate) fn waits_for(&self, job: &Job) -> bool {
        find_path(&self.0, job, Through::Jobs).is_some()
    }
}
