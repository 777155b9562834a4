//! The hit ratio of the first requests after a restart halfway through a trace, cold and warm.
//!
//! ```text
//! cargo bench --bench warm_start -- TRACE CAPACITY...
//! ```

#[path = "../examples/support/trace.rs"]
mod trace;

use std::path::Path;
use std::process::ExitCode;

use larder::{AsyncCache, BoxError, CacheBuilder};

const USAGE: &str = "usage: cargo bench --bench warm_start -- TRACE CAPACITY...";

/// How many requests after the restart are counted.
const REQUESTS: usize = 5000;

fn main() -> ExitCode {
    let arguments = Vec::from_iter(std::env::args().skip(1).filter(|text| text != "--bench"));
    let result = match &arguments[..] {
        // A plain `cargo bench` comes here, and must go on to the other benchmarks.
        [] => {
            println!("{USAGE}");
            Ok(())
        }
        [_] => Err(USAGE.into()),
        [path, capacities @ ..] => compare(Path::new(path), capacities),
    };
    result.map_or_else(
        |error| {
            eprintln!("{error}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}

fn compare(path: &Path, capacities: &[String]) -> Result<(), BoxError> {
    let parse = |text: &String| {
        (text.parse())
            .map_err(|_| format!("expected CAPACITY to be a whole number, found {text:?}"))
    };
    let capacities: Vec<u64> = capacities.iter().map(parse).collect::<Result<_, _>>()?;
    let trace = trace::read(path)?;
    let half = trace.len() / 2;
    let after = Vec::from_iter(trace.keys().skip(half).take(REQUESTS));
    if after.is_empty() {
        return Err(format!("{}: the trace has no requests", path.display()).into());
    }

    println!(
        "Hits in the {} requests after the first {half}:\n",
        after.len()
    );
    println!("| Capacity | Cold start | Warm start | No restart |\n|--:|--:|--:|--:|");
    for capacity in capacities {
        let build = || CacheBuilder::new().maximum_size(capacity).build_manual();
        let (cold, warm, running) = (build()?, build()?, build()?);
        count_hits(&running, trace.keys().take(half));
        warm.restore(running.snapshot());

        let [cold, warm, running] = [cold, warm, running].map(|cache| {
            100.0 * count_hits(&cache, after.iter().copied()) as f64 / after.len() as f64
        });
        println!("| {capacity} | {cold:.1}% | {warm:.1}% | {running:.1}% |");
    }
    Ok(())
}

/// Asks for each key, and inserts those that miss.
fn count_hits(cache: &AsyncCache<u64, ()>, keys: impl Iterator<Item = u64>) -> usize {
    let mut hits = 0;
    for key in keys {
        match cache.get_if_present(&key) {
            Some(()) => hits += 1,
            None => cache.insert(key, ()),
        }
    }
    hits
}
