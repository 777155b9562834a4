//! Operating a live cache: seeing why it misses, sizing it, retuning it and closing it.

mod apply;
mod close;
mod counters;
mod curve;
#[path = "../support/mod.rs"]
mod support;

type Builder = larder::CacheBuilder<u32, u32>;

/// A cache whose loader takes a second, and gives the key.
fn slow(builder: Builder) -> larder::AsyncLoadingCache<u32, u32> {
    let load = |key| async move {
        tokio::time::sleep(support::secs(1)).await;
        Ok(key)
    };
    builder.build(load).unwrap()
}

fn spec(text: &str) -> Builder {
    Builder::from_spec(text).unwrap()
}
