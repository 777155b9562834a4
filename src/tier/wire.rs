//! The stored forms: the name of every key and channel, and the bytes of copies and messages.
//!
//! `docs/redis-operations.md` describes them. Processes of different releases share one Redis, so nothing here
//! may change its meaning. Form 1 is for a single primary, and form 2 for a cluster.

use std::fmt;
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

/// A cache key as MessagePack.
pub(super) type EncodedKey = Arc<[u8]>;

/// The length of a copy's header. The `get_or_lease` scripts have this number too.
const HEADER: usize = 26;
const HEADER_VERSION: u8 = 1;

const VALUE: u8 = b'v';
/// A value that follows its four-byte `value_version`.
const VERSIONED_VALUE: u8 = b'w';
const ABSENT: u8 = b'n';

/// The top bit of a header's load number says that a caller chose the copy's life, so that no reader may keep
/// it for longer. Earlier releases only compare that number with others.
const HAS_CHOSEN_LIFE: u8 = 0x80;

/// The most bytes that a copy has besides its value.
pub(super) const COPY_OVERHEAD: usize = HEADER + 4;

/// A key length that no message can hold. It starts the kinds of message that release 0.1 does not
/// know, so that it finds them unreadable and drops everything.
const EXTENSION: [u8; 4] = [0xff; 4];
const TAG: u8 = b't';
const KEYS_OF_SIZE: u8 = b's';

/// Tags that agree in this many bytes share a mark, which only makes an invalidation wider.
const TAG_BYTES_IN_NAME: usize = 1024;

/// Ten years, which is for ever to a cache, and far from overflowing Redis's arithmetic.
const LONGEST_LIFE: u64 = 10 * 365 * 86_400_000;

/// How long the `changed` key outlives the latest invalidation, in ms.
pub(super) const CHANGED_LIFE: u64 = 10_000;

/// A span as Redis takes it, which is never zero.
pub(super) fn millis(span: Duration) -> u64 {
    span.as_millis().clamp(1, LONGEST_LIFE.into()) as u64
}

/// A number that no other process is likely to draw.
pub(super) fn random_id() -> u64 {
    RandomState::new().hash_one((std::process::id(), SystemTime::now()))
}

/// Who holds a lease: one load of one cache.
#[derive(Clone, Copy)]
pub(super) struct Holder {
    pub cache: u64,
    /// A later load has a greater number.
    pub load: u64,
}

/// Writes the lease's token.
impl fmt::Display for Holder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}:{}", self.cache, self.load)
    }
}

/// The kinds of key that belong to one cache key, or to one tag.
#[derive(Clone, Copy)]
pub(super) enum Area {
    Copies,
    Leases,
    /// Notes that a lease ended with nothing to share.
    Unshared,
    /// On a cluster, one hash stands for the three above. A script with several keys is refused
    /// while their slot migrates, and one with a single key is not.
    Entries,
    Tags,
}

/// Where a namespace keeps things.
pub(super) struct Layout {
    /// It has the namespace's length in it, so no prefix is the start of another.
    prefix: String,
    /// `None` on a cluster.
    database: Option<i64>,
}

impl Layout {
    pub(super) fn standalone(namespace: &str, database: i64) -> Self {
        Self {
            prefix: format!("larder:1:{}:{namespace}:", namespace.len()),
            database: Some(database),
        }
    }

    /// When a name's first braces are empty, Redis hashes the whole name. So no braces in a
    /// namespace or a key can gather entries into one slot.
    pub(super) fn cluster(namespace: &str) -> Self {
        Self {
            prefix: format!("larder:2:{{}}:{}:{namespace}:", namespace.len()),
            database: None,
        }
    }

    pub(super) fn is_cluster(&self) -> bool {
        self.database.is_none()
    }

    pub(super) fn key(&self, area: Area, name: &[u8]) -> Vec<u8> {
        self.key_parts(area, name).concat()
    }

