//! A waiter that nobody polls holds up nobody: not for a flight, and not for a permit.

use futures::stream::{self, StreamExt};
use futures::{FutureExt, poll};
use tokio::time::Instant;

use crate::support::*;

#[test]
fn readers_are_answered_though_a_dropped_init_is_first_offered_to_an_unpolled_stream() {
    for (unpolled, arrives_first) in [(1, true), (1, false), (1000, true), (1000, false)] {
        every_route(async |route| {
            let rig = route.rig(Builder::new(), Source::new());
            let init = hanging(&rig.cache, 1);
            let gets = stream::iter(0..unpolled).map(|_| rig.cache.get(&1));
            let mut gets = gets.buffer_unordered(unpolled);
            assert!(poll!(gets.next()).is_pending());

            let began = Instant::now();
            if arrives_first {
                let reader = start(rig.ask(1)).await;
                drop(init);
                assert_eq!(reader.await, Ok((1, 1)));
            } else {
                drop(init);
                assert_eq!(rig.ask(1).await, Ok((1, 1)));
            }
            assert!(began.elapsed() < secs(1), "{:?}", began.elapsed());
            assert_eq!(
                gets.filter_map(async |row| row.ok()).count().await,
                unpolled
            );
            assert_eq!(rig.source.call_count(), 1);
        });
    }
}

#[test]
fn an_unpolled_waiter_holds_up_no_thread_that_has_no_runtime() {
    on_threads(async {
        let cache = manual();
        let test = move || {
            let (init, _unpolled) = (hanging(&cache, 1), hanging(&cache, 1));
            let mut behind = waiting(cache.get_or_init(&1, async { (1, 1) }));
            drop(init);
            while !behind.is_woken() {
                std::thread::yield_now();
            }
            assert_eq!(behind.poll(), (1, 1).into());
        };
        std::thread::spawn(test).join().unwrap();
    });
}

#[test]
fn a_buffered_stream_of_inits_finishes_though_its_consumer_needs_the_only_permit() {
    for (inits, buffer) in [(4, 2), (400, 200)] {
        paused(async {
            let builder = Builder::new().max_concurrent_loads(1);
            let rig = Route::Get.rig(builder, Source::taking(millis(10)));
            let cache = &rig.cache;
            let init = async |key| cache.get_or_init(&key, after(millis(10), (key, 1))).await;
            let mut rows = stream::iter(0..inits).map(init).buffered(buffer);
            while let Some((key, _)) = rows.next().await {
                assert_eq!(cache.get(&(key + 1000)).await.unwrap(), (key + 1000, 1));
            }
            assert_eq!(cache.entry_count(), 2 * inits);
        });
    }
}

#[test]
fn a_permit_that_is_offered_to_an_unpolled_init_passes_to_another_task() {
    for unpolled in [1, 1000] {
        paused(async {
            let builder = Builder::new().max_concurrent_loads(1);
            let rig = Route::Get.rig(builder, Source::new());
            let holder = hanging(&rig.cache, 0);
            let init = async |key| rig.cache.get_or_init(&key, async { (key, 1) }).await;
            let mut queued = Vec::from_iter((1..=unpolled).map(|key| waiting(init(key))));
            let (other, began) = (start(rig.ask(5000)).await, Instant::now());
            drop(holder);
            assert_eq!(other.await, Ok((5000, 1)));
            assert!(began.elapsed() < secs(1), "{:?}", began.elapsed());

            // They have lost nothing but time.
            queued.retain_mut(|call| call.poll().is_pending());
            assert!(queued.is_empty() && init(1).now_or_never().is_some());
        });
    }
}

#[test]
fn an_unpolled_init_that_has_yet_to_begin_does_not_hold_up_its_own_key() {
    every_route(async |route| {
        let rig = route.rig(Builder::new().max_concurrent_loads(1), Source::new());
        let holder = hanging(&rig.cache, 0);
        let unpolled = waiting(rig.cache.get_or_init(&1, unused()));
        let (reader, began) = (start(rig.ask(1)).await, Instant::now());
        drop(holder);
        assert_eq!(reader.await, Ok((1, 1)));
        assert!(began.elapsed() < secs(1), "{:?}", began.elapsed());
        assert_eq!(unpolled.finish(), (1, 1));
    });
}

#[test]
fn a_waiter_whose_offer_a_newcomer_has_taken_shares_that_ones_outcome() {
    let cache = manual();
    let init = hanging(&cache, 1);
    let passed = waiting(cache.get_or_try_init(&1, unused::<Result<_, &str>>()));
    drop(init);
    let newcomer = cache.get_or_try_init(&1, async { Err("down") });
    assert_eq!(newcomer.now_or_never(), Some(Err("down".into())));
    assert_eq!(passed.finish(), Err("down".into()));
}
