//! Callers, caches and runtimes that go away while a write is under way.

use std::sync::mpsc::channel;

use futures::executor::block_on;
use futures::{FutureExt, poll};
use larder::ErrorKind;
use tokio::runtime::{Handle, Runtime};

use crate::method::{Method, behind, every_method, every_pair, nested};
use crate::support::{Gate, paused, settle, start};
use crate::table::{Builder, Fault, NEW, OLD, cached, warm};

/// Its tasks run only inside `block_on`.
fn idle_runtime() -> Runtime {
    let mut builder = tokio::runtime::Builder::new_current_thread();
    builder.enable_time().build().unwrap()
}

/// Polls `future` once on `runtime`, lets that run what it can, and returns the rest of `future`.
fn begin_on<F: Future + Unpin>(runtime: &Runtime, mut future: F) -> F {
    runtime.block_on(async {
        assert!(poll!(&mut future).is_pending());
        settle().await;
    });
    future
}

#[test]
fn a_change_that_was_never_polled_does_nothing() {
    every_method(async |method| {
        let (cache, table) = warm(Builder::new());
        drop(method.on(&cache, 1));
        settle().await;
        assert_eq!((table.calls(), cache.peek(&1)), (vec![], Some(OLD)));
    });
}

#[test]
fn changes_finish_in_order_after_their_callers_are_dropped() {
    every_pair(async |running, queued| {
        let (cache, table) = warm(Builder::new());
        let gate = table.hold_write(1);
        assert_eq!(running.on(&cache, 1).now_or_never(), None);
        assert_eq!(queued.on(&cache, 1).now_or_never(), None);
        settle().await;
        assert_eq!(table.calls(), [running.call(1)]);

        gate.open();
        settle().await;

        assert_eq!(table.calls(), [running.call(1), queued.call(1)]);
        assert_eq!(table.row(1), queued.result());
        assert_eq!(cached(&cache), table.rows());
    });
}

#[test]
fn a_caller_that_stops_polling_holds_nobody_up() {
    every_pair(async |neglected, next| {
        let (cache, table) = warm(Builder::new());
        let gate = table.hold_write(1);
        let mut change = neglected.on(&cache, 1);
        assert!(poll!(&mut change).is_pending());
        gate.open();

        assert_eq!(next.on(&cache, 1).await, Ok(()));
        assert_eq!(change.await, Ok(()));
        assert_eq!(cache.peek(&1), next.result());
    });
}

#[test]
fn a_panic_after_the_caller_was_dropped_still_invalidates() {
    every_method(async |method| {
        let (cache, table) = warm(Builder::new());
        let gate = table.hold_write(1);
        table.fail_once(1, Fault::PanicAfterCommit);
        assert_eq!(method.on(&cache, 1).now_or_never(), None);

        gate.open();
        settle().await;

        assert_eq!(cache.peek(&1), None);
    });
}

#[test]
fn changes_finish_after_the_cache_is_dropped_and_leave_no_task() {
    every_pair(async |running, queued| {
        let (cache, table) = warm(Builder::new());
        let gate = table.hold_write(1);
        assert_eq!(running.on(&cache, 1).now_or_never(), None);
        assert_eq!(queued.on(&cache, 1).now_or_never(), None);
        drop(cache);
        settle().await;

        gate.open();
        settle().await;

        assert_eq!(table.calls(), [running.call(1), queued.call(1)]);
        assert_eq!(table.row(1), queued.result());
        assert_eq!(Handle::current().metrics().num_alive_tasks(), 0);
    });
}

#[test]
fn a_change_that_dies_with_its_runtime_invalidates_its_key_and_lets_the_next_one_go() {
    for method in Method::ALL {
        let (cache, table) = warm(Builder::new());
        let (doomed, _never_opened) = (idle_runtime(), table.hold_write(1));
        let change = begin_on(&doomed, method.on(&cache, 1));
        let (survivor, gate) = (idle_runtime(), table.hold_write(1));
        let next = begin_on(&survivor, Method::Write.on(&cache, 1));

        drop(doomed);
        assert_eq!(change.now_or_never(), Some(Err(ErrorKind::Shutdown)));
        assert_eq!(cached(&cache), [(2, OLD), (3, OLD)]);

        gate.open();
        survivor.block_on(settle());
        assert_eq!(next.now_or_never(), Some(Ok(())));
        assert_eq!(cache.peek(&1), Some(NEW));
    }
}

