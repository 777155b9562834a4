//! A long run of mixed operations, with failures, panics, timeouts and aborted callers.
//!
//! `cargo bench --bench soak [-- OPERATIONS]` runs 100 million by default. It exits with an error if
//! anything hangs, memory grows, a value is wrong or never freed, or the size bound is overshot by
//! more than one entry for each thread that stores.

use std::alloc::System;
use std::fmt::Display;
use std::future::pending;
use std::panic::{AssertUnwindSafe, resume_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use futures::FutureExt;
use larder::{
    AsyncBulkCacheLoader, AsyncCacheLoader, AsyncLoadingCache, Batch, BoxError, CacheBuilder,
    CacheWriter, Error, ErrorKind, Update, async_trait,
};
use stats_alloc::{INSTRUMENTED_SYSTEM, StatsAlloc};
use tokio::runtime::{Builder, Runtime};
use tokio::task::{JoinSet, yield_now};
use tokio::time::{sleep, timeout};

#[global_allocator]
static ALLOCATOR: &StatsAlloc<System> = &INSTRUMENTED_SYSTEM;

const DEFAULT_OPERATIONS: u64 = 100_000_000;
const WORKERS: u64 = 4;
const CALLERS: u64 = 128;
const ROUNDS: u64 = 20;
const KEYS: u64 = 100_000;
const TENANTS: u64 = 1000;

/// Large enough for the cache to be split among several locks, which is when it can overshoot.
const MAXIMUM_WEIGHT: u64 = 1 << 17;
const HEAVIEST: u64 = 64;
/// The main thread stores too, when it lets a stalled runtime catch up.
const ALLOWED_OVERSHOOT: u64 = (WORKERS + 1) * HEAVIEST;

/// Callers hold back while the async listener is this far behind, as its documentation advises.
const LONGEST_BACKLOG: u64 = 5_000;
/// Each load left to a stalled runtime holds a task, so callers start only so many in a round.
const STALLED_LOADS_PER_CALLER: u64 = 50;

const INJECTED_PANIC: &str = "an injected panic";
const PATIENCE: Duration = Duration::from_secs(60);
const MILLISECOND: Duration = Duration::from_millis(1);
const MIB: f64 = (1 << 20) as f64;

/// Operations made, which the watchdog expects to keep rising.
static PROGRESS: AtomicU64 = AtomicU64::new(0);
static LIVE_VALUES: AtomicU64 = AtomicU64::new(0);

fn fail(reason: impl Display) -> ! {
    eprintln!("soak failed: {reason}");
    std::process::exit(1)
}

fn bytes_in_use() -> usize {
    let stats = ALLOCATOR.stats();
    stats
        .bytes_allocated
        .saturating_sub(stats.bytes_deallocated)
}

fn one_in(chances: u32) -> bool {
    fastrand::u32(..chances) == 0
}

/// A panic that the panic hook does not print.
fn panic_quietly() -> ! {
    resume_unwind(Box::new(INJECTED_PANIC))
}

struct Payload {
    key: u64,
    weight: u64,
}

impl Drop for Payload {
    fn drop(&mut self) {
        LIVE_VALUES.fetch_sub(1, Relaxed);
    }
}

type Value = Arc<Payload>;
type Cache = AsyncLoadingCache<u64, Value>;

fn value_for(key: u64) -> Value {
    LIVE_VALUES.fetch_add(1, Relaxed);
    let weight = fastrand::u64(1..=HEAVIEST);
    Arc::new(Payload { key, weight })
}

fn tenant_of(key: u64) -> String {
    format!("tenant:{}", key % TENANTS)
}

/// Skewed, so that callers meet on some keys and miss on others.
fn random_key() -> u64 {
    (KEYS as f64).powf(fastrand::f64()) as u64
}

/// A source and a store that now and then fail, panic or hang.
struct Unreliable;

impl Unreliable {
    async fn call(&self) -> Result<(), BoxError> {
        if one_in(2) {
            yield_now().await;
        }
        match fastrand::u32(..1000) {
            0 => panic_quietly(),
            1..20 => Err("an injected failure".into()),
            _ => Ok(()),
        }
    }

    async fn query(&self) -> Result<(), BoxError> {
        if one_in(5000) {
            pending::<()>().await;
        }
        self.call().await
    }
}

#[async_trait]
impl AsyncCacheLoader<u64, Value> for Unreliable {
    async fn load(&self, key: &u64) -> Result<Option<Value>, BoxError> {
        self.query().await?;
        Ok((!one_in(50)).then(|| value_for(*key)))
    }
}

#[async_trait]
impl AsyncBulkCacheLoader<u64, Value> for Unreliable {
    async fn load_all(&self, batch: &Batch<u64, Value>) -> Result<(), BoxError> {
        let (early, late) = batch.keys().split_at(batch.keys().len() / 2);
        for keys in [early, late, &[random_key()]] {
            self.query().await?;
            for &key in keys.iter().filter(|_| !one_in(50)) {
                batch.complete(key, value_for(key));
            }
        }
        Ok(())
    }
}

#[async_trait]
impl CacheWriter<u64, Value> for Unreliable {
    async fn write(&self, _: &u64, _: &Value) -> Result<(), BoxError> {
        self.call().await
    }

    async fn delete(&self, _: &u64) -> Result<(), BoxError> {
        self.call().await
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Phase {
    SingleLoads,
    BatchedLoads,
    /// There are more misses than the source is allowed to serve.
    Overload,
    /// The cache's own runtime does not run until the round is over.
    StalledRuntime,
    SlowListener,
}

impl Phase {
    /// With their percentages of the operations.
    const ALL: [(Self, u64); 5] = [
        (Self::SingleLoads, 45),
        (Self::Overload, 10),
        (Self::BatchedLoads, 20),
        (Self::StalledRuntime, 20),
        (Self::SlowListener, 5),
    ];

    fn build(self, stalled: &Runtime) -> Result<Cache, larder::ConfigError> {
        let spec = "expireAfterWrite=400ms, refreshAfterWrite=100ms, refreshBackoff=10ms..80ms,
            jitter=0.2, staleIfError=100ms, cacheNotFoundFor=50ms, loadTimeout=50ms, recordStats";
        let options = CacheBuilder::from_spec(spec)?
            .maximum_weight(MAXIMUM_WEIGHT)
            .weigher(|_, value: &Value| value.weight)
            // The second tag is never used again, so the index must free it with its entry.
            .tags(|&key, _| [tenant_of(key), fastrand::u64(..).to_string()])
            .writer(Unreliable)
            .removal_listener(move |key, value, _| {
                check_value(key, &value);
                if one_in(10_000) {
                    panic_quietly();
                } else if self == Self::SlowListener && one_in(1000) {
                    std::thread::sleep(MILLISECOND);
                }
            });
        match self {
            Self::SingleLoads => options.build(Unreliable),
            Self::BatchedLoads => options
                .expire_after_access(200 * MILLISECOND)
                .batch_window(MILLISECOND)
                .max_batch_size(16)
                .max_concurrent_loads(8)
                .max_queued_loads(8)
                .build_bulk(Unreliable),
            Self::Overload => options
                .max_concurrent_loads(2)
                .max_queued_loads(32)
                .failure_backoff(5 * MILLISECOND, 40 * MILLISECOND)
                .stale_if_slow(10 * MILLISECOND)
                .build(Unreliable),
            Self::StalledRuntime => options.runtime(stalled.handle().clone()).build(Unreliable),
            Self::SlowListener => options
                .async_removal_listener(|_, _, _| async {
                    if one_in(100) {
                        sleep(MILLISECOND).await;
                    }
                })
                .build(Unreliable),
        }
    }
}

fn check_value(key: u64, value: &Value) {
    if value.key != key {
        fail(format_args!("key {key} has the value of key {}", value.key));
    }
}

fn check_found(key: u64, found: Option<Value>) {
    if let Some(value) = found {
        check_value(key, &value);
    }
}

fn check_error(error: &Error) {
    use ErrorKind::{Load, NotFound, Overloaded, Panicked, TimedOut, Write};
    let is_expected = match error.kind() {
        Load | Write | Panicked => error.to_string().contains("an injected"),
        kind => matches!(kind, NotFound | Overloaded | TimedOut),
    };
    if !is_expected {
        fail(format_args!("unexpected error: {error}"));
    }
}

fn check_read(key: u64, read: Result<Value, Error>) {
    match read {
        Ok(value) => check_value(key, &value),
        Err(error) => check_error(&error),
    }
}

fn operate_in_memory(cache: &Cache) {
    let key = random_key();
    match fastrand::u32(..100) {
        _ if one_in(2_000_000) => cache.invalidate_all(),
        _ if one_in(200_000) => cache.invalidate_if(|other, _| other % 16 == key % 16),
        _ if one_in(200_000) => cache.invalidate_keys_if(|other| other % 16 == key % 16),
        _ if one_in(500) => cache.invalidate_tag(&tenant_of(key)),
        0..25 => cache.insert(key, value_for(key)),
        25..28 => cache.invalidate(&key),
        28 => check_found(key, cache.remove(&key)),
        29 => check_found(key, cache.remove_if(&key, |value| value.weight % 2 == 0)),
        30..35 => drop(cache.compute(key, |old| old.xor(Some(value_for(key))))),
        _ => check_found(key, cache.get_if_present(&key)),
    }
}

/// Awaits a call whose user code runs in its caller. Such a call has no timeout, and passes a panic on.
async fn in_caller(key: u64, call: impl Future<Output = Option<Value>>) {
    match timeout(50 * MILLISECOND, AssertUnwindSafe(call).catch_unwind()).await {
        Ok(Ok(found)) => check_found(key, found),
        Ok(Err(panic)) if panic.downcast_ref() != Some(&INJECTED_PANIC) => {
            fail("a caller got a panic that was not injected");
        }
        _ => {}
    }
}

async fn change(key: u64, old: Option<Value>) -> Result<Update<Value>, BoxError> {
    check_found(key, old);
    Unreliable.query().await?;
    Ok(match fastrand::u32(..4) {
        0 => Update::Keep,
        1 => Update::Remove,
        _ => Update::Put(value_for(key)),
    })
}

async fn operate(cache: &Cache) {
    let key = random_key();
    let keys = || [key, random_key(), random_key(), random_key()];
    let load = || async move { Unreliable.query().await.map(|()| value_for(key)) };
    let init = async || cache.get_or_try_init(&key, load()).await.ok();
    let update = async || cache.update(key, |old| change(key, old)).await.ok()?;
    let outcome = match fastrand::u32(..100) {
        0..20 => return operate_in_memory(cache),
        20..23 => {
            for (key, read) in cache.get_each(keys()).await {
                check_read(key, read);
            }
            return;
        }
        23..26 => return check_read(key, cache.get_with(&key, load).await),
        26 => cache.refresh(&key).await.map(drop),
        27 => cache.write(key, value_for(key)).await,
        28 => cache.delete(&key).await,
        29 => {
            let entries = keys().map(|key| (key, value_for(key)));
            cache.write_all(entries).await.map_err(Error::from)
        }
        30 => return drop(cache.get_all(keys()).now_or_never()),
        31 => {
            let cache = cache.clone();
            let caller = tokio::spawn(async move { check_read(key, cache.get(&key).await) });
            yield_now().await;
            return caller.abort();
        }
        32..42 => return in_caller(key, init()).await,
        42..44 => return in_caller(key, init()).now_or_never().unwrap_or(()),
        44..47 => return in_caller(key, update()).await,
        47 => return in_caller(key, update()).now_or_never().unwrap_or(()),
        _ => return check_read(key, cache.get(&key).await),
    };
    outcome.unwrap_or_else(|error| check_error(&error));
}

/// Returns the largest overshoot that it saw.
async fn call(cache: Cache, phase: Phase, operations: u64) -> u64 {
    let mut overshoot = 0;
    for done in 0..operations {
        match phase {
            Phase::StalledRuntime if done < STALLED_LOADS_PER_CALLER => {
                drop(cache.get(&random_key()).now_or_never());
            }
            Phase::StalledRuntime => operate_in_memory(&cache),
            _ => operate(&cache).await,
        }
        overshoot = overshoot.max(cache.weighted_size().saturating_sub(MAXIMUM_WEIGHT));
        while cache.listener_backlog() > LONGEST_BACKLOG {
            sleep(MILLISECOND).await;
        }
        if done % 32 == 0 {
            yield_now().await;
        }
        PROGRESS.fetch_add(1, Relaxed);
    }
    overshoot
}

async fn run_round(cache: &Cache, phase: Phase, operations: u64) -> u64 {
    let each = operations.div_ceil(CALLERS);
    let callers = JoinSet::from_iter((0..CALLERS).map(|_| call(cache.clone(), phase, each)));
    callers.join_all().await.into_iter().max().unwrap_or(0)
}

/// If the cache never comes to rest, the watchdog ends the run.
async fn come_to_rest(cache: &Cache) {
    loop {
        cache.clean_up().await;
        sleep(MILLISECOND).await;
        if cache.loads_in_flight() == 0 && cache.listener_backlog() == 0 {
            return;
        }
    }
}

fn run_phase(phase: Phase, operations: u64, workers: &Runtime) -> Result<(), BoxError> {
    let stalled = Builder::new_current_thread().enable_time().build()?;
    let own = match phase {
        Phase::StalledRuntime => &stalled,
        _ => workers,
    };
    let (cache, began) = (phase.build(&stalled)?, Instant::now());
    let (mut overshoot, mut memory) = (0, Vec::new());
    for _ in 0..ROUNDS {
        let round = run_round(&cache, phase, operations.div_ceil(ROUNDS));
        overshoot = overshoot.max(workers.block_on(round));
        // Before any catching up, so that what piles up during a stall counts.
        memory.push(bytes_in_use() as f64 / MIB);
        own.block_on(come_to_rest(&cache));
    }

    let (early, late) = memory.split_at(memory.len() / 2);
    let [early, late] = [early, late].map(|half| half.iter().copied().fold(0.0, f64::max));
    let stats = cache.stats();
    println!(
        "{phase:?}: {operations} operations in {:.0?}, {:.0}% hits, {} failed loads, {} evictions; \
         overshoot {overshoot} of {ALLOWED_OVERSHOOT} allowed; {early:.1} MiB, then {late:.1} MiB",
        began.elapsed(),
        stats.hit_rate() * 100.0,
        stats.load_failures,
        stats.evictions,
    );
    if overshoot > ALLOWED_OVERSHOOT {
        fail("the size bound was overshot");
    }
    // A steady leak would nearly double it. The margin is for tables that happen to grow late.
    if late > early * 1.25 + 1.0 {
        fail("memory grew");
    }

    drop(cache);
    own.block_on(async {
        while LIVE_VALUES.load(Relaxed) > 0 {
            sleep(MILLISECOND).await;
        }
    });
    Ok(())
}

fn watch_for_hangs() {
    loop {
        let before = PROGRESS.load(Relaxed);
        std::thread::sleep(PATIENCE);
        if PROGRESS.load(Relaxed) == before {
            let live = LIVE_VALUES.load(Relaxed);
            fail(format_args!(
                "stuck after {before} operations, with {live} values not freed"
            ));
        }
    }
}

fn main() -> Result<(), BoxError> {
    // Cargo adds `--bench`.
    let operations = match std::env::args()
        .skip(1)
        .find(|argument| argument != "--bench")
    {
        Some(text) => (text.replace('_', "").parse())
            .map_err(|_| format!("expected a number of operations, not `{text}`"))?,
        None => DEFAULT_OPERATIONS,
    };
    // Injected panics bypass the hook, so one that reaches it is a fault, even if it is caught.
    std::panic::set_hook(Box::new(|panic| fail(panic)));
    std::thread::spawn(watch_for_hangs);

    let mut workers = Builder::new_multi_thread();
    let workers = workers
        .worker_threads(WORKERS as usize)
        .enable_time()
        .build()?;
    for (phase, percentage) in Phase::ALL {
        run_phase(phase, operations / 100 * percentage, &workers)?;
    }
    println!(
        "{} operations, and every check passed",
        PROGRESS.load(Relaxed)
    );
    Ok(())
}
