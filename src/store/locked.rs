//! A segment that is locked for a change: the one place where an entry is stored, evicted or removed.
//!
//! Loads, inserts, updates, writes and restores all end in [`Locked::store_if`], which first makes a
//! [`Draft`]. What must not happen under a lock is noted in [`Chores`], and done when that is released.
//!
//! The size bound is global, and each segment has its own evictor. A writer evicts from its own segment
//! while that holds about its share. Otherwise it overdraws the [budget](super::budget), releases its
//! lock, and trims the segments in turn before it returns. So the overshoot is at most one entry for each
//! writer.

use std::mem::{ManuallyDrop, take};
use std::sync::atomic::Ordering::Relaxed;

use equivalent::Equivalent;
use smallvec::SmallVec;
use tracing::Span;

use super::barrier::BarrierGuard;
use super::details::{Failure, Hold, OwnTimes};
use super::draft::{Condition, Draft, Rules, Stored};
use super::entries::{Birth, Entries, Kind, Record};
use super::hooks::Loaded;
use super::listeners::{Removal, RemovalCause};
use super::segments::{Cursor, Segment, WriteGuard};
use super::timers::sweep_time;
use super::waiters::{FlightId, Phase};
use super::{LONG_LIFE, SCAN_PERIOD, Status, Store};
use crate::clock::{Horizon, NEVER, Nanos, nanos, time_until};
use crate::entry::{Origin, Stamp};
use crate::error::catch;
use crate::eviction::{Arrival, Evictor, Link, Profile};
use crate::expiry::Spans;
use crate::key::{Key, KeyHash, Probe, Value};
use crate::outcome::Served;
use crate::util::column::Bucket;

/// How long reads leave a stale entry alone once its reload is arranged. The read after that checks
/// again, which restarts a background task that has died or stalled in the meantime.
const RECHECK: Nanos = 100_000_000;

/// With fewer entries than this, a segment alone would be a poor judge of what is cold.
const FEWEST_TO_CHOOSE_FROM: u32 = 32;

/// A weighted cache keeps this many absences and failures, or as many as it has values.
const NEGATIVES_ALWAYS_ALLOWED: usize = 10_000;

const HAS_KEY: &str = "the key is taken only as it is stored";

type KeyFailure<K> = (K, KeyHash, Failure);

/// What a read finds with the segment locked for a change.
pub(crate) enum Read<V> {
    Value(V, Bucket),
    Absence(Bucket),
    /// A failure, or a value that has expired.
    Unusable(Bucket),
}

/// A segment that is locked for a change.
pub(crate) struct Locked<'a, K: Key, V: Value> {
    // Fields drop in order, so the lock is released before the chores are done.
    pub state: WriteGuard<'a, K, V>,
    chores: PendingChores<'a, K, V>,
    pub store: &'a Store<K, V>,
    segment: &'a Segment<K, V>,
    /// The time of this change, or [`NEVER`] until the clock has been read.
    time: Nanos,
}

impl<'a, K: Key, V: Value> Locked<'a, K, V> {
    #[inline(always)]
    fn new(
        store: &'a Store<K, V>,
        segment: &'a Segment<K, V>,
        state: WriteGuard<'a, K, V>,
    ) -> Self {
        Self {
            state,
            chores: PendingChores(None),
            store,
            segment,
            time: NEVER,
        }
    }

