//! Code as users write it, with no turbofish. Much of this file passes by compiling.

use std::fmt::Debug;
use std::num::ParseIntError;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use larder::{AsyncCache, AsyncLoadingCache, CacheBuilder, CacheSpec, Expiry, ManualClock};

#[tokio::test]
async fn hooks_and_async_closures_need_only_the_types_that_they_use() -> anyhow::Result<()> {
    let (log, mut lengths) = tokio::sync::mpsc::unbounded_channel();
    let cache = CacheBuilder::new()
        .maximum_weight(100)
        .weigher(|_, text: &String| text.len() as u64)
        .expire_after(|_: &_, _: &_| None)
        .removal_listener(move |_, text, _| log.send(text.len()).unwrap())
        .async_removal_listener(async |_, text, _| drop(text.into_bytes()))
        .build(async |n: u64| Ok(n.to_string()))?;

    let owned = String::from("moved");
    cache.get_with(&1, async move || Ok(owned)).await?;
    let spell = async |ids: Vec<_>| Ok(ids.into_iter().map(|id| (id, format!("#{id}"))));
    cache.get_all_with([1, 2], spell).await?;
    assert_eq!(cache.weighted_size(), 7);

    cache.invalidate(&1);
    assert_eq!(lengths.recv().await, Some(5));
    Ok(())
}

#[tokio::test]
async fn a_loaders_anyhow_error_can_be_downcast_only_under_a_context() -> anyhow::Result<()> {
    let parse = |text: String| anyhow::Ok(text.parse::<u8>()?);
    let bare = CacheBuilder::new().build(move |text| async move { Ok(parse(text)?) })?;
    let wrapped = CacheBuilder::new()
        .build(move |text| async move { Ok(parse(text).context("parsing")?) })?;

    let (bare, wrapped) = (bare.get("x").await, wrapped.get("x").await);

    assert_eq!(bare.unwrap_err().downcast_ref::<ParseIntError>(), None);
    assert!(
        wrapped
            .unwrap_err()
            .downcast_ref::<ParseIntError>()
            .is_some()
    );
    Ok(())
}

#[test]
fn caches_of_different_types_share_a_spec_and_fit_in_a_generic_struct() -> anyhow::Result<()> {
    #[derive(Clone, Debug)]
    struct State<K, V> {
        loaded: AsyncLoadingCache<K, V>,
        names: AsyncCache<V, Arc<str>>,
    }
    let spec: CacheSpec = "maximumSize=5".parse()?;

    let state = State {
        loaded: CacheBuilder::from(spec.clone()).build(async |n: u8| Ok(char::from(n)))?,
        names: CacheBuilder::from(spec).build_manual()?,
    };

    assert_eq!(state.loaded.policy().maximum(), Some(5));
    assert_eq!(state.names.policy().maximum(), Some(5));
    Ok(())
}

#[test]
fn every_public_type_is_send_sync_and_debug() {
    fn is_portable<T: Send + Sync + Debug>() {}
    #[derive(Clone, PartialEq, Eq, Hash)]
    struct Bare;

    is_portable::<larder::Batch<Bare, Bare>>();
    is_portable::<larder::BatchWriteError<Bare>>();
    is_portable::<larder::Iter<'_, Bare, Bare>>();
    is_portable::<larder::Policy<'_, Bare, Bare>>();
    is_portable::<(larder::CacheStats, larder::RemovalCause, CacheSpec)>();
    is_portable::<(larder::DefaultHashBuilder, ManualClock)>();
    #[cfg(feature = "redis")]
    is_portable::<larder::RedisTier>();
}

#[test]
fn an_arc_of_an_expiry_is_the_same_expiry() {
    type Lifetime = Option<Duration>;
    struct Distinct;
    impl Expiry<(), ()> for Distinct {
        fn expire_after_create(&self, _: &(), _: &()) -> Lifetime {
            Some(Duration::from_secs(1))
        }
        fn expire_after_update(&self, _: &(), _: &(), remaining: Lifetime) -> Lifetime {
            Some(remaining? * 2)
        }
        fn expire_after_read(&self, _: &(), _: &(), remaining: Lifetime) -> Lifetime {
            Some(remaining? * 3)
        }
        fn refresh_after(&self, _: &(), _: &()) -> Lifetime {
            Some(Duration::from_secs(4))
        }
    }
    fn answers(expiry: impl Expiry<(), ()>) -> [Lifetime; 4] {
        let remaining = Some(Duration::from_secs(1));
        [
            expiry.expire_after_create(&(), &()),
            expiry.expire_after_update(&(), &(), remaining),
            expiry.expire_after_read(&(), &(), remaining),
            expiry.refresh_after(&(), &()),
        ]
    }

    let shared: Arc<dyn Expiry<(), ()>> = Arc::new(Distinct);
    assert_eq!(answers(shared), answers(Distinct));
}

#[tokio::test]
async fn a_call_for_many_keys_is_send_whatever_its_iterator() -> anyhow::Result<()> {
    let cache = CacheBuilder::new().build(async |n: u64| Ok(n))?;
    let pages = [vec![1, 2], vec![3]];
    let counts = tokio::spawn(async move {
        let nested = || pages.iter().map(|page| page.iter().copied());
        let local = || {
            let step = std::rc::Rc::new(10);
            (0..2).map(move |n| n * *step)
        };
        let load = async |keys: Vec<u64>| Ok(keys.into_iter().map(|n| (n, n)));
        anyhow::Ok([
            cache.get_all(nested().flatten()).await?.len(),
            cache.get_each(local()).await.len(),
            cache.refresh_all(local()).await?.len(),
            cache.get_all_with(local(), load).await?.len(),
            cache
                .write_all(local().zip(local()))
                .await
                .unwrap_err()
                .failed_keys()
                .len(),
            cache
                .delete_all(nested().flatten())
                .await
                .unwrap_err()
                .failed_keys()
                .len(),
        ])
    });
    assert_eq!(counts.await??, [3, 2, 2, 2, 2, 3]);
    Ok(())
}
