//! The README and the pages of `docs/`, so that `cargo test` runs their code.
//!
//! `docs/spec.md` is not here, because it is a part of `CacheSpec`'s documentation.

macro_rules! pages {
    ($($(#[$condition:meta])* $name:ident => $path:literal,)*) => {$(
        $(#[$condition])*
        #[doc = include_str!(concat!("../../", $path))]
        mod $name {}
    )*};
}

pages! {
    readme => "README.md",
    configuration => "docs/configuration.md",
    eviction => "docs/eviction.md",
    expiry => "docs/expiry.md",
    invalidation => "docs/invalidation.md",
    loading => "docs/loading.md",
    migration => "docs/migration.md",
    observability => "docs/observability.md",
    overload => "docs/overload.md",
    #[cfg(feature = "redis")]
    redis => "docs/redis.md",
    runtimes => "docs/runtimes.md",
    size => "docs/size.md",
    testing => "docs/testing.md",
    #[cfg(feature = "serde")]
    warm_start => "docs/warm-start.md",
    write_through => "docs/write-through.md",
}
