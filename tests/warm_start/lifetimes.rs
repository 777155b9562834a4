//! A restored entry keeps its age and its deadlines, and never gains time.

use std::time::Duration;

use crate::support::{millis, settle};
use crate::{Builder, Cache, assert_time_left, edited, filled, hours, on_manual_clock, saved_ago};

/// Each way to give a value this lifetime.
fn lasting(lifetime: Duration) -> [Builder; 3] {
    [
        Builder::new().expire_after_write(lifetime),
        Builder::new().expire_after_access(lifetime),
        Builder::new().expire_after(move |_: &u64, _: &u64| Some(lifetime)),
    ]
}

/// A cache whose key 1 was stored three hours ago.
fn three_hours_old(builder: Builder) -> Cache {
    let (cache, clock) = on_manual_clock(builder);
    cache.insert(1, 1);
    clock.advance(hours(3));
    cache
}

#[test]
fn the_age_and_the_time_in_between_both_count() {
    for builder in lasting(hours(10)) {
        let entries = saved_ago(&three_hours_old(builder.clone()), hours(2));
        let (new, clock) = on_manual_clock(builder);
        assert_eq!(new.restore(entries), 1);

        assert_time_left(&new, 1, hours(5));
        assert!((hours(5)..hours(6)).contains(&new.policy().age_of(&1).unwrap()));
        clock.advance(hours(5));
        assert_eq!(new.get_if_present(&1), None);
    }
}

#[test]
fn an_entry_that_expired_in_between_is_not_stored() {
    for builder in lasting(hours(10)) {
        let entries = saved_ago(&three_hours_old(builder.clone()), hours(7));
        let (new, _) = on_manual_clock(builder.stale_if_error(hours(100)));
        assert_eq!((new.restore(entries), new.weighted_size()), (0, 0));
    }
}

#[test]
fn longer_settings_or_none_lengthen_no_life() {
    for old in lasting(hours(10)).map(three_hours_old) {
        for builder in lasting(hours(100)).into_iter().chain([Builder::new()]) {
            let (new, clock) = on_manual_clock(builder);
            new.restore(old.snapshot());
            assert_time_left(&new, 1, hours(7));
            clock.advance(hours(7));
            assert_eq!(new.get_if_present(&1), None);
        }
    }
}

#[test]
fn shorter_settings_apply_to_the_age() {
    let old = three_hours_old(Builder::new().expire_after_write(hours(10)));
    let (new, _) = on_manual_clock(Builder::new().expire_after_write(hours(4)));
    new.restore(old.snapshot());
    assert_time_left(&new, 1, hours(1));

    let (new, _) = on_manual_clock(Builder::new().expire_after_write(hours(3)));
    assert_eq!(new.restore(old.snapshot()), 0);
}

#[test]
fn reads_extend_the_idle_time_but_not_the_saved_lifetime() {
    let idle = Builder::new().expire_after_access(hours(5));
    let old = three_hours_old(idle.clone().expire_after_write(hours(10)));
    let (new, clock) = on_manual_clock(idle);
    new.restore(old.snapshot());
    assert_time_left(&new, 1, hours(2));

    new.get_if_present(&1);
    assert_time_left(&new, 1, hours(5));
    clock.advance(hours(4));
    new.get_if_present(&1);
    assert_time_left(&new, 1, hours(3));
}

#[test]
fn a_new_value_is_free_of_the_saved_deadline() {
    let old = three_hours_old(Builder::new().expire_after_write(hours(10)));
    let (new, _) = on_manual_clock(Builder::new());
    new.restore(old.snapshot());
    new.insert(1, 2);
    assert_eq!(new.policy().time_left(&1), Some(Duration::MAX));
}

#[test]
fn a_chain_of_restarts_gains_no_time() {
    let mut cache = three_hours_old(Builder::new().expire_after_write(hours(10)));
    for left in (1..7).rev() {
        let entries = saved_ago(&cache, hours(1));
        cache = on_manual_clock(Builder::new()).0;
        cache.restore(entries);
        assert_time_left(&cache, 1, hours(left));
    }
}

#[test]
fn jitter_lengthens_no_life() {
    let builder = Builder::new().expire_after_write(hours(10)).jitter(0.5);
    let (old, new) = (filled(builder.clone(), 0..200), on_manual_clock(builder).0);
    let entries = Vec::from_iter(old.snapshot());
    assert_eq!(new.restore(entries.clone()), 200);
    for entry in entries {
        assert!(new.policy().time_left(entry.key()) <= entry.time_left());
    }
}

