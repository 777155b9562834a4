//! A segment that is locked for a change: the one place where an entry is stored, evicted or removed.
//!
//! Loads, inserts, updates, writes and restores all end in [`Locked::store_if`], and differ only in their
//! [`Condition`]. What must not happen under a lock is noted in [`Chores`], and done when that is released.
//!
//! The size bound is global, and each segment has its own evictor. A writer evicts from its own segment
//! while that holds about its share. Otherwise it overdraws the [budget](super::budget), releases its
//! lock, and trims the segments in turn before it returns. So the overshoot is at most one entry for each
//! writer.

use equivalent::Equivalent;
use smallvec::SmallVec;
use tracing::Span;

use super::barrier::BarrierGuard;
use super::details::{Failure, OwnTimes};
use super::entries::{Birth, Body, Entries, Entry, Kind};
use super::hooks::Loaded;
use super::journal::Mark;
use super::listeners::{Removal, RemovalCause};
use super::segments::{Cursor, Segment, WriteGuard};
use super::tags::Tags;
use super::waiters::{FlightId, Phase};
use super::{Moment, SCAN_PERIOD, Status, Store};
use crate::clock::{Horizon, NEVER, Nanos, nanos, time_until};
use crate::error::catch;
use crate::eviction::{Arrival, Evictor, Link};
use crate::expiry::sweep_time;
use crate::key::{Key, KeyHash, Probe, Value};
use crate::util::column::Bucket;

/// How long reads leave a stale entry alone once its reload is arranged. The read after that checks
/// again, which restarts a background task that has died or stalled in the meantime.
const RECHECK: Nanos = 100_000_000;

/// With fewer entries than this, a segment alone would be a poor judge of what is cold.
const FEWEST_TO_CHOOSE_FROM: u32 = 32;

/// A weighted cache keeps this many absences and failures, or as many as it has values.
const NEGATIVES_ALWAYS_ALLOWED: usize = 10_000;

/// What a read finds with the segment locked for a change.
pub(crate) enum Read<V> {
    Value(V),
    Absence(Bucket),
    /// A failure, or a value that is kept only for `stale_if_error`.
    Unusable(Bucket),
}

/// What must hold for a value to be stored, and so who is storing it.
#[derive(Clone, Copy)]
pub(crate) enum Condition<'a> {
    /// Nothing: the user is inserting it.
    Always,
    /// Its load still counts.
    Loaded(&'a Landing<'a>),
    /// The same for an update.
    Updated(&'a Landing<'a>),
    /// The key has not changed since a write through a shared tier began.
    Written(&'a Moment),
    /// Nothing newer is known of a key that a bulk loader has returned unasked.
    Unasked(&'a Moment),
    /// The key has nothing, and the value fits with no eviction.
    Restored(&'a Restoring<'a>),
    /// Nothing: the key has no entry, and is to get one that only records this failure.
    Failed(&'a Failure),
}

/// What is known of a flight that has just been taken out of its segment.
pub(crate) struct Landing<'a> {
    pub id: FlightId,
    pub phase: Phase,
    /// The key is known to have no entry, so storing its value takes no search.
    pub is_vacant: bool,
    pub tag_mark: Option<&'a Mark>,
}

/// What a snapshot says of an entry.
pub(crate) struct Restoring<'a> {
    pub began: &'a Moment,
    pub worth: u16,
    /// Its life ends no later than it would have in the cache that it came from.
    pub limits: OwnTimes,
}

impl Condition<'_> {
    /// Whether it is the user's doing. That counts as an access, and wins over the key's flights.
    #[inline]
    fn is_write(self) -> bool {
        matches!(self, Self::Always | Self::Updated(_) | Self::Written(_))
    }

    /// Whether it holds whatever the segment has, tags aside.
    #[inline]
    fn surely_holds(self) -> bool {
        match self {
            Self::Always => true,
            Self::Loaded(it) | Self::Updated(it) => {
                matches!(it.phase, Phase::Loading | Phase::Reloading)
            }
            _ => false,
        }
    }
}

