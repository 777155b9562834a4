//! Whether anybody waits for a job's results, which decides how soon it gets a permit.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use crate::util::sync::interleave;

/// Some callers who wait for a result.
#[derive(Clone, Copy, Default)]
pub(super) struct Waiters {
    pub count: usize,
    /// Whether a miss has joined them. That stays true after it has left.
    pub has_miss: bool,
}

/// The waiters of all the promises that one job owes.
///
/// It is one word, so that of a waiter and a limiter that come at the same moment, one is sure to see
/// the other.
#[derive(Default)]
pub(super) struct Demand(AtomicUsize);

const WATCHED: usize = 1;
const HAS_MISS: usize = 2;
const ONE_WAITER: usize = 4;

impl Demand {
    /// Returns whether a limiter has to be told.
    #[inline]
    pub(super) fn add(&self, waiters: Waiters) -> bool {
        let is_first_miss = waiters.has_miss && self.0.fetch_or(HAS_MISS, SeqCst) & HAS_MISS == 0;
        interleave();
        let before = self.0.fetch_add(waiters.count * ONE_WAITER, SeqCst);
        before & WATCHED != 0 && (is_first_miss || before < ONE_WAITER)
    }

    /// Returns whether a limiter has to be told.
    #[inline]
    pub(super) fn remove(&self, count: usize) -> bool {
        let before = self.0.fetch_sub(count * ONE_WAITER, SeqCst);
        before & WATCHED != 0 && before / ONE_WAITER == count
    }

    /// From now on, a limiter wants to hear when the first waiter comes or the last one leaves.
    pub(super) fn watch(&self) {
        self.0.fetch_or(WATCHED, SeqCst);
    }

    pub(super) fn waiters(&self) -> Waiters {
        let word = self.0.load(SeqCst);
        Waiters {
            count: word / ONE_WAITER,
            has_miss: word & HAS_MISS != 0,
        }
    }
}
