//! Ways to connect, and set-ups that are refused.

use std::sync::Arc;
use std::time::Duration;

use larder::{CacheBuilder, ErrorKind, RedisTier};

use crate::support::*;

#[tokio::test]
async fn a_client_that_speaks_resp3_shares_with_one_made_from_a_url() {
    let (redis, source) = (Redis::start(), Source::new());
    let url = format!("redis://127.0.0.1:{}?protocol=resp3", redis.port);
    let tier = RedisTier::from_client(redis::Client::open(url).unwrap(), "t");
    let a = source.cache(builder(redis.tier()));
    let b = source.cache(builder(patient(tier).heartbeat(ms(5))));

    assert_eq!((get(&a, 7).await, get(&b, 7).await), (1, 1));
    assert_eq!(source.loads().len(), 1);
    until("there have been heartbeats", async || {
        redis.calls("ping") >= 3
    })
    .await;
    assert_eq!(redis.calls("subscribe"), 2);
    soon(a.invalidate_shared(&7)).await.unwrap();
    until_dropped(&b, 7).await;
}

#[tokio::test]
async fn an_account_needs_only_the_documented_rights() {
    let (redis, source) = (Redis::start(), Source::new());
    redis.run(
        "ACL SETUSER app on >hunter2 ~larder:* &larder:* +evalsha +script|load +get +set +del \
         +pttl +pexpire +scan +publish +subscribe +ping +select",
    );
    let url = format!("redis://app:hunter2@127.0.0.1:{}/3", redis.port);
    let tier = patient(RedisTier::new(&url, "t").unwrap());
    let [a, b] = [(); 2].map(|()| source.cache(builder(tier.clone())));

    assert_eq!((get(&a, 7).await, get(&b, 7).await), (1, 1));
    assert_eq!(source.loads().len(), 1);
    soon(a.write(7, 2)).await.unwrap();
    until_dropped(&b, 7).await;
}

#[tokio::test]
async fn a_password_reaches_no_log_error_or_debug_output() {
    // The second server quotes the arguments of the commands that it does not know.
    let without_auth = [
        "--rename-command",
        "AUTH",
        "",
        "--rename-command",
        "HELLO",
        "",
    ];
    for options in [&["--requirepass", "other"][..], &without_auth] {
        let redis = Redis::with_options(|_| options.iter().map(|&word| word.into()).collect());
        for protocol in ["resp2", "resp3"] {
            let logs = Logs::capture();
            let url = format!(
                "redis://:hunter2@127.0.0.1:{}?protocol={protocol}",
                redis.port
            );
            let tier = patient(RedisTier::new(&url, "t").unwrap());
            let cache = Source::new().cache(builder(tier.clone()));

            assert_eq!(get(&cache, 7).await, 1);
            let error = soon(cache.invalidate_shared(&7)).await.unwrap_err();
            assert!(logs.text().contains("the shared tier failed"));
            let builder = builder(tier.clone());
            let shown = format!(
                "{error} {error:?} {tier:?} {builder:?} {cache:?} {}",
                logs.text()
            );
            assert!(!shown.contains("hunter2"), "{shown}");
        }
    }
}

#[test]
fn a_bad_url_is_refused_without_being_quoted() {
    for (url, advice) in [
        ("hunter2", "expected `redis://"),
        ("http://:hunter2@127.0.0.1", "expected `redis://"),
        ("redis://:hunter2@127.0.0.1/first", "expected `redis://"),
        ("redis://:a?protocol=hunter2@127.0.0.1", "percent-encoded"),
        (
            "redis+cluster://:hunter2@127.0.0.1",
            "Cluster is not supported",
        ),
        #[cfg(not(feature = "redis-tls"))]
        ("rediss://:hunter2@127.0.0.1", "`redis-tls` feature"),
    ] {
        let error = format!("{:?}", RedisTier::new(url, "t").unwrap_err());
        assert!(
            error.contains(advice) && !error.contains("hunter2"),
            "{error}"
        );
    }
}

#[tokio::test]
async fn a_cluster_is_refused_by_name_and_reads_still_work() {
    let redis = Redis::with_options(|_| {
        let bus = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let bus = bus.local_addr().unwrap().port().to_string();
        let options = ["--cluster-enabled", "yes", "--cluster-port", &bus];
        options.map(String::from).into()
    });
    redis.run("CLUSTER ADDSLOTSRANGE 0 16383");

    for rights in ["+info", "-info"] {
        redis.run(&format!("ACL SETUSER default {rights}"));
        let (logs, cache) = (Logs::capture(), Source::new().cache(builder(redis.tier())));
        assert_eq!(get(&cache, 7).await, 1);
        assert!(logs.text().contains("Redis Cluster is not supported"));
        let error = soon(cache.invalidate_shared(&7)).await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Undelivered);
        assert!(error.to_string().contains("Redis Cluster is not supported"));
    }
}

#[test]
fn a_span_of_zero_is_refused() {
    let redis = Redis::start();
    for (name, set) in [
        ("timeout", RedisTier::timeout as fn(_, _) -> _),
        ("lease", RedisTier::lease),
        ("heartbeat", RedisTier::heartbeat),
        ("time_to_live", RedisTier::time_to_live),
    ] {
        let error = builder(set(redis.tier(), Duration::ZERO)).build_manual();
        assert!(error.unwrap_err().to_string().contains(name));
    }
}

#[test]
fn weak_keys_are_refused() {
    let redis = Redis::start();
    let builder = CacheBuilder::<Arc<u32>, u32>::new().weak_keys();
    let error = builder
        .shared_tier(redis.tier())
        .build_manual()
        .unwrap_err();
    assert!(error.to_string().contains("`weak_keys` and `shared_tier`"));
}
