//! What the benchmarks share.

#![allow(dead_code, reason = "each benchmark uses a part of it")]

pub mod contenders;
pub mod plot;
pub mod race;
#[path = "../../examples/support/trace.rs"]
pub mod trace;
#[path = "../../examples/support/zipf.rs"]
pub mod zipf;

use tokio::runtime::Runtime;

/// The runtime that every case runs on.
pub fn two_workers() -> Runtime {
    let mut builder = tokio::runtime::Builder::new_multi_thread();
    builder
        .worker_threads(2)
        .enable_time()
        .build()
        .expect("a runtime")
}

/// The first word after `--`, if there is one.
pub fn argument() -> Option<String> {
    std::env::args()
        .skip(1)
        .find(|word| !word.starts_with("--"))
}

pub fn median(mut samples: Vec<f64>) -> f64 {
    samples.sort_by(f64::total_cmp);
    samples[samples.len() / 2]
}
