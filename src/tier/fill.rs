//! Keys that are being loaded under a lease: renewing it, and sharing the outcome.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};
use tokio::sync::oneshot;
use tracing::Instrument;

use super::redis::{Content, EncodedKey, Fill, Holder, NewCopy, TagMark};
use super::state::{TagMarks, Tier};
use super::tags::horizon;

/// How long an answer waits for the rest of its batch, so that they share a round trip.
const GATHERING: Duration = Duration::from_millis(5);

/// A lease is renewed this many times in its length, so that it survives a late renewal.
const RENEWALS: u32 = 3;

/// Those who wait may not ask often enough to see a copy that lives for less than this.
const SHORT_LIFE: Duration = Duration::from_millis(250);

/// What the user's functions say of a value.
pub(super) struct Traits {
    /// How long it may live after it was loaded.
    pub lifetime: Duration,
    pub tags: Vec<String>,
}

/// What there is to share of a source's answer.
pub(super) enum Encoded {
    Value(Vec<u8>, Traits),
    Absent,
    /// The value does not serialize.
    Unserializable,
    /// The load failed, as another process's is likely to.
    Failed,
    /// The load was detached, cancelled or refused. Another process may well succeed.
    Withdrawn,
}

/// The position of a lease's key, what there is to share of it, and who waits for that to be done.
type Ending = (usize, Encoded, Option<oneshot::Sender<()>>);

/// The lease on one key. If it is dropped, it is withdrawn.
pub(super) struct HeldLease(usize, Option<UnboundedSender<Ending>>);

impl HeldLease {
    /// Resolves when Redis has `result`, or has failed to take it.
    pub(super) fn end(mut self, result: Encoded) -> impl Future<Output = ()> {
        let (done, is_done) = oneshot::channel();
        if let Some(leases) = self.1.take() {
            let _ = leases.send((self.0, result, Some(done)));
        }
        async { _ = is_done.await }
    }
}

impl Drop for HeldLease {
    fn drop(&mut self) {
        if let Some(leases) = self.1.take() {
            let _ = leases.send((self.0, Encoded::Withdrawn, None));
        }
    }
}

/// The leases that one round trip has won, until each has ended.
pub(super) struct Leases {
    tier: Arc<Tier>,
    holder: Holder,
    /// A time before the source was asked for any of the keys.
    won_at: Instant,
    /// `None` once a key is answered.
    keys: Vec<Option<EncodedKey>>,
    /// Closes once every key is answered.
    answers: UnboundedReceiver<Ending>,
}

impl Leases {
    /// Sees the leases on `keys` to their end, on a task. They were asked for at `sent_at`.
    pub(super) fn hold(
        tier: &Arc<Tier>,
        holder: Holder,
        keys: Vec<EncodedKey>,
        sent_at: Instant,
    ) -> Vec<HeldLease> {
        let (sender, answers) = unbounded_channel();
        let held = (0..keys.len()).map(|position| HeldLease(position, Some(sender.clone())));
        let held = held.collect();
        let leases = Self {
            tier: tier.clone(),
            holder,
            won_at: Instant::now(),
            keys: keys.into_iter().map(Some).collect(),
            answers,
        };
        (tier.context.spawner).spawn(leases.run(sent_at).in_current_span());
        held
    }

    async fn run(mut self, mut renewed_at: Instant) {
        let spawner = self.tier.context.spawner.clone();
        let period = self.tier.config.lease / RENEWALS;
        loop {
            let until_renewal = period.saturating_sub(renewed_at.elapsed());
            match spawner.within(until_renewal, self.answers.recv()).await {
                Some(Some(first)) => {
                    let mut answers = vec![first];
                    let gather = async {
                        while self.answers.recv_many(&mut answers, usize::MAX).await > 0 {}
                    };
                    spawner.within(GATHERING, gather).await;
                    self.share(answers).await;
                }
                Some(None) => return,
                None => {}
            }
            if renewed_at.elapsed() >= period {
                renewed_at = Instant::now();
                self.renew().await;
            }
        }
    }

    async fn renew(&mut self) {
        let keys: Vec<_> = self.keys.iter().flatten().map(|key| &key[..]).collect();
        let (tier, remote) = (&self.tier, self.tier.started().await);
        if let Err(fault) = remote.renew(&keys, self.holder, tier.config.lease).await {
            tier.report(&fault);
        }
    }

    async fn share(&mut self, answers: Vec<Ending>) {
        let (mut results, mut waiters) = (Vec::new(), Vec::new());
        for (position, result, waiter) in answers {
            results.extend(self.keys[position].take().map(|key| (key, result)));
            waiters.extend(waiter);
        }
        self.fill(&results).await;
        drop(waiters);
    }

    async fn fill(&self, results: &[(EncodedKey, Encoded)]) {
        let remote = self.tier.started().await;
        let tags = results.iter().flat_map(|(_, result)| match result {
            Encoded::Value(_, traits) => &traits.tags[..],
            _ => &[],
        });
        let tags = tags.map(String::as_str).collect();
        let marks = self.tier.read_marks(&remote, tags).await;

        let fills = results.iter().map(|(key, result)| {
            let (copy, is_unshared) = match self.copy_of(result, &marks) {
                Ok((copy, life)) => (Some(copy), life < SHORT_LIFE),
                Err(NoCopy::Unshared) => (None, true),
                Err(NoCopy::Withdrawn) => (None, false),
            };
            Fill {
                key,
                holder: self.holder,
                copy,
                is_unshared,
            }
        });
        if let Err(fault) = remote.fill(fills.collect()).await {
            self.tier.report(&fault);
        }
    }

    /// The copy to store, and its life.
    fn copy_of(&self, result: &Encoded, marks: &TagMarks) -> Result<(NewCopy, Duration), NoCopy> {
        let config = &self.tier.config;
        let unshared = |warning| {
            self.tier.warn(warning);
            Err(NoCopy::Unshared)
        };
        let (content, digest, life) = match result {
            Encoded::Value(bytes, _) if bytes.len() > config.max_value_size => {
                return unshared("a value is larger than `max_value_size`, so it is not shared");
            }
            Encoded::Value(bytes, traits) => {
                let version = config.value_version;
                let digest = self.digest_of(&traits.tags, marks)?;
                let life = traits.lifetime.min(config.time_to_live);
                (Content::Value { version, bytes }, digest, life)
            }
            // Only those who are waiting take an absence, so it need not last.
            Encoded::Absent => (Content::Absent, 0, config.lease),
            Encoded::Unserializable => {
                return unshared("a value does not serialize, so it is not shared");
            }
            Encoded::Failed => return Err(NoCopy::Unshared),
            Encoded::Withdrawn => return Err(NoCopy::Withdrawn),
        };
        Ok((NewCopy::new(&content, self.holder, digest, life), life))
    }

    /// Fails if any of `tags` may have been invalidated since the load began.
    fn digest_of(&self, tags: &[String], marks: &TagMarks) -> Result<u32, NoCopy> {
        if tags.is_empty() {
            return Ok(0);
        }
        let marks = marks.of(tags).ok_or(NoCopy::Unshared)?;
        let seen = self.tier.seen_marks.lock();
        let is_current = self.won_at.elapsed() < horizon(self.tier.config.time_to_live)
            && marks.iter().all(|&it| seen.is_before(it, self.won_at));
        let digest = TagMark::digest(marks);
        is_current.then_some(digest).ok_or(NoCopy::Withdrawn)
    }
}

/// Why a lease ends with no copy.
enum NoCopy {
    /// Those who wait would fare no better one at a time, so they load side by side.
    Unshared,
    /// One of those who wait takes over.
    Withdrawn,
}
