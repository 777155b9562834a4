//! Reading entries.
//!
//! A read first tries to prove the entry fresh, holding its segment's lock only for reading. If it
//! cannot, it locks the segment for a change, to remove an expired entry or queue a stale one's reload.

use std::time::Duration;

use equivalent::Equivalent;

use super::metadata::Status;
use super::records::Kind;
use super::segment::{ReadGuard, Segment, State};
use super::table::Entry;
use super::txn::Txn;
use super::{Key, KeyHash, Probe, Store, Value, WakeOnDrop};
use crate::clock::{Horizon, NEVER, Nanos, nanos, time_until};
use crate::stats::Counter;
use crate::util::slot::Slot;

/// What the cache's options make a hit do, from the least to the most.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Reads {
    CheckNothing,
    CheckOneDeadline,
    ExtendIdleTime,
    /// There is an `Expiry`, or weak or soft references.
    RunHooks,
}

/// What a read can tell without changing anything.
pub(super) enum Fresh<V> {
    Value(V),
    Absence,
    /// The key has no value.
    Miss,
    /// The key has a value that may be stale or expired.
    Unsure,
}

/// What a read finds with the segment locked for a change.
pub(super) enum Read<V> {
    Value(V),
    Absence(Slot),
    /// A failure, or a value that is kept only for `stale_if_error`.
    Unusable(Slot),
    Vacant,
}

impl<K: Key, V: Value> Store<K, V> {
    /// The whole of a hit, unless an option has to look at the entry. `None` means "try the slow path",
    /// and is not a miss.
    #[inline(always)]
    pub(crate) fn quick_hit<Q: Equivalent<K> + ?Sized>(
        &self,
        probe: &Probe<'_, K, Q>,
    ) -> Option<V> {
        self.try_hit(probe).ok()
    }

    /// The same, but the error says whether the key certainly has no entry.
    #[inline(always)]
    fn try_hit<Q: Equivalent<K> + ?Sized>(&self, probe: &Probe<'_, K, Q>) -> Result<V, bool> {
        let segment = self.segments.of(probe.hash.get());
        segment.hint.prefetch_for_read::<K, V>(probe.hash);
        self.watch_for_contention(segment);
        // The clock is read while the entry is on its way from memory.
        let horizon = match self.reads {
            Reads::CheckOneDeadline => self.context.timeline.horizon(),
            Reads::CheckNothing => Horizon::UNKNOWN,
            Reads::ExtendIdleTime => {
                segment.hint.prefetch_slot(probe.hash);
                return self.search(segment, segment.read(), probe.hash, probe.key);
            }
            Reads::RunHooks => return Err(false),
        };
        let state = segment.read();
        if let Some(entry) = state.values.first_candidate(probe.hash)
            && probe.key.equivalent(&entry.key)
            && (horizon.is_before(entry.fresh_until)
                || self.context.timeline.now() < entry.fresh_until)
        {
            entry.usage.touch(state.tick);
            let value = entry.value.clone();
            drop(state);
            self.context.stats.add(Counter::Hits, 1);
            return Ok(value);
        }
        self.search(segment, state, probe.hash, probe.key)
    }

    /// The rest of [`try_hit`](Self::try_hit): a full search, and the idle time.
    #[inline(never)]
    fn search<Q: Equivalent<K> + ?Sized>(
        &self,
        segment: &Segment<K, V>,
        state: ReadGuard<'_, K, V>,
        hash: KeyHash,
        key: &Q,
    ) -> Result<V, bool> {
        // Keys are compared by identity only if they are weak, and then reads run hooks.
        let Some((entry, bucket)) = state.values.find(&Probe::by_value(key, hash)) else {
            segment.hint.prefetch_for_change::<K, V>(hash);
            return Err(state.negatives.len() == 0 && state.range.contains(hash.get()));
        };
        let timeline = &self.context.timeline;
        if self.reads == Reads::ExtendIdleTime {
            let (idle, slot) = (
                &state.meta.records.idle_deadlines,
                state.values.slot_at(bucket),
            );
            let deadline = entry.fresh_until.min(idle.get(slot));
            let now = timeline.now_if_before(deadline).ok_or(false)?;
            idle.raise(slot, now.saturating_add(self.lifetimes.after_access));
        } else if entry.fresh_until != NEVER {
            timeline.now_if_before(entry.fresh_until).ok_or(false)?;
        }
        entry.usage.touch(state.tick);
        let value = entry.value.clone();
        drop(state);
        self.context.stats.add(Counter::Hits, 1);
        Ok(value)
    }

