//! Loads that run in their caller: `get_or_try_init` and its kin.
//!
//! They have the same claim, driver and ticket as the cache's own loads. What differs is that the caller
//! keeps the future or the closure, so it may borrow and need not be `Send`. Nothing here spawns a task or
//! needs a runtime. Such a load queues for a permit, but it is never refused, passed over or cut short.

use std::any::{Any, TypeId};
use std::borrow::Borrow;
use std::convert::Infallible;
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Arc;

use futures::future::{BoxFuture, Either, select};

use super::call::{Call, Order};
use super::driver::{Driver, Source};
use crate::entry::Wishes;
use crate::error::{Error, ErrorKind};
use crate::flight::{BorrowedStore, Claim, Pending, Request, claim_one};
use crate::jobs::{Job, Purpose};
use crate::key::{Key, Probe, Value};
use crate::outcome::{InitError, Outcome, ReadKind, Reader, Served, required};
use crate::runtime::block_on;
use crate::store::{Store, is_in_sync_listener};

/// The result of an `init`, with the error's type hidden so that it makes no more code.
pub(super) type InitResult<V> = Result<V, Arc<dyn Any + Send + Sync>>;

/// Where a call stands once it has nothing to wait for.
enum Readiness<'a, K, V> {
    Done(InitResult<Served<V>>),
    Run(Run<'a, K, V>),
}

/// An `init` that has its permit, and is about to run or is running.
struct Run<'a, K, V> {
    // Fields drop in order, so the permit is free by the time that a waiter takes the flight over.
    call: Call,
    duty: Duty<'a, K, V>,
    store: &'a Store<K, V>,
}

/// Who is owed the result of an `init`, besides its caller.
enum Duty<'a, K, V> {
    /// Nobody: the call would have waited for itself, so it runs as this job, outside any flight.
    None(Job),
    Flight(Request<K, V, BorrowedStore<'a, K, V>>),
}

/// A result now, or the rare and boxed future of one.
enum Soon<'a, T> {
    Now(T),
    Later(BoxFuture<'a, T>),
}

/// The rest of `get_or_try_init`, after [`Store::hit`].
pub(crate) async fn get_or_try_init<K, V, Q, E>(
    driver: &Arc<Driver<K, V>>,
    probe: &Probe<'_, K, Q>,
    (wishes, is_retry): (Option<Wishes>, bool),
    mut init: Pin<&mut impl Future<Output = Result<V, E>>>,
) -> Result<Served<V>, Arc<E>>
where
    K: Key + Borrow<Q>,
    V: Value,
    Q: Eq + ToOwned<Owned = K> + ?Sized,
    E: Send + Sync + 'static,
{
    let reader = || Reader {
        wishes,
        retries: is_retry.into(),
        ..Reader::new(ReadKind::Init(TypeId::of::<E>()))
    };
    let readiness = match begin(driver, probe, &reader()) {
        Soon::Now(readiness) => readiness,
        Soon::Later(readiness) => readiness.await,
    };
    let mut run = match readiness {
        Readiness::Done(result) => return typed(result),
        Readiness::Run(run) => run,
    };
    let result = poll_fn(|cx| {
        let poll = run.enter(|| init.as_mut().poll(cx).map(erased));
        if poll.is_pending() {
            run.call.note_pending(&run.store.context);
        }
        poll
    })
    .await;
    typed(match run.complete(result) {
        Soon::Now(result) => result,
        Soon::Later(result) => result.await,
    })
}

/// The rest of `blocking_get_or_try_init`, after [`Store::hit`].
pub(crate) fn blocking_get_or_try_init<K, V, Q, E>(
    driver: &Arc<Driver<K, V>>,
    probe: Probe<'_, K, Q>,
    init: impl FnOnce() -> Result<V, E>,
) -> Result<V, Arc<E>>
where
    K: Key + Borrow<Q>,
    V: Value,
    Q: Eq + ToOwned<Owned = K> + ?Sized,
    E: Send + Sync + 'static,
{
    let reader = Reader {
        is_blocking: true,
        ..Reader::new(ReadKind::Init(TypeId::of::<E>()))
    };
    let result = match begin(driver, &probe, &reader).block() {
        Readiness::Done(result) => result,
        Readiness::Run(mut run) => {
            let result = erased(run.enter(init));
            run.complete(result).block()
        }
    };
    Ok(typed(result)?.value)
}

