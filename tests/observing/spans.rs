//! What the cache tells `tracing`.

use futures::poll;
use larder::{AsyncBulkCacheLoader, Batch, BoxError, CacheBuilder, async_trait};
use tokio::time::sleep;
use tracing::{Instrument, info, info_span};

use crate::support::*;

fn named() -> Builder {
    Builder::new().name("rows")
}

fn span_named(logs: &Logs, name: &str) -> SpanRecord {
    let mut spans = logs.spans();
    spans.retain(|span| span.name == name);
    assert_eq!(spans.len(), 1, "spans named {name}");
    spans.remove(0)
}

#[track_caller]
fn assert_one_warning(logs: &Logs, cause: &str) {
    let warnings = logs.warnings();
    assert_eq!(warnings.len(), 1, "{warnings:?}");
    assert!(
        warnings[0].contains(cause) && warnings[0].contains("rows"),
        "{warnings:?}"
    );
}

/// Logs before and after it waits, and so both on its caller's task and on its own.
async fn talkative(key: u64) -> Result<Row, BoxError> {
    info!("before");
    sleep(secs(1)).await;
    info!("after");
    Ok((key, 1))
}

fn scopes(logs: &Logs) -> Vec<Vec<&'static str>> {
    logs.events().into_iter().map(|event| event.scope).collect()
}

#[test]
fn a_load_has_one_span_with_the_caches_name_under_its_first_callers() {
    every_route(async |route| {
        let (logs, rig) = (Logs::capture(), route.rig(named(), Source::taking(secs(1))));

        let first = rig.ask(7).instrument(info_span!("first"));
        let second = rig.ask(7).instrument(info_span!("second"));
        assert_eq!(futures::join!(first, second), (Ok((7, 1)), Ok((7, 1))));

        let span = span_named(
            &logs,
            if Route::READS.contains(&route) {
                "load"
            } else {
                "refresh"
            },
        );
        assert_eq!(span.parent, Some("first"));
        assert!(span.fields.contains("rows"), "{span:?}");
        assert_eq!((logs.spans().len(), logs.events().len()), (3, 0));
    });
}

#[test]
fn a_loaders_events_are_tied_to_the_callers_span_even_after_it_has_left() {
    paused(async {
        let (logs, cache) = (Logs::capture(), named().build(talkative).unwrap());

        let request = cache.get(&7).instrument(info_span!("request"));
        assert!(poll!(Box::pin(request)).is_pending());
        sleep(secs(2)).await;

        assert_eq!(scopes(&logs), [["load", "request"]; 2]);
    });
}

#[test]
fn a_background_reload_follows_from_the_read_that_found_the_entry_stale() {
    paused(async {
        let logs = Logs::capture();
        let builder = named().refresh_after_write(secs(10));
        let cache = info_span!("set-up").in_scope(|| builder.build(talkative).unwrap());
        cache.insert_all([(7, (7, 0)), (8, (8, 0))]);
        sleep(secs(10)).await;

        cache
            .get(&7)
            .instrument(info_span!("request"))
            .await
            .unwrap();
        sleep(secs(2)).await;
        assert_eq!(scopes(&logs), [["refresh"]; 2]);
        assert_eq!(span_named(&logs, "refresh").follows, ["request"]);

        cache.get(&8).await.unwrap();
        sleep(secs(2)).await;
        assert_eq!(scopes(&logs)[2..], [["refresh"]; 2]);
    });
}

#[test]
fn a_shared_reload_is_tied_to_each_of_its_readers() {
    paused(async {
        let logs = Logs::capture();
        let Rig { cache, .. } =
            Route::BulkGet.rig(named().refresh_after_write(secs(10)), Source::new());
        cache.insert_all([(7, (7, 0)), (8, (8, 0))]);
        sleep(secs(10)).await;

        info_span!("first").in_scope(|| cache.get_if_present(&7));
        info_span!("second").in_scope(|| cache.get_if_present(&8));
        settle().await;

        let span = span_named(&logs, "refresh");
        let mut readers: Vec<_> = span.parent.into_iter().chain(span.follows).collect();
        readers.sort_unstable();
        assert_eq!(readers, ["first", "second"]);
    });
}

