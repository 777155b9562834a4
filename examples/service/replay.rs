//! The client: it sends a workload to the service, and checks every answer.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use futures::{StreamExt, stream};
use larder::BoxError;
use reqwest::{Client, StatusCode};

use crate::database::original_name;
use crate::tally::Tally;

const CONCURRENT_REQUESTS: usize = 64;
const ERRORS_SHOWN: u64 = 10;
const PROGRESS_INTERVAL: Duration = Duration::from_secs(5);

/// Asks for each of `ids`. An error is a request that failed, or an answer that is not the row's.
pub async fn run(service: SocketAddr, ids: impl Iterator<Item = u64>) -> reqwest::Result<Tally> {
    let client = &Client::builder()
        .no_proxy()
        .timeout(Duration::from_secs(30))
        .build()?;
    let mut checks = stream::iter(ids)
        .map(|id| async move { (id, check(client, service, id).await) })
        .buffer_unordered(CONCURRENT_REQUESTS);

    let mut tally = Tally::default();
    let mut last_progress = Instant::now();
    while let Some((id, verdict)) = checks.next().await {
        tally.count(verdict.is_err());
        if let Err(problem) = verdict
            && tally.errors <= ERRORS_SHOWN
        {
            eprintln!("product {id}: {problem}");
        }
        if last_progress.elapsed() >= PROGRESS_INTERVAL {
            last_progress = Instant::now();
            eprintln!("  {} so far", tally.requests);
        }
    }
    Ok(tally)
}

async fn check(client: &Client, service: SocketAddr, id: u64) -> Result<(), BoxError> {
    let url = format!("http://{service}/products/{id}");
    let response = client.get(url).send().await?;
    let (status, body) = (response.status(), response.text().await?);
    let expected = original_name(id) + "\n";
    if status == StatusCode::OK && body == expected {
        Ok(())
    } else {
        Err(format!("expected {expected:?}, got {status} and {body:?}").into())
    }
}
