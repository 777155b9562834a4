//! The connection that carries calls to one server, and the task that owns it.
//!
//! Callers put jobs in the task's inbox. The task sends whatever has gathered as one batch, at once
//! if the connection is free, so a lone call waits for nothing and a burst shares round trips. Only
//! the oldest batch in flight is timed, so time in the queue is never taken for a slow server.
//!
//! When a batch times out, or the server refuses to serve anybody, the node goes *down*. Its jobs
//! fail, and new ones fail at once unless they insist. The task then reconnects every [`RETRY`]
//! until a handshake succeeds. An error that concerns one call fails that call alone.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::pin::pin;
use std::sync::{Arc, atomic::Ordering::SeqCst};
use std::task::{Poll, ready};
use std::time::{Duration, Instant};

use futures::future::{BoxFuture, FutureExt};
use futures::stream::{FuturesOrdered, StreamExt};
use redis::{Cmd, Pipeline, RedisError, RedisResult, Value};
use tokio::sync::{mpsc, oneshot, watch};

use super::commands::{Effort, Fill, NOTHING, Priority, RedisCall, load_scripts};
use super::connection::{
    Connection, Endpoint, Fault, FaultKind, LinkContext, NOT_STANDALONE, RETRY,
};

/// The most calls in one batch, so that none holds up the server for long.
pub(super) const MOST_CALLS: usize = 1024;

/// The most bytes that a connection carries at one time, unless a single call is larger.
const MOST_BYTES: usize = 1_000_000;

/// The bytes of copies that one batch gets without having made room for them. A copy that does not
/// fit is reported by its size and asked for again, so that no reply is too large for its time limit.
const SPARE_ROOM: usize = 256 * 1024;

/// A batch gets one more `timeout` for each this many bytes, and for each this many calls.
const BYTES_PER_TIMEOUT: usize = 256 * 1024;
const CALLS_PER_TIMEOUT: usize = 256;

/// With more than one, a call need not wait out the round trip of the batch before it.
const BATCHES_IN_FLIGHT: usize = 4;

/// The most leases that are remembered for release while the server is down. Others run out.
const MOST_ABANDONED: usize = 65_536;

/// How long a connection that has timed out is kept open for the sake of its leases.
const LINGER: Duration = Duration::from_secs(5);

/// How a call ended.
pub(super) enum CallOutcome {
    Done(Result<Value, Fault>),
    /// The cluster said `MOVED`, `ASK` or `TRYAGAIN`, so the call is handed back to be sent again.
    Redirected(Box<(RedisCall, RedisError)>),
}

/// A call that a node has taken on.
pub(super) struct NodeJob {
    pub call: RedisCall,
    caller: oneshot::Sender<CallOutcome>,
    /// It follows an `ASK` redirection.
    is_asking: bool,
    /// It may not share a run of its script, because a shared run was refused.
    runs_alone: bool,
    /// It has already been sent on a connection that broke.
    was_cut_off: bool,
    /// It has already been refused for the lack of its script.
    lacked_script: bool,
}

impl NodeJob {
    pub(super) fn new(call: RedisCall, is_asking: bool) -> (Self, oneshot::Receiver<CallOutcome>) {
        let (caller, outcome) = oneshot::channel();
        let job = Self {
            call,
            caller,
            is_asking,
            runs_alone: false,
            was_cut_off: false,
            lacked_script: false,
        };
        (job, outcome)
    }

    fn end(self, result: Result<Value, Fault>) {
        let _ = self.caller.send(CallOutcome::Done(result));
    }

    /// The job that gives up this one's lease. Nobody waits for it.
    fn release(&self, fill: &Fill) -> Option<Self> {
        Some(Self::new(self.call.release(fill)?, false).0)
    }

    /// A read that was never sent has won no lease, but a fill has one from before.
    fn release_if_unsent(&self) -> Option<Self> {
        let may_hold_lease = self.call.priority == Priority::Lease || self.was_cut_off;
        may_hold_lease.then(|| self.release(&Fill::Withdrawn))?
    }
}