#[inline(never)]
fn begin<'a, K, V, Q>(
    driver: &'a Arc<Driver<K, V>>,
    probe: &Probe<'_, K, Q>,
    reader: &Reader,
) -> Soon<'a, Readiness<'a, K, V>>
where
    K: Key + Borrow<Q>,
    V: Value,
    Q: Eq + ToOwned<Owned = K> + ?Sized,
{
    let (store, is_blocking) = (&*driver.store, reader.is_blocking);
    let claim = match claim_one(&driver.store, probe, reader) {
        // The short cut: there is no permit to wait for, and no tier to ask.
        Claim::Lead(request)
            if driver.limiter.is_none() && (driver.tier.is_none() || is_blocking) =>
        {
            let call = Call::new(&store.context, Purpose::InCaller);
            return Soon::Now(Run::start(store, call, request));
        }
        Claim::Follow(Pending::Ready(outcome)) if !is_recursive(&outcome) => {
            return Soon::Now(Readiness::Done(result_of(store, outcome)));
        }
        // The call that made the removal may have started this flight, and cannot run it until the
        // listener returns.
        Claim::Follow(_) if is_blocking && is_in_sync_listener() => Claim::Follow(Pending::Ready(
            Outcome::Failed(Error::new(ErrorKind::Recursive)),
        )),
        claim => claim,
    };
    Soon::Later(Box::pin(wait_for_turn(driver, claim, *reader)))
}

/// Waits until another load has answered the key, or the driver says that the `init` is to run.
async fn wait_for_turn<'a, K: Key, V: Value>(
    driver: &'a Arc<Driver<K, V>>,
    mut claim: Claim<'a, K, V>,
    mut reader: Reader,
) -> Readiness<'a, K, V> {
    let (store, context) = (&driver.store, &driver.store.context);
    let mut skips_tier = reader.is_blocking || context.spawner.target().is_none();
    loop {
        let request = match claim {
            Claim::Lead(request) => request.into_owned(),
            Claim::Follow(pending) => match pending.step().await {
                Ok(outcome) if is_recursive(&outcome) => break,
                Ok(outcome) => return Readiness::Done(result_of(store, outcome)),
                Err(request) => request,
            },
        };
        let (key, hash) = (request.key.clone(), request.ticket.hash());
        let order = Order {
            is_blocking: reader.is_blocking,
            skips_tier,
            ..Order::new(context, Purpose::InCaller)
        };
        // The tier may answer the flight first, and so may a slower `init` that it has superseded.
        let answered = request.ticket.waiter();
        let load = driver.clone().drive(vec![request], Source::Caller, order);
        let outcome = match select(answered, pin!(load)).await {
            Either::Left((outcome, _)) => outcome,
            Either::Right((None, answered)) => answered.await,
            Either::Right((Some((call, mut requests)), _answered)) => {
                return Run::start(store, call, requests.remove(0).borrowing(store));
            }
        };
        if reader.accepts(&outcome) {
            return Readiness::Done(result_of(store, outcome));
        }
        // The tier gave what this call cannot return, such as a timeout, so it is not asked again.
        (reader, skips_tier) = (reader.retrying(), true);
        claim = claim_one(&driver.store, &store.keys.probe_hashed(&key, hash), &reader);
    }

    let (mut call, job) = (Call::new(context, Purpose::InCaller), Job::new());
    call.nest_in_current_job(&job);
    let _never_refused =
        call.join_queue(context, driver.limiter.as_ref(), (&job, reader.is_blocking));
    call.wait_for_permit().await;
    let duty = Duty::None(job);
    Readiness::Run(Run { call, duty, store })
}

