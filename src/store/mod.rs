//! The entries, and how they are read.
//!
//! The keys are split by hash into [`segments`]. One read-write lock covers all of a segment: its
//! [`entries`], and its loads in [`flights`].
//!
//! - **A hit** holds that lock for reading, in [`Store::hit`].
//! - **A change to an entry** holds it for writing, as a [`Locked`].

mod backlog;
mod barrier;
mod budget;
mod details;
mod draft;
mod entries;
mod flights;
mod hooks;
mod journal;
mod listeners;
mod locked;
mod segments;
mod tags;
mod timers;
mod waiters;
mod weak;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use equivalent::Equivalent;

pub(crate) use self::backlog::Backlog;
pub(crate) use self::barrier::Epoch;
use self::budget::Budget;
use self::details::{Details, SlidingTimes};
pub(crate) use self::details::{Failure, OwnTimes};
pub(crate) use self::draft::{Condition, Landing, Moment, Restoring, Stored};
use self::entries::{Body, Record};
pub(crate) use self::entries::{Entries, Kind};
pub(crate) use self::flights::{Flights, Keyed};
pub(crate) use self::hooks::{Hooks, Loaded};
use self::journal::Journal;
use self::listeners::Listeners;
pub use self::listeners::RemovalCause;
pub(crate) use self::listeners::is_in_sync_listener;
pub(crate) use self::locked::{Locked, Read};
pub(crate) use self::segments::Cursor;
use self::segments::{ENTRIES_PER_SEGMENT, Segments};
pub(crate) use self::tags::TagId;
use self::tags::TagIndex;
pub(crate) use self::timers::sweep_time;
pub(crate) use self::waiters::{
    Audience, Company, Delivery, Flight, FlightId, Meeting, OpenTo, Phase, Runner, Seat, Standby,
    Terms, earliest,
};
pub(crate) use self::weak::OldValue;
use self::weak::WeakReferences;
use crate::clock::{Horizon, NEVER, Nanos, nanos, time_until};
use crate::context::CacheContext;
use crate::entry::{Origin, Stamp};
use crate::error::catch;
use crate::eviction::{Curve, Evictor, Ranking};
use crate::expiry::Lifetimes;
use crate::key::{Key, KeyHash, Keys, Probe, Value};

use crate::settings::EvictionPolicy;
use crate::stats::Counter;
use crate::util::column::Bucket;

/// `initial_capacity` is a hint, and reserves room for no more than this many bytes of entries.
const LARGEST_RESERVATION: usize = 1 << 20;

/// From this lifetime on, starting it one tick of the kernel's clock early is an error of 0.1% at most.
const LONG_LIFE: Nanos = 10_000_000_000;

/// How soon after a store the entries are checked for abandoned references and memory pressure.
pub(crate) const SCAN_PERIOD: Nanos = 1_000_000_000;

pub(crate) struct Store<K, V> {
    pub segments: Segments<K, V>,
    pub budget: Budget,
    /// Storing a value takes more than its entry and its timer.
    has_extras: bool,
    /// The statistics or a listener need to know why each value leaves.
    watches_removals: bool,
    /// A hit is judged by the coarse clock.
    has_timed_hits: bool,
    /// A hit has more to do than to check one time: it moves a deadline, or it runs hooks.
    has_busy_hits: bool,
    /// There is an `Expiry`, or weak or soft references.
    pub has_read_hooks: bool,
    /// Lifetimes may start from the coarse clock, unless `apply` has ever made one short.
    has_long_lives: AtomicBool,
    pub has_loader: bool,
    pub lifetimes: Lifetimes,
    hooks: Hooks<K, V>,
    pub weak: Option<WeakReferences<K, V>>,
    pub tags: Option<Box<TagIndex>>,
    pub curve: Option<Box<Curve>>,
    /// The keys that were changed while bulk loads, shared writes or restores were running.
    pub journal: Journal,
    /// Each value is put to the weigher, `miss_cost` or the tagger.
    pub has_measures: bool,
    pub keys: Keys<K>,
    pub listeners: Listeners<K, V>,
    pub context: Arc<CacheContext>,
}

/// Why a read that holds its lock only for reading has no value to give.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum NoHit {
    /// The key has no value.
    Miss,
    /// The source is known to have no such key.
    Absence,
    /// The key may have a value: one that is stale or expired, or that only the user's hooks can judge.
    Unsure,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Status {
    Live,
    /// Expired, but kept for `stale_if_error`.
    Lapsed,
    /// Expired, and kept only because an update holds it.
    Held,
    /// Only waiting to be swept.
    Dead(RemovalCause),
}

