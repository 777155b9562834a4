//! A restore replaces nothing, evicts nothing, and undoes no change.

use std::panic::{AssertUnwindSafe, catch_unwind};

use larder::loader;

use crate::support::{Gate, Removals, start};
use crate::{Builder, edited, filled, hours, on_manual_clock, saved, sorted_keys};

#[test]
fn every_entry_of_a_large_cache_comes_back() {
    let builder = Builder::new().maximum_size(30_000).record_stats();
    let (old, new) = (filled(builder.clone(), 0..30_000), filled(builder, []));
    assert_eq!(new.restore(old.snapshot()), 30_000);
    assert!((0..30_000).all(|key| new.peek(&key) == Some(key)));
    assert_eq!(new.stats().requests(), 0);
}

#[test]
fn a_cached_value_is_not_replaced() {
    let removals = Removals::new();
    let new = filled(Builder::new().removal_listener(removals.listener()), []);
    new.insert(1, 100);
    assert_eq!(new.restore(saved([1, 2, 2])), 1);
    assert_eq!((new.peek(&1), new.peek(&2)), (Some(100), Some(2)));
    assert_eq!(removals.take(), []);
}

#[test]
fn an_expired_value_is_no_obstacle() {
    let (new, clock) = on_manual_clock(Builder::new().expire_after_write(hours(1)));
    new.insert(1, 100);
    clock.advance(hours(1));
    assert_eq!(new.restore(saved([1])), 1);
    assert_eq!((new.peek(&1), new.weighted_size()), (Some(1), 1));
}

#[tokio::test(start_paused = true)]
async fn a_load_in_flight_is_stored_instead() {
    let (new, gate) = (filled(Builder::new(), []), Gate::default());
    let (cache, held) = (new.clone(), gate.clone());
    let load = async move {
        held.pass().await;
        100
    };
    let read = start(async move { cache.get_or_init(&1, load).await }).await;

    assert_eq!(new.restore(saved([1])), 0);
    gate.open();
    assert_eq!((read.await, new.peek(&1)), (100, Some(100)));
}

#[tokio::test(start_paused = true)]
async fn a_key_that_the_source_no_longer_has_stays_absent() {
    let builder = Builder::new().cache_not_found_for(hours(1));
    let new = (builder.build(loader::optional(|_: u64| async { Ok(None) }))).unwrap();
    assert!(new.get(&1).await.is_err());
    assert_eq!(new.restore(saved([1])), 0);
}

#[test]
fn a_smaller_cache_keeps_the_first_entries_and_evicts_none() {
    let entries = Vec::from_iter(filled(Builder::new(), 0..20_000).snapshot());
    for room in [0, 1, 100, 10_000] {
        let removals = Removals::new();
        let builder = Builder::new().maximum_size(room);
        let new = filled(builder.removal_listener(removals.listener()), []);
        assert_eq!(new.restore(entries.clone()), room);
        let first = &entries[..room as usize];
        assert!(first.iter().all(|entry| new.contains_key(entry.key())));
        assert_eq!(removals.take(), []);
    }
}

#[test]
fn an_entry_too_heavy_for_the_room_left_is_skipped() {
    let builder = Builder::new().maximum_weight(10).weigher(|_, &value| value);
    let new = filled(builder, []);
    assert_eq!(new.restore(saved([u64::MAX, 6, 5, 4, 1, 0])), 3);
    assert_eq!(
        (sorted_keys(&new), new.weighted_size()),
        (vec![0, 4, 6], 10)
    );
}

#[test]
fn the_most_valuable_entries_are_the_last_to_be_evicted() {
    let builder = Builder::new().maximum_size(1000);
    let (old, new) = (filled(builder.clone(), 0..1000), filled(builder, []));
    for key in (0..100).cycle().take(500) {
        old.get_if_present(&key);
    }
    new.restore(old.snapshot());
    new.insert_all((1000..2000).map(|key| (key, key)));
    assert!((0..100).all(|key| new.contains_key(&key)));
}

#[test]
fn any_rank_leaves_an_entry_that_can_be_evicted() {
    let bounded = Builder::new().maximum_size(8);
    for builder in [bounded.clone(), bounded.miss_cost(|&key, _| key % 3)] {
        let ranks = [0, 1, 0x7ff, 0x7fff, 0x8000, 0xff00, 0xff80, 0xffff];
        let entries = saved(0..8).into_iter().zip(ranks);
        let new = filled(builder, []);
        let stored = new.restore(entries.map(|(entry, rank)| edited(&entry, "rank", |_| rank)));
        assert_eq!(stored, 8);
        new.insert_all((8..100).map(|key| (key, key)));
        assert_eq!(new.entry_count(), 8);
        new.policy().set_maximum(0);
        assert_eq!(new.entry_count(), 0);
    }
}

#[test]
fn restored_entries_have_their_tags() {
    let new = filled(Builder::new().tags(|key, _| [(key % 2).to_string()]), []);
    new.restore(saved(0..4));
    new.invalidate_tag("1");
    assert_eq!(sorted_keys(&new), [0, 2]);
}

#[test]
fn an_invalidation_during_a_restore_wins_however_busy_the_cache_is() {
    for other_changes in [0, 50_000] {
        let new = filled(Builder::new().tags(|key, _| [key.to_string()]), []);
        let entries = saved(0..4).into_iter().inspect(|entry| {
            if *entry.key() == 0 {
                new.invalidate(&1);
                new.invalidate_tag("2");
                for other in 100..100 + other_changes {
                    new.invalidate(&other);
                    new.invalidate_tag(&other.to_string());
                }
            }
        });
        assert_eq!(new.restore(entries), 2);
        assert_eq!(sorted_keys(&new), [0, 3]);
    }
}

#[test]
fn invalidating_everything_ends_a_restore() {
    let new = filled(Builder::new(), []);
    new.restore(saved(0..4).into_iter().inspect(|entry| {
        if *entry.key() == 2 {
            new.invalidate_all();
        }
    }));
    assert_eq!(new.entry_count(), 0);
}

#[test]
fn a_panic_in_a_hook_keeps_the_entries_before_it() {
    let check = |key: &u64| assert_ne!(*key, 2, "a faulty hook");
    let builders = [
        Builder::new().tags(move |key, _| {
            check(key);
            ["tag"]
        }),
        Builder::new().expire_after(move |key: &u64, _: &u64| {
            check(key);
            None
        }),
    ];
    for new in builders.map(|builder| filled(builder, [])) {
        assert!(catch_unwind(AssertUnwindSafe(|| new.restore(saved(0..4)))).is_err());
        assert_eq!((sorted_keys(&new), new.weighted_size()), (vec![0, 1], 2));
        assert_eq!(new.restore(saved([3])), 1);
    }
}

#[cfg(feature = "redis")]
#[test]
fn a_cache_with_a_shared_tier_stores_nothing_and_warns() {
    // Nothing connects to it, because the test has no runtime.
    let unused = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("redis://{}", unused.local_addr().unwrap());
    let tier = larder::RedisTier::new(&url, "warm").unwrap();
    let new = filled(Builder::new().shared_tier(tier), []);

    let logs = crate::support::Logs::capture();
    assert_eq!((new.restore(saved(0..4)), new.entry_count()), (0, 0));
    let warnings = logs.warnings();
    assert!(matches!(&warnings[..], [only] if only.contains("nothing is restored")));
}
