//! Ranks entries for a snapshot, and takes them back at about the same rank.
//!
//! By default a worth holds, from the top: one bit for an entry that is in main or has had a hit,
//! four bits of uses, three of hits, and how lately it was used. With `miss_cost` it is the top of
//! the entry's value as a float, whose bits sort as the value does.

use super::cost::{self, HALF_LIFE, MIN_IDLE};
use super::queues::Queue;
use super::tick::TICKS_PER_TURNOVER;
use super::usage::{History, MAX_HITS, MAX_USES};
use super::{EvictionPolicy, Residents, Usage};
use crate::util::slot::Slot;

const ESTABLISHED: u16 = 1 << 15;
const USES_SHIFT: u32 = 11;
const HITS_SHIFT: u32 = 8;
const MAX_RECENCY: u16 = (1 << HITS_SHIFT) - 1;
/// Recency is kept in steps of this many ticks.
const RECENCY_STEP: u16 = 8;

/// Leaves a positive float's exponent, and eight bits of its fraction.
const FLOAT_SHIFT: u32 = 15;
/// A value is taken this many ticks ahead, when merely being new no longer counts for much.
const LOOK_AHEAD: u16 = 4 * TICKS_PER_TURNOVER;

impl EvictionPolicy {
    /// Higher for an entry that would be kept longer. The worths of different segments can be
    /// compared. An entry that is never evicted has the highest.
    pub(crate) fn worth(&self, slot: Slot, residents: &dyn Residents) -> u16 {
        let Some(queue) = self.queues.queue_of(slot) else {
            return u16::MAX;
        };
        let history = residents.history(slot);
        let idle = self.now().since(history.last_used);
        let hits = residents.usage(slot).hits();
        // Hits in a quiet period are not uses, but they are all that a new entry has to show.
        let uses = history.uses.max(hits.min(1));
        if self.by_cost.is_some() {
            let density = cost::density(slot, residents);
            let value = cost::value(density, uses, idle.saturating_add(LOOK_AHEAD));
            return (value.to_bits() >> FLOAT_SHIFT) as u16;
        }
        let established = queue == Queue::Main || hits > 0;
        (u16::from(established) * ESTABLISHED)
            | u16::from(uses) << USES_SHIFT
            | u16::from(hits) << HITS_SHIFT
            | MAX_RECENCY.saturating_sub(idle / RECENCY_STEP)
    }

    /// Like [`admit`](Self::admit), for an entry that had this `worth` in a snapshot. It is put
    /// first in line for eviction, because a snapshot gives the most valuable entries first.
    pub(crate) fn restore(&mut self, slot: Slot, worth: u16, residents: &dyn Residents) -> Usage {
        let ((uses, idle), hits) = match self.by_cost {
            Some(_) => (uses_and_idle_for(worth, cost::density(slot, residents)), 0),
            None => {
                let uses = (worth >> USES_SHIFT) as u8 & MAX_USES;
                let idle = (MAX_RECENCY - (worth & MAX_RECENCY)) * RECENCY_STEP;
                ((uses, idle), (worth >> HITS_SHIFT) as u8 & MAX_HITS)
            }
        };
        let weight = residents.weight(slot);
        self.queues.push_front(Queue::Main, slot, weight);
        Usage::new(History {
            last_used: self.now().stamp().wrapping_sub(idle),
            quiet_ticks: 0,
            uses,
            referenced: false,
        })
        .with_hits(hits)
    }
}

/// A count of uses and an idle time for an entry of this density, such that the values of restored
/// entries are in proportion to their worths, and the most recent is one turnover old.
///
/// A saved worth can hold any bits, even those of a NaN. The casts saturate, so the result is
/// always in range.
fn uses_and_idle_for(worth: u16, density: f32) -> (u8, u16) {
    let uses_per_tick = f32::from_bits(u32::from(worth) << FLOAT_SHIFT) / density;
    let least_idle = f32::from(LOOK_AHEAD) + MIN_IDLE;
    let uses = ((uses_per_tick * least_idle) as u8).min(MAX_USES);
    let turnovers = f32::from(uses + 1) / (uses_per_tick * least_idle);
    let idle = turnovers * f32::from(TICKS_PER_TURNOVER);
    (uses, (idle as u16).min(HALF_LIFE))
}
