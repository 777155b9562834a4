//! Misses and reloads of a cache that has a shared tier.
//!
//! A shared load asks Redis for its keys. A usable copy answers its key at once. The keys whose lease
//! it gets go to the source, and come back by way of [`fill`](super::fill). For keys that another
//! process is loading it asks again, until there is a copy or the lease is free. It never holds back
//! a leased key while it waits for the others, so overlapping batches cannot deadlock.
//!
//! Whenever Redis cannot help with a key, that key alone goes to the source, with no lease.

use std::mem::take;
use std::pin::pin;
use std::slice;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use futures::future::{BoxFuture, Either, select};
use tracing::Span;

use super::fill::Leases;
use super::local::Requests;
use super::redis::{COPY_OVERHEAD, Content, Holder, LARGEST_KEY, Lookup, StoredCopy, TagMark};
use super::round::{Reply, Round, Sent, Sought};
use super::state::Tier;
use super::tags::horizon;
use crate::clock::nanos;
use crate::error::{Error, ErrorKind};
use crate::jobs::{Job, Promise, Subscription};
use crate::shared_tier::Purpose;
use crate::stats::Counter;
use crate::util::log;
use crate::util::log::in_span;

/// The pause before asking again for a key that is being loaded elsewhere. It doubles.
const FIRST_PAUSE: Duration = Duration::from_millis(2);
const LONGEST_PAUSE: Duration = Duration::from_millis(100);

/// How many times a key is asked for again without a pause: once with room for a large copy, and
/// once for the lease if the copy is of no use.
const QUICK_ROUNDS: usize = 2;

/// Two estimates of one copy's age can differ by this much on a quick network.
const AGE_TOLERANCE: Duration = Duration::from_millis(5);

/// What to do about a copy.
enum Verdict {
    /// Take its value, provided that no tag of it has been invalidated since.
    Take(Candidate),
    TakeAbsence,
    /// Ask for the lease, in order to replace it.
    Replace,
    /// Load without waiting, since the other processes' copies are of no use here.
    Bypass,
    Fail(Error),
}

struct Candidate {
    age: Duration,
    tags: Vec<String>,
    digest: u32,
}

/// Copies that will do, unless one of their tags has been invalidated.
struct Unchecked {
    sent: Sent,
    /// Each with the header of its copy.
    candidates: Vec<(Sought, Vec<u8>, Candidate)>,
}

pub(super) struct SharedLoad {
    tier: Arc<Tier>,
    holder: Holder,
    purpose: Purpose,
    /// When `load_timeout` began to run.
    asked_at: Option<tokio::time::Instant>,
    span: Span,
    job: Job,
    /// Kept when the last bulk call of the source has ended.
    ended: Promise<()>,
    requests: Box<dyn Requests>,
    // Each key that is neither answered nor with the source is in one of these three.
    sought: Vec<Sought>,
    unchecked: Option<Box<Unchecked>>,
    to_load: Vec<usize>,
}

/// Sees `loads` to their end. They share their first round, and each that has more to do then goes on
/// by itself. Their `load_timeout` is that of the last, so they must have begun at about the same time.
pub(super) async fn run_together(mut loads: Vec<SharedLoad>) {
    loads.iter_mut().for_each(SharedLoad::sort_keys);
    ask(&mut loads).await;
    let mut unfinished = Vec::new();
    for load in loads {
        if load.sought.is_empty() && load.unchecked.is_none() && load.to_load.is_empty() {
            let _ = load.ended.keep(());
        } else {
            unfinished.push(load);
        }
    }
    let last = unfinished.pop();
    for load in unfinished {
        load.tier.clone().context.spawner.spawn_as_is(load.finish());
    }
    if let Some(load) = last {
        load.finish().await;
    }
}

