//! The queue of background reloads is bounded, with at most one a key.

use tokio::runtime::Handle;
use tokio::time::sleep;

use crate::support::*;

/// `keys` entries that are all due for a refresh, from a source that takes a second.
async fn stale(route: Route, options: Builder, keys: u64) -> Rig {
    let rig = route.rig(options.refresh_after_write(DAY), Source::taking(secs(1)));
    rig.cache.insert_all((0..keys).map(|key| (key, (key, 0))));
    sleep(DAY).await;
    rig
}

fn read_all(rig: &Rig, keys: u64) {
    for key in 0..keys {
        assert!(rig.cache.get_if_present(&key).is_some());
    }
}

#[test]
fn a_key_is_reloaded_once_however_often_it_is_read_while_it_waits() {
    on_routes(&[Route::Get, Route::BulkGet], async |route| {
        let rig = stale(route, Builder::new().max_concurrent_loads(1), 20).await;
        for _ in 0..100 {
            read_all(&rig, 20);
            sleep(millis(300)).await;
        }
        assert_eq!(rig.source.keys_seen(), Vec::from_iter(0..20));
        assert!(rig.cache.iter().all(|(_, (_, version))| version == 1));
    });
}

#[test]
fn reloads_that_wait_for_a_place_hold_no_task_and_all_get_their_turn() {
    paused(async {
        let rig = stale(Route::Get, Builder::new().max_concurrent_loads(4), 1000).await;
        read_all(&rig, 1000);
        sleep(millis(500)).await;
        assert_eq!(rig.cache.loads_in_flight(), 4);
        assert!(Handle::current().metrics().num_alive_tasks() <= 5);

        sleep(secs(250)).await;
        assert_eq!(
            (rig.source.call_count(), rig.source.most_running()),
            (1000, 4)
        );
    });
}

#[test]
fn reloads_that_wait_for_a_place_do_not_use_up_their_timeout() {
    paused(async {
        let options = Builder::new().max_concurrent_loads(1).load_timeout(secs(2));
        let rig = stale(Route::Get, options, 10).await;
        read_all(&rig, 10);
        sleep(secs(11)).await;
        assert!(rig.cache.iter().all(|(_, (_, version))| version == 1));
    });
}

#[test]
fn a_waiting_reload_leaves_with_its_entry() {
    let changes: [fn(&Cache); 3] = [
        |cache| cache.invalidate_all(),
        |cache| cache.insert_all((0..20).map(|key| (key, (key, 7)))),
        |cache| cache.policy().set_maximum(0),
    ];
    for change in changes {
        paused(async {
            let rig = stale(Route::Get, Builder::new().max_concurrent_loads(1), 20).await;
            read_all(&rig, 20);
            settle().await;
            change(&rig.cache);
            sleep(secs(60)).await;
            assert_eq!(rig.source.call_count(), 1);
            assert!(rig.cache.iter().all(|(_, (_, version))| version == 7));
        });
    }
}

#[test]
fn a_refresh_call_takes_the_place_of_the_waiting_reload() {
    paused(async {
        let rig = stale(Route::Get, Builder::new().max_concurrent_loads(1), 5).await;
        read_all(&rig, 5);
        settle().await;
        assert_eq!(rig.cache.refresh_all(0..5).await.unwrap().len(), 5);
        sleep(secs(60)).await;
        assert_eq!(rig.source.keys_seen(), [0, 1, 2, 3, 4]);
    });
}

#[test]
fn waiting_reloads_leave_in_full_batches() {
    paused(async {
        let options = Builder::new().max_concurrent_loads(1).max_batch_size(10);
        let rig = stale(Route::BulkGet, options, 35).await;
        read_all(&rig, 35);
        sleep(secs(60)).await;
        assert_eq!(
            Vec::from_iter(rig.source.batches().iter().map(Vec::len)),
            [10, 10, 10, 5]
        );
    });
}

#[test]
fn a_reload_that_hangs_is_not_joined_by_more_for_its_key() {
    paused(async {
        let rig = stale(Route::Get, Builder::new(), 3).await;
        rig.source.set_reply(Reply::Hang);
        for _ in 0..100 {
            read_all(&rig, 3);
            sleep(secs(60)).await;
        }
        assert_eq!(rig.source.keys_seen(), [0, 1, 2]);
    });
}
