//! Saves a cache on shutdown and restores it on start, so that a restart spares the source.
//!
//! ```text
//! cargo run --features serde --example warm_start            # a cold start, then a warm one
//! cargo run --features serde --example warm_start -- FILE    # one start, with FILE
//! ```

use std::fs::File;
use std::io::{BufReader, BufWriter};
use std::path::Path;
use std::time::Duration;

use larder::{AsyncCache, BoxError, CacheBuilder, SavedEntry};
use serde::Serializer;
use tempfile::NamedTempFile;

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    if let Some(path) = std::env::args_os().nth(1) {
        return run_service(&std::path::absolute(path)?).await;
    }
    let folder = tempfile::tempdir()?;
    let path = folder.path().join("users.json");
    run_service(&path).await?;
    run_service(&path).await
}

async fn run_service(path: &Path) -> Result<(), BoxError> {
    let users = CacheBuilder::new()
        .maximum_size(10_000)
        .expire_after_write(Duration::from_secs(600))
        .record_stats()
        .build(|id: u64| async move { Ok(format!("user {id}")) })?;

    match read(path) {
        Ok(entries) => println!("restored {} entries", users.restore(entries)),
        Err(error) => eprintln!("warning: starting cold: {}: {error}", path.display()),
    }

    for id in 0..1000 {
        users.get(&id).await?;
    }
    println!("1000 requests made {} loads", users.stats().load_successes);

    save(&users, path).map_err(|error| format!("cannot save {}: {error}", path.display()).into())
}

/// Reads the whole file before any of it is used, so that a damaged one restores nothing.
fn read(path: &Path) -> Result<Vec<SavedEntry<u64, String>>, BoxError> {
    Ok(serde_json::from_reader(BufReader::new(File::open(path)?))?)
}

/// Writes a temporary file and then renames it, so that a crash cannot leave half a snapshot.
fn save(users: &AsyncCache<u64, String>, path: &Path) -> Result<(), BoxError> {
    let folder = path.parent().ok_or("it is not a file's path")?;
    let mut writer = BufWriter::new(NamedTempFile::new_in(folder)?);
    serde_json::Serializer::new(&mut writer).collect_seq(users.snapshot())?;

    let file = writer.into_inner()?;
    file.as_file().sync_all()?;
    file.persist(path)?;
    Ok(())
}
