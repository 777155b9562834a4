//! Naming a job, and knowing which one the calling code belongs to.

use std::cell::Cell;
use std::pin::pin;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::error::{Error, catch};
use crate::util::sync::CURRENT_JOB;

/// Unique within the process, since a cycle can run through several caches.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct JobId(pub(super) u64);

impl JobId {
    #[inline]
    pub fn new() -> Self {
        // Threads draw ids a block at a time, to keep a shared counter off the miss path.
        const BLOCK: u64 = 1 << 16;
        static NEXT_BLOCK: AtomicU64 = AtomicU64::new(BLOCK);
        thread_local!(static NEXT: Cell<u64> = const { Cell::new(0) });

        let mut id = NEXT.get();
        if id.is_multiple_of(BLOCK) {
            id = NEXT_BLOCK.fetch_add(BLOCK, Relaxed);
        }
        NEXT.set(id + 1);
        Self(id)
    }

    /// The job that the calling code is part of, if any.
    #[inline]
    pub fn current() -> Option<Self> {
        Some(Self(CURRENT_JOB.get())).filter(|job| job.0 != 0)
    }

    /// Runs code as part of this job.
    #[inline]
    pub fn enter<T>(self, code: impl FnOnce() -> T) -> T {
        struct Restore(u64);
        impl Drop for Restore {
            #[inline]
            fn drop(&mut self) {
                CURRENT_JOB.set(self.0);
            }
        }
        let _outer = Restore(CURRENT_JOB.replace(self.0));
        code()
    }

    /// Runs user code as part of this job, and turns its panic into an error.
    #[inline]
    pub fn run<T>(self, user_code: impl FnOnce() -> T) -> Result<T, Error> {
        catch(|| self.enter(user_code))
    }

    /// Like [`run`](Self::run), for every poll of a future.
    pub async fn drive<T>(self, user_code: impl Future<Output = T>) -> Result<T, Error> {
        let mut user_code = pin!(user_code);
        std::future::poll_fn(|cx| match self.run(|| user_code.as_mut().poll(cx)) {
            Ok(poll) => poll.map(Ok),
            Err(panic) => Err(panic).into(),
        })
        .await
    }
}
