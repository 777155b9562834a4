//! A task that loops on the cache without yielding, while another worker is idle.

use std::time::Instant;

use futures::FutureExt;
use larder::RemovalCause;

use crate::support::*;

/// Spawns a task that builds a cache, and then calls `is_done` until that holds.
fn spin_until<C: Send + 'static>(
    build: impl FnOnce() -> C + Send + 'static,
    is_done: impl Fn(&C) -> bool + Send + 'static,
) {
    on_threads(async {
        let task = tokio::spawn(async move {
            let cache = build();
            // Lets the background task go to sleep, and the other workers park.
            tokio::time::sleep(millis(20)).await;
            let began = Instant::now();
            while !is_done(&cache) {
                assert!(began.elapsed() < secs(20), "the background task never ran");
            }
        });
        task.await.unwrap();
    });
}

#[test]
fn a_stale_key_is_reloaded_and_every_hit_is_ready_at_its_first_poll() {
    for route in [Route::Get, Route::BulkGet, Route::GetAll] {
        let build = move || {
            let builder = Builder::new().refresh_after_write(millis(10));
            let rig = route.rig(builder, Source::taking(millis(1)));
            rig.cache.insert(7, (7, 0));
            rig
        };
        spin_until(build, |rig| {
            rig.ask(7).now_or_never().unwrap() == Ok((7, 1))
        });
    }
}

#[test]
fn the_async_listener_is_called() {
    let build = || {
        let builder = Builder::new().async_removal_listener(|_, _, _| async {});
        (builder.build_manual().unwrap(), std::sync::Once::new())
    };
    spin_until(build, |(cache, once)| {
        once.call_once(|| cache.insert_all([(7, (7, 0)); 2]));
        cache.listener_backlog() == 0
    });
}

#[test]
fn an_entry_is_swept() {
    let build = || {
        let removals = Removals::new();
        let builder = Builder::new().expire_after_write(millis(1));
        let cache = builder.removal_listener(removals.listener()).build_manual();
        (cache.unwrap(), removals, std::sync::Once::new())
    };
    spin_until(build, |(cache, removals, once)| {
        once.call_once(|| cache.insert(7, (7, 0)));
        removals.take_causes() == [RemovalCause::Expired]
    });
}