    pub(super) fn key_parts<'a>(&'a self, area: Area, name: &'a [u8]) -> [&'a [u8]; 3] {
        let (area, name) = match area {
            Area::Copies => (b"v:", name),
            Area::Leases => (b"l:", name),
            Area::Unshared => (b"u:", name),
            Area::Entries => (b"e:", name),
            Area::Tags => (b"t:", &name[..name.len().min(TAG_BYTES_IN_NAME)]),
        };
        [self.prefix.as_bytes(), area, name]
    }

    /// A glob for all of an area's keys.
    pub(super) fn pattern(&self, area: Area) -> Vec<u8> {
        let start = self.key(area, b"").into_iter();
        start.flat_map(|byte| [b'\\', byte]).chain(*b"*").collect()
    }

    /// The key that every invalidation sets, for the caches that have yet to subscribe.
    pub(super) fn changed(&self) -> String {
        format!("{}changed", self.prefix)
    }

    /// The channel for invalidations. On a cluster, a primary's id follows it. Channels are the same
    /// in every database, so the name has to tell databases apart.
    pub(super) fn channel(&self) -> String {
        match self.database {
            Some(database) => format!("{}db{database}", self.prefix),
            None => format!("{}node:", self.prefix),
        }
    }

    /// The start of the names that heartbeats use. Nothing is stored under them.
    pub(super) fn heartbeat(&self) -> String {
        format!("{}heartbeat:", self.prefix)
    }
}

/// What a copy says of its key.
#[derive(Debug, PartialEq)]
pub(super) enum Content<'a> {
    Value {
        version: u32,
        bytes: &'a [u8],
    },
    /// The source has no such key.
    Absent,
}

/// A copy to store.
pub(super) struct NewCopy {
    pub(super) bytes: Vec<u8>,
    /// In ms.
    pub(super) life: u64,
}

impl NewCopy {
    pub(super) fn new(content: &Content<'_>, holder: Holder, digest: u32, life: Duration) -> Self {
        let life = millis(life);
        let (kind, version, payload) = match *content {
            Content::Value { version: 0, bytes } => (VALUE, None, bytes),
            Content::Value { version, bytes } => (VERSIONED_VALUE, Some(version), bytes),
            Content::Absent => (ABSENT, None, &[][..]),
        };
        let mut bytes = Vec::with_capacity(COPY_OVERHEAD + payload.len());
        bytes.extend([HEADER_VERSION, kind]);
        bytes.extend(holder.cache.to_be_bytes());
        bytes.extend(digest.to_be_bytes());
        bytes.extend((holder.load as u32 & u32::MAX >> 1).to_be_bytes());
        bytes.extend(life.to_be_bytes());
        bytes.extend(version.into_iter().flat_map(u32::to_be_bytes));
        bytes.extend_from_slice(payload);
        Self { bytes, life }
    }

    pub(super) fn with_chosen_life(mut self, is_chosen: bool) -> Self {
        self.bytes[14] |= HAS_CHOSEN_LIFE * u8::from(is_chosen);
        self
    }
}

/// Whatever Redis holds in a copy's place.
pub(super) struct StoredCopy {
    pub(super) bytes: Vec<u8>,
    pub(super) millis_left: i64,
}

/// A stored copy that is in the right form.
pub(super) struct ParsedCopy<'a> {
    pub content: Content<'a>,
    /// The time since it was stored, rounded up. It is the life that the copy was given less what
    /// Redis says is left, so no host's clock counts.
    pub age: Duration,
    /// The age that the value must not pass in any cache.
    pub limit: Duration,
    /// Stands for the marks that the value's tags had when it was loaded.
    pub digest: u32,
}

impl StoredCopy {
    /// Tells this copy from every other copy of its key.
    pub(super) fn header(&self) -> &[u8] {
        &self.bytes[..self.bytes.len().min(HEADER)]
    }

    pub(super) fn parse(&self) -> Option<ParsedCopy<'_>> {
        let (header, bytes) = self.bytes.split_first_chunk::<HEADER>()?;
        let life = u64::from_be_bytes(*header.last_chunk()?);
        let age = life.checked_sub(self.millis_left.try_into().ok()?)?;
        let content = match (header[0], header[1], bytes) {
            (HEADER_VERSION, VALUE, _) => Content::Value { version: 0, bytes },
            (HEADER_VERSION, VERSIONED_VALUE, _) => {
                let (version, bytes) = bytes.split_first_chunk()?;
                let version = u32::from_be_bytes(*version);
                Content::Value { version, bytes }
            }
            (HEADER_VERSION, ABSENT, []) => Content::Absent,
            _ => return None,
        };
        Some(ParsedCopy {
            content,
            age: Duration::from_millis(age.saturating_add(1)),
            limit: match header[14] & HAS_CHOSEN_LIFE {
                0 => Duration::MAX,
                _ => Duration::from_millis(life),
            },
            digest: u32::from_be_bytes(*header[10..].first_chunk()?),
        })
    }
}

