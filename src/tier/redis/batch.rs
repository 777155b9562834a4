//! Putting the calls that are waiting into one round trip, and sorting out its replies.

use std::collections::VecDeque;

use redis::{Cmd, Pipeline, RedisError, Value};
use tokio::sync::oneshot;

use super::call::{Priority, RedisCall, load_scripts};
use super::context::LinkContext;
use super::fault::Fault;

/// The most calls in one batch, so that none holds up the server for long.
pub(super) const MOST_CALLS: usize = 1024;

/// The most bytes that a connection carries at one time, unless a single call is larger.
pub(super) const MOST_BYTES: usize = 1_000_000;

/// The bytes of copies that one batch gets without having made room for them. A copy that does not
/// fit is reported by its size and asked for again, so that no reply is too large for its time limit.
const SPARE_ROOM: usize = 256 * 1024;

/// A batch gets one more `timeout` for each this many bytes, and for each this many calls.
const BYTES_PER_TIMEOUT: usize = 256 * 1024;
const CALLS_PER_TIMEOUT: usize = 256;

/// How a call ended.
pub(super) enum CallOutcome {
    Reply(Value),
    Failed(Fault),
    /// The cluster said `MOVED`, `ASK` or `TRYAGAIN`, so the call is handed back to be sent again.
    Redirected(Box<(RedisCall, RedisError)>),
}

/// A call that a node has taken on.
pub(super) struct NodeJob {
    pub call: RedisCall,
    pub reply: oneshot::Sender<CallOutcome>,
    /// It follows an `ASK` redirection.
    pub is_asking: bool,
    /// It may not share a run of its script, because a shared run was refused.
    pub runs_alone: bool,
    /// It has already been sent on a connection that broke.
    pub was_cut_off: bool,
    /// It has already been refused for the lack of its script.
    pub lacked_script: bool,
}

impl NodeJob {
    pub(super) fn new(call: RedisCall, is_asking: bool) -> (Self, oneshot::Receiver<CallOutcome>) {
        let (reply, outcome) = oneshot::channel();
        let job = Self {
            call,
            reply,
            is_asking,
            runs_alone: false,
            was_cut_off: false,
            lacked_script: false,
        };
        (job, outcome)
    }

    pub(super) fn end(self, outcome: CallOutcome) {
        let _ = self.reply.send(outcome);
    }
}

/// The jobs that have yet to be sent, by priority.
#[derive(Default)]
pub(super) struct CallQueue([VecDeque<NodeJob>; 3]);

impl CallQueue {
    pub(super) fn push(&mut self, job: NodeJob) {
        self.0[job.call.priority as usize].push_back(job);
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.iter().all(VecDeque::is_empty)
    }

    pub(super) fn take_all(&mut self) -> impl Iterator<Item = NodeJob> + use<> {
        std::mem::take(&mut self.0).into_iter().flatten()
    }

    /// The next jobs, for a connection that is already carrying `bytes_in_flight`.
    pub(super) fn take_batch(&mut self, mut bytes_in_flight: usize) -> Vec<NodeJob> {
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

/// The jobs that one command serves.
pub(super) struct Group {
    pub jobs: Vec<NodeJob>,
    /// The command's place in the pipeline.
    pub position: usize,
}

/// The jobs of one round trip.
pub(super) struct CallBatch {
    pub groups: Vec<Group>,
    pub size: usize,
}

impl CallBatch {
    /// Returns the batch, and the commands to send for it.
    pub(super) fn new(jobs: Vec<NodeJob>, context: &LinkContext) -> (Self, Pipeline) {
        let mut pipeline = Pipeline::new();
        if jobs.iter().any(|job| job.lacked_script) {
            for load in load_scripts(context.is_cluster) {
                pipeline.add_command(load);
            }
        }
        let size = jobs.iter().map(|job| job.call.size).sum();
        let reads = jobs
            .iter()
            .filter(|job| job.call.priority == Priority::Read);
        let room_each = SPARE_ROOM / reads.count().max(1);

        let mut groups = group(jobs, context.is_cluster);
        for group in &mut groups {
            if group.jobs[0].is_asking {
                pipeline.cmd("ASKING");
            }
            group.position = pipeline.len();
            pipeline.add_command(command_for(&group.jobs, room_each));
        }
        if !context.is_cluster {
            pipeline.add_command(primary_check(context));
        }
        (Self { groups, size }, pipeline)
    }

    /// How many times the `timeout` it may take.
    pub(super) fn timeouts(&self) -> u32 {
        let calls: usize = self.groups.iter().map(|group| group.jobs.len()).sum();
        u32::try_from(1 + self.size / BYTES_PER_TIMEOUT + calls / CALLS_PER_TIMEOUT)
            .unwrap_or(u32::MAX)
    }

    pub(super) fn into_jobs(self) -> impl Iterator<Item = NodeJob> {
        self.groups.into_iter().flat_map(|group| group.jobs)
    }
}

/// A write that changes nothing. A replica refuses it, and so does a primary that could not take an
/// invalidation. It ends every batch, so that nothing which such a server says is believed. A cluster
/// needs none, as its replicas redirect every call.
pub(super) fn primary_check(context: &LinkContext) -> Cmd {
    let key = &context.heartbeat_name;
    redis::cmd("PEXPIRE").arg(key).arg(1).take()
}

/// Calls in one batch are concurrent, so their order may change. On a cluster they cannot share a
/// run, since their keys are in different slots.
fn group(jobs: Vec<NodeJob>, is_cluster: bool) -> Vec<Group> {
    let mut groups: Vec<Group> = Vec::new();
    let mut open = Vec::new();
    for job in jobs {
        let may_merge = !is_cluster && !job.runs_alone;
        if let Some(script) = job.call.script.filter(|script| may_merge && script.merges) {
            let is_same = |(other, _): &&(_, usize)| std::ptr::eq(*other, script);
            if let Some(&(_, index)) = open.iter().find(is_same) {
                groups[index].jobs.push(job);
                continue;
            }
            open.push((script, groups.len()));
        }
        let jobs = vec![job];
        groups.push(Group { jobs, position: 0 });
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
