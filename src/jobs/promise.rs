//! A result that one job owes to any number of waiters.

use std::pin::Pin;
use std::sync::{Arc, Weak};
use std::task::{Context, Poll};

use futures::channel::oneshot;
use futures::future::{FutureExt, Shared};

use super::graph::job_of;
use super::{Edge, JobId, Limiter, Owner};
use crate::error::{Error, ErrorKind};

/// Records that the calling job, if there is one, waits for `owner`. Fails if that is a cycle.
pub(crate) fn wait_for(owner: Weak<Owner>) -> Result<Option<Edge>, Error> {
    let Some(job) = JobId::current() else {
        return Ok(None);
    };
    let edge = Edge::checked(job, owner.clone()).ok_or(Error::new(ErrorKind::Recursive))?;
    if let Some(awaited) = job_of(&owner) {
        Limiter::edge_added(awaited);
    }
    Ok(Some(edge))
}

pub(crate) struct Promise<T> {
    sender: oneshot::Sender<T>,
    result: Shared<oneshot::Receiver<T>>,
    owner: Arc<Owner>,
}

impl<T: Clone> Promise<T> {
    pub fn new(job: JobId) -> Self {
        let (sender, receiver) = oneshot::channel();
        Self {
            sender,
            result: receiver.shared(),
            owner: Owner::new(job),
        }
    }

    pub fn owner(&self) -> &Arc<Owner> {
        &self.owner
    }

    pub fn subscribe(&self) -> Subscription<T> {
        Subscription {
            result: self.result.clone(),
            owner: Arc::downgrade(&self.owner),
        }
    }

    /// Wakes the waiters, or gives `result` back if none is left. Only they hold it afterwards.
    pub fn keep(self, result: T) -> Result<(), T> {
        drop((self.owner, self.result));
        self.sender.send(result)
    }
}

/// A claim on a promise's result. It is made under a lock, and turned into a [`Wait`] outside.
pub(crate) struct Subscription<T> {
    result: Shared<oneshot::Receiver<T>>,
    owner: Weak<Owner>,
}

impl<T> Subscription<T> {
    pub fn wait(self) -> Result<Wait<T>, Error> {
        Ok(Wait {
            _edge: wait_for(self.owner)?,
            result: self.result,
        })
    }
}

/// Resolves to the promised result, or to `Shutdown` if the promise was dropped.
pub(crate) struct Wait<T> {
    result: Shared<oneshot::Receiver<T>>,
    _edge: Option<Edge>,
}

impl<T: Clone> Future for Wait<T> {
    type Output = Result<T, Error>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let result = self.result.poll_unpin(cx);
        result.map_err(|_| Error::new(ErrorKind::Shutdown))
    }
}
