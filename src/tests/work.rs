//! How much work an operation takes, counted in turns of a lock.

use std::cell::Cell;

use crate::CacheBuilder;

thread_local!(static LOCKS: Cell<u64> = const { Cell::new(0) });

pub(crate) fn count_lock() {
    LOCKS.set(LOCKS.get() + 1);
}

#[test]
fn entries_of_weight_zero_do_not_slow_the_eviction_of_others() {
    const INSERTS: u64 = 2000;
    let builder = CacheBuilder::new().maximum_weight(8);
    let cache = builder.weigher(|_, &weight: &u64| weight).build_manual();
    let cache = cache.unwrap();
    cache.insert_all((0..300_000).map(|key| (key, 0)));
    assert!(cache.store().segments.count() >= 64);

    let before = LOCKS.get();
    cache.insert_all((0..INSERTS).map(|key| (u64::MAX - key, 1)));
    let locks = (LOCKS.get() - before) as f64 / INSERTS as f64;
    assert_eq!(cache.entry_count(), 300_008);
    assert!(locks < 5.0, "{locks} locks for each insert");
}
