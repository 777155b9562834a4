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
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::task::Poll;
use std::time::{Duration, Instant};

use futures::future::BoxFuture;
use futures::stream::FuturesOrdered;
use futures::{FutureExt, StreamExt};
use redis::aio::MultiplexedConnection;
use redis::{Pipeline, RedisError, RedisResult, Value};
use tokio::sync::{mpsc, oneshot, watch};

use super::batch::{CallBatch, CallOutcome, CallQueue, Group, MOST_BYTES, NodeJob};
use super::call::{Priority, RedisCall};
use super::context::{LinkContext, RETRY};
use super::endpoint::Endpoint;
use super::fault::{Fault, FaultKind};
use super::handshake::handshake;

/// With more than one, a call need not wait out the round trip of the batch before it.
const BATCHES_IN_FLIGHT: usize = 4;

/// The most leases that are remembered for release while the server is down. Others run out.
const MOST_ABANDONED: usize = 65_536;

/// How long a connection that has timed out is kept open for the sake of its leases.
const LINGER: Duration = Duration::from_secs(5);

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
    Releases(Vec<RedisCall>),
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
        context.spawn(task.run());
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
            for job in jobs.extract_if(.., |job| !job.call.insists) {
                releases.extend(release_of_unsent(&job));
                job.end(CallOutcome::Failed(fault.skipped()));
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
            CallOutcome::Reply(value) => Ok(value),
            CallOutcome::Failed(fault) => Err(fault),
            CallOutcome::Redirected(_) => Err(Fault::unexpected_reply()),
        }
    }

    /// Has later calls use a new connection, since the address may lead elsewhere now.
    pub(super) fn reconnect(&self) {
        let _ = self.inbox.send(Mail::Reconnect);
    }
}

pub(super) async fn outcome_of(outcome: oneshot::Receiver<CallOutcome>) -> CallOutcome {
    let gone = |_| CallOutcome::Failed(Fault::outage("the connection's runtime has shut down"));
    outcome.await.unwrap_or_else(gone)
}

/// A read that was never sent has won no lease, but a fill has one from before.
fn release_of_unsent(job: &NodeJob) -> Option<RedisCall> {
    let may_hold_lease = job.call.priority == Priority::Lease || job.was_cut_off;
    may_hold_lease.then(|| job.call.release(false))?
}

/// Why a connection is given up.
enum End {
    NodeDropped,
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
    abandoned: Vec<RedisCall>,
    /// The replication id of the server that was last connected to, if it told.
    history: Option<String>,
}

