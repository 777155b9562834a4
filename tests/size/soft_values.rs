//! `soft_values`, with a signal that the tests control.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};

use larder::{AsyncCache, RemovalCause};
use tokio::time::sleep;

use crate::support::*;

/// A cache of `keys` values, and the switch that says that memory is short.
fn soft(options: Builder, keys: u64) -> (AsyncCache<u64, Row>, Arc<AtomicBool>) {
    let is_short = Arc::new(AtomicBool::new(false));
    let signal = is_short.clone();
    let options = options
        .soft_values()
        .memory_pressure(move || signal.load(SeqCst));
    let cache = options.build_manual().unwrap();
    cache.insert_all((0..keys).map(|key| (key, (key, 0))));
    (cache, is_short)
}

fn sorted_keys(cache: &AsyncCache<u64, Row>) -> Vec<u64> {
    let mut keys = Vec::from_iter(cache.iter().map(|(key, _)| key));
    keys.sort_unstable();
    keys
}

#[test]
fn values_are_released_only_while_memory_is_short() {
    paused(async {
        let removals = Removals::new();
        let (cache, is_short) = soft(Builder::new().removal_listener(removals.listener()), 100);
        sleep(millis(10_500)).await;
        assert_eq!(cache.entry_count(), 100);

        is_short.store(true, SeqCst);
        sleep(secs(1)).await;
        is_short.store(false, SeqCst);
        sleep(secs(10)).await;
        assert_eq!(removals.take_causes(), [RemovalCause::Collected; 25]);
    });
}

#[test]
fn the_coldest_go_first() {
    paused(async {
        let (cache, is_short) = soft(Builder::new(), 16);
        for key in (0..16).rev() {
            sleep(millis(1)).await;
            cache.get_if_present(&key).unwrap();
            assert!(cache.contains_key(&15), "looking does not warm a value");
        }
        is_short.store(true, SeqCst);
        for left in [12, 9, 6] {
            cache.clean_up().await;
            assert_eq!(sorted_keys(&cache), Vec::from_iter(0..left));
        }
    });
}

#[test]
fn of_values_stored_at_one_instant_the_unread_go_first() {
    paused(async {
        let (cache, is_short) = soft(Builder::new(), 8);
        assert!((0..6).all(|key| cache.get_if_present(&key).is_some()));
        is_short.store(true, SeqCst);
        cache.clean_up().await;
        assert_eq!(sorted_keys(&cache), [0, 1, 2, 3, 4, 5]);
    });
}

#[test]
fn a_large_cache_releases_about_a_quarter_and_none_of_its_warm_half() {
    paused(async {
        let (cache, is_short) = soft(Builder::new(), 20_000);
        sleep(millis(1)).await;
        let warm = || {
            (0..20_000)
                .step_by(2)
                .filter_map(|key| cache.get_if_present(&key))
                .count()
        };
        assert_eq!(warm(), 10_000);
        is_short.store(true, SeqCst);
        cache.clean_up().await;
        assert!((14_000..16_000).contains(&cache.entry_count()));
        assert_eq!(warm(), 10_000);
    });
}

#[test]
fn lasting_pressure_releases_all_but_the_weightless() {
    paused(async {
        let options = Builder::new()
            .maximum_weight(u64::MAX)
            .weigher(|key, _| *key);
        let (cache, is_short) = soft(options, 100);
        is_short.store(true, SeqCst);
        sleep(secs(30)).await;
        assert_eq!(sorted_keys(&cache), [0]);
    });
}

#[test]
fn an_empty_cache_does_not_ask() {
    paused(async {
        let asked = Arc::new(AtomicU32::new(0));
        let counter = asked.clone();
        let signal = move || counter.fetch_add(1, SeqCst) > 0;
        let cache = Builder::new()
            .soft_values()
            .memory_pressure(signal)
            .build_manual()
            .unwrap();
        sleep(DAY).await;
        assert_eq!(asked.load(SeqCst), 0);

        cache.insert(1, (1, 0));
        sleep(DAY).await;
        assert_eq!((asked.load(SeqCst), cache.entry_count()), (2, 0));
    });
}

#[test]
fn a_signal_that_panics_is_logged_and_stops_nothing() {
    paused(async {
        let logs = Logs::capture();
        let options = Builder::new()
            .soft_values()
            .memory_pressure(|| panic!("no gauge"));
        let cache = options.expire_after_write(secs(3)).build_manual().unwrap();
        cache.insert(1, (1, 0));
        sleep(secs(2)).await;
        assert!(cache.contains_key(&1) && logs.warnings()[0].contains("no gauge"));
        sleep(secs(2)).await;
        assert_eq!(cache.entry_count(), 0);
    });
}

#[test]
fn the_default_signal_exists_on_linux_and_is_asked_for_elsewhere() {
    match Builder::from_spec("softValues").unwrap().build_manual() {
        Ok(_) => assert_eq!(std::env::consts::OS, "linux"),
        Err(error) => {
            assert_ne!(std::env::consts::OS, "linux");
            assert!(error.to_string().contains("memory_pressure"));
        }
    }
}
