//! What the builder refuses, what a spec builds, and the builder's `Debug` and `Clone`.

use std::sync::Arc;
use std::time::Duration;

use larder::{CacheBuilder, CacheSpec, ConfigError, ErrorKind};
use tokio::time::sleep;

use crate::support::*;

#[track_caller]
fn assert_names<T: std::fmt::Debug>(built: Result<T, ConfigError>, options: &[&str]) {
    let message = built.expect_err(options[0]).to_string();
    for option in options {
        assert!(message.contains(option), "`{option}` is not in: {message}");
    }
}

/// Every way to finish refuses it.
#[track_caller]
fn assert_refused(builder: Builder, options: &[&str]) {
    assert_names(builder.clone().build(Source::new()), options);
    assert_names(builder.clone().build_bulk(Source::new()), options);
    assert_names(builder.build_manual(), options);
}

fn spec(text: &str) -> Builder {
    Builder::from_spec(text).unwrap()
}

#[test]
fn a_bound_is_a_size_or_a_weight_with_its_weigher() {
    let weighed = || Builder::new().weigher(|_, _| 1);
    assert_refused(
        weighed().maximum_size(1).maximum_weight(1),
        &["maximum_size", "maximum_weight"],
    );
    assert_refused(
        Builder::new().maximum_weight(1),
        &["maximum_weight", "weigher"],
    );
    assert_refused(weighed(), &["weigher", "maximum_weight"]);
    assert_refused(weighed().maximum_size(1), &["weigher", "maximum_size"]);
}

#[test]
fn zero_is_refused_where_it_means_nothing() {
    assert_refused(
        Builder::new().refresh_after_write(Duration::ZERO),
        &["refresh_after_write"],
    );
    assert_refused(Builder::new().max_batch_size(0), &["max_batch_size"]);
    assert_refused(
        Builder::new().max_concurrent_loads(0),
        &["max_concurrent_loads"],
    );
    assert_refused(Builder::new().concurrency_level(0), &["concurrency_level"]);
}

#[test]
fn ranges_are_checked() {
    for jitter in [-0.1, 1.1, f64::NAN, f64::INFINITY] {
        assert_refused(
            Builder::new().expire_after_write(DAY).jitter(jitter),
            &["jitter"],
        );
    }
    let backwards = Builder::new()
        .refresh_after_write(DAY)
        .refresh_backoff(secs(2), secs(1));
    assert_refused(backwards, &["refresh_backoff"]);
}

#[test]
fn an_option_that_depends_on_another_names_it() {
    let new = Builder::new;
    assert_refused(new().jitter(0.1), &["jitter", "expire_after_write"]);
    assert_refused(
        new().stale_if_error(DAY),
        &["stale_if_error", "expire_after_write"],
    );
    assert_refused(
        new().refresh_backoff(DAY, DAY),
        &["refresh_backoff", "refresh_after_write"],
    );
    assert_refused(
        new().memory_pressure(|| true),
        &["memory_pressure", "soft_values"],
    );
    assert_refused(
        new().invalidate_on_write_error(),
        &["invalidate_on_write_error", "writer"],
    );
}

#[test]
fn refreshing_needs_a_loader() {
    let built = Builder::new().refresh_after_write(DAY).build_manual();
    assert_names(built, &["refresh_after_write", "loader"]);
}

#[test]
fn batching_needs_a_bulk_loader() {
    let windowed = Builder::new().batch_window(DAY);
    assert_names(
        windowed.clone().build_manual(),
        &["batch_window", "build_bulk"],
    );
    assert_names(
        windowed.build(Source::new()),
        &["batch_window", "build_bulk"],
    );
    let capped = Builder::new().max_batch_size(5);
    assert_names(capped.build_manual(), &["max_batch_size", "build_bulk"]);
}

#[test]
fn values_are_weak_or_soft_and_not_both() {
    let builder = CacheBuilder::<u64, Arc<u64>>::new()
        .weak_values()
        .soft_values();
    assert_names(builder.build_manual(), &["weak_values", "soft_values"]);
}

#[test]
fn every_fault_is_named_at_once() {
    let builder = Builder::new()
        .maximum_weight(1)
        .max_concurrent_loads(0)
        .jitter(2.0);
    assert_refused(builder, &["weigher", "max_concurrent_loads", "jitter"]);
}

#[test]
fn the_largest_value_of_every_option_builds_a_cache_that_works() {
    let (long, many) = (Duration::MAX, usize::MAX);
    let options = Builder::new().maximum_size(u64::MAX).initial_capacity(many);
    let options = options
        .concurrency_level(many)
        .max_concurrent_loads(many)
        .max_batch_size(many);
    let options = options
        .expire_after_write(long)
        .expire_after_access(long)
        .jitter(1.0);
    let options = options
        .refresh_after_write(long)
        .refresh_backoff(long, long);
    let options = options
        .stale_if_error(long)
        .cache_not_found_for(long)
        .load_timeout(long);
    paused(async {
        let rig = Route::BulkGet.rig(options, Source::taking(secs(1)));
        rig.source.set_reply_for(2, Reply::Missing);
        for _ in 0..2 {
            assert_eq!(rig.cache.get_all([1, 2]).await.unwrap().len(), 1);
            sleep(DAY).await;
        }
        assert_eq!(rig.source.call_count(), 1);
    });
}