impl NodeTask {
    async fn run(mut self) {
        loop {
            match self.connect().await {
                Ok(connection) => match self.serve(&connection).await {
                    End::NodeDropped => return,
                    End::Reconnect => self.requeue(),
                    End::Closed(fault) => self.retry_once(&fault),
                    End::TimedOut(fault) => {
                        self.release_in_order(connection);
                        self.go_down(&fault);
                    }
                    End::Unfit(fault) => self.go_down(&fault),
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

    async fn connect(&mut self) -> Result<MultiplexedConnection, Fault> {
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
        for release in std::mem::take(&mut self.abandoned) {
            self.queue.push(NodeJob::new(release, false).0);
        }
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
            match context.wait_up_to(pause, self.inbox.recv()).await {
                Some(Some(mail)) => drop(self.accept(mail)),
                Some(None) => return false,
                None => break,
            }
        }
        true
    }

    fn accept(&mut self, mail: Mail) -> Option<End> {
        match mail {
            Mail::Jobs(jobs) => jobs.into_iter().for_each(|job| self.queue.push(job)),
            Mail::Releases(releases) if self.is_down() => self.abandon(releases),
            Mail::Releases(releases) => {
                for release in releases {
                    self.queue.push(NodeJob::new(release, false).0);
                }
            }
            Mail::Reconnect => return Some(End::Reconnect),
        }
        None
    }

    fn abandon(&mut self, releases: impl IntoIterator<Item = RedisCall>) {
        let room = MOST_ABANDONED.saturating_sub(self.abandoned.len());
        self.abandoned.extend(releases.into_iter().take(room));
    }

    /// Sends jobs and hands out replies, for as long as the connection is good.
    async fn serve(&mut self, connection: &MultiplexedConnection) -> End {
        enum NodeEvent {
            Replies(RedisResult<Vec<Value>>),
            Mail(Option<Mail>),
            TimedOut(Fault),
        }
        let context = self.context.clone();
        let mut replies = FuturesOrdered::new();
        let mut expiry: Option<BoxFuture<'_, Fault>> = None;
        let mut is_open = true;
        loop {
            while let Ok(mail) = self.inbox.try_recv() {
                if let Some(end) = self.accept(mail) {
                    return end;
                }
            }
            while let Some(pipeline) = self.next_batch() {
                replies.push_back(send(connection.clone(), pipeline));
            }
            match self.in_flight.front() {
                Some(oldest) if expiry.is_none() => {
                    let limit = context.timing.timeout.saturating_mul(oldest.timeouts());
                    expiry = Some(context.expiry(limit).boxed());
                }
                None if !is_open => return End::NodeDropped,
                _ => {}
            }

            let event = poll_fn(|cx| {
                if let Poll::Ready(Some(replies)) = replies.poll_next_unpin(cx) {
                    return Poll::Ready(NodeEvent::Replies(replies));
                }
                if let Some(Poll::Ready(fault)) = expiry.as_mut().map(|it| it.poll_unpin(cx)) {
                    return Poll::Ready(NodeEvent::TimedOut(fault));
                }
                match is_open {
                    true => self.inbox.poll_recv(cx).map(NodeEvent::Mail),
                    false => Poll::Pending,
                }
            });
            let end = match event.await {
                NodeEvent::Replies(Ok(replies)) => {
                    expiry = None;
                    self.hand_out(replies).err().map(End::Unfit)
                }
                NodeEvent::Replies(Err(error)) => Some(End::Closed(error.into())),
                NodeEvent::TimedOut(fault) => Some(End::TimedOut(fault)),
                NodeEvent::Mail(Some(mail)) => self.accept(mail),
                NodeEvent::Mail(None) => {
                    is_open = false;
                    None
                }
            };
            if let Some(end) = end {
                return end;
            }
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
    fn hand_out(&mut self, mut replies: Vec<Value>) -> Result<(), Fault> {
        let is_cluster = self.context.is_cluster;
        if let Some(fault) = replies
            .iter()
            .find_map(|it| Fault::of_server(it, is_cluster))
        {
            return Err(fault);
        }
        let groups = self.in_flight.pop_front().map(|batch| batch.groups);
        for Group { jobs, position } in groups.into_iter().flatten() {
            let reply = replies.get_mut(position).map(std::mem::take);
            match reply.unwrap_or_default() {
                Value::ServerError(error) => self.handle_refusal(jobs, &error.into()),
                Value::Array(items) if jobs[0].call.script.is_some() => {
                    let items = items.into_iter().chain(std::iter::repeat(Value::Nil));
                    for (job, item) in jobs.into_iter().zip(items) {
                        job.end(CallOutcome::Reply(item));
                    }
                }
                mut reply => {
                    for job in jobs {
                        job.end(CallOutcome::Reply(std::mem::take(&mut reply)));
                    }
                }
            }
        }
        Ok(())
    }

    fn handle_refusal(&mut self, jobs: Vec<NodeJob>, error: &RedisError) {
        let (code, was_shared) = (error.code().unwrap_or_default(), jobs.len() > 1);
        for mut job in jobs {
            if matches!(code, "MOVED" | "ASK" | "TRYAGAIN") {
                let redirect = Box::new((job.call, error.clone()));
                let _ = job.reply.send(CallOutcome::Redirected(redirect));
            } else if code == "NOSCRIPT" && !job.lacked_script {
                job.lacked_script = true;
                self.queue.push(job);
            } else if was_shared {
                // Any one of the keys may be the cause, and it must not fail the others.
                job.runs_alone = true;
                self.queue.push(job);
            } else {
                job.end(CallOutcome::Failed(error.clone().into()));
            }
        }
    }

    fn take_in_flight(&mut self) -> Vec<NodeJob> {
        let batches = self.in_flight.drain(..);
        batches.flat_map(CallBatch::into_jobs).collect()
    }

    /// Has the jobs in flight sent again on the next connection. Every call is safe to repeat.
    fn requeue(&mut self) {
        for mut job in self.take_in_flight() {
            job.was_cut_off = true;
            self.queue.push(job);
        }
    }

    fn retry_once(&mut self, fault: &Fault) {
        let mut groups = self.in_flight.iter().flat_map(|batch| &batch.groups);
        if groups.any(|group| group.jobs.iter().any(|job| job.was_cut_off)) {
            return self.go_down(fault);
        }
        // A server closes the connection on a value that is over its own limit, which is at least
        // this size. Such a call travels alone, so it is known to be the cause.
        let is_large_fill = |batch: &CallBatch| {
            batch.size > MOST_BYTES && batch.groups[0].jobs[0].call.priority == Priority::Lease
        };
        if self.in_flight.front().is_some_and(is_large_fill) {
            let text = "Redis closed the connection on a large value";
            for job in self.take_in_flight() {
                self.abandon(job.call.release(true));
                job.end(CallOutcome::Failed(Fault::new(FaultKind::Refused, text)));
            }
        }
        self.requeue();
    }

    /// A server that has only stalled will still run the calls in flight, and grant their leases.
    /// Releases that follow on the same connection are sure to run after them.
    fn release_in_order(&self, connection: MultiplexedConnection) {
        let groups = self.in_flight.iter().flat_map(|batch| &batch.groups);
        let jobs = groups.flat_map(|group| &group.jobs);
        let releases = jobs.filter_map(|job| job.call.release(false));
        let releases: Vec<_> = releases.map(|call| NodeJob::new(call, false).0).collect();
        if !releases.is_empty() {
            let (_, pipeline) = CallBatch::new(releases, &self.context);
            let context = self.context.clone();
            self.context.spawn(async move {
                context.wait_up_to(LINGER, send(connection, pipeline)).await;
            });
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
            self.accept(mail);
        }
        for job in self.queue.take_all() {
            self.abandon(release_of_unsent(&job));
            job.end(CallOutcome::Failed(fault.clone()));
        }
    }
}

async fn send(
    mut connection: MultiplexedConnection,
    pipeline: Pipeline,
) -> RedisResult<Vec<Value>> {
    let count = pipeline.len();
    connection.send_packed_commands(&pipeline, 0, count).await
}
