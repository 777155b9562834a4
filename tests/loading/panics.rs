//! A panic in the user's code fails one operation, and leaves no key stuck.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use futures::future::{Ready, join_all};
use larder::{BoxError, CacheBuilder, ErrorKind, RemovalCause};
use tokio::time::sleep;

use crate::support::*;

/// A builder whose weigher, and one whose expiry, panics on the rows that `is_bad` picks.
fn builders_that_panic_on(is_bad: fn(&Row) -> bool) -> [Builder; 2] {
    let check = move |row: &Row| assert!(!is_bad(row), "a bad row");
    let weigher = move |_: &u64, row: &Row| {
        check(row);
        1
    };
    let expiry = move |_: &u64, row: &Row| {
        check(row);
        Some(DAY)
    };
    [
        Builder::new().maximum_weight(100).weigher(weigher),
        Builder::new().expire_after(expiry),
    ]
}

fn panics<T>(code: impl FnOnce() -> T) -> bool {
    catch_unwind(AssertUnwindSafe(code)).is_err()
}

#[test]
fn a_loader_panic_reaches_every_waiter_and_the_next_call_loads() {
    every_route(async |route| {
        for delay in [secs(0), secs(1)] {
            let rig = route.rig(Builder::new(), Source::taking(delay));
            rig.source.set_reply(Reply::Panic);

            let outcomes = join_all((0..3).map(|_| rig.ask(7))).await;
            assert_eq!(outcomes, [Err(ErrorKind::Panicked); 3]);
            assert_eq!(rig.cache.loads_in_flight(), 0);

            rig.source.set_reply(Reply::Row);
            assert_eq!(rig.ask(7).await, Ok((7, 1)));
        }
    });
}

#[test]
fn the_error_carries_the_message_of_the_panic() {
    paused(async {
        let cache = CacheBuilder::<u64, u64>::new().build(|key| async move {
            match key {
                0 => panic!("a fixed message"),
                1 => panic!("message number {key}"),
                _ => std::panic::panic_any(key),
            }
        });

        let outcomes = cache.unwrap().get_each(0..3).await;

        let errors: Vec<_> = outcomes
            .into_iter()
            .map(|(_, outcome)| outcome.unwrap_err())
            .collect();
        assert!(
            errors
                .iter()
                .all(|error| error.kind() == ErrorKind::Panicked)
        );
        assert!(errors[0].to_string().contains("a fixed message"));
        assert!(errors[1].to_string().contains("message number 1"));
    });
}

#[test]
fn a_closure_that_panics_before_it_makes_a_future_fails_like_any_other() {
    type Never<T> = Ready<Result<T, BoxError>>;
    fn single(_: u64) -> Never<Row> {
        panic!("no future")
    }
    fn bulk(_: Vec<u64>) -> Never<Vec<(u64, Row)>> {
        panic!("no future")
    }
    paused(async {
        let plain = Builder::new().build(single).unwrap();
        let batched = Builder::new().build_bulk(bulk).unwrap();

        let errors = [
            plain.get(&7).await.unwrap_err(),
            plain.get_with(&7, || single(7)).await.unwrap_err(),
            batched.get(&7).await.unwrap_err(),
            batched.get_all_with([7, 8], bulk).await.unwrap_err(),
        ];

        assert_eq!(errors.map(|error| error.kind()), [ErrorKind::Panicked; 4]);
        assert_eq!((plain.loads_in_flight(), batched.loads_in_flight()), (0, 0));
    });
}

#[test]
fn a_panic_in_a_blocking_loader_is_a_panic_of_the_load() {
    paused(async {
        let halve = larder::loader::blocking(|key: u64| {
            assert!(key.is_multiple_of(2), "an odd key");
            Ok(key / 2)
        });
        let cache = CacheBuilder::new().build(halve).unwrap();

        let error = cache.get(&7).await.unwrap_err();

        assert_eq!(error.kind(), ErrorKind::Panicked);
        assert!(error.to_string().contains("an odd key"));
        assert_eq!(cache.get(&8).await.unwrap(), 4);
    });
}

#[test]
fn a_weigher_or_expiry_panic_fails_the_load_and_the_next_call_loads() {
    every_route(async |route| {
        for builder in builders_that_panic_on(|row| row.1 == 1) {
            let rig = route.rig(builder, Source::taking(secs(1)));

            let outcomes = join_all((0..3).map(|_| rig.ask(7))).await;
            assert_eq!(outcomes, [Err(ErrorKind::Panicked); 3]);
            assert_eq!((rig.cache.entry_count(), rig.cache.weighted_size()), (0, 0));

            rig.source.set_version(2);
            assert_eq!(rig.ask(7).await, Ok((7, 2)));
        }
    });
}

