//! The two queues of residents, and how much each holds.
//!
//! Each queue is a ring of slots, linked by index. The back is the slot before the front, so the
//! clock hand passes an entry without changing a link.

use crate::util::prefetch::prefetch;
use crate::util::slot::{Slot, extend_to};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Queue {
    Probation,
    Main,
}

/// Packed, because padding would add three bytes to every entry of the cache.
#[derive(Clone, Copy)]
#[repr(C, packed)]
struct Node {
    prev: Slot,
    next: Slot,
    queue: Option<Queue>,
}

const UNLINKED: Node = Node {
    prev: 0,
    next: 0,
    queue: None,
};

#[derive(Clone, Copy, Default)]
struct Ring {
    /// Meaningless while the ring is empty.
    front: Slot,
    len: u32,
    /// The front when [`Queues::look_ahead`] last gave it.
    last_seen: Slot,
    weight: u128,
}

#[derive(Default)]
pub(super) struct Queues {
    /// Indexed by slot.
    nodes: Vec<Node>,
    rings: [Ring; 2],
}

impl Queues {
    #[inline]
    pub(super) fn len(&self, queue: Queue) -> usize {
        self.rings[queue as usize].len as usize
    }

    #[inline]
    pub(super) fn weight(&self, queue: Queue) -> u128 {
        self.rings[queue as usize].weight
    }

    #[inline]
    pub(super) fn front(&self, queue: Queue) -> Option<Slot> {
        let ring = &self.rings[queue as usize];
        (ring.len > 0).then_some(ring.front)
    }

    /// The front of `queue`, once `skipped` has been sent to the back if it was there.
    #[inline]
    pub(super) fn front_except(&mut self, queue: Queue, skipped: Option<Slot>) -> Option<Slot> {
        let front = self.front(queue)?;
        if Some(front) != skipped {
            return Some(front);
        }
        self.rotate(queue);
        self.front(queue).filter(|&next| next != front)
    }

    /// Every slot that is in a queue is below this.
    pub(super) fn slot_count(&self) -> usize {
        self.nodes.len()
    }

    /// The slots of `queue`, from front to back.
    pub(super) fn iter(&self, queue: Queue) -> impl Iterator<Item = Slot> {
        let next = |&slot: &Slot| Some(self.nodes[slot as usize].next);
        std::iter::successors(self.front(queue), next).take(self.len(queue))
    }

    #[inline]
    pub(super) fn queue_of(&self, slot: Slot) -> Option<Queue> {
        self.nodes.get(slot as usize)?.queue
    }

    #[inline(always)]
    pub(super) fn push_back(&mut self, queue: Queue, slot: Slot, weight: u64) {
        debug_assert_eq!(self.queue_of(slot), None);
        extend_to(&mut self.nodes, slot as usize, UNLINKED);
        let (nodes, ring) = (&mut self.nodes[..], &mut self.rings[queue as usize]);
        if ring.len == 0 {
            ring.front = slot;
            nodes[slot as usize].prev = slot;
        }
        let next = ring.front;
        let prev = nodes[next as usize].prev;
        nodes[next as usize].prev = slot;
        nodes[prev as usize].next = slot;
        let queue = Some(queue);
        nodes[slot as usize] = Node { prev, next, queue };
        ring.len += 1;
        ring.weight += u128::from(weight);
    }

    pub(super) fn push_front(&mut self, queue: Queue, slot: Slot, weight: u64) {
        self.push_back(queue, slot, weight);
        self.rings[queue as usize].front = slot;
    }

    /// Returns the queue that `slot` was in.
    #[inline]
    pub(super) fn remove(&mut self, slot: Slot, weight: u64) -> Option<Queue> {
        let nodes = &mut self.nodes[..];
        let node = nodes.get_mut(slot as usize)?;
        let (prev, next, queue) = (node.prev, node.next, node.queue.take()?);
        nodes[prev as usize].next = next;
        nodes[next as usize].prev = prev;
        let ring = &mut self.rings[queue as usize];
        if ring.front == slot {
            ring.front = next;
        }
        ring.len -= 1;
        ring.weight -= u128::from(weight);
        Some(queue)
    }

    /// If the front has changed since the last call: the front, and the slot behind it, whose node this
    /// prefetches.
    #[inline]
    pub(super) fn look_ahead(&mut self, queue: Queue) -> Option<[Slot; 2]> {
        let front = self.front(queue)?;
        if std::mem::replace(&mut self.rings[queue as usize].last_seen, front) == front {
            return None;
        }
        let next = self.nodes[front as usize].next;
        prefetch(&self.nodes, next as usize);
        Some([front, next])
    }

    /// Moves `slot` to the back of main.
    pub(super) fn promote(&mut self, slot: Slot, weight: u64) {
        self.remove(slot, weight);
        self.push_back(Queue::Main, slot, weight);
    }

    pub(super) fn reweigh(&mut self, slot: Slot, old: u64, new: u64) {
        if let Some(queue) = self.queue_of(slot) {
            let weight = &mut self.rings[queue as usize].weight;
            *weight = *weight + u128::from(new) - u128::from(old);
        }
    }

    /// Sends the front of `queue`, which must not be empty, to its back, and returns it.
    #[inline]
    pub(super) fn rotate(&mut self, queue: Queue) -> Slot {
        let ring = &mut self.rings[queue as usize];
        let front = ring.front;
        ring.front = self.nodes[front as usize].next;
        front
    }

    #[cfg(test)]
    pub(super) fn validate(&self, residents: &dyn super::Residents) {
        for queue in [Queue::Probation, Queue::Main] {
            let mut weight = 0;
            for slot in self.iter(queue) {
                assert_eq!(self.queue_of(slot), Some(queue), "queue of slot {slot}");
                let next = self.nodes[slot as usize].next;
                assert_eq!({ self.nodes[next as usize].prev }, slot, "link to {slot}");
                weight += u128::from(residents.weight(slot));
            }
            let members = self.nodes.iter().filter(|node| node.queue == Some(queue));
            assert_eq!(self.len(queue), members.count(), "length of {queue:?}");
            assert_eq!(self.weight(queue), weight, "weight of {queue:?}");
        }
    }
}
