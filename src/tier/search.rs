//! Misses and reloads of a cache that has a shared tier.
//!
//! A search asks Redis for its keys. A usable copy answers its key at once. The keys whose lease it gets
//! go to the source, and come back by way of [`fill`](super::fill). For keys that another process is
//! loading it asks again, until there is a copy or the lease is free. It never holds back a leased key
//! while it waits for the others, so overlapping batches cannot deadlock.
//!
//! Whenever Redis cannot help with a key, that key alone goes to the source, with no lease.

use std::iter::zip;
use std::mem::take;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use futures::future::BoxFuture;

use super::commands::{Fill, Lookup, Want};
use super::fill::{HeldLease, Leases, ValueTraits};
use super::invalidations::{Target, horizon};
use super::remote::{LARGEST_KEY, Remote};
use super::state::Tier;
use super::wire::{COPY_OVERHEAD, Content, EncodedKey, Holder, StoredCopy, TagMark};
use crate::clock::nanos;
use crate::error::Error;
use crate::jobs::Purpose;
use crate::stats::Counter;

/// The pause before asking again for a key that is being loaded elsewhere. It doubles.
const FIRST_PAUSE: Duration = Duration::from_millis(2);
const LONGEST_PAUSE: Duration = Duration::from_millis(100);

/// How many times a key is asked for again without a pause: once with room for a large copy, and
/// once for the lease if the copy is of no use.
const QUICK_ROUNDS: usize = 2;

/// Two estimates of one copy's age can differ by this much on a quick network.
const AGE_TOLERANCE: Duration = Duration::from_millis(5);

const UNSERIALIZABLE_KEY: &str = "a key does not survive serialization, so it is not shared";

/// A key that Redis may yet answer.
struct Sought {
    /// Its place among the keys of its search.
    index: usize,
    want: Want,
    /// Set once it has waited for another process. It is the token of the holder that had last
    /// failed to share the key when the wait began, or is empty.
    unshared_before: Option<Vec<u8>>,
    /// The last reply was a reason to wait.
    is_waiting: bool,
}

/// A copy that will do, unless one of its tags has been invalidated.
struct Candidate {
    sought: Sought,
    sent: Sent,
    header: Vec<u8>,
    age: Duration,
    limit: Duration,
    tags: Vec<String>,
    digest: u32,
}

/// What a search has to say of one key.
pub(super) enum Finding {
    /// The value that was last decoded for it will do. It has this age, and must not pass that one.
    Copy(Duration, Duration),
    Absent,
    Panicked(Error),
    Load(Option<HeldLease>),
    Busy,
}

/// Decodes a copy of the value of the key at a position, and keeps the value. It gives `None` if the copy
/// does not decode, and an error if the user's code panics on it.
pub(super) type Decode<'a> =
    dyn FnMut(usize, &[u8]) -> Option<Result<ValueTraits, Error>> + Send + 'a;

/// The keys of one miss or reload, known by their positions.
pub(super) struct Search {
    tier: Arc<Tier>,
    holder: Holder,
    purpose: Purpose,
    began: Instant,
    /// The age that each key's value had in this cache when the search began.
    local_ages: Vec<Option<Duration>>,
    /// How many more rounds may follow without a pause.
    quick_rounds: usize,
    pause: Duration,
    findings: Vec<(usize, Finding)>,
    // Each key that has had no finding but `Busy` is in one of these three.
    sought: Vec<Sought>,
    candidates: Vec<Candidate>,
    to_load: Vec<(usize, Option<HeldLease>)>,
}