/// The record of a tag's latest invalidation.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct TagMark {
    /// The invalidation's random id.
    pub id: u64,
    /// The least time since it was made.
    pub age: Duration,
}

impl TagMark {
    /// Bytes that are not a mark count as one that has just been made.
    pub(super) fn parse(bytes: &[u8], millis_left: i64) -> Self {
        let parse = || {
            let (id, life) = str::from_utf8(bytes).ok()?.split_once(':')?;
            let left = u64::try_from(millis_left).ok()?;
            let age = life.parse::<u64>().ok()?.saturating_sub(left + 1);
            Some((u64::from_str_radix(id, 16).ok()?, age))
        };
        let (id, age) = parse().unwrap_or_default();
        let age = Duration::from_millis(age);
        Self { id, age }
    }

    /// Sums up the marks of a value's tags. It is zero only if there are none, which is also what a
    /// copy has in that place if its writer knows nothing of tags.
    pub(super) fn digest(marks: impl IntoIterator<Item = Self>) -> u32 {
        let ids = marks.into_iter().map(|mark| mark.id as u32);
        ids.reduce(u32::wrapping_add).map_or(0, |sum| sum.max(1))
    }
}

/// The least time since the latest invalidation, from the `PTTL` of the `changed` key.
pub(super) fn quiet_time(millis_left: i64) -> Duration {
    const NO_SUCH_KEY: i64 = -2;
    Duration::from_millis(match millis_left {
        NO_SUCH_KEY => CHANGED_LIFE,
        _ => u64::try_from(millis_left).map_or(0, |left| CHANGED_LIFE.saturating_sub(left + 1)),
    })
}

/// What one cache tells the others to drop.
#[derive(Debug, PartialEq)]
pub(super) enum Message<'a> {
    Keys(Vec<&'a [u8]>),
    /// Stands for a key that is too large to send: every key that encodes to this many bytes.
    KeysOfSize(u64),
    Tag {
        id: u64,
        tag: &'a str,
    },
    Everything,
}

impl<'a> Message<'a> {
    pub(super) fn encode(&self, sender: u64) -> Vec<u8> {
        let mut bytes = sender.to_be_bytes().to_vec();
        let mut extend = |kind, number: u64, rest: &[u8]| {
            bytes.extend([&EXTENSION[..], &[kind], &number.to_be_bytes(), rest].concat());
        };
        match self {
            Self::KeysOfSize(size) => extend(KEYS_OF_SIZE, *size, b""),
            Self::Tag { id, tag } => extend(TAG, *id, tag.as_bytes()),
            Self::Everything => {}
            Self::Keys(keys) => {
                for key in keys {
                    bytes.extend((key.len() as u32).to_be_bytes());
                    bytes.extend_from_slice(key);
                }
            }
        }
        bytes
    }

    /// Returns `None` for the reader's own message. One that cannot be read may have meant any key.
    pub(super) fn decode(bytes: &'a [u8], reader: u64) -> Option<Self> {
        let is_own = bytes.starts_with(&reader.to_be_bytes());
        let body = || bytes.get(8..).and_then(Self::decode_body);
        (!is_own).then(|| body().unwrap_or(Self::Everything))
    }

