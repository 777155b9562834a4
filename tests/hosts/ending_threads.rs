//! Using a cache from the destructor of a thread-local. A panic there aborts the process.

use std::cell::RefCell;
use std::sync::Once;
use std::sync::mpsc::channel;
use std::thread;

use futures::FutureExt;
use larder::{AsyncCache, BoxError, CacheWriter, ErrorKind, RemovalCause, async_trait};
use tokio::runtime::Handle;
use tokio::time::sleep;

use crate::runtimes::FLAVOURS;
use crate::support::*;

/// The key whose delete hangs.
const NEVER_DELETED: u64 = 99;

struct Accepts;

#[async_trait]
impl CacheWriter<u64, Row> for Accepts {
    async fn write(&self, _: &u64, _: &Row) -> Result<(), BoxError> {
        Ok(())
    }

    async fn delete(&self, key: &u64) -> Result<(), BoxError> {
        if *key == NEVER_DELETED {
            std::future::pending::<()>().await;
        }
        Ok(())
    }
}

struct OnDrop(Option<Box<dyn FnOnce()>>);

impl Drop for OnDrop {
    fn drop(&mut self) {
        self.0.take().unwrap()();
    }
}

/// Runs `last` while a thread ends, after the thread-locals of Tokio and of `first` are destroyed.
fn as_a_thread_ends<T: Send + 'static>(
    first: impl FnOnce() + Send + 'static,
    last: impl FnOnce() -> T + Send + 'static,
) -> T {
    thread_local!(static LOCAL: RefCell<Option<OnDrop>> = const { RefCell::new(None) });
    let (tell, told) = channel();
    let thread = thread::spawn(move || {
        // Thread-locals are destroyed in the reverse order of their first use.
        let last = move || tell.send(last()).unwrap();
        LOCAL.set(Some(OnDrop(Some(Box::new(last)))));
        assert!(Handle::try_current().is_err());
        first();
    });
    thread.join().unwrap();
    told.recv().unwrap()
}

#[test]
fn an_insert_is_stored_and_expires_by_the_paused_runtimes_time() {
    paused(async {
        let removals = Removals::new();
        let builder = Builder::new().expire_after_write(secs(60)).record_stats();
        let builder = builder.removal_listener(removals.listener());
        let cache = builder.build_manual().unwrap();
        sleep(DAY).await;

        let ending = cache.clone();
        let read = as_a_thread_ends(
            || {},
            move || {
                ending.insert(7, (7, 0));
                ending.get_if_present(&7)
            },
        );

        sleep(secs(59)).await;
        assert_eq!([read, cache.peek(&7)], [Some((7, 0)); 2]);
        sleep(secs(2)).await;
        assert_eq!(removals.take_causes(), [RemovalCause::Expired]);
    });
}

/// Builds a cache, calls it in every way that needs no task, and drops it.
fn use_a_cache(builder: Builder) -> Option<Result<(), BoxError>> {
    let builder = builder.name("ending").record_stats().writer(Accepts);
    let builder = builder.expire_after_write(DAY).load_timeout(DAY);
    let calls = async {
        let cache = builder.build(async |key| Ok((key, 1)))?;
        cache.get(&1).await?;
        cache.get_with(&2, async || Ok((2, 1))).await?;
        cache.get_all([3, 4]).await?;
        cache.get_or_init(&6, async { (6, 1) }).await;
        cache.blocking_get_or_init(&7, || (7, 1));
        cache.restore(Vec::from_iter(cache.snapshot()));
        cache.refresh(&1).await?;
        cache.write(5, (5, 1)).await?;
        cache.delete(&1).await?;
        cache.clean_up().await;
        Ok(())
    };
    calls.now_or_never()
}

#[test]
fn a_cache_can_be_built_used_and_dropped() {
    // Tokio's clock looks for its thread-local only once some runtime has been paused.
    paused(async {});
    let builder = || Builder::new().async_removal_listener(|_, _, _| async {});
    let outcome = as_a_thread_ends(
        move || _ = use_a_cache(builder()),
        move || use_a_cache(builder()),
    );
    outcome.unwrap().unwrap();
}

#[test]
fn a_load_that_needs_a_task_is_an_error_or_borrows_the_caches_runtime() {
    paused(async {});
    let builder = Builder::new().load_timeout(DAY).batch_window(millis(1));
    let alone = Route::BulkGet.rig(builder.clone(), Source::new());
    let outcome = as_a_thread_ends(|| {}, move || alone.ask(7).now_or_never());
    assert_eq!(outcome, Some(Err(ErrorKind::Shutdown)));

    on_threads(async {
        let rig = Route::BulkGet.rig(builder, Source::new());
        let ending = rig.clone();
        as_a_thread_ends(|| {}, move || ending.ask(7).now_or_never());
        assert_eq!(rig.ask(7).await, Ok((7, 1)));
        assert_eq!(rig.source.call_count(), 1);
    });
}

