//! Taking turns at a key, in order of arrival.
//!
//! A waiter joins the queues of all its keys in one step, and goes when it is at the head of them all.
//! Any two waiters are therefore in the same order in every queue that they share, so overlapping
//! batches cannot deadlock. That one step is why the queues share a lock, which is held only to join
//! and to leave.
//!
//! In the wait-for graph a waiter waits for the one just ahead of it in each queue, and so for all ahead.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use slab::Slab;
use smallvec::SmallVec;
use tokio::sync::{Notify, Semaphore};

use crate::error::Error;
use crate::jobs::{Edge, Job};
use crate::key::{Key, KeyHash, KeyIndex, Keys};
use crate::util::sync::Mutex;

/// A table of queues that has grown beyond this is freed when it is next empty.
const CAPACITY_WORTH_KEEPING: usize = 64;

pub(crate) struct KeyQueues<K>(Mutex<QueueTable<K>>);

/// Only keys that have a waiter have a queue.
struct QueueTable<K> {
    queues: Slab<(K, KeyQueue)>,
    index: KeyIndex,
    arrivals: u64,
}

struct KeyQueue {
    hash: KeyHash,
    /// By order of arrival. It is a map so that a waiter can leave from the middle.
    waiters: BTreeMap<u64, Arc<Contender>>,
}

struct Contender {
    job: Job,
    arrival: u64,
    edges: Mutex<Vec<Edge>>,
    /// The number of its queues in which somebody is ahead of it.
    behind_in: AtomicUsize,
    at_head: Notify,
    /// It has no permits, and is closed when the waiter leaves.
    gone: Semaphore,
}

/// A waiter's place in its queues, and then its turn. Dropping it, at any time, lets the next ones go.
pub(crate) struct Turn<K> {
    table: Arc<KeyQueues<K>>,
    waiter: Arc<Contender>,
    queues: SmallVec<[usize; 1]>,
}

impl<K> Default for QueueTable<K> {
    fn default() -> Self {
        Self {
            queues: Slab::new(),
            index: KeyIndex::default(),
            arrivals: 0,
        }
    }
}

impl<K> Default for KeyQueues<K> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<K: Key> KeyQueues<K> {
    /// Puts a new `job` in the queues of the `wanted` keys, which are distinct.
    ///
    /// `wait_for_job` records that the caller waits for the job. It runs once those ahead are known, and
    /// before any other can queue behind, so a wait that would be a cycle leaves no trace.
    pub(crate) fn enqueue<W>(
        self: &Arc<Self>,
        keys: &Keys<K>,
        wanted: Vec<(K, KeyHash)>,
        job: Job,
        wait_for_job: impl FnOnce(&Job) -> Result<W, Error>,
    ) -> Result<(Turn<K>, W), Error> {
        // Declared first, so that the user's keys are dropped after the lock is released.
        let mut spare_keys = Vec::new();
        let table = &mut *self.0.lock();
        let (queues, index) = (&mut table.queues, &mut table.index);
        let queue_of = |(key, hash): &(K, KeyHash)| {
            index.find(&keys.probe_hashed(key, *hash), |queue| &queues[queue].0)
        };
        let existing: Vec<_> = wanted.iter().map(queue_of).collect();
        table.arrivals += 1;
        let mut joined = existing.iter().flatten().map(|&queue| &queues[queue].1);
        let waiter = Contender::behind(&mut joined, job, table.arrivals);
        let wait = wait_for_job(&waiter.job)?;

        let join = |((key, hash), existing): ((K, KeyHash), Option<usize>)| {
            let queue = if let Some(queue) = existing {
                spare_keys.push(key);
                queue
            } else {
                let waiters = BTreeMap::new();
                let queue = queues.insert((key, KeyQueue { hash, waiters }));
                index.insert(hash, queue);
                queue
            };
            let waiters = &mut queues[queue].1.waiters;
            waiters.insert(waiter.arrival, waiter.clone());
            queue
        };
        let queues = wanted.into_iter().zip(existing).map(join).collect();
        let turn = Turn {
            table: self.clone(),
            waiter,
            queues,
        };
        Ok((turn, wait))
    }

