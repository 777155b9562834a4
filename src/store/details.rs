//! What only some entries or some caches need, kept beside the table by bucket.
//!
//! Each array is made when an entry first has something to put in it. Nothing here depends on the key
//! and value types, so it is compiled once.

use std::collections::BTreeMap;

use foldhash::HashMap;
use tracing::Span;

use super::tags::Tags;
use crate::clock::{NEVER, Nanos};
use crate::error::Error;
use crate::expiry::Spans;
use crate::util::column::{Bucket, Column};

/// In the columns of refresh times and chosen deadlines: the cache's settings decide.
const BY_SETTINGS: Nanos = 0;

/// The times that are kept for an entry, and not computed from the time of its write.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct OwnTimes {
    /// The end of the life that a restored entry or a shared copy had left.
    pub fixed: Nanos,
    /// The deadline of `expire_after_access`.
    pub idle: Nanos,
    /// The deadline that the user's `Expiry` chose.
    pub custom: Nanos,
    /// The refresh time that the user's `Expiry` chose.
    pub refresh: Option<Nanos>,
    /// The deadline that a caller chose, in place of those of `expire_after_write` and the `Expiry`.
    pub chosen: Option<Nanos>,
}

impl OwnTimes {
    pub(crate) const NONE: Self = Self {
        fixed: NEVER,
        idle: NEVER,
        custom: NEVER,
        refresh: None,
        chosen: None,
    };

    /// The deadline that no read moves, given that of the cache's settings.
    #[inline]
    pub(crate) fn fixed_deadline(&self, by_settings: Nanos) -> Nanos {
        self.fixed.min(self.chosen.unwrap_or(by_settings))
    }

    #[inline]
    pub(crate) fn deadline(&self, by_settings: Nanos) -> Nanos {
        (self.fixed_deadline(by_settings).min(self.idle)).min(self.custom)
    }
}

/// Which of the times that reads move a cache has. A read cannot make a column longer, so these columns
/// cover every entry.
#[derive(Clone, Copy, Default)]
pub(super) struct SlidingTimes {
    pub custom: bool,
    pub last_read: bool,
}

/// A key's run of failed loads, under `failure_backoff`.
#[derive(Clone)]
pub(crate) struct Failure {
    pub error: Error,
    pub count: u32,
    /// Until this time, reads get the error without a load.
    pub retry_at: Nanos,
}

/// What is known of a value that a read has found due for a refresh.
#[derive(Default)]
pub(crate) struct Staleness {
    /// Until this time reads leave it alone, since its reload is arranged or is backing off.
    pub quiet_until: Nanos,
    /// The reloads that have failed in a row.
    pub failures: u32,
    /// Its number in the queue of reloads.
    arrival: Option<u64>,
}

/// An update's hold on the value that it was given, which keeps that from being evicted or swept.
#[derive(Clone, Copy)]
pub(crate) struct Hold {
    /// The number of the update's flight.
    pub update: u64,
    /// The entry's weight, if it has been chosen for eviction. It then weighs nothing until the hold ends.
    pub waived: u64,
}

/// The few entries that are stale, failing or being updated. A note goes when its entry changes, so there are never
/// more of them than entries.
#[derive(Default)]
pub(crate) struct Notes {
    pub failures: HashMap<Bucket, Failure>,
    pub stale: HashMap<Bucket, Staleness>,
    pub holds: HashMap<Bucket, Hold>,
    /// In order of arrival, each with the span of the read that queued it.
    reloads: BTreeMap<u64, (Bucket, Span)>,
    arrivals: u64,
    /// The arrivals up to this one no longer have their spans.
    spans_released: u64,
}

/// What a note held. Its destructor runs the user's code, so it is dropped after the lock is released.
pub(super) type SpentNote = (Option<Span>, Option<Failure>);

impl Notes {
    /// Queues a reload, unless one is queued already.
    pub(crate) fn queue_reload(&mut self, bucket: Bucket, reader: impl FnOnce() -> Span) {
        let stale = self.stale.entry(bucket).or_default();
        if stale.arrival.is_none() {
            self.arrivals += 1;
            self.reloads.insert(self.arrivals, (bucket, reader()));
            stale.arrival = Some(self.arrivals);
        }
    }

    pub(crate) fn next_reload(&mut self) -> Option<(Bucket, Span)> {
        let (_, (bucket, reader)) = self.reloads.pop_first()?;
        self.stale.get_mut(&bucket)?.arrival = None;
        Some((bucket, reader))
    }