#[test]
fn a_hit_says_nothing() {
    on_routes(Route::READS, async |route| {
        let builder = named()
            .record_stats()
            .maximum_size(10)
            .refresh_after_write(DAY);
        let (logs, rig) = (Logs::capture(), route.rig(builder, Source::new()));
        rig.cache.insert(7, (7, 0));

        assert_eq!(rig.ask(7).await, Ok((7, 0)));
        assert_eq!(rig.cache.get_if_present(&7), Some((7, 0)));
        settle().await;

        assert_eq!((logs.spans().len(), logs.events().len()), (0, 0));
    });
}

#[test]
fn an_error_is_a_warning_only_if_no_caller_is_left_to_hear_it() {
    every_route(async |route| {
        let (logs, rig) = (Logs::capture(), route.rig(named(), Source::taking(secs(1))));
        rig.source.set_reply(Reply::Fail);
        assert!(rig.ask(7).await.is_err());
        assert_eq!(logs.warnings(), [""; 0]);

        assert!(poll!(rig.ask(7)).is_pending());
        sleep(secs(2)).await;

        assert_one_warning(&logs, &Outage(2).to_string());
    });
}

#[test]
fn a_failed_background_reload_is_one_warning_with_its_cause() {
    on_routes(&[Route::Get, Route::BulkGet], async |route| {
        for (reply, cause) in [
            (Reply::Fail, "was down"),
            (Reply::Panic, "the source panicked"),
        ] {
            for is_beaten in [false, true] {
                let builder = named().refresh_after_write(secs(10));
                let (logs, rig) = (Logs::capture(), route.rig(builder, Source::taking(secs(1))));
                rig.source.set_reply(reply);
                rig.cache.insert(7, (7, 0));
                sleep(secs(10)).await;

                assert_eq!(rig.ask(7).await, Ok((7, 0)));
                settle().await;
                if is_beaten {
                    rig.cache.invalidate(&7);
                }
                sleep(secs(2)).await;

                assert_one_warning(&logs, cause);
            }
        }
    });
}

#[test]
fn a_listeners_panic_is_a_warning() {
    paused(async {
        for builder in [
            named().removal_listener(|_, _, _| panic!("deaf")),
            named().async_removal_listener(|_, _, _| async { panic!("deaf") }),
        ] {
            let (logs, cache) = (Logs::capture(), builder.build_manual().unwrap());

            cache.insert_all([(7, (7, 0)); 2]);
            cache.clean_up().await;

            assert_one_warning(&logs, "deaf");
        }
    });
}

#[test]
fn a_bulk_error_that_reaches_no_key_is_a_warning() {
    struct Answers(fn(&Batch<u64, Row>) -> Result<(), BoxError>);
    #[async_trait]
    impl AsyncBulkCacheLoader<u64, Row> for Answers {
        async fn load_all(&self, batch: &Batch<u64, Row>) -> Result<(), BoxError> {
            batch.complete(7, (7, 1));
            self.0(batch)
        }
    }
    paused(async {
        for loader in [
            Answers(|_| Err("unheard".into())),
            Answers(|batch| {
                batch.fail(&7, "unheard");
                Ok(())
            }),
            Answers(|batch| {
                batch.fail(&8, "unheard");
                Ok(())
            }),
            Answers(|batch| {
                batch.complete(9, (9, 1));
                Ok(())
            }),
        ] {
            let weigher = |&key: &u64, _: &Row| if key == 9 { panic!("unheard") } else { 1 };
            let builder = named().maximum_weight(10).weigher(weigher);
            let (logs, cache) = (Logs::capture(), builder.build_bulk(loader).unwrap());

            assert_eq!(cache.get_all([7]).await.unwrap().len(), 1);

            assert_one_warning(&logs, "unheard");
        }
    });
}

#[test]
fn a_listener_that_falls_far_behind_is_a_warning() {
    paused(async {
        let builder = named().async_removal_listener(|_, _, _| std::future::pending());
        let (logs, cache) = (Logs::capture(), builder.build_manual().unwrap());

        cache.insert_all((0..20_000).map(|version| (7, (7, version))));

        assert_one_warning(&logs, "backlog");
    });
}

