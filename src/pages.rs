//! The manual. This module holds only documentation, which is also in the source's `docs` folder.
//!
//! | Page | Covers |
//! |---|---|
//! | [Migration](migration) | moving from moka, Caffeine or Guava |
//! | [Recipes](recipes) | axum, sqlx, async-graphql, `ETag`, memoizing, and a production set-up |
//! | [Loading](loading) | loaders, bulk loads and errors |
//! | [Refresh and expiry](expiry) | lifetimes, and stale-while-revalidate |
//! | [Invalidation](invalidation) | keys, tags, predicates and updates |
//! | [Size](size) | bounds, weights, and weak and soft references |
//! | [Eviction](eviction) | which entries go, and the hit ratios |
//! | [Overload](overload) | limits, timeouts, and a source that is slow or down |
//! | [Write-through](write_through) | keeping a cache equal to its source |
//! | [Warm start](warm_start) | saving entries across a restart |
//! | [Redis](mod@redis) | sharing loads and invalidations among processes, and [running Redis](redis_operations) for that |
//! | [Configuration](configuration) | every option, and [options as text](spec) |
//! | [Observability](observability) | statistics, metrics, listeners and tracing |
//! | [Runtimes](runtimes) | statics, several runtimes, and plain threads |
//! | [Testing](testing) | your own tests, with no waiting |
//! | [Guarantees](guarantees) | what holds under races, cancellation and failure |
//! | [Performance](performance) | figures, and how they were measured |
//! | [Architecture](architecture) | how it works inside |
//!
//! # In the source
//!
//! The crate's source also has the changelog, the benchmarks, and an `examples` folder with a program
//! for each main use. The [`examples`] that these pages mention are shown here too.

/// Makes a module of each page, which also makes the page's code a doctest.
///
/// A page links to files by reference, and defines those references at its end. In Markdown the first
/// definition wins, so `page_links.md` goes ahead of the page, and points them at these modules
/// instead. `tests/docs.rs` keeps both sets of definitions up to date.
macro_rules! pages {
    ($($(#[$condition:meta])* $name:ident => $file:literal $(with $plot:literal)*,)*) => {$(
        $(#[$condition])*
        #[doc = concat!(
            include_str!("page_links.md"),
            "\n",
            include_str!(concat!("../", $file)),
            $(plot!($plot),)*
        )]
        pub mod $name {}
    )*};
}

/// Rustdoc copies no images. So the page carries a plot's text, and a script gives that to the image
/// that `page_links.md` has left empty.
macro_rules! plot {
    ($file:literal) => {
        concat!(
            "\n<script type=\"image/svg+xml\">",
            include_str!(concat!("../docs/plots/", $file)),
            "</script>\n<script>document.querySelector('img[src=\"data:,",
            $file,
            "\"]').src = 'data:image/svg+xml,' + ",
            "encodeURIComponent(document.currentScript.previousElementSibling.text)</script>\n",
        )
    };
}

pages! {
    architecture => "docs/architecture.md",
    configuration => "docs/configuration.md",
    eviction => "docs/eviction.md" with "hit_ratio.svg",
    expiry => "docs/expiry.md",
    guarantees => "docs/guarantees.md",
    invalidation => "docs/invalidation.md",
    loading => "docs/loading.md",
    migration => "docs/migration.md",
    observability => "docs/observability.md",
    overload => "docs/overload.md" with "overload.svg",
    performance => "docs/performance.md" with "throughput.svg",
    // The `recipes` package tests this page, since it has the dependencies.
    #[cfg(not(doctest))]
    recipes => "docs/recipes.md",
    #[cfg(any(not(doctest), feature = "redis"))]
    redis => "docs/redis.md",
    redis_operations => "docs/redis-operations.md",
    runtimes => "docs/runtimes.md",
    size => "docs/size.md",
    // This page is tested as a part of `CacheSpec`'s documentation.
    #[cfg(not(doctest))]
    spec => "docs/spec.md",
    testing => "docs/testing.md",
    #[cfg(any(not(doctest), feature = "serde"))]
    warm_start => "docs/warm-start.md",
    write_through => "docs/write-through.md",
}

/// The programs that the manual mentions.
#[cfg(not(doctest))]
pub mod examples {
    macro_rules! examples {
        ($($name:ident),*) => {$(
            #[doc = concat!(
                "`cargo run --all-features --example ", stringify!($name), "`\n\n````\n",
                include_str!(concat!("../examples/", stringify!($name), ".rs")),
                "````",
            )]
            pub mod $name {}
        )*};
    }

    examples!(refresh_runtime, tokens, warm_start, write_through);
}

#[cfg(doctest)]
#[doc = include_str!("../README.md")]
mod readme {}
