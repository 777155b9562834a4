//! Calls for one key whose load belongs to the cache: `get`, `get_with` and `refresh`.

use std::borrow::Borrow;
use std::sync::Arc;
use std::task::Poll;

use futures::future::BoxFuture;

use super::call::{Work, end};
use super::pending::Pending;
use super::waiter::Waiter;
use super::{Loader, Loads};
use crate::clock::tokio_now;
use crate::error::{BoxError, Error, ErrorKind, catch};
use crate::jobs::Subscription;
use crate::shared_tier::Purpose;
use crate::store::{
    Conditions, FlightGuard, FlightToken, Key, KeyHash, Loaded, Lookup, Outcome, Probe, ReadKind,
    Reader, Request, Start, Value, WakeOnDrop,
};

impl<K: Key, V: Value> Loads<K, V> {
    /// The rest of `get`, after the quick hit. Never inlined, so that a hit stays small.
    #[inline(never)]
    pub(crate) fn get<Q>(self: &Arc<Self>, probe: Probe<'_, K, Q>) -> Pending<K, V>
    where
        K: Borrow<Q>,
        Q: Eq + ToOwned<Owned = K> + ?Sized,
    {
        let wake = &mut WakeOnDrop::new(&self.context.alarm);
        let found = self.look_up(&probe, Reader::new(ReadKind::Get), wake);
        found.unwrap_or_else(|start| self.load(start, Purpose::Miss))
    }

    /// The rest of a `get` that has to wait for more than one flight's outcome.
    pub(crate) fn finish_get(
        self: &Arc<Self>,
        pending: Pending<K, V>,
    ) -> BoxFuture<'_, Outcome<V>> {
        Box::pin(pending.outcome(|start| self.load(start, Purpose::Miss)))
    }

    /// Leaves `load` in place unless it starts a load, since the caller may have to take one over.
    #[inline(never)]
    pub(crate) fn get_with<Q, Fut>(
        self: &Arc<Self>,
        probe: Probe<'_, K, Q>,
        load: &mut Option<impl FnOnce() -> Fut>,
    ) -> Pending<K, V>
    where
        K: Borrow<Q>,
        Q: Eq + ToOwned<Owned = K> + ?Sized,
        Fut: Future<Output = Result<V, BoxError>> + Send + 'static,
    {
        let wake = &mut WakeOnDrop::new(&self.context.alarm);
        let found = self.look_up(&probe, Reader::new(ReadKind::Get), wake);
        found.unwrap_or_else(|start| self.load_with_closure(start, load))
    }

    pub(crate) fn load_with_closure<Fut>(
        self: &Arc<Self>,
        start: Start<K, V>,
        load: &mut Option<impl FnOnce() -> Fut>,
    ) -> Pending<K, V>
    where
        Fut: Future<Output = Result<V, BoxError>> + Send + 'static,
    {
        let measure = self.store.measure.clone();
        let work = catch(|| -> Work<_> {
            let future = load.take().expect("a call starts at most one load")();
            let key = start.key.clone();
            Box::pin(async move { Ok(Some(Loaded::new(&key, future.await?, measure.as_ref()))) })
        });
        self.load_with_work(start, work)
    }

    fn load_with_work(
        self: &Arc<Self>,
        start: Start<K, V>,
        work: Result<Work<Option<Loaded<V>>>, Error>,
    ) -> Pending<K, V> {
        let impatient = self.impatient_waiter(&start);
        let pending = match work {
            Err(panic) => Pending::Ready(self.store.finish(start.token, Err(panic)).share()),
            Ok(work) if self.tier.is_none() => self.call_for(start.token, work, Purpose::Miss),
            Ok(work) => {
                let (pending, request) = self.request(start);
                self.dispatch_to_work(request, work);
                pending
            }
        };
        Self::until_slow(pending, impatient)
    }

