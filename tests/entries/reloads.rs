//! `reload_if`.

use futures::future::join_all;
use larder::Origin;
use tokio::time::sleep;

use crate::support::*;
use crate::{BROKEN, Builder, each_kind};

#[tokio::test(start_paused = true)]
async fn callers_who_reject_one_value_share_one_load_whose_result_is_not_judged() {
    for cache in each_kind(Builder::new()) {
        cache.insert(1, 0);
        let calls = (0..50).map(|_| {
            cache
                .entry(&1)
                .reload_if(|_| true)
                .expire_after(secs(5))
                .get()
        });
        for entry in join_all(calls).await {
            let entry = entry.unwrap();
            assert_eq!((entry.time_left(), entry.into_value()), (Some(secs(5)), 1));
        }
        let fit = cache
            .entry(&1)
            .reload_if(|&value| value != 1)
            .or_init(async { 9 })
            .await;
        assert_eq!((fit.origin(), fit.into_value()), (Origin::Hit, 1));
    }
}

#[tokio::test(start_paused = true)]
async fn an_unfit_value_is_no_fallback_live_or_expired() {
    for cache in each_kind(
        Builder::new()
            .expire_after_write(secs(10))
            .stale_if_error(DAY),
    ) {
        for age in [0, 20] {
            cache.insert(BROKEN, 7);
            sleep(secs(age)).await;
            let select = |unfit| cache.entry(&BROKEN).reload_if(move |&value| value == unfit);
            assert_eq!(select(0).get().await.unwrap().into_value(), 7);
            assert!(select(7).get().await.is_err());
        }
    }
}
