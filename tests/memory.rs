//! Memory follows the contents, and no pass over a cache holds up other threads.
//!
//! The bytes are counted for each thread, so these caches have no runtime and are used by one thread.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Barrier};
use std::time::Duration;

use futures::FutureExt;
use larder::{AsyncCache, CacheBuilder, ManualClock};

const HOUR: Duration = Duration::from_secs(3600);
const MANY: u64 = 100_000;

type Cache = AsyncCache<u64, u64>;

/// The bytes that `work` allocates and does not free, or minus those that it frees.
fn growth(work: impl FnOnce()) -> i64 {
    allocation_counter::measure(work).bytes_current
}

fn with_ttl() -> CacheBuilder<u64, u64> {
    CacheBuilder::new().expire_after_write(HOUR)
}

fn fill(cache: &Cache, count: u64) {
    cache.insert_all((0..count).map(|key| (key, key)));
}

#[test]
fn a_small_cache_is_small_whatever_its_bound() {
    for builder in [
        with_ttl().maximum_size(100),
        with_ttl().maximum_size(1_000_000),
        with_ttl().concurrency_level(256),
    ] {
        let mut cache = None;
        let bytes = growth(|| fill(cache.insert(builder.build_manual().unwrap()), 20));
        assert!(bytes < 8000, "{bytes} bytes");
    }
}

#[test]
fn a_cache_gives_its_memory_back_however_it_is_emptied() {
    let clock = ManualClock::new();
    type Empty<'a> = &'a dyn Fn(&Cache);
    let ways: [(&str, Empty<'_>); 6] = [
        ("invalidate_all", &|cache| cache.invalidate_all()),
        ("invalidate", &|cache| cache.invalidate_keys(0..MANY)),
        ("invalidate_if", &|cache| cache.invalidate_if(|_, _| true)),
        ("invalidate_tag", &|cache| cache.invalidate_tag("all")),
        ("set_maximum", &|cache| cache.policy().set_maximum(100)),
        ("expiry", &|cache| {
            clock.advance(HOUR);
            futures::executor::block_on(cache.clean_up());
        }),
    ];
    for (way, empty) in ways {
        let builder = with_ttl().clock(clock.clone()).tags(|_, _| ["all"]);
        let cache = builder.maximum_size(MANY).build_manual().unwrap();
        let full = growth(|| fill(&cache, MANY));
        let kept = full + growth(|| empty(&cache));
        assert!(kept < full / 20, "{way} kept {kept} of {full} bytes");
    }
}

#[test]
fn a_cache_whose_size_wavers_does_not_rebuild_itself_each_time() {
    let cache = with_ttl().build_manual().unwrap();
    for size in [3000, 6200, 12_300] {
        let waver = || {
            fill(&cache, size + 500);
            cache.invalidate_keys(size - 500..size + 500);
        };
        (0..2).for_each(|_| waver());
        let allocated = allocation_counter::measure(|| (0..5).for_each(|_| waver()));
        assert!(allocated.bytes_total < 10_000, "at {size}: {allocated:?}");
    }
}

#[test]
fn a_weighted_cache_remembers_a_limited_number_of_absences_and_failures() {
    let builder = with_ttl()
        .cache_not_found_for(HOUR)
        .failure_backoff(HOUR, HOUR);
    let builder = builder.maximum_weight(u64::MAX).weigher(|_, _| 0);
    let loader = larder::loader::optional(|key: u64| async move {
        match key % 2 {
            0 => Ok(None),
            _ => Err("down".into()),
        }
    });
    let cache = builder.build(loader).unwrap();
    let miss_many = || {
        for key in MANY..MANY + 50_000 {
            assert!(cache.get(&key).now_or_never().unwrap().is_err());
        }
    };
    // The values weigh nothing, so the weight is the number of absences and failures.
    miss_many();
    assert_eq!(cache.weighted_size(), 10_000);

    fill(&cache, 30_000);
    miss_many();
    assert!((20_000..=30_000).contains(&cache.weighted_size()));

    cache.invalidate_keys(0..30_000);
    assert_eq!(cache.weighted_size(), 10_000);
}

#[test]
fn a_weight_with_few_entries_hits_as_often_as_the_same_cache_by_count() {
    let hits = |builder: CacheBuilder<u64, u64>| {
        let cache = builder.record_stats().build_manual().unwrap();
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..50_000 {
            let key = 2000_f64.powf(random.f64()) as u64;
            cache.blocking_get_or_init(&key, || key);
        }
        cache.stats().hits as f64
    };
    let by_count = hits(with_ttl().maximum_size(50));
    let by_weight = hits(with_ttl().maximum_weight(50 << 20).weigher(|_, _| 1 << 20));
    assert!(by_weight > 0.98 * by_count, "{by_weight} and {by_count}");
}

/// A value that tells a hook of each clone.
struct Watched(Arc<dyn Fn() + Send + Sync>);

impl Clone for Watched {
    fn clone(&self) -> Self {
        (self.0)();
        Self(self.0.clone())
    }
}

fn watched(count: u64, hook: impl Fn() + Send + Sync + 'static) -> AsyncCache<u64, Watched> {
    let (cache, hook) = (CacheBuilder::new().build_manual().unwrap(), Arc::new(hook));
    cache.insert_all((0..count).map(|key| (key, Watched(hook.clone()))));
    cache
}

#[test]
fn a_pass_clones_one_value_at_a_time() {
    let clones = Arc::new(AtomicUsize::new(0));
    let counter = clones.clone();
    let cache = watched(500, move || _ = counter.fetch_add(1, SeqCst));
    let taken = || clones.swap(0, SeqCst);

    // Two keys may share a hash, and are then cloned together.
    assert!(cache.iter().next().is_some() && taken() <= 2);
    assert!(cache.snapshot().next().is_some() && taken() <= 2);
    cache.invalidate_if(|_, _| taken() > 2);
    assert_eq!(cache.entry_count(), 500);
}

#[test]
fn readers_that_always_overlap_cannot_hold_off_an_insert() {
    // Each clone lasts until another has begun, so there is never a moment with no reader, unless
    // new readers are made to wait. The bound on a clone's wait is reached only then.
    let begun = AtomicUsize::new(0);
    let cache = watched(1, move || {
        let (number, start) = (begun.fetch_add(1, SeqCst), std::time::Instant::now());
        while begun.load(SeqCst) == number + 1 && start.elapsed() < Duration::from_millis(500) {
            std::thread::yield_now();
        }
    });
    let (is_inserted, reads, all_started) =
        (AtomicBool::new(false), AtomicUsize::new(0), Barrier::new(5));
    std::thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| {
                all_started.wait();
                while !is_inserted.load(SeqCst) && reads.fetch_add(1, SeqCst) < 1_000_000 {
                    cache.get_if_present(&0);
                }
            });
        }
        all_started.wait();
        while reads.load(SeqCst) < 10 {
            std::thread::yield_now();
        }
        cache.insert(0, Watched(Arc::new(|| {})));
        let reads_before = reads.load(SeqCst);
        is_inserted.store(true, SeqCst);
        assert!(
            reads_before < 1_000_000,
            "it waited for the readers to stop"
        );
    });
}