impl<'a, K: Key, V: Value> Run<'a, K, V> {
    #[inline]
    fn start(
        store: &'a Store<K, V>,
        mut call: Call,
        request: Request<K, V, BorrowedStore<'a, K, V>>,
    ) -> Readiness<'a, K, V> {
        call.nest_in_current_job(request.ticket.job());
        let duty = Duty::Flight(request);
        Readiness::Run(Self { call, duty, store })
    }

    /// Runs some of the `init`. A panic in it passes through, and counts as a failed load.
    #[inline]
    fn enter<T>(&mut self, init: impl FnOnce() -> T) -> T {
        let (call, context) = (&mut self.call, &self.store.context);
        call.enter_or_fail(context, 1, || match &mut self.duty {
            Duty::None(job) => job.enter(init),
            Duty::Flight(request) => request.ticket.enter(init),
        })
    }

    /// Stores the result of the `init`, and gives what its caller is to return.
    #[inline(never)]
    fn complete(self, result: InitResult<V>) -> Soon<'a, InitResult<Served<V>>> {
        let (mut call, store) = (self.call, self.store);
        call.end(&store.context, result.is_err().then_some(ErrorKind::Load));
        drop(call);
        let Duty::Flight(request) = self.duty else {
            return Soon::Now(result.map(|value| Served::new(value, None)));
        };
        let (key, mut ticket) = (request.key, request.ticket);
        // If the weigher panics here, the ticket is dropped like that of an `init` that panics.
        let answer = |result: InitResult<V>| match result {
            Ok(value) => Ok(Some(store.measure(&key, value))),
            Err(error) => Err(InitError::wrap(error)),
        };
        #[cfg(feature = "redis")]
        if ticket.detour.is_some() {
            // The flight ends only once the tier has the answer.
            let (ticket, answer) = (ticket.hand_over(), answer(result.clone()));
            let ended = ticket.waiter();
            ticket.answer(answer);
            return Soon::Later(Box::pin(async move {
                match ended.await {
                    outcome @ (Outcome::Found(_) | Outcome::Fallback(..)) => {
                        result_of(store, outcome)
                    }
                    _ => result.map(|value| Served::new(value, None)),
                }
            }));
        }
        let answer = answer(result);
        Soon::Now(result_of(store, ticket.finish(answer)))
    }
}

pub(super) fn is_recursive<V>(outcome: &Outcome<V>) -> bool {
    matches!(outcome, Outcome::Failed(error) if error.kind() == ErrorKind::Recursive)
}

#[inline]
fn result_of<K, V>(store: &Store<K, V>, outcome: Outcome<V>) -> InitResult<Served<V>> {
    required(outcome.counted(&store.context.stats).into_served()).map_err(own_error)
}

/// The only failure that is not the caller's own is a panic in its `Expiry`, `Eq` or `Clone`, which
/// was caught to keep the cache whole. It has no error to be returned as, so it goes on from here.
pub(super) fn own_error(error: Error) -> Arc<dyn Any + Send + Sync> {
    match InitError::unwrap(&error) {
        Some(own) => own.clone(),
        None => std::panic::resume_unwind(Box::new(error.to_string())),
    }
}

impl<T> Soon<'_, T> {
    fn block(self) -> T {
        match self {
            Self::Now(result) => result,
            Self::Later(future) => block_on(future),
        }
    }
}

pub(crate) fn infallible<T>(result: Result<T, Arc<Infallible>>) -> T {
    result.unwrap_or_else(|never| match *never {})
}

pub(super) fn erased<V, E: Send + Sync + 'static>(result: Result<V, E>) -> InitResult<V> {
    result.map_err(|error| Arc::new(error) as _)
}

pub(super) fn typed<V, E: Send + Sync + 'static>(result: InitResult<V>) -> Result<V, Arc<E>> {
    let own_type = "only an error of its own type is accepted";
    result.map_err(|error| error.downcast().expect(own_type))
}