    #[inline(never)]
    fn chores(&mut self) -> &mut Chores<'a, K, V> {
        self.chores.0.get_or_insert(ManuallyDrop::new(Chores {
            store: self.store,
            newcomer: None,
            resize: None,
            wake_at: NEVER,
            removed: SmallVec::new(),
            barrier: None,
            leftovers: Vec::new(),
        }))
    }

    #[inline]
    pub(crate) fn entries(&self) -> &Entries<K, V> {
        &self.state.entries
    }

    /// The clock is read at first use, and only once.
    #[inline]
    pub(crate) fn now(&mut self) -> Nanos {
        if self.time == NEVER {
            self.time = self.store.now();
        }
        self.time
    }

    /// Gives the change a time that was read before the lock was taken.
    #[inline]
    pub(crate) fn set_time(&mut self, now: Nanos) {
        self.time = now;
    }

    #[inline(never)]
    pub(crate) fn status(&mut self, bucket: Bucket) -> Status {
        let now = self.now();
        self.store.status(self.entries(), bucket, now)
    }

    pub(crate) fn stamp(&mut self, bucket: Bucket) -> Stamp {
        let now = self.now();
        self.store.stamp(self.entries(), bucket, now)
    }

    /// An expired value, if `stale_if_error` lets it stand in for a load.
    #[cold]
    pub(crate) fn fallback(&mut self, bucket: Bucket) -> Option<Served<V>> {
        if self.status(bucket) != Status::Lapsed {
            return None;
        }
        let (origin, stamp) = (Origin::Expired, self.stamp(bucket));
        let value = self.entries().at(bucket).value()?.clone();
        Some(Served::new(value, Some(Stamp { origin, ..stamp })))
    }

    pub(crate) fn is_live_value(&mut self, bucket: Bucket) -> bool {
        self.entries().at(bucket).value().is_some() && self.status(bucket) == Status::Live
    }

    /// Like [`find_live`](Self::find_live), for a caller who acts on the value. Eviction learns of it.
    pub(crate) fn find_to_use<Q>(&mut self, probe: &Probe<'_, K, Q>) -> Option<Bucket>
    where
        Q: Equivalent<K> + ?Sized,
    {
        let (found, entries) = (self.find_live(probe), self.entries());
        match found {
            Some(bucket) => entries.evictor.touch(entries.at(bucket).standing()),
            None => entries.evictor.note_miss(probe.hash),
        }
        found
    }

    /// The bucket of the value that a read would return.
    pub(crate) fn find_live<Q>(&mut self, probe: &Probe<'_, K, Q>) -> Option<Bucket>
    where
        Q: Equivalent<K> + ?Sized,
    {
        let bucket = self.entries().find(probe)?;
        self.is_live_value(bucket).then_some(bucket)
    }

    /// Drops something whose destructor runs the user's code, once the lock is released.
    pub(crate) fn drop_later(&mut self, item: impl Send + 'static) {
        self.chores().leftovers.push(Box::new(item));
    }

    // ---- Reading ----

    /// The exact read. It removes a dead entry. For a stale one it queues a reload, and then sets
    /// `has_queued`, so that the caller rings the alarm's bell.
    pub(crate) fn read<Q>(
        &mut self,
        probe: &Probe<'_, K, Q>,
        has_queued: &mut bool,
    ) -> Option<Read<V>>
    where
        Q: Equivalent<K> + ?Sized,
    {
        // Removing a dead value can leave the record of a failure in its place.
        loop {
            let bucket = self.entries().find(probe)?;
            if let Some(read) = self.read_entry(bucket, has_queued) {
                return Some(read);
            }
        }
    }

    #[inline(never)]
    fn read_entry(&mut self, bucket: Bucket, has_queued: &mut bool) -> Option<Read<V>> {
        let (store, now) = (self.store, self.now());
        match (self.status(bucket), self.entries().at(bucket).kind()) {
            (Status::Live, Kind::Value) => {}
            (Status::Live, Kind::Absence) => return Some(Read::Absence(bucket)),
            (Status::Live | Status::Lapsed | Status::Held, _) => {
                return Some(Read::Unusable(bucket));
            }
            (Status::Dead(cause), _) => {
                let failure = self.remove_dead(bucket, cause)?;
                self.add_failure(failure);
                return None;
            }
        }
        if now >= self.entries().refresh_time(bucket, &store.lifetimes) {
            let is_in_flight = self.is_in_flight(bucket);
            let notes = self.state.entries.details.notes_mut();
            notes.stale.entry(bucket).or_default().quiet_until = now.saturating_add(RECHECK);
            if !is_in_flight {
                notes.queue_reload(bucket, Span::current);
                *has_queued = true;
            }
        }
        let value = self.entries().at(bucket).value()?;
        let (value, is_hastened) = store.serve(self.entries(), bucket, value, now);
        if is_hastened {
            self.reschedule(self.entries().link(bucket).hash);
        }
        Some(Read::Value(value, bucket))
    }

    /// Whether an entry's key has a flight that a reader could join.
    pub(crate) fn is_in_flight(&self, bucket: Bucket) -> bool {
        let key = &self.entries().at(bucket).key;
        let probe = (self.store.keys).probe_hashed(key, self.entries().link(bucket).hash);
        self.state.flights.joinable(&probe).is_some()
    }

    /// Sets the timers of the entries with this hash again, after a deadline has come forward.
    #[inline(never)]
    pub(super) fn reschedule(&mut self, hash: KeyHash) {
        for bucket in self.entries().buckets_with(hash) {
            let time = self.entries().removal_time(bucket, &self.store.lifetimes);
            self.schedule(bucket, time);
        }
    }

    /// Gives the segment new durations. A value that has expired under the old ones stays expired.
    pub(super) fn retime(&mut self, new: Spans) {
        let (old, now, lifetimes) = (
            self.entries().details.spans,
            self.now(),
            &self.store.lifetimes,
        );
        if old == new {
            return;
        }
        let needs_visit = new.after_write > old.after_write || new.after_access != old.after_access;
        let buckets = self
            .entries()
            .table
            .iter_buckets()
            .take_while(|_| needs_visit);
        for bucket in Vec::from_iter(buckets.map(|it| it as Bucket)) {
            let entries = &mut self.state.entries;
            if entries.at(bucket).value().is_none() {
                continue;
            }
            let (deadline, mut times) = (
                entries.deadline(bucket, lifetimes),
                entries.details.times(bucket),
            );
            if entries.removal_time(bucket, lifetimes) <= now {
                self.remove(bucket, RemovalCause::Expired);
            } else if deadline <= now {
                times.fixed = deadline;
                entries.details.set_times(bucket, &times);
            } else if old.after_access != new.after_access {
                // Jitter may have cut the idle time that began with the write.
                let written_at = entries.at(bucket).written_at;
                let is_unread = times.idle <= written_at.saturating_add(old.after_access)
                    && self.store.context.settings.jitter.is_some();
                let last_use = if is_unread || times.idle == NEVER {
                    written_at
                } else {
                    times.idle.saturating_sub(old.after_access)
                };
                times.idle = last_use.saturating_add(new.after_access);
                entries.details.set_times(bucket, &times);
            }
        }
        self.state.entries.details.spans = new;
        if new.after_write < old.after_write || new.after_access < old.after_access {
            // The sweep then sets each timer again, a block at a time.
            for bucket in 0..self.entries().table.num_buckets() as Bucket {
                self.schedule(bucket, now);
            }
        }
    }

    /// Gives a live value a deadline of its own.
    pub(crate) fn set_time_left(&mut self, bucket: Bucket, left: Nanos) {
        let times = OwnTimes {
            chosen: Some(self.now().saturating_add(left)),
            fixed: NEVER,
            custom: NEVER,
            ..self.entries().details.times(bucket)
        };
        self.state.entries.details.set_times(bucket, &times);
        self.reschedule(self.entries().link(bucket).hash);
    }

    /// Has the entry checked no later than `time`.
    #[inline]
    fn schedule(&mut self, bucket: Bucket, time: Nanos) {
        self.state.entries.timers.schedule(bucket, time);
        if time != NEVER && !self.store.context.alarm.covers(time) {
            self.wake_by(time);
        }
    }

    #[cold]
    fn wake_by(&mut self, time: Nanos) {
        let wake_at = &mut self.chores().wake_at;
        *wake_at = time.min(*wake_at);
    }

    // ---- Storing ----

    /// Asks for all the memory that admitting a key is likely to touch. Most of it is cold, or in another
    /// core's cache, and waiting for each part in turn would be a large part of a miss.
    #[inline(always)]
    pub(crate) fn prefetch_for_admission(&self, hash: KeyHash) {
        (self.segment).prefetch_entry(self.entries().evictor.look_ahead(hash));
    }

    /// Stores `new`, or with `None` the key's absence from the source, if `condition` holds.
    ///
    /// The user's `Eq` and `Expiry` run first, and may panic. So the key and the value are taken from the
    /// caller only after that, and what is left there is the caller's to drop, after the lock.
    #[inline(always)]
    pub(crate) fn store_if(
        &mut self,
        hash: KeyHash,
        key: &mut Option<K>,
        new: &mut Option<Loaded<V>>,
        condition: Condition,
    ) -> Stored {
        let (store, now) = (self.store, self.now());
        let probe = store.keys.probe_hashed(key.as_ref().expect(HAS_KEY), hash);
        // Each writer helps, so that expiry keeps up even with no background task. Expiry itself stores
        // failures, though.
        if self.entries().timers.next_due() <= now && !matches!(condition, Condition::Failed(_)) {
            self.expire_block();
        }
        let mut previous = None;
        if !condition.is_vacant() {
            previous = self.entries().find_by(hash, |key| probe.matches(key));
            if previous.is_none() {
                self.prefetch_for_admission(hash);
            }
        }
        let replaced = previous.filter(|&it| {
            self.is_plainly_live(it)
                || self.is_live_exactly(it)
                || matches!(condition, Condition::Updated(_)) && self.is_held(it)
        });
        let kind = match (&new, condition) {
            (Some(_), _) => Kind::Value,
            (None, Condition::Failed(_)) => Kind::Failure,
            (None, _) => Kind::Absence,
        };
        let draft = || Draft {
            birth: Birth {
                hash,
                kind,
                written_at: self.time,
            },
            removal_time: self.time.saturating_add(self.kept_for()),
            weight: new.as_ref().map_or(1, |new| new.weight),
            cost: 1,
            previous,
            replaced,
            is_write: condition.is_write(),
            worth: None,
        };
        let is_plain = new.as_ref().is_some_and(|new| new.annotations.is_none());
        if store.has_extras || !is_plain || !condition.surely_holds() {
            return self.store_carefully(draft(), (key, new), condition);
        }
        let draft = draft();
        self.overtake_others(&probe, condition);
        self.put(
            key.take().expect(HAS_KEY),
            new.take().map(|new| new.value),
            &draft,
        );
        Stored::Yes
    }

    /// How long a value stays, if it has no times of its own and no jitter.
    #[inline(always)]
    fn kept_for(&self) -> Nanos {
        (self.entries().details.spans.after_write).saturating_add(self.store.lifetimes.grace)
    }

    /// Whether the entry alone shows that it is a live value, which saves working out its deadlines.
    #[inline]
    fn is_plainly_live(&self, bucket: Bucket) -> bool {
        let (store, entry) = (self.store, self.entries().at(bucket));
        !(store.has_busy_hits || self.entries().details.has_own_times)
            && entry.value().is_some()
            && Horizon::after(self.time).is_before(self.entries().fresh_until(entry))
    }

    /// The time of a store may lag, and must not revive a value that a read has found expired.
    #[inline(never)]
    fn is_live_exactly(&mut self, bucket: Bucket) -> bool {
        let (store, entries) = (self.store, self.entries());
        if store.has_long_lives.load(Relaxed)
            && !Horizon::after(self.time).is_before(entries.deadline(bucket, &store.lifetimes))
        {
            self.time = store.now();
        }
        self.is_live_value(bucket)
    }

    /// The rest of [`store_if`](Self::store_if), for an entry that is not plain.
    #[inline(never)]
    fn store_carefully(
        &mut self,
        mut draft: Draft,
        (key, new): (&mut Option<K>, &mut Option<Loaded<V>>),
        condition: Condition,
    ) -> Stored {
        let annotations = new.as_ref().and_then(|new| new.annotations.as_deref());
        // The time may be coarse, which only the cache's own lifetimes are known to allow.
        if annotations.is_some_and(|it| it.lifetime.is_some()) {
            self.time = self.store.now();
            draft.birth.written_at = self.time;
        }
        let (store, hash, now) = (self.store, draft.birth.hash, self.time);
        let probe = store.keys.probe_hashed(key.as_ref().expect(HAS_KEY), hash);
        let tags = annotations.map(|it| it.tags.clone()).unwrap_or_default();
        let index = store.tags.as_deref();

        let is_dead = |bucket| matches!(store.status(self.entries(), bucket, now), Status::Dead(_));
        if condition.is_outdated_by(&tags) {
            return Stored::TagInvalidated;
        } else if !draft.is_allowed(condition, &self.state, &probe, &is_dead) {
            return Stored::No;
        }
        let details = &self.entries().details;
        let old_times = draft.replaced.map(|bucket| details.times(bucket));
        let last_read = draft.replaced.map_or(0, |it| details.last_reads.get(it));
        let rules = Rules {
            spans: &details.spans,
            lifetimes: &store.lifetimes,
            expiry: store.hooks.expiry.as_deref(),
            has_loader: store.has_loader,
        };
        let times = draft.examine(rules, (probe.key, new.as_ref()), old_times, condition);
        self.overtake_others(&probe, condition);
        // A reload that finds nothing may leave no entry, and an older batch must not bring the key back.
        if new.is_none() && matches!(condition, Condition::Loaded(it) if it.phase != Phase::Loading)
        {
            store.journal.note(hash.wide());
        }

        // The index is entered first and the journal checked again, as `tags` explains.
        index.inspect(|index| index.add(&tags, hash));
        let (mut stored, mut bucket) = (Stored::Yes, None);
        if condition.is_outdated_by(&tags) {
            stored = Stored::TagInvalidated;
        } else if draft.worth.is_some() && !(draft.removal_time > now && self.charge(draft.weight))
        {
            // A restored entry is charged now, so that it never causes an eviction.
            stored = Stored::No;
        } else {
            bucket = self.put(
                key.take().expect(HAS_KEY),
                new.take().map(|new| new.value),
                &draft,
            );
        }
        match bucket {
            Some(bucket) => {
                let details = &mut self.state.entries.details;
                details.write(bucket, &times, last_read, tags);
                self.register(bucket, condition);
                self.tell_curve(&draft, &times);
            }
            None => _ = index.inspect(|index| index.remove(&tags, hash)),
        }
        stored
    }

    fn tell_curve(&self, draft: &Draft, times: &OwnTimes) {
        let (store, spans, hash) = (self.store, &self.entries().details.spans, draft.birth.hash);
        if let Some(curve) = store.curve.as_ref().filter(|it| it.samples(hash))
            && draft.birth.kind != Kind::Failure
        {
            let deadline = times
                .fixed_deadline(draft.birth.deadline(spans, &store.lifetimes))
                .min(times.custom);
            let profile = Profile {
                weight: draft.weight,
                cost: draft.cost,
                lifetime: time_until(deadline, self.time).map_or(NEVER, nanos),
                idle: spans.after_access,
            };
            curve.stored(hash, profile, self.time);
        }
    }

    /// Enters a new entry in the records that only some caches keep. Removing it undoes that.
    fn register(&mut self, bucket: Bucket, condition: Condition) {
        let (store, entries) = (self.store, &mut self.state.entries);
        if let Condition::Failed(failure) = condition {
            let failures = &mut entries.details.notes_mut().failures;
            failures.insert(bucket, failure.clone());
        }
        let (entry, link) = (entries.at(bucket), entries.link(bucket));
        if let Some(weak) = &store.weak {
            weak.hold(&entry.key, entry.value());
        }
        if entry.value().is_none() {
            store.budget.count_negatives(1);
            if store.budget.negatives() > NEGATIVES_ALWAYS_ALLOWED {
                self.chores().newcomer = Some((link, 1));
            }
        }
        if store.needs_periodic_scan() {
            self.wake_by(self.time.saturating_add(SCAN_PERIOD));
        }
    }

    /// Makes sure that no other work on the key stores an older value over the one that is being stored.
    #[inline(always)]
    fn overtake_others(&mut self, probe: &Probe<'_, K>, condition: Condition) {
        if !condition.is_vacant() && !self.state.flights.is_empty() {
            self.overtake_flights(probe, condition);
        }
        if condition.is_write() {
            self.store.journal.note(probe.hash.wide());
        }
    }

    /// It also leaves no flight `Loading`, which would take the key to have no entry.
    #[inline(never)]
    fn overtake_flights(&mut self, probe: &Probe<'_, K>, condition: Condition) {
        let flights = &mut self.state.flights;
        flights.detach_if(probe, &|other| match condition {
            Condition::Loaded(it) => {
                other.phase == Phase::Superseded && other.number < it.id.number
            }
            _ => condition.is_write() || other.phase == Phase::Superseded,
        });
        if matches!(condition, Condition::Loaded(it) if it.phase == Phase::Superseded)
            && let Some(newer) = flights.joinable(probe).and_then(|id| flights.get(id))
            && newer.phase == Phase::Loading
        {
            newer.phase = Phase::Reloading;
        }
    }

    /// Makes the change that a draft describes, and returns the entry's bucket unless it cannot be kept.
    /// It runs none of the user's code, so it is never left half done.
    #[inline(always)]
    fn put(&mut self, key: K, value: Option<V>, draft: &Draft) -> Option<Bucket> {
        let (store, hash) = (self.store, draft.birth.hash);
        let fits = draft.removal_time > self.time && draft.weight <= store.budget.maximum();
        if !(fits || draft.worth.is_some()) || store.context.shutdown.keeps_nothing() {
            return self.reject(key, value, &{ *draft });
        }

        let bucket = match (draft.replaced, value) {
            (Some(bucket), Some(value)) if self.recharge(bucket, draft.weight) => {
                self.forget_details(Link { hash, bucket });
                let size = (draft.weight, draft.cost);
                let old = (self.state.entries).replace(
                    bucket,
                    value,
                    draft.birth.written_at,
                    size,
                    draft.is_write,
                );
                self.report(key, Some(old), 0, RemovalCause::Replaced);
                bucket
            }

            // With a copy for this call, a replacement can keep its draft in registers.
            (_, value) => self.add(key, value, &{ *draft })?,
        };
        self.schedule(bucket, draft.removal_time);
        // Besides an overdraft, the bound may have been lowered since this entry was charged.
        if store.budget.is_exceeded() {
            self.chores().newcomer = Some((Link { hash, bucket }, draft.weight));
        }
        Some(bucket)
    }

    /// Gives a key a new entry in place of any that it has, and evicts to make room.
    #[inline(never)]
    fn add(&mut self, key: K, value: Option<V>, draft: &Draft) -> Option<Bucket> {
        let (hash, size) = (draft.birth.hash, (draft.weight, draft.cost));
        let (arrival, has_room);
        if draft.previous.is_none() && draft.worth.is_none() {
            has_room = self.charge(draft.weight);
            let Entries { evictor, table, .. } = &mut self.state.entries;
            arrival = evictor.admit(hash, size, !has_room, table);
        } else {
            (arrival, has_room) = self.readmit(value.is_some(), draft);
        }
        if !has_room && !self.make_room(&arrival) {
            return self.reject(
                key,
                value,
                &Draft {
                    previous: None,
                    ..*draft
                },
            );
        }
        let entries = &mut self.state.entries;
        let is_new_table = entries.is_full() || entries.len() == 0;
        if entries.is_full() {
            entries.renew_table();
        }
        let bucket = entries.add(hash, Record::new(key, value, draft.birth), arrival);
        if is_new_table {
            self.segment.update_hint(&entries.table);
        }
        self.note_size();
        Some(bucket)
    }

    /// The first part of [`add`](Self::add) for a key that has a past, here or in a snapshot. It also says
    /// whether the entry's weight has been charged.
    #[inline(never)]
    fn readmit(&mut self, has_value: bool, draft: &Draft) -> (Arrival, bool) {
        let size = (draft.weight, draft.cost);
        if let Some(bucket) = draft.replaced.filter(|_| draft.is_write) {
            let entries = self.entries();
            entries.evictor.touch(entries.at(bucket).standing());
        }
        // A value that needs more room leaves, and comes back with the standing that it has earned.
        let earned = (draft.replaced.filter(|_| has_value))
            .and_then(|bucket| Evictor::carry_over(self.entries().at(bucket).standing(), size));
        self.remove_previous(has_value, draft);
        let has_room = draft.worth.is_some() || self.charge(draft.weight);
        let Entries { evictor, table, .. } = &mut self.state.entries;
        let arrival = match draft.worth {
            Some(worth) => evictor.admit_restored(worth, size),
            None => {
                earned.unwrap_or_else(|| evictor.admit(draft.birth.hash, size, !has_room, table))
            }
        };
        (arrival, has_room)
    }

    fn remove_previous(&mut self, has_value: bool, draft: &Draft) {
        match draft.previous {
            Some(bucket) if has_value => self.remove(bucket, RemovalCause::Replaced),
            Some(bucket) => self.remove(bucket, RemovalCause::Explicit),
            None => {}
        }
    }

    /// Turns away an entry that cannot be kept. Its value is reported, unless the cache has closed.
    #[cold]
    fn reject(&mut self, key: K, value: Option<V>, draft: &Draft) -> Option<Bucket> {
        self.remove_previous(value.is_some(), draft);
        (self.store.budget).refund(draft.worth.map_or(0, |_| draft.weight));
        if self.store.context.shutdown.is_closed() {
            self.drop_later((key, value));
        } else if draft.removal_time <= self.time {
            self.report(key, value, draft.weight, RemovalCause::Expired);
        } else {
            self.report(key, value, draft.weight, RemovalCause::Size);
        }
        None
    }

    /// Gives a key that has no entry one that only records a failure.
    #[cold]
    pub(crate) fn add_failure(&mut self, (key, hash, failure): KeyFailure<K>) {
        self.store_if(hash, &mut Some(key), &mut None, Condition::Failed(&failure));
        self.drop_later(failure);
    }

    /// After a failed reload, puts off the next one. The value's deadline stays as it was.
    pub(crate) fn back_off_reload(&mut self, bucket: Bucket) {
        let (now, backoff) = (self.now(), self.store.lifetimes.refresh_backoff);
        if let Some(notes) = &mut self.state.entries.details.notes
            && let Some(stale) = notes.stale.get_mut(&bucket)
        {
            stale.failures = stale.failures.saturating_add(1);
            stale.quiet_until = now.saturating_add(backoff.after(stale.failures));
            let reader = notes.cancel_reload(bucket);
            self.drop_later(reader);
        }
    }

    // ---- Keeping the bound ----

    /// Charges a new entry's weight to the budget, if it fits.
    #[inline]
    fn charge(&self, weight: u64) -> bool {
        let store = self.store;
        // This comes first, so that whoever finds the budget exceeded also finds the entry.
        if self.entries().evictor.len() == 0 && weight > 0 {
            store.segments.set_evictable(self.state.range.index, true);
        }
        weight == 0 || store.budget.try_charge(weight)
    }

    /// Changes what an entry is charged, if that takes no eviction and leaves it in its queue.
    #[inline]
    fn recharge(&self, bucket: Bucket, new: u64) -> bool {
        let old = self.entries().evictor.weight_of(bucket);
        if old > new && new > 0 {
            self.store.budget.refund(old - new);
            return true;
        }
        old == new || old < new && old > 0 && self.store.budget.try_charge(new - old)
    }

    /// Evicts to pay for an arrival, or overdraws the budget. It fails only if the total would overflow.
    #[inline(always)]
    fn make_room(&mut self, arrival: &Arrival) -> bool {
        let (budget, mut owed) = (&self.store.budget, arrival.weight);
        loop {
            if !self.should_evict_here(arrival.weight) && budget.overdraw(owed) {
                return true;
            }
            let Entries { evictor, table, .. } = &mut self.state.entries;
            if evictor.len() == 0 {
                budget.refund(arrival.weight - owed);
                return false;
            }
            let victim = evictor.victim_for(arrival, table);
            let freed = self.take_and_report(victim, RemovalCause::Size, true);
            // The arrival takes over the victim's weight, so with equal weights the total is only read.
            budget.refund(freed.saturating_sub(owed));
            owed = owed.saturating_sub(freed);
            if owed == 0 || budget.try_charge(owed) {
                return true;
            }
        }
    }

    #[inline]
    fn should_evict_here(&self, arriving: u64) -> bool {
        let (evictor, maximum) = (&self.entries().evictor, self.store.budget.maximum());
        let share = self.state.range.share_of(maximum);
        if share == maximum {
            return evictor.len() > 0;
        }
        evictor.len() >= FEWEST_TO_CHOOSE_FROM
            && evictor.weight().saturating_add(arriving) >= share - share / 8
    }

    /// Moves the hand one step if `credit` completes a turn, and evicts if the bound is still exceeded.
    fn trim_in_turn(&mut self, credit: f32, spared: Option<Link>) {
        self.state.turn_credit += credit.clamp(1.0 / 16.0, 1.0);
        if self.state.turn_credit >= 1.0 {
            self.state.turn_credit -= 1.0;
            let (budget, entries) = (&self.store.budget, &mut self.state.entries);
            if let Some(victim) = entries.evictor.step(spared, &mut entries.table)
                && budget.refund_excess(entries.evictor.weight_of(victim.bucket))
            {
                self.dismiss(victim, RemovalCause::Size, true);
            }
        }
    }

    // ---- Holding a value for an update ----

    /// Keeps an entry from being evicted or swept. An update inside another shares the outer one's hold.
    pub(crate) fn hold(&mut self, bucket: Bucket, update: FlightId) {
        let (update, notes) = (update.number, self.state.entries.details.notes_mut());
        (notes.holds.entry(bucket)).or_insert(Hold { update, waived: 0 });
    }

    #[inline(never)]
    pub(crate) fn is_held(&self, bucket: Bucket) -> bool {
        self.entries().details.hold(bucket).is_some()
    }

    /// Frees a victim's weight, but leaves it in the cache.
    #[cold]
    fn waive(&mut self, link: Link, weight: u64) -> u64 {
        let holds = &mut self.state.entries.details.notes_mut().holds;
        holds.entry(link.bucket).and_modify(|it| it.waived = weight);
        self.state.entries.requeue(link, 0);
        weight
    }

    /// Ends an update's hold, unless its value has left.
    pub(crate) fn release(&mut self, update: FlightId) {
        for bucket in self.entries().buckets_with(update.hash) {
            let hold = self.entries().details.hold(bucket);
            let Some(Hold { waived, .. }) = hold.filter(|it| it.update == update.number) else {
                continue;
            };
            let link = self.entries().link(bucket);
            self.state.entries.details.end_hold(bucket);
            self.reschedule(link.hash);
            if waived > 0 && (self.charge(waived) || self.store.budget.overdraw(waived)) {
                self.state.entries.requeue(link, waived);
                self.chores().newcomer = Some((link, waived));
            }
        }
    }

    // ---- Removing ----

    /// Drops a key's entry, and makes sure that nothing that is being loaded for it will be stored.
    pub(crate) fn invalidate<Q: Equivalent<K> + ?Sized>(&mut self, probe: &Probe<'_, K, Q>) {
        self.detach_flights(probe);
        if let Some(bucket) = self.entries().find(probe) {
            self.remove(bucket, RemovalCause::Explicit);
        }
    }

    fn detach_flights<Q: Equivalent<K> + ?Sized>(&mut self, probe: &Probe<'_, K, Q>) {
        self.state.flights.detach_if(probe, &|_| true);
        self.store
            .curve
            .iter()
            .for_each(|it| it.invalidated(Some(probe.hash)));

        self.store.journal.note(probe.hash.wide());
    }

    /// Removes an entry. One that had already expired or been abandoned is reported as that.
    #[inline(never)]
    pub(crate) fn remove(&mut self, bucket: Bucket, cause: RemovalCause) {
        let weight = self.dismiss(self.entries().link(bucket), cause, false);
        self.store.budget.refund(weight);
        self.note_size();
    }

    /// Returns the weight that it frees, which the caller settles with the budget.
    #[inline(always)]
    fn take_and_report(&mut self, link: Link, mut cause: RemovalCause, was_evicted: bool) -> u64 {
        let weight = self.entries().evictor.weight_of(link.bucket);
        if self.entries().details.is_used() && self.is_held(link.bucket) {
            if was_evicted {
                return self.waive(link, weight);
            }
        } else if self.store.watches_removals {
            cause = self.status(link.bucket).true_cause(cause);
        }
        let (key, value) = self.unlink(link, was_evicted).into_parts();
        self.report(key, value, weight, cause);
        weight
    }

    /// The one copy of [`take_and_report`](Self::take_and_report) for all but the usual eviction.
    #[inline(never)]
    fn dismiss(&mut self, link: Link, cause: RemovalCause, was_evicted: bool) -> u64 {
        self.take_and_report(link, cause, was_evicted)
    }

    /// Checks one block of entries, if any is due.
    #[cold]
    pub(crate) fn expire_block(&mut self) {
        let (store, now, mut failures) = (self.store, self.now(), Vec::new());
        let Some(block) = self.state.entries.timers.take_due(now) else {
            return;
        };
        (block.clone().step_by(2)).for_each(|bucket| self.segment.prefetch_entry(bucket));
        let details = &self.entries().details;
        let (mut next_due, is_plain) = (
            NEVER,
            !store.has_extras && !details.has_own_times && details.notes.is_none(),
        );
        for bucket in block.clone() {
            let removal_time = match self.entries().get(bucket) {
                Some(entry) if is_plain && entry.value().is_some() => {
                    entry.written_at.saturating_add(self.kept_for())
                }
                Some(_) => self.entries().removal_time(bucket, &store.lifetimes),
                None => NEVER,
            };
            match removal_time > now {
                true => next_due = next_due.min(removal_time),
                false => failures.extend(self.remove_dead(bucket, RemovalCause::Expired)),
            }
        }
        self.state.entries.timers.schedule(block.start, next_due);
        // Adding an entry can renumber the buckets, so this comes last.
        failures.into_iter().for_each(|it| self.add_failure(it));
    }

    /// Removes an entry that is of no more use. If its key is backing off after a failure, this returns
    /// what it takes to keep the record of that in an entry of its own.
    fn remove_dead(&mut self, bucket: Bucket, cause: RemovalCause) -> Option<KeyFailure<K>> {
        let (now, entries, mut kept) = (self.now(), &mut self.state.entries, None);
        if (entries.details.failure(bucket)).is_some_and(|failure| now < failure.retry_at)
            && let Ok(key) = catch(|| entries.at(bucket).key.clone())
            && let Some(failure) = entries.details.notes_mut().failures.remove(&bucket)
        {
            kept = Some((key, entries.link(bucket).hash, failure));
        }
        self.remove(bucket, cause);
        kept
    }

    #[inline(always)]
    fn unlink(&mut self, link: Link, was_evicted: bool) -> Record<K, V> {
        self.forget_details(link);
        let entry = self.state.entries.remove(link, was_evicted);
        if entry.value().is_none() {
            self.store.budget.count_negatives(-1);
        }
        entry
    }

    /// Drops all that is noted about an entry's present value: its times, tags, failures and reload.
    #[inline(always)]
    fn forget_details(&mut self, link: Link) {
        if self.entries().details.is_used() {
            self.unregister(link);
        }
    }

    #[inline(never)]
    fn unregister(&mut self, link: Link) {
        let (tags, spent) = self.state.entries.details.forget(link.bucket);
        if let Some(index) = &self.store.tags {
            index.remove(&tags, link.hash);
        }
        if let Some(weak) = &self.store.weak {
            let entry = self.entries().at(link.bucket);
            weak.release(&entry.key, entry.value());
        }
        spent.into_iter().for_each(|spent| self.drop_later(spent));
    }

    /// Hands an entry that has left the cache to the listeners, and drops it, once the lock is released.
    #[inline(always)]
    fn report(&mut self, key: K, value: Option<V>, weight: u64, cause: RemovalCause) {
        if std::mem::needs_drop::<(K, V)>() || self.store.watches_removals {
            self.set_aside(key, value, weight, cause);
        }
    }

    #[inline(never)]
    fn set_aside(&mut self, key: K, value: Option<V>, weight: u64, cause: RemovalCause) {
        if value.is_some() {
            self.store.count_removal(cause, weight);
        }
        if self.store.removals_matter() {
            if self.chores().barrier.is_none() {
                self.chores().barrier = Some(self.state.barrier.guard());
            }
            self.chores().removed.push((key, value, cause));
        }
    }

    /// Has the segments resized after the unlock, if this one's size has moved far.
    #[inline(always)]
    fn note_size(&mut self) {
        if let Some(has_shrunk) = self.report_size() {
            self.chores().resize = Some((KeyHash::from_bits(self.state.range.index), has_shrunk));
        }
    }

    /// Tells the directory if the segment's size has moved far. It then returns whether that was down.
    #[inline]
    fn report_size(&mut self) -> Option<bool> {
        let (sizing, len) = (&self.store.segments.sizing, self.entries().len());
        sizing.has_drifted(self.state.reported_len, len).then(|| {
            let has_shrunk = len < self.state.reported_len;
            sizing.report(&mut self.state.reported_len, len);
            has_shrunk
        })
    }
}

/// Most changes have no chores. A plain `Option` would cost each of them a call to find that out.
struct PendingChores<'a, K: Key, V: Value>(Option<ManuallyDrop<Chores<'a, K, V>>>);

