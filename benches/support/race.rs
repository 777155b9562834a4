//! Timing contenders in turns, so that a noisy machine disturbs them all alike.

use std::hint::black_box;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::runtime::Runtime;

use super::contenders::Contender;
use super::median;

const ROUNDS: usize = 11;
const TURN: Duration = Duration::from_millis(100);
/// Requests between two looks at the clock.
const STRIDE: usize = 256;

/// Takes one turn with this many tasks, and returns millions of keys a second.
type Turn<'a> = Box<dyn FnMut(usize) -> f64 + 'a>;

pub struct Race<'a> {
    runtime: &'a Runtime,
    requests: Arc<[u64]>,
    entrants: Vec<(&'static str, Turn<'a>)>,
}

pub struct Standing {
    pub name: &'static str,
    /// Millions of keys a second.
    pub rate: f64,
    /// The first entrant's rate over this one's: the median of the rounds' ratios.
    pub ratio: f64,
}

impl<'a> Race<'a> {
    pub fn new(runtime: &'a Runtime, requests: impl Iterator<Item = u64>) -> Self {
        Self {
            runtime,
            requests: requests.take(1 << 22).collect(),
            entrants: Vec::new(),
        }
    }

    /// Enters a contender, after warming it with `warm_up`.
    pub fn enter<C: Contender>(mut self, contender: C, warm_up: impl Iterator<Item = u64>) -> Self {
        let (runtime, requests) = (self.runtime, self.requests.clone());
        runtime.block_on(async {
            for key in warm_up {
                contender.get(key).await;
            }
        });
        let contender = Arc::new(contender);
        let mut position = 0;
        let turn = move |tasks: usize| {
            let start = Instant::now();
            let drivers = (0..tasks).map(|task| {
                // Each task has its own stretch of the requests, and a turn goes on from the last.
                let from = position + task * requests.len() / tasks;
                runtime.spawn(drive(
                    contender.clone(),
                    requests.clone(),
                    from,
                    start + TURN,
                ))
            });
            let served = runtime.block_on(futures::future::try_join_all(drivers));
            let served: usize = served.expect("no task panics").iter().sum();
            position += served / tasks;
            (served as u64 * C::KEYS_PER_REQUEST) as f64 / start.elapsed().as_secs_f64() / 1e6
        };
        self.entrants.push((C::NAME, Box::new(turn)));
        self
    }

    pub fn run(&mut self, tasks: usize) -> Vec<Standing> {
        let mut round = || -> Vec<f64> {
            self.entrants
                .iter_mut()
                .map(|(_, turn)| turn(tasks))
                .collect()
        };
        let rounds: Vec<_> = (0..ROUNDS).map(|_| round()).collect();
        let standings = self
            .entrants
            .iter()
            .enumerate()
            .map(|(index, (name, _))| Standing {
                name,
                rate: median(rounds.iter().map(|rates| rates[index]).collect()),
                ratio: median(rounds.iter().map(|rates| rates[0] / rates[index]).collect()),
            });
        standings.collect()
    }
}

async fn drive(
    contender: Arc<impl Contender>,
    requests: Arc<[u64]>,
    from: usize,
    until: Instant,
) -> usize {
    let mut served = 0;
    while Instant::now() < until {
        let start = (from + served) / STRIDE * STRIDE % requests.len();
        for &key in &requests[start..start + STRIDE] {
            black_box(contender.get(key).await);
        }
        served += STRIDE;
    }
    served
}
