//! Checking, on a new connection, that its server is one to use.

use redis::Pipeline;
use redis::aio::MultiplexedConnection;

use super::batch::primary_check;
use super::call::{NOTHING, load_scripts};
use super::context::LinkContext;
use super::fault::{Fault, FaultKind, NOT_STANDALONE};

/// Loads the scripts, and fails unless the server is of the right kind and able to serve. It takes
/// one round trip.
///
/// Returns the server's replication id, which changes when it restarts or is promoted. An account
/// may be barred from `INFO`, and then there is none.
pub(super) async fn handshake(
    connection: &mut MultiplexedConnection,
    context: &LinkContext,
    is_recovering: bool,
) -> Result<Option<String>, Fault> {
    let mut pipeline = Pipeline::new();
    pipeline.cmd("INFO").arg("replication");
    match context.is_cluster {
        true => pipeline.cmd("CLUSTER").arg("INFO"),
        false => pipeline.cmd("INFO").arg("cluster"),
    };
    let optional = pipeline.len();
    for load in load_scripts(context.is_cluster) {
        pipeline.add_command(load);
    }
    if !context.is_cluster {
        pipeline.add_command(primary_check(context));
    }
    if is_recovering {
        // The failure may have been one that only scripts meet. Two keys in different slots make a
        // cluster refuse, if it was taken for a single server.
        let count = if context.is_cluster { 0 } else { 2 };
        let keys = (0..count).map(|number| format!("{}{number}", context.heartbeat_name));
        pipeline.cmd("EVALSHA").arg(&NOTHING.hash).arg(count);
        pipeline.arg(keys.collect::<Vec<_>>());
    }

    let call = connection.send_packed_commands(&pipeline, 0, pipeline.len());
    let mut replies = context
        .limit(context.timing.timeout, call)
        .await?
        .into_iter();
    let info = replies.by_ref().take(optional);
    let info: Vec<String> = info.flat_map(redis::from_redis_value).collect();
    let field = |name: &str| {
        let mut lines = info.iter().flat_map(|section| section.lines());
        lines.find_map(|line| line.strip_prefix(name)?.strip_prefix(':'))
    };

    if field("cluster_enabled") == Some("1") {
        return Err(Fault::outage(NOT_STANDALONE));
    }
    if field("cluster_state") == Some("fail") {
        return Err(Fault::outage("Redis refused the call with CLUSTERDOWN"));
    }
    if let Some(fault) = replies.find_map(|it| Fault::of_server(&it, context.is_cluster)) {
        return Err(fault);
    }
    // A replica can be set to accept writes. In a cluster, a replica redirects to its primary.
    if !context.is_cluster && field("role") == Some("slave") {
        return Err(Fault::new(FaultKind::Demoted, "the server is a replica"));
    }
    Ok(field("master_replid").map(String::from))
}
