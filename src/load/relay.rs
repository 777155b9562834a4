//! Misses and reloads of a cache that has a shared tier.
//!
//! A relay asks the tier for its keys. A copy answers its key at once. Keys whose lease it gets go
//! to the loader, and come back by way of [`fill`](super::fill). For keys that another process is
//! loading it asks again, until there is a copy or the lease is free. It never holds back a leased
//! key while it waits for the others, so overlapping batches cannot deadlock.

use std::mem::take;
use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::future::{Either, select};
use tracing::Instrument;

use super::background::BackgroundCall;
use super::call::{Order, Purpose, Work, overdue};
use super::claim::Request;
use super::fill::Leases;
use super::{Batch, Loads, Pending};
use crate::clock::nanos;
use crate::error::{BoxError, Error, ErrorKind, catch};
use crate::jobs::{JobId, Promise, Subscription};
use crate::stats::Counter;
use crate::store::{Answer, Key, Loaded, Start, Value};
use crate::tier::{Fill, Holder, Reply, SharedCopy, Tier, Want};

/// The pause before asking again for a key that is being loaded elsewhere. It doubles.
const FIRST_PAUSE: Duration = Duration::from_millis(2);
const LONGEST_PAUSE: Duration = Duration::from_millis(100);

/// Two estimates of one copy's age can differ by this much on a quick network.
const AGE_TOLERANCE: Duration = Duration::from_millis(5);

/// The work of one `get_with` or `get_all_with`, in place of the cache's loader.
type GivenWork<K, V> = Box<dyn FnOnce(Arc<Batch<K, V>>) -> Work<()> + Send>;

impl<K: Key, V: Value> Loads<K, V> {
    /// `get_with`, through the tier.
    pub(super) fn relay_one_with<Fut>(
        self: &Arc<Self>,
        tier: &Arc<Tier<K, V>>,
        start: Start<K, V>,
        load: impl FnOnce() -> Fut,
    ) -> Pending<V>
    where
        Fut: Future<Output = Result<V, BoxError>> + Send + 'static,
    {
        let (pending, request) = self.request(start);
        self.relay_with(tier, vec![request], |keys| {
            let future = load();
            async move { Ok(keys.into_iter().zip([future.await?])) }
        });
        pending
    }

    /// `get_all_with`, through the tier. `load` may borrow from a caller who may leave, so it runs
    /// now. Its future is polled only if the tier cannot answer every key.
    pub(super) fn relay_with<Fut, Pairs>(
        self: &Arc<Self>,
        tier: &Arc<Tier<K, V>>,
        requests: Vec<Request<K, V>>,
        load: impl FnOnce(Vec<K>) -> Fut,
    ) -> Vec<Subscription<()>>
    where
        Fut: Future<Output = Result<Pairs, BoxError>> + Send + 'static,
        Pairs: IntoIterator<Item = (K, V)>,
    {
        let order = self.order(Purpose::Miss);
        match catch(|| load(requests.iter().map(|request| request.key.clone()).collect())) {
            Ok(future) => {
                let given = Box::new(|batch| Batch::completed_by(batch, future));
                vec![self.relay(tier, requests, &order, Some(given))]
            }
            Err(panic) => {
                for request in requests {
                    request.claim.answer(Err(panic.clone()));
                }
                Vec::new()
            }
        }
    }

    /// Starts a relay. The result ends with the last bulk call that it makes.
    pub(super) fn relay(
        self: &Arc<Self>,
        tier: &Arc<Tier<K, V>>,
        requests: Vec<Request<K, V>>,
        order: &Order,
        given: Option<GivenWork<K, V>>,
    ) -> Subscription<()> {
        let job = JobId::new();
        let ended = Promise::new(job);
        let subscription = ended.subscribe();
        let is_limited = self.limiter.is_some() && order.purpose == Purpose::Background;
        let background = is_limited.then(|| BackgroundCall::new(self));
        let relay = Relay {
            loads: self.clone(),
            tier: tier.clone(),
            order: order.clone(),
            holder: tier.new_holder(),
            given,
            sought: Vec::new(),
            to_load: Vec::new(),
        };
        let task = async move {
            let calls = relay.run(requests).await;
            drop(background);
            for call in calls {
                if let Ok(call) = job.enter(|| call.wait()) {
                    let _ = call.await;
                }
            }
            let _ = ended.keep(());
        };
        self.store.host.spawn(task.in_current_span());
        subscription
    }
}

