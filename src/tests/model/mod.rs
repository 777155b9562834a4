//! Random programs, run against both the cache and a plain model of it.
//!
//! The cache runs on paused Tokio time, over a [`source`] that can hold its calls open, fail and
//! panic. After each operation the [`run`] lets every task settle, and hands the [`reference`] model
//! all that the source and the listener saw. The model checks each event as it follows it. It predicts
//! everything but which entry is evicted: for that it checks only that an eviction was due.
//!
//! | Variable | Meaning |
//! |---|---|
//! | `LARDER_CASES` | how many programs each test runs |
//! | `LARDER_SEED` | the seed that they are drawn from; the same seed repeats a failure |

mod config;
mod program;
mod reference;
mod requests;
mod run;
mod source;

use proptest::strategy::Strategy;
use proptest::test_runner::{self, RngSeed, TestRunner};

use self::config::Config;
use self::run::Oracle;
use crate::tests::env;

const CASES: u64 = 400;

fn check(configs: impl Strategy<Value = Config>, oracle: Oracle) {
    let mut runner = TestRunner::new(test_runner::Config {
        cases: env::number("LARDER_CASES", CASES) as u32,
        rng_seed: RngSeed::Fixed(env::seed()),
        failure_persistence: None,
        ..test_runner::Config::default()
    });
    let cases = (configs, program::program());
    let verdict = runner.run(&cases, |(config, program)| {
        run::run(&config, &program, oracle);
        Ok(())
    });
    if let Err(failure) = verdict {
        panic!("{failure}");
    }
}

#[test]
fn a_cache_with_a_plain_loader_agrees_with_the_model() {
    check(config::predictable(false), Oracle::Model);
}

#[test]
fn a_cache_with_a_bulk_loader_agrees_with_the_model() {
    check(config::predictable(true), Oracle::Model);
}

#[test]
fn any_mix_of_options_stays_consistent_and_reports_each_value_once() {
    check(config::any_mix(), Oracle::ValidatorOnly);
}
