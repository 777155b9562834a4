//! Concurrent requests for a key share one load and one outcome.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

use futures::future::join_all;
use larder::{CacheBuilder, ErrorKind};
use tokio::task::{JoinSet, yield_now};
use tokio::time::{Instant, sleep};

use crate::support::*;

#[test]
fn concurrent_callers_share_one_load() {
    every_route(async |route| {
        let rig = route.rig(Builder::new(), Source::taking(secs(1)));
        let began = Instant::now();

        let rows = join_all((0..10).map(|_| rig.ask(7))).await;

        assert_eq!(rows, [Ok((7, 1)); 10]);
        assert_eq!((rig.source.call_count(), began.elapsed()), (1, secs(1)));
        assert_eq!(rig.cache.loads_in_flight(), 0);
    });
}

#[test]
fn concurrent_callers_share_one_error() {
    every_route(async |route| {
        let rig = route.rig(Builder::new(), Source::taking(secs(1)));
        rig.source.set_reply(Reply::Fail);
        let began = Instant::now();

        for outcome in join_all((0..10).map(|_| rig.ask_in_full(7))).await {
            let error = outcome.unwrap_err();
            assert_eq!(error.kind(), ErrorKind::Load);
            assert_eq!(error.downcast_ref(), Some(&Outage(1)));
        }
        assert_eq!((rig.source.call_count(), began.elapsed()), (1, secs(1)));
    });
}

#[test]
fn every_method_joins_a_load_that_any_other_began() {
    every_route(async |route| {
        for (reply, expected) in [
            (Reply::Row, Ok((7, 1))),
            (Reply::Fail, Err(ErrorKind::Load)),
        ] {
            let rig = route.rig(Builder::new(), Source::taking(secs(1)));
            rig.source.set_reply(reply);
            let first = start(rig.ask(7)).await;

            let others = join_all(Route::ALL.iter().map(|&other| rig.by(other).ask(7))).await;

            assert_eq!(first.await, expected);
            assert_eq!(others, vec![expected; Route::ALL.len()]);
            assert_eq!(rig.source.call_count(), 1);
        }
    });
}

#[test]
fn every_method_shares_the_news_that_a_key_is_missing() {
    on_routes(&[Route::Get, Route::BulkGet], async |route| {
        let rig = route.rig(Builder::new(), Source::taking(secs(1)));
        rig.source.set_reply(Reply::Missing);

        let outcomes = join_all(Route::ALL.iter().map(|&other| rig.by(other).ask(7))).await;

        assert_eq!(outcomes, vec![Err(ErrorKind::NotFound); Route::ALL.len()]);
        assert_eq!(rig.source.call_count(), 1);
    });
}

#[test]
fn different_keys_load_side_by_side() {
    every_route(async |route| {
        let rig = route.rig(Builder::new(), Source::taking(secs(1)));
        let began = Instant::now();

        let rows = join_all([1, 2, 3].map(|key| rig.ask(key))).await;

        assert_eq!(rows, [Ok((1, 1)), Ok((2, 1)), Ok((3, 1))]);
        assert_eq!(began.elapsed(), secs(1));
    });
}

#[test]
fn a_loaded_value_answers_later_reads() {
    on_routes(Route::READS, async |route| {
        for delay in [secs(0), secs(1)] {
            let rig = route.rig(Builder::new(), Source::taking(delay));
            assert_eq!(rig.ask(7).await, Ok((7, 1)));

            rig.source.set_version(2);
            sleep(DAY).await;

            assert_eq!(rig.ask(7).await, Ok((7, 1)));
            assert_eq!(rig.source.call_count(), 1);
        }
    });
}

#[test]
fn an_error_is_not_cached() {
    every_route(async |route| {
        for delay in [secs(0), secs(1)] {
            let rig = route.rig(Builder::new(), Source::taking(delay));
            rig.source.set_reply(Reply::Fail);
            assert_eq!(rig.ask(7).await, Err(ErrorKind::Load));
            assert_eq!(
                (rig.cache.entry_count(), rig.cache.loads_in_flight()),
                (0, 0)
            );

            rig.source.set_reply(Reply::Row);
            assert_eq!(rig.ask(7).await, Ok((7, 1)));
        }
    });
}

#[test]
fn a_missing_key_is_asked_for_again() {
    on_routes(&[Route::Get, Route::BulkGet], async |route| {
        let Rig { cache, source, .. } = route.rig(Builder::new(), Source::new());
        source.set_reply(Reply::Missing);
        assert_eq!(cache.get(&7).await.unwrap_err().kind(), ErrorKind::NotFound);
        assert_eq!(cache.get_optional(&7).await.unwrap(), None);
        assert_eq!((cache.entry_count(), cache.weighted_size()), (0, 0));

        source.set_reply(Reply::Row);
        assert_eq!(cache.get_optional(&7).await.unwrap(), Some((7, 1)));
        assert_eq!(cache.get_optional(&7).await.unwrap(), Some((7, 1)));
        assert_eq!(source.call_count(), 3);
    });
}

#[test]
fn a_waiter_that_retries_after_an_error_starts_a_new_load() {
    every_route(async |route| {
        let rig = route.rig(Builder::new(), Source::taking(secs(1)));
        rig.source.set_reply(Reply::Fail);
        let retry = async || {
            assert_eq!(rig.ask(7).await, Err(ErrorKind::Load));
            rig.source.set_reply(Reply::Row);
            rig.ask(7).await
        };

        assert_eq!(join_all([retry(), retry()]).await, [Ok((7, 1)); 2]);
        assert_eq!(rig.source.call_count(), 2);
    });
}

