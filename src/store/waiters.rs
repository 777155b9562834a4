//! The record of one flight, and the callers who wait for it.
//!
//! An outcome travels to its waiters as a [`Parcel`], which hides the value's type. So nothing here is
//! generic, and it is compiled once however many cache types a program has.

use std::collections::VecDeque;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use futures::future::{Either, FutureExt, Shared};
use tokio::sync::oneshot::{self, Receiver, Sender};
use tokio::task::coop::{Unconstrained, unconstrained};
use tokio::time::Instant;

use super::journal::Mark;
use crate::clock::tokio_now;
use crate::context::CacheContext;
use crate::entry::Wishes;
use crate::error::{Error, ErrorKind, catch};
use crate::jobs::{Job, Wait, Waitlist};
use crate::key::KeyHash;
use crate::outcome::{Parcel, ReadKind, Reader};
use crate::runtime::Reminder;
use crate::settings::Settings;

/// Names a flight, even after it has moved to another segment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct FlightId {
    pub hash: KeyHash,
    /// Of two flights of one key, the one that began later has the higher number.
    pub number: u64,
}

impl FlightId {
    /// Where the flight is filed once it is detached. Many flights of one key can be, so they must not
    /// share a hash.
    pub(super) fn detached_hash(self) -> u64 {
        self.hash.wide() ^ self.number.wrapping_mul(0x9E37_79B9_7F4A_7C15)
    }
}

/// Whether a flight's value is still to be stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Phase {
    /// The key has no live value.
    Loading,
    /// The key had a live value when this began, or has since been given one by an older load.
    Reloading,
    /// `invalidate_if` is judging this reload by its entry, so it counts only while that lives.
    ReloadingIfKept,
    /// A newer flight of the key has started, so nobody joins this one. Its value is still stored,
    /// unless a newer one, or a write, comes first.
    Superseded,
    Detached,
}

/// Who is running a flight.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Runner {
    /// The cache, which sees it through whatever its callers do.
    Cache,
    /// One of its callers, who may leave at any time.
    Caller,
    /// Nobody. It has been offered to a waiter, who has yet to be polled.
    Offered(OpenTo),
    /// It is no load, but an `update` in progress, which needs to know if a write detaches it.
    Update,
}

/// Which newcomers may take an offer before the waiter to whom it was made.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum OpenTo {
    Nobody,
    AllButInits,
    Anyone,
}

impl OpenTo {
    /// For an offer that has just been made to `waiter`.
    pub(crate) fn besides(waiter: &Reader) -> Self {
        if waiter.retries > 0 {
            // One who has waited in vain before is not to be passed again.
            Self::Nobody
        } else if waiter.runs_init() {
            Self::Anyone
        } else {
            // The waiter's load is sure to be seen through, and an `init` could be dropped again.
            Self::AllButInits
        }
    }

    pub(crate) fn includes(self, newcomer: &Reader) -> bool {
        self == Self::Anyone || self == Self::AllButInits && !newcomer.runs_init()
    }
}

/// A key that is being loaded, but for the key itself.
pub(crate) struct Flight {
    /// The parts of its id are kept apart, so that with a small key it fits in a cache line.
    pub hash: KeyHash,
    pub number: u64,
    pub phase: Phase,
    pub runner: Runner,
    /// The key had no entry and no flight when it began. While it is `Loading`, nothing can give the key one.
    pub began_vacant: bool,
    /// The job that the waiters wait for.
    pub job: Job,
    pub audience: Audience,
}

/// The ways to a flight's waiters.
#[derive(Default)]
pub(crate) struct Audience {
    /// The caller who started the flight, once that has to wait. A channel to itself is cheaper than a
    /// shared one.
    leader: Option<Sender<Parcel>>,
    pub company: Option<Box<Company>>,
}

/// It is outside Tokio's budget, which a caller who blocks its thread could wait for in vain.
type ParcelReceiver = Unconstrained<Receiver<Parcel>>;