pub(super) async fn outcome_of(outcome: oneshot::Receiver<CallOutcome>) -> CallOutcome {
    let gone = || Fault::outage("the connection's runtime has shut down");
    let outcome = outcome.await;
    outcome.unwrap_or_else(|_| CallOutcome::Done(Err(gone())))
}

#[derive(Clone, Default)]
pub(super) struct Health {
    /// Why the node is down, if it is.
    pub fault: Option<Fault>,
    /// How many connections have been made.
    pub connections: u64,
    /// How many times the server has turned out to be a replica.
    pub demotions: u64,
}

enum Mail {
    Jobs(Vec<NodeJob>),
    /// Calls that give up leases, to be sent once the server is back.
    Releases(Vec<NodeJob>),
    Reconnect,
}

/// Once this is dropped, the task finishes its jobs and ends.
pub(super) struct RedisNode {
    pub endpoint: Endpoint,
    pub health: watch::Receiver<Health>,
    inbox: mpsc::UnboundedSender<Mail>,
}

impl RedisNode {
    pub(super) fn start(context: &Arc<LinkContext>, endpoint: Endpoint) -> Arc<Self> {
        let (sender, inbox) = mpsc::unbounded_channel();
        let (health, watcher) = watch::channel(Health::default());
        let task = NodeTask {
            context: context.clone(),
            endpoint: endpoint.clone(),
            health,
            inbox,
            queue: CallQueue::default(),
            in_flight: VecDeque::new(),
            abandoned: Vec::new(),
            history: None,
        };
        context.spawner.spawn(task.run());
        Arc::new(Self {
            endpoint,
            health: watcher,
            inbox: sender,
        })
    }

    pub(super) fn fault(&self) -> Option<Fault> {
        self.health.borrow().fault.clone()
    }

    /// Hands jobs to the task together, so that they share a batch.
    pub(super) fn submit(&self, mut jobs: Vec<NodeJob>) {
        if let Some(fault) = self.fault() {
            let mut releases = Vec::new();
            for job in jobs.extract_if(.., |job| job.call.effort == Effort::SkipIfDown) {
                releases.extend(job.release_if_unsent());
                job.end(Err(fault.skipped()));
            }
            if !releases.is_empty() {
                let _ = self.inbox.send(Mail::Releases(releases));
            }
        }
        if !jobs.is_empty() {
            let _ = self.inbox.send(Mail::Jobs(jobs));
        }
    }

    /// Makes a call that names no key, and so cannot be redirected.
    pub(super) async fn call(&self, call: RedisCall) -> Result<Value, Fault> {
        let (job, outcome) = NodeJob::new(call, false);
        self.submit(vec![job]);
        match outcome_of(outcome).await {
            CallOutcome::Done(result) => result,
            CallOutcome::Redirected(_) => Err(Fault::unexpected_reply()),
        }
    }

    /// Has later calls use a new connection, since the address may lead elsewhere now.
    pub(super) fn reconnect(&self) {
        let _ = self.inbox.send(Mail::Reconnect);
    }
}

/// Why a connection is given up.
enum End {
    Reconnect,
    /// It closed. A server may close an idle connection without anything being wrong.
    Closed(Fault),
    TimedOut(Fault),
    /// The server said that it cannot serve.
    Unfit(Fault),
}

struct NodeTask {
    context: Arc<LinkContext>,
    endpoint: Endpoint,
    health: watch::Sender<Health>,
    inbox: mpsc::UnboundedReceiver<Mail>,
    queue: CallQueue,
    in_flight: VecDeque<CallBatch>,
    /// Calls that give up the leases which failed calls may have left behind.
    abandoned: Vec<NodeJob>,
    /// The replication id of the server that was last connected to, if it told.
    history: Option<String>,
}

