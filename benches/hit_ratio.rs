//! Hit ratios on access traces, through the real `get`.
//!
//! `cargo bench --bench hit_ratio [-- FOLDER]`
//!
//! Every `.txt`, `.log` or `.gz` file in the folder is a trace: a `KEY`, or `KEY COUNT`, a line. If the
//! folder has a `peers.tsv`, that gives the sizes and the peers' results; otherwise the peers are
//! run too. With no folder, the traces are seeded synthetic ones.

mod support;

use std::collections::{BTreeMap, HashMap, HashSet};
use std::io::IsTerminal;
use std::path::Path;
use std::process::ExitCode;

use larder::BoxError;
use support::contenders::{self, Moka, QuickCache};
use support::plot::{self, Panel};
use support::{trace, zipf};

const PEERS: [&str; 4] = ["caffeine", "quick_cache", "moka", "lru"];

/// Each contender's hit ratio in percent, at one size.
type Row = (u64, Vec<(&'static str, f64)>);

fn main() -> ExitCode {
    match support::two_workers().block_on(run()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}

async fn run() -> Result<(), BoxError> {
    let mut results = Vec::new();
    if let Some(folder) = support::argument() {
        let folder = Path::new(&folder);
        let mut recorded = read_recorded_peers(&folder.join("peers.tsv"))?;
        for (name, path) in trace_files(folder)? {
            let keys: Vec<_> = trace::read(&path)?.keys().collect();
            results.push(replay(&name, &keys, recorded.remove(&name)).await);
        }
    } else {
        println!("no folder of traces was given, so these are synthetic");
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

fn trace_files(folder: &Path) -> Result<BTreeMap<String, std::path::PathBuf>, BoxError> {
    let mut files = BTreeMap::new();
    for entry in folder
        .read_dir()
        .map_err(|error| format!("{}: {error}", folder.display()))?
    {
        let path = entry?.path();
        if path
            .extension()
            .is_some_and(|end| ["txt", "log", "gz"].iter().any(|known| end == *known))
        {
            let name = path.file_name().unwrap_or_default().to_string_lossy();
            files.insert(
                name.trim_end_matches(".gz")
                    .trim_end_matches(".txt")
                    .to_owned(),
                path,
            );
        }
    }
    if files.is_empty() {
        return Err(format!("{} has no .txt, .log or .gz file", folder.display()).into());
    }
    Ok(files)
}

/// Reads a table with the columns `trace`, `capacity` and one for each peer.
fn read_recorded_peers(path: &Path) -> Result<HashMap<String, Vec<Row>>, BoxError> {
    let mut recorded = HashMap::<_, Vec<_>>::new();
    if !path.exists() {
        return Ok(recorded);
    }
    let text = std::fs::read_to_string(path)?;
    let mut lines = (1..)
        .zip(text.lines())
        .filter(|(_, line)| !line.trim().is_empty());
    let columns: Vec<_> = lines
        .next()
        .map_or(Vec::new(), |(_, line)| line.split_whitespace().collect());
    for (number, line) in lines {
        let cells: HashMap<_, _> = columns
            .iter()
            .copied()
            .zip(line.split_whitespace())
            .collect();
        let row = || {
            let peers = PEERS.into_iter().filter(|peer| columns.contains(peer));
            let peers = peers.map(|peer| Some((peer, cells.get(peer)?.parse().ok()?)));
            let row = (
                cells.get("capacity")?.parse().ok()?,
                peers.collect::<Option<_>>()?,
            );
            Some((cells.get("trace")?.to_string(), row))
        };
        let expected = || {
            format!(
                "{}, line {number}: expected a trace, a capacity and percentages",
                path.display()
            )
        };
        let (name, row) = row().ok_or_else(expected)?;
        recorded.entry(name).or_default().push(row);
    }
    Ok(recorded)
}

fn synthetic_traces() -> [(&'static str, Vec<u64>); 4] {
    let popular = |seed| (0u64..500_000).zip(zipf::keys(100_000, 0.9, seed));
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
        ("loop", (0..500_000).map(|time| time % 5_000).collect()),
    ]
}

async fn replay(name: &str, keys: &[u64], recorded: Option<Vec<Row>>) -> (String, Vec<Row>) {
    let mut rows = recorded.unwrap_or_else(|| {
        let distinct = keys.iter().collect::<HashSet<_>>().len() as u64;
        [1, 5, 20]
            .map(|percent| ((distinct * percent / 100).max(1), Vec::new()))
            .into()
    });
    for (size, ratios) in &mut rows {
        let label = format!("{name:<16} {size:>8}");
        let percent = |hits: u64| 100.0 * hits as f64 / keys.len().max(1) as f64;
        if ratios.is_empty() {
            ratios.push(("quick_cache", percent(quick_cache_hits(keys, *size))));
            ratios.push(("moka", percent(moka_hits(keys, *size, &label).await)));
            ratios.push(("lru", percent(lru_hits(keys, *size))));
        }
        ratios.insert(
            0,
            ("larder", percent(larder_hits(keys, *size, &label).await)),
        );
        let cells: Vec<_> = ratios
            .iter()
            .map(|(name, ratio)| format!("{name} {ratio:5.2}"))
            .collect();
        println!("{label}   {}", cells.join("   "));
    }
    (name.to_owned(), rows)
}

/// The keys, with a line on the terminal that shows how far they have got.
fn with_progress<'a>(keys: &'a [u64], label: &'a str) -> impl Iterator<Item = u64> + 'a {
    const STEP: usize = 1 << 18;
    let shown = std::io::stderr().is_terminal();
    keys.chunks(STEP)
        .enumerate()
        .flat_map(move |(done, chunk)| {
            if shown {
                eprint!("{label}   {:3}%\r", 100 * done * STEP / keys.len());
            }
            chunk.iter().copied()
        })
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

fn ratio_of(name: &str, row: &Row) -> Option<f64> {
    row.1
        .iter()
        .find(|(other, _)| *other == name)
        .map(|&(_, ratio)| ratio)
}

fn summarise(rows: &[&Row]) {
    print!("mean of {} rows:", rows.len());
    for name in ["larder"].into_iter().chain(PEERS) {
        if let Some(sum) = rows
            .iter()
            .map(|row| ratio_of(name, row))
            .sum::<Option<f64>>()
        {
            print!("   {name} {:.2}", sum / rows.len() as f64);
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
    let series = rows[0]
        .1
        .iter()
        .map(|&(name, _)| (name.to_owned(), points(name)));
    Panel {
        series: series.collect(),
        title,
    }
}
