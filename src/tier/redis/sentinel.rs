//! Following the primary that a group of sentinels names.
//!
//! After a failover by hand, the old primary goes on accepting calls for seconds, and nothing on its
//! connections shows the change. So the sentinels are asked at every heartbeat, whether or not
//! anything has failed. Each is asked separately, so that one which hangs delays nothing.

use std::collections::HashMap;
use std::sync::Arc;

use futures::StreamExt;
use futures::stream::{select_all, unfold};
use redis::aio::MultiplexedConnection;
use redis::{ConnectionInfo, Pipeline};

use super::endpoint::{Address, CredentialsProvider, Endpoint};
use super::fault::Fault;
use super::router::{Router, Shard};

/// What one sentinel says.
#[derive(Clone)]
struct Report {
    /// It grows with each failover, so a sentinel that has missed one is outranked.
    epoch: u64,
    primary: Endpoint,
}

struct Sentinel<'a> {
    router: &'a Router,
    primary_name: &'a str,
    endpoint: Endpoint,
    /// How to log in to the primaries that it names.
    pattern: Endpoint,
    connection: Option<MultiplexedConnection>,
    has_been_asked: bool,
}

/// Runs for as long as the link lasts.
pub(super) async fn follow(
    router: Arc<Router>,
    sentinels: Vec<ConnectionInfo>,
    primary_name: String,
    provider: Option<CredentialsProvider>,
) {
    let reports_of = |(index, info)| {
        let (endpoint, pattern) = Endpoint::sentinel_and_primary(info, provider.clone());
        let sentinel = Sentinel {
            router: &router,
            primary_name: &primary_name,
            endpoint,
            pattern,
            connection: None,
            has_been_asked: false,
        };
        Box::pin(unfold(sentinel, move |mut sentinel| async move {
            let report = sentinel.next_report().await;
            Some(((index, report), sentinel))
        }))
    };
    let streams: Vec<_> = sentinels.iter().enumerate().map(reports_of).collect();
    let mut reports = select_all(streams);

    let mut latest: Vec<Option<Result<Report, Fault>>> = vec![None; sentinels.len()];
    let mut current: Option<Report> = None;
    while let Some((index, report)) = reports.next().await {
        let fault = report.as_ref().err().cloned();
        latest[index] = Some(report);
        let answers = latest.iter().flatten().flatten();
        let is_current = |report: &Report| {
            let address = report.primary.address();
            current
                .as_ref()
                .is_some_and(|it| it.primary.address() == address)
        };
        let Some(best) = answers.max_by_key(|report| (report.epoch, is_current(report))) else {
            if let Some(fault) = fault.filter(|_| latest.iter().all(Option::is_some)) {
                router.discovery_failed(fault);
            }
            continue;
        };
        // An older epoch is believed only if the primary has failed, as when the sentinels have
        // been set up anew.
        let is_newer = current.as_ref().is_none_or(|it| best.epoch >= it.epoch);
        if is_newer || !router.are_nodes_up() {
            if !is_current(best) {
                router.install(vec![Shard {
                    id: String::new(),
                    endpoint: best.primary.clone(),
                    slots: Vec::new(),
                }]);
            }
            current = Some(best.clone());
        }
    }
}

impl Sentinel<'_> {
    async fn next_report(&mut self) -> Result<Report, Fault> {
        let context = &self.router.context;
        if std::mem::replace(&mut self.has_been_asked, true) {
            self.router.wait_for_next_check().await;
        }
        let mut connection = match self.connection.take() {
            Some(connection) => connection,
            None => self.endpoint.connect(context).await?,
        };

        // The second command names the new primary as soon as it is promoted, and the first only
        // when the failover has ended. In this order, the address is never older than the epoch.
        let mut pipeline = Pipeline::new();
        for command in ["MASTER", "GET-MASTER-ADDR-BY-NAME"] {
            pipeline.cmd("SENTINEL").arg(command).arg(self.primary_name);
        }
        let call = pipeline.ignore_errors().query_async(&mut connection);
        let (details, address): (redis::Value, redis::Value) =
            context.limit(context.timing.timeout, call).await?;
        self.connection = Some(connection);

        let address: Option<(String, u16)> = redis::from_redis_value(address.extract_error()?)
            .map_err(|_| Fault::unexpected_reply())?;
        let unknown = || Fault::outage("the sentinels know no primary by that name");
        let (host, port) = address.ok_or_else(unknown)?;
        let details: HashMap<String, String> = redis::from_redis_value(details).unwrap_or_default();
        let epoch = details.get("config-epoch").and_then(|it| it.parse().ok());
        Ok(Report {
            epoch: epoch.unwrap_or(0),
            primary: self.pattern.at(&Address { host, port }),
        })
    }
}
