//! Four processes share one Redis: they load each key once between them, and all hear each change.
//!
//! ```text
//! cargo run --release --features redis --example fleet -- --topology single|sentinel|cluster
//! ```
//!
//! It starts the servers that it needs, from the `redis-server` on the PATH or in `LARDER_REDIS_SERVER`.

mod replica;
mod server;
mod topology;

use std::io::{BufRead, BufReader, Write};
use std::process::{Child, ChildStdin, ChildStdout, Command, ExitCode, Stdio};
use std::time::{Duration, Instant, SystemTime};

use larder::{BoxError, CacheWriter, RedisTier};

use self::replica::{Files, Order, Report};
use self::server::RedisServer;
use self::topology::{PRIMARY_NAME, start_cluster, start_replicated, start_sentinels};

const USAGE: &str = "the only option is `--topology single|sentinel|cluster`";

const PROCESSES: usize = 4;
const KEYS: usize = 1000;

const TIMEOUT: Duration = Duration::from_millis(500);
const HEARTBEAT: Duration = Duration::from_secs(1);

#[tokio::main]
async fn main() -> ExitCode {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    let arguments: Vec<_> = arguments.iter().map(String::as_str).collect();
    let result = match arguments[..] {
        [] => lead("single").await,
        ["--topology", topology] => lead(topology).await,
        ["--replica", topology, urls, source] => match tier(topology, urls) {
            Ok(tier) => replica::serve(tier, Files::new(source)).await,
            Err(error) => Err(error),
        },
        _ => Err(USAGE.into()),
    };
    result.map_or_else(
        |error| {
            eprintln!("fleet: {error}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}

/// Returns the servers, and the URLs that lead to them, with commas between.
fn start_servers(topology: &str) -> Result<(Vec<RedisServer>, String), BoxError> {
    let (mut servers, behind_them) = match topology {
        "single" => (vec![RedisServer::start(|_| Vec::new())?], Vec::new()),
        "sentinel" => {
            let pair = start_replicated()?;
            (start_sentinels(&pair[0])?, pair.into())
        }
        "cluster" => (start_cluster(3, true)?, Vec::new()),
        _ => return Err(USAGE.into()),
    };
    let urls: Vec<_> = servers.iter().map(RedisServer::url).collect();
    servers.extend(behind_them);
    Ok((servers, urls.join(",")))
}

fn tier(topology: &str, urls: &str) -> Result<RedisTier, BoxError> {
    let tier = match topology {
        "sentinel" => RedisTier::sentinel(urls.split(','), PRIMARY_NAME, "fleet")?,
        "cluster" => RedisTier::cluster(urls.split(','), "fleet")?,
        _ => RedisTier::new(urls, "fleet")?,
    };
    Ok(tier.timeout(TIMEOUT).heartbeat(HEARTBEAT))
}

async fn lead(topology: &str) -> Result<(), BoxError> {
    let (servers, urls) = start_servers(topology)?;
    println!("Topology: {topology}. Servers started: {}", servers.len());
    let source = tempfile::tempdir()?;
    let files = Files::new(source.path());
    for key in 0..KEYS {
        files.write(&key, &format!("old {key}")).await?;
    }
    let mut command = Command::new(std::env::current_exe()?);
    command
        .args(["--replica", topology, &urls])
        .arg(source.path());
    let fleet = (0..PROCESSES).map(|_| Replica::start(&mut command));
    let mut fleet = fleet.collect::<Result<Vec<_>, _>>()?;
    ask(&mut fleet, Order::Report)?;

    let began = Instant::now();
    let cold = ask(&mut fleet, Order::ReadAll)?;
    let loads: Vec<_> = cold.iter().map(|report| report.loads).collect();
    println!(
        "Each process read {KEYS} cold keys, in {:.0?}. Loads by process: {loads:?}",
        began.elapsed()
    );

    let changes = ask(&mut fleet[..1], Order::Update)?.remove(0);
    // The bound holds even for a subscription that has silently stopped.
    let bound = 2 * (HEARTBEAT + TIMEOUT) + Duration::from_millis(10);
    println!("One process changed every key. Waiting out the staleness bound of {bound:?}");
    tokio::time::sleep(bound).await;
    let warm = ask(&mut fleet, Order::ReadAll)?;
    print_delays(&changes.changed_at, &warm[1..]);

    let cold_loads: u64 = loads.iter().sum();
    let stale_reads: u64 = cold.iter().chain(&warm).map(|r| r.stale_reads).sum();
    println!(
        "{PROCESSES} processes, {KEYS} keys, {cold_loads} cold loads, {stale_reads} stale reads"
    );
    if (cold_loads, stale_reads) != (KEYS as u64, 0) {
        return Err("expected one load a key, and no stale read".into());
    }
    Ok(())
}

/// From the start of a change in one process to the key's removal in another. They share a clock.
fn print_delays(changed_at: &[SystemTime], others: &[Report]) {
    let drops = others.iter().flat_map(|report| &report.dropped_at);
    let mut delays: Vec<_> = drops
        .filter_map(|(key, time)| time.duration_since(changed_at[*key]).ok())
        .collect();
    delays.sort();
    if let Some(longest) = delays.last() {
        let count = delays.len();
        let (median, p99) = (delays[count / 2], delays[count * 99 / 100]);
        println!(
            "Invalidation delay over {count} deliveries: \
             median {median:.2?}, p99 {p99:.2?}, longest {longest:.2?}"
        );
    }
}

/// Gives every replica the order before it waits for any, so that they race.
fn ask(fleet: &mut [Replica], order: Order) -> Result<Vec<Report>, BoxError> {
    for replica in fleet.iter_mut() {
        writeln!(replica.orders, "{}", serde_json::to_string(&order)?)?;
    }
    fleet.iter_mut().map(Replica::report).collect()
}

struct Replica {
    process: Child,
    orders: ChildStdin,
    reports: BufReader<ChildStdout>,
}

impl Replica {
    fn start(command: &mut Command) -> Result<Self, BoxError> {
        let mut process = command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()?;
        Ok(Self {
            orders: process.stdin.take().expect("it is piped"),
            reports: BufReader::new(process.stdout.take().expect("it is piped")),
            process,
        })
    }

    fn report(&mut self) -> Result<Report, BoxError> {
        let mut line = String::new();
        if self.reports.read_line(&mut line)? == 0 {
            return Err("a replica stopped without an answer".into());
        }
        Ok(serde_json::from_str(&line)?)
    }
}

impl Drop for Replica {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}
