//! A handle to the runtime that tasks are spawned on: Tokio's, or shuttle's in schedule tests.

use std::hash::{Hash, Hasher};

use futures::future::BoxFuture;
use tokio::runtime::{Handle, RuntimeFlavor};

/// Somewhere to spawn tasks.
#[derive(Clone)]
pub(crate) enum Runtime {
    Tokio(Handle),
    #[cfg(test)]
    Shuttle,
}

impl Runtime {
    /// The runtime of the calling thread.
    pub(crate) fn current() -> Option<Self> {
        #[cfg(test)]
        if crate::tests::shuttle::is_running() {
            return Some(Self::Shuttle);
        }
        Handle::try_current().ok().map(Self::Tokio)
    }

    /// Whether [`current`](Self::current) would find one. Inside a task this avoids cloning the
    /// handle, whose reference count every worker shares.
    #[inline]
    pub(crate) fn is_present() -> bool {
        is_in_task() || Self::current().is_some()
    }

    pub(crate) fn handle(&self) -> Option<&Handle> {
        match self {
            Self::Tokio(handle) => Some(handle),
            #[cfg(test)]
            Self::Shuttle => None,
        }
    }

    pub(crate) fn is(&self, other: &Self) -> bool {
        self.handle().map(Handle::id) == other.handle().map(Handle::id)
    }

    /// The runtime's id as a number, which Tokio shows only to a hasher.
    pub(crate) fn number(&self) -> u64 {
        struct Capture(u64);
        impl Hasher for Capture {
            fn write_u64(&mut self, number: u64) {
                self.0 = number;
            }
            fn write(&mut self, bytes: &[u8]) {
                let append = |number: u64, &byte| number.rotate_left(8) ^ u64::from(byte);
                self.0 = bytes.iter().rev().fold(self.0, append);
            }
            fn finish(&self) -> u64 {
                self.0
            }
        }
        let mut capture = Capture(0);
        if let Some(handle) = self.handle() {
            handle.id().hash(&mut capture);
        }
        capture.finish()
    }

    /// Such a runtime can have paused time, and runs tasks only while somebody blocks on it.
    pub(crate) fn is_current_thread(&self) -> bool {
        self.handle().map(Handle::runtime_flavor) == Some(RuntimeFlavor::CurrentThread)
    }

    /// Each type of `task` adds a copy of Tokio's task code to the binary, so box a generic one.
    ///
    /// Never call this under a lock that the task's `Drop` takes: a runtime that has shut down
    /// drops `task` on the spot.
    pub(crate) fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        match self {
            Self::Tokio(handle) => drop(handle.spawn(task)),
            #[cfg(test)]
            Self::Shuttle => drop(crate::tests::shuttle::keeping_locals(|| {
                shuttle::future::spawn(task)
            })),
        }
    }
}

/// Whether the calling code is part of a Tokio task. It is false in `block_on`.
#[inline]
pub(crate) fn is_in_task() -> bool {
    tokio::task::try_id().is_some()
}

/// Lets another worker run the task that the caller has just woken or spawned.
///
/// Tokio keeps that task in a slot that other workers cannot steal from, so it would wait until the caller
/// yields, and a caller who loops on the cache need never do so. Spawning an empty task moves it out of that
/// slot, and wakes an idle worker for it.
pub(crate) fn release_woken_task() {
    if is_in_task()
        && let Some(runtime) = Runtime::current().filter(|it| !it.is_current_thread())
    {
        let nothing: BoxFuture<'static, ()> = Box::pin(async {});
        runtime.spawn(nothing);
    }
}
