//! Finding the entries that have expired, without keeping a timer for each.
//!
//! Buckets are grouped into blocks, and each block has one time that is no later than the deadline of
//! any entry in it. Those times are the leaves of a binary tree whose nodes hold the minimum of their
//! children, so the root says when to look next.
//!
//! A time is only ever lowered, until its block is due. The caller then checks each entry of the
//! block, and schedules the survivors again. So removing an entry, or moving its deadline later, costs
//! nothing here, and storing one usually costs one comparison.

use std::ops::Range;

use crate::clock::{NEVER, Nanos};
use crate::util::column::Bucket;

const BUCKETS_PER_BLOCK: Bucket = 16;

/// When the background task should wake for a deadline: at the next whole millisecond, so that entries
/// that expire close together are swept in one pass.
#[inline]
pub(crate) fn sweep_time(deadline: Nanos) -> Nanos {
    deadline
        .checked_next_multiple_of(1_000_000)
        .unwrap_or(NEVER)
}

#[derive(Default)]
pub(crate) struct Timers {
    /// The root is at index 1, the children of `n` at `2n` and `2n + 1`, and the second half is the
    /// leaves. It is empty until an entry has a deadline.
    tree: Box<[Nanos]>,
    /// How many leaves are [`NEVER`]. None of the others is later than `latest`. Most new deadlines are,
    /// and then need not wait for their leaf to come from memory.
    unset: usize,
    latest: Nanos,
}

impl Timers {
    /// Makes sure that `bucket` is checked no later than `deadline`.
    #[inline]
    pub(crate) fn schedule(&mut self, bucket: Bucket, deadline: Nanos) {
        let block = (bucket / BUCKETS_PER_BLOCK) as usize;
        let may_be_early = deadline < self.latest || self.unset > 0 || block >= self.blocks();
        if may_be_early && deadline < self.due_at(bucket) {
            self.lower(block, deadline);
        }
    }

    /// When `bucket` will next be checked.
    #[inline]
    pub(crate) fn due_at(&self, bucket: Bucket) -> Nanos {
        let leaf = self.blocks() + (bucket / BUCKETS_PER_BLOCK) as usize;
        self.tree.get(leaf).copied().unwrap_or(NEVER)
    }

    /// The earliest time at which an entry may expire.
    #[inline]
    pub(crate) fn next_due(&self) -> Nanos {
        self.tree.get(1).copied().unwrap_or(NEVER)
    }

    /// Takes out a block that is due at `now`. The caller must schedule again the buckets that it keeps.
    pub(crate) fn take_due(&mut self, now: Nanos) -> Option<Range<Bucket>> {
        if self.next_due() > now {
            return None;
        }
        let mut node = 1;
        while node < self.blocks() {
            node = 2 * node + usize::from(self.tree[2 * node] != self.tree[node]);
        }
        let first = (node - self.blocks()) as Bucket * BUCKETS_PER_BLOCK;
        self.tree[node] = NEVER;
        self.unset += 1;
        while node > 1 {
            node /= 2;
            self.tree[node] = self.tree[2 * node].min(self.tree[2 * node + 1]);
        }
        Some(first..first + BUCKETS_PER_BLOCK)
    }

    #[inline]
    fn blocks(&self) -> usize {
        self.tree.len() / 2
    }

    fn lower(&mut self, block: usize, time: Nanos) {
        if block >= self.blocks() {
            let larger = vec![NEVER; 2 * (block + 1).next_power_of_two()].into();
            let old = std::mem::replace(&mut self.tree, larger);
            self.unset = self.blocks();
            for (block, &time) in old[old.len() / 2..].iter().enumerate() {
                self.lower(block, time);
            }
        }
        let mut node = self.blocks() + block;
        if time < self.tree[node] {
            self.unset -= usize::from(self.tree[node] == NEVER);
            self.latest = self.latest.max(time);
        }
        while node > 0 && time < self.tree[node] {
            self.tree[node] = time;
            node /= 2;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_bucket_is_checked_at_its_deadline_for_a_bounded_amount_of_work() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut deadlines: Vec<_> = (0..4992).map(|_| random.u64(1..1 << 40)).collect();
        let mut timers = Timers::default();
        for (bucket, &deadline) in (0..).zip(&deadlines) {
            timers.schedule(bucket, deadline);
        }

        let mut blocks_checked = 0;
        while timers.next_due() != NEVER {
            let now = timers.next_due();
            assert_eq!(timers.take_due(now - 1), None);
            blocks_checked += 1;
            for bucket in timers.take_due(now).unwrap() {
                let deadline = &mut deadlines[bucket as usize];
                assert!(*deadline >= now, "bucket {bucket} was checked late");
                if *deadline == now {
                    *deadline = NEVER;
                }
                timers.schedule(bucket, *deadline);
            }
        }
        assert!(deadlines.iter().all(|&deadline| deadline == NEVER));
        assert!(blocks_checked <= deadlines.len());
    }

    #[test]
    fn entries_without_deadlines_take_no_memory() {
        let mut timers = Timers::default();
        timers.schedule(1_000_000, NEVER);
        assert_eq!(timers.tree.len(), 0);
    }
}
