//! The statistics, spans and warnings of writes.

use futures::FutureExt;
use tracing::Instrument;

use crate::method::{Method, every_method};
use crate::support::{Logs, paused, secs, settle, start};
use crate::table::{ABSENT, Builder, Cache, Fault, NEW, warm};

/// Writes, deletes and failures.
fn counts(cache: &Cache) -> (u64, u64, u64) {
    let stats = cache.stats();
    (stats.writes, stats.deletes, stats.write_failures)
}

#[test]
fn each_distinct_key_is_counted_by_what_became_of_it() {
    paused(async {
        let (cache, table) = warm(Builder::new().record_stats());

        cache.write(1, NEW).await.unwrap();
        cache.delete(&ABSENT).await.unwrap();
        assert_eq!(counts(&cache), (1, 1, 0));

        table.fail_once(2, Fault::Refuse);
        let entries = [1, 2, 3, 3].map(|key| (key, NEW));
        cache.write_all(entries).await.unwrap_err();
        assert_eq!(counts(&cache), (3, 1, 1));

        table.fail_once(2, Fault::Refuse);
        cache.delete_all([1, 2]).await.unwrap_err();
        assert_eq!(counts(&cache), (3, 2, 2));

        let before = cache.stats();
        table.fail_once(2, Fault::PanicAfterCommit);
        cache.delete_all([1, 2, 3]).await.unwrap_err();
        assert_eq!(counts(&cache), (3, 2, 5));
        assert_eq!((cache.stats() - before).write_failures, 3);
    });
}

#[test]
fn a_change_is_no_read_load_or_eviction_and_an_insert_is_no_write() {
    every_method(async |method| {
        let (cache, _table) = warm(Builder::new().record_stats());
        cache.invalidate(&2);
        assert_eq!(counts(&cache), (0, 0, 0));

        method.on(&cache, 1).await.unwrap();

        let stats = cache.stats();
        assert_eq!((stats.requests(), stats.load_successes), (0, 0));
        assert_eq!((stats.refreshes, stats.evictions), (0, 0));
    });
}

#[test]
fn nothing_is_counted_unless_asked_for() {
    every_method(async |method| {
        let (cache, _table) = warm(Builder::new());
        method.on(&cache, 1).await.unwrap();
        assert_eq!(cache.stats(), larder::CacheStats::default());
    });
}

#[test]
fn write_time_includes_failed_calls_and_not_the_wait_for_a_turn() {
    every_method(async |method| {
        let (cache, table) = warm(Builder::new().record_stats());
        tokio::time::sleep(secs(100)).await;
        let gate = table.hold_write(1);
        table.fail_once(1, Fault::Refuse);
        let slow = start(method.on(&cache, 1)).await;
        let queued = start(method.on(&cache, 1)).await;

        tokio::time::sleep(secs(3)).await;
        gate.open();

        assert!(slow.await.is_err() && queued.await.is_ok());
        assert_eq!(cache.stats().total_write_time, secs(3));
        assert_eq!(cache.stats().total_load_time, secs(0));
    });
}

#[test]
fn a_writers_events_are_in_a_span_of_the_change_inside_the_callers() {
    every_method(async |method| {
        let logs = Logs::capture();
        let (cache, table) = warm(Builder::new());
        table.during_write(1, async {
            tracing::info!("before waiting");
            tokio::time::sleep(secs(1)).await;
            tracing::info!("after waiting");
            Ok(())
        });

        let request = tracing::info_span!("request");
        method.on(&cache, 1).instrument(request).await.unwrap();

        let name = match method {
            Method::Write | Method::WriteAll => "write",
            Method::Delete | Method::DeleteAll => "delete",
        };
        let scopes = logs.events().into_iter().map(|event| event.scope);
        assert_eq!(Vec::from_iter(scopes), [[name, "request"]; 2]);
    });
}

#[test]
fn a_span_has_the_caches_name_and_a_count_of_keys_but_no_key_or_value() {
    paused(async {
        let logs = Logs::capture();
        let (cache, _table) = warm(Builder::new().name("users"));

        cache.write_all([(77, 88), (78, 89)]).await.unwrap();
        cache.delete(&77).await.unwrap();

        let spans = logs.spans();
        let seen = spans.iter().map(|span| (span.name, span.fields.trim()));
        let expected = [
            ("write", r#"cache="users" keys=2"#),
            ("delete", r#"cache="users" keys=1"#),
        ];
        assert_eq!(Vec::from_iter(seen), expected);
    });
}

#[test]
fn a_failure_is_a_warning_only_if_no_caller_is_left_to_hear_of_it() {
    every_method(async |method| {
        let logs = Logs::capture();
        let (cache, table) = warm(Builder::new().name("users"));
        let abandon = async || {
            let gate = table.hold_write(1);
            assert_eq!(method.on(&cache, 1).now_or_never(), None);
            gate.open();
            settle().await;
        };

        table.fail_once(1, Fault::Refuse);
        method.on(&cache, 1).await.unwrap_err();
        abandon().await;
        assert_eq!(logs.warnings(), [""; 0]);

        table.fail_once(1, Fault::Refuse);
        abandon().await;
        let [warning] = logs.warnings().try_into().unwrap();
        assert!(warning.contains(r#"cache="users""#), "{warning}");
        assert!(warning.contains("the table refused a row"), "{warning}");
    });
}
