//! Takes a source down and up again under steady reads, and compares a plain cache with one that has
//! the options for a failing source. Tokio's time is paused, so the three minutes pass at once.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use larder::{BoxError, CacheBuilder};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};

const RUN: Duration = Duration::from_secs(180);
const OUTAGE: Range<Duration> = Duration::from_secs(60)..Duration::from_secs(120);
const READ_INTERVAL: Duration = Duration::from_millis(10);
const KEYS: u64 = 200;

#[tokio::main(flavor = "current_thread", start_paused = true)]
async fn main() -> Result<(), BoxError> {
    let plain = CacheBuilder::new().expire_after_write(Duration::from_secs(20));
    let protected = plain
        .clone()
        // Readers get an answer, and soon.
        .stale_if_error(Duration::from_secs(600))
        .load_timeout(Duration::from_millis(500))
        // The source gets fewer calls, spread more evenly.
        .batch_window(Duration::from_millis(100))
        .max_concurrent_loads(4)
        .cache_not_found_for(Duration::from_secs(600))
        .jitter(0.2);

    println!("A read every {READ_INTERVAL:?} for {RUN:?}. The source is down for {OUTAGE:?}.\n");
    println!("cache       reads  errors  slowest read  calls  calls while down");
    measure("plain", plain).await?;
    measure("protected", protected).await
}

async fn measure(name: &str, builder: CacheBuilder<u64, String>) -> Result<(), BoxError> {
    let source = Arc::new(Source {
        started: Instant::now(),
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
    while source.started.elapsed() < RUN {
        let (cache, key) = (cache.clone(), random.u64(..KEYS));
        reads.spawn(async move {
            let asked = Instant::now();
            let failed = cache.get_optional(&key).await.is_err();
            (failed, asked.elapsed())
        });
        sleep(READ_INTERVAL).await;
    }

    let reads = reads.join_all().await;
    let errors = reads.iter().filter(|(failed, _)| *failed).count();
    let slowest = reads.iter().map(|&(_, took)| took).max();
    println!(
        "{name:<10} {:>6} {errors:>7} {:>13?} {:>6} {:>17}",
        reads.len(),
        slowest.unwrap_or_default(),
        source.calls.load(Relaxed),
        source.failed_calls.load(Relaxed),
    );
    Ok(())
}

/// Has nine keys in ten. While it is down, a call hangs for five seconds and then fails.
struct Source {
    started: Instant,
    calls: AtomicU64,
    failed_calls: AtomicU64,
}

impl Source {
    async fn fetch(self: Arc<Self>, keys: Vec<u64>) -> Result<Vec<(u64, String)>, BoxError> {
        self.calls.fetch_add(1, Relaxed);
        if OUTAGE.contains(&self.started.elapsed()) {
            self.failed_calls.fetch_add(1, Relaxed);
            sleep(Duration::from_secs(5)).await;
            return Err("the connection timed out".into());
        }
        sleep(Duration::from_millis(20)).await;
        let found = keys.into_iter().filter(|key| !key.is_multiple_of(10));
        Ok(found.map(|key| (key, format!("row {key}"))).collect())
    }
}