impl NodeTask {
    async fn run(mut self) {
        loop {
            match self.connect().await {
                Ok(connection) => match self.serve(&connection).await {
                    Ok(()) => return,
                    Err(End::Reconnect) => self.requeue(),
                    Err(End::Closed(fault)) => self.retry_once(&fault),
                    Err(End::TimedOut(fault)) => {
                        self.release_in_order(connection);
                        self.go_down(&fault);
                    }
                    Err(End::Unfit(fault)) => self.go_down(&fault),
                },
                Err(fault) => self.go_down(&fault),
            }
            if self.is_down() && !self.wait_to_retry().await {
                return;
            }
        }
    }

    fn is_down(&self) -> bool {
        self.health.borrow().fault.is_some()
    }

    async fn connect(&mut self) -> Result<Connection, Fault> {
        let (context, endpoint) = (self.context.clone(), self.endpoint.clone());
        let mut connecting = pin!(endpoint.connect(&context));
        // An attempt may be given longer than this, but callers are not kept waiting for it.
        let patience = context.timing.timeout.saturating_mul(2);
        let mut connection = loop {
            let attempt = connecting.as_mut().map(Ok::<_, Fault>);
            match context.limit(patience, attempt).await {
                Ok(result) => break result?,
                Err(fault) => self.go_down(&fault),
            }
        };
        let history = handshake(&mut connection, &context, self.is_down()).await?;

        let is_first = self.health.borrow().connections == 0;
        if !is_first && (history.is_none() || history != self.history) {
            context.server_changes.fetch_add(1, SeqCst);
        }
        self.history = history;
        self.queue.extend(std::mem::take(&mut self.abandoned));
        self.health.send_modify(|health| {
            health.fault = None;
            health.connections += 1;
        });
        context.notify_change();
        Ok(connection)
    }

    /// Returns after [`RETRY`], or sooner if a call insists. Returns `false` if the node is dropped.
    async fn wait_to_retry(&mut self) -> bool {
        let (context, began) = (self.context.clone(), Instant::now());
        while self.queue.is_empty()
            && let Some(pause) = RETRY.checked_sub(began.elapsed())
        {
            match context.spawner.within(pause, self.inbox.recv()).await {
                Some(Some(mail)) => drop(self.accept(mail)),
                Some(None) => return false,
                None => break,
            }
        }
        true
    }

    fn accept(&mut self, mail: Mail) -> Result<(), End> {
        match mail {
            Mail::Releases(releases) if self.is_down() => self.abandon(releases),
            Mail::Jobs(jobs) | Mail::Releases(jobs) => self.queue.extend(jobs),
            Mail::Reconnect => return Err(End::Reconnect),
        }
        Ok(())
    }

    fn abandon(&mut self, releases: impl IntoIterator<Item = NodeJob>) {
        let room = MOST_ABANDONED.saturating_sub(self.abandoned.len());
        self.abandoned.extend(releases.into_iter().take(room));
    }

    /// Sends jobs and hands out replies, until the node is dropped or the connection is given up.
    async fn serve(&mut self, connection: &Connection) -> Result<(), End> {
        let context = self.context.clone();
        let mut replies = FuturesOrdered::new();
        let mut expiry: Option<BoxFuture<'_, Fault>> = None;
        let mut is_open = true;
        loop {
            while let Ok(mail) = self.inbox.try_recv() {
                self.accept(mail)?;
            }
            while let Some(pipeline) = self.next_batch() {
                replies.push_back(send(connection.clone(), pipeline));
            }
            match self.in_flight.front() {
                Some(oldest) if expiry.is_none() => {
                    let limit = context.timing.timeout.saturating_mul(oldest.timeouts());
                    expiry = Some(context.expiry(limit).boxed());
                }
                None if !is_open => return Ok(()),
                _ => {}
            }

            // Replies come first, so that a batch which has been answered does not time out.
            let next_event = poll_fn(|cx| {
                if let Poll::Ready(Some(result)) = replies.poll_next_unpin(cx) {
                    expiry = None;
                    return Poll::Ready(self.hand_out(result));
                }
                if let Some(Poll::Ready(fault)) = expiry.as_mut().map(|it| it.poll_unpin(cx)) {
                    return Poll::Ready(Err(End::TimedOut(fault)));
                }
                if !is_open {
                    return Poll::Pending;
                }
                let mail = ready!(self.inbox.poll_recv(cx));
                is_open = mail.is_some();
                Poll::Ready(mail.map_or(Ok(()), |mail| self.accept(mail)))
            });
            next_event.await?;
            // On a busy connection, the tasks that are ready to run probably have calls too, which
            // can go in the same batch. A lone call is not kept waiting for them.
            if !self.in_flight.is_empty() {
                tokio::task::yield_now().await;
            }
        }
    }

