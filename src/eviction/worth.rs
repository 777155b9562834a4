//! Ranks entries for a snapshot, and takes them back at the same rank.

use super::queues::Queue;
use super::usage::Record;
use super::{EvictionPolicy, Residents, Usage};
use crate::util::lists::Slot;

/// A worth is, from the top: whether the entry has earned a place in main, four bits of uses, and
/// how lately it was used.
const ESTABLISHED: u16 = 1 << 15;
const USES_SHIFT: u32 = 11;
const MAX_IDLE: u16 = (1 << USES_SHIFT) - 1;

impl EvictionPolicy {
    /// Higher for an entry that would be kept longer. The worths of different segments can be
    /// compared. An entry that is never evicted has the highest.
    pub(crate) fn worth(&self, slot: Slot, residents: &dyn Residents) -> u16 {
        let Some(queue) = self.queues.queue_of(slot) else {
            return u16::MAX;
        };
        let record = residents.record(slot);
        let established = queue == Queue::Main || record.referenced;
        let recency = MAX_IDLE.saturating_sub(self.now().since(record.last_used));
        (u16::from(established) * ESTABLISHED) | u16::from(record.uses) << USES_SHIFT | recency
    }

    /// Like [`admit`](Self::admit), for an entry that had this `worth` in a snapshot. It is put
    /// first in line for eviction, because a snapshot gives the most valuable entries first.
    pub(crate) fn restore(&mut self, slot: Slot, worth: u16, residents: &dyn Residents) -> Usage {
        self.queues
            .push_front(Queue::Main, slot, residents.weight(slot));
        let idle = MAX_IDLE - (worth & MAX_IDLE);
        Usage::new(Record {
            last_used: self.now().stamp().wrapping_sub(idle),
            quiet_ticks: 0,
            uses: ((worth & !ESTABLISHED) >> USES_SHIFT) as u8,
            referenced: false,
        })
    }
}