/// What became of a value that was given to [`Locked::store_if`].
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Stored {
    /// It took effect, even if it was too heavy or too short-lived to be kept.
    Yes,
    /// Its condition did not hold.
    No,
    /// One of its tags has been invalidated since its load began.
    TagInvalidated,
}

/// An entry that is about to be stored, but for its key and value.
struct Draft {
    birth: Birth,
    /// When it will be of no more use.
    removal_time: Nanos,
    weight: u64,
    /// The key's entry, and the same if that is a value that a read would return.
    previous: Option<Bucket>,
    replaced: Option<Bucket>,
    is_write: bool,
    extras: Option<Extras>,
}

/// The part of a [`Draft`] that only some options and some conditions call for.
struct Extras {
    times: OwnTimes,
    /// A value that is replaced in place passes this on.
    last_read: Nanos,
    cost: u64,
    tags: Tags,
    /// Set for a restored entry, which is charged to the budget before it is stored.
    worth: Option<u16>,
    failure: Option<Failure>,
}

/// A segment that is locked for a change.
pub(crate) struct Locked<'a, K: Key, V: Value> {
    // Fields drop in order, so the lock is released before the chores are done.
    pub state: WriteGuard<'a, K, V>,
    chores: Option<Chores<'a, K, V>>,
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
            chores: None,
            store,
            segment,
            time: NEVER,
        }
    }

    #[inline(never)]
    fn chores(&mut self) -> &mut Chores<'a, K, V> {
        self.chores.get_or_insert_with(|| Chores {
            store: self.store,
            newcomer: None,
            resize: None,
            wake_at: NEVER,
            removed: SmallVec::new(),
            barrier: None,
            leftovers: Vec::new(),
        })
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

    pub(crate) fn is_live_value(&mut self, bucket: Bucket) -> bool {
        self.entries().at(bucket).value().is_some() && self.status(bucket) == Status::Live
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
            (Status::Live | Status::Lapsed, _) => return Some(Read::Unusable(bucket)),
            (Status::Dead(cause), _) => {
                let (key, hash, failure) = self.remove_dead(bucket, cause)?;
                self.add_failure(key, hash, failure);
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
        Some(Read::Value(value))
    }

    /// Whether an entry's key has a flight that a reader could join.
    pub(crate) fn is_in_flight(&self, bucket: Bucket) -> bool {
        let (key, hash) = (
            &self.entries().at(bucket).key,
            self.entries().link(bucket).hash,
        );
        let probe = self.store.keys.probe_hashed(key, hash);
        self.state.flights.joinable(&probe).is_some()
    }

    /// Sets the timers of the entries with this hash again, after a deadline has come forward.
    #[cold]
    pub(super) fn reschedule(&mut self, hash: KeyHash) {
        for bucket in self.entries().buckets_with(hash) {
            let time = self.entries().removal_time(bucket, &self.store.lifetimes);
            self.schedule(bucket, time);
        }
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
        (self.entries().evictor).look_ahead(hash, |bucket| self.segment.prefetch_entry(bucket));
    }

    /// Stores `new`, or with `None` the key's absence from the source, if `condition` holds.
    ///
    /// The user's `Eq` and `Expiry` run first, and may panic. So the key and the value are taken from the
    /// caller only after that, and what is left there is the caller's to drop, after the lock.
    #[inline(never)]
    pub(crate) fn store_if(
        &mut self,
        hash: KeyHash,
        key: &mut Option<K>,
        new: &mut Option<Loaded<V>>,
        condition: Condition,
    ) -> Stored {
        let (store, now) = (self.store, self.now());
        let Some(borrowed_key) = key.as_ref() else {
            return Stored::No;
        };
        // Each writer helps, so that expiry keeps up even with no background task. Expiry itself stores
        // failures, though.
        if self.entries().timers.next_due() <= now && !matches!(condition, Condition::Failed(_)) {
            self.expire_block();
        }
        let probe = || store.keys.probe_hashed(borrowed_key, hash);
        let previous = match condition {
            Condition::Loaded(landing) if landing.is_vacant => None,
            Condition::Failed(_) => None,
            _ => {
                let found = self.entries().find_by(hash, |key| probe().matches(key));
                if found.is_none() {
                    self.prefetch_for_admission(hash);
                }
                found
            }
        };
        let replaced = previous.filter(|&it| self.is_plainly_live(it) || self.is_live_exactly(it));
        let now = self.time;
        let mut draft = Draft {
            birth: Birth {
                hash,
                kind: Kind::Value,
                written_at: now,
            },
            removal_time: now.saturating_add(store.kept_for),
            weight: new.as_ref().map_or(1, |new| new.weight),
            previous,
            replaced,
            is_write: condition.is_write(),
            extras: None,
        };
        let is_plain = new.as_ref().is_some_and(|new| new.annotations.is_none());
        if (store.has_extras || !is_plain || !condition.surely_holds())
            && let Err(refusal) = self.examine(&mut draft, &probe(), new.as_ref(), condition)
        {
            return refusal;
        }
        if !self.state.flights.is_empty() && draft.birth.kind != Kind::Failure {
            self.overtake_flights(&probe(), condition);
        }
        if draft.is_write {
            store.journal.note(hash.wide());
        }
        if let Some(extras) = &draft.extras
            && let Err(refusal) = self.register(&draft, extras, condition)
        {
            return refusal;
        }
        if let Some(key) = key.take() {
            self.put(key, new.take().map(|new| new.value), &draft);
        }
        Stored::Yes
    }

    /// Whether the entry alone shows that it is a live value, which saves working out its deadlines.
    #[inline]
    fn is_plainly_live(&self, bucket: Bucket) -> bool {
        let (store, entry) = (self.store, self.entries().at(bucket));
        !(store.has_busy_hits || self.entries().has_own_times)
            && entry.value().is_some()
            && Horizon::after(self.time).is_before(entry.written_at.saturating_add(store.fresh_for))
    }

    /// The time of a store may lag, and must not revive a value that a read has found expired.
    #[inline(never)]
    fn is_live_exactly(&mut self, bucket: Bucket) -> bool {
        let (store, entries) = (self.store, self.entries());
        if store.has_long_lives
            && !Horizon::after(self.time).is_before(entries.deadline(bucket, &store.lifetimes))
        {
            self.time = store.now();
        }
        self.is_live_value(bucket)
    }

    /// Checks a condition, and completes a draft with all that is not plain. It changes nothing.
    #[inline(never)]
    fn examine(
        &mut self,
        draft: &mut Draft,
        probe: &Probe<'_, K>,
        new: Option<&Loaded<V>>,
        condition: Condition,
    ) -> Result<(), Stored> {
        let (store, lifetimes, now) = (self.store, &self.store.lifetimes, self.time);
        let annotations = new.and_then(|new| new.annotations.as_deref());
        let tags = annotations.map(|it| it.tags.clone()).unwrap_or_default();
        store.check_tags(&tags, condition)?;
        if !self.holds(condition, probe, draft, new.is_some()) {
            return Err(Stored::No);
        }
        let failure = match condition {
            Condition::Failed(failure) => Some(failure.clone()),
            _ => None,
        };
        draft.birth.kind = match (new, &failure) {
            (Some(_), _) => Kind::Value,
            (None, Some(_)) => Kind::Failure,
            (None, None) => Kind::Absence,
        };
        let start = now.saturating_sub(annotations.map_or(0, |it| it.age));
        draft.birth.written_at = draft.birth.kind.written_at(start);
        let times = new.map_or(OwnTimes::NONE, |new| {
            self.own_times((probe.key, &new.value), draft, condition)
        });
        let deadline = draft.birth.deadline(lifetimes).min(times.deadline());
        draft.removal_time = draft.birth.removal_time(deadline, lifetimes);
        let last_reads = &self.entries().details.last_reads;
        draft.extras = Some(Extras {
            times,
            last_read: draft.replaced.map_or(0, |bucket| last_reads.get(bucket)),
            cost: annotations.map_or(1, |it| it.cost),
            tags,
            worth: match condition {
                Condition::Restored(_) if deadline <= now => return Err(Stored::No),
                Condition::Restored(restoring) => Some(restoring.worth),
                _ => None,
            },
            failure,
        });
        Ok(())
    }

    /// Checks a condition, tags aside.
    fn holds(
        &mut self,
        condition: Condition,
        probe: &Probe<'_, K>,
        draft: &Draft,
        has_value: bool,
    ) -> bool {
        let (journal, previous) = (&self.store.journal, draft.previous);
        let is_unchanged =
            |since: &Moment| !journal.may_have_changed(probe.hash.wide(), &since.keys);
        match condition {
            Condition::Always | Condition::Failed(_) => true,
            Condition::Loaded(landing) | Condition::Updated(landing) => match landing.phase {
                Phase::Loading | Phase::Reloading => true,
                Phase::ReloadingIfKept => draft.replaced.is_some(),
                Phase::Superseded => has_value,
                Phase::Detached => false,
            },
            Condition::Written(since) => is_unchanged(since),
            Condition::Unasked(since) => {
                is_unchanged(since)
                    && previous.is_none_or(|it| self.entries().at(it).written_at <= since.time)
                    && self.state.flights.joinable(probe).is_none()
            }
            Condition::Restored(restoring) => {
                is_unchanged(restoring.began)
                    && previous.is_none_or(|it| matches!(self.status(it), Status::Dead(_)))
                    && self.state.flights.find(probe, &|_| true).is_none()
            }
        }
    }

    /// The first changes for an entry that is not plain. They are undone if it is refused after all.
    #[inline(never)]
    fn register(&self, draft: &Draft, extras: &Extras, condition: Condition) -> Result<(), Stored> {
        let (store, hash, tags) = (self.store, draft.birth.hash, &extras.tags);
        // A reload that finds nothing may leave no entry, and an older batch must not bring the key back.
        if draft.birth.kind == Kind::Absence
            && matches!(condition, Condition::Loaded(it) if it.phase != Phase::Loading)
        {
            store.journal.note(hash.wide());
        }
        // The index is entered first and the journal checked again, as `tags` explains.
        store.tags.iter().for_each(|index| index.add(tags, hash));
        let mut verdict = store.check_tags(tags, condition);
        // A restored entry is charged now, so that it never causes an eviction.
        if verdict.is_ok() && extras.worth.is_some() && !self.charge(draft.weight) {
            verdict = Err(Stored::No);
        }
        verdict.inspect_err(|_| store.tags.iter().for_each(|index| index.remove(tags, hash)))
    }

    fn own_times(&self, (key, value): (&K, &V), draft: &Draft, condition: Condition) -> OwnTimes {
        let (store, lifetimes, now) = (self.store, &self.store.lifetimes, self.time);
        let (birth, details) = (draft.birth, &self.entries().details);
        let old = draft.replaced.map(|bucket| details.times(bucket));
        let mut times = OwnTimes::NONE;
        times.idle = match old {
            // A reload is not an access.
            Some(old) if !condition.is_write() => old.idle,
            _ => birth.since(now, lifetimes.after_access, lifetimes),
        };
        let mut whole_life = NEVER;
        if let Some(expiry) = &store.expiry {
            let after = |life: Option<_>| birth.after(life.map_or(NEVER, nanos), lifetimes);
            times.custom = match old.map(|old| (old.custom, time_until(old.custom, now))) {
                Some((deadline, left)) => match expiry.expire_after_update(key, value, left) {
                    // A deadline that is carried over was jittered once already.
                    lifetime if lifetime == left => deadline,
                    lifetime => after(lifetime),
                },
                None => after(expiry.expire_after_create(key, value)),
            };
            whole_life = times.custom.saturating_add(now - birth.written_at);
            if store.has_loader {
                times.refresh = expiry.refresh_after(key, value).map(Some).map(after);
            }
        }
        // A saved deadline that this cache's reads would not move becomes a fixed one.
        if let Condition::Restored(Restoring { limits: saved, .. }) = condition {
            times.fixed = saved.fixed;
            match times.idle {
                NEVER => times.fixed = times.fixed.min(saved.idle),
                _ => times.idle = times.idle.min(saved.idle),
            }
            match store.expiry {
                None => times.fixed = times.fixed.min(saved.custom),
                // Reads may have extended it, so it is limited to a lifetime that starts now.
                Some(_) if saved.custom != NEVER => times.custom = saved.custom.min(whole_life),
                Some(_) => {}
            }
            if times.fixed >= birth.deadline(lifetimes) {
                times.fixed = NEVER;
            }
        }
        times
    }

    /// Makes sure that no flight of the key stores an older value over the one that is being stored, and
    /// that none is left `Loading`, which would take the key to have no entry.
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

    /// Replaces the key's previous entry, charges the budget, and evicts to make room. It runs none of
    /// the user's code, so it is never left half done.
    #[inline(always)]
    fn put(&mut self, key: K, value: Option<V>, draft: &Draft) {
        let (store, hash, extras) = (self.store, draft.birth.hash, draft.extras.as_ref());
        let (cost, worth) = extras.map_or((1, None), |it| (it.cost, it.worth));
        let size = (draft.weight, cost);
        let fits = draft.removal_time > self.time && draft.weight <= store.budget.maximum();
        let is_keepable = (fits || worth.is_some()) && !store.context.shutdown.is_closed();
        let mut arrival = None;
        let value = match (draft.replaced, value) {
            (Some(bucket), Some(value)) if is_keepable => {
                let entries = self.entries();
                if draft.is_write {
                    entries.evictor.touch(entries.at(bucket).standing());
                }
                if self.recharge(entries.evictor.weight_of(bucket), draft.weight) {
                    self.replace(Link { hash, bucket }, (key, value), size, draft);
                    return self.settle_in(bucket, draft);
                }
                // It needs room, so it leaves and comes back with the standing that it has earned.
                arrival = Evictor::carry_over(self.entries().at(bucket).standing(), size);
                Some(value)
            }
            (_, value) => value,
        };
        if let Some(bucket) = draft.previous {
            let cause = value.as_ref().map(|_| RemovalCause::Replaced);
            self.remove(bucket, cause.unwrap_or(RemovalCause::Explicit));
        }
        if !is_keepable {
            return self.reject(key, value, draft);
        }
        let has_room = worth.is_some() || self.charge(draft.weight);
        let Entries { evictor, table, .. } = &mut self.state.entries;
        let arrival = match (worth, arrival) {
            (Some(worth), _) => evictor.admit_restored(worth, size),
            (_, Some(arrival)) => arrival,
            _ => evictor.admit(hash, size, !has_room, table),
        };
        if !has_room && !self.make_room(&arrival) {
            return self.reject(key, value, draft);
        }
        let entries = &mut self.state.entries;
        let is_new_table = entries.is_full() || entries.len() == 0;
        if entries.is_full() {
            entries.renew_table();
        }
        let entry = Entry::new(key, value, draft.birth);
        let bucket = entries.add(hash, entry, arrival);
        if is_new_table {
            self.segment.update_hint(&entries.table);
        }
        self.note_size();
        self.settle_in(bucket, draft);
    }

    /// Swaps a live value in place, so that its entry keeps its standing.
    #[inline(always)]
    fn replace(&mut self, link: Link, (key, value): (K, V), size: (u64, u64), draft: &Draft) {
        self.forget_details(link);
        let Entries { table, evictor, .. } = &mut self.state.entries;
        let Some(Entry {
            body: Body::Value(stored, standing),
            written_at,
            ..
        }) = table.get_bucket_mut(link.bucket as usize)
        else {
            unreachable!("only a value is replaced");
        };
        evictor.reweigh(link.bucket, standing, size);
        *written_at = draft.birth.written_at;
        let old_value = std::mem::replace(stored, value);
        self.report(key, Some(old_value), 0, RemovalCause::Replaced);
    }

    /// The last step of storing an entry: its details, its timer, and a look at the bound.
    #[inline(always)]
    fn settle_in(&mut self, bucket: Bucket, draft: &Draft) {
        let hash = draft.birth.hash;
        if let Some(extras) = &draft.extras {
            self.write_details(bucket, extras);
        }
        self.schedule(bucket, draft.removal_time);
        // Besides an overdraft, the bound may have been lowered since this entry was charged.
        if self.store.budget.is_exceeded() {
            self.chores().newcomer = Some((Link { hash, bucket }, draft.weight));
        }
    }

    /// Makes every note about a new value. [`forget_details`](Self::forget_details) undoes it.
    #[inline(never)]
    fn write_details(&mut self, bucket: Bucket, extras: &Extras) {
        let (store, entries) = (self.store, &mut self.state.entries);
        (entries.details).write(bucket, &extras.times, extras.last_read, extras.tags.clone());
        entries.has_own_times = entries.details.has_own_times;
        if let Some(failure) = extras.failure.clone() {
            entries.details.notes_mut().failures.insert(bucket, failure);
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

    /// Turns away an entry that cannot be kept. Its value is reported, unless the cache has closed.
    #[cold]
    fn reject(&mut self, key: K, value: Option<V>, draft: &Draft) {
        let store = self.store;
        if let Some(Extras { tags, worth, .. }) = &draft.extras {
            (store.tags.iter()).for_each(|index| index.remove(tags, draft.birth.hash));
            store.budget.refund(worth.map_or(0, |_| draft.weight));
        }
        if store.context.shutdown.is_closed() {
            self.drop_later((key, value));
        } else if draft.removal_time <= self.time {
            self.report(key, value, draft.weight, RemovalCause::Expired);
        } else {
            self.report(key, value, draft.weight, RemovalCause::Size);
        }
    }

    /// Gives a key that has no entry one that only records a failure.
    #[cold]
    pub(crate) fn add_failure(&mut self, key: K, hash: KeyHash, failure: Failure) {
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
    fn recharge(&self, old: u64, new: u64) -> bool {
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
            let freed = self.evict(victim);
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
                self.take_and_report(victim, RemovalCause::Size, true);
            }
        }
    }

    /// Returns the weight that it frees, which the caller settles with the budget.
    #[inline(always)]
    fn evict(&mut self, victim: Link) -> u64 {
        let weight = self.entries().evictor.weight_of(victim.bucket);
        let cause = self.true_cause(victim.bucket, RemovalCause::Size);
        let (key, value) = self.unlink(victim, true).into_parts();
        self.report(key, value, weight, cause);
        weight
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
        self.store.journal.note(probe.hash.wide());
    }

    /// Removes an entry. One that had already expired or been abandoned is reported as that.
    #[inline(never)]
    pub(crate) fn remove(&mut self, bucket: Bucket, cause: RemovalCause) {
        let (entries, budget) = (self.entries(), &self.store.budget);
        budget.refund(entries.evictor.weight_of(bucket));
        self.take_and_report(entries.link(bucket), cause, false);
        self.note_size();
    }

    /// The caller settles its weight with the budget.
    #[inline(never)]
    fn take_and_report(&mut self, link: Link, cause: RemovalCause, was_evicted: bool) {
        let weight = self.entries().evictor.weight_of(link.bucket);
        let cause = self.true_cause(link.bucket, cause);
        let (key, value) = self.unlink(link, was_evicted).into_parts();
        self.report(key, value, weight, cause);
    }

    /// Checks one block of entries, if any is due.
    #[cold]
    pub(crate) fn expire_block(&mut self) {
        let (store, now, mut failures) = (self.store, self.now(), Vec::new());
        let Some(block) = self.state.entries.timers.take_due(now) else {
            return;
        };
        (block.clone().step_by(2)).for_each(|bucket| self.segment.prefetch_entry(bucket));
        let (mut next_due, is_plain) = (NEVER, !store.has_extras && !self.entries().has_own_times);
        for bucket in block.clone() {
            let removal_time = match self.entries().get(bucket) {
                Some(entry) if is_plain && entry.value().is_some() => {
                    entry.written_at.saturating_add(store.kept_for)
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
        for (key, hash, failure) in failures {
            self.add_failure(key, hash, failure);
        }
    }

    /// Removes an entry that is of no more use. If its key is backing off after a failure, this returns
    /// what it takes to keep the record of that in an entry of its own.
    fn remove_dead(
        &mut self,
        bucket: Bucket,
        cause: RemovalCause,
    ) -> Option<(K, KeyHash, Failure)> {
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

    #[inline]
    fn true_cause(&mut self, bucket: Bucket, cause: RemovalCause) -> RemovalCause {
        match self.store.watches_removals {
            true => self.status(bucket).true_cause(cause),
            false => cause,
        }
    }

    /// Takes an entry out of the cache, and gives its weight back to the budget.
    fn take(&mut self, bucket: Bucket) -> Entry<K, V> {
        let (entries, budget) = (self.entries(), &self.store.budget);
        budget.refund(entries.evictor.weight_of(bucket));
        let entry = self.unlink(entries.link(bucket), false);
        self.note_size();
        entry
    }

    #[inline(always)]
    fn unlink(&mut self, link: Link, was_evicted: bool) -> Entry<K, V> {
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
        #[inline(never)]
        fn forget<K: Key, V: Value>(locked: &mut Locked<'_, K, V>, link: Link) {
            let (store, entries) = (locked.store, &mut locked.state.entries);
            let ((tags, spent), entry) =
                (entries.details.forget(link.bucket), entries.at(link.bucket));
            store
                .tags
                .iter()
                .for_each(|index| index.remove(&tags, link.hash));
            store
                .weak
                .iter()
                .for_each(|weak| weak.release(&entry.key, entry.value()));
            spent.into_iter().for_each(|spent| locked.drop_later(spent));
        }

        if self.entries().details.is_used() {
            forget(self, link);
        }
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

/// The part of a change that must not run under a lock. It is done when this is dropped.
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

impl<K: Key, V: Value> Drop for Chores<'_, K, V> {
    #[inline(never)]
    fn drop(&mut self) {
        let store = self.store;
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
        for (key, value, cause) in self.removed.drain(..) {
            let tell =
                |value| (store.listeners).notify(Removal { key, value, cause }, &self.barrier);
            store.run_destructor(|| value.map(tell));
        }
        if self.barrier.is_some() {
            store.listeners.start_delivery();
        }
        while let Some(item) = self.leftovers.pop() {
            store.discard(item);
        }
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
    #[inline]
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
        match locked.find_live(probe) {
            // With no listener to give it to, the value need not be cloned.
            Some(bucket) if !self.listeners.any() => {
                locked.detach_flights(probe);
                (key, value) = locked.take(bucket).into_parts();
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
        self.trim(None);
    }

    /// Fails if any of `tags` has been invalidated since the work behind `condition` began.
    fn check_tags(&self, tags: &Tags, condition: Condition) -> Result<(), Stored> {
        let mark = match condition {
            Condition::Always | Condition::Failed(_) => None,
            Condition::Loaded(landing) | Condition::Updated(landing) => landing.tag_mark,
            Condition::Written(since) | Condition::Unasked(since) => since.tags.as_ref(),
            Condition::Restored(restoring) => restoring.began.tags.as_ref(),
        };
        match self.tags.as_ref().zip(mark) {
            Some((index, mark)) if index.any_invalidated(tags, mark) => Err(Stored::TagInvalidated),
            _ => Ok(()),
        }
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
            let spared = newcomer.filter(|(link, _)| {
                locked.entries().get(link.bucket).is_some()
                    && locked.entries().link(link.bucket) == *link
            });
            let (entries, spared_weight) = (locked.entries(), newcomer.map_or(0, |it| it.1));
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
            let (negatives, population) =
                (self.budget.negatives(), self.segments.sizing.population());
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
