//! Loads that run in their caller: `get_or_try_init` and its kin.
//!
//! They use the same flights and the same commit as the cache's own loads. What differs is that the
//! caller polls the load, and may be dropped while it does. The flight then passes to one of its
//! waiters: see [`Waiter`](super::waiter::Waiter).

use std::any::{Any, TypeId};
use std::borrow::Borrow;
use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;

use futures::channel::oneshot;
use futures::future::{BoxFuture, Either, FutureExt, select};

use super::Loads;
use super::caller_call::{CallerCall, block_on};
use super::dispatch::GivenWork;
use super::pending::{Pending, Step};
use crate::error::{Error, ErrorKind};
use crate::jobs::{Job, Wait};
use crate::shared_tier::Purpose;
use crate::store::{
    Answer, FlightGuard, FlightToken, InitError, Key, Outcome, Probe, ReadKind, Reader, Start,
    Store, Value, WakeOnDrop, is_in_sync_listener,
};

/// The result of an `init`, with the error's type hidden so that it makes no more code.
type InitResult<V> = Result<V, Arc<dyn Any + Send + Sync>>;

/// Where a call stands once it has nothing to wait for.
enum Turn<'a, K: Key, V: Value> {
    Done(InitResult<V>),
    Run(Run<'a, K, V>),
}

/// An `init` that is about to run, or is running.
struct Run<'a, K: Key, V: Value> {
    // Fields drop in order, so the permit is free by the time that a waiter takes the flight over.
    call: CallerCall<'a>,
    duty: Duty<'a, K, V>,
}

/// Who is owed the result of an `init`, besides its caller.
enum Duty<'a, K: Key, V: Value> {
    /// Nobody: the call would have waited for itself, so it runs outside any flight.
    None,
    Flight(OwnFlight<'a, K, V>, K),
    /// The flight, by way of the shared tier, which holds a lease for it.
    Shared(Box<SharedFlight<K, V>>),
}

struct SharedFlight<K, V> {
    guard: FlightGuard<K, V>,
    /// The flight ends only once the tier has passed the answer on.
    wait: Wait<Outcome<V>>,
    key: K,
}

/// Like a [`FlightGuard`], but it borrows the store, whose reference count every thread would write.
struct OwnFlight<'a, K: Key, V: Value> {
    store: &'a Arc<Store<K, V>>,
    token: Option<FlightToken>,
}

impl<K: Key, V: Value> OwnFlight<'_, K, V> {
    fn finish(&mut self, answer: Answer<V>) -> Outcome<V> {
        match self.token.take() {
            Some(token) => self.store.finish(token, answer).share(),
            None => Outcome::Abandoned,
        }
    }
}

impl<K: Key, V: Value> Drop for OwnFlight<'_, K, V> {
    #[inline]
    fn drop(&mut self) {
        if self.token.is_some() {
            self.finish(Err(Error::new(ErrorKind::Shutdown)));
        }
    }
}

/// A result now, or the rare and boxed future of one.
enum Soon<'a, T> {
    Now(T),
    Later(BoxFuture<'a, T>),
}

