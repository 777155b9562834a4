//! Every way of changing a key.

use futures::FutureExt;
use larder::{BoxError, CacheWriter, async_trait};

use super::{Builder, Manual, Row, paused};

pub struct AcceptAll;

#[async_trait]
impl CacheWriter<u64, Row> for AcceptAll {
    async fn write(&self, _: &u64, _: &Row) -> Result<(), BoxError> {
        Ok(())
    }

    async fn delete(&self, _: &u64) -> Result<(), BoxError> {
        Ok(())
    }
}

/// Runs `test` for each way of changing key 1, with the value that the change leaves.
pub fn every_change(test: impl AsyncFn(&Manual, &dyn Fn(), Option<Row>)) {
    const NEW: Row = (1, 99);
    let changes: [(fn(&Manual), _); 11] = [
        (|cache| cache.insert(1, NEW), Some(NEW)),
        (|cache| _ = cache.compute(1, |_| Some(NEW)), Some(NEW)),
        (|cache| now(cache.write(1, NEW)).unwrap(), Some(NEW)),
        (|cache| now(cache.delete(&1)).unwrap(), None),
        (|cache| cache.invalidate(&1), None),
        (|cache| _ = cache.remove(&1), None),
        (|cache| cache.invalidate_keys([1]), None),
        (|cache| cache.invalidate_keys_if(|&key| key == 1), None),
        (|cache| cache.invalidate_if(|&key, _| key == 1), None),
        (|cache| cache.invalidate_tag("row"), None),
        (|cache| cache.invalidate_all(), None),
    ];
    for (number, (change, left)) in changes.into_iter().enumerate() {
        println!("change {number}");
        paused(async {
            let builder = Builder::new().writer(AcceptAll).tags(|_, _| ["row"]);
            let cache = builder.build_manual().unwrap();
            test(&cache, &|| change(&cache), left).await;
        });
    }
}

fn now<T>(future: impl Future<Output = T>) -> T {
    future.now_or_never().expect("the writer is ready at once")
}
