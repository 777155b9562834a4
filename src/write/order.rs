//! The order of writes to each key.
//!
//! A write joins the line of every key it has in one step, and goes when it is at the head of them
//! all. Any two writes therefore stand in the same order in every line they share, so crossing batches
//! cannot deadlock. That one step is why all lines share a lock. It is held only to join and to leave.
//!
//! In the wait-for graph a write waits for the one just ahead of it in each line, and so for all ahead.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use slab::Slab;
use tokio::sync::Notify;

use crate::error::Error;
use crate::jobs::{Edge, JobId, Owner};
use crate::store::{Key, KeyHash, KeyIndex, Keys};
use crate::util::sync::Mutex;

pub(super) struct Order<K>(Mutex<Lines<K>>);

/// Only keys with a write under way have a line.
struct Lines<K> {
    lines: Slab<Line<K>>,
    index: KeyIndex,
}

struct Line<K> {
    key: K,
    hash: KeyHash,
    writes: VecDeque<Arc<Standing>>,
}

/// One write's standing in all its lines.
struct Standing {
    job: JobId,
    /// Keeps the write in the graph for as long as it is in line, even if its task is being dropped.
    owner: Arc<Owner>,
    waits: Mutex<Vec<Edge>>,
    lines_not_led: AtomicUsize,
    leads_all: Notify,
}

impl Standing {
    /// This closes no cycle: either nobody waits for this write yet, or it already waits for `ahead`
    /// by way of a write between them.
    fn stand_behind(&self, ahead: &Self) {
        let edge = Edge::from_new_job(self.job, Arc::downgrade(&ahead.owner));
        self.waits.lock().push(edge);
    }
}

/// A write's place. Dropping it lets the next writes go.
pub(super) struct Turn<K> {
    order: Arc<Order<K>>,
    standing: Arc<Standing>,
    lines: Vec<usize>,
}

impl<K> Default for Lines<K> {
    fn default() -> Self {
        Self {
            lines: Slab::new(),
            index: KeyIndex::default(),
        }
    }
}

impl<K> Default for Order<K> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<K: Key> Order<K> {
    /// Joins the lines of the `wanted` keys, which are distinct.
    ///
    /// `wait_for_it` records the caller's wait. It runs once the writes ahead are known and before
    /// any other can stand behind, so a write that would be a cycle leaves no trace.
    pub fn enqueue<W>(
        self: &Arc<Self>,
        keys: &Keys<K>,
        wanted: Vec<(K, KeyHash)>,
        job: JobId,
        owner: &Arc<Owner>,
        wait_for_it: impl FnOnce() -> Result<W, Error>,
    ) -> Result<(Turn<K>, W), Error> {
        let mut spare_keys = Vec::new();
        let Lines { lines, index } = &mut *self.0.lock();
        let line_of = |(key, hash): &(K, KeyHash)| {
            index.find(&keys.probe_hashed(key, *hash), |line| &lines[line].key)
        };
        let existing: Vec<_> = wanted.iter().map(line_of).collect();
        let last_in = |&line: &usize| lines[line].writes.back();
        let mut ahead: Vec<_> = existing.iter().flatten().filter_map(last_in).collect();
        let standing = Arc::new(Standing {
            job,
            owner: owner.clone(),
            waits: Mutex::default(),
            lines_not_led: AtomicUsize::new(ahead.len()),
            leads_all: Notify::new(),
        });
        ahead.dedup_by(|a, b| Arc::ptr_eq(a, b));
        ahead.iter().for_each(|write| standing.stand_behind(write));
        let wait = wait_for_it()?;

        let join = |((key, hash), existing): ((K, KeyHash), Option<usize>)| {
            let line = if let Some(line) = existing {
                spare_keys.push(key);
                line
            } else {
                let line = lines.insert(Line {
                    key,
                    hash,
                    writes: VecDeque::new(),
                });
                index.insert(hash, line);
                line
            };
            lines[line].writes.push_back(standing.clone());
            line
        };
        let lines = wanted.into_iter().zip(existing).map(join).collect();
        Ok((
            Turn {
                order: self.clone(),
                standing,
                lines,
            },
            wait,
        ))
    }

    #[cfg(test)]
    pub fn line_count(&self) -> usize {
        self.0.lock().lines.len()
    }
}

impl<K> Turn<K> {
    pub async fn wait(&self) {
        if self.standing.lines_not_led.load(SeqCst) > 0 {
            self.standing.leads_all.notified().await;
        }
        self.standing.waits.lock().clear();
    }
}

impl<K> Drop for Turn<K> {
    fn drop(&mut self) {
        const ROOM_WORTH_KEEPING: usize = 64;
        let mut ended = Vec::new();
        let mut all = self.order.0.lock();
        for &number in &self.lines {
            let writes = &mut all.lines[number].writes;
            let is_this = |write: &Arc<Standing>| Arc::ptr_eq(write, &self.standing);
            let Some(position) = writes.iter().position(is_this) else {
                continue;
            };
            writes.remove(position);
            if writes.is_empty() {
                let line = all.lines.remove(number);
                all.index.remove(line.hash, number);
                ended.push(line);
            } else if let Some(next) = writes.get(position) {
                if position > 0 {
                    // This write died with its runtime before its turn.
                    next.stand_behind(&writes[position - 1]);
                } else if next.lines_not_led.fetch_sub(1, SeqCst) == 1 {
                    next.leads_all.notify_one();
                }
            }
        }
        if all.lines.is_empty() && all.lines.capacity() > ROOM_WORTH_KEEPING {
            *all = Lines::default();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::hasher::DefaultHashBuilder;

    #[test]
    fn a_large_batch_leaves_no_memory_behind() {
        let (order, job) = (Arc::<Order<u32>>::default(), JobId::new());
        let keys = Keys::new(DefaultHashBuilder::default(), None);
        let wanted = (0..1000).map(|key| (key, keys.probe(&key).hash)).collect();

        let turn = order.enqueue(&keys, wanted, job, &Owner::new(job), || Ok(()));
        assert_eq!(order.line_count(), 1000);
        drop(turn);
        assert_eq!(order.0.lock().lines.capacity(), 0);
    }
}