type Hanging<'a> = futures::future::LocalBoxFuture<'a, u64>;

/// Starts a load of each key, which goes on until its future is dropped.
fn hang(cache: &Cache, keys: std::ops::Range<u64>) -> Vec<Hanging<'_>> {
    let load = |key| async move { cache.get_or_init(&key, std::future::pending()).await };
    let mut loads = Vec::from_iter(keys.map(|key| load(key).boxed_local()));
    (loads.iter_mut()).for_each(|load| assert_eq!(load.now_or_never(), None));
    loads
}

#[test]
fn the_work_of_a_change_does_not_grow_with_the_loads_in_flight() {
    let [few, many] = [2000, 20_000].map(|loads| {
        let cache = with_ttl().build_manual().unwrap();
        let _loads = hang(&cache, MANY..MANY + loads);
        let waver = || {
            fill(&cache, 40);
            cache.invalidate_keys(0..40);
        };
        allocation_counter::measure(|| (0..50).for_each(|_| waver())).bytes_total
    });
    assert!(many <= 2 * few, "{few} and {many} bytes");
}

#[test]
fn a_burst_of_loads_leaves_no_memory_behind_though_one_other_goes_on() {
    let limited = with_ttl().max_concurrent_loads(usize::MAX);
    for builder in [with_ttl(), limited] {
        let cache = builder.maximum_size(100).build_manual().unwrap();
        let _other = hang(&cache, 0..1);
        let kept = growth(|| {
            let (open, gate) = futures::channel::oneshot::channel::<()>();
            let (cache, gate) = (&cache, gate.shared());
            let load = async |key| cache.get_or_init(&key, gate.clone().map(|_| key)).await;
            let mut burst = Vec::from_iter((1..=MANY).map(|key| Box::pin(load(key))));
            (burst.iter_mut()).for_each(|load| assert_eq!(load.now_or_never(), None));
            drop(open);
            (burst.iter_mut()).for_each(|load| assert!(load.now_or_never().is_some()));
        });
        assert!(kept < 100_000, "{kept} bytes were kept");
    }
}

#[tokio::test]
async fn a_hit_allocates_nothing_and_a_ready_miss_only_its_loaders_future() {
    let plain = with_ttl().refresh_after_write(HOUR / 2);
    for builder in [plain.clone(), plain.record_stats().load_timeout(HOUR)] {
        let cache = builder.maximum_size(1000);
        let cache = cache.build(|key: u64| async move { Ok(key) }).unwrap();
        let allocations = |key| {
            let get = || assert_eq!(cache.get(&key).now_or_never().unwrap().unwrap(), key);
            allocation_counter::measure(get).count_total
        };
        (0..MANY).for_each(|key| _ = allocations(key));
        let both = (MANY..MANY + 1000).map(|key| [allocations(key), allocations(key)]);
        let (misses, hits): (Vec<_>, Vec<_>) = both.map(|[miss, hit]| (miss, hit)).unzip();
        assert_eq!(hits, [0; 1000]);
        // Now and then a miss has to make a table or a queue anew.
        assert!(
            misses.iter().filter(|&&count| count != 1).count() < 10,
            "{misses:?}"
        );
    }
}

#[tokio::test]
async fn a_hit_through_entry_allocates_nothing() {
    for builder in [
        with_ttl(),
        with_ttl().expire_after(|_: &_, _: &_| Some(HOUR)),
    ] {
        let cache = builder.build(|key: u64| async move { Ok(key) }).unwrap();
        cache.entry(&1).expire_after(HOUR).insert(1);
        let hits = || {
            assert!(cache.entry(&1).get_if_present().is_some());
            assert!(cache.entry(&1).get().now_or_never().is_some());
            assert!(
                cache
                    .entry(&1)
                    .or_init(async { 2 })
                    .now_or_never()
                    .is_some()
            );
        };
        assert_eq!(allocation_counter::measure(hits).count_total, 0);
    }
}
