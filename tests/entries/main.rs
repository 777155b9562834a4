//! `entry`, and the other calls that came with it.

mod bulk;
mod lifetimes;
mod origins;
mod porting;
mod reloads;
#[path = "../support/mod.rs"]
mod support;
mod updates;

use larder::{AsyncLoadingCache, CacheBuilder, Entry, Origin};
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;
use support::{millis, secs};

type Builder = CacheBuilder<u32, u32>;
type Cache = AsyncLoadingCache<u32, u32>;

/// The loader fails for this key.
const BROKEN: u32 = 13;

/// One cache of each kind. A load takes 10 ms, and gives the number of loads so far.
fn each_kind(builder: Builder) -> [Cache; 4] {
    let loader = || {
        let loads = Arc::new(AtomicU32::new(0));
        move |key| {
            let count = loads.fetch_add(1, Relaxed) + 1;
            async move {
                tokio::time::sleep(millis(10)).await;
                if key == BROKEN {
                    Err("down".into())
                } else {
                    Ok(count)
                }
            }
        }
    };
    let one = loader();
    let bulk = move |keys: Vec<u32>| {
        let load = one(keys[0]);
        async move {
            load.await
                .map(|value| keys.into_iter().map(move |key| (key, value)))
        }
    };
    let weighted = builder.clone().max_capacity(1000).weigher(|_, _| 3);
    [
        builder.clone().build(loader()),
        builder
            .clone()
            .batch_window(Duration::ZERO)
            .build_bulk(bulk),
        builder
            .max_concurrent_loads(1)
            .load_timeout(secs(5))
            .build(loader()),
        weighted.tags(|_, _| ["all"]).build(loader()),
    ]
    .map(Result::unwrap)
}

/// An entry's value, origin, age and time left, the last two in whole seconds.
fn facts(entry: Entry<u32>) -> (u32, Origin, u64, Option<u64>) {
    let left = entry.time_left().map(|left| left.as_secs());
    (*entry.value(), entry.origin(), entry.age().as_secs(), left)
}
