//! Doubly linked lists of slot numbers, linked by index so that they need no `unsafe`.

/// Names an entry within its segment. Slots are dense, so they index plain vectors.
pub(crate) type Slot = u32;

/// Makes `index` valid, growing by an eighth: doubling would waste a third of a full cache.
#[inline]
pub(crate) fn extend_to<T: Clone>(column: &mut Vec<T>, index: usize, fill: T) {
    #[cold]
    fn grow<T: Clone>(column: &mut Vec<T>, index: usize, fill: T) {
        if index >= column.capacity() {
            column.reserve_exact(index - column.len() + 16 + index / 8);
        }
        column.resize(index + 1, fill);
    }
    if index >= column.len() {
        grow(column, index, fill);
    }
}

#[derive(Clone, Copy)]
struct Link {
    prev: u32,
    next: u32,
}

const UNLINKED: Link = Link {
    prev: u32::MAX,
    next: u32::MAX,
};

/// `N` lists. A slot is in at most one, and leaves it in O(1) without knowing which.
pub(crate) struct Lists<const N: usize> {
    /// Each list is a ring through its own node among the first `N`; slots follow them.
    links: Vec<Link>,
}

impl<const N: usize> Lists<N> {
    const FIRST_SLOT: u32 = N as u32;

    pub fn new() -> Self {
        let empty = |node| Link {
            prev: node,
            next: node,
        };
        Self {
            links: (0..Self::FIRST_SLOT).map(empty).collect(),
        }
    }

    #[inline]
    pub fn front(&self, list: usize) -> Option<Slot> {
        self.links[list].next.checked_sub(Self::FIRST_SLOT)
    }

    /// The slot behind `slot`, which must be in a list.
    #[inline]
    pub fn next(&self, slot: Slot) -> Option<Slot> {
        self.links[N + slot as usize]
            .next
            .checked_sub(Self::FIRST_SLOT)
    }

    #[inline]
    pub fn contains(&self, slot: Slot) -> bool {
        let link = self.links.get(N + slot as usize);
        link.is_some_and(|link| link.next != UNLINKED.next)
    }

    #[inline]
    pub fn push_back(&mut self, list: usize, slot: Slot) {
        debug_assert!(!self.contains(slot));
        let node = Self::FIRST_SLOT + slot;
        extend_to(&mut self.links, node as usize, UNLINKED);
        self.join(self.links[list].prev, node);
        self.join(node, list as u32);
    }

    /// Takes `slot` out of its list, if it is in one. Returns that list if it is now empty.
    #[inline]
    pub fn remove(&mut self, slot: Slot) -> Option<usize> {
        if !self.contains(slot) {
            return None;
        }
        let Link { prev, next } = std::mem::replace(&mut self.links[N + slot as usize], UNLINKED);
        self.join(prev, next);
        (prev == next).then_some(prev as usize)
    }

    /// Moves the whole of `from` to the back of `to`, in O(1).
    pub fn append(&mut self, to: usize, from: usize) {
        if self.front(from).is_some() {
            let Link { prev, next } = self.links[from];
            self.join(self.links[to].prev, next);
            self.join(prev, to as u32);
            self.join(from as u32, from as u32);
        }
    }

    #[inline]
    fn join(&mut self, first: u32, second: u32) {
        self.links[first as usize].next = second;
        self.links[second as usize].prev = first;
    }

    #[cfg(test)]
    pub fn iter(&self, list: usize) -> impl Iterator<Item = Slot> {
        std::iter::successors(self.front(list), |&slot| self.next(slot))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn slots_keep_their_order_through_removal_and_append() {
        let mut lists = Lists::<2>::new();
        for slot in [5, 0, 9] {
            lists.push_back(0, slot);
        }
        lists.push_back(1, 2);
        assert_eq!(lists.remove(0), None);
        lists.append(1, 0);
        assert_eq!(lists.front(0), None);
        assert_eq!(lists.iter(1).collect::<Vec<_>>(), [2, 5, 9]);
    }

    #[test]
    fn removing_the_last_slot_names_its_list() {
        let mut lists = Lists::<2>::new();
        lists.push_back(1, 3);
        assert_eq!(lists.remove(3), Some(1));
        assert_eq!(lists.remove(3), None);
        assert!(!lists.contains(3));
    }
}
