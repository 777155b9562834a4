//! Running one test through each way of asking for a key.

use futures::FutureExt;
use futures::future::BoxFuture;
use larder::{AsyncLoadingCache, CacheBuilder, Error, ErrorKind};

use super::{Row, Source, paused};

pub type Builder = CacheBuilder<u64, Row>;
pub type Cache = AsyncLoadingCache<u64, Row>;

/// A method, and whether the cache's loader is plain or bulk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Route {
    Get,
    GetAll,
    BulkGet,
    BulkGetAll,
    GetWith,
    GetAllWith,
    Refresh,
    RefreshAll,
    BulkRefresh,
    BulkRefreshAll,
}

impl Route {
    pub const ALL: &[Self] = &[
        Self::Get,
        Self::GetAll,
        Self::BulkGet,
        Self::BulkGetAll,
        Self::GetWith,
        Self::GetAllWith,
        Self::Refresh,
        Self::RefreshAll,
        Self::BulkRefresh,
        Self::BulkRefreshAll,
    ];
    /// The routes that a cached value answers.
    pub const READS: &[Self] = Self::ALL.split_at(6).0;
    /// The routes that always go to the source.
    pub const REFRESHES: &[Self] = Self::ALL.split_at(6).1;

    pub fn has_bulk_loader(self) -> bool {
        use Route::*;
        matches!(self, BulkGet | BulkGetAll | BulkRefresh | BulkRefreshAll)
    }

    /// Builds a cache over `source`, to be asked by this route.
    pub fn rig(self, builder: Builder, source: Source) -> Rig {
        let cache = if self.has_bulk_loader() {
            builder.build_bulk(source.clone())
        } else {
            builder.build(source.clone())
        };
        Rig {
            cache: cache.unwrap(),
            source,
            route: self,
        }
    }
}

#[derive(Clone)]
pub struct Rig {
    pub cache: Cache,
    pub source: Source,
    pub route: Route,
}

impl Rig {
    /// Asks for a key, and keeps only an error's kind. Nothing happens before the first poll.
    pub fn ask(&self, key: u64) -> BoxFuture<'static, Result<Row, ErrorKind>> {
        let flatten = |outcome: Result<Option<Row>, Error>| {
            let row = outcome.map_err(|error| error.kind())?;
            row.ok_or(ErrorKind::NotFound)
        };
        self.ask_in_full(key).map(flatten).boxed()
    }

    pub fn ask_in_full(&self, key: u64) -> BoxFuture<'static, Result<Option<Row>, Error>> {
        let (cache, source, route) = (self.cache.clone(), self.source.clone(), self.route);
        Box::pin(async move {
            let mut rows = match route {
                Route::Get | Route::BulkGet => return cache.get(&key).await.map(Some),
                Route::GetWith => {
                    return cache.get_with(&key, || source.fetch(key)).await.map(Some);
                }
                Route::Refresh | Route::BulkRefresh => return cache.refresh(&key).await,
                Route::GetAll | Route::BulkGetAll => cache.get_all([key]).await?,
                Route::GetAllWith => {
                    cache
                        .get_all_with([key], |keys| source.fetch_all(keys))
                        .await?
                }
                Route::RefreshAll | Route::BulkRefreshAll => cache.refresh_all([key]).await?,
            };
            Ok(rows.remove(&key))
        })
    }

    /// The same cache, asked by another route's method.
    pub fn by(&self, route: Route) -> Self {
        Self {
            route,
            ..self.clone()
        }
    }
}

/// Runs `test` for each route, on a paused runtime of its own.
pub fn on_routes(routes: &[Route], test: impl AsyncFn(Route)) {
    for &route in routes {
        // Shown only if the test fails, when the last line names the route.
        println!("through {route:?}");
        paused(test(route));
    }
}

pub fn every_route(test: impl AsyncFn(Route)) {
    on_routes(Route::ALL, test);
}
