//! Successful loads against offered load, for a cache and for a plain semaphore with a timeout.
//!
//! `cargo bench --bench overload`
//!
//! Time is paused and the requests are seeded, so the figures are the same on every machine.

#[allow(dead_code, reason = "each benchmark uses a part of it")]
#[path = "support/plot.rs"]
mod plot;
#[path = "support/overload.rs"]
mod simulation;

use std::time::Duration;

use larder::BoxError;
use plot::Panel;
use simulation::{Guard, Phase, Scenario, Spread};

const MEAN_LOAD: Duration = Duration::from_millis(100);
const OFFERED: [f64; 8] = [0.5, 0.9, 1.1, 1.5, 2.0, 3.0, 5.0, 10.0];
/// Long enough for a queue that grows slowly to have reached its timeout.
const WARM_UP: Duration = Duration::from_secs(20);
/// The run is as long as the source takes for this many calls.
const CALLS: u32 = 4000;

fn main() -> Result<(), BoxError> {
    println!("Successes in percent of capacity: a mean load of 100 ms, and a timeout of 1 s.\n");
    let offered = OFFERED.map(|offered| format!("{offered:>5}x"));
    println!("{:<32}{}", "offered", offered.concat());

    let mut panels = Vec::new();
    for limit in [1, 16] {
        for spread in Spread::ALL {
            let shape = match spread {
                Spread::Even => "even",
                Spread::Uneven => "uneven",
                Spread::TwoKinds => "two kinds",
                Spread::HeavyTail => "heavy tail",
            };
            let title = format!("limit {limit}, {shape}");
            let guards = [("larder", Guard::Cache), ("semaphore", Guard::Semaphore)];
            let series = guards.map(|(name, guard)| {
                let scenario = Scenario {
                    guard,
                    limit,
                    spread,
                    is_poisson: true,
                };
                let points = OFFERED.map(|offered| (offered, percent(scenario, offered)));
                let row = points.map(|(_, percent)| format!("{percent:>6.0}"));
                println!("{title:<22}{name:<10}{}", row.concat());
                (name.to_owned(), points.to_vec())
            });
            let series = series.into();
            panels.push(Panel { title, series });
        }
    }
    let heading = "Successes in percent of capacity, against offered load as a multiple of it";
    plot::lines("overload.svg", heading, &panels)
}

fn percent(scenario: Scenario, offered: f64) -> f64 {
    let length = WARM_UP + MEAN_LOAD * CALLS / scenario.limit as u32;
    let requests = scenario.run(&[Phase {
        length,
        offered,
        mean_load: MEAN_LOAD,
    }]);
    // The last requests have the source to themselves once the others stop coming.
    let span = WARM_UP..length - simulation::TIMEOUT;
    100.0 * requests.goodput(span, scenario.limit, MEAN_LOAD)
}
