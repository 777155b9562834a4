//! Calls that a test polls itself, so that it decides the order of events and sees who is woken.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::task::{Context, Poll, Wake, Waker};
use std::time::Duration;

use futures::future::{FutureExt, LocalBoxFuture};
use larder::{AsyncCache, Update};

use super::{Builder, Row};

pub type Manual = AsyncCache<u64, Row>;

pub fn manual() -> Manual {
    Builder::new().record_stats().build_manual().unwrap()
}

/// An `init` that gives `value` after `delay`.
pub async fn after<T>(delay: Duration, value: T) -> T {
    tokio::time::sleep(delay).await;
    value
}

/// An `init` that must not run.
pub async fn unused<T>() -> T {
    panic!("this call should not have loaded")
}

/// An update that decides at once.
pub async fn apply(cache: &Manual, key: u64, update: Update<Row>) -> Option<Row> {
    let Ok(held) = (cache.update(key, async |_| Ok::<_, Infallible>(update))).await;
    held
}

/// A call that has been polled, and has to wait.
pub struct Waiting<'a, T> {
    future: LocalBoxFuture<'a, T>,
    woken: Arc<Woken>,
}

#[derive(Default)]
struct Woken(AtomicBool);

impl Wake for Woken {
    fn wake(self: Arc<Self>) {
        self.0.store(true, SeqCst);
    }
}

#[track_caller]
pub fn waiting<'a, T>(future: impl Future<Output = T> + 'a) -> Waiting<'a, T> {
    let mut call = Waiting {
        future: future.boxed_local(),
        woken: Arc::default(),
    };
    assert!(call.poll().is_pending(), "the call did not wait");
    call
}

/// A call that is loading `key`, and will be until it is dropped.
#[track_caller]
pub fn hanging(cache: &Manual, key: u64) -> Waiting<'_, Row> {
    waiting(async move { cache.get_or_init(&key, std::future::pending()).await })
}

impl<T> Waiting<'_, T> {
    pub fn is_woken(&self) -> bool {
        self.woken.0.load(SeqCst)
    }

    pub fn poll(&mut self) -> Poll<T> {
        self.woken.0.store(false, SeqCst);
        let waker = Waker::from(self.woken.clone());
        self.future.poll_unpin(&mut Context::from_waker(&waker))
    }

    /// The result of a call that has been woken, and has nothing more to wait for.
    #[track_caller]
    pub fn finish(mut self) -> T {
        assert!(self.is_woken(), "the call was not woken");
        match self.poll() {
            Poll::Ready(result) => result,
            Poll::Pending => panic!("the call is still waiting"),
        }
    }
}
