//! Hit ratios on access traces, through the real `get`. The column `aside` is the same by `get_if_present`
//! and `insert`, and `as_lru` is that under `EvictionPolicy::Lru`.
//!
//! `cargo bench --bench hit_ratio [-- FOLDER]`
//!
//! Every `.txt`, `.log` or `.gz` file in the folder is a trace, with a `KEY` or `KEY COUNT` on each
//! line. In a folder named `sized`, which may be FOLDER or lie within it, each line is `KEY BYTES`.
//! If a folder has a `peers.tsv`, that gives the sizes and the peers' results. With no folder, the
//! traces are seeded synthetic ones.

#[path = "../support/mod.rs"]
mod support;

mod counted;
mod files;
mod sized;

use std::io::IsTerminal;
use std::path::Path;
use std::process::ExitCode;

use larder::BoxError;

/// A size bound, and named percentages that were measured at it.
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
    let Some(folder) = support::argument() else {
        println!("no folder of traces was given, so these are synthetic");
        counted::run(None).await?;
        return sized::run(None).await;
    };
    let folder = Path::new(&folder);
    if folder.ends_with("sized") {
        return sized::run(Some(folder)).await;
    }
    counted::run(Some(folder)).await?;
    let sized = folder.join("sized");
    if sized.is_dir() {
        sized::run(Some(&sized)).await?;
    }
    Ok(())
}

/// Rows with no results yet, at 1%, 5% and 20% of what would hold a whole trace.
fn default_rows(total: u64) -> Vec<Row> {
    let row = |divisor: u64| ((total / divisor).max(1), Vec::new());
    [100, 20, 5].map(row).into()
}

/// The requests, with a line on the terminal that shows how far they have got.
fn with_progress<'a, T: Copy>(requests: &'a [T], label: &'a str) -> impl Iterator<Item = T> + 'a {
    const STEP: usize = 1 << 18;
    let shown = std::io::stderr().is_terminal();
    let chunks = requests.chunks(STEP).enumerate();
    chunks.flat_map(move |(done, chunk)| {
        if shown {
            eprint!("{label}   {:3}%\r", 100 * done * STEP / requests.len());
        }
        chunk.iter().copied()
    })
}

fn ratio_of(name: &str, row: &Row) -> Option<f64> {
    let found = row.1.iter().find(|(other, _)| *other == name);
    found.map(|&(_, ratio)| ratio)
}

/// `None` unless every row has a figure of that name.
fn mean_of(name: &str, rows: &[&Row]) -> Option<f64> {
    let sum: Option<f64> = rows.iter().map(|row| ratio_of(name, row)).sum();
    Some(sum? / rows.len() as f64)
}