/// What a flight needs only if others join it, or if an option asks for it.
#[derive(Default)]
pub(crate) struct Company {
    /// The one future that all who join await. It is made for the first of them.
    joiners: Option<(Sender<Parcel>, Shared<ParcelReceiver>)>,
    /// Made if the waiters matter to a limit on loads, or are jobs themselves.
    waitlist: Option<Arc<Waitlist>>,
    /// In the order in which they are to be offered the flight.
    standbys: VecDeque<Standby>,
    /// Set while an offer lies untaken, to pass it on.
    pub grace: Option<Reminder>,
    /// Set if waiters stop waiting after a time.
    pub started_at: Option<Instant>,
    /// It has superseded a flight that was overdue.
    pub is_second_try: bool,
    /// Set in a cache with tags, for the tags invalidated since the flight began.
    pub tag_mark: Option<Mark>,
    /// Set if a call of `entry` waits for it. They are those of the caller who leads it.
    pub wishes: Option<Wishes>,
}

/// A waiter that may have to run the load itself: because the caller who is running it leaves, or
/// because it ends in a way that this waiter cannot return.
pub(crate) struct Standby {
    pub reader: Reader,
    pub offer: Sender<FlightId>,
}

/// What comes of a reader finding that its key has a flight.
pub(crate) enum Meeting {
    Joined(Seat),
    /// The flight is on offer, and the reader may take it.
    TakeOver,
    /// It has gone on for so long that `stale_if_slow` lets the reader have the expired value.
    Slow,
    /// It is of no use to the reader, who is to start another.
    Superseded {
        was_overdue: bool,
    },
    /// The same, and its value must not be stored.
    Unwanted,
}

/// A waiter's place on a flight, as it is made under the lock.
pub(crate) struct Seat {
    parcel: Either<ParcelReceiver, Shared<ParcelReceiver>>,
    waitlist: Option<Arc<Waitlist>>,
    pub offer: Option<Receiver<FlightId>>,
    pub terms: Terms,
}

/// What a waiter has to watch for, besides its flight's outcome and an offer.
#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) struct Terms {
    /// When it is to stop waiting for a caller's `init`, and load for itself.
    pub overdue_at: Option<Instant>,
    /// When it will have waited for `init`s for one `load_timeout` in all.
    pub patience_ends: Option<Instant>,
    /// When `stale_if_slow` lets it have the expired value.
    pub slow_at: Option<Instant>,
    /// A tag was invalidated between the start of the flight and its arrival.
    pub is_late: bool,
}

pub(crate) fn earliest(first: Option<Instant>, second: Option<Instant>) -> Option<Instant> {
    first.into_iter().chain(second).min()
}

/// A caller's wait for a flight's parcel.
pub(crate) struct Delivery {
    parcel: Either<ParcelReceiver, Shared<ParcelReceiver>>,
    wait: Option<Wait>,
}

impl Flight {
    #[inline]
    pub(crate) fn id(&self) -> FlightId {
        let (hash, number) = (self.hash, self.number);
        FlightId { hash, number }
    }

    pub(crate) fn company(&mut self) -> &mut Company {
        self.audience.company.get_or_insert_default()
    }

    /// Notes what the caller who has started the flight, or taken it over, asks of it.
    pub(crate) fn lead(&mut self, reader: &Reader) {
        let wishes = &mut self.company().wishes;
        *wishes = reader.wishes.or(wishes.map(|_| Wishes::default()));
    }

    /// Whether a reader of its key would join it, given that it is not detached.
    #[inline]
    pub(crate) fn is_joinable(&self) -> bool {
        self.runner != Runner::Update && self.phase != Phase::Superseded
    }

    pub(crate) fn is_on_offer(&self) -> bool {
        matches!(self.runner, Runner::Offered(_))
    }

    /// Decides what a reader of this flight's key is to do. The key may have a live value, if the reader
    /// is a refresh, or else an expired one to fall back on.
    pub(crate) fn meet(
        &mut self,
        context: &CacheContext,
        reader: &Reader,
        (has_value, has_fallback): (bool, bool),
    ) -> Meeting {
        match (self.phase, self.runner) {
            // A reload that has outlived its entry may never return, so a miss does not wait for it.
            (Phase::Reloading, _) if !has_value => return self.make_way(false),
            (Phase::ReloadingIfKept, _) if !has_value => return Meeting::Unwanted,
            (Phase::Loading, Runner::Offered(open_to))
                if open_to.includes(reader)
                    && (!reader.may_decline() || self.company().grace.is_none()) =>
            {
                return Meeting::TakeOver;
            }
            _ => {}
        }
        let terms = self.terms_for(context, reader, has_fallback);
        let has_passed = |time: Option<Instant>| time.is_some_and(|time| time <= tokio_now());
        if has_passed(terms.overdue_at) {
            return self.make_way(true);
        } else if has_passed(terms.slow_at) {
            return Meeting::Slow;
        } else if terms.is_late && reader.kind == ReadKind::GetOnce {
            return self.make_way(false);
        }

        let may_have_to_load = self.runner != Runner::Cache || reader.runs_init();
        let (seat, company) = (self.seat_joiner(&context.settings), self.company());
        company.wishes = company.wishes.or(reader.wishes.map(|_| Wishes::default()));
        let offer = may_have_to_load.then(|| company.stand_by(reader));
        Meeting::Joined(Seat {
            offer,
            terms,
            ..seat
        })
    }

