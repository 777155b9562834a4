//! `get_all_or_try_init`: a bulk load that runs in its caller.
//!
//! The caller runs its own keys before it waits for anybody else's, so overlapping calls cannot deadlock.

use std::any::TypeId;
use std::collections::HashMap;
use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;

use futures::future::{BoxFuture, FutureExt};
use futures::stream::{FuturesUnordered, StreamExt};

use super::batch::Batch;
use super::bulk::{distinct, hit_or_claim};
use super::call::{Call, Order};
use super::driver::{Driver, Source};
use super::init::{InitResult, erased, is_recursive, own_error, typed};
use crate::error::ErrorKind;
use crate::flight::{Claim, Pending, Request, claim_one, start_detached};
use crate::jobs::{Job, Purpose};
use crate::key::{Key, KeyHash, Value};
use crate::outcome::{InitError, Outcome, ReadKind, Reader};

pub(crate) async fn get_all_or_try_init<K, V, E, F, I>(
    driver: &Arc<Driver<K, V>>,
    keys: Vec<K>,
    mut init: impl FnMut(Vec<K>) -> F,
) -> Result<HashMap<K, V>, Arc<E>>
where
    K: Key,
    V: Value,
    E: Send + Sync + 'static,
    F: Future<Output = Result<I, E>>,
    I: IntoIterator<Item = (K, V)>,
{
    let context = &driver.store.context;
    let mut progress = Progress::new(driver, keys, TypeId::of::<E>());
    while let Some((mut call, batch)) = progress.next_call().await {
        let (job, keys, count) = (&batch.job, batch.keys().to_vec(), batch.keys().len());
        let mut pairs = pin!(call.enter_or_fail(context, count, || job.enter(|| init(keys))));
        call.note_pending(context);
        let mut poll =
            |cx: &mut std::task::Context<'_>| pairs.as_mut().poll(cx).map_ok(Vec::from_iter);
        let result =
            poll_fn(|cx| call.enter_or_fail(context, count, || job.enter(|| poll(cx)))).await;
        complete(call, &batch, erased(result));
    }
    typed(progress.into_values())
}

fn complete<K: Key, V: Value>(
    mut call: Call,
    batch: &Batch<K, V>,
    result: InitResult<Vec<(K, V)>>,
) {
    call.end(
        &batch.store.context,
        result.is_err().then_some(ErrorKind::Load),
    );
    let result = result.map(|pairs| batch.complete_all(pairs));
    batch.conclude(result.map_err(InitError::wrap));
}

/// How a wait for the key at a position ends: with its outcome, or with the duty to load it.
type KeyStep<K, V> = (usize, Result<Outcome<V>, Request<K, V>>);

/// Where each distinct key of the call stands.
struct Progress<'a, K, V> {
    driver: &'a Arc<Driver<K, V>>,
    reader: Reader,
    keys: Vec<K>,
    hashes: Vec<KeyHash>,
    outcomes: Vec<Outcome<V>>,
    waits: FuturesUnordered<BoxFuture<'static, KeyStep<K, V>>>,
    /// The keys that this call has to load: those for which the shared tier is to be asked first, and the rest.
    to_load: [Vec<(usize, Request<K, V>)>; 2],
}

impl<'a, K: Key, V: Value> Progress<'a, K, V> {
    fn new(driver: &'a Arc<Driver<K, V>>, keys: Vec<K>, error_type: TypeId) -> Self {
        let (store, mut bell) = (&driver.store, driver.store.context.alarm.reload_bell());
        let (keys, hashes) = distinct(store, keys);
        let mut this = Self {
            driver,
            reader: Reader::new(ReadKind::InitAll(error_type)),
            outcomes: vec![Outcome::Abandoned; keys.len()],
            keys,
            hashes,
            waits: FuturesUnordered::new(),
            to_load: Default::default(),
        };
        for position in 0..this.keys.len() {
            let probe = (store.keys).probe_hashed(&this.keys[position], this.hashes[position]);
            let claim = hit_or_claim(store, &probe, &this.reader, &mut bell.is_wanted);
            this.follow(position, claim, false);
        }
        this
    }

    fn follow(&mut self, position: usize, claim: Claim<'_, K, V>, skips_tier: bool) {
        match claim {
            Claim::Lead(request) => {
                self.to_load[usize::from(skips_tier)].push((position, request.into_owned()))
            }
            Claim::Follow(Pending::Ready(outcome)) => self.settle(position, outcome),
            Claim::Follow(pending) => self
                .waits
                .push(pending.step().map(move |step| (position, step)).boxed()),
        }
    }

    fn settle(&mut self, position: usize, outcome: Outcome<V>) {
        let (store, key, hash) = (
            &self.driver.store,
            &self.keys[position],
            self.hashes[position],
        );
        let has_panicked =
            matches!(&outcome, Outcome::Failed(it) if it.kind() == ErrorKind::Panicked);
        if is_recursive(&outcome) {
            self.to_load[1].push((position, start_detached(store, key, hash)));
        } else if has_panicked || self.reader.accepts(&outcome) {
            self.outcomes[position] = outcome;
        } else {
            // The tier gave what this call cannot return, such as a timeout, so it is not asked again.
            let probe = store.keys.probe_hashed(key, hash);
            self.follow(
                position,
                claim_one(store, &probe, &self.reader.retrying()),
                true,
            );
        }
    }

    /// Waits until `init` has to be called, and has its permit. `None` once every key has an outcome.
    async fn next_call(&mut self) -> Option<(Call, Batch<K, V>)> {
        loop {
            for skips_tier in [false, true] {
                if let Some(call) = self.load(skips_tier).await {
                    return Some(call);
                }
            }
            // A caller who gives up does so for all its keys, and they are to go into one call.
            let mut next = Some(self.waits.next().await?);
            while let Some((position, step)) = next {
                match step {
                    Ok(outcome) => self.settle(position, outcome),
                    Err(request) => self.to_load[0].push((position, request)),
                }
                next = self.waits.next().now_or_never().flatten();
            }
        }
    }

    async fn load(&mut self, skips_tier: bool) -> Option<(Call, Batch<K, V>)> {
        let to_load = Some(std::mem::take(&mut self.to_load[usize::from(skips_tier)]))
            .filter(|it| !it.is_empty())?;
        let (store, job, mut requests) = (&self.driver.store, Job::new(), Vec::new());
        for (position, mut request) in to_load {
            request.ticket.assign(job.clone());
            self.follow(
                position,
                Claim::Follow(Pending::Waiting(request.ticket.waiter())),
                false,
            );
            requests.push(request);
        }
        let order = Order {
            skips_tier: skips_tier || store.context.spawner.target().is_none(),
            ..Order::new(&store.context, Purpose::InCaller)
        };
        let (call, requests) = (self.driver.clone().drive(requests, Source::Caller, order)).await?;
        Some((
            call,
            Batch::new(store.clone(), requests, store.moment(false), job),
        ))
    }

    /// The values that were found, or the error of the first key that failed.
    fn into_values(self) -> InitResult<HashMap<K, V>> {
        let (stats, mut found) = (
            &self.driver.store.context.stats,
            HashMap::with_capacity(self.keys.len()),
        );
        for (key, outcome) in self.keys.into_iter().zip(self.outcomes) {
            let value = outcome.counted(stats).into_optional().map_err(own_error)?;
            found.extend(value.map(|value| (key, value)));
        }
        Ok(found)
    }
}
