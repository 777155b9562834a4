//! The invalidations that have yet to be delivered, and those that a new primary may need again.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;

use super::redis::EncodedKey;

/// The most invalidations that are remembered one by one, in each of the two collections.
const MOST_TARGETS: usize = 65_536;

/// What an invalidation drops.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) enum Target {
    Key(EncodedKey),
    Tag(Arc<str>),
    Everything,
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
    pub(super) fn covers(&self, target: &Target) -> bool {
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
    pub(super) fn take(&mut self, least_span: Duration) -> Vec<Target> {
        let Self {
            targets,
            overflowed_at,
        } = std::mem::take(self);
        match overflowed_at.zip(targets.back()) {
            Some((lost, (newest, _))) if *newest - lost < least_span => vec![Target::Everything],
            _ => targets.into_iter().map(|(_, target)| target).collect(),
        }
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
