//! A value kept once per thread, so that threads do not share its cache line.

use std::cell::Cell;
use std::collections::BTreeSet;
use std::num::NonZero;
use std::sync::{LazyLock, Mutex, PoisonError};

use crossbeam_utils::CachePadded;

/// Asking the system is slow: it reads cgroup files.
pub(crate) static CORES: LazyLock<usize> =
    LazyLock::new(|| std::thread::available_parallelism().map_or(1, NonZero::get));

/// The stripes that threads can have to themselves. Any further threads share [`COMMON`] others.
static PRIVATE: LazyLock<usize> = LazyLock::new(|| *CORES * 2 + 4);
const COMMON: usize = 4;

pub(crate) struct Striped<T> {
    private: Box<[CachePadded<T>]>,
    common: Box<[CachePadded<T>; COMMON]>,
}

impl<T> Striped<T> {
    pub fn new(mut make: impl FnMut() -> T) -> Self {
        Self {
            private: (0..*PRIVATE).map(|_| make().into()).collect(),
            common: Box::new(std::array::from_fn(|_| make().into())),
        }
    }

    /// The calling thread's stripe, if no other thread can be using it.
    #[inline]
    pub fn private(&self) -> Option<&T> {
        self.private.get(thread_number()).map(|stripe| &**stripe)
    }

    /// The calling thread's stripe, private or not.
    #[inline]
    pub fn local(&self) -> &T {
        self.private()
            .unwrap_or_else(|| &self.common[thread_number() % COMMON])
    }

    pub fn iter(&self) -> impl Iterator<Item = &T> {
        let stripes = self.private.iter().chain(self.common.iter());
        stripes.map(|stripe| &**stripe)
    }
}

const UNNUMBERED: usize = usize::MAX;
/// For a thread that has given its number back, and is still running destructors.
const EXITING: usize = usize::MAX - 1;

static NUMBERS: Mutex<Numbers> = Mutex::new(Numbers {
    issued: 0,
    returned: BTreeSet::new(),
});

thread_local! {
    static NUMBER: Cell<usize> = const { Cell::new(UNNUMBERED) };
    static LEASE: Lease = Lease::take();
}

/// A small number that no other live thread has.
#[inline]
fn thread_number() -> usize {
    #[cold]
    fn first_number() -> usize {
        NUMBER.set(LEASE.try_with(|lease| lease.0).unwrap_or(EXITING));
        NUMBER.get()
    }
    match NUMBER.get() {
        UNNUMBERED => first_number(),
        number => number,
    }
}

struct Numbers {
    issued: usize,
    returned: BTreeSet<usize>,
}

/// A thread's hold on its number. The lock orders one holder's writes before the next one's.
struct Lease(usize);

impl Lease {
    fn take() -> Self {
        let mut numbers = NUMBERS.lock().unwrap_or_else(PoisonError::into_inner);
        Self(numbers.returned.pop_first().unwrap_or_else(|| {
            numbers.issued += 1;
            numbers.issued - 1
        }))
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        NUMBER.set(EXITING);
        let mut numbers = NUMBERS.lock().unwrap_or_else(PoisonError::into_inner);
        numbers.returned.insert(self.0);
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Barrier;

    use super::*;

    #[test]
    fn live_threads_never_share_a_number() {
        let all_alive = Barrier::new(40);
        let number = || (thread_number(), all_alive.wait()).0;
        let numbers: BTreeSet<_> = std::thread::scope(|scope| {
            let threads: Vec<_> = (0..40).map(|_| scope.spawn(number)).collect();
            threads.into_iter().map(|t| t.join().unwrap()).collect()
        });
        assert_eq!(numbers.len(), 40);
    }

    #[test]
    fn the_numbers_of_ended_threads_are_used_again() {
        let numbers = (0..1000).map(|_| std::thread::spawn(thread_number).join().unwrap());
        assert!(numbers.collect::<BTreeSet<_>>().len() < 500);
    }
}
