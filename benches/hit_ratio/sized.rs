//! Traces whose keys have sizes, in caches bounded by bytes, with and without `miss_cost`.

use std::collections::HashMap;
use std::path::Path;

use larder::{BoxError, CacheBuilder};

use crate::support::{trace, zipf};
use crate::{Row, default_rows, files, mean_of, with_progress};

/// A key and its size in bytes.
type Request = (u64, u64);

const PEERS: [&str; 8] = [
    "gdsf_requests",
    "gdsf_bytes",
    "moka_requests",
    "moka_bytes",
    "quick_cache_requests",
    "quick_cache_bytes",
    "lru_requests",
    "lru_bytes",
];

const LEGEND: &str = "\
Bounded by bytes. Percent of requests, of bytes and of cost that hit, where a key costs 1, 10 or 100.
                              default policy            miss_cost of 1      miss_cost of 1 to 100
                              requests   bytes    cost  requests   bytes     cost";

pub async fn run(folder: Option<&Path>) -> Result<(), BoxError> {
    let mut rows = Vec::new();
    println!("\n{LEGEND}");
    if let Some(folder) = folder {
        let mut recorded = files::recorded_peers(folder, "bound", &PEERS)?;
        for (name, path) in files::traces(folder)? {
            let requests = trace::read_sized(&path)?;
            rows.extend(replay(&name, &requests, recorded.remove(&name)).await);
        }
    } else {
        let keys = zipf::keys(100_000, 0.9, 1).take(500_000);
        let size_of = |key: u64| 1 << fastrand::Rng::with_seed(!key).u32(6..16);
        let requests: Vec<_> = keys.map(|key| (key, size_of(key))).collect();
        rows = replay("zipf", &requests, None).await;
    }

    let rows: Vec<_> = rows.iter().collect();
    let means = COLUMNS.map(|name| mean_of(name, &rows).unwrap_or(f64::NAN));
    print_line(&format!("mean of {} rows", rows.len()), means);
    for peer in PEERS {
        if let Some(mean) = mean_of(peer, &rows) {
            println!("{peer:<28} {mean:9.2}");
        }
    }
    Ok(())
}

const COLUMNS: [&str; 6] = [
    "requests",
    "bytes",
    "cost",
    "requests at a cost of 1",
    "bytes at a cost of 1",
    "cost at varied costs",
];

async fn replay(name: &str, requests: &[Request], recorded: Option<Vec<Row>>) -> Vec<Row> {
    let mut rows = recorded.unwrap_or_else(|| {
        let sizes: HashMap<_, _> = requests.iter().copied().collect();
        default_rows(sizes.into_values().fold(0, u64::saturating_add))
    });
    for (bound, ratios) in &mut rows {
        let label = format!("{name:<16} {bound:>11}");
        let hits = |miss_cost| percent_that_hit(requests, *bound, miss_cost, &label);
        let (default, equal) = (hits(None).await, hits(Some(|_| 1)).await);
        let varied = hits(Some(varied_cost)).await;
        let figures = [
            default.requests,
            default.bytes,
            default.cost,
            equal.requests,
            equal.bytes,
            varied.cost,
        ];
        print_line(&label, figures);
        ratios.extend(COLUMNS.into_iter().zip(figures));
    }
    rows
}

fn print_line(label: &str, [a, b, c, d, e, f]: [f64; 6]) {
    println!("{label:<28} {a:9.2} {b:7.2} {c:7.2} {d:9.2} {e:7.2} {f:8.2}");
}

/// 1, 10 or 100, unrelated to the key's size and popularity.
fn varied_cost(key: u64) -> u64 {
    10_u64.pow(fastrand::Rng::with_seed(key).u32(0..3))
}

#[derive(Default)]
struct Totals {
    requests: f64,
    bytes: f64,
    /// By [`varied_cost`], whatever the cache was told.
    cost: f64,
}

impl Totals {
    fn add(&mut self, (key, bytes): Request) {
        self.requests += 1.0;
        self.bytes += bytes as f64;
        self.cost += varied_cost(key) as f64;
    }
}

async fn percent_that_hit(
    requests: &[Request],
    bound: u64,
    miss_cost: Option<fn(u64) -> u64>,
    label: &str,
) -> Totals {
    let mut builder = CacheBuilder::new()
        .maximum_weight(bound)
        .weigher(|_: &u64, bytes: &u64| *bytes);
    if let Some(miss_cost) = miss_cost {
        builder = builder.miss_cost(move |key, _| miss_cost(*key));
    }
    let cache = builder.build_manual().expect("a valid configuration");
    let (mut all, mut hits) = (Totals::default(), Totals::default());
    for request @ (key, bytes) in with_progress(requests, label) {
        let mut hit = true;
        let load = async {
            hit = false;
            bytes
        };
        cache.get_or_init(&key, load).await;
        all.add(request);
        if hit {
            hits.add(request);
        }
    }
    let percent = |part: f64, whole: f64| 100.0 * part / whole.max(1.0);
    Totals {
        requests: percent(hits.requests, all.requests),
        bytes: percent(hits.bytes, all.bytes),
        cost: percent(hits.cost, all.cost),
    }
}
