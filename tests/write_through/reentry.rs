//! Writers that call the cache, and loaders and listeners that write.

use std::sync::{Arc, Mutex, OnceLock};

use futures::FutureExt;
use futures::future::BoxFuture;
use larder::{ErrorKind, RemovalCause};

use crate::method::{Method, behind, every_method, every_pair, nested};
use crate::support::{Gate, paused, settle, start};
use crate::table::{Builder, Cache, NEW, OLD, Table, cached, cold, warm};

#[test]
fn a_writer_may_read_load_and_invalidate_its_own_key() {
    every_method(async |method| {
        let (cache, table) = warm(Builder::new());
        let inner = cache.clone();
        table.during_write(1, async move {
            assert_eq!(inner.get_if_present(&1), Some(OLD));
            inner.invalidate_all();
            assert_eq!(inner.get(&1).await?, OLD);
            assert_eq!(inner.refresh(&1).await?, Some(OLD));
            assert_eq!(inner.get_all([1, 2]).await?.len(), 2);
            inner.clean_up().await;
            Ok(())
        });

        assert_eq!(method.on(&cache, 1).await, Ok(()));
        assert_eq!(cache.peek(&1), method.result());
    });
}

#[test]
fn a_writer_may_change_another_key() {
    every_pair(async |outer, inner| {
        let (cache, table) = warm(Builder::new());
        table.during_write(1, nested(inner, &cache, 2));

        assert_eq!(outer.on(&cache, 1).await, Ok(()));
        assert_eq!(cache.peek(&2), inner.result());
        assert_eq!(cached(&cache), table.rows());
    });
}

#[test]
fn a_writer_waits_its_turn_for_a_key_that_someone_else_is_writing() {
    every_pair(async |outer, inner| {
        let (cache, table) = warm(Builder::new());
        let gate = table.hold_write(2);
        let _running = start(Method::Write.on(&cache, 2)).await;
        table.during_write(1, nested(inner, &cache, 2));
        let change = start(outer.on(&cache, 1)).await;

        gate.open();

        assert_eq!(change.await, Ok(()));
        assert_eq!(cache.peek(&2), inner.result());
    });
}

#[test]
fn a_chain_of_writers_may_be_longer_than_a_stack_is_deep() {
    paused(async {
        const DEPTH: u64 = 2_000;
        let (cache, table) = cold(Builder::new());
        for key in 0..DEPTH {
            table.during_write(key, nested(Method::Write, &cache, key + 1));
        }

        cache.write(0, NEW).await.unwrap();
        assert_eq!(cache.entry_count(), DEPTH + 1);
    });
}

#[test]
fn a_writer_that_changes_its_own_key_gets_recursive_and_leaves_it_usable() {
    every_pair(async |outer, inner| {
        let (cache, table) = warm(Builder::new());
        table.during_write(1, nested(inner, &cache, 1));

        assert_eq!(outer.on(&cache, 1).await, Err(ErrorKind::Recursive));
        settle().await;
        assert_eq!(table.calls(), [outer.call(1)]);
        assert_eq!(cache.peek(&1), Some(OLD));

        assert_eq!(inner.on(&cache, 1).await, Ok(()));
    });
}

#[test]
fn a_writer_may_go_on_after_recursive() {
    every_pair(async |outer, inner| {
        let (cache, table) = warm(Builder::new());
        let own_key = inner.on(&cache, 1);
        table.during_write(1, async {
            assert_eq!(own_key.await, Err(ErrorKind::Recursive));
            Ok(())
        });

        assert_eq!(outer.on(&cache, 1).await, Ok(()));
        assert_eq!(cached(&cache), table.rows());
    });
}

#[test]
fn a_writer_gets_recursive_for_its_own_key_with_others_in_line_for_it() {
    every_pair(async |outer, inner| {
        let (cache, table) = warm(Builder::new());
        let gate = Gate::default();
        table.during_write(1, behind(&gate, nested(inner, &cache, 1)));
        let recursive = start(outer.on(&cache, 1)).await;
        let second = start(Method::Delete.on(&cache, 1)).await;
        let third = start(Method::Write.on(&cache, 1)).await;

        gate.open();

        assert_eq!(recursive.await, Err(ErrorKind::Recursive));
        assert_eq!((second.await, third.await), (Ok(()), Ok(())));
        assert_eq!(cache.peek(&1), Some(NEW));
    });
}

#[test]
fn a_batch_that_shares_one_key_with_its_writer_is_refused_whole() {
    paused(async {
        let (cache, table) = warm(Builder::new());
        let inner = cache.clone();
        table.during_write(1, async move {
            let error = inner.delete_all([3, 2]).await.unwrap_err();
            assert_eq!(error.error().kind(), ErrorKind::Recursive);
            assert_eq!(error.failed_keys(), [3, 2]);
            Ok(())
        });

        cache.write_all([(1, NEW), (2, NEW)]).await.unwrap();

        assert_eq!(cached(&cache), [(1, NEW), (2, NEW), (3, OLD)]);
        cache.delete(&3).await.unwrap();
    });
}