    /// Gets ready to change the key with this hash.
    pub(super) fn prefetch_for_change(&self, hash: KeyHash) {
        self.segments
            .of(hash.get())
            .hint
            .prefetch_for_change::<K, V>(hash);
    }

    /// Gets ready to read the key with this hash.
    #[inline]
    pub(crate) fn prefetch(&self, hash: KeyHash) {
        self.segments
            .of(hash.get())
            .hint
            .prefetch_for_read::<K, V>(hash);
    }

    /// The hits that [`quick_hit`](Self::quick_hit) leaves, and that still change nothing.
    pub(super) fn read_if_fresh<Q>(&self, probe: &Probe<'_, K, Q>) -> Fresh<V>
    where
        Q: Equivalent<K> + ?Sized,
    {
        let state = self.read_segment(probe.hash.get());
        if let Some((entry, bucket)) = state.values.find(probe) {
            let slot = state.values.slot_at(bucket);
            let Some(now) = self.now_if_fresh(&state, slot, entry) else {
                return Fresh::Unsure;
            };
            let (value, is_hastened) = self.serve(&state, slot, entry, now);
            drop(state);
            if is_hastened {
                self.reschedule(probe.hash);
            }
            return Fresh::Value(value);
        }
        match state.negatives.find(probe) {
            Some((entry, _))
                if (self.context.timeline.now_if_before(entry.fresh_until)).is_some() =>
            {
                entry.usage.touch(state.tick);
                Fresh::Absence
            }
            _ => Fresh::Miss,
        }
    }

    fn now_if_fresh(&self, state: &State<K, V>, slot: Slot, entry: &Entry<K, V>) -> Option<Nanos> {
        if let Some(weak) = &self.weak
            && weak.is_abandoned((&entry.key, Some(&entry.value)))
        {
            return None;
        }
        let deadline = (entry.fresh_until).min(state.meta.records.deadlines(slot).earliest());
        match self.expiry {
            // An `Expiry` is told the time that remains, so the rough time will not do.
            Some(_) => Some(self.context.timeline.now()).filter(|&now| now < deadline),
            None => self.context.timeline.now_if_before(deadline),
        }
    }

    /// Records an access to a live entry, and clones its value. It also says whether the user's
    /// `Expiry` has brought the deadline forward, in which case the caller must set the timer again.
    fn serve(&self, state: &State<K, V>, slot: Slot, entry: &Entry<K, V>, now: Nanos) -> (V, bool) {
        let (records, mut is_hastened) = (&state.meta.records, false);
        if let Some(expiry) = &self.expiry {
            let deadline = records.custom_deadlines.get(slot);
            let remaining = time_until(deadline, now);
            let lifetime = expiry.expire_after_read(&entry.key, &entry.value, remaining);
            if lifetime != remaining {
                let new_deadline = now.saturating_add(lifetime.map_or(NEVER, nanos));
                records.custom_deadlines.set(slot, new_deadline);
                is_hastened = new_deadline < deadline;
            }
        }
        if records.sliding.idle {
            let deadline = now.saturating_add(self.lifetimes.after_access);
            records.idle_deadlines.raise(slot, deadline);
        }
        if records.sliding.last_read {
            records.last_reads.raise(slot, now);
        }
        entry.usage.touch(state.tick);
        (entry.value.clone(), is_hastened)
    }

    #[cold]
    fn reschedule(&self, hash: KeyHash) {
        let mut txn = self.lock(hash);
        for slot in txn.state.slots_with(hash) {
            txn.schedule(slot, txn.state.meta.removal_time(slot));
        }
    }

    pub(crate) fn get_if_present<Q: Equivalent<K> + ?Sized>(
        &self,
        probe: &Probe<'_, K, Q>,
    ) -> Option<V> {
        match self.try_hit(probe) {
            Ok(value) => Some(value),
            Err(true) => {
                self.context.stats.add(Counter::Misses, 1);
                None
            }
            Err(false) => self.get_if_present_slowly(probe),
        }
    }

    #[inline(never)]
    fn get_if_present_slowly<Q>(&self, probe: &Probe<'_, K, Q>) -> Option<V>
    where
        Q: Equivalent<K> + ?Sized,
    {
        let mut wake = WakeOnDrop::new(&self.context.alarm);
        let value = match self.read_if_fresh(probe) {
            Fresh::Value(value) => Some(value),
            Fresh::Absence | Fresh::Miss => None,
            Fresh::Unsure => match self.lock(probe.hash).read(probe, &mut wake) {
                Read::Value(value) => Some(value),
                _ => None,
            },
        };
        let counter = value.as_ref().map_or(Counter::Misses, |_| Counter::Hits);
        self.context.stats.add(counter, 1);
        value
    }

    /// Visits a live value without counting an access.
    pub(crate) fn peek<Q, R>(&self, probe: &Probe<'_, K, Q>, visit: impl Fn(&V) -> R) -> Option<R>
    where
        Q: Equivalent<K> + ?Sized,
    {
        let state = self.read_segment(probe.hash.get());
        let (entry, bucket) = state.values.find(probe)?;
        let slot = state.values.slot_at(bucket);
        let is_live = self.now_if_fresh(&state, slot, entry).is_some()
            || self.is_live_value(&state, slot, &self.now());
        is_live.then(|| visit(&entry.value))
    }

    /// A live value's age, and its time left if it expires.
    pub(crate) fn times<Q>(&self, probe: &Probe<'_, K, Q>) -> Option<(Duration, Option<Duration>)>
    where
        Q: Equivalent<K> + ?Sized,
    {
        let (state, now) = (self.read_segment(probe.hash.get()), self.now());
        let slot = self.find_live(&state, probe, &now)?;
        let age = now
            .get()
            .saturating_sub(state.meta.records[slot].written_at);
        let left = time_until(state.meta.deadlines(slot).earliest(), now.get());
        Some((Duration::from_nanos(age), left))
    }
}

impl<K: Key, V: Value> Txn<'_, K, V> {
    /// The exact read: it removes a dead entry, and queues a reload for a stale one.
    #[inline]
    pub(super) fn read<Q>(&mut self, probe: &Probe<'_, K, Q>, wake: &mut WakeOnDrop<'_>) -> Read<V>
    where
        Q: Equivalent<K> + ?Sized,
    {
        // Removing a dead value can leave the record of a failure in its place.
        while let Some(slot) = self.state.find(probe) {
            match self.status(slot) {
                Status::Dead(cause) => self.remove_dead(slot, cause),
                Status::Lapsed => return Read::Unusable(slot),
                Status::Live => return self.read_live(slot, wake),
            }
        }
        Read::Vacant
    }

    fn read_live(&mut self, slot: Slot, wake: &mut WakeOnDrop<'_>) -> Read<V> {
        match self.state.meta.records.kind(slot) {
            Kind::Value => {}
            Kind::Absence => return Read::Absence(slot),
            Kind::Failure | Kind::Free => return Read::Unusable(slot),
        }
        let now = self.now.get();
        if now >= self.state.entry(slot).fresh_until {
            self.refresh(slot, wake);
        }
        let (value, is_hastened) =
            (self.store).serve(&self.state, slot, self.state.entry(slot), now);
        if is_hastened {
            self.schedule(slot, self.state.meta.removal_time(slot));
        }
        Read::Value(value)
    }
}
