//! The order of a segment's entries. Each is in exactly one queue, and knows its place there.
//!
//! A queue is a ring of links. Unlike a linked list it writes to no neighbours, and the next victims
//! are side by side in memory. An entry that leaves from the middle leaves a hole, and the holes are
//! closed up when the ring is next full.

use std::num::NonZeroU32;

use super::usage::Usage;
use crate::key::KeyHash;
use crate::util::column::Bucket;

/// A full ring is closed up, and not enlarged, if at least one link in this many is a hole.
const FEWEST_HOLES: u32 = 16;

/// A place is a [`Region`] in the top two bits, one bit that is always set, and a position in the rest.
const REGION_SHIFT: u32 = 30;
const ALWAYS_SET: NonZeroU32 = NonZeroU32::new(1 << (REGION_SHIFT - 1)).unwrap();
const POSITION_MASK: u32 = ALWAYS_SET.get() - 1;

/// Which queue an entry is in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Region {
    Probation,
    Main,
    /// The entries of weight 0, which are never evicted.
    Pinned,
}

/// An entry's element of a queue. It has the hash, so that the entry need not.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Link {
    pub hash: KeyHash,
    pub bucket: Bucket,
}

const HOLE: Link = Link {
    hash: KeyHash::from_bits(0),
    bucket: Bucket::MAX,
};

/// The eight bytes that eviction keeps in each entry.
pub(crate) struct Standing {
    pub(super) usage: Usage,
    /// It is never zero, which lets an entry that has no value be no larger than one that has.
    place: NonZeroU32,
}

/// How eviction reaches the entries of a table, whatever their types.
pub(crate) trait Residents {
    /// `None` if the bucket is empty.
    fn standing(&mut self, bucket: Bucket) -> Option<&mut Standing>;
}

impl dyn Residents + '_ {
    /// The standing of an entry that is in a queue.
    #[inline]
    pub(super) fn of(&mut self, link: Link) -> &mut Standing {
        self.standing(link.bucket).expect("a link has an entry")
    }
}

impl Standing {
    /// The standing of an entry that has yet to be put in a queue.
    #[inline]
    pub(crate) fn unqueued() -> Self {
        Self {
            usage: Usage::default(),
            place: NonZeroU32::MAX,
        }
    }

    #[inline]
    pub(super) fn region(&self) -> Region {
        use Region::{Main, Pinned, Probation};
        [Probation, Main, Pinned, Pinned][(self.place.get() >> REGION_SHIFT) as usize]
    }

    #[inline]
    fn set_place(&mut self, region: Region, position: u32) {
        self.place = ALWAYS_SET | ((region as u32) << REGION_SHIFT | position & POSITION_MASK);
    }
}

/// Positions count up for ever, with wrapping, and a link is at its position modulo the ring's size.
/// Neither end of a queue is ever a hole.
pub(super) struct Queue {
    /// Its length is zero or a power of two.
    links: Box<[Link]>,
    /// The sum of its entries' weights.
    pub weight: u64,
    head: u32,
    tail: u32,
    /// The links that are not holes.
    pub len: u32,
    region: Region,
}

impl Queue {
    pub(super) fn new(region: Region) -> Self {
        Self {
            links: Box::default(),
            weight: 0,
            head: 0,
            tail: 0,
            len: 0,
            region,
        }
    }

    #[inline]
    pub(super) fn front(&self) -> Option<Link> {
        (self.len > 0).then(|| self.at(self.head))
    }

    /// The front, or for an empty queue any link.
    #[inline]
    pub(super) fn guess(&self) -> Link {
        *self.links.get(self.index(self.head)).unwrap_or(&HOLE)
    }

    /// The link of an entry that is in this queue.
    #[inline]
    pub(super) fn link_of(&self, standing: &Standing) -> Link {
        self.at(standing.place.get())
    }

    /// The link that is `fraction` of 2^32 along a queue that is not empty, unless there is a hole there.
    pub(super) fn part_way(&self, fraction: u32) -> Option<Link> {
        let offset = (u64::from(fraction) * u64::from(self.span())) >> u32::BITS;
        Some(self.at(self.head.wrapping_add(offset as u32))).filter(|&link| link != HOLE)
    }