#[test]
fn of_two_writers_that_each_change_the_others_key_one_gets_recursive() {
    every_pair(async |outer, inner| {
        let (cache, table) = warm(Builder::new());
        let gate = Gate::default();
        table.during_write(1, behind(&gate, nested(inner, &cache, 2)));
        table.during_write(2, nested(inner, &cache, 1));
        let closes_the_cycle = start(outer.on(&cache, 1)).await;
        let waits = start(outer.on(&cache, 2)).await;

        gate.open();

        assert_eq!(closes_the_cycle.await, Err(ErrorKind::Recursive));
        assert_eq!(waits.await, Ok(()));
        assert_eq!(cached(&cache), table.rows());
    });
}

#[test]
fn a_cycle_through_a_waiting_batch_is_recursive_and_not_a_deadlock() {
    every_pair(async |outer, inner| {
        let (cache, table) = warm(Builder::new());
        let (gate, other_gate) = (Gate::default(), table.hold_write(3));
        table.during_write(1, behind(&gate, nested(inner, &cache, 2)));
        let _other = start(Method::Write.on(&cache, 3)).await;
        let change = start(outer.on(&cache, 1)).await;
        let deleter = cache.clone();
        let batch = start(async move { deleter.delete_all([3, 1, 2]).await }).await;

        gate.open();
        assert_eq!(change.await, Err(ErrorKind::Recursive));

        other_gate.open();
        batch.await.unwrap();
        assert_eq!((cached(&cache), table.rows()), (vec![], vec![]));
    });
}

#[test]
fn a_cycle_through_a_loader_is_recursive() {
    every_pair(async |outer, inner| {
        let (cache, table) = cold(Builder::new());
        let reader = cache.clone();
        table.during_write(1, async move { Ok(reader.get(&2).await.map(drop)?) });
        table.during_load(2, nested(inner, &cache, 1));

        assert_eq!(outer.on(&cache, 1).await, Err(ErrorKind::Recursive));
        assert_eq!(table.calls(), [outer.call(1)]);
    });
}

#[test]
fn a_cycle_through_another_caches_writer_is_recursive() {
    every_method(async |method| {
        let (front, front_table) = warm(Builder::new());
        let (back, back_table) = warm(Builder::new());
        front_table.during_write(1, nested(method, &back, 1));
        back_table.during_write(1, nested(method, &front, 1));
        assert_eq!(method.on(&front, 1).await, Err(ErrorKind::Recursive));

        front_table.during_write(1, nested(method, &back, 1));
        assert_eq!(method.on(&front, 1).await, Ok(()), "with no cycle");
        assert_eq!(back.peek(&1), method.result());
    });
}

#[test]
fn a_loader_may_change_the_key_that_it_is_loading() {
    every_method(async |method| {
        let (cache, table) = cold(Builder::new());
        table.during_load(1, nested(method, &cache, 1));

        assert_eq!(cache.get(&1).await.unwrap(), OLD);
        assert_eq!(cache.peek(&1), method.result());
    });
}

#[test]
fn the_only_load_allowed_may_write_through_a_writer_that_loads() {
    every_method(async |method| {
        let (cache, table) = cold(Builder::new().max_concurrent_loads(1));
        let reader = cache.clone();
        table.during_load(1, nested(method, &cache, 2));
        table.during_write(2, async move { Ok(reader.get(&3).await.map(drop)?) });

        assert_eq!(cache.get(&1).await.unwrap(), OLD);
        assert_eq!(cached(&cache), table.rows());
    });
}

#[test]
fn a_write_begun_by_the_listener_goes_after_the_batch_that_is_being_applied() {
    paused(async {
        let armed = Arc::new(Mutex::new(None::<BoxFuture<'static, _>>));
        let (cache, table) = warm(Builder::new().removal_listener({
            let armed = armed.clone();
            move |_, _, _| {
                let change = armed.lock().unwrap().take();
                change.map(FutureExt::now_or_never);
            }
        }));
        *armed.lock().unwrap() = Some(Method::Write.on(&cache, 2));

        cache.write_all([(1, 30), (2, 30)]).await.unwrap();
        settle().await;

        assert_eq!(table.rows(), [(1, 30), (2, NEW), (3, OLD)]);
        assert_eq!(cached(&cache), table.rows());
    });
}

/// A cache whose async listener writes back whatever is invalidated.
fn writing_back() -> (Cache, Table) {
    let this_cache = Arc::new(OnceLock::<Cache>::new());
    let (cache, table) = cold(Builder::new().async_removal_listener({
        let this_cache = this_cache.clone();
        move |key, value, cause| {
            let cache = this_cache.get().unwrap().clone();
            async move {
                if cause == RemovalCause::Explicit {
                    let _ = cache.write(key, value).await;
                }
            }
        }
    }));
    this_cache.set(cache.clone()).unwrap();
    (cache, table)
}

#[test]
fn an_async_listener_may_write() {
    paused(async {
        let (cache, table) = writing_back();
        cache.insert(1, 77);

        cache.invalidate(&1);
        cache.clean_up().await;

        assert_eq!(table.row(1), Some(77));
    });
}

#[test]
fn a_writer_that_cleans_up_does_not_deadlock_with_a_listener_that_writes_its_key() {
    paused(async {
        let (cache, table) = writing_back();
        cache.insert(1, 77);
        let inner = cache.clone();
        table.during_write(1, async move {
            inner.invalidate(&1);
            inner.clean_up().await;
            Ok(())
        });

        cache.write(1, NEW).await.unwrap();
        cache.clean_up().await;

        assert_eq!(cache.peek(&1), table.row(1));
    });
}
