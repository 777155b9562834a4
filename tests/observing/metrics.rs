//! The `metrics` feature, read through a real Prometheus exporter.

use larder::{BoxError, CacheWriter, async_trait};
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusHandle};
use tokio::time::sleep;

use crate::support::*;

struct Scraper(PrometheusHandle);

impl Scraper {
    fn read(&self, metric: &str, cache: &str) -> Option<f64> {
        let series = format!("larder_{metric}{{cache=\"{cache}\"}} ");
        let text = self.0.render();
        text.lines()
            .find_map(|line| line.strip_prefix(&series)?.parse().ok())
    }

    #[track_caller]
    fn assert_reads(&self, cache: &str, expected: &[(&str, f64)]) {
        for &(metric, value) in expected {
            assert_eq!(self.read(metric, cache), Some(value), "{metric}");
        }
    }
}

/// Runs `test` with an exporter of its own.
fn scraping(test: impl AsyncFnOnce(Scraper)) {
    let recorder = PrometheusBuilder::new().build_recorder();
    let scraper = Scraper(recorder.handle());
    metrics::with_local_recorder(&recorder, || paused(test(scraper)));
}

fn named(name: &str) -> Builder {
    Builder::new().name(name).record_stats()
}

#[test]
fn reads_loads_and_evictions_are_published() {
    scraping(async |scraper| {
        let options = named("users").maximum_weight(6).weigher(|_, _| 3);
        let rig = Route::Get.rig(options, Source::taking(millis(250)));
        rig.source.set_reply_for(9, Reply::Fail);
        let _ = tokio::join!(rig.ask(1), rig.ask(1), rig.ask(2), rig.ask(3), rig.ask(9));
        let (kept, _) = rig.cache.iter().next().unwrap();
        rig.cache.refresh(&kept).await.unwrap();
        for _ in 0..7 {
            rig.ask(kept).await.unwrap();
        }

        rig.cache.clean_up().await;
        let expected = [
            ("hits_total", 7.0),
            ("misses_total", 5.0),
            ("coalesced_waits_total", 1.0),
            ("load_successes_total", 4.0),
            ("load_failures_total", 1.0),
            ("load_duration_seconds", 1.25),
            ("refreshes_total", 1.0),
            ("evictions_total", 1.0),
            ("eviction_weight_total", 3.0),
            ("entries", 2.0),
            ("weighted_size", 6.0),
        ];
        scraper.assert_reads("users", &expected);
    });
}

#[test]
fn writes_are_published() {
    struct RefusesZero;

    #[async_trait]
    impl CacheWriter<u64, Row> for RefusesZero {
        async fn write(&self, key: &u64, _: &Row) -> Result<(), BoxError> {
            self.delete(key).await
        }

        async fn delete(&self, key: &u64) -> Result<(), BoxError> {
            sleep(millis(500)).await;
            Ok(key.checked_sub(1).map(drop).ok_or("zero")?)
        }
    }

    scraping(async |scraper| {
        let cache = named("rows").writer(RefusesZero).build_manual().unwrap();
        cache
            .write_all((1..4).map(|key| (key, (key, 0))))
            .await
            .unwrap();
        cache.delete_all([1, 2]).await.unwrap();
        cache.delete(&0).await.unwrap_err();

        cache.clean_up().await;
        let expected = [
            ("writes_total", 3.0),
            ("deletes_total", 2.0),
            ("write_failures_total", 1.0),
            ("write_duration_seconds", 3.0),
        ];
        scraper.assert_reads("rows", &expected);
    });
}

#[test]
fn gauges_rise_and_fall_within_a_second_with_no_call() {
    scraping(async |scraper| {
        let options = named("busy").async_removal_listener(|_, _, _| sleep(secs(5)));
        let rig = Route::Get.rig(options, Source::taking(secs(5)));
        let _loads = (start(rig.ask(1)).await, start(rig.ask(2)).await);
        rig.cache.insert_all([(3, (3, 0)), (3, (3, 1))]);
        let gauges = || {
            ["loads_in_flight", "listener_backlog", "entries"]
                .map(|gauge| scraper.read(gauge, "busy").unwrap())
        };

        sleep(millis(1001)).await;
        assert_eq!(gauges(), [2.0, 1.0, 1.0]);
        sleep(secs(5)).await;
        assert_eq!(gauges(), [0.0, 0.0, 3.0]);
    });
}

