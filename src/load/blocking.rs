//! A loader that runs on Tokio's blocking pool.
//!
//! A call can wait a long time for a thread, and must not begin once its load has timed out or its
//! cache has been dropped. Ending the load drops its future, which aborts the call. But that happens
//! only when the load's task next runs, so the pool's thread also checks a [`Cutoff`] for itself.
//!
//! A loader does not know its cache. So it leaves an empty cutoff in a thread-local, and the cache
//! fills that in as the poll returns. Other loaders pay only for the look at the thread-local.

use std::cell::Cell;
use std::mem::ManuallyDrop;
use std::sync::{Arc, OnceLock};

use tokio::runtime::Handle;
use tokio::task::{AbortHandle, JoinError};
use tokio::time::Instant;
use tracing::Span;

use super::loader::AsyncCacheLoader;
use crate::clock::tokio_now;
use crate::context::CacheContext;
use crate::error::BoxError;
use crate::jobs::Job;

thread_local! {
    /// It is empty between polls, so it needs no destructor, and works on a thread that is ending.
    static NEW_CUTOFF: ManuallyDrop<Cell<Option<Arc<Cutoff>>>> =
        const { ManuallyDrop::new(Cell::new(None)) };
}

/// A loader from a synchronous function, which runs on Tokio's blocking pool.
///
/// A call that is still waiting for a thread when its load times out, or its cache is dropped, never
/// starts. One that has started cannot be interrupted: it runs on, no longer counted by
/// `max_concurrent_loads`, and its result is dropped.
///
/// ```
/// use larder::{CacheBuilder, loader};
/// use std::path::PathBuf;
///
/// let files = CacheBuilder::new()
///     .build(loader::blocking(|path: PathBuf| Ok(std::fs::read_to_string(path)?)))?;
/// # Ok::<(), larder::ConfigError>(())
/// ```
pub fn blocking<K, V, F>(load: F) -> impl AsyncCacheLoader<K, V>
where
    K: Clone + Send + Sync + 'static,
    V: Send + Sync + 'static,
    F: Fn(K) -> Result<V, BoxError> + Send + Sync + 'static,
{
    let load = Arc::new(load);
    move |key: K| {
        let load = load.clone();
        async move {
            let runtime = Handle::try_current()?;
            let (cutoff, span) = (Cutoff::for_current_job(), Span::current());
            let call = runtime.spawn_blocking(move || {
                // The function is still part of this load, wherever it runs.
                let run = || span.in_scope(|| cutoff.job.enter(|| load(key)));
                (!cutoff.has_passed()).then(run)
            });
            let _abort = AbortOnDrop(call.abort_handle());
            match call.await.map_err(JoinError::try_into_panic) {
                Ok(Some(result)) => result,
                Err(Ok(panic)) => std::panic::resume_unwind(panic),
                // The load is about to end: by its timeout, or with its cache or its runtime.
                Ok(None) | Err(Err(_)) => std::future::pending().await,
            }
        }
    }
}

/// When it becomes too late for a call to begin.
struct Cutoff {
    job: Job,
    /// The load's cache, and its deadline if it has one.
    limits: OnceLock<(Arc<CacheContext>, Option<Instant>)>,
}

impl Cutoff {
    fn for_current_job() -> Arc<Self> {
        let current = Job::current();
        let is_in_job = current.is_some();
        let cutoff = Arc::new(Self {
            job: current.unwrap_or_default(),
            limits: OnceLock::new(),
        });
        if is_in_job {
            NEW_CUTOFF.with(|slot| slot.set(Some(cutoff.clone())));
        }
        cutoff
    }

    fn has_passed(&self) -> bool {
        self.limits.get().is_some_and(|(context, deadline)| {
            context.shutdown.is_closed() || deadline.is_some_and(|at| at <= tokio_now())
        })
    }
}

/// Gives its limits to the blocking call that the poll of `job` has just queued, if there is one.
#[inline]
pub(super) fn set_cutoff(
    job: &Job,
    context: &Arc<CacheContext>,
    deadline: impl FnOnce() -> Option<Instant>,
) {
    if let Some(cutoff) = NEW_CUTOFF.with(|slot| slot.take())
        && cutoff.job == *job
    {
        let _ = cutoff.limits.set((context.clone(), deadline()));
    }
}

/// Keeps a blocking call from starting. It has no effect on one that has started.
struct AbortOnDrop(AbortHandle);

impl Drop for AbortOnDrop {
    fn drop(&mut self) {
        self.0.abort();
    }
}
