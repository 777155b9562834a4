//! Reloads and expiry.

use std::time::Duration;

use super::explore::{coin, explore, settle};
use super::rig::{MINUTE, Rig, WRITTEN};
use crate::tests::shuttle::fire_timers;
use crate::{Expiry, RemovalCause};

#[test]
fn a_refresh_does_not_undo_an_eviction_and_a_new_insert() {
    explore(async || {
        let rig = Rig::new(|builder| builder.maximum_size(1));
        let cache = &rig.cache;
        cache.insert(1, WRITTEN);
        rig.source.hold();
        let mut refresh = Box::pin(cache.refresh(&1));
        assert!(futures::poll!(&mut refresh).is_pending());
        race!(rig.source.release(), {
            cache.insert(2, WRITTEN + 1);
            cache.insert(1, WRITTEN + 2);
        });
        assert_eq!(refresh.await.unwrap(), Some(1));
        assert_eq!(cache.iter().collect::<Vec<_>>(), [(1, WRITTEN + 2)]);
        let was_stored = rig.removals.heard()[0].0 == 1;
        rig.assert_accounted_for((WRITTEN..=WRITTEN + 2).chain(was_stored.then_some(1)));
        rig.finish();
    });
}

#[test]
fn a_background_reload_does_not_undo_an_eviction_and_a_new_insert() {
    explore(async || {
        let rig = Rig::new(|builder| builder.maximum_size(1).refresh_after_write(MINUTE));
        let cache = &rig.cache;
        cache.insert(1, WRITTEN);
        rig.advance(MINUTE);
        race!(cache.get_if_present(&1), {
            cache.insert(2, WRITTEN + 1);
            cache.insert(1, WRITTEN + 2);
        });
        settle();
        assert_eq!(cache.peek(&1), Some(WRITTEN + 2));
        // The queue names a slot, which other values have had since.
        assert!(rig.source.records().keys_asked().iter().all(|&k| k == 1));
        rig.finish();
    });
}

#[test]
fn refreshes_of_one_key_never_overlap_or_go_backwards() {
    explore(async || {
        let rig = Rig::new(|builder| builder.refresh_after_write(MINUTE));
        let cache = &rig.cache;
        cache.get(&1).await.unwrap();
        rig.advance(MINUTE);
        let refresh = async || {
            let value = cache.refresh(&1).await.unwrap();
            assert!(value > Some(1) && cache.peek(&1) >= value);
        };
        race!(refresh().await, refresh().await, cache.get_if_present(&1));
        settle();
        assert_eq!(rig.source.records().most_at_work, 1);
        assert_eq!(cache.peek(&1), Some(rig.newest_version()));
        rig.assert_accounted_for(1..=rig.newest_version());
        rig.finish();
    });
}

#[test]
fn stale_reads_wait_for_nothing_and_cause_one_reload() {
    explore(async || {
        let rig = Rig::new(|builder| builder.refresh_after_write(MINUTE));
        let cache = &rig.cache;
        cache.insert(1, WRITTEN);
        rig.advance(MINUTE);
        rig.source.hold();
        let read_later = async || {
            rig.advance(Duration::from_secs(1));
            assert_eq!(cache.get(&1).await.unwrap(), WRITTEN);
        };
        race!(read_later().await, read_later().await, read_later().await);
        rig.source.release();
        settle();
        assert_eq!((cache.peek(&1), rig.call_count()), (Some(1), 1));
        rig.finish();
    });
}

#[test]
fn a_failed_reload_is_not_retried_within_its_back_off() {
    explore(async || {
        let rig = Rig::new(|builder| builder.refresh_after_write(MINUTE));
        let cache = &rig.cache;
        cache.insert(1, WRITTEN);
        rig.advance(MINUTE);
        rig.source.records().failures = 1;
        let read = || assert_eq!(cache.get_if_present(&1), Some(WRITTEN));
        race!(read(), read(), {
            read();
            rig.advance(Duration::from_millis(200));
            read();
        });
        settle();
        assert_eq!((cache.peek(&1), rig.call_count()), (Some(WRITTEN), 1));
        rig.finish();
    });
}