#[test]
fn a_long_chain_of_listener_calls_is_reported_whole() {
    let (own, removals) = (OwnCache::<AsyncCache<u64, Row>>::default(), Removals::new());
    let (inner, record) = (own.clone(), removals.listener());
    let builder = Builder::new().removal_listener(move |key, row, cause| {
        record(key, row, cause);
        inner.get().invalidate(&(key + 1));
    });
    let cache = builder.build_manual().unwrap();
    let _bound = own.bind(&cache);
    let remove_chain = move || {
        cache.insert_all((0..100).map(|key| (key, (key, 0))));
        cache.invalidate(&0);
    };

    as_a_thread_ends(remove_chain.clone(), remove_chain);

    assert_eq!(removals.take().len(), 200);
}

fn install_a_subscriber() {
    static ONCE: Once = Once::new();
    ONCE.call_once(|| {
        let subscriber = tracing_subscriber::fmt().with_writer(std::io::sink);
        tracing::subscriber::set_global_default(subscriber.finish()).unwrap();
    });
}

#[test]
fn a_write_whose_runtime_ends_with_a_thread_frees_its_key() {
    install_a_subscriber();
    let cache = Builder::new().writer(Accepts).build_manual().unwrap();
    let runtime = tokio::runtime::Builder::new_current_thread().build();
    let runtime = runtime.unwrap();
    let mut stuck = Box::pin(cache.delete(&NEVER_DELETED));
    runtime.block_on(async { assert!(stuck.as_mut().now_or_never().is_none()) });

    as_a_thread_ends(
        || tracing::info_span!("request").in_scope(|| {}),
        move || drop(runtime),
    );

    let error = stuck.now_or_never().expect("the caller is told");
    assert_eq!(error.unwrap_err().kind(), ErrorKind::Shutdown);
    paused(cache.write(NEVER_DELETED, (0, 1))).unwrap();
}

#[test]
fn a_subscriber_that_has_lost_its_thread_locals_loses_only_spans_and_warnings() {
    install_a_subscriber();
    let builder = Builder::new().removal_listener(|_, _, _| panic!("deaf"));
    let first = builder.clone();

    let outcome = as_a_thread_ends(move || _ = use_a_cache(first), move || use_a_cache(builder));

    outcome.unwrap().unwrap();
}

#[test]
fn the_runtime_of_the_background_task_can_end_with_a_thread() {
    paused(async {});
    for flavour in FLAVOURS {
        let (runtime, builder) = (flavour(), Builder::new().expire_after_write(DAY));
        let cache = runtime.block_on(async { builder.build_manual().unwrap() });
        cache.insert(7, (7, 0));
        runtime.block_on(settle());

        as_a_thread_ends(|| {}, move || drop(runtime));

        assert_eq!(cache.peek(&7), Some((7, 0)));
    }
}

#[test]
fn a_blocking_load_can_wait_for_another_threads_and_take_over_from_it() {
    paused(async {});
    let cache = Builder::new()
        .load_timeout(millis(20))
        .build_manual()
        .unwrap();
    let mut stuck = Box::pin(cache.get_or_init(&7, std::future::pending()));
    assert_eq!(stuck.as_mut().now_or_never(), None);

    let ending = cache.clone();
    let row = as_a_thread_ends(|| {}, move || ending.blocking_get_or_init(&7, || (7, 1)));

    assert_eq!(row, (7, 1));
}

#[derive(Clone)]
struct Panics;

impl Drop for Panics {
    fn drop(&mut self) {
        std::panic::resume_unwind(Box::new("a value panicked"));
    }
}

#[test]
fn values_that_panic_as_their_cache_is_dropped_do_not_abort_the_process() {
    let cache = larder::CacheBuilder::new().build_manual().unwrap();
    (0..100).for_each(|key| cache.insert(key, Panics));
    assert_eq!(cache.entry_count(), 100);

    as_a_thread_ends(|| {}, move || drop(cache));
}

#[test]
fn values_that_panic_as_a_listeners_backlog_is_dropped_do_not_abort_the_process() {
    let builder = larder::CacheBuilder::new().async_removal_listener(|_, _, _| async {});
    let cache = builder.build_manual().unwrap();
    (0..100).for_each(|key| cache.insert(key, Panics));
    cache.invalidate_all();
    assert_eq!(cache.listener_backlog(), 100);

    as_a_thread_ends(|| {}, move || drop(cache));
}
