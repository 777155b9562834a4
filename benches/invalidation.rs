//! How long invalidations take, and how long passes over a large cache hold up other threads.
//!
//! `cargo bench --bench invalidation`

mod support;

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use larder::{AsyncCache, CacheBuilder};
use support::contenders::{LIFETIME, Larder, QuickCache};
use support::median;

const ENTRIES: u64 = 4_000_000;

fn main() {
    let runtime = support::two_workers();
    let _context = runtime.enter();
    clearing();
    tags();
    pauses();
}

fn milliseconds(work: impl FnOnce()) -> f64 {
    let start = Instant::now();
    work();
    start.elapsed().as_secs_f64() * 1e3
}

fn clearing() {
    let (ours, quick) = (
        Larder::new::<false>(ENTRIES).0,
        QuickCache::<false>::new(ENTRIES).0,
    );
    let round = |_| {
        for key in 0..ENTRIES {
            ours.insert(key, key);
            quick.insert(key, key);
        }
        (
            milliseconds(|| ours.invalidate_all()),
            milliseconds(|| quick.clear()),
        )
    };
    let (ours, quick): (Vec<_>, Vec<_>) = (0..5).map(round).unzip();
    let (ours, quick) = (median(ours), median(quick));
    println!(
        "dropping 4 million entries: larder {ours:.1} ms   quick_cache {quick:.1} ms ({:.2}x)",
        ours / quick
    );
}

fn tags() {
    let time_at = |entries: u64| {
        let builder = CacheBuilder::new().tags(|key: &u64, _: &u64| [(key / 100).to_string()]);
        let cache = builder.build_manual().expect("a valid configuration");
        cache.insert_all((0..entries).map(|key| (key, key)));
        let time_of = |tag: u64| 1e3 * milliseconds(|| cache.invalidate_tag(&tag.to_string()));
        median((0..31).map(time_of).collect())
    };
    let (small, large) = (time_at(10_000), time_at(10_000_000));
    println!(
        "a tag of 100 entries: {small:.0} µs among 10,000   {large:.0} µs among 10 million ({:.1}x)",
        large / small
    );
}

fn pauses() {
    let builder = CacheBuilder::new().expire_after_write(LIFETIME);
    let weighted = builder.maximum_weight(u64::MAX).weigher(|_, _| 100);
    let cache: AsyncCache<u64, u64> = weighted.build_manual().expect("a valid configuration");
    let fill = || cache.insert_all((0..ENTRIES).map(|key| (key, key)));
    let passes: [(&str, &dyn Fn()); 7] = [
        ("growth", &fill),
        ("iter", &|| cache.iter().for_each(drop)),
        ("snapshot", &|| cache.snapshot().for_each(drop)),
        ("invalidate_if", &|| {
            cache.invalidate_if(|key, _| key % 2 == 0)
        }),
        ("invalidate_all", &|| cache.invalidate_all()),
        ("growth again", &fill),
        ("invalidate_keys_if", &|| cache.invalidate_keys_if(|_| true)),
    ];
    println!("the longest insert on another thread, during a pass over 4 million weighted entries");
    for (name, pass) in passes {
        let is_over = AtomicBool::new(false);
        let longest = std::thread::scope(|scope| {
            let inserts = scope.spawn(|| longest_insert(&cache, &is_over));
            pass();
            is_over.store(true, Relaxed);
            inserts.join().expect("an insert does not panic")
        });
        println!("  {name}: {longest:.1?}");
    }
}

fn longest_insert(cache: &AsyncCache<u64, u64>, is_over: &AtomicBool) -> Duration {
    let mut longest = Duration::ZERO;
    for key in (0..1000).cycle().take_while(|_| !is_over.load(Relaxed)) {
        let start = Instant::now();
        cache.insert(key, key);
        longest = longest.max(start.elapsed());
    }
    longest
}
