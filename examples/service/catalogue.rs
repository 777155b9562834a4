//! The cache, and how it reads from and writes to the database.

use std::time::Duration;

use larder::{AsyncLoadingCache, BoxError, CacheBuilder, CacheWriter, ConfigError, async_trait};

use crate::database::Database;

/// Product names by id.
pub type Catalogue = AsyncLoadingCache<u64, String>;

pub fn over(database: Database) -> Result<Catalogue, ConfigError> {
    CacheBuilder::new()
        .name("products")
        .maximum_size(5_000)
        .expire_after_write(Duration::from_secs(60))
        .refresh_after_write(Duration::from_secs(59))
        // Each handler asks for one product. The window lets their misses share a query.
        .batch_window(Duration::from_millis(1))
        .max_batch_size(500)
        .record_stats()
        .writer(database.clone())
        .build_bulk(move |ids: Vec<u64>| {
            let database = database.clone();
            async move { database.select(ids).await }
        })
}

#[async_trait]
impl CacheWriter<u64, String> for Database {
    async fn write(&self, id: &u64, name: &String) -> Result<(), BoxError> {
        self.upsert(*id, name.clone()).await
    }

    async fn delete(&self, id: &u64) -> Result<(), BoxError> {
        self.remove(*id).await
    }
}
