//! A value that gets one copy for each thread once it is busy, so that threads stop sharing its
//! cache line.
//!
//! Most caches are small and quiet, and a stripe for every core would be most of their memory. So
//! all threads start on one shared stripe. Only when that is used at a high rate is a table of
//! stripes made, and then only the threads that come along get one.

use std::cell::Cell;
use std::collections::BTreeSet;
use std::num::NonZero;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::sync::{LazyLock, Mutex, OnceLock, PoisonError};
use std::time::Instant;

use crossbeam_utils::CachePadded;

/// Asking the system is slow: it reads cgroup files.
pub(crate) static CORES: LazyLock<usize> =
    LazyLock::new(|| std::thread::available_parallelism().map_or(1, NonZero::get));

/// A value is busy once it is used [`BUSY_USES`] times within [`BUSY_MILLIS`]. Below that rate,
/// sharing a cache line costs under one percent of a core.
const BUSY_USES: u32 = 4096;
const BUSY_MILLIS: u32 = 50;

/// The most threads that have a stripe to themselves.
const MOST_PRIVATE: usize = 128;
/// The stripes at the start of the table, which any further threads share.
const COMMON: usize = 4;

type Stripe<T> = OnceLock<Box<CachePadded<T>>>;

pub(crate) struct Striped<T> {
    first: T,
    table: OnceLock<Box<[Stripe<T>]>>,
    make: Box<dyn Fn() -> T + Send + Sync>,
    rate: UseRate,
}

impl<T> Striped<T> {
    pub(crate) fn new(make: impl Fn() -> T + Send + Sync + 'static) -> Self {
        Self {
            first: make(),
            table: OnceLock::new(),
            make: Box::new(make),
            rate: UseRate::default(),
        }
    }

    /// The calling thread's stripe, if it has one that no other thread can be using.
    #[inline]
    pub(crate) fn private(&self) -> Option<&T> {
        let stripe = self.table.get()?.get(NUMBER.get() + COMMON)?;
        stripe.get().map(|stripe| &***stripe)
    }

    /// The calling thread's stripe, private or not.
    #[inline]
    pub(crate) fn local(&self) -> &T {
        self.private().unwrap_or_else(|| self.shared_or_new())
    }

    fn shared_or_new(&self) -> &T {
        let Some(table) = self.table.get() else {
            if self.rate.count_use() {
                let length = COMMON + (*CORES * 2 + 4).min(MOST_PRIVATE);
                let empty_table = || (0..length).map(|_| OnceLock::new()).collect();
                self.table.get_or_init(empty_table);
            }
            return &self.first;
        };
        let number = thread_number();
        let private = table.get(number + COMMON);
        let stripe = private.unwrap_or(&table[number % COMMON]);
        stripe.get_or_init(|| Box::new((self.make)().into()))
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &T> {
        let table = self.table.get().into_iter().flatten();
        let stripes = table.filter_map(|stripe| Some(&***stripe.get()?));
        std::iter::once(&self.first).chain(stripes)
    }
}

/// A rough measure of how often a value is used. Racing threads may lose counts, which only delays
/// the verdict.
#[derive(Default)]
struct UseRate {
    uses: AtomicU32,
    /// When the count last started from zero, in milliseconds that wrap around.
    since: AtomicU32,
}

impl UseRate {
    /// Returns whether the value has turned out to be busy.
    fn count_use(&self) -> bool {
        static ORIGIN: LazyLock<Instant> = LazyLock::new(Instant::now);
        let now = || ORIGIN.elapsed().as_millis() as u32;

        let uses = self.uses.load(Relaxed);
        self.uses.store((uses + 1) % BUSY_USES, Relaxed);
        if uses == 0 {
            self.since.store(now(), Relaxed);
        }
        uses + 1 == BUSY_USES && now().wrapping_sub(self.since.load(Relaxed)) < BUSY_MILLIS
    }
}

/// These two are beyond every table, so such a thread has no private stripe.
const UNNUMBERED: usize = usize::MAX / 2;
/// For a thread that has given its number back, and is still running destructors.
const EXITING: usize = UNNUMBERED - 1;

static NUMBERS: Mutex<Numbers> = Mutex::new(Numbers {
    issued: 0,
    returned: BTreeSet::new(),
});

thread_local! {
    static NUMBER: Cell<usize> = const { Cell::new(UNNUMBERED) };
    static NUMBER_GUARD: NumberGuard = NumberGuard::take();
}

/// A small number that no other live thread has.
#[inline]
pub(crate) fn thread_number() -> usize {
    #[cold]
    fn first_number() -> usize {
        NUMBER.set(NUMBER_GUARD.try_with(|guard| guard.0).unwrap_or(EXITING));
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

/// Gives a thread's number back when the thread ends. The lock on [`NUMBERS`] orders that thread's
/// writes to its stripes before those of the next thread to get the number.
struct NumberGuard(usize);

impl NumberGuard {
    fn take() -> Self {
        let mut numbers = NUMBERS.lock().unwrap_or_else(PoisonError::into_inner);
        Self(numbers.returned.pop_first().unwrap_or_else(|| {
            numbers.issued += 1;
            numbers.issued - 1
        }))
    }
}

impl Drop for NumberGuard {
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
    fn a_quiet_value_has_one_stripe_however_many_threads_use_it() {
        let striped = Striped::new(|| ());
        std::thread::scope(|scope| (0..40).for_each(|_| _ = scope.spawn(|| striped.local())));
        assert_eq!(striped.iter().count(), 1);
    }

    #[test]
    fn a_busy_value_gets_stripes_and_keeps_what_the_first_one_holds() {
        let (striped, mut uses) = (Striped::new(|| AtomicU32::new(0)), 0);
        while striped.iter().count() == 1 {
            striped.local().fetch_add(1, Relaxed);
            uses += 1;
            assert!(uses < 10_000 * BUSY_USES);
        }
        let counts = striped.iter().map(|count| count.load(Relaxed));
        assert_eq!(Vec::from_iter(counts), [uses - 1, 1]);
    }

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
