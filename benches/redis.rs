//! Misses that Redis answers, against a plain `GET` through the same crate in the same run.
//!
//! `cargo bench --features redis --bench redis` starts its own servers, from the `redis-server` on the
//! PATH or in `LARDER_REDIS_SERVER`.

#[path = "../examples/fleet/server.rs"]
mod server;
#[allow(dead_code, reason = "it needs only a cluster")]
#[path = "../examples/fleet/topology.rs"]
mod topology;

use std::time::Instant;

use larder::{AsyncLoadingCache, BoxError, CacheBuilder, RedisTier};
use redis::aio::MultiplexedConnection;
use redis::io::tcp::TcpSettings;
use redis::{AsyncConnectionConfig, Client, IntoConnectionInfo};

use self::server::RedisServer;

const VALUE_SIZE: usize = 100;
const ROUNDS: usize = 7;

type Cache = AsyncLoadingCache<u64, String>;

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    // `cargo test` runs it too, only to see that it works.
    let is_measuring = std::env::args().any(|argument| argument == "--bench");
    let keys: u64 = if is_measuring { 50_000 } else { 200 };

    let (server, nodes) = (
        RedisServer::start(|_| Vec::new())?,
        topology::start_cluster(3, false)?,
    );
    let single = RedisTier::new(&server.url(), "bench")?;
    let cluster = RedisTier::cluster(nodes.iter().map(RedisServer::url), "bench")?;
    let mut connection = connect(&server).await?;
    let mut sets = redis::pipe();
    for key in 0..keys {
        sets.set(plain_key(key), value()).ignore();
    }
    sets.exec_async(&mut connection).await?;
    for tier in [&single, &cluster] {
        let load = |keys: Vec<u64>| async { Ok(keys.into_iter().map(|key| (key, value()))) };
        let filler = CacheBuilder::new().shared_tier(tier.clone());
        let filler = filler.build_bulk(load)?;
        for first in (0..keys).step_by(1000) {
            filler.get_all(first..keys.min(first + 1000)).await?;
        }
    }

    println!("Reads of {VALUE_SIZE}-byte values. Each figure is the median of {ROUNDS} rounds.\n");
    println!("| Tasks | Plain `GET`, a second | Single primary | Cluster of three |");
    println!("|--:|--:|--:|--:|");
    for (tasks, reads) in [(1, keys / 10), (64, keys), (keys, keys)] {
        let mut rounds = [const { Vec::new() }; 3];
        for _ in 0..ROUNDS {
            let connection = connection.clone();
            let plain = rate(tasks, reads, move |key| get(connection.clone(), key)).await?;
            rounds[0].push(plain);
            rounds[1].push(rate_of_tier(&single, tasks, reads).await? / plain);
            rounds[2].push(rate_of_tier(&cluster, tasks, reads).await? / plain);
        }
        let [plain, single, cluster] = rounds.map(median);
        println!("| {tasks} | {plain:.0} | {single:.2}x | {cluster:.2}x |");
    }
    Ok(())
}

fn value() -> String {
    "x".repeat(VALUE_SIZE)
}

fn plain_key(key: u64) -> String {
    format!("plain:{key}")
}

async fn connect(server: &RedisServer) -> Result<MultiplexedConnection, BoxError> {
    let tcp = TcpSettings::default().set_nodelay(true);
    let client = Client::open(server.url().into_connection_info()?.set_tcp_settings(tcp))?;
    let config = AsyncConnectionConfig::new().set_response_timeout(None);
    Ok(client
        .get_multiplexed_async_connection_with_config(&config)
        .await?)
}

async fn get(mut connection: MultiplexedConnection, key: u64) -> Result<String, BoxError> {
    Ok(redis::Cmd::get(plain_key(key))
        .query_async(&mut connection)
        .await?)
}

/// Every read misses a new cache. Its loader fails, so a read that Redis does not answer ends the run.
async fn rate_of_tier(tier: &RedisTier, tasks: u64, reads: u64) -> Result<f64, BoxError> {
    let cache: Cache = CacheBuilder::new()
        .maximum_size(10_000)
        .shared_tier(tier.clone())
        .build(|_| async { Err("a read reached the source".into()) })?;
    cache.get(&0).await?;
    cache.invalidate(&0);
    let read = move |key| {
        let cache = cache.clone();
        async move { Ok(cache.get(&key).await?) }
    };
    rate(tasks, reads, read).await
}

/// Reads a second, when `tasks` tasks read the keys below `reads` once between them.
async fn rate<Fut>(
    tasks: u64,
    reads: u64,
    read: impl Fn(u64) -> Fut + Clone + Send + 'static,
) -> Result<f64, BoxError>
where
    Fut: Future<Output = Result<String, BoxError>> + Send,
{
    let began = Instant::now();
    let spawn = |first| {
        let read = read.clone();
        tokio::spawn(async move {
            for key in (first..reads).step_by(tasks as usize) {
                assert_eq!(read(key).await?.len(), VALUE_SIZE);
            }
            Ok::<_, BoxError>(())
        })
    };
    for task in Vec::from_iter((0..tasks).map(spawn)) {
        task.await??;
    }
    Ok(reads as f64 / began.elapsed().as_secs_f64())
}

fn median(mut figures: Vec<f64>) -> f64 {
    figures.sort_by(f64::total_cmp);
    figures[figures.len() / 2]
}
