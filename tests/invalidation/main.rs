//! Invalidating many entries at once: by tag, and by a pass over the cache.

#[path = "../support/mod.rs"]
mod support;

mod passes;
mod removal;
mod tagged_loads;
mod tags;

use support::{Builder, Row};

/// A row is tagged with its key's tenant, `tenant:0` or `tenant:1`, and with its version, such as `v1`.
fn tags_of(key: &u64, row: &Row) -> [String; 2] {
    [format!("tenant:{}", key % 2), format!("v{}", row.1)]
}

fn tagged() -> Builder {
    Builder::new().tags(tags_of)
}

/// The cached keys, in order.
fn keys_in(cache: &support::Cache) -> Vec<u64> {
    let mut keys = Vec::from_iter(cache.iter().map(|(key, _)| key));
    keys.sort_unstable();
    keys
}