#[test]
fn each_cache_has_its_own_series_and_publishing_again_adds_nothing() {
    scraping(async |scraper| {
        let caches = ["one", "two \"EU\""].map(|name| named(name).build_manual().unwrap());
        assert_eq!(caches[1].get_if_present(&1), None);
        sleep(secs(10)).await;
        assert_eq!(scraper.read("misses_total", "one"), Some(0.0));
        assert_eq!(scraper.read("misses_total", r#"two \"EU\""#), Some(1.0));
    });
}

#[test]
fn a_dropped_cache_publishes_its_last_counts_and_that_it_is_empty() {
    scraping(async |scraper| {
        let cache = named("gone").build_manual().unwrap();
        cache.insert(1, (1, 0));
        sleep(millis(1500)).await;
        assert!(cache.get_if_present(&1).is_some());

        drop(cache);
        sleep(secs(2)).await;
        scraper.assert_reads(
            "gone",
            &[
                ("hits_total", 1.0),
                ("entries", 0.0),
                ("weighted_size", 0.0),
            ],
        );
    });
}

#[test]
fn every_metric_has_help_and_only_counters_end_in_total() {
    scraping(async |scraper| {
        named("any").build_manual().unwrap().clean_up().await;
        let text = scraper.0.render();
        let types = text
            .lines()
            .filter_map(|line| line.strip_prefix("# TYPE ")?.split_once(' '));
        let types = Vec::from_iter(types);
        assert!(types.len() > 10, "{text}");
        for (name, kind) in types {
            assert!(name.starts_with("larder_") && text.contains(&format!("# HELP {name} ")));
            assert_eq!(name.ends_with("_total"), kind == "counter", "{name}");
        }
    });
}

#[test]
fn a_cache_without_a_name_or_statistics_publishes_nothing() {
    scraping(async |scraper| {
        for options in [Builder::new().name("quiet"), Builder::new().record_stats()] {
            options.build_manual().unwrap().clean_up().await;
        }
        assert_eq!(scraper.0.render(), "");
    });
}

#[test]
fn an_exporter_installed_after_the_cache_was_built_sees_its_totals() {
    let cache = named("early").build_manual().unwrap();
    assert_eq!(cache.get_if_present(&1), None);
    paused(cache.clean_up());
    scraping(async |scraper| {
        cache.clean_up().await;
        assert_eq!(scraper.read("misses_total", "early"), Some(1.0));
    });
}

#[test]
fn a_cache_built_outside_a_runtime_publishes_once_it_loads_in_one() {
    let rig = Route::Get.rig(named("static"), Source::new());
    scraping(async |scraper| {
        rig.ask(1).await.unwrap();
        sleep(secs(2)).await;
        assert_eq!(scraper.read("entries", "static"), Some(1.0));
    });
}

#[test]
fn a_cache_built_outside_a_runtime_publishes_though_every_load_fails() {
    for route in [Route::Get, Route::GetAll, Route::GetWith, Route::Refresh] {
        let rig = route.rig(named("failing"), Source::new());
        rig.source.set_reply(Reply::Fail);
        scraping(async |scraper| {
            rig.ask(1).await.unwrap_err();
            sleep(secs(2)).await;
            scraper.assert_reads("failing", &[("load_failures_total", 1.0)]);
        });
    }
}

#[test]
fn a_cache_filled_outside_a_runtime_publishes_though_it_only_hits() {
    let cache = named("hitting").build_manual().unwrap();
    cache.insert(1, (1, 0));
    assert!(cache.get_if_present(&1).is_some());
    for hits in [2.0, 3.0] {
        scraping(async |scraper| {
            assert!(cache.get_if_present(&1).is_some());
            sleep(secs(2)).await;
            scraper.assert_reads("hitting", &[("hits_total", hits), ("entries", 1.0)]);
        });
    }
}

#[test]
fn publishing_goes_on_while_a_manual_clock_stands_still() {
    scraping(async |scraper| {
        let builder = named("still").clock(larder::ManualClock::new());
        let cache = builder.build_manual().unwrap();
        assert_eq!(cache.get_if_present(&1), None);
        sleep(secs(2)).await;
        scraper.assert_reads("still", &[("misses_total", 1.0)]);
    });
}

#[test]
fn the_last_counts_are_published_as_the_cache_is_dropped_with_or_without_a_task() {
    let without_task = named("never started").build_manual().unwrap();
    assert_eq!(without_task.get_if_present(&1), None);
    scraping(async |scraper| {
        let with_task = named("started").build_manual().unwrap();
        assert_eq!(with_task.get_if_present(&1), None);

        drop((with_task, without_task));

        for name in ["started", "never started"] {
            scraper.assert_reads(name, &[("misses_total", 1.0)]);
        }
    });
}

#[test]
fn caches_of_one_name_add_up_and_their_counts_outlast_any_one_of_them() {
    scraping(async |scraper| {
        let mut caches = Vec::from_iter((0..4).map(|_| named("shards").build_manual().unwrap()));
        for cache in &caches {
            (0..100).for_each(|key| _ = cache.blocking_get_or_init(&key, || (key, 0)));
        }
        sleep(secs(2)).await;
        scraper.assert_reads("shards", &[("entries", 400.0), ("misses_total", 400.0)]);
        caches.truncate(1);
        sleep(secs(2)).await;
        assert_eq!(caches[0].get_if_present(&100), None);
        sleep(secs(2)).await;
        scraper.assert_reads("shards", &[("entries", 100.0), ("misses_total", 401.0)]);
    });
}

#[test]
fn the_queue_the_times_of_loads_and_the_estimates_are_published() {
    scraping(async |scraper| {
        let options = named("queued").max_concurrent_loads(1).maximum_size(10);
        let rig = Route::Get.rig(options.record_hit_rate_curve(), Source::taking(secs(2)));
        let _ = tokio::join!(rig.ask(1), rig.ask(2), rig.ask(3), async {
            rig.cache.clean_up().await;
            scraper.assert_reads("queued", &[("loads_queued", 2.0)]);
        });
        (3..3000).for_each(|_| assert!(rig.cache.get_if_present(&1).is_some()));
        rig.cache.close().await;
        let expected = [
            ("load_latency_seconds_count", 3.0),
            ("load_latency_seconds_sum", 6.0),
            ("queue_wait_seconds_sum", 6.0),
            ("estimated_hit_rate_twice", 0.999),
        ];
        scraper.assert_reads("queued", &expected);
    });
}
