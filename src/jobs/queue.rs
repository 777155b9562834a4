//! Which queued loader call gets the next permit.
//!
//! Calls wait in lanes, by who is waiting for them. A lane is served in order of arrival, until that
//! fails: under lasting overload the oldest call has always spent nearly all its time in the queue, so
//! it would be cut off in mid-load, and so would every call after it. Once a lane has lost a few calls
//! without draining, it serves its newest call, which has the most time left, until it does drain. This
//! is the adaptive LIFO of Ben Maurer's "Fail at Scale" (ACM Queue, 2015). As in CoDel, it is a standing
//! queue that counts as overload, and not a burst.
//!
//! A call that has less time left than any recent call took is passed over, even if a permit is free.
//! It stays queued until its timeout, in case the source gets faster. A call that finds a permit free
//! on arrival never comes here, so a wrong estimate cannot keep the source idle for long.

use std::collections::BTreeSet;
use std::time::Duration;

use tokio::time::Instant;

use super::graph::Demand;

/// What a call was started for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Purpose {
    /// A load that runs in its caller. It cannot be refused, and has no deadline.
    InCaller,
    Miss,
    Refresh,
    /// A reload in the background.
    Reload,
}

/// Earlier lanes are served first, but for the first two, which share the order of arrival.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Lane {
    InCaller,
    Miss,
    Refresh,
    Reload,
    /// Calls whose callers have all left.
    Abandoned,
}

const LANES: usize = Lane::Abandoned as usize + 1;

impl Lane {
    pub(super) fn of(purpose: Purpose, demand: Demand) -> Self {
        match purpose {
            Purpose::InCaller => Self::InCaller,
            Purpose::Reload if demand.waiters == 0 => Self::Reload,
            _ if demand.waiters == 0 => Self::Abandoned,
            _ if purpose == Purpose::Miss || demand.has_miss => Self::Miss,
            _ => Self::Refresh,
        }
    }
}

/// What keeps the later lanes from starving: each lane, its patience and its spacing.
///
/// A lane goes next once `patience` calls have gone ahead of it. It also goes next if its call would
/// soon be out of time, but only once in `spacing` permits.
const ALLOWANCES: [(Lane, u32, u32); 3] = [
    (Lane::Refresh, 8, 4),
    (Lane::Reload, 8, 4),
    (Lane::Abandoned, 16, 16),
];

/// How many calls' run times the estimate is drawn from.
const RECENT_CALLS: usize = 4;

/// This many losses show that a lane is overloaded, and not merely unlucky.
const OVERLOAD_LOSSES: u32 = 4;

/// A call's place in a lane. All have the same timeout, so this is the order in which they were asked.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Place {
    pub deadline: Option<Instant>,
    /// It is also the call's number in the limiter.
    pub arrival: u64,
}

#[derive(Default)]
struct LaneState {
    calls: BTreeSet<Place>,
    /// How often a call has been cut off or passed over, since the lane last had none that could go.
    losses: u32,
    /// Permits given to other lanes while this one had a call ready.
    overtaken: u32,
    /// Permits given to other lanes since this one last had one.
    since_served: u32,
}

#[derive(Default)]
pub(super) struct Lanes {
    lanes: [LaneState; LANES],
    pub timeout: Option<Duration>,
    /// How long the last few calls ran, newest last. Zero stands for no call.
    run_times: [Duration; RECENT_CALLS],
    has_succeeded: bool,
    /// How many misses in a row have outlasted their callers.
    late_calls: u32,
}

impl Lanes {
    pub(super) fn new(timeout: Option<Duration>) -> Self {
        Self {
            timeout,
            ..Self::default()
        }
    }

    pub(super) fn insert(&mut self, lane: Lane, place: Place) {
        self.lanes[lane as usize].calls.insert(place);
    }

    pub(super) fn remove(&mut self, lane: Lane, place: Place) {
        let lane = &mut self.lanes[lane as usize];
        lane.calls.remove(&place);
        if lane.calls.is_empty() {
            lane.overtaken = 0;
        }
    }

    /// The numbers of the queued calls that run in their callers, oldest first.
    pub(super) fn in_caller(&self) -> impl Iterator<Item = u64> {
        let calls = self.lanes[Lane::InCaller as usize].calls.iter();
        calls.map(|place| place.arrival)
    }

