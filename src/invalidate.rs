//! Invalidating many keys: by a predicate, by a tag, or all of them.

use crate::key::{Key, KeyHash, Value};
use crate::scan::{Copies, Scan};
use crate::store::{
    Cursor, Entries, Keyed, Locked, Phase, RemovalCause, Runner, Status, Store, TagId,
};
use crate::util::column::Bucket;

/// Runs `predicate` on copies, with no lock held.
pub(crate) fn matching<K: Key, V: Value>(
    store: &Store<K, V>,
    predicate: &mut dyn FnMut(&K, &V) -> bool,
) {
    // A key that is loading has no value to be judged by. A reload shares the fate of its entry.
    change_phases(store, |phase| match phase {
        Phase::Reloading | Phase::ReloadingIfKept => Phase::ReloadingIfKept,
        _ => Phase::Detached,
    });
    let mut scan = Scan::default();
    while let Some(hash) = scan.next_hash(store) {
        let mut copies = Copies::new();
        let mut locked = store.lock(hash);
        for bucket in locked.entries().buckets_with(hash) {
            copies.extend(copy_or_remove(&mut locked, bucket));
        }
        drop(locked);
        for (key, value, version) in copies {
            if predicate(&key, &value) {
                invalidate_selected(store, (&key, hash, version), predicate);
            }
        }
    }
}

/// Copies a value that could still be served. Any other entry has nothing to judge, so it goes.
fn copy_or_remove<K: Key, V: Value>(
    locked: &mut Locked<'_, K, V>,
    bucket: Bucket,
) -> Option<(K, V, u64)> {
    let is_dead = matches!(locked.status(bucket), Status::Dead(_));
    let version = locked.state.entries.details.version(bucket);
    let entry = locked.entries().at(bucket);
    if let Some(value) = entry.value().filter(|_| !is_dead) {
        return Some((entry.key.clone(), value.clone(), version));
    }
    locked.remove(bucket, RemovalCause::Explicit);
    None
}

/// If the value has changed since the predicate saw it, this runs the predicate again.
fn invalidate_selected<K: Key, V: Value>(
    store: &Store<K, V>,
    (key, hash, seen): (&K, KeyHash, u64),
    predicate: &mut dyn FnMut(&K, &V) -> bool,
) {
    let probe = store.keys.probe_hashed(key, hash);
    let mut locked = store.lock(hash);
    match locked.find_live(&probe) {
        Some(bucket) if locked.state.entries.details.version(bucket) != seen => {
            let newer = locked.entries().at(bucket).value().cloned();
            drop(locked);
            if newer.is_some_and(|newer| predicate(key, &newer)) {
                store.invalidate(&probe);
            }
        }
        _ => locked.invalidate(&probe),
    }
}

/// Runs `condition` on copies of the keys that have an entry or a flight, with no lock held.
pub(crate) fn keys_matching<K: Key, V: Value>(
    store: &Store<K, V>,
    condition: &mut dyn FnMut(&K) -> bool,
) {
    // The keys that a bulk loader will return unasked cannot be put to the condition.
    store.journal.note_all();
    let mut scan = Scan::with_flights();
    while let Some(hash) = scan.next_hash(store) {
        let mut keys = Copies::<K>::new();
        let state = store.segments.read(hash);
        for bucket in state.entries.buckets_with(hash) {
            keys.push(state.entries.at(bucket).key.clone());
        }
        for Keyed { key, .. } in state.flights.with_hash(hash) {
            let probe = store.keys.probe_hashed(key, hash);
            if !keys.iter().any(|key| probe.matches(key)) {
                keys.push(key.clone());
            }
        }
        drop(state);
        for key in keys.iter().filter(|key| condition(key)) {
            store.invalidate(&store.keys.probe_hashed(key, hash));
        }
    }
}

/// Removes the values that have `tag`. A load in flight is judged by its own value, when it ends.
pub(crate) fn tagged<K: Key, V: Value>(store: &Store<K, V>, tag: &str) {
    let Some(index) = &store.tags else { return };
    let (tag, mut last) = (TagId::of(tag), None);
    index.note_invalidation(tag);
    loop {
        let hashes = index.hashes(tag, last);
        (hashes.iter()).for_each(|&hash| store.segments.of(hash).prefetch(hash));
        for &hash in &hashes {
            let mut locked = store.lock(hash);
            for bucket in locked.entries().buckets_with(hash) {
                let state = &mut *locked.state;
                if (state.entries.details.tags(bucket)).is_some_and(|tags| tags.contains(tag)) {
                    // An update in progress works from this value, so its result must not be stored.
                    let probe = store.keys.probe_hashed(&state.entries.at(bucket).key, hash);
                    (state.flights).detach_if(&probe, &|flight| flight.runner == Runner::Update);
                    // A reload may have started from this value since the tag was noted.
                    if locked.is_in_flight(bucket) {
                        index.note_invalidation(tag);
                    }
                    locked.remove(bucket, RemovalCause::Explicit);
                }
            }
        }
        last = hashes.last().copied();
        if last.is_none() {
            return;
        }
    }
}

