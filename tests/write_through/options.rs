//! Writes under the options for time, size and references.

use std::sync::Arc;

use larder::{CacheBuilder, ErrorKind, RemovalCause};
use tokio::time::sleep;

use crate::method::{Method, every_method};
use crate::support::{Removals, paused, secs, start};
use crate::table::{ABSENT, Builder, Fault, NEW, OLD, Sink, cached, cold, warm};

#[test]
fn a_written_value_starts_its_life_when_the_writer_has_finished() {
    paused(async {
        let (cache, table) = warm(Builder::new().expire_after_write(secs(10)));
        let gate = table.hold_write(1);
        let write = start(Method::Write.on(&cache, 1)).await;
        sleep(secs(5)).await;
        gate.open();
        write.await.unwrap();

        sleep(secs(9)).await;
        assert_eq!(cache.peek(&1), Some(NEW));
        sleep(secs(1)).await;
        assert_eq!(cache.peek(&1), None);
    });
}

#[test]
fn a_failed_change_does_not_lengthen_the_old_values_life() {
    every_method(async |method| {
        let builder = Builder::new().expire_after_access(secs(10));
        let (cache, table) = warm(builder);
        table.fail_once(1, Fault::Refuse);
        sleep(secs(9)).await;

        method.on(&cache, 1).await.unwrap_err();
        assert_eq!(cache.peek(&1), Some(OLD));
        sleep(secs(1)).await;
        assert_eq!(cache.peek(&1), None);
    });
}

#[test]
fn a_value_too_heavy_to_cache_is_stored_and_the_old_one_goes() {
    paused(async {
        let removals = Removals::new();
        let builder = Builder::new().removal_listener(removals.listener());
        let (cache, table) = warm(builder.maximum_weight(50).weigher(|_, &v| v.into()));

        cache.write(1, 51).await.unwrap();

        assert_eq!(table.row(1), Some(51));
        assert_eq!(cached(&cache), [(2, OLD), (3, OLD)]);
        let causes = [RemovalCause::Replaced, RemovalCause::Size];
        assert_eq!(removals.take_causes(), causes);
    });
}

#[test]
fn a_cache_that_keeps_nothing_still_writes() {
    let no_room = Builder::new().maximum_size(0);
    let no_time = Builder::new().expire_after_write(secs(0));
    for builder in [no_room, no_time] {
        every_method(async |method| {
            let (cache, table) = cold(builder.clone());

            assert_eq!(method.on(&cache, 1).await, Ok(()));
            assert_eq!((table.row(1), cache.peek(&1)), (method.result(), None));
        });
    }
}

#[test]
fn a_batch_larger_than_the_cache_is_stored_whole_and_keeps_the_bound() {
    paused(async {
        let (cache, table) = cold(Builder::new().maximum_size(10));

        let entries = (0..100).map(|key| (key, NEW));
        cache.write_all(entries.clone()).await.unwrap();

        assert_eq!(table.rows(), Vec::from_iter(entries));
        assert_eq!(cache.entry_count(), 10);
    });
}

#[test]
fn a_write_that_reached_the_store_ends_a_remembered_absence() {
    use Fault::{FailAfterCommit, PanicAfterCommit};
    for fault in [None, Some(FailAfterCommit), Some(PanicAfterCommit)] {
        paused(async {
            let builder = Builder::new().cache_not_found_for(secs(60));
            let (cache, table) = cold(builder.invalidate_on_write_error());
            assert_eq!(cache.get_optional(&ABSENT).await.unwrap(), None);
            if let Some(fault) = fault {
                table.fail_once(ABSENT, fault);
            }

            assert_eq!(cache.write(ABSENT, NEW).await.is_err(), fault.is_some());
            assert_eq!(cache.get(&ABSENT).await.unwrap(), NEW);
        });
    }
}

#[test]
fn a_value_from_before_a_change_is_not_served_in_an_outage() {
    every_method(async |method| {
        let builder = Builder::new().expire_after_write(secs(1));
        let (cache, table) = warm(builder.stale_if_error(secs(60)));
        sleep(secs(2)).await;
        method.on(&cache, 1).await.unwrap();
        sleep(secs(2)).await;

        table.during_load(1, async { Err("the store is down".into()) });
        let answer = cache.get(&1).await.map_err(|error| error.kind());

        assert_eq!(answer, method.result().ok_or(ErrorKind::Load));
    });
}

#[test]
fn a_write_leaves_no_hold_on_a_weak_value() {
    paused(async {
        let builder = CacheBuilder::new().weak_values().writer(Sink);
        let cache = builder.build_manual().unwrap();
        let value = Arc::new("in use");

        cache.write(1, value.clone()).await.unwrap();
        assert!(cache.contains_key(&1));
        drop(value);
        assert!(!cache.contains_key(&1));
    });
}

#[test]
fn weak_keys_that_are_equal_but_not_the_same_are_separate_entries_of_a_batch() {
    paused(async {
        let builder = CacheBuilder::new().weak_keys().writer(Sink);
        let cache = builder.build_manual().unwrap();
        let (key, twin) = (Arc::new("key"), Arc::new("key"));

        let entries = [(key.clone(), 1), (twin.clone(), 2)];
        cache.write_all(entries).await.unwrap();
        assert_eq!((cache.peek(&key), cache.peek(&twin)), (Some(1), Some(2)));

        cache.delete(&key).await.unwrap();
        assert_eq!((cache.peek(&key), cache.peek(&twin)), (None, Some(2)));
    });
}
