//! The HTTP interface. Every handler goes through the cache, and none sees the database.

use axum::Router;
use axum::extract::{Path, State};
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use larder::{Entry, ErrorKind, Origin};
use rusqlite::ErrorCode;
use serde_json::json;

use crate::catalogue::Catalogue;

pub fn router(catalogue: Catalogue) -> Router {
    Router::new()
        .route("/products/{id}", get(read).put(write).delete(delete))
        .route("/batch/{ids}", get(read_many))
        .route("/stats", get(stats))
        .route("/spec", get(show_spec).put(apply_spec))
        .with_state(catalogue)
}

async fn read(catalogue: State<Catalogue>, id: Path<String>) -> Result<Response, Refusal> {
    let name = catalogue.entry(&parse_id(&id)?).get().await?;
    let headers = [
        ("cache-status", cache_status(&name)),
        ("age", name.age().as_secs().to_string()),
    ];
    Ok((headers, name.into_value() + "\n").into_response())
}

/// The header of RFC 9211.
fn cache_status(entry: &Entry<String>) -> String {
    let status = match entry.origin() {
        Origin::Loaded => "fwd=uri-miss",
        Origin::Joined => "fwd=uri-miss; collapsed",
        Origin::Expired => "fwd=stale",
        _ => "hit",
    };
    match entry.time_left() {
        Some(left) => format!("products; {status}; ttl={}", left.as_secs()),
        None => format!("products; {status}"),
    }
}

async fn read_many(catalogue: State<Catalogue>, ids: Path<String>) -> Result<Response, Refusal> {
    let ids: Vec<u64> = ids.split(',').map(parse_id).collect::<Result<_, _>>()?;
    let names = catalogue.get_all(ids).await?;
    Ok(json_response(json!(names)))
}

async fn write(
    catalogue: State<Catalogue>,
    id: Path<String>,
    name: String,
) -> Result<StatusCode, Refusal> {
    let (id, name) = (parse_id(&id)?, name.trim().to_owned());
    catalogue.write(id, name).await?;
    Ok(StatusCode::NO_CONTENT)
}

async fn delete(catalogue: State<Catalogue>, id: Path<String>) -> Result<StatusCode, Refusal> {
    catalogue.delete(&parse_id(&id)?).await?;
    Ok(StatusCode::NO_CONTENT)
}

async fn stats(catalogue: State<Catalogue>) -> Response {
    let stats = catalogue.stats();
    json_response(json!({
        "entries": catalogue.entry_count(),
        "hits": stats.hits,
        "misses": stats.misses,
        "loads": stats.load_successes + stats.load_failures,
        "refreshes": stats.refreshes,
        "evictions": stats.evictions,
        "writes": stats.writes,
        "deletes": stats.deletes,
    }))
}

async fn show_spec(catalogue: State<Catalogue>) -> String {
    format!("{}\n", catalogue.policy().spec())
}

/// A real service would let only its operators call this.
async fn apply_spec(catalogue: State<Catalogue>, spec: String) -> Result<String, Refusal> {
    let applied = spec
        .parse()
        .and_then(|spec| catalogue.policy().apply(&spec));
    applied.map_err(|error| Refusal(StatusCode::BAD_REQUEST, error.to_string()))?;
    Ok(show_spec(catalogue).await)
}

fn json_response(body: serde_json::Value) -> Response {
    let headers = [(header::CONTENT_TYPE, "application/json")];
    (headers, format!("{body}\n")).into_response()
}

fn parse_id(text: &str) -> Result<u64, Refusal> {
    text.parse().map_err(|_| {
        let reason = format!("expected an id from 0 to {}, found {text:?}", u64::MAX);
        Refusal(StatusCode::BAD_REQUEST, reason)
    })
}

/// An error status, and the reason to give with it.
struct Refusal(StatusCode, String);

impl From<larder::Error> for Refusal {
    fn from(error: larder::Error) -> Self {
        let sqlite_code = error
            .downcast_ref::<rusqlite::Error>()
            .and_then(rusqlite::Error::sqlite_error_code);
        let status = match (error.kind(), sqlite_code) {
            (ErrorKind::NotFound, _) => StatusCode::NOT_FOUND,
            (_, Some(ErrorCode::ConstraintViolation)) => StatusCode::BAD_REQUEST,
            _ => StatusCode::INTERNAL_SERVER_ERROR,
        };
        Self(status, error.to_string())
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        (self.0, self.1 + "\n").into_response()
    }
}
