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

use super::fill::Leases;
use super::{Fill, Holder, Reply, SharedCopy, Tier, Want};
use crate::clock::nanos;
use crate::context::CacheContext;
use crate::error::{Error, ErrorKind, catch};
use crate::jobs::{JobId, Promise, Subscription};
use crate::shared_tier::{Purpose, Source};
use crate::stats::Counter;
use crate::store::{Answer, Key, Request, Value};

/// The pause before asking again for a key that is being loaded elsewhere. It doubles.
const FIRST_PAUSE: Duration = Duration::from_millis(2);
const LONGEST_PAUSE: Duration = Duration::from_millis(100);

/// Two estimates of one copy's age can differ by this much on a quick network.
const AGE_TOLERANCE: Duration = Duration::from_millis(5);

impl<K: Key, V: Value> Tier<K, V> {
    pub(super) fn start_load(
        self: Arc<Self>,
        requests: Vec<Request<K, V>>,
        purpose: Purpose,
        asked_at: Option<tokio::time::Instant>,
        source: Box<dyn Source<K, V>>,
    ) -> Subscription<()> {
        let job = JobId::new();
        let ended = Promise::new(job.clone());
        let subscription = ended.subscribe();
        let load = SharedLoad {
            context: self.context.clone(),
            holder: self.new_holder(),
            tier: self.clone(),
            purpose,
            asked_at,
            source,
            sought: Vec::new(),
            to_load: Vec::new(),
        };
        let task = async move {
            for call in load.run(requests).await {
                if let Ok(call) = job.enter(|| call.wait()) {
                    let _ = call.await;
                }
            }
            let _ = ended.keep(());
        };
        self.context.spawner.spawn(task.in_current_span());
        subscription
    }
}

struct SharedLoad<K, V> {
    context: Arc<CacheContext>,
    tier: Arc<Tier<K, V>>,
    purpose: Purpose,
    asked_at: Option<tokio::time::Instant>,
    holder: Holder,
    source: Box<dyn Source<K, V>>,
    /// The keys that the tier may yet answer.
    sought: Vec<(Request<K, V>, Want)>,
    to_load: Vec<Request<K, V>>,
}

impl<K: Key, V: Value> SharedLoad<K, V> {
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
        let began = Instant::now();
        let (mut calls, mut pause) = (Vec::new(), FIRST_PAUSE);

        self.look(Look::First).await;
        // Ask for the refused copies' leases before loading, so that the batch stays in one piece.
        if self.sought.iter().any(|(_, want)| want.refused.is_some()) {
            self.look(Look::Again).await;
        }
        while !self.context.shutdown.is_closed() {
            self.free_the_queue();
            // Given work runs once and loads all its keys, so with it there is no more to wait for.
            let is_last_call = self.source.is_single_use() && !self.to_load.is_empty();
            if is_last_call || began.elapsed() >= self.tier.timing.max_lease_wait {
                let sought = self.sought.drain(..).map(|(request, _)| request);
                self.to_load.extend(sought);
            }
            calls.extend(self.load());
            if self.sought.is_empty() {
                break;
            }
            let overdue = self.context.overdue(self.asked_at);
            if self.context.spawner.within(pause, overdue).await.is_some() {
                self.time_out();
                break;
            }
            pause = LONGEST_PAUSE.min(pause * 2);
            self.look(Look::Again).await;
        }
        calls
    }

    async fn look(&mut self, look: Look) {
        let (context, tier) = (self.context.clone(), self.tier.clone());
        let wants: Vec<_> = self.sought.iter().map(|(_, want)| want.clone()).collect();
        let (holder, asked_at) = (self.holder, Instant::now());
        let call = Box::pin(async move { (tier.look(holder, &wants).await, wants) });
        match select(pin!(context.overdue(self.asked_at)), call).await {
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
                self.context.spawner.spawn(see_through.in_current_span());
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
                        self.context.stats.add(Counter::SharedHits, 1);
                        request.guard.answer(answer);
                    } else {
                        want.refused = Some(copy.stamp);
                        self.sought.push((request, want));
                    }
                }
                Some(Reply::Busy) => self.sought.push((request, want)),
                Some(Reply::Leased) => {
                    leases.add(want.name, &mut request.guard);
                    self.to_load.push(request);
                }
                None => self.to_load.push(request),
            }
        }
        leases.hold(&self.tier, self.holder, self.asked_at);
    }

    /// The answer that a copy gives, if it will do.
    fn judge(
        &self,
        request: &Request<K, V>,
        copy: &SharedCopy,
        age: Duration,
        look: Look,
    ) -> Option<Answer<V>> {
        let (store, key) = (&*self.tier.store, &request.key);
        let value = self.tier.decode(copy.content.as_ref())?;
        let is_live = |value| age < store.lifetime_of(key, value);
        let is_fresher = |own_age: Duration| {
            let lead = own_age.saturating_sub(age).saturating_sub(AGE_TOLERANCE);
            match self.purpose {
                // Its caller must never get back the very copy that the local value came from.
                Purpose::Refresh => lead > self.tier.doubt_about(own_age),
                _ => !lead.is_zero(),
            }
        };
        let will_do = catch(|| match (look, self.purpose, &value) {
            // It is the outcome of a load that ended while this one was waiting.
            (Look::Again, _, _) => true,
            (Look::First, _, None) => false,
            (Look::First, Purpose::Miss, Some(value)) => is_live(value),
            (Look::First, Purpose::Refresh | Purpose::Background, Some(value)) => {
                let own_times = store.times(&store.keys.probe_hashed(key, request.hash));
                is_live(value) && own_times.is_some_and(|(own_age, _)| is_fresher(own_age))
            }
        });
        let loaded = |value| store.prepare(key, value).aged(nanos(age));
        match will_do {
            Ok(will_do) => will_do.then(|| catch(|| value.map(loaded))),
            Err(panic) => Some(Err(panic)),
        }
    }

    /// Stops waiting for the keys that stall this cache's queue of loads. Their holder may have them
    /// queued behind loaders that wait for keys in this queue.
    fn free_the_queue(&mut self) {
        let source = &self.source;
        let stalls = |(request, _): &mut (Request<K, V>, Want)| {
            let job = request.guard.job();
            job.is_some_and(|job| source.is_held_up_by(job))
        };
        let stalling = self.sought.extract_if(.., stalls);
        self.to_load.extend(stalling.map(|(request, _)| request));
    }

    fn load(&mut self) -> Vec<Subscription<()>> {
        let requests = take(&mut self.to_load);
        if requests.is_empty() {
            return Vec::new();
        }
        self.source.load(requests)
    }

    fn time_out(&mut self) {
        self.context.stats.add(Counter::LoadFailures, 1);
        let sought = self.sought.drain(..).map(|(request, _)| request);
        for request in sought.chain(self.to_load.drain(..)) {
            request.guard.answer(Err(Error::new(ErrorKind::TimedOut)));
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