impl<K: Key, V: Value> Loads<K, V> {
    /// The rest of `get_or_try_init`, after the quick hit.
    pub(crate) async fn get_or_try_init<Q, E: Send + Sync + 'static>(
        self: &Arc<Self>,
        probe: Probe<'_, K, Q>,
        mut init: Pin<&mut impl Future<Output = Result<V, E>>>,
    ) -> Result<V, Arc<E>>
    where
        K: Borrow<Q>,
        Q: Eq + ToOwned<Owned = K> + ?Sized,
    {
        let reader = Reader::new(ReadKind::Init(TypeId::of::<E>()));
        let turn = match self.begin(&probe, reader) {
            Soon::Now(turn) => turn,
            Soon::Later(turn) => turn.await,
        };
        let mut run = match turn {
            Turn::Done(result) => return typed(result),
            Turn::Run(run) => run,
        };
        let result = poll_fn(|cx| run.call.poll(cx, |cx| init.as_mut().poll(cx).map(erased))).await;
        typed(match self.complete(run, result) {
            Soon::Now(result) => result,
            Soon::Later(result) => result.await,
        })
    }

    /// The rest of `blocking_get_or_try_init`, after the quick hit.
    pub(crate) fn blocking_get_or_try_init<Q, E: Send + Sync + 'static>(
        self: &Arc<Self>,
        probe: Probe<'_, K, Q>,
        init: impl FnOnce() -> Result<V, E>,
    ) -> Result<V, Arc<E>>
    where
        K: Borrow<Q>,
        Q: Eq + ToOwned<Owned = K> + ?Sized,
    {
        let reader = Reader {
            is_blocking: true,
            ..Reader::new(ReadKind::Init(TypeId::of::<E>()))
        };
        typed(match self.begin(&probe, reader).block() {
            Turn::Done(result) => result,
            Turn::Run(mut run) => {
                let result = erased(run.call.run_blocking(init));
                self.complete(run, result).block()
            }
        })
    }

    #[inline(never)]
    fn begin<Q>(
        self: &Arc<Self>,
        probe: &Probe<'_, K, Q>,
        reader: Reader,
    ) -> Soon<'_, Turn<'_, K, V>>
    where
        K: Borrow<Q>,
        Q: Eq + ToOwned<Owned = K> + ?Sized,
    {
        match self.look_up(probe, reader, &mut WakeOnDrop::new(&self.context.alarm)) {
            Ok(Pending::Ready(outcome)) => Soon::Now(self.turn_after(outcome)),
            // The call that made the removal may have started this flight, and cannot run it until the
            // listener returns.
            Ok(_) if reader.is_blocking && is_in_sync_listener() => {
                Soon::Now(self.turn_after(Outcome::Failed(Error::new(ErrorKind::Recursive))))
            }
            Ok(pending) => Soon::Later(Box::pin(async move {
                let step = pending.step().await;
                self.take_turn(step, reader).wait().await
            })),
            Err(start) => self.take_turn(Step::Load(start), reader),
        }
    }

    fn take_turn(self: &Arc<Self>, step: Step<K, V>, reader: Reader) -> Soon<'_, Turn<'_, K, V>> {
        match step {
            Step::Done(outcome) => Soon::Now(self.turn_after(outcome)),
            Step::Load(start)
                if cfg!(feature = "redis") && self.tier.is_some() && !reader.is_blocking =>
            {
                Soon::Later(self.ask_tier(start, reader))
            }
            Step::Load(start) => Soon::Now(self.run_flight(start)),
        }
    }

    #[inline]
    fn run_flight(&self, Start { token, key, .. }: Start<K, V>) -> Turn<'_, K, V> {
        let job = token.job.clone();
        let flight = OwnFlight {
            store: &self.store,
            token: Some(token),
        };
        Turn::Run(Run {
            call: self.call_in_caller(job),
            duty: Duty::Flight(flight, key),
        })
    }

    fn turn_after(&self, outcome: Outcome<V>) -> Turn<'_, K, V> {
        match outcome {
            Outcome::Failed(error) if error.kind() == ErrorKind::Recursive => Turn::Run(Run {
                call: self.call_in_caller(Job::new()),
                duty: Duty::None,
            }),
            outcome => Turn::Done(self.result_of(outcome)),
        }
    }

    /// The only failure that is not the caller's own is a panic in its `Expiry`, `Eq` or `Clone`, which
    /// was caught to keep the cache whole. It has no error to be returned as, so it goes on from here.
    #[inline]
    fn result_of(&self, outcome: Outcome<V>) -> InitResult<V> {
        let result = outcome.counted(&self.context.stats).into_required();
        result.map_err(|error| match InitError::unwrap(&error) {
            Some(own) => own.clone(),
            None => std::panic::resume_unwind(Box::new(error.to_string())),
        })
    }

    /// Has the shared tier answer a flight, or else hand it back with a lease.
    fn ask_tier(
        self: &Arc<Self>,
        start: Start<K, V>,
        reader: Reader,
    ) -> BoxFuture<'_, Turn<'_, K, V>> {
        let (hash, (sender, handed_back)) = (start.token.id.hash, oneshot::channel());
        let (pending, request) = self.request(start);
        let key = request.key.clone();
        // If the caller has left by then, the request is dropped, and a waiter takes it over.
        let hand_back: GivenWork<K, V> = Box::new(|_, mut requests, _| {
            drop(requests.pop().map(|request| sender.send(request)));
            Vec::new()
        });
        self.route(
            vec![request],
            &self.call_info(Purpose::Miss),
            Some(hand_back),
        );

        Box::pin(async move {
            if let Pending::Waiting(mut wait) = pending {
                let outcome = match select(handed_back, &mut wait).await {
                    Either::Left((Ok(mut request), _)) => {
                        let job = Job::new();
                        request.guard.assign(job.clone());
                        return Turn::Run(Run {
                            call: self.call_in_caller(job),
                            duty: Duty::Shared(Box::new(SharedFlight {
                                guard: request.guard,
                                wait,
                                key,
                            })),
                        });
                    }
                    Either::Left((Err(_), wait)) => wait.await,
                    Either::Right((outcome, _)) => outcome,
                };
                let outcome = Outcome::from(outcome);
                if reader.accepts(&outcome) {
                    return self.turn_after(outcome);
                }
            }
            // The tier gave what this call cannot return, such as a timeout, so it is not asked again.
            let reader = reader.retrying();
            let probe = self.store.keys.probe_hashed(&key, hash);
            let found = self.look_up(&probe, reader, &mut WakeOnDrop::new(&self.context.alarm));
            match found {
                Err(start) => self.run_flight(start),
                Ok(pending) => match pending.step().await {
                    Step::Done(outcome) => self.turn_after(outcome),
                    Step::Load(start) => self.run_flight(start),
                },
            }
        })
    }

    /// Stores the result of an `init`, and gives what its caller is to return.
    #[inline(never)]
    fn complete<'a>(
        &'a self,
        run: Run<'a, K, V>,
        result: InitResult<V>,
    ) -> Soon<'a, InitResult<V>> {
        let Run { call, duty } = run;
        call.finish(result.is_ok());
        // If the weigher panics here, the flight is dropped like that of an `init` that panics.
        let answer = |key: &K, result: InitResult<V>| match result {
            Ok(value) => Ok(Some(self.store.prepare(key, value))),
            Err(error) => Err(InitError::wrap(error)),
        };
        match duty {
            Duty::None => Soon::Now(result),
            Duty::Flight(mut flight, key) => {
                Soon::Now(self.result_of(flight.finish(answer(&key, result))))
            }
            Duty::Shared(shared) => {
                let SharedFlight { guard, wait, key } = *shared;
                guard.answer(answer(&key, result.clone()));
                Soon::Later(Box::pin(wait.map(|outcome| match outcome {
                    Ok(expired @ Outcome::Fallback(..)) => self.result_of(expired),
                    _ => result,
                })))
            }
        }
    }
}

impl<T> Soon<'_, T> {
    async fn wait(self) -> T {
        match self {
            Self::Now(result) => result,
            Self::Later(result) => result.await,
        }
    }

    fn block(self) -> T {
        let mut future = match self {
            Self::Now(result) => return result,
            Self::Later(future) => future,
        };
        let mut result = None;
        block_on(&mut |cx| future.poll_unpin(cx).map(|ready| result = Some(ready)));
        result.expect("the future was ready")
    }
}

fn erased<V, E: Send + Sync + 'static>(result: Result<V, E>) -> InitResult<V> {
    result.map_err(|error| Arc::new(error) as _)
}

fn typed<V, E: Send + Sync + 'static>(result: InitResult<V>) -> Result<V, Arc<E>> {
    result.map_err(|error| {
        error
            .downcast()
            .expect("only an error of its own type is accepted")
    })
}
