//! One change at a time: what reaches the writer, what never does, and what readers see meanwhile.

use std::sync::Arc;

use futures::FutureExt;
use larder::{CacheBuilder, CacheWriter, ErrorKind, RemovalCause};

use crate::method::{Method, every_method};
use crate::support::{Removals, paused, secs, settle, start};
use crate::table::{ABSENT, Builder, Call, NEW, OLD, Sink, Table, cached, cold, warm};

#[test]
fn a_change_reaches_the_store_and_the_cache_and_no_other_key() {
    every_method(async |method| {
        let (cache, table) = warm(Builder::new());

        assert_eq!(method.on(&cache, 1).await, Ok(()));

        assert_eq!(table.calls(), [method.call(1)]);
        assert_eq!(cache.peek(&1), method.result());
        assert_eq!(cached(&cache), table.rows());
    });
}

#[test]
fn a_key_that_is_not_cached_reaches_the_writer_without_a_load() {
    every_method(async |method| {
        let (cache, table) = cold(Builder::new());

        for key in [1, ABSENT] {
            method.on(&cache, key).await.unwrap();
            assert_eq!(cache.peek(&key), method.result());
        }
        assert_eq!(table.calls(), [method.call(1), method.call(ABSENT)]);
        assert_eq!(table.loads(), 0);
    });
}

#[test]
fn reads_get_the_old_value_at_once_until_the_writer_has_finished() {
    every_method(async |method| {
        let (cache, table) = warm(Builder::new());
        let gate = table.hold_write(1);
        let change = start(method.on(&cache, 1)).await;
        gate.reached_by(1).await;

        assert_eq!(cache.get_if_present(&1), Some(OLD));
        assert_eq!(cache.get(&1).now_or_never().unwrap().unwrap(), OLD);
        assert_eq!(cache.get_all([1]).now_or_never().unwrap().unwrap()[&1], OLD);

        gate.open();
        assert_eq!(change.await, Ok(()));
        assert_eq!(cache.get_optional(&1).await.unwrap(), method.result());
    });
}

#[test]
fn nothing_but_a_write_or_a_delete_calls_the_writer() {
    paused(async {
        let builder = Builder::new().maximum_size(2).record_stats();
        let builder = builder.refresh_after_write(secs(1));
        let (cache, table) = cold(builder.expire_after_write(secs(10)));

        cache.get_all([1, 2, 3, ABSENT]).await.unwrap();
        cache.get_with(&4, || async { Ok(NEW) }).await.unwrap();
        cache.refresh(&1).await.unwrap();
        tokio::time::sleep(secs(2)).await;
        cache.get(&1).await.unwrap();
        tokio::time::sleep(secs(20)).await;
        assert_eq!(cache.entry_count(), 0);
        assert!(cache.stats().refreshes > 0 && cache.stats().evictions > 2);

        cache.insert(1, NEW);
        cache.compute(1, |_| Some(NEW + 1));
        cache.compute(1, |_| None);
        cache.insert_all([(1, NEW), (2, NEW)]);
        cache.invalidate(&1);
        cache.invalidate_keys([2]);
        cache.insert_all([(1, NEW), (2, NEW)]);
        cache.invalidate_if(|&key, _| key == 1);
        cache.invalidate_all();
        cache.insert(1, NEW);
        cache.clean_up().await;
        drop(cache);
        settle().await;

        assert_eq!(table.calls(), []);
    });
}

#[test]
fn changes_in_memory_do_not_wait_for_a_write_and_do_not_outlast_it() {
    every_method(async |method| {
        let (cache, table) = warm(Builder::new());
        let gate = table.hold_write(1);
        let change = start(method.on(&cache, 1)).await;

        cache.invalidate_all();
        assert_eq!(cache.peek(&1), None);
        cache.insert(1, 77);
        assert_eq!(cache.compute(1, |old| Some(old? + 1)), Some(78));

        gate.open();
        assert_eq!(change.await, Ok(()));
        assert_eq!(cache.peek(&1), method.result());
    });
}

#[test]
fn without_a_writer_a_change_is_refused_and_the_cache_stays_as_it_was() {
    every_method(async |method| {
        let cache = Builder::new().build_manual().unwrap();
        cache.insert(1, OLD);

        assert_eq!(method.on(&cache, 1).await, Err(ErrorKind::NoWriter));
        assert_eq!(cache.peek(&1), Some(OLD));
    });
}

#[test]
fn the_listener_hears_of_the_old_value_before_the_change_returns() {
    every_method(async |method| {
        let removals = Removals::new();
        let (cache, _table) = warm(Builder::new().removal_listener(removals.listener()));

        method.on(&cache, 1).await.unwrap();

        let cause = match method {
            Method::Write | Method::WriteAll => RemovalCause::Replaced,
            Method::Delete | Method::DeleteAll => RemovalCause::Explicit,
        };
        assert_eq!(removals.take(), [(1, OLD, cause)]);
    });
}

#[test]
fn writing_the_value_that_is_already_cached_still_reaches_the_store() {
    paused(async {
        let (cache, table) = warm(Builder::new());
        cache.write(1, OLD).await.unwrap();
        assert_eq!(table.calls(), [Call::Write(1, OLD)]);
    });
}

#[test]
fn a_shared_trait_object_is_a_writer_and_keeps_its_own_batch_methods() {
    every_method(async |method| {
        let table = Table::new();
        let writer: Arc<dyn CacheWriter<u64, u32>> = Arc::new(table.clone());
        let cache = Builder::new().writer(writer).build_manual().unwrap();

        assert_eq!(method.on(&cache, 1).await, Ok(()));
        assert_eq!(table.calls(), [method.call(1)]);
        assert_eq!(cache.peek(&1), method.result());
    });
}

#[test]
fn a_string_key_is_deleted_by_a_borrowed_str() {
    paused(async {
        let cache = CacheBuilder::new().writer(Sink).build_manual().unwrap();
        cache.write("tea".to_owned(), 1).await.unwrap();
        assert!(cache.contains_key("tea"));

        cache.delete("tea").await.unwrap();
        assert!(!cache.contains_key("tea"));
    });
}

#[test]
fn keys_and_values_need_no_debug_and_a_batch_may_borrow_in_a_spawned_task() {
    #[derive(Clone, Hash, PartialEq, Eq)]
    struct Opaque(u8);

    paused(async {
        let cache = CacheBuilder::new().writer(Sink).build_manual().unwrap();
        let task = tokio::spawn(async move {
            let numbers = [1, 2, 3];
            let entries = numbers.iter().map(|&n| (Opaque(n), Opaque(n)));
            cache.write_all(entries).await?;
            let doomed = numbers.iter().filter(|n| **n > 1).map(|&n| Opaque(n));
            cache.delete_all(doomed).await?;
            anyhow::Ok(cache.entry_count())
        });
        assert_eq!(task.await.unwrap().unwrap(), 1);
    });
}