#[test]
fn every_stale_entry_is_reloaded_under_a_limit_of_one_call() {
    explore(async || {
        let rig = Rig::new(|builder| builder.refresh_after_write(MINUTE).max_concurrent_loads(1));
        let cache = &rig.cache;
        cache.insert_all([(1, WRITTEN), (2, WRITTEN), (3, WRITTEN)]);
        rig.advance(MINUTE);
        race!(
            cache.get_all([1, 2]).await.unwrap(),
            cache.get_if_present(&3),
        );
        settle();
        assert_eq!(rig.source.records().keys_asked(), [1, 2, 3]);
        rig.finish();
    });
}

#[test]
fn a_sweep_never_takes_the_value_of_a_completing_load() {
    explore(async || {
        let rig = Rig::new(|builder| builder.expire_after_write(MINUTE));
        let cache = &rig.cache;
        cache.insert(1, WRITTEN);
        rig.advance(MINUTE + Duration::from_secs(1));
        let (value, ..) = race!(
            cache.get(&1).await.unwrap(),
            cache.clean_up().await,
            fire_timers(),
        );
        assert_eq!((value, cache.peek(&1)), (1, Some(1)));
        assert_eq!(rig.removals.heard(), [(WRITTEN, RemovalCause::Expired)]);
        rig.finish();
    });
}

#[test]
fn a_value_that_expires_as_its_reload_completes_is_reported_once() {
    explore(async || {
        let rig = Rig::new(|builder| builder.expire_after_write(MINUTE));
        let cache = &rig.cache;
        cache.insert(1, WRITTEN);
        rig.advance(MINUTE / 2);
        race!(cache.refresh(&1).await.unwrap(), {
            rig.advance(MINUTE / 2);
            assert_ne!(cache.get_if_present(&1), Some(WRITTEN));
            cache.clean_up().await;
        });
        assert_eq!(cache.peek(&1), Some(1));
        rig.assert_accounted_for([1, WRITTEN]);
        rig.finish();
    });
}

#[test]
fn a_failed_load_does_not_fall_back_on_an_invalidated_value() {
    explore(async || {
        let rig = Rig::new(|builder| builder.expire_after_write(MINUTE).stale_if_error(MINUTE));
        let cache = &rig.cache;
        cache.insert(1, WRITTEN);
        rig.advance(MINUTE);
        rig.source.records().failures = 2;
        race!(cache.get(&1).await.ok(), {
            if coin() {
                cache.invalidate(&1);
            } else {
                cache.invalidate_if(|_, &value| value == WRITTEN);
            }
            assert_eq!(cache.get(&1).await.ok(), None);
        });
        rig.assert_accounted_for([WRITTEN]);
        rig.finish();
    });
}

/// A value lives an hour, but only a minute from its first read.
struct ReadOnce;

impl Expiry<u8, u32> for ReadOnce {
    fn expire_after_create(&self, _: &u8, _: &u32) -> Option<Duration> {
        Some(60 * MINUTE)
    }

    fn expire_after_read(&self, _: &u8, _: &u32, left: Option<Duration>) -> Option<Duration> {
        left.min(Some(MINUTE))
    }
}

#[test]
fn a_read_that_hastens_expiry_sets_no_timer_for_a_value_that_has_left() {
    explore(async || {
        let rig = Rig::new(|builder| {
            builder
                .expire_after(ReadOnce)
                .expire_after_write(9 * MINUTE)
        });
        rig.cache.insert(1, WRITTEN);
        race!(rig.cache.get_if_present(&1), rig.cache.invalidate(&1));
        rig.advance(10 * MINUTE);
        rig.cache.clean_up().await;
        rig.assert_accounted_for([WRITTEN]);
        rig.finish();
    });
}

#[test]
fn a_read_that_hastens_expiry_moves_the_timer_of_its_own_value_only() {
    explore(async || {
        let rig = Rig::new(|builder| builder.expire_after(ReadOnce));
        let cache = &rig.cache;
        cache.insert(1, WRITTEN);
        let (read, ()) = race!(cache.get_if_present(&1), {
            if coin() {
                cache.invalidate(&1);
            }
            cache.insert(1, WRITTEN + 1);
        });
        rig.advance(MINUTE);
        cache.clean_up().await;
        assert_eq!(cache.entry_count(), u64::from(read != Some(WRITTEN + 1)));
        rig.finish();
    });
}