    fn next_batch(&mut self) -> Option<Pipeline> {
        if self.in_flight.len() == BATCHES_IN_FLIGHT {
            return None;
        }
        let bytes_in_flight = self.in_flight.iter().map(|batch| batch.size).sum();
        let jobs = self.queue.take_batch(bytes_in_flight);
        (!jobs.is_empty()).then(|| {
            let (batch, pipeline) = CallBatch::new(jobs, &self.context);
            self.in_flight.push_back(batch);
            pipeline
        })
    }

    /// Ends the oldest batch. If a reply shows that the server is unfit, it is left in flight.
    fn hand_out(&mut self, replies: RedisResult<Vec<Value>>) -> Result<(), End> {
        let mut replies = replies.map_err(|error| End::Closed(error.into()))?;
        let unfitness = |reply| Fault::of_server(reply, self.context.is_cluster);
        if let Some(fault) = replies.iter().find_map(unfitness) {
            return Err(End::Unfit(fault));
        }
        let groups = self.in_flight.pop_front().map(|batch| batch.groups);
        for (jobs, position) in groups.into_iter().flatten() {
            let reply = replies.get_mut(position).map(std::mem::take);
            // A script replies with an item for each of its jobs. A plain command has one job.
            match reply.unwrap_or_default() {
                Value::ServerError(error) => self.handle_refusal(jobs, &error.into()),
                Value::Array(items) if jobs[0].call.script.is_some() => answer(jobs, items),
                reply => answer(jobs, [reply]),
            }
        }
        Ok(())
    }

    fn handle_refusal(&mut self, jobs: Vec<NodeJob>, error: &RedisError) {
        let (code, was_shared) = (error.code().unwrap_or_default(), jobs.len() > 1);
        for mut job in jobs {
            if matches!(code, "MOVED" | "ASK" | "TRYAGAIN") {
                let redirect = Box::new((job.call, error.clone()));
                let _ = job.caller.send(CallOutcome::Redirected(redirect));
            } else if code == "NOSCRIPT" && !job.lacked_script {
                job.lacked_script = true;
                self.queue.push(job);
            } else if was_shared {
                // Any one of the keys may be the cause, and it must not fail the others.
                job.runs_alone = true;
                self.queue.push(job);
            } else {
                job.end(Err(error.clone().into()));
            }
        }
    }

    fn take_in_flight(&mut self) -> Vec<NodeJob> {
        let groups = self.in_flight.drain(..).flat_map(|batch| batch.groups);
        groups.flat_map(|(jobs, _)| jobs).collect()
    }

    /// Has the jobs in flight sent again on the next connection. Every call is safe to repeat.
    fn requeue(&mut self) {
        for mut job in self.take_in_flight() {
            job.was_cut_off = true;
            self.queue.push(job);
        }
    }

