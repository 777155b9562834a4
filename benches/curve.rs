//! The error of `estimated_hit_rate`, and what `record_hit_rate_curve` costs a hit.
//!
//! `cargo bench --bench curve [-- FOLDER]`
//!
//! The folder is as for `hit_ratio`. Zipf keys are replayed in any case.

#[path = "../examples/support/trace.rs"]
#[expect(dead_code, reason = "the service uses the rest")]
mod trace;
#[path = "../examples/support/zipf.rs"]
mod zipf;

use std::hint::black_box;
use std::path::{Path, PathBuf};
use std::time::Instant;

use larder::{AsyncCache, BoxError, CacheBuilder};

/// Keys, each with its weight.
type Requests = Vec<(u64, u64)>;

/// The other sizes, in quarters of the bound. Three quarters and three times lie between two miniatures.
const QUARTERS: [u64; 6] = [1, 2, 3, 8, 12, 16];

fn main() -> Result<(), BoxError> {
    let skewed = || zipf::keys(1_000_000, 0.9, 1).take(2_000_000);
    let mut worst = compare("zipf", &skewed().map(|key| (key, 1)).collect())?;
    worst = worst.max(compare(
        "zipf, weighted",
        &skewed().map(|key| (key, 1 << (key % 11))).collect(),
    )?);
    if let Some(folder) = std::env::args().skip(1).find(|it| !it.starts_with("--")) {
        for path in traces_in(Path::new(&folder)) {
            let requests = trace::read(&path)?.keys().map(|key| (key, 1)).collect();
            worst = worst.max(compare(&name_of(&path), &requests)?);
        }
        for path in traces_in(&Path::new(&folder).join("sized")) {
            worst = worst.max(compare(&name_of(&path), &trace::read_sized(&path)?)?);
        }
    }
    println!("worst error: {worst:.1} points");
    [10_000, 100_000, 1_000_000]
        .into_iter()
        .try_for_each(time_hits)
}

fn traces_in(folder: &Path) -> Vec<PathBuf> {
    let paths = folder
        .read_dir()
        .into_iter()
        .flatten()
        .flatten()
        .map(|it| it.path());
    let is_trace = |path: &PathBuf| {
        path.extension()
            .is_some_and(|it| it == "gz" || it == "txt" || it == "log")
    };
    let mut paths = Vec::from_iter(paths.filter(is_trace));
    paths.sort();
    paths
}

fn name_of(path: &Path) -> String {
    path.file_name()
        .unwrap_or_default()
        .to_string_lossy()
        .into()
}

fn replay(
    builder: CacheBuilder<u64, u64>,
    bound: u64,
    requests: &Requests,
) -> Result<AsyncCache<u64, u64>, BoxError> {
    let cache = builder
        .max_capacity(bound)
        .weigher(|_, &weight| weight)
        .record_stats()
        .build_manual()?;
    for &(key, weight) in requests {
        cache.blocking_get_or_init(&key, || weight);
    }
    Ok(cache)
}

/// Prints each estimate less the true rate, for bounds of about 10,000 and 50,000 entries. Returns the worst.
fn compare(name: &str, requests: &Requests) -> Result<f64, BoxError> {
    let mean_weight = requests.iter().map(|it| it.1).sum::<u64>() / requests.len().max(1) as u64;
    let mut worst = 0.0_f64;
    for entries in [10_000, 50_000] {
        let bound = entries * mean_weight;
        let cache = replay(CacheBuilder::new().record_hit_rate_curve(), bound, requests)?;
        print!("{name:24}{entries:7}");
        for other in QUARTERS.map(|quarters| bound / 4 * quarters) {
            let real = replay(CacheBuilder::new(), other, requests)?
                .stats()
                .hit_rate();
            let estimate = cache.policy().estimated_hit_rate(other);
            let error = 100.0 * (estimate.ok_or("too few requests")? - real);
            print!("{error:+7.1}");
            worst = worst.max(error.abs());
        }
        println!();
    }
    Ok(worst)
}

/// Times hits on full caches, with and without the curve by turns, and prints the median of the ratios.
fn time_hits(size: u64) -> Result<(), BoxError> {
    let keys = Vec::from_iter(
        zipf::keys(size, 0.9, 1)
            .map(|key| key % size)
            .take(1_000_000),
    );
    let builder = CacheBuilder::new().maximum_size(size).record_stats();
    let caches = [
        builder.clone().build_manual()?,
        builder.record_hit_rate_curve().build_manual()?,
    ];
    let time = |cache: &AsyncCache<u64, u64>| {
        let began = Instant::now();
        keys.iter()
            .for_each(|key| _ = black_box(cache.get_if_present(key)));
        began.elapsed().as_secs_f64()
    };
    caches
        .iter()
        .for_each(|cache| cache.insert_all((0..size).map(|key| (key, key))));
    let mut ratios = Vec::from_iter((0..11).map(|_| time(&caches[1]) / time(&caches[0])));
    ratios.sort_by(f64::total_cmp);
    println!(
        "a hit among {size} entries takes {:.2}x as long with the curve",
        ratios[5]
    );
    Ok(())
}