pub(crate) fn everything<K: Key, V: Value>(store: &Store<K, V>) {
    // Loads first, in every segment, so that none from before the call outlives a slow listener.
    change_phases(store, |_| Phase::Detached);
    // And again, since a reload may start from one of the values in between.
    clear(store, true);
}

/// Frees every entry, reports none, and has the cache store nothing from now on.
pub(crate) fn close<K: Key, V: Value>(store: &Store<K, V>) {
    store.context.shutdown.close();
    store.context.alarm.close();
    store.listeners.start_delivery();
    swap_out(store, true);
}

/// Applies a change to every load in flight, and rules out the keys that bulk loads return unasked.
fn change_phases<K, V>(store: &Store<K, V>, change: fn(Phase) -> Phase) {
    store.journal.note_all();
    let mut cursor = Cursor::default();
    while let Some(hash) = cursor.hash() {
        let (_, mut state) = store.segments.write(hash);
        cursor.skip(state.range);
        state.flights.change_phases(change);
    }
}

/// Removes every entry.
///
/// With no listener, a segment's lock is held only to swap its contents for empty ones. With one, the
/// entries go one at a time, so that it is told of each as it would be by `invalidate`.
pub(crate) fn clear<K: Key, V: Value>(store: &Store<K, V>, detaches_flights: bool) {
    store.curve.iter().for_each(|it| it.invalidated(None));
    if store.listeners.any() && !store.context.shutdown.is_closed() {
        let mut scan = Scan::with_flights();
        while let Some(hash) = scan.next_hash(store) {
            let mut locked = store.lock(hash);
            if detaches_flights {
                locked.state.flights.detach_hash(hash);
            }
            for bucket in locked.entries().buckets_with(hash) {
                locked.remove(bucket, RemovalCause::Explicit);
            }
        }
    } else {
        swap_out(store, detaches_flights);
        store.segments.resize_all();
    }
    store.shrink_side_tables();
}

#[inline(never)]
fn swap_out<K: Key, V: Value>(store: &Store<K, V>, detaches_flights: bool) {
    let is_open = !store.context.shutdown.is_closed();
    let mut cursor = Cursor::default();
    while let Some(hash) = cursor.hash() {
        let (_, mut state) = store.segments.write(hash);
        cursor.skip(state.range);
        if detaches_flights {
            state.flights.change_phases(|_| Phase::Detached);
        }
        let blank = state.entries.blank();
        let old = std::mem::replace(&mut state.entries, blank);
        store.budget.refund(old.evictor.weight());
        store.budget.count_negatives(-(old.negatives as isize));
        store.segments.sizing.report(&mut state.reported_len, 0);
        // `clean_up` waits for this, until the values have been dropped.
        let _barrier = store.removals_matter().then(|| state.barrier.guard());
        drop(state);
        dispose_of(store, old, is_open);
    }
}

/// Frees the entries that have been swapped out of a segment.
fn dispose_of<K: Key, V: Value>(store: &Store<K, V>, old: Entries<K, V>, is_open: bool) {
    let now = store.now();
    let first_expiry = old.timers.next_due().saturating_sub(store.lifetimes.grace);
    // Values that had already expired or been abandoned are counted as evicted.
    let may_count = store.weak.is_some() || first_expiry <= now;
    let counts = may_count && is_open && store.context.stats.is_enabled();
    let needs_visit = counts || store.tags.is_some();
    for link in old.evictor.links().take_while(|_| needs_visit) {
        if counts && old.at(link.bucket).value().is_some() {
            let status = store.status(&old, link.bucket, now);
            let cause = status.true_cause(RemovalCause::Explicit);
            store.count_removal(cause, old.evictor.weight_of(link.bucket));
        }
        if let Some((index, tags)) = store.tags.as_ref().zip(old.details.tags(link.bucket)) {
            index.remove(tags, link.hash);
        }
    }
    store.discard(old.details);
    if std::mem::needs_drop::<(K, V)>() {
        // Each is dropped by itself, since a second panic while the first unwinds would abort the process.
        for (key, value) in old.table.into_iter().map(|entry| entry.into_parts()) {
            if let Some(weak) = &store.weak {
                weak.release(&key, value.as_ref());
            }
            store.discard(value);
            store.discard(key);
        }
    }
}
