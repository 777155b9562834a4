//! Bytes an entry, allocations on a hit, and the size of the future, by a counting allocator.
//!
//! `cargo bench --bench memory`

mod support;

use std::alloc::System;

use stats_alloc::{INSTRUMENTED_SYSTEM, Region, StatsAlloc};
use support::contenders::{Contender, Larder, Moka, QuickCache};

#[global_allocator]
static ALLOCATOR: &StatsAlloc<System> = &INSTRUMENTED_SYSTEM;

const MILLION: u64 = 1_000_000;

fn main() {
    support::two_workers().block_on(async {
        println!("bytes an entry, after twice as many keys as the size");
        let ours = bytes_an_entry(MILLION, Larder::new::<false>, async |_| {}).await;
        let quick = bytes_an_entry(MILLION, QuickCache::<false>::new, async |_| {}).await;
        let settle = async |moka: &Moka<false>| moka.0.run_pending_tasks().await;
        let moka = bytes_an_entry(MILLION, Moka::<false>::new, settle).await;
        println!(
            "1 million:  larder {ours:.1}   quick_cache {quick:.1} ({:.2}x)   moka {moka:.1} ({:.2}x)",
            ours / quick,
            ours / moka,
        );
        let large = bytes_an_entry(10 * MILLION, Larder::new::<false>, async |_| {}).await;
        println!("10 million: larder {large:.1} ({:.2}x its own at 1 million)", large / ours);

        let cache = Larder::new::<false>(MILLION);
        fill(&cache, 1000).await;
        let region = Region::new(ALLOCATOR);
        fill(&cache, 1000).await;
        let allocations = region.change().allocations;
        println!("allocations in 1,000 hits: {allocations}");
        println!("size of the future of `get`: {} bytes", size_of_val(&cache.0.get(&0)));
    });
}

async fn bytes_an_entry<C: Contender>(
    size: u64,
    new: fn(u64) -> C,
    settle: impl AsyncFn(&C),
) -> f64 {
    let region = Region::new(ALLOCATOR);
    let cache = new(size);
    fill(&cache, 2 * size).await;
    settle(&cache).await;
    let change = region.change();
    let bytes = change.bytes_allocated - change.bytes_deallocated;
    // Kept for good: moka frees lazily, which would be credited to the next measurement.
    std::mem::forget(cache);
    bytes as f64 / size as f64
}

async fn fill(cache: &impl Contender, keys: u64) {
    for key in 0..keys {
        cache.get(key).await;
    }
}
