//! Finding the entries that have a tag.
//!
//! The index is an ordered set of (tag, key hash) pairs, so a tag's entries are one range of it, and a
//! tag that no entry has takes no memory.
//!
//! A value that is still loading is in no index. So an invalidation first notes its tag in a journal,
//! and then walks the index, while a load first enters the index, and then checks the journal. However
//! the two interleave, at least one of them sees the other.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::hash::{BuildHasher, RandomState};
use std::ops::Bound;
use std::sync::{Arc, LazyLock};

use super::key::KeyHash;
use super::loading::journal::{Journal, Mark};
use crate::util::sync::Mutex;

const STRIPES: usize = 16;

/// The most entries of a tag that are taken from the index in one turn of its lock.
const SLICE: usize = 256;

/// A tag's text, hashed with a secret key. Two tags share an id with a chance of 1 in 2^64, and then
/// invalidating one also invalidates the other, which is safe.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct TagId(u64);

impl TagId {
    pub(super) fn of(tag: &str) -> Self {
        static HASHER: LazyLock<RandomState> = LazyLock::new(RandomState::new);
        Self(HASHER.hash_one(tag))
    }
}

/// The tags of one value, each once.
#[derive(Clone, Default, PartialEq)]
pub(super) struct Tags(Option<Arc<[TagId]>>);

impl Tags {
    pub(super) fn new(tags: Vec<String>) -> Self {
        let mut ids = Vec::from_iter(tags.iter().map(|tag| TagId::of(tag)));
        ids.sort_unstable();
        ids.dedup();
        Self((!ids.is_empty()).then(|| ids.into()))
    }

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.0.is_none()
    }

    pub(super) fn contains(&self, tag: TagId) -> bool {
        self.ids().binary_search(&tag).is_ok()
    }

    fn ids(&self) -> &[TagId] {
        self.0.as_deref().unwrap_or_default()
    }
}

/// How many entries have this tag and this hash. It is seldom more than one.
type Stripe = BTreeMap<(TagId, KeyHash), u32>;

#[derive(Default)]
pub(super) struct TagIndex {
    stripes: [Mutex<Stripe>; STRIPES],
    /// The tags that were invalidated while loads were running.
    pub invalidations: Journal,
}

impl TagIndex {
    pub(super) fn add(&self, tags: &Tags, hash: KeyHash) {
        for &tag in tags.ids() {
            *self.stripe(tag).lock().entry((tag, hash)).or_default() += 1;
        }
    }

    pub(super) fn remove(&self, tags: &Tags, hash: KeyHash) {
        for &tag in tags.ids() {
            if let Entry::Occupied(mut count) = self.stripe(tag).lock().entry((tag, hash)) {
                *count.get_mut() -= 1;
                if *count.get() == 0 {
                    count.remove();
                }
            }
        }
    }

    pub(super) fn note_invalidation(&self, tag: TagId) {
        self.invalidations.note(tag.0);
    }

    /// Whether any of `tags` may have been invalidated since `mark` was made.
    pub(super) fn any_invalidated(&self, tags: &Tags, mark: &Mark) -> bool {
        let mut ids = tags.ids().iter();
        ids.any(|tag| self.invalidations.may_have_changed(tag.0, mark))
    }

    /// The next few hashes that have `tag`, in order, from just beyond `after`.
    pub(super) fn hashes(&self, tag: TagId, after: Option<KeyHash>) -> Vec<KeyHash> {
        let start = match after {
            Some(hash) => Bound::Excluded((tag, hash)),
            None => Bound::Included((tag, KeyHash::from_bits(0))),
        };
        let end = Bound::Included((tag, KeyHash::from_bits(u32::MAX)));
        let stripe = self.stripe(tag).lock();
        let range = stripe.range((start, end)).take(SLICE);
        range.map(|(&(_, hash), _)| hash).collect()
    }

    /// The number of tags over all entries.
    #[cfg(test)]
    pub(super) fn len(&self) -> usize {
        let count = |stripe: &Mutex<Stripe>| stripe.lock().values().sum::<u32>() as usize;
        self.stripes.iter().map(count).sum()
    }

    fn stripe(&self, tag: TagId) -> &Mutex<Stripe> {
        &self.stripes[tag.0 as usize % STRIPES]
    }
}

#[cfg(test)]
impl Tags {
    pub(super) fn len(&self) -> usize {
        self.ids().len()
    }
}
