//! A lifetime for one call, and `set_time_left`.

use std::time::Duration;

use futures::join;
use larder::{Origin, RemovalCause, Update};
use tokio::time::sleep;

use crate::support::*;
use crate::{BROKEN, Builder, each_kind, facts};

fn minute_by_each_rule() -> [Builder; 2] {
    [
        Builder::new().expire_after_write(secs(60)),
        Builder::new().expire_after(|_: &_, _: &_| Some(secs(60))),
    ]
}

#[tokio::test(start_paused = true)]
async fn a_calls_lifetime_replaces_the_caches_whether_longer_or_shorter() {
    let builders = minute_by_each_rule().into_iter().chain([Builder::new()]);
    for cache in builders.flat_map(each_kind) {
        for life in [secs(5), secs(500)] {
            let select = |key| cache.entry(key).expire_after(life);
            select(&1).get().await.unwrap();
            select(&2).or_init(async { 0 }).await;
            select(&3).insert(0);
            select(&4).update(|_| async { Update::Put(0) }).await;
            for key in 1..=4 {
                let hit = cache.entry(&key).expire_after(DAY).get().await.unwrap();
                assert_eq!(hit.time_left(), Some(life));
            }
            sleep(life).await;
            assert_eq!(cache.iter().count(), 0);
            sleep(secs(2)).await;
            assert_eq!(cache.entry_count(), 0, "the background task sweeps them");
        }
        cache.entry(&1).expire_after(Duration::MAX).insert(0);
        assert_eq!(cache.entry(&1).get_if_present().unwrap().time_left(), None);
    }
}

#[tokio::test(start_paused = true)]
async fn the_next_value_and_a_joiner_do_not_change_whose_lifetime_it_is() {
    for cache in minute_by_each_rule().into_iter().flat_map(each_kind) {
        let _ = join!(cache.get(&1), cache.entry(&1).expire_after(DAY).get());
        (2..=3).for_each(|key| cache.entry(&key).expire_after(DAY).insert(0));
        cache.refresh(&2).await.unwrap();
        cache.insert(3, 0);
        assert_eq!(
            [1, 2, 3].map(|key| cache.policy().time_left(&key).unwrap().as_secs()),
            [59, 60, 60]
        );
    }
}

#[tokio::test(start_paused = true)]
async fn idle_expiry_still_applies() {
    let [cache, ..] = each_kind(Builder::new().expire_after_access(secs(10)));
    cache.entry(&1).expire_after(DAY).insert(0);
    sleep(secs(10)).await;
    assert!(!cache.contains_key(&1));
}

#[tokio::test(start_paused = true)]
async fn lifetimes_survive_the_growth_of_the_cache_and_a_snapshot() {
    let builder = Builder::new().expire_after_write(secs(60));
    let [old, new] = [(); 2].map(|()| builder.clone().build_manual().unwrap());
    let life = |key| secs(if key % 2 == 0 { 30 } else { 90 });
    (0..20_000).for_each(|key| old.entry(&key).expire_after(life(key)).insert(0));
    assert_eq!(new.restore(old.snapshot()), 20_000);
    for key in 0..20_000 {
        assert_eq!(old.policy().time_left(&key), Some(life(key)));
        assert!(new.policy().time_left(&key).unwrap() <= life(key).min(secs(60)));
    }
}

#[tokio::test(start_paused = true)]
async fn set_time_left_lengthens_shortens_and_revives_nothing() {
    for builder in minute_by_each_rule() {
        let removals = Removals::new();
        let [cache, ..] = each_kind(builder.removal_listener(removals.listener()));
        cache.insert_all([(1, 0), (2, 0)]);
        assert!(cache.entry(&1).set_time_left(secs(100)) && cache.entry(&2).set_time_left(secs(1)));
        sleep(secs(5)).await;
        assert_eq!(removals.take(), [(2, 0, RemovalCause::Expired)]);
        assert!(!cache.entry(&2).set_time_left(DAY));
        sleep(secs(75)).await;
        assert_eq!(
            facts(cache.entry(&1).get().await.unwrap()),
            (0, Origin::Hit, 80, Some(20))
        );
    }
}

#[tokio::test(start_paused = true)]
async fn no_time_left_expires_a_value_but_keeps_it_as_the_fallback() {
    for cache in each_kind(
        Builder::new()
            .expire_after_write(DAY)
            .stale_if_error(secs(60)),
    ) {
        cache.insert(BROKEN, 7);
        assert!(cache.entry(&BROKEN).set_time_left(Duration::ZERO));
        assert!(!cache.contains_key(&BROKEN) && !cache.entry(&BROKEN).set_time_left(DAY));
        assert_eq!(
            cache.entry(&BROKEN).get().await.unwrap().origin(),
            Origin::Expired
        );
        sleep(secs(60)).await;
        assert!(cache.get(&BROKEN).await.is_err());
    }
}
