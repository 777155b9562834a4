//! Misses and reloads of a cache that has a shared tier.
//!
//! A search asks Redis for its keys. A usable copy answers its key at once. The keys whose lease it gets
//! go to the source, and come back by way of [`fill`](super::fill). For keys that another process is
//! loading it asks again, until there is a copy or the lease is free. It never holds back a leased key
//! while it waits for the others, so overlapping batches cannot deadlock.
//!
//! Whenever Redis cannot help with a key, that key alone goes to the source, with no lease.

use std::mem::take;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use futures::future::BoxFuture;

use super::fill::{HeldLease, Leases, Traits};
use super::redis::{
    COPY_OVERHEAD, Content, EncodedKey, Holder, LARGEST_KEY, Lookup, StoredCopy, TagMark,
};
use super::round::{Round, Sent, Sought};
use super::state::Tier;
use super::tags::horizon;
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

/// What to do about a copy.
enum CopyVerdict {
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

/// What a search has to say of one key.
pub(super) enum Finding {
    /// The value that was last decoded for it will do, and has this age.
    Copy(Duration),
    Absent,
    Panicked(Error),
    Load(Option<HeldLease>),
    Busy,
}

/// Decodes a copy of the value of the key at a position, and keeps the value. It gives `None` if the copy
/// does not decode, and an error if the user's code panics on it.
pub(super) type Decode<'a> = dyn FnMut(usize, &[u8]) -> Result<Option<Traits>, Error> + Send + 'a;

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
    unchecked: Option<Box<Unchecked>>,
    to_load: Vec<(usize, Option<HeldLease>)>,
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
            unchecked: None,
            to_load: Vec::new(),
        };
        for (index, (key, _)) in keys.into_iter().enumerate() {
            search.tier.warn(match key {
                Some(key) if key.len() <= LARGEST_KEY => {
                    search.sought.push(Sought::new(index, key, search.holder));
                    continue;
                }
                Some(_) => "a key is too large, so it is not shared",
                None => "a key does not survive serialization, so it is not shared",
            });
            search.to_load.push((index, None));
        }
        search
    }

    /// Makes one round trip, and returns what that has settled. `None` ends the search.
    pub(super) async fn next_round(
        &mut self,
        decode: &mut Decode<'_>,
    ) -> Option<Vec<(usize, Finding)>> {
        if let Some(unchecked) = self.unchecked.take() {
            self.check_tags(*unchecked).await;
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
        if self.unchecked.is_none() && !self.has_quick_round() {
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
        self.quick_rounds > 0 && self.sought.iter().any(|it| it.is_due)
    }

    async fn ask(&mut self, decode: &mut Decode<'_>) {
        let round = Box::pin(Round::run(self.tier.clone(), take(&mut self.sought)));
        let mut under_way = RoundUnderWay(self.tier.clone(), None);
        let Round { sent, replies } = under_way.1.insert(round).await;
        under_way.1 = None;

        let largest_value = self.tier.config.max_value_size;
        let (mut leased, mut candidates) = (Vec::new(), Vec::new());
        for (mut sought, reply) in replies {
            let index = sought.index;
            sought.is_due = true;
            match reply {
                Some(Lookup::Copy(_)) if sent.has_server_changed() => self.sought.push(sought),
                Some(Lookup::Copy(copy)) => match self.judge(&sought, &copy, sent.at, decode) {
                    CopyVerdict::Take(it) if it.tags.is_empty() => {
                        self.take(index, Finding::Copy(it.age))
                    }
                    CopyVerdict::Take(it) => candidates.push((sought, copy.header().to_vec(), it)),
                    CopyVerdict::TakeAbsence => self.take(index, Finding::Absent),
                    CopyVerdict::Replace => self.refuse(sought, copy.header().to_vec()),
                    CopyVerdict::Bypass => self.to_load.push((index, None)),
                    CopyVerdict::Fail(panic) => {
                        self.findings.push((index, Finding::Panicked(panic)))
                    }
                },
                Some(Lookup::Large(size))
                    if size.saturating_sub(COPY_OVERHEAD) <= largest_value =>
                {
                    self.sought.push(Sought { size, ..sought });
                }
                Some(Lookup::Leased) => leased.push((index, sought.key)),
                Some(Lookup::Busy { unshared }) => self.wait_or_give_up(sought, unshared),
                Some(Lookup::Large(_)) | None => self.to_load.push((index, None)),
            }
        }
        if !leased.is_empty() {
            let (indices, keys): (Vec<_>, _) = leased.into_iter().unzip();
            let leases = Leases::hold(&self.tier, self.holder, keys, sent.at);
            (self.to_load).extend(indices.into_iter().zip(leases.into_iter().map(Some)));
            self.to_load.sort_by_key(|&(index, _)| index);
        }
        if !candidates.is_empty() {
            self.unchecked = Some(Box::new(Unchecked { sent, candidates }));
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
                (sought.unshared_before, sought.is_due) = (Some(unshared), false);
                self.sought.push(sought);
            }
        }
    }

    fn judge(
        &self,
        sought: &Sought,
        stored: &StoredCopy,
        sent_at: Instant,
        decode: &mut Decode<'_>,
    ) -> CopyVerdict {
        let (tier, is_new) = (&self.tier, sought.expects_new_copy());
        let undecodable = || {
            tier.warn("a shared copy does not decode, so it counts as a miss");
            if is_new {
                CopyVerdict::Bypass
            } else {
                CopyVerdict::Replace
            }
        };
        let Some(copy) = stored.parse() else {
            return undecodable();
        };
        let bytes = match copy.content {
            Content::Absent if is_new => return CopyVerdict::TakeAbsence,
            Content::Value { version, bytes } if version == tier.config.value_version => bytes,
            Content::Absent | Content::Value { .. } => return CopyVerdict::Replace,
        };
        let traits = match decode(sought.index, bytes) {
            Ok(Some(traits)) => traits,
            Ok(None) => return undecodable(),
            Err(panic) => return CopyVerdict::Fail(panic),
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
            return CopyVerdict::Replace;
        }
        CopyVerdict::Take(Candidate {
            age,
            tags: traits.tags,
            digest: copy.digest,
        })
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
            let doubt =
                Duration::from_nanos(self.tier.slowest_copy.load(Relaxed)) + local_age / 100;
            match self.purpose {
                Purpose::Refresh => lead > doubt,
                _ => !lead.is_zero(),
            }
        })
    }

    /// Takes the copies whose tags have not been invalidated since they were loaded.
    async fn check_tags(&mut self, Unchecked { sent, candidates }: Unchecked) {
        let (tier, began) = (self.tier.clone(), Instant::now());
        let tags = candidates.iter().flat_map(|(.., it)| &it.tags);
        let tags = tags.map(String::as_str).collect();
        let marks = Box::pin(tier.read_marks(&sent.remote, tags)).await;
        for (sought, header, mut candidate) in candidates {
            candidate.age = candidate.age.saturating_add(began.elapsed());
            match marks.of(&candidate.tags).map(TagMark::digest) {
                _ if sent.has_server_changed() => self.sought.push(sought),
                Some(digest) if digest == candidate.digest => {
                    self.take(sought.index, Finding::Copy(candidate.age))
                }
                Some(_) => self.refuse(sought, header),
                None => self.to_load.push((sought.index, None)),
            }
        }
    }

    fn take(&mut self, index: usize, finding: Finding) {
        self.tier.context.stats.add(Counter::SharedHits, 1);
        self.findings.push((index, finding));
    }

    fn refuse(&mut self, sought: Sought, header: Vec<u8>) {
        let refused = Some(header);
        self.sought.push(Sought { refused, ..sought });
    }
}
