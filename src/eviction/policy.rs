//! A probation FIFO in front of a CLOCK, after S3-FIFO, with the admission test of LIRS.

use super::ghosts::Ghosts;
use super::queues::Queue::{Main, Probation};
use super::queues::Queues;
use super::{Residents, Tick, Usage};
use crate::lists::Slot;

/// Hits race with the hand, so after this many steps the next entry goes whatever its usage.
const MAX_STEPS: u32 = 1024;

pub(crate) struct Policy {
    queues: Queues,
    ghosts: Ghosts,
    now: Tick,
    misses_this_tick: usize,
    steps: u32,
}

impl Policy {
    pub fn new() -> Self {
        Self {
            queues: Queues::new(),
            ghosts: Ghosts::default(),
            now: Tick::default(),
            misses_this_tick: 0,
            steps: 0,
        }
    }

    pub fn now(&self) -> Tick {
        self.now
    }

    pub fn len(&self) -> usize {
        self.queues.len(Probation) + self.queues.len(Main)
    }

    pub fn weight(&self) -> u128 {
        self.queues.weight(Probation) + self.queues.weight(Main)
    }

    pub fn contains(&self, slot: Slot) -> bool {
        self.queues.queue_of(slot).is_some()
    }

    pub fn admit(
        &mut self,
        slot: Slot,
        hash: u32,
        weight: u64,
        full: bool,
        residents: &impl Residents,
    ) -> Usage {
        self.misses_this_tick += 1;
        if self.misses_this_tick > self.len() / 256 {
            self.misses_this_tick = 0;
            self.now.0 = self.now.0.wrapping_add(1);
        }
        if !full
            && self.probation_is_over()
            && let Some(oldest) = self.queues.front(Probation)
        {
            self.promote(oldest, residents);
        }
        let ghost = self.ghosts.take(hash);
        if ghost.is_some_and(|last_used| self.beats_main(last_used, residents)) {
            self.queues.push(Main, slot, weight);
            return Usage::quiet_until(self.now);
        }
        self.queues.push(Probation, slot, weight);
        let burst = self.queues.len(Probation) * 77 / self.len().max(256);
        Usage::quiet_until(Tick(self.now.0.wrapping_add(burst as u32)))
    }

    pub fn reweigh(&mut self, slot: Slot, old: u64, new: u64) {
        self.queues.reweigh(slot, old, new);
    }

    pub fn remove(&mut self, slot: Slot, weight: u64) {
        self.queues.remove(slot, weight);
    }

    pub fn step(&mut self, protected: Option<Slot>, residents: &impl Residents) -> Option<Slot> {
        let order = if self.probation_is_over() {
            [Probation, Main]
        } else {
            [Main, Probation]
        };
        let (queue, slot) = order.into_iter().find_map(|queue| {
            if self.queues.front(queue) == protected {
                self.queues.rotate(queue);
            }
            let slot = self.queues.front(queue)?;
            (Some(slot) != protected).then_some((queue, slot))
        })?;
        let cost = if queue == Main { 1 } else { u32::MAX };
        if self.steps >= MAX_STEPS || !residents.usage(slot, |usage| usage.spend(cost)) {
            return Some(slot);
        }
        self.steps += 1;
        match queue {
            Probation => self.promote(slot, residents),
            Main => self.queues.rotate(Main),
        }
        None
    }

    pub fn evict(&mut self, slot: Slot, residents: &impl Residents) {
        self.steps = 0;
        self.queues.remove(slot, residents.weight(slot));
        let last_used = residents.usage(slot, Usage::last_used);
        self.ghosts
            .insert(residents.hash(slot), last_used, self.len());
    }

    fn probation_is_over(&self) -> bool {
        self.queues.weight(Probation) > self.weight() / 10
    }

    fn promote(&mut self, slot: Slot, residents: &impl Residents) {
        let weight = residents.weight(slot);
        self.queues.remove(slot, weight);
        self.queues.push(Main, slot, weight);
    }

    fn beats_main(&mut self, last_used: u16, residents: &impl Residents) -> bool {
        for _ in 0..16 {
            let Some(rival) = self.queues.front(Main) else {
                return true;
            };
            let (was_hit, rival_used) =
                residents.usage(rival, |usage| (usage.spend(1), usage.last_used()));
            if !was_hit && last_used.wrapping_sub(rival_used) as i16 >= 0 {
                return true;
            }
            self.queues.rotate(Main);
            if !was_hit {
                break;
            }
        }
        false
    }

    #[cfg(test)]
    pub fn validate(&self, residents: &impl Residents) {
        self.queues.validate(residents);
    }
}