impl<K: Key, V: Value> Drop for PendingChores<'_, K, V> {
    #[inline(always)]
    fn drop(&mut self) {
        if let Some(chores) = &mut self.0 {
            chores.carry_out();
        }
    }
}

/// The part of a change that must not run under a lock.
struct Chores<'a, K: Key, V: Value> {
    store: &'a Store<K, V>,
    /// An entry that has left the cache too full, and its weight. Trimming spares it.
    newcomer: Option<(Link, u64)>,
    /// A hash in a segment that has reported a new size, and whether that was smaller.
    resize: Option<(KeyHash, bool)>,
    wake_at: Nanos,
    removed: SmallVec<[(K, Option<V>, RemovalCause); 1]>,
    /// `clean_up` waits for this, until the removed entries have been reported and dropped.
    barrier: Option<BarrierGuard>,
    /// Things whose destructors run the user's code, such as spans and errors.
    leftovers: Vec<Box<dyn Send>>,
}

impl<K: Key, V: Value> Chores<'_, K, V> {
    /// It leaves nothing that would need dropping.
    #[inline(never)]
    fn carry_out(&mut self) {
        let (store, barrier) = (self.store, self.barrier.take());
        let (removed, leftovers) = (take(&mut self.removed), take(&mut self.leftovers));
        if self.newcomer.is_some() {
            store.trim(self.newcomer);
        }
        if let Some((hash, has_shrunk)) = self.resize {
            store.segments.resize(hash, has_shrunk);
            if has_shrunk {
                store.shrink_side_tables();
            }
        }
        if self.newcomer.is_some() || self.resize.is_some() {
            store.limit_negatives();
        }
        if self.wake_at != NEVER {
            store.context.alarm.set(sweep_time(self.wake_at));
        }
        for (key, value, cause) in removed {
            let tell = |value| (store.listeners).notify(Removal { key, value, cause }, &barrier);
            store.run_destructor(|| value.map(tell));
        }
        if barrier.is_some() {
            store.listeners.start_delivery();
        }
        leftovers.into_iter().for_each(|item| store.discard(item));
    }
}

