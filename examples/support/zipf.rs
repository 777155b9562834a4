//! A seeded Zipf workload: a few keys are asked for all the time, and most of them rarely.

use std::iter;

/// An endless stream of keys in `0..distinct`, where key `k` has the weight
/// `1 / (k + 1)^exponent`. The same seed gives the same stream.
///
/// It draws from a table of the exact distribution, which takes eight bytes a distinct key.
///
/// # Panics
///
/// If `distinct` is zero.
pub fn keys(distinct: u64, exponent: f64, seed: u64) -> impl Iterator<Item = u64> {
    let mut running_totals: Vec<f64> = (1..=distinct)
        .scan(0.0, |total, rank| {
            *total += (rank as f64).powf(-exponent);
            Some(*total)
        })
        .collect();
    // Without its last total, a search of the table cannot end past the last key.
    let total = running_totals.pop().expect("at least one key to draw");
    let mut random = fastrand::Rng::with_seed(seed);
    iter::repeat_with(move || {
        let point = random.f64() * total;
        running_totals.partition_point(|&so_far| so_far <= point) as u64
    })
}
