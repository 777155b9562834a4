//! A cache in front of a slow source. Two concurrent requests for a key share one load.

use std::time::Duration;

use larder::{BoxError, CacheBuilder};

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let users = CacheBuilder::new()
        .maximum_size(10_000)
        .expire_after_write(Duration::from_secs(600))
        .refresh_after_write(Duration::from_secs(60))
        .build(|id: u64| async move {
            println!("loading user {id}");
            tokio::time::sleep(Duration::from_millis(50)).await; // your query goes here
            Ok(format!("user {id}"))
        })?;

    let (first, second) = tokio::join!(users.get(&7), users.get(&7)); // one load
    let third = users.get(&7).await?; // a hit
    println!("{}, {}, {third}", first?, second?);
    Ok(())
}
