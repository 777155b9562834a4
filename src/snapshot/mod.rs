//! Copying entries out for a warm start, most valuable first, and taking them back.

mod saved_entry;
#[cfg(feature = "serde")]
mod serialization;

use std::cmp::Reverse;
use std::time::SystemTime;

pub use self::saved_entry::SavedEntry;
use self::saved_entry::SavedState;
use crate::clock::{NEVER, Nanos};
use crate::key::{Key, KeyHash, Value};
use crate::scan::copy_live;
use crate::store::{Condition, Cursor, Entries, OwnTimes, Restoring, Store, Stored};

/// It ranks the entries now, in eight bytes each, and copies them as it is advanced.
pub(crate) fn take<K: Key, V: Value>(
    store: &Store<K, V>,
) -> impl Iterator<Item = SavedEntry<K, V>> {
    let mut ranking = Vec::with_capacity(store.entry_count() as usize);
    let mut cursor = Cursor::default();
    while let Some(state) = store.segments.read_next(&mut cursor) {
        let evictor = &state.entries.evictor;
        let values = state.entries.table.iter().filter(|it| it.value().is_some());
        let standings = values.map(|entry| entry.standing());
        ranking.extend(standings.map(|it| (evictor.worth(it), evictor.link_of(it).hash)));
    }
    sort(&mut ranking);
    ranking.into_iter().rev().flat_map(move |(worth, hash)| {
        // The wall clock is read first, so that the time spent copying counts as time since saving.
        let saved_at = SystemTime::now();
        let describe = |entries: &Entries<K, V>, bucket, now: Nanos| {
            let (birth, times) = (entries.birth(bucket), entries.details.times(bucket));
            let left = |deadline: Nanos| match deadline {
                NEVER => NEVER,
                _ => deadline.saturating_sub(now),
            };
            SavedState {
                age: now.saturating_sub(birth.written_at),
                fixed_left: left(
                    times.fixed_deadline(birth.deadline(&entries.details.spans, &store.lifetimes)),
                ),
                idle_left: left(times.idle),
                custom_left: left(times.custom),
                worth,
            }
        };
        let copies = copy_live(store, hash, describe).into_iter();
        copies.map(move |(key, value, state)| SavedEntry::new(key, value, state, saved_at))
    })
}

/// Puts the least valuable first.
fn sort(ranking: &mut Vec<(u16, KeyHash)>) {
    // Keys that share a hash are copied together, and a segment that merges meanwhile is seen twice.
    // So each hash is kept once, at its best worth.
    ranking.sort_unstable_by_key(|&(worth, hash)| (hash, Reverse(worth)));
    ranking.dedup_by_key(|&mut (_, hash)| hash);
    ranking.sort_unstable();
}

/// Stores each entry that is still live, fits without an eviction, and of whose key nothing newer is
/// known. Returns how many those were.
pub(crate) fn restore<K: Key, V: Value>(
    store: &Store<K, V>,
    entries: &mut dyn Iterator<Item = SavedEntry<K, V>>,
) -> u64 {
    let began = store.moment(true);
    let restore = |entry: SavedEntry<K, V>| {
        let (state_now, (key, value)) = (entry.state_now(), entry.into_parts());
        let hash = store.keys.probe(&key).hash;
        let (mut loaded, mut key) = (Some(store.measure(&key, value)), Some(key));
        let mut locked = store.lock(hash);
        // In this order, so that a delay can only shorten a life.
        let (now, saved) = (locked.now(), state_now());
        loaded = loaded.map(|loaded| loaded.aged(saved.age));
        let limits = OwnTimes {
            fixed: now.saturating_add(saved.fixed_left),
            idle: now.saturating_add(saved.idle_left),
            custom: now.saturating_add(saved.custom_left),
            ..OwnTimes::NONE
        };
        let (began, worth) = (&began, saved.worth);
        let condition = Condition::Restored(&Restoring {
            began,
            worth,
            limits,
        });
        saved.time_left() > 0
            && !store.context.shutdown.keeps_nothing()
            && locked.store_if(hash, &mut key, &mut loaded, condition) == Stored::Yes
    };
    entries.map(restore).map(u64::from).sum()
}
