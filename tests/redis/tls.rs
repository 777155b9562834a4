//! A server that speaks only TLS, under a certificate made for the test.

use std::process::Command;

use larder::{ErrorKind, RedisTier};
use redis::{Client, TlsCertificates};

use crate::support::*;

/// The server, its URL, and its certificate.
fn tls_server() -> (Redis, String, Vec<u8>) {
    let directory = tempfile::tempdir().unwrap();
    let request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 2 \
        -subj /CN=test -addext subjectAltName=IP:127.0.0.1 \
        -addext basicConstraints=critical,CA:FALSE -keyout key.pem -out cert.pem";
    let mut openssl = Command::new("openssl");
    let made = openssl
        .args(request.split(' '))
        .current_dir(&directory)
        .output();
    let made = made.expect("this test needs `openssl`: `apt-get install openssl`");
    assert!(
        made.status.success(),
        "{}",
        String::from_utf8_lossy(&made.stderr)
    );

    let path = |name| directory.path().join(name).display().to_string();
    let redis = Redis::with_options(|port| {
        let ports = format!("--port 0 --tls-port {port} --tls-auth-clients no");
        let mut options: Vec<_> = ports.split(' ').map(String::from).collect();
        options.extend(["--tls-cert-file".into(), path("cert.pem")]);
        options.extend(["--tls-key-file".into(), path("key.pem")]);
        options
    });
    let url = format!("rediss://127.0.0.1:{}", redis.port);
    (redis, url, std::fs::read(path("cert.pem")).unwrap())
}

#[tokio::test]
async fn loads_and_invalidations_travel_over_tls() {
    let ((_redis, url, certificate), source) = (tls_server(), Source::new());
    let certificates = TlsCertificates {
        client_tls: None,
        root_cert: Some(certificate),
    };
    let client = Client::build_with_tls(url, certificates).unwrap();
    let tier = patient(RedisTier::from_client(client, "t"));
    let [a, b] = [(); 2].map(|()| source.cache(builder(tier.clone())));

    assert_eq!((get(&a, 7).await, get(&b, 7).await), (1, 1));
    assert_eq!(source.loads().len(), 1);
    soon(a.invalidate_shared(&7)).await.unwrap();
    until_dropped(&b, 7).await;
}

#[tokio::test]
async fn a_server_that_the_system_does_not_trust_is_refused() {
    let (_redis, url, _) = tls_server();
    let cache = Source::new().cache(builder(patient(RedisTier::new(&url, "t").unwrap())));

    let error = soon(cache.invalidate_shared(&7)).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Undelivered);
    assert!(error.to_string().contains("certificate"), "{error}");
}
