//! The hard moments: a stampede, mass expiry, and growth to ten million entries.
//!
//! `cargo bench --bench stress [-- stampede | expiry | growth]`

mod support;

use std::hint::black_box;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::future::join_all;
use larder::{CacheBuilder, ManualClock};
use support::contenders::{self, BareMap, Contender, LIFETIME, Larder, Moka, QuickCache};
use support::median;
use tokio::sync::watch;

const MILLION: u64 = 1_000_000;
const ROUNDS: usize = 7;

fn main() {
    let runtime = support::two_workers();
    let wanted = |case: &str| support::argument().is_none_or(|word| word == case);
    if wanted("stampede") {
        runtime.block_on(stampede());
    }
    if wanted("expiry") {
        runtime.block_on(mass_expiry());
    }
    if wanted("growth") {
        runtime.block_on(growth());
    }
}

async fn stampede() {
    let ours = contenders::builder(100)
        .build(|key| async move { Ok(key) })
        .expect("a valid configuration");
    let (quick, moka) = (
        Arc::new(QuickCache::<false>::new(100).0),
        Moka::<false>::new(100).0,
    );
    let mut rounds = Vec::new();
    for key in 0..ROUNDS as u64 {
        let ours = serve_waiters(|gate| {
            let cache = ours.clone();
            async move {
                cache
                    .get_with(&key, || async { Ok(pass(gate).await) })
                    .await
                    .is_ok()
            }
        });
        let quick = serve_waiters(|gate| {
            let (cache, load) = (quick.clone(), async { Ok::<_, ()>(pass(gate).await) });
            async move { cache.get_or_insert_async(&key, load).await.is_ok() }
        });
        let moka = serve_waiters(|gate| {
            let cache = moka.clone();
            async move { cache.get_with(key, pass(gate)).await == 0 }
        });
        rounds.push([ours.await, quick.await, moka.await]);
    }
    let [ours, quick, moka] =
        [0, 1, 2].map(|index| median(rounds.iter().map(|r| r[index]).collect()));
    println!(
        "10,000 waiters on one key, ms to join and be served: larder {ours:.1}   \
         quick_cache {quick:.1} ({:.2}x)   moka {moka:.1} ({:.2}x)",
        ours / quick,
        ours / moka,
    );
}

async fn pass(mut gate: watch::Receiver<bool>) -> u64 {
    gate.wait_for(|&open| open).await.expect("the gate opens");
    0
}

/// Milliseconds from the first request until all are served. The load ends once all have asked.
async fn serve_waiters<F>(request: impl Fn(watch::Receiver<bool>) -> F) -> f64
where
    F: Future<Output = bool> + Send + 'static,
{
    const WAITERS: u32 = 10_000;
    let (open, gate) = watch::channel(false);
    let asked = Arc::new(tokio::sync::Semaphore::new(0));
    let start = Instant::now();
    let waiters = (0..WAITERS).map(|_| {
        let (request, asked) = (request(gate.clone()), asked.clone());
        tokio::spawn(async move { futures::join!(request, async { asked.add_permits(1) }).0 })
    });
    let waiters: Vec<_> = waiters.collect();
    drop(asked.acquire_many(WAITERS).await);
    open.send_replace(true);
    assert!(
        join_all(waiters)
            .await
            .into_iter()
            .all(|served| served.is_ok_and(|ok| ok))
    );
    start.elapsed().as_secs_f64() * 1e3
}

async fn mass_expiry() {
    const TTL: Duration = Duration::from_secs(10);
    let ours = CacheBuilder::new()
        .maximum_size(2 * MILLION)
        .expire_after_write(TTL);
    let ours = ours
        .refresh_after_write(TTL)
        .build(|key| async move { Ok(key) });
    let ours = Larder(ours.expect("a valid configuration"));
    let [ours, calm] = hits_during_expiry(ours, TTL, |cache| cache.0.entry_count()).await;

    let moka = moka::future::Cache::builder()
        .max_capacity(2 * MILLION)
        .time_to_live(TTL);
    let moka = Moka::<false>(moka.build());
    let [moka, _] = hits_during_expiry(moka, TTL, |cache| cache.0.entry_count()).await;
    println!(
        "p99.9 of a hit while a million entries expire, ns: larder {ours:.0} ({calm:.0} just before)   \
         moka {moka:.0} ({:.2}x)",
        ours / moka,
    );
}

