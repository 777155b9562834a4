//! Keys that are being loaded under a lease: renewing it, and sharing the outcome.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};
use tokio::sync::oneshot;
use tracing::Instrument;

use super::commands::Fill;
use super::invalidations::{TagMarks, horizon};
use super::state::Tier;
use super::wire::{Content, EncodedKey, Holder, NewCopy, TagMark};

/// How long an answer waits for the rest of its batch, so that they share a round trip.
const GATHERING: Duration = Duration::from_millis(5);

/// A lease is renewed this many times in its length, so that it survives a late renewal.
const RENEWALS: u32 = 3;

/// What the user's functions say of a value.
pub(super) struct ValueTraits {
    /// How long it may live after it was loaded.
    pub lifetime: Duration,
    /// A caller chose that lifetime, so it binds every process.
    pub is_chosen: bool,
    pub tags: Vec<String>,
}

/// What there is to share of a source's answer.
pub(super) enum Encoded {
    Value(Vec<u8>, ValueTraits),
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
        let (tier, remote) = (&self.tier, self.tier.started().await);
        let tags = answers.iter().flat_map(|(_, result, _)| match result {
            Encoded::Value(_, traits) => &traits.tags[..],
            _ => &[],
        });
        let tags = tags.map(String::as_str).collect();
        let marks = tier.read_marks(&remote, tags).await;

        let mut fills = Vec::new();
        for (position, result, _) in &answers {
            let key = self.keys[*position].take();
            fills.extend(key.map(|key| (key, self.fill_for(result, &marks))));
        }
        if let Err(fault) = remote.fill(fills, self.holder).await {
            tier.report(&fault);
        }
        // This wakes those who wait for the fills.
        drop(answers);
    }

    fn fill_for(&self, result: &Encoded, marks: &TagMarks) -> Fill {
        let (config, holder) = (&self.tier.config, self.holder);
        let unshared = |warning| {
            self.tier.warn(warning);
            Fill::Unshared
        };
        match result {
            Encoded::Value(bytes, _) if bytes.len() > config.max_value_size => {
                unshared("a value is larger than `max_value_size`, so it is not shared")
            }
            // Redis would round its life up.
            Encoded::Value(_, traits) if traits.is_chosen && traits.lifetime.as_millis() == 0 => {
                Fill::Unshared
            }
            Encoded::Value(bytes, traits) => match marks.of(&traits.tags) {
                Some(marks) if traits.tags.is_empty() || self.began_after(&marks) => {
                    let (version, digest) = (config.value_version, TagMark::digest(marks));
                    let life = traits.lifetime.min(config.time_to_live);
                    let content = Content::Value { version, bytes };
                    Fill::Copy(
                        NewCopy::new(&content, holder, digest, life)
                            .with_chosen_life(traits.is_chosen),
                    )
                }
                Some(_) => Fill::Withdrawn,
                None => Fill::Unshared,
            },
            // Only those who are waiting take an absence, so it need not last.
            Encoded::Absent => Fill::Copy(NewCopy::new(&Content::Absent, holder, 0, config.lease)),
            Encoded::Unserializable => unshared("a value does not serialize, so it is not shared"),
            Encoded::Failed => Fill::Unshared,
            Encoded::Withdrawn => Fill::Withdrawn,
        }
    }

    /// Whether the load certainly began after each invalidation of the tags that have these marks.
    fn began_after(&self, marks: &[TagMark]) -> bool {
        let seen = self.tier.seen_marks.lock();
        self.won_at.elapsed() < horizon(self.tier.config.time_to_live)
            && marks.iter().all(|&it| seen.is_before(it, self.won_at))
    }
}