    /// The span is the caller's to drop, after the lock.
    pub(crate) fn cancel_reload(&mut self, bucket: Bucket) -> Option<Span> {
        let arrival = self.stale.get_mut(&bucket)?.arrival.take()?;
        self.reloads.remove(&arrival).map(|(_, reader)| reader)
    }

    /// Takes the spans of the queued reloads, for the caller to drop after the lock.
    pub(crate) fn take_spans(&mut self) -> Vec<Span> {
        let first = std::mem::replace(&mut self.spans_released, self.arrivals) + 1;
        let queued = self.reloads.range_mut(first..);
        let take = |(_, (_, span)): (_, &mut (_, Span))| std::mem::replace(span, Span::none());
        queued.map(take).collect()
    }

    #[cfg(test)]
    pub(crate) fn queued(&self) -> Vec<Bucket> {
        self.reloads.values().map(|&(bucket, _)| bucket).collect()
    }
}

#[derive(Default)]
#[repr(C)]
pub(crate) struct Details {
    /// Whether any entry has had a time of its own other than an idle deadline.
    pub has_own_times: bool,
    /// Whether any column or note is in use.
    is_used: bool,
    sliding: SlidingTimes,
    pub spans: Spans,
    pub idle_deadlines: Column<NEVER>,
    pub custom_deadlines: Column<NEVER>,
    /// When each value was last read, or zero. It ranks soft values.
    pub last_reads: Column<0>,
    fixed_deadlines: Column<NEVER>,
    /// Each is one more than its deadline, as far as that goes.
    chosen_deadlines: Column<BY_SETTINGS>,
    refresh_times: Column<BY_SETTINGS>,
    /// Zero for a value whose version nobody has asked for.
    versions: Column<0>,
    last_version: u64,
    tags: Vec<Tags>,
    pub notes: Option<Box<Notes>>,
}

impl Details {
    pub(super) fn new(sliding: SlidingTimes, spans: Spans) -> Self {
        Self {
            sliding,
            spans,
            ..Self::default()
        }
    }

    /// Details for the same cache, with no entries.
    pub(super) fn blank(&self) -> Self {
        Self {
            last_version: self.last_version,
            ..Self::new(self.sliding, self.spans)
        }
    }

    #[inline]
    pub(crate) fn times(&self, bucket: Bucket) -> OwnTimes {
        OwnTimes {
            fixed: self.fixed_deadlines.get(bucket),
            idle: self.idle_deadlines.get(bucket),
            custom: self.custom_deadlines.get(bucket),
            refresh: Some(self.refresh_times.get(bucket)).filter(|&time| time != BY_SETTINGS),
            chosen: match self.chosen_deadlines.get(bucket) {
                NEVER => Some(NEVER),
                time => time.checked_sub(1),
            },
        }
    }

    #[inline]
    pub(crate) fn tags(&self, bucket: Bucket) -> Option<&Tags> {
        self.tags.get(bucket as usize)
    }

    /// A number that is different after any change to the entry, and that survives a rebuild.
    pub(crate) fn version(&mut self, bucket: Bucket) -> u64 {
        if self.versions.get(bucket) == 0 {
            (self.last_version, self.is_used) = (self.last_version + 1, true);
            self.versions.set(bucket, self.last_version);
        }
        self.versions.get(bucket)
    }

    pub(crate) fn failure(&self, bucket: Bucket) -> Option<&Failure> {
        self.notes.as_ref()?.failures.get(&bucket)
    }

    pub(crate) fn staleness(&self, bucket: Bucket) -> Option<&Staleness> {
        self.notes.as_ref()?.stale.get(&bucket)
    }

    #[inline]
    pub(crate) fn hold(&self, bucket: Bucket) -> Option<Hold> {
        self.notes.as_ref()?.holds.get(&bucket).copied()
    }

    pub(crate) fn end_hold(&mut self, bucket: Bucket) {
        if let Some(notes) = &mut self.notes {
            notes.holds.remove(&bucket);
            if notes.stale.is_empty() && notes.failures.is_empty() && notes.holds.is_empty() {
                self.notes = None;
            }
        }
    }

    pub(crate) fn notes_mut(&mut self) -> &mut Notes {
        self.is_used = true;
        self.notes.get_or_insert_default()
    }

    pub(crate) fn has_reloads(&self) -> bool {
        self.notes.as_ref().is_some_and(|it| !it.reloads.is_empty())
    }

    /// Whether [`forget`](Self::forget) has anything to do.
    #[inline]
    pub(super) fn is_used(&self) -> bool {
        self.is_used
    }

