//! Choosing the runtime for a load or a write, and the timer for a sleep.

use std::cell::Cell;
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, Thread};
use std::time::Duration;

use futures::future::BoxFuture;
use tokio::runtime::{Handle, Id};
use tokio::task::coop::unconstrained;
use tokio::time::{Instant, Sleep};

use crate::clock::tokio_now;
use crate::error::catch;
use crate::util::log::log_warning;
use crate::util::runtime::{Runtime, is_in_task};
use crate::util::sync::Mutex;

/// Longer than any process lives, and short enough for every timer's arithmetic.
const LONGEST_SLEEP: Duration = Duration::from_secs(30 * 365 * 86_400);

pub(crate) struct Spawner {
    /// The runtime that the builder named.
    pinned: Option<Runtime>,
    /// For callers that have no runtime: that of the background task, if it is multi-thread.
    fallback: Mutex<Option<Runtime>>,
}

impl Spawner {
    pub(crate) fn new(pinned: Option<Handle>) -> Self {
        Self {
            pinned: pinned.map(Runtime::Tokio),
            fallback: Mutex::new(None),
        }
    }

    pub(super) fn is_pinned(&self) -> bool {
        self.pinned.is_some()
    }

    /// The runtime that the builder named, or else the caller's.
    pub(crate) fn preferred(&self) -> Option<Runtime> {
        self.pinned.clone().or_else(Runtime::current)
    }

    /// The runtime that [`spawn`](Self::spawn) would use for this caller.
    pub(crate) fn target(&self) -> Option<Runtime> {
        self.preferred().or_else(|| self.fallback.lock().clone())
    }

    /// Offers `runtime` to callers that have none. A current-thread one is of no use to them, since
    /// it may be idle.
    pub(crate) fn set_fallback(&self, runtime: Option<&Runtime>) {
        *self.fallback.lock() = runtime.filter(|it| !it.is_current_thread()).cloned();
    }

    /// Whether the caller can count on `runtime` to run a task. Somebody else's current-thread
    /// runtime may be idle, even until this caller returns.
    pub(crate) fn can_rely_on(&self, runtime: &Runtime) -> bool {
        !runtime.is_current_thread() || self.preferred().is_some_and(|own| own.is(runtime))
    }

    /// Whether work may have its first poll on the calling thread: it would run in this context
    /// anyway, or there is nowhere else.
    #[inline]
    pub(crate) fn may_poll_here(&self) -> bool {
        match &self.pinned {
            Some(pinned) => Runtime::current().is_some_and(|current| current.is(pinned)),
            None => Runtime::is_present() || self.fallback.lock().is_none(),
        }
    }

    /// With no runtime to be found, `task` is dropped, as a runtime that has shut down drops it.
    ///
    /// The task is boxed, so that all tasks share one copy of Tokio's task code.
    pub(crate) fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.spawn_as_is::<BoxFuture<'static, ()>>(Box::pin(task));
    }

    /// Like [`spawn`](Self::spawn), for a task that is boxed already or has no type parameters.
    pub(crate) fn spawn_as_is<F: Future<Output = ()> + Send + 'static>(&self, task: F) {
        if self.pinned.is_none() && is_in_task() {
            // This does not clone the runtime's handle, whose count all workers write. It panics only in
            // a task's destructor that runs outside its runtime.
            let _ = catch(|| tokio::spawn(task));
        } else if let Some(runtime) = self.target() {
            runtime.spawn(task);
        }
    }

    /// The result of `work`, or `None` if it takes longer than `limit`.
    #[cfg(feature = "redis")]
    pub(crate) async fn within<T>(
        &self,
        limit: Duration,
        work: impl Future<Output = T>,
    ) -> Option<T> {
        use futures::future::{Either, select};
        match select(pin!(work), pin!(self.sleep(limit))).await {
            Either::Left((result, _)) => Some(result),
            Either::Right(_) => None,
        }
    }

    /// Sleeps on Tokio's timer if the caller has one, and otherwise on a timer thread.
    pub(crate) async fn sleep(&self, mut duration: Duration) {
        if let Some(mut timer) = pin!(tokio_timer(duration.min(LONGEST_SLEEP))).as_pin_mut() {
            if poll_fn(|cx| poll_timer(timer.as_mut(), cx)).await {
                return;
            }
            duration = duration.min(timer.deadline() - tokio_now());
        }
        self.sleep_on_timer_thread(duration).await;
    }

    /// A wait that `blocks_thread` cannot use Tokio's timer, since its thread may be the one that
    /// drives that.
    pub(crate) fn sleep_until(
        self: &Arc<Self>,
        time: Instant,
        blocks_thread: bool,
    ) -> BoxFuture<'static, ()> {
        let (spawner, duration) = (self.clone(), time.saturating_duration_since(tokio_now()));
        Box::pin(async move {
            match blocks_thread {
                true => spawner.sleep_on_timer_thread(duration).await,
                false => spawner.sleep(duration).await,
            }
        })
    }

    /// Sleeps in real time, whatever runtime the caller is in.
    async fn sleep_on_timer_thread(&self, duration: Duration) {
        #[cfg(test)]
        if crate::tests::shuttle::is_running() {
            // A real timer would make a schedule impossible to replay.
            return crate::tests::shuttle::sleep().await;
        }
        futures_timer::Delay::new(duration.min(LONGEST_SLEEP)).await;
    }
}

