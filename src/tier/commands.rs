//! The calls that the tier makes, in either stored form, and what their replies mean.

use std::io::Write;
use std::sync::LazyLock;
use std::time::Duration;

use redis::{Arg, Cmd, RedisWrite, Value};
use smallvec::SmallVec;

use super::connection::Fault;
use super::wire::{Area, CHANGED_LIFE, EncodedKey, Holder, Layout, NewCopy, StoredCopy, millis};

pub(super) const SLOTS: u16 = 16_384;

pub(super) const OUT_OF_MEMORY: &str = "Redis refused to store (OOM)";

/// Those who wait may not ask often enough to see a copy that lives for less than this, in ms.
const SHORT_LIFE: u64 = 250;

/// How long those who wait can read that a lease ended with nothing to share, in ms. They ask far
/// more often than this.
const UNSHARED_LIFE: u64 = 1000;

/// About how many of a database's keys one `SCAN` looks at.
const SCAN_COUNT: usize = 1000;

/// A Lua script. It replies with a list that has one item for each call that it was run for, and its
/// last argument is the number of bytes that it may send unasked.
pub(super) struct Script {
    code: &'static str,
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
// No call runs this one at present.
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
        &[&GET_OR_LEASE, &FILL, &RENEW, &INVALIDATE]
    };
    let all = [own, &[&MARK_TAG, &READ_TAG, &NOTHING]].concat();
    let load = |script: &LazyLock<Script>| redis::cmd("SCRIPT").arg("LOAD").arg(script.code).take();
    all.into_iter().map(load)
}

/// A request for a key's copy, or else for its lease.
pub(super) struct Want {
    pub key: EncodedKey,
    /// The header of a copy that the asker has seen, and has no use for.
    pub refused: Option<Vec<u8>>,
    /// The size of the copy, if it was too large to be sent unasked.
    pub size: usize,
}

/// The reply to a [`Want`].
pub(super) enum Lookup {
    /// The script replies with `c`, the ms that the copy has left in eight bytes, and the copy.
    Copy(StoredCopy),
    /// The copy has this many bytes, which is more than there was room for. The script replies with
    /// the size, negated.
    Large(usize),
    /// There is no copy, and the asker now holds the lease. The script replies 1, or 0 if Redis
    /// would not store the lease.
    Leased,
    /// Somebody else holds the lease. The script replies with `b`, and the token of the latest
    /// holder that had nothing to share, if there is one.
    Busy(Vec<u8>),
}

impl Lookup {
    pub(super) fn parse(reply: Value) -> Result<Self, Fault> {
        match reply {
            Value::Int(1) => Ok(Self::Leased),
            Value::Int(0) => Err(Fault::refused(OUT_OF_MEMORY)),
            Value::Int(size @ ..0) => Ok(Self::Large(size.unsigned_abs() as usize)),
            Value::BulkString(mut bytes) => match bytes[..] {
                [b'b', ..] => Ok(Self::Busy(bytes.split_off(1))),
                [b'c', a, b, c, d, e, f, g, h, ..] => {
                    let millis_left = i64::from_be_bytes([a, b, c, d, e, f, g, h]);
                    bytes.drain(..9);
                    Ok(Self::Copy(StoredCopy { bytes, millis_left }))
                }
                _ => Err(Fault::unexpected_reply()),
            },
            _ => Err(Fault::unexpected_reply()),
        }
    }
}

/// What a lease ends with.
pub(super) enum Fill {
    Copy(NewCopy),
    /// No copy. Those who wait would fare no better one at a time, so they load side by side.
    Unshared,
    /// No copy. One of those who wait takes over.
    Withdrawn,
}

impl Fill {
    /// Adds the arguments that the `fill` scripts take after the token.
    fn add_to(&self, args: &mut Cmd) {
        let (copy, life, is_unshared) = match self {
            Self::Copy(copy) => (&copy.bytes[..], copy.life, copy.life < SHORT_LIFE),
            Self::Unshared => (&[][..], 0, true),
            Self::Withdrawn => (&[][..], 0, false),
        };
        let note_life = if is_unshared { UNSHARED_LIFE } else { 0 };
        args.arg(copy).arg(life).arg(note_life);
    }
}