impl Status {
    /// Why an entry with this status leaves, when it is removed for `cause`.
    pub(crate) fn true_cause(self, cause: RemovalCause) -> RemovalCause {
        match self {
            Self::Live | Self::Held => cause,
            Self::Lapsed => RemovalCause::Expired,
            Self::Dead(cause) => cause,
        }
    }
}

impl<K, V> Store<K, V> {
    /// What logs call the cache.
    pub(crate) fn label(&self) -> &str {
        self.context.settings.label()
    }

    pub(crate) fn entry_count(&self) -> u64 {
        (self.segments).sum(|state| state.entries.len() - state.entries.negatives as usize)
    }

    pub(crate) fn loads_in_flight(&self) -> u64 {
        self.segments.sum(|state| state.flights.load_count())
    }

    /// The exact time.
    #[inline]
    pub(crate) fn now(&self) -> Nanos {
        self.context.timeline.now()
    }

    /// When a life that starts now starts. It is never later than the exact time, so no deadline is
    /// overrun. Whoever holds a [`Moment`] compares it with that, so then it is exact.
    #[inline(always)]
    pub(crate) fn time_of_write(&self) -> Nanos {
        match self.has_long_lives.load(Relaxed) && !self.journal.has_marks() {
            true => self.context.timeline.roughly_now(),
            false => self.now(),
        }
    }

    /// An exact moment never grows too old to be checked against. That takes memory for each key that
    /// changes, so it is only for work that is sure to end.
    pub(crate) fn moment(&self, is_exact: bool) -> Moment {
        let tags = self.tags.as_ref();
        Moment {
            keys: self.journal.mark(is_exact),
            tags: tags.map(|tags| tags.invalidations.mark(is_exact)),
            time: self.now(),
        }
    }

    /// An entry's status, by the clock and by its weak references.
    #[inline(never)]
    pub(crate) fn status(&self, entries: &Entries<K, V>, bucket: Bucket, now: Nanos) -> Status {
        let (entry, deadline) = (
            entries.at(bucket),
            entries.deadline(bucket, &self.lifetimes),
        );
        let is_abandoned =
            |weak: &WeakReferences<K, V>| weak.is_abandoned(&entry.key, entry.value());
        if now >= deadline
            && now
                >= entries
                    .birth(bucket)
                    .removal_time(deadline, &self.lifetimes)
        {
            match entries.details.hold(bucket) {
                Some(_) => Status::Held,
                None => Status::Dead(RemovalCause::Expired),
            }
        } else if self.weak.as_ref().is_some_and(is_abandoned) {
            Status::Dead(RemovalCause::Collected)
        } else if now >= deadline {
            Status::Lapsed
        } else {
            Status::Live
        }
    }

    /// Describes a value that is being served from memory.
    #[inline(never)]
    pub(crate) fn stamp(&self, entries: &Entries<K, V>, bucket: Bucket, now: Nanos) -> Stamp {
        let deadline = entries.deadline(bucket, &self.lifetimes);
        let is_stale = entries.details.staleness(bucket).is_some()
            || now >= entries.refresh_time(bucket, &self.lifetimes);
        Stamp {
            origin: if is_stale { Origin::Stale } else { Origin::Hit },
            is_copy: false,
            written_at: entries.at(bucket).written_at,
            deadline,
        }
    }