    /// Returns once all who are in a queue now have left it, but for any who are waiting for the caller.
    pub(crate) async fn drained(&self) {
        let waiters = {
            let table = self.0.lock();
            let queues = table.queues.iter().map(|(_, (_, queue))| queue);
            Vec::from_iter(queues.flat_map(|it| it.waiters.values().cloned()))
        };
        for waiter in waiters {
            if let Ok(_edge) = waiter.job.wait_for() {
                let _ = waiter.gone.acquire().await;
            }
        }
    }

    #[cfg(test)]
    pub(crate) fn queue_count(&self) -> usize {
        self.0.lock().queues.len()
    }
}

impl Contender {
    fn behind(queues: &mut dyn Iterator<Item = &KeyQueue>, job: Job, arrival: u64) -> Arc<Self> {
        let last_in = |queue: &KeyQueue| queue.waiters.values().next_back().cloned();
        let mut ahead: Vec<_> = queues.filter_map(last_in).collect();
        let waiter = Arc::new(Self {
            job,
            arrival,
            edges: Mutex::default(),
            behind_in: AtomicUsize::new(ahead.len()),
            at_head: Notify::new(),
            gone: Semaphore::new(0),
        });
        ahead.dedup_by_key(|other| other.arrival);
        ahead.iter().for_each(|other| waiter.wait_behind(other));
        waiter
    }

    /// This closes no cycle: either nobody waits for this waiter yet, or it already waits for `ahead`
    /// by way of one between them.
    fn wait_behind(&self, ahead: &Self) {
        let edge = Edge::unchecked(&self.job, &ahead.job);
        self.edges.lock().push(edge);
    }

    async fn wait(&self) {
        if self.behind_in.load(SeqCst) > 0 {
            self.at_head.notified().await;
        }
        self.edges.lock().clear();
    }
}

impl KeyQueue {
    /// Takes a waiter out, and moves up the one behind it.
    fn remove(&mut self, waiter: &Contender) {
        self.waiters.remove(&waiter.arrival);
        let ahead = self.waiters.range(..waiter.arrival).next_back();
        match (ahead, self.waiters.range(waiter.arrival..).next()) {
            (Some((_, ahead)), Some((_, next))) => next.wait_behind(ahead),
            (None, Some((_, next))) if next.behind_in.fetch_sub(1, SeqCst) == 1 => {
                next.at_head.notify_one();
            }
            _ => {}
        }
    }
}

impl<K> Turn<K> {
    /// Returns once nobody is ahead for any of the keys.
    pub(crate) fn wait(&self) -> impl Future<Output = ()> + Send + use<'_, K> {
        self.waiter.wait()
    }

    /// The job to run the turn's work as, so that its own waits are seen.
    pub(crate) fn job(&self) -> &Job {
        &self.waiter.job
    }
}

impl<K> Drop for Turn<K> {
    fn drop(&mut self) {
        // Declared first, so that the user's keys are dropped after the lock is released.
        let mut ended = SmallVec::<[_; 1]>::new();
        self.waiter.gone.close();
        let table = &mut *self.table.0.lock();
        for &number in &self.queues {
            let (_, queue) = &mut table.queues[number];
            queue.remove(&self.waiter);
            if queue.waiters.is_empty() {
                table.index.remove(queue.hash, number);
                ended.push(table.queues.remove(number).0);
            }
        }
        if self.waiter.behind_in.load(SeqCst) > 0 {
            self.waiter.job.bypass();
        }
        if table.queues.is_empty() && table.queues.capacity() > CAPACITY_WORTH_KEEPING {
            *table = QueueTable::default();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::hasher::DefaultHashBuilder;

    #[test]
    fn a_large_batch_leaves_no_memory_behind() {
        let queues = Arc::<KeyQueues<u32>>::default();
        let keys = Keys::new(DefaultHashBuilder::default(), None);
        let wanted = (0..1000).map(|key| (key, keys.probe(&key).hash)).collect();

        let turn = queues.enqueue(&keys, wanted, Job::new(), Job::wait_for);
        assert_eq!(queues.queue_count(), 1000);
        drop(turn);
        assert_eq!(queues.0.lock().queues.capacity(), 0);
    }
}
