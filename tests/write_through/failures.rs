//! A writer that fails or panics, and other user code that panics once the store has changed.

use std::error::Error as _;

use larder::{ErrorKind, RemovalCause};

use crate::method::{every_method, every_pair};
use crate::support::{Removals, paused, start};
use crate::table::{Builder, Fault, NEW, OLD, Refused, cached, cold, warm};

#[test]
fn a_failed_change_keeps_the_old_value_and_gives_the_writers_error() {
    every_method(async |method| {
        let removals = Removals::new();
        let (cache, table) = warm(Builder::new().removal_listener(removals.listener()));
        table.fail_once(1, Fault::Refuse);

        let error = method.in_full(&cache, 1).await.unwrap_err();

        assert_eq!(error.kind(), ErrorKind::Write);
        assert_eq!(error.downcast_ref(), Some(&Refused(1)));
        assert!(error.source().unwrap().is::<Refused>());
        assert_eq!(cache.peek(&1), Some(OLD));
        assert_eq!(removals.take(), []);
        assert_eq!(table.calls(), [method.call(1)], "it is not retried");
    });
}

#[test]
fn a_failed_change_caches_nothing_for_a_key_that_was_not_cached() {
    every_method(async |method| {
        let (cache, table) = cold(Builder::new());
        table.fail_once(1, Fault::Refuse);

        assert_eq!(method.on(&cache, 1).await, Err(ErrorKind::Write));
        assert_eq!(cache.entry_count(), 0);
        assert_eq!(cache.get(&1).await.unwrap(), OLD);
    });
}

#[test]
fn with_the_option_an_error_after_a_commit_leaves_no_old_value() {
    every_method(async |method| {
        let removals = Removals::new();
        let builder = Builder::new().removal_listener(removals.listener());
        let (cache, table) = warm(builder.invalidate_on_write_error());
        table.fail_once(1, Fault::FailAfterCommit);

        assert_eq!(method.on(&cache, 1).await, Err(ErrorKind::Write));

        assert_eq!(removals.take(), [(1, OLD, RemovalCause::Explicit)]);
        assert_eq!(cache.get_optional(&1).await.unwrap(), method.result());
    });
}

#[test]
fn with_the_option_a_batch_loses_only_its_failed_keys() {
    paused(async {
        let (cache, table) = warm(Builder::new().invalidate_on_write_error());
        table.fail_once(2, Fault::FailAfterCommit);

        let error = cache.write_all([(1, NEW), (2, NEW)]).await.unwrap_err();

        assert_eq!(error.failed_keys(), [2]);
        assert_eq!(cached(&cache), [(1, NEW), (3, OLD)]);
    });
}

#[test]
fn the_option_is_refused_without_a_writer() {
    let built = Builder::new().invalidate_on_write_error().build_manual();
    let message = built.unwrap_err().to_string();
    assert!(message.contains("`invalidate_on_write_error` needs a `writer`"));
}

#[test]
fn a_writers_panic_invalidates_the_key() {
    every_method(async |method| {
        let (cache, table) = warm(Builder::new());
        table.fail_once(1, Fault::PanicAfterCommit);

        let error = method.in_full(&cache, 1).await.unwrap_err();

        assert_eq!(error.kind(), ErrorKind::Panicked);
        assert!(error.to_string().contains("the table panicked"), "{error}");
        assert_eq!(cached(&cache), [(2, OLD), (3, OLD)]);
        assert_eq!(cache.get_optional(&1).await.unwrap(), method.result());
    });
}

#[test]
fn a_panic_half_way_through_a_batch_fails_and_invalidates_all_of_it() {
    paused(async {
        let (cache, table) = warm(Builder::new());
        cache.insert(4, OLD);
        table.fail_once(2, Fault::PanicAfterCommit);

        let batch = cache.write_all([(1, NEW), (2, NEW), (3, NEW)]);
        let error = batch.await.unwrap_err();

        assert_eq!(error.error().kind(), ErrorKind::Panicked);
        assert_eq!(error.failed_keys(), [1, 2, 3]);
        assert_eq!(cached(&cache), [(4, OLD)]);
    });
}

#[test]
fn a_failure_or_a_panic_is_not_shared_with_the_change_that_waits_behind_it() {
    for (fault, kind) in [
        (Fault::Refuse, ErrorKind::Write),
        (Fault::PanicAfterCommit, ErrorKind::Panicked),
    ] {
        every_pair(async |first, second| {
            let (cache, table) = warm(Builder::new().invalidate_on_write_error());
            let gate = table.hold_write(1);
            table.fail_once(1, fault);
            let failing = start(first.on(&cache, 1)).await;
            let waiting = start(second.on(&cache, 1)).await;

            gate.open();

            assert_eq!((failing.await, waiting.await), (Err(kind), Ok(())));
            assert_eq!(cache.peek(&1), second.result());
            assert_eq!(table.row(1), second.result());
        });
    }
}

#[test]
fn a_stored_value_that_the_cache_cannot_take_does_not_leave_the_old_one() {
    const POISON: u32 = 13;
    let check = |value: &u32| assert_ne!(*value, POISON);
    let weighing = Builder::new().maximum_weight(100).weigher(move |_, value| {
        check(value);
        1
    });
    let expiring = Builder::new().expire_after(move |_: &u64, value: &u32| {
        check(value);
        None
    });
    for builder in [weighing, expiring] {
        paused(async {
            let (cache, table) = warm(builder);

            let batch = cache.write_all([(1, NEW), (2, POISON), (3, NEW)]);
            let error = batch.await.unwrap_err();

            assert_eq!(error.error().kind(), ErrorKind::Panicked);
            assert_eq!(error.failed_keys(), [2]);
            assert_eq!(cached(&cache), [(1, NEW), (3, NEW)]);
            cache.write(2, NEW).await.unwrap();
            assert_eq!(cached(&cache), table.rows());
        });
    }
}

#[test]
fn a_listeners_panic_does_not_fail_a_batch_or_cut_it_short() {
    paused(async {
        let (cache, table) = warm(Builder::new().removal_listener(|_, _, _| panic!("listener")));

        cache.write_all([(1, NEW), (2, NEW)]).await.unwrap();
        cache.delete_all([2, 3]).await.unwrap();

        assert_eq!(cached(&cache), [(1, NEW)]);
        assert_eq!(table.rows(), [(1, NEW)]);
    });
}
