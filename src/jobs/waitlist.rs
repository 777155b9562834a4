//! The callers who wait for one result of a job, as the limiter and the wait-for graph see them.

use std::sync::Arc;

use super::graph::{Demand, Edge, Job};
use crate::error::Error;
use crate::util::sync::Mutex;

/// It is `None` once the result has been given.
pub(crate) struct Waitlist(Mutex<Option<Owed>>);

struct Owed {
    owner: Job,
    demand: Demand,
    /// The result's edge to its owner, made when a job first waits. Jobs wait for the result and not
    /// for its owner, so a batch that has answered a key is no longer waited for on that key's account.
    edge: Option<Edge>,
}

/// One caller's place on a waitlist, for as long as this lives.
pub(crate) struct Wait {
    list: Arc<Waitlist>,
    _edge: Option<Edge>,
}

impl Waitlist {
    pub(crate) fn new(owner: Job) -> Arc<Self> {
        Arc::new(Self(Mutex::new(Some(Owed {
            owner,
            demand: Demand::default(),
            edge: None,
        }))))
    }

    /// Adds the caller, with no lock held. If it `is_miss` and the job is a queued refresh, that then
    /// goes as a miss does. It fails if the caller is a job that the owner is waiting for.
    pub(crate) fn join(self: Arc<Self>, is_miss: bool) -> Result<Wait, Error> {
        let mut edge = None;
        if Job::is_current()
            && let Some(node) = self.node()
        {
            edge = node.wait_for()?;
        }
        if let Some(owed) = &mut *self.0.lock() {
            owed.demand.waiters += 1;
            owed.demand.has_miss |= is_miss;
            owed.owner.add_demand(1, is_miss);
        }
        Ok(Wait {
            list: self,
            _edge: edge,
        })
    }

    /// What stands for the result in the graph, if it is still owed.
    fn node(&self) -> Option<Job> {
        let mut owed = self.0.lock();
        let Owed { owner, edge, .. } = owed.as_mut()?;
        let edge = edge.get_or_insert_with(|| Edge::unchecked(&Job::new(), owner));
        Some(edge.hop().from.clone())
    }

    /// Hands the debt to another job, with all its waiters, in constant time.
    ///
    /// `owner` must not have started or queued. It then waits for nothing, so this closes no cycle.
    pub(crate) fn reassign(&self, owner: Job) {
        if let Some(owed) = &mut *self.0.lock() {
            owed.owner.remove_demand(owed.demand.waiters);
            owner.add_demand(owed.demand.waiters, owed.demand.has_miss);
            if let Some(edge) = &mut owed.edge {
                *edge = Edge::unchecked(&edge.hop().from, &owner);
            }
            owed.owner = owner;
        }
    }

    /// Ends every wait. The waiters stay counted, which tells the limiter that the work was not in vain.
    pub(crate) fn close(&self) {
        let owed = self.0.lock().take();
        if let Some(edge) = owed.and_then(|owed| owed.edge) {
            edge.hop().from.release_waiters();
        }
    }
}

impl Drop for Wait {
    fn drop(&mut self) {
        if let Some(owed) = &mut *self.list.0.lock() {
            owed.demand.waiters -= 1;
            owed.owner.remove_demand(1);
        }
    }
}
