//! A handle to the runtime that tasks are spawned on: Tokio's, or shuttle's in schedule tests.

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
    pub fn current() -> Option<Self> {
        #[cfg(test)]
        if crate::tests::shuttle::is_running() {
            return Some(Self::Shuttle);
        }
        Handle::try_current().ok().map(Self::Tokio)
    }

    /// Whether [`current`](Self::current) would find one. Inside a task this avoids cloning the
    /// handle, whose reference count every worker shares.
    pub fn is_present() -> bool {
        tokio::task::try_id().is_some() || Self::current().is_some()
    }

    pub fn handle(&self) -> Option<&Handle> {
        match self {
            Self::Tokio(handle) => Some(handle),
            #[cfg(test)]
            Self::Shuttle => None,
        }
    }

    pub fn is(&self, other: &Self) -> bool {
        self.handle().map(Handle::id) == other.handle().map(Handle::id)
    }

    /// Such a runtime can have paused time, and runs tasks only while somebody blocks on it.
    pub fn is_current_thread(&self) -> bool {
        self.handle().map(Handle::runtime_flavor) == Some(RuntimeFlavor::CurrentThread)
    }

    /// Never call this under a lock: a runtime that has shut down drops `task` on the spot.
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        match self {
            Self::Tokio(handle) => drop(handle.spawn(task)),
            #[cfg(test)]
            Self::Shuttle => drop(crate::tests::shuttle::keeping_locals(|| {
                shuttle::future::spawn(task)
            })),
        }
    }
}