    /// The value of an entry, if a read would return it.
    pub(crate) fn live_value<'e>(
        &self,
        entries: &'e Entries<K, V>,
        bucket: Bucket,
        now: Nanos,
    ) -> Option<&'e V> {
        let value = entries.at(bucket).value();
        value.filter(|_| self.status(entries, bucket, now) == Status::Live)
    }

    /// Whether some of these entries may have expired, with no background task to sweep them.
    pub(crate) fn is_unattended(&self, entries: &Entries<K, V>) -> bool {
        let due = entries.timers.next_due();
        due != NEVER && due <= self.time_of_write() && self.context.spawner.target().is_none()
    }

    #[inline(always)]
    pub(crate) fn count_read(&self, hash: KeyHash, is_hit: bool) {
        let stats = &self.context.stats;
        // A cache with a curve keeps statistics for it, so one with neither makes only this test.
        if stats.is_enabled() {
            stats.add(
                if is_hit {
                    Counter::Hits
                } else {
                    Counter::Misses
                },
                1,
            );
            if let Some(curve) = self.curve.as_ref().filter(|it| it.samples(hash)) {
                self.feed(curve, hash, is_hit);
            }
        }
    }

    #[inline(never)]
    fn feed(&self, curve: &Curve, hash: KeyHash, is_hit: bool) {
        if curve.wants_read()
            && let Ok(now) = catch(|| self.context.timeline.roughly_now())
        {
            curve.read(hash, is_hit, now, &|| self.read_totals());
        }
    }

    fn read_totals(&self) -> [u64; 2] {
        let stats = self.context.stats.snapshot();
        [stats.requests(), stats.misses]
    }

    pub(crate) fn estimated_hit_rate(&self, maximum: u64) -> Option<f64> {
        self.curve
            .as_ref()?
            .hit_rate(maximum, &|| self.read_totals())
    }

    /// Counts a value that has left the cache, if it was evicted.
    #[inline]
    pub(crate) fn count_removal(&self, cause: RemovalCause, weight: u64) {
        if self.context.stats.is_enabled() && cause.was_evicted() {
            self.context.stats.add(Counter::Evictions, 1);
            self.context.stats.add(Counter::EvictionWeight, weight);
            match cause {
                RemovalCause::Size => self.context.stats.add(Counter::SizeEvictions, 1),
                RemovalCause::Expired => self.context.stats.add(Counter::Expirations, 1),
                _ => {}
            }
        }
    }

    /// Whether anybody could notice what becomes of a removed entry.
    #[inline]
    pub(crate) fn removals_matter(&self) -> bool {
        std::mem::needs_drop::<(K, V)>() || self.listeners.any()
    }

    /// Whether a cache that has entries has work that no timer announces.
    #[inline]
    pub(crate) fn needs_periodic_scan(&self) -> bool {
        self.has_read_hooks && (self.weak.is_some() || self.context.settings.soft_values)
    }

    /// Gives back the memory of the tags and weak counts that are gone. No lock may be held.
    pub(crate) fn shrink_side_tables(&self) {
        self.tags.iter().for_each(|index| index.shrink());
        self.weak.iter().for_each(WeakReferences::shrink);
    }

    /// Drops something of the user's. A panic in its destructor is only logged.
    #[inline(never)]
    pub(crate) fn discard<T>(&self, item: T) {
        self.run_destructor(|| item);
    }

    /// The same for what `give_up` returns, and for what it does.
    fn run_destructor<T>(&self, give_up: impl FnOnce() -> T) {
        if let Err(error) = catch(|| drop(give_up())) {
            self.context.warn(&error, "a removed key or value panicked");
        }
    }
}

impl<K: Key, V: Value> Store<K, V> {
    /// With `is_shared`, ages are compared with those of other processes' copies, and so must be exact.
    pub(crate) fn new(
        context: Arc<CacheContext>,
        hooks: Hooks<K, V>,
        keys: Keys<K>,
        (has_loader, is_shared): (bool, bool),
    ) -> Self {
        let settings = &context.settings;
        let lifetimes = Lifetimes::new(settings);
        let weak = WeakReferences::new(hooks.weak_keys, hooks.weak_values);
        let sliding = SlidingTimes {
            custom: hooks.expiry.is_some(),
            last_read: settings.soft_values,
        };
        let has_read_hooks = sliding.custom || sliding.last_read || weak.is_some();
        let most = ENTRIES_PER_SEGMENT.min(LARGEST_RESERVATION / size_of::<Record<K, V>>());
        let capacity = settings.initial_capacity.unwrap_or(0).min(most) as u64;
        let capacity = capacity.min(settings.maximum_size.unwrap_or(u64::MAX)) as usize;
        let ranking = match settings.eviction_policy {
            Some(EvictionPolicy::Lru) => Ranking::Recency,
            _ if hooks.miss_cost.is_some() => Ranking::Cost,
            _ => Ranking::Use,
        };
        let spans = lifetimes.spans(settings);
        let entries = Entries::new(
            capacity,
            Evictor::new(ranking),
            Details::new(sliding, spans),
        );
        let curve = settings
            .maximum()
            .filter(|_| settings.record_hit_rate_curve)
            .map(|it| Curve::new(ranking, it));
        let has_busy_hits = has_read_hooks || settings.expire_after_access.is_some();
        let is_timed = settings
            .expire_after_write
            .or(settings.expire_after_access)
            .or(settings.refresh_after_write)
            .is_some();
        let has_listeners = hooks.listener.is_some() || hooks.async_listener.is_some();
        Self {
            segments: Segments::new(entries, context.clone()),
            budget: Budget::new(settings.maximum(), hooks.weigher.is_some()),
            has_timed_hits: is_timed && !has_read_hooks,
            has_busy_hits,

            has_extras: has_busy_hits
                || hooks.tagger.is_some()
                || settings.jitter.is_some()
                || curve.is_some(),
            curve,
            watches_removals: has_listeners || context.stats.is_enabled(),
            has_read_hooks,
            has_long_lives: AtomicBool::new(
                lifetimes.shortest(&spans) >= LONG_LIFE && !has_read_hooks && !is_shared,
            ),
            has_loader,
            lifetimes,
            weak,
            tags: hooks.tagger.is_some().then(Box::default),
            journal: Journal::default(),
            has_measures: hooks.has_measures(),
            listeners: Listeners::new(&hooks.listener, &hooks.async_listener, &context, &keys),
            hooks,
            keys,
            context,
        }
    }