impl Search {
    /// Each key is given as its bytes, unless it does not survive serialization, and its local age.
    pub(super) fn new(
        tier: Arc<Tier>,
        keys: Vec<(Option<EncodedKey>, Option<Duration>)>,
        purpose: Purpose,
    ) -> Self {
        let mut search = Self {
            holder: tier.new_holder(),
            tier,
            purpose,
            began: Instant::now(),
            local_ages: keys.iter().map(|&(_, age)| age).collect(),
            quick_rounds: 1 + QUICK_ROUNDS,
            pause: FIRST_PAUSE,
            findings: Vec::new(),
            sought: Vec::new(),
            candidates: Vec::new(),
            to_load: Vec::new(),
        };
        for (index, (key, _)) in keys.into_iter().enumerate() {
            match key {
                Some(key) if key.len() <= LARGEST_KEY => search.seek(index, key),
                Some(_) => search.bypass(index, "a key is too large, so it is not shared"),
                None => search.bypass(index, UNSERIALIZABLE_KEY),
            }
        }
        search
    }

    fn seek(&mut self, index: usize, key: EncodedKey) {
        let (refused, size) = (None, 0);
        self.sought.push(Sought {
            index,
            want: Want { key, refused, size },
            unshared_before: None,
            is_waiting: false,
        });
    }

    /// Has a key loaded with no lease.
    fn bypass(&mut self, index: usize, warning: &str) {
        self.tier.warn(warning);
        self.to_load.push((index, None));
    }

    /// Makes one round trip, and returns what that has settled. `None` ends the search.
    pub(super) async fn next_round(
        &mut self,
        decode: &mut Decode<'_>,
    ) -> Option<Vec<(usize, Finding)>> {
        if !self.candidates.is_empty() {
            self.check_tags().await;
        } else if self.has_quick_round() {
            self.quick_rounds -= 1;
            self.ask(decode).await;
        } else if !self.sought.is_empty() {
            self.tier.context.spawner.sleep(self.pause).await;
            (self.pause, self.quick_rounds) = (LONGEST_PAUSE.min(self.pause * 2), QUICK_ROUNDS);
            self.ask(decode).await;
        } else if self.to_load.is_empty() {
            return None;
        } else {
            // Nothing reads the source before the cache can hear of invalidations.
            self.tier.started().await;
        }
        // Leases for refused copies are won before loading, so that a batch stays in one piece.
        if self.candidates.is_empty() && !self.has_quick_round() {
            if self.began.elapsed() >= self.tier.config.max_lease_wait {
                (self.to_load).extend(self.sought.drain(..).map(|it| (it.index, None)));
            }
            let loads = self.to_load.drain(..);
            (self.findings).extend(loads.map(|(index, lease)| (index, Finding::Load(lease))));
            (self.findings).extend(self.sought.iter().map(|it| (it.index, Finding::Busy)));
        }
        Some(take(&mut self.findings))
    }

    fn has_quick_round(&self) -> bool {
        self.quick_rounds > 0 && self.sought.iter().any(|it| !it.is_waiting)
    }

    async fn ask(&mut self, decode: &mut Decode<'_>) {
        let round = Round::run(self.tier.clone(), self.holder, take(&mut self.sought));
        let mut under_way = RoundUnderWay(self.tier.clone(), None);
        let Round { sent, replies } = under_way.1.insert(Box::pin(round)).await;
        under_way.1 = None;

        let largest_value = self.tier.config.max_value_size;
        let largest_copy = largest_value.saturating_add(COPY_OVERHEAD);
        let mut leased = Vec::new();
        for (mut sought, reply) in replies {
            sought.is_waiting = false;
            match reply {
                Some(Lookup::Copy(_)) if sent.has_server_changed() => self.sought.push(sought),
                Some(Lookup::Copy(copy)) => self.consider(sought, &copy, &sent, decode),
                Some(Lookup::Large(size)) if size <= largest_copy => {
                    sought.want.size = size;
                    self.sought.push(sought);
                }
                Some(Lookup::Leased) => leased.push((sought.index, sought.want.key)),
                Some(Lookup::Busy(unshared)) => self.wait_or_give_up(sought, unshared),
                Some(Lookup::Large(_)) | None => self.to_load.push((sought.index, None)),
            }
        }
        if !leased.is_empty() {
            let (indices, keys): (Vec<_>, _) = leased.into_iter().unzip();
            let leases = Leases::hold(&self.tier, self.holder, keys, sent.at);
            (self.to_load).extend(indices.into_iter().zip(leases.into_iter().map(Some)));
            self.to_load.sort_by_key(|&(index, _)| index);
        }
    }