#[test]
fn a_guava_spec_builds_a_cache_that_behaves_as_it_says() {
    paused(async {
        let text = "initialCapacity=4,concurrencyLevel=2,maximumSize=3,expireAfterWrite=10m,\
                    expireAfterAccess=PT5M,refreshInterval=60s,recordStats";
        let Rig { cache, source, .. } = Route::Get.rig(spec(text), Source::new());
        for key in 0..5 {
            cache.get(&key).await.unwrap();
        }
        assert_eq!((cache.entry_count(), cache.stats().misses), (3, 5));

        sleep(secs(60)).await;
        cache.get(&4).await.unwrap();
        sleep(secs(241)).await;
        assert_eq!((cache.entry_count(), source.call_count()), (1, 6));
    });
}

#[test]
fn a_spec_sets_our_own_options_as_the_methods_do() {
    let text = "name=users, expire_after_write=1h30m, refresh_after_write=1m, jitter=0.25,
                refresh_backoff=1s..2s, stale_if_error=3s, cache_not_found_for=4s,
                load_timeout=5s, max_concurrent_loads=6, max_batch_size=7, batch_window=8ms";
    let in_code = Builder::new().name("users").expire_after_write(secs(5400));
    let in_code = in_code
        .refresh_after_write(secs(60))
        .jitter(0.25)
        .refresh_backoff(secs(1), secs(2));
    let in_code = in_code
        .stale_if_error(secs(3))
        .cache_not_found_for(secs(4))
        .load_timeout(secs(5));
    let in_code = in_code
        .max_concurrent_loads(6)
        .max_batch_size(7)
        .batch_window(millis(8));
    let parsed: CacheSpec = text.parse().unwrap();

    for builder in [spec(text), parsed.clone().into(), in_code] {
        paused(async {
            let rig = Route::BulkGet.rig(builder, Source::taking(DAY));
            assert_eq!(
                (rig.cache.name(), &rig.cache.policy().spec()),
                (Some("users"), &parsed)
            );
            assert_eq!(rig.ask(1).await, Err(ErrorKind::TimedOut));
        });
    }
}

#[test]
fn code_overrides_and_completes_a_spec() {
    let builder = spec("maximumWeight=5, expireAfterWrite=1s").weigher(|_, _| 2);
    let cache = builder.expire_after_write(DAY).build_manual().unwrap();
    assert_eq!(
        cache.policy().spec().to_string(),
        "maximumWeight=5,expireAfterWrite=1d"
    );
}

#[test]
fn a_spec_is_checked_against_the_code_that_follows_it() {
    assert_names(
        Builder::from_spec("maximumSize=10,000"),
        &["maximumSize=10,000"],
    );
    assert_refused(
        spec("maximumSize=10").weigher(|_, _| 1),
        &["maximumSize", "weigher"],
    );
    assert_refused(spec("maximumWeight=10"), &["weigher"]);
    assert_refused(spec("weakKeys"), &["weakKeys", "Arc", "weak_keys()"]);
    assert_refused(spec("weakValues"), &["weakValues", "Arc", "weak_values()"]);
    assert_names(spec("refreshAfterWrite=1s").build_manual(), &["loader"]);
}

#[test]
fn the_advice_for_a_weak_flag_works() {
    let builder = CacheBuilder::from_spec("weakKeys,weakValues").unwrap();
    let cache = builder.weak_keys().weak_values().build_manual().unwrap();
    let key = Arc::new(1);
    cache.insert(key.clone(), Arc::new(1));
    assert!(!cache.contains_key(&key));
}

#[test]
fn debug_shows_the_options_that_are_set_and_needs_no_debug_types() {
    struct Opaque;
    let builder = CacheBuilder::<Opaque, Opaque>::new();
    assert_eq!(format!("{builder:?}"), "CacheBuilder");

    let builder = builder.name("users").maximum_weight(9).weigher(|_, _| 1);
    assert_eq!(
        format!("{:?}", builder.expire_after_write(secs(5)).record_stats()),
        "CacheBuilder { name: \"users\", maximum_weight: 9, expire_after_write: 5s, \
         record_stats: true, weigher: .. }"
    );
}

#[test]
fn clones_of_a_builder_make_independent_caches_with_the_same_hooks() {
    let removals = Removals::new();
    let base = Builder::new()
        .maximum_size(1)
        .record_stats()
        .removal_listener(removals.listener());
    let larger = base
        .clone()
        .maximum_size(2)
        .hasher(std::hash::RandomState::new());
    let (larger, small) = (larger.build_manual().unwrap(), base.build_manual().unwrap());

    larger.insert_all((0..3).map(|key| (key, (key, 0))));
    assert_eq!((small.entry_count(), small.stats().evictions), (0, 0));
    small.insert_all((0..3).map(|key| (key, (key, 0))));
    assert_eq!((larger.entry_count(), small.entry_count()), (2, 1));
    assert_eq!(removals.take().len(), 3);
}