#[test]
fn a_batch_that_dies_in_line_changes_nothing_and_lets_nobody_jump_the_line() {
    let (cache, table) = warm(Builder::new());
    let (survivor, doomed, gate) = (idle_runtime(), idle_runtime(), table.hold_write(1));
    let running = begin_on(&survivor, Method::Write.on(&cache, 1));
    let batch = begin_on(&doomed, Box::pin(cache.delete_all([1, 2, 3])));
    let behind_both = begin_on(&survivor, Method::Delete.on(&cache, 1));
    let behind_the_batch = begin_on(&survivor, Method::Write.on(&cache, 2));

    drop(doomed);
    survivor.block_on(settle());

    let error = batch.now_or_never().unwrap().unwrap_err();
    assert_eq!(error.error().kind(), ErrorKind::Shutdown);
    assert_eq!(error.failed_keys(), [1, 2, 3]);
    assert_eq!(behind_the_batch.now_or_never(), Some(Ok(())));
    assert_eq!(cached(&cache), [(1, OLD), (2, NEW), (3, OLD)]);

    gate.open();
    survivor.block_on(settle());
    assert_eq!(running.now_or_never(), Some(Ok(())));
    assert_eq!(behind_both.now_or_never(), Some(Ok(())));
    assert_eq!(table.rows(), [(2, NEW), (3, OLD)]);
    assert_eq!(cached(&cache), table.rows());
}

#[test]
fn a_write_that_dies_behind_a_waiting_batch_does_not_set_it_going() {
    let (cache, table) = warm(Builder::new());
    let (survivor, doomed) = (idle_runtime(), idle_runtime());
    let _never_opened = table.hold_write(1);
    let _running = begin_on(&survivor, Method::Write.on(&cache, 1));
    let _batch = begin_on(&survivor, Box::pin(cache.delete_all([1, 2])));
    let _dies = begin_on(&doomed, Method::Write.on(&cache, 2));

    drop(doomed);
    survivor.block_on(settle());

    assert_eq!(table.calls(), [Method::Write.call(1)]);
}

#[test]
fn a_writer_still_gets_recursive_after_a_write_has_died_in_the_middle_of_its_line() {
    let (cache, table) = warm(Builder::new());
    let (survivor, doomed, gate) = (idle_runtime(), idle_runtime(), Gate::default());
    table.during_write(1, behind(&gate, nested(Method::Write, &cache, 1)));
    let recursive = begin_on(&survivor, Method::Write.on(&cache, 1));
    let _dies = begin_on(&doomed, Method::Write.on(&cache, 1));
    let last = begin_on(&survivor, Method::Delete.on(&cache, 1));

    drop(doomed);
    gate.open();
    survivor.block_on(settle());

    assert_eq!(recursive.now_or_never(), Some(Err(ErrorKind::Recursive)));
    assert_eq!(last.now_or_never(), Some(Ok(())));
}

#[test]
fn a_cycle_through_a_waiting_batch_is_seen_after_its_neighbours_in_line_have_gone() {
    let (cache, table) = warm(Builder::new());
    let (survivor, doomed, gate) = (idle_runtime(), idle_runtime(), table.hold_write(1));
    let _first = begin_on(&survivor, Method::Write.on(&cache, 1));
    table.during_write(1, nested(Method::Write, &cache, 2));
    let recursive = begin_on(&survivor, Method::Write.on(&cache, 1));
    let _die = [(); 2].map(|()| begin_on(&doomed, Method::Write.on(&cache, 1)));
    let batch = begin_on(&survivor, Box::pin(cache.delete_all([1, 2])));

    drop(doomed);
    gate.open();
    survivor.block_on(settle());

    assert_eq!(recursive.now_or_never(), Some(Err(ErrorKind::Recursive)));
    assert!(matches!(batch.now_or_never(), Some(Ok(()))));
}

#[test]
fn the_writer_runs_on_the_runtime_that_the_builder_named_for_as_long_as_that_lives() {
    let named = idle_runtime();
    let (cache, table) = warm(Builder::new().runtime(named.handle().clone()));
    let (report, reported) = channel();
    table.during_write(1, async move { Ok(report.send(Handle::current().id())?) });

    let write = paused(async {
        let mut write = Method::Write.on(&cache, 1);
        assert!(poll!(&mut write).is_pending());
        Some(write)
    });
    named.block_on(settle());
    assert_eq!(reported.try_recv(), Ok(named.handle().id()));
    assert_eq!(write.unwrap().now_or_never(), Some(Ok(())));

    drop(named);
    every_method(async |method| {
        let refused = start(method.on(&cache, 1)).await;
        assert_eq!(refused.await, Err(ErrorKind::Shutdown));
    });
    assert_eq!(table.calls().len(), 1);
    assert_eq!(cached(&cache), table.rows());
}

#[test]
fn with_no_runtime_a_writer_that_is_ready_works_and_one_that_waits_is_an_error() {
    for method in Method::ALL {
        let (cache, table) = warm(Builder::new());
        assert_eq!(block_on(method.on(&cache, 1)), Ok(()));
        assert_eq!(cached(&cache), table.rows());

        let _never_opened = table.hold_write(2);
        assert_eq!(block_on(method.on(&cache, 2)), Err(ErrorKind::Shutdown));
        assert_eq!(cache.peek(&2), None);
    }
}
