//! One call to Redis, as it waits for its turn on a connection.

use std::sync::LazyLock;

use redis::{Arg, Cmd};

/// A Lua script. It replies with a list that has one item for each call that it was run for, and its
/// last argument is the number of bytes that it may send unasked.
pub(super) struct Script {
    pub code: &'static str,
    pub hash: String,
    /// Whether one run can serve many calls, given all their keys and then all their arguments.
    pub merges: bool,
}

macro_rules! script {
    ($name:ident, $code:expr, merges: $merges:literal) => {
        pub(super) static $name: LazyLock<Script> = LazyLock::new(|| Script {
            code: $code,
            hash: redis::Script::new($code).get_hash().to_owned(),
            merges: $merges,
        });
    };
}

script!(GET_OR_LEASE, include_str!("scripts/standalone/get_or_lease.lua"), merges: true);
script!(GET_COPIES, include_str!("scripts/standalone/get_copies.lua"), merges: false);
script!(FILL, include_str!("scripts/standalone/fill.lua"), merges: true);
script!(RENEW, include_str!("scripts/standalone/renew.lua"), merges: true);
script!(INVALIDATE, include_str!("scripts/standalone/invalidate.lua"), merges: false);
script!(CLUSTER_GET_OR_LEASE, include_str!("scripts/cluster/get_or_lease.lua"), merges: false);
script!(CLUSTER_FILL, include_str!("scripts/cluster/fill.lua"), merges: false);
script!(CLUSTER_RENEW, include_str!("scripts/cluster/renew.lua"), merges: false);
script!(MARK_TAG, include_str!("scripts/mark_tag.lua"), merges: false);
script!(READ_TAG, include_str!("scripts/read_tag.lua"), merges: true);
script!(NOTHING, "return { 1 }", merges: false);

/// The commands that load every script that a server will be asked to run.
pub(super) fn load_scripts(is_cluster: bool) -> impl Iterator<Item = Cmd> {
    let own: &[&LazyLock<Script>] = if is_cluster {
        &[&CLUSTER_GET_OR_LEASE, &CLUSTER_FILL, &CLUSTER_RENEW]
    } else {
        &[&GET_OR_LEASE, &GET_COPIES, &FILL, &RENEW, &INVALIDATE]
    };
    let all = [own, &[&MARK_TAG, &READ_TAG, &NOTHING]].concat();
    let load = |script: &LazyLock<Script>| redis::cmd("SCRIPT").arg("LOAD").arg(script.code).take();
    all.into_iter().map(load)
}

/// Which calls go first when there is a queue. The staleness bound depends on the first kind, and
/// other processes are waiting for the second.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Priority {
    Control,
    Lease,
    Read,
}

pub(super) struct RedisCall {
    /// Without a script, `args` is a whole command.
    pub script: Option<&'static Script>,
    /// A script's keys, and then its other arguments.
    pub args: Cmd,
    pub key_count: usize,
    /// The cluster slot that it goes to.
    pub slot: u16,
    pub priority: Priority,
    /// The bytes that it sends, and those that it has made room for in the reply.
    pub size: usize,
    /// Whether it is tried even on a server that is known to be down.
    pub insists: bool,
    /// Makes the call that gives up this one's lease, should this one fail. Its second argument
    /// says to tell those who wait that the result cannot be shared.
    pub release: Option<fn(&Self, bool) -> Self>,
}

impl RedisCall {
    pub(super) fn command(command: Cmd) -> Self {
        let mut call = Self {
            script: None,
            args: command,
            key_count: 0,
            slot: 0,
            priority: Priority::Control,
            size: 0,
            insists: false,
            release: None,
        };
        call.size = call.arguments().map(<[u8]>::len).sum();
        call
    }

    pub(super) fn script(script: &'static Script, key_count: usize, args: Cmd) -> Self {
        Self {
            script: Some(script),
            key_count,
            ..Self::command(args)
        }
    }

    pub(super) fn insisting(self, insists: bool) -> Self {
        Self { insists, ..self }
    }

    pub(super) fn arguments(&self) -> impl Iterator<Item = &[u8]> {
        self.args.args_iter().filter_map(|arg| match arg {
            Arg::Simple(bytes) => Some(bytes),
            _ => None,
        })
    }

    pub(super) fn release(&self, is_unshared: bool) -> Option<Self> {
        self.release.map(|release| release(self, is_unshared))
    }
}