#[test]
fn a_weigher_or_expiry_panic_on_one_key_of_a_batch_spares_the_others() {
    every_route(async |route| {
        for builder in builders_that_panic_on(|row| row.0 == 2) {
            let rig = route.rig(builder, Source::taking(secs(1)));
            let whole_batch = async {
                match route {
                    Route::GetAllWith => {
                        let load = |keys| rig.source.clone().fetch_all(keys);
                        rig.cache.get_all_with([1, 2, 3], load).await
                    }
                    _ => rig.cache.get_all([1, 2, 3]).await,
                }
            };

            let (all, each) =
                futures::join!(whole_batch, join_all([1, 2, 3].map(|key| rig.ask(key))));

            assert_eq!(all.unwrap_err().kind(), ErrorKind::Panicked);
            assert_eq!(each, [Ok((1, 1)), Err(ErrorKind::Panicked), Ok((3, 1))]);
            assert_eq!(
                [1, 2, 3].map(|key| rig.cache.contains_key(&key)),
                [true, false, true]
            );
        }
    });
}

#[test]
fn a_weigher_or_expiry_panic_on_an_extra_key_spares_the_call() {
    paused(async {
        for builder in builders_that_panic_on(|row| row.0 == 2) {
            let cache = builder.build_manual().unwrap();

            let rows = cache.get_all_with([1], |_| Source::new().fetch_all(vec![1, 2, 3]));

            assert_eq!(rows.await.unwrap(), [(1, (1, 1))].into());
            assert_eq!([2, 3].map(|key| cache.contains_key(&key)), [false, true]);
        }
    });
}

#[test]
fn a_weigher_or_expiry_panic_in_a_reload_keeps_the_old_value() {
    on_routes(Route::REFRESHES, async |route| {
        for builder in builders_that_panic_on(|row| row.1 == 1) {
            let rig = route.rig(builder, Source::new());
            rig.cache.insert(7, (7, 0));

            assert_eq!(rig.ask(7).await, Err(ErrorKind::Panicked));

            assert_eq!(
                (rig.cache.peek(&7), rig.cache.weighted_size()),
                (Some((7, 0)), 1)
            );
        }
    });
}

#[test]
fn a_weigher_or_expiry_panic_in_an_insert_leaves_the_cache_as_it_was() {
    paused(async {
        for builder in builders_that_panic_on(|row| row.1 == 9) {
            let rig = Route::Get.rig(builder, Source::taking(secs(1)));
            rig.cache.insert(1, (1, 0));
            let load = start(rig.ask(2)).await;

            for key in [1, 2, 3] {
                assert!(panics(|| rig.cache.insert(key, (key, 9))));
                assert!(panics(|| rig.cache.compute(key, |_| Some((key, 9)))));
            }

            assert_eq!(load.await, Ok((2, 1)));
            assert_eq!(
                [1, 2, 3].map(|key| rig.cache.peek(&key)),
                [Some((1, 0)), Some((2, 1)), None]
            );
            assert_eq!(rig.cache.weighted_size(), 2);
        }
    });
}

#[test]
fn an_expiry_panic_on_a_read_fails_that_read_alone() {
    struct PanicsOnce(AtomicBool);
    impl larder::Expiry<u64, Row> for PanicsOnce {
        fn expire_after_create(&self, _: &u64, _: &Row) -> Option<Duration> {
            None
        }
        fn expire_after_read(&self, _: &u64, _: &Row, _: Option<Duration>) -> Option<Duration> {
            assert!(self.0.swap(true, SeqCst), "the first read");
            None
        }
    }
    on_routes(Route::READS, async |route| {
        let builder = Builder::new().expire_after(PanicsOnce(AtomicBool::new(false)));
        let rig = route.rig(builder, Source::new());
        rig.cache.insert(7, (7, 0));

        assert_eq!(rig.ask(7).await, Err(ErrorKind::Panicked));
        assert_eq!(rig.ask(7).await, Ok((7, 0)));
    });
}

