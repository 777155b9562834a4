//! Changing a value by the user's code, which runs with no lock held.
//!
//! A closure that is quick and may run twice is given a copy of the value, and its result is stored only
//! if the value's version is still the same. An async one runs only once, as an [`OpenUpdate`].

use std::future::poll_fn;
use std::pin::pin;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use equivalent::Equivalent;

use crate::flight::start_beside;
use crate::jobs::Job;
use crate::key::{Key, Probe, Value};
use crate::store::{
    Condition, FlightId, Flights, Keyed, Landing, Loaded, Locked, Phase, RemovalCause, Runner,
    Status, Store, Stored,
};
use crate::write::KeyQueues;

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

/// What an [`update`](crate::EntrySelector::update) was given, what it chose, and whether that took effect.
/// That method has an example.
#[derive(Clone, Debug)]
pub struct Updated<V> {
    previous: Option<V>,
    choice: Update<V>,
    is_applied: bool,
}

impl<V> Updated<V> {
    /// Whether this update changed the cache. It did not if it chose [`Update::Keep`], or if an insert, a
    /// write or an invalidation of the key came first.
    #[must_use]
    pub fn is_applied(&self) -> bool {
        self.is_applied
    }

    /// The value that the closure was given.
    #[must_use]
    pub fn previous(&self) -> Option<&V> {
        self.previous.as_ref()
    }

    /// The value that the closure chose, applied or not. For [`Update::Keep`], the one that it was given.
    #[must_use]
    pub fn into_value(self) -> Option<V> {
        match self.choice {
            Update::Keep => self.previous,
            Update::Put(value) => Some(value),
            Update::Remove => None,
        }
    }
}

/// The order of the updates of each key. It is made by the first.
pub(crate) type Turns<K> = OnceLock<Arc<KeyQueues<K>>>;

/// Waits for the key's turn, runs `change`, and does what it decides. A value that it puts gets `lifetime`.
/// The result has a previous value only with `keeps_previous`, since that takes a clone.
pub(crate) async fn update<K: Key, V: Value, E, F>(
    (store, turns): (&Store<K, V>, &Turns<K>),
    probe: Probe<'_, K>,
    (lifetime, keeps_previous): (Option<Duration>, bool),
    change: impl FnOnce(Option<V>) -> F,
) -> Result<Updated<V>, E>
where
    F: Future<Output = Result<Update<V>, E>>,
{
    let (job, wanted) = (Job::new(), vec![(probe.key.clone(), probe.hash)]);
    let queues = turns.get_or_init(Arc::default);
    // It fails only if waiting would be a deadlock, and the update then runs as part of its caller.
    let turn = (queues.enqueue(&store.keys, wanted, job.clone(), Job::wait_for)).ok();
    let job = match &turn {
        Some((turn, _)) => {
            turn.wait().await;
            job
        }
        None => Job::current().unwrap_or(job),
    };

    let (mut open, old) = OpenUpdate::new(store, &probe);
    let previous = old.as_ref().filter(|_| keeps_previous).cloned();
    let choice = {
        let mut future = pin!(job.enter(|| change(old)));
        poll_fn(|cx| job.enter(|| future.as_mut().poll(cx))).await?
    };
    let is_applied = match &choice {
        Update::Keep => false,
        Update::Remove => open.apply(None),
        Update::Put(value) => {
            let mut new = store.measure(probe.key, value.clone());
            new.set_lifetime(lifetime);
            open.apply(Some(new))
        }
    };
    Ok(Updated {
        previous,
        choice,
        is_applied,
    })
}

