//! Writes that go to SQLite first and to the cache second. A batch is one transaction, and when the
//! table rejects some of its rows, the error names them and the rest are kept.

use std::sync::Mutex;

use larder::{BoxError, CacheBuilder, CacheWriter, async_trait};
use rusqlite::Connection;

const UPSERT: &str = "INSERT OR REPLACE INTO stock VALUES (?, ?)";

/// In memory, so its calls are too short to need the blocking pool.
struct StockTable(Mutex<Connection>);

#[async_trait]
impl CacheWriter<String, i32> for StockTable {
    async fn write(&self, item: &String, count: &i32) -> Result<(), BoxError> {
        self.0.lock().unwrap().execute(UPSERT, (item, count))?;
        Ok(())
    }

    async fn delete(&self, item: &String) -> Result<(), BoxError> {
        let connection = self.0.lock().unwrap();
        connection.execute("DELETE FROM stock WHERE item = ?", [item])?;
        Ok(())
    }

    async fn write_all(&self, entries: &mut Vec<(String, i32)>) -> Result<(), BoxError> {
        let mut connection = self.0.lock().unwrap();
        let transaction = connection.transaction()?;
        let (mut rejected, mut outcome) = (Vec::new(), Ok(()));
        for (item, count) in entries.iter() {
            if let Err(error) = transaction.execute(UPSERT, (item, count)) {
                rejected.push((item.clone(), *count));
                outcome = Err(error.into());
            }
        }
        // What is left in `entries` is what failed, and until the commit that is all of them.
        transaction.commit()?;
        *entries = rejected;
        outcome
    }
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let connection = Connection::open_in_memory()?;
    connection.execute_batch("CREATE TABLE stock (item PRIMARY KEY, count CHECK (count >= 0))")?;
    let stock = CacheBuilder::new()
        .writer(StockTable(Mutex::new(connection)))
        .build_manual()?;

    stock.write("flour".to_owned(), 5).await?;

    let delivery = [("flour", -1), ("oats", 12), ("salt", 3)];
    let delivery = delivery.map(|(item, count)| (item.to_owned(), count));
    if let Err(error) = stock.write_all(delivery).await {
        println!("{:?} not stored: {}", error.failed_keys(), error.error());
    }

    stock.delete("salt").await?;
    for item in ["flour", "oats", "salt"] {
        println!("{item}: {:?}", stock.get_if_present(item));
    }
    Ok(())
}
