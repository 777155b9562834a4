//! The options at work together.

use futures::future::join_all;
use larder::ErrorKind;
use tokio::time::{Instant, sleep};

use crate::support::*;

const PROTECTED: &str = "maximumSize=100, expireAfterWrite=10s, refreshAfterWrite=5s, jitter=0.1,
    refreshBackoff=1s..4s, staleIfError=5m, cacheNotFoundFor=10m, loadTimeout=2s,
    maxConcurrentLoads=2, batchWindow=10ms, maxBatchSize=8";

#[test]
fn readers_ride_out_an_outage_and_see_the_recovery() {
    for outage in [Reply::Fail, Reply::Hang] {
        paused(async {
            let options = Builder::from_spec(PROTECTED).unwrap();
            let rig = Route::BulkGet.rig(options, Source::taking(millis(50)));
            rig.source.set_reply_for(99, Reply::Missing);
            let read_for = async |seconds, version| {
                let began = Instant::now();
                while began.elapsed() < secs(seconds) {
                    let asked = Instant::now();
                    let rows = join_all((0..20).map(|key| rig.ask(key))).await;
                    assert!(
                        rows.into_iter()
                            .zip(0..)
                            .all(|(row, key)| row == Ok((key, version)))
                    );
                    assert!(asked.elapsed() <= secs(2));
                    assert_eq!(rig.ask(99).await, Err(ErrorKind::NotFound));
                    sleep(millis(500)).await;
                }
            };
            read_for(20, 1).await;
            rig.source.set_reply(outage);
            read_for(60, 1).await;
            rig.source.set_reply(Reply::Row);
            rig.source.set_version(2);
            read_for(20, 2).await;

            assert_eq!(rig.source.most_running(), 2);
            assert!(rig.source.batches().iter().all(|keys| keys.len() <= 8));
            assert_eq!(
                rig.source
                    .keys_seen()
                    .iter()
                    .filter(|&&key| key == 99)
                    .count(),
                1
            );
        });
    }
}

#[test]
fn a_load_that_times_out_in_the_queue_falls_back_to_the_old_value() {
    on_routes(Route::READS, async |route| {
        let spec = "expireAfterWrite=1s, staleIfError=1h, loadTimeout=1s, maxConcurrentLoads=1";
        let rig = route.rig(Builder::from_spec(spec).unwrap(), Source::taking(DAY));
        rig.cache.insert(2, (2, 0));
        sleep(secs(1)).await;
        let outcomes = tokio::join!(rig.ask(1), rig.ask(2));
        assert_eq!(outcomes, (Err(ErrorKind::TimedOut), Ok((2, 0))));
    });
}

/// Any subset of these makes a valid cache.
const OPTIONAL: [&str; 11] = [
    "maximumSize=8",
    "expireAfterAccess=40ms",
    "refreshAfterWrite=20ms",
    "jitter=0.5",
    "staleIfError=50ms",
    "cacheNotFoundFor=30ms",
    "loadTimeout=15ms",
    "maxConcurrentLoads=2",
    "maxBatchSize=3",
    "batchWindow=4ms",
    "recordStats",
];

/// Returns the callers that it started.
fn act_at_random(rig: &Rig, rng: &mut fastrand::Rng) -> Option<tokio::task::JoinHandle<()>> {
    let key = rng.u64(..16);
    match rng.u8(..12) {
        0 => rig.cache.insert(key, (key, 0)),
        1 => rig.cache.invalidate(&key),
        2 => rig.source.set_delay(millis(rng.u64(..20))),
        3 => rig
            .source
            .set_reply(rng.choice([Reply::Row, Reply::Missing, Reply::Fail])?),
        _ => {
            let outcome = rig.by(*rng.choice(Route::ALL)?).ask(key);
            return Some(tokio::spawn(async move {
                use ErrorKind::{Load, NotFound, TimedOut};
                match outcome.await {
                    Ok(row) => assert_eq!(row.0, key),
                    Err(kind) => assert!(matches!(kind, Load | NotFound | TimedOut), "{kind:?}"),
                }
            }));
        }
    }
    None
}

#[test]
fn any_mix_of_options_answers_every_caller_keeps_its_limits_and_drains() {
    for seed in 0..150 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let chosen = Vec::from_iter(OPTIONAL.into_iter().filter(|_| rng.bool())).join(",");
        println!("seed {seed}: {chosen}");
        paused(async {
            let options = Builder::from_spec(&chosen)
                .unwrap()
                .expire_after_write(millis(60));
            let rig = Route::BulkGet.rig(options, Source::new());
            let maximum = rig.cache.policy().maximum().unwrap_or(16);
            let mut callers = Vec::new();
            for _ in 0..150 {
                callers.extend(act_at_random(&rig, &mut rng));
                sleep(millis(rng.u64(..4))).await;
                assert!(rig.cache.weighted_size() <= maximum);
            }
            assert!(join_all(callers).await.iter().all(Result::is_ok));

            sleep(secs(10)).await;
            assert_eq!(
                (rig.cache.weighted_size(), rig.cache.loads_in_flight()),
                (0, 0)
            );
            assert!(rig.source.most_running() <= 2 || !chosen.contains("maxConcurrentLoads"));
        });
    }
}
