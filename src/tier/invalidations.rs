//! The invalidations that a cache remembers: those that have yet to be delivered, those that a new
//! primary may need again, and those of tags.
//!
//! # Invalidating a tag's copies without finding them
//!
//! Redis has no list of a tag's copies: a process of an earlier release would not keep one up, and
//! a load in flight has no tags yet. An invalidation instead leaves a *mark* under the tag's name,
//! with a random id. Copies are checked against the marks at two points:
//!
//! - **Before a fill**, the marks of the value's tags are read. The value is shared only if its load
//!   began after each of them was made, and the copy carries a digest of their ids.
//! - **After a read**, the reader computes the value's tags and reads their marks. It takes the copy
//!   only if the digest is the same. So any later invalidation rules the copy out, even one that
//!   came between the writer's check and its fill.
//!
//! A writer that knows nothing of tags leaves a digest of zero, which matches only if there is no
//! mark. A mark lives longer than any tagged copy is believed, so none outlasts its invalidation.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use foldhash::HashMap;
use tokio::sync::Notify;

use super::wire::{EncodedKey, TagMark};
use crate::util::sync::Mutex;

/// The most invalidations that are remembered one by one, in each of the two collections.
const MOST_TARGETS: usize = 65_536;

/// What an invalidation drops.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) enum Target {
    Key(EncodedKey),
    Tag(Arc<str>),
    Everything,
}

/// What a cache has yet to tell Redis, and what it may have to tell a new primary again.
#[derive(Default)]
pub(super) struct Outbox {
    lists: Mutex<(PendingInvalidations, RecentInvalidations)>,
    /// Spares reads the lock. It changes only with `lists` locked, as does the next.
    has_pending: AtomicBool,
    /// The link's count of server changes when the recent invalidations were last made pending.
    pub repeated_through: AtomicU64,
    /// Wakes the cache's task when there is something to deliver, or to forget in time.
    pub has_work: Notify,
}

impl Outbox {
    /// Changes the lists under their lock.
    pub(super) fn edit<T>(
        &self,
        act: impl FnOnce(&mut PendingInvalidations, &mut RecentInvalidations) -> T,
    ) -> T {
        let (pending, recent) = &mut *self.lists.lock();
        let result = act(pending, recent);
        self.has_pending.store(!pending.is_empty(), SeqCst);
        result
    }

    pub(super) fn has_pending(&self) -> bool {
        self.has_pending.load(SeqCst)
    }

    /// Whether Redis may still hold a copy that this cache has invalidated.
    pub(super) fn covers(&self, target: impl FnOnce() -> Target) -> bool {
        self.has_pending() && self.lists.lock().0.covers(&target())
    }

    /// Makes the recent invalidations pending again. `least_span` is as for
    /// [`RecentInvalidations::take`].
    pub(super) fn repeat_recent(&self, server_changes: u64, least_span: Duration) {
        let (pending, recent) = &mut *self.lists.lock();
        if !recent.is_empty() {
            pending.add(recent.take(least_span));
            self.has_pending.store(true, SeqCst);
            self.has_work.notify_one();
        }
        self.repeated_through.store(server_changes, SeqCst);
    }
}

/// An invalidation stays here while it is being delivered. Each has a serial number, so that a
/// delivery does not cancel a later invalidation of the same target.
#[derive(Default)]
pub(super) struct PendingInvalidations {
    targets: HashMap<Target, u64>,
    serial: u64,
}

impl PendingInvalidations {
    pub(super) fn is_empty(&self) -> bool {
        self.targets.is_empty()
    }

    /// Whether Redis may still hold a copy that `target` should have dropped.
    fn covers(&self, target: &Target) -> bool {
        self.targets.contains_key(&Target::Everything) || self.targets.contains_key(target)
    }

    /// Too many targets are replaced by [`Target::Everything`].
    pub(super) fn add(&mut self, targets: impl IntoIterator<Item = Target>) {
        self.serial += 1;
        for target in targets {
            let is_all = target == Target::Everything || self.covers(&Target::Everything);
            if is_all || self.targets.len() == MOST_TARGETS {
                self.targets = HashMap::from_iter([(Target::Everything, self.serial)]);
                return;
            }
            self.targets.insert(target, self.serial);
        }
    }

    /// What to deliver, and the number to give to [`remove`](Self::remove) afterwards.
    pub(super) fn snapshot(&self) -> (Vec<Target>, u64) {
        (self.targets.keys().cloned().collect(), self.serial)
    }

    pub(super) fn remove(&mut self, delivered: &[Target], snapshot: u64) {
        for target in delivered {
            if self.targets.get(target).is_some_and(|&it| it <= snapshot) {
                self.targets.remove(target);
            }
        }
        if self.targets.is_empty() {
            self.targets = HashMap::default();
        }
    }
}

/// The invalidations that Redis has lately accepted. It replicates them only after it has replied,
/// so a replica that is promoted may never have seen them.
#[derive(Default)]
pub(super) struct RecentInvalidations {
    targets: VecDeque<(Instant, Target)>,
    /// When the newest of those that there was no room for was delivered.
    overflowed_at: Option<Instant>,
}

impl RecentInvalidations {
    pub(super) fn is_empty(&self) -> bool {
        self.targets.is_empty()
    }

    pub(super) fn add(&mut self, targets: impl IntoIterator<Item = Target>, now: Instant) {
        for target in targets {
            if self.targets.len() == MOST_TARGETS {
                self.overflowed_at = self.targets.pop_front().map(|(time, _)| time);
            }
            self.targets.push_back((now, target));
        }
    }

