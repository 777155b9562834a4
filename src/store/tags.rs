//! Finding the entries that have a tag.
//!
//! The index has the hashes of each tag's keys, in order, so that it can be walked in slices. A tag that
//! no entry has takes no memory.
//!
//! A value that is still loading is in no index. So an invalidation first notes its tag in a journal,
//! and then walks the index, while a load first enters the index, and then checks the journal. However
//! the two interleave, at least one of them sees the other.

use std::collections::BTreeMap;
use std::hash::{BuildHasher, RandomState};
use std::ops::Bound;
use std::sync::{Arc, LazyLock, OnceLock};

use dashmap::DashMap;

use super::journal::{Journal, Mark};
use crate::key::KeyHash;
use crate::util::sync::interleave;

/// The index has this many shards, however many cores there are, so that a small cache stays small.
const SHARDS: usize = 16;

/// The most entries of a tag that are taken from the index in one turn of its lock.
const SLICE: usize = 256;

/// A tag's text, hashed with a secret key. Two tags share an id with a chance of 1 in 2^64, and then
/// invalidating one also invalidates the other, which is safe.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct TagId(u64);

impl TagId {
    pub(crate) fn of(tag: &str) -> Self {
        static HASHER: LazyLock<RandomState> = LazyLock::new(RandomState::new);
        Self(HASHER.hash_one(tag))
    }
}

/// The tags of one value, each once.
#[derive(Clone, Default, PartialEq)]
pub(crate) struct Tags(Option<Arc<[TagId]>>);

impl Tags {
    pub(crate) fn new(tags: Vec<String>) -> Self {
        let mut ids = Vec::from_iter(tags.iter().map(|tag| TagId::of(tag)));
        ids.sort_unstable();
        ids.dedup();
        Self((!ids.is_empty()).then(|| ids.into()))
    }

    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_none()
    }

    pub(crate) fn contains(&self, tag: TagId) -> bool {
        self.ids().binary_search(&tag).is_ok()
    }

    /// Whether any of them has been invalidated since `mark` was made in the index's journal.
    pub(super) fn any_invalidated(&self, mark: &Mark) -> bool {
        self.ids().iter().any(|tag| mark.may_have_changed(tag.0))
    }

    fn ids(&self) -> &[TagId] {
        self.0.as_deref().unwrap_or_default()
    }
}

/// The hashes of the entries that have one tag.
enum Members {
    /// Many tags name one entry, which then needs no allocation.
    One(KeyHash),
    /// With the number of entries that have each hash, which is seldom more than one.
    #[expect(clippy::box_collection, reason = "it keeps the other variant small")]
    Many(Box<BTreeMap<KeyHash, u32>>),
}

impl Members {
    fn add(&mut self, hash: KeyHash) {
        match self {
            Self::One(first) => {
                *self = Self::Many(Box::new([(*first, 1)].into()));
                self.add(hash);
            }
            Self::Many(counts) => *counts.entry(hash).or_default() += 1,
        }
    }

    /// Returns whether none is left.
    fn remove(&mut self, hash: KeyHash) -> bool {
        let Self::Many(counts) = self else {
            return true;
        };
        if let Some(count @ 2..) = counts.remove(&hash) {
            counts.insert(hash, count - 1);
        }
        counts.is_empty()
    }
}

#[derive(Default)]
pub(crate) struct TagIndex {
    members: OnceLock<DashMap<TagId, Members, foldhash::fast::RandomState>>,
    /// The tags that were invalidated while loads were running.
    pub invalidations: Journal,
}

impl TagIndex {
    pub(crate) fn add(&self, tags: &Tags, hash: KeyHash) {
        for &tag in tags.ids() {
            let members = self.members().entry(tag);
            members
                .and_modify(|it| it.add(hash))
                .or_insert(Members::One(hash));
        }
    }

    /// The entry must have been added with these tags.
    pub(crate) fn remove(&self, tags: &Tags, hash: KeyHash) {
        for tag in tags.ids() {
            self.members().remove_if_mut(tag, |_, it| it.remove(hash));
        }
    }

    /// Gives back the memory of tags that are gone.
    pub(crate) fn shrink(&self) {
        if let Some(members) = self.members.get()
            && members.capacity() > 1024 + 8 * members.len()
        {
            members.shrink_to_fit();
        }
    }

    pub(crate) fn note_invalidation(&self, tag: TagId) {
        self.invalidations.note(tag.0);
    }

    /// The next few hashes that have `tag`, in order, from just beyond `after`.
    pub(crate) fn hashes(&self, tag: TagId, after: Option<KeyHash>) -> Vec<KeyHash> {
        let start = after.map_or(Bound::Unbounded, Bound::Excluded);
        let range = (start, Bound::Unbounded);
        match self.members().get(&tag).as_deref() {
            Some(&Members::One(hash)) if Some(hash) > after => vec![hash],
            Some(Members::Many(all)) => all.range(range).take(SLICE).map(|it| *it.0).collect(),
            _ => Vec::new(),
        }
    }

    /// The number of tags over all entries.
    #[cfg(test)]
    pub(crate) fn len(&self) -> usize {
        let counts = self.members().iter().map(|members| match &*members {
            Members::One(_) => 1,
            Members::Many(counts) => counts.values().sum::<u32>() as usize,
        });
        counts.sum()
    }

    fn members(&self) -> &DashMap<TagId, Members, foldhash::fast::RandomState> {
        interleave();
        let new = || DashMap::with_hasher_and_shard_amount(Default::default(), SHARDS);
        self.members.get_or_init(new)
    }
}

#[cfg(test)]
impl Tags {
    pub(crate) fn len(&self) -> usize {
        self.ids().len()
    }
}
