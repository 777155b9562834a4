//! The service as its clients see it.

use std::ffi::OsString;

use reqwest::{Client, Method};

use crate::database::Database;
use crate::options::{self, Command, Options};
use crate::server::Server;
use crate::tally::Tally;
use crate::{catalogue, replay, routes};

struct Service {
    database: Database,
    server: Server,
}

impl Service {
    async fn with_products(ids: impl IntoIterator<Item = u64>) -> Self {
        let database = Database::with_products(ids.into_iter()).unwrap();
        let catalogue = catalogue::over(database.clone()).unwrap();
        let server = Server::start(routes::router(catalogue)).await.unwrap();
        Self { database, server }
    }

    async fn send(&self, method: Method, path: &str, body: &str) -> (u16, String) {
        let client = Client::builder().no_proxy().build().unwrap();
        let request = client.request(method, format!("http://{}{path}", self.server.address()));
        let response = request.body(body.to_owned()).send().await.unwrap();
        let status = response.status().as_u16();
        (status, response.text().await.unwrap().trim().to_owned())
    }

    async fn get(&self, path: &str) -> (u16, String) {
        self.send(Method::GET, path, "").await
    }

    async fn replay(&self, ids: impl IntoIterator<Item = u64>) -> (u64, u64) {
        let replayed = replay::run(self.server.address(), ids.into_iter()).await;
        let Tally { requests, errors } = replayed.unwrap();
        (requests, errors)
    }
}

#[tokio::test]
async fn a_replay_of_any_ids_is_answered_with_few_queries() {
    let ids = [0, 7, 1 << 63, u64::MAX];
    let service = Service::with_products(ids).await;

    assert_eq!(service.replay(ids.repeat(50)).await, (200, 0));
    assert!((1..50).contains(&service.database.queries()));
    assert_eq!(service.server.take_tally().requests, 200);
}

#[tokio::test]
async fn a_read_says_whether_it_hit_and_how_old_the_answer_is() {
    let service = Service::with_products([7]).await;
    let client = Client::builder().no_proxy().build().unwrap();
    for expected in ["products; fwd=uri-miss; ttl=", "products; hit; ttl="] {
        let url = format!("http://{}/products/7", service.server.address());
        let response = client.get(url).send().await.unwrap();
        let header = |name| response.headers()[name].to_str().unwrap();
        assert!(header("cache-status").starts_with(expected));
        assert!(header("age").parse::<u64>().unwrap() < 60);
    }
}

#[tokio::test]
async fn a_spec_is_applied_or_refused_by_name() {
    let service = Service::with_products([]).await;
    let (status, spec) = service.send(Method::PUT, "/spec", "maximumSize=9").await;
    assert!(status == 200 && spec.contains("maximumSize=9,"), "{spec}");
    let (status, reason) = service.send(Method::PUT, "/spec", "jitter=0.5").await;
    assert!(status == 400 && reason.contains("jitter"), "{reason}");
    assert_eq!(service.get("/spec").await, (200, spec));
}

#[tokio::test]
async fn a_replay_counts_wrong_and_missing_answers() {
    let service = Service::with_products([1, 2]).await;
    service.database.upsert(2, "other".into()).await.unwrap();
    assert_eq!(service.replay([1, 2, 3]).await, (3, 2));
}

#[tokio::test]
async fn put_reaches_the_database_and_the_cache() {
    let service = Service::with_products([]).await;

    let (status, _) = service.send(Method::PUT, "/products/7", "tea'; --\n").await;
    assert_eq!(status, 204);
    assert_eq!(service.get("/products/7").await, (200, "tea'; --".into()));
    assert_eq!(service.database.queries(), 0);
    let rows = service.database.select(vec![7]).await.unwrap();
    assert_eq!(rows, [(7, "tea'; --".into())]);
}

#[tokio::test]
async fn a_deleted_product_is_not_found() {
    let service = Service::with_products([7]).await;
    assert_eq!(service.get("/products/7").await.0, 200);

    assert_eq!(service.send(Method::DELETE, "/products/7", "").await.0, 204);
    assert_eq!(service.get("/products/7").await.0, 404);
}

#[tokio::test]
async fn a_name_that_the_database_rejects_is_a_bad_request_and_changes_nothing() {
    let service = Service::with_products([7]).await;
    for name in [String::new(), "x".repeat(201)] {
        assert_eq!(service.send(Method::PUT, "/products/7", &name).await.0, 400);
        assert_eq!(service.get("/products/7").await, (200, "product 7".into()));
    }
}

#[tokio::test]
async fn a_bad_id_is_a_bad_request() {
    let service = Service::with_products([1]).await;
    for path in [
        "/products/seven",
        "/products/-1",
        "/products/18446744073709551616",
        "/batch/1,,2",
    ] {
        let (status, reason) = service.get(path).await;
        assert_eq!(status, 400, "{path}");
        assert!(reason.starts_with("expected an id"), "{reason}");
    }
}

#[tokio::test]
async fn a_batch_is_one_query_and_leaves_out_absent_products() {
    let service = Service::with_products([1, 2]).await;

    let (_, body) = service.get("/batch/1,2,3").await;
    assert_eq!(body, r#"{"1":"product 1","2":"product 2"}"#);
    assert_eq!(service.database.queries(), 1);
}

#[test]
fn the_command_line_takes_one_trace_and_known_options() {
    let parse = |line: &str| options::parse(line.split_whitespace().map(OsString::from));
    let expected = Options {
        trace: Some("keys.gz".into()),
        serve: true,
    };
    assert_eq!(parse("--serve keys.gz"), Ok(Command::Run(expected)));
    assert_eq!(parse("keys.gz --help"), Ok(Command::Help));
    assert!(parse("--serv").unwrap_err().contains("--serv"));
    assert!(parse("a.txt b.txt").unwrap_err().contains("b.txt"));
}