    pub(super) fn forget_older_than(&mut self, age: Duration, now: Instant) {
        let old = self.targets.partition_point(|(time, _)| now - *time > age);
        self.targets.drain(..old);
        if self.targets.is_empty() {
            *self = Self::default();
        }
    }

    /// Takes what a new primary must be told. If the list has overflowed, and does not reach back
    /// as far as `least_span`, that is everything.
    fn take(&mut self, least_span: Duration) -> Vec<Target> {
        let recent = std::mem::take(self);
        let targets = recent.targets;
        match recent.overflowed_at.zip(targets.back()) {
            Some((lost, (newest, _))) if *newest - lost < least_span => vec![Target::Everything],
            _ => targets.into_iter().map(|(_, target)| target).collect(),
        }
    }
}

/// The least age up to which a tagged copy is believed. A process with a shorter `time_to_live` must
/// still leave marks that outlive the others' copies.
const LEAST_HORIZON: Duration = Duration::from_secs(3600);

/// How much longer a mark lives, for the copies that were on their way to Redis when it was made.
const MARGIN: Duration = Duration::from_secs(600);

/// How many ids each generation of [`SeenMarks`] holds.
const GENERATION: usize = 1024;

/// The age beyond which the lack of a mark proves nothing about a value.
pub(super) fn horizon(time_to_live: Duration) -> Duration {
    time_to_live.max(LEAST_HORIZON)
}

pub(super) fn mark_life(time_to_live: Duration) -> Duration {
    horizon(time_to_live).saturating_add(MARGIN)
}

/// When this cache first knew of the latest tag invalidations.
///
/// A mark's age is known only to within a round trip, and the load that an invalidation causes often
/// begins sooner than that. Having seen the id before the load began settles which came first.
#[derive(Default)]
pub(super) struct SeenMarks {
    current: HashMap<u64, Instant>,
    previous: HashMap<u64, Instant>,
}

impl SeenMarks {
    pub(super) fn note(&mut self, id: u64) {
        if self.first_seen(id).is_none() {
            if self.current.len() == GENERATION {
                self.previous = std::mem::take(&mut self.current);
            }
            self.current.insert(id, Instant::now());
        }
    }

    fn first_seen(&self, id: u64) -> Option<Instant> {
        self.current.get(&id).or(self.previous.get(&id)).copied()
    }

    /// Whether `mark`, which has just been read, was certainly made before `time`.
    pub(super) fn is_before(&self, mark: TagMark, time: Instant) -> bool {
        mark.age > time.elapsed() || self.first_seen(mark.id).is_some_and(|seen| seen < time)
    }
}

/// The marks of some tags. A tag is left out if its mark could not be read.
pub(super) struct TagMarks(pub HashMap<String, Option<TagMark>>);

impl TagMarks {
    /// The marks that `tags` have, or `None` if that is not known of each.
    pub(super) fn of(&self, tags: &[String]) -> Option<Vec<TagMark>> {
        let marks: Option<Vec<_>> = tags.iter().map(|tag| self.0.get(tag)).collect();
        let mut marks: Vec<_> = marks?.into_iter().flatten().copied().collect();
        // A tag that is given twice must not change the digest.
        marks.sort_unstable_by_key(|mark| mark.id);
        marks.dedup_by_key(|mark| mark.id);
        Some(marks)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    fn keys(count: usize) -> Vec<Target> {
        let key = |number: usize| Target::Key(number.to_be_bytes().into());
        (0..count).map(key).collect()
    }

    #[test]
    fn an_invalidation_that_is_added_during_a_delivery_outlasts_it() {
        for count in [1, MOST_TARGETS + 1] {
            let mut pending = PendingInvalidations::default();
            pending.add(keys(count));
            let (targets, snapshot) = pending.snapshot();
            pending.add(keys(1));
            pending.remove(&targets, snapshot);
            assert!(pending.covers(&keys(1)[0]));

            let (targets, snapshot) = pending.snapshot();
            pending.remove(&targets, snapshot);
            assert!(pending.is_empty());
        }
    }

    #[test]
    fn too_many_pending_keys_become_everything() {
        let mut pending = PendingInvalidations::default();
        pending.add(keys(MOST_TARGETS));
        assert!(!pending.covers(&Target::Tag("a".into())));
        pending.add([Target::Tag("a".into())]);
        assert_eq!(pending.snapshot().0, [Target::Everything]);
    }

    #[test]
    fn old_invalidations_are_not_repeated() {
        let (mut recent, now) = (RecentInvalidations::default(), Instant::now());
        recent.add(keys(3), now);
        recent.add(keys(1), now + 2 * SECOND);
        recent.forget_older_than(2 * SECOND, now + 3 * SECOND);
        assert_eq!(recent.take(SECOND), keys(1));
        assert!(recent.is_empty());
    }

    #[test]
    fn a_burst_that_overflows_is_repeated_as_everything_and_a_steady_flow_is_not() {
        for (gap, count) in [(Duration::ZERO, 1), (2 * SECOND, MOST_TARGETS)] {
            let (mut recent, now) = (RecentInvalidations::default(), Instant::now());
            recent.add(keys(MOST_TARGETS), now);
            recent.add(keys(1), now + gap);
            assert_eq!(recent.take(SECOND).len(), count);
        }
    }
}