    /// If a holder has ended with nothing to share during this wait, the next is likely to as well.
    /// Waiting for each in turn would have the processes load in single file.
    fn wait_or_give_up(&mut self, mut sought: Sought, unshared: Vec<u8>) {
        match &sought.unshared_before {
            Some(before) if *before != unshared && !unshared.is_empty() => {
                self.to_load.push((sought.index, None));
            }
            _ => {
                (sought.unshared_before, sought.is_waiting) = (Some(unshared), true);
                self.sought.push(sought);
            }
        }
    }

    /// Takes a copy, sets it aside until its tags are checked, or refuses it.
    fn consider(
        &mut self,
        sought: Sought,
        stored: &StoredCopy,
        sent: &Sent,
        decode: &mut Decode<'_>,
    ) {
        let (tier, index) = (&self.tier, sought.index);
        // If so, the copy is the outcome of a load that ended after this search began.
        let is_new = sought.want.refused.is_some() || sought.unshared_before.is_some();
        let Some(copy) = stored.parse() else {
            return self.pass_undecodable(sought, stored, is_new);
        };
        let bytes = match copy.content {
            Content::Absent if is_new => return self.take(index, Finding::Absent),
            Content::Value { version, bytes } if version == tier.config.value_version => bytes,
            Content::Absent | Content::Value { .. } => return self.refuse(sought, stored.header()),
        };
        let ValueTraits { lifetime, tags, .. } = match decode(index, bytes) {
            Some(Ok(traits)) => traits,
            Some(Err(panic)) => return self.findings.push((index, Finding::Panicked(panic))),
            None => return self.pass_undecodable(sought, stored, is_new),
        };

        // All the time since the copy was asked for may have added to its age.
        let journey = sent.at.elapsed();
        if nanos(journey) > tier.slowest_copy.load(Relaxed) {
            tier.slowest_copy.fetch_max(nanos(journey), Relaxed);
        }
        let age = copy.age.saturating_add(journey);
        let are_tags_known = tags.is_empty() || age < horizon(tier.config.time_to_live);
        let is_wanted = is_new || age < lifetime && self.is_fresh_enough(index, age);
        if !(are_tags_known && is_wanted) {
            self.refuse(sought, stored.header());
        } else if tags.is_empty() {
            self.take(index, Finding::Copy(age, copy.limit));
        } else {
            self.candidates.push(Candidate {
                sought,
                sent: sent.clone(),
                header: stored.header().to_vec(),
                age,
                limit: copy.limit,
                tags,
                digest: copy.digest,
            });
        }
    }

    /// If even a new copy does not decode, the other processes' copies are of no use here, and the key
    /// is loaded without waiting for them.
    fn pass_undecodable(&mut self, sought: Sought, stored: &StoredCopy, is_new: bool) {
        let warning = "a shared copy does not decode, so it counts as a miss";
        self.tier.warn(warning);
        match is_new {
            true => self.to_load.push((sought.index, None)),
            false => self.refuse(sought, stored.header()),
        }
    }

    /// A reload takes only a copy that is fresher than the local value.
    fn is_fresh_enough(&self, index: usize, age: Duration) -> bool {
        if matches!(self.purpose, Purpose::Miss | Purpose::InCaller) {
            return true;
        }
        self.local_ages[index].is_some_and(|local_age| {
            let local_age = local_age.saturating_add(self.began.elapsed());
            let lead = local_age.saturating_sub(age).saturating_sub(AGE_TOLERANCE);
            // The caller of `refresh` must never get back the very copy that the local value came
            // from. That value's age is overstated by the copy's journey, and by clock drift.
            let journey = Duration::from_nanos(self.tier.slowest_copy.load(Relaxed));
            match self.purpose {
                Purpose::Refresh => lead > journey + local_age / 100,
                _ => !lead.is_zero(),
            }
        })
    }