/// Asks Redis for the keys that `loads` seek, and has each act on its replies.
async fn ask(loads: &mut [SharedLoad]) {
    let Some((tier, asked_at)) = loads.last().map(|it| (it.tier.clone(), it.asked_at)) else {
        return;
    };
    let counts: Vec<_> = loads.iter().map(|load| load.sought.len()).collect();
    let sought = loads.iter_mut().flat_map(|load| load.sought.drain(..));
    let sought: Vec<_> = sought.collect();
    let indices: Vec<_> = sought.iter().map(|it| it.index).collect();

    let round = Box::pin(Round::run(tier.clone(), sought));
    match select(pin!(tier.context.overdue(asked_at)), round).await {
        Either::Right((Round { sent, replies }, _)) => {
            let mut replies = replies.into_iter();
            for (load, count) in loads.iter_mut().zip(counts) {
                load.act_on(replies.by_ref().take(count), &sent);
            }
        }
        Either::Left(((), round)) => {
            let mut indices = indices.into_iter();
            for (load, count) in loads.iter_mut().zip(counts) {
                load.time_out(indices.by_ref().take(count).collect());
            }
            // The round is seen through, to free the leases that it wins. That takes a task, since
            // a batch's caller waits for this one.
            let release = async move { round.await.release().await };
            tier.context.spawner.spawn(release);
        }
    }
}

impl SharedLoad {
    /// Also returns a subscription that resolves when the last bulk call of the source has ended.
    pub(super) fn new(
        tier: Arc<Tier>,
        requests: Box<dyn Requests>,
        purpose: Purpose,
        asked_at: Option<tokio::time::Instant>,
    ) -> (Self, Subscription<()>) {
        let job = Job::new();
        let ended = Promise::new(job.clone());
        let subscription = ended.subscribe();
        let load = Self {
            holder: tier.new_holder(),
            span: log::span(Span::current),
            tier,
            purpose,
            asked_at,
            job,
            ended,
            requests,
            sought: Vec::new(),
            unchecked: None,
            to_load: Vec::new(),
        };
        (load, subscription)
    }

