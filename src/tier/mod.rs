//! A tier that many processes share: what is asked of it, and what is done when it fails.
//!
//! A [`Remote`] holds copies and leases under names, and passes invalidations on. This layer turns
//! keys and values into its bytes ([`format`](mod@format)), bounds every call and stops calling
//! while it is down ([`health`]), and runs one task that hears invalidations and brings the tier
//! back ([`keeper`]).
//!
//! Two orders keep stale values out. A change drops the shared copy *before* the local one, so the
//! local one cannot be refilled from it. And a copy is stored only under a lease that was taken
//! *before* the source was read, which any invalidation since has ended.

mod debts;
mod fill;
mod format;
mod health;
mod invalidate;
mod keeper;
mod redis;
mod remote;
mod shared_load;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use futures::future::BoxFuture;
use tokio::sync::{Notify, watch};

pub use self::redis::RedisTier;
pub(crate) use format::Format;
pub(crate) use remote::{Content, Fill, Holder, Name, Remote, Reply, SharedCopy, Want};
pub(crate) use remote::{Cursor, Fault, Feed, Notice};

use self::health::{Health, State};
use crate::clock::nanos;
use crate::context::CacheContext;
use crate::error::{Error, catch};
use crate::jobs::Subscription;
use crate::shared_tier::{Purpose, SharedTier, Source};
use crate::store::{Key, Request, Store, Value};
use crate::util::sync::Mutex;

/// The most keys in one call, so that none holds up the remote, or outgrows its timeout.
const KEYS_PER_CALL: usize = 1024;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Timing {
    /// The limit on each call.
    pub timeout: Duration,
    /// How long a lease outlives its last renewal.
    pub lease: Duration,
    /// How long a load waits for other processes' leases.
    pub max_lease_wait: Duration,
    /// The time between checks of the subscription.
    pub heartbeat: Duration,
    /// The longest life of a copy.
    pub time_to_live: Duration,
}

impl Timing {
    pub fn is_valid(&self) -> bool {
        let spans = [self.timeout, self.lease, self.heartbeat, self.time_to_live];
        spans.iter().all(|&span| span >= Duration::from_millis(1))
    }
}

/// What a builder holds. Each cache that it builds opens a remote of its own.
pub(crate) struct TierConfig<K, V> {
    pub open: Box<dyn Fn() -> Box<dyn Remote> + Send + Sync>,
    pub timing: Timing,
    pub keys: Format<K>,
    pub values: Format<V>,
}

pub(crate) struct Tier<K, V> {
    context: Arc<CacheContext>,
    store: Arc<Store<K, V>>,
    remote: Box<dyn Remote>,
    keys: Format<K>,
    values: Format<V>,
    state: Mutex<State>,
    /// Changed only with `state` locked.
    health: watch::Sender<Health>,
    /// Rings when there is reason to think that the remote is back.
    sign_of_life: Notify,
    holders: AtomicU64,
    /// The longest that a copy has taken to arrive, in nanoseconds.
    slowest_copy: AtomicU64,
    opened_at: Instant,
    pub timing: Timing,
}

impl<K: Key, V: Value> Tier<K, V> {
    /// Subscribes now if there is a runtime, and otherwise at first use.
    pub fn open(
        config: &TierConfig<K, V>,
        context: Arc<CacheContext>,
        store: Arc<Store<K, V>>,
    ) -> Arc<Self> {
        let tier = Arc::new(Self {
            context,
            store,
            remote: (config.open)(),
            keys: config.keys,
            values: config.values,
            state: Mutex::default(),
            health: watch::Sender::new(Health::Starting),
            sign_of_life: Notify::new(),
            holders: AtomicU64::new(0),
            slowest_copy: AtomicU64::new(0),
            opened_at: Instant::now(),
            timing: config.timing,
        });
        tier.summon_keeper();
        tier
    }

    pub fn new_holder(&self) -> Holder {
        Holder(self.holders.fetch_add(1, Relaxed))
    }

    /// `None` for a key that does not come back from its bytes as itself: it could share them with
    /// another key, and other processes could not tell which one to invalidate.
    pub fn name(&self, key: &K) -> Option<Name> {
        let name = self
            .keys
            .encode(key)
            .filter(|name| catch(|| self.keys.decode(name).as_ref() == Some(key)).unwrap_or(false));
        if name.is_none() {
            self.warn("a key does not survive serialization, so it is not shared");
        }
        name.map(Name::from)
    }

