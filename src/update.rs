//! Changing a value by the user's code, which runs with no lock held.
//!
//! A closure that is quick and may run twice is given a copy of the value, and its result is stored only
//! if the value's version is still the same. An async one runs only once, as an [`OpenUpdate`].

use equivalent::Equivalent;

use crate::flight::start_beside;
use crate::key::{Key, Probe, Value};
use crate::store::{
    Condition, FlightId, Flights, Keyed, Landing, Loaded, Locked, Phase, Runner, Store, Stored,
};

/// What an [`update`](crate::AsyncCache::update) does with its key. That method has an example.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Update<V> {
    /// Change nothing: not the value, its timers, or a load that is in flight.
    Keep,
    /// Store this value, as [`insert`](crate::AsyncCache::insert) does.
    Put(V),
    /// Drop the key, as [`invalidate`](crate::AsyncCache::invalidate) does.
    Remove,
}

/// Runs `condition` on a copy, and again if the value changed meanwhile.
pub(crate) fn remove_if<K: Key, V: Value, Q: Equivalent<K> + ?Sized>(
    store: &Store<K, V>,
    probe: &Probe<'_, K, Q>,
    mut condition: impl FnMut(&V) -> bool,
) -> Option<V> {
    loop {
        let (value, version) = copy_live(store, probe)?;
        if !condition(&value) {
            return None;
        }
        if let Some(mut locked) = lock_if_unchanged(store, probe, Some(version)) {
            locked.invalidate(probe);
            return Some(value);
        }
    }
}

/// Runs `update` on a copy, and again if the entry changed meanwhile.
pub(crate) fn compute<K: Key, V: Value>(
    store: &Store<K, V>,
    probe: &Probe<'_, K>,
    update: &mut dyn FnMut(Option<V>) -> Option<V>,
) -> Option<V> {
    loop {
        let (old, version) = copy_live(store, probe).unzip();
        let new = update(old);
        let mut loaded = new.clone().map(|new| store.measure(probe.key, new));
        let mut key = loaded.as_ref().map(|_| probe.key.clone());
        if let Some(mut locked) = lock_if_unchanged(store, probe, version) {
            match loaded {
                Some(_) => {
                    _ = locked.store_if(probe.hash, &mut key, &mut loaded, Condition::Always)
                }
                None => locked.invalidate(probe),
            }
            return new;
        }
    }
}

/// A copy of the key's live value, and its version.
fn copy_live<K: Key, V: Value, Q: Equivalent<K> + ?Sized>(
    store: &Store<K, V>,
    probe: &Probe<'_, K, Q>,
) -> Option<(V, u64)> {
    let mut locked = store.lock(probe.hash);
    let bucket = locked.find_to_use(probe)?;
    let entries = &mut locked.state.entries;
    let value = entries.at(bucket).value()?.clone();
    Some((value, entries.details.version(bucket)))
}

/// Locks the key's segment, if `version` is still that of its live value.
fn lock_if_unchanged<'a, K: Key, V: Value, Q: Equivalent<K> + ?Sized>(
    store: &'a Store<K, V>,
    probe: &Probe<'_, K, Q>,
    version: Option<u64>,
) -> Option<Locked<'a, K, V>> {
    let mut locked = store.lock(probe.hash);
    let bucket = locked.find_live(probe);
    (bucket.map(|bucket| locked.state.entries.details.version(bucket)) == version).then_some(locked)
}

/// An async update in progress. Dropping it changes nothing.
///
/// It is filed as a flight that nobody can join. So every change that detaches a load also detaches an
/// update, and loads, expiry and eviction, which detach nothing, leave it alone.
pub(crate) struct OpenUpdate<'a, K: Key, V: Value> {
    store: &'a Store<K, V>,
    id: FlightId,
}

impl<'a, K: Key, V: Value> OpenUpdate<'a, K, V> {
    /// Starts to watch a key for changes. Returns its live value too, which is a use for eviction, but moves no timer.
    pub(crate) fn new(store: &'a Store<K, V>, probe: &Probe<'_, K>) -> (Self, Option<V>) {
        let (key, old);
        key = probe.key.clone();
        let mut locked = store.lock(probe.hash);
        old = (locked.find_to_use(probe)).and_then(|it| locked.entries().at(it).value().cloned());
        let (id, _) = start_beside(&mut locked, key, probe.hash, old.is_some(), Runner::Update);
        locked.state.flights.updates += 1;
        (Self { store, id }, old)
    }

    /// Stores a value, or with `None` removes the key, unless another change has come between.
    /// Returns whether it did.
    pub(crate) fn apply(self, mut new: Option<Loaded<V>>) -> bool {
        let (store, id, hash, mut key) = (self.store, self.id, self.id.hash, None);
        std::mem::forget(self);
        let mut locked = store.lock(hash);
        let Keyed { key: own, flight } = take(&mut locked.state.flights, id);
        let probe = store.keys.probe_hashed(key.insert(own), hash);
        if new.is_some() {
            let company = flight.audience.company.as_ref();
            let condition = Condition::Updated(&Landing {
                id,
                phase: flight.phase,
                is_vacant: false,
                tag_mark: company.and_then(|it| it.tag_mark.as_ref()),
            });
            return locked.store_if(hash, &mut key, &mut new, condition) == Stored::Yes;
        }
        let is_current = match flight.phase {
            Phase::ReloadingIfKept => locked.find_live(&probe).is_some(),
            phase => phase != Phase::Detached,
        };
        if is_current {
            locked.invalidate(&probe);
        }
        is_current
    }
}

impl<K: Key, V: Value> Drop for OpenUpdate<'_, K, V> {
    fn drop(&mut self) {
        // Its key is dropped after the lock is released.
        let _flight = take(
            &mut self.store.segments.write(self.id.hash).1.flights,
            self.id,
        );
    }
}

fn take<K>(flights: &mut Flights<K>, id: FlightId) -> Keyed<K> {
    flights.updates -= 1;
    flights.take(id).expect("an open update has its flight")
}