impl<K: Key, V: Value> Store<K, V> {
    /// Locks the segment whose range has `hash`, which need not be that of any key.
    #[inline]
    pub(crate) fn lock(&self, hash: KeyHash) -> Locked<'_, K, V> {
        let (segment, state) = self.segments.write(hash);
        Locked::new(self, segment, state)
    }

    /// The same for the paths that have to be fast, given the segment that had `hash` a moment ago.
    #[inline(always)]
    pub(crate) fn lock_near<'a>(
        &'a self,
        segment: &'a Segment<K, V>,
        hash: KeyHash,
    ) -> Locked<'a, K, V> {
        let state = Some(segment.write()).filter(|state| state.range.contains(hash));
        let (segment, state) = match state {
            Some(state) => (segment, state),
            None => self.segments.write(hash),
        };
        Locked::new(self, segment, state)
    }

    /// Locks the segment at the cursor, and moves the cursor past it.
    pub(crate) fn lock_next(&self, cursor: &mut Cursor) -> Option<Locked<'_, K, V>> {
        let locked = self.lock(cursor.hash()?);
        cursor.skip(locked.state.range);
        Some(locked)
    }

    /// Measures a value, and stores it if `condition` holds.
    #[inline(always)]
    pub(crate) fn store_if(&self, hash: KeyHash, key: K, value: V, condition: Condition) -> Stored {
        let segment = self.segments.approach(hash);
        // These are declared before the lock is taken, so what is not stored is dropped after it.
        let mut loaded = Some(self.measure(&key, value));
        let mut key = Some(key);
        // The clock is read while the table's memory is on its way, and not under the lock.
        let now = self.time_of_write();
        let mut locked = self.lock_near(segment, hash);
        locked.set_time(now);
        locked.store_if(hash, &mut key, &mut loaded, condition)
    }

    pub(crate) fn invalidate<Q: Equivalent<K> + ?Sized>(&self, probe: &Probe<'_, K, Q>) {
        self.lock(probe.hash).invalidate(probe);
    }

    /// Invalidates a key, and returns the value that a read would have returned.
    pub(crate) fn remove<Q: Equivalent<K> + ?Sized>(&self, probe: &Probe<'_, K, Q>) -> Option<V> {
        let (key, value);
        let mut locked = self.lock(probe.hash);
        match locked.find_to_use(probe) {
            // With no listener to give it to, the value need not be cloned.
            Some(bucket) if !self.listeners.any() => {
                locked.detach_flights(probe);
                let entries = locked.entries();
                self.budget.refund(entries.evictor.weight_of(bucket));
                (key, value) = locked.unlink(entries.link(bucket), false).into_parts();
                locked.note_size();
                locked.report(key, None, 0, RemovalCause::Explicit);
            }
            live => {
                value = live.and_then(|bucket| locked.entries().at(bucket).value().cloned());
                locked.invalidate(probe);
            }
        }
        value
    }

    pub(crate) fn set_maximum(&self, maximum: u64) {
        self.budget.set_maximum(maximum);
        self.fit_bound();
    }

    fn fit_bound(&self) {
        self.trim(None);
        if let Some(curve) = &self.curve {
            curve.set_maximum(self.budget.maximum(), &|| self.read_totals());
        }
    }

    /// Brings the entries into line with the bound and the durations that are now in force.
    pub(crate) fn retune(&self) {
        // They are read under each lock, so that of two passes at once neither undoes the later change.
        let spans = || {
            self.context
                .current(|settings| self.lifetimes.spans(settings))
        };
        if self.lifetimes.shortest(&spans()) < LONG_LIFE {
            self.has_long_lives.store(false, Relaxed);
        }
        let mut cursor = Cursor::default();
        while let Some(mut locked) = self.lock_next(&mut cursor) {
            locked.retime(spans());
        }
        self.fit_bound();
    }

    /// Evicts until the bound holds. `newcomer` goes only if the bound has shrunk below its weight.
    ///
    /// A segment has turns in proportion to its weight, so all hands move at about the same pace.
    #[cold]
    fn trim(&self, mut newcomer: Option<(Link, u64)>) {
        let mut has_drifted = false;
        while self.budget.is_exceeded()
            && let Some((index, candidates)) = self.segments.next_evictable(self.budget.hand())
        {
            self.budget.move_hand(index + 1);
            let segment = self.segments.at(index);
            let mut locked = Locked::new(self, segment, segment.write());
            let (entries, spared_weight) = (locked.entries(), newcomer.map_or(0, |it| it.1));
            let is_here =
                |it: Link| entries.get(it.bucket).is_some() && entries.link(it.bucket) == it;
            let spared = newcomer.filter(|it| is_here(it.0));
            if entries.evictor.len() == 0 {
                self.segments.set_evictable(index, false);
            } else if entries.evictor.len() == 1 && spared.is_some_and(|it| it.1 > 0) {
                newcomer = newcomer.filter(|_| candidates > 1);
            } else {
                let weight = (entries.evictor.weight()).saturating_sub(spared.map_or(0, |it| it.1));
                let total = self.budget.used().saturating_sub(spared_weight).max(1);
                // A segment with twice the mean weight has a turn on each lap.
                let share = weight as f32 / total as f32 * candidates as f32 / 2.0;
                locked.trim_in_turn(share, spared.map(|it| it.0));
            }
            // A resize would renumber the newcomer's bucket, so it waits until the end.
            has_drifted |= locked.report_size().is_some();
        }
        if has_drifted {
            self.segments.resize_all();
            self.shrink_side_tables();
        }
    }

    /// Drops absences and failures at random, while a weighted cache has too many.
    #[cold]
    fn limit_negatives(&self) {
        let is_excessive = || {
            // The population is an estimate, so the values are counted on the low side.
            let negatives = self.budget.negatives();
            let population = self.segments.sizing.population();
            let values = (population - population / 8).saturating_sub(negatives);
            negatives > values.max(NEGATIVES_ALWAYS_ALLOWED)
        };
        let (mut empty_handed, mut has_drifted) = (0, false);
        while empty_handed < 2 * self.segments.count() && is_excessive() {
            let hash = self.budget.next_lot();
            let mut locked = self.lock(hash);
            let entries = locked.entries();
            let count = entries.table.num_buckets() as Bucket * u32::from(entries.negatives > 0);
            let mut buckets = (0..count).map(|step| hash.remixed().wrapping_add(step) % count);
            let is_negative = |&it: &Bucket| entries.get(it).is_some_and(|it| it.value().is_none());
            empty_handed += 1;
            if let Some(bucket) = buckets.find(is_negative) {
                locked.remove(bucket, RemovalCause::Size);
                empty_handed = 0;
            }
            // A resize would call this function again, and that could nest without limit.
            has_drifted |= locked.chores().resize.take().is_some();
        }
        if has_drifted {
            self.segments.resize_all();
        }
    }
}