    /// Sets the details of a value that has just been stored.
    pub(super) fn write(&mut self, bucket: Bucket, times: &OwnTimes, last_read: Nanos, tags: Tags) {
        self.set_times(bucket, times);
        if self.sliding.last_read {
            self.last_reads.reserve_and_set(bucket, last_read);
        }
        if !tags.is_empty() {
            let length = (self.tags.len()).max((bucket as usize + 1).next_power_of_two());
            self.tags.reserve_exact(length - self.tags.len());
            self.tags.resize_with(length, Tags::default);
            self.tags[bucket as usize] = tags;
        }
    }

    pub(super) fn set_times(&mut self, bucket: Bucket, times: &OwnTimes) {
        self.is_used = true;
        self.has_own_times |=
            times.fixed.min(times.custom) != NEVER || times.refresh.or(times.chosen).is_some();
        let chosen = times.chosen.map(|time| time.saturating_add(1));
        (self.chosen_deadlines).set(bucket, chosen.unwrap_or(BY_SETTINGS));
        self.fixed_deadlines.set(bucket, times.fixed);
        self.idle_deadlines.set(bucket, times.idle);
        let refresh = times.refresh.map(|time| time.max(BY_SETTINGS + 1));
        (self.refresh_times).set(bucket, refresh.unwrap_or(BY_SETTINGS));
        if self.sliding.custom {
            self.custom_deadlines.reserve_and_set(bucket, times.custom);
        }
    }

    /// Clears the details of a value that is leaving, and gives back its tags and its notes.
    pub(super) fn forget(&mut self, bucket: Bucket) -> (Tags, Option<SpentNote>) {
        // A plain value may be next in this bucket, and writes no details. A cache that uses any of the
        // other columns has no plain values.
        self.fixed_deadlines.set(bucket, NEVER);
        self.chosen_deadlines.set(bucket, BY_SETTINGS);
        self.versions.set(bucket, 0);
        let tags = self.tags.get_mut(bucket as usize).map(std::mem::take);
        let mut spent = None;
        if let Some(notes) = &mut self.notes {
            let (reader, failure) = (notes.cancel_reload(bucket), notes.failures.remove(&bucket));
            spent = (reader.is_some() || failure.is_some()).then_some((reader, failure));
            notes.stale.remove(&bucket);
            self.end_hold(bucket);
        }
        (tags.unwrap_or_default(), spent)
    }

    /// Goes on numbering from where `donor` is, so that no version comes round again, and so that
    /// the reloads that are adopted from it keep their order, behind those of any earlier donor.
    pub(super) fn prepare_to_adopt(&mut self, donor: &Self, earlier_arrivals: u64) {
        self.last_version = self.last_version.max(donor.last_version);
        if let Some(notes) = &donor.notes {
            self.notes_mut().arrivals = earlier_arrivals + notes.arrivals;
        }
    }

    pub(super) fn arrivals(&self) -> u64 {
        self.notes.as_ref().map_or(0, |notes| notes.arrivals)
    }

    /// Takes over the details of an entry that was in the bucket `old` of `donor`'s table.
    #[inline]
    pub(super) fn adopt(&mut self, bucket: Bucket, donor: &mut Self, old: Bucket, earlier: u64) {
        if donor.is_used {
            self.adopt_columns(bucket, donor, old, earlier);
        }
    }

    fn adopt_columns(&mut self, bucket: Bucket, donor: &mut Self, old: Bucket, earlier: u64) {
        let tags = donor.tags.get_mut(old as usize).map(std::mem::take);
        let (times, last_read) = (donor.times(old), donor.last_reads.get(old));
        self.write(bucket, &times, last_read, tags.unwrap_or_default());
        self.versions.set(bucket, donor.versions.get(old));
        let Some(old_notes) = &mut donor.notes else {
            return;
        };
        let notes = self.notes_mut();
        let failure = old_notes.failures.remove(&old);
        notes.failures.extend(failure.map(|it| (bucket, it)));
        let hold = old_notes.holds.remove(&old);
        notes.holds.extend(hold.map(|it| (bucket, it)));
        if let Some(mut stale) = old_notes.stale.remove(&old) {
            if let Some(arrival) = &mut stale.arrival
                && let Some((_, reader)) = old_notes.reloads.remove(arrival)
            {
                *arrival += earlier;
                notes.reloads.insert(*arrival, (bucket, reader));
            }
            notes.stale.insert(bucket, stale);
        }
    }
}
