//! Offering a source more loads than it can take, on paused time. The overload tests use this too.

#![allow(
    dead_code,
    reason = "the benchmark and the tests each use a part of it"
)]

use std::ops::Range;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use larder::{BoxError, CacheBuilder};
use tokio::sync::Semaphore;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, sleep_until, timeout};

pub const TIMEOUT: Duration = Duration::from_secs(1);

/// How a source's load times vary around their mean.
#[derive(Clone, Copy, Debug)]
pub enum Spread {
    Even,
    /// Uniform, from a fifth of the mean to nine fifths.
    Uneven,
    /// One call in ten takes eleven times as long as the others.
    TwoKinds,
    /// Pareto with shape 1.5. With a mean of a tenth of the timeout, one call in 160 can never finish.
    HeavyTail,
}

impl Spread {
    pub const ALL: [Self; 4] = [Self::Even, Self::Uneven, Self::TwoKinds, Self::HeavyTail];

    fn draw(self, mean: Duration, random: &mut fastrand::Rng) -> Duration {
        let factor = match self {
            Self::Even => 1.0,
            Self::Uneven => 0.2 + 1.6 * random.f64(),
            Self::TwoKinds if random.f64() < 0.1 => 5.5,
            Self::TwoKinds => 0.5,
            Self::HeavyTail => (1.0 - random.f64()).powf(-1.0 / 1.5) / 3.0,
        };
        // Tokio's timers round up to a millisecond, which would lengthen the mean.
        Duration::from_millis((mean.as_millis() as f64 * factor).round() as u64)
    }
}

/// What stands between the requests and the source.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Guard {
    Cache,
    /// A cache with a bulk loader, asked for three keys at a time.
    BulkCache,
    /// A fair semaphore inside a timeout.
    Semaphore,
}

/// A stretch of time with one rate of requests and one speed of the source.
#[derive(Clone, Copy, Debug)]
pub struct Phase {
    pub length: Duration,
    /// Requests, as a multiple of the source's capacity.
    pub offered: f64,
    pub mean_load: Duration,
}

#[derive(Clone, Copy, Debug)]
pub struct Scenario {
    pub guard: Guard,
    pub limit: usize,
    pub spread: Spread,
    /// Whether requests come at random moments, or like clockwork.
    pub is_poisson: bool,
}

/// Each request's time of arrival, and how long it took if it succeeded.
pub struct Requests(Vec<(Duration, Option<Duration>)>);

impl Requests {
    /// Of those that arrived during `span`.
    pub fn latencies(&self, span: Range<Duration>) -> Vec<Option<Duration>> {
        let within = self.0.iter().filter(|(at, _)| span.contains(at));
        within.map(|&(_, took)| took).collect()
    }

    /// The successes during `span`, as a share of what the source could have served.
    pub fn goodput(&self, span: Range<Duration>, limit: usize, mean_load: Duration) -> f64 {
        let capacity = limit as f64 * (span.end - span.start).div_duration_f64(mean_load);
        self.latencies(span).iter().flatten().count() as f64 / capacity
    }
}

impl Scenario {
    /// Each request is for new keys, so each is one call of the source.
    pub fn run(self, phases: &[Phase]) -> Requests {
        let mut runtime = tokio::runtime::Builder::new_current_thread();
        let runtime = runtime.enable_time().start_paused(true).build().unwrap();
        runtime.block_on(self.offer(phases))
    }

    async fn offer(self, phases: &[Phase]) -> Requests {
        let source = Arc::new(Mutex::new((Duration::ZERO, fastrand::Rng::with_seed(1))));
        let call = {
            let source = source.clone();
            move || {
                let (mean, random) = &mut *source.lock().unwrap();
                sleep(self.spread.draw(*mean, random))
            }
        };
        let builder = CacheBuilder::new()
            .maximum_size(0)
            .max_concurrent_loads(self.limit)
            .load_timeout(TIMEOUT);
        let load = call.clone();
        let cache = match self.guard {
            Guard::BulkCache => builder.build_bulk(move |keys: Vec<u64>| {
                let call = load();
                async move {
                    call.await;
                    Ok::<_, BoxError>(keys.into_iter().map(|key| (key, ())))
                }
            }),
            _ => builder.build(move |_| futures::FutureExt::map(load(), Ok)),
        };
        let (cache, semaphore) = (cache.unwrap(), Arc::new(Semaphore::new(self.limit)));

        let (began, mut random) = (Instant::now(), fastrand::Rng::with_seed(2));
        let (mut requests, mut at, mut phase_end) =
            (JoinSet::new(), Duration::ZERO, Duration::ZERO);
        for phase in phases {
            source.lock().unwrap().0 = phase.mean_load;
            phase_end += phase.length;
            let gap = phase.mean_load.div_f64(phase.offered * self.limit as f64);
            while at < phase_end {
                sleep_until(began + at).await;
                let (cache, semaphore, call) = (cache.clone(), semaphore.clone(), call.clone());
                let key = 3 * requests.len() as u64;
                requests.spawn(async move {
                    let asked = Instant::now();
                    let succeeded = match self.guard {
                        Guard::Cache => cache.get(&key).await.is_ok(),
                        Guard::BulkCache => cache.get_all(key..key + 3).await.is_ok(),
                        Guard::Semaphore => {
                            let load = async {
                                let _permit = semaphore.acquire().await;
                                call().await;
                            };
                            timeout(TIMEOUT, load).await.is_ok()
                        }
                    };
                    (at, succeeded.then(|| asked.elapsed()))
                });
                at += match self.is_poisson {
                    true => gap.mul_f64(-(1.0 - random.f64()).ln()),
                    false => gap,
                };
            }
        }
        Requests(requests.join_all().await)
    }
}
