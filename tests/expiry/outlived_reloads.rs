//! Reloads whose entry goes while they run.

use std::sync::Arc;

use larder::{CacheBuilder, ErrorKind};
use tokio::time::sleep;

use crate::support::*;

/// Starts a reload to version 1 that takes 10 s. Its entry then expires, and the source moves on.
async fn outlived(route: Route, options: Builder) -> (Rig, impl Future<Output = Option<Row>>) {
    let rig = route.rig(
        options.expire_after_write(secs(60)),
        Source::taking(secs(10)),
    );
    rig.cache.insert(1, (1, 0));
    sleep(secs(59)).await;
    let refresh = start(rig.ask(1)).await;
    sleep(secs(1)).await;
    rig.source.set_version(2);
    rig.source.set_delay(secs(1));
    (rig.by(Route::Get), async { refresh.await.ok() })
}

#[test]
fn a_refresh_is_stored_if_its_entry_expires_and_a_miss_then_fails() {
    on_routes(Route::REFRESHES, async |route| {
        for options in [Builder::new(), Builder::new().failure_backoff(DAY, DAY)] {
            let (rig, refresh) = outlived(route, options).await;
            rig.source.set_reply(Reply::Fail);
            assert_eq!(rig.ask(1).await, Err(ErrorKind::Load));
            assert_eq!(refresh.await, Some((1, 1)));
            assert_eq!(rig.cache.peek(&1), Some((1, 1)));
        }
    });
}

#[test]
fn the_answer_to_a_later_miss_is_the_one_that_stays_whichever_ends_first() {
    on_routes(Route::REFRESHES, async |route| {
        for delay in [secs(1), secs(20)] {
            for (reply, newest) in [(Reply::Row, Some((1, 2))), (Reply::Missing, None)] {
                let (rig, refresh) = outlived(route, Builder::new()).await;
                rig.source.set_delay(delay);
                rig.source.set_reply(reply);
                assert_eq!(rig.ask(1).await.ok(), newest);
                assert_eq!(refresh.await, Some((1, 1)));
                assert_eq!(rig.cache.peek(&1), newest, "{reply:?} after {delay:?}");
            }
        }
    });
}

#[test]
fn an_invalidation_reaches_a_refresh_that_a_miss_has_passed_by() {
    on_routes(Route::REFRESHES, async |route| {
        let (rig, refresh) = outlived(route, Builder::new()).await;
        rig.source.set_reply(Reply::Fail);
        assert_eq!(rig.ask(1).await, Err(ErrorKind::Load));
        rig.cache.invalidate(&1);
        assert_eq!((refresh.await, rig.cache.peek(&1)), (Some((1, 1)), None));
    });
}

#[test]
fn a_reload_does_not_keep_a_weak_value_alive() {
    paused(async {
        let options = CacheBuilder::new().weak_values();
        let cache = options.refresh_after_write(secs(1)).build(async |_: u64| {
            sleep(DAY).await;
            Ok(Arc::new(1))
        });
        let (cache, value) = (cache.unwrap(), Arc::new(0));
        cache.insert(1, value.clone());
        sleep(secs(1)).await;
        assert_eq!(cache.get_if_present(&1), Some(value.clone()));
        sleep(millis(10)).await;
        assert_eq!((cache.loads_in_flight(), cache.contains_key(&1)), (1, true));

        drop(value);
        assert_eq!(cache.get_if_present(&1), None);
    });
}