    /// Takes the copies whose tags have not been invalidated since they were loaded.
    async fn check_tags(&mut self) {
        let (candidates, began) = (take(&mut self.candidates), Instant::now());
        let tags = candidates.iter().flat_map(|it| &it.tags);
        let tags = tags.map(String::as_str).collect();
        // They all come from one round.
        let marks = Box::pin(self.tier.read_marks(&candidates[0].sent.remote, tags)).await;
        for it in candidates {
            let (index, age) = (it.sought.index, it.age.saturating_add(began.elapsed()));
            match marks.of(&it.tags).map(TagMark::digest) {
                _ if it.sent.has_server_changed() => self.sought.push(it.sought),
                Some(digest) if digest == it.digest => {
                    self.take(index, Finding::Copy(age, it.limit))
                }
                Some(_) => self.refuse(it.sought, &it.header),
                None => self.to_load.push((index, None)),
            }
        }
    }

    fn take(&mut self, index: usize, finding: Finding) {
        self.tier.context.stats.add(Counter::SharedHits, 1);
        self.findings.push((index, finding));
    }

    /// Has the next round pass over a copy and ask for the lease, in order to replace it.
    fn refuse(&mut self, mut sought: Sought, header: &[u8]) {
        sought.want.refused = Some(header.to_vec());
        self.sought.push(sought);
    }
}

/// Where, when and for whom a round was sent.
#[derive(Clone)]
struct Sent {
    remote: Arc<Remote>,
    holder: Holder,
    at: Instant,
    server_changes: u64,
}

impl Sent {
    /// If so, the round may have read copies that this cache has invalidated on the old primary.
    fn has_server_changed(&self) -> bool {
        self.remote.server_changes() != self.server_changes
    }
}

/// One round of asking Redis for some keys' copies or leases.
struct Round {
    sent: Sent,
    /// A reply is `None` if its call failed, or its key was not asked for.
    replies: Vec<(Sought, Option<Lookup>)>,
}

impl Round {
    async fn run(tier: Arc<Tier>, holder: Holder, sought: Vec<Sought>) -> Self {
        let remote = tier.started().await;
        let server_changes = tier.catch_up_with_server(&remote);
        // Redis may still hold a copy of a key whose invalidation is pending.
        let is_pending = |it: &Sought| tier.outbox.covers(|| Target::Key(it.want.key.clone()));
        let is_asked: Vec<_> = sought.iter().map(|it| !is_pending(it)).collect();
        let asked = sought.iter().zip(&is_asked).filter(|(_, yes)| **yes);
        let wants: Vec<_> = asked.map(|(it, _)| &it.want).collect();
        let at = Instant::now();
        let results = remote.get_or_lease(&wants, holder, tier.config.lease).await;
        tier.report_first(&results);

        let mut results = results.into_iter();
        let reply = |is_asked: bool| is_asked.then(|| results.next())??.ok();
        let replies = zip(sought, is_asked.into_iter().map(reply)).collect();
        let sent = Sent {
            remote,
            holder,
            at,
            server_changes,
        };
        Self { sent, replies }
    }

    /// Gives up the leases that the round has won. If that fails, the node tries again later.
    async fn release(self) {
        let replies = self.replies.into_iter();
        let leased = replies.filter(|(_, reply)| matches!(reply, Some(Lookup::Leased)));
        let fills = leased.map(|(it, _)| (it.want.key, Fill::Withdrawn));
        let Sent { remote, holder, .. } = self.sent;
        let _ = remote.fill(fills.collect(), holder).await;
    }
}

/// A round that is seen through even if its search is dropped, to free the leases that it wins.
struct RoundUnderWay(Arc<Tier>, Option<BoxFuture<'static, Round>>);

impl Drop for RoundUnderWay {
    fn drop(&mut self) {
        if let Some(round) = self.1.take() {
            let release = async move { round.await.release().await };
            self.0.context.spawner.spawn(release);
        }
    }
}