struct Relay<K, V> {
    loads: Arc<Loads<K, V>>,
    tier: Arc<Tier<K, V>>,
    order: Order,
    holder: Holder,
    given: Option<GivenWork<K, V>>,
    /// The keys that the tier may yet answer.
    sought: Vec<(Request<K, V>, Want)>,
    to_load: Vec<Request<K, V>>,
}

impl<K: Key, V: Value> Relay<K, V> {
    /// Returns the bulk calls that it made, once every key is answered or with a loader.
    async fn run(mut self, requests: Vec<Request<K, V>>) -> Vec<Subscription<()>> {
        for request in requests {
            match self.tier.name(&request.key) {
                Some(name) => {
                    let refused = None;
                    self.sought.push((request, Want { name, refused }));
                }
                None => self.to_load.push(request),
            }
        }
        let (store, began) = (self.loads.store.clone(), Instant::now());
        let (mut calls, mut pause) = (Vec::new(), FIRST_PAUSE);

        self.look(Look::First).await;
        // Ask for the refused copies' leases before loading, so that the batch stays in one piece.
        if self.sought.iter().any(|(_, want)| want.refused.is_some()) {
            self.look(Look::Again).await;
        }
        while !store.closing.is_closed() {
            self.free_the_queue();
            // Given work runs once and loads all its keys, so with it there is no more to wait for.
            let is_last_call = self.given.is_some() && !self.to_load.is_empty();
            if is_last_call || began.elapsed() >= self.tier.timing.max_lease_wait {
                let sought = self.sought.drain(..).map(|(request, _)| request);
                self.to_load.extend(sought);
            }
            calls.extend(self.load());
            if self.sought.is_empty() {
                break;
            }
            let overdue = overdue(&store, self.order.placed_at);
            if store.host.within(pause, overdue).await.is_some() {
                self.time_out();
                break;
            }
            pause = LONGEST_PAUSE.min(pause * 2);
            self.look(Look::Again).await;
        }
        calls
    }

    async fn look(&mut self, look: Look) {
        let (store, tier) = (self.loads.store.clone(), self.tier.clone());
        let wants: Vec<_> = self.sought.iter().map(|(_, want)| want.clone()).collect();
        let (holder, asked_at) = (self.holder, Instant::now());
        let call = Box::pin(async move { (tier.look(holder, &wants).await, wants) });
        match select(pin!(overdue(&store, self.order.placed_at)), call).await {
            Either::Right(((replies, _), _)) => self.sort(replies, look, asked_at),
            Either::Left(((), call)) => {
                self.time_out();
                // The call is seen through, to learn whether the tier is down and to free its leases.
                // That takes a task, since a batch's caller waits for this one.
                let tier = self.tier.clone();
                let see_through = async move {
                    let (replies, wants) = call.await;
                    tier.fill(holder, &releases(wants, replies)).await;
                };
                store.host.spawn(see_through.in_current_span());
            }
        }
    }