#[test]
fn dropping_a_cache_that_is_loading_is_no_cause_for_a_warning() {
    every_route(async |route| {
        let (logs, rig) = (Logs::capture(), route.rig(named(), Source::taking(DAY)));
        rig.cache.insert(7, (7, 0));
        let _ = (poll!(rig.ask(7)), poll!(rig.ask(8)));
        let source = rig.source.clone();
        assert!(source.running() > 0);

        drop(rig);
        settle().await;

        assert_eq!((source.running(), logs.warnings()), (0, vec![]));
    });
}

#[test]
fn no_key_or_value_is_logged_or_shown() {
    paused(async {
        let logs = Logs::capture();
        let cache = CacheBuilder::new()
            .refresh_after_write(secs(1))
            .removal_listener(|_: String, _: String, _| panic!("deaf"))
            .build_bulk(|_| async { Err::<[_; 0], _>("down".into()) })
            .unwrap();
        cache.insert("secret key".into(), "secret value".into());
        sleep(secs(1)).await;

        cache.get("secret key").await.unwrap();
        settle().await;
        let error = cache.get("other secret").await.unwrap_err();
        let shown = format!(
            "{cache:?} {:?} {:?} {error} {error:?}",
            cache.policy(),
            cache.iter()
        );
        cache.invalidate_all();

        assert_eq!((logs.spans().len(), logs.warnings().len()), (2, 2));
        let everything = format!("{shown} {:?} {:?}", logs.spans(), logs.events());
        assert!(!everything.contains("secret"), "{everything}");
    });
}

#[test]
fn a_failed_bulk_reload_is_one_warning_however_many_keys_it_had() {
    paused(async {
        let builder = named().refresh_after_write(secs(10));
        let down = |_: Vec<u64>| async { Err::<Vec<_>, _>("down".into()) };
        let (logs, cache) = (Logs::capture(), builder.build_bulk(down).unwrap());
        cache.insert_all((0..50).map(|key| (key, (key, 0))));
        sleep(secs(10)).await;

        assert!((0..50).all(|key| cache.get_if_present(&key).is_some()));
        sleep(secs(1)).await;

        assert_one_warning(&logs, "the old value is kept");
    });
}

#[test]
fn a_requests_span_closes_while_the_reload_that_it_queued_is_still_running() {
    on_routes(&[Route::Get, Route::BulkGet], async |route| {
        let builder = named().refresh_after_write(secs(10));
        let (logs, rig) = (
            Logs::capture(),
            route.rig(builder, Source::taking(secs(30))),
        );
        let closed = std::rc::Rc::new(std::cell::Cell::new(0));
        let count = closed.clone();
        logs.on_close(move || count.set(count.get() + 1));
        rig.cache.insert(7, (7, 0));
        sleep(secs(10)).await;

        info_span!("request").in_scope(|| rig.cache.get_if_present(&7));
        settle().await;

        let reload = span_named(&logs, "refresh");
        assert_eq!((reload.parent, reload.follows), (None, vec!["request"]));
        assert_eq!((rig.source.running(), closed.get()), (1, 1));
    });
}

#[test]
fn a_requests_span_closes_though_its_reload_has_to_wait_for_a_permit() {
    paused(async {
        let builder = named()
            .refresh_after_write(secs(10))
            .max_concurrent_loads(1);
        let (logs, rig) = (
            Logs::capture(),
            Route::Get.rig(builder, Source::taking(secs(30))),
        );
        let closed = std::rc::Rc::new(std::cell::Cell::new(0));
        let count = closed.clone();
        logs.on_close(move || count.set(count.get() + 1));
        rig.cache.insert_all((0..5).map(|key| (key, (key, 0))));
        sleep(secs(10)).await;

        for key in 0..5 {
            info_span!("request").in_scope(|| rig.cache.get_if_present(&key));
            settle().await;
        }

        assert_eq!((rig.source.running(), closed.get()), (1, 5));
    });
}
