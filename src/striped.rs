//! A value kept once per group of threads, so that threads do not share its cache line.

use std::num::NonZero;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crossbeam_utils::CachePadded;

/// Asking the system is slow: it reads cgroup files.
pub(crate) static CORES: LazyLock<usize> =
    LazyLock::new(|| std::thread::available_parallelism().map_or(1, NonZero::get));

static THREADS_SEEN: AtomicUsize = AtomicUsize::new(0);

thread_local! {
    static THREAD_NUMBER: usize = THREADS_SEEN.fetch_add(1, Relaxed);
}

pub(crate) struct Striped<T>(Box<[CachePadded<T>]>);

impl<T> Striped<T> {
    pub fn new(mut make: impl FnMut() -> T) -> Self {
        let stripes = (*CORES * 2).next_power_of_two().max(8);
        Self((0..stripes).map(|_| CachePadded::new(make())).collect())
    }

    /// The calling thread's stripe.
    #[inline]
    pub fn local(&self) -> &T {
        &self.0[THREAD_NUMBER.with(|number| *number) & (self.0.len() - 1)]
    }

    pub fn iter(&self) -> impl Iterator<Item = &T> {
        self.0.iter().map(|stripe| &**stripe)
    }
}
