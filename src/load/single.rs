//! Calls for one key: `get`, `get_with` and `refresh`.

use std::borrow::Borrow;
use std::sync::Arc;
use std::task::Poll;

use super::call::{Work, end};
use super::{Loader, Loads, Pending};
use crate::error::{BoxError, Error, catch};
use crate::shared_tier::Purpose;
use crate::store::{
    FlightGuard, FlightToken, Key, Loaded, Lookup, Outcome, Probe, Request, Start, Value,
    WakeOnDrop,
};

impl<K: Key, V: Value> Loads<K, V> {
    /// The rest of `get`, after the quick hit. Never inlined, so that a hit stays small.
    #[inline(never)]
    pub fn get<Q>(self: &Arc<Self>, probe: Probe<'_, K, Q>) -> Pending<V>
    where
        K: Borrow<Q>,
        Q: Eq + ToOwned<Owned = K> + ?Sized + 'static,
    {
        let lookup = catch(|| {
            self.store
                .lookup(&probe, &mut WakeOnDrop::new(&self.context.alarm))
        });
        follow(lookup, |start| self.load(start, Purpose::Miss))
    }

    #[inline(never)]
    pub fn get_with<Q, Fut>(
        self: &Arc<Self>,
        probe: Probe<'_, K, Q>,
        load: impl FnOnce() -> Fut,
    ) -> Pending<V>
    where
        K: Borrow<Q>,
        Q: Eq + ToOwned<Owned = K> + ?Sized + 'static,
        Fut: Future<Output = Result<V, BoxError>> + Send + 'static,
    {
        let lookup = catch(|| {
            self.store
                .lookup(&probe, &mut WakeOnDrop::new(&self.context.alarm))
        });
        follow(lookup, |start| match catch(load) {
            Ok(future) => {
                let weigher = self.store.weigher.clone();
                let work_for = |key| -> Work<_> {
                    Box::pin(
                        async move { Ok(Some(Loaded::new(&key, future.await?, weigher.as_ref()))) },
                    )
                };
                if self.tier.is_none() {
                    return self.load_with(start.token, work_for(start.key), Purpose::Miss);
                }
                let (pending, request) = self.request(start);
                let work = work_for(request.key.clone());
                self.dispatch_to_work(request, work);
                pending
            }
            Err(panic) => Pending::Ready(self.store.finish(start.token, Err(panic)).share()),
        })
    }

    pub fn refresh<Q>(self: &Arc<Self>, probe: &Probe<'_, K, Q>) -> Pending<V>
    where
        K: Borrow<Q>,
        Q: Eq + ToOwned<Owned = K> + ?Sized + 'static,
    {
        let lookup = catch(|| self.store.lookup_for_refresh(probe));
        follow(lookup, |start| self.load(start, Purpose::Refresh))
    }

    #[inline]
    fn load(self: &Arc<Self>, start: Start<K, V>, purpose: Purpose) -> Pending<V> {
        if let (Some(Loader::Single(fetcher)), None) = (&self.loader, &self.tier) {
            let work = fetcher.fetch(start.key, start.old);
            return self.load_with(start.token, work, purpose);
        }
        let (pending, request) = self.request(start);
        match self.context.settings.batch_window {
            Some(window) if purpose == Purpose::Miss && self.window.admits_caller() => {
                self.join_window(request, window);
            }
            _ => drop(self.dispatch(vec![request], &self.order(purpose))),
        }
        pending
    }

    /// The token gets its guard, and the flight its channel, only if the work is not ready at once.
    #[inline]
    fn load_with(
        self: &Arc<Self>,
        token: FlightToken,
        work: Work<Option<Loaded<V>>>,
        purpose: Purpose,
    ) -> Pending<V> {
        let mut call = self.call(&self.order(purpose), token.job.clone(), 1, work);
        if let Poll::Ready(answer) = self.try_here(&mut call) {
            return Pending::Ready(end(call, || self.store.finish(token, answer).share()));
        }
        let pending = Pending::on(self.store.subscribe(&token));
        let guard = FlightGuard::new(&self.store, token);
        self.spawn(call, |answer| guard.answer(answer));
        pending
    }

    /// Splits a new flight into the caller's end and the loader's.
    pub(super) fn request(&self, start: Start<K, V>) -> (Pending<V>, Request<K, V>) {
        let pending = Pending::on(self.store.subscribe(&start.token));
        (pending, Request::new(&self.store, start))
    }
}

/// Acts on what the store said, calling `load` if it started a flight.
#[inline]
pub(super) fn follow<K, V: Value>(
    lookup: Result<Lookup<K, V>, Error>,
    load: impl FnOnce(Start<K, V>) -> Pending<V>,
) -> Pending<V> {
    match lookup {
        Ok(Lookup::Known(outcome)) => Pending::Ready(outcome),
        Ok(Lookup::Joined(flight)) => Pending::on(flight),
        Ok(Lookup::Started(start)) => load(start),
        Err(panic) => Pending::Ready(Outcome::Failed(panic)),
    }
}
