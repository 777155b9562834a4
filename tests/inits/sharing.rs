//! Where an `init` runs, and how it shares a flight with the other reads.

use std::cell::Cell;
use std::rc::Rc;

use futures::FutureExt;
use futures::future::join_all;
use larder::Update;
use tokio::runtime::Handle;
use tokio::task::yield_now;

use crate::support::*;

#[test]
fn an_init_may_borrow_mutably_and_need_not_be_send() {
    paused(async {
        let (cache, mut queries, version) = (manual(), Vec::new(), Rc::new(Cell::new(4)));
        for _ in 0..2 {
            let row = cache.get_or_init(&1, async {
                let version = version.clone();
                yield_now().await;
                queries.push(1);
                (1, version.get())
            });
            assert_eq!(row.await, (1, 4));
        }
        assert_eq!(queries, [1]);
    });
}

#[test]
fn an_init_keeps_its_task_locals_after_an_await_and_no_task_is_spawned() {
    tokio::task_local!(static TENANT: u32);
    paused(TENANT.scope(9, async {
        let cache = manual();
        let tasks = || Handle::current().metrics().num_alive_tasks();
        let before = tasks();
        let row = cache.get_or_init(&1, async {
            after(secs(1), ()).await;
            assert_eq!(tasks(), before);
            (1, TENANT.get())
        });
        assert_eq!(row.await, (1, 9));
    }));
}

#[test]
fn concurrent_calls_run_one_init() {
    paused(async {
        let (cache, runs) = (manual(), Cell::new(0));
        let init = async || {
            runs.set(runs.get() + 1);
            after(secs(1), (1, runs.get())).await
        };
        let rows = join_all((0..100).map(|_| cache.get_or_init(&1, init()))).await;
        assert_eq!((rows, runs.get()), (vec![(1, 1); 100], 1));
    });
}

#[test]
fn every_other_read_joins_an_init() {
    every_route(async |route| {
        let rig = route.rig(Builder::new(), Source::new());
        let init = rig.cache.get_or_init(&1, after(secs(1), (1, 7)));
        assert_eq!(tokio::join!(biased; init, rig.ask(1)), ((1, 7), Ok((1, 7))));
        assert_eq!(rig.source.call_count(), 0);
    });
}

#[test]
fn an_init_joins_every_other_read() {
    every_route(async |route| {
        let rig = route.rig(Builder::new(), Source::taking(secs(1)));
        let first = start(rig.ask(1)).await;
        assert_eq!(rig.cache.get_or_init(&1, unused()).await, (1, 1));
        assert_eq!(first.await, Ok((1, 1)));
    });
}

#[test]
fn a_bulk_read_loads_only_the_keys_that_no_init_is_loading() {
    paused(async {
        let rig = Route::BulkGetAll.rig(Builder::new(), Source::new());
        let init = rig.cache.get_or_init(&2, after(secs(1), (2, 7)));
        let (_, rows) = tokio::join!(biased; init, rig.cache.get_all([1, 2, 3]));
        assert_eq!(rows.unwrap()[&2], (2, 7));
        assert_eq!(rig.source.batches(), [[1, 3]]);
    });
}

#[test]
fn a_change_wins_over_an_init_whose_waiters_still_get_its_value() {
    every_change(async |cache, change, left| {
        let gate = Gate::default();
        let first = waiting(cache.get_or_init(&1, gate.pass().map(|()| (1, 1))));
        let waiter = waiting(cache.get_or_init(&1, unused()));
        change();
        gate.open();
        assert_eq!((first.finish(), waiter.finish()), ((1, 1), (1, 1)));
        assert_eq!(cache.peek(&1), left);
    });
}

#[test]
fn a_call_that_begins_after_a_change_does_not_get_the_older_init() {
    every_change(async |cache, change, left| {
        let older = cache.get_or_init(&1, after(secs(1), (1, 1)));
        let newer = async {
            change();
            cache.get_or_init(&1, after(secs(2), (1, 2))).await
        };
        let (_, row) = tokio::join!(biased; older, newer);
        assert_eq!(row, left.unwrap_or((1, 2)));
        assert_eq!(cache.peek(&1), Some(row));
    });
}

#[test]
fn an_update_wins_over_an_init() {
    for (update, left) in [(Update::Put((1, 9)), Some((1, 9))), (Update::Remove, None)] {
        paused(async {
            let cache = manual();
            let init = cache.get_or_init(&1, after(secs(1), (1, 1)));
            let results = tokio::join!(biased; init, apply(&cache, 1, update));
            assert_eq!((results, cache.peek(&1)), (((1, 1), left), left));
        });
    }
}
