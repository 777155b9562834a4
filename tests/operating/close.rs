//! `close`.

use std::sync::{Arc, OnceLock};

use futures::{FutureExt, join};
use larder::RemovalCause::{Explicit, Size};
use larder::{AsyncLoadingCache, BoxError, CacheWriter, async_trait};
use tokio::time::{Instant, sleep, timeout};

use crate::support::*;
use crate::{Builder, slow};

struct SlowWriter;

#[async_trait]
impl CacheWriter<u32, u32> for SlowWriter {
    async fn write(&self, key: &u32, _: &u32) -> Result<(), BoxError> {
        self.delete(key).await
    }

    async fn delete(&self, _: &u32) -> Result<(), BoxError> {
        sleep(secs(2)).await;
        Ok(())
    }
}

#[tokio::test(start_paused = true)]
async fn it_waits_for_loads_writes_and_listeners_but_not_for_inits() {
    for (loads, writes, seconds) in [(500, 0, 6), (0, 3, 7)] {
        let (removals, began) = (Removals::new(), Instant::now());
        let record = removals.clone();
        let builder = Builder::new().max_concurrent_loads(101).writer(SlowWriter);
        let cache = slow(builder.listener_concurrency(500).async_removal_listener(
            move |key, value, cause| {
                let record = record.clone();
                sleep(secs(1)).map(move |()| record.record(key, value, cause))
            },
        ));
        let mut init = Box::pin(cache.get_or_init(&999, std::future::pending()));
        assert!(futures::poll!(&mut init).is_pending());
        (0..loads).for_each(|key| assert!(cache.get(&key).now_or_never().is_none()));
        (0..writes).for_each(|value| assert!(cache.write(0, value).now_or_never().is_none()));

        unless_stuck(cache.close()).await;
        assert_eq!(began.elapsed().as_secs(), seconds + u64::from(writes > 0));
        let emptied = removals
            .take_causes()
            .into_iter()
            .filter(|&it| it == Explicit);
        assert_eq!(
            (emptied.count() as u32, cache.entry_count()),
            (loads.max(1), 0)
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_closed_cache_answers_and_keeps_nothing_whatever_its_bound() {
    let removals = Removals::new();
    let cache = slow(
        Builder::new()
            .max_capacity(9)
            .weigher(|_, _| 0)
            .removal_listener(removals.listener()),
    );
    cache.close().await;
    cache.policy().set_maximum(100);
    let (first, second) = join!(cache.get(&1), cache.get(&1));
    assert_eq!([first.unwrap(), second.unwrap()], [1, 1]);
    assert_eq!(
        (removals.take(), cache.entry_count()),
        (vec![(1, 1, Size)], 0)
    );
}

#[tokio::test(start_paused = true)]
async fn it_can_be_dropped_and_called_again_and_later_loads_do_not_hold_it_up() {
    let cache = slow(Builder::new());
    assert!(cache.get(&1).now_or_never().is_none());
    cache.invalidate(&1);
    assert!(timeout(millis(500), cache.close()).await.is_err());
    let began = Instant::now();
    let (waited, _) = join!(cache.close().map(|()| began.elapsed()), cache.get(&2));
    assert_eq!((waited, cache.entry_count()), (millis(500), 0));
}

#[tokio::test(start_paused = true)]
async fn a_loader_that_closes_its_cache_does_not_wait_for_itself() {
    let own = Arc::new(OnceLock::<AsyncLoadingCache<u32, u32>>::new());
    let weak = Arc::downgrade(&own);
    let cache = Builder::new().build(move |key| {
        let own = weak.upgrade().unwrap();
        async move { own.get().unwrap().close().map(|()| Ok(key)).await }
    });
    let cache = own.get_or_init(|| cache.unwrap());
    assert_eq!(unless_stuck(cache.get(&1)).await.unwrap(), 1);
}
