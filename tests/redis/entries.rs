//! `entry` and `get_all_or_try_init` with a shared tier.

use larder::Origin;

use crate::support::*;

#[tokio::test]
async fn a_copy_is_shared_has_its_true_age_and_never_outlives_its_callers_lifetime() {
    for deployment in Deployment::each_form() {
        let source = Source::new();
        let [a, b] = [(); 2].map(|()| source.cache(builder(deployment.tier())));
        let loaded = soon(a.entry(&7).expire_after(ms(30_000)).get())
            .await
            .unwrap();
        let shared = soon(b.entry(&7).or_init(async { 9 })).await;
        assert_eq!(
            [loaded.origin(), shared.origin()],
            [Origin::Loaded, Origin::Shared]
        );
        assert!(shared.age() > ms(0) && shared.age() + shared.time_left().unwrap() <= ms(30_000));

        get(&a, 8).await;
        assert_eq!(soon(b.entry(&8).get()).await.unwrap().time_left(), None);
        assert_eq!(source.loads(), [[7], [8]]);
    }
}

#[tokio::test]
async fn an_unfit_copy_is_replaced_by_one_load_and_a_fit_one_is_taken() {
    let (redis, source) = (Redis::start(), Source::new());
    let [a, b] = [(); 2].map(|()| source.cache(builder(redis.tier())));
    assert_eq!([get(&a, 7).await, get(&b, 7).await], [1, 1]);
    source.set(2);
    for cache in [&a, &b] {
        let calls = (0..20).map(|_| cache.entry(&7).reload_if(|&version| version < 2).get());
        let entries = soon(futures::future::try_join_all(calls)).await.unwrap();
        assert!(entries.iter().all(|entry| *entry.value() == 2));
    }
    assert_eq!(source.loads(), [[7], [7]]);
    let unfit_for_ever = a.entry(&7).reload_if(|_| true).or_init(async { 3 });
    assert_eq!(soon(unfit_for_ever).await.into_value(), 3);
}

#[tokio::test]
async fn a_bulk_init_loads_only_what_the_tier_lacks_and_shares_it() {
    let (redis, source) = (Redis::start(), Source::new());
    let [a, b] = [(); 2].map(|()| source.bulk_cache(builder(redis.tier())));
    soon(a.get_all(0..99)).await.unwrap();
    let found = b.get_all_or_try_init(0..100, |keys| async move {
        assert_eq!(keys, [99]);
        Ok::<_, ()>([(99, 5)])
    });
    assert_eq!(soon(found).await.unwrap().len(), 100);
    assert_eq!(get(&a, 99).await, 5);
}
