//! Changes that race with loads and refreshes of the same key.

use futures::FutureExt;
use futures::future::BoxFuture;
use larder::ErrorKind;

use crate::method::every_method;
use crate::support::{Gate, secs, settle, start};
use crate::table::{Builder, Cache, Fault, OLD, Table, cold, warm};

fn get(cache: &Cache, key: u64) -> BoxFuture<'static, Option<u32>> {
    let cache = cache.clone();
    async move { cache.get_optional(&key).await.unwrap() }.boxed()
}

#[test]
fn a_load_that_began_before_a_change_reaches_its_caller_and_is_not_stored() {
    every_method(async |method| {
        let (cache, table) = cold(Builder::new());
        let gate = table.hold_load(1);
        let early_read = start(get(&cache, 1)).await;

        assert_eq!(method.on(&cache, 1).await, Ok(()));
        assert_eq!(get(&cache, 1).await, method.result());

        gate.open();
        assert_eq!(early_read.await, Some(OLD));
        assert_eq!(cache.peek(&1), method.result());
    });
}

#[test]
fn a_load_that_begins_during_a_change_and_ends_after_it_is_not_stored() {
    every_method(async |method| {
        let (cache, table) = cold(Builder::new());
        let (write_gate, load_gate) = (table.hold_write(1), table.hold_load(1));
        let change = start(method.on(&cache, 1)).await;
        let read = start(get(&cache, 1)).await;

        write_gate.open();
        assert_eq!(change.await, Ok(()));
        load_gate.open();

        assert_eq!(read.await, Some(OLD));
        assert_eq!(cache.peek(&1), method.result());
    });
}

#[test]
fn a_miss_and_a_refresh_do_not_wait_for_the_writer_and_are_then_overwritten() {
    every_method(async |method| {
        let (cache, table) = cold(Builder::new());
        let gate = table.hold_write(1);
        let change = start(method.on(&cache, 1)).await;

        assert_eq!(get(&cache, 1).await, Some(OLD));
        assert_eq!(cache.refresh(&1).await.unwrap(), Some(OLD));

        gate.open();
        assert_eq!(change.await, Ok(()));
        assert_eq!(cache.peek(&1), method.result());
    });
}

#[test]
fn a_background_reload_does_not_undo_a_change() {
    every_method(async |method| {
        let (cache, table) = warm(Builder::new().refresh_after_write(secs(1)));
        let gate = table.hold_load(1);
        tokio::time::sleep(secs(2)).await;
        assert_eq!(get(&cache, 1).await, Some(OLD));
        gate.reached_by(1).await;

        method.on(&cache, 1).await.unwrap();
        gate.open();
        settle().await;

        assert_eq!(cache.peek(&1), method.result());
    });
}

#[test]
fn a_change_makes_a_queued_reload_needless() {
    every_method(async |method| {
        let (cache, table) = warm(Builder::new().refresh_after_write(secs(1)));
        tokio::time::sleep(secs(2)).await;
        assert_eq!(cache.get_if_present(&1), Some(OLD));

        method.on(&cache, 1).now_or_never().unwrap().unwrap();
        settle().await;

        assert_eq!(table.loads(), 0);
    });
}

#[test]
fn a_key_that_a_bulk_loader_volunteers_does_not_undo_a_change() {
    every_method(async |method| {
        let (table, gate) = (Table::new(), Gate::default());
        let whole_table = {
            let (table, gate) = (table.clone(), gate.clone());
            move |_: Vec<u64>| {
                let (rows, gate) = (table.rows(), gate.clone());
                async move { gate.pass().map(|()| Ok(rows)).await }
            }
        };
        let cache = Builder::new()
            .writer(table)
            .build_bulk(whole_table)
            .unwrap();
        let read = start(get(&cache, 1)).await;

        method.on(&cache, 2).await.unwrap();
        gate.open();

        assert_eq!(read.await, Some(OLD));
        assert_eq!(cache.peek(&2), method.result());
        assert_eq!(cache.peek(&3), Some(OLD));
    });
}

#[test]
fn a_load_is_stored_after_a_refusal_but_not_when_the_store_is_in_doubt() {
    let doubting = Builder::new().invalidate_on_write_error();
    for (builder, fault, expected) in [
        (Builder::new(), Fault::Refuse, Some(OLD)),
        (Builder::new(), Fault::PanicAfterCommit, None),
        (doubting, Fault::FailAfterCommit, None),
    ] {
        every_method(async |method| {
            let (cache, table) = cold(builder.clone());
            let gate = table.hold_load(1);
            let read = start(get(&cache, 1)).await;
            table.fail_once(1, fault);

            method.on(&cache, 1).await.unwrap_err();
            gate.open();

            assert_eq!(read.await, Some(OLD));
            assert_eq!(cache.peek(&1), expected, "after {fault:?}");
        });
    }
}

#[test]
fn the_limits_on_loads_do_not_apply_to_writes() {
    every_method(async |method| {
        let (cache, table) = cold(Builder::new().max_concurrent_loads(1).load_timeout(secs(1)));
        let (_never_opened, gate) = (table.hold_load(2), table.hold_write(1));
        let reader = cache.clone();
        let stuck_load = start(async move { reader.get(&2).await }).await;

        let change = start(method.on(&cache, 1)).await;
        assert_eq!(table.calls(), [method.call(1)]);
        tokio::time::sleep(secs(60)).await;
        assert_eq!(stuck_load.await.unwrap_err().kind(), ErrorKind::TimedOut);
        assert_eq!(get(&cache, 3).await, Some(OLD));

        gate.open();
        assert_eq!(change.await, Ok(()));
    });
}
