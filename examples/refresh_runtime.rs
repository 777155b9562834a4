//! Loads and refreshes on a runtime of their own, so that a heavy loader takes no time from the
//! threads that serve requests.

use std::thread;
use std::time::{Duration, Instant};

use larder::{AsyncLoadingCache, BoxError, CacheBuilder};
use tokio::runtime::{Builder, Runtime};

// Not `#[tokio::main]`: a runtime may not be dropped in async code, so both are owned out here.
fn main() -> Result<(), BoxError> {
    let loading = runtime("loading")?;
    let serving = runtime("serving")?;

    let started = Instant::now();
    let reports = CacheBuilder::new()
        .runtime(loading.handle().clone())
        .refresh_after_write(Duration::from_millis(250))
        .build(move |name: String| async move {
            thread::sleep(Duration::from_millis(100)); // stands for work that keeps a thread busy
            let (at, thread) = (started.elapsed().as_millis(), thread_name());
            Ok(format!("{name} as of {at} ms, built on {thread}"))
        })?;

    serving.block_on(serving.spawn(serve(reports)))?
}

/// Only the first read waits. After it, the report is rebuilt while the old one is served.
async fn serve(reports: AsyncLoadingCache<String, String>) -> Result<(), BoxError> {
    for _ in 0..8 {
        let asked = Instant::now();
        let report = reports.get("sales").await?;
        let (waited, thread) = (asked.elapsed().as_millis(), thread_name());
        println!("{thread} waited {waited:>3} ms for {report}");
        tokio::time::sleep(Duration::from_millis(150)).await;
    }
    Ok(())
}

fn runtime(name: &str) -> std::io::Result<Runtime> {
    Builder::new_multi_thread()
        .worker_threads(1)
        .thread_name(name)
        .enable_time()
        .build()
}

fn thread_name() -> String {
    format!("`{}`", thread::current().name().unwrap_or_default())
}
