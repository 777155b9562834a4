//! Passes over the whole cache, while it splits and merges its segments under them.

use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use crate::keys_in;
use crate::support::*;

/// The keys that stay throughout.
const STAYING: Range<u64> = 0..500;
/// The keys that come and go. They are enough for several segments.
const PASSING: Range<u64> = 1000..21_000;

#[derive(Clone, Copy, Debug)]
enum Pass {
    Iter,
    Snapshot,
    InvalidateIf,
    InvalidateKeysIf,
}

impl Pass {
    const ALL: [Self; 4] = [
        Self::Iter,
        Self::Snapshot,
        Self::InvalidateIf,
        Self::InvalidateKeysIf,
    ];

    /// Calls `visit` with each key. The passes that invalidate do so if it says to.
    fn run(self, cache: &Cache, mut visit: impl FnMut(u64) -> bool) {
        match self {
            Self::Iter => cache.iter().for_each(|(key, _)| _ = visit(key)),
            Self::Snapshot => cache.snapshot().for_each(|entry| _ = visit(*entry.key())),
            Self::InvalidateIf => cache.invalidate_if(|&key, _| visit(key)),
            Self::InvalidateKeysIf => cache.invalidate_keys_if(|&key| visit(key)),
        }
    }

    /// Asserts that no key is seen twice, and none that stays is missed. `meanwhile` runs at each of
    /// those, and is told how many have been seen.
    fn assert_exact(self, cache: &Cache, mut meanwhile: impl FnMut(u64)) {
        let (mut seen, mut staying) = (Vec::new(), 0);
        self.run(cache, |key| {
            seen.push(key);
            if STAYING.contains(&key) {
                staying += 1;
                meanwhile(staying);
            }
            false
        });
        seen.sort_unstable();
        assert!(seen.is_sorted_by(|a, b| a < b), "{self:?} repeated a key");
        assert_eq!(staying, STAYING.end, "{self:?} missed a key");
    }
}

fn cache_of(keys: Range<u64>) -> Cache {
    let cache = Builder::new().build(Source::new()).unwrap();
    fill(&cache, keys);
    cache
}

fn fill(cache: &Cache, keys: Range<u64>) {
    cache.insert_all(keys.map(|key| (key, (key, 1))));
}

fn drain(cache: &Cache, keys: Range<u64>) {
    keys.for_each(|key| cache.invalidate(&key));
}

#[test]
fn a_pass_neither_misses_nor_repeats_a_key_while_the_cache_shrinks_and_grows() {
    for pass in Pass::ALL {
        let cache = cache_of(STAYING);
        fill(&cache, PASSING);
        pass.assert_exact(&cache, |seen| match seen {
            20 => drain(&cache, PASSING.start + 2000..PASSING.end),
            150 => fill(&cache, PASSING),
            400 => drain(&cache, PASSING),
            _ => {}
        });
    }
}

#[test]
fn a_pass_neither_misses_nor_repeats_a_key_that_is_replaced_under_it() {
    for pass in Pass::ALL {
        let cache = cache_of(STAYING);
        pass.assert_exact(&cache, |seen| match seen {
            100 => fill(&cache, PASSING),
            200 | 300 => fill(&cache, STAYING),
            _ => {}
        });
    }
}

#[test]
fn a_pass_neither_misses_nor_repeats_a_key_while_another_thread_resizes_the_cache() {
    let (cache, is_done) = (cache_of(STAYING), AtomicBool::new(false));
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for _ in 0..2 {
                fill(&cache, PASSING);
                drain(&cache, PASSING);
            }
            is_done.store(true, Relaxed);
        });
        while !is_done.load(Relaxed) {
            for pass in Pass::ALL {
                pass.assert_exact(&cache, |_| {});
            }
        }
    });
}

#[test]
fn a_pass_that_shrinks_the_cache_by_its_own_removals_misses_nothing() {
    for pass in [Pass::InvalidateIf, Pass::InvalidateKeysIf] {
        let cache = cache_of(STAYING);
        fill(&cache, PASSING);
        pass.run(&cache, |key| PASSING.contains(&key));
        assert_eq!(keys_in(&cache), Vec::from_iter(STAYING), "{pass:?}");
    }
}

#[test]
fn loads_stay_joinable_and_are_judged_by_their_keys_after_the_cache_has_resized() {
    paused(async {
        let rig = Route::BulkGetAll.rig(Builder::new(), Source::taking(secs(1)));
        let ask_all = || {
            let cache = rig.cache.clone();
            start(async move { cache.get_all(STAYING).await.unwrap().len() })
        };
        let first = ask_all().await;
        fill(&rig.cache, PASSING);
        let second = ask_all().await;
        (rig.cache).invalidate_keys_if(|key| PASSING.contains(key) || key % 2 == 1);
        assert_eq!((first.await, second.await), (500, 500));
        assert_eq!(rig.source.call_count(), 1);
        assert_eq!(keys_in(&rig.cache), Vec::from_iter(STAYING.step_by(2)));
    });
}
