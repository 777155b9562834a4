//! `remove`, `remove_if` and `invalidate_keys_if`.

use std::cell::Cell;
use std::sync::Barrier;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::thread;

use futures::future::join_all;
use larder::{CacheBuilder, RemovalCause};
use tokio::time::sleep;

use crate::support::*;

#[test]
fn four_threads_redeem_each_token_once() {
    const TOKENS: u64 = 200_000;
    let takes: [fn(&Manual, u64) -> Option<Row>; 2] = [
        |cache, key| cache.remove(&key),
        |cache, key| cache.remove_if(&key, |_| true),
    ];
    let (cache, together) = (manual(), Barrier::new(4));
    cache.insert_all((0..TOKENS).map(|key| (key, (key, 1))));
    let redeemed = thread::scope(|scope| {
        let threads = [0, 1, 0, 1].map(|way| {
            let (cache, together) = (&cache, &together);
            scope.spawn(move || {
                together.wait();
                (0..TOKENS).filter_map(|key| takes[way](cache, key)).count() as u64
            })
        });
        threads.map(|thread| thread.join().unwrap())
    });
    assert_eq!(
        (redeemed.iter().sum::<u64>(), cache.entry_count()),
        (TOKENS, 0)
    );
}

#[test]
fn a_removal_is_reported_once_and_frees_its_weight() {
    let removals = Removals::new();
    let weighted = || Builder::new().maximum_weight(100).weigher(|_, _| 10);
    for builder in [weighted(), weighted().removal_listener(removals.listener())] {
        let cache = builder.build_manual().unwrap();
        cache.insert_all([(1, (1, 1)), (2, (2, 1))]);
        assert_eq!(cache.remove(&1), Some((1, 1)));
        assert_eq!(cache.remove_if(&2, |_| true), Some((2, 1)));
        assert_eq!((cache.entry_count(), cache.weighted_size()), (0, 0));
    }
    assert_eq!(removals.take_causes(), [RemovalCause::Explicit; 2]);
}

#[test]
fn an_expired_value_is_not_handed_out_and_only_remove_drops_it() {
    paused(async {
        let builder = Builder::new()
            .expire_after_write(secs(1))
            .stale_if_error(DAY);
        let cache = builder.build_manual().unwrap();
        let fail = || cache.blocking_get_or_try_init(&1, || Err(())).ok();
        cache.insert(1, (1, 1));
        sleep(secs(2)).await;
        assert_eq!(
            (cache.remove_if(&1, |_| true), fail()),
            (None, Some((1, 1)))
        );
        assert_eq!((cache.remove(&1), fail()), (None, None));
    });
}

#[test]
fn eight_callers_that_drop_an_unfit_value_share_one_load() {
    paused(async {
        let rig = Route::Get.rig(Builder::new(), Source::taking(secs(1)));
        rig.cache.insert(1, (1, 0));
        let call = async || {
            rig.cache.remove_if(&1, |row| row.1 == 0);
            rig.ask(1).await
        };
        assert_eq!(join_all((0..8).map(|_| call())).await, [Ok((1, 1)); 8]);
        assert_eq!(
            (rig.source.call_count(), rig.cache.peek(&1)),
            (1, Some((1, 1)))
        );
    });
}

#[test]
fn remove_if_detaches_a_reload_only_if_the_value_passes() {
    for (passes, left) in [(false, Some((1, 1))), (true, None)] {
        on_routes(Route::REFRESHES, async |route| {
            let rig = route.rig(Builder::new(), Source::taking(secs(1)));
            rig.cache.insert(1, (1, 0));
            let reload = start(rig.ask(1)).await;
            assert_eq!(rig.cache.remove_if(&1, |_| passes).is_some(), passes);
            assert_eq!((reload.await, rig.cache.peek(&1)), (Ok((1, 1)), left));
        });
    }
}

#[test]
fn remove_if_judges_again_a_value_that_was_replaced_but_not_one_that_was_read() {
    paused(async {
        let builder = Builder::new().maximum_size(10).expire_after_access(DAY);
        let (cache, mut seen) = (builder.build_manual().unwrap(), Vec::new());
        cache.insert(1, (1, 1));
        let removed = cache.remove_if(&1, |&(_, version)| {
            seen.push(version);
            match version {
                1 => cache.insert(1, (1, 2)),
                _ => _ = cache.get_if_present(&1),
            }
            true
        });
        assert_eq!((removed, seen), (Some((1, 2)), vec![1, 2]));
    });
}

#[test]
fn a_slow_load_is_cached_while_other_keys_keep_being_invalidated() {
    every_route(async |route| {
        let rig = route.rig(Builder::new(), Source::taking(millis(300)));
        let loads = [start(rig.ask(1)).await, start(rig.ask(2)).await];
        for _ in 0..2 {
            sleep(millis(100)).await;
            rig.cache.invalidate_keys_if(|&key| key != 1);
        }
        assert_eq!(join_all(loads).await, [Ok((1, 1)), Ok((2, 1))]);
        assert_eq!(Vec::from_iter(rig.cache.iter()), [(1, (1, 1))]);
    });
}

#[test]
fn invalidate_keys_if_ends_the_absences_and_failures_of_its_keys_only() {
    paused(async {
        let builder = Builder::new()
            .cache_not_found_for(DAY)
            .failure_backoff(DAY, DAY);
        let rig = Route::Get.rig(builder, Source::new());
        for (key, reply) in (0..4).zip([Reply::Missing, Reply::Fail].repeat(2)) {
            rig.source.set_reply(reply);
            rig.ask(key).await.unwrap_err();
        }
        rig.source.set_reply(Reply::Row);
        rig.cache.invalidate_keys_if(|&key| key < 2);
        let results = join_all((0..4).map(|key| rig.ask(key))).await;
        assert_eq!(
            Vec::from_iter(results.iter().map(Result::is_ok)),
            [true, true, false, false]
        );
    });
}

#[test]
fn invalidate_keys_if_catches_loads_that_end_while_it_runs() {
    let (cache, gate) = (manual(), Gate::default());
    let load = async |key| {
        cache
            .get_or_init(&key, async {
                gate.pass().await;
                (key, 1)
            })
            .await
    };
    let loads = Cell::new(Vec::from_iter((0..3000).map(|key| waiting(load(key)))));
    gate.open();
    cache.invalidate_keys_if(|key| {
        loads.take().into_iter().for_each(|load| _ = load.finish());
        key % 2 == 0
    });
    assert_eq!(cache.entry_count(), 1500);
    assert!(cache.iter().all(|(key, _)| key % 2 == 1));
}

#[test]
fn invalidate_keys_if_clones_no_value() {
    static CLONES: AtomicUsize = AtomicUsize::new(0);
    struct Counted;
    impl Clone for Counted {
        fn clone(&self) -> Self {
            CLONES.fetch_add(1, SeqCst);
            Self
        }
    }
    let cache = CacheBuilder::new().build_manual().unwrap();
    cache.insert_all((0..100_u64).map(|key| (key, Counted)));
    cache.invalidate_keys_if(|&key| key < 40);
    assert_eq!((cache.entry_count(), CLONES.load(SeqCst)), (60, 0));
}