    /// A place for one who only waits for the outcome.
    pub(crate) fn seat_joiner(&mut self, settings: &Settings) -> Seat {
        let (waitlist, company) = (self.waitlist(settings), self.company());
        let (_, parcel) = company.joiners.get_or_insert_with(|| {
            let (sender, receiver) = oneshot::channel();
            (sender, unconstrained(receiver).shared())
        });
        Seat {
            parcel: Either::Right(parcel.clone()),
            waitlist,
            offer: None,
            terms: Terms::default(),
        }
    }

    fn terms_for(&mut self, context: &CacheContext, reader: &Reader, has_fallback: bool) -> Terms {
        let started_at = self.company().started_at;
        let mut terms = Terms {
            is_late: (self.company().tag_mark.as_ref()).is_some_and(|mark| mark.is_outdated()),
            patience_ends: reader.patience_ends,
            ..Terms::default()
        };
        if self.runner != Runner::Cache
            && let Some(timeout) = context.load_timeout()
        {
            let after_timeout = |time: Option<Instant>| time?.checked_add(timeout);
            if reader.runs_init() {
                // One `init` would only queue behind another, so it does not count that one's time in the
                // queue. If it did, a long queue would keep a busy key from ever being stored.
                terms.overdue_at = after_timeout(self.job.admitted_at().or(started_at));
            } else {
                // Any other read waits for one timeout in all, however many `init`s come and go.
                terms.patience_ends = terms.patience_ends.or(after_timeout(Some(tokio_now())));
                terms.overdue_at = earliest(after_timeout(started_at), terms.patience_ends);
            }
        }
        let patience = context.settings.stale_if_slow.filter(|_| has_fallback);
        terms.slow_at = patience.and_then(|patience| started_at?.checked_add(patience));
        terms
    }

    fn make_way(&mut self, was_overdue: bool) -> Meeting {
        self.phase = Phase::Superseded;
        Meeting::Superseded { was_overdue }
    }

    /// The place of the caller who started the flight.
    pub(crate) fn seat_leader(&mut self, settings: &Settings) -> Seat {
        let (sender, receiver) = oneshot::channel();
        self.audience.leader = Some(sender);
        Seat {
            parcel: Either::Left(unconstrained(receiver)),
            waitlist: self.waitlist(settings),
            offer: None,
            terms: Terms::default(),
        }
    }

    /// The flight's waitlist, if it matters to anything that the caller waits.
    fn waitlist(&mut self, settings: &Settings) -> Option<Arc<Waitlist>> {
        (settings.max_concurrent_loads.is_some() || Job::is_current()).then(|| {
            let company = self.audience.company.get_or_insert_default();
            let new = || Waitlist::new(self.job.clone());
            company.waitlist.get_or_insert_with(new).clone()
        })
    }

    /// Names the job that is now to answer the waiters. It must not have started.
    pub(crate) fn reassign(&mut self, job: Job) {
        if let Some(waitlist) = self.audience.waitlist() {
            waitlist.reassign(job.clone());
        }
        self.job = job;
    }

    /// Parts a flight that goes on from those who have joined it so far, and perhaps from its leader.
    pub(crate) fn release(&mut self, includes_leader: bool) -> Audience {
        let Audience { leader, company } = &mut self.audience;
        let mut released = Box::<Company>::default();
        released.joiners = company.as_mut().and_then(|it| it.joiners.take());
        Audience {
            leader: leader.take_if(|_| includes_leader),
            company: Some(released),
        }
    }