#[test]
fn a_slow_weigher_lengthens_no_life() {
    let old = three_hours_old(Builder::new().expire_after_write(hours(10)));
    let (new, _) = on_manual_clock(Builder::new().maximum_weight(1).weigher(|_, _| {
        // Only real time moves the wall clock.
        std::thread::sleep(millis(20));
        1
    }));
    new.restore(old.snapshot());
    assert_time_left(&new, 1, hours(7) - millis(20));
}

#[test]
fn a_wall_clock_that_went_backwards_lengthens_no_life() {
    for builder in lasting(hours(10)) {
        let entry = three_hours_old(builder.clone()).snapshot().next().unwrap();
        for step in [hours(2).as_nanos() as u64, u64::MAX] {
            let (new, _) = on_manual_clock(builder.clone());
            new.restore([edited(&entry, "saved_at", |at| at.saturating_add(step))]);
            assert_eq!(new.policy().time_left(&1), Some(hours(7)));
            assert_eq!(new.policy().age_of(&1), Some(hours(3)));
        }
    }
}

#[test]
fn a_wall_clock_that_leapt_decades_leaves_only_what_never_expires() {
    let restored = |builder: Builder| {
        let entry = three_hours_old(builder.clone()).snapshot().next().unwrap();
        filled(builder, []).restore([edited(&entry, "saved_at", |_| 0)])
    };
    assert_eq!(lasting(hours(10)).map(restored), [0; 3]);
    assert_eq!(restored(Builder::new()), 1);
}

#[test]
fn extreme_numbers_leave_a_cache_that_keeps_its_own_limits() {
    let entry = filled(Builder::new(), [1]).snapshot().next().unwrap();
    let fields = [
        "saved_at",
        "age",
        "write_left",
        "access_left",
        "custom_left",
    ];
    let numbers = [0, 1, 1 << 60, 1 << 63, u64::MAX - 1, u64::MAX];
    for (field, number) in fields.into_iter().flat_map(|f| numbers.map(|n| (f, n))) {
        let entry = edited(&entry, field, |_| number);
        for builder in lasting(hours(10)) {
            let (new, clock) = on_manual_clock(builder.jitter(0.1));
            assert_eq!(new.restore([entry.clone()]), new.weighted_size());
            clock.advance(hours(10));
            assert_eq!(new.get_if_present(&1), None, "{field} = {number}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn an_entry_that_is_due_for_refresh_is_served_and_reloaded() {
    let entries = saved_ago(&three_hours_old(Builder::new()), hours(2));
    for (refresh, then) in [(hours(4), 2), (hours(6), 1)] {
        let builder = Builder::new().refresh_after_write(refresh);
        let new = builder.build(|_: u64| async { Ok(2) }).unwrap();
        new.restore(entries.clone());
        settle().await;
        assert_eq!(new.get(&1).await.unwrap(), 1);
        settle().await;
        assert_eq!(new.get(&1).await.unwrap(), then);
    }
}

#[tokio::test(start_paused = true)]
async fn an_idle_cache_sweeps_a_restored_entry_at_its_deadline() {
    let old = three_hours_old(Builder::new().expire_after_write(hours(10)));
    let new = filled(Builder::new(), []);
    new.restore(old.snapshot());
    tokio::time::sleep(hours(6)).await;
    assert_eq!(new.entry_count(), 1);
    tokio::time::sleep(hours(2)).await;
    assert_eq!(new.entry_count(), 0);
}

#[test]
fn an_absurd_age_lengthens_no_life() {
    let expiry = Builder::new().expire_after(|_: &u64, _: &u64| Some(hours(1)));
    let entry = filled(expiry.clone(), [1]).snapshot().next().unwrap();
    let entry = edited(&entry, "custom_left", |left| left * 1000);
    for age in [1 << 59, 1 << 60, 1 << 62, u64::MAX] {
        let (new, clock) = on_manual_clock(expiry.clone());
        new.restore([edited(&entry, "age", |_| age)]);
        clock.advance(hours(1));
        assert_eq!(new.peek(&1), None, "at an age of {age}");
    }
}
