//! A hierarchical timing wheel (Varghese and Lauck), with a tick of a millisecond.
//!
//! Each level has 64 buckets, each 64 times as wide as those below. The wheel stores no deadlines:
//! it hands back slots that *may* be due, and the caller schedules again those that are not. That
//! one step both moves a timer down a level and honours a deadline that reads have pushed back,
//! so a read never touches the wheel. A timer is handed back at most once per level.

use crate::clock::{NEVER, Nanos};
use crate::util::lists::{Lists, Slot};

const TICK: Nanos = 1_000_000;
const LEVEL_BITS: usize = 6;
const BUCKETS: usize = 1 << LEVEL_BITS;
/// Enough for any `u64` of nanoseconds, so the top level never wraps.
const LEVELS: usize = 8;
/// The list of slots taken from their buckets and not yet handed back.
const PENDING: usize = LEVELS * BUCKETS;

pub(crate) struct Wheel {
    lists: Lists<{ PENDING + 1 }>,
    /// One bit for each bucket that is not empty.
    occupied: [u64; LEVELS],
    /// No bucket starts before this tick.
    position: u64,
}

struct Bucket {
    list: usize,
    start: u64,
    /// A wide bucket is opened as it starts; a one-tick bucket once all of it is due.
    opens: u64,
}

impl Wheel {
    pub fn new() -> Self {
        Self {
            lists: Lists::new(),
            occupied: [0; LEVELS],
            position: 0,
        }
    }

    /// Sets or moves the timer of `slot`.
    #[inline]
    pub fn schedule(&mut self, slot: Slot, deadline: Nanos, now: Nanos) {
        self.cancel(slot);
        if deadline == NEVER {
            return;
        }
        if self.occupied == [0; LEVELS] {
            self.position = now / TICK;
        }
        let tick = (deadline.saturating_sub(1) / TICK).max(self.position);
        let level = ((tick ^ self.position) | 1).ilog2() as usize / LEVEL_BITS;
        let index = (tick >> (level * LEVEL_BITS)) as usize % BUCKETS;
        self.lists.push_back(level * BUCKETS + index, slot);
        self.occupied[level] |= 1 << index;
    }

    #[inline]
    pub fn cancel(&mut self, slot: Slot) {
        if let Some(emptied) = self.lists.remove(slot).filter(|&list| list != PENDING) {
            self.mark_empty(emptied);
        }
    }

    #[inline]
    pub fn prefetch(&self, slot: Slot) {
        self.lists.prefetch(slot);
    }

    /// Takes out a slot that may be due at `now`.
    #[inline]
    pub fn pop(&mut self, now: Nanos) -> Option<Slot> {
        if self.lists.front(PENDING).is_none() && now / TICK > self.position {
            self.advance_towards(now / TICK);
        }
        let slot = self.lists.front(PENDING)?;
        self.lists.remove(slot);
        Some(slot)
    }

    /// Stops at the first bucket that opens on the way, and opens it.
    fn advance_towards(&mut self, tick: u64) {
        match self.first_bucket().filter(|bucket| bucket.opens <= tick) {
            Some(bucket) => {
                self.position = bucket.start;
                self.open(bucket.list);
            }
            None => self.position = tick,
        }
    }

    /// Has `pop` also hand back the timers of the tick under way, some of which may be due already.
    pub fn open_current_tick(&mut self) {
        self.open(self.position as usize % BUCKETS);
    }

    /// When `pop` will next have something.
    pub fn next_due(&self) -> Nanos {
        if self.lists.front(PENDING).is_some() {
            return 0;
        }
        let bucket = self.first_bucket();
        bucket.map_or(NEVER, |bucket| bucket.opens.saturating_mul(TICK))
    }

    fn first_bucket(&self) -> Option<Bucket> {
        let level = self.occupied.iter().position(|&bits| bits != 0)?;
        let index = self.occupied[level].trailing_zeros() as usize;
        let shift = level * LEVEL_BITS;
        let revolution = self.position >> (shift + LEVEL_BITS) << LEVEL_BITS;
        let start = (revolution | index as u64) << shift;
        Some(Bucket {
            list: level * BUCKETS + index,
            start,
            opens: start + u64::from(level == 0),
        })
    }

    fn open(&mut self, list: usize) {
        self.lists.append(PENDING, list);
        self.mark_empty(list);
    }

    fn mark_empty(&mut self, list: usize) {
        self.occupied[list / BUCKETS] &= !(1 << (list % BUCKETS));
    }

    #[cfg(test)]
    pub fn contains(&self, slot: Slot) -> bool {
        self.lists.contains(slot)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Drains the wheel as the store does. Returns the due slots, and counts every pop.
    fn sweep(wheel: &mut Wheel, deadlines: &[Nanos], now: Nanos, pops: &mut usize) -> Vec<Slot> {
        let mut due = Vec::new();
        while let Some(slot) = wheel.pop(now) {
            *pops += 1;
            match deadlines[slot as usize] {
                deadline if deadline <= now => due.push(slot),
                deadline => wheel.schedule(slot, deadline, now),
            }
        }
        due
    }

    #[test]
    fn every_timer_fires_within_a_tick_for_a_bounded_amount_of_work() {
        let mut random = fastrand::Rng::with_seed(1);
        let start = 1 << 60;
        let deadlines: Vec<_> = (0..5000)
            .map(|_| start + 1 + (random.u64(..) >> random.u32(2..60)))
            .collect();
        let mut wheel = Wheel::new();
        for (slot, &deadline) in (0..).zip(&deadlines) {
            wheel.schedule(slot, deadline, start);
        }

        let (mut fired, mut pops) = (0, 0);
        while wheel.next_due() != NEVER {
            let now = wheel.next_due();
            for slot in sweep(&mut wheel, &deadlines, now, &mut pops) {
                assert!(now - deadlines[slot as usize] < TICK);
                fired += 1;
            }
        }
        assert_eq!(fired, deadlines.len());
        assert!(pops <= LEVELS * deadlines.len());
    }

    #[test]
    fn the_current_tick_is_handed_back_only_on_request() {
        let deadlines = [100 * TICK + 10, 100 * TICK + 30];
        let mut wheel = Wheel::new();
        wheel.schedule(0, deadlines[0], 99 * TICK);
        wheel.schedule(1, deadlines[1], 99 * TICK);

        let now = 100 * TICK + 20;
        assert!(sweep(&mut wheel, &deadlines, now, &mut 0).is_empty());
        wheel.open_current_tick();
        assert_eq!(sweep(&mut wheel, &deadlines, now, &mut 0), [0]);
        assert_eq!(wheel.next_due(), 101 * TICK);
    }

    #[test]
    fn a_cancelled_timer_leaves_nothing_to_wake_for() {
        let mut wheel = Wheel::new();
        wheel.schedule(3, 5_000 * TICK, 0);
        wheel.cancel(3);
        assert_eq!(wheel.next_due(), NEVER);
    }

    #[test]
    fn a_clock_that_steps_back_causes_no_busy_loop() {
        let mut wheel = Wheel::new();
        wheel.schedule(0, 2_000 * TICK, 1_000 * TICK);
        wheel.schedule(1, 20 * TICK, 10 * TICK);
        assert_eq!(wheel.pop(15 * TICK), None);
        assert!(wheel.next_due() > 15 * TICK);
    }
}