    fn retry_once(&mut self, fault: &Fault) {
        let was_cut_off = |batch: &CallBatch| batch.jobs().any(|job| job.was_cut_off);
        if self.in_flight.iter().any(was_cut_off) {
            return self.go_down(fault);
        }
        // A server closes the connection on a value that is over its own limit, which is at least
        // this size. Such a call travels alone, so it is known to be the cause.
        let is_large_fill = |batch: &CallBatch| {
            batch.size > MOST_BYTES && batch.jobs().all(|job| job.call.priority == Priority::Lease)
        };
        if self.in_flight.front().is_some_and(is_large_fill) {
            let text = "Redis closed the connection on a large value";
            for job in self.take_in_flight() {
                self.abandon(job.release(&Fill::Unshared));
                job.end(Err(Fault::refused(text)));
            }
        }
        self.requeue();
    }

    /// A server that has only stalled will still run the calls in flight, and grant their leases.
    /// Releases that follow on the same connection are sure to run after them.
    fn release_in_order(&self, connection: Connection) {
        let jobs = self.in_flight.iter().flat_map(CallBatch::jobs);
        let releases: Vec<_> = jobs.filter_map(|it| it.release(&Fill::Withdrawn)).collect();
        if !releases.is_empty() {
            let (_, pipeline) = CallBatch::new(releases, &self.context);
            let context = self.context.clone();
            let sent = send(connection, pipeline);
            let linger = async move { drop(context.spawner.within(LINGER, sent).await) };
            self.context.spawner.spawn(linger);
        }
    }

    fn go_down(&mut self, fault: &Fault) {
        let was_up = !self.is_down();
        self.health.send_modify(|health| {
            health.fault = Some(fault.clone());
            health.demotions += u64::from(fault.kind == FaultKind::Demoted);
        });
        if was_up {
            self.context.check_topology.notify_one();
        }
        self.context.count_failure();

        self.requeue();
        while let Ok(mail) = self.inbox.try_recv() {
            let _ = self.accept(mail);
        }
        for job in self.queue.take_all() {
            self.abandon(job.release_if_unsent());
            job.end(Err(fault.clone()));
        }
    }
}

/// Gives each job its reply, or nil if there are too few.
fn answer(jobs: Vec<NodeJob>, replies: impl IntoIterator<Item = Value>) {
    let mut replies = replies.into_iter();
    for job in jobs {
        job.end(Ok(replies.next().unwrap_or_default()));
    }
}

async fn send(mut connection: Connection, pipeline: Pipeline) -> RedisResult<Vec<Value>> {
    let count = pipeline.len();
    connection.send_packed_commands(&pipeline, 0, count).await
}

/// The jobs that have yet to be sent, by priority.
#[derive(Default)]
struct CallQueue([VecDeque<NodeJob>; 3]);

impl CallQueue {
    fn push(&mut self, job: NodeJob) {
        self.0[job.call.priority as usize].push_back(job);
    }

    fn extend(&mut self, jobs: Vec<NodeJob>) {
        jobs.into_iter().for_each(|job| self.push(job));
    }

    fn is_empty(&self) -> bool {
        self.0.iter().all(VecDeque::is_empty)
    }

    fn take_all(&mut self) -> impl Iterator<Item = NodeJob> + use<> {
        std::mem::take(&mut self.0).into_iter().flatten()
    }

    /// The next jobs, for a connection that is already carrying `bytes_in_flight`.
    fn take_batch(&mut self, mut bytes_in_flight: usize) -> Vec<NodeJob> {
        let mut jobs = Vec::new();
        for queue in &mut self.0 {
            while let Some(job) = queue.front() {
                let fits = bytes_in_flight == 0 || bytes_in_flight + job.call.size <= MOST_BYTES;
                if !fits || jobs.len() == MOST_CALLS {
                    return jobs;
                }
                bytes_in_flight += job.call.size;
                jobs.extend(queue.pop_front());
            }
            // A burst's memory is given back.
            queue.shrink_to(MOST_CALLS);
        }
        jobs
    }
}

/// The jobs of one round trip.
struct CallBatch {
    /// The jobs that each command serves, and the command's place in the pipeline.
    groups: Vec<(Vec<NodeJob>, usize)>,
    size: usize,
}

