//! A product catalogue: axum in front, SQLite behind, and the cache between them.
//!
//! It starts the service, replays a workload against it over HTTP, checks every answer, and prints
//! what the cache saved. Start reading at `catalogue.rs`, which sets the cache up.
//!
//! ```text
//! cargo run --release --example service -- [TRACE] [--serve]
//! ```

mod catalogue;
mod database;
mod options;
mod replay;
mod routes;
mod server;
mod tally;
#[cfg(test)]
mod tests;
#[path = "../support/trace.rs"]
mod trace;
mod workload;
#[path = "../support/zipf.rs"]
mod zipf;

use std::pin::pin;
use std::process::ExitCode;
use std::task::Poll;
use std::time::Instant;

use larder::BoxError;

use catalogue::Catalogue;
use database::Database;
use options::{Command, Options};
use server::Server;
use tally::Tally;
use workload::Workload;

#[tokio::main]
async fn main() -> ExitCode {
    let outcome = match options::parse(std::env::args_os().skip(1)) {
        Ok(Command::Run(options)) => run(options).await,
        Ok(Command::Help) => {
            print!("{}", options::HELP);
            return ExitCode::SUCCESS;
        }
        Err(problem) => Err(format!("{problem}; try --help").into()),
    };
    match outcome {
        Ok(Tally { errors: 0, .. }) => ExitCode::SUCCESS,
        Ok(_) => ExitCode::FAILURE,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::from(2)
        }
    }
}

async fn run(options: Options) -> Result<Tally, BoxError> {
    let workload = match &options.trace {
        Some(path) => Workload::read(path)?,
        None => Workload::Zipf,
    };
    println!("Filling the database");
    let database = Database::with_products(workload.product_ids())?;
    let catalogue = catalogue::over(database.clone())?;
    let server = Server::start(routes::router(catalogue.clone())).await?;

    println!("Replaying {workload}");
    let started = Instant::now();
    let mut tally = replay::run(server.address(), workload.requests()).await?;
    let seconds = started.elapsed().as_secs_f64();
    println!("Answered in {seconds:.1} s");
    print_savings(&catalogue, database.queries());

    if options.serve {
        tally += serve_until_interrupted(&server).await?;
    }
    server.stop().await?;
    // Writes whose clients have left may still be on their way to the database.
    catalogue.close().await;

    let (Tally { requests, errors }, queries) = (tally, database.queries());
    println!("{requests} requests, {queries} queries, {errors} errors");
    Ok(tally)
}

fn print_savings(catalogue: &Catalogue, queries: u64) {
    let stats = catalogue.stats();
    let reads = stats.requests();
    let line = |count: u64, meaning: &str| {
        let share = 100.0 * count as f64 / reads.max(1) as f64;
        println!("{count:>10} {share:>5.1}%  {meaning}");
    };
    line(stats.hits, "reads were answered from memory");
    line(stats.coalesced_waits, "joined a load under way");
    line(stats.misses - stats.coalesced_waits, "needed a row fetched");
    line(stats.refreshes, "had their row refreshed in the background");
    line(
        reads.saturating_sub(queries),
        "queries saved, of one a read",
    );
}

/// Returns the tally of the requests that came meanwhile.
async fn serve_until_interrupted(server: &Server) -> Result<Tally, BoxError> {
    // The first poll installs the handler, which has to be there before Ctrl-C is invited.
    let mut interrupted = pin!(tokio::signal::ctrl_c());
    let early = futures::poll!(&mut interrupted);
    server.take_tally();

    let url = format!("http://{}", server.address());
    println!("Serving on {url} until Ctrl-C. Try:");
    println!("  curl -X PUT -d 'green tea' {url}/products/7");
    println!("  curl {url}/products/7");
    println!("  curl {url}/batch/1,2,7");
    println!("  curl -X DELETE {url}/products/7");
    println!("  curl {url}/stats");
    println!("  curl -X PUT -d expireAfterWrite=1h {url}/spec");
    match early {
        Poll::Ready(result) => result?,
        Poll::Pending => interrupted.await?,
    }
    // The terminal has echoed `^C` on the current line.
    println!();
    Ok(server.take_tally())
}
