//! Puts a source through an outage and an overload, and compares a plain cache with one that has the
//! options for each. Tokio's time is paused, so the minutes pass at once.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use larder::{BoxError, CacheBuilder};
use tokio::sync::Semaphore;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};

const CONNECTIONS: usize = 4;
const QUERY_TIME: Duration = Duration::from_millis(20);

/// The reads, and what happens to the source meanwhile.
struct Story {
    length: Duration,
    read_interval: Duration,
    keys: u64,
    down: Range<Duration>,
}

#[tokio::main(flavor = "current_thread", start_paused = true)]
async fn main() -> Result<(), BoxError> {
    outage().await?;
    overload().await
}

async fn outage() -> Result<(), BoxError> {
    let story = Story {
        length: Duration::from_secs(180),
        read_interval: Duration::from_millis(10),
        keys: 200,
        down: Duration::from_secs(60)..Duration::from_secs(120),
    };
    let plain = CacheBuilder::new().expire_after_write(Duration::from_secs(20));
    let protected = plain
        .clone()
        // Readers get an answer, and soon.
        .stale_if_error(Duration::from_secs(600))
        .stale_if_slow(Duration::from_millis(200))
        .load_timeout(Duration::from_millis(500))
        // The source gets fewer calls, spread more evenly.
        .failure_backoff(Duration::from_secs(5), Duration::from_secs(30))
        .batch_window(Duration::from_millis(100))
        .max_concurrent_loads(CONNECTIONS)
        .cache_not_found_for(Duration::from_secs(600))
        .jitter(0.2);

    heading("An outage: 100 reads a second of 200 keys. The source is down for the second minute.");
    measure("plain", plain, &story).await?;
    measure("protected", protected, &story).await
}

async fn overload() -> Result<(), BoxError> {
    let story = Story {
        length: Duration::from_secs(20),
        read_interval: Duration::from_millis(2),
        keys: u64::MAX,
        down: Duration::ZERO..Duration::ZERO,
    };
    let timeout = CacheBuilder::new().load_timeout(Duration::from_millis(500));
    // The queue moves into the cache, which can choose the calls that still have time.
    let limit = timeout.clone().max_concurrent_loads(CONNECTIONS);
    // Callers who cannot be served learn so at once.
    let bounded = limit.clone().max_queued_loads(10);

    heading("An overload: 500 reads a second, each of a new key. The source can serve 200.");
    measure("plain", CacheBuilder::new(), &story).await?;
    measure("timeout", timeout, &story).await?;
    measure("+ limit", limit, &story).await?;
    measure("+ bound", bounded, &story).await
}

fn heading(story: &str) {
    println!("\n{story}\n");
    println!("cache       served  errors  slowest read  calls  calls while down");
}

async fn measure(
    name: &str,
    builder: CacheBuilder<u64, String>,
    story: &Story,
) -> Result<(), BoxError> {
    let source = Arc::new(Source {
        started: Instant::now(),
        down: story.down.clone(),
        connections: Semaphore::new(CONNECTIONS),
        calls: AtomicU64::new(0),
        failed_calls: AtomicU64::new(0),
    });
    let cache = builder.build_bulk({
        let source = source.clone();
        move |keys| source.clone().fetch(keys)
    })?;

    // Each read is a task of its own, as in a server, so slow ones do not hold up the next.
    let mut reads = JoinSet::new();
    let mut random = fastrand::Rng::with_seed(1);
    while source.started.elapsed() < story.length {
        let (cache, key) = (cache.clone(), random.u64(..story.keys));
        reads.spawn(async move {
            let asked = Instant::now();
            let failed = cache.get_optional(&key).await.is_err();
            (failed, asked.elapsed())
        });
        sleep(story.read_interval).await;
    }

    let reads = reads.join_all().await;
    let errors = reads.iter().filter(|(failed, _)| *failed).count();
    let slowest = reads.iter().map(|&(_, took)| took).max();
    println!(
        "{name:<10} {:>7} {errors:>7} {:>13?} {:>6} {:>17}",
        reads.len() - errors,
        slowest.unwrap_or_default(),
        source.calls.load(Relaxed),
        source.failed_calls.load(Relaxed),
    );
    Ok(())
}

/// Has nine keys in ten, and a few connections. While it is down, a call hangs for five seconds and
/// then fails.
struct Source {
    started: Instant,
    down: Range<Duration>,
    connections: Semaphore,
    calls: AtomicU64,
    failed_calls: AtomicU64,
}

impl Source {
    async fn fetch(self: Arc<Self>, keys: Vec<u64>) -> Result<Vec<(u64, String)>, BoxError> {
        self.calls.fetch_add(1, Relaxed);
        if self.down.contains(&self.started.elapsed()) {
            self.failed_calls.fetch_add(1, Relaxed);
            sleep(Duration::from_secs(5)).await;
            return Err("the connection timed out".into());
        }
        let _connection = self.connections.acquire().await?;
        sleep(QUERY_TIME).await;
        let found = keys.into_iter().filter(|key| !key.is_multiple_of(10));
        Ok(found.map(|key| (key, format!("row {key}"))).collect())
    }
}
