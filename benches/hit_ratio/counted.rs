//! Traces of bare keys, in caches bounded by count.

use std::collections::{HashMap, HashSet};
use std::path::Path;

use larder::{BoxError, EvictionPolicy};

use crate::support::contenders::{self, Moka, QuickCache};
use crate::support::plot::{self, Panel};
use crate::support::{trace, zipf};
use crate::{Row, default_rows, files, mean_of, ratio_of, with_progress};

const PEERS: [&str; 4] = ["caffeine", "quick_cache", "moka", "lru"];

pub async fn run(folder: Option<&Path>) -> Result<(), BoxError> {
    let mut results = Vec::new();
    if let Some(folder) = folder {
        let mut recorded = files::recorded_peers(folder, "capacity", &PEERS)?;
        for (name, path) in files::traces(folder)? {
            let keys: Vec<_> = trace::read(&path)?.keys().collect();
            results.push(replay(&name, &keys, recorded.remove(&name)).await);
        }
    } else {
        for (name, keys) in synthetic_traces() {
            results.push(replay(name, &keys, None).await);
        }
    }
    summarise(
        &results
            .iter()
            .flat_map(|(_, rows)| rows)
            .collect::<Vec<_>>(),
    );
    let panels: Vec<_> = results.into_iter().map(panel).collect();
    plot::lines(
        "hit_ratio.svg",
        "Hit ratio in percent against size in entries (higher is better)",
        &panels,
    )
}

fn synthetic_traces() -> [(&'static str, Vec<u64>); 7] {
    let popular = |seed| (0u64..500_000).zip(zipf::keys(100_000, 0.9, seed));
    let mut dice = fastrand::Rng::with_seed(4);
    let with_scans = |(time, key)| {
        if time % 50_000 < 10_000 {
            1_000_000 + time
        } else {
            key
        }
    };
    [
        ("zipf", popular(1).map(|(_, key)| key).collect()),
        ("zipf with scans", popular(2).map(with_scans).collect()),
        (
            "shifting zipf",
            popular(3)
                .map(|(time, key)| key + time / 50_000 * 20_000)
                .collect(),
        ),
        (
            "sliding window",
            (0..500_000)
                .map(|time| time / 12 + dice.u64(..900))
                .collect(),
        ),
        ("loop", (0..500_000).map(|time| time % 5_000).collect()),
        // Each key is stored, and read once 1,000 keys later.
        (
            "one-time codes",
            (1_000..251_000)
                .flat_map(|key| [key, key - 1_000])
                .collect(),
        ),
        // Each set of 4,000 keys is read in order five times.
        (
            "phases",
            (0..500_000)
                .map(|time| time / 20_000 * 4_000 + time % 4_000)
                .collect(),
        ),
    ]
}

async fn replay(name: &str, keys: &[u64], recorded: Option<Vec<Row>>) -> (String, Vec<Row>) {
    let mut rows =
        recorded.unwrap_or_else(|| default_rows(keys.iter().collect::<HashSet<_>>().len() as u64));
    for (size, ratios) in &mut rows {
        let label = format!("{name:<16} {size:>8}");
        let percent = |hits: u64| 100.0 * hits as f64 / keys.len().max(1) as f64;
        if ratios.is_empty() {
            ratios.push(("quick_cache", percent(quick_cache_hits(keys, *size))));
            ratios.push(("moka", percent(moka_hits(keys, *size, &label).await)));
            ratios.push(("lru", percent(lru_hits(keys, *size))));
        }
        let own = [
            ("larder", larder_hits(keys, *size, &label).await),
            (
                "aside",
                hits_beside_source(keys, *size, EvictionPolicy::Adaptive),
            ),
            (
                "as_lru",
                hits_beside_source(keys, *size, EvictionPolicy::Lru),
            ),
        ];
        ratios.splice(..0, own.map(|(name, hits)| (name, percent(hits))));
        let cells: Vec<_> = ratios
            .iter()
            .map(|(name, ratio)| format!("{name} {ratio:5.2}"))
            .collect();
        println!("{label}   {}", cells.join("   "));
    }
    (name.to_owned(), rows)
}

async fn larder_hits(keys: &[u64], size: u64, label: &str) -> u64 {
    let cache = contenders::builder(size)
        .record_stats()
        .build(|key: u64| async move { Ok(key) });
    let cache = cache.expect("a valid configuration");
    for key in with_progress(keys, label) {
        cache.get(&key).await.expect("the loader cannot fail");
    }
    cache.stats().hits
}

/// The same for a caller who loads for itself, by `get_if_present` and `insert`.
fn hits_beside_source(keys: &[u64], size: u64, policy: EvictionPolicy) -> u64 {
    let cache = contenders::builder(size).eviction_policy(policy);
    let cache = cache.build(|key: u64| async move { Ok(key) });
    let cache = cache.expect("a valid configuration");
    let hit = |&&key: &&u64| {
        cache
            .get_if_present(&key)
            .ok_or_else(|| cache.insert(key, key))
            .is_ok()
    };
    keys.iter().filter(hit).count() as u64
}

fn quick_cache_hits(keys: &[u64], size: u64) -> u64 {
    let cache = QuickCache::<false>::new(size).0;
    let hit = |&&key: &&u64| {
        cache
            .get(&key)
            .ok_or_else(|| cache.insert(key, key))
            .is_ok()
    };
    keys.iter().filter(hit).count() as u64
}

async fn moka_hits(keys: &[u64], size: u64, label: &str) -> u64 {
    let cache = Moka::<false>::new(size).0;
    let mut hits = 0;
    for (time, key) in with_progress(keys, label).enumerate() {
        hits += u64::from(!cache.entry(key).or_insert(key).await.is_fresh());
        // moka evicts late, which would give a small cache more room than its size.
        if size <= 5000 && time % 16 == 0 {
            cache.run_pending_tasks().await;
        }
    }
    hits
}

fn lru_hits(keys: &[u64], size: u64) -> u64 {
    let mut last_use = HashMap::new();
    let (mut hits, mut oldest) = (0, 0);
    for (time, key) in keys.iter().enumerate() {
        hits += u64::from(last_use.insert(key, time).is_some());
        while last_use.len() as u64 > size {
            if last_use.get(&keys[oldest]) == Some(&oldest) {
                last_use.remove(&keys[oldest]);
            }
            oldest += 1;
        }
    }
    hits
}

fn summarise(rows: &[&Row]) {
    print!("mean of {} rows:", rows.len());
    for name in ["larder", "aside", "as_lru"].into_iter().chain(PEERS) {
        if let Some(mean) = mean_of(name, rows) {
            print!("   {name} {mean:.2}");
        }
    }
    let leads = rows
        .iter()
        .filter_map(|row| Some(ratio_of("larder", row)? - ratio_of("lru", row)?));
    println!(
        "\nlarder's worst row against LRU: {:+.2} points",
        leads.fold(100.0, f64::min)
    );
}

fn panel((title, rows): (String, Vec<Row>)) -> Panel<Vec<(f64, f64)>> {
    let points = |name| {
        rows.iter()
            .filter_map(|row| Some((row.0 as f64, ratio_of(name, row)?)))
            .collect()
    };
    let names = rows[0].1.iter().map(|&(name, _)| name);
    let names = names.filter(|&name| name == "larder" || PEERS.contains(&name));
    let series = names.map(|name| (name.to_owned(), points(name)));
    Panel {
        series: series.collect(),
        title,
    }
}