    fn decode_body(mut body: &'a [u8]) -> Option<Self> {
        if let Some([kind, rest @ ..]) = body.strip_prefix(&EXTENSION) {
            let (number, rest) = rest.split_first_chunk()?;
            return match (*kind, u64::from_be_bytes(*number), rest) {
                (KEYS_OF_SIZE, size, []) => Some(Self::KeysOfSize(size)),
                (TAG, id, tag) => str::from_utf8(tag).ok().map(|tag| Self::Tag { id, tag }),
                _ => None,
            };
        }
        let mut keys = Vec::new();
        while !body.is_empty() {
            let (length, rest) = body.split_first_chunk()?;
            let (key, rest) = rest.split_at_checked(u32::from_be_bytes(*length) as usize)?;
            keys.push(key);
            body = rest;
        }
        (!keys.is_empty()).then_some(Self::Keys(keys))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SENDER: u64 = 0x0102_0304_0506_0708;
    const SENDER_BYTES: &[u8] = b"\x01\x02\x03\x04\x05\x06\x07\x08";
    const HOLDER: Holder = Holder {
        cache: SENDER,
        load: 10,
    };
    const MINUTE: Duration = Duration::from_secs(60);

    fn stored(bytes: &[u8], millis_left: i64) -> StoredCopy {
        let bytes = bytes.to_vec();
        StoredCopy { bytes, millis_left }
    }

    #[test]
    fn a_copy_has_these_exact_bytes() {
        let value = |version| Content::Value {
            version,
            bytes: b"\xa2hi",
        };
        for (content, digest, kind, payload) in [
            (value(0), 0_u32, b"\x01v", &b"\xa2hi"[..]),
            (value(3), 0xaabb_ccdd, b"\x01w", b"\0\0\0\x03\xa2hi"),
            (Content::Absent, 0, b"\x01n", b""),
        ] {
            let bytes = NewCopy::new(&content, HOLDER, digest, MINUTE).bytes;
            let load_and_life = b"\0\0\0\x0a\0\0\0\0\0\0\xea\x60";
            let digest_bytes = digest.to_be_bytes();
            let parts = [kind, SENDER_BYTES, &digest_bytes, load_and_life, payload];
            assert_eq!(bytes, parts.concat());

            let copy = stored(&bytes, 59_000);
            let read = copy.parse().unwrap();
            assert_eq!((read.content, read.digest), (content, digest));
            assert_eq!(read.age, Duration::from_millis(1001));
        }
    }

    #[test]
    fn a_copy_is_unreadable_if_it_is_cut_short_of_another_version_or_kept_too_long() {
        let copy = NewCopy::new(&Content::Absent, HOLDER, 0, MINUTE).bytes;
        let is_readable = |bytes: &[u8], left| stored(bytes, left).parse().is_some();
        assert!(is_readable(&copy, 60_000));
        assert!(!is_readable(&copy[..HEADER - 1], 60_000));
        assert!(!is_readable(&[&[2], &copy[1..]].concat(), 60_000));
        assert!(!is_readable(&copy, 60_001));
        assert!(!is_readable(&copy, -1));
    }

    #[test]
    fn a_message_has_these_exact_bytes() {
        for (message, body) in [
            (
                Message::Keys(vec![b"\x07", b"\xa1a"]),
                &b"\0\0\0\x01\x07\0\0\0\x02\xa1a"[..],
            ),
            (
                Message::Tag { id: 5, tag: "a" },
                b"\xff\xff\xff\xfft\0\0\0\0\0\0\0\x05a",
            ),
            (
                Message::KeysOfSize(258),
                b"\xff\xff\xff\xffs\0\0\0\0\0\0\x01\x02",
            ),
            (Message::Everything, b""),
        ] {
            let bytes = message.encode(SENDER);
            assert_eq!(bytes, [SENDER_BYTES, body].concat());
            assert_eq!(Message::decode(&bytes, 9), Some(message));
            assert_eq!(Message::decode(&bytes, SENDER), None);
            for length in [0, 8, bytes.len().min(10), bytes.len().min(18)] {
                let cut_short = Message::decode(&bytes[..length], 9);
                assert_eq!(cut_short, Some(Message::Everything));
            }
        }
    }

    #[test]
    fn the_time_since_an_invalidation_is_never_overstated() {
        let quiet = [-2, -1, 0, 9_000, 10_000, i64::MAX].map(|left| quiet_time(left).as_millis());
        assert_eq!(quiet, [10_000, 0, 9_999, 999, 0, 0]);

        let mark = |bytes, left| TagMark::parse(bytes, left).age.as_millis();
        assert_eq!(mark(b"00000000000000ff:5000", 4000), 999);
        assert_eq!(mark(b"00000000000000ff:5000", -1), 0);
        assert_eq!(mark(b"rubbish", 4000), 0);
    }

    #[test]
    fn only_the_lack_of_marks_has_a_digest_of_zero() {
        let age = Duration::ZERO;
        let digest = |ids: &[u64]| TagMark::digest(ids.iter().map(|&id| TagMark { id, age }));
        assert_eq!([digest(&[]), digest(&[0]), digest(&[2, 3])], [0, 1, 5]);
    }

    #[test]
    fn a_namespace_cannot_reach_into_another() {
        let short = Layout::standalone("a", 0).key(Area::Copies, b"b:v:c");
        assert_eq!(short, b"larder:1:1:a:v:b:v:c");
        let long = Layout::standalone("a:v:b", 0).key(Area::Copies, b"c");
        assert_ne!(short, long);
    }
}
