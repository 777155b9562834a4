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
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use futures::future::{Either, select};
use tracing::Instrument;

use super::fill::Leases;
use super::local::Requests;
use super::pending::Target;
use super::redis::{
    COPY_OVERHEAD, Content, EncodedKey, Fault, Fill, Holder, LARGEST_KEY, Lookup, Remote,
    StoredCopy, TagMark, Want,
};
use super::state::Tier;
use super::tags::horizon;
use crate::clock::nanos;
use crate::error::{Error, ErrorKind};
use crate::jobs::{Job, Promise, Subscription};
use crate::shared_tier::Purpose;
use crate::stats::Counter;

/// The pause before asking again for a key that is being loaded elsewhere. It doubles.
const FIRST_PAUSE: Duration = Duration::from_millis(2);
const LONGEST_PAUSE: Duration = Duration::from_millis(100);

/// How many times a key is asked for without a pause: for its copy, for the copy again with room
/// for it, and for the lease if the copy is of no use.
const QUICK_ROUNDS: usize = 3;

/// Two estimates of one copy's age can differ by this much on a quick network.
const AGE_TOLERANCE: Duration = Duration::from_millis(5);

/// Returns a subscription that resolves when the last bulk call of the source has ended.
pub(super) fn start(
    tier: &Arc<Tier>,
    requests: Box<dyn Requests>,
    purpose: Purpose,
    asked_at: Option<tokio::time::Instant>,
) -> Subscription<()> {
    let job = Job::new();
    let ended = Promise::new(job.clone());
    let subscription = ended.subscribe();
    let load = SharedLoad {
        tier: tier.clone(),
        holder: tier.new_holder(),
        purpose,
        asked_at,
        requests,
        sought: Vec::new(),
        to_load: Vec::new(),
    };
    let task = async move {
        for call in load.run().await {
            if let Ok(call) = job.enter(|| call.wait()) {
                let _ = call.await;
            }
        }
        let _ = ended.keep(());
    };
    tier.context.spawner.spawn(task.in_current_span());
    subscription
}

/// A key that Redis may yet answer.
struct Sought {
    index: usize,
    key: EncodedKey,
    /// The header of a copy that is of no use.
    refused: Option<Vec<u8>>,
    /// The size of its copy, if that was too large to be sent unasked.
    size: usize,
    /// Once it has waited for another process: who had last failed to share it when the wait began.
    unshared_before: Option<Vec<u8>>,
    /// The last reply was not a reason to wait.
    is_due: bool,
}

impl Sought {
    /// Whether a copy that it finds now is the outcome of a load that ended after this one began.
    fn expects_new_copy(&self) -> bool {
        self.refused.is_some() || self.unshared_before.is_some()
    }
}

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

/// What Redis said in one round.
struct Round {
    remote: Arc<Remote>,
    sought: Vec<Sought>,
    /// `None` for a key that was not asked for.
    replies: Vec<Option<Result<Lookup, Fault>>>,
    sent_at: Instant,
    /// The count of server changes when it began.
    server_changes: u64,
}

struct SharedLoad {
    tier: Arc<Tier>,
    holder: Holder,
    purpose: Purpose,
    /// When `load_timeout` began to run.
    asked_at: Option<tokio::time::Instant>,
    requests: Box<dyn Requests>,
    sought: Vec<Sought>,
    to_load: Vec<usize>,
}

impl SharedLoad {
    /// Returns the bulk calls that it made, once every key is answered or with the source.
    async fn run(mut self) -> Vec<Subscription<()>> {
        self.sort_keys();
        let (context, began) = (self.tier.context.clone(), Instant::now());
        let (mut calls, mut pause) = (Vec::new(), FIRST_PAUSE);
        loop {
            // Leases for refused copies are won before loading, so that a batch stays in one piece.
            for round in 0..QUICK_ROUNDS {
                if self.sought.iter().any(|it| it.is_due || round == 0) {
                    self.ask().await;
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
            let overdue = Box::pin(
                context
                    .spawner
                    .within(pause, context.overdue(self.asked_at)),
            );
            if overdue.await.is_some() {
                let indices: Vec<_> = self.sought.drain(..).map(|it| it.index).collect();
                self.time_out(indices);
                return calls;
            }
            pause = LONGEST_PAUSE.min(pause * 2);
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
                    self.sought.push(Sought {
                        index,
                        key,
                        refused: None,
                        size: 0,
                        unshared_before: None,
                        is_due: true,
                    });
                    continue;
                }
                Some(_) => "a key is too large, so it is not shared",
                None => "a key does not survive serialization, so it is not shared",
            };
            self.tier.warn(warning);
            self.to_load.push(index);
        }
    }

    /// Asks Redis for the keys that are sought, and acts on its replies.
    async fn ask(&mut self) {
        let (tier, holder, sought) = (self.tier.clone(), self.holder, take(&mut self.sought));
        let indices = self
            .asked_at
            .map(|_| sought.iter().map(|it| it.index).collect());
        let round = Box::pin(Round::run(tier.clone(), holder, sought));
        let overdue = pin!(tier.context.overdue(self.asked_at));
        match select(overdue, round).await {
            Either::Right((round, _)) => self.act_on(round).await,
            Either::Left(((), round)) => {
                self.time_out(indices.unwrap_or_default());
                // The round is seen through, to free the leases that it wins. That takes a task,
                // since a batch's caller waits for this one.
                let release = async move { round.await.release(holder).await };
                tier.context.spawner.spawn(release.in_current_span());
            }
        }
    }