    // ---- Reading under the read lock ----

    /// The whole of a hit. It counts one, and counts nothing otherwise. It runs none of the user's hooks,
    /// since a read that can fail has to catch their panics, which would slow every hit.
    #[inline(always)]
    pub(crate) fn hit<Q>(&self, probe: &Probe<'_, K, Q>) -> Result<V, NoHit>
    where
        Q: Equivalent<K> + ?Sized,
    {
        let segment = self.segments.approach(probe.hash);
        // The clock is read while the entry is on its way from memory.
        let horizon = match self.has_timed_hits {
            true => self.context.timeline.horizon(),
            false => Horizon::UNKNOWN,
        };
        if !self.has_busy_hits {
            let (state, probe) = (segment.read(), probe.by_value());
            let is_it = |entry: &Record<K, V>| probe.matches(&entry.key);
            match state.entries.table.find(probe.hash.wide(), is_it) {
                Some(
                    entry @ Record {
                        body: Body::Value(value, standing),
                        ..
                    },
                ) if horizon.is_before(state.entries.fresh_until(entry))
                    && !state.entries.details.has_own_times =>
                {
                    state.entries.evictor.touch(standing);
                    let value = value.clone();
                    drop(state);
                    self.count_read(probe.hash, true);
                    return Ok(value);
                }
                None if state.range.contains(probe.hash) => {
                    segment.prefetch_for_miss();
                    return Err(NoHit::Miss);
                }
                _ => {}
            }
        } else if self.has_read_hooks {
            return Err(NoHit::Unsure);
        }
        let hit = self.careful_hit(probe, horizon);
        hit.inspect(|_| self.count_read(probe.hash, true))
    }

    /// The rest of [`hit`](Self::hit), for an entry that one comparison does not prove fresh.
    #[inline(never)]
    pub(crate) fn careful_hit<Q>(&self, probe: &Probe<'_, K, Q>, soon: Horizon) -> Result<V, NoHit>
    where
        Q: Equivalent<K> + ?Sized,
    {
        let state = Some(self.segments.of(probe.hash).read());
        let state = (state.filter(|state| state.range.contains(probe.hash)))
            .unwrap_or_else(|| self.segments.read(probe.hash));
        let (entries, idle) = (&state.entries, &state.entries.details.idle_deadlines);
        let home = probe.hash.wide() as usize;
        idle.prefetch(home);
        idle.prefetch(home.wrapping_add(7));
        let found = entries.find_by(probe.hash, |key| probe.matches(key));
        let bucket = found.ok_or(NoHit::Miss)?;
        let entry = entries.at(bucket);
        if let Body::Value(value, standing) = &entry.body
            && !(self.has_read_hooks || entries.details.has_own_times)
            && let fresh_until = entries.fresh_until(entry)
            && let Some(now) = soon.now_if_before(fresh_until.min(idle.get(bucket)))
        {
            idle.raise(
                bucket,
                now.saturating_add(entries.details.spans.after_access),
            );
            entries.evictor.touch(standing);
            return Ok(value.clone());
        }
        let (value, is_hastened) = self.serve_if_fresh(entries, bucket, self.now())?;
        drop(state);
        if is_hastened {
            self.lock(probe.hash).reschedule(probe.hash);
        }
        Ok(value)
    }

    #[inline(never)]
    fn serve_if_fresh(
        &self,
        entries: &Entries<K, V>,
        bucket: Bucket,
        now: Nanos,
    ) -> Result<(V, bool), NoHit> {
        let entry = entries.at(bucket);
        let is_plainly_fresh = !(self.has_busy_hits || entries.details.has_own_times)
            && now < entries.fresh_until(entry);
        let is_live = || self.status(entries, bucket, now) == Status::Live;
        let is_fresh = || is_live() && now < entries.refresh_time(bucket, &self.lifetimes);
        match &entry.body {
            Body::Value(value, _) if is_plainly_fresh || is_fresh() => {
                Ok(self.serve(entries, bucket, value, now))
            }
            Body::Value(..) => Err(NoHit::Unsure),
            Body::Negative(standing) if entry.kind() == Kind::Absence && is_live() => {
                entries.evictor.touch(standing);
                Err(NoHit::Absence)
            }
            _ => Err(NoHit::Miss),
        }
    }

    /// Records an access to a live entry, and clones its value. It also says whether the user's
    /// `Expiry` has brought the deadline forward, in which case the caller must set the timer again.
    fn serve(&self, entries: &Entries<K, V>, bucket: Bucket, value: &V, now: Nanos) -> (V, bool) {
        let (entry, details, mut is_hastened) = (entries.at(bucket), &entries.details, false);
        if let Some(expiry) = &self.hooks.expiry
            && details.times(bucket).chosen.is_none()
        {
            let deadline = details.custom_deadlines.get(bucket);
            let remaining = time_until(deadline, now);
            let lifetime = expiry.expire_after_read(&entry.key, value, remaining);
            if lifetime != remaining {
                let new_deadline = now.saturating_add(lifetime.map_or(NEVER, nanos));
                details.custom_deadlines.overwrite(bucket, new_deadline);
                is_hastened = new_deadline < deadline;
            }
        }
        let idle_deadline = now.saturating_add(entries.details.spans.after_access);
        details.idle_deadlines.raise(bucket, idle_deadline);
        details.last_reads.raise(bucket, now);
        if details.staleness(bucket).is_some() {
            self.context.stats.add(Counter::StaleHits, 1);
        }
        entries.evictor.touch(entry.standing());
        (value.clone(), is_hastened)
    }

    #[inline(never)]
    pub(crate) fn get_if_present<Q>(&self, probe: &Probe<'_, K, Q>) -> Option<V>
    where
        Q: Equivalent<K> + ?Sized,
    {
        let value = match self.hit(probe) {
            Ok(value) => return Some(value),
            Err(NoHit::Unsure) => self.get_if_live(probe).map(|(value, _)| value),
            Err(NoHit::Miss | NoHit::Absence) => None,
        };
        match value {
            Some(_) => self.count_read(probe.hash, true),
            None => self.count_lone_miss(probe.hash),
        }
        value
    }

    /// Counts a miss that no load follows.
    pub(crate) fn count_lone_miss(&self, hash: KeyHash) {
        self.count_read(hash, false);
        let state = self.segments.read(hash);
        state.entries.evictor.note_miss(hash);
        if self.is_unattended(&state.entries) {
            drop(state);
            self.lock(hash).expire_block();
        }
    }

    /// The exact read of a live value, stale or not. It counts nothing.
    #[inline(never)]
    pub(crate) fn get_if_live<Q>(&self, probe: &Probe<'_, K, Q>) -> Option<(V, Stamp)>
    where
        Q: Equivalent<K> + ?Sized,
    {
        let mut bell = self.context.alarm.reload_bell();
        let state = self.segments.read(probe.hash);
        let (entries, bucket, now) = (&state.entries, state.entries.find(probe)?, self.now());
        match self.serve_if_fresh(entries, bucket, now) {
            Ok((value, is_hastened)) => {
                let stamp = self.stamp(entries, bucket, now);
                drop(state);
                if is_hastened {
                    self.lock(probe.hash).reschedule(probe.hash);
                }
                return Some((value, stamp));
            }
            Err(NoHit::Unsure) => drop(state),
            Err(_) => return None,
        }
        let mut locked = self.lock(probe.hash);
        match locked.read(probe, &mut bell.is_wanted)? {
            Read::Value(value, bucket) => Some((value, locked.stamp(bucket))),
            _ => None,
        }
    }

    /// Visits the key's live value, and counts no access. The visitor is also given
    /// the value's age, and its time left if it expires.
    pub(crate) fn peek<Q: Equivalent<K> + ?Sized, R>(
        &self,
        probe: &Probe<'_, K, Q>,
        visit: impl FnOnce(&V, (Duration, Option<Duration>)) -> R,
    ) -> Option<R> {
        let state = self.segments.read(probe.hash);
        let (entries, bucket) = (&state.entries, state.entries.find(probe)?);
        let (entry, now) = (entries.at(bucket), self.now());
        let value = self.live_value(entries, bucket, now)?;
        let age = Duration::from_nanos(now.saturating_sub(entry.written_at));
        let left = time_until(entries.deadline(bucket, &self.lifetimes), now);
        Some(visit(value, (age, left)))
    }

    /// Readies a value to be stored. It runs the user's code, so call it with no lock held.
    #[inline]
    pub(crate) fn measure(&self, key: &K, value: V) -> Loaded<V> {
        match self.has_measures {
            true => self.hooks.measure(key, value),
            false => Loaded::new(value),
        }
    }
}
