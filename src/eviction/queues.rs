//! The two queues of residents, and how much each holds.

use crate::util::lists::{Lists, Slot, extend_to};
use crate::util::prefetch::prefetch;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Queue {
    Probation,
    Main,
}

pub(super) struct Queues {
    lists: Lists<2>,
    /// By slot; stale for a slot that is in neither list.
    tags: Vec<Queue>,
    lens: [usize; 2],
    /// The fronts that `look_ahead` last saw.
    seen: [Slot; 2],
    weights: [u128; 2],
}

impl Queues {
    pub fn new() -> Self {
        Self {
            lists: Lists::new(),
            tags: Vec::new(),
            lens: [0; 2],
            seen: [0; 2],
            weights: [0; 2],
        }
    }

    pub fn len(&self, queue: Queue) -> usize {
        self.lens[queue as usize]
    }

    pub fn weight(&self, queue: Queue) -> u128 {
        self.weights[queue as usize]
    }

    #[inline]
    pub fn front(&self, queue: Queue) -> Option<Slot> {
        self.lists.front(queue as usize)
    }

    /// The front of `queue` and the slot behind it, if the front is not what it was at the last call.
    #[inline]
    pub fn look_ahead(&mut self, queue: Queue) -> Option<(Slot, Option<Slot>)> {
        let front = self.front(queue)?;
        if std::mem::replace(&mut self.seen[queue as usize], front) == front {
            return None;
        }
        let next = self.lists.next(front);
        if let Some(next) = next {
            self.lists.prefetch(next);
            prefetch(&self.tags, next as usize);
        }
        Some((front, next))
    }

    /// The front of `queue`, once `skipped` has been sent to the back if it was there.
    #[inline]
    pub fn front_except(&mut self, queue: Queue, skipped: Option<Slot>) -> Option<Slot> {
        if self.front(queue) == skipped {
            self.rotate(queue);
        }
        self.front(queue).filter(|&slot| Some(slot) != skipped)
    }

    #[inline]
    pub fn queue_of(&self, slot: Slot) -> Option<Queue> {
        self.lists.contains(slot).then(|| self.tags[slot as usize])
    }

    #[inline]
    pub fn push(&mut self, queue: Queue, slot: Slot, weight: u64) {
        self.lists.push_back(queue as usize, slot);
        extend_to(&mut self.tags, slot as usize, queue);
        self.tags[slot as usize] = queue;
        self.lens[queue as usize] += 1;
        self.weights[queue as usize] += u128::from(weight);
    }

    /// Returns the queue that `slot` was in.
    #[inline]
    pub fn remove(&mut self, slot: Slot, weight: u64) -> Option<Queue> {
        let queue = self.queue_of(slot)?;
        self.lists.remove(slot);
        self.lens[queue as usize] -= 1;
        self.weights[queue as usize] -= u128::from(weight);
        Some(queue)
    }

    /// Moves `slot` to the back of main.
    pub fn promote(&mut self, slot: Slot, weight: u64) {
        self.remove(slot, weight);
        self.push(Queue::Main, slot, weight);
    }

    pub fn reweigh(&mut self, slot: Slot, old: u64, new: u64) {
        if let Some(queue) = self.queue_of(slot) {
            let weight = &mut self.weights[queue as usize];
            *weight = *weight + u128::from(new) - u128::from(old);
        }
    }

    /// Sends the front of `queue` to its back.
    pub fn rotate(&mut self, queue: Queue) {
        if let Some(slot) = self.front(queue) {
            self.lists.remove(slot);
            self.lists.push_back(queue as usize, slot);
        }
    }

    #[cfg(test)]
    pub fn validate(&self, residents: &impl super::Residents) {
        for queue in [Queue::Probation, Queue::Main] {
            let (mut len, mut weight) = (0, 0);
            for slot in self.lists.iter(queue as usize) {
                assert_eq!(self.queue_of(slot), Some(queue), "tag of slot {slot}");
                len += 1;
                weight += u128::from(residents.weight(slot));
            }
            assert_eq!(self.len(queue), len, "length of {queue:?}");
            assert_eq!(self.weight(queue), weight, "weight of {queue:?}");
        }
    }
}
