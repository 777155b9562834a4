//! Changes to one key take turns, and changes to different keys do not.

use std::sync::Arc;

use futures::future::join_all;
use futures::poll;
use larder::{CacheBuilder, RemovalCause};

use crate::method::{Method, every_pair};
use crate::support::{Removals, paused, settle, start};
use crate::table::{Builder, Cache, Call, OLD, Sink, Table, cached, cold, warm};

/// Starts a batch that gives each of `keys` the same value.
async fn start_batch(cache: &Cache, keys: &[u64], value: u32) -> impl Future<Output = ()> + use<> {
    let entries: Vec<_> = keys.iter().map(|&key| (key, value)).collect();
    let cache = cache.clone();
    start(async move { cache.write_all(entries).await.unwrap() }).await
}

#[test]
fn a_change_waits_for_the_one_before_it_to_the_same_key() {
    every_pair(async |first, second| {
        let (cache, table) = warm(Builder::new());
        let first_gate = table.hold_write(1);
        let earlier = start(first.on(&cache, 1)).await;
        let second_gate = table.hold_write(1);
        let later = start(second.on(&cache, 1)).await;
        assert_eq!(table.calls(), [first.call(1)]);

        first_gate.open();
        second_gate.reached_by(1).await;
        assert_eq!(cache.peek(&1), first.result());
        assert_eq!(earlier.await, Ok(()));

        second_gate.open();
        assert_eq!(later.await, Ok(()));
        assert_eq!(cache.peek(&1), second.result());
        assert_eq!(table.row(1), second.result());
    });
}

#[test]
fn changes_to_different_keys_do_not_wait_for_each_other() {
    every_pair(async |stuck, other| {
        let (cache, table) = warm(Builder::new());
        let _never_opened = table.hold_write(1);
        let _running = start(stuck.on(&cache, 1)).await;
        let _queued = start(stuck.on(&cache, 1)).await;

        assert_eq!(other.on(&cache, 2).await, Ok(()));
        assert_eq!(cache.peek(&2), other.result());
    });
}

#[test]
fn a_long_line_of_writes_reaches_the_store_and_the_cache_in_the_order_polled() {
    paused(async {
        const LAST: u32 = 2_000;
        let removals = Removals::new();
        let (cache, table) = cold(Builder::new().removal_listener(removals.listener()));
        let gate = table.hold_write(1);

        // Made in the opposite order, which must not count.
        let writes = (0..=LAST).rev().map(|value| cache.write(1, value));
        let mut writes: Vec<_> = writes.map(Box::pin).collect();
        for write in writes.iter_mut().rev() {
            assert!(poll!(write).is_pending());
        }
        gate.open();
        assert!(join_all(writes).await.iter().all(Result::is_ok));

        let calls = (0..=LAST).map(|value| Call::Write(1, value));
        assert_eq!(table.calls(), Vec::from_iter(calls));
        let replaced = (0..LAST).map(|value| (1, value, RemovalCause::Replaced));
        assert_eq!(removals.take(), Vec::from_iter(replaced));
        assert_eq!(cache.peek(&1), Some(LAST));
    });
}

#[test]
fn a_batch_waits_for_every_one_of_its_keys() {
    for opening_order in [[0, 1], [1, 0]] {
        paused(async {
            let (cache, table) = warm(Builder::new());
            let gates = [table.hold_write(1), table.hold_write(2)];
            let _first = start(Method::Write.on(&cache, 1)).await;
            let _second = start(Method::Delete.on(&cache, 2)).await;
            let batch = start_batch(&cache, &[1, 2, 3], 30).await;

            gates[opening_order[0]].open();
            settle().await;
            assert_eq!(table.calls().len(), 2);

            gates[opening_order[1]].open();
            batch.await;
            assert_eq!(table.rows(), [(1, 30), (2, 30), (3, 30)]);
            assert_eq!(cached(&cache), table.rows());
        });
    }
}