/// Whether a call is tried on a server that is known to be down.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Effort {
    Insist,
    #[default]
    SkipIfDown,
}

/// Which calls go first when there is a queue. The staleness bound depends on the first kind, and
/// other processes are waiting for the second.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Priority {
    #[default]
    Control,
    Lease,
    Read,
}

/// One call to Redis, as it waits for its turn on a connection.
#[derive(Default)]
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
    pub effort: Effort,
    /// It takes or ends a lease, which must be given up if it fails.
    has_lease: bool,
}

/// The keys that form 1 has for one cache key.
const KEY_AREAS: [Area; 3] = [Area::Copies, Area::Leases, Area::Unshared];

impl RedisCall {
    pub(super) fn command(command: &mut Cmd) -> Self {
        let mut call = Self {
            args: std::mem::take(command),
            ..Self::default()
        };
        call.size = call.arguments().map(<[u8]>::len).sum();
        call
    }

    fn script(script: &'static Script, key_count: usize, args: &mut Cmd) -> Self {
        let mut call = Self::command(args);
        (call.script, call.key_count) = (Some(script), key_count);
        call
    }

    fn at(self, slot: u16) -> Self {
        Self { slot, ..self }
    }

    fn with_priority(self, priority: Priority) -> Self {
        Self { priority, ..self }
    }

    pub(super) fn with(self, effort: Effort) -> Self {
        Self { effort, ..self }
    }

    pub(super) fn arguments(&self) -> impl Iterator<Item = &[u8]> {
        self.args.args_iter().filter_map(|arg| match arg {
            Arg::Simple(bytes) => Some(bytes),
            _ => None,
        })
    }