    async fn act_on(&mut self, round: Round) {
        let largest_copy = self
            .tier
            .config
            .max_value_size
            .saturating_add(COPY_OVERHEAD);
        // A new primary may have copies that this cache has invalidated on the old one.
        let has_server_changed = round.remote.server_changes() != round.server_changes;
        let (mut leased, mut tagged) = (Vec::new(), Vec::new());
        for (mut sought, reply) in round.sought.into_iter().zip(round.replies) {
            sought.is_due = true;
            match reply {
                Some(Ok(Lookup::Copy(_))) if has_server_changed => self.sought.push(sought),
                Some(Ok(Lookup::Copy(copy))) => match self.judge(&sought, &copy, round.sent_at) {
                    Verdict::Take(it) if it.tags.is_empty() => self.take(sought.index, &it),
                    Verdict::Take(it) => tagged.push((sought, copy.header().to_vec(), it)),
                    Verdict::TakeAbsence => {
                        self.tier.context.stats.add(Counter::SharedHits, 1);
                        self.requests.end(sought.index, Ok(()));
                    }
                    Verdict::Replace => self.refuse(sought, copy.header().to_vec()),
                    Verdict::Bypass => self.to_load.push(sought.index),
                    Verdict::Fail(error) => self.requests.end(sought.index, Err(error)),
                },
                Some(Ok(Lookup::Large(size))) if size <= largest_copy => {
                    self.sought.push(Sought { size, ..sought });
                }
                Some(Ok(Lookup::Leased)) => {
                    self.to_load.push(sought.index);
                    leased.push((sought.index, sought.key));
                }
                Some(Ok(Lookup::Busy { unshared })) => self.wait_or_give_up(sought, unshared),
                Some(Ok(Lookup::Large(_)) | Err(_)) | None => self.to_load.push(sought.index),
            }
        }
        if !leased.is_empty() {
            let requests = &mut *self.requests;
            Leases::hold(
                &self.tier,
                self.holder,
                self.asked_at,
                requests,
                leased,
                round.sent_at,
            );
        }
        if !tagged.is_empty() {
            Box::pin(self.check_tags(&round.remote, round.server_changes, tagged)).await;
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
    async fn check_tags(
        &mut self,
        remote: &Remote,
        server_changes: u64,
        tagged: Vec<(Sought, Vec<u8>, Candidate)>,
    ) {
        let tier = self.tier.clone();
        let tags = tagged.iter().flat_map(|(_, _, candidate)| &candidate.tags);
        let (tags, sent_at) = (tags.map(String::as_str).collect(), Instant::now());
        let marks = {
            let marks = pin!(tier.read_marks(remote, tags));
            match select(marks, pin!(tier.context.overdue(self.asked_at))).await {
                Either::Left((marks, _)) => Some(marks),
                Either::Right(_) => None,
            }
        };
        let Some(marks) = marks else {
            return self.time_out(tagged.iter().map(|(it, ..)| it.index).collect());
        };
        for (sought, header, mut candidate) in tagged {
            candidate.age = candidate.age.saturating_add(sent_at.elapsed());
            match marks.of(&candidate.tags).map(TagMark::digest) {
                _ if remote.server_changes() != server_changes => self.sought.push(sought),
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

impl Round {
    async fn run(tier: Arc<Tier>, holder: Holder, sought: Vec<Sought>) -> Self {
        let remote = tier.started().await;
        let server_changes = tier.catch_up_with_server(&remote);
        let (mut wants, mut is_asked) = (Vec::with_capacity(sought.len()), Vec::new());
        for it in &sought {
            // Redis may still hold a copy of a key whose invalidation is pending.
            let is_pending = tier.is_pending(|| Target::Key(it.key.clone()));
            is_asked.push(!is_pending);
            wants.extend((!is_pending).then_some(Want {
                key: &it.key,
                refused: it.refused.as_deref(),
                size: it.size,
            }));
        }
        let sent_at = Instant::now();
        let replies = remote.get_or_lease(&wants, holder, tier.config.lease).await;
        tier.report_first(&replies);
        let mut replies = replies.into_iter();
        let replies = is_asked.into_iter().map(|it| it.then(|| replies.next())?);
        Self {
            replies: replies.collect(),
            remote,
            sought,
            sent_at,
            server_changes,
        }
    }

    /// Gives up the leases that the round has won. If this fails, the node tries again later.
    async fn release(self, holder: Holder) {
        let replies = self.sought.iter().zip(&self.replies);
        let leased = replies.filter(|(_, reply)| matches!(reply, Some(Ok(Lookup::Leased))));
        let releases = leased.map(|(sought, _)| Fill {
            key: &sought.key,
            copy: None,
            is_unshared: false,
        });
        let releases = releases.collect();
        let _ = self.remote.fill(releases, holder).await;
    }
}