    pub(super) fn len(&self) -> usize {
        self.lanes.iter().map(|lane| lane.calls.len()).sum()
    }

    /// The number of the call that should get a free permit. The caller removes it. `now` is given if
    /// there is a timeout.
    pub(super) fn choose(&mut self, now: Option<Instant>) -> Option<u64> {
        let needed = self.run_times.into_iter().min().unwrap_or_default();
        // A call needs some time, even if recent ones took none that could be measured.
        let least_time = needed.max(Duration::from_nanos(1));
        let least_deadline = now.and_then(|now| now.checked_add(least_time));
        let mut ready = self.lanes.each_mut().map(|lane| lane.next(least_deadline));

        let is_urgent = |place: Place| match (place.deadline, now, self.timeout) {
            (Some(at), Some(now), Some(limit)) => (at - now).saturating_sub(needed) <= limit / 2,
            _ => false,
        };
        let due = ALLOWANCES.iter().find_map(|&(lane, patience, spacing)| {
            let (place, state) = (ready[lane as usize]?, &self.lanes[lane as usize]);
            let is_spaced = state.since_served >= spacing;
            (state.overtaken >= patience || is_spaced && is_urgent(place)).then_some(lane as usize)
        });

        // A load in the caller cannot time out, so newer misses must not keep it waiting for ever.
        let oldest_miss = self.lanes[Lane::Miss as usize].calls.first();
        if let (Some(miss), Some(_)) = (oldest_miss, ready[Lane::Miss as usize]) {
            ready[Lane::InCaller as usize].take_if(|place| place.arrival > miss.arrival);
        }

        let chosen = due.or_else(|| ready.iter().position(Option::is_some))?;
        for (number, lane) in self.lanes.iter_mut().enumerate() {
            let (is_other, is_ready) = (number != chosen, ready[number].is_some());
            let count = |count: u32, goes_on| if goes_on { count.saturating_add(1) } else { 0 };
            lane.since_served = count(lane.since_served, is_other);
            lane.overtaken = count(lane.overtaken, is_other && is_ready);
        }
        ready[chosen].map(|place| place.arrival)
    }

    /// Notes a call that succeeded.
    pub(super) fn succeeded(&mut self, run_time: Duration) {
        if !std::mem::replace(&mut self.has_succeeded, true) {
            self.run_times.fill(run_time);
        }
        self.record(run_time);
    }

    /// Notes a call that waited in `lane`, and was then cut off by its timeout.
    pub(super) fn timed_out(&mut self, lane: Lane, run_time: Duration) {
        self.lanes[lane as usize].add_losses(1);
        // It needed longer than it had, by an unknown amount. Without this, a source that has become
        // slower could be sent one hopeless call after another, and never show its new speed.
        self.record(run_time.saturating_add(run_time / 8));
    }

    /// Notes whether a miss that had queued still had a caller when it ended. Callers may have a
    /// shorter timeout of their own, and then the order of arrival serves none of them.
    pub(super) fn miss_ended(&mut self, is_awaited: bool) {
        self.late_calls = match is_awaited {
            true => 0,
            false => self.late_calls.saturating_add(1),
        };
        if self.late_calls >= OVERLOAD_LOSSES {
            self.lanes[Lane::Miss as usize].add_losses(OVERLOAD_LOSSES);
        }
    }

    fn record(&mut self, run_time: Duration) {
        self.run_times.rotate_left(1);
        self.run_times[RECENT_CALLS - 1] = run_time;
    }
}

impl LaneState {
    /// The call that this lane would send next, of those whose deadline is no earlier than `least`.
    fn next(&mut self, least: Option<Instant>) -> Option<Place> {
        let oldest = self.calls.first().and_then(|place| place.deadline);
        let deadline = least.filter(|&least| oldest.is_some_and(|oldest| oldest < least));
        self.add_losses(deadline.is_some().into());

        let arrival = 0;
        let mut in_time = self.calls.range(Place { deadline, arrival }..);
        let call = match self.losses >= OVERLOAD_LOSSES {
            true => in_time.next_back(),
            false => in_time.next(),
        };
        if call.is_none() {
            self.losses = 0;
        }
        call.copied()
    }

    fn add_losses(&mut self, count: u32) {
        self.losses = self.losses.saturating_add(count);
    }
}
