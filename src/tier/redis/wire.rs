//! The stored form: every byte that goes into Redis. `docs/redis.md` describes it, and a change to it
//! needs a new [`VERSION`].

use std::hash::{BuildHasher, RandomState};
use std::time::{Duration, SystemTime};

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::tier::{Content, Format, Holder, Name, Notice, SharedCopy};

const VERSION: u8 = 1;

/// The version, the kind, and three numbers. `look.lua` has this length too.
const HEADER: usize = 26;
const VALUE: u8 = b'v';
const ABSENT: u8 = b'n';

/// Ten years: for ever to a cache, and far from overflowing Redis's arithmetic.
const LONGEST_LIFE: u64 = 10 * 365 * 86_400_000;

/// How long an invalidation leaves its mark, in ms.
pub(super) const MARK_LIFE: u64 = 10_000;

/// A span as Redis takes it, which is never zero.
pub(super) fn millis(span: Duration) -> u64 {
    span.as_millis().clamp(1, LONGEST_LIFE.into()) as u64
}

/// Fields go by name, so that a struct that has changed is not misread.
pub(super) fn message_pack<T: Serialize + DeserializeOwned>() -> Format<T> {
    Format {
        encode: |item| rmp_serde::to_vec_named(item).ok(),
        decode: |mut bytes| {
            let item = rmp_serde::from_read(&mut bytes).ok()?;
            bytes.is_empty().then_some(item)
        },
    }
}

/// Tells one cache from all the others.
#[derive(Clone, Copy)]
pub(super) struct Origin(u64);

impl Origin {
    pub fn random() -> Self {
        Self(RandomState::new().hash_one((std::process::id(), SystemTime::now())))
    }

    pub fn token(self, holder: Holder) -> String {
        format!("{:016x}:{}", self.0, holder.0)
    }
}

#[derive(Clone, Copy)]
pub(super) enum Area {
    Copies,
    Leases,
}

/// Where a namespace keeps things.
pub(super) struct Layout {
    /// It has the namespace's length in it, so no prefix is the start of another.
    prefix: String,
    database: i64,
}

impl Layout {
    pub fn new(namespace: &str, database: i64) -> Self {
        let prefix = format!("larder:{VERSION}:{}:{namespace}:", namespace.len());
        Self { prefix, database }
    }

    pub fn key(&self, area: Area, name: &[u8]) -> Vec<u8> {
        let area = match area {
            Area::Copies => b"v:",
            Area::Leases => b"l:",
        };
        [self.prefix.as_bytes(), area, name].concat()
    }

    /// A glob for all of an area's keys.
    pub fn pattern(&self, area: Area) -> Vec<u8> {
        let escaped = self
            .key(area, b"")
            .into_iter()
            .flat_map(|byte| [b'\\', byte]);
        escaped.chain(*b"*").collect()
    }

    /// The key that every invalidation renews, for the caches that have yet to subscribe.
    pub fn mark(&self) -> String {
        format!("{}changed", self.prefix)
    }

    /// Channels are the same in every database, so the name has to tell them apart.
    pub fn channel(&self) -> String {
        format!("{}db{}", self.prefix, self.database)
    }
}

pub(super) fn write_copy(content: &Content, origin: Origin, holder: Holder, life: u64) -> Vec<u8> {
    let (kind, payload) = match content {
        Content::Value(bytes) => (VALUE, &bytes[..]),
        Content::Absent => (ABSENT, &[][..]),
    };
    let numbers = [origin.0, holder.0, life].map(u64::to_be_bytes);
    [&[VERSION, kind], numbers.as_flattened(), payload].concat()
}

/// The age is the life that the copy was given less what Redis says is left, so no host's clock counts.
pub(super) fn read_copy(bytes: &[u8], millis_left: i64) -> SharedCopy {
    let read = || {
        let (header, payload) = bytes.split_first_chunk::<HEADER>()?;
        let life = u64::from_be_bytes(*header.last_chunk()?);
        let age = life.checked_sub(millis_left.try_into().ok()?)?;
        let content = match (header[0], header[1], payload) {
            (VERSION, VALUE, _) => Content::Value(payload.to_vec()),
            (VERSION, ABSENT, []) => Content::Absent,
            _ => return None,
        };
        Some((Duration::from_millis(age.saturating_add(1)), content))
    };
    let (age, content) = read().unzip();
    SharedCopy {
        stamp: bytes[..bytes.len().min(HEADER)].to_vec(),
        age: age.unwrap_or_default(),
        content,
    }
}

