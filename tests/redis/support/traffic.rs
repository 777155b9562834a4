//! Processes that read and change keys without pause, and check every read against the bound.
//!
//! Nothing expires, and each key changes only once. So an invalidation that is lost leaves a value
//! that stays stale, and is not hidden by the next one.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use larder::RedisTier;
use tokio::task::JoinHandle;
use tokio::time::sleep;

use super::{Cache, builder, ms, soon, until, until_up};

const HEARTBEAT: Duration = ms(250);
const TIMEOUT: Duration = ms(1000);
/// The documented bound for [`brisk`] settings.
pub const BOUND: Duration = ms(2 * (250 + 1000) + 10);

const KEYS: u32 = 3000;
/// Enough keys for half a minute of changes.
const PAUSE_BETWEEN_CHANGES: Duration = ms(10);

/// Settings under which failures are noticed soon.
pub fn brisk(tier: RedisTier) -> RedisTier {
    tier.heartbeat(HEARTBEAT).timeout(TIMEOUT).lease(ms(3000))
}

#[derive(Default)]
struct Row {
    version: AtomicU32,
    /// When its invalidation returned `Ok`.
    invalidated_at: OnceLock<Instant>,
}

struct Shared {
    rows: Vec<Row>,
    changed: AtomicU32,
    undelivered: AtomicU32,
    is_over: AtomicBool,
}

pub struct Traffic {
    pub fleet: Vec<Cache>,
    shared: Arc<Shared>,
    tasks: Vec<JoinHandle<()>>,
}

impl Traffic {
    /// Starts one process for each tier, once all of them hold every key.
    pub async fn start(tiers: impl IntoIterator<Item = RedisTier>) -> Self {
        let shared = Arc::new(Shared {
            rows: (0..KEYS).map(|_| Row::default()).collect(),
            changed: AtomicU32::new(0),
            undelivered: AtomicU32::new(0),
            is_over: AtomicBool::new(false),
        });
        let process = |tier| {
            let shared = shared.clone();
            let version = move |key: u32| (key, shared.rows[key as usize].version.load(SeqCst));
            let load = move |keys: Vec<u32>| {
                std::future::ready(Ok(Vec::from_iter(keys.into_iter().map(&version))))
            };
            builder(brisk(tier)).build_bulk(load).unwrap()
        };
        let fleet: Vec<Cache> = tiers.into_iter().map(process).collect();
        for cache in &fleet {
            soon(cache.get_all(0..KEYS)).await.unwrap();
        }
        let readers = fleet
            .iter()
            .map(|it| tokio::spawn(read(it.clone(), shared.clone())));
        let mut tasks: Vec<_> = readers.collect();
        tasks.push(tokio::spawn(change(fleet.clone(), shared.clone())));
        let traffic = Self {
            fleet,
            shared,
            tasks,
        };
        traffic.let_run().await;
        traffic
    }

    pub fn next_key(&self) -> u32 {
        self.shared.changed.load(SeqCst)
    }

    /// Returns once some more keys have changed.
    pub async fn let_run(&self) {
        let enough = KEYS.min(self.shared.changed.load(SeqCst) + 30);
        until("keys have changed", async || {
            self.shared.changed.load(SeqCst) >= enough
        })
        .await;
    }

    /// Checks that every process recovers, and ends with the source's values. Returns how many
    /// invalidations had to be delivered later.
    pub async fn finish(self) -> u32 {
        sleep(BOUND).await;
        for cache in &self.fleet {
            until_up(cache).await;
        }
        self.let_run().await;
        self.shared.is_over.store(true, SeqCst);
        for task in self.tasks {
            soon(task).await.unwrap();
        }
        sleep(BOUND).await;
        for cache in &self.fleet {
            for (key, version) in soon(cache.get_all(0..KEYS)).await.unwrap() {
                let row = &self.shared.rows[key as usize];
                assert_eq!(version, row.version.load(SeqCst), "key {key} stayed stale");
            }
        }
        self.shared.undelivered.load(SeqCst)
    }
}

async fn change(fleet: Vec<Cache>, shared: Arc<Shared>) {
    for (key, cache) in (0..KEYS).zip(fleet.iter().cycle()) {
        if shared.is_over.load(SeqCst) {
            return;
        }
        let row = &shared.rows[key as usize];
        row.version.store(1, SeqCst);
        match cache.invalidate_shared(&key).await {
            Ok(()) => row.invalidated_at.set(Instant::now()).unwrap(),
            Err(_) => drop(shared.undelivered.fetch_add(1, SeqCst)),
        }
        shared.changed.store(key + 1, SeqCst);
        sleep(PAUSE_BETWEEN_CHANGES).await;
    }
}

async fn read(cache: Cache, shared: Arc<Shared>) {
    while !shared.is_over.load(SeqCst) {
        let (began, keys) = (
            Instant::now(),
            0..KEYS.min(shared.changed.load(SeqCst) + 20),
        );
        for (key, version) in cache.get_all(keys).await.unwrap() {
            let invalidated_at = shared.rows[key as usize].invalidated_at.get();
            let since = invalidated_at.map_or(Duration::ZERO, |&time| began - time);
            assert!(
                version == 1 || since <= BOUND,
                "key {key} is stale after {since:?}"
            );
        }
        // On a slow machine, readers that never rest would starve the writer.
        sleep(ms(50).max(4 * began.elapsed()).min(BOUND / 4)).await;
    }
}