    /// Takes out the standby that has waited longest, of those that are sure to be able to load if there
    /// are any. It is `None` too if the flight's value would not be stored.
    pub(crate) fn next_standby(&mut self) -> Option<Standby> {
        let company = (self.audience.company.as_mut()).filter(|_| self.phase == Phase::Loading)?;
        let standbys = &mut company.standbys;
        while standbys.front()?.offer.is_closed() {
            standbys.pop_front();
        }
        let is_able = |next: &Standby| next.reader.can_load() && !next.offer.is_closed();
        standbys.remove(standbys.iter().position(is_able).unwrap_or(0))
    }
}

impl Company {
    fn stand_by(&mut self, reader: &Reader) -> Receiver<FlightId> {
        let standbys = &mut self.standbys;
        // Waiters that have left are cleared out only when the queue is full, which keeps that O(1).
        if standbys.len() == standbys.capacity() {
            standbys.retain(|standby| !standby.offer.is_closed());
            standbys.reserve(standbys.len());
        }
        let ((offer, receiver), reader) = (oneshot::channel(), *reader);
        match reader.was_passed {
            true => standbys.push_front(Standby { reader, offer }),
            false => standbys.push_back(Standby { reader, offer }),
        }
        receiver
    }

    pub(crate) fn has_standbys(&self) -> bool {
        !self.standbys.is_empty()
    }

    /// Takes out the standby that is to load next, of those that do not accept the flight's outcome.
    pub(crate) fn standby_refusing(
        &mut self,
        accepts: &dyn Fn(&Reader) -> bool,
    ) -> Option<Standby> {
        let refuses = |next: &Standby| !next.offer.is_closed() && !accepts(&next.reader);
        let refusing = (self.standbys.iter().enumerate()).filter(|(_, next)| refuses(next));
        let rank = |(_, next): &(_, &Standby)| (next.reader.can_load(), next.reader.retries);
        let (index, _) = refusing.rev().max_by_key(rank)?;
        self.standbys.remove(index)
    }
}

impl Audience {
    /// Whether it is sure that there is nobody to tell.
    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.leader.is_none() && self.company.is_none()
    }

    pub(crate) fn is_listening(&self) -> bool {
        self.leader.as_ref().is_some_and(|it| !it.is_closed())
            || self.company.as_ref().is_some_and(|it| it.joiners.is_some())
    }

    fn waitlist(&self) -> Option<&Arc<Waitlist>> {
        self.company.as_ref()?.waitlist.as_ref()
    }

    /// Wakes the waiters, or gives `parcel` back if none is left. Only they hold it afterwards.
    pub(crate) fn tell(mut self, parcel: Parcel) -> Option<Parcel> {
        self.waitlist().into_iter().for_each(|it| it.close());
        // The flight's own copy of the shared future goes first, so that the last joiner can take the
        // value in place of cloning it. The standbys are dropped last, once they have one to wake for.
        let joiners = (self.company.as_mut()).and_then(|it| Some(it.joiners.take()?.0));
        match (self.leader.take(), joiners) {
            (Some(leader), Some(joiners)) => match leader.send(parcel.clone()) {
                Ok(()) => {
                    // If the joiners have left, this may be what drops the value.
                    let _ = catch(|| drop(joiners.send(parcel)));
                    None
                }
                Err(_) => joiners.send(parcel).err(),
            },
            (Some(only), None) | (None, Some(only)) => only.send(parcel).err(),
            (None, None) => Some(parcel),
        }
    }
}

impl Seat {
    /// No lock may be held. It fails with `Recursive` if the flight is waiting for the caller.
    pub(crate) fn take(self, is_miss: bool) -> Result<Delivery, Error> {
        let wait = self.waitlist.map(|it| it.join(is_miss)).transpose()?;
        let parcel = self.parcel;
        Ok(Delivery { parcel, wait })
    }

    /// The same for the leader, whose flight waits for nothing that it is part of.
    pub(crate) fn take_as_leader(self) -> Delivery {
        let wait = self.waitlist.and_then(|it| it.join(false).ok());
        let parcel = self.parcel;
        Delivery { parcel, wait }
    }
}

impl Delivery {
    pub(crate) fn is_for_joiner(&self) -> bool {
        matches!(self.parcel, Either::Right(_))
    }

    /// It gives `Shutdown` if the flight was dropped with no outcome.
    pub(crate) fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Result<Parcel, Error>> {
        let parcel = ready!(self.parcel.poll_unpin(cx));
        self.wait = None;
        Poll::Ready(parcel.map_err(|_| Error::new(ErrorKind::Shutdown)))
    }
}