/// The least time since the last invalidation, from the mark's `PTTL`.
pub(super) fn read_mark(millis_left: i64) -> Duration {
    const NO_SUCH_KEY: i64 = -2;
    Duration::from_millis(match millis_left {
        NO_SUCH_KEY => MARK_LIFE,
        _ => u64::try_from(millis_left).map_or(0, |left| MARK_LIFE.saturating_sub(left + 1)),
    })
}

/// With no names, the message stands for every key.
pub(super) fn write_message(origin: Origin, names: &[Name]) -> Vec<u8> {
    let mut message = origin.0.to_be_bytes().to_vec();
    for name in names {
        // Redis refuses a key that is too long for this.
        message.extend((name.len() as u32).to_be_bytes());
        message.extend_from_slice(name);
    }
    message
}

/// `None` for the reader's own message. One that cannot be read may have meant any key.
pub(super) fn read_message(reader: Origin, message: &[u8]) -> Option<Notice> {
    if message.starts_with(&reader.0.to_be_bytes()) {
        return None;
    }
    let read = || {
        let (mut rest, mut names) = (message.split_first_chunk::<8>()?.1, Vec::new());
        while !rest.is_empty() {
            let (length, tail) = rest.split_first_chunk()?;
            let (name, tail) = tail.split_at_checked(u32::from_be_bytes(*length) as usize)?;
            names.push(name.into());
            rest = tail;
        }
        (!names.is_empty()).then_some(names)
    };
    Some(read().map_or(Notice::Everything, Notice::Keys))
}

#[cfg(test)]
mod tests {
    use super::*;

    const SENDER: Origin = Origin(0x0102_0304_0506_0708);
    const READER: Origin = Origin(9);

    #[test]
    fn a_copy_has_these_exact_bytes() {
        let copy = |content| write_copy(&content, SENDER, Holder(10), 60_000);
        let numbers = b"\x01\x02\x03\x04\x05\x06\x07\x08\0\0\0\0\0\0\0\x0a\0\0\0\0\0\0\xea\x60";
        let value = copy(Content::Value(b"\xa2hi".into()));
        assert_eq!(value, [&b"\x01v"[..], numbers, b"\xa2hi"].concat());
        assert_eq!(copy(Content::Absent), [&b"\x01n"[..], numbers].concat());

        let read = read_copy(&value, 59_000);
        assert_eq!(read.content, Some(Content::Value(b"\xa2hi".into())));
        assert_eq!(read.age, Duration::from_millis(1001));
    }

    #[test]
    fn a_copy_is_unreadable_if_it_is_cut_short_of_another_version_or_kept_too_long() {
        let copy = write_copy(&Content::Absent, SENDER, Holder(0), 1000);
        assert_eq!(read_copy(&copy, 1000).content, Some(Content::Absent));
        assert_eq!(read_copy(&copy[..HEADER - 1], 1000).content, None);
        assert_eq!(read_copy(&[&[2], &copy[1..]].concat(), 1000).content, None);
        assert_eq!(read_copy(&copy, 1001).content, None);
        assert_eq!(read_copy(&copy, -1).content, None);
    }

    #[test]
    fn a_message_has_these_exact_bytes() {
        let names = vec![Name::from(*b"\x07"), Name::from(*b"\xa1a")];
        let message = write_message(SENDER, &names);
        assert_eq!(
            message,
            b"\x01\x02\x03\x04\x05\x06\x07\x08\0\0\0\x01\x07\0\0\0\x02\xa1a"
        );
        assert_eq!(read_message(READER, &message), Some(Notice::Keys(names)));
        assert_eq!(read_message(SENDER, &message), None);
        for length in [0, 8, 10, message.len() - 1] {
            let notice = read_message(READER, &message[..length]);
            assert_eq!(notice, Some(Notice::Everything));
        }
    }

    #[test]
    fn a_mark_never_overstates_the_time_since_an_invalidation() {
        let quiet = [-2, -1, 0, 9_000, 10_000, i64::MAX].map(|left| read_mark(left).as_millis());
        assert_eq!(quiet, [10_000, 0, 9_999, 999, 0, 0]);
    }

    #[test]
    fn a_namespace_cannot_reach_into_another() {
        let short = Layout::new("a", 0).key(Area::Copies, b"b:v:c");
        assert_eq!(short, b"larder:1:1:a:v:b:v:c");
        assert_ne!(short, Layout::new("a:v:b", 0).key(Area::Copies, b"c"));
    }
}
