//! Knowing which job the calling code belongs to.

use std::cell::Cell;
use std::mem::ManuallyDrop;
use std::pin::pin;

use super::graph::Job;
use crate::error::{Error, catch};

thread_local! {
    /// The job that this thread is polling. It is empty between polls, so it needs no destructor,
    /// and without one it can still be used while the thread is ending.
    static CURRENT: ManuallyDrop<Cell<Option<Job>>> = const { ManuallyDrop::new(Cell::new(None)) };
}

/// Replaces this thread's job, and returns the former one.
#[inline]
pub(crate) fn swap_current(job: Option<Job>) -> Option<Job> {
    CURRENT.with(|current| current.replace(job))
}

impl Job {
    /// The job that the calling code is part of, if any.
    #[inline]
    pub(crate) fn current() -> Option<Self> {
        let job = swap_current(None)?;
        swap_current(Some(job.clone()));
        Some(job)
    }

    /// Runs code as part of this job.
    #[inline]
    pub(crate) fn enter<T>(&self, code: impl FnOnce() -> T) -> T {
        struct Restore(Option<Job>);
        impl Drop for Restore {
            #[inline]
            fn drop(&mut self) {
                swap_current(self.0.take());
            }
        }
        let _outer = Restore(swap_current(Some(self.clone())));
        code()
    }

    /// Runs user code as part of this job, and turns its panic into an error.
    #[inline]
    pub(crate) fn run<T>(&self, user_code: impl FnOnce() -> T) -> Result<T, Error> {
        catch(|| self.enter(user_code))
    }

    /// Like [`run`](Self::run), for every poll of a future.
    pub(crate) async fn drive<T>(&self, user_code: impl Future<Output = T>) -> Result<T, Error> {
        let mut user_code = pin!(user_code);
        std::future::poll_fn(|cx| match self.run(|| user_code.as_mut().poll(cx)) {
            Ok(poll) => poll.map(Ok),
            Err(panic) => Err(panic).into(),
        })
        .await
    }
}
