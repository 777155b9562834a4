//! Invalidating a tag's copies without finding them.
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

use std::time::{Duration, Instant};

use foldhash::HashMap;

use super::redis::TagMark;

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
