//! The memory of large, small and emptied caches, and of tags, by a counting allocator.
//!
//! `cargo bench --bench memory`

mod support;

use std::alloc::System;

use stats_alloc::{INSTRUMENTED_SYSTEM, Region, StatsAlloc};
use support::contenders::{self, Contender, Larder, Moka, QuickCache};

#[global_allocator]
static ALLOCATOR: &StatsAlloc<System> = &INSTRUMENTED_SYSTEM;

const MILLION: u64 = 1_000_000;

fn main() {
    support::two_workers().block_on(async {
        large_caches().await;
        small_caches().await;
        emptied_caches().await;
        tags().await;
        hits().await;
    });
}

/// The bytes that have been allocated since `region` began, and not freed.
fn held(region: &Region<'_, System>) -> f64 {
    let change = region.change();
    change.bytes_allocated as f64 - change.bytes_deallocated as f64
}

async fn large_caches() {
    println!("bytes an entry, after twice as many keys as the size");
    let (mut ours, mut quick) = (0.0, 0.0);
    for size in (1..=10).map(|tenths| tenths * MILLION / 10) {
        ours += bytes_of(size, 2 * size, Larder::new::<false>).await / size as f64 / 10.0;
        quick += bytes_of(size, 2 * size, QuickCache::<false>::new).await / size as f64 / 10.0;
    }
    println!(
        "  mean from 100,000 to 1 million: larder {ours:.1}   quick_cache {quick:.1} ({:.2}x)",
        ours / quick
    );
    let large = bytes_of(10 * MILLION, 20 * MILLION, Larder::new::<false>).await;
    println!("  10 million: larder {:.1}", large / 1e7);

    let region = Region::new(ALLOCATOR);
    let moka = Moka::<false>::new(MILLION);
    fill(&moka, 2 * MILLION).await;
    moka.0.run_pending_tasks().await;
    println!("  1 million: moka {:.1}", held(&region) / 1e6);
    // Kept for good: moka frees lazily, which would be credited to the next measurement.
    std::mem::forget(moka);
}

async fn small_caches() {
    println!("bytes of a cache of 10 entries");
    for bound in [100, MILLION] {
        let ours = bytes_of(bound, 10, Larder::new::<false>).await;
        let quick = bytes_of(bound, 10, QuickCache::<false>::new).await;
        println!("  bounded at {bound}: larder {ours}   quick_cache {quick}");
    }
}

async fn emptied_caches() {
    println!("share of its memory that a cache of a million entries keeps");
    type Empty = fn(&Larder);
    let ways: [(&str, Empty); 3] = [
        ("invalidate_all", |cache| cache.0.invalidate_all()),
        ("invalidate_keys", |cache| {
            cache.0.invalidate_keys(0..MILLION)
        }),
        ("set_maximum(1000)", |cache| {
            cache.0.policy().set_maximum(1000)
        }),
    ];
    for (name, empty) in ways {
        let region = Region::new(ALLOCATOR);
        let cache = Larder::new::<false>(MILLION);
        fill(&cache, MILLION).await;
        let full = held(&region);
        empty(&cache);
        println!("  after {name}: {:.2}%", 100.0 * held(&region) / full);
    }
}

async fn tags() {
    println!("bytes of a cache of 1,000 entries, each with a tag of its own");
    let region = Region::new(ALLOCATOR);
    let builder = contenders::builder(1000).tags(|key: &u64, _: &u64| [key.to_string()]);
    let cache = builder.build(|key| async move { Ok(key) });
    let cache = Larder(cache.expect("a valid configuration"));
    for keys in [10_000, MILLION] {
        fill(&cache, keys).await;
        println!("  after {keys} tags have come and gone: {}", held(&region));
    }
    let hung = cache.0.get_or_init(&u64::MAX, std::future::pending());
    let mut hung = std::pin::pin!(hung);
    assert!(futures::poll!(&mut hung).is_pending());
    for tags in [100_000, MILLION] {
        (0..tags).for_each(|tag| cache.0.invalidate_tag(&format!("unused {tag}")));
        let bytes = held(&region);
        println!("  after {tags} unused tags were invalidated during a load: {bytes}");
    }
}

async fn hits() {
    let (cache, moka) = (Larder::new::<false>(MILLION), Moka::<false>::new(1));
    fill(&cache, 1000).await;
    let init = || async { Ok::<u64, ()>(0) };
    let region = Region::new(ALLOCATOR);
    for key in 0..1000 {
        cache.get(key).await;
        let _ = cache.0.get_or_try_init(&key, init()).await;
    }
    println!("allocations in 2,000 hits: {}", region.change().allocations);
    println!(
        "bytes in a future: get {}   get_or_try_init {}   moka's try_get_with_by_ref {}",
        size_of_val(&cache.0.get(&0)),
        size_of_val(&cache.0.get_or_try_init(&0, init())),
        size_of_val(&moka.0.try_get_with_by_ref(&0, init())),
    );
}

async fn bytes_of<C: Contender>(size: u64, keys: u64, new: fn(u64) -> C) -> f64 {
    // A cache that has just been dropped may still have its background task to free.
    tokio::time::sleep(std::time::Duration::from_millis(50)).await;
    let region = Region::new(ALLOCATOR);
    let cache = new(size);
    fill(&cache, keys).await;
    held(&region)
}

async fn fill(cache: &impl Contender, keys: u64) {
    for key in 0..keys {
        cache.get(key).await;
    }
}