#[test]
fn a_panic_in_a_predicate_an_update_or_an_iterator_reaches_only_its_caller() {
    paused(async {
        let Rig { cache, .. } = Route::BulkGet.rig(Builder::new(), Source::new());
        cache.insert(1, (1, 0));
        let keys = (2..5).inspect(|&key| assert!(key < 4, "no more keys"));

        assert!(panics(|| cache.invalidate_if(|_, _| panic!("no verdict"))));
        assert!(panics(|| cache.compute(1, |_| panic!("no value"))));
        assert!(panics(|| futures::FutureExt::now_or_never(
            cache.get_all(keys)
        )));

        assert_eq!((cache.peek(&1), cache.loads_in_flight()), (Some((1, 0)), 0));
        assert_eq!(cache.get_all(1..5).await.unwrap().len(), 4);
    });
}

#[test]
fn a_panic_in_the_iterator_that_a_bulk_loader_returns_ends_every_wait() {
    paused(async {
        let cache = Builder::new().build_manual().unwrap();
        let rows = [1, 2].into_iter().map(|key| {
            assert_eq!(key, 1, "a bad row");
            (key, (key, 1))
        });

        let outcome = cache.get_all_with([1, 2], |_| async { Ok(rows) }).await;

        assert_eq!(outcome.unwrap_err().kind(), ErrorKind::Panicked);
        assert_eq!(cache.loads_in_flight(), 0);
    });
}

#[test]
fn removals_still_arrive_after_a_listener_has_panicked() {
    paused(async {
        let removals = Removals::new();
        let record = removals.listener();
        let listen = Arc::new(move |key: u64, row: Row, cause| {
            record(key, row, cause);
            assert!(key > 1, "an early key");
        });
        let (inline, on_call, on_poll) = (listen.clone(), listen.clone(), listen);
        let builders = [
            Builder::new().removal_listener(move |key, row, cause| inline(key, row, cause)),
            Builder::new().async_removal_listener(move |key, row, cause| {
                on_call(key, row, cause);
                async {}
            }),
            Builder::new().async_removal_listener(move |key, row, cause| {
                let listen = on_poll.clone();
                async move { listen(key, row, cause) }
            }),
        ];
        for builder in builders {
            let cache = builder.expire_after_write(secs(1)).build_manual().unwrap();
            cache.insert_all((0..4).map(|key| (key, (key, 0))));

            cache.invalidate(&0);
            sleep(secs(2)).await;

            let mut expected = [RemovalCause::Expired; 4];
            expected[0] = RemovalCause::Explicit;
            assert_eq!(removals.take_causes(), expected);
            assert_eq!(cache.listener_backlog(), 0);
            cache.clean_up().await;
        }
    });
}

#[test]
fn a_value_that_is_not_stored_and_panics_as_it_is_dropped_still_reaches_its_waiter() {
    struct Fragile {
        is_copy: bool,
    }
    impl Clone for Fragile {
        fn clone(&self) -> Self {
            Self { is_copy: true }
        }
    }
    impl Drop for Fragile {
        fn drop(&mut self) {
            assert!(!self.is_copy, "a bad value");
        }
    }
    paused(async {
        let cache = CacheBuilder::new().build_manual().unwrap();
        let load = || async {
            sleep(secs(1)).await;
            Ok(Fragile { is_copy: false })
        };
        let (value, ()) = tokio::join!(cache.get_with(&1, load), async { cache.invalidate(&1) });
        assert!(value.is_ok());
    });
}

#[test]
fn a_value_that_panics_as_it_is_dropped_does_not_stop_the_sweeping() {
    struct Fragile(u64);
    impl Drop for Fragile {
        fn drop(&mut self) {
            assert_ne!(self.0, 0, "a bad value");
        }
    }
    paused(async {
        let builder = CacheBuilder::new().expire_after_write(secs(1));
        let cache = builder.build_manual().unwrap();
        for key in 0..3 {
            cache.insert(key, Arc::new(Fragile(key)));
            sleep(secs(2)).await;
            assert_eq!(cache.entry_count(), 0);
        }
    });
}

#[test]
fn a_value_that_panics_as_it_is_cloned_leaves_no_key_stuck() {
    #[derive(Debug)]
    struct Unique(bool);
    impl Clone for Unique {
        fn clone(&self) -> Self {
            assert!(!self.0, "one of a kind");
            Self(false)
        }
    }
    paused(async {
        let cache = CacheBuilder::new().build_manual().unwrap();

        let outcome = cache.get_with(&7, || async { Ok(Unique(true)) }).await;

        assert_eq!(outcome.unwrap_err().kind(), ErrorKind::Panicked);
        assert_eq!((cache.entry_count(), cache.loads_in_flight()), (0, 0));
        assert!(
            cache
                .get_with(&7, || async { Ok(Unique(false)) })
                .await
                .is_ok()
        );
    });
}