    /// All that follows the first round.
    fn finish(mut self) -> BoxFuture<'static, ()> {
        let span = self.span.clone();
        let finish = async move {
            let calls = self.answer_or_load().await;
            // Dropping the source tells it that no more keys will come.
            drop(self.requests);
            for call in calls {
                if let Ok(call) = self.job.enter(|| call.wait()) {
                    let _ = call.await;
                }
            }
            let _ = self.ended.keep(());
        };
        Box::pin(in_span(span, || finish))
    }

    /// Returns the bulk calls that it made, once every key is answered or with the source.
    async fn answer_or_load(&mut self) -> Vec<Subscription<()>> {
        let (context, began) = (self.tier.context.clone(), Instant::now());
        let (mut calls, mut pause) = (Vec::new(), FIRST_PAUSE);
        loop {
            self.check_tags().await;
            // Leases for refused copies are won before loading, so that a batch stays in one piece.
            for _ in 0..QUICK_ROUNDS {
                if self.sought.iter().any(|it| it.is_due) {
                    ask(slice::from_mut(self)).await;
                    self.check_tags().await;
                }
            }
            if context.shutdown.is_closed() {
                return calls;
            }
            self.stop_waiting(began.elapsed());
            if !self.to_load.is_empty() {
                calls.extend(self.requests.load(&take(&mut self.to_load)));
            }

            if self.sought.is_empty() {
                return calls;
            }
            let overdue = context.overdue(self.asked_at);
            if context.spawner.within(pause, overdue).await.is_some() {
                self.time_out(Vec::new());
                return calls;
            }
            pause = LONGEST_PAUSE.min(pause * 2);
            ask(slice::from_mut(self)).await;
        }
    }

    /// Sends to the source the keys that are not worth waiting for any longer.
    fn stop_waiting(&mut self, waited: Duration) {
        // A key's holder may have it queued behind loaders that wait for keys in our own queue.
        let stalls = |it: &mut Sought| self.requests.stalls_the_queue(it.index);
        let stalling = self.sought.extract_if(.., stalls);
        self.to_load.extend(stalling.map(|it| it.index));

        // A source that runs once loads all its keys, so with it there is no more to wait for.
        let is_last_call = self.requests.is_single_use() && !self.to_load.is_empty();
        if is_last_call || waited >= self.tier.config.max_lease_wait {
            self.to_load
                .extend(self.sought.drain(..).map(|it| it.index));
        }
    }

    fn sort_keys(&mut self) {
        for (index, key) in self.requests.encoded_keys().into_iter().enumerate() {
            let warning = match key {
                Some(key) if key.len() <= LARGEST_KEY => {
                    self.sought.push(Sought::new(index, key, self.holder));
                    continue;
                }
                Some(_) => "a key is too large, so it is not shared",
                None => "a key does not survive serialization, so it is not shared",
            };
            self.tier.warn(warning);
            self.to_load.push(index);
        }
    }

    fn act_on(&mut self, replies: impl Iterator<Item = (Sought, Reply)>, sent: &Sent) {
        let span = self.span.clone();
        let _entered = log::enter(&span);
        let largest_value = self.tier.config.max_value_size;
        let (mut leased, mut candidates) = (Vec::new(), Vec::new());
        for (mut sought, reply) in replies {
            sought.is_due = true;
            match reply {
                Some(Lookup::Copy(_)) if sent.has_server_changed() => self.sought.push(sought),
                Some(Lookup::Copy(copy)) => match self.judge(&sought, &copy, sent.at) {
                    Verdict::Take(it) if it.tags.is_empty() => self.take(sought.index, &it),
                    Verdict::Take(it) => candidates.push((sought, copy.header().to_vec(), it)),
                    Verdict::TakeAbsence => {
                        self.tier.context.stats.add(Counter::SharedHits, 1);
                        self.requests.end(sought.index, Ok(()));
                    }
                    Verdict::Replace => self.refuse(sought, copy.header().to_vec()),
                    Verdict::Bypass => self.to_load.push(sought.index),
                    Verdict::Fail(error) => self.requests.end(sought.index, Err(error)),
                },
                Some(Lookup::Large(size))
                    if size.saturating_sub(COPY_OVERHEAD) <= largest_value =>
                {
                    self.sought.push(Sought { size, ..sought });
                }
                Some(Lookup::Leased) => {
                    self.to_load.push(sought.index);
                    leased.push((sought.index, sought.key));
                }
                Some(Lookup::Busy { unshared }) => self.wait_or_give_up(sought, unshared),
                Some(Lookup::Large(_)) | None => self.to_load.push(sought.index),
            }
        }
        if !leased.is_empty() {
            let (holder, requests) = (self.holder, &mut *self.requests);
            Leases::hold(&self.tier, holder, self.asked_at, requests, leased, sent.at);
        }
        if !candidates.is_empty() {
            let sent = sent.clone();
            self.unchecked = Some(Box::new(Unchecked { sent, candidates }));
        }
    }

    /// If a holder has ended with nothing to share during this wait, the next is likely to as well.
    /// Waiting for each in turn would have the processes load in single file.
    fn wait_or_give_up(&mut self, mut sought: Sought, unshared: Vec<u8>) {
        match &sought.unshared_before {
            Some(before) if *before != unshared && !unshared.is_empty() => {
                self.to_load.push(sought.index);
            }
            _ => {
                (sought.unshared_before, sought.is_due) = (Some(unshared), false);
                self.sought.push(sought);
            }
        }
    }

    fn judge(&mut self, sought: &Sought, stored: &StoredCopy, sent_at: Instant) -> Verdict {
        let (tier, is_new) = (&self.tier, sought.expects_new_copy());
        let undecodable = || {
            tier.warn("a shared copy does not decode, so it counts as a miss");
            if is_new {
                Verdict::Bypass
            } else {
                Verdict::Replace
            }
        };
        let Some(copy) = stored.parse() else {
            return undecodable();
        };
        let bytes = match copy.content {
            Content::Absent if is_new => return Verdict::TakeAbsence,
            Content::Value { version, bytes } if version == tier.config.value_version => bytes,
            Content::Absent | Content::Value { .. } => return Verdict::Replace,
        };
        let traits = match self.requests.decode(sought.index, bytes) {
            Ok(Some(traits)) => traits,
            Ok(None) => return undecodable(),
            Err(panic) => return Verdict::Fail(panic),
        };

        // All the time since the copy was asked for may have added to its age.
        let journey = sent_at.elapsed();
        if nanos(journey) > tier.slowest_copy.load(Relaxed) {
            tier.slowest_copy.fetch_max(nanos(journey), Relaxed);
        }
        let age = copy.age.saturating_add(journey);
        let are_tags_known = traits.tags.is_empty() || age < horizon(tier.config.time_to_live);
        let is_wanted = is_new || age < traits.lifetime && self.is_fresh_enough(sought.index, age);
        if !(are_tags_known && is_wanted) {
            return Verdict::Replace;
        }
        Verdict::Take(Candidate {
            age,
            tags: traits.tags,
            digest: copy.digest,
        })
    }

    /// A reload takes only a copy that is fresher than the local value.
    fn is_fresh_enough(&self, index: usize, age: Duration) -> bool {
        if self.purpose == Purpose::Miss {
            return true;
        }
        self.requests.local_age(index).is_some_and(|local_age| {
            let lead = local_age.saturating_sub(age).saturating_sub(AGE_TOLERANCE);
            // The caller of `refresh` must never get back the very copy that the local value came
            // from. That value's age is overstated by the copy's journey, and by clock drift.
            let doubt =
                Duration::from_nanos(self.tier.slowest_copy.load(Relaxed)) + local_age / 100;
            match self.purpose {
                Purpose::Refresh => lead > doubt,
                _ => !lead.is_zero(),
            }
        })
    }

    /// Takes the copies whose tags have not been invalidated since they were loaded.
    async fn check_tags(&mut self) {
        let Some(Unchecked { sent, candidates }) = self.unchecked.take().map(|it| *it) else {
            return;
        };
        let (tier, began) = (self.tier.clone(), Instant::now());
        let tags = candidates.iter().flat_map(|(.., it)| &it.tags);
        let tags = tags.map(String::as_str).collect();
        let marks = Box::pin(tier.read_marks(&sent.remote, tags));
        let marks = match select(marks, pin!(tier.context.overdue(self.asked_at))).await {
            Either::Left((marks, _)) => marks,
            Either::Right(_) => {
                return self.time_out(candidates.iter().map(|(it, ..)| it.index).collect());
            }
        };
        for (sought, header, mut candidate) in candidates {
            candidate.age = candidate.age.saturating_add(began.elapsed());
            match marks.of(&candidate.tags).map(TagMark::digest) {
                _ if sent.has_server_changed() => self.sought.push(sought),
                Some(digest) if digest == candidate.digest => self.take(sought.index, &candidate),
                Some(_) => self.refuse(sought, header),
                None => self.to_load.push(sought.index),
            }
        }
    }

    fn take(&mut self, index: usize, candidate: &Candidate) {
        self.tier.context.stats.add(Counter::SharedHits, 1);
        self.requests.accept(index, candidate.age);
    }

    fn refuse(&mut self, sought: Sought, header: Vec<u8>) {
        let refused = Some(header);
        self.sought.push(Sought { refused, ..sought });
    }

    /// Fails `indices`, and every other key that has not gone to the source.
    fn time_out(&mut self, indices: Vec<usize>) {
        self.tier.context.stats.add(Counter::LoadFailures, 1);
        let sought = self.sought.drain(..).map(|it| it.index);
        for index in sought.chain(indices).chain(self.to_load.drain(..)) {
            self.requests
                .end(index, Err(Error::new(ErrorKind::TimedOut)));
        }
    }
}