    /// The links, from front to back.
    pub(super) fn iter(&self) -> impl Iterator<Item = Link> {
        let links = (0..self.span()).map(|offset| self.at(self.head.wrapping_add(offset)));
        links.filter(|&link| link != HOLE)
    }

    pub(super) fn iter_mut(&mut self) -> impl Iterator<Item = &mut Link> {
        let (head, span) = (self.index(self.head), self.span() as usize);
        let (wrapped, from_head) = self.links.split_at_mut(head);
        let links = from_head.iter_mut().chain(wrapped).take(span);
        links.filter(|link| **link != HOLE)
    }

    /// Makes sure that one more link fits. Every push needs this first.
    #[inline]
    pub(super) fn reserve(&mut self, residents: &mut dyn Residents) {
        if self.span() as usize == self.links.len() {
            self.close_up_or_grow(residents);
        }
    }

    #[inline]
    pub(super) fn push_back(&mut self, link: Link, weight: u64, standing: &mut Standing) {
        self.put(self.tail, link, standing);
        self.tail = self.tail.wrapping_add(1);
        (self.len, self.weight) = (self.len + 1, self.weight + weight);
    }

    pub(super) fn push_front(&mut self, link: Link, weight: u64, standing: &mut Standing) {
        self.head = self.head.wrapping_sub(1);
        self.put(self.head, link, standing);
        (self.len, self.weight) = (self.len + 1, self.weight + weight);
    }

    /// Takes out the front of a queue that is not empty.
    #[inline]
    pub(super) fn pop_front(&mut self, weight: u64) {
        (self.len, self.weight) = (self.len - 1, self.weight - weight);
        self.head = self.head.wrapping_add(1);
        if self.span() != self.len {
            self.skip_holes();
        }
    }

    #[inline(never)]
    fn skip_holes(&mut self) {
        while self.span() != self.len && self.at(self.head) == HOLE {
            self.head = self.head.wrapping_add(1);
        }
    }

    /// Takes out an entry that is in this queue.
    #[inline(always)]
    pub(super) fn remove(&mut self, standing: &Standing, weight: u64) {
        let index = self.index(standing.place.get());
        if index == self.index(self.head) {
            return self.pop_front(weight);
        }
        self.links[index] = HOLE;
        (self.len, self.weight) = (self.len - 1, self.weight - weight);
        while self.at(self.tail.wrapping_sub(1)) == HOLE {
            self.tail = self.tail.wrapping_sub(1);
        }
    }

    /// Puts the entries in order of `rank`, with the highest at the front.
    pub(super) fn sort(&mut self, residents: &mut dyn Residents, rank: impl Fn(&Usage) -> u32) {
        let mut ranked = Vec::from_iter(self.iter().map(|it| (rank(&residents.of(it).usage), it)));
        ranked.sort_unstable_by_key(|&(rank, _)| std::cmp::Reverse(rank));
        self.tail = self.head;
        for (_, link) in ranked {
            self.put(self.tail, link, residents.of(link));
            self.tail = self.tail.wrapping_add(1);
        }
    }

    /// The number of positions in use, holes included.
    #[inline]
    fn span(&self) -> u32 {
        self.tail.wrapping_sub(self.head)
    }

    #[inline]
    fn index(&self, position: u32) -> usize {
        position as usize & self.links.len().wrapping_sub(1)
    }

    #[inline]
    fn at(&self, position: u32) -> Link {
        self.links[self.index(position)]
    }

    #[inline]
    fn put(&mut self, position: u32, link: Link, standing: &mut Standing) {
        self.links[self.index(position)] = link;
        standing.set_place(self.region, position);
    }

    #[cold]
    fn close_up_or_grow(&mut self, residents: &mut dyn Residents) {
        let (span, holes) = (self.span(), self.span() - self.len);
        if holes <= span / FEWEST_HOLES {
            // Two copies end to end have each link at its position modulo the new size.
            self.links = match span {
                0 => vec![HOLE; 4].into(),
                _ => self.links.repeat(2).into(),
            };
            return;
        }
        self.tail = self.head;
        for offset in 0..span {
            let link = self.at(self.head.wrapping_add(offset));
            if link != HOLE {
                self.put(self.tail, link, residents.of(link));
                self.tail = self.tail.wrapping_add(1);
            }
        }
    }
}