#[test]
fn a_value_is_stored_before_any_waiter_wakes() {
    use std::task::{Context, Wake, Waker};

    /// Looks at the cache from within `wake`, which is earlier than any waiter could.
    struct Witness(Cache, std::sync::Mutex<Vec<(Option<Row>, u64)>>);
    impl Wake for Witness {
        fn wake(self: Arc<Self>) {
            let seen = (self.0.peek(&7), self.0.loads_in_flight());
            self.1.lock().unwrap().push(seen);
        }
    }

    every_route(async |route| {
        let rig = route.rig(Builder::new(), Source::taking(secs(1)));
        let witness = Arc::new(Witness(rig.cache.clone(), Default::default()));
        let waker = Waker::from(witness.clone());
        let mut waiter = rig.ask(7);
        assert!(
            waiter
                .as_mut()
                .poll(&mut Context::from_waker(&waker))
                .is_pending()
        );

        sleep(secs(2)).await;

        assert_eq!(*witness.1.lock().unwrap(), [(Some((7, 1)), 0)]);
    });
}

#[test]
fn a_caller_can_join_a_load_during_its_first_poll() {
    on_threads(async {
        let cache = Builder::new().record_stats().build_manual().unwrap();
        let second = || cache.get_with(&7, || async { Ok((7, 2)) });
        let mut joined = None;

        let first = cache.get_with(&7, || {
            let mut waiter = Box::pin(second());
            std::thread::scope(|scope| {
                let poll = scope.spawn(|| futures::FutureExt::now_or_never(&mut waiter));
                assert!(poll.join().unwrap().is_none());
            });
            joined = Some(waiter);
            async { Ok((7, 1)) }
        });

        assert_eq!(first.await.unwrap(), (7, 1));
        assert_eq!(joined.unwrap().await.unwrap(), (7, 1));
        assert_eq!(cache.stats().coalesced_waits, 1);
    });
}

#[test]
fn tasks_that_race_through_new_keys_load_each_once() {
    const KEYS: usize = 100_000;
    on_threads(async {
        let loads: Arc<[AtomicU32]> = (0..KEYS).map(|_| AtomicU32::new(0)).collect();
        let counts = loads.clone();
        let load = move |key: usize| {
            counts[key].fetch_add(1, SeqCst);
            async move {
                if key.is_multiple_of(16) {
                    yield_now().await;
                }
                Ok(key)
            }
        };
        let cache = CacheBuilder::new().build(load.clone()).unwrap();

        let mut tasks = JoinSet::new();
        for task in 0..16 {
            let (cache, load) = (cache.clone(), load.clone());
            tasks.spawn(async move {
                for key in 0..KEYS {
                    let value = match task {
                        0 => cache.get_all([key]).await.unwrap()[&key],
                        1..8 => cache.get_with(&key, || load(key)).await.unwrap(),
                        _ => cache.get(&key).await.unwrap(),
                    };
                    assert_eq!(value, key);
                }
            });
        }
        tasks.join_all().await;

        assert_eq!(loads.iter().position(|count| count.load(SeqCst) != 1), None);
        assert_eq!(cache.entry_count(), KEYS as u64);
    });
}

#[test]
fn a_stampede_of_ten_thousand_makes_one_call() {
    paused(async {
        let rig = Route::Get.rig(Builder::new(), Source::taking(secs(1)));
        let callers: JoinSet<_> = (0..10_000).map(|_| rig.ask(7)).collect();

        assert_eq!(callers.join_all().await, [Ok((7, 1)); 10_000]);
        assert_eq!(rig.source.call_count(), 1);
    });
}

#[test]
fn get_with_runs_its_closure_only_to_start_a_load() {
    paused(async {
        let cache = Builder::new().build_manual().unwrap();
        let (source, runs) = (Source::taking(secs(1)), AtomicU32::new(0));
        let get = || {
            cache.get_with(&7, || {
                runs.fetch_add(1, SeqCst);
                source.clone().fetch(7)
            })
        };

        drop(get());
        assert_eq!(runs.load(SeqCst), 0);
        let (starter, joiner) = tokio::join!(get(), get());
        let hit = get().await;

        assert_eq!([starter, joiner, hit].map(Result::unwrap), [(7, 1); 3]);
        assert_eq!(runs.load(SeqCst), 1);
    });
}

#[test]
fn a_burst_of_loads_leaves_those_still_running_intact() {
    paused(async {
        let builder = Builder::new().maximum_size(3000);
        let Rig { cache, source, .. } = Route::Get.rig(builder, Source::taking(secs(9)));
        let slow = async { cache.get(&0).await.unwrap() };
        let burst = async {
            source.set_delay(secs(1));
            assert_eq!(cache.get_all(1..2000).await.unwrap().len(), 1999);
            assert_eq!(cache.loads_in_flight(), 1);
            cache.get(&0).await.unwrap()
        };

        assert_eq!(futures::join!(slow, burst), ((0, 1), (0, 1)));
        assert_eq!(source.call_count(), 2000);
        assert_eq!(cache.get(&2000).await.unwrap(), (2000, 1));
    });
}
