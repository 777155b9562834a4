//! Rebuilding one or two segments, for a split, a merge or a compaction. It runs none of the user's code.

use super::key::KeyHash;
use super::metadata::Metadata;
use super::records::Kind;
use super::segment::State;
use super::segments::HashRange;
use super::table::Table;
use crate::eviction::{Donor, EvictionPolicy, Residents};
use crate::util::slot::Slot;

/// Gives each segment its new range, and moves every entry and flight to the one whose range it is in.
/// A segment that is being merged away comes last.
pub(super) fn redistribute<K, V>(states: &mut [&mut State<K, V>], ranges: &[HashRange]) {
    let last = states.len() - 1;
    let views = [states[0].policy_view(), states[last].policy_view()];
    let donors: [(_, &dyn Residents); 2] = [
        (&states[0].meta, &views[0]),
        (&states[last].meta, &views[1]),
    ];
    let mut moves = Moves::plan(&donors[..=last], ranges);

    let mut old_contents = [None, None];
    for (number, state) in states.iter_mut().enumerate() {
        moves.take_over(number, &mut state.meta);
        let values = Table::with_capacity(moves.value_count(number));
        old_contents[number] = Some((
            std::mem::replace(&mut state.values, values),
            std::mem::take(&mut state.negatives),
            std::mem::take(&mut state.flights),
        ));
    }
    for (number, state) in states.iter_mut().enumerate() {
        moves.install(number, &mut state.meta);
        (state.range, state.tick) = (ranges[number], state.meta.policy.now());
    }

    for (donor, contents) in old_contents.into_iter().flatten().enumerate() {
        let (values, negatives, flights) = contents;
        for (slot, entry) in values.into_entries() {
            let (owner, slot) = moves.destination(donor, slot, entry.hash);
            states[owner].values.insert(slot, entry);
        }
        for (slot, entry) in negatives.into_entries() {
            let (owner, slot) = moves.destination(donor, slot, entry.hash);
            states[owner].negatives.insert(slot, entry);
        }
        for state in states.iter_mut() {
            state.flights.continue_from(&flights);
        }
        for flight in flights.into_flights() {
            states[moves.owner(flight.id.hash)].flights.put(flight);
        }
    }
}

/// For each slot of an old segment, its slot in one new segment, if that is where it goes.
type SlotMap = Vec<Option<Slot>>;

/// The new segments' metadata, and where each entry goes. It is not generic, and so is compiled once.
struct Moves {
    first_range: HashRange,
    /// For each new segment: its metadata, and the map of each old segment's slots.
    segments: Vec<(Metadata, Vec<SlotMap>)>,
}

impl Moves {
    /// The entries must still be in the old segments' tables, where the eviction policy reads them.
    fn plan(donors: &[(&Metadata, &dyn Residents)], ranges: &[HashRange]) -> Self {
        Self {
            first_range: ranges[0],
            segments: ranges.iter().map(|&range| gather(range, donors)).collect(),
        }
    }

    /// Moves out of an old segment what could not be copied: its queued reloads and its failures.
    fn take_over(&mut self, donor: usize, old: &mut Metadata) {
        for (new, maps) in &mut self.segments {
            let new_slot = |slot: Slot| maps[donor][slot as usize];
            old.stale.hand_over(&mut new.stale, new_slot);
            for (slot, failure) in old.failures.extract_if(|&slot, _| new_slot(slot).is_some()) {
                new.failures
                    .extend(new_slot(slot).map(|slot| (slot, failure)));
            }
        }
    }

    fn value_count(&self, number: usize) -> usize {
        let records = self.segments[number].0.records.in_use();
        records
            .filter(|(_, record)| record.kind == Kind::Value)
            .count()
    }

    fn install(&mut self, number: usize, meta: &mut Metadata) {
        std::mem::swap(meta, &mut self.segments[number].0);
    }

    #[inline]
    fn owner(&self, hash: KeyHash) -> usize {
        usize::from(!self.first_range.contains(hash.get()))
    }

    /// The new segment and slot of an old segment's entry.
    fn destination(&self, donor: usize, slot: Slot, hash: KeyHash) -> (usize, Slot) {
        let owner = self.owner(hash);
        let new_slot = self.segments[owner].1[donor][slot as usize];
        (owner, new_slot.expect("the entry is in its owner's range"))
    }
}

/// The metadata of a segment that takes the donors' entries in `range`, and the map of each donor's slots.
fn gather(range: HashRange, donors: &[(&Metadata, &dyn Residents)]) -> (Metadata, Vec<SlotMap>) {
    let mut new = donors[0].0.empty_copy();
    let mut maps = Vec::new();
    for (old, _) in donors {
        new.records.continue_from(&old.records);
        let mut map = vec![None; old.records.slots().len()];
        for (slot, record) in old.records.in_use() {
            if range.contains(record.hash.get()) {
                let copy = new.records.copy_from(&old.records, slot);
                new.timers.schedule(copy, new.removal_time(copy));
                map[slot as usize] = Some(copy);
            }
        }
        maps.push(map);
    }
    if range != HashRange::EMPTY {
        let lookups = Vec::from_iter(maps.iter().map(|map| |slot: Slot| map[slot as usize]));
        let donors = donors
            .iter()
            .zip(&lookups)
            .map(|(&(old, residents), new_slot)| Donor {
                policy: &old.policy,
                residents,
                new_slot,
            });
        new.policy = EvictionPolicy::rebuild(&Vec::from_iter(donors));
    }
    (new, maps)
}
