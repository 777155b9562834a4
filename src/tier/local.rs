//! What the tier needs of its cache, in terms of bytes. The adapter implements it for each cache type.

use std::time::Duration;

use tokio::sync::mpsc::UnboundedSender;

use super::redis::EncodedKey;
use crate::error::Error;
use crate::jobs::Subscription;

/// The entries that this process holds.
pub(super) trait LocalCache: Send + Sync {
    /// Returns `false` if the key does not decode.
    fn invalidate(&self, key: &[u8]) -> bool;

    fn invalidate_keys_of_size(&self, size: u64);

    fn invalidate_tag(&self, tag: &str);

    fn invalidate_all(&self);

    /// Removes every entry, and leaves the loads in flight as they are.
    fn remove_entries(&self);

    fn is_empty(&self) -> bool;
}

/// What the user's functions say of a value.
pub(super) struct Traits {
    /// How long it may live after it was loaded.
    pub lifetime: Duration,
    pub tags: Vec<String>,
}

/// The keys of one miss or reload, known by their positions. Each is answered or loaded once.
pub(super) trait Requests: Send {
    fn count(&self) -> usize;

    /// Each key's bytes, or `None` for a key that does not survive serialization.
    fn encoded_keys(&self) -> Vec<Option<EncodedKey>>;

    /// Decodes a copy of a key's value, and keeps the value for [`accept`](Self::accept). Returns
    /// `None` if it does not decode, and an error if the user's code panics on it.
    fn decode(&mut self, index: usize, bytes: &[u8]) -> Result<Option<Traits>, Error>;

    /// Answers a key with the value that was last decoded for it.
    fn accept(&mut self, index: usize, age: Duration);

    /// Answers a key with no value: the source lacks it, or there is an error.
    fn end(&mut self, index: usize, result: Result<(), Error>);

    /// The age of the key's value in this cache, if it has one.
    fn local_age(&self, index: usize) -> Option<Duration>;

    /// Whether this cache's queue of loads cannot move until the key is answered.
    fn stalls_the_queue(&self, index: usize) -> bool;

    /// Has the key's answer sent to `to`, with `label`, before its waiters get it.
    fn intercept(&mut self, index: usize, label: usize, to: AnswerSender);

    /// Hands keys to the source. Returns the bulk calls that this took.
    fn load(&mut self, indices: &[usize]) -> Vec<Subscription<()>>;

    /// Whether [`load`](Self::load) may be called only once.
    fn is_single_use(&self) -> bool;
}

pub(super) type AnswerSender = UnboundedSender<(usize, Box<dyn HeldAnswer>)>;

/// A source's answer, which its waiters have yet to get.
pub(super) trait HeldAnswer: Send {
    fn encode(&self) -> Encoded;

    fn deliver(self: Box<Self>);
}

/// What there is to share of a source's answer.
pub(super) enum Encoded {
    Value(Vec<u8>, Traits),
    Absent,
    /// The value does not serialize.
    Unserializable,
    /// The load failed, as another process's is likely to.
    Failed,
    /// The load was detached, cancelled or refused. Another process may well succeed.
    Withdrawn,
}
