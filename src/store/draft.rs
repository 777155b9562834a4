//! Deciding whether a value is to be stored, and with what deadlines. Nothing here changes the cache.
//!
//! Loads, inserts, updates, writes and restores differ only in their [`Condition`]. Most values are
//! *plain*: their condition is sure to hold, and the cache's settings give their deadline. Any other is
//! [examined](Draft::examine) first.

use super::details::{Failure, OwnTimes};
use super::entries::{Birth, Kind};
use super::hooks::Loaded;
use super::journal::Mark;
use super::segments::State;
use super::tags::Tags;
use super::waiters::{FlightId, Phase};
use crate::clock::{NEVER, Nanos, nanos, time_until};
use crate::expiry::{Expiry, Lifetimes, Spans};
use crate::key::{Key, Probe, Value};
use crate::util::column::Bucket;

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
    /// The key is known to have no entry and no other flight, so storing its value takes no search.
    pub is_vacant: bool,
    pub tag_mark: Option<&'a Mark>,
}

/// When a bulk load, a write or a restore began. Changes are noted for as long as it lives.
pub(crate) struct Moment {
    pub(super) keys: Mark,
    pub(super) tags: Option<Mark>,
    pub(super) time: Nanos,
}

/// What a snapshot says of an entry.
pub(crate) struct Restoring<'a> {
    pub began: &'a Moment,
    pub worth: u16,
    /// Its life ends no later than it would have in the cache that it came from.
    pub limits: OwnTimes,
}

/// What became of a value that was to be stored.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Stored {
    /// It took effect, even if it was too heavy or too short-lived to be kept.
    Yes,
    /// Its condition did not hold.
    No,
    /// One of its tags has been invalidated since its load began.
    TagInvalidated,
}

impl Condition<'_> {
    /// Whether it is the user's doing. That counts as an access, and wins over the key's flights.
    #[inline]
    pub(super) fn is_write(self) -> bool {
        matches!(self, Self::Always | Self::Updated(_) | Self::Written(_))
    }

    /// Whether the key is known to have no entry, and no flight that this store concerns.
    #[inline]
    pub(super) fn is_vacant(self) -> bool {
        matches!(self, Self::Failed(_)) || matches!(self, Self::Loaded(it) if it.is_vacant)
    }

    /// Whether it holds whatever the segment has, tags aside.
    #[inline]
    pub(super) fn surely_holds(self) -> bool {
        match self {
            Self::Always => true,
            Self::Loaded(it) | Self::Updated(it) => {
                matches!(it.phase, Phase::Loading | Phase::Reloading)
            }
            _ => false,
        }
    }

    /// Whether any of `tags` has been invalidated since the work behind this condition began.
    pub(super) fn is_outdated_by(self, tags: &Tags) -> bool {
        let mark = match self {
            Self::Always | Self::Failed(_) => None,
            Self::Loaded(landing) | Self::Updated(landing) => landing.tag_mark,
            Self::Written(since) | Self::Unasked(since) => since.tags.as_ref(),
            Self::Restored(restoring) => restoring.began.tags.as_ref(),
        };
        mark.is_some_and(|mark| tags.any_invalidated(mark))
    }
}

/// An entry that is about to be stored, but for its key and value.
#[derive(Clone, Copy)]
pub(super) struct Draft {
    pub birth: Birth,
    /// When it will be of no more use.
    pub removal_time: Nanos,
    pub weight: u64,
    pub cost: u64,
    /// The key's entry, and the same if that is a value that a read would return, or that this update holds.
    pub previous: Option<Bucket>,
    pub replaced: Option<Bucket>,
    pub is_write: bool,
    /// Set for a restored entry, which is charged to the budget before it is stored.
    pub worth: Option<u16>,
}

/// The settings of a cache that decide a value's deadlines.
pub(super) struct Rules<'a, K, V> {
    pub spans: &'a Spans,
    pub lifetimes: &'a Lifetimes,
    pub expiry: Option<&'a dyn Expiry<K, V>>,
    pub has_loader: bool,
}

impl Draft {
    /// Whether `condition` holds, tags aside. `is_dead` is about the key's previous entry.
    pub(super) fn is_allowed<K: Key, V>(
        &self,
        condition: Condition,
        state: &State<K, V>,
        probe: &Probe<'_, K>,
        is_dead: &dyn Fn(Bucket) -> bool,
    ) -> bool {
        let is_unchanged = |since: &Moment| !since.keys.may_have_changed(probe.hash.wide());
        match condition {
            Condition::Always | Condition::Failed(_) => true,

            Condition::Loaded(landing) | Condition::Updated(landing) => match landing.phase {
                Phase::Loading | Phase::Reloading => true,
                Phase::ReloadingIfKept => self.replaced.is_some(),
                Phase::Superseded => self.birth.kind == Kind::Value,
                Phase::Detached => false,
            },
            Condition::Written(since) => is_unchanged(since),
            Condition::Unasked(since) => {
                let is_older = |bucket| state.entries.at(bucket).written_at <= since.time;
                is_unchanged(since)
                    && self.previous.is_none_or(is_older)
                    && state.flights.joinable(probe).is_none()
            }
            Condition::Restored(restoring) => {
                is_unchanged(restoring.began)
                    && self.previous.is_none_or(is_dead)
                    && state.flights.find(probe, &|_| true).is_none()
            }
        }
    }