    /// A call of the script for this form, on the keys that belong to one cache key. `areas` are
    /// those of form 1.
    fn on_key(
        layout: &Layout,
        key: &[u8],
        areas: &[Area],
        [standalone, cluster]: [&'static Script; 2],
        add_arguments: impl FnOnce(&mut Cmd),
    ) -> Self {
        let (script, areas) = match layout.is_cluster() {
            true => (cluster, &[Area::Entries][..]),
            false => (standalone, areas),
        };
        let mut args = Cmd::with_capacity(8, 256);
        let mut name = SmallVec::<[u8; 128]>::new();
        for &area in areas {
            name.clear();
            for part in layout.key_parts(area, key) {
                name.extend_from_slice(part);
            }
            args.write_arg(&name);
        }
        add_arguments(&mut args);
        let call = Self::script(script, areas.len(), &mut args).at(slot_of(layout, &name));
        call.with_priority(Priority::Lease)
    }

    /// Each argument is costly to Redis, so a key's request is a single one. It is the lease token,
    /// the lease's length in ms and the size that there is room for, with spaces between. Then come
    /// `!` and the header of a copy to pass over, if there is one.
    pub(super) fn get_or_lease(layout: &Layout, want: &Want, by: Holder, lease: Duration) -> Self {
        let scripts = [&*GET_OR_LEASE, &*CLUSTER_GET_OR_LEASE];
        let mut call = Self::on_key(layout, &want.key, &KEY_AREAS, scripts, |args| {
            let mut request = args.writer_for_next_arg();
            // Writing to memory cannot fail.
            let _ = write!(request, "{by} {} {}", millis(lease), want.size);
            if let Some(header) = &want.refused {
                let _ = request.write_all(&[b"!", &header[..]].concat());
            }
        });
        call.size += want.size;
        call.has_lease = true;
        call.with_priority(Priority::Read)
    }

    pub(super) fn fill(layout: &Layout, key: &[u8], holder: Holder, fill: &Fill) -> Self {
        let mut call = Self::on_key(layout, key, &KEY_AREAS, [&FILL, &CLUSTER_FILL], |args| {
            fill.add_to(args.arg(holder.to_string()));
        });
        call.has_lease = true;
        call
    }

    /// The call that gives up the lease of a `get_or_lease` or a `fill` which has failed. Both start
    /// with the same keys and the token.
    pub(super) fn release(&self, fill: &Fill) -> Option<Self> {
        if !self.has_lease {
            return None;
        }
        let (mut args, mut arguments) = (Cmd::new(), self.arguments());
        for key in arguments.by_ref().take(self.key_count) {
            args.arg(key);
        }
        let token = arguments.next()?.split(|&byte| byte == b' ').next();
        fill.add_to(args.arg(token));
        let is_cluster = self.key_count == 1;
        let script = if is_cluster { &CLUSTER_FILL } else { &FILL };
        let call = Self::script(script, self.key_count, &mut args).at(self.slot);
        Some(call.with_priority(Priority::Lease))
    }

    pub(super) fn renew(layout: &Layout, key: &[u8], holder: Holder, lease: Duration) -> Self {
        let scripts = [&*RENEW, &*CLUSTER_RENEW];
        Self::on_key(layout, key, &[Area::Leases], scripts, |args| {
            args.arg(holder.to_string()).arg(millis(lease));
        })
    }

    pub(super) fn read_tag(layout: &Layout, tag: &str) -> Self {
        let name = layout.key(Area::Tags, tag.as_bytes());
        let call = Self::script(&READ_TAG, 1, Cmd::new().arg(&name)).at(slot_of(layout, &name));
        // The keys that wait for it hold leases, or have had their turn in the queue already.
        call.with_priority(Priority::Lease)
    }

    pub(super) fn mark_tag(layout: &Layout, tag: &str, id: u64, life: Duration) -> Self {
        let (name, mut args) = (layout.key(Area::Tags, tag.as_bytes()), Cmd::new());
        args.arg(&name).arg(format!("{id:016x}")).arg(millis(life));
        Self::script(&MARK_TAG, 1, &mut args).at(slot_of(layout, &name))
    }

    /// In form 1: deletes the keys called `names` and publishes `message`, if it is not empty, in one
    /// atomic step.
    pub(super) fn delete_and_publish(layout: &Layout, names: &[Vec<u8>], message: &[u8]) -> Self {
        let mut args = Cmd::new();
        args.arg(layout.changed()).arg(names).arg(CHANGED_LIFE);
        args.arg(layout.channel()).arg(message);
        Self::script(&INVALIDATE, 1 + names.len(), &mut args)
    }

    /// In form 2: deletes one key.
    pub(super) fn delete(layout: &Layout, name: &[u8]) -> Self {
        Self::command(redis::cmd("DEL").arg(name)).at(slot_of(layout, name))
    }

    /// In form 2: records that something has been invalidated just now.
    pub(super) fn set_changed(layout: &Layout) -> Self {
        let (name, mut set) = (layout.changed(), redis::cmd("SET"));
        set.arg(&name).arg("").arg("PX").arg(CHANGED_LIFE);
        Self::command(&mut set).at(slot_of(layout, name.as_bytes()))
    }

    /// In form 2: publishes on the channel of the primary whose id is `primary`.
    pub(super) fn publish(layout: &Layout, primary: &str, message: &[u8]) -> Self {
        let channel = format!("{}{primary}", layout.channel());
        Self::command(redis::cmd("PUBLISH").arg(channel).arg(message))
    }

    pub(super) fn read_changed(layout: &Layout) -> Self {
        let name = layout.changed();
        Self::command(redis::cmd("PTTL").arg(&name)).at(slot_of(layout, name.as_bytes()))
    }

    pub(super) fn scan(layout: &Layout, area: Area, cursor: &str) -> Self {
        let mut scan = redis::cmd("SCAN");
        scan.arg(cursor).arg("COUNT").arg(SCAN_COUNT);
        Self::command(scan.arg("MATCH").arg(layout.pattern(area)))
    }
}

/// Only a cluster has slots, and in form 2 it hashes each name whole.
pub(super) fn slot_of(layout: &Layout, name: &[u8]) -> u16 {
    match layout.is_cluster() {
        true => crc16::State::<crc16::XMODEM>::calculate(name) % SLOTS,
        false => 0,
    }
}
