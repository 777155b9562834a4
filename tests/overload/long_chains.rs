//! Nested loads and writes in such numbers that recursion would overflow the stack, and quadratic work
//! would count as being stuck.

use std::fmt;
use std::num::ParseIntError;

use futures::future::{join_all, try_join_all};
use larder::{AsyncCache, BoxError, CacheWriter, Error, ErrorKind, async_trait};

use crate::support::*;

const MANY: u64 = 50_000;

/// A cache whose loader gets the keys that `needs` names, and passes their errors through `wrap`. Key 0
/// fails if there is a `wrap`.
fn nested(
    options: Builder,
    needs: fn(u64) -> Vec<u64>,
    wrap: Option<fn(Error) -> BoxError>,
) -> (Cache, Binding<Cache>) {
    let own = OwnCache::<Cache>::default();
    let inner = own.clone();
    let cache = options.build(move |key| {
        let cache = inner.get();
        async move {
            if key == 0 && wrap.is_some() {
                "not a number".parse::<u8>()?;
            }
            let needed = cache.get_all(needs(key)).await;
            needed.map_err(wrap.unwrap_or(Into::into))?;
            tokio::task::yield_now().await;
            Ok((key, 1))
        }
    });
    let cache = cache.unwrap();
    let binding = own.bind(&cache);
    (cache, binding)
}

fn the_one_before(key: u64) -> Vec<u64> {
    Vec::from_iter(key.checked_sub(1))
}

#[derive(Debug)]
struct Opaque(Error);

impl fmt::Display for Opaque {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "a lookup failed: {}", self.0)
    }
}

impl std::error::Error for Opaque {}

fn error_of_chain(length: u64, wrap: fn(Error) -> BoxError) -> Error {
    paused(async {
        let (cache, _bound) = nested(Builder::new(), the_one_before, Some(wrap));
        cache.get(&length).await.unwrap_err()
    })
}

#[test]
fn the_error_of_a_long_chain_can_be_shown_searched_and_dropped() {
    let wraps: [fn(Error) -> BoxError; 2] = [Into::into, |error| anyhow::anyhow!(error).into()];
    for (length, wrap) in [MANY, MANY / 4].into_iter().zip(wraps) {
        let error = error_of_chain(length, wrap);
        assert_eq!(error.kind(), ErrorKind::Load);
        assert!(error.downcast_ref::<ParseIntError>().is_some());
        assert!(error.to_string().ends_with("invalid digit found in string"));
        assert!(error.to_string().len() < 2000);
        assert!(format!("{error:?}").len() < 2000);
    }
}

#[test]
fn the_error_of_a_long_chain_is_safe_even_if_its_wrappers_hide_their_source() {
    let error = error_of_chain(MANY / 4, |error| Opaque(error).into());
    assert!(error.downcast_ref::<Opaque>().is_some());
    assert!(error.to_string().len() + format!("{error:?}").len() < 10_000);
}

#[test]
fn a_get_all_in_which_each_key_needs_the_one_before_ends_in_any_order() {
    on_threads(async {
        let mut shuffled = Vec::from_iter(0..MANY / 2);
        fastrand::Rng::with_seed(1).shuffle(&mut shuffled);
        for (options, keys) in [
            (Builder::new(), Vec::from_iter(0..MANY / 2)),
            (Builder::new().max_concurrent_loads(4), shuffled),
        ] {
            let (cache, _bound) = nested(options, the_one_before, None);
            assert_eq!(cache.get_all(keys).await.unwrap().len() as u64, MANY / 2);
        }
    });
}

#[test]
fn a_long_chain_in_which_each_key_needs_two_fits_in_a_limit() {
    on_threads(async {
        let two_before = |key: u64| Vec::from_iter((key.saturating_sub(2)..key).rev());
        let (cache, _bound) = nested(Builder::new().max_concurrent_loads(3), two_before, None);
        cache.get(&(MANY / 5)).await.unwrap();
    });
}

#[test]
fn a_long_chain_of_lenders_can_die_with_its_runtime() {
    let (options, bottom) = (Builder::new().max_concurrent_loads(1), Gate::default());
    let (own, gate) = (OwnCache::<Cache>::default(), bottom.clone());
    let inner = own.clone();
    let cache = options.build(move |key| {
        let (cache, gate) = (inner.get(), gate.clone());
        async move {
            match key {
                0 => gate.pass().await,
                _ => drop(cache.get(&(key - 1)).await?),
            }
            Ok((key, 1))
        }
    });
    let cache = cache.unwrap();
    let _bound = own.bind(&cache);
    paused(async {
        let cache = cache.clone();
        tokio::spawn(async move { cache.get(&(MANY / 2)).await });
        bottom.reached_by(1).await;
    });

    assert_eq!(cache.loads_in_flight(), 0);
    bottom.open();
    assert_eq!(paused(cache.get(&3)).unwrap(), (3, 1));
}

/// Writes key 0 as an index, along with every other key.
struct Indexing(OwnCache<AsyncCache<u64, Row>>);

#[async_trait]
impl CacheWriter<u64, Row> for Indexing {
    async fn write(&self, key: &u64, row: &Row) -> Result<(), BoxError> {
        tokio::task::yield_now().await;
        if *key != 0 {
            self.0.get().write(0, *row).await?;
        }
        Ok(())
    }

    async fn delete(&self, _: &u64) -> Result<(), BoxError> {
        std::future::pending().await
    }
}

#[test]
fn many_writes_may_each_write_one_index_key() {
    on_threads(async {
        let own = OwnCache::default();
        let cache = Builder::new().writer(Indexing(own.clone())).build_manual();
        let cache = cache.unwrap();
        let _bound = own.bind(&cache);
        let writes = (1..=MANY / 2).map(|key| cache.write(key, (key, 1)));
        try_join_all(writes).await.unwrap();
        assert_eq!(cache.entry_count(), MANY / 2 + 1);
    });
}

#[test]
fn a_long_queue_of_writes_can_die_with_its_runtime() {
    let options = Builder::new().writer(Indexing(OwnCache::default()));
    let cache = options.build_manual().unwrap();
    paused(async {
        let deletes = join_all((0..MANY).map(|_| cache.delete(&0)));
        assert!(tokio::time::timeout(DAY, deletes).await.is_err());
    });
    paused(cache.write(0, (0, 1))).unwrap();
}

/// Each panic quotes the one before it, and so escapes its escapes. That doubles the message.
#[test]
fn the_message_of_a_chain_of_panics_stays_short() {
    let unwrap = |error| std::panic::resume_unwind(Box::new(format!("no value: {error:?}")));
    let error = error_of_chain(22, unwrap);
    assert_eq!(error.kind(), ErrorKind::Panicked);
    let message = error.to_string();
    assert!(message.contains("no value"));
    assert!(message.len() < 10_000, "{} bytes", message.len());
}
