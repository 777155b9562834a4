//! The calls that the tier makes, in either stored form, and what their replies mean.

use std::io::Write;
use std::time::Duration;

use redis::{Cmd, RedisWrite, Value};
use smallvec::SmallVec;

use super::call::{self, Priority, RedisCall, Script};
use super::cluster::slot_of;
use super::fault::{Fault, FaultKind};
use super::wire::{self, Area, Holder, Layout, NewCopy, StoredCopy, TagMark};

/// How long those who wait can read that a lease ended with nothing to share, in ms. They ask far
/// more often than this.
const UNSHARED_LIFE: u64 = 1000;

/// About how many of a database's keys one `SCAN` looks at.
const SCAN_COUNT: usize = 1000;

/// A request for a key's copy, or else for its lease.
pub(crate) struct Want<'a> {
    pub key: &'a [u8],
    pub holder: Holder,
    /// The header of a copy that the asker has seen, and has no use for.
    pub refused: Option<&'a [u8]>,
    /// The size of the copy, if an earlier reply gave it.
    pub size: usize,
}

/// The reply to a [`Want`].
pub(crate) enum Lookup {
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
    Busy { unshared: Vec<u8> },
}

/// The end of a lease.
pub(crate) struct Fill<'a> {
    pub key: &'a [u8],
    pub holder: Holder,
    pub copy: Option<NewCopy>,
    /// Tells those who wait to load for themselves, and not one after another.
    pub is_unshared: bool,
}

fn out_of_memory() -> Fault {
    Fault::new(FaultKind::Refused, "Redis refused to store (OOM)")
}