    /// The value in a copy, or its absence from the source. `None` if it is neither.
    pub fn decode(&self, content: Option<&Content>) -> Option<Option<V>> {
        let decoded = content.and_then(|content| match content {
            Content::Value(bytes) => self.values.decode(bytes).map(Some),
            Content::Absent => Some(None),
        });
        if decoded.is_none() {
            self.warn("a shared copy does not decode, so it counts as a miss");
        }
        decoded
    }

    /// The oldest that a copy can now be, as all the time since it was asked for may count.
    pub fn age_of(&self, copy: &SharedCopy, asked_at: Instant) -> Duration {
        let journey = asked_at.elapsed();
        self.slowest_copy.fetch_max(nanos(journey), Relaxed);
        copy.age.saturating_add(journey)
    }

    /// The most by which a local value's age can be overstated, if it came from a copy: by that
    /// copy's journey, and by the drift between the remote's clock and ours.
    pub fn doubt_about(&self, age: Duration) -> Duration {
        Duration::from_nanos(self.slowest_copy.load(Relaxed)) + age / 100
    }

    /// What to share of a load's result, and for how long.
    pub fn encode(&self, name: &Name, value: Option<&V>) -> Option<(Content, Duration)> {
        let Some(value) = value else {
            // Only those who are waiting take an absence, so it need not last.
            return Some((Content::Absent, self.timing.lease));
        };
        let key = self.keys.decode(name)?;
        let lifetime = catch(|| self.store.lifetime_of(&key, value)).ok()?;
        let Some(bytes) = self.values.encode(value) else {
            self.warn("a value does not serialize, so it is not shared");
            return None;
        };
        Some((
            Content::Value(bytes),
            lifetime.min(self.timing.time_to_live),
        ))
    }

    /// A reply for each of `wants`, or for as many as were asked before the remote failed.
    pub async fn look(self: &Arc<Self>, holder: Holder, wants: &[Want]) -> Vec<Reply> {
        Tier::started(self).await;
        let mut replies = Vec::with_capacity(wants.len());
        for wants in wants.chunks(KEYS_PER_CALL) {
            let look = self.remote.look(holder, self.timing.lease, wants);
            let Some(more) = self.call_if_up(look).await else {
                break;
            };
            replies.extend(more);
        }
        replies
    }

    pub async fn renew(&self, holder: Holder, names: &[Name]) {
        for names in names.chunks(KEYS_PER_CALL) {
            self.call_if_up(self.remote.renew(holder, self.timing.lease, names))
                .await;
        }
    }

    /// If this fails, the leases run out by themselves.
    pub async fn fill(&self, holder: Holder, fills: &[Fill]) {
        for fills in fills.chunks(KEYS_PER_CALL) {
            self.call_if_up(self.remote.fill(holder, fills)).await;
        }
    }

    fn warn(&self, message: &str) {
        tracing::warn!(cache = self.context.settings.label(), "{message}");
    }
}

impl<K: Key, V: Value> SharedTier<K, V> for Tier<K, V> {
    fn load(
        self: Arc<Self>,
        requests: Vec<Request<K, V>>,
        purpose: Purpose,
        asked_at: Option<tokio::time::Instant>,
        source: Box<dyn Source<K, V>>,
    ) -> Subscription<()> {
        self.start_load(requests, purpose, asked_at, source)
    }

    fn started(self: Arc<Self>) -> BoxFuture<'static, ()> {
        Box::pin(async move { Tier::started(&self).await })
    }

    fn invalidate<'a>(&'a self, keys: &'a [K]) -> BoxFuture<'a, Result<(), Error>> {
        Box::pin(Tier::invalidate(self, keys))
    }

    fn defer(&self, keys: &[K]) {
        self.owe(keys);
    }

    fn invalidate_everywhere(self: Arc<Self>, key: K) -> BoxFuture<'static, Result<(), Error>> {
        Box::pin(async move { Tier::invalidate_everywhere(&self, key).await })
    }
}