/// Like [`remove_if`], but it also judges an expired value, which could be served as a fallback. A load of
/// that value's key goes on.
pub(crate) fn drop_if_unfit<K: Key, V: Value, Q: Equivalent<K> + ?Sized>(
    store: &Store<K, V>,
    probe: &Probe<'_, K, Q>,
    is_unfit: &mut dyn FnMut(&V) -> bool,
) {
    if remove_if(store, probe, &mut *is_unfit).is_some() || store.lifetimes.grace == 0 {
        return;
    }
    let lapsed = || {
        let mut locked = store.lock(probe.hash);
        let bucket = locked
            .entries()
            .find(probe)
            .filter(|&it| locked.status(it) == Status::Lapsed)?;
        let version = locked.state.entries.details.version(bucket);
        Some((locked, bucket, version))
    };
    let copy = lapsed().and_then(|(locked, bucket, version)| {
        Some((locked.entries().at(bucket).value()?.clone(), version))
    });
    if let Some((_, judged)) = copy.filter(|(value, _)| is_unfit(value))
        && let Some((mut locked, bucket, version)) = lapsed()
        && version == judged
    {
        // An update in progress may work from this value, so its result must not be stored.
        (locked.state.flights).detach_if(probe, &|flight| flight.runner == Runner::Update);
        locked.remove(bucket, RemovalCause::Explicit);
    }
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
/// update, and loads, which detach nothing, leave it alone. It holds the value that it was given, which
/// listeners would otherwise hear of as evicted or expired, and then see again as part of the new one.
struct OpenUpdate<'a, K: Key, V: Value> {
    store: &'a Store<K, V>,
    id: FlightId,
    is_over: bool,
}

impl<'a, K: Key, V: Value> OpenUpdate<'a, K, V> {
    /// Starts to watch a key for changes. Returns its live value too, which is a use for eviction, but moves no timer.
    fn new(store: &'a Store<K, V>, probe: &Probe<'_, K>) -> (Self, Option<V>) {
        let (key, old);
        key = probe.key.clone();
        let mut locked = store.lock(probe.hash);
        let bucket = locked.find_to_use(probe);
        old = bucket.and_then(|it| locked.entries().at(it).value().cloned());
        let (id, _) = start_beside(&mut locked, key, probe.hash, old.is_some(), Runner::Update);
        locked.state.flights.updates += 1;
        bucket.inspect(|&bucket| locked.hold(bucket, id));
        (
            Self {
                store,
                id,
                is_over: false,
            },
            old,
        )
    }

    /// Stores a value, or with `None` removes the key, unless another change has come between.
    /// Returns whether it did.
    fn apply(&mut self, mut new: Option<Loaded<V>>) -> bool {
        let (store, id, hash, mut key) = (self.store, self.id, self.id.hash, None);
        let mut locked = store.lock(hash);
        let Keyed { key: own, flight } =
            take(&mut locked.state.flights, id).expect("it is applied once");
        let probe = store.keys.probe_hashed(key.insert(own), hash);
        let phase = match flight.phase {
            // `invalidate_if` can have judged an update only by the very value that it was given.
            Phase::ReloadingIfKept
                if locked
                    .entries()
                    .find(&probe)
                    .is_some_and(|it| locked.is_held(it)) =>
            {
                Phase::Reloading
            }
            Phase::ReloadingIfKept | Phase::Detached => return false,
            phase => phase,
        };
        if new.is_none() {
            locked.invalidate(&probe);
            self.is_over = true;
        } else {
            let company = flight.audience.company.as_ref();
            let condition = Condition::Updated(&Landing {
                id,
                phase,
                is_vacant: false,
                tag_mark: company.and_then(|it| it.tag_mark.as_ref()),
            });
            self.is_over = locked.store_if(hash, &mut key, &mut new, condition) == Stored::Yes;
        }
        self.is_over
    }
}

impl<K: Key, V: Value> Drop for OpenUpdate<'_, K, V> {
    fn drop(&mut self) {
        if !self.is_over {
            // Its key is dropped after the lock is released.
            let _flight;
            let mut locked = self.store.lock(self.id.hash);
            _flight = take(&mut locked.state.flights, self.id);
            locked.release(self.id);
        }
    }
}

fn take<K>(flights: &mut Flights<K>, id: FlightId) -> Option<Keyed<K>> {
    flights.take(id).inspect(|_| flights.updates -= 1)
}