/// The 99.9th percentile in nanoseconds, during the expiry and in the second before it.
async fn hits_during_expiry<C: Contender>(
    cache: C,
    ttl: Duration,
    count: fn(&C) -> u64,
) -> [f64; 2] {
    const SURVIVORS: u64 = 1000;
    let first_expiry = Instant::now() + ttl;
    for key in SURVIVORS..SURVIVORS + MILLION {
        cache.get(key).await;
    }
    tokio::time::sleep_until((first_expiry - Duration::from_secs(1)).into()).await;
    for key in 0..SURVIVORS {
        cache.get(key).await;
    }

    // A task, so that the reader has one worker and the sweep the other.
    let reader = tokio::spawn(async move {
        let (mut before, mut during) = (Vec::new(), Vec::new());
        while count(&cache) > SURVIVORS && Instant::now() < first_expiry + ttl / 2 {
            let latencies = if Instant::now() < first_expiry {
                &mut before
            } else {
                &mut during
            };
            for key in 0..SURVIVORS {
                let start = Instant::now();
                black_box(cache.get(key).await);
                latencies.push(start.elapsed().as_nanos() as u32);
            }
            tokio::task::yield_now().await;
        }
        [during, before].map(|mut latencies| {
            let rank = latencies.len() * 999 / 1000;
            f64::from(*latencies.select_nth_unstable(rank).1)
        })
    });
    reader.await.expect("the reader does not panic")
}

async fn growth() {
    let mut small = Grown::new(MILLION).await;
    let mut large = Grown::new(10 * MILLION).await;
    let mut rounds = Vec::new();
    for _ in 0..ROUNDS {
        rounds.push([small.costs().await, large.costs().await]);
    }
    println!("ns at 1 million entries, at 10 million, and the growth");
    for (index, name) in ["DashMap lookup", "get", "miss with eviction", "expiry"]
        .iter()
        .enumerate()
    {
        let of = |pick: fn(f64, f64) -> f64| {
            median(
                rounds
                    .iter()
                    .map(|[small, large]| pick(small[index], large[index]))
                    .collect(),
            )
        };
        let (small, large) = (of(|small, _| small), of(|_, large| large));
        println!("{name:<20} {small:6.1} {large:6.1}  {:.2}x", large / small);
    }
}

/// Full caches of one size.
struct Grown {
    size: u64,
    bare: BareMap,
    read: Larder,
    churned: Larder,
    next_key: u64,
    expiring: larder::AsyncCache<u64, u64>,
    clock: ManualClock,
}

impl Grown {
    const OPERATIONS: u64 = MILLION / 8;

    async fn new(size: u64) -> Self {
        let clock = ManualClock::new();
        let expiring = CacheBuilder::new()
            .maximum_size(size)
            .expire_after_write(LIFETIME);
        let expiring = expiring
            .clock(clock.clone())
            .build_manual()
            .expect("a valid configuration");
        let (read, churned) = (Larder::new::<false>(size), Larder::new::<false>(size));
        for key in 0..size {
            read.get(key).await;
            churned.get(key).await;
            expiring.insert(key, key);
            clock.advance(LIFETIME / size as u32 / 2);
        }
        // The first entry is now just short of its deadline.
        clock.advance(LIFETIME / 2 - Duration::from_secs(1));
        expiring.clean_up().await;
        for key in size..size + size / 2 {
            churned.get(key).await;
        }
        let (bare, next_key) = (BareMap::new(size), 2 * size);
        Self {
            size,
            bare,
            read,
            churned,
            next_key,
            expiring,
            clock,
        }
    }

    /// Nanoseconds for a bare lookup, a hit, a miss that evicts, and an expiry.
    async fn costs(&mut self) -> [f64; 4] {
        let uniform = || {
            (0..MILLION)
                .map(|_| fastrand::u64(..self.size))
                .collect::<Vec<_>>()
        };
        let new_keys: Vec<_> = (self.next_key..).take(Self::OPERATIONS as usize).collect();
        self.next_key += Self::OPERATIONS;
        let bare = cost_of_gets(&self.bare, &uniform()).await;
        let hit = cost_of_gets(&self.read, &uniform()).await;
        let eviction = cost_of_gets(&self.churned, &new_keys).await;

        let (held, start) = (self.expiring.entry_count(), Instant::now());
        self.clock
            .advance(LIFETIME / self.size as u32 / 2 * Self::OPERATIONS as u32);
        self.expiring.clean_up().await;
        let expiry =
            start.elapsed().as_nanos() as f64 / (held - self.expiring.entry_count()) as f64;
        [bare, hit, eviction, expiry]
    }
}

async fn cost_of_gets(cache: &impl Contender, keys: &[u64]) -> f64 {
    let start = Instant::now();
    for &key in keys {
        black_box(cache.get(key).await);
    }
    start.elapsed().as_nanos() as f64 / keys.len() as f64
}