    pub(crate) async fn refresh<Q>(self: &Arc<Self>, probe: Probe<'_, K, Q>) -> Outcome<V>
    where
        K: Borrow<Q>,
        Q: Eq + ToOwned<Owned = K> + ?Sized,
    {
        let load = |start| self.load(start, Purpose::Refresh);
        let wake = WakeOnDrop::new(&self.context.alarm);
        let found = self.look_up(&probe, Reader::new(ReadKind::Refresh), &mut { wake });
        found.unwrap_or_else(load).outcome(load).await
    }

    /// What the caller has to wait for, or else the flight that it has started.
    #[inline]
    pub(super) fn look_up<Q>(
        &self,
        probe: &Probe<'_, K, Q>,
        reader: Reader,
        wake: &mut WakeOnDrop<'_>,
    ) -> Result<Pending<K, V>, Start<K, V>>
    where
        K: Borrow<Q>,
        Q: Eq + ToOwned<Owned = K> + ?Sized,
    {
        let failed = |panic| Pending::Ready(Outcome::Failed(panic));
        match catch(|| self.store.lookup(probe, reader, wake)) {
            Ok(Lookup::Started(start)) => Err(start),
            Ok(Lookup::Known(outcome)) => Ok(Pending::Ready(outcome)),
            Ok(Lookup::Joined(flight, None)) => Ok(Pending::on(flight)),
            Ok(Lookup::Joined(flight, Some(conditions))) => {
                let waiter = catch(|| self.waiter(probe.key.to_owned(), probe.hash, reader));
                Ok(waiter.map_or_else(failed, |waiter| Self::watch(waiter, flight, *conditions)))
            }
            Err(panic) => Ok(failed(panic)),
        }
    }

    #[cold]
    fn watch(
        waiter: Waiter<K, V>,
        flight: Subscription<Outcome<V>>,
        conditions: Conditions<K, V>,
    ) -> Pending<K, V> {
        match Pending::on(flight) {
            Pending::Waiting(wait) => waiter.watch(wait, conditions),
            recursive => recursive,
        }
    }

    fn waiter(&self, key: K, hash: KeyHash, reader: Reader) -> Waiter<K, V> {
        Waiter {
            context: self.context.clone(),
            store: self.store.clone(),
            key,
            hash,
            reader,
        }
    }

    /// Under `stale_if_slow`, the means for the caller who starts a load to stop waiting for it.
    #[inline]
    pub(super) fn impatient_waiter(&self, start: &Start<K, V>) -> Option<Box<Waiter<K, V>>> {
        self.context
            .settings
            .stale_if_slow
            .filter(|_| start.has_fallback)?;
        let key = catch(|| start.key.clone()).ok()?;
        Some(
            self.waiter(key, start.token.id.hash, Reader::new(ReadKind::Get))
                .into(),
        )
    }

    #[inline]
    pub(super) fn until_slow(
        pending: Pending<K, V>,
        waiter: Option<Box<Waiter<K, V>>>,
    ) -> Pending<K, V> {
        let Some(waiter) = waiter else { return pending };
        let Pending::Waiting(wait) = pending else {
            return pending;
        };
        let patience = waiter.context.settings.stale_if_slow;
        let conditions = Conditions {
            slow_at: patience.and_then(|patience| tokio_now().checked_add(patience)),
            ..Conditions::default()
        };
        waiter.watch(wait, conditions)
    }

    /// Runs a flight with the cache's loader.
    pub(super) fn load(self: &Arc<Self>, start: Start<K, V>, purpose: Purpose) -> Pending<K, V> {
        let impatient = self.impatient_waiter(&start);
        let pending = match (&self.loader, &self.tier) {
            (Some(Loader::Single(fetcher)), None) => {
                self.call_for(start.token, fetcher.fetch(start.key, start.old), purpose)
            }
            (Some(_), _) => self.dispatch_one(start, purpose),
            (None, _) => {
                // Only `get_all_with` gets here, if its closure has already run for other keys. That is no
                // failure of the source, so the flight goes to a waiter who can run it.
                drop(FlightGuard::new(&self.store, start.token));
                let cause =
                    "the load that this call joined gave no value, and the cache has no loader";
                let error = Error::caused_by(ErrorKind::Load, cause.into());
                Pending::Ready(Outcome::Failed(error))
            }
        };
        Self::until_slow(pending, impatient)
    }

    #[inline(never)]
    fn dispatch_one(self: &Arc<Self>, start: Start<K, V>, purpose: Purpose) -> Pending<K, V> {
        let (pending, request) = self.request(start);
        match self.context.settings.batch_window {
            Some(window) if purpose == Purpose::Miss && self.window.admits_caller() => {
                self.join_window(request, window);
            }
            _ => drop(self.dispatch(vec![request], &self.call_info(purpose))),
        }
        pending
    }

    /// The token gets its guard, and the flight its promise, only if the work is not ready at once.
    fn call_for(
        self: &Arc<Self>,
        token: FlightToken,
        work: Work<Option<Loaded<V>>>,
        purpose: Purpose,
    ) -> Pending<K, V> {
        let mut call = self.call(&self.call_info(purpose), token.job.clone(), 1, work);
        if let Poll::Ready(answer) = self.try_here(&mut call) {
            return Pending::Ready(end(call, || self.store.finish(token, answer).share()));
        }
        let pending = Pending::on(self.store.subscribe(&token));
        let guard = FlightGuard::new(&self.store, token);
        self.spawn(call, |answer| guard.answer(answer));
        pending
    }

    /// Splits a new flight into the caller's end and the loader's.
    pub(super) fn request(&self, start: Start<K, V>) -> (Pending<K, V>, Request<K, V>) {
        let pending = Pending::on(self.store.subscribe(&start.token));
        (pending, Request::new(&self.store, start))
    }
}
