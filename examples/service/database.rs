//! The products table, in an embedded SQLite database.
//!
//! SQLite's integers are signed, so an id is stored as the `i64` that has the same bits.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use larder::BoxError;
use rusqlite::{Connection, params_from_iter};

const SCHEMA: &str = "
    PRAGMA cache_size = -65536; -- KiB
    CREATE TABLE products (
        id INTEGER PRIMARY KEY,
        name TEXT NOT NULL CHECK (length(name) BETWEEN 1 AND 200)
    )";

/// What a product is called until someone renames it.
pub fn original_name(id: u64) -> String {
    format!("product {id}")
}

#[derive(Clone)]
pub struct Database {
    connection: Arc<Mutex<Connection>>,
    queries: Arc<AtomicU64>,
}

impl Database {
    /// A new database with a row for each of `ids`, which may repeat.
    pub fn with_products(ids: impl Iterator<Item = u64>) -> rusqlite::Result<Self> {
        // With an empty path it stays in memory until it outgrows `cache_size`, and then spills to a
        // temporary file that SQLite removes.
        let mut connection = Connection::open("")?;
        connection.execute_batch(SCHEMA)?;

        let transaction = connection.transaction()?;
        let mut insert = transaction.prepare("INSERT OR IGNORE INTO products VALUES (?, ?)")?;
        for id in ids {
            insert.execute((id.cast_signed(), original_name(id)))?;
        }
        drop(insert);
        transaction.commit()?;

        Ok(Self {
            connection: Arc::new(Mutex::new(connection)),
            queries: Arc::default(),
        })
    }

    /// How many times [`select`](Self::select) has run.
    pub fn queries(&self) -> u64 {
        self.queries.load(Relaxed)
    }

    /// Those of the products that exist, in one query.
    pub async fn select(&self, ids: Vec<u64>) -> Result<Vec<(u64, String)>, BoxError> {
        self.queries.fetch_add(1, Relaxed);
        self.run(move |connection| {
            let placeholders = vec!["?"; ids.len()].join(",");
            let sql = format!("SELECT id, name FROM products WHERE id IN ({placeholders})");
            let ids = params_from_iter(ids.into_iter().map(u64::cast_signed));
            connection
                .prepare_cached(&sql)?
                .query_map(ids, |row| {
                    Ok((row.get::<_, i64>(0)?.cast_unsigned(), row.get(1)?))
                })?
                .collect()
        })
        .await
    }

    pub async fn upsert(&self, id: u64, name: String) -> Result<(), BoxError> {
        let sql = "INSERT OR REPLACE INTO products VALUES (?, ?)";
        self.run(move |connection| connection.execute(sql, (id.cast_signed(), name)).map(drop))
            .await
    }

    pub async fn remove(&self, id: u64) -> Result<(), BoxError> {
        let sql = "DELETE FROM products WHERE id = ?";
        self.run(move |connection| connection.execute(sql, [id.cast_signed()]).map(drop))
            .await
    }

    /// SQLite blocks, so it runs on the blocking pool.
    async fn run<T: Send + 'static>(
        &self,
        statement: impl FnOnce(&Connection) -> rusqlite::Result<T> + Send + 'static,
    ) -> Result<T, BoxError> {
        let connection = self.connection.clone();
        let blocking = move || statement(&connection.lock().expect("no statement panics"));
        Ok(tokio::task::spawn_blocking(blocking).await??)
    }
}
