//! `loader::blocking`, when the pool has no thread to spare.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, mpsc};

use futures::future::join_all;
use futures::poll;
use larder::{ErrorKind, loader};
use tokio::task::spawn_blocking;

use crate::runtimes::must_end;
use crate::support::*;

/// Runs `test` while the pool's one thread is busy, and counts the loader's calls once it is free.
fn calls_after(builder: Builder, test: impl AsyncFnOnce(Cache)) -> usize {
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    let runtime = runtime.max_blocking_threads(1).enable_time().build();
    let calls = Arc::new(AtomicUsize::new(0));
    let count = calls.clone();
    let load = move |key| Ok((key, count.fetch_add(1, SeqCst) as u32));

    runtime.unwrap().block_on(async {
        let (release, released) = mpsc::channel::<()>();
        spawn_blocking(move || released.recv());
        test(builder.build(loader::blocking(load)).unwrap()).await;
        drop(release);
        // The pool works in order. This thread blocks, so that no task can run meanwhile.
        let (done, all_done) = mpsc::channel();
        spawn_blocking(move || done.send(()));
        all_done.recv().unwrap();
    });
    calls.load(SeqCst)
}

#[test]
fn a_call_whose_load_has_timed_out_never_starts() {
    must_end(|| {
        let calls = calls_after(Builder::new().load_timeout(millis(5)), async |cache| {
            let keys = Vec::from_iter(0..100);
            for outcome in join_all(keys.iter().map(|key| cache.get(key))).await {
                assert_eq!(outcome.unwrap_err().kind(), ErrorKind::TimedOut);
            }
        });
        assert_eq!(calls, 0);
    });
}

#[test]
fn a_call_whose_cache_has_been_dropped_never_starts() {
    must_end(|| {
        let calls = calls_after(Builder::new(), async |cache| {
            assert!(poll!(Box::pin(cache.get_all(0..100))).is_pending());
            drop(cache);
        });
        assert_eq!(calls, 0);
    });
}

#[test]
fn a_call_does_not_start_after_its_timeout_though_its_runtime_has_not_noticed() {
    must_end(|| {
        let mut kept = None;
        let calls = calls_after(Builder::new().load_timeout(millis(5)), async |cache| {
            assert!(poll!(Box::pin(cache.get_all(0..100))).is_pending());
            std::thread::sleep(millis(10));
            kept = Some(cache);
        });
        assert_eq!(calls, 0);
    });
}