#[test]
fn a_batch_holds_each_of_its_keys_until_all_of_it_is_done() {
    paused(async {
        let (cache, table) = warm(Builder::new());
        let gate = table.hold_write(2);
        let batch = start_batch(&cache, &[1, 2], 30).await;
        assert_eq!((table.row(1), cache.peek(&1)), (Some(30), Some(OLD)));

        let delete = start(Method::Delete.on(&cache, 1)).await;
        assert_eq!(table.calls().len(), 1);

        gate.open();
        batch.await;
        assert_eq!(delete.await, Ok(()));
        assert_eq!(table.rows(), [(2, 30), (3, OLD)]);
        assert_eq!(cached(&cache), table.rows());
    });
}

#[test]
fn a_waiting_batch_is_not_overtaken_on_a_key_that_is_free() {
    paused(async {
        let (cache, table) = warm(Builder::new());
        let gate = table.hold_write(1);
        let _running = start(Method::Write.on(&cache, 1)).await;
        let _batch = start_batch(&cache, &[1, 2], 30).await;
        let last = start_batch(&cache, &[2], 40).await;
        assert_eq!(table.calls().len(), 1);

        gate.open();
        last.await;
        assert_eq!(table.rows(), [(1, 30), (2, 40), (3, OLD)]);
        assert_eq!(cached(&cache), table.rows());
    });
}

#[test]
fn crossing_batches_do_not_deadlock_and_end_in_the_order_they_began() {
    paused(async {
        let (cache, table) = warm(Builder::new());
        let gate = table.hold_write(2);
        let batches = [
            start_batch(&cache, &[1, 2], 31).await,
            start_batch(&cache, &[2, 1], 32).await,
            start_batch(&cache, &[3, 2], 33).await,
            start_batch(&cache, &[1, 3], 34).await,
        ];
        assert_eq!(table.calls().len(), 1);

        gate.open();
        join_all(batches).await;

        assert_eq!(table.rows(), [(1, 34), (2, 33), (3, 34)]);
        assert_eq!(cached(&cache), table.rows());
    });
}

#[test]
fn the_end_of_a_large_batch_does_not_disturb_the_line_of_another_key() {
    every_pair(async |first, second| {
        let (cache, table) = warm(Builder::new());
        let gate = table.hold_write(1);
        let _running = start(first.on(&cache, 1)).await;
        cache.delete_all(100..400).await.unwrap();

        let waiting = start(second.on(&cache, 1)).await;
        assert_eq!(table.calls().len(), 2);

        gate.open();
        assert_eq!(waiting.await, Ok(()));
        assert_eq!(cache.peek(&1), second.result());
    });
}

#[test]
fn nothing_of_a_key_is_kept_once_its_writes_have_ended() {
    paused(async {
        let cache = CacheBuilder::new().writer(Sink).build_manual().unwrap();
        let (key, other, value) = (Arc::new(1), Arc::new(2), Arc::new("value"));

        let (first, second, third) = tokio::join!(
            biased;
            cache.write(key.clone(), value.clone()),
            cache.write_all([&other, &key].map(|key| (key.clone(), value.clone()))),
            cache.delete_all([key.clone(), other.clone()]),
        );
        assert!(first.is_ok() && second.is_ok() && third.is_ok());

        assert_eq!([&key, &other].map(Arc::strong_count), [1, 1]);
        assert_eq!(Arc::strong_count(&value), 1);
    });
}

#[test]
fn caches_from_one_builder_keep_separate_lines() {
    every_pair(async |stuck, other| {
        let table = Table::new();
        let builder = Builder::new().writer(table.clone());
        let one = builder.clone().build_manual().unwrap();
        let another = builder.build_manual().unwrap();
        let _never_opened = table.hold_write(1);
        let _running = start(stuck.on(&one, 1)).await;

        assert_eq!(other.on(&another, 1).await, Ok(()));
        assert_eq!(one.peek(&1), None);
    });
}