    fn sort(&mut self, replies: Vec<Reply>, look: Look, asked_at: Instant) {
        let mut leases = Leases::new();
        let mut replies = replies.into_iter();
        for (mut request, mut want) in take(&mut self.sought) {
            match replies.next() {
                Some(Reply::Copy(copy)) => {
                    let age = self.tier.age_of(&copy, asked_at);
                    if let Some(answer) = self.judge(&request, &copy, age, look) {
                        self.loads.store.stats.add(Counter::SharedHits, 1);
                        request.claim.answer(answer);
                    } else {
                        want.refused = Some(copy.stamp);
                        self.sought.push((request, want));
                    }
                }
                Some(Reply::Busy) => self.sought.push((request, want)),
                Some(Reply::Leased) => {
                    leases.add(want.name, &mut request.claim);
                    self.to_load.push(request);
                }
                None => self.to_load.push(request),
            }
        }
        leases.hold(&self.loads.store, &self.tier, self.holder, &self.order);
    }

    /// The answer that a copy gives, if it will do.
    fn judge(
        &self,
        request: &Request<K, V>,
        copy: &SharedCopy,
        age: Duration,
        look: Look,
    ) -> Option<Answer<V>> {
        let (store, key) = (&*self.loads.store, &request.key);
        let value = self.tier.decode(copy.content.as_ref())?;
        let is_live = |value| age < store.lifetime_of(key, value);
        let is_fresher = |own_age: Duration| {
            let lead = own_age.saturating_sub(age).saturating_sub(AGE_TOLERANCE);
            match self.order.purpose {
                // Its caller must never get back the very copy that the local value came from.
                Purpose::Refresh => lead > self.tier.doubt_about(own_age),
                _ => !lead.is_zero(),
            }
        };
        let will_do = catch(|| match (look, self.order.purpose, &value) {
            // It is the outcome of a load that ended while this one was waiting.
            (Look::Again, _, _) => true,
            (Look::First, _, None) => false,
            (Look::First, Purpose::Miss, Some(value)) => is_live(value),
            (Look::First, Purpose::Refresh | Purpose::Background, Some(value)) => {
                let own_times = store.times(&store.keys.probe_hashed(key, request.hash));
                is_live(value) && own_times.is_some_and(|(own_age, _)| is_fresher(own_age))
            }
        });
        let loaded = |value| Loaded {
            age: nanos(age),
            ..Loaded::new(key, value, store.weigher.as_ref())
        };
        match will_do {
            Ok(will_do) => will_do.then(|| catch(|| value.map(loaded))),
            Err(panic) => Some(Err(panic)),
        }
    }

    /// Stops waiting for the keys that stall this cache's queue of loads. Their holder may have them
    /// queued behind loaders that wait for keys in this queue.
    fn free_the_queue(&mut self) {
        let Some(limiter) = &self.loads.limiter else {
            return;
        };
        let stalls = |(request, _): &mut (Request<K, V>, Want)| {
            let job = request.claim.job();
            job.is_some_and(|job| limiter.is_held_up_by(job))
        };
        let stalling = self.sought.extract_if(.., stalls);
        self.to_load.extend(stalling.map(|(request, _)| request));
    }

    fn load(&mut self) -> Vec<Subscription<()>> {
        let requests = take(&mut self.to_load);
        if requests.is_empty() {
            return Vec::new();
        }
        match self.given.take() {
            Some(work) => vec![self.loads.call_bulk(requests, &self.order, work)],
            None => self.loads.call_loader(requests, &self.order),
        }
    }

    fn time_out(&mut self) {
        self.loads.store.stats.add(Counter::LoadFailures, 1);
        let sought = self.sought.drain(..).map(|(request, _)| request);
        for request in sought.chain(self.to_load.drain(..)) {
            request.claim.answer(Err(Error::new(ErrorKind::TimedOut)));
        }
    }
}

/// The fills that give up the leases among `replies`.
fn releases(wants: Vec<Want>, replies: Vec<Reply>) -> Vec<Fill> {
    let replies = wants.into_iter().zip(replies);
    let leased = replies.filter(|(_, reply)| matches!(reply, Reply::Leased));
    let release = |(Want { name, .. }, _)| Fill { name, copy: None };
    leased.map(release).collect()
}

#[derive(Clone, Copy)]
enum Look {
    First,
    Again,
}