    /// Completes the draft of an entry that is not plain, and returns the times that are its own. `old`
    /// has those of the value that it replaces. It runs the user's `Expiry`.
    pub(super) fn examine<K: Key, V: Value>(
        &mut self,
        rules: Rules<'_, K, V>,
        (key, new): (&K, Option<&Loaded<V>>),
        old: Option<OwnTimes>,
        condition: Condition,
    ) -> OwnTimes {
        let (lifetimes, now) = (rules.lifetimes, self.birth.written_at);
        let annotations = new.and_then(|new| new.annotations.as_deref());
        let start = now.saturating_sub(annotations.map_or(0, |it| it.age));
        self.birth.written_at = self.birth.kind.written_at(start);
        self.cost = annotations.map_or(1, |it| it.cost);

        let (birth, mut times) = (self.birth, OwnTimes::NONE);
        if let Some(Loaded { value, .. }) = new {
            times.idle = match old {
                // A reload is not an access.
                Some(old) if !self.is_write => old.idle,
                _ => birth.since(now, rules.spans.after_access, lifetimes),
            };
            let lifetime = annotations.and_then(|it| it.lifetime);
            times.chosen = lifetime.map(|lifetime| birth.after(lifetime, lifetimes));
            let copy_life = annotations.and_then(|it| it.copy_life);
            times.fixed = start.saturating_add(copy_life.unwrap_or(NEVER));
            if let Some(expiry) = rules.expiry {
                let after = |life: Option<_>| birth.after(life.map_or(NEVER, nanos), lifetimes);
                // A reload does not inherit a deadline that a caller chose.
                let old = old.filter(|old| old.chosen.is_none() || self.is_write);
                let old_deadline = old.map(|old| old.chosen.unwrap_or(old.custom));
                times.custom = match old_deadline.map(|it| (it, time_until(it, now))) {
                    _ if lifetime.is_some() => NEVER,
                    Some((deadline, left)) => match expiry.expire_after_update(key, value, left) {
                        // A deadline that is carried over was jittered once already.
                        lifetime if lifetime == left => deadline,
                        lifetime => after(lifetime),
                    },
                    None => after(expiry.expire_after_create(key, value)),
                };
                if rules.has_loader {
                    times.refresh = expiry.refresh_after(key, value).map(Some).map(after);
                }
                // If a value that has just been reloaded is due again at once, every read would reload it.
                if matches!(condition, Condition::Loaded(it) if it.phase != Phase::Loading)
                    && times.refresh.is_some_and(|time| time <= now)
                {
                    times.refresh = Some(now.saturating_add(lifetimes.refresh_backoff.after(1)));
                }
            }
        }
        if let Condition::Restored(restoring) = condition {
            self.worth = Some(restoring.worth);
            let age = rules.expiry.map(|_| now - birth.written_at);
            times = restoring.limit(times, age, birth.deadline(rules.spans, lifetimes));
        }
        let deadline = times.deadline(birth.deadline(rules.spans, lifetimes));
        self.removal_time = match self.worth {
            // It is not restored only to be a fallback.
            Some(_) if deadline <= now => now,
            _ => birth.removal_time(deadline, lifetimes),
        };
        times
    }
}

impl Restoring<'_> {
    /// Cuts the `times` that this cache gives the entry down to those that it had. A saved deadline that
    /// this cache's reads would not move becomes a fixed one. `age` is given if there is an `Expiry`.
    fn limit(&self, mut times: OwnTimes, age: Option<Nanos>, by_settings: Nanos) -> OwnTimes {
        let saved = self.limits;
        times.fixed = saved.fixed;
        match times.idle {
            NEVER => times.fixed = times.fixed.min(saved.idle),
            _ => times.idle = times.idle.min(saved.idle),
        }
        match age {
            None => times.fixed = times.fixed.min(saved.custom),
            // Reads may have extended it, so it is limited to a lifetime that starts now.
            Some(age) if saved.custom != NEVER => {
                times.custom = saved.custom.min(times.custom.saturating_add(age));
            }
            Some(_) => {}
        }
        if times.fixed >= by_settings {
            times.fixed = NEVER;
        }
        times
    }
}