impl Lookup {
    pub(super) fn parse(reply: Value) -> Result<Self, Fault> {
        match reply {
            Value::Int(1) => Ok(Self::Leased),
            Value::Int(0) => Err(out_of_memory()),
            Value::Int(size @ ..0) => Ok(Self::Large(size.unsigned_abs() as usize)),
            Value::BulkString(mut bytes) => match bytes[..] {
                [b'b', ..] => Ok(Self::Busy {
                    unshared: bytes.split_off(1),
                }),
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

pub(super) fn parse_fill(reply: Value) -> Result<(), Fault> {
    match reply {
        Value::Int(0) => Err(out_of_memory()),
        _ => Ok(()),
    }
}

pub(super) fn parse_tag_mark(reply: Value) -> Result<Option<TagMark>, Fault> {
    if reply == Value::Int(0) {
        return Ok(None);
    }
    let mark: Result<(Vec<u8>, i64), _> = redis::from_redis_value(reply);
    let (bytes, millis_left) = mark.map_err(|_| Fault::unexpected_reply())?;
    Ok(Some(TagMark::parse(&bytes, millis_left)))
}

/// Gives up the lease of a `get_or_lease` or a `fill`. Both start with the same keys and the token.
fn release(failed: &RedisCall, is_unshared: bool) -> RedisCall {
    let mut args = Cmd::new();
    let mut arguments = failed.arguments();
    for key in arguments.by_ref().take(failed.key_count) {
        args.arg(key);
    }
    let request = arguments.next().unwrap_or_default();
    args.arg(request.split(|&byte| byte == b' ').next());
    args.arg("").arg(0).arg(note_life(is_unshared));
    let is_cluster = failed.key_count == 1;
    let script = if is_cluster {
        &call::CLUSTER_FILL
    } else {
        &call::FILL
    };
    RedisCall {
        slot: failed.slot,
        priority: Priority::Lease,
        ..RedisCall::script(script, failed.key_count, args)
    }
}

fn note_life(is_unshared: bool) -> u64 {
    if is_unshared { UNSHARED_LIFE } else { 0 }
}

impl Layout {
    /// Only a cluster has slots.
    pub(super) fn slot(&self, name: &[u8]) -> u16 {
        if self.is_cluster() { slot_of(name) } else { 0 }
    }

    /// A call of the script for this form, on the keys that belong to one cache key. `areas` are
    /// those of form 1.
    fn call_on(
        &self,
        key: &[u8],
        areas: &[Area],
        (standalone, cluster): (&'static Script, &'static Script),
        add_arguments: impl FnOnce(&mut Cmd) -> &mut Cmd,
    ) -> RedisCall {
        let (script, areas) = match self.is_cluster() {
            true => (cluster, &[Area::Entries][..]),
            false => (standalone, areas),
        };
        let (mut args, mut slot) = (Cmd::with_capacity(8, 256), 0);
        let mut name = SmallVec::<[u8; 128]>::new();
        for &area in areas {
            name.clear();
            self.key_parts(area, key)
                .iter()
                .for_each(|it| name.extend_from_slice(it));
            slot = self.slot(&name);
            args.write_arg(&name);
        }
        add_arguments(&mut args);
        RedisCall {
            slot,
            priority: Priority::Lease,
            ..RedisCall::script(script, areas.len(), args)
        }
    }

    /// Each argument is costly to Redis, so a key's request is a single one. It is the lease token,
    /// the lease's length in ms and the size that there is room for, with spaces between. Then come
    /// `!` and the header of a copy to pass over, if there is one.
    pub(super) fn get_or_lease(&self, want: &Want<'_>, lease: Duration) -> RedisCall {
        let areas = [Area::Copies, Area::Leases, Area::Unshared];
        let scripts = (&*call::GET_OR_LEASE, &*call::CLUSTER_GET_OR_LEASE);
        let call = self.call_on(want.key, &areas, scripts, |args| {
            let mut request = args.writer_for_next_arg();
            // Writing to memory cannot fail.
            let _ = write!(
                request,
                "{} {} {}",
                want.holder,
                wire::millis(lease),
                want.size
            );
            if let Some(header) = want.refused {
                let _ = request.write_all(&[b"!", header].concat());
            }
            drop(request);
            args
        });
        RedisCall {
            priority: Priority::Read,
            size: call.size + want.size,
            release: Some(release),
            ..call
        }
    }

    /// In form 1: reads copies, and takes no lease.
    pub(super) fn get_copies(&self, wants: &[Want<'_>]) -> RedisCall {
        let mut args = Cmd::with_capacity(wants.len(), 64 * wants.len());
        for want in wants {
            args.write_arg(&self.key(Area::Copies, want.key));
        }
        RedisCall {
            priority: Priority::Read,
            ..RedisCall::script(&call::GET_COPIES, wants.len(), args)
        }
    }

    pub(super) fn fill(&self, fill: Fill<'_>) -> RedisCall {
        let areas = [Area::Copies, Area::Leases, Area::Unshared];
        let scripts = (&*call::FILL, &*call::CLUSTER_FILL);
        let (copy, life) = fill.copy.map(|it| (it.bytes, it.life)).unwrap_or_default();
        let call = self.call_on(fill.key, &areas, scripts, |args| {
            args.arg(fill.holder.to_string()).arg(copy).arg(life);
            args.arg(note_life(fill.is_unshared))
        });
        RedisCall {
            release: Some(release),
            ..call
        }
    }

    pub(super) fn renew(&self, key: &[u8], holder: Holder, lease: Duration) -> RedisCall {
        let scripts = (&*call::RENEW, &*call::CLUSTER_RENEW);
        self.call_on(key, &[Area::Leases], scripts, |args| {
            args.arg(holder.to_string()).arg(wire::millis(lease))
        })
    }

    pub(super) fn read_tag(&self, tag: &str) -> RedisCall {
        let name = self.key(Area::Tags, tag.as_bytes());
        RedisCall {
            slot: self.slot(&name),
            // The keys that wait for it hold leases, or have had their turn in the queue already.
            priority: Priority::Lease,
            ..RedisCall::script(&call::READ_TAG, 1, Cmd::new().arg(name).take())
        }
    }

    pub(super) fn mark_tag(&self, tag: &str, id: u64, life: Duration) -> RedisCall {
        let (name, mut args) = (self.key(Area::Tags, tag.as_bytes()), Cmd::new());
        args.arg(&name).arg(format!("{id:016x}"));
        args.arg(wire::millis(life));
        RedisCall {
            slot: self.slot(&name),
            ..RedisCall::script(&call::MARK_TAG, 1, args)
        }
    }

    /// In form 1: deletes the keys called `names` and publishes `message`, if it is not empty, in one
    /// atomic step.
    pub(super) fn delete_and_publish(&self, names: &[Vec<u8>], message: &[u8]) -> RedisCall {
        let mut args = Cmd::new();
        args.arg(self.changed()).arg(names).arg(wire::CHANGED_LIFE);
        args.arg(self.channel()).arg(message);
        RedisCall::script(&call::INVALIDATE, 1 + names.len(), args)
    }

    /// In form 2: deletes one key.
    pub(super) fn delete(&self, name: &[u8]) -> RedisCall {
        self.command_on("DEL", name, |args| args)
    }

    /// In form 2: records that something has been invalidated just now.
    pub(super) fn set_changed(&self) -> RedisCall {
        self.command_on("SET", self.changed().as_bytes(), |args| {
            args.arg("").arg("PX").arg(wire::CHANGED_LIFE)
        })
    }

    /// In form 2: publishes on the channel of the primary whose id is `primary`.
    pub(super) fn publish(&self, primary: &str, message: &[u8]) -> RedisCall {
        let channel = format!("{}{primary}", self.channel());
        RedisCall::command(redis::cmd("PUBLISH").arg(channel).arg(message).take())
    }

    pub(super) fn read_changed(&self) -> RedisCall {
        self.command_on("PTTL", self.changed().as_bytes(), |args| args)
    }

    pub(super) fn scan(&self, area: Area, cursor: &str) -> RedisCall {
        let mut scan = redis::cmd("SCAN");
        scan.arg(cursor).arg("COUNT").arg(SCAN_COUNT);
        scan.arg("MATCH").arg(self.pattern(area));
        RedisCall::command(scan)
    }

    fn command_on(
        &self,
        command: &str,
        name: &[u8],
        add_arguments: impl FnOnce(&mut Cmd) -> &mut Cmd,
    ) -> RedisCall {
        let command = add_arguments(redis::cmd(command).arg(name)).take();
        RedisCall {
            slot: self.slot(name),
            ..RedisCall::command(command)
        }
    }
}