/// Parks the thread until `future` is ready. Unlike Tokio's, it works with or without a runtime.
pub(crate) fn block_on<T>(future: impl Future<Output = T>) -> T {
    struct Unpark(Thread);
    impl Wake for Unpark {
        fn wake(self: Arc<Self>) {
            self.0.unpark();
        }
    }
    let mut future = pin!(future);
    let mut poll = |waker: &Waker| future.as_mut().poll(&mut Context::from_waker(waker));
    // A future that is ready at once needs no handle to the thread, which one that is ending may lack.
    if let Poll::Ready(result) = poll(Waker::noop()) {
        return result;
    }
    let waker = Waker::from(Arc::new(Unpark(thread::current())));
    loop {
        match poll(&waker) {
            Poll::Ready(result) => return result,
            Poll::Pending => thread::park(),
        }
    }
}

/// Gives false if the timer's runtime has shut down, which a caller's own future can outlive.
fn poll_timer(timer: Pin<&mut Sleep>, cx: &mut Context<'_>) -> Poll<bool> {
    // Work that is raced against the timer may use up the task's budget at every poll.
    match catch(|| pin!(unconstrained(timer)).poll(cx)) {
        Ok(poll) => poll.map(|()| true),
        Err(_) => Poll::Ready(false),
    }
}

/// `None` if the caller has no runtime, or one that was built without timers.
fn tokio_timer(duration: Duration) -> Option<Sleep> {
    thread_local!(static WITHOUT_TIMERS: Cell<Option<Id>> = const { Cell::new(None) });
    let runtime = || Runtime::current()?.handle().map(Handle::id);

    #[cfg(test)]
    if crate::tests::shuttle::is_running() {
        return None;
    }
    if !Runtime::is_present() || WITHOUT_TIMERS.get().is_some_and(|id| runtime() == Some(id)) {
        return None;
    }
    // Tokio has no way to ask whether timers are enabled, other than this panic.
    let timer = catch(|| tokio::time::sleep(duration)).ok();
    if timer.is_none() {
        WITHOUT_TIMERS.set(runtime());
        log_warning!("the Tokio runtime has no timers, so the cache uses a timer thread");
    }
    timer
}

#[cfg(test)]
mod tests {
    use std::time::Instant;

    use futures::FutureExt;

    use super::*;

    const MOMENT: Duration = Duration::from_millis(20);

    #[test]
    fn a_sleep_needs_no_runtime_and_leaves_tokios_timer_in_use_for_the_next() {
        let (spawner, began) = (Spawner::new(None), Instant::now());
        block_on(spawner.sleep(MOMENT));
        assert!(began.elapsed() >= MOMENT);

        let mut paused = tokio::runtime::Builder::new_current_thread();
        let paused = paused.enable_time().start_paused(true).build().unwrap();
        paused.block_on(async {
            let hour = Duration::from_secs(3600);
            let slept = tokio::time::timeout(2 * hour, spawner.sleep(hour));
            slept.await.unwrap();
        });
    }

    #[test]
    fn a_sleep_outlives_the_runtime_that_it_began_on() {
        let (spawner, began) = (Spawner::new(None), Instant::now());
        let mut sleep = pin!(spawner.sleep(MOMENT));
        let runtime = tokio::runtime::Runtime::new().unwrap();
        if runtime
            .block_on(async { sleep.as_mut().now_or_never() })
            .is_none()
        {
            drop(runtime);
            block_on(sleep);
        }
        assert!(began.elapsed() >= MOMENT);
    }
}