impl CallBatch {
    /// Returns the batch, and the commands to send for it.
    fn new(jobs: Vec<NodeJob>, context: &LinkContext) -> (Self, Pipeline) {
        let mut pipeline = Pipeline::new();
        if jobs.iter().any(|job| job.lacked_script) {
            for load in load_scripts(context.is_cluster) {
                pipeline.add_command(load);
            }
        }
        let size = jobs.iter().map(|job| job.call.size).sum();
        let is_read = |job: &&NodeJob| job.call.priority == Priority::Read;
        let room_each = SPARE_ROOM / jobs.iter().filter(is_read).count().max(1);

        let mut groups = Vec::new();
        for jobs in group(jobs, context.is_cluster) {
            if jobs[0].is_asking {
                pipeline.cmd("ASKING");
            }
            pipeline.add_command(command_for(&jobs, room_each));
            groups.push((jobs, pipeline.len() - 1));
        }
        if !context.is_cluster {
            pipeline.add_command(primary_check(context));
        }
        (Self { groups, size }, pipeline)
    }

    /// How many times the `timeout` it may take.
    fn timeouts(&self) -> u32 {
        let extra = self.size / BYTES_PER_TIMEOUT + self.jobs().count() / CALLS_PER_TIMEOUT;
        u32::try_from(1 + extra).unwrap_or(u32::MAX)
    }

    fn jobs(&self) -> impl Iterator<Item = &NodeJob> {
        self.groups.iter().flat_map(|(jobs, _)| jobs)
    }
}

/// A write that changes nothing. A replica refuses it, and so does a primary that could not take an
/// invalidation. It ends every batch, so that nothing which such a server says is believed. A cluster
/// needs none, as its replicas redirect every call.
fn primary_check(context: &LinkContext) -> Cmd {
    let key = &context.heartbeat_name;
    redis::cmd("PEXPIRE").arg(key).arg(1).take()
}

/// Calls in one batch are concurrent, so their order may change. On a cluster they cannot share a
/// run, since their keys are in different slots.
fn group(jobs: Vec<NodeJob>, is_cluster: bool) -> Vec<Vec<NodeJob>> {
    let mut groups: Vec<Vec<NodeJob>> = Vec::new();
    let mut open = Vec::new();
    for job in jobs {
        let may_merge = !is_cluster && !job.runs_alone;
        if let Some(script) = job.call.script.filter(|script| may_merge && script.merges) {
            let is_same = |(other, _): &&(_, usize)| std::ptr::eq(*other, script);
            if let Some(&(_, index)) = open.iter().find(is_same) {
                groups[index].push(job);
                continue;
            }
            open.push((script, groups.len()));
        }
        groups.push(vec![job]);
    }
    groups
}

fn command_for(jobs: &[NodeJob], room_each: usize) -> Cmd {
    let calls = || jobs.iter().map(|job| &job.call);
    let Some(script) = jobs[0].call.script else {
        return jobs[0].call.args.clone();
    };
    let mut command = Cmd::with_capacity(4 + 7 * jobs.len(), 64 + 128 * jobs.len());
    command.arg("EVALSHA").arg(&script.hash);
    command.arg(calls().map(|call| call.key_count).sum::<usize>());
    let keys = calls().flat_map(|call| call.arguments().take(call.key_count));
    let others = calls().flat_map(|call| call.arguments().skip(call.key_count));
    for argument in keys.chain(others) {
        command.arg(argument);
    }
    command.arg(room_each * jobs.len());
    command
}

/// Loads the scripts, and fails unless the server is of the right kind and able to serve. It takes
/// one round trip.
///
/// Returns the server's replication id, which changes when it restarts or is promoted. An account
/// may be barred from `INFO`, and then there is none.
async fn handshake(
    connection: &mut Connection,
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
    let replies = context.limit(context.timing.timeout, call).await?;
    let mut replies = replies.into_iter();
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
